"""A flow diagram, ready to be saved or shown."""

from __future__ import annotations

import importlib.util
import os
import re
import sys
import tempfile
import threading
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from html import escape
from pathlib import Path

import attrs

from compartmental.blocks.names import base_of
from compartmental.equations.system import System
from compartmental.errors import DataError, ModelError, unknown_name
from compartmental.files import PathLike, write_file
from compartmental.forks import hold_across_forks
from compartmental.network.blueprint import Blueprint
from compartmental.network.linking import link
from compartmental.render.dot import to_dot
from compartmental.render.folding import fold
from compartmental.render.layout import Layout
from compartmental.render.sketch import Sketch

MOST_BOXES = 400
_LARGEST_PNG = 60  # inches
_SCRIPT = re.compile(rb'baseline-shift="(?P<way>sub|super)" font-size="(?P<size>[0-9.]+)"')
_DRAWING = threading.Lock()  # Graphviz keeps global state
hold_across_forks(_DRAWING)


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
        with _DRAWING, _bundled_fonts(), _quiet_font_warnings():
            picture = bytes(graph.draw(format=kind, prog="nop2" if self._placed else "dot"))
        return _SCRIPT.sub(_shrunk, picture) if kind == "svg" else picture


def _shrunk(script: re.Match[bytes]) -> bytes:
    """Graphviz's SVG sets scripts at full size, with an attribute that some browsers ignore."""
    size = float(script["size"])
    shift = size * (0.2 if script["way"] == b"sub" else -0.35)
    return b'dy="%.1f" font-size="%.1f"' % (shift, 0.8 * size)


def draw(system: System, layout: Layout, marks: Mapping[str, str] | None = None) -> Diagram:
    """`marks` says which blocks to colour as "added", "removed" or "changed"."""
    blueprint, marks = system.blueprint, dict(marks or {})
    copies = Counter(map(base_of, blueprint.compartments))
    if layout.folded and copies.keys() != blueprint.compartments.keys():
        system = System(fold(blueprint))
        marks = {base_of(name): mark for name, mark in marks.items()}
    else:
        copies.clear()
    for name in (*layout.positions, *(name for group in layout.align for name in group)):
        if name not in system.position:
            raise ModelError(unknown_name("compartment in the diagram", name, system.states))
    sketch = Sketch(system, layout, marks, copies)
    return Diagram(to_dot(sketch, layout), len(system.states), bool(layout.positions))


def draw_difference(
    before: Blueprint, after: Blueprint, marks: Mapping[str, str], layout: Layout
) -> Diagram:
    if layout.folded:
        before, after = fold(before), fold(after)
        both = before.blocks.keys() & after.blocks.keys()
        marks = {base_of(n): "changed" if base_of(n) in both else m for n, m in marks.items()}
    drawn = {**before.compartments, **before.flows}
    return draw(System(link(drawn | after.blocks)), layout, marks)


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


@contextmanager
def _quiet_font_warnings() -> Iterator[None]:
    """The font library in the wheel objects, harmlessly, to newer systems' sample settings."""
    with tempfile.TemporaryFile() as log:
        try:
            saved = os.dup(2)
        except OSError:  # there is no standard error to keep clean
            yield
            return
        os.dup2(log.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(saved, 2)
            os.close(saved)
            log.seek(0)
            lines = log.read().decode(errors="replace").splitlines(keepends=True)
            sys.stderr.writelines(line for line in lines if not line.startswith("Fontconfig"))
