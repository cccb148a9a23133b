"""A flow diagram, ready to be saved or shown."""

from __future__ import annotations

import importlib.util
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path

import attrs

from compartmental.assembly.system import System
from compartmental.blocks.quantities import Compartment
from compartmental.errors import DataError, ModelError
from compartmental.files import PathLike, write_file
from compartmental.render.dot import to_dot
from compartmental.render.layout import Layout
from compartmental.render.sketch import Sketch

MOST_BOXES = 400
_LARGEST_PNG = 60  # inches


@attrs.frozen(repr=False)
class Diagram:
    """A flow diagram. It shows itself in Jupyter.

    Attributes:
        source: Its description in Graphviz's DOT language.
    """

    source: str
    _boxes: int = 0
    _placed: bool = False

    def save(self, path: PathLike) -> Path:
        """Write SVG, PNG, PDF or DOT, as the file's ending says."""
        kind = Path(path).suffix.lower().removeprefix(".")
        if kind in ("dot", "gv"):
            return write_file(path, self.source)
        if kind not in ("svg", "png", "pdf"):
            raise DataError(
                f"Cannot tell what to draw for {str(path)!r}: end it in .svg, .png, .pdf or .dot."
            )
        return write_file(path, self._draw(kind))

    def to_svg(self) -> str:
        """The `<svg>` element, as text."""
        document = self._draw("svg").decode()
        return document[document.index("<svg") :]

    def _repr_svg_(self) -> str:
        return self.to_svg()

    def __repr__(self) -> str:
        return f"<Diagram of {self._boxes} compartments>"

    def _draw(self, kind: str) -> bytes:
        import pygraphviz

        if self._boxes > MOST_BOXES:
            raise ModelError(
                f"A picture of {self._boxes} compartments could not be read, and the limit is "
                f"{MOST_BOXES}. Keep strata folded, or save it as .dot."
            )
        graph = pygraphviz.AGraph(string=self.source)
        if kind == "png":
            graph.graph_attr.update(dpi="200", size=f"{_LARGEST_PNG},{_LARGEST_PNG}")
        with _bundled_fonts():
            return bytes(graph.draw(format=kind, prog="nop2" if self._placed else "dot"))


def draw(system: System, layout: Layout) -> Diagram:
    for name in (*layout.positions, *(name for group in layout.align for name in group)):
        system.blueprint.select(name, "compartment", Compartment)
    sketch = Sketch(system, layout)
    return Diagram(to_dot(sketch, layout), len(system.states), bool(layout.positions))


@contextmanager
def _bundled_fonts() -> Iterator[None]:
    """Show Graphviz matplotlib's fonts, so that Greek letters print on a machine that has none."""
    spec = importlib.util.find_spec("matplotlib")
    if "FONTCONFIG_FILE" in os.environ or spec is None or spec.origin is None:
        yield
        return
    folders = [Path(spec.origin).parent / "mpl-data" / "fonts" / "ttf", Path("/usr/share/fonts")]
    entries = "".join(f"<dir>{escape(str(folder))}</dir>" for folder in folders)
    with tempfile.TemporaryDirectory() as scratch:
        settings = Path(scratch, "fonts.conf")
        cache = '<cachedir prefix="xdg">compartmental/fonts</cachedir>'
        settings.write_text(f"<fontconfig>{entries}{cache}</fontconfig>", encoding="utf-8")
        os.environ["FONTCONFIG_FILE"] = str(settings)
        try:
            yield
        finally:
            os.environ.pop("FONTCONFIG_FILE", None)
