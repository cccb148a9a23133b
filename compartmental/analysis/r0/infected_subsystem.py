"""The infected subsystem: new infections, other transitions, and the state with no disease."""

from __future__ import annotations

from collections.abc import Container, Sequence
from functools import cached_property
from typing import Any

import networkx as nx
import numpy as np

from compartmental.analysis.r0.linearising import jacobian_from_inside, per_infected, values_without
from compartmental.analysis.r0.movements import Movements
from compartmental.analysis.r0.steady_limit import settle, with_zeros
from compartmental.blocks.expressions import Value
from compartmental.blocks.flows import Flow
from compartmental.engine.fields import Field, right_hand_side
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, Node, ordered, substitute
from compartmental.errors import ModelError, SolverError

Changes = list[tuple[str, Value]]


class Transmission:
    """All that the next-generation method needs of a structure, whatever its values.

    Attributes:
        infected: The compartments that are empty in the state at which R0 is taken.
        counted: Those that F and V are for: all of them, or one strain's.
        residents: The compartments of the strains that stay, for an invasion number.
    """

    def __init__(
        self,
        system: System,
        infected: tuple[str, ...],
        new: frozenset[str] | None,
        counted: tuple[str, ...] = (),
        resident_strains: tuple[tuple[str, ...], ...] = (),
    ):
        self.system = system
        self.infected, self.counted = infected, counted or infected
        self.resident_strains = resident_strains
        self.residents = tuple(name for strain in resident_strains for name in strain)
        place = {name: at for at, name in enumerate(infected)}
        self.places = [place[name] for name in self.counted]
        self.rows = np.array([system.position[name] for name in infected])
        self._is_infected = set(infected)
        flows = system.blueprint.flows
        self.gains: list[Changes] = []
        self.others: list[Changes] = []
        for name in infected:
            row = system.stoichiometry[name]
            fresh = {
                flow
                for flow, amount in row.items()
                if (self.infects(flows[flow]) if new is None else flow in new)
                and any(target.name == name for target in flows[flow].produces)
                and not (isinstance(amount, float) and amount < 0)
            }
            self.gains.append([(flow, n) for flow, n in row.items() if flow in fresh])
            self.others.append([(flow, n) for flow, n in row.items() if flow not in fresh])
        if not any(self.gains[at] for at in self.places):
            raise ModelError(
                "No flow brings new infections into the infected compartments. Write it as a "
                "cm.Infection, or name it with new=[...]."
            )

    def infects(self, flow: Flow) -> bool:
        return flow.infects or any(c.name not in self._is_infected for c in flow.consumes)

    @cached_property
    def linearised(self) -> Field:
        """F z and -V z, for a few extra infected z, whose places follow those of the states."""
        system = self.system
        tracers = [system.tape.state(len(system.states) + at) for at in range(len(self.rows))]
        direction = {system.state_nodes[row]: z for row, z in zip(self.rows, tracers, strict=True)}
        rates = [system.net_rate(changes) for changes in (*self.gains, *self.others)]
        return Field(per_infected(rates, direction), [*system.state_nodes, *tracers])

    def matrices(self, given: Given, time: float, state: Array) -> tuple[Any, Any]:
        """F and V: arrays for a small model, and sparse for a large one."""
        count = len(self.rows)
        extended = np.concatenate([state, np.zeros(count)])
        slopes = jacobian_from_inside(self.linearised, given, time, extended, self.rows)
        both = slopes[:, len(state) :]
        F, V = both[:count], -both[count:]
        if len(places := self.places) == count:
            return F, V
        return F[places][:, places], V[places][:, places]

    @cached_property
    def movements(self) -> Movements:
        return Movements(self.system, dict.fromkeys(self.infected))

    @cached_property
    def disease_free_changes(self) -> dict[str, Changes]:
        """The flows that still act on each uninfected compartment when nobody can be infected."""
        flows = self.system.blueprint.flows
        stopped = {name for name, flow in flows.items() if self._stops(flow)}
        return {
            name: []
            if name in self._is_infected
            else [pair for pair in row.items() if pair[0] not in stopped]
            for name, row in self.system.stoichiometry.items()
        }

    def _stops(self, flow: Flow) -> bool:
        """Whether it needs the infected, or is an infection, which an import could keep going."""
        if any(source.name in self._is_infected for source in flow.consumes):
            return True
        gainers = self.movements.gainers[flow.name]
        caught = [name for name in gainers if name in self._is_infected]
        if not caught or len(caught) == len(gainers):
            return bool(caught)
        # Births or doses of which only a share ends up infected go on for the rest.
        whole = any(self.system.stoichiometry[name][flow.name] == 1.0 for name in caught)
        return bool(flow.consumes) and (whole or self._is_contact(flow))

    def changes_without(self, flows: Container[str]) -> dict[str, Changes]:
        return {
            name: [pair for pair in row if pair[0] not in flows]
            for name, row in self.disease_free_changes.items()
        }

    def without_infected(self, rates: Sequence[Node]) -> list[Node]:
        system = self.system
        return substitute(rates, {system.state_nodes[row]: system.tape.zero for row in self.rows})

    @cached_property
    def disease_free_field(self) -> tuple[Field, bool]:
        """The equations with no infection, and whether they are linear."""
        rates = [self.system.net_rate(changes) for changes in self.disease_free_changes.values()]
        field = Field(self.without_infected(rates), self.system.state_nodes)
        return field, is_linear(field.outputs)

    def handed_back(self, given: Given) -> Array:
        """The initial state, with the infected returned to where they were infected."""
        initial = np.array(self.system.initial_state(given), dtype=float)
        state, position = initial.copy(), self.system.position
        state[self.rows] = 0.0
        for name, origins in self.movements.origins.items():
            if amount := initial[position[name]]:
                sizes = [initial[position[origin]] for origin in origins]
                for origin, size in zip(origins, sizes, strict=True):
                    state[position[origin]] += amount * (
                        size / sum(sizes) if any(sizes) else 1 / len(sizes)
                    )
        return state

    def disease_free(self, given: Given, time: float) -> tuple[Array, Array]:
        """Where the model settles with no infection, and the same before tiny amounts became 0."""
        field, linear = self.disease_free_field
        bound, start = field.bind(given), self.handed_back(given)
        state = settle(bound, time, start, linear=linear)
        if state is None:
            raise SolverError("With no infection the model does not settle.")
        return with_zeros(bound, time, state, start), state

    def imports(self, given: Given, time: float, state: Array) -> list[str]:
        """The flows that would bring infection in even if nobody were infected."""
        names, field = self.arrivals
        rates = field.bind(given)(time, self._clean(state)) if names else np.empty(0)
        return list(
            dict.fromkeys(name for name, rate in zip(names, rates, strict=True) if rate > 0)
        )

    def unmarked_carriers(self, given: Given, time: float, state: Array) -> list[str]:
        """Uninfected compartments that the infected fill, and that bring infection back alone.

        An import is not that: it acts on those who could also catch the infection.
        """
        names, field = self.arrivals
        if not any(node.depends & STATE for node in field.outputs):
            return []
        system, flows, clean = self.system, self.system.blueprint.flows, self._clean(state)
        exposed = {
            source.name for f in flows.values() if self._is_contact(f) for source in f.consumes
        }
        suspects = set()
        for row, column in zip(
            *(field.bind(given).jacobian(time, clean) > 0).nonzero(), strict=True
        ):
            flow, name = flows[names[row]], system.states[column]
            caught = flow.infects and any(source.name == name for source in flow.consumes)
            if not (name in self._is_infected or caught or (name in exposed and clean[column])):
                suspects.add(column)
        if not suspects:
            return []
        slopes = jacobian_from_inside(system.cached(right_hand_side), given, time, clean, self.rows)
        feeds = nx.DiGraph(list(zip(*(slopes > 0).T.nonzero(), strict=True)))
        feeds.add_edges_from(("infected", row) for row in self.rows)
        return [system.states[at] for at in sorted(suspects & nx.descendants(feeds, "infected"))]

    def _is_contact(self, flow: Flow) -> bool:
        parts = ordered(self.system.lower([flow.formula]), mask=STATE)
        return flow.infects or any(p.op == "state" and p.value in self.rows for p in parts)

    def _clean(self, state: Array) -> Array:
        clean = state.copy()
        clean[self.rows] = 0.0
        return clean

    @cached_property
    def arrivals(self) -> tuple[list[str], Field]:
        """The flows that may change the infected when there are none, with their rates."""
        system = self.system
        pairs = [pair for changes in (*self.gains, *self.others) for pair in changes]
        rates = [system.net_rate([pair]) for pair in pairs]
        known = values_without(rates, [system.state_nodes[row] for row in self.rows])
        kept = [at for at, rate in enumerate(rates) if known.get(rate) != 0]
        return [pairs[at][0] for at in kept], Field([rates[at] for at in kept], system.state_nodes)


def is_linear(outputs: Sequence[Node]) -> bool:
    """Whether each is a constant plus constants times states, with time held still."""
    for node in ordered(outputs, mask=STATE):
        varying = [bool(arg.depends & STATE) for arg in node.args]
        if not (
            node.op in ("state", "add", "neg")
            or (node.op == "mul" and sum(varying) == 1)
            or (node.op in ("div", "ratio") and not varying[1])
            or (node.op == "where" and not varying[0])
        ):
            return False
    return True
