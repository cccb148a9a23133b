"""A batch of runs that keeps its outputs at each of some times."""

from __future__ import annotations

import copy
import threading
from typing import Any

import numpy as np

from compartmental.engine.compiled.batch import Batch, BatchResult, Output, batch_for
from compartmental.engine.events import Course, Lanes
from compartmental.engine.solution import shown
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import System
from compartmental.equations.tape import Node


def recorder_for(system: System, nodes: tuple[Node, ...], width: int) -> Recorder | None:
    """None where the runs cannot share lanes."""
    batch = batch_for(system, tuple(Output("final", node) for node in nodes), width)
    return None if batch is None else Recorder(batch)


class Recorder(Batch):
    """Every lane stops at each time. A result has a row for each time of each output in turn."""

    def __init__(self, batch: Batch) -> None:
        vars(self).update(vars(batch))
        self._times = self._kept = np.empty(0)

    def at(self, times: Array) -> Recorder:
        """A copy for one thread, with the same kernel. The times rise, from start to end."""
        twin = copy.copy(self)
        twin._times = np.append(times, np.inf)
        return twin

    def _attempt(
        self,
        given: list[Any],
        initial: Array,
        span: tuple[float, float],
        control: Any,
        stop: threading.Event,
    ) -> tuple[BatchResult, Array]:
        count = initial.shape[1]
        self._kept = np.full((len(self._outputs), len(self._times) - 1, count), np.nan)
        outcome, memory = super()._attempt(given, initial, span, control, stop)
        values = self._kept.reshape(-1, count)
        values[:, np.isnan(outcome.values[0]) | ~np.isfinite(values).all(axis=0)] = np.nan
        return outcome._replace(values=values), memory

    def _add_stops(self, course: Course) -> None:
        due = self._times[self._times.searchsorted(course.time, side="right")]
        np.minimum(course.stop, due, out=course.stop)

    def _count(self, course: Course, results: Array, who: Lanes, *, is_first: bool = False) -> None:
        super()._count(course, results, who, is_first=is_first)
        place = self._times.searchsorted(course.time)
        lanes = np.flatnonzero(who & (self._times[place] == course.time))
        nodes = [output.node for output in self._outputs]
        values = evaluate_arrays(nodes, course.time, shown(course.state), course.inputs)
        for kept, value in zip(self._kept, values, strict=True):
            kept[place[lanes], lanes] = value[lanes] if np.ndim(value) else value
