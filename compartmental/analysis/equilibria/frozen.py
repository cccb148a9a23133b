"""A model's equations with time standing still, for the engine to follow to their end."""

from __future__ import annotations

from typing import Any

import numpy as np

from compartmental.analysis.equilibria.steady_state import able_to_rest
from compartmental.analysis.r0.next_generation import without_tallies
from compartmental.blocks.block import Block
from compartmental.blocks.expressions import Operation, Time
from compartmental.blocks.quantities import UNBOUNDED, Observable, Parameter
from compartmental.blocks.traversal import Substitution
from compartmental.equations.delays import at_start, steady_twin
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, TIME, Node, ordered, substitute
from compartmental.network.blueprint import Blueprint
from compartmental.network.linking import link, transform
from compartmental.network.tallies import sinks, without_counting


def undisturbed(system: System) -> System:
    """With no events, and with whatever only counts or piles up left where it starts."""
    blueprint = system.blueprint
    read = blueprint.depends_on(flow.formula for flow in blueprint.flows.values())
    entered = {end.name for f in blueprint.flows.values() if f.consumes for end in f.produces}
    counters = set(sinks(blueprint)) - entered - read.keys()
    if counters or blueprint.events:
        kept = [block for name, block in blueprint.blocks.items() if name not in blueprint.events]
        system = System(without_counting(Blueprint(kept), counters))
    return able_to_rest(without_tallies(system))


def frozen_at(system: System, given: Given, time: float, lagging: bool) -> tuple[System, Given]:
    """The ordinary system in which time is one more parameter, and the values for it."""
    system = steady_twin(system, lagging=lagging)
    if not system.cached(time_terms) and not system.blueprint.forcings:
        return system, given
    count = len(system.blueprint.parameters)
    return system.cached(_with_a_clock), [*given[:count], time, *given[count:]]


def _with_a_clock(system: System) -> System:
    blueprint = system.blueprint
    clock = Parameter(blueprint.unused_name("clock"), 0.0, bounds=UNBOUNDED)
    stop = Substitution(lambda leaf: clock if isinstance(leaf, Time) else leaf)
    blocks: dict[str, Block] = blueprint.blocks | {
        name: Observable(name, blueprint.definitions[name]) for name in blueprint.forcings
    }
    return System(link({n: transform(b, stop) for n, b in blocks.items()} | {clock.name: clock}))


def time_terms(system: System) -> list[Node]:
    """The largest parts of the equations that depend on time and not on the state."""
    rates = steady_twin(system).derivatives
    used = [arg for node in ordered(rates, mask=STATE) for arg in node.args]
    nodes = dict.fromkeys([*used, *rates])
    return [node for node in nodes if node.depends & (TIME | STATE) == TIME]


class WithSteadyPast(System):
    """Before a run, each delayed value is as at `moment`, whatever begins with the run."""

    def __init__(self, system: System, moment: float) -> None:
        super().__init__(system.blueprint)
        self._made_from = system, moment

    def __reduce__(self) -> tuple[Any, ...]:
        return WithSteadyPast, self._made_from

    def _past(self, written: Operation, signal: Node, lag: Node, *before: Node) -> Node:
        then = {self.tape.time: self.tape.constant(self._made_from[1])}
        return super()._past(written, signal, lag, *substitute(at_start(before or [signal]), then))


def starting_from(system: System, given: Given, state: Array) -> list[float]:
    """The same values, with a number for each initial one."""
    first = len(system.blueprint.parameters)
    return [*given[:first], *np.asarray(state).tolist(), *given[first + len(state) :]]
