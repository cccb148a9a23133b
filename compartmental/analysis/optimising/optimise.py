"""`Model.optimise`: the search, and the checks of what it found."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from compartmental.analysis.optimising.choices import Choices
from compartmental.analysis.optimising.descent import SLACK, Problem
from compartmental.analysis.optimising.goals import Goal, read_goals
from compartmental.analysis.optimising.measuring import Measurer
from compartmental.analysis.optimising.result import Optimum
from compartmental.analysis.optimising.search import Outcome, Search
from compartmental.analysis.scenarios.omissions import left_out
from compartmental.analysis.scenarios.running import counters_in
from compartmental.analysis.scenarios.total_measure import Total
from compartmental.analysis.sweeps.sweeping import check_measure, reads_a_run
from compartmental.blocks.expressions import as_count
from compartmental.blocks.flows import Flow
from compartmental.blocks.names import base_of
from compartmental.core import Core, calendar_of, recipe_of, system_of
from compartmental.engine.progress import Progress, tracking
from compartmental.engine.trajectory import make_request
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelWarning, RunWarning, SolverError, held_warnings, listed, warn
from compartmental.measures import Final, Integral, Measure, Peak

_MARGINS = 1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5
_UNMOVED, _BORNE_OUT = 1e-9, 1e-3


class Effort(NamedTuple):
    starts: int
    seed: int
    progress: Progress


def optimise(
    model: Core,
    measure: Any,
    over: Any,
    subject_to: Any,
    span: tuple[Any, Any],
    maximise: bool,
    effort: Effort,
) -> Optimum:
    measures, goal, limits = read_goals(measure, maximise, subject_to)
    starts, seed = (
        as_count(effort.starts, "starts", least=1),
        as_count(effort.seed, "seed", least=0),
    )
    request = None
    if span[1] is not None or any(reads_a_run(x) or isinstance(x, Total) for x in measures):
        request = make_request(span[1], start=span[0])
    with held_warnings() as held, tracking(effort.progress, starts + 2, "Optimising") as advance:
        choices = Choices(model, over, request)
        for each in measures:
            check_measure(each, choices.searched)
        _warn_of_omissions(choices.searched, measures)
        _warn_of_areas(choices.searched, measures)
        measurer = Measurer(choices, measures, request)
        search = Search(measurer, starts, seed)
        _refuse_unreachable(search, measurer, limits)
        advance(1)
        outcome = search.least(goal, limits, advance)
        doubts = list(_doubts(outcome, starts))
        point, idle = _without_idle(search, measurer, outcome.best.point)
        point = _within_limits(outcome.problem, point)
        best = choices.finished(point)
        found = measurer.ordinary(best)
        advance(1)
    doubts += [
        f"{name!r} has no effect on the measure or the limits at any point that was tried. It was "
        "left as near to the model's own value as its bounds allow. If it acts only within a "
        "narrow range, give that range as its bounds."
        for name in idle
    ]
    doubts += _surprises(outcome, point, found)
    held += [(doubt, RunWarning) for doubt in doubts]
    said = dict.fromkeys(held)
    for message, category in said:
        warn(message, category)
    values = choices.values(point)
    return Optimum(
        model=best,
        value=float(found[0][0]),
        limits={measures[x.place].label: float(found[x.place][0]) for x in limits},
        warnings=[message for message, _ in said],
        chosen=[(x, values[at]) for x, at in zip(choices.all, choices.places, strict=True)],
        measures=measures,
        goals=limits,
        request=request,
        before=model,
    )


def _warn_of_omissions(model: Core, measures: list[Measure]) -> None:
    """A search would gain by moving people to a copy of a flow, as a leaky vaccine has."""
    names = [x.name for x in measures if isinstance(x, Integral | Peak | Final)]
    made = set(map(base_of, recipe_of(model).made))
    for name in (x for x in names if isinstance(system_of(model).blueprint.select(x)[0], Flow)):
        beside = [other for other in names if other != name]
        if copies := [x for x in left_out(model, name, beside) if base_of(x) in made]:
            warn(
                f"{name!r} leaves out {listed(copies)}, which an intervention adds as a copy, so "
                f"the benefit may be overstated. To count all, add cm.Tally('total', "
                f"{[name, *copies]}) to the model and use cm.Final('total'). To count no more, "
                f"give the tally only {name!r}.",
                ModelWarning,
            )


def _warn_of_areas(model: Core, measures: list[Measure]) -> None:
    """The area under what has been spent is many times the spending."""
    for name in (x.name for x in measures if isinstance(x, Integral)):
        if counters := sorted(set(map(base_of, counters_in(system_of(model), name)))):
            warn(
                f"cm.Integral({name!r}) is the area under the running total {listed(counters)}, "
                "so each amount counts again at every later moment. To count it once, write "
                f"cm.Final({counters[0]!r}). To add it to running costs or to discount it, as "
                "compare does, write cm.Total([names], discount=...). If the area is meant, write "
                f"cm.Total(cm.Integral({name!r})).",
                ModelWarning,
            )


def _refuse_unreachable(search: Search, measurer: Measurer, limits: list[Goal]) -> None:
    """Find a point within the limits, by making each as low as those before it allow."""
    for count, limit in enumerate(limits, 1):
        for others in [[], limits[: count - 1]][:count]:
            if search.has_a_point_within([*others, limit]):
                continue
            best = search.least(limit, others, lambda _: None).best
            if not search.has_a_point_within([*others, limit]) and search.screen():
                best = search.least(limit, others, lambda _: None).best
            if not search.has_a_point_within([*others, limit]):
                kept = " and ".join(each.describe(measurer.measures) for each in others)
                raise SolverError(
                    "No point that was tried meets the limit of "
                    f"{limit.describe(measurer.measures)}"
                    f"{f' with {kept}' if others else ''}. The "
                    f"{'least' if limit.sign > 0 else 'greatest'} value that was found is "
                    f"{limit.sign * best.value:.7g}, at {_shown(measurer.choices, best.point)}. "
                    "Ease the limit or widen the bounds, or give more starts= to look further."
                )


def _doubts(outcome: Outcome, starts: int) -> Iterator[str]:
    problem, best, others, is_doubtful = outcome
    measurer, sign = problem.measurer, problem.goal.sign
    if is_doubtful:
        yield (
            "The measures jump as the values change, because of cm.floor, a condition, or an event "
            "that acts in some runs and not in others. So this may not be the best. Smooth the "
            f"jump, choose fewer values, or look further with starts={4 * starts}."
        )
    if others:
        yield (
            f"The starts disagree: the best gave {sign * best.value:.6g}, but another ended at "
            f"{sign * others[0].value:.6g}, with {_shown(measurer.choices, others[0].point)}. "
            "There are several local optima, and a better one may have been missed. To look "
            f"further, give starts={4 * starts}."
        )
    if not best.has_settled:
        yield (
            "The search was still improving when it stopped, so this may not be the best. Narrow "
            "the bounds, or give each Control fewer pieces."
        )
    if measurer.failures:
        yield (
            f"The model failed at {len(measurer.failures)} of the {measurer.count} points that "
            f"were tried, and the best may lie among those. The first: {measurer.failures[0]}"
        )


def _surprises(outcome: Outcome, point: Array, found: list[Array]) -> Iterator[str]:
    """Where the model that is returned does not bear out the search."""
    (problem, best, *_), measures = outcome, outcome.problem.measurer.measures
    final, sign = problem.judge(point, found), problem.goal.sign
    for limit in problem.limits if final.excess else ():
        if limit.of(found) > limit.most:
            yield (
                f"The limit of {limit.describe(measures)} is broken: it comes to "
                f"{limit.sign * limit.of(found):.10g}. The measure may jump, or vary from run to "
                "run. Try a slightly tighter limit."
            )
    if abs(final.value - best.value) > _BORNE_OUT * problem.size(best.value):
        yield (
            f"The search reached {sign * best.value:.6g}, but the best model gives "
            f"{sign * final.value:.6g} when it is measured again, so it may not be the best. The "
            "measure may jump there, or vary from run to run. If it is random, give it a seed."
        )


def _shown(choices: Choices, point: Array) -> str:
    def text(name: str, is_date: bool, values: Array) -> str:
        if is_date:
            return f"{name} = {calendar_of(choices.searched).rounded(values[0])}"
        low, high = f"{values.min():.4g}", f"{values.max():.4g}"
        return f"{name} = {low}" if low == high else f"{name} from {low} to {high}"

    pairs = zip(choices.all, choices.places, strict=True)
    return ", ".join(text(x.name, x.is_date, choices.values(point)[at]) for x, at in pairs)


def _without_idle(search: Search, measurer: Measurer, best: Array) -> tuple[Array, list[str]]:
    """The choices that change nothing, here or elsewhere, are put back to their own values."""
    choices, idle = measurer.choices, []
    known = [(best, measurer.rows(best) or []), *search.survey[:: 1 + len(search.survey) // 4]]
    known += search.extremes

    def moved(point: Array, place: slice, to: Any) -> Array:
        changed = point.copy()
        changed[place] = to
        return changed

    for choice, place in zip(choices.all, choices.places, strict=True):
        if all(
            _are_alike(rows, measurer.rows(moved(point, place, level)))
            for point, rows in known
            for level in (0.0, 1.0, 0.37)
        ) and _are_alike(known[0][1], measurer.rows(own := moved(best, place, choices.own[place]))):
            idle.append(choice.name)
            best = own
    return best, idle


def _are_alike(rows: list[Array], others: list[Array] | None) -> bool:
    return others is not None and all(
        math.isclose(a.max(), b.max(), rel_tol=_UNMOVED) for a, b in zip(rows, others, strict=True)
    )


def _within_limits(problem: Problem, point: Array) -> Array:
    """The limits are to hold in an ordinary run, whose error is not that of the search's runs."""
    measurer, limits, tried = problem.measurer, problem.limits, []
    for margin in _MARGINS if limits else ():
        with held_warnings():
            found = measurer.ordinary(measurer.choices.finished(point))
        excess = max((x.of(found) - x.most) / s for x, s in zip(limits, problem.sizes, strict=True))
        tried.append((excess, point))
        if excess <= 0 or (rows := measurer.rows(point)) is None:
            break
        most = [
            x.most - margin * size - (x.of(found) - x.of(rows))
            for x, size in zip(limits, problem.sizes, strict=True)
        ]
        point = problem.nudged(point, most, off_bounds=margin >= SLACK / 10)
    return min(tried, key=lambda pair: pair[0])[1] if tried else point
