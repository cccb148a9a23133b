"""Amounts and capacities that were given by stratum, which are each stratum's own.

They are marked in the undivided model, so the order of the stratifications does not matter. A
setting by stratum is always its own. One from `Strata(values=)` is so only where it is the whole
amount. Elsewhere it may as well be a factor on something that all share, which is a doubt.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Expression, Operation, Value, factors, total
from compartmental.blocks.flows import Flow, times_heads
from compartmental.blocks.marks import Contact, FlowReference, OnTotals, Setting, whole_of
from compartmental.blocks.quantities import Compartment, Level, Parameter, present_value
from compartmental.blocks.traversal import Substitution
from compartmental.edits.dividing import is_bare, is_timing
from compartmental.edits.recipe import Split
from compartmental.edits.sizes import Sizes, inner
from compartmental.edits.splitting import Local
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.levels import level_of
from compartmental.network.probing import generic
from compartmental.network.terms import Forms, Term, per_head


def with_own_amounts(
    base: Blueprint, blocks: Iterable[Block], splits: Sequence[Split]
) -> tuple[list[Block], list[str]]:
    """The blocks with their marks, and the doubts."""
    marker = _Marker(base, splits)
    return list(map(marker.block, blocks)), list(marker.doubts)


class _Axis:
    """What one stratification was given."""

    def __init__(self, base: Blueprint, split: Split, forms: Forms) -> None:
        self.split, self.name = split, split.axis
        self.counts = {
            place.root
            for place, row in split.values.items()
            if place.root in base.parameters and set(row) != {base.parameters[place.root].value}
        }
        self.people = Sizes(forms, self.name, self.divides)
        self.settings = Sizes(forms, self.name, self.is_setting, self.people.mentions)
        self.values = Sizes(forms, self.name, self.is_value, self.people.mentions)
        self.either = Sizes(
            forms,
            self.name,
            lambda x: self.is_setting(x) or self.is_value(x),
            self.people.mentions,
            loosely=True,
        )

    def is_value(self, x: Expression) -> bool:
        return isinstance(x, Parameter) and x.name in self.counts

    def is_setting(self, x: Expression) -> bool:
        return isinstance(x, Setting) and self.name in dict(x.tag[0])

    def divides(self, x: Any) -> bool:
        is_amount = isinstance(x, Compartment) and not isinstance(x, Level)
        return isinstance(x, FlowReference) or (is_amount and self.split.divides(x.name))


class _Marker(Substitution):
    """As a substitution, it marks the factors from `scale`, each of which is judged by itself."""

    def __init__(self, base: Blueprint, splits: Sequence[Split]) -> None:
        super().__init__(lambda leaf: leaf)
        self._forms, self._unexpanded = Forms(), Forms(lambda _: True)
        self._axes = [_Axis(base, s, self._forms) for s in splits if s.strata is not None]
        self._owner: Any = None
        self.doubts: dict[str, None] = {}

    def block(self, block: Block) -> Block:
        self._owner = block
        if isinstance(block, Event):
            changes = [
                (c, self._amount(x) if _holds_people(c) else x) for c, x in block.set.items()
            ]
            return altered(block, set=FrozenMap(changes))
        if not isinstance(block, Flow) or level_of(block) or not self._asking(block.formula):
            return block
        formula = self(block.formula)
        [head, *others] = block.consumes or [None]
        if head is None or others or (rate := per_head(formula, head)) is None:
            formula = self._amount(formula)
        elif axes := frozenset().union(*self._axes_by_term(formula)):
            formula = times_heads(Local(axes, rate), [head])
        return block if formula is block.formula else altered(block, formula=formula)

    def visit(self, x: Expression) -> Expression:
        if not any(axis.settings.mentions(x) for axis in self._axes):
            return x
        x = super().visit(x)
        if not isinstance(x, OnTotals):
            return x
        [factor] = x.args
        asking = [axis for axis in self._axes if axis.people.mentions(factor)]
        for axis in asking:
            if axis.settings.mentions(factor):
                self._doubt_difference(factor, 0, axis)
        axes = frozenset(axis.name for axis in asking if axis.settings.occurs_in(factor, 0))
        return x._with((Local(axes, factor),)) if axes else x

    def _asking(self, x: Expression) -> list[_Axis]:
        return [a for a in self._axes if a.settings.mentions(x) or a.values.mentions(x)]

    def _amount(self, x: Value) -> Any:
        if not isinstance(x, Expression) or not self._asking(x):
            return x
        if not any(found := self._axes_by_term(x)):
            return x
        if len(set(found)) == 1:
            return Local(found[0], x)
        terms = [term.expression() for term in self._forms.terms(x)]
        return total(Local(axes, y) if axes else y for axes, y in zip(found, terms, strict=True))

    def _axes_by_term(self, x: Expression) -> list[frozenset[str]]:
        terms = self._forms.terms(x)
        found: list[set[str]] = [set() for _ in terms]
        for axis in self._asking(x):
            is_whole, is_cut = self._is_one_value(x, axis), self._is_cut(terms, axis)
            if not (isinstance(self._owner, Flow) and infects(self._owner)):
                self._doubt_difference(x, 1, axis)
            for a, b, axes in zip(axis.values.terms(x), axis.settings.terms(x), found, strict=True):
                if is_whole or self._by_values(a, axis) or self._by_setting(b, axis, is_cut):
                    axes.add(axis.name)
        return list(map(frozenset, found))

    def _doubt_difference(self, x: Expression, power: float, axis: _Axis) -> None:
        """In q - a * H, q may be a rate that crowding lowers, or a capacity in other units."""
        is_clear = axis.settings.occurs_in(x, power) or axis.values.occurs_in(x, power)
        if not is_clear and axis.either.occurs_in(x, power):
            self.doubts[
                f"{self._owner.name!r} takes the difference between a value by {axis.name!r} and "
                "a multiple of the total for all those strata. If the total is meant, write it as "
                "a sum of named strata, or give scale= in place of values=. For each stratum's own "
                "people, add it after stratify, with the whole capacity in the mapping, as in "
                f"k * ({_spelling(axis)} - H)."
            ] = None

    def _is_cut(self, terms: Sequence[Term], axis: _Axis) -> bool:
        """Whether a setting is a share taken off an amount for all, as in 5 * (1 - x)."""
        fixed = [term for term in terms if not axis.settings.power(term)]
        signs = {(axis.settings.is_amount(term), term.number > 0) for term in fixed}
        return {(False, True), (True, False)} <= signs

    def _by_setting(self, term: Term, axis: _Axis, is_cut: bool) -> bool:
        if not axis.settings.counts_people(term, 1):
            return False
        owner, x, is_amount = self._owner, term.expression(), axis.settings.is_amount(term)
        is_cut = is_cut and is_amount
        for amount in () if axis.settings.power(term) else axis.settings.amounts_in(term):
            self._doubt_share(amount, axis, is_cut)
        sources = [whole_of(end) for end in getattr(owner, "consumes", ())]
        divided = sum(map(axis.divides, sources))
        if is_amount:
            ends = [*sources, *map(whole_of, getattr(owner, "produces", ()))]
            is_apart = ends and not any(map(axis.divides, ends)) and axis.people.mentions(x)
            if is_apart and not is_cut and not self._tapers(term):
                self.doubts[
                    f"{owner.name!r} belongs to no stratum of {axis.name!r}, so it is worked out "
                    "on each stratum's own people, and added up. To divide by everyone, write the "
                    "divisor as a sum of named strata. To keep it, write one term for each stratum."
                ] = None
            return not is_cut
        is_contact = divided and infects(owner) and (axis.settings.power(term) or _has_contact(x))
        is_own = divided == 1 or (not sources and axis.people.mentions(x))
        if is_contact or not is_own:
            self.doubts[
                f"{owner.name!r} compares a value by {axis.name!r} with a total for all those "
                "strata. For each stratum's own people, put the comparison in a factor, with "
                "model.scale, or add a block for each stratum by name. If the total is meant, "
                "write it in that factor as a sum of named strata."
            ] = None
        return bool(is_own and not is_contact)

    def _doubt_share(self, term: Term, axis: _Axis, is_cut: bool) -> None:
        """1000 * beds and 1000 * coverage are alike but for their values."""
        given = [x for x in term.above if axis.settings.grows(x)]
        others = [x for x in (*term.above, *term.below) if x not in given and not is_timing(x)]
        is_multiple = abs(term.number) > 1 or not all(map(self._forms.of_amounts, others))
        is_share = all(0 <= n <= 1 for x in given for n in _numbers(x))
        if is_share != is_cut and (is_cut or is_multiple):
            taken = "a share of an amount for all" if is_cut else "each stratum's own amount"
            self.doubts[
                f"In {self._owner.name!r}, {given[0]} is taken as {taken}. For a share of one "
                f"amount that the strata of {axis.name!r} divide, add the whole amount, and "
                "multiply it with model.scale. For amounts of their own, put each whole amount in "
                f"the mapping, as in {_spelling(axis)}."
            ] = None

    def _by_values(self, term: Term, axis: _Axis) -> bool:
        owner, x = self._owner, term.expression()
        if not axis.values.mentions(x) or self._is_one_value(x, axis):
            return axis.values.mentions(x)
        is_infection = isinstance(owner, Flow) and infects(owner)
        if is_infection or not axis.people.mentions(x) or is_bare(_unsigned(term), axis.counts):
            return False
        if axis.values.counts_people(term, 1) and not axis.settings.counts_people(term, 1):
            name = min(name for name in axis.counts if _mentions(x, name))
            self.doubts[
                f"{owner.name!r} compares the total over all strata of {axis.name!r} with each "
                f"stratum's own {name!r}. If that is meant, give scale= in place of values=. For "
                f"each stratum's own people, add it after stratify, with {_spelling(axis)} in "
                f"place of {name!r}."
            ] = None
        return False

    def _is_one_value(self, x: Expression, axis: _Axis) -> bool:
        """Whether it is one of the `values`, but for tapering off as people run out."""
        [term, *others] = self._unexpanded.terms(x)
        above, below = ([f for f in side if self._forms.of_amounts(f)] for side in term[1:])
        fixed = [f for f in term.above if f not in above and not is_timing(f)]
        if others or len(below) < len(term.below) or abs(term.number) != 1 or len(fixed) != 1:
            return False
        if not above and (axis.split.births or axis.split.entry):
            return False
        return is_bare(fixed[0], axis.counts) and self._tapers(term)

    def _tapers(self, term: Term) -> bool:
        """Whether its compartments come to 1 in a large population, as in I / (I + 1)."""
        above, below = (tuple(filter(self._forms.of_amounts, side)) for side in term[1:])
        taper = Term(1.0, tuple(x for x in above if not is_timing(x)), below).expression()
        return abs(generic(lambda _: 1e15)(taper) - 1) < 1e-6


def _holds_people(target: Any) -> bool:
    return isinstance(whole_of(target), Compartment) and not isinstance(whole_of(target), Level)


def _unsigned(term: Term) -> Expression:
    return term._replace(number=abs(term.number)).expression()


def _has_contact(x: Expression) -> bool:
    return any(isinstance(factor, Contact) for factor in factors(x))


def _mentions(x: Expression, name: str) -> bool:
    return getattr(x, "name", None) == name or any(_mentions(y, name) for y in inner(x))


def _numbers(x: Expression) -> Iterator[float]:
    """The present values of the settings in it."""
    for y in inner(x):
        if isinstance(x, Setting) and not isinstance(y, Setting | Operation):
            yield present_value(y)
        else:
            yield from _numbers(y)


def _spelling(axis: _Axis) -> str:
    return f"model.by_stratum({{{axis.split.labels[0]!r}: ..., ...}})"
