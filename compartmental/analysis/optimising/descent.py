"""One local search, by SciPy's optimisers, on a problem that is scaled for them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from compartmental.analysis.optimising.goals import Goal
from compartmental.analysis.optimising.measuring import Measurer
from compartmental.equations.evaluation import Array

SLACK = 1e-7
"""The share of a limit by which the solver's error may seem to break it."""
ROUGH, FINE = 1e-6, 1e-10
_FLOOR = 1e-4
"""Below this share of its usual range, an objective is as good as 0 for all but a fine search."""
_MANY = 150
"""SLSQP takes fewer steps than L-BFGS-B, but with more variables than this each is slow."""
_DUST = 1e-11
_PATIENCE = 15
_MOST_ROUNDS, _MOST_STEPS = 8, 100


class Found(NamedTuple):
    """A point, with its objective and by what share it breaks the limits. Lower sorts first."""

    excess: float
    value: float
    point: Array
    has_settled: bool = True


IsKnown = Callable[[Found], bool]


def rank(found: Found) -> tuple[float, float]:
    return found.excess, found.value


class _Joined(Exception):
    """The search has come to where another has been."""


class _Stalled(Exception):
    """The search has long gained nothing, at a jump or on a plateau beyond the limits."""


class Problem:
    """An objective and its limits.

    Args:
        samples: The measures at points all over the bounds, which show how much each varies.
    """

    def __init__(
        self, measurer: Measurer, goal: Goal, limits: Sequence[Goal], samples: list[list[Array]]
    ) -> None:
        self.measurer, self.goal, self.limits = measurer, goal, limits
        values = np.array([goal.of(rows) for rows in samples])
        self._spread = float(np.median(values - values.min()) or np.ptp(values))
        self.sizes = [
            abs(x.most) or float(np.median([abs(x.of(rows)) for rows in samples])) or 1.0
            for x in limits
        ]
        self._places = list(dict.fromkeys(each.place for each in (goal, *limits)))

    def size(self, value: float, floor: float = _FLOOR) -> float:
        """What a change in the objective is measured against. It may near 0, or have an offset."""
        most = max(self._spread, 1e-2 * abs(value))
        return min(max(abs(value), floor * self._spread), most) or self._spread or 1.0

    def is_better(self, one: Found, other: Found, by: float, floor: float = _FLOOR) -> bool:
        if one.excess or other.excess:
            return one.excess < other.excess * (1 - 1e-3)
        return one.value < other.value - by * self.size(other.value, floor)

    def judge(self, point: Array, rows: list[Array] | None = None) -> Found:
        if (rows := rows or self.measurer.rows(point)) is None:
            return Found(math.inf, math.inf, point)
        pairs = zip(self.limits, self.sizes, strict=True)
        excess = max(((x.of(rows) - x.most) / size for x, size in pairs), default=0.0)
        return Found(excess if excess > SLACK else 0.0, self.goal.of(rows), point.copy())

    def judge_all(self, table: Array) -> tuple[Array, Array]:
        """The excess and the value at many points, from a table by measure and point."""
        excess = np.zeros(table.shape[1])
        for limit, size in zip(self.limits, self.sizes, strict=True):
            excess = np.maximum(excess, (limit.sign * table[limit.place] - limit.most) / size)
        has_failed, values = np.isnan(table).any(axis=0), self.goal.sign * table[self.goal.place]
        excess[excess <= SLACK] = 0.0
        return np.where(has_failed, math.inf, excess), np.where(has_failed, math.inf, values)

    def descend(
        self,
        point: Array,
        tolerance: float,
        is_known: IsKnown = lambda _: False,
        is_lagging: IsKnown = lambda _: False,
    ) -> Found:
        """Each round is scaled anew, since the objective may fall by many powers of ten."""
        best, floor = self.judge(point), _FLOOR if tolerance == ROUGH else 0.0
        for _ in range(_MOST_ROUNDS):
            seen, size = [best], self.size(best.value, floor)
            try:
                point, has_converged = self._round(best.point, size, tolerance, seen, is_known)
            except _Joined:
                return seen[-1]
            if (last := self.judge(point)).excess and math.isfinite(last.excess):
                last = self.judge(self.nudged(point, [x.most for x in self.limits]))
            before, best = best, min([last, *seen], key=rank)
            is_enough = tolerance == ROUGH and self.size(best.value) > 0.1 * size
            if (has_converged and is_enough) or not self.is_better(
                best, before, 100 * tolerance, floor
            ):
                return best
            if not has_converged and is_lagging(best):
                return best
        return best._replace(has_settled=not self.is_better(best, before, 1e-4))

    def nudged(self, point: Array, most: Sequence[float], *, off_bounds: bool = False) -> Array:
        """A Newton step, to where the rows of each limit that are above its `most` meet it."""
        if (rows := self.measurer.rows(point)) is None:
            return point
        slopes = self.measurer.slopes(point, self._places)
        parts = list(zip(self.limits, most, self.sizes, strict=True))
        gaps = np.concatenate([(x.rows(rows) - top) / size for x, top, size in parts])
        table = np.vstack([x.slopes(rows, slopes) / size for x, _, size in parts])
        is_free = off_bounds | ((point > 0) & (point < 1))
        is_held, moved = gaps > 0, point
        for _ in range(10):
            step = np.zeros(len(point))
            step[is_free] = np.linalg.lstsq(table[is_held][:, is_free], -gaps[is_held], 1e-7)[0]
            moved = (point + step).clip(0, 1)
            is_out, is_broken = moved != point + step, (gaps + table @ step > 0) & ~is_held
            if not (is_out.any() or is_broken.any()):
                break
            is_free, is_held = is_free & ~is_out, is_held | is_broken
        return _onto_bounds(moved)

    def _has_stalled(self, seen: list[Found], patience: int) -> bool:
        if len(seen) <= patience:
            return False
        before, now = min(seen[:-patience], key=rank), min(seen, key=rank)
        return bool(now.excess or self.measurer.jumps) and not self.is_better(now, before, 1e-9)

    def _round(
        self, start: Array, size: float, tolerance: float, seen: list[Found], is_known: IsKnown
    ) -> tuple[Array, bool]:
        measurer, goal, count = self.measurer, self.goal, len(start)
        first = measurer.rows(start)
        assert first is not None
        last: list[Any] = [start, measurer.slopes(start, self._places)]
        origin = goal.of(first)
        # The optimisers' first step is the slope itself, which should cross a part of the bounds.
        steepest = goal.slopes(first, last[1])[np.argmax(goal.rows(first))]
        unit = max(4 * float(np.abs(steepest).max()), 1e-3 * size)
        # The least peak is the least ceiling, a further variable, that each row stays below.
        has_ceiling = len(goal.rows(first)) > 1
        parts = [(x, x.most, s * unit / size) for x, s in zip(self.limits, self.sizes, strict=True)]
        parts = [(goal, origin, unit), *parts]

        def scaled(x: Array) -> Array:
            point = _onto_bounds(x[:count])
            if (rows := measurer.rows(point)) is None:  # as a wall, to back away from
                walls = [np.abs(g.rows(first) - top) / by + 1.0 for g, top, by in parts]
                return np.concatenate(walls)
            seen.append(self.judge(point, rows))
            if self._has_stalled(seen, _PATIENCE + 2 * count):
                raise _Stalled
            return np.concatenate([(g.rows(rows) - top) / by for g, top, by in parts])

        def slopes(x: Array) -> Array:
            point = _onto_bounds(x[:count])
            if (rows := measurer.rows(point)) is None:
                return np.zeros((len(scaled(x)), count))
            if not np.array_equal(point, last[0]):
                if is_known(found := self.judge(point, rows)):
                    seen.append(found)
                    raise _Joined
                last[:] = point, measurer.slopes(point, self._places)
            return np.vstack([g.slopes(rows, last[1]) / by for g, _, by in parts])

        options = {"maxiter": _MOST_STEPS, "ftol": tolerance * size / unit}
        is_large = count > _MANY and not self.limits
        solver = _under_a_ceiling if has_ceiling else _bounded if is_large else _limited
        # The ValueError is SciPy's, for slopes that overflow.
        with suppress(ValueError, _Stalled), np.errstate(all="ignore"):
            result = solver(scaled, slopes, start, options, len(goal.rows(first)))
            if np.isfinite(result.x).all():
                return _onto_bounds(result.x[:count]), bool(result.success)
        return start, False


Rows = Callable[[Array], Array]


def _onto_bounds(point: Array) -> Array:
    return np.where(point < _DUST, 0.0, np.where(point > 1 - _DUST, 1.0, point))


def _bounded(rows: Rows, slopes: Rows, start: Array, options: dict[str, Any], _: int) -> Any:
    return minimize(
        lambda x: rows(x)[0],
        start,
        jac=lambda x: slopes(x)[0],
        method="L-BFGS-B",
        bounds=[(0, 1)] * len(start),
        options=options | {"gtol": 0.0, "maxcor": 30},
    )


def _limited(rows: Rows, slopes: Rows, start: Array, options: dict[str, Any], _: int) -> Any:
    return minimize(
        lambda x: rows(x)[0],
        start,
        jac=lambda x: slopes(x)[0].copy(),
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints={
            "type": "ineq",
            "fun": lambda x: -rows(x)[1:],
            "jac": lambda x: -slopes(x)[1:],
        },
        options=options,
    )


def _under_a_ceiling(
    rows: Rows, slopes: Rows, start: Array, options: dict[str, Any], count: int
) -> Any:
    is_under = (np.arange(len(rows(start))) < count).astype(float)
    return minimize(
        lambda x: x[-1],
        np.append(start, 0.0),
        jac=lambda x: np.append(0 * start, 1.0),
        method="SLSQP",
        bounds=[(0, 1)] * len(start) + [(None, None)],
        constraints={
            "type": "ineq",
            "fun": lambda x: is_under * x[-1] - rows(x),
            "jac": lambda x: np.column_stack([-slopes(x), is_under]),
        },
        options=options,
    )
