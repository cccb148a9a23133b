"""A sketch as DOT. Nodes have generated keys, so a user's text appears in labels only."""

from __future__ import annotations

from typing import Any

import graphviz

from compartmental.render.layout import Layout
from compartmental.render.placement import Placement, size_of
from compartmental.render.printers import dot_text
from compartmental.render.sketch import Arrow, Shape, Sketch

FONT = "STIXGeneral,Times New Roman,Times,serif"
_INK, _QUIET, _INFLUENCE = "#222222", "#808080", "#0072b2"
_BOX = {"shape": "box", "style": "rounded,filled", "width": "0.64", "height": "0.42"}
_STUB = {"shape": "plain", "fontcolor": "#666666", "fontsize": "11"}
_SHAPES = {
    "compartment": _BOX | {"fillcolor": "#ffffff"},
    "infected": _BOX | {"fillcolor": "#fbdcc8", "color": "#b34700", "penwidth": "1.8"},
    "forcing": {"shape": "ellipse", "color": _INFLUENCE, "height": "0.36", "width": "0.6"}
    | {"fontsize": "12", "margin": "0.02"},
    "junction": {"shape": "point", "width": "0.05"},
    "birth": _STUB,
    "death": _STUB,
    "elsewhere": _STUB | {"fontcolor": _INK},
}
_ARROWS = {
    "flow": {"weight": "4"},
    "feed": {"arrowhead": "none", "weight": "4"},
    "production": {"style": "dotted", "arrowhead": "empty", "penwidth": "1.2"},
    "offshoot": {"style": "dotted", "arrowtail": "empty", "arrowhead": "empty", "arrowsize": "0.6"},
    "influence": {"style": "dashed", "color": _INFLUENCE, "arrowhead": "vee", "penwidth": "0.9"},
    "stub": {"color": _QUIET, "arrowsize": "0.55", "penwidth": "0.8"},
}
_MARKS = {"added": "#007a58", "removed": "#b5b5b5", "changed": "#9a3b9c"}
_FRAME = {"style": "rounded,filled", "color": "#c8c8c8", "fillcolor": "#f7f7f7"}


def to_dot(sketch: Sketch, layout: Layout) -> str:
    grid = {sketch.keys[name]: point for name, point in layout.positions.items()}
    placed = Placement(sketch, grid) if grid else None
    graph = graphviz.Digraph(
        "flows",
        graph_attr={"fontname": FONT, "fontsize": "12", "pad": "0.12"},
        node_attr={"fontname": FONT, "fontsize": "14", "color": _INK, "margin": "0.08,0.04"},
        edge_attr={"fontname": FONT, "fontsize": "12", "color": _INK, "arrowsize": "0.7"},
    )
    if placed:
        graph.attr(layout="nop2")
    else:
        graph.attr(rankdir=layout.direction, nodesep="0.28", ranksep="0.25", newrank="true")
    colours = [
        f'<FONT COLOR="{c}">{m}</FONT>' for m, c in _MARKS.items() if m in sketch.marks.values()
    ]
    if legend := sketch.legend + [", ".join(colours)] * bool(colours):
        graph.attr(label=_legend(legend, 1 + len(sketch.keys) // 12), labeljust="l")

    homes: dict[str | None, list[Shape]] = {}
    for shape in sketch.shapes.values():
        homes.setdefault(shape.population, []).append(shape)
    for number, (population, shapes) in enumerate(homes.items()):
        with graph.subgraph(name=f"cluster_{number}" if population else None) as group:
            if population:
                title = f"<{dot_text(population)}>"
                group.attr(label=title, labeljust="l", labelloc="t", fontcolor="#555555", **_FRAME)
                if placed:
                    group.attr(**_frame(placed, shapes, population))
            for shape in shapes:
                _node(group, sketch, shape, placed)
    for at, arrow in enumerate(sketch.arrows):
        style = _ARROWS[arrow.kind] | _labelled(sketch, arrow)
        if placed:
            style |= _course(placed, sketch, at)
        elif arrow.kind == "influence" and sketch.shapes[arrow.tail].kind != "forcing":
            style["constraint"] = "false"
        ends = arrow.tail, arrow.head
        if not placed and layout.direction == "LR" and _is_upside_down(sketch, arrow):
            ends, style["dir"] = ends[::-1], "back"
        graph.edge(*ends, **style)
    if not placed:
        for keys in _lines(sketch, layout):
            with graph.subgraph(graph_attr={"rank": "same"}) as line:
                for key in keys:
                    line.node(key)
    return str(graph.source)


def _is_upside_down(sketch: Sketch, arrow: Arrow) -> bool:
    """Deaths go below and offshoots above, but inside a cluster Graphviz stacks them reversed."""
    return arrow.kind == ("stub" if sketch.shapes[arrow.tail].population else "offshoot")


def _legend(entries: list[str], columns: int) -> str:
    cells = [f'<TD ALIGN="LEFT">{entry}</TD>' for entry in entries]
    rows = [f"<TR>{''.join(cells[at : at + columns])}</TR>" for at in range(0, len(cells), columns)]
    return f'<<TABLE BORDER="0" CELLSPACING="5">{"".join(rows)}</TABLE>>'


def _lines(sketch: Sketch, layout: Layout) -> list[list[str]]:
    """Stubs and forcing functions stand beside what they act on, and not after it."""
    lines = [[sketch.keys[name] for name in group] for group in layout.align]
    beside: set[str] = set()
    for arrow in sketch.arrows:
        forced = sketch.shapes[arrow.tail].kind == "forcing" and arrow.tail not in beside
        if arrow.kind in ("stub", "offshoot") or forced:
            lines.append([arrow.tail, arrow.head])
            beside.add(arrow.tail)
    return lines


def _labelled(sketch: Sketch, part: Shape | Arrow) -> dict[str, str]:
    style = {"tooltip": graphviz.escape(part.name.replace("&", "&amp;"))}
    if colour := _MARKS.get(sketch.marks.get(part.name, "")):
        style |= {"color": colour, "fontcolor": colour, "penwidth": "2.4"}
    return style | {"label": f"<{part.label}>"} if part.label else style


def _node(group: Any, sketch: Sketch, shape: Shape, placed: Placement | None) -> None:
    style = {"label": ""} | _SHAPES[shape.kind] | _labelled(sketch, shape)
    if shape.kind in ("compartment", "infected") and sketch.copies.get(shape.name, 1) > 1:
        style["peripheries"] = "2"
    if placed:
        style["pos"] = _point(placed.centres[shape.key])
    group.node(shape.key, **style)


def _frame(placed: Placement, shapes: list[Shape], title: str) -> dict[str, str]:
    low, high = placed.frame(shape.key for shape in shapes)
    return {"bb": f"{_point(low)},{_point(high)}", "lp": _point(placed.title(low, high, title))}


def _course(placed: Placement, sketch: Sketch, at: int) -> dict[str, str]:
    """An arrow's spline, cut short at the edges of the two shapes."""
    arrow = sketch.arrows[at]
    course = {"lp": _point(placed.labels[at])} if at in placed.labels else {}

    def outside(point: complex, key: str) -> bool:
        gap, size = point - placed.centres[key], size_of(sketch.shapes[key]) / 2
        return abs(gap.real) > size.real or abs(gap.imag) > size.imag

    path = [p for p in placed.path(at, 400) if outside(p, arrow.tail) and outside(p, arrow.head)]
    tip = ""
    if arrow.kind != "feed" and path:
        tip = f"e,{_point(path[-1])} "
        path = [point for point in path if abs(point - path[-1]) > 7]
    if len(path) > 2:
        start, end = path[0], path[-1]
        bend = 2 * path[len(path) // 2] - (start + end) / 2
        controls = start, (start + 2 * bend) / 3, (end + 2 * bend) / 3, end
        course["pos"] = tip + " ".join(map(_point, controls))
    return course


def _point(point: complex) -> str:
    return f"{point.real:.1f},{point.imag:.1f}"
