"""A fit from start to finish."""

from __future__ import annotations

import warnings

import numpy as np
import pandas as pd

from compartmental.analysis.fitting.likelihood import Optimum, Problem
from compartmental.analysis.fitting.matching import Observed
from compartmental.analysis.fitting.projecting import Projector
from compartmental.analysis.fitting.result import Fit
from compartmental.analysis.fitting.totals import settled_doubts
from compartmental.analysis.fitting.uncertainty import Uncertainty
from compartmental.analysis.fitting.unknowns import Unknowns
from compartmental.blocks.expressions import as_count, as_seed
from compartmental.core import calendar_of, run_of
from compartmental.engine.progress import Progress, tracking
from compartmental.erasing import warn_of_erasure
from compartmental.errors import (
    CompartmentalError,
    DataError,
    FitWarning,
    SolverError,
)
from compartmental.formats.tables.clock import Clock


def fit(
    observed: Observed,
    *,
    unknowns: Unknowns,
    starts: object,
    seed: int | None,
    profile: bool,
    patience: object,
    progress: Progress,
) -> Fit:
    seed = as_seed(seed)
    model, clock, series, noises, notes, assumed = observed
    problem = Problem(model, series, noises, unknowns, as_count(patience, "max_steps"))
    if problem.freedom < 1:
        raise DataError(
            f"{problem.count} observations cannot settle {len(unknowns.names)} free values."
        )
    notes += warn_of_erasure(model, unknowns.names, "The estimate of", "free")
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
    fitted, settled = unknowns.kept(model, best.values), set(settled_doubts(problem, best.values))
    doubts += unknowns.held_by_the_start(fitted, clock.times.max())
    doubts += [doubt for doubt in assumed if doubt not in settled]
    doubts += run_of(fitted, problem.request).warnings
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
        dates={n: calendar_of(model).rounded(best.values[names.index(n)]) for n in unknowns.dates},
        clock=clock,
        profile=uncertainty.profile,
        project=Projector(uncertainty, clock, seed),
    )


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
