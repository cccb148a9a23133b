"""A recipe whose rows and matrices can still be told in its expansion."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.expressions import (
    Expression,
    Marked,
    Operation,
    Value,
    as_expression,
    product,
    total,
)
from compartmental.blocks.marks import Factor, Part
from compartmental.blocks.strata import ByStratum, Matrix
from compartmental.edits.recipe import Recipe, Split
from compartmental.network.blueprint import Blueprint
from compartmental.render.notation import Title

_MOST_DENSE = 40
"""Above so many strata, the zeros of a matrix are left out, as it is likely to be sparse."""


class Entry(Marked):
    """One cell of a table, which no expansion drops for being 0 or 1. Its tag is (title, pins)."""

    __slots__ = ()


def with_entries(recipe: Recipe) -> Recipe:
    marked = {split.name: _marked(split) for split in recipe.splits if split.strata is not None}
    return altered(recipe, base=Blueprint((recipe.base.blocks | marked).values()))


def is_chain(split: Split) -> bool:
    """Whether every move leads to the next stratum, as in ageing."""
    return set(split.moves) <= set(itertools.pairwise(split.labels))


def _marked(split: Split) -> Split:
    axis, labels = split.axis, split.labels

    def entry(title: Title, value: Value, *cell: str) -> Entry:
        return Entry((title, tuple((axis, label) for label in cell)), as_expression(value))

    def row(values: ByStratum | None, meaning: str, letters: str) -> ByStratum | None:
        title = Title(f"{meaning}, by {axis}", letters)
        return values and tuple(entry(title, *pair) for pair in zip(values, labels, strict=True))

    def matrix(cells: Matrix, title: Title) -> list[list[Value]]:
        rows, rest = _shared(cells)
        columns, rest = _shared(list(zip(*rest, strict=True)))
        return [
            [
                0.0
                if rest[j][i] == 0.0 and len(labels) > _MOST_DENSE
                else product([*rows[i], entry(title, rest[j][i], own, other), *columns[j]])
                for j, other in enumerate(labels)
            ]
            for i, own in enumerate(labels)
        ]

    layers = [
        matrix(cells, Title(f"contacts, by {axis}", "C M K W", setting))
        for setting, cells in (split.settings or {"": split.mixing or ()}).items()
        if cells
    ]
    mixing = tuple(
        tuple(0.0 if set(cell) == {0.0} else total(cell) for cell in zip(*rows, strict=True))
        for rows in zip(*layers, strict=True)
    )
    protection = split.protection and tuple(
        map(tuple, matrix(split.protection, Title(f"cross-protection, by {axis}", "chi X Z")))
    )
    ends, move = (
        (1, Title(f"rate of moving to the next {axis}", "a alpha nu g"))
        if is_chain(split)
        else (2, Title(f"rate of moving from row to column, by {axis}", "m M Q"))
    )
    return altered(
        split,
        shares=row(split.shares, "shares", "s rho p"),
        births=row(split.births, "shares of births", "b B nu"),
        entry=row(split.entry, "shares of those who enter", "f rho q"),
        infectiousness=row(split.infectiousness, "infectiousness", "w kappa h"),
        mixing=mixing or None,
        protection=protection,
        moves=FrozenMap((pair, entry(move, x, *pair[:ends])) for pair, x in split.moves.items()),
    )


def _shared(rows: Sequence[Sequence[Value]]) -> tuple[list[list[Expression]], list[list[Value]]]:
    """What `scale_contacts` has multiplied each whole row by, and the cells without that."""
    found: list[list[Expression]] = []
    rests: list[list[Value]] = []
    for row in rows:
        cells = [list(x.args) if type(x) is Operation and x.op == "mul" else [x] for x in row]
        filled, shared = [cell for cell in cells if cell != [0.0]], list[Expression]()
        for x in [x for cell in filled[:1] for x in cell if isinstance(x, Factor | Part)]:
            if all(x in cell for cell in filled):
                shared.append(x)
                for cell in filled:
                    cell.remove(x)
        found.append(shared)
        rests.append([cell[0] if len(cell) == 1 else product(cell) for cell in cells])
    if not any(found):
        return found, rests
    # An empty row may have any factor, and reads best with that of the others.
    usual = next(filter(None, found))
    found = [own if any(rest) else usual for own, rest in zip(found, rests, strict=True)]
    return [[Entry((None, ()), product(own))] for own in found], rests
