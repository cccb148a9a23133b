"""The stretch of time that each count covers, where the table gives only its end."""

from __future__ import annotations

import bisect
from typing import Any

import numpy as np

from compartmental.equations.evaluation import Array


def rows_before(times: Array) -> Array:
    """The time of the row before each, whether or not that has a value. The first has the start."""
    distinct = np.unique(times)
    return np.append(0.0, distinct)[np.searchsorted(distinct, times)]


def before(times: Array, interval: float) -> Array:
    return np.where(np.abs(times - interval) < 1e-9 * interval, 0.0, times - interval)


def consistent_totals(totals: Array) -> Any:
    """A mask of as many totals as can be kept without a fall. Later ones are trusted first."""
    lowest: list[float] = []
    lengths = []
    for total in totals.tolist():
        lengths.append(at := bisect.bisect_right(lowest, total))
        lowest[at : at + 1] = [total]
    kept, wanted = np.zeros(len(totals), dtype=bool), len(lowest) - 1
    for row in reversed(range(len(totals))):
        if lengths[row] == wanted:
            kept[row], wanted = True, wanted - 1
    return kept
