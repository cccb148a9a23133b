"""Places a diagram's shapes and labels, in points, from the grid that a user gave."""

from __future__ import annotations

import cmath
from collections.abc import Iterable, Mapping

import numpy as np

from compartmental.equations.evaluation import Array
from compartmental.render.sketch import Arrow, Shape, Sketch, text_width

COLUMN, ROW = 118.0, 84.0
BOX = complex(46, 30)
_LETTER, _LINE = 6.2, 15.0


class Placement:
    """Points are complex numbers. Each small part takes the spot that is clearest when it comes."""

    def __init__(self, sketch: Sketch, grid: Mapping[str, tuple[float, ...]]) -> None:
        self._sketch = sketch
        self.centres = {key: complex(x * COLUMN, -y * ROW) for key, (x, y) in grid.items()}
        self.bends: dict[int, complex] = {}
        """The control point of each arrow that curves, by its place in the sketch."""
        self.labels: dict[int, complex] = {}
        self._taken: list[tuple[complex, complex]] = []
        shapes = list(sketch.shapes.values())
        self._place_rest([s for s in shapes if s.kind in ("compartment", "infected")])
        self._taken = [(centre, size_of(sketch.shapes[k])) for k, centre in self.centres.items()]
        for shape in shapes:
            if shape.kind == "junction":
                self._place_junction(shape)
        for kinds in (("flow", "feed"), ("production",), ("influence",)):
            for at, arrow in enumerate(sketch.arrows):
                if arrow.kind in kinds and arrow.tail in self.centres:
                    self._route(at, arrow)
        for at, arrow in enumerate(sketch.arrows):
            if arrow.label:
                self._place_label(at, arrow)
        for at, arrow in enumerate(sketch.arrows):
            if arrow.tail not in self.centres or arrow.head not in self.centres:
                self._place_satellite(arrow)
                self._taken += [(point, 4 + 4j) for point in self.path(at, 9)]

    def frame(self, keys: Iterable[str]) -> tuple[complex, complex]:
        """The corners of a box around some shapes and the labels between them."""
        inside = set(keys)
        boxes = [(self.centres[key], size_of(self._sketch.shapes[key])) for key in inside]
        for at, centre in self.labels.items():
            arrow = self._sketch.arrows[at]
            if {arrow.tail, arrow.head} <= inside:
                boxes.append((centre, _text_size(arrow.label)))
        corners = [centre + sign * size / 2 for centre, size in boxes for sign in (1, -1)]
        xs, ys = [corner.real for corner in corners], [corner.imag for corner in corners]
        return complex(min(xs) - 10, min(ys) - 8), complex(max(xs) + 10, max(ys) + 22)

    def title(self, low: complex, high: complex, text: str) -> complex:
        """A clear spot along the top of a frame."""
        size = complex(_LETTER * len(text) + 8, _LINE)
        first, last = low.real + 4 + size.real / 2, high.real - 4 - size.real / 2
        spots = [first, last, *(first + (last - first) * step / 12 for step in range(1, 12))]
        return self._clearest([complex(x, high.imag - 11) for x in spots], size)

    def path(self, at: int, points: int = 24) -> list[complex]:
        arrow = self._sketch.arrows[at]
        start, end = self.centres[arrow.tail], self.centres[arrow.head]
        return _curve(start, self.bends.get(at, (start + end) / 2), end, points)

    def _place_rest(self, boxes: list[Shape]) -> None:
        bottom = min(centre.imag for centre in self.centres.values()) - 1.3 * ROW
        for column, shape in enumerate(s for s in boxes if s.key not in self.centres):
            self.centres[shape.key] = complex(column * COLUMN, bottom)

    def _place_junction(self, shape: Shape) -> None:
        solid = [arrow for arrow in self._sketch.arrows if arrow.kind != "influence"]
        sources = [self.centres[arrow.tail] for arrow in solid if arrow.head == shape.key]
        targets = [self.centres[arrow.head] for arrow in solid if arrow.tail == shape.key]
        start = sum(sources or targets) / len(sources or targets)
        end = sum(targets) / len(targets) if sources and targets else start + COLUMN
        spot = start + 0.36 * (end - start)
        aside = 1j * (end - start) / (abs(end - start) or 1)
        spots = [spot + shift * aside for shift in (0, 26, -26, 44, -44)]
        self.centres[shape.key] = self._clearest(spots, complex(8, 8))

    def _route(self, at: int, arrow: Arrow) -> None:
        start, end = self.centres[arrow.tail], self.centres[arrow.head]
        middle, aside = (start + end) / 2, 1j * (end - start) / (abs(end - start) or 1)
        boxes = [
            (centre, size_of(self._sketch.shapes[key]) + complex(14, 14))
            for key, centre in self.centres.items()
            if key not in (arrow.tail, arrow.head)
        ]
        lines = [box for box in self._taken if box[1].real < 5]
        lines = [box for box in lines if abs(box[0] - middle) < abs(end - start) / 2 + 100]
        opposed = any((a.head, a.tail) == (arrow.tail, arrow.head) for a in self._sketch.arrows)

        def cost(shift: float) -> float:
            points = _curve(start, middle + shift * aside, end, 30)
            hits = np.count_nonzero(_overlaps(points, 2 + 2j, boxes))
            near = np.count_nonzero(_overlaps(points[6:-6], 4 + 4j, lines))
            return float(40 * hits + 4 * near + abs(shift) / 12)

        shifts = [side * size for size in (30, 55, 80, 110, 150, 200) for side in (1, -1)]
        if shift := min(shifts[::2] if opposed else [0, *shifts], key=cost):
            self.bends[at] = middle + shift * aside
        self._taken += [(point, 4 + 4j) for point in self.path(at, int(abs(end - start) / 5) + 2)]

    def _place_label(self, at: int, arrow: Arrow) -> None:
        size, path = _text_size(arrow.label), self.path(at, 21)
        spots = []
        for step in (10, 9, 11, 8, 12, 6, 14, 4, 16):
            aside = 1j * cmath.rect(1, cmath.phase(path[step + 1] - path[step - 1]))
            aside *= 1 if aside.imag >= 0 else -1
            reach = (abs(aside.real) * size.real + abs(aside.imag) * size.imag) / 2 + 2.5
            spots += [path[step] + side * reach * aside for side in (1, -1)]
        self.labels[at] = self._clearest(spots, size)

    def _place_satellite(self, arrow: Arrow) -> None:
        """A stub's end or a forcing function, next to the shape that it belongs to."""
        leaving = arrow.tail in self.centres
        key, anchor = (arrow.head, arrow.tail) if leaving else (arrow.tail, arrow.head)
        size, home = size_of(self._sketch.shapes[key]), self.centres[anchor]
        own = size_of(self._sketch.shapes[anchor])
        clear = (own + size) / 2 + complex(18, 17)
        up = -clear.imag if leaving and arrow.kind == "stub" else clear.imag
        ways = [(0, 1), (0.6, 1), (-0.6, 1), (0, -1), (-1, 0), (1, 0), (0.6, -1), (-0.6, -1)]
        spots = [home + complex(x * clear.real, y * up) for x, y in ways]
        others = [box for box in self._taken if box[0] != home and abs(box[0] - home) < 120]

        def crossings(spot: complex) -> int:
            stem = [home + share * (spot - home) for share in (0.5, 0.6, 0.7)]
            return int(np.count_nonzero(_overlaps(stem, 6 + 6j, others)))

        self.centres[key] = self._clearest(sorted(spots, key=crossings), size)

    def _clearest(self, spots: list[complex], size: complex) -> complex:
        best = spots[int(_overlaps(spots, size, self._taken).sum(axis=1).round(6).argmin())]
        self._taken.append((best, size))
        return best


def size_of(shape: Shape) -> complex:
    if shape.kind == "junction":
        return 4 + 4j
    text = _text_size(shape.label)
    if shape.kind in ("birth", "death", "elsewhere"):
        return text
    return complex(max(BOX.real, 1.3 * text.real + 12), BOX.imag)


def _text_size(markup: str) -> complex:
    return complex(_LETTER * text_width(markup) + 4, _LINE)


def _curve(start: complex, bend: complex, end: complex, points: int) -> list[complex]:
    shares = [step / (points - 1) for step in range(points)]
    return [(1 - s) ** 2 * start + 2 * s * (1 - s) * bend + s * s * end for s in shares]


def _overlaps(spots: list[complex], size: complex, boxes: list[tuple[complex, complex]]) -> Array:
    """The area that a box at each spot (row) would share with each of the boxes (column)."""
    centres, sizes = np.array(boxes, dtype=complex).reshape(-1, 2).T
    reach, gap = (size + sizes) / 2, np.array(spots)[:, None] - centres
    shared: Array = (reach.real - abs(gap.real)).clip(0) * (reach.imag - abs(gap.imag)).clip(0)
    return shared
