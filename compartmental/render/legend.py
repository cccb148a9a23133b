"""What follows indexed equations: the range of each index, and the values of what is indexed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from compartmental.blocks.expressions import ZERO, Constant, Expression
from compartmental.blocks.names import with_labels
from compartmental.blocks.quantities import Parameter
from compartmental.render.condensing import Condensed
from compartmental.render.lifting import SURVIVAL
from compartmental.render.notation import BEFORE, Indexed, Labels, Table, Title, block_of
from compartmental.render.printers import Latex, MathML, width_of
from compartmental.render.tidying import tidied

_LONGEST_LIST, _WIDEST_MATRIX, _MOST_CASES = 48, 60, 12
_MOST_COLUMNS = 10
"""As many as amsmath allows."""


class Piece(NamedTuple):
    """Typeset text that a line may break before, and about how many characters wide it is."""

    text: str
    width: int


class Row(NamedTuple):
    left: str
    right: list[Piece]


class Legend:
    def __init__(self, condensed: Condensed, printer: Latex | MathML) -> None:
        self._condensed, self._notation, self._printer = condensed, condensed.notation, printer
        self._used = [x for x in condensed.used.values() if isinstance(x, Indexed)]

    def rows(self, values: Mapping[str, float]) -> Iterator[Row]:
        """`values` are those of the model's parameters."""
        notation, printer = self._notation, self._printer
        tables = {x.stem: notation.tables[x.stem] for x in self._used if x.stem in notation.tables}
        named = [*self._parameters(values), *tables.items()]
        subscripts = {s.removesuffix(BEFORE) for x in self._used for s in x.subscripts}
        subscripts.update(index for _, table in named for index in self._indices(table))
        for axis, letters in notation.letters.items():
            if used := [printer.show(Indexed(index)) for index in letters if index in subscripts]:
                labels = notation.labels[axis]
                labels = _shortened(labels, 4 if axis in notation.stages else _LONGEST_LIST)
                listed = self._listed([Piece(printer.text(k), len(k)) for k in labels])
                yield Row(printer.signs["comma"].join(used), [*listed, self.remark(axis)])
        for stem, table in named:
            name = printer.show(Indexed(stem, self._indices(table)))
            remarks = [table.title.meaning] * bool(table.title.meaning)
            if any(x.stem == stem and x.subscripts[0].endswith(BEFORE) for x in self._used):
                remarks.append("none enter the first")
            if not notation.is_full(table) and stem not in notation.closed:
                remarks.append("0 where it is not used")
            if (right := self._values(table)) is None:
                size = " by ".join(str(len(notation.labels[axis])) for axis in table.axes)
                text = ", ".join([*remarks[:1], f"{size} values not shown", *remarks[1:]])
                yield Row(name, [Piece(printer.text(text), len(text))])
            else:
                yield Row(name, [*right, *[self.remark("; ".join(remarks))] * bool(remarks)])

    def remark(self, text: str) -> Piece:
        return Piece(self._printer.remark(f"({text})"), len(text) + 4)

    def stages(self, index: str, labels: Labels) -> Piece:
        """Which stages an equation holds for."""
        printer, text = self._printer, ", ".join(_shortened(labels, 2))
        shown = printer.remark("(") + printer.show(Indexed(index)) + printer.signs["eq"]
        return Piece(shown + printer.text(text + ")"), len(text) + 8)

    def _parameters(self, values: Mapping[str, float]) -> Iterator[tuple[str, Table]]:
        notation, found = self._notation, dict[tuple[str, Labels], Table]()
        defined = {getattr(block_of(each.left), "name", "") for each in self._condensed.equations}
        for x in self._used:
            if isinstance(x.like, Parameter) and x.like.name not in defined:
                axes = self._condensed.axes_of(x.like)
                names = {
                    k: with_labels(x.stem, k) for k in notation.every(map(notation.index, axes))
                }
                if all(name in values for name in names.values()):
                    cells: dict[Labels, Expression] = {
                        k: Constant(values[n]) for k, n in names.items()
                    }
                    found[x.stem, axes] = Table(Title("", ""), axes, cells)
        return ((stem, table) for (stem, _), table in found.items())

    def _indices(self, table: Table) -> Labels:
        indices: list[str] = []
        for axis in table.axes:
            indices.append(self._notation.index(axis, indices))
        return tuple(indices)

    def _values(self, table: Table) -> list[Piece] | None:
        """As a list or a matrix if they are short, and else by cases. None if they are too many."""
        printer, sides = self._printer, [self._notation.labels[axis] for axis in table.axes]
        if table.title == SURVIVAL:
            return None
        is_list = len(sides) == 1 and len(sides[0]) <= _LONGEST_LIST
        if is_list and len(sides[0]) > _MOST_COLUMNS and (brief := self._cases(table, 2)):
            return brief
        if is_list or (len(sides) == 2 and max(map(len, sides)) <= _MOST_COLUMNS):
            keys = [[(a, b) for b in sides[1]] if sides[1:] else [(a,)] for a in sides[0]]
            cells = [[self._piece(table.cells.get(key, ZERO)) for key in row] for row in keys]
            width = sum(
                max(cell.width for cell in column) + 2 for column in zip(*cells, strict=True)
            )
            if is_list and width <= _WIDEST_MATRIX / 3:
                return self._listed([cell for [cell] in cells], "()")
            if not is_list and width <= _WIDEST_MATRIX:
                return [
                    Piece(printer.matrix([[cell.text for cell in row] for row in cells]), width)
                ]
        return self._cases(table, _MOST_CASES)

    def _cases(self, table: Table, most: int) -> list[Piece] | None:
        """The usual value, and at most `most` exceptions."""
        printer, indices = self._printer, self._indices(table)
        strata: dict[Expression, list[Labels]] = defaultdict(list)
        for key in self._notation.every(indices):
            strata[table.cells.get(key, ZERO)].append(key)
        usual = max(strata, key=lambda value: len(strata[value]))
        others = [(value, key) for value, keys in strata.items() if value != usual for key in keys]
        if len(others) > most:
            return None
        if not others:
            return [self._piece(usual)]
        left = printer.signs["comma"].join(printer.show(Indexed(index)) for index in indices)
        left += printer.signs["eq"]
        rows = [(self._piece(x).text, left + printer.text(", ".join(key))) for x, key in others]
        rows.append((self._piece(usual).text, printer.text("otherwise")))
        return [Piece(printer.choices(rows), max(self._piece(x).width for x in strata) + 15)]

    def _piece(self, value: Expression) -> Piece:
        value = tidied(value)
        return Piece(self._printer.show(value), width_of(value))

    def _listed(self, items: Sequence[Piece], brackets: str = "") -> list[Piece]:
        text, comma = self._printer.text, self._printer.text(",\N{NO-BREAK SPACE}")
        ends = [*[comma] * (len(items) - 1), text(brackets[1]) if brackets else ""]
        starts = [text(brackets[0]) if brackets else "", *[""] * (len(items) - 1)]
        return [
            Piece(start + item.text + end, item.width + 2)
            for start, item, end in zip(starts, items, ends, strict=True)
        ]


def _shortened(labels: Labels, most: int) -> Labels:
    return labels if len(labels) <= most else (labels[0], "...", labels[-1])
