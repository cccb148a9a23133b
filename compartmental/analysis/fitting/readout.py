"""Each prediction as a weighted sum of one output of a run, so that one solve gives them all."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import integrate, sparse

from compartmental.equations.evaluation import Array

_CELLS, _MOST_CELLS, _FINER = 24, 20_000, 8
_NEGLIGIBLE = 1e-10


def readout(times: Array, since: Array | None, delay: Any) -> tuple[Array, Any]:
    """The times to solve for, and a matrix that turns the output at those into the predictions.

    With `since`, the output is a running total. Nothing is counted before time 0.
    """
    identity = sparse.eye_array(len(times), format="csr")
    if since is None:
        return times, identity
    if not hasattr(delay, "cdf"):
        moments = np.maximum(np.concatenate([times, since]) - (delay or 0.0), 0.0)
        return moments, sparse.hstack([identity, -identity], format="csr")
    return _convolution(times, since, delay)


def _convolution(times: Array, since: Array, delay: Any) -> tuple[Array, Any]:
    """The flow is taken as constant within short cells, and each cell's share is then exact."""
    end = float(times.max())
    width = float(np.median(times - since))
    step = max(min(width / _CELLS, end / 1000), end / _MOST_CELLS)
    grid = np.linspace(0, end, int(np.ceil(end / step)) + 1)
    lags = np.linspace(0, end, _FINER * (len(grid) - 1) + 1)
    waiting = 1 - delay.cdf(lags)
    waited = integrate.cumulative_trapezoid(waiting, lags, initial=0)
    longest = lags[min(int((waiting > _NEGLIGIBLE).sum()), len(lags) - 1)]

    def reported(time: float, edges: Array) -> Array:
        """Of what happens in each cell, the share that has been reported by this time."""
        elapsed = np.maximum(time - edges, 0.0)
        return np.asarray(-np.diff(elapsed - np.interp(elapsed, lags, waited)) / grid[1])

    weights, places = [], []
    for first, last in zip(since.tolist(), times.tolist(), strict=True):
        low = max(int(grid.searchsorted(first - longest)) - 1, 0)
        edges = grid[low : grid.searchsorted(last) + 1]
        shares = reported(last, edges) - reported(first, edges)
        weights.append(-np.diff(shares, prepend=0.0, append=0.0))
        places.append(low + np.arange(len(edges)))
    offsets = np.cumsum([0, *map(len, places)])
    parts = np.concatenate(weights), np.concatenate(places), offsets
    return grid, sparse.csr_array(parts, shape=(len(times), len(grid)))
