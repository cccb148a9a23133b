"""Peaks and integrals of smooth outputs, from one set of samples in each step.

Most outputs need no more. Where the samples show that one does, `extrema.py` halves the steps.
"""

from __future__ import annotations

import numpy as np

from compartmental.engine.extrema import FINE, NODES, RESOLVED, TO_FINE, TO_SERIES, Samples
from compartmental.equations.evaluation import Array

FRACTIONS = (NODES + 1) / 2
_TAIL, _TO_FINE = TO_SERIES[-2:].copy(), TO_FINE @ TO_SERIES
_TO_POWERS = np.linalg.inv(np.vander(NODES))
_OVERSHOOT = 0.05
"""A resolved curve passes its highest sample in a step by less than this share of its range."""
_FEW = 8


def are_resolved(values: Array) -> bool:
    """For values by sample and step. False if any is no number."""
    return bool(np.abs(_TAIL @ values).max() <= RESOLVED * np.abs(values).max() < np.inf)


def highest(values: Array, edges: Array) -> tuple[float, float]:
    """The greatest value, and the first time at which it is reached."""
    if edges[0] == edges[-1]:
        return float(values[0, 0]), float(edges[0])
    tops = values.max(axis=0)
    [steps] = (tops + _OVERSHOOT * (tops - values.min(axis=0)) >= tops.max()).nonzero()
    if len(steps) > _FEW:
        samples = Samples(edges[steps], edges[steps + 1], values.T[None, steps], np.empty(0))
        [times], [heights] = samples.maxima()
        return float(heights.max()), float(times[heights.argmax()])
    value, time = -np.inf, float(edges[0])
    for step in steps.tolist():
        height, x = _top(values[:, step])
        if height > value:
            low, high = edges[step : step + 2].tolist()
            value, time = height, high if x == 1 else low + (high - low) * (x + 1) / 2
    return value, time


def _top(values: Array) -> tuple[float, float]:
    """As `Samples.maxima`, in plain floats."""
    changes = values - values[0]
    at, powers = int((_TO_FINE @ changes).argmax()), (_TO_POWERS @ changes).tolist()
    near = FINE[max(at - 1, 0) : at + 2].tolist()
    x = float(FINE[at])
    for _ in range(4):
        value = slope = half_bend = 0.0
        for power in powers:
            value, slope, half_bend = value * x + power, slope * x + value, half_bend * x + slope
        moved = min(max(x - slope / (2 * half_bend), near[0]), near[-1]) if half_bend < 0 else x
        x, is_settled = moved, abs(moved - x) < 1e-7
        if is_settled:
            break
    return float(values[0 if x < 0 else -1] if abs(x) == 1 else values[0] + value), x
