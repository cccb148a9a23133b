"""Whether a column that never falls holds new counts, as early in an outbreak, or their total."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from compartmental.analysis.fitting.likelihood import Problem
from compartmental.analysis.fitting.observations import Series
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError

_DECISIVE, _PATIENCE = 5.0, 50  # in log-likelihood, and in steps


def settled_doubts(problem: Problem, values: Array) -> Iterator[str]:
    """The doubts about columns that are far more likely as new counts than as running totals.

    The rises hold the same information as the column after its first row, so the likelihoods of
    the two can be compared.
    """

    def likelihood(source: str, as_total: bool) -> float:
        series = [
            _after_the_first(each, as_total) if each.source == source and each.doubt else each
            for each in problem.series
        ]
        twin = Problem(problem.model, series, problem.noises, problem.unknowns, _PATIENCE)
        twin.settle_engine()
        best = twin.optimise(values)
        return best.log_likelihood if best.converged else np.nan

    for source in {each.source for each in problem.series if each.doubt}:
        with suppress(CompartmentalError, ValueError), np.errstate(all="ignore"):
            if _DECISIVE < likelihood(source, False) - likelihood(source, True) < np.inf:
                yield from (each.doubt for each in problem.series if each.source == source)


def _after_the_first(series: Series, as_total: bool) -> Series:
    rest = series.where(slice(1, None))
    return rest._replace(since=series.times[:-1], data=np.diff(series.data)) if as_total else rest
