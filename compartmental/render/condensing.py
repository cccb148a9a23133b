"""All the equations of a stratified model: once with indices where that is true, else in full."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import attrs

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Expression, is_operation
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.traversal import Substitution, leaves
from compartmental.edits.recipe import Recipe
from compartmental.equations.system import System
from compartmental.render.arranging import Equation, arranged, defined_in, terms_of
from compartmental.render.indexed import Indexer
from compartmental.render.lifting import SURVIVAL
from compartmental.render.notation import (
    BEFORE,
    Indexed,
    Notation,
    block_of,
    is_headcount,
    relabelled,
)


class Condensed:
    """The system must be `written_out`.

    Attributes:
        equations: The rates of change, and then the definitions.
        used: Every quantity that they name, directly or in a table.
    """

    def __init__(self, recipe: Recipe, system: System) -> None:
        self.notation = Notation(recipe)
        self._system, self._indexer = system, Indexer(recipe, system, self.notation)
        self._totals = _Totals(self.notation)
        self.used: dict[str, Quantity] = {}
        defined, lifter = self._rows(defined_in(system)), self._indexer.lifter
        formulas = {row: self._indexer.definition(members) for row, members in defined.items()}
        for row, formula in formulas.items():
            self._totals.know(self._indexer.left_side(defined[row][0]), formula)
        rates = [
            equation
            for members in self._rows(system.blueprint.compartments.values()).values()
            for equation in self._equations(members, self._indexer.terms(members))
        ]
        self.equations = list(self._with_stage_index(rates))
        self._use(self.equations)

        # An observable is defined in each stratum. Its totals are shown only where they are used.
        depth: dict[str, int] = defaultdict(int)
        places = {row: lifter.place(members[0]) for row, members in defined.items()}
        for root, pins in places.values():
            depth[root] = max(depth[root], len(pins))
        wanted = {row for row, (root, pins) in places.items() if len(pins) == depth[root]}
        shown: dict[Hashable, list[Equation]] = {}
        while rows := [row for row in defined if row in wanted and row not in shown]:
            for row in rows:
                formula = formulas[row]
                shown[row] = self._equations(defined[row], None if formula is None else [formula])
                self._use(shown[row])
            wanted |= {self._indexer.row_of(block_of(x)) for x in self.used.values()}
        self.equations += [equation for row in defined for equation in shown.get(row, ())]
        stems = {x.stem for x in self.used.values() if isinstance(x, Indexed) and x.like is None}
        self.equations += [
            Equation(Indexed(stem, indices), [formula])
            for stem, (indices, formula) in self.notation.totals.items()
            if stem in stems
        ]

    def axes_of(self, block: Quantity) -> tuple[str, ...]:
        return self._indexer.lifter.kin(block)[1]

    def _rows(self, blocks: Iterable[Quantity]) -> dict[Hashable, list[Any]]:
        rows = defaultdict(list)
        for block in blocks:
            rows[self._indexer.row_of(block)].append(block)
        return rows

    def _equations(self, members: list[Any], terms: list[Expression] | None) -> list[Equation]:
        indexer, left = self._indexer, self._indexer.left_side(members[0])
        real = [terms_of(self._system, member) for member in members]
        strata = list(map(indexer.strata_of, members))
        if terms is not None and len(members) == len(self.notation.every(strata[0])):
            name = self._totals if isinstance(members[0], Compartment) else self._totals.inside
            equation = arranged(left, map(name, terms))
            if all(map(indexer.agrees, itertools.repeat(equation.terms), strata, real)):
                return [equation]
        return list(map(arranged, members, real))

    def _with_stage_index(self, equations: list[Equation]) -> Iterator[Equation]:
        """Successive stages whose equations read alike are written once."""
        for key, group in itertools.groupby(equations, lambda each: self._any_stage(each)[:2]):
            alike = list(group)
            if len(alike) == 1:
                yield alike[0]
            else:
                stages = [self._any_stage(each).stages or ("", ()) for each in alike]
                yield Equation(*key, (stages[0][0], tuple(own[0] for _, own in stages)))

    def _any_stage(self, equation: Equation) -> Equation:
        left, notation = equation.left, self.notation
        pins = self._indexer.lifter.place(block_of(left)).pins if isinstance(left, Indexed) else ()
        for axis, label in pins:
            if axis in notation.stages and (at := notation.labels[axis].index(label)):
                index = notation.index(axis)
                new = {label: index, notation.labels[axis][at - 1]: index + BEFORE}
                general: list[Any] = [relabelled(x, new) for x in (left, *equation.terms)]
                return Equation(general[0], general[1:], (index, (label,)))
        return equation

    def _use(self, equations: Iterable[Equation]) -> None:
        pending = [x for equation in equations for x in (equation.left, *equation.terms)]
        while pending:
            fresh = [
                x for x in leaves(pending) if isinstance(x, Quantity) and x.name not in self.used
            ]
            self.used |= {x.name: x for x in fresh}
            pending = []
            for stem in {x.stem: x for x in fresh if isinstance(x, Indexed) and x.like is None}:
                if stem in self.notation.totals:
                    pending.append(self.notation.totals[stem][1])
                elif (table := self.notation.tables.get(stem)) and table.title != SURVIVAL:
                    pending += table.cells.values()


class _Totals(Substitution):
    """Gives a name, such as N, to each stratum's population where it is written out as a sum."""

    def __init__(self, notation: Notation) -> None:
        super().__init__(lambda leaf: leaf)
        self._notation = notation
        self._names: dict[frozenset[Expression], Indexed] = {}

    def know(self, left: Quantity, formula: Expression | None) -> None:
        """Use a name that the model has for a total."""
        if isinstance(left, Indexed) and formula is not None and is_operation(formula, "add"):
            self._names.setdefault(frozenset(formula.args), left)

    def inside(self, x: Expression) -> Expression:
        """For a definition, which must not be replaced by its own name."""
        return x if is_operation(x, "add") and is_headcount(x) else self(x)

    def visit(self, x: Expression) -> Expression:
        notation = self._notation
        if not (is_operation(x, "add") and len(x.args) > 2 and is_headcount(x)):
            return super().visit(x)
        people = [leaf for leaf in leaves([x]) if isinstance(leaf, Indexed) and leaf.like]
        free = {
            s for p in people for s in p.subscripts if s.removesuffix(BEFORE) in notation.free(x)
        }
        own = {notation.index(str(notation.axis(s))): s for s in free}
        if not own or len(own) < len(free) or all(getattr(p.like, "infected", 0) for p in people):
            return super().visit(x)
        formula = relabelled(x, {subscript: index for index, subscript in own.items()})
        if (key := frozenset(formula.args)) not in self._names:
            indices = tuple(index for index in notation.axis_of if index in own)
            self._names[key] = Indexed(notation.new_name("N H T Z"), indices)
            notation.totals[self._names[key].stem] = indices, formula
        name = self._names[key]
        return attrs.evolve(name, subscripts=tuple(own.get(s, s) for s in name.subscripts))
