"""A placed sketch as DOT. Nodes have generated keys, so a user's text appears in labels only."""

from __future__ import annotations

import graphviz

from compartmental.render.flowchart.geometry import cut, sampled
from compartmental.render.flowchart.sketch import (
    DETAIL_SIZE,
    FRAME_FILL,
    FRAME_LINE,
    RATE_SIZE,
    Arrow,
    Shape,
    Sketch,
)

FONT = "STIXGeneral,Times New Roman,Times,serif"
_OUTLINES = {
    "rounded": {"shape": "box", "style": "rounded,filled"},
    "square": {"shape": "rect", "style": "filled"},
    "ellipse": {"shape": "ellipse", "style": "filled"},
    "dot": {"shape": "point"},
    "": {"shape": "plaintext"},
}
_DELAYED_HEAD = 2.05  # times the length of a plain one


def to_dot(sketch: Sketch, *, lettered: bool = True) -> str:
    """Each node, edge and cluster has an `id` that gives its place in the sketch."""
    keys = {shape: f"node{at}" for at, shape in enumerate(sketch.shapes)}
    graph = graphviz.Digraph(
        "flows",
        graph_attr={
            "layout": "nop2",
            "fontname": FONT,
            "notranslate": "true",
            "pad": "0" if not lettered else "0.1",
        },
        node_attr={"fontname": FONT, "fixedsize": "shape", "margin": "0", "label": ""},
        edge_attr={"fontname": FONT, "fontsize": f"{RATE_SIZE:g}"},
    )
    framed = {frame.population for frame in sketch.frames}
    for at, frame in enumerate(sketch.frames):
        with graph.subgraph(name=f"cluster_{at}") as group:
            box = f"{_point(frame.low)},{_point(frame.high)}"
            group.attr(
                id=f"frame{at}",
                bb=box,
                style="rounded,filled",
                color=FRAME_LINE,
                fillcolor=FRAME_FILL,
            )
            if lettered:
                markup, centre, size, colour = frame.title
                group.attr(
                    label=f"<{markup}>", lp=_point(centre), fontsize=f"{size:g}", fontcolor=colour
                )
            for shape in (shape for shape in sketch.shapes if shape.population == frame.population):
                group.node(keys[shape], id=keys[shape], **_node(shape, lettered))
    for shape in (shape for shape in sketch.shapes if shape.population not in framed):
        graph.node(keys[shape], id=keys[shape], **_node(shape, lettered))
    for at, arrow in enumerate(sketch.arrows):
        graph.edge(keys[arrow.tail], keys[arrow.head], id=f"edge{at}", **_edge(arrow, lettered))
    for at, corner in enumerate(() if lettered else (0j, sketch.size)):
        graph.node(f"corner{at}", pos=_point(corner), shape="point", width="0", style="invis")
    if not sketch.size:
        graph.graph_attr.update(layout="dot", rankdir="LR")
        graph.attr(label=f"<{'<BR/>'.join(note.markup for note in sketch.all_notes())}>")
    return str(graph.source)


def _node(shape: Shape, lettered: bool) -> dict[str, str]:
    look, size = shape.look, shape.size - (8 + 8j) * shape.is_stack
    style = _OUTLINES[look.outline] | _tooltip(shape.name)
    style |= {
        "pos": _point(shape.centre),
        "width": _inches(size.real),
        "height": _inches(size.imag),
    }
    if look.outline:
        fill = look.line if look.outline == "dot" else look.fill
        style |= {"color": look.line, "fillcolor": fill, "penwidth": f"{look.pen:g}"}
    if shape.is_stack:
        style |= {"peripheries": "2", "penwidth": f"{min(look.pen, 1.2):g}"}
    if lettered and shape.label:
        detail = f'<BR/><FONT POINT-SIZE="{DETAIL_SIZE:g}">{shape.detail}</FONT>' * bool(
            shape.detail
        )
        style |= {
            "label": f"<{shape.label}{detail}>",
            "fontsize": f"{look.font_size:g}",
            "fontcolor": look.text,
        }
    return style


def _edge(arrow: Arrow, lettered: bool) -> dict[str, str]:
    stroke, path, tip = arrow.stroke, arrow.path, ""
    if stroke.head != "none" and path:
        length = stroke.head_size * (_DELAYED_HEAD if arrow.is_delayed else 1) + stroke.pen
        tip, path = (
            f"e,{_point(path[-1])} ",
            cut(path, abs(sampled(path, 400) - path[-1]) > length, 400),
        )
    style = _tooltip(arrow.name) | {
        "arrowhead": stroke.head + "noneteetee" * arrow.is_delayed,
        "arrowsize": f"{stroke.head_size / 10:g}",
        "color": stroke.line,
        "penwidth": f"{stroke.pen:g}",
    }
    if path:
        style["pos"] = tip + " ".join(map(_point, path))
    if stroke.dashes:
        style["style"] = stroke.dashes
    if lettered and arrow.label:
        style |= {
            "label": f"<{arrow.label}>",
            "lp": _point(arrow.label_centre),
            "fontcolor": stroke.line,
        }
    return style


def _tooltip(name: str) -> dict[str, str]:
    printable = "".join(c if c.isprintable() else " " for c in name)
    return {"tooltip": graphviz.escape(printable.replace("&", "&amp;"))} if name else {}


def _inches(points: float) -> str:
    return f"{max(points, 1) / 72:.3f}"


def _point(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"
