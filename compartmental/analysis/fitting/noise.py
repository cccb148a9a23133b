"""Models of observation error, each as residuals whose squares add up to a deviance."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import optimize, special

from compartmental.equations.evaluation import Array

_LEAST_MEAN, _LEAST_SHARE = 1e-9, 1e-12
_DECIMALS = 4  # a count far below its mean, unless it is 0, is lost to rounding in the deviance


class Noise:
    """Normal errors. `spread` is the one number that each series' noise has of its own."""

    has_spread = True
    is_gaussian = True
    first_spread = 1.0

    def objection(self, data: Array) -> str | None:
        return None

    def deviation(self, mean: Array, data: Array, spread: float) -> Array:
        return np.full_like(mean, spread)

    def residuals(self, mean: Array, data: Array, spread: float) -> Array:
        return (mean - data) / self.deviation(mean, data, spread)

    def slopes(self, mean: Array, data: Array, spread: float) -> Array:
        """Of each residual, by its mean."""
        return 1 / self.deviation(mean, data, spread)

    def best_spread(self, mean: Array, data: Array) -> float:
        """The most likely one, but no less than the solver's own error."""
        floor = 1e-9 * np.abs(data / self.deviation(mean, data, 1.0)).max()
        return float(max(np.sqrt(np.mean(self.residuals(mean, data, 1.0) ** 2)), floor, 1e-150))

    def candidates(self, best: float) -> tuple[Array, Array]:
        """Spreads that cover all that the data may allow, and the weight of each beforehand."""
        steps = np.sinh(np.linspace(-4, 5, 300)) / 15  # finest near the best
        return best * np.exp(steps), np.gradient(steps)

    def log_likelihood(self, mean: Array, data: Array, spread: float) -> float:
        return float(self.log_densities(mean, data, spread).sum())

    def log_densities(self, mean: Array, data: Array, spread: Any) -> Array:
        """Of each observation. `mean` may have a row for each of many runs, as may `spread`."""
        scale = self.deviation(mean, data, spread)
        return np.asarray(-np.log(scale) - np.log(2 * np.pi) / 2 - ((mean - data) / scale) ** 2 / 2)

    def draw(self, mean: Array, data: Array, spread: float, random: np.random.Generator) -> Array:
        return mean + random.normal(size=len(mean)) * self.deviation(mean, data, spread)

    def smooth_draw(
        self, mean: Array, data: Array, spread: float, extra: Array, random: np.random.Generator
    ) -> Array:
        """Data to refit. Counts are drawn in fractions, about a mean that is higher by `extra`."""
        return self.draw(mean, data, spread, random)


class Relative(Noise):
    """Normal errors in proportion to each observation."""

    def objection(self, data: Array) -> str | None:
        return "holds a zero, which has no relative error" if (data == 0).any() else None

    def deviation(self, mean: Array, data: Array, spread: float) -> Array:
        return spread * np.abs(data)


class Poisson(Noise):
    has_spread = is_gaussian = False

    def objection(self, data: Array) -> str | None:
        return "holds a negative value, which is no count" if (data < 0).any() else None

    def deviation(self, mean: Array, data: Array, spread: float) -> Array:
        return np.sqrt(_positive(mean))

    def residuals(self, mean: Array, data: Array, spread: float) -> Array:
        mean = _positive(mean)
        return np.asarray(
            np.sign(mean - data) * np.sqrt(2 * self._deviance(mean, data, spread).clip(0))
        )

    def slopes(self, mean: Array, data: Array, spread: float) -> Array:
        deviation, residuals = (
            self.deviation(mean, data, spread),
            self.residuals(mean, data, spread),
        )
        is_near = (np.abs(mean - data) < 1e-6 * mean) | (residuals == 0)
        bend = np.where(is_near, 1.0, (mean - data) / deviation / np.where(is_near, 1.0, residuals))
        return np.where(mean > _LEAST_MEAN, bend / deviation, 0.0)

    def _deviance(self, mean: Array, data: Array, spread: float) -> Array:
        return np.asarray(special.xlog1py(data, (data - mean) / mean) - (data - mean))

    def best_spread(self, mean: Array, data: Array) -> float:
        return 1.0

    def candidates(self, best: float) -> tuple[Array, Array]:
        return np.ones(1), np.ones(1)

    def log_densities(self, mean: Array, data: Array, spread: Any) -> Array:
        mean = _positive(mean)
        return np.asarray(special.xlogy(data, mean) - mean - special.gammaln(data + 1))

    def draw(self, mean: Array, data: Array, spread: float, random: np.random.Generator) -> Array:
        return np.asarray(random.poisson(_positive(mean)), dtype=float)

    def smooth_draw(
        self, mean: Array, data: Array, spread: float, extra: Array, random: np.random.Generator
    ) -> Array:
        scale = self.deviation(mean + extra, data, spread) ** 2 / _positive(mean + extra)
        return np.round(random.gamma(_positive(mean) / scale + extra, scale), _DECIMALS)


class NegativeBinomial(Poisson):
    """Counts whose variance is mean + mean² / spread."""

    has_spread = True
    first_spread = 10.0

    def deviation(self, mean: Array, data: Array, spread: float) -> Array:
        return np.sqrt(_positive(mean) * (1 + _positive(mean) / spread))

    def _deviance(self, mean: Array, data: Array, spread: float) -> Array:
        gap = data - mean
        return np.asarray(
            special.xlog1py(data, gap / mean) - (data + spread) * np.log1p(gap / (mean + spread))
        )

    def best_spread(self, mean: Array, data: Array) -> float:
        found = optimize.minimize_scalar(
            lambda size: -self.log_likelihood(mean, data, np.exp(size)),
            bounds=(-5, 16),
            options={"xatol": 1e-6},
        )
        return float(np.exp(found.x))

    def candidates(self, best: float) -> tuple[Array, Array]:
        """The weights are even in 1 / sqrt(size) up to about 1, so Poisson counts are one end."""
        sizes = np.exp(np.linspace(-5, 16, 400))
        return sizes, 1 / (1 + np.sqrt(sizes))

    def log_densities(self, mean: Array, data: Array, spread: Any) -> Array:
        mean = _positive(mean)
        ways = -special.betaln(spread, data + 1) - np.log(data + spread)
        return np.asarray(
            ways - spread * np.log1p(mean / spread) - special.xlog1py(data, spread / mean)
        )

    def draw(self, mean: Array, data: Array, spread: float, random: np.random.Generator) -> Array:
        return np.asarray(
            random.poisson(random.gamma(spread, _positive(mean) / spread)), dtype=float
        )


class Binomial(Poisson):
    """Positives among so many trials. The mean is that of their number."""

    def __init__(self, trials: Array) -> None:
        self._trials = trials

    def _share(self, mean: Array) -> Array:
        return np.asarray((mean / self._trials).clip(_LEAST_SHARE, 1 - _LEAST_SHARE))

    def deviation(self, mean: Array, data: Array, spread: float) -> Array:
        return np.sqrt(self._trials * (share := self._share(mean)) * (1 - share))

    def slopes(self, mean: Array, data: Array, spread: float) -> Array:
        is_clipped = self._share(mean) != mean / self._trials
        return np.where(is_clipped, 0.0, super().slopes(mean, data, spread))

    def _deviance(self, mean: Array, data: Array, spread: float) -> Array:
        mean, poisson = self._trials * self._share(mean), super()._deviance
        negatives = self._trials - mean, self._trials - data
        return poisson(mean, data, spread) + poisson(*negatives, spread)

    def log_densities(self, mean: Array, data: Array, spread: Any) -> Array:
        share, rest = self._share(mean), self._trials - data
        ways = -special.betaln(data + 1, rest + 1) - np.log1p(self._trials)
        return np.asarray(ways + data * np.log(share) + rest * np.log1p(-share))

    def draw(self, mean: Array, data: Array, spread: float, random: np.random.Generator) -> Array:
        return np.asarray(random.binomial(self._trials.astype(int), self._share(mean)), dtype=float)

    def smooth_draw(
        self, mean: Array, data: Array, spread: float, extra: Array, random: np.random.Generator
    ) -> Array:
        positives = self._trials * self._share(mean)
        shares = random.beta(positives + extra, self._trials - positives + extra)
        return np.asarray(np.round(self._trials * shares, _DECIMALS))


def _positive(mean: Array) -> Array:
    return np.maximum(mean, _LEAST_MEAN)


NOISES = {
    "normal": Noise(),
    "relative": Relative(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
}
