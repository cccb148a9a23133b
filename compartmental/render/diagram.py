"""A flow diagram, ready to be saved or shown."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

import attrs

from compartmental.blocks.names import base_of
from compartmental.errors import DataError, ModelError, unknown_name
from compartmental.files import PathLike, write_file
from compartmental.network.linking import link
from compartmental.render.flowchart.dot import to_dot
from compartmental.render.flowchart.notes import finish
from compartmental.render.flowchart.pictures import painted, to_svg
from compartmental.render.flowchart.placement import placed, unplaced
from compartmental.render.flowchart.running import drawn
from compartmental.render.flowchart.sketch import Sketch
from compartmental.render.flowchart.sketching import Sketcher
from compartmental.render.flowchart.strata import sketch_of_strata
from compartmental.render.flowchart.subject import Source, Subject, subject_of
from compartmental.render.flowchart.tikz import to_tikz
from compartmental.render.layout import Layout

MOST_BOXES = 400


@attrs.frozen(repr=False)
class Diagram:
    """A flow diagram. It shows itself in Jupyter.

    Attributes:
        source: Its description in Graphviz's DOT language.
    """

    source: str
    _boxes: int = 0
    _placed: bool = False
    _sketch: Sketch | None = attrs.field(default=None, eq=False, kw_only=True)

    def save(self, path: PathLike) -> Path:
        """Write SVG, PNG, PDF, TikZ (`.tex`) or DOT, as the file's ending says."""
        kind = Path(path).suffix.lower().removeprefix(".")
        if kind in ("dot", "gv"):
            return write_file(path, self.source)
        if kind not in ("svg", "png", "pdf", "tex", "tikz"):
            raise DataError(
                f"Cannot tell what to draw for {str(path)!r}: end it in .svg, .png, .pdf, .tex or "
                ".dot."
            )
        return write_file(path, self.to_tikz() if kind in ("tex", "tikz") else self._draw(kind))

    def to_svg(self) -> str:
        """The `<svg>` element, as text."""
        document = self._draw("svg").decode()
        return document[document.index("<svg") :]

    def to_tikz(self) -> str:
        """A `tikzpicture` environment, which needs only the package `tikz`."""
        if (sketch := self._own_sketch()) is None:
            raise ModelError("TikZ is written from a model, and not from DOT text that was edited.")
        return to_tikz(sketch)

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def __repr__(self) -> str:
        return f"<Diagram of {self._boxes} compartments>"

    def _own_sketch(self) -> Sketch | None:
        """None, if a user has put other DOT text in its place."""
        if self._boxes > MOST_BOXES:
            raise ModelError(
                f"A picture of {self._boxes} compartments could not be read, and the limit is "
                f"{MOST_BOXES}. Keep strata folded, or save it as .dot."
            )
        return self._sketch if self._sketch and to_dot(self._sketch) == self.source else None

    def _draw(self, kind: str) -> bytes:
        if (sketch := self._own_sketch()) is None:
            return drawn(
                self.source, kind, "nop2" if self._placed and "pos=" in self.source else "dot"
            )
        return to_svg(sketch).encode() if kind == "svg" else painted(sketch, kind)


def draw(source: Source, layout: Layout) -> Diagram:
    return _drawn(subject_of(source, folded=layout.folded), layout, {})


def draw_strata(source: Source, name: str, layout: Layout) -> Diagram:
    return _finished(sketch_of_strata(source, name, layout))


def draw_difference(
    before: Source, after: Source, marks: Mapping[str, str], layout: Layout
) -> Diagram:
    """`marks` says which blocks to colour as "added", "removed" or "changed"."""
    old, new = (subject_of(source, folded=layout.folded) for source in (before, after))
    both = old.blueprint.blocks.keys() & new.blueprint.blocks.keys()
    shown = {}
    for name, mark in marks.items():
        root = (before if mark == "removed" else after).expansion.place(name).root
        for own in (name, root, base_of(root)):
            if own in old.blueprint.blocks or own in new.blueprint.blocks:
                shown[own] = "changed" if own in both else mark
                break
    gone = {**old.blueprint.compartments, **old.blueprint.flows}
    return _drawn(attrs.evolve(new, blueprint=link(gone | new.blueprint.blocks)), layout, shown)


def _drawn(subject: Subject, layout: Layout, marks: Mapping[str, str]) -> Diagram:
    boxes = subject.blueprint.compartments
    for name in (*layout.positions, *(name for group in layout.align for name in group)):
        if name not in boxes:
            raise ModelError(unknown_name("compartment in the diagram", name, boxes))
    sketch = Sketcher(subject, layout, marks).sketch
    if len(boxes) > MOST_BOXES:
        return Diagram(to_dot(unplaced(sketch)), len(boxes))
    return _finished(placed(sketch, layout))


def _finished(sketch: Sketch) -> Diagram:
    finish(sketch)
    return Diagram(to_dot(sketch), len(sketch.boxes), placed=True, sketch=sketch)
