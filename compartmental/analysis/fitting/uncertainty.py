"""How well the data pin each value down: intervals, doubts, and other fits that are as good."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from scipy import optimize, special

from compartmental.analysis.fitting.likelihood import Optimum, Problem
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError, listed

LEVEL = 0.95
_FARTHEST = 14.0  # a logarithm this far out, a factor of a million, is as good as unbounded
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

        slopes = problem.sensitivities(best)
        sizes = np.linalg.norm(slopes, axis=0).clip(1e-100)
        _, singular, axes = np.linalg.svd(slopes / sizes, full_matrices=False)
        # What differences cannot tell from a flat direction is counted as one.
        self._root = (
            axes.T
            / np.where(singular > 3e-7, singular, 1e-14)
            / sizes[:, None]
            * math.sqrt(self._inflation)
        )
        self._root[(np.abs(axes.T) < 1e-4) & (singular <= 3e-7)] = 0.0
        self.errors = np.linalg.norm(self._root, axis=1)
        self.correlations = (self._root / self.errors[:, None]) @ (
            self._root / self.errors[:, None]
        ).T
        reach = self._quantile * self.errors
        low, high = unknowns.values(self._centre - reach), unknowns.values(self._centre + reach)
        unbounded = unknowns.logged & (reach > _FARTHEST)
        low, high = np.where(unbounded, unknowns.low, low), np.where(unbounded, unknowns.high, high)
        self.intervals = list(zip(low.tolist(), high.tolist(), strict=True))

        self.on_bound = [self._bound_reached(at) for at in range(len(reach))]
        wide = np.where(
            unknowns.logged,
            reach > math.log(_WIDEST_RATIO) / 2,
            reach > np.maximum(np.abs(self._centre), 1),
        )
        span = unknowns.high - unknowns.low
        self.vague = wide | (np.isfinite(span) & (high - low > 0.95 * span))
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
        parts = self.problem.parts(self.problem.predict(self.best.values), self.best.spreads)
        for each, (noise, mean, data, spread) in zip(self.problem.series, parts, strict=True):
            excess = float(np.mean(noise.residuals(mean, data, spread) ** 2))
            if not noise.has_spread and excess > 1 + 4 * math.sqrt(2 / len(data)):
                kind, advice = "Poisson", "'negative_binomial'"
                if each.trials is not None:  # which only a noise by column overrides
                    kind, advice = "binomial", f"{{{each.source!r}: {advice}}}"
                found.append(
                    f"{each.column!r} varies {excess:.3g} times as much as {kind} counts would, so "
                    f"the intervals are too narrow. Try noise={advice}."
                )
        return found

    def profile(self, at: int) -> tuple[float, float]:
        """Where the likelihood, with the others refitted, has fallen to the 95% level."""
        return self._profile_end(at, -1), self._profile_end(at, 1)

    def draws(self, count: int, random: np.random.Generator) -> list[Array]:
        """Sets of values that the data allow.

        A normal approximation serves where all is identified. Otherwise the likelihood has ridges,
        so each draw is a new fit, from a start of its own, to data simulated from the best one.
        """
        problem, unknowns = self.problem, self.problem.unknowns
        if not (
            self.vague.any() or self.disputed.any() or any(b is not None for b in self.on_bound)
        ):
            widening = self._quantile / special.ndtri((1 + LEVEL) / 2)
            steps = widening * random.normal(size=(count, len(self._centre))) @ self._root.T
            return [unknowns.values(self._centre + step) for step in steps]
        parts = problem.parts(problem.predict(self.best.values), self.best.spreads)
        tolerated = special.chdtri(len(self._centre), 0.001) / 2 * self._inflation
        anchors = [self.best, *self.rivals]
        drawn = []
        for at, start in enumerate(unknowns.scattered(count, random)):
            twin = problem.with_data(
                [noise.draw(mean, data, spread, random) for noise, mean, data, spread in parts]
            )
            for guess in (start, anchors[at % len(anchors)].values):
                with suppress(CompartmentalError):
                    values = twin.optimise(guess, roughly=True).values
                    if problem.assess(values).log_likelihood > self.best.log_likelihood - tolerated:
                        drawn.append(values)
                        break
        return drawn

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

    def _profile_end(self, at: int, way: int) -> float:
        unknowns = self.problem.unknowns
        limit = unknowns.limits[way > 0][at]
        anchor, trend = self._centre.copy(), np.zeros_like(self._centre)

        def margin(place: float) -> float:
            trial = anchor + trend * (place - anchor[at])  # along the ridge that it has followed
            trial[at] = place
            try:
                found = self.problem.optimise(unknowns.values(trial), held=at)
            except CompartmentalError:
                return -self._drop
            if (slack := found.log_likelihood - self.best.log_likelihood + self._drop) > 0:
                reached = unknowns.point(found.values)
                trend[:] = (reached - anchor) / (place - anchor[at] or np.inf)
                anchor[:] = reached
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
                return float(unknowns.values(end)[at])
            if outer == limit or (
                unknowns.logged[at] and abs(outer - self._centre[at]) > _FARTHEST
            ):
                break
            inner, step = outer, 1.6 * step
        return float(unknowns.high[at] if way > 0 else unknowns.low[at])
