"""The density that is sampled: the priors, and the likelihood of a fit."""

from __future__ import annotations

import numpy as np

from compartmental.analysis.fitting.likelihood import Problem
from compartmental.analysis.inference.predictions import Predictor
from compartmental.analysis.inference.priors import NoisePrior, Prior
from compartmental.equations.evaluation import Array


class Target:
    """A point is a row, with the model's unknowns and then those of the noise, all unbounded."""

    def __init__(self, problem: Problem, priors: list[Prior], noise: list[NoisePrior]) -> None:
        self.problem, self.noise = problem, noise
        self.priors = [*priors, *(each.prior for each in noise)]
        self.free = len(priors)
        # Each value takes the quantiles in another order, so that a mix-up of two would show.
        shares = np.array([0.5, 0.3, 0.7])
        trials = [prior.quantile(np.roll(shares, at)) for at, prior in enumerate(priors)]
        self.predictor = Predictor(problem, np.transpose(trials))

    def from_prior(self, count: int, random: np.random.Generator) -> Array:
        return np.transpose([p.point(p.quantile(random.random(count))) for p in self.priors])

    @property
    def own_point(self) -> Array:
        """The model's own values, or the median of a prior that rules one out."""
        own = [*self.problem.unknowns.guess, *(each.usual for each in self.noise)]
        pairs = zip(self.priors, own, strict=True)
        return np.array([p.point(x if p.low < x < p.high else p.quantile(0.5)) for p, x in pairs])

    def units(self, point: Array) -> Array:
        """A large change in each place: 1 in a logarithm or a logit, or else the value's size."""
        units = np.ones(len(point))
        for at, prior in enumerate(self.priors):
            if np.isinf([prior.low, prior.high]).all():
                units[at] = max(abs(point[at]), self.problem.unknowns.size[at])
        return units

    def tail_shares(self, point: Array) -> Array:
        """How much of each prior lies beyond this point, on the nearer side."""
        ranks = np.array([p.rank(x) for p, x in zip(self.priors, self.values(point), strict=True)])
        return np.asarray(np.minimum(ranks, 1 - ranks))

    def log_density(self, points: Array) -> Array:
        return self.log_prior(points) + self.log_likelihood(points)[0]

    def values(self, points: Array) -> Array:
        return np.stack([p.values(points[..., at]) for at, p in enumerate(self.priors)], axis=-1)

    def log_prior(self, points: Array) -> Array:
        total = sum(p.log_density(column) for p, column in zip(self.priors, points.T, strict=True))
        return np.where(np.isfinite(total), total, -np.inf)

    def spreads(self, values: Array) -> Array:
        """The noise's own number for each series, as a fit has it, in a row for each set."""
        spreads = np.ones((len(values), len(self.problem.series)))
        for each, column in zip(self.noise, values.T[self.free :], strict=True):
            spreads[:, each.series] = each.spread(column)
        return spreads

    def log_densities(self, values: Array) -> tuple[list[Array], list[str]]:
        """Of each observation of each series, in a row for each set; and why any runs failed."""
        means, reasons = self.predictor(values[:, : self.free])
        parts = self.problem.parts(means, list(self.spreads(values).T[:, :, None]))
        return [noise.log_densities(m, d, s) for noise, m, d, s in parts], reasons

    def log_likelihood(self, points: Array) -> tuple[Array, list[str]]:
        densities, reasons = self.log_densities(self.values(points))
        total = sum(each.sum(axis=1) for each in densities)
        return np.where(np.isfinite(total), total, -np.inf), reasons
