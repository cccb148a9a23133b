"""Running scenarios and counting what each costs and averts."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.runs.readings import Reading, formula_of
from compartmental.analysis.scenarios.comparison import Comparison, Outcomes
from compartmental.analysis.scenarios.draws import columns_by_scenario, read_draws
from compartmental.analysis.scenarios.frontier import ROUNDING, TIE
from compartmental.analysis.scenarios.hosts import (
    infected_populations,
    infection_in,
    warn_of_mixed_species,
)
from compartmental.analysis.scenarios.pairing import (
    Chance,
    Job,
    at_draws,
    rounded_tallies,
    sampled,
    warn_of_unpaired_tallies,
)
from compartmental.analysis.scenarios.totals import (
    RTOL,
    Total,
    read_count,
    read_totals,
    readings_of,
    warn_of_missing_names,
    warn_of_omissions,
    warn_of_steep_discounts,
)
from compartmental.blocks.expressions import as_count, as_expression, as_seed, total
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import base_of
from compartmental.core import Core, calendar_of, system_of
from compartmental.dates import Calendar, Moment, days_in
from compartmental.engine.progress import Progress, tracking
from compartmental.engine.trajectory import Request, make_request
from compartmental.equations.evaluation import Array
from compartmental.errors import (
    CompartmentalError,
    ModelError,
    ModelWarning,
    RunWarning,
    SolverError,
    listed,
    unknown_name,
    warn,
)
from compartmental.measures import Integral

Names = str | Iterable[str]


class Plan(NamedTuple):
    """What to read from one scenario, by the label of each outcome."""

    counted: dict[str, list[Reading]]
    totals: dict[str, list[Reading]]
    shown: dict[str, list[str]]


def compare(
    scenarios: Mapping[str, Core],
    until: Moment | None = None,
    *,
    totals: Any = None,
    discount: float | Mapping[str, float] = 0.0,
    gained: Names = (),
    cases: Any = None,
    deaths: Any = None,
    show: Names | None = None,
    draws: Any = None,
    replicates: int | None = None,
    seed: int | None = None,
    method: str = "exact",
    executor: Any = None,
    threads: int | None = None,
    progress: Progress = None,
    **options: Any,
) -> Comparison:
    """Run scenarios over the same time, and set them side by side. The first is the baseline.

    Args:
        totals: Names to add up over the run, or `{label: names}` to add several together. A flow,
            a rate or a compartment is integrated. A tally gives its first value and all its rises.
        discount: In the totals, each moment weighs exp(-discount × the time since the start). It
            is per unit of the model's time, and may be `{total: rate}`.
        gained: The totals of which more is better, such as QALYs. The others are to be averted.
        cases: What to count as cases: names as in `totals`, but a tally gives what flows add to it.
            By default, the infections of the population that the baseline's flows infect first.
        deaths: The same for deaths. By default, whatever is called `"deaths"`.
        show: Quantities whose peak and final value to give, and to plot. By default, that
            population's infected, or else every compartment that all scenarios have.
        draws: A posterior, a DataFrame or `{name: values}`. Every scenario is run at each row.
        replicates: How many stochastic runs of each scenario, at each draw if there are any. All
            scenarios use the same random numbers. `seed` and `method` are as for `Model.sample`.
        executor: With `threads` and `progress`, as for `Model.sweep`.
        options: Passed to `Model.simulate`.
    """
    models = list(scenarios.values()) if isinstance(scenarios, Mapping) else []
    if not models or not all(hasattr(model, "simulate") for model in models):
        raise ModelError(f"compare takes a mapping {{name: model}}, but got {scenarios!r}.")
    if replicates is None and method != "exact":
        raise ModelError(f"method={method!r} is for stochastic runs. Give replicates= too.")
    asked = read_totals(totals, discount)
    _check_clocks(models, is_strict=bool(asked))
    for name in set(names_in(gained)) - asked.keys():
        raise ModelError(f"In gained: {unknown_name('total', name, asked)}")
    if until is None and "times" not in options:
        until = models[0].horizon
    if (asked or draws is not None) and options.get("rtol") is None:
        options["rtol"] = RTOL
    counts = {"cases": cases, "deaths": deaths}
    plans = _plans(scenarios, asked, counts, show, in_jumps=replicates is not None)
    first = next(iter(plans.values()))
    signs = {x: -1 if x in names_in(gained) else 1 for x in (*first.counted, *first.totals)}

    if draws is None and replicates is None:
        found = _once(scenarios, plans, until, options)
    else:
        chance = None
        if replicates is not None:
            entropy = int(np.random.default_rng().integers(2**63)) if seed is None else seed
            count = as_count(replicates, "The number of replicates")
            chance = Chance(count, method, as_seed(entropy) or 0, options.pop("keep", None))
        found = _paired(
            scenarios, plans, until, options, draws, chance, (executor, threads, progress)
        )
        seed = chance and chance.seed
    unit = next((model.time_unit for model in models if model.time_unit), None)
    warn_of_steep_discounts(asked, unit, found.request.end - found.request.start)
    tolerance = ROUNDING if replicates else min(TIE * (options.get("rtol") or 1e-8), 1e-3)
    outcomes = Outcomes(found.values, found.index, signs, list(asked), tolerance)
    table, calendar = outcomes.table(list(scenarios)), calendar_of(models[0])
    return Comparison(table, found.runs, found.series, calendar, outcomes, seed, found.failures)


class Found(NamedTuple):
    """The parts of a `Comparison` that come from running it."""

    request: Request
    values: dict[str, Array]
    index: Any
    runs: dict[str, Any]
    series: dict[str, dict[str, Array]]
    failures: dict[int, str]


@contextmanager
def _naming(title: str) -> Iterator[None]:
    try:
        yield
    except CompartmentalError as error:
        raise type(error)(f"In scenario {title!r}: {error}") from None


def _check_clocks(models: list[Core], *, is_strict: bool) -> None:
    if len(starts := {str(m.start_date) for m in models if m.start_date}) > 1:
        raise ModelError(f"Scenarios need one start_date, but have {' and '.join(sorted(starts))}.")
    units = {days_in(m.time_unit) or m.time_unit: m.time_unit for m in models if m.time_unit}
    if len(units) > 1:
        message = (
            f"The scenarios count time in different units, {listed(units.values())}, so their runs "
            "are not equally long. Put their rates in one unit, and give them one time_unit."
        )
        if is_strict:
            raise ModelError(message)
        warn(message, ModelWarning)


def _plans(
    scenarios: Mapping[str, Core],
    totals: dict[str, Total],
    counts: dict[str, Any],
    show: Any,
    *,
    in_jumps: bool,
) -> dict[str, Plan]:
    baseline, *_ = models = list(scenarios.values())
    for label in totals.keys() & counts.keys():
        if counts.pop(label) is not None:
            raise ModelError(f"{label}= and the total {label!r} would share a column. Give one.")
    hosts = infected_populations(baseline)
    if show is None and not hosts:
        names = dict.fromkeys(map(base_of, baseline.compartments))
        show = [name for name in names if all(name in model for model in models)]
    if hosts[:1] == [None] and (show is None or counts.get("cases", ()) is None):
        warn_of_mixed_species(baseline)
    if counts.get("deaths", ()) is None and all("deaths" in model for model in models):
        counts["deaths"] = "deaths"
    given = {label: read_count(names) for label, names in counts.items() if names is not None}
    warn_of_missing_names(given | totals, scenarios)
    warn_of_omissions(given | totals, scenarios)
    named, plans = {name: [name] for name in names_in(show or ())}, {}
    for title, model in scenarios.items():
        with _naming(title):
            shown, own = named, given
            if hosts:
                infected, infections = infection_in(model, hosts[0])
                shown = shown or {"infected": infected}
                if counts.get("cases", ()) is None:
                    own = {"cases": read_count(map(Integral, infections))} | given
            counted, summed = (
                {label: readings_of(model, x, in_jumps=in_jumps) for label, x in group.items()}
                for group in (own, totals)
            )
            if not in_jumps:
                counted = {label: _merged(readings) for label, readings in counted.items()}
            plans[title] = Plan(counted, summed, shown)
    return plans


def _merged(readings: list[Reading]) -> list[Reading]:
    """One integral is quicker than one for each stratum's flow."""
    if len(readings) < 2 or any(x.kind != "integral" for x in readings):
        return readings
    return [readings[0]._replace(formula=as_expression(total(x.formula for x in readings)))]


def _once(
    scenarios: Mapping[str, Core], plans: dict[str, Plan], until: Any, options: dict[str, Any]
) -> Found:
    runs, values, series = {}, dict[str, list[float]](), dict[str, dict[str, Array]]()

    def note(label: str, value: float) -> None:
        values.setdefault(label, []).append(value)

    for title, model in scenarios.items():
        with _naming(title):
            run = runs[title] = model.simulate(until, **options)
            request = run._trajectory.request
            times, plan = np.append(request.times, request.end), plans[title]
            for kind, group in (("cumulative", plan.counted), ("total", plan.totals)):
                for label, readings in group.items():
                    running = sum((run._read(reading, times) for reading in readings), 0 * times)
                    series.setdefault(f"{kind} {label}", {})[title] = running[:-1]
                    note(label, running[-1 if kind == "total" else -2])
            for label, members in plans[title].shown.items():
                course, peak = run._total(members)
                series.setdefault(label, {})[title] = course
                note(f"peak_{label}", peak)
                note(f"final_{label}", course[-1])
    columns = {label: np.array(column)[:, None] for label, column in values.items()}
    return Found(request, columns, None, runs, series, {})


def _readings(model: Core, plan: Plan) -> dict[str, list[Reading]]:
    """For each outcome, those whose sum it is."""
    system, found = system_of(model), plan.counted | plan.totals
    for label, members in plan.shown.items():
        formula = as_expression(total(formula_of(system, name) for name in members))
        for kind in ("peak", "final"):
            found[f"{kind}_{label}"] = [Reading(kind, members[0] if members else label, formula)]
    return found


def _paired(
    scenarios: Mapping[str, Core],
    plans: dict[str, Plan],
    until: Any,
    options: dict[str, Any],
    draws: Any,
    chance: Chance | None,
    working: tuple[Any, int | None, Progress],
) -> Found:
    import pandas as pd

    table = None if draws is None else read_draws(draws)
    columns = {} if table is None else columns_by_scenario(table, scenarios)
    options = {"points": 101 if table is None else 2} | options
    jobs, sums, runs, rounded = {}, {}, {}, {}
    for title, model in scenarios.items():
        with _naming(title):
            request = _request(until, options, calendar_of(model))
            sums[title] = _readings(model, plans[title])
            rounded[title] = rounded_tallies(model) if chance else set()
        readings = [reading for group in sums[title].values() for reading in group]
        jobs[title] = Job(title, model, readings, request, chance, columns.get(title, {}))
    warn_of_unpaired_tallies(rounded)
    axes = {} if table is None else {"draw": range(len(table))}
    axes |= {"replicate": range(chance.replicates)} if chance else {}
    index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
    read, failures = dict[str, Array](), dict[int, str]()
    if table is not None:
        read, failures = _at_draws(jobs, len(table), working)
        index = index[~index.isin(list(failures), level=0)]
    elif chance:
        executor, threads, progress = working
        with tracking(progress, chance.replicates * len(jobs), "Comparing") as advance:
            for title, job in jobs.items():
                with _naming(title):
                    runs[title], read[title] = sampled(
                        job, chance, executor, threads, lambda n, _: advance.partly(0, n)
                    )
                    for reading, row in zip(job.readings, read[title], strict=True):
                        if not np.isfinite(row).all():
                            raise SolverError(f"{reading.name!r} is undefined in some replicates.")
                advance(chance.replicates, 0)
    values: dict[str, list[Array]] = {}
    for title, groups in sums.items():
        rows = iter(read[title])
        for label, group in groups.items():
            values.setdefault(label, []).append(
                sum((next(rows) for _ in group), np.zeros(len(index)))
            )
    index = index if index.nlevels > 1 else index.get_level_values(0)
    return Found(request, {k: np.array(x) for k, x in values.items()}, index, runs, {}, failures)


def _request(until: Any, options: dict[str, Any], calendar: Calendar) -> Request:
    """A stochastic run ends at its last output time, so that must be the end."""
    request = make_request(until, calendar=calendar, **options)
    return request._replace(times=np.union1d(request.times, request.end))


def _at_draws(
    jobs: dict[str, Job], count: int, working: tuple[Any, int | None, Progress]
) -> tuple[dict[str, Array], dict[int, str]]:
    """By scenario, the values by reading and sample, without any draw at which one has failed."""
    results, failures, doubts = at_draws(jobs, count, *working), dict[int, str](), dict[int, str]()
    for title, done in reversed(results.items()):
        undefined = np.flatnonzero(~np.isfinite(done.values).all(axis=(0, 2))).tolist()
        reasons = dict.fromkeys(undefined, "An outcome is undefined.") | done.failures
        failures |= {row: f"In scenario {title!r}: {why}" for row, why in reasons.items()}
        doubts |= {row: f"In scenario {title!r}: {why}" for row, why in done.doubts.items()}
    failures = dict(sorted(failures.items()))
    if len(failures) == count:
        raise SolverError(f"Every draw failed. The first: {failures[0]}")
    if failures:
        first = min(failures)
        warn(
            f"{len(failures):,} of {count:,} draws failed, and are left out of every scenario, "
            f"which may bias the result. The first is row {first}. {failures[first]}",
            RunWarning,
        )
    if doubts:
        warn(
            f"Some draws are in doubt, such as row {min(doubts)}. {doubts[min(doubts)]}", RunWarning
        )
    kept = np.setdiff1d(np.arange(count), list(failures))
    shape = -1, len(kept) * done.values.shape[2]
    return {x: done.values[:, kept].reshape(shape) for x, done in results.items()}, failures
