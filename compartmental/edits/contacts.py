"""Finding the contact in a model: each force of infection, what drives it, and what repeats it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Container, Iterator
from typing import Any, NamedTuple

from compartmental.blocks.block import Block, FrozenMap, altered
from compartmental.blocks.expressions import (
    ZERO,
    Condition,
    Constant,
    Expression,
    Operation,
    apply,
    is_operation,
    total,
)
from compartmental.blocks.flows import Flow, Production, times_heads
from compartmental.blocks.marks import Contact, FlowReference, OnTotals, whole_of
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import Memo, Substitution, leaves, with_args
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.graph import links, populations, reached
from compartmental.network.linking import transform
from compartmental.network.netting import netted
from compartmental.network.probing import vanishing
from compartmental.network.tallies import quotient, unscaled
from compartmental.network.terms import Forms, Term, per_head


class Drivers:
    """Tells the compartments that drive a rate from those that only divide or modify it.

    Args:
        carriers: The compartments that may pass infection on.
        susceptible: Those that can be infected. A sum that holds one counts heads.
        fixed: The parts to take as mere numbers.

    Attributes:
        saturating: Whether a divisor of the infected alone, as in I / (K + I), drives too.
    """

    saturating = False

    def __init__(
        self,
        carriers: Container[str],
        susceptible: Container[str],
        fixed: Callable[[Expression], bool] = lambda _: False,
    ) -> None:
        self.carriers, self.susceptible, self._fixed = carriers, susceptible, fixed
        self.vanishes = vanishing(carriers)
        self.counts_heads = Memo(self._counts_heads)
        self._forms = Forms()

    @classmethod
    def of(cls, blueprint: Blueprint) -> Drivers:
        """What is marked infected carries infection, and so may whatever infection leads to."""
        infections = [flow for flow in blueprint.flows.values() if infects(flow)]
        susceptible = {whole_of(c).name for f in infections for c in f.consumes if not c.infected}
        barred = {*susceptible, *blueprint.levels}
        onward = reached(filter(barred.isdisjoint, links(blueprint)), [f.name for f in infections])
        marked = [name for name, block in blueprint.compartments.items() if block.infected]
        return cls({*marked, *onward}, susceptible)

    def paths(self, x: Expression) -> list[int]:
        """The operands through which infection drives an operation."""
        if not isinstance(x, Operation) or isinstance(x, Condition | OnTotals) or self._fixed(x):
            return []
        everything = list(range(len(x.args)))
        divisor = x.args[0] if x.op == "pow" else x.args[-1]
        if self.saturating and x.op in ("div", "ratio", "pow") and self._is_load(divisor):
            return everything
        if x.op == "mul":
            is_driver = [
                self.vanishes(a) or (self.saturating and self._saturates(a)) for a in x.args
            ]
            return [at for at in everything if is_driver[at]] or everything
        if x.op == "pow":
            return (
                [] if isinstance(power := x.args[1], Constant) and power.value < 0 else everything
            )
        if x.op == "add":
            return [] if self.counts_heads(x) else everything
        return {"div": [0], "ratio": [0], "where": [1, 2]}.get(x.op, everything)

    def changed(
        self,
        change: Callable[[Any], Expression],
        is_whole: Callable[[Expression], bool] = lambda _: False,
    ) -> Memo[Expression]:
        """A substitution of the drivers alone. An observable that it changes is written out.

        Args:
            is_whole: Says which parts of compartments to change as they stand, and not inside.
        """

        def visit(x: Expression) -> Expression:
            if is_whole(x):
                return change(x)
            if isinstance(x, Observable):
                return x if (inner := result(x.expression)) is x.expression else inner
            if not isinstance(x, Operation):
                return change(x) if isinstance(x, Compartment) else x
            on = set(self.paths(x))
            return with_args(x, tuple(result(a) if k in on else a for k, a in enumerate(x.args)))

        result = Memo(visit)
        return result

    def finder(self, among: Container[str]) -> Callable[[Expression], bool]:
        """A test of whether any of some compartments drives a rate."""
        without = self.changed(lambda c: ZERO if c.name in among else c)
        return lambda x: without(x) is not x

    def _is_load(self, x: Expression) -> bool:
        held = [a for term in self._forms.terms(x) for a in term.above if self._forms.of_amounts(a)]
        return bool(held) and all(getattr(a, "infected", False) for a in held)

    def _saturates(self, x: Expression) -> bool:
        terms = self._forms.terms(x)
        return len(terms) == 1 and any(map(self._is_load, terms[0].below))

    def _counts_heads(self, x: Expression) -> bool:
        if not is_operation(x, "add"):
            return False
        for term in self._forms.terms(x):
            amounts = [whole_of(a) for a in term.above if self._forms.of_amounts(a)]
            if len(amounts) == 1 and getattr(amounts[0], "name", None) in self.susceptible:
                return True
        return False


class Force(NamedTuple):
    """An infection as a rate per head of those who are infected."""

    flow: Flow
    source: Any
    rate: Expression


class Contacts:
    """The forces of infection of an undivided model."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.drivers = drivers = Drivers.of(blueprint)
        self.forms = forms = Forms(drivers.counts_heads)
        is_driven = drivers.finder(drivers.carriers)
        self._groups, self.flows = populations(blueprint), blueprint.flows
        self._marked = [name for name, block in blueprint.compartments.items() if block.infected]
        self.forces: dict[str, Force] = {}
        self._patterns: list[tuple[Force, Term, Term]] = []
        for flow in map(netted, filter(infects, blueprint.flows.values())):
            if not flow.consumes:
                continue
            source = min(flow.consumes, key=lambda end: end.infected)
            rate = per_head(flow.formula, source) or apply("ratio", flow.formula, source)
            if is_driven(rate) or drivers.vanishes(rate):
                self.forces[flow.name] = Force(flow, source, rate)
                for term in map(unscaled, forms.terms(rate)):
                    of_state, static = self._apart(term)
                    if any(map(is_driven, of_state.above)):
                        self._patterns.append((self.forces[flow.name], of_state, static))
        self._patterns.sort(key=lambda pattern: -len(pattern[1].above + pattern[1].below))

    def sheds(self, flow: Flow) -> bool:
        """Whether the infected fill something else that is infected, and stay as they are."""
        gained = [
            whole_of(end).name for end in flow.produces if end.infected and end not in flow.consumes
        ]
        if not gained or len(survivors_of(flow)) < len(flow.consumes):
            return False
        hosts = self.drivers.finder(set(self._marked) - self._groups[gained[0]])
        return hosts(flow.formula)

    def reservoirs(self, is_divided: Callable[[str], bool]) -> set[str]:
        """What divided hosts shed into. Their infectiousness has acted by then, and acts once."""
        filled, hosts = set[str](), set[str]()
        for flow in filter(self.sheds, self.flows.values()):
            divided = filter(is_divided, self._marked)
            shedders = [name for name in divided if self.drivers.finder({name})(flow.formula)]
            hosts.update(*(self._groups[name] for name in shedders))
            for end in flow.produces if shedders else ():
                filled |= self._groups[whole_of(end).name]
        return filled - hosts

    def released(self, flow: Flow) -> list[Any]:
        """What is infected and comes out as the infected move on, as from a cell that bursts."""
        if flow.consumes:
            ends = list(flow.consumes)
        else:
            names = {x.flow for x in leaves([flow.formula]) if isinstance(x, FlowReference)}
            ends = [end for name, f in self.flows.items() if name in names for end in f.consumes]
        if not ends or not all(end.infected for end in ends) or self.sheds(flow):
            return []
        hosts = self._groups[whole_of(ends[0]).name]
        return [c for c in map(whole_of, flow.produces) if c.infected and c.name not in hosts]

    def repeated_in(self, x: Expression) -> list[Force]:
        """The infections whose force, or whose flux, an expression writes out."""
        return [match[0] for match in map(self._match, self.forms.terms(x)) if match]

    def exposure_in(self, term: Term) -> tuple[Force, Term] | None:
        """An infection whose contact a term holds, whatever that is multiplied by."""
        own = self.forms.powers(term)
        return next(((f, x) for f, x, _ in self._patterns if self.forms.powers(x) <= own), None)

    def marked(self, blocks: Collection[Block], *, mixing: bool, shedding: bool) -> list[Block]:
        """The blocks, with a `Contact` around each force of infection, wherever it is written.

        With `mixing`, a condition inside a force is put on the totals, as that of an event is.
        With `shedding`, what the infected put into a reservoir is marked too, with no source.
        """
        done: dict[str, Any] = {}
        mark = _Marking(self, lambda x: current(x) if isinstance(x, Block) else x)

        def inside(x: Expression) -> Expression:
            if isinstance(x, Observable):
                is_same = (inner := plain(x.expression)) is x.expression and mark(x) is x
                return x if is_same else inner
            if not isinstance(x, Operation) or isinstance(x, OnTotals):
                return mark(x)
            if mixing and isinstance(x, Condition) and not isinstance(x.args[0], Condition):
                sides = [OnTotals(None, mark(a)) if self.forms.of_amounts(a) else a for a in x.args]
                return with_args(x, tuple(sides))
            return with_args(x, tuple(map(plain, x.args)))

        def current(block: Any) -> Any:
            if block.name in done:
                return done[block.name]
            force = self.forces.get(block.name)
            if force and len(force.flow.consumes) == 1:
                contact = Contact(whole_of(force.source).name, plain(force.rate))
                rest = transform(altered(force.flow, formula=ZERO), mark)
                result = altered(rest, formula=times_heads(contact, [force.source]))
            elif force:
                result = altered(transform(block, mark), formula=plain(block.formula))
            elif shedding and isinstance(block, Flow) and self.sheds(block):
                shed = FrozenMap(
                    (c, n) for c, n in block.produces.items() if c not in block.consumes
                )
                rest = transform(altered(block, consumes=FrozenMap(), produces=shed), mark)
                result = altered(rest, formula=Contact("", plain(block.formula)))
            elif isinstance(block, Flow) and (block.consumes or isinstance(block, Production)):
                heads, rate = block._per_head()
                result = transform(altered(block, formula=rate), mark)
                is_same = result.formula is rate
                formula = block.formula if is_same else times_heads(result.formula, heads)
                result = altered(result, formula=formula)
            else:
                result = transform(block, mark)
            return done.setdefault(block.name, result)

        plain = mark.inside = Memo(inside)
        return list(map(current, blocks)) if self.forces else list(blocks)

    def _apart(self, term: Term) -> tuple[Term, Term]:
        """The contact, and its coefficient. What a level makes of it belongs to neither."""

        def kept(test: Callable[[Expression], bool]) -> Iterator[tuple[Expression, ...]]:
            return (tuple(filter(test, side)) for side in (term.above, term.below))

        static = kept(lambda x: not self.forms.of_state(x))
        return Term(1.0, *kept(self.forms.of_amounts)), Term(term.number, *static)

    def _match(self, term: Term) -> tuple[Force, Term] | None:
        """The infection that a term repeats, if there is one, and the factors of its contact.

        A mere I / N is a prevalence. It is a force beside its source, or beside its coefficient.
        """
        own, found = self.forms.powers(term), None
        for force, of_state, static in self._patterns:
            if (wanted := self.forms.powers(of_state)) <= own:
                if (own - wanted)[self.forms.key(force.source), True]:
                    return force, of_state
                names = self.forms.powers(static)
                if names <= own if names else term.number == static.number != 1 and own == wanted:
                    found = found or (force, of_state)
        return found


class _Marking(Substitution):
    inside: Callable[[Expression], Expression]

    def __init__(self, contacts: Contacts, leaf: Callable[[Expression], Expression]) -> None:
        super().__init__(leaf)
        self._contacts = contacts

    def visit(self, x: Expression) -> Expression:
        terms = self._contacts.forms.terms
        is_product = type(x) is Operation and x.op in ("mul", "div", "ratio")
        if is_product and (self._contacts.repeated_in(x) or any(map(self._per_head, terms(x)))):
            return total(map(self._term, self._contacts.forms.terms(x)))
        return super().visit(x)

    def _per_head(self, term: Term) -> tuple[Force, Term] | None:
        """An infection's flux over its source is its force."""
        for x in term.above:
            force = self._contacts.forces.get(x.flow) if isinstance(x, FlowReference) else None
            if force and not x.pins and force.source in term.below:  # type: ignore[attr-defined]
                return force, Term(1.0, (x,), (force.source,))
        return None

    def _term(self, term: Term) -> Expression:
        marks = []
        if match := self._contacts._match(term):
            force, contact = match
            term = quotient(self._contacts.forms, term, contact)
            marks.append(Contact(whole_of(force.source).name, self.inside(contact.expression())))
        elif found := self._per_head(term):
            force, written = found
            term = quotient(self._contacts.forms, term, written)
            marks.append(Contact(whole_of(force.source).name, self.inside(force.rate)))
        above, below = (tuple(map(self, side)) for side in term[1:])
        return Term(term.number, (*above, *marks), below).expression()


def is_relapse(flow: Flow, source: Any) -> bool:
    """Whether it is no `Infection`, and its rate per head does not depend on anyone."""
    rate = None if flow.infects else per_head(flow.formula, source)
    return rate is not None and not Forms().of_amounts(rate)


def survivors_of(flow: Flow) -> list[Any]:
    """The sources that come out again. One that multiplies, as in X -> 2 X, has ended its stay."""
    return [end for end, amount in flow.consumes.items() if flow.produces.get(end) == amount]
