"""The parts of a diagram. Points are complex numbers, in printer's points, with y upwards."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import attrs

from compartmental.render.flowchart.geometry import sampled
from compartmental.render.flowchart.lettering import extent

INK, QUIET, BLUE = "#222222", "#707070", "#0072b2"
MARKS = {"added": "#007a58", "removed": "#b5b5b5", "changed": "#9a3b9c"}
RATE_SIZE, DETAIL_SIZE, BADGE = 12.0, 9.5, 13.0
FRAME_LINE, FRAME_FILL, FRAME_TEXT = "#c8c8c8", "#f7f7f7", "#555555"


class Look(NamedTuple):
    """How a kind of shape is drawn. Its outline is "rounded", "square", "ellipse", "dot" or ""."""

    outline: str = ""
    font_size: float = 11.0
    text: str = INK
    line: str = INK
    fill: str = "#ffffff"
    pen: float = 1.0


LOOKS = {
    "compartment": Look("rounded", 14),
    "infected": Look("rounded", 14, line="#b34700", fill="#fbdcc8", pen=1.8),
    "level": Look("square", 14, line=BLUE, fill="#e2f0f9"),
    "tally": Look("square", 14, line=QUIET),
    "driver": Look("ellipse", 12, line=BLUE),
    "junction": Look("dot", fill=INK),
    "stub": Look(text="#606060"),
    "offshoot": Look(),
    "badge": Look("ellipse", 9, text="#ffffff", pen=0.5),
    "cell": Look("square", 10, line="#ffffff"),
    "note": Look(font_size=11.5),
}
BOXES = ("compartment", "infected", "level", "tally")


class Stroke(NamedTuple):
    """How a kind of arrow is drawn. Its head is "normal", "empty", "vee" or "none"."""

    head: str = "normal"
    head_size: float = 7.0
    dashes: str = ""
    line: str = INK
    pen: float = 1.0


STROKES = {
    "flow": Stroke(),
    "feed": Stroke("none"),
    "event": Stroke(head_size=8, dashes="dashed", pen=1.6),
    "production": Stroke("empty", dashes="dotted", pen=1.2),
    "offshoot": Stroke("empty", 6, "dotted"),
    "influence": Stroke("vee", 6, "dashed", BLUE, 0.9),
    "stub": Stroke(head_size=5.5, line="#808080", pen=0.8),
}
PASSAGES = ("flow", "feed", "production", "event")
"""The kinds of arrow that lead from box to box."""


class Badge(NamedTuple):
    """The sign of one intervention."""

    letter: str
    colour: str
    name: str


class Text(NamedTuple):
    markup: str
    centre: complex
    size: float
    colour: str


@attrs.define(eq=False)
class Shape:
    """A box, a point or a piece of text.

    Attributes:
        name: The block that it stands for.
        detail: A second line, such as "3 stages".
        is_stack: Whether it stands for several strata or stages.
        stratum: Its labels, where strata are drawn side by side.
        family: What it shares with the same compartment in the other strata.
        anchor: The shape that it should move with.
    """

    kind: str
    label: str = ""
    population: str | None = None
    name: str = ""
    detail: str = ""
    is_stack: bool = False
    stratum: tuple[str, ...] = ()
    family: str = ""
    badges: tuple[Badge, ...] = ()
    look: Look = attrs.Factory(lambda self: LOOKS[self.kind], takes_self=True)
    centre: complex = 0j
    size: complex = attrs.Factory(lambda self: self._fitting(), takes_self=True)
    anchor: Shape | None = None

    def _fitting(self) -> complex:
        text = extent(self.label, self.look.font_size)
        if self.kind in BOXES:
            width = max(46, text.real + 18, extent(self.detail, DETAIL_SIZE).real + 12)
            return complex(width, 38 if self.detail else 30) + (8 + 8j) * self.is_stack
        if self.kind == "driver":
            return complex(max(30, 1.15 * text.real + 14), 25)
        if self.kind == "badge":
            return complex(max(BADGE, text.real + 5), BADGE)
        return 3.6 + 3.6j if self.kind == "junction" else text

    def texts(self) -> Iterator[Text]:
        if self.label:
            rise = 6j if self.detail else 0
            yield Text(self.label, self.centre + rise, self.look.font_size, self.look.text)
        if self.detail:
            yield Text(self.detail, self.centre - 10j, DETAIL_SIZE, FRAME_TEXT)


@attrs.define(eq=False)
class Arrow:
    """A line between two shapes.

    Attributes:
        joint: A point on it at which influences land.
        path: The control points of cubic Bézier curves, from the tail's edge to the head's.
    """

    tail: Shape
    head: Shape
    kind: str
    label: str = ""
    name: str = ""
    infects: bool = False
    is_delayed: bool = False
    badges: tuple[Badge, ...] = ()
    joint: Shape | None = None
    stroke: Stroke = attrs.Factory(lambda self: STROKES[self.kind], takes_self=True)
    path: list[complex] = attrs.Factory(list)
    label_centre: complex = 0j

    def texts(self) -> Iterator[Text]:
        if self.label:
            yield Text(self.label, self.label_centre, RATE_SIZE, self.stroke.line)


class Frame(NamedTuple):
    population: str
    low: complex
    high: complex
    title: Text


class Note(NamedTuple):
    markup: str
    badge: Badge | None = None
    colour: str = INK


@attrs.define
class Sketch:
    """All that a diagram shows. Once it is placed, it lies between 0 and `size`."""

    shapes: list[Shape] = attrs.Factory(list)
    arrows: list[Arrow] = attrs.Factory(list)
    notes: list[Note] = attrs.Factory(list)
    footnotes: dict[str, str] = attrs.Factory(dict)
    remarks: list[Note] = attrs.Factory(list)
    frames: list[Frame] = attrs.Factory(list)
    size: complex = 0j

    @property
    def boxes(self) -> list[Shape]:
        return [shape for shape in self.shapes if shape.kind in BOXES]

    def add(self, shape: Shape) -> Shape:
        self.shapes.append(shape)
        return shape

    def footnote(self, markup: str) -> str:
        """The number that stands on an arrow for a label."""
        return self.footnotes.setdefault(markup, f"[{len(self.footnotes) + 1}&#93;")

    def all_notes(self) -> list[Note]:
        numbered = [Note(f"{mark} {label}") for label, mark in self.footnotes.items()]
        return [*self.notes, *numbered, *self.remarks]

    def add_badge(self, badge: Badge, centre: complex, anchor: Shape | None = None) -> Shape:
        look = LOOKS["badge"]._replace(line=badge.colour, fill=badge.colour)
        home = anchor.population if anchor else None
        return self.add(
            Shape("badge", badge.letter, home, badge.name, look=look, centre=centre, anchor=anchor)
        )

    def corners(self) -> list[complex]:
        """Points that span everything."""
        boxes = [(shape.centre, shape.size) for shape in self.shapes]
        boxes += [(a.label_centre, extent(a.label, RATE_SIZE)) for a in self.arrows if a.label]
        return [
            *(centre + sign * size / 2 for centre, size in boxes for sign in (1, -1)),
            *(point for arrow in self.arrows for point in sampled(arrow.path, 12)),
            *(corner for frame in self.frames for corner in (frame.low, frame.high)),
        ]

    def shift(self, by: complex) -> None:
        for shape in self.shapes:
            shape.centre += by
        for arrow in self.arrows:
            arrow.path, arrow.label_centre = [p + by for p in arrow.path], arrow.label_centre + by
        self.frames = [
            Frame(name, low + by, high + by, title._replace(centre=title.centre + by))
            for name, low, high, title in self.frames
        ]
