"""How formulae change along a direction: on the tape, and as numbers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from compartmental.engine.discontinuities import Discontinuities
from compartmental.equations.derivatives import chain_rule
from compartmental.equations.evaluation import (
    Array,
    PointFunction,
    evaluate_arrays,
    point_function,
    stacked,
)
from compartmental.equations.system import Given, System
from compartmental.equations.tape import Node, ordered


def tangents(nodes: Sequence[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """As `derivative_along`, but a derived value can also be moved off its formula."""
    rates = dict(direction)
    for node in ordered(nodes, stop=direction):
        zero, call = node.tape.zero, node.tape.apply
        parts = [rates.get(arg, zero) for arg in node.args]
        if node.op == "where" and node.args[0].args == (node.args[1], node.args[1]):
            parts[2] += parts[1]  # see System._settable
        rate = chain_rule(node, parts)
        if _is_steep_at_zero(node) and rate is not zero:
            is_still = call("and", call("eq", node.args[0], zero), call("eq", parts[0], zero))
            rate = call("where", is_still, zero, rate)
        rates[node] = rate
    return [rates[node] for node in nodes]


def _is_steep_at_zero(node: Node) -> bool:
    """Its slope may be infinite there, which is no matter if its argument stays at zero."""
    if node.op == "pow":
        return bool(node.args[1].depends) or 0 < node.args[1].value < 1
    return node.op == "sqrt"


def first_free_input(system: System) -> int:
    dynamics = system.cached(Discontinuities)
    return dynamics.epoch_slot + 1 + len(dynamics.surfaces)


def with_idle_inputs(system: System, given: Given) -> list[float]:
    """Inputs for formulae in which no switch is held still."""
    return [*given, *[0.0] * (first_free_input(system) - len(given))]


class Linearised:
    """Some formulae, with their change for any changes in the state, the given values and time.

    Changes come as tables with a row for each direction.
    """

    def __init__(self, system: System, nodes: tuple[Node, ...]) -> None:
        tape, size, first = system.tape, len(system.states), first_free_input(system)
        self._size, self.nodes = size, nodes
        self._count = len(system.settable)
        direction = {tape.state(at): tape.state(size + at) for at in range(size)}
        direction |= {tape.given(at): tape.given(first + at) for at in range(self._count)}
        self._changes = tangents(nodes, direction | {tape.time: tape.given(first + self._count)})

    def values(self, time: float, state: Array, inputs: Sequence[float]) -> Array:
        return np.array(self._values(time, state.tolist(), inputs), dtype=float)

    def changes(
        self, time: float, state: Array, inputs: Sequence[float], by: tuple[Array, Array, Array]
    ) -> Array:
        """A row for each direction. `by` has the changes in the state, the values and time."""
        point = state[: self._size].tolist()
        rows = zip(by[0][:, : self._size].tolist(), by[1].tolist(), by[2].tolist(), strict=True)
        found = [self._change(time, point + x, [*inputs, *given, lag]) for x, given, lag in rows]
        return np.array(found, dtype=float)

    def along(
        self, times: Array, states: Array, inputs: Sequence[Any], by: tuple[Array, Array, float]
    ) -> tuple[Array, Array]:
        """The values by formula and time, and the changes by formula, direction and time.

        Time is the last axis of `states`, and of the changes in them.
        """
        size = self._size
        values = evaluate_arrays(
            [*self.nodes, *self._changes],
            times,
            [*states[:size], *by[0].swapaxes(0, 1)[:size]],
            [*inputs, *by[1].T[:, :, None], by[2]],
        )
        changes = np.empty((len(self.nodes), len(by[1]), len(times)))
        for at, change in enumerate(values[len(self.nodes) :]):
            changes[at] = change
        return stacked(values[: len(self.nodes)], len(times)), changes

    @cached_property
    def _values(self) -> PointFunction:
        return point_function(self.nodes)

    @cached_property
    def _change(self) -> PointFunction:
        return point_function(self._changes)


def initial_values(system: System) -> Linearised:
    return Linearised(system, tuple(system.initial_nodes))
