"""Which options are worth their cost. Here less is better, of a cost and of a burden alike."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from compartmental.equations.evaluation import Array

EFFICIENT, DOMINATED, EXTENDED = "efficient", "dominated", "extendedly dominated"
ROUNDING = 1e-13
TIE = 100
"""Results that differ by less than so many times rtol are taken to be equal."""


class Verdict(NamedTuple):
    """An efficient option is set `against` the one before it on the frontier, if there is one."""

    status: str
    against: int | None = None
    ratio: float = math.nan


def levelled(values: Array, tolerance: float) -> Array:
    """Along the first axis, values that differ by no more than a solver's error are made equal."""
    order = values.argsort(axis=0)
    rising, result = np.take_along_axis(values, order, axis=0), np.empty_like(values)
    dust = ROUNDING * np.abs(values).max(axis=0)
    for at in range(1, len(rising)):
        is_equal = rising[at] - rising[at - 1] <= tolerance * np.abs(rising[at]) + dust
        rising[at] = np.where(is_equal, rising[at - 1], rising[at])
    np.put_along_axis(result, order, rising, axis=0)
    return result


def chances_of_least(values: Array) -> Array:
    """By option, the share of samples in which it is the least. A tie is shared."""
    equal = levelled(values, ROUNDING)
    is_least = equal == equal.min(axis=0)
    return np.asarray((is_least / is_least.sum(axis=0)).mean(axis=1))


def verdicts(costs: Array, burdens: Array, tolerance: float) -> list[Verdict]:
    """Options that are equal in both share a verdict. One on the line between two is efficient."""
    points = list(zip(*(levelled(x, tolerance).tolist() for x in (costs, burdens)), strict=True))

    def ratio(a: tuple[float, float], b: tuple[float, float]) -> float:
        return (b[0] - a[0]) / (a[1] - b[1])

    found: dict[tuple[float, float], Verdict] = {}
    hull: list[tuple[float, float]] = []
    for point in sorted(set(points)):
        if hull and point[1] >= hull[-1][1]:
            found[point] = Verdict(DOMINATED)
            continue
        while len(hull) > 1:
            (cost, burden), slope = hull[-1], ratio(hull[-2], point)
            excess = cost - hull[-2][0] - slope * (hull[-2][1] - burden)
            if excess <= tolerance * (abs(cost) + slope * abs(burden)):
                break
            found[hull.pop()] = Verdict(EXTENDED)
        hull.append(point)
    found[hull[0]] = Verdict(EFFICIENT)
    for before, point in pairwise(hull):
        found[point] = Verdict(EFFICIENT, points.index(before), ratio(before, point))
    return [found[point] for point in points]
