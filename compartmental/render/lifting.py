"""One expression with indices, from the expressions that some strata have.

It walks them side by side. A label that changes with the stratum becomes an index, terms that
differ only in a label become a sum, and whatever else differs becomes a table.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Constant,
    Expression,
    Operation,
    is_operation,
    product,
    total,
)
from compartmental.blocks.marks import Factor, Pins, Place
from compartmental.blocks.names import join_name, split_name
from compartmental.blocks.traversal import Memo
from compartmental.network.terms import Forms
from compartmental.render.entries import Entry
from compartmental.render.notation import (
    BEFORE,
    Indexed,
    Labels,
    Notation,
    Sum,
    Table,
    Title,
    index_of,
    is_headcount,
)
from compartmental.render.tidying import is_same

_MOST_KINDS = 3
"""How many different formulae the strata may have in one place."""
_VALUES = Title("", "c kappa theta xi h g")
_WHERE = Title("1 where the term applies", "u v z y")
SURVIVAL = Title("chance to last the stay, from column to row", "P Pi Q")
Path = tuple[int, ...]
"""The way to a label: which operand to take at each step, and then which pin."""


class MisfitError(Exception):
    """The strata have no formula in common."""


class Family(NamedTuple):
    """Expressions, by the labels that some subscripts have. A new sum avoids `taken` indices."""

    subscripts: Labels
    members: Mapping[Labels, Expression]
    taken: frozenset[str]

    def of(self, members: Iterable[Expression]) -> Family:
        return self._replace(members=dict(zip(self.members, members, strict=True)))


class Lifter:
    """Lifts the expressions of one expansion, which was made `with_entries`."""

    def __init__(self, notation: Notation, places: Mapping[str, Place]) -> None:
        self._notation, self._places = notation, places
        self._of_state = Forms().of_state
        self._kinds: dict[Hashable, int] = {}
        self._shape: Memo[int] = Memo(
            lambda x: self._kinds.setdefault(self._outline(x), len(self._kinds))
        )
        """Equal for expressions that differ only in their labels and numbers."""

    def place(self, block: Any) -> Place:
        return self._places.get(block.name) or Place(block.name)

    def kin(self, block: Any) -> tuple[str, Labels]:
        """What the blocks that one indexed name stands for have in common."""
        root, pins = self.place(block)
        return root, tuple(axis for axis, _ in pins)

    def indexed(self, block: Quantity, subscripts: Sequence[str]) -> Quantity:
        if not subscripts:
            return block
        base, labels = split_name(block.name)
        return Indexed(join_name(base, labels[: -len(subscripts)]), tuple(subscripts), block)

    def lifted(self, family: Family) -> Expression:
        family = self._narrowed(family.of(map(_bare, family.members.values())))
        first, *others = members = list(family.members.values())
        if not first.args and not isinstance(first, Quantity) and set(others) <= {first}:
            return first
        if any(_head(x) != _head(first) for x in others):
            has_product = any(_head(x) == "mul" for x in members)
            return self._product(family) if has_product else self._unlike(family)
        if isinstance(first, Quantity):
            return self._quantity(family)
        if isinstance(first, Entry | Factor):
            return self._entry(family)
        if not isinstance(first, Operation):
            return self._table(family)
        match first.op:
            case "add":
                return self._sum(family)
            case "mul":
                return self._product(family)
            case "entry":
                return self._table(family, SURVIVAL)
            case "part" | "within":
                raise MisfitError
        if len({len(x.args) for x in members}) > 1:
            return self._unlike(family)
        columns = zip(*map(_operands, members), strict=True)
        return first._with(tuple(self.lifted(family.of(column)) for column in columns))

    def confined(self, family: Family, outer: Family | None = None) -> Expression:
        """The family lifted, and made 0 for the labels that are no members.

        With `outer`, whose subscripts come first, only the labels of its members count.
        """
        lifted, members, notation = self.lifted(family), family.members, self._notation
        known, keys = (outer.subscripts, outer.members) if outer else ((), [()])
        candidates: list[Labels] = []
        for key in keys:
            at = dict(zip(known, key, strict=True))
            labels, table = notation.filled(lifted, family.subscripts[len(known) :], at)
            candidates += [key + more for more in labels]
            notation.closed.update([table] if table else ())
        if len(candidates) == len(members):
            return lifted
        marks = family._replace(members={k: ONE if k in members else ZERO for k in candidates})
        return product([self._table(marks, _WHERE), lifted])

    def _narrowed(self, family: Family) -> Family:
        """Without the subscripts along which the members are one and the same object."""
        for at in reversed(range(len(family.subscripts))):
            subscripts, members, taken = family
            size, fewer = len(self._notation.every([subscripts[at]])), dict[Labels, Expression]()
            is_idle = all(
                fewer.setdefault(key[:at] + key[at + 1 :], x) is x for key, x in members.items()
            )
            if is_idle and size > 1 and len(fewer) * size == len(members):
                family = Family(subscripts[:at] + subscripts[at + 1 :], fewer, taken)
        return family

    def _quantity(self, family: Family) -> Expression:
        blocks: list[Any] = list(family.members.values())
        if len(set(map(self.kin, blocks))) > 1:
            return self._unlike(family)
        subscripts = self._subscripts(family)
        if None in subscripts:
            return self._unlike(family)
        return self.indexed(blocks[0], list(map(str, subscripts)))

    def _subscripts(self, family: Family) -> list[str | None]:
        """For each pin of the members: the subscript that it follows, or else its one label."""
        known: dict[Pins, str] = {}
        columns = zip(*family.members, strict=True)
        for subscript, labels in zip(family.subscripts, columns, strict=True):
            axis = str(self._notation.axis(subscript))
            known.setdefault(tuple((axis, label) for label in labels), subscript)
            if subscript.endswith(BEFORE):
                after = dict(itertools.pairwise(self._notation.labels[axis]))
                known[tuple((axis, after[k]) for k in labels)] = subscript.removesuffix(BEFORE)
        return [
            known.get(pins, pins[0][1] if len(set(pins)) == 1 else None)
            for pins in zip(*map(self._pins, family.members.values()), strict=True)
        ]

    def _entry(self, family: Family) -> Expression:
        first: Any = next(iter(family.members.values()))
        inner = family.of(x.args[0] for x in family.members.values())
        if isinstance(first, Entry) and first.tag[0] is not None:
            subscripts = self._subscripts(family)
            if None not in subscripts:
                own = [
                    (axis, str(s)) for (axis, _), s in zip(first.tag[1], subscripts, strict=True)
                ]
                return self._table(inner, first.tag[0], own)
        elif len(set(map(self._shape, inner.members.values()))) == 1:
            return self.lifted(inner)
        return self._table(inner)

    def _table(
        self, family: Family, title: Title = _VALUES, own: Sequence[tuple[str, str]] = ()
    ) -> Expression:
        """It has its `own` axes and subscripts, and as few others as its values depend on."""
        notation, subscripts = self._notation, [subscript for _, subscript in own]
        rows = [
            (dict(zip(family.subscripts, k, strict=True)), x) for k, x in family.members.items()
        ]
        others = [s for s in family.subscripts if s not in subscripts]
        for more in (c for n in range(len(others) + 1) for c in itertools.combinations(others, n)):
            cells: dict[Labels, Expression] = {}
            used = (*subscripts, *more)
            if all(
                is_same(cells.setdefault(tuple(at.get(s, s) for s in used), x), x) for at, x in rows
            ):
                break
        for key, x in cells.items() if title != SURVIVAL else ():
            cells[key] = (
                x if type(x) is Constant else self.lifted(Family((), {(): x}, family.taken))
            )
        if not used:
            return cells[()]
        axes = (*(axis for axis, _ in own), *(str(notation.axis(s)) for s in more))
        return notation.tabled(Table(title, axes, cells), used, joins=bool(own))

    def _product(self, family: Family) -> Expression:
        """The factors that every member has, times what is left."""
        rows = []
        for x in family.members.values():
            seen, row = Counter[int](), {}
            for factor in _flat(x, "mul"):
                seen[shape := self._shape(factor)] += 1
                row[shape, seen[shape]] = factor
            rows.append(row)
        shared = [key for key in rows[0] if all(key in row for row in rows)]
        parts = [self.lifted(family.of([row.pop(key) for row in rows])) for key in shared]
        if not any(rows):
            return product(parts)
        if len(set(map(len, rows))) == 1:
            columns = zip(*(row.values() for row in rows), strict=True)
            return product([*parts, *(self.lifted(family.of(column)) for column in columns)])
        rest = family.of(product(row.values()) for row in rows)
        are_factors = all(isinstance(x, Factor) for row in rows for x in row.values())
        return product([self._table(rest) if are_factors else self._unlike(rest), *parts])

    def _unlike(self, family: Family) -> Expression:
        """Formulae that differ: in a table, or else each for the strata that have it."""
        members = family.members.values()
        kinds = {self._shape(term) for x in members for term in _flat(x, "add")}
        if not any(map(self._of_state, members)):
            return self._table(family)
        if len(kinds) > _MOST_KINDS or len(set(map(self._shape, members))) == 1:
            raise MisfitError
        return self._sum(family)

    def _sum(self, family: Family) -> Expression:
        kinds: dict[int, dict[Labels, list[Expression]]] = defaultdict(lambda: defaultdict(list))
        for key, x in family.members.items():
            for term in _flat(x, "add"):
                kinds[self._shape(term)][key].append(term)
        is_even = all(len(terms) == len(family.members) for terms in kinds.values())
        if not is_even and len(set(map(len, (x.args for x in family.members.values())))) == 1:
            members = family.members.values()
            if all(_head(x) == "add" for x in members):
                columns = zip(*(x.args for x in members), strict=True)
                return total(self.lifted(family.of(column)) for column in columns)
        return _merged([x for terms in kinds.values() for x in self._alike(family, terms)])

    def _alike(self, family: Family, terms: Mapping[Labels, list[Expression]]) -> list[Expression]:
        """Terms of one shape, as a sum over the labels that tell them apart if there are any."""
        longest = max(terms.values(), key=len)
        paths, told = list[Path](), 1
        for path in self._paths(longest):
            if told < (count := len({self._read(x, [*paths, path]) for x in longest})):
                paths, told = [*paths, path], count
            if told == len(longest):
                break
        members = {
            (*key, *(label for _, label in self._read(x, paths))): x
            for key, own in terms.items()
            for x in own
        }
        if len(members) < sum(map(len, terms.values())):
            each = (
                {k: own[n] for k, own in terms.items() if n < len(own)} for n in range(len(longest))
            )
            return [self.confined(family._replace(members=own), family) for own in each]
        indices: list[str] = []
        for axis, _ in self._read(longest[0], paths):
            taken = [*family.taken, *indices, self._notation.index(axis)]
            indices.append(self._notation.index(axis, taken))
        wider = Family((*family.subscripts, *indices), members, family.taken.union(indices))
        body = self.confined(wider, family)
        for index in reversed(indices):
            body = self._notation.summed(index, body)
        return [body]

    def _paths(self, alike: Sequence[Expression]) -> Iterator[Path]:
        """Where the labels are that differ among expressions of one shape."""
        alike = list(map(_bare, alike))
        if all(x is alike[0] for x in alike):
            return
        for at, pins in enumerate(zip(*map(self._pins, alike), strict=True)):
            yield from [(at,)] * (len(set(pins)) > 1)
        for at, column in enumerate(zip(*map(_operands, alike), strict=True)):
            yield from ((at, *path) for path in self._paths(column))

    def _read(self, x: Expression, paths: Sequence[Path]) -> Pins:
        found = []
        for *steps, pin in paths:
            part = _bare(x)
            for step in steps:
                part = _bare(part.args[step])
            found.append(self._pins(part)[pin])
        return tuple(found)

    def _pins(self, x: Expression) -> Pins:
        if isinstance(x, Entry):
            return x.tag[1]  # type: ignore[no-any-return]
        return self.place(x).pins if isinstance(x, Quantity) else ()

    def _outline(self, x: Expression) -> Hashable:
        x = _bare(x)
        if isinstance(x, Quantity):
            return self.kin(x)
        return _head(x), *map(self._shape, _operands(x))


def _merged(terms: list[Expression]) -> Expression:
    """A total, in which the counts of people over one index go under one sign."""
    groups: dict[Hashable, list[Expression]] = defaultdict(list)
    for at, x in enumerate(terms):
        groups[index_of(x) if isinstance(x, Sum) and is_headcount(x) else at].append(x)
    return total(
        Sum("sum", (first.args[0], _merged([x.args[1] for x in (first, *rest)]))) if rest else first
        for first, *rest in groups.values()
    )


def _bare(x: Expression) -> Expression:
    while is_operation(x, "mul") and len(x.args) == 1 and not isinstance(x, Entry | Factor):
        x = x.args[0]
    return x


def _head(x: Expression) -> Hashable:
    if isinstance(x, Entry):
        return Entry, x.tag[0]
    if isinstance(x, Operation) and not isinstance(x, Factor):
        return "div" if x.op == "ratio" else x.op
    kind: type = (
        Quantity if isinstance(x, Quantity) else Factor if isinstance(x, Factor) else type(x)
    )
    return kind


def _operands(x: Expression) -> tuple[Expression, ...]:
    """Those that are printed in place. What a delayed value was before the start is not."""
    if isinstance(x, Entry | Factor) or is_operation(x, "entry"):
        return ()
    return x.args[:2] if is_operation(x, "delayed") else x.args


def _flat(x: Expression, op: str) -> list[Expression]:
    x = _bare(x)
    if _head(x) == op:
        return [part for arg in x.args for part in _flat(arg, op)]
    return [] if op == "add" and x == ZERO else [x]
