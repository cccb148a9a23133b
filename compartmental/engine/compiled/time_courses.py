"""The values of some nodes at listed times, in every lane of a batch."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from compartmental.engine.compiled.emitter import Count, Mask, Memory, Real, Variable
from compartmental.engine.events import Course, Lanes
from compartmental.engine.solution import shown
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered, substitute


def taken_apart(system: System, nodes: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """What a kernel must record, and the nodes in terms of that, with record k as state k.

    A kernel records only sums of compartments, and the values that events may set. The rest is
    worked out afterwards, as it is for a single run, so it may have corners and jumps.
    """
    parts: dict[Node, None] = {}
    pending, seen = list(nodes), set[Node]()
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if node.depends < TIME:
            if system.blueprint.reassigned and node.op != "constant":
                parts[node] = None
        elif all(each.op in ("state", "add") for each in ordered([node])) and node.depends & STATE:
            parts[node] = None
        else:
            pending += node.args
    recorded = list(parts) or [system.state_nodes[0]]
    return recorded, substitute(nodes, {x: system.tape.state(at) for at, x in enumerate(recorded)})


class Records:
    """A table by node, time and lane. A kernel fills in the times inside each stretch.

    At the ends of a stretch events may act, so `note` fills in those.
    """

    def __init__(self, nodes: Sequence[Node], times: Sequence[float], lanes: int) -> None:
        self._nodes, self._times = nodes, np.array([*times, math.inf])
        self._table = np.full((len(nodes), len(times), lanes), np.nan)
        self.arguments = self._times.ctypes.data, len(times), self._table.ctypes.data

    def note(self, course: Course, who: Lanes) -> None:
        if not self._nodes:
            return
        rows = self._times.searchsorted(course.time)
        if len(lanes := np.flatnonzero(who & (self._times[rows] == course.time))):
            values = evaluate_arrays(self._nodes, course.time, course.state, course.inputs)
            self._table[:, rows[lanes], lanes] = stacked(values, course.count)[:, lanes]

    def rows(self, count: int) -> Array:
        return shown(self._table.reshape(-1, self._table.shape[2])[:, :count])


class Recorder:
    """The kernel's side of `Records`, for one block of lanes."""

    def __init__(self, arguments: Sequence[Any], stride: Count, first: Count) -> None:
        self._times: Memory
        self._times, self._count, table = arguments
        self._code, self._table, self._stride = first.code, table + first, stride
        self._next = Variable(self._code.count(0))

    def record(
        self,
        curves: Sequence[Callable[[Real], list[Real]]],
        start: Real,
        step: tuple[Real, Real, Real],
        running: Mask,
        accepted: Mask,
    ) -> None:
        """For a step's beginning, length and end, in a stretch that began at `start`."""
        code, times, (t, h, end) = self._code, self._times, step
        with code.loop(lambda: ~(running & (t <= times.one(self._next.value))).any()):
            self._next.value += 1
        row, per_h = Variable(self._next.value), 1 / h
        with code.loop(lambda: accepted & (times.one(row.value) < end)):
            time = times.one(row.value)
            with code.when(due := accepted & (t <= time) & (time < end) & (time > start)):
                fraction = due.select((time - t) * per_h, 0)
                for at, curve in enumerate(curves):
                    place = (self._count * at + row.value) * self._stride
                    self._table[place] = due.select(curve(fraction)[0], self._table[place])
            row.value += 1
