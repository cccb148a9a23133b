"""A posterior from start to finish."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from contextlib import closing
from typing import Any

import numpy as np
import pandas as pd

from compartmental.analysis.fitting.likelihood import Problem
from compartmental.analysis.fitting.matching import Observed
from compartmental.analysis.fitting.residuals import residual_doubts
from compartmental.analysis.fitting.totals import settled_doubts
from compartmental.analysis.fitting.unknowns import Unknowns
from compartmental.analysis.inference.chain import TICKS, Chain, Task, run_chain
from compartmental.analysis.inference.diagnostics import (
    diagnose,
    divergences_in,
    doubts_about,
    in_order,
    most_central,
)
from compartmental.analysis.inference.peaks import peaks_to_start_from
from compartmental.analysis.inference.posterior import Posterior
from compartmental.analysis.inference.priors import Prior, noise_priors_of
from compartmental.analysis.inference.target import Target
from compartmental.blocks.expressions import as_count, as_seed
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import base_of
from compartmental.core import run_of
from compartmental.engine.progress import Progress, tracking
from compartmental.engine.workers import share_out, thread_count
from compartmental.equations.evaluation import Array
from compartmental.erasing import warn_of_erasure
from compartmental.errors import FitWarning, ModelError, SolverError, listed, require, warn

_PATIENCE = 200


def infer(
    observed: Observed,
    *,
    priors: object,
    noise_priors: object,
    draws: object,
    chains: object,
    thin: object,
    seed: int | None,
    executor: Any,
    progress: Progress,
) -> Posterior:
    for module in ("emcee", "arviz_stats"):
        require(module, "bayes")
    length = as_count(draws, "draws")
    gap = None if thin is None else as_count(thin, "thin")
    seeds = np.random.SeedSequence(as_seed(seed)).spawn(as_count(chains, "chains"))
    target = target_of(observed, priors, noise_priors)
    free = target.problem.unknowns.names
    erased = warn_of_erasure(observed.model, free, "Each draw of", "give a prior to")
    tasks = [Task(target, at, each, length, gap, None) for at, each in enumerate(seeds)]
    done = _sample(tasks, executor, progress)

    records = target.values(np.array([chain.records[..., :-1] for chain in done]))
    names = [prior.name for prior in target.priors]
    table = pd.DataFrame(in_order(records).reshape(-1, len(names)), columns=names)
    diagnostics = diagnose(records, names)
    doubts = doubts_about(diagnostics, done)
    converged = not doubts
    doubts += divergences_in(done)
    doubts += filter(None, (p.conflict(table[p.name].to_numpy()) for p in target.priors))
    problem, typical = target.problem, most_central(table.to_numpy())
    model = problem.unknowns.kept(problem.model, typical[: target.free])
    doubts += problem.unknowns.held_by_the_start(model, observed.clock.times.max())
    densities = np.array([chain.records[..., -1] for chain in done])
    likeliest = records.reshape(-1, len(names))[densities.argmax(), : target.free]
    doubts += _misfits(problem, likeliest)
    settled = set(settled_doubts(problem, likeliest))
    doubts += [doubt for doubt in observed.doubts if doubt not in settled]
    doubts += run_of(model, problem.request).warnings
    for doubt in doubts:
        warn(doubt, FitWarning)
    table.attrs["noise"] = list(
        table.columns[target.free :]
    )  # which no scenario is expected to have
    before = problem.model.values  # so that compare knows which values by stratum the fit made one
    table.attrs["replaced"] = {x: before[x] for x in before if base_of(x) in map(base_of, names)}
    return Posterior(
        draws=table,
        model=model,
        chains=len(done),
        converged=converged,
        divergences=sum(chain.divergences for chain in done),
        warnings=doubts + observed.notes + erased,
        diagnostics=diagnostics,
        target=target,
        clock=observed.clock,
    )


def target_of(observed: Observed, priors: object, noise_priors: object) -> Target:
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError(
            'priors maps each unknown to a distribution, as in {"beta": scipy.stats.norm(2, 1)}, '
            f"but got {priors!r}."
        )
    keys = [names_in(key) for key in priors]
    if several := [key for key, names in zip(priors, keys, strict=True) if len(names) != 1]:
        raise ModelError(f"Each prior is for one name, but got {several[0]!r}.")
    names = [name for [name] in keys]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ModelError(f"There is more than one prior for {listed(repeated)}.")
    try:
        unknowns = Unknowns(observed.model, names, None, log=False)
    except ModelError as error:
        hint = " A prior on its noise goes in noise_priors."
        is_column = any(
            s.source in names and s.source not in observed.model for s in observed.series
        )
        raise ModelError(f"In priors: {error}{hint * is_column}") from None
    bounds = zip(unknowns.low.tolist(), unknowns.high.tolist(), strict=True)
    own = [Prior(*each) for each in zip(names, priors.values(), bounds, strict=True)]
    noise = noise_priors_of(observed.series, observed.noises, noise_priors)
    if taken := [each.prior.name for each in noise if each.prior.name in names]:
        raise ModelError(f"{listed(taken)} would name both a parameter and a column's noise.")
    problem = Problem(observed.model, observed.series, observed.noises, unknowns, _PATIENCE)
    problem.settle_engine()
    return Target(problem, own, noise)


def _misfits(problem: Problem, values: Array) -> list[str]:
    """A fit's checks of the residuals. The wrong noise makes a posterior too narrow as well."""
    if problem.freedom < 1:
        return []
    with np.errstate(all="ignore"):
        best = problem.assess(values)
        found = residual_doubts(problem, best, problem.sensitivities_by_differences(best))
    return [doubt.replace("fit.plot()", "posterior.project().plot()") for doubt in found]


def _sample(tasks: list[Task], executor: Any, progress: Progress) -> list[Chain]:
    """From the priors. If that misses a peak or finds no way at all, again from the peaks."""
    target = tasks[0].target
    try:
        done = _run(tasks, executor, progress)
    except (ModelError, SolverError):
        if not (peaks := peaks_to_start_from(target, None)):
            raise
    else:
        records = np.concatenate([np.concatenate(chain.records) for chain in done])
        if not (peaks := peaks_to_start_from(target, records)):
            return done
    return _run([task._replace(peaks=tuple(peaks)) for task in tasks], executor, progress)


def _run(tasks: list[Task], executor: Any, progress: Progress) -> list[Chain]:
    """A chain on an executor reports only as it ends."""
    done, lock = {}, threading.Lock()
    threads = min(thread_count(None), len(tasks)) if tasks[0].target.predictor.in_lanes else 1
    with tracking(progress, TICKS * len(tasks), "Sampling") as advance:

        def report(ticks: int) -> None:
            with lock:
                advance(ticks)

        if executor is None:
            tasks = [task._replace(report=report) for task in tasks]
        with closing(share_out(run_chain, tasks, executor, threads)) as results:  # type: ignore[type-var]
            for task, chain in results:
                done[task.number] = chain
                report(0 if executor is None else TICKS)
    return [done[task.number] for task in tasks]
