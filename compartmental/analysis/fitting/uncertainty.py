"""How well the data pin each value down: intervals, doubts, and other fits that are as good."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, special

from compartmental.analysis.fitting.future_data import likely_spreads
from compartmental.analysis.fitting.likelihood import Optimum, Problem
from compartmental.analysis.fitting.noise import NegativeBinomial
from compartmental.analysis.fitting.residuals import residual_doubts
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError, listed

LEVEL = 0.95
_FARTHEST = 14.0  # a logarithm this far out, a factor of a million, is as good as unbounded
_MOST_FLAT = 3  # more would take long to profile, and such a fit is warned of in any case
_RIDGE = 0.9  # the correlation of two values that the data can hardly separate
_WIDEST_RATIO = 10.0
"""A value whose interval spans more than this factor is called not identified."""


class Uncertainty:
    """Wald intervals from the Fisher information, on the scales on which the fit was made."""

    def __init__(self, problem: Problem, best: Optimum, others: list[Optimum]) -> None:
        self.problem, self.best = problem, best
        unknowns = problem.unknowns
        self._centre = unknowns.point(best.values)
        # A spread that is itself estimated is a little small, and calls for Student's t.
        estimated = any(noise.has_spread for noise in problem.noises)
        self._inflation = problem.count / problem.freedom if estimated else 1.0
        tail = (1 + LEVEL) / 2
        self._quantile = float(
            special.stdtrit(problem.freedom, tail) if estimated else special.ndtri(tail)
        )
        self._drop = self._quantile**2 / 2
        if estimated:
            self._drop = problem.count / 2 * math.log1p(self._quantile**2 / problem.freedom)

        self._slopes = slopes = problem.sensitivities(best)
        self._root = _covariance_root(slopes) * math.sqrt(self._inflation)
        self.errors = np.linalg.norm(self._root, axis=1)
        self.correlations = (self._root / self.errors[:, None]) @ (
            self._root / self.errors[:, None]
        ).T
        self.on_bound = [self._bound_reached(at) for at in range(len(self._centre))]
        bounded = np.array([bound is not None for bound in self.on_bound])
        flat = self._flat(bounded)
        self._stuck = bounded | flat
        below, above = self._reaches()
        low, high = unknowns.values(self._centre - below), unknowns.values(self._centre + above)
        far = unknowns.logged & ~self._stuck
        low = np.where(np.isinf(below) | far & (below > _FARTHEST), unknowns.low, low)
        high = np.where(np.isinf(above) | far & (above > _FARTHEST), unknowns.high, high)

        reach = np.maximum(below, above)
        by_ratio = unknowns.logged & np.array([bound != 0 for bound in self.on_bound])
        wide = np.where(
            by_ratio,
            np.where(self._stuck, high / _WIDEST_RATIO > low, reach > math.log(_WIDEST_RATIO) / 2),
            np.where(self._stuck, (high - low) / 2, reach * unknowns.size)
            > np.maximum(np.abs(best.values), unknowns.size),
        )
        self.intervals = list(zip(low.tolist(), high.tolist(), strict=True))
        # Over so wide a range the likelihood is far from normal, as it is for a value near zero.
        # A ridge between two such values is slow to follow, and is left to `profile=True`.
        is_alone = (np.abs(self.correlations[:, wide | flat]) > _RIDGE).sum(axis=1) == 1
        if len(skewed := np.flatnonzero(wide & far & is_alone)) <= _MOST_FLAT:
            for at in skewed.tolist():
                self.intervals[at] = self.profile(at)
        span = unknowns.high - unknowns.low
        self.vague = flat | wide | (np.isfinite(span) & (high - low > 0.95 * span))
        self.rivals = [
            fit for fit in others if fit.log_likelihood > best.log_likelihood - self._drop
        ]
        self.disputed = np.zeros(len(reach), dtype=bool)
        for rival in self.rivals:
            self.disputed |= (
                np.abs(unknowns.point(rival.values) - self._centre) > 1.5 * reach + 1e-3
            )

    def warnings(self) -> list[str]:
        names = np.array(self.problem.unknowns.names, dtype=object)
        found = [
            f"{name!r} is on its bound, {bound:g}: the data push it further, "
            "and its interval is rough."
            for name, bound in zip(names, self.on_bound, strict=True)
            if bound is not None
        ]
        if self.vague.any():
            found.append(
                "Not identified by the data: "
                f"{listed(names[self.vague], 30)}. Very different values "
                "fit about as well, and may give very different projections. Fix some of them "
                "from other evidence, or observe more."
            )
        if (disputed := self.disputed & ~self.vague).any():
            found.append(
                "Not identified by the data: "
                f"{listed(names[disputed], 30)}. Another start ended at "
                "values outside their intervals, and fits about as well."
            )
        return found + self._misfits

    @cached_property
    def _misfits(self) -> list[str]:
        return residual_doubts(self.problem, self.best, self._slopes)

    def profile(self, at: int) -> tuple[float, float]:
        """Where the likelihood, with the others refitted, has fallen to the 95% level."""
        return self._profile_end(at, -1)[0], self._profile_end(at, 1)[0]

    def draws(self, count: int, random: np.random.Generator) -> list[Array]:
        """Sets of values that the data allow.

        A normal approximation serves where all is identified. Otherwise the likelihood has ridges,
        so each draw is a new fit, from a start of its own, to data simulated from the best one.
        Whole counts would only repeat a fit to no cases. So they are drawn in fractions, with half
        a case added for each free value (Firth, 1993). For one rate, that gives Jeffreys' interval.
        """
        problem, unknowns = self.problem, self.problem.unknowns
        means = problem.predict(self.best.values)
        # Few counts look like Poisson's, whatever they are, so each draw has a size of its own.
        spreads = np.tile(self.best.spreads, (count, 1))
        if any(is_open := [isinstance(noise, NegativeBinomial) for noise in problem.noises]):
            spreads[:, is_open] = likely_spreads(problem, self.best, count)[:, is_open]
        if not (self.vague | self.disputed | self._stuck).any():
            widening = self._quantile / special.ndtri((1 + LEVEL) / 2)
            steps = widening * random.normal(size=(count, len(self._centre))) @ self._root.T
            return [unknowns.values(self._centre + step) for step in steps]
        tolerated = special.chdtri(len(self._centre), 0.001) / 2 * self._inflation
        anchors = [self.best, *self.rivals]
        ends = np.cumsum([len(each.data) for each in problem.series])
        extras = np.split(_leverages(self._slopes) / 2, ends[:-1])
        drawn = []
        for at, start in enumerate(unknowns.scattered(count, random)):
            parts = problem.parts(means, spreads[at].tolist())
            twin = problem.with_data(
                [
                    noise.smooth_draw(mean, data, spread, extra, random)
                    for (noise, mean, data, spread), extra in zip(parts, extras, strict=True)
                ]
            )
            for guess in (start, anchors[at % len(anchors)].values):
                with suppress(CompartmentalError):
                    values = twin.optimise(guess, roughly=True).values
                    if problem.assess(values).log_likelihood > self.best.log_likelihood - tolerated:
                        drawn.append(values)
                        break
        return drawn

    def _reach_without(self, held: Any) -> Array:
        """Half of each Wald interval, if some values are held still."""
        reach = np.zeros(len(held))
        if not held.all():
            errors = np.linalg.norm(_covariance_root(self._slopes[:, ~held]), axis=1)
            reach[~held] = self._quantile * math.sqrt(self._inflation) * errors
        return reach

    def _flat(self, bounded: Any) -> Any:
        """One value for each direction in which the likelihood is flat, if those are few."""
        flat = np.zeros_like(bounded)
        for _ in range(_MOST_FLAT + 1):
            if (reach := self._reach_without(bounded | flat)).max() <= _FARTHEST:
                return flat
            flat[reach.argmax()] = True
        return np.zeros_like(bounded)

    def _reaches(self) -> tuple[Array, Array]:
        """How far each interval runs below and above its value, on the scale of the fit.

        Curvature says nothing of a value that is on a bound or on a flat, so that value is
        profiled. Each other value has its error with that one held still, and adds how far it
        moves along the profile. For a linear model that is just at its bound, this is exact.
        """
        stuck, unknowns = self._stuck, self.problem.unknowns
        reaches = np.tile(own := self._reach_without(stuck), (2, 1))
        for at in np.flatnonzero(stuck):
            for side, way in enumerate((-1, 1)):
                limit = (unknowns.low, unknowns.high)[side][at]
                end, point, spare = limit, self._centre, 0.0
                if self.on_bound[at] != limit:
                    end, point, spare = self._profile_end(int(at), way)
                shifts = np.where(stuck, 0.0, point - self._centre)
                moves = np.maximum([-shifts, shifts], 0)
                reaches = np.maximum(np.hypot(reaches, moves), moves + own * math.sqrt(spare))
                place = unknowns.point(np.full(len(stuck), end))[at]
                reaches[side, at] = np.inf if end == limit else abs(place - self._centre[at])
        return reaches[0], reaches[1]

    def _bound_reached(self, at: int) -> float | None:
        """The bound, if moving the value right onto it fits no worse, and it has some effect."""
        unknowns, value = self.problem.unknowns, self.best.values[at]
        for bound in sorted(
            filter(math.isfinite, (unknowns.low[at], unknowns.high[at])),
            key=lambda b: abs(b - value),
        )[:1]:
            moved = self.best.values.copy()
            moved[at] = bound
            with suppress(CompartmentalError):
                close = abs(bound - value) <= 1e-3 * max(abs(bound), unknowns.size[at])
                if (
                    close
                    and self.problem.assess(moved).log_likelihood > self.best.log_likelihood - 1e-3
                ):
                    return float(bound)
        return None

    def _profile_end(self, at: int, way: int) -> tuple[float, Array, float]:
        """The value at one end, the fit there, and the share of the allowed fall that is left."""
        unknowns = self.problem.unknowns
        limit = unknowns.limits[way > 0][at]
        anchor, trend = self._centre.copy(), np.zeros_like(self._centre)
        last = anchor.copy()

        def margin(place: float) -> float:
            trial = anchor + trend * (place - anchor[at])  # along the ridge that it has followed
            trial[at] = place
            try:
                found = self.problem.optimise(unknowns.values(trial), held=at)
            except CompartmentalError:
                return -self._drop
            last[:] = unknowns.point(found.values)
            if (slack := found.log_likelihood - self.best.log_likelihood + self._drop) > 0:
                trend[:] = (last - anchor) / (place - anchor[at] or np.inf)
                anchor[:] = last
            return slack

        inner, step = self._centre[at], min(self.errors[at], 0.5)
        for _ in range(40):
            outer = min(inner + step, limit) if way > 0 else max(inner - step, limit)
            if (outside := margin(outer)) < 0:
                known = {inner: self._drop, outer: outside}
                end = self._centre.copy()
                end[at] = optimize.brentq(
                    lambda x, k=known: k.get(x) or margin(x), inner, outer, xtol=1e-3 * step
                )
                return float(unknowns.values(end)[at]), last, 0.0
            # A value that has run off must first come back to its usual size, which is at 0.
            beyond = way * outer - max(way * self._centre[at], 0)
            if outer == limit or (unknowns.logged[at] and beyond > _FARTHEST):
                break
            inner, step = outer, 1.6 * step
        return float(unknowns.high[at] if way > 0 else unknowns.low[at]), last, outside / self._drop


def _leverages(slopes: Array) -> Array:
    """How much of a free value each observation settles, and at least an even share of one."""
    sizes = np.linalg.norm(slopes, axis=0).clip(1e-100)
    axes, singular, _ = np.linalg.svd(slopes / sizes, full_matrices=False)
    return np.asarray((axes[:, singular > 3e-7] ** 2).sum(axis=1).clip(1 / len(slopes)))


def _covariance_root(slopes: Array) -> Array:
    sizes = np.linalg.norm(slopes, axis=0).clip(1e-100)
    _, singular, axes = np.linalg.svd(slopes / sizes, full_matrices=False)
    # What differences cannot tell from a flat direction is counted as one.
    root: Array = axes.T / np.where(singular > 3e-7, singular, 1e-14) / sizes[:, None]
    root[(np.abs(axes.T) < 1e-4) & (singular <= 3e-7)] = 0.0
    return root
