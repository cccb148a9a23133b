"""Sweeps of R0, alone or beside measures of a run, for many points at once."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.r0.many_points import ManyPoints, many_points
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.errors import ModelError
from compartmental.measures import R0


def together(system: System, measures: Sequence[Any], runs: Any) -> Together | None:
    """`runs` is the batch for the measures that are not R0. None if an R0 must be taken alone."""
    numbers = {}
    for row, measure in enumerate(measures):
        if type(measure) is R0:
            found = None
            if (measure.period, measure.strain, measure.resident) == (None, None, None):
                with suppress(ModelError):  # each point then gives the reason
                    found = many_points(
                        system, measure.infected, measure.new, measure.at, measure.time
                    )
            if found is None:
                return None
            numbers[row] = found
    return Together(numbers, runs, len(measures))


class Measured(NamedTuple):
    """A `BatchResult`, with the points whose R0 is in doubt."""

    values: Array
    negative: Any
    doubted: list[int]


class Together:
    """Like `Batch`, with a row for each measure."""

    def __init__(self, numbers: dict[int, ManyPoints], runs: Any, rows: int) -> None:
        self._numbers, self._runs, self._rows = numbers, runs, rows

    def run(self, given: list[Any], count: int, *settings: Any) -> Measured:
        values, negative = np.empty((self._rows, count)), np.zeros(count, dtype=bool)
        if others := [row for row in range(self._rows) if row not in self._numbers]:
            values[others], negative = self._runs.run(given, count, *settings)
        doubts = np.zeros(values.shape, dtype=bool)
        for row, number in self._numbers.items():
            values[row], doubts[row] = number(given, count)
        alone: Any = np.isnan(values).any(axis=0)
        doubted = np.flatnonzero(doubts.any(axis=0) & ~alone).tolist()
        alone[doubted[:1]] = True  # for the words of its doubt
        values[:, alone] = np.nan
        return Measured(values, negative, doubted)
