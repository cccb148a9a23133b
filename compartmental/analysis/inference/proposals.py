"""Proposals that ignore where a walker is, from a density that is shaped like the ensemble."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from compartmental.analysis.inference.laplace import Normal
from compartmental.equations.evaluation import Array

_FREEDOM = 8
"""Of each Student's t, whose heavy tails keep a walker from being stranded far out."""
_MOST_PARTS, _POINTS_PER_PAIR, _ROUNDS = 8, 4, 5
_KNOTS, _FAR = np.linspace(-2.1, 2.1, 11), 1e3
_BANDS = (0, 0.1), (0, 0.25), (0.15, 0.5), (0.4, 0.8), (0.7, 1)


class _Parts:
    """Several of Student's t, stacked so that one call serves them all.

    A long matrix product, or SciPy's triangular solver, would wake threads of BLAS. Those then spin
    on the cores that the chains need.
    """

    def __init__(self, centres: Array, roots: Array, weights: Array) -> None:
        self._centres, self._roots, self._weights = centres, roots, weights / weights.sum()
        self._whitenings = np.linalg.inv(roots)
        self._heights = np.log(weights) - np.linalg.slogdet(roots)[1]

    @classmethod
    def over(cls, groups: list[Array], weights: Array) -> _Parts:
        """The first group holds all the points."""
        centres = np.array([group.mean(axis=0) for group in groups])
        gaps = [(x - centre).T.copy() for x, centre in zip(groups, centres, strict=True)]
        covariances = np.array([np.einsum("in,jn->ij", x, x) / (x.shape[1] - 1) for x in gaps])
        floor = 1e-4 * covariances[0] + np.diag(1e-9 * covariances[0].diagonal() + 1e-24)
        return cls(centres, np.linalg.cholesky(covariances + floor), weights)

    def draw(self, count: int, random: np.random.RandomState) -> Array:
        chosen = self._weights.cumsum()[:-1].searchsorted(random.random(count))
        steps = random.standard_normal((count, self._centres.shape[1]))
        steps /= np.sqrt(random.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return np.asarray(
            self._centres[chosen] + np.einsum("nij,nj->ni", self._roots[chosen], steps)
        )

    def log_density(self, points: Array) -> Array:
        squares = ((self._whitenings @ (points.T.copy() - self._centres[..., None])) ** 2).sum(
            axis=1
        )
        power = (_FREEDOM + points.shape[1]) / 2
        each = self._heights[:, None] - power * np.log1p(squares / _FREEDOM)
        top = each.max(axis=0)
        return np.asarray(top + np.log(np.exp(each - top).sum(axis=0)))


class Jumps(_Parts):
    """A part at each peak, so that a walker can cross from any one to any other."""

    def __init__(self, peaks: Sequence[Normal]) -> None:
        centres, roots, _ = map(np.array, zip(*peaks, strict=True))
        # A peak that is not normal may hold far more than it seems to.
        weights = special.softmax([peak.log_mass for peak in peaks]) + 0.5 / len(peaks)
        super().__init__(centres, roots, weights)

    def propose(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        new = self.draw(len(points), random)
        return new, self.log_density(points) - self.log_density(new)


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
        self._free = free

    def fit(self, points: Array, random: np.random.Generator) -> None:
        self._scores = _Scores(points)
        points, (count, size) = self._scores.of(points)[0], points.shape
        groups = []
        if (clusters := min(count // (_POINTS_PER_PAIR * size**2), _MOST_PARTS)) > 1:
            groups += _clusters(points, random.choice(points, clusters, replace=False))
        if size > self._free:
            order = points[:, self._free :].sum(axis=1).argsort()
            groups += [order[int(low * count) : int(high * count)] for low, high in _BANDS]
        members = [x for group in groups if len(x := points[group]) > size * (size + 3)]
        weights = np.array([0.3, *(len(x) / count for x in members)])
        self._parts = _Parts.over([points, *members], weights)

    def propose(self, points: Array, random: np.random.RandomState) -> tuple[Array, Array]:
        """New points, and the logarithms of Hastings' ratios, as emcee's `MHMove` takes them."""
        new = self._scores.points(self._parts.draw(len(points), random))
        both, densities = self._scores.of(np.concatenate([points, new]))
        densities += self._parts.log_density(both)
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


def _clusters(points: Array, centres: Array) -> list[Any]:
    """A mask for each, by a few rounds of k-means. SciPy's own warns of an empty cluster."""
    for _ in range(_ROUNDS):
        labels = ((centres**2).sum(axis=1) - 2 * points @ centres.T).argmin(axis=1)
        masks = labels == np.flatnonzero(np.bincount(labels))[:, None]
        centres = masks @ points / masks.sum(axis=1, keepdims=True)
    return list(masks)
