"""The places along a traced branch at which stability changes."""

from __future__ import annotations

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from compartmental.analysis.equilibria.continuation import Point, Tracer
from compartmental.analysis.equilibria.spectrum import counterparts

_CLOSER_LOOKS, _MOST_IN_A_STEP = 6, 6


class Crossing(NamedTuple):
    kind: str
    """`"fold"`, `"hopf"`, `"branching"`, or `"jump"` where no eigenvalue passes through zero."""
    point: Point
    sides: tuple[Point, Point]
    """A point some way before it and one after, with no other crossing between them."""


def crossings(tracer: Tracer, points: list[Point]) -> list[Crossing]:
    """Find each change of stability, and put it into the branch so that a plot changes there."""
    for _ in range(_CLOSER_LOOKS):
        if not _look_into_dips(tracer, points):
            break
    found = []
    for at, (first, last) in reversed(list(enumerate(pairwise(points)))):
        changes: list[tuple[Point, Point]] = []
        # Between two clear signs, the exact zero is sought and not the edge of the doubt about it.
        exact = bool(first.spectrum.signs.all() and last.spectrum.signs.all())
        start = first
        while (modes := start.spectrum.growing) != last.spectrum.growing:
            before, after = tracer.between(start, last, partial(_differs, modes, exact))
            changes.append((_judged(before, exact), start := _judged(after, exact)))
            if after is last or len(changes) == _MOST_IN_A_STEP:
                break
        if changes:
            cuts = [tracer.halfway(a[1], b[0]) or a[1] for a, b in pairwise(changes)]
            for change, sides in zip(changes, pairwise([first, *cuts, last]), strict=True):
                found.append(Crossing(_kind(change, sides, (first, last)), change[1], sides))
            points[at + 1 : at + 1] = [point for change in changes for point in change]
    return found


def _judged(point: Point, exact: bool) -> Point:
    return point._replace(spectrum=point.spectrum._replace(exact=True)) if exact else point


def _differs(modes: int, exact: bool, point: Point) -> bool:
    return _judged(point, exact).spectrum.growing != modes


def _look_into_dips(tracer: Tracer, points: list[Point]) -> bool:
    """Halve the steps around an eigenvalue that nears zero and turns: it may have crossed twice."""
    real = np.array([point.spectrum.values.real * abs(point.spectrum.signs) for point in points])
    with np.errstate(all="ignore"):
        before, after = real[:-2] / real[1:-1], real[2:] / real[1:-1]
    dips = (np.minimum(before, after) >= 1) & (np.maximum(before, after) > 1.5) & (real[1:-1] != 0)
    steps = {at + side for at in np.flatnonzero(dips.any(axis=1)) for side in (0, 1)}
    for at in sorted(steps, reverse=True):
        if (middle := tracer.halfway(points[at], points[at + 1])) is not None:
            points.insert(at + 1, middle)
    return bool(steps)


def _kind(
    change: tuple[Point, Point], sides: tuple[Point, Point], step: tuple[Point, Point]
) -> str:
    value, gap, margin = _newly_growing(*change)
    if gap > max(1e-3 * _newly_growing(*step)[1], 1e4 * margin):
        return "jump"
    if abs(value.imag) > 10 * max(gap, value.real):
        return "hopf"
    return "fold" if sides[0].direction[-1] * sides[1].direction[-1] < 0 else "branching"


def _newly_growing(a: Point, b: Point) -> tuple[complex, float, float]:
    """The eigenvalue that grows at one point only, how far its real part moves, and its margin."""
    less, more = sorted((a.spectrum, b.spectrum), key=lambda spectrum: spectrum.growing)
    twins = counterparts(more, less)
    gaps = np.nan_to_num(more.values.real - less.values.real[twins], nan=np.inf)
    at = max(np.flatnonzero((more.signs > 0) & (less.signs[twins] <= 0)), key=gaps.__getitem__)
    return complex(more.values[at]), float(gaps[at]), float(more.margins[at])
