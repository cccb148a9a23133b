"""What `optimise` warns of: a measure that may mislead, and a result that may not be the best."""

from __future__ import annotations

from collections.abc import Iterator

from compartmental.analysis.optimising.choices import Choices
from compartmental.analysis.optimising.search import Outcome
from compartmental.analysis.scenarios.omissions import left_out
from compartmental.analysis.scenarios.running import counters_in
from compartmental.blocks.flows import Flow
from compartmental.blocks.names import base_of
from compartmental.core import Core, calendar_of, recipe_of, system_of
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelWarning, listed, warn
from compartmental.measures import Final, Integral, Measure, Peak

_BORNE_OUT = 1e-3


def warn_of_omissions(model: Core, measures: list[Measure]) -> None:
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


def warn_of_areas(model: Core, measures: list[Measure]) -> None:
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


def without_effect(name: str) -> str:
    return (
        f"{name!r} has no effect on the measure or the limits at any point that was tried. It was "
        "left as near to the model's own value as its bounds allow. If it acts only within a "
        "narrow range, give that range as its bounds."
    )


def search_doubts(outcome: Outcome, starts: int) -> Iterator[str]:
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
            f"{sign * others[0].value:.6g}, with {point_text(measurer.choices, others[0].point)}. "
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


def surprises(outcome: Outcome, point: Array, found: list[Array]) -> Iterator[str]:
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


def point_text(choices: Choices, point: Array) -> str:
    def text(name: str, is_date: bool, values: Array) -> str:
        if is_date:
            return f"{name} = {calendar_of(choices.searched).rounded(values[0])}"
        low, high = f"{values.min():.4g}", f"{values.max():.4g}"
        return f"{name} = {low}" if low == high else f"{name} from {low} to {high}"

    pairs = zip(choices.all, choices.places, strict=True)
    return ", ".join(text(x.name, x.is_date, choices.values(point)[at]) for x, at in pairs)
