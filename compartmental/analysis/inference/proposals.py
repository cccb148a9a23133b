"""Proposals that ignore where a walker is, from a density that is shaped like the ensemble."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, special
from scipy.cluster.vq import vq

from compartmental.equations.evaluation import Array

_FREEDOM = 8
"""Of each Student's t, whose heavy tails keep a walker from being stranded far out."""
_MOST_PARTS, _POINTS_PER_PAIR, _ROUNDS = 8, 4, 5
_KNOTS, _FAR = np.linspace(-2.1, 2.1, 11), 1e3
_BANDS = (0, 0.1), (0, 0.25), (0.15, 0.5), (0.4, 0.8), (0.7, 1)


class _Part(NamedTuple):
    weight: float
    centre: Array
    root: Array
    whitening: Array

    def log_density(self, points: Array) -> Array:
        squares = (((points - self.centre) @ self.whitening.T) ** 2).sum(axis=1)
        height = np.log(self.weight) - np.log(self.root.diagonal()).sum()
        return np.asarray(height - (_FREEDOM + len(self.centre)) / 2 * np.log1p(squares / _FREEDOM))


class _Scores:
    """Makes each unknown roughly normal by itself, which also straightens many a ridge."""

    def __init__(self, points: Array) -> None:
        knots = np.quantile(points, special.ndtr(_KNOTS), axis=0).T
        # Copies of one point would give knots with no room between them.
        knots += _KNOTS * (1e-3 * points.std(axis=0)[:, None] + 1e-12)
        inner = _KNOTS[2] - _KNOTS[0]
        first = knots[:, :1] - (knots[:, 2:3] - knots[:, :1]) * _FAR / inner
        last = knots[:, -1:] + (knots[:, -1:] - knots[:, -3:-2]) * _FAR / inner
        self._knots = np.hstack([first, knots, last])
        self._scores = np.array([_KNOTS[0] - _FAR, *_KNOTS, _KNOTS[-1] + _FAR])
        self._slopes = np.diff(self._scores) / np.diff(self._knots)

    def of(self, points: Array) -> tuple[Array, Array]:
        """The scores, and the logarithm of how much the change stretches the space at each."""
        scores, stretch = np.empty_like(points), np.zeros(len(points))
        for at, (knots, slopes) in enumerate(zip(self._knots, self._slopes, strict=True)):
            piece = knots[1:-1].searchsorted(points[:, at])
            scores[:, at] = np.interp(points[:, at], knots, self._scores)
            stretch += np.log(slopes)[piece]
        return scores, stretch

    def points(self, scores: Array) -> Array:
        pairs = zip(scores.T, self._knots, strict=True)
        return np.transpose([np.interp(column, self._scores, knots) for column, knots in pairs])


class Mixture:
    """One part covers all the points, and others cover groups of them.

    Clusters follow a curved ridge. Bands of the noise follow the way in which the model's values
    close in as the noise falls. The noise's columns come after the first `free`.
    """

    def __init__(self, free: int) -> None:
        self._free, self._parts = free, list[_Part]()

    def fit(self, points: Array, random: np.random.Generator) -> None:
        self._scores = _Scores(points)
        points, (count, size) = self._scores.of(points)[0], points.shape
        whole = _part_over(points, 0.3, np.diag(points.var(axis=0) * 1e-9 + 1e-24))
        floor, groups = whole.root @ whole.root.T * 1e-4, []
        if (clusters := min(count // (_POINTS_PER_PAIR * size**2), _MOST_PARTS)) > 1:
            centres = random.choice(points, clusters, replace=False)
            for _ in range(_ROUNDS):  # SciPy's own k-means warns of an empty cluster
                labels = vq(points, centres)[0]
                groups = [labels == at for at in np.unique(labels)]
                centres = np.array([points[group].mean(axis=0) for group in groups])
        if size > self._free:
            order = points[:, self._free :].sum(axis=1).argsort()
            groups += [order[int(low * count) : int(high * count)] for low, high in _BANDS]
        members = [x for group in groups if len(x := points[group]) > size * (size + 3)]
        self._parts = [whole, *(_part_over(x, len(x) / count, floor) for x in members)]

    def propose(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """New points, and the logarithms of Hastings' ratios, as emcee's `MHMove` takes them."""
        weights = np.array([part.weight for part in self._parts])
        chosen = random.choice(len(weights), len(points), p=weights / weights.sum())
        new = random.standard_normal(points.shape)
        new /= np.sqrt(random.chisquare(_FREEDOM, (len(points), 1)) / _FREEDOM)
        for at, part in enumerate(self._parts):
            new[chosen == at] = part.centre + new[chosen == at] @ part.root.T
        new = self._scores.points(new)
        both, densities = self._scores.of(np.concatenate([points, new]))
        densities += np.logaddexp.reduce([part.log_density(both) for part in self._parts])
        return new, densities[: len(points)] - densities[len(points) :]


class Halves:
    """Each half of the walkers takes its proposals from a mixture that is fitted to the other.

    A mixture favours the very points that it was fitted to. Those walkers would leave good places
    too readily, and the ensemble would shrink and stall.
    """

    def __init__(self, free: int) -> None:
        self._mixtures = Mixture(free), Mixture(free)

    def fit(self, history: Array, random: np.random.Generator) -> None:
        """The history is by step, walker and unknown."""
        for mixture, other in zip(self._mixtures, np.split(history, 2, axis=1)[::-1], strict=True):
            mixture.fit(other.reshape(-1, other.shape[-1]), random)

    def propose(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        pairs = zip(self._mixtures, np.split(points, 2), strict=True)
        new, ratios = zip(*(mixture.propose(half, random) for mixture, half in pairs), strict=True)
        return np.concatenate(new), np.concatenate(ratios)


def _part_over(points: Array, weight: float, floor: Array) -> _Part:
    root = np.asarray(np.linalg.cholesky(np.atleast_2d(np.cov(points.T)) + floor), dtype=float)
    whitening = linalg.solve_triangular(root, np.eye(len(root)), lower=True)
    return _Part(weight, points.mean(axis=0), root, whitening)
