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
