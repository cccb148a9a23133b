"""Index notation as data: indexed quantities, sums over an index, and the tables behind them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import attrs

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import ZERO, Expression, Operation, is_operation, product
from compartmental.blocks.names import split_name, with_labels
from compartmental.blocks.quantities import Compartment, Level
from compartmental.blocks.traversal import Memo, Substitution
from compartmental.edits.recipe import Recipe
from compartmental.render.symbols import typeset
from compartmental.render.tidying import Quotient, tidied

BEFORE = "-1"
"""What follows an index to mean the stratum before, as in "i-1"."""
Labels = tuple[str, ...]
_LETTERS = "i j k l m n p q r s u v w x y z"


@attrs.frozen(order=False)
class Indexed(Quantity):
    """A quantity with indices, such as `I[j]`.

    Attributes:
        subscripts: Each is an index, an index with `BEFORE`, or the label of one stratum.
        like: One of the model's blocks that it stands for. A table has none.
    """

    stem: str
    subscripts: Labels = ()
    like: Quantity | None = attrs.field(default=None, eq=False)

    @property
    def name(self) -> str:  # type: ignore[override]
        return with_labels(self.stem, self.subscripts)


class Sum(Operation):
    """Its operands are an index, and what is added up over it."""

    __slots__ = ()


class Title(NamedTuple):
    """What a table holds, the letters that it would like to go by, and its setting if any."""

    meaning: str
    letters: str
    setting: str = ""


class Table(NamedTuple):
    """A value for each stratum, or each pair. Where it has no cell, it is 0."""

    title: Title
    axes: Labels
    cells: dict[Labels, Expression]


class Notation:
    """The indices and tables of one model. None looks like a symbol or a label that it has.

    Attributes:
        labels: Those of each axis.
        letters: The indices of each axis. Equations take the first, and sums the others.
        axis_of: The axis of each index.
        closed: The tables whose missing cells a formula relies on, and which may gain no more.
        totals: Each total that was given a name, with the indices that its formula takes.
    """

    def __init__(self, recipe: Recipe) -> None:
        splits = sorted(recipe.splits, key=lambda split: split.strata is None)
        self.labels = {split.axis: split.labels for split in splits}
        self.stages = {split.axis for split in splits if split.strata is None}
        self.letters: dict[str, list[str]] = {axis: [] for axis in self.labels}
        self.axis_of: dict[str, str] = {}
        self.tables: dict[str, Table] = {}
        self._lookups: dict[Hashable, dict[Labels, list[Labels]]] = {}
        self.closed: set[str] = set()
        self.totals: dict[str, tuple[Labels, Expression]] = {}
        self._factors: Memo[list[Expression]] = Memo(lambda x: Quotient.of(x).above)
        self.free: Memo[frozenset[str]] = Memo(self._free)
        """The indices of an expression that no sum in it runs over."""
        symbols = [typeset(n) for n, b in recipe.base.blocks.items() if isinstance(b, Quantity)]
        self._symbols = {symbol.base + symbol.subscript for symbol in symbols} | {"d", "e", "t"}
        self._bases = {symbol.base for symbol in symbols}
        self._subscripts = {
            part.strip().removesuffix(BEFORE)
            for text in (
                *(symbol.subscript for symbol in symbols),
                *(text for split in splits for text in (*split.labels, *split.settings)),
            )
            for part in text.split(",")
        }
        for axis in self.labels:
            self.index(axis, [self.index(axis)])

    def index(self, axis: str, taken: Iterable[str] = ()) -> str:
        """The first index of an axis that is not taken."""
        own, taken = self.letters[axis], set(taken)
        if taken.issuperset(own):
            own.append(self._unused(_LETTERS, self._subscripts))
            self.axis_of[own[-1]] = axis
        return next(letter for letter in own if letter not in taken)

    def new_name(self, letters: str) -> str:
        return self._unused(letters, self._bases)

    def axis(self, subscript: str) -> str | None:
        return self.axis_of.get(subscript.removesuffix(BEFORE))

    def label(self, subscript: str, at: Mapping[str, str]) -> str | None:
        """The stratum that a subscript stands for. There is none before the first."""
        if subscript in at or (axis := self.axis(subscript)) is None:
            return at.get(subscript, subscript)
        position = self.labels[axis].index(at[subscript.removesuffix(BEFORE)])
        return self.labels[axis][position - 1] if position else None

    def every(self, subscripts: Iterable[str]) -> list[Labels]:
        return list(itertools.product(*(self.labels[str(self.axis(s))] for s in subscripts)))

    def filled(
        self, x: Expression, subscripts: Labels, at: Mapping[str, str]
    ) -> tuple[list[Labels], str | None]:
        """The labels of some subscripts, but for those at which a factor's table has no cell.

        That table is named too. `at` has the labels of the other subscripts.
        """
        for factor in self._factors(x):
            if isinstance(factor, Indexed) and (table := self.tables.get(factor.stem)):
                own = [s for s in factor.subscripts if s in subscripts]
                if own and len(set(own)) == len(own) and not self.is_full(table):
                    given = tuple(self.label(s, at) for s in factor.subscripts if s not in own)
                    rest = [s for s in subscripts if s not in own]
                    order = [[*own, *rest].index(s) for s in subscripts]
                    cells = self._lookup(factor, tuple(own)).get(given, ())  # type: ignore[arg-type]
                    keys = [cell + more for more in self.every(rest) for cell in cells]
                    return [tuple(key[k] for k in order) for key in keys], factor.stem
        return self.every(subscripts), None

    def is_full(self, table: Table) -> bool:
        return len(table.cells) == math.prod(len(self.labels[axis]) for axis in table.axes)

    def tabled(self, table: Table, subscripts: Labels, *, joins: bool) -> Indexed:
        """With `joins`, it may be another part of a table that has the same title."""
        for stem, (title, axes, cells) in self.tables.items():
            has_room = stem not in self.closed or cells.keys() >= table.cells.keys()
            if (
                (title, axes) == table[:2]
                and has_room
                and (
                    all(cells.get(key, x) == x for key, x in table.cells.items())
                    if joins
                    else cells == table.cells
                )
            ):
                cells |= table.cells
                return Indexed(stem, subscripts)
        meaning, letters, setting = table.title
        siblings = [
            split_name(stem)[0]
            for stem, other in self.tables.items()
            if setting and other.title.setting and other.title.meaning == meaning
        ]
        stem = with_labels(siblings[0], [setting]) if siblings else ""
        if not stem or stem in self.tables:
            stem = with_labels(self.new_name(letters), [setting] * bool(setting))
        self.tables[stem] = table
        return Indexed(stem, subscripts)

    def summed(self, index: str, body: Expression) -> Expression:
        """A sum, with the factors that do not depend on its index in front."""
        outside = Quotient.of(tidied(body))
        inside = Quotient(op=outside.op)
        for ours, theirs in ((outside.above, inside.above), (outside.below, inside.below)):
            theirs += [x for x in ours if index in self.free(x)]
            ours[:] = [x for x in ours if index not in self.free(x)]
        if not inside.above and not inside.below:
            return product([len(self.every([index])), body])
        outside.above.append(Sum("sum", (Indexed(index), inside.expression())))
        return outside.expression()

    def _lookup(self, x: Indexed, own: Labels) -> dict[Labels, list[Labels]]:
        """The labels that some subscripts have in a table's cells, by those of the others."""
        cells = self.tables[x.stem].cells
        if (key := (x, own, len(cells))) not in self._lookups:
            found = self._lookups[key] = {}
            for cell in cells:
                pairs = list(zip(x.subscripts, cell, strict=True))
                others = tuple(label for s, label in pairs if s not in own)
                found.setdefault(others, []).append(tuple(k for s, k in pairs if s in own))
        return self._lookups[key]

    def _free(self, x: Expression) -> frozenset[str]:
        if isinstance(x, Indexed):
            return frozenset(s.removesuffix(BEFORE) for s in x.subscripts if self.axis(s))
        held = frozenset[str]().union(*map(self.free, x.args))
        return held - {index_of(x)} if isinstance(x, Sum) else held

    def _unused(self, letters: str, others: set[str]) -> str:
        numbered = (f"{letters.split()[0]}{n}" for n in itertools.count(1))
        for name in itertools.chain(letters.split(), numbered):
            look = "".join(typeset(name)[:2])
            if look not in self._symbols and look not in others:
                break
        self._symbols.add(look)
        return name


def index_of(x: Sum) -> str:
    return str(x.args[0])


def block_of(x: Expression) -> Expression:
    """For a quantity with indices, one of the blocks that it stands for."""
    return x.like if isinstance(x, Indexed) and x.like is not None else x


def is_headcount(x: Expression) -> bool:
    """Whether it only adds compartments up."""
    if isinstance(x, Sum) or is_operation(x, "add"):
        return all(map(is_headcount, x.args[isinstance(x, Sum) :]))
    return isinstance(block_of(x), Compartment) and not isinstance(block_of(x), Level)


def relabelled(x: Expression, new: Mapping[str, str]) -> Expression:
    """With other subscripts in the place of some."""

    def change(leaf: Expression) -> Expression:
        if not isinstance(leaf, Indexed):
            return leaf
        return attrs.evolve(leaf, subscripts=tuple(new.get(s, s) for s in leaf.subscripts))

    return Substitution(change)(x)


class Speller:
    """Turns index notation back into ordinary expressions of a model's blocks, by name."""

    def __init__(self, notation: Notation, blocks: Mapping[str, Expression]) -> None:
        self._notation, self._blocks = notation, blocks
        self._done: dict[tuple[object, ...], Expression] = {}

    def __call__(self, x: Expression, at: Mapping[str, str]) -> Expression:
        """Raises `KeyError` for a name that is no block."""
        key = (id(x), *[at[index] for index in self._notation.free(x)])  # `free` keeps x alive
        if key not in self._done:
            self._done[key] = self._spelt(x, at)
        return self._done[key]

    def _spelt(self, x: Expression, at: Mapping[str, str]) -> Expression:
        notation = self._notation
        if isinstance(x, Sum):
            index = index_of(x)
            strata = [label for (label,) in notation.filled(x.args[1], (index,), at)[0]]
            return Operation("add", tuple(self(x.args[1], {**at, index: k}) for k in strata))
        if isinstance(x, Operation):
            return x._with(tuple(self(arg, at) for arg in x.args))
        if not isinstance(x, Indexed):
            return self._blocks[x.name] if isinstance(x, Quantity) else x
        labels = tuple(k for s in x.subscripts if (k := notation.label(s, at)) is not None)
        if len(labels) < len(x.subscripts):
            return ZERO
        if x.like is not None:
            return self._blocks[with_labels(x.stem, labels)]
        if x.stem in notation.totals:
            indices, formula = notation.totals[x.stem]
            return self(formula, dict(zip(indices, labels, strict=True)))
        return self(notation.tables[x.stem].cells.get(labels, ZERO), {})
