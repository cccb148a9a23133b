"""How quickly the parts of some rates that hold only time can change, found by sampling them.

A solver need not take short steps just to look for a bump, if there is seen to be none.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.tape import STATE, TIME, Node, ordered, timed_parts

_SAMPLES, _MOST_NODES = 4096, 500
_ROUNDING = 1e-13
_FAINT = 1e-6
"""Error control may not see a tail below this share of the top, yet growth can make much of it."""


class TimeScale:
    def __init__(self, rates: Sequence[Node], epoch_slot: int, changing: Sequence[int]) -> None:
        """`changing` has the places of the given values that an event may set."""
        self._parts = timed_parts(rates, ordered(rates, mask=STATE))
        nodes = ordered(self._parts)
        slots = {int(node.value) for node in nodes if node.op == "given"} - {epoch_slot}
        self._slots, self._epoch_slot = sorted(slots), epoch_slot
        self._is_known_ahead = (
            sum(node.depends >= TIME for node in nodes) <= _MOST_NODES
            and slots.isdisjoint(changing)
            and all(0 <= slot < epoch_slot for slot in slots)
        )
        self._sampled = lru_cache(16)(self._sample)

    def shortest(self, given: Sequence[Any], start: float, end: float) -> float:
        """Or 0, if that is unknown or differs among the points of a batch."""
        if not self._is_known_ahead:
            return 0.0
        values = tuple(given[slot] for slot in self._slots)
        return 0.0 if any(map(np.ndim, values)) else self._sampled(values, start, end)

    def _sample(self, values: tuple[float, ...], start: float, end: float) -> float:
        times = np.linspace(start, end, _SAMPLES + 1)
        # Both ends of an interval have its switches, since a solver stops at a jump anyway.
        given: dict[int, Any] = dict(zip(self._slots, values, strict=True))
        given[self._epoch_slot] = (times[:-1] + times[1:]) / 2
        ends = np.array([times[:-1], times[1:]])
        with np.errstate(all="ignore"):
            found = evaluate_arrays(self._parts, ends, (), given)
            intervals = [_intervals(*np.broadcast_to(each, ends.shape)) for each in found]
        return min(intervals, default=math.inf) * (end - start) / _SAMPLES


def _intervals(before: Array, after: Array) -> float:
    """The fewest in which it could cross its range or change by its own size, or between bends."""
    rises = 1.0 * after - before
    if not np.isfinite(rises).all():
        return 0.0
    if not (steepest := np.abs(rises).max()):
        return math.inf
    bends, size = np.diff(rises), np.maximum(np.abs(before), np.abs(after))
    if ((size > 0) & (size < _FAINT * size.max())).any():
        return 0.0
    [bent] = np.nonzero(np.abs(bends) > _ROUNDING * (size[1:] + size[:-1]))
    inflections = bent[1:][np.diff(bends[bent] > 0)]
    climb = np.cumsum(rises)
    whole_range = max(climb.max(), 0) - min(climb.min(), 0)
    apart = np.diff(inflections).min(initial=_SAMPLES)
    in_proportion = np.min(size / np.abs(rises), where=rises != 0, initial=_SAMPLES)
    return float(min(whole_range / steepest, in_proportion, apart))
