"""Proposals that ignore where a walker is, from a density that is shaped like the ensemble."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.cluster.vq import vq

from compartmental.equations.evaluation import Array

_FREEDOM = 8
"""Of each Student's t, whose heavy tails keep a walker from being stranded far out."""
_MOST_PARTS, _POINTS_PER_UNKNOWN, _ROUNDS = 8, 20, 5


class _Part(NamedTuple):
    weight: float
    centre: Array
    root: Array
    whitening: Array

    def log_density(self, points: Array) -> Array:
        squares = (((points - self.centre) @ self.whitening.T) ** 2).sum(axis=1)
        height = np.log(self.weight) - np.log(self.root.diagonal()).sum()
        return np.asarray(height - (_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM))


class Mixture:
    """One part covers all the points. Others cover clusters, and so follow a curved ridge."""

    def __init__(self) -> None:
        self._parts: list[_Part] = []

    def fit(self, points: Array, random: np.random.Generator) -> None:
        count, size = points.shape
        whole = _part_over(points, 1.0, np.diag(points.var(axis=0) * 1e-9 + 1e-24))
        self._parts = [whole]
        if (clusters := min(count // (_POINTS_PER_UNKNOWN * size), _MOST_PARTS)) < 2:
            return
        scaled = points / np.linalg.norm(whole.root, axis=1)
        centres = random.choice(scaled, clusters, replace=False)
        for _ in range(_ROUNDS):  # SciPy's own k-means warns of an empty cluster
            labels = vq(scaled, centres)[0]
            centres = np.array([scaled[labels == at].mean(axis=0) for at in np.unique(labels)])
        floor = whole.root @ whole.root.T * 1e-4
        groups = [points[labels == at] for at in np.unique(labels)]
        parts = [_part_over(x, 4 * len(x) / count, floor) for x in groups if len(x) > 3 * size]
        self._parts += parts

    def propose(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """New points, and the logarithms of Hastings' ratios, as emcee's `MHMove` takes them."""
        weights = np.array([part.weight for part in self._parts])
        chosen = random.choice(len(weights), len(points), p=weights / weights.sum())
        new = random.standard_normal(points.shape)
        new /= np.sqrt(random.chisquare(_FREEDOM, (len(points), 1)) / _FREEDOM)
        for at, part in enumerate(self._parts):
            new[chosen == at] = part.centre + new[chosen == at] @ part.root.T
        both = np.concatenate([points, new])
        densities = special.logsumexp([part.log_density(both) for part in self._parts], axis=0)
        return new, densities[: len(points)] - densities[len(points) :]


def _part_over(points: Array, weight: float, floor: Array) -> _Part:
    root = np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + floor)
    whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    return _Part(weight, points.mean(axis=0), root, whitening)
