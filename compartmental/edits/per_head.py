"""Whose level a formula means, once there are strata.

A level is that of the stratum which asks, with two exceptions that are marked here. In a flow of
another population, it goes with the people that it multiplies. And what a level gains from its own
people, such as infections per head, is worked out on each stratum's own.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from compartmental.blocks.block import Block, altered
from compartmental.blocks.expressions import Expression, Operation, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import Contact, FlowReference, OnTotals, whole_of
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Observable, groups_of
from compartmental.blocks.traversal import Substitution, leaves
from compartmental.edits.contacts import Contacts
from compartmental.edits.splitting import Borne, Own
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.graph import populations
from compartmental.network.levels import level_of, people_of
from compartmental.network.tallies import quotient, unscaled
from compartmental.network.terms import Term, summands


def refuse_mixed_flows(base: Blueprint) -> None:
    for flow in base.flows.values():
        ends = map(whole_of, (*flow.consumes, *flow.produces))
        if (level := level_of(flow)) and any(getattr(e, "of", None) != level.of for e in ends):
            raise ModelError(
                f"Flow {flow.name!r} joins the level {level.name!r}, which is a mean per head, to "
                "something that is not a level of the same people. Change the level with an Inflow "
                f"or an Outflow of its own, such as Inflow({level.name}, cm.flux(...) / N)."
            )


def strays(base: Blueprint) -> Iterator[str]:
    """A doubt for each unlabelled compartment through which people come back as if newborn."""
    groups = populations(base)
    for level in base.levels.values():
        people = people_of(level, base.compartments.values())
        if not all(c.population in groups_of(level) for c in people):
            continue
        names = {c.name for c in people}
        entered = {
            name
            for flow in base.flows.values()
            for name in (whole_of(end).name for end in flow.produces)
            if any(whole_of(end).name in groups[name] - {name} for end in flow.consumes)
        }
        for flow in base.flows.values():
            homes = names.intersection(whole_of(end).name for end in flow.produces)
            for source in map(whole_of, flow.consumes if homes else ()):
                if source.population is None and source.name in entered & groups[min(homes)]:
                    yield (
                        f"{base_of(source.name)!r} is in no population, so those who come from it "
                        f"have the at_birth value of {base_of(level.name)!r}. If they keep their "
                        f"level, give it population={people[0].population!r}; if not, give it "
                        "a population of its own."
                    )


class Marks:
    """Marks the flows of an undivided model that has levels."""

    def __init__(self, base: Blueprint, contacts: Contacts) -> None:
        self._base, self._contacts, self._forms = base, contacts, contacts.forms
        self._people = {
            name: {c.name: c for c in people_of(level, base.compartments.values())}
            for name, level in base.levels.items()
        }
        self.doubts: dict[str, None] = {}

    def on(self, blocks: Sequence[Block]) -> list[Block]:
        current = {block.name: block for block in blocks}
        return [self._flow(b, current) if isinstance(b, Flow) else b for b in blocks]

    def _flow(self, flow: Flow, current: dict[str, Any]) -> Flow:
        formula, level = flow.formula, level_of(flow)
        own = set(self._people[level.name]) if level else {whole_of(c).name for c in flow.consumes}
        if level is not None:
            everyone = total(current[name] for name in self._people[level.name])
            formula = _Terms(self, lambda term: self._gain(term, flow, everyone), False)(formula)
        foreign = {name for name, people in self._people.items() if own.isdisjoint(people)}
        if own and foreign:
            formula = _Terms(self, lambda term: self._borne(term, foreign), True)(formula)
        if (force := self._contacts.forces.get(flow.name)) is not None:
            self._doubt_whose(flow, force.rate, self._people.keys() - foreign)
        return flow if formula is flow.formula else altered(flow, formula=formula)

    def terms(self, x: Expression) -> list[Term]:
        return self._forms.terms(x)

    def _levels_in(self, x: Expression) -> set[str]:
        """The levels in a factor that holds no people."""
        if self._forms.of_amounts(x):
            return set()
        return self._base.depends_on([x]).keys() & self._people.keys()

    def _borne(self, term: Term, foreign: set[str]) -> tuple[Term, Expression] | None:
        above, below = ([x for x in side if self._levels_in(x) & foreign] for side in term[1:])
        names = [name for x in (*above, *below) for name in self._levels_in(x) & foreign]
        for x in term.above if names else ():
            if any(self._counts(x, name) for name in names):
                borne = Term(1.0, (*above, x), tuple(below))
                return borne, Borne(None, borne.expression())
        return None

    def _gain(self, term: Term, flow: Flow, everyone: Expression) -> tuple[Term, Expression] | None:
        name = level_of(flow).name  # type: ignore[union-attr]
        above, below = (tuple(x for x in side if self._counts(x, name)) for side in term[1:])
        if (found := self._contacts.exposure_in(term)) and not self._is_flux(term, name):
            force, contact = found
            own = self._forms.powers(term) - self._forms.powers(contact)
            is_named = any(own & self._forms.powers(each) for each in self.terms(force.rate))
            if not is_named and any(self._counts(x, name) for x in contact.above):
                self.doubts[
                    f"{flow.name!r} has a term that is proportional to the force of "
                    f"{force.flow.name!r}, so in strata it is an exposure to all who are met. If "
                    "that is meant, write it with that force's own parameters. For what happens to "
                    "a stratum's own people, write cm.flux(...) / N."
                ] = None
            return contact, Contact(whole_of(force.source).name, contact.expression())
        if not above:
            return None
        excess = (everyone,) * (len(above) - len(below)), (everyone,) * (len(below) - len(above))
        per_head = Own(name, Term(1.0, above + excess[1], below + excess[0]).expression())
        return Term(1.0, above, below), Term(1.0, (per_head, *excess[0]), excess[1]).expression()

    def _counts(self, x: Expression, level: str) -> bool:
        """Whether a factor counts some of a level's people, or what happens to them."""
        if isinstance(x, FlowReference):
            flows = [f for n, f in self._base.flows.items() if x.flow in (n, base_of(n))]
            ends = [whole_of(end).name for f in flows for end in (*f.consumes, *f.produces)]
            return not x.pins and not self._people[level].keys().isdisjoint(ends)
        held = [c for c in leaves(summands(x)) if isinstance(c, Compartment)]
        is_sum = isinstance(x, Compartment | Observable) or getattr(x, "op", "") == "add"
        return is_sum and bool(held) and all(c.name in self._people[level] for c in held)

    def _is_flux(self, term: Term, level: str) -> bool:
        """Whether a term writes out a flux that is no infection, as gamma I / N does."""
        own = self._forms.powers(term)
        return any(
            (wanted := self._forms.powers(flux)) <= own
            and (wanted.total() > 1 or flux.number == term.number != 1)
            for flow in self._base.flows.values()
            if not infects(flow) and any(self._counts(end, level) for end in flow.consumes)
            for flux in map(unscaled, self.terms(flow.formula))
        )

    def _doubt_whose(self, flow: Flow, rate: Expression, levels: set[str]) -> None:
        """A level that weighs only some of those who infect may be meant as theirs."""
        for name in sorted(levels):
            weights: dict[str, set[Any]] = {}
            for term in self.terms(rate):
                factors = [x for x in (*term.above, *term.below) if name in self._levels_in(x)]
                for x in term.above:
                    if getattr(x, "infected", False) and self._counts(x, name):
                        weights.setdefault(str(x), set()).update(map(self._forms.key, factors))
            if len(set(map(frozenset, weights.values()))) > 1:
                self.doubts[
                    f"In {flow.name!r}, {name!r} is the level of the stratum that is infected, "
                    "although it weighs only some of those who infect. To use theirs, replace the "
                    "flow after stratify, and name each stratum of the level in its rate."
                ] = None


class _Terms(Substitution):
    """Puts a mark in the place of some factors, in each term for which a rule finds any."""

    def __init__(
        self, marks: Marks, rule: Callable[[Term], tuple[Term, Expression] | None], in_forces: bool
    ) -> None:
        super().__init__(lambda leaf: leaf)
        self._marks, self._find, self._in_forces = marks, rule, in_forces

    def visit(self, x: Expression) -> Expression:
        if isinstance(x, Observable):
            return x if (inner := self(x.expression)) is x.expression else inner
        if isinstance(x, OnTotals | Own) or getattr(x, "op", "") == "part":
            return x
        if isinstance(x, Contact) and not self._in_forces:
            return x
        is_product = type(x) is Operation and x.op in ("mul", "div", "ratio")
        if is_product or not isinstance(x, Operation):
            found = [(term, self._find(term)) for term in self._marks.terms(x)]
            if any(mark for _, mark in found):
                return total(self._term(*pair) for pair in found)
        return super().visit(x)

    def _term(self, term: Term, found: tuple[Term, Expression] | None) -> Expression:
        if found:
            term = quotient(self._marks._forms, term, found[0])
        above, below = (tuple(self(x) if x.args else x for x in side) for side in term[1:])
        return Term(term.number, (*above, *(found or ())[1:]), below).expression()


class Unmarking(Substitution):
    """Takes these marks out again, once all strata are made."""

    def __init__(self) -> None:
        super().__init__(lambda leaf: leaf)

    def visit(self, x: Expression) -> Expression:
        return self(x.args[0]) if isinstance(x, Borne | Own) else super().visit(x)
