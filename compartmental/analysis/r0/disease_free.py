"""The state at which R0 is taken.

It is where the model settles with no infection. But hosts that would first die out, all grow old
or multiply for ever have no such state worth the name, so they keep their present numbers.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import networkx as nx
import numpy as np

from compartmental.analysis.r0.infected_subsystem import Transmission, is_linear
from compartmental.analysis.r0.steady_limit import balanced, settle, with_zeros
from compartmental.engine.fields import BoundField, Field
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, ordered
from compartmental.errors import SolverError


class Hold(NamedTuple):
    """What is kept from settling.

    Attributes:
        stopped: The deaths and the one-way ageing of hosts that have no births, and what feeds a
            running total.
        sized: The populations that grow or shrink for ever. Only their make-up settles.
        piled: The compartments that would only fill up, as that of the dead does.
    """

    stopped: frozenset[str] = frozenset()
    sized: tuple[tuple[str, ...], ...] = ()
    piled: frozenset[str] = frozenset()

    @property
    def matters(self) -> bool:
        """Whether R0 can depend on it."""
        return bool(self.stopped or self.sized)


class Rest(NamedTuple):
    """A disease-free state, with how it was reached.

    Attributes:
        unrounded: The state before what has decayed to nothing was set to 0.
        start: The initial state, with the infected handed back.
        field: The equations that led from `start` to `state`.
    """

    state: Array
    unrounded: Array
    start: Array
    field: BoundField
    hold: Hold


class Demography:
    """The births, deaths and ageing of a structure's uninfected compartments."""

    def __init__(self, system: System, transmission: Transmission) -> None:
        self._system, self._transmission = system, transmission
        self._movements = transmission.movements
        self._susceptible = self.rows_of(list(self._movements.susceptible))
        self._fields: dict[object, tuple[Field, bool]] = {}

    def rows_of(self, names: list[str] | tuple[str, ...]) -> list[int]:
        return [self._system.position[name] for name in names]

    def rest(self, given: Given, time: float) -> Rest:
        start, piled = self._transmission.handed_back(given), self._movements.graves
        limit = self.settled(Hold(piled=piled), given, time, start)
        if limit is None and piled != self._movements.piles:
            piled = self._movements.piles
            limit = self.settled(Hold(piled=piled), given, time, start)
        if limit is None or self.drained(limit):
            hold = self._hold(given, time, start, limit)._replace(piled=piled)
            if hold.matters:
                limit = self.settled(hold, given, time, start) or limit
        if limit is None:
            raise never_settles()
        return limit

    def drained(self, rest: Rest) -> list[str]:
        """The susceptible compartments that have members now, and none in the end."""
        rows = self._susceptible
        gone = (rest.start[rows] > 0) & (rest.state[rows] == 0)
        return [self._system.states[rows[at]] for at in np.flatnonzero(gone)]

    def closed(self, given: Given, time: float, start: Array) -> list[list[str]]:
        """The populations of hosts that nobody is born into, at these values."""
        anywhere = np.where(start > 0, start, 1.0) * np.e  # so that no birth rate is 0 by chance
        return self.barren(given, time, anywhere)

    def barren(self, given: Given, time: float, state: Array) -> list[list[str]]:
        """Those that nobody is born into in this very state."""
        births = self._births.bind(given)(time, state)
        return [hosts for hosts, rate in zip(self.hosts, births, strict=True) if rate == 0]

    def losses(self, hosts: list[str]) -> set[str]:
        return {flow for name in hosts for flow in self._ways_out[name]}

    def settled(self, hold: Hold, given: Given, time: float, start: Array) -> Rest | None:
        return self._settled(self.held_field(hold), given, time, start, hold)

    def _settled(
        self, equations: tuple[Field, bool], given: Given, time: float, start: Array, hold: Hold
    ) -> Rest | None:
        field = balanced(equations[0], given, time, start)
        state = settle(field, time, start, linear=equations[1])
        if state is None:
            return None
        return Rest(with_zeros(field, time, state, start), state, start, field, hold)

    def _hold(self, given: Given, time: float, start: Array, limit: Rest | None) -> Hold:
        closed = self.closed(given, time, start)
        drained = set(self._system.states if limit is None else self.drained(limit))
        stopped = set(self.counting if limit is None else ())
        sized = []
        for hosts in self.hosts:
            rows = self.rows_of(hosts)
            if drained.isdisjoint(hosts) or not start[rows].any():
                continue
            if hosts in closed:
                stopped |= self.losses(hosts)
                continue
            if limit is None:
                hosts = [name for name in hosts if name not in self._movements.piles]
                rows = self.rows_of(hosts)
            field, linear = self.alone(tuple(hosts))
            if linear:  # any other may have a size of its own, or cycle
                end = limit or self._settled((field, linear), given, time, start, Hold())
                if end is None or not end.state[rows].any():
                    sized.append(tuple(hosts))
        return Hold(frozenset(stopped), tuple(sized))

    @cached_property
    def hosts(self) -> list[list[str]]:
        caught = self._movements.susceptible.keys()
        return [names for names in self._movements.populations if not caught.isdisjoint(names)]

    @cached_property
    def filling(self) -> frozenset[str]:
        """The piles that gain even with no infection, by a flow or by an event."""
        changes, events = self._transmission.disease_free_changes, self._system.blueprint.events
        assigned = {target.name for event in events.values() for target in event.set}
        return frozenset(n for n in self._movements.piles if changes[n] or n in assigned)

    @cached_property
    def counting(self) -> list[str]:
        """The inflows that only add to a running total: of cases, or of what no rate reads."""
        system, movements = self._system, self._movements
        drained = {name for losers in movements.losers.values() for name in losers}
        read = set(ordered(system.derivatives, mask=STATE))
        infected = {system.state_nodes[row] for row in self._transmission.rows}

        def only_counts(flow: str, name: str) -> bool:
            return name not in drained and (
                system.state_nodes[system.position[name]] not in read
                or not infected.isdisjoint(ordered([system.fluxes[flow]], mask=STATE))
            )

        return [
            flow
            for flow, gainers in movements.gainers.items()
            if gainers and not movements.losers[flow] and all(only_counts(flow, n) for n in gainers)
        ]

    @cached_property
    def _births(self) -> Field:
        arrivals = {(move.flow.name, move.target) for move in self._movements.moves}
        changes, gainers = self._transmission.disease_free_changes, self._movements.gainers
        rates = [
            self._system.net_rate(
                (flow, amount)
                for name in hosts
                for flow, amount in changes[name]
                if name in gainers[flow] and (flow, name) not in arrivals
            )
            for hosts in self.hosts
        ]
        return Field(self._transmission.without_infected(rates), self._system.state_nodes)

    @cached_property
    def _ways_out(self) -> dict[str, list[str]]:
        """For each compartment, its deaths, and the ageing from which there is no way back."""
        movements, changes = self._movements, self._transmission.disease_free_changes
        acting = {flow for row in changes.values() for flow, _ in row}
        moves = [move for move in movements.moves if move.flow.name in acting]
        loops = nx.strongly_connected_components(nx.DiGraph(move[:2] for move in moves))
        loop_of = {name: at for at, loop in enumerate(loops) for name in loop}
        kept = {
            flow.name
            for source, target, flow in moves
            if target not in movements.graves
            and (flow.name not in movements.regrouping or loop_of[source] == loop_of[target])
        }
        return {
            name: [flow for flow, _ in row if name in movements.losers[flow] and flow not in kept]
            for name, row in changes.items()
        }

    def alone(self, hosts: tuple[str, ...]) -> tuple[Field, bool]:
        """The equations of one population, with all else standing still."""
        if hosts not in self._fields:
            system, rates = self._system, self._transmission.disease_free_field[0].outputs
            own = [system.tape.zero] * len(rates)
            for row in self.rows_of(hosts):
                own[row] = rates[row]
            self._fields[hosts] = Field(own, system.state_nodes), is_linear(own)
        return self._fields[hosts]

    def held_field(self, hold: Hold) -> tuple[Field, bool]:
        if hold == Hold():
            return self._transmission.disease_free_field
        if hold not in self._fields:
            system, nodes = self._system, self._system.state_nodes
            changes = self._transmission.changes_without(hold.stopped).values()
            rates = self._transmission.without_infected(list(map(system.net_rate, changes)))
            for row in self.rows_of(list(hold.piled)):
                rates[row] = system.tape.zero
            for rows in map(self.rows_of, hold.sized):
                growth = system.tape.sum(rates[row] for row in rows) / system.tape.sum(
                    nodes[row] for row in rows
                )
                for row in rows:
                    rates[row] = (
                        rates[row] - growth * nodes[row] if len(rows) > 1 else system.tape.zero
                    )
            self._fields[hold] = Field(rates, nodes), is_linear(rates)
        return self._fields[hold]


def demography_of(transmission: Transmission) -> Demography:
    return transmission.system.cached(Demography, transmission)


def never_settles() -> SolverError:
    return SolverError(
        "With no infection the model does not settle: a population grows without end or keeps "
        "cycling, so there is no disease-free state. Say which state to use, with "
        "at={compartment: value}, or at=model.initial for the present one."
    )
