"""SVG, PNG and PDF. Graphviz draws the lines, and the text is set here.

Graphviz sets text well only where it has Pango and cairo, which not all of its wheels do. Its SVG
and JSON writers are in every build, and matplotlib brings its own fonts.
"""

from __future__ import annotations

import io
import json
import re
from collections.abc import Iterator
from html import escape
from typing import Any

from compartmental.render.flowchart.dot import FONT, to_dot
from compartmental.render.flowchart.lettering import lettered
from compartmental.render.flowchart.running import drawn
from compartmental.render.flowchart.sketch import Sketch, Text

MOST_PIXELS = 5000
_DPI = 200
_PIXELS_PER_POINT = 4 / 3  # in a browser
_DASHES = {"dashed": (5, 2.5), "dotted": (1, 3)}
_FAMILIES = "STIXGeneral", "DejaVu Serif", "DejaVu Sans"
_OTHER_SCRIPTS = re.compile("CJK|Arial Unicode|YaHei|PingFang|Hiragino Sans|Malgun|Nirmala")


def _texts(sketch: Sketch) -> dict[str, list[Text]]:
    return {
        **{f"node{at}": list(shape.texts()) for at, shape in enumerate(sketch.shapes)},
        **{f"edge{at}": list(arrow.texts()) for at, arrow in enumerate(sketch.arrows)},
        **{f"frame{at}": [frame.title] for at, frame in enumerate(sketch.frames)},
    }


def to_svg(sketch: Sketch) -> str:
    texts = _texts(sketch)

    def with_text(group: re.Match[str]) -> str:
        own = "".join(line for text in texts.get(group[2], ()) for line in _svg_text(text))
        return group[1] + own + group[3]

    document = drawn(to_dot(sketch, lettered=False), "svg").decode()
    document = re.sub(
        r'(<g id="(\w+)" class="(?:node|edge|cluster)">.*?)(</a>|</g>)',
        with_text,
        document,
        flags=re.S,
    )
    shrink = min(1, (MOST_PIXELS - 2) / _PIXELS_PER_POINT / max(sketch.size.real, sketch.size.imag))
    size = (
        f'<svg width="{shrink * sketch.size.real:.0f}pt" height="{shrink * sketch.size.imag:.0f}pt"'
    )
    return re.sub(r'<svg width="[^"]*" height="[^"]*"', size, document, count=1)


def _svg_text(text: Text) -> Iterator[str]:
    for span, at in lettered(text.markup, text.centre, text.size):
        style = ' font-style="italic"' * span.is_italic
        # A set length keeps it in its place in any font.
        style += f' textLength="{span.width(text.size):.1f}" lengthAdjust="spacingAndGlyphs"'
        yield (
            f'<text text-anchor="start" x="{at.real:.1f}" y="{-at.imag:.1f}" font-family="{FONT}" '
            f'font-size="{span.size(text.size):.1f}" fill="{text.colour}"{style}>'
            f"{escape(span.text)}</text>\n"
        )


def painted(sketch: Sketch, kind: str) -> bytes:
    """As "png" or "pdf"."""
    import matplotlib
    from matplotlib.figure import Figure
    from matplotlib.font_manager import FontProperties, fontManager
    from matplotlib.text import Text as Lettering
    from matplotlib.transforms import Affine2D

    graph = json.loads(drawn(to_dot(sketch, lettered=False), "json"))
    others = sorted(filter(_OTHER_SCRIPTS.search, fontManager.get_font_names()))
    settings: Any = matplotlib.rcParamsDefault | {"pdf.fonttype": 42, "text.hinting": "none"}
    del settings["backend"]
    with matplotlib.rc_context(settings):
        figure = Figure((sketch.size.real / 72, sketch.size.imag / 72))
        points = Affine2D().scale(1 / 72) + figure.dpi_scale_trans
        for part in (*graph.get("objects", ()), *graph.get("edges", ())):
            for key in ("_draw_", "_hdraw_"):
                for patch in _patches(part.get(key, ())):
                    patch.set_transform(points)
                    figure.add_artist(patch)
        for text in (text for own in _texts(sketch).values() for text in own):
            for span, at in lettered(text.markup, text.centre, text.size):
                style: Any = "italic" if span.is_italic else "normal"
                font = FontProperties(
                    family=[*_FAMILIES, *others], style=style, size=span.size(text.size)
                )
                figure.add_artist(
                    Lettering(
                        at.real,
                        at.imag,
                        span.text,
                        color=text.colour,
                        fontproperties=font,
                        transform=points,
                        parse_math=False,
                    )
                )
        picture = io.BytesIO()
        dpi = min(_DPI, int(72 * MOST_PIXELS / max(sketch.size.real, sketch.size.imag)))
        undated = {"CreationDate": None} if kind == "pdf" else None
        figure.savefig(picture, format=kind, dpi=max(1, dpi), metadata=undated)
    return picture.getvalue()


def _patches(operations: list[dict[str, Any]]) -> Iterator[Any]:
    """Graphviz's drawing operations. Those with a capital letter are filled."""
    from matplotlib.patches import Ellipse, PathPatch, Polygon
    from matplotlib.path import Path

    colours, width, dashes = {"c": "none", "C": "none"}, 1.0, None
    for each in operations:
        op, corners = each["op"], each.get("points", [])
        if op in colours:
            colours[op] = each.get("color", "none")
        elif op == "S":
            if pen := re.fullmatch(r"setlinewidth\((.*)\)", each["style"]):
                width = float(pen[1])
            else:
                dashes = _DASHES.get(each["style"])
        elif op in "eEpPbBL":
            style = {
                "edgecolor": colours["c"],
                "facecolor": colours["C"] if op in "EPB" else "none",
                "linewidth": width,
                "linestyle": (0, dashes) if dashes else "-",
            }
            if op in "eE":
                x, y, across, up = each["rect"]
                yield Ellipse((x, y), 2 * across, 2 * up, **style)  # type: ignore[arg-type]
            elif op in "bB":
                codes = [Path.MOVETO] + [Path.CURVE4] * (len(corners) - 1)
                yield PathPatch(Path(corners, codes), **style)
            else:
                yield Polygon(corners, closed=op != "L", **style)
