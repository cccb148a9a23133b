"""A fit from start to finish."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from compartmental.analysis.fitting.likelihood import Optimum, Problem
from compartmental.analysis.fitting.noise import NOISES, Noise
from compartmental.analysis.fitting.observations import Series, read_series
from compartmental.analysis.fitting.projecting import Projector
from compartmental.analysis.fitting.result import Fit
from compartmental.analysis.fitting.uncertainty import Uncertainty
from compartmental.analysis.fitting.unknowns import Unknowns
from compartmental.blocks.expressions import as_count, as_seed
from compartmental.core import Core, run_of
from compartmental.engine.progress import Progress, tracking
from compartmental.errors import (
    CompartmentalError,
    DataError,
    FitWarning,
    ModelError,
    SolverError,
    unknown_name,
)
from compartmental.formats.tables.clock import Clock
from compartmental.formats.tables.reader import as_table


def fit(
    model: Core,
    data: Any,
    *,
    time: str,
    observe: object,
    unknowns: Unknowns,
    noise: str | Mapping[str, str],
    start: Any,
    starts: object,
    seed: int | None,
    profile: bool,
    patience: object,
    progress: Progress,
) -> Fit:
    seed = as_seed(seed)
    table = as_table(data)
    clock = Clock(table, time, start, model.time_unit)
    series, notes, assumed = read_series(model, table, clock, observe)
    noises = [_noise_of(each, noise) for each in series]
    problem = Problem(model, series, noises, unknowns, as_count(patience, "max_steps"))
    if problem.freedom < 1:
        raise DataError(
            f"{problem.count} observations cannot settle {len(unknowns.names)} free values."
        )
    problem.settle_engine()

    guesses = [
        unknowns.guess,
        *unknowns.scattered(as_count(starts, "starts") - 1, np.random.default_rng(seed)),
    ]
    optima: list[Optimum] = []
    failures = []
    with tracking(progress, len(guesses) + profile * len(unknowns.names), "Fitting") as advance:
        for guess in guesses:
            try:
                optima.append(problem.optimise(guess))
            except (
                CompartmentalError,
                ValueError,
            ) as error:  # SciPy's, for residuals that overflow
                failures.append(str(error))
            advance(1)
        if not optima:
            raise SolverError(f"All {len(guesses)} starts failed. The first: {failures[0]}")
        optima.sort(key=lambda optimum: -optimum.log_likelihood)
        as_good = [each for each in optima if each.log_likelihood > optima[0].log_likelihood - 1e-4]
        best = next((each for each in as_good if each.converged), optima[0])
        uncertainty = Uncertainty(problem, best, optima)
        intervals = list(uncertainty.intervals)
        for at in range(len(intervals) * profile):
            intervals[at] = uncertainty.profile(at)
            advance(1)

    doubts = uncertainty.warnings()
    if not best.converged:
        doubts.insert(
            0,
            f"The fit did not converge in {patience} steps. Raise max_steps, or free fewer values.",
        )
    if failures:
        notes.append(
            f"{len(failures)} of {len(guesses)} starts failed and were "
            f"skipped. The first: {failures[0]}"
        )
    fitted = unknowns.applied(model, best.values)
    doubts += assumed + run_of(fitted, problem.request).warnings
    for doubt in doubts:
        warnings.warn(doubt, FitWarning, stacklevel=3)
    names = unknowns.names
    estimated = len(names) + sum(each.has_spread for each in noises)
    return Fit(
        model=fitted,
        values=dict(zip(names, best.values.tolist(), strict=True)),
        intervals=dict(zip(names, intervals, strict=True)),
        correlations=pd.DataFrame(uncertainty.correlations, names, names),
        log_likelihood=best.log_likelihood,
        aic=2 * estimated - 2 * best.log_likelihood,
        noise={
            s.column: x
            for s, n, x in zip(series, noises, best.spreads, strict=True)
            if n.has_spread
        },
        converged=best.converged,
        starts=len(guesses),
        failed_starts=len(failures),
        warnings=doubts + notes,
        residuals=_residuals(problem, best, clock),
        clock=clock,
        profile=uncertainty.profile,
        project=Projector(uncertainty, clock, seed),
    )


def _noise_of(series: Series, noise: str | Mapping[str, str]) -> Noise:
    name = noise.get(series.column) if isinstance(noise, Mapping) else noise
    if not isinstance(name, str) or name not in NOISES:
        raise ModelError(unknown_name(f"noise for {series.column!r}", name, NOISES))
    if objection := NOISES[name].objection(series.data):
        raise DataError(
            f"Column {series.column!r} {objection}. Choose another noise than {name!r}."
        )
    return NOISES[name]


def _residuals(problem: Problem, best: Optimum, clock: Clock) -> pd.DataFrame:
    parts = problem.parts(problem.predict(best.values), best.spreads)
    tables = [
        pd.DataFrame(
            {
                "series": each.column,
                "time": clock.to_data(each.times),
                "observed": data,
                "fitted": mean,
                "residual": data - mean,
                "standardised": -noise.residuals(mean, data, spread),
            }
        )
        for each, (noise, mean, data, spread) in zip(problem.series, parts, strict=True)
    ]
    return pd.concat(tables, ignore_index=True)
