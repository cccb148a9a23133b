"""A model read as jumps: channels, each with a propensity and with what one firing does."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.expressions import Value, as_value
from compartmental.blocks.flows import Flow
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.stochastic.envelopes import envelopes
from compartmental.equations.delays import pasts_in, without_delays
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import REGIME, STATE, TIME, Node, ordered, substitute
from compartmental.errors import ModelError
from compartmental.network.tallies import counts_in

ROUNDING = 1e-9


class Channel(NamedTuple):
    flow: str
    propensity: Node
    consumes: dict[int, float]
    produces: dict[int, float | Node]
    """A whole number, or a node whose value is rounded at random at each firing."""


class Jumps:
    """`lows` and `highs` bound each propensity over a window of time that ends at node `until`.

    Attributes:
        system: That of the `source`, with no delays.
        exits: By channel, the weight of one that ends a fixed stay, and so has no propensity.
    """

    def __init__(self, source: System) -> None:
        self.source, system = source, without_delays(source)
        self.system, self.dynamics = system, system.cached(Discontinuities)
        blueprint = system.blueprint
        for name, block in blueprint.compartments.items():
            if name in blueprint.levels:
                raise refusal(f"{name!r} is a Level, which is a mean per head and no count")
            if block.signed:
                raise refusal(f"{name!r} is a signed quantity, or has a rate rule, and is no count")
        counts = counts_in(blueprint)
        self._counted: dict[str, dict[int, Value]] = {}
        """What each flow adds to the tallies of it, which so jump when it does."""
        for name, shares in counts.items():
            for (flow, share), (end, amount) in product(
                shares, blueprint.flows[name].produces.items()
            ):
                gains, at = self._counted.setdefault(flow, {}), system.position[end.name]
                gains[at] = as_value(gains.get(at, 0.0) + share * amount, "A share")
        flows = [flow for name, flow in blueprint.flows.items() if name not in counts]
        self.channels = [channel for flow in flows for channel in self._channels(flow)]
        timed = {flow for p in source.passages for member in p.members for flow in member.exits}
        if system is not source:
            _refuse_delays(source, timed, {*timed, *counts})
        self.exits = {at: c.propensity for at, c in enumerate(self.channels) if c.flow in timed}
        for at in self.exits:
            self.channels[at] = self.channels[at]._replace(propensity=system.tape.zero)
        self.triggers = self.held(
            system.lower(e.when for e in self.dynamics.triggered if e.when is not None)
        )
        for event, trigger in zip(self.dynamics.triggered, self.triggers, strict=True):
            if trigger.depends & TIME:
                raise refusal(
                    f"event {event.name!r} compares time with something that "
                    "changes, or is not linear in time"
                )
        self.propensities = [channel.propensity for channel in self.channels]
        self.until = system.tape.state(len(system.states))
        bounds = envelopes(self.propensities, self.until)
        self.lows, self.highs = [low for low, _ in bounds], [high for _, high in bounds]
        self.yields = list(
            dict.fromkeys(
                x for c in self.channels for x in c.produces.values() if isinstance(x, Node)
            )
        )
        self.has_timed_yields = any(node.depends & TIME for node in self.yields)
        self.is_timed = any(node.depends & TIME for node in self.propensities)

    def held(self, nodes: list[Node]) -> list[Node]:
        """With switches in time held through each stretch. The state changes only at jumps."""
        tape = self.system.tape
        sides: dict[Node, Node] = {}
        for left, right, side in self.dynamics.surfaces:
            [gap] = substitute([left - right], sides) if sides else [left - right]
            below = tape.apply("where", tape.apply("lt", gap, tape.zero), -tape.one, tape.zero)
            sides[side] = tape.apply("where", tape.apply("gt", gap, tape.zero), tape.one, below)
        frozen = self.dynamics.freeze(nodes)
        return (
            substitute(frozen, sides)
            if sides and any(n.depends & REGIME for n in frozen)
            else frozen
        )

    def check(self, given: Given, start: float, end: float) -> None:
        """Refuse a flow that acts with nobody to act on, as a fixed or reversible flux does."""
        system = self.system
        random = np.random.default_rng(0)
        typical = np.array(system.initial_state(given)).round()[:, None] + random.integers(
            1, 9, (len(system.states), 16)
        )
        times = np.linspace(start, end, 16)
        for name, flow in system.blueprint.flows.items():
            for source in flow.consumes.keys() - set(flow.heads):
                state = list(typical)
                state[system.position[source.name]] = 0 * times
                [flux] = evaluate_arrays([system.fluxes[name]], times, state, given)
                if (np.abs(flux) > 0).any():
                    raise refusal(
                        f"flow {name!r} goes on when {source.name!r} is empty. Give it a rate per "
                        "head, and write a reversible flow as two"
                    )

    def explain(self, given: Any, time: float, state: Any) -> ModelError:
        """Why a run stopped at a point where a propensity or a yield is not valid."""
        for channel in self.channels:
            nodes = [
                channel.propensity,
                *[x for x in channel.produces.values() if isinstance(x, Node)],
            ]
            for value in evaluate_arrays(nodes, np.float64(time), state, given):
                if not 0 <= value < np.inf:
                    return refusal(
                        f"at t = {time:.6g}, a rate, chance or yield of flow "
                        f"{channel.flow!r} is {value:.6g}"
                    )
        return refusal(f"near t = {time:.6g}, a rate grows without bound")

    def _channels(self, flow: Flow) -> Iterator[Channel]:
        system, tape = self.system, self.system.tape
        [flux] = self.held([system.fluxes[flow.name]])
        consumes = {}
        for source, amount in flow.consumes.items():
            if not (isinstance(amount, float) and amount.is_integer()):
                raise refusal(
                    f"flow {flow.name!r} consumes {amount} of {source.name!r}, "
                    "which is no whole number"
                )
            consumes[at := system.position[source.name]] = amount
            if amount > 1 or source not in flow.heads:
                flux = tape.apply(
                    "where",
                    tape.apply("ge", tape.state(at), tape.constant(amount)),
                    flux,
                    tape.zero,
                )

        def channel(propensity: Node, gains: dict[int, Value]) -> Channel:
            counted = self._counted.get(flow.name, {})
            amounts = gains | {at: n + gains.get(at, 0.0) for at, n in counted.items()}
            return Channel(
                flow.name, propensity, consumes, {at: self._amount(n) for at, n in amounts.items()}
            )

        produces = {system.position[c.name]: n for c, n in flow.produces.items()}
        if not flow.branches:
            yield channel(flux, produces)
            return
        chances = [tape.node(self._amount(chance)) for chance in produces.values()]
        for target, chance in zip(produces, chances, strict=True):
            yield channel(flux * chance, {target: 1.0})
        rest = 1 - tape.sum(chances)
        is_none = tape.apply("lt", tape.apply("abs", rest), tape.constant(ROUNDING))
        if (lost := tape.apply("where", is_none, tape.zero, rest)) is not tape.zero:
            yield channel(flux * lost, {})

    def _amount(self, amount: Value) -> float | Node:
        if isinstance(amount, float) and amount.is_integer():
            return amount
        return self.held([self.system.node(amount)])[0]

    @property
    def drivers(self) -> list[int]:
        """The compartments on which some propensity, yield or trigger depends."""
        used = ordered([*self.propensities, *self.yields, *self.triggers], mask=STATE)
        return [int(node.value) for node in used if node.op == "state"]


def _refuse_delays(system: System, exits: set[str], followers: set[str]) -> None:
    """Only the exits of a fixed stay, and what counts them, may depend on the past."""
    blueprint, own = system.blueprint, set(system.pasts.values())
    nodes = {name: [flux] for name, flux in system.fluxes.items()}
    nodes |= {name: system.lower(event.expressions()) for name, event in blueprint.events.items()}
    for name, held in nodes.items():
        pasts = pasts_in(held)
        if name not in exits and pasts and (name not in followers or not own.isdisjoint(pasts)):
            raise refusal(
                f"{name!r} depends on the past, through cm.delayed or the flux out of a fixed "
                "stay. Write the delay with with_fixed_stay, with_stages or an event's delay="
            )
    for name in exits:
        if any(amount != 1.0 for amount in blueprint.flows[name].consumes.values()):
            raise refusal(f"flow {name!r} ends a fixed stay, and takes more than one at a time")


def refusal(reason: str) -> ModelError:
    return ModelError(f"The model cannot be read as jumps: {reason}.")
