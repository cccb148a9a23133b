"""Priors, cut off at bounds, and the unbounded scale on which each value is sampled."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from compartmental.analysis.fitting.noise import NegativeBinomial, Noise
from compartmental.analysis.fitting.observations import Series
from compartmental.distributions import is_discrete, lacks_its_numbers, with_classic_methods
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, listed, unknown_name

_FAR_TAIL, _MUCH_LESS_LIKELY = 1e-3, 3.0


class Prior:
    """One value's distribution between `low` and `high`. A point is its logarithm or its logit."""

    def __init__(self, name: str, distribution: Any, bounds: tuple[float, float]) -> None:
        distribution = _checked(name, distribution)
        self.name, self._distribution, self._bounds = name, distribution, bounds
        first, last = map(float, distribution.support())
        self.low, self.high = max(first, bounds[0]), min(last, bounds[1])
        # Far in the upper tail, the cumulative probability rounds to 1.
        self._is_upper = bool(distribution.cdf(self.low) > 0.5)
        self._ends = self._cumulative(np.array([self.low, self.high]))
        self._mass = float(abs(self._ends[1] - self._ends[0]))
        if not (self.low < self.high and self._mass > 0):
            with np.errstate(divide="ignore", over="ignore"):
                inner = distribution.ppf([0.001, 0.999])
            raise ModelError(
                f"The prior of {name!r} excludes every value within its bounds, {bounds[0]:g} to "
                f"{bounds[1]:g}: it lies from about {inner[0]:.4g} to {inner[1]:.4g}. Note that "
                "scipy.stats takes a location and a scale, so uniform(2, 3) runs from 2 to 5."
            )

    def _cumulative(self, values: Any) -> Array:
        distribution = self._distribution
        return np.asarray((distribution.sf if self._is_upper else distribution.cdf)(values))

    def quantile(self, shares: Any) -> Array:
        inverse = self._distribution.isf if self._is_upper else self._distribution.ppf
        levels = self._ends[0] + np.asarray(shares) * (self._ends[1] - self._ends[0])
        with np.errstate(divide="ignore", over="ignore"):  # a very vague prior reaches infinity
            return np.asarray(np.clip(inverse(levels), self.low, self.high))

    def rank(self, values: Any) -> Array:
        """The inverse of `quantile`."""
        return np.asarray(abs(self._cumulative(values) - self._ends[0]) / self._mass)

    def density(self, values: Array) -> Array:
        inside = (self.low <= values) & (values <= self.high)
        return np.where(inside, self._distribution.pdf(values) / self._mass, 0.0)

    def point(self, values: Any) -> Array:
        above = np.log(values - self.low) if self.low > -math.inf else 0.0
        below = np.log(self.high - values) if self.high < math.inf else 0.0
        is_free = math.isinf(self.low) and math.isinf(self.high)
        return values if is_free else np.asarray(above - below)

    def values(self, points: Array) -> Array:
        if math.isinf(self.high):
            return points if math.isinf(self.low) else self.low + np.exp(points)
        if math.isinf(self.low):
            return self.high - np.exp(-points)
        return np.asarray(self.low + (self.high - self.low) * special.expit(points))

    def log_density(self, points: Array) -> Array:
        """Of the points, and so with the slope of `values`. A constant is left out."""
        values = self.values(points)
        stretch: Any = 0.0
        if math.isfinite(self.high - self.low):
            stretch = special.log_expit(points) + special.log_expit(-points)
        elif math.isfinite(self.low) or math.isfinite(self.high):
            stretch = points if math.isfinite(self.low) else -points
        density = self._distribution.logpdf(values) + stretch
        return np.where((self.low < values) & (values < self.high), density, -np.inf)

    def conflict(self, draws: Array) -> str | None:
        """Whether the data pull the value to where this prior hardly lets it go."""
        first, middle, last = np.quantile(draws, [0.05, 0.5, 0.95])
        least, usual, most = self.quantile([0.05, 0.5, 0.95])
        # The prior is flat in its own ranks, so only the data can make those pile up.
        ranks = self.rank(draws)
        for end, edge in enumerate((self.low, self.high)):
            if edge in (0, *self._bounds) or math.isinf(edge):
                continue
            is_pressed = _piles_up(draws, edge) and _piles_up(ranks, end)
            if is_pressed and last - first < (most - least) / 2:
                return (
                    f"The draws of {self.name!r} pile up at {edge:g}, where its prior ends. The "
                    "data favour values that the prior excludes. Widen it, unless they are "
                    "impossible."
                )
        share = float(self.rank(middle))
        drop = self._distribution.logpdf(usual) - self._distribution.logpdf(middle)
        if min(share, 1 - share) < _FAR_TAIL and drop > _MUCH_LESS_LIKELY:
            return (
                f"The data and the prior of {self.name!r} disagree: the draws lie near "
                f"{middle:.4g}, but 90% of the prior lies from {least:.4g} to {most:.4g}. Check "
                "its units, or widen it."
            )
        return None


def _piles_up(values: Array, edge: float) -> bool:
    """Values that are spread evenly from the edge would give 0.17, and a half normal 0.10."""
    return bool(np.quantile(abs(values - edge), 0.05) <= 0.13 * values.std())


def _checked(name: str, given: Any) -> Any:
    example = "such as scipy.stats.norm(2, 1)"
    if lacks_its_numbers(given):
        raise ModelError(f"The prior of {name!r} needs its own numbers, {example}.")
    if is_discrete(given):
        raise ModelError(f"The prior of {name!r} is discrete. Give a continuous one, {example}.")
    distribution = with_classic_methods(given)
    if not all(hasattr(distribution, method) for method in ("logpdf", "ppf", "isf", "support")):
        raise ModelError(
            f"The prior of {name!r} must be a frozen distribution of one value from scipy.stats, "
            f"{example}, but got {given!r}."
        )
    middle = distribution.ppf(0.5)
    if np.ndim(middle) or not np.isfinite(middle):
        raise ModelError(
            f"The prior of {name!r} has numbers that its distribution does not allow. Each must be "
            "one finite number, and the scale must be above 0."
        )
    return distribution


class NoisePrior(NamedTuple):
    """On the standard deviation of one series, or on 1/size for the negative binomial."""

    series: int
    prior: Prior
    is_inverse: bool
    usual: float

    def spread(self, values: Array) -> Array:
        return 1 / values if self.is_inverse else values


def noise_priors_of(series: list[Series], noises: list[Noise], given: object) -> list[NoisePrior]:
    """One for each series whose noise has a number of its own. A column stands for its strata."""
    if not isinstance(given := {} if given is None else given, Mapping):
        raise ModelError(
            'noise_priors maps columns to priors, as in {"cases": scipy.stats.expon()}, but got '
            f"{given!r}."
        )
    known = {
        key: noise.has_spread
        for each, noise in zip(series, noises, strict=True)
        for key in (each.source, each.column)
    }
    for key in given:
        if key not in known:
            raise ModelError(f"In noise_priors: {unknown_name('observed column', key, known)}")
    if idle := [key for key in given if not known[key]]:
        raise ModelError(
            f"noise_priors names {listed(idle)}, but Poisson and binomial noise have no number to "
            'put a prior on. Leave it out, or choose noise="negative_binomial".'
        )
    found = []
    for at, (each, noise) in enumerate(zip(series, noises, strict=True)):
        if noise.has_spread:
            is_inverse = isinstance(noise, NegativeBinomial)
            usual = 1.0 if is_inverse else _size_of(each.data, noise)
            chosen = given.get(each.column, given.get(each.source, stats.expon(scale=usual)))
            name = f"{each.column}_{'dispersion' if is_inverse else 'sd'}"
            found.append(NoisePrior(at, Prior(name, chosen, (0.0, math.inf)), is_inverse, usual))
    return found


def _size_of(data: Array, noise: Noise) -> float:
    """The standard deviation that a model would need if it predicted nothing but zero."""
    return float(np.sqrt(np.mean(noise.residuals(np.zeros_like(data), data, 1.0) ** 2))) or 1.0
