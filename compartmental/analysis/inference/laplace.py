"""The normal approximation to a density at a peak, for an ensemble that has fallen short of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import optimize

from compartmental.equations.evaluation import Array

_STEP = 0.2
"""Of the differences, in standard deviations: far above the solver's error."""
_PASSES, _MOST_STEPS, _CLOSE = 2, 15, 0.3


class Normal(NamedTuple):
    centre: Array
    root: Array
    """Of the covariance."""
    height: float
    """The log density at the centre."""

    @property
    def log_mass(self) -> float:
        """But for a constant."""
        return self.height + float(np.linalg.slogdet(self.root)[1])

    def distance(self, point: Array) -> float:
        """From the centre, in standard deviations."""
        return float(np.linalg.norm(np.linalg.solve(self.root, point - self.centre)))


def around(points: Array, log_densities: Array) -> Normal:
    """The normal density that these points would be typical of."""
    covariance = np.atleast_2d(np.cov(points.T)) + np.diag(1e-9 * points.var(axis=0) + 1e-24)
    height = float(log_densities.mean()) + points.shape[1] / 2
    return Normal(points.mean(axis=0), np.linalg.cholesky(covariance), height)


def at_peak(log_density: Callable[[Array], Array], start: Normal) -> Normal | None:
    """None if no smooth peak is found. Each pass works on the scales that the last one found."""
    found: Normal | None = start
    for _ in range(_PASSES):
        if found is not None:
            found = _climbed(log_density, found)
    return found


def _climbed(log_density: Callable[[Array], Array], start: Normal) -> Normal | None:
    size = len(start.centre)
    rows, columns = np.triu_indices(size)
    units = np.eye(size)
    shifts = _STEP * (units[rows] + units[columns] * (rows != columns)[:, None])

    @lru_cache(maxsize=4)
    def shape(*place: float) -> tuple[float, Array, Array]:
        """The depth, with its slopes and its curvature, from one batch of runs."""
        places = np.array(place) + np.vstack([np.zeros(size), shifts, -shifts])
        depths = -log_density(start.centre + places @ start.root.T)
        if not np.isfinite(depths).all():
            return np.inf, np.zeros(size), units
        ahead, behind = depths[1:].reshape(2, -1)
        bends = np.empty((size, size))
        bends[rows, columns] = bends[columns, rows] = (ahead + behind - 2 * depths[0]) / _STEP**2
        own = bends.diagonal().copy()
        curvature = (bends - own - own[:, None]) / 2
        np.fill_diagonal(curvature, own)
        return float(depths[0]), (ahead - behind)[rows == columns] / (2 * _STEP), curvature

    found = optimize.minimize(
        lambda x: shape(*x)[0],
        np.zeros(size),
        method="trust-exact",
        jac=lambda x: shape(*x)[1],
        hess=lambda x: shape(*x)[2],
        options={"maxiter": _MOST_STEPS, "gtol": _CLOSE, "initial_trust_radius": 10.0},
    )
    depth, _, curvature = shape(*found.x)
    bends, axes = np.linalg.eigh(curvature)
    if not np.isfinite(depth) or bends.min() <= 0:
        return None
    return Normal(start.centre + start.root @ found.x, start.root @ axes / np.sqrt(bends), -depth)
