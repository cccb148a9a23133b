"""Where observations that are still to come will lie: projected paths, with noise added."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from compartmental.analysis.fitting.likelihood import Optimum, Problem
from compartmental.analysis.fitting.noise import Binomial, Noise
from compartmental.analysis.fitting.observations import Series
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError

_OBSERVATIONS = 4000
"""Simulated at each time, which settles the share outside a 95% band to about 0.4%."""


class FutureData(NamedTuple):
    """The noise of one observed series. `spreads` has its size for each path of a projection."""

    series: Series
    noise: Noise
    spreads: Array
    seed: int | None

    def band(self, paths: Array, level: float, tested: Any) -> tuple[Array, Array]:
        trials = self._trials(tested, paths.shape[1])
        repeats = math.ceil(max(_OBSERVATIONS, 100 / (1 - min(level, 0.999))) / len(paths))
        spreads: Any = np.tile(self.spreads, repeats)
        edges = []
        for means, size in zip(paths.T, trials, strict=True):
            noise = Binomial(np.array(size)) if isinstance(self.noise, Binomial) else self.noise
            random = np.random.default_rng(self.seed or 0)  # the same each time, for smooth edges
            means = np.tile(means * size, repeats)
            drawn = noise.draw(means, means, spreads, random) / size
            edges.append(
                np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], method="inverted_cdf")
            )
        is_count = self.series.since is not None and (self.series.data >= 0).all()
        low, high = np.transpose(edges).clip(0 if is_count else -np.inf)
        return low, high

    def _trials(self, tested: Any, times: int) -> Array:
        """How many are tested at each time, or 1 if the series is no proportion."""
        column, past = self.series.column, self.series.trials
        if past is None:
            if tested is not None:
                raise ModelError(f"tested= is for a cm.Proportion, and {column!r} is not one.")
            return np.ones(times)
        if tested is None and np.ptp(past):
            raise ModelError(
                f"The noise of {column!r} depends on how many are tested, which was from "
                f"{past.min():g} to {past.max():g}. Say how many, as in tested={past[-1]:g}."
            )
        try:
            trials = np.broadcast_to(
                np.asarray(past[0] if tested is None else tested, float), times
            )
        except (TypeError, ValueError):
            trials = np.zeros(times)
        if not (np.isfinite(trials) & (trials >= 1) & (trials == trials.round())).all():
            raise ModelError(
                f"tested must be a whole number above 0, or one for each of the {times} times, "
                f"but got {tested!r}."
            )
        return trials


def likely_spreads(problem: Problem, best: Optimum, count: int) -> Array:
    """Sizes of noise that the data allow, with a row for each draw and a column for each series.

    They are quantiles of the likelihood of each size, less what the free values have absorbed.
    For normal errors that gives Student's t.
    """
    absorbed = len(best.values) / problem.count
    shares = (np.arange(count) + 0.5) / count
    columns = []
    for noise, mean, data, spread in problem.parts(problem.predict(best.values), best.spreads):
        sizes, weights = noise.candidates(spread)
        scores = [
            noise.log_likelihood(mean, data, size)
            + absorbed * np.log(noise.deviation(mean, data, size)).sum()
            for size in sizes
        ]
        below = np.cumsum(special.softmax(scores + np.log(weights)))
        columns.append(sizes[below.searchsorted(shares)])
    return np.random.default_rng(0).permuted(np.transpose(columns), axis=0)
