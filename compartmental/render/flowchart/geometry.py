"""Points, rectangles and cubic Bézier curves. Points are complex, and arrays broadcast."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

Points = Any  # a complex number, or an array of them
Path = list[complex]


def bounds(points: Iterable[complex]) -> tuple[complex, complex]:
    every = np.array(list(points), dtype=complex)
    return complex(every.real.min(), every.imag.min()), complex(every.real.max(), every.imag.max())


def overlap(centre: Points, size: Points, other: Points, other_size: Points) -> Any:
    """Whether two rectangles meet."""
    gap, reach = np.subtract(centre, other), np.add(size, other_size) / 2
    return (abs(gap.real) < reach.real) & (abs(gap.imag) < reach.imag)


def cross(a: Points, b: Points, c: Points, d: Points) -> Any:
    """Whether the segment from a to b crosses that from c to d, away from their ends."""
    return (_side(a, b, c) * _side(a, b, d) < -1e-9) & (_side(c, d, a) * _side(c, d, b) < -1e-9)


def pierces(a: Points, b: Points, centre: Points, size: Points) -> Any:
    """Whether the segment from a to b enters a rectangle."""
    step = np.subtract(b, a)
    reach = (abs(step.real) * np.imag(size) + abs(step.imag) * np.real(size)) / 2
    span = abs(step.real) + 1j * abs(step.imag)
    return overlap(a + step / 2, span, centre, size) & (abs(_side(a, b, centre)) < reach)


def _side(a: Points, b: Points, point: Points) -> Any:
    return (np.conj(b - a) * (point - a)).imag


def bowed(start: complex, end: complex, first: float, second: float, shoulder: float) -> Path:
    """A curve whose control points stand to the left of the straight line, by so many points."""
    step = end - start
    left = 1j * step / (abs(step) or 1)
    return [
        start,
        start + shoulder * step + first * left,
        end - shoulder * step + second * left,
        end,
    ]


def straight(start: complex, end: complex) -> Path:
    return bowed(start, end, 0, 0, 1 / 3)


def rounded(corners: Sequence[complex], radius: float) -> Path:
    """Straight lines through the corners, with a small curve at each."""
    path = [corners[0]]
    for before, corner, after in zip(corners, corners[1:], corners[2:], strict=False):
        arrive, leave = (
            corner + (x - corner) * min(0.45, radius / abs(x - corner)) for x in (before, after)
        )
        path += [*straight(path[-1], arrive)[1:], corner, corner, leave]
    return path + straight(path[-1], corners[-1])[1:]


@functools.cache
def _weights(count: int) -> Any:
    s = np.linspace(0, 1, count)
    return np.array([(1 - s) ** 3, 3 * s * (1 - s) ** 2, 3 * s * s * (1 - s), s**3])


def sampled(path: Sequence[complex], count: int) -> Points:
    """So many points on each curve of a path, ends included."""
    curves = [path[at : at + 4] for at in range(0, len(path) - 1, 3)]
    return (np.array(curves, dtype=complex).reshape(-1, 4) @ _weights(count)).ravel()


def dense(path: Sequence[complex], spacing: float) -> Points:
    """Points at about equal distances along a path."""
    points = sampled(path, 24)
    along = np.append(0, np.cumsum(abs(np.diff(points))))
    return np.interp(np.linspace(0, along[-1], int(along[-1] / spacing) + 3), along, points)


def cut(path: Path, keep: Any, count: int) -> Path:
    """The part from the first to the last of `sampled(path, count)` that `keep` selects."""
    if len(kept := np.flatnonzero(keep)) < 2:
        return path
    (first, start), (last, end) = divmod(kept[0], count), divmod(kept[-1], count)
    found: Path = []
    for at in range(first, last + 1):
        low = start / (count - 1) if at == first else 0.0
        high = end / (count - 1) if at == last else 1.0
        curve = path[3 * at : 3 * at + 4]
        found[-1:] = [_blossom(curve, [low] * (3 - n) + [high] * n) for n in range(4)]
    return found


def _blossom(points: Path, shares: list[float]) -> complex:
    for share in shares:
        points = [a + share * (b - a) for a, b in itertools.pairwise(points)]
    return complex(points[0])
