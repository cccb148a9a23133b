"""The diagram of one stratification: the moves between its strata, and how they mix."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from compartmental.blocks.expressions import ZERO, Expression, Value, as_expression, t
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.quantities import Observable, present_value
from compartmental.blocks.traversal import Substitution
from compartmental.edits.recipe import Split
from compartmental.errors import ModelError, unknown_name
from compartmental.network.blueprint import definition_of
from compartmental.network.tallies import tallies
from compartmental.render.flowchart.badges import Badges
from compartmental.render.flowchart.geometry import bounds
from compartmental.render.flowchart.lettering import Label, extent, marked_up
from compartmental.render.flowchart.placement import placed
from compartmental.render.flowchart.sketch import BLUE, LOOKS, Arrow, Note, Shape, Sketch
from compartmental.render.flowchart.subject import Source, listing, movers_of
from compartmental.render.layout import Layout

_MOST_STRATA, _MOST_MOVES, _MOST_CELLS = 100, 40, 1200
_MOST_NUMBERED = 20


def sketch_of_strata(source: Source, name: str, layout: Layout) -> Sketch:
    badges = Badges(*source)
    splits = {split.axis: split for split in badges.bare.splits if split.strata is not None}
    if not splits:
        raise ModelError(f"strata={name!r} draws a stratification, but this model has none.")
    if (split := splits.get(getattr(name, "name", name))) is None:
        raise ModelError(unknown_name("stratification", name, splits))
    if len(split.labels) > _MOST_STRATA:
        raise ModelError(
            f"{split.axis!r} has {len(split.labels)} strata, but at most {_MOST_STRATA} are drawn."
        )
    printer, sketch = Label(badges.bare.base), Sketch()
    boxes = {x: sketch.add(Shape("compartment", marked_up(x), name=x)) for x in split.labels}
    for label in {*layout.positions, *(x for each in layout.align for x in each)} - boxes.keys():
        raise ModelError(unknown_name(f"stratum of {split.axis!r}", label, boxes))
    moves = {pair: rate for pair, rate in split.moves.items() if rate != 0.0}
    is_table = len(moves) > max(_MOST_MOVES, len(boxes)) or len(moves) > 2.5 * len(boxes)

    def written(value: Value) -> str:
        return printer.written(as_expression(value)) if layout.labels else ""

    for (origin, destination), rate in () if is_table else moves.items():
        title = f"{origin}->{destination}"
        sketch.arrows.append(Arrow(boxes[origin], boxes[destination], "flow", written(rate), title))
    has_births = layout.births and _is_entered(source, split.axis)
    for label, share in zip(split.labels, split.births or (), strict=False):
        if share != 0.0 and has_births:
            end = sketch.add(
                Shape("stub", "births" + f" × {written(share)}" * (share != 1.0 and layout.labels))
            )
            sketch.arrows.append(Arrow(end, boxes[label], "stub"))
    tables = _tables(split)
    if is_table:
        rows = [[moves.get((a, b), 0.0) for b in split.labels] for a in split.labels]
        tables.insert(0, ("moves per head, from row to column", rows))
    sketch = placed(sketch, layout) if sketch.arrows or not tables else Sketch()
    _add_tables(sketch, split.labels, tables, printer)
    sketch.notes = [Note(f"{marked_up(split.axis)}: {listing(split.labels)}")]
    if moves and (movers := movers_of(split, badges.bare.base, printer)):
        sketch.notes.append(Note(f"The moves apply only to {movers}."))
    if split.mixing:
        sketch.notes.append(
            Note("A row gives the contacts of one person in that stratum with each column.")
        )
    own = {
        **{printer.name(p.root): row for p, row in split.values.items()},
        "infectiousness": split.infectiousness,
        "share of new cases": split.entry,
    }
    own |= {f"factor on {printer.name(place.root)}": row for place, row in split.scale.items()}
    sketch.notes += [
        Note(f"{title}: {', '.join(printer.written(as_expression(x)) for x in row)}")
        for title, row in own.items()
        if row
    ]
    said = next(each for each in source.recipe.splits if each.axis == split.axis)
    if uses := badges.within(said):
        sketch.notes += [
            *badges.legend(printer, uses),
            Note("The numbers are those with no intervention."),
        ]
    return sketch


def _is_entered(source: Source, axis: str) -> bool:
    """Whether any flow brings new members into the strata."""
    blueprint, place = source.expansion.blueprint, source.expansion.place
    counts = tallies(blueprint)
    divided = {n for n in blueprint.compartments if axis in dict(place(n).pins) and n not in counts}
    return any(
        divided.isdisjoint(end.name for end in flow.consumes)
        and not divided.isdisjoint(end.name for end in flow.produces)
        for flow in blueprint.flows.values()
    )


def _tables(split: Split) -> list[tuple[str, Sequence[Sequence[Value]]]]:
    tables: list[tuple[str, Sequence[Sequence[Value]]]] = []
    if len(split.settings) * len(split.labels) ** 2 <= _MOST_CELLS:
        tables += [(f"contacts: {marked_up(name)}", rows) for name, rows in split.settings.items()]
    if split.mixing and not tables:
        tables.append(("contacts", split.mixing))
    if split.protection:
        tables.append(("protection by row against column", split.protection))
    return tables


def _add_tables(
    sketch: Sketch,
    labels: Sequence[str],
    tables: list[tuple[str, Sequence[Sequence[Value]]]],
    printer: Label,
) -> None:
    """Shaded matrices, side by side under the boxes."""
    low, high = bounds(sketch.corners() or [0j])
    corner, font = low - 16j, LOOKS["cell"].font_size
    names = [marked_up(label) for label in labels]
    side = max(extent(name, font).real for name in names) + 8
    for title, rows in tables:
        numbers = np.array([[_at_first(x) for x in row] for row in rows])
        is_numbered = len(labels) <= _MOST_NUMBERED
        texts = [[_cell(printer, x) * is_numbered for x in row] for row in rows]
        widest = max(extent(text, font).real for row in texts for text in row) + 8
        cell = complex(max(28, widest, side), 21) if is_numbered else 8 + 8j
        every = math.ceil(side / cell.real), math.ceil(13 / cell.imag)
        width = side + len(labels) * cell.real
        if corner.real > low.real and corner.real + width > max(high.real, low.real + 620):
            corner = complex(low.real, bounds(sketch.corners())[0].imag - 18)
        heading = sketch.add(Shape("note", title))
        heading.centre = corner + complex(side + heading.size.real / 2, -8)
        first = corner + side + cell.real / 2 - 1j * (34 + cell.imag / 2)
        shades = np.nan_to_num(numbers / (np.nanmax(numbers, initial=0) or 1))
        for i, name in enumerate(names):
            look = LOOKS["stub"]._replace(font_size=font)
            if i % every[0] == 0:
                sketch.add(
                    Shape(
                        "offshoot",
                        name,
                        look=look,
                        centre=first + i * cell.real + 1j * (cell.imag / 2 + 8),
                    )
                )
            if i % every[1] == 0:
                sketch.add(
                    Shape(
                        "offshoot",
                        name,
                        look=look,
                        centre=first - (cell.real + side) / 2 - 1j * i * cell.imag,
                    )
                )
            for j, text in enumerate(texts[i]):
                look = LOOKS["cell"]._replace(fill=_tint(0.06 + 0.6 * shades[i, j]))
                centre = first + complex(j * cell.real, -i * cell.imag)
                sketch.add(Shape("cell", text, look=look, centre=centre, size=cell - 1 - 1j))
        corner += max(width, side + heading.size.real) + 24


def _cell(printer: Label, value: Value) -> str:
    if not isinstance(value, Expression):
        return printer.show(float(f"{value:.3g}"))
    text = printer.written(value)
    return (
        text
        if extent(text, 10).real < 70
        else "varies"
        if math.isnan(present_value(value))
        else _cell(printer, present_value(value))
    )


def _at_first(value: Value) -> float:
    """For its shade."""

    def at_zero(leaf: Expression) -> Expression:
        meaning = definition_of(leaf) if isinstance(leaf, Forcing | Observable) else None
        return ZERO if leaf == t else leaf if meaning is None else frozen(meaning)

    frozen = Substitution(at_zero)
    return present_value(frozen(value)) if isinstance(value, Expression) else value


def _tint(share: float) -> str:
    return "#" + "".join(f"{round(255 + share * (x - 255)):02x}" for x in bytes.fromhex(BLUE[1:]))
