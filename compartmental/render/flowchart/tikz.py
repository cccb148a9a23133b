r"""A placed sketch as TikZ, written so that arrows and labels follow a box that is moved by hand.

It loads no library: one that is loaded inside a figure is lost to the next figure.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator

import numpy as np

from compartmental.render.flowchart.geometry import sampled
from compartmental.render.flowchart.lettering import THIN, Span, spans
from compartmental.render.flowchart.sketch import (
    BOXES,
    DETAIL_SIZE,
    FRAME_FILL,
    FRAME_LINE,
    FRAME_TEXT,
    LOOKS,
    RATE_SIZE,
    STROKES,
    Arrow,
    Look,
    Shape,
    Sketch,
    Stroke,
)
from compartmental.render.printers import LATEX_TEXT
from compartmental.render.symbols import GREEK

_ADVICE = r"% Needs \usepackage{tikz}. To fit it: \resizebox{\linewidth}{!}{\input{...}}" + "\n"
_UNIT = 0.8  # TeX's points to one of ours
_FONT_SCALE = 0.68  # a little less, as Computer Modern is wider than Times
_COMMANDS = {letter: rf"\{name} " for name, letter in GREEK.items()} | {
    "−": "-", "×": r"\times ", "≤": r"\le ", "≥": r"\ge ", "→": r"\to ", "∅": r"\emptyset ",
    "…": r"\ldots ", "·": r"\cdot ", "<": "<", ">": ">", THIN: r"\,",
}  # fmt: skip
_FORMULA = re.compile(rf"[0-9. +=/(){''.join(_COMMANDS)}]*")
_TEXT = LATEX_TEXT | str.maketrans(
    {sign: f"${command.strip()}$" for sign, command in _COMMANDS.items() if not sign.isascii()}
    | {'"': r"\texttt{\char34}", "`": r"\`{}", "-": "-{}"}
)


def to_tikz(sketch: Sketch) -> str:
    names = _names(sketch)
    looks = {shape.kind: LOOKS[shape.kind] for shape in sketch.shapes}
    strokes = {arrow.kind: STROKES[arrow.kind] for arrow in sketch.arrows}
    styles = {f"{kind} node": _look(look) for kind, look in looks.items()}
    styles |= {kind: _stroke(stroke) for kind, stroke in strokes.items()}
    styles["rate"] = f"inner sep=0pt, font={_font(RATE_SIZE)}"
    styles["frame"] = f"rounded corners=8pt, draw={_colour(FRAME_LINE)}, fill={_colour(FRAME_FILL)}"
    lines = [rf"\begin{{tikzpicture}}[x={_UNIT}pt, y={_UNIT}pt,"]
    lines += [*(f"  {name}/.style={{{style}}}," for name, style in styles.items()), "]"]
    for _, low, high, (markup, centre, _, colour) in sketch.frames:
        lines.append(rf"\path[frame] {_point(low)} rectangle {_point(high)};")
        lines.append(rf"\node[rate, {_colour(colour)}] at {_point(centre)} {{{_latex(markup)}}};")
    lines += [_node(shape, names) for shape in sorted(sketch.shapes, key=_depth)]
    lines += [" ".join(_arrow(arrow, names)) + ";" for arrow in sketch.arrows]
    picture = "\n".join([*lines, r"\end{tikzpicture}%", ""])
    codes = dict.fromkeys(re.findall("=ink([0-9A-F]{6})", picture) + [FRAME_TEXT[1:].upper()])
    return (
        _ADVICE
        + "".join(rf"\definecolor{{ink{x}}}{{HTML}}{{{x}}}%" + "\n" for x in codes)
        + picture
    )


def _depth(shape: Shape) -> int:
    return 1 + _depth(shape.anchor) if shape.anchor else 0


def _names(sketch: Sketch) -> dict[Shape, str]:
    """Those of the model where TikZ can have them, cut down to letters and digits."""
    names: dict[Shape, str] = {}
    taken = {"current", "cycle"}
    for shape in sketch.shapes:
        own = re.sub("[^A-Za-z0-9]", "", shape.name) if shape.kind in (*BOXES, "driver") else ""
        name, number = own or f"{shape.kind}1", 1
        while name in taken:
            name, number = f"{own or shape.kind}{number + 1}", number + 1
        taken.add(name)
        names[shape] = name
    return names


def _node(shape: Shape, names: dict[Shape, str]) -> str:
    options, text, place = [f"{shape.kind} node"], _latex(shape.label), shape.centre
    if shape.look != LOOKS[shape.kind]:
        options.append(_look(shape.look))
    if shape.look.outline in ("rounded", "square", "ellipse"):
        size = _UNIT * shape.size
        options.append(f"minimum width={size.real:.0f}pt, minimum height={size.imag:.0f}pt")
    if shape.kind in ("stub", "offshoot"):
        options.append("inner sep=1.5pt")
    if shape.is_stack:
        options.append("double, double distance=1.5pt, line width=0.6pt")
    if shape.detail:
        options.append("align=center")
        text = rf"{{{text}}}\\[-2pt]{{{_font(DETAIL_SIZE)} {_latex(shape.detail)}}}"
    if shape.kind == "note":
        options, place = [*options, "anchor=west"], place - shape.size.real / 2
    at = (
        f"([shift={{{_point(place - shape.anchor.centre)}}}]{names[shape.anchor]})"
        if shape.anchor
        else _point(place)
    )
    return rf"\node[{', '.join(options)}] ({names[shape]}) at {at} {{{text}}};"


def _arrow(arrow: Arrow, names: dict[Shape, str]) -> Iterator[str]:
    path, options = arrow.path, [arrow.kind]
    if arrow.stroke != STROKES[arrow.kind]:
        options.append(_stroke(arrow.stroke))
    if arrow.is_delayed:
        options.append("-{|[sep=1.5pt] |[sep=2pt] latex}")
    yield rf"\draw[{', '.join(options)}]"
    step = path[-1] - path[0]
    is_straight = max(abs(((x - path[0]) * step.conjugate()).imag) for x in path) < 0.5 * abs(step)
    if is_straight and arrow.head.kind in ("stub", "offshoot"):
        yield f"{_on_edge(arrow.tail, path[0], names)} -- +{_point(step)}"
    elif is_straight and arrow.tail.kind == "stub":
        yield f"{(tip := _on_edge(arrow.head, path[-1], names))} +{_point(-step)} -- {tip}"
    elif is_straight:
        yield f"({names[arrow.tail]}) -- ({names[arrow.head]})"
    else:
        ends = {
            0: _on_edge(arrow.tail, path[0], names),
            len(path) - 1: _on_edge(arrow.head, path[-1], names),
        }
        yield ends[0]
        for at in range(0, len(path) - 1, 3):
            start, first, second, end = path[at : at + 4]
            yield f".. controls +{_point(first - start)} and +{_point(second - end)} .."
            yield ends.get(at + 3) or _point(end)
    if arrow.label:
        middle = (path[0] + path[-1]) / 2 if is_straight else sampled(path[-4:], 3)[1]
        yield f"node[rate, pos=0.5, shift={{{_point(arrow.label_centre - middle)}}}]"
        yield f"{{{_latex(arrow.label)}}}"


def _on_edge(shape: Shape, point: complex, names: dict[Shape, str]) -> str:
    return f"({names[shape]}.{np.angle(point - shape.centre, deg=True) % 360:.0f})"


def _look(look: Look) -> str:
    drawn = (
        f"draw={_colour(look.line)}, fill={_colour(look.fill)}, line width={0.6 * look.pen:.2g}pt, "
    )
    outline = {
        "rounded": drawn + "rounded corners=5pt, ",
        "square": drawn,
        "ellipse": drawn + ("circle, " if look.font_size < 10 else "rounded corners=9pt, "),
        "dot": f"circle, minimum size=3pt, fill={_colour(look.line)}, ",
    }
    text = f"inner sep=0pt, text={_colour(look.text)}, font={_font(look.font_size)}"
    return outline.get(look.outline, "") + text


def _stroke(stroke: Stroke) -> str:
    head = {"normal": "-latex", "empty": "-to", "vee": "-stealth", "none": "-"}[stroke.head]
    colour = _colour(stroke.line)
    dashes = f", densely {stroke.dashes}" * bool(stroke.dashes)
    return f"{head}, draw={colour}, text={colour}, line width={0.65 * stroke.pen:.2g}pt{dashes}"


def _font(size: float) -> str:
    points = round(_FONT_SCALE * size)
    return rf"\fontsize{{{points}}}{{{points + 1}}}\selectfont"


def _colour(code: str) -> str:
    return f"ink{code[1:].upper()}"


def _point(point: complex) -> str:
    return f"({round(point.real, 1) + 0:g},{round(point.imag, 1) + 0:g})"


def _latex(markup: str) -> str:
    """Letters, scripts and signs are set as mathematics, and all else as text."""
    text, is_open = "", False
    for script, group in itertools.groupby(spans(markup), lambda span: span.script):
        own = list(group)
        formulas = list(map(_as_formula, own))
        if script:
            own, formulas = (
                own[:1],
                [f"{'_' if script == 'SUB' else '^'}{{{''.join(map(str, formulas))}}}"],
            )
        for span, formula in zip(own, formulas, strict=True):
            text += "$" * (is_open != (formula is not None))
            is_open = formula is not None
            text += span.text.translate(_TEXT) if formula is None else formula
    return text + "$" * is_open


def _as_formula(span: Span) -> str | None:
    if span.is_italic or _FORMULA.fullmatch(span.text):
        body = span.text.translate(str.maketrans(_COMMANDS))
    elif not span.script:
        return None
    elif re.fullmatch("[A-Za-z0-9,]+", span.text):
        body = rf"\mathrm{{{span.text}}}"
    else:
        body = rf"\mbox{{\tiny {span.text.translate(_TEXT)}}}"
    return body
