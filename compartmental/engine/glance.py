"""Peaks and integrals of smooth outputs, from one set of samples in each step.

Most outputs need no more. Where the samples show that one does, `extrema.py` halves the steps.
"""

from __future__ import annotations

import numpy as np

from compartmental.engine.extrema import FINE, NODES, RESOLVED, TO_FINE, TO_SERIES, Samples
from compartmental.equations.evaluation import Array

FRACTIONS = (NODES + 1) / 2
_TAIL, _FINE = TO_SERIES[-2:].copy(), FINE.tolist()
_TO_FINE_AND_POWERS = np.vstack([TO_FINE @ TO_SERIES, np.linalg.inv(np.vander(NODES))])
_OVERSHOOT = 0.05
"""A resolved curve passes its highest sample in a step by less than this share of its range."""
_FEW = 8


def are_resolved(values: Array) -> bool:
    """For values by sample and step. False if any is no number."""
    return bool(np.abs(_TAIL @ values).max() <= RESOLVED * np.abs(values).max() < np.inf)


def highest(values: Array, edges: Array) -> tuple[float, float]:
    """The greatest value, and the first time at which it is reached."""
    if (start := edges.item(0)) == edges.item(-1):
        return values.item(0), start
    tops = np.maximum.reduce(values)
    reach = (tops - np.minimum.reduce(values)) * _OVERSHOOT + tops
    [steps] = (reach >= tops.item(tops.argmax())).nonzero()
    if len(steps) > _FEW:
        samples = Samples(edges[steps], edges[steps + 1], values.T[None, steps], np.empty(0))
        [times], [heights] = samples.maxima()
        return float(heights.max()), float(times[heights.argmax()])
    value, time = -np.inf, start
    for step in steps.tolist():
        height, x = _top(values[:, step])
        if height > value:
            low, high = edges[step : step + 2].tolist()
            value, time = height, high if x == 1 else low + (high - low) * (x + 1) / 2
    return value, time


def _top(values: Array) -> tuple[float, float]:
    """As `Samples.maxima`, in plain floats."""
    first = values.item(0)
    both = _TO_FINE_AND_POWERS.dot(values - first)
    at, powers = int(both[: len(_FINE)].argmax()), both[len(_FINE) :].tolist()
    near, x = _FINE[max(at - 1, 0) : at + 2], _FINE[at]
    for _ in range(4):
        value = slope = half_bend = 0.0
        for power in powers:
            value, slope, half_bend = value * x + power, slope * x + value, half_bend * x + slope
        moved = min(max(x - slope / (2 * half_bend), near[0]), near[-1]) if half_bend < 0 else x
        move, x = moved - x, moved
        value += move * (slope + half_bend * move)
        if abs(move) < 1e-5:  # the next would be about its square
            break
    return values.item(0 if x < 0 else -1) if abs(x) == 1 else first + value, x
