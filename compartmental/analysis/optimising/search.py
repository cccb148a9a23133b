"""The search of all that the bounds allow: a survey, and local searches from the best of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from compartmental.analysis.optimising.descent import FINE, ROUGH, Found, Problem, rank
from compartmental.analysis.optimising.goals import Goal
from compartmental.analysis.optimising.measuring import Measurer
from compartmental.equations.evaluation import Array
from compartmental.errors import SolverError

_AGREEMENT = 1e-3
_NEAR, _NEAR_COURSE = 1e-3, 1e-2
_POLLS = 0.1, 0.01, 0.001
_ON_THE_WAY = 0.01, 0.05, 0.15, 0.3, 0.5, 0.7, 0.9


class Outcome(NamedTuple):
    """The best that was found, and the worse optima that other starts ended at."""

    problem: Problem
    best: Found
    others: list[Found]


class Search:
    """Holds the points that have been surveyed, which serve any objective and limits."""

    def __init__(self, measurer: Measurer, starts: int, seed: int) -> None:
        self._measurer, self._starts = measurer, starts
        tried = [(x, measurer.rows(x)) for x in self._scattered(np.random.default_rng(seed))]
        self.survey = [(point, rows) for point, rows in tried if rows is not None]
        if not self.survey:
            raise SolverError(
                f"The model failed at all {len(tried)} points that were tried. The first: "
                f"{measurer.failures[0]}"
            )

    def _scattered(self, random: np.random.Generator) -> Array:
        """A Latin hypercube, in which each control is a ramp, and some points of note."""
        choices = self._measurer.choices
        count = max(min(16 + 8 * len(choices.all), 64), 6 * self._starts)

        def spread() -> Array:
            return (random.permutation(count) + random.random(count)) / count

        columns = [np.linspace(spread(), spread(), each.size).T for each in choices.all]
        points = np.hstack(columns)
        points[::4] **= 3  # bounds are often generous, and budgets tight
        level = np.array([0.0, 0.5, 1.0])[:, None] + 0 * choices.own
        return np.unique(np.vstack([choices.own, level, points]), axis=0)

    def problem(self, goal: Goal, limits: Sequence[Goal]) -> Problem:
        return Problem(self._measurer, goal, limits, [rows for _, rows in self.survey])

    def has_a_point_within(self, limits: Sequence[Goal]) -> bool:
        problem = self.problem(limits[0], limits)
        return any(not problem.judge(*each).excess for each in self.survey)

    def least(self, goal: Goal, limits: Sequence[Goal], advance: Callable[[int], None]) -> Outcome:
        problem, ends = self.problem(goal, limits), list[Found]()

        def is_known(found: Found) -> bool:
            return any(
                self._are_near(found.point, end.point) and not problem.is_better(found, end, 0.0)
                for end in ends
            )

        for point in self._promising(problem):
            if not is_known(end := problem.descend(point, ROUGH, is_known)):
                ends.append(end)
            advance(1)
        first, *rest = sorted(ends, key=rank)
        ends[:] = [self._polished(problem, first)]
        for end in rest:  # one that seems to be another optimum may only have stopped too soon
            if self._is_another(problem, end, ends[0]):
                ends.append(problem.descend(end.point, FINE, is_known))
        best, *rest = sorted(ends, key=rank)
        self.survey += [(best.point, rows) for rows in [self._measurer.rows(best.point)] if rows]
        return Outcome(problem, best, [x for x in rest if self._is_another(problem, x, best)])

    def _are_near(self, one: Array, other: Array) -> bool:
        """Near enough to lead to the same optimum. A few pieces may hardly matter."""
        gaps = [np.abs(one[place] - other[place]) for place in self._measurer.choices.places]
        return all(gap.mean() < (_NEAR_COURSE if len(gap) > 1 else _NEAR) for gap in gaps)

    def _promising(self, problem: Problem) -> list[Array]:
        """First those that beat their neighbours, since each may lie in a valley of its own."""
        ranked = sorted((problem.judge(*each) for each in self.survey), key=rank)
        points = np.array([each.point for each in ranked])
        distances = np.linalg.norm(points[:, None] - points, axis=2)
        # How far each is from any better point, which comes before it.
        apart = np.where(np.tri(len(points), k=-1), distances, math.inf).min(axis=1)
        order = np.argsort(-apart, kind="stable")
        return list(points[order[: self._starts]])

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
