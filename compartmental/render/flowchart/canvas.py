"""What has been drawn so far, so that the next line or label can keep clear of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import networkx as nx
import numpy as np

from compartmental.render.flowchart import geometry
from compartmental.render.flowchart.geometry import Path, Points, bowed, dense, overlap, pierces
from compartmental.render.flowchart.sketch import Shape

_GRAIN, _MARGIN = 2.0, 300 + 300j
_CLEARANCE = 9 + 9j  # between a line and the boxes that it passes, both sides together
_SAMPLES = 240
_BOWS = (22, 40, 60, 85, 115, 150, 200)
BLOCKED = 1e6


class Canvas:
    """Shapes and labels are kept as rectangles, and lines as dots on a fine grid."""

    def __init__(self, boxes: Sequence[Shape]) -> None:
        low, high = geometry.bounds(box.centre for box in boxes)
        self._origin, span = low - _MARGIN, (high - low + 2 * _MARGIN) / _GRAIN
        self._lines = np.zeros((int(span.real), int(span.imag)), dtype=np.int16)
        self._near = np.zeros(self._lines.shape, dtype=np.uint8)
        self._owners: list[Shape | None] = list(boxes)
        self._centres = np.array([box.centre for box in boxes], dtype=complex)
        self._sizes = np.array([box.size for box in boxes], dtype=complex)

    def take(self, centre: complex, size: complex, owner: Shape | None = None) -> None:
        self._owners.append(owner)
        self._centres, self._sizes = np.append(self._centres, centre), np.append(self._sizes, size)

    def ink(self, path: Path, number: int = -1) -> None:
        points = dense(path, 1.5)
        self._lines[self._cells(points)] = number
        for reach, weight in ((12, 1), (4, 4)):
            steps = np.arange(-reach, reach + 1, 2)
            cells = self._cells(points[::3, None] + np.add.outer(steps, 1j * steps).ravel())
            self._near[cells] = np.maximum(self._near[cells], weight)

    def clutter(self, spots: Points, size: complex) -> Any:
        """For a rectangle at each spot, the length of line under it, or `BLOCKED`."""
        spots = np.asarray(spots, dtype=complex)
        is_taken = overlap(spots[:, None], size + 7 + 1j, self._centres, self._sizes).any(axis=1)
        lengths = np.full(len(spots), BLOCKED)
        lengths[~is_taken] = self.length_under(spots[~is_taken], size)
        return lengths

    def beside_a_label(self, spots: Points, size: complex) -> Any:
        """Two that stand side by side would be read as a product."""
        labels = np.array([owner is None for owner in self._owners])
        return overlap(spots[:, None], size + 26, self._centres[labels], self._sizes[labels]).any(
            axis=1
        )

    def length_under(self, spots: Points, size: complex, but: int = 0) -> Any:
        """The same for all lines but one, whatever else is there."""
        corners = zip(*self._cells(spots - size / 2), *self._cells(spots + size / 2), strict=True)
        areas = (self._lines[x : right + 1, y : top + 1] for x, y, right, top in corners)
        return _GRAIN * np.array([np.count_nonzero(x[x != but] if but else x) for x in areas])

    def free_spot(self, near: complex, size: complex) -> complex:
        """The last resort: the nearest place with nothing in it, or nothing but a line."""
        turns = np.exp(2j * np.pi * np.arange(16) / 16)
        for reach in 1.25 ** np.arange(10, 45):
            if (cost := self.clutter(near + reach * turns, size)).min() < min(BLOCKED, reach / 4):
                break
        return complex(near + reach * turns[cost.argmin()])

    def resistance(self, path: Path, *ends: Shape) -> float:
        """The length of a path that crosses or crowds other lines, or `BLOCKED`."""
        points = dense(path, 3.0)
        low, high = geometry.bounds(points)
        close = overlap((low + high) / 2, high - low + _CLEARANCE, self._centres, self._sizes)
        others = [at for at in np.flatnonzero(close) if self._owners[at] not in ends]
        if overlap(points[:, None], _CLEARANCE, self._centres[others], self._sizes[others]).any():
            return BLOCKED
        for end in ends:
            points = points[
                ~overlap(points, 14 + 24j * (end.kind == "junction"), end.centre, end.size)
            ]
        return 0.8 * float(self._near[self._cells(points)].sum())

    def stem_resistance(self, path: Path, box: Shape, *, strict: bool = True) -> float:
        """The same for a short line out of a box. Unless `strict`, only shapes block it."""
        points = dense(path, 2.0)
        others = [at for at, x in enumerate(self._owners) if x is not box and (strict or x)]
        if overlap(points[:, None], 3 + 3j, self._centres[others], self._sizes[others]).any():
            return BLOCKED
        return 3.0 * np.count_nonzero(self._near[self._cells(points)] > 1)

    def route(self, tail: Shape, head: Shape, *, bend: bool = False, stiffness: float = 1) -> Path:
        """From centre to centre, as straight as may be. With `bend`, it bows to its left."""
        start, end = tail.centre, head.centre
        length, best, least = abs(end - start), [], BLOCKED
        lower = -1 if end.real >= start.real else 1
        shapes = [] if bend else [(0.0, 0.0)]
        shapes += [(s * h, s * h) for h in _BOWS for s in ((1, -1) if bend else (lower, -lower))]
        shapes += [(s * h, k * s * h) for h in _BOWS[2::2] for s in (1, -1) for k in (0, -1)]
        shapes += [(0, s * h) for h in _BOWS[2::2] for s in (1, -1)]
        for first, second in shapes:
            height = max(abs(first), abs(second))
            cost = stiffness * (6 * bool(height) + height / 5 + 12 * (first != second))
            cost += 12 * (bend and first < 0)
            if cost < least and height < 0.75 * length + 30:
                shoulder = 1 / 3 if height < 30 else max(0.12, min(0.3, 45 / length))
                path = bowed(start, end, first, second, shoulder)
                if (cost := cost + self.resistance(path, tail, head)) < least:
                    best, least = path, cost
        return best or self._detour(tail, head)

    def _detour(self, tail: Shape, head: Shape) -> Path:
        """The shortest way round the corners of whatever stands between."""
        start, end = tail.centre, head.centre
        others = np.array([owner not in (tail, head) for owner in self._owners])
        centres, sizes = self._centres[others], self._sizes[others]
        for most, gap in ((12, 26), (40, 18), (120, 12)):
            near = np.argsort(abs(centres - start) + abs(centres - end))[:most]
            half = sizes[near] / 2 + gap * (0.5 + 0.5j)
            corners = centres[near] + np.array([half, -half, half.conj(), -half.conj()])
            points = np.append([start, end], corners)
            graph = nx.Graph()
            graph.add_nodes_from(range(len(points)))
            for at, point in enumerate(points):
                seen = ~pierces(point, points[:at, None], centres, sizes + 7 + 7j).any(axis=1)
                steps = {to: abs(point - points[to]) for to in np.flatnonzero(seen)}
                graph.add_weighted_edges_from((at, to, d + 15) for to, d in steps.items() if d)
            if nx.has_path(graph, 0, 1):
                way = nx.shortest_path(graph, 0, 1, "weight")
                return geometry.rounded(list(points[way]), 12)
        return geometry.straight(start, end)  # hints have put boxes on one another

    def _cells(self, points: Points) -> tuple[Any, Any]:
        cells = (points - self._origin) / _GRAIN
        across, up = self._lines.shape
        return cells.real.clip(0, across - 1).astype(int), cells.imag.clip(0, up - 1).astype(int)


def trimmed(path: Path, *ends: Shape) -> Path:
    """Without what lies inside the shapes at its ends."""
    points = geometry.sampled(path, _SAMPLES)
    return geometry.cut(path, ~np.any([_holds(end, points) for end in ends], axis=0), _SAMPLES)


def _holds(shape: Shape, points: Points) -> Any:
    gap, half = points - shape.centre, shape.size / 2 + shape.look.pen * (0.5 + 0.5j)
    if shape.look.outline in ("ellipse", "dot"):
        return np.hypot(gap.real / half.real, gap.imag / half.imag) < 1
    radius = 10.0 if shape.look.outline == "rounded" else 0.01
    beyond = (
        (abs(gap.real) - half.real + radius).clip(0),
        (abs(gap.imag) - half.imag + radius).clip(0),
    )
    return np.hypot(*beyond) < radius
