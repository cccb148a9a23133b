"""The search of all that the bounds allow: a survey, and local searches from the best of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from compartmental.analysis.optimising.descent import FINE, ROUGH, Found, Problem, rank
from compartmental.analysis.optimising.evolving import best_that_holds, evolved
from compartmental.analysis.optimising.goals import Goal
from compartmental.analysis.optimising.measuring import Measurer
from compartmental.equations.evaluation import Array
from compartmental.errors import SolverError

_AGREEMENT = 1e-3
_NEAR, _NEAR_COURSE = 1e-3, 1e-2
_POLLS = 0.1, 0.01, 0.001
_ON_THE_WAY = 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9
_FEW, _SMALL = 6, 30
"""Few enough constants for a screen to cover, and few enough compartments for a full one."""
_IN_LANES, _ALONE, _MOST, _MOST_COMPARED = 2048, 256, 32768, 2200
_DENSE, _VALLEY = 40, 3
"""The points along each axis with which a screen is trusted, and how many set valleys apart."""
_GENERATIONS, _MOST_MEMBERS, _REACH = 60, 128, 0.15


class Outcome(NamedTuple):
    """The best that was found, and the worse optima that other starts ended at."""

    problem: Problem
    best: Found
    others: list[Found]
    is_doubtful: bool = False
    """Whether the measures jump, among too many choices for a screen to cover."""


class Search:
    """Holds the points that have been surveyed, which serve any objective and limits."""

    def __init__(self, measurer: Measurer, starts: int, seed: int) -> None:
        self._measurer, self._starts, self._seed = measurer, starts, seed
        self._random, choices = np.random.default_rng(seed), measurer.choices
        points = self._scattered(max(min(16 + 8 * len(choices.all), 64), 6 * starts))
        points[::4] **= 3  # bounds are often generous, and budgets tight
        level = np.array([0.0, 0.001, 0.01, 0.5, 1.0])[:, None] + 0 * choices.own
        points = np.unique(np.vstack([choices.own, level, points]), axis=0)
        tried = [(x, measurer.rows(x)) for x in points]
        self.survey = [(point, rows) for point, rows in tried if rows is not None]
        if not self.survey:
            raise SolverError(
                f"The model failed at all {len(tried)} points that were tried. The first: "
                f"{measurer.failures[0]}"
            )
        self.extremes: list[tuple[Array, list[Array]]] = []
        self._points, self._table = points[:0], np.empty((len(measurer.measures), 0))
        is_few = len(choices.own) <= _FEW and not choices.is_piece.any()
        if measurer.jumps or choices.has_times or (is_few and self._is_worth_a_screen()):
            self.screen()

    def _scattered(self, count: int) -> Array:
        """A Latin hypercube, in which each control is a ramp."""

        def spread() -> Array:
            return (self._random.permutation(count) + self._random.random(count)) / count

        choices = self._measurer.choices.all
        return np.hstack([np.linspace(spread(), spread(), each.size).T for each in choices])

    def _is_worth_a_screen(self) -> bool:
        """If it is cheap, or if a measure is mostly level, so that no slope leads to a valley."""
        table = np.array([[x.max() for x in rows] for _, rows in self.survey])
        is_level = np.isclose(table, np.median(table, axis=0), rtol=1e-6, atol=0)
        return bool((is_level.mean(axis=0) > 0.5).any()) or self._measurer.has_lanes

    @property
    def _affordable(self) -> int:
        """How many points a screen has. It goes by size, since a clock would vary the answer."""
        measurer = self._measurer
        most = _IN_LANES if measurer.has_lanes else _ALONE
        size = len(measurer.choices.searched.compartments)
        return max(most * _SMALL // max(size, _SMALL), 32) * max(self._starts // 4, 1)

    def screen(self) -> bool:
        """Measure many more points, for valleys that the survey misses. False if it was done."""
        if len(self._points):
            return False
        self._points = self._scattered(min(self._affordable, _MOST))
        self._table = self._measurer.screened(self._points)
        # The extremes show what has an effect, and any jump that the survey missed.
        for row in self._table[~np.isnan(self._table).all(axis=1)]:
            for point in self._points[[np.nanargmin(row), np.nanargmax(row)]]:
                self.extremes += [(point, x) for x in [self._measurer.rows(point)] if x]
        return True

    @property
    def _along_each(self) -> float:
        """The points along each axis of a grid that is as large as the screen."""
        return float(len(self._points) ** (1 / self._points.shape[1]))

    def problem(self, goal: Goal, limits: Sequence[Goal]) -> Problem:
        return Problem(self._measurer, goal, limits, [rows for _, rows in self.survey])

    def has_a_point_within(self, limits: Sequence[Goal]) -> bool:
        problem = self.problem(limits[0], limits)
        return not problem.judge(self._promising(problem, 1)[0]).excess

    def least(self, goal: Goal, limits: Sequence[Goal], advance: Callable[[int], None]) -> Outcome:
        problem = self.problem(goal, limits)
        if self._measurer.jumps and self._along_each >= _DENSE:
            outcome = Outcome(problem, problem.judge(self._promising(problem, 1)[0]), [])
            advance(self._starts)
        else:
            outcome = self._by_slopes(problem, advance)
        if self._measurer.jumps:
            outcome = self._across_jumps(problem, outcome.best)
        point = outcome.best.point
        self.survey += [(point, rows) for rows in [self._measurer.rows(point)] if rows]
        return outcome

    def _across_jumps(self, problem: Problem, best: Found) -> Outcome:
        """Each valley has a population of its own, since the widest would draw in all of one."""
        self.screen()
        found = [problem.judge(x) for x in self._promising(problem, self._starts)]
        is_dense = self._along_each >= _DENSE
        reach = 2 / self._along_each if is_dense else _REACH
        for centre in [best, *found[1:]]:
            found += [centre, *self._evolved(problem, centre, reach)]
        if not is_dense:
            found += self._evolved(problem, min(found, key=rank), _REACH / 30)
        best = best_that_holds(problem, found)
        best = best_that_holds(problem, [best, problem.descend(best.point, FINE)])
        return Outcome(problem, best, [], is_doubtful=not is_dense)

    def _evolved(self, problem: Problem, centre: Found, reach: float) -> list[Found]:
        size = len(centre.point)
        count = min(max(self._affordable // 32, 8), 16 * size, _MOST_MEMBERS)
        around = (centre.point + self._random.uniform(-reach, reach, (count, size))).clip(0, 1)
        generations = _GENERATIONS if self._measurer.has_lanes else _GENERATIONS // 4
        return evolved(problem, np.vstack([centre.point, around]), generations, self._seed)

    def _by_slopes(self, problem: Problem, advance: Callable[[int], None]) -> Outcome:
        ends = list[Found]()

        def is_known(found: Found) -> bool:
            return any(
                self._are_near(found.point, end.point) and not problem.is_better(found, end, 0.0)
                for end in ends
            )

        def is_lagging(found: Found) -> bool:
            """A slow start need not go all the way down a slope that leads to a known end."""
            return not found.excess and any(
                problem.is_better(end, found, _AGREEMENT)
                and not self._is_another(problem, found, end)
                for end in ends
            )

        for point in self._promising(problem, self._starts):
            if not is_known(end := problem.descend(point, ROUGH, is_known, is_lagging)):
                ends.append(end)
            advance(1)
        first, *rest = sorted(ends, key=rank)
        ends[:] = [self._polished(problem, first)]
        for end in rest:  # one that seems to be another optimum may only have stopped too soon
            if self._is_another(problem, end, ends[0]):
                ends.append(problem.descend(end.point, FINE, is_known))
        best, *rest = sorted(ends, key=rank)
        return Outcome(problem, best, [x for x in rest if self._is_another(problem, x, best)])

    def _are_near(self, one: Array, other: Array) -> bool:
        """Near enough to lead to the same optimum. A few pieces may hardly matter."""
        gaps = [np.abs(one[place] - other[place]) for place in self._measurer.choices.places]
        return all(gap.mean() < (_NEAR_COURSE if len(gap) > 1 else _NEAR) for gap in gaps)

    def _ordered(self, problem: Problem) -> Array:
        """First the points that beat their neighbours, since each may have a valley of its own."""
        surveyed = np.array([[x.max() for x in rows] for _, rows in self.survey]).T
        excess, values = problem.judge_all(np.hstack([surveyed, self._table]))
        points = np.vstack([*[point for point, _ in self.survey], self._points])
        points = points[np.lexsort((values, excess))[: np.isfinite(excess).sum()]]
        # How far each is from any better point, which comes before it.
        apart = [
            np.sqrt(np.square(points[:at] - point).sum(axis=1).min(initial=math.inf))
            for at, point in enumerate(points[:_MOST_COMPARED])
        ]
        # Of the valleys that a screen tells apart, the deepest come first.
        enough = _VALLEY / self._along_each if self._along_each >= _DENSE else math.inf
        return np.asarray(points[np.argsort(-np.minimum(apart, enough), kind="stable")])

    def _promising(self, problem: Problem, count: int) -> list[Array]:
        usable = (x for x in self._ordered(problem) if self._measurer.rows(x) is not None)
        return list(islice(usable, count))

    def _polished(self, problem: Problem, best: Found) -> Found:
        """Slopes do not show a step or a saddle, so each constant is also moved by itself."""
        moves = np.eye(len(best.point))[~self._measurer.choices.is_piece]
        for _ in range(20):
            best = problem.descend(best.point, FINE)
            tried = [best.point + x * move for by in _POLLS for x in (by, -by) for move in moves]
            inside = [x.clip(0, 1) for x in tried if (x.clip(0, 1) != best.point).any()]
            better = min(map(problem.judge, inside), key=rank, default=best)
            if not problem.is_better(better, best, 1e-6):
                return best
            best = better
        return best._replace(has_settled=False)

    def _is_another(self, problem: Problem, end: Found, best: Found) -> bool:
        """One that stopped on a plateau or a slope is not: the way to the best is all downhill."""
        if end.excess or not problem.is_better(best, end, _AGREEMENT):
            return False
        way = (problem.judge(end.point + x * (best.point - end.point)) for x in _ON_THE_WAY)
        return any(
            x.excess > 1e-4 or x.value > end.value + 1e-6 * problem.size(end.value) for x in way
        )
