"""The notes under a diagram, wrapped to its width, and the margins around both."""

from __future__ import annotations

from compartmental.render.flowchart.geometry import bounds
from compartmental.render.flowchart.lettering import extent, wrapped
from compartmental.render.flowchart.sketch import BADGE, LOOKS, Note, Shape, Sketch

_SIZE = LOOKS["note"].font_size
_LINE, _GUTTER, _INDENT, _MARGIN = 17.0, 22.0, BADGE + 9, 8 + 8j
_NARROWEST = 380.0
_MOST_LINES = 4
_TALLEST = 1.55  # times the width


def finish(sketch: Sketch) -> None:
    """Adds the notes as shapes, and moves everything to lie between 0 and the sketch's size."""
    low, high = bounds(sketch.corners() or [0j])
    width = max((high - low).real, _NARROWEST)
    columns = max(1, int(width // 45))
    column, y = columns, low.imag
    for note in sketch.all_notes():
        lines = _lines(note, width)
        length = extent(lines[0], _SIZE).real + _GUTTER
        is_alone = len(lines) > 1 or note.badge is not None
        span = columns if is_alone else min(columns, int(length // (width / columns)) + 1)
        if column + span > columns:
            column, y = 0, y - _LINE
        left = low.real + 2 + column * width / columns
        if note.badge:
            badge = sketch.add_badge(note.badge, complex(left + BADGE / 2 + 1, y))
            badge.centre += max(0, badge.size.real - BADGE) / 2
        for at, line in enumerate(lines):
            y -= _LINE * bool(at)
            shape = sketch.add(Shape("note", line, look=LOOKS["note"]._replace(text=note.colour)))
            shape.centre = complex(left + _INDENT * bool(at or note.badge) + shape.size.real / 2, y)
        column += span
    low, high = bounds(sketch.corners() or [0j])
    size = high - low + 2 * _MARGIN
    spare = max(0.0, size.imag / _TALLEST - size.real)
    sketch.shift(_MARGIN + spare / 2 - low)
    sketch.size = size + spare


def _lines(note: Note, width: float) -> list[str]:
    if extent(note.markup, _SIZE).real + _INDENT * bool(note.badge) <= width:
        return [note.markup]
    lines = wrapped(note.markup, _SIZE, width - _INDENT)
    if len(lines) > _MOST_LINES:
        lines[_MOST_LINES - 1 :] = [f"{lines[_MOST_LINES - 1]} …"]
    return lines
