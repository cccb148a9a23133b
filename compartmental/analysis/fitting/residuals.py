"""Whether a fit's residuals look like the noise that its intervals assume."""

from __future__ import annotations

from string import Template
from typing import NamedTuple

import numpy as np

from compartmental.analysis.fitting.likelihood import Optimum, Problem
from compartmental.analysis.fitting.noise import Binomial, Noise, Relative
from compartmental.analysis.fitting.observations import Series
from compartmental.equations.evaluation import Array
from compartmental.errors import listed

_FALSE_ALARMS = 0.01
"""The share of fits with the right noise that may be warned of, over all series and checks."""
_SIMULATED, _FEWEST_SIMULATED, _MOST_NUMBERS = 1000, 200, 1_000_000
_FEWEST_ROWS = 8
# Smaller faults do little to an interval, however sure a long series is of them.
_LEAST_EXCESS, _LEAST_CONTRAST, _LEAST_CORRELATION = 1.3, 3.0, 0.25

_CORRELATED = (
    "The residuals of $column are correlated from one row to the next ($size), so the intervals "
    "are too narrow. The model may miss a trend: see fit.plot(). If the column is a running "
    "total, use cm.Cumulative; if it was smoothed, fit the raw values."
)


class _Check(NamedTuple):
    """`scores` has the fit's own first, and then that of each simulated table."""

    column: str
    scores: Array
    size: float
    matters: bool
    message: str


def residual_doubts(problem: Problem, best: Optimum, slopes: Array) -> list[str]:
    """The residuals are set beside those of tables simulated from the fit, with a fixed seed.

    So the checks hold for small counts and short series, where the usual tables do not.
    """
    parts = problem.parts(problem.predict(best.values), best.spreads)
    rows = np.split(
        _with_simulated(parts, slopes, problem.count),
        np.cumsum([len(each.data) for each in problem.series])[:-1],
        axis=1,
    )
    checks = [
        check
        for each, (noise, mean, data, _), residuals in zip(problem.series, parts, rows, strict=True)
        if not _is_exact(mean, data)
        for check in _checks(each, noise, mean, residuals)
    ]
    if not any(check.matters for check in checks):
        return []
    scores = np.array([check.scores for check in checks]).T
    scores = (scores - scores[1:].mean(axis=0)) / scores[1:].std(axis=0).clip(1e-12)
    limit = np.quantile(scores[1:].max(axis=1), 1 - _FALSE_ALARMS)
    # The wrong spread can look like correlation, so a series is told only of its first fault.
    faults: dict[str, _Check] = {}
    for check, score in zip(checks, scores[0], strict=True):
        if check.matters and score > limit:
            faults.setdefault(check.column, check)
    alike: dict[str, list[_Check]] = {}
    for fault in faults.values():
        alike.setdefault(fault.message, []).append(fault)
    return [
        Template(message).substitute(column=repr(first.column), size=f"{first.size:.3g}")
        + f" The same goes for {listed([each.column for each in rest], 6)}." * bool(rest)
        for message, (first, *rest) in alike.items()
    ]


def _with_simulated(
    parts: list[tuple[Noise, Array, Array, float]], slopes: Array, count: int
) -> Array:
    """A row of the fit's residuals, and one for each simulated table, refitted to first order."""
    random = np.random.default_rng(0)
    tables = int(np.clip(_MOST_NUMBERS // count, _FEWEST_SIMULATED, _SIMULATED))
    simulated = np.hstack(
        [
            random.normal(size=(tables, len(mean)))
            if noise.is_gaussian
            else noise.residuals(
                mean, noise.draw(np.tile(mean, (tables, 1)), data, spread, random), spread
            )
            for noise, mean, data, spread in parts
        ]
    )
    axes, singular, _ = np.linalg.svd(slopes, full_matrices=False)
    axes = axes[:, singular > 0.1]  # a fit cannot use a direction in which nothing moves
    own = np.concatenate([noise.residuals(m, d, s) for noise, m, d, s in parts])
    return np.vstack([own, simulated - simulated @ axes @ axes.T])


def _is_exact(mean: Array, data: Array) -> bool:
    """Whether all that is left is rounding, as with data that were made from the model."""
    rounding = 0.0 if (data % 1).any() else 1.0
    return bool(np.abs(mean - data).max() <= max(1e-4 * np.abs(data).max(), rounding))


def _checks(series: Series, noise: Noise, mean: Array, residuals: Array) -> list[_Check]:
    column, squares = series.column, (residuals**2).clip(1e-100)
    totals = squares.sum(axis=1)
    excess = float(totals[0] / totals[1:].mean())
    checks = []
    if not noise.has_spread:
        kind, option = "Poisson", "'negative_binomial'"
        if isinstance(noise, Binomial):  # which only a noise by column overrides
            kind, option = "binomial", f"{{{series.source!r}: {option}}}"
        message = (
            f"$column varies $size times as much as {kind} counts would, so the intervals are too "
            f"narrow. Try noise={option.replace('$', '$$')}."
        )
        # The cube root of a sum of squares is close to normal.
        checks.append(_Check(column, np.cbrt(totals), excess, excess > _LEAST_EXCESS, message))
    if len(mean) < _FEWEST_ROWS:
        return checks
    if noise.is_gaussian:
        checks.append(_unevenness(column, isinstance(noise, Relative), mean, squares))
    correlations = (residuals[:, 1:] * residuals[:, :-1]).sum(axis=1) / totals
    # Residuals that are far smaller than the noise allows leave the intervals wide enough.
    matters = correlations[0] > _LEAST_CORRELATION and excess > 0.5
    return [*checks, _Check(column, correlations, correlations[0], matters, _CORRELATED)]


def _unevenness(column: str, is_relative: bool, mean: Array, squares: Array) -> _Check:
    """Large counts have larger errors than small ones, and smaller relative errors."""
    order = np.argsort(np.abs(mean), kind="stable")[:: -1 if is_relative else 1]
    calm, wild = (squares[:, half].mean(axis=1) for half in np.array_split(order, 2))
    ends, noise, other = (
        (("low", "high"), "relative", "normal")
        if is_relative
        else (("high", "low"), "normal", "relative")
    )
    message = (
        f"The residuals of $column vary $size times as much at {ends[0]} values as at {ends[1]} "
        f"ones. That is more than {noise} noise allows, so the intervals may be too narrow. Try "
        f"noise='negative_binomial' for counts, and otherwise noise={other!r}."
    )
    contrast = wild / calm
    return _Check(column, np.log(contrast), contrast[0], contrast[0] > _LEAST_CONTRAST, message)
