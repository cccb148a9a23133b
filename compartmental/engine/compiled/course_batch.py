"""Time courses of many runs at once, from the lanes of a batch."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from compartmental.blocks.expressions import COMPARISONS
from compartmental.engine.compiled.batch import Batch, BatchResult, Output, batch_for
from compartmental.engine.compiled.jit import batch_width
from compartmental.engine.compiled.time_courses import taken_apart
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.stepping import Tolerances
from compartmental.equations.delays import pasts_in
from compartmental.equations.evaluation import Array, at_points, evaluate_arrays
from compartmental.equations.system import System
from compartmental.equations.tape import Node, ordered

_MOST_RECORDED = 2**18
"""Numbers in one batch, few enough to stay in the processor's cache."""


def courses_for(system: System, nodes: Sequence[Node], times: Array) -> CourseBatch | None:
    """None where each point must be run alone."""
    if pasts_in(nodes) or system.passages:
        return None
    recorded, rest = system.cached(taken_apart, tuple(nodes))
    # On a surface, only a run knows which side it is on, or how it slides.
    has_conditions = any(x.op == "where" or x.op in COMPARISONS for x in ordered(rest))
    if has_conditions and system.cached(Discontinuities).surfaces:
        return None
    distinct = tuple(np.unique(times).tolist())
    outputs = tuple(Output("course", node, times=distinct) for node in recorded)
    batch = system.cached(batch_for, outputs, batch_width())
    return None if batch is None else CourseBatch(batch, len(recorded), rest, times)


class CourseBatch:
    """Like `Batch`, with a row for each node and time."""

    def __init__(self, batch: Batch, recorded: int, nodes: Sequence[Node], times: Array) -> None:
        self._batch, self._recorded, self._nodes, self._times = batch, recorded, nodes, times
        self._rows = np.unique(times, return_inverse=True)[1]
        self.uses_spare_threads = batch.uses_spare_threads

    def run(
        self,
        given: list[Any],
        count: int,
        span: tuple[float, float],
        asked: Tolerances,
        stop: threading.Event,
    ) -> BatchResult:
        values = np.empty((len(self._nodes), len(self._times), count))
        negative = np.empty(count, dtype=bool)
        # A power of two would put every row of the table in the same few lines of the cache.
        size = max(_MOST_RECORDED // (self._recorded * len(self._times)), 256) // 32 * 32 + 16
        for first in range(0, count, size):
            part = slice(first, first + size)
            some = at_points(given, part)
            found, negative[part] = self._batch.run(some, len(negative[part]), span, asked, stop)
            records = found.reshape(self._recorded, -1, found.shape[1])[:, self._rows]
            with np.errstate(all="ignore"):
                courses = evaluate_arrays(self._nodes, self._times[:, None], records, some)
            for table, course in zip(values, courses, strict=True):
                table[:, part] = course
            values[0, 0, part][np.isnan(found[0])] = np.nan
        values[..., ~np.isfinite(values).all(axis=(0, 1))] = np.nan
        return BatchResult(values.reshape(-1, count), negative)
