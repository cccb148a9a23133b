"""`Model.optimise`: the steps of the search, in order."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

from compartmental.analysis.optimising.choices import Choices
from compartmental.analysis.optimising.descent import SLACK, Problem
from compartmental.analysis.optimising.doubts import (
    point_text,
    search_doubts,
    surprises,
    warn_of_areas,
    warn_of_omissions,
    without_effect,
)
from compartmental.analysis.optimising.goals import Goal, read_goals
from compartmental.analysis.optimising.measuring import Measurer
from compartmental.analysis.optimising.result import Optimum
from compartmental.analysis.optimising.search import Search
from compartmental.analysis.scenarios.total_measure import Total
from compartmental.analysis.sweeps.sweeping import check_measure, reads_a_run
from compartmental.blocks.expressions import as_count
from compartmental.core import Core
from compartmental.engine.progress import Progress, tracking
from compartmental.engine.trajectory import make_request
from compartmental.equations.evaluation import Array
from compartmental.errors import RunWarning, SolverError, held_warnings, warn

_MARGINS = 1e-12, 1e-10, 1e-9, 1e-8, 1e-7, 1e-6, 1e-5
_UNMOVED = 1e-9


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
        warn_of_omissions(choices.searched, measures)
        warn_of_areas(choices.searched, measures)
        measurer = Measurer(choices, measures, request)
        search = Search(measurer, starts, seed)
        _refuse_unreachable(search, measurer, limits)
        advance(1)
        outcome = search.least(goal, limits, advance)
        doubts = list(search_doubts(outcome, starts))
        point, idle = _without_idle(search, measurer, outcome.best.point)
        point = _within_limits(outcome.problem, point)
        best = choices.finished(point)
        found = measurer.ordinary(best)
        advance(1)
    doubts += map(without_effect, idle)
    doubts += surprises(outcome, point, found)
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
                    f"{limit.sign * best.value:.7g}, at "
                    f"{point_text(measurer.choices, best.point)}. "
                    "Ease the limit or widen the bounds, or give more starts= to look further."
                )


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
