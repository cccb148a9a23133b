"""What runs have set in train, and that falls due later."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from compartmental.equations.evaluation import Array

_DECADES = 10.0 ** np.arange(-8, 14)
_SCALES = 10.0 ** np.arange(22, -1, -1)


class Waiting:
    """A queue for each run, of times with `width` numbers each. A free place has no finite time."""

    def __init__(self, width: int, count: int) -> None:
        self.times: Array = np.full((1, count), math.inf)
        self.values: Array = np.zeros((1, count, width))

    @property
    def soonest(self) -> Array:
        return np.asarray(self.times.min(axis=0))

    def add(self, times: Array, who: Any, values: Array) -> None:
        """`values` has a column for each run."""
        lanes = np.flatnonzero(who)
        if np.isfinite(self.times[:, lanes]).all(axis=0).any():
            self.times = np.concatenate([self.times, np.full(self.times.shape, math.inf)])
            self.values = np.concatenate([self.values, self.values])
        rows = np.isinf(self.times[:, lanes]).argmax(axis=0)
        self.times[rows, lanes], self.values[rows, lanes] = times[lanes], values.T[lanes]

    def take(self, now: Array, who: Any) -> Iterator[tuple[Any, Array]]:
        """Remove what is due, one entry of each run at a time: whose it is, and its values."""
        while (due := who & (self.soonest <= now)).any():
            rows = self.times.argmin(axis=0)
            self.times[rows[due], due] = math.inf
            yield due, self.values[rows, np.arange(len(rows))].T

    def cancel(self, who: Any) -> None:
        self.times[:, who] = math.inf


def tidy(times: Any) -> Any:
    """To 14 digits, so that a sum such as 0.1 + 0.2 falls on the time that was meant."""
    scale = _SCALES[_DECADES.searchsorted(np.abs(times), side="right")]
    return np.rint(times * scale) / scale
