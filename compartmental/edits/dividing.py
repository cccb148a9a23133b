"""Dividing a flow or a claim among strata or stages."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any

from compartmental.blocks.block import FrozenMap, Quantity, altered
from compartmental.blocks.events import Conserved
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Constant,
    Expression,
    Operation,
    Value,
    apply,
    as_expression,
    product,
    total,
)
from compartmental.blocks.flows import Amounts, Flow, Inflow, Production, Transition, times_heads
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import Contact, Factor, OnArrival, OnTotals, Share, Within, whole_of
from compartmental.blocks.names import base_of, with_labels
from compartmental.blocks.quantities import Observable
from compartmental.blocks.strains import risk_left
from compartmental.blocks.strata import ByStratum
from compartmental.blocks.traversal import operations, quantities
from compartmental.edits.contacts import is_relapse, survivors_of
from compartmental.edits.mixing import MixingSplitter
from compartmental.edits.splitting import AMOUNT, MIXED, OWN, VARIED, wrapped
from compartmental.network.blueprint import definition_of, infects, is_internal
from compartmental.network.levels import level_of
from compartmental.network.netting import netted
from compartmental.network.probing import degree, generic
from compartmental.network.terms import per_head

Parts = Iterator[tuple[Flow, int | None]]
"""Each part of a flow, with the stratum that it belongs to."""
_NOBODY = 1e-9
"""The share of a population below which a fixed flux tapers off, as its strata run out together."""


class Divider(MixingSplitter):
    """A splitter of whole blocks.

    Attributes:
        outputs: The compartments that count flows, to which `births` does not apply.
        counts: The parameters whose values were given stratum by stratum.
        scaled: The parameters that stay whole, and that each stratum multiplies.
        shared_again: Each block whose amount was shared, although it has values by stratum.
        recovered: The compartments that cross-protection acts on, with their undivided names.
        protection: Gives the matrix of cross-protection, as one of those sees it.
        released: For a flow, the undivided reservoirs that it fills as the infected move on.
        entry_is_by_case: Whether `entry` divides every new case, as it does unless it is there
            for uninfected arrivals.
        entry_for: Gives `entry`, as a block sees it from its earlier strata.
        partly: For a level that stays whole, its people that are divided, and one that is not.
        staggered: Each event that shares one amount among strata with times of their own.
        inherited: Each infection whose new cases take the stratum of those who infect them.
    """

    births: Sequence[Value] | None = None
    entry: Sequence[Value] | None = None
    is_staged = breeds_true = entry_is_by_case = False
    outputs: Container[str] = ()
    counts: Container[str] = ()
    recovered: Mapping[str, str] = FrozenMap()
    protection: Callable[[str], Sequence[ByStratum]]
    released: Mapping[str, Container[str]] = FrozenMap()
    people = 1.0

    def __init__(self, axis: str, cells: Sequence[tuple[str, ...]], shares: Sequence[Value]):
        super().__init__(axis, cells, shares)
        self.shared_again: dict[str, Expression] = {}
        self.inherited: list[str] = []
        self.staggered: list[str] = []
        self.partly: dict[str, tuple[list[str], str]] = {}
        self.scaled: set[str] = set()
        self.entry_for: Callable[[str], Sequence[Value] | None] = lambda _: None
        self._owner = ""

    def flows(self, flow: Flow) -> Parts:
        self._owner = flow.name
        if level_of(flow) and any(map(self.choices, (*flow.consumes, *flow.produces))):
            yield from self._per_head(flow)
            return
        if len(flow.consumes) > 1 and any(map(self.choices, flow.consumes)):
            flow = netted(flow)
        if sources := [end for end in flow.consumes if self.choices(end)]:
            sources.sort(key=lambda end: end.infected)
            yield from (
                self._leaving(flow, sources) if len(sources) == 1 else self._meeting(flow, sources)
            )
            return
        named = map(self.pinned, (*flow.produces, *(() if flow.consumes else flow.heads)))
        if (at := next((at for at in named if at is not None), None)) is not None:
            yield self._built(flow, self.seen(flow.formula, at), at, ()), at
        elif any(map(self.choices, flow.produces)):
            yield from self._entering(flow)
        else:
            heads, rate = flow._per_head() if flow.consumes else ([], flow.formula)
            if not flow.consumes and self.released.get(flow.name) and self.holds(rate) & AMOUNT:
                parts = [self.part(rate, at, self._by_share) for at in self.strata]
                formula = total(self._infectiousness(at) * x for at, x in enumerate(parts))
            else:
                formula = self.whole(rate, flow.name)
            if heads:
                ends = [self.member(head, 0) for head in heads]
                formula = (
                    flow.formula
                    if formula is rate and ends == heads
                    else times_heads(formula, ends)
                )
            yield self._built(flow, formula, None, ()), None

    def chain(self, flow: Flow) -> Parts:
        """An exit moves people on from every stage, n times as fast, and out from the last."""
        [(source, amount)], count = flow.consumes.items(), len(self.cells)
        rate = per_head(flow.formula, source) or apply("ratio", flow.formula, source)
        for at in self.strata:
            stage, faster = self.member(source, at), count * self.seen(rate, at)
            if at + 1 == count:
                yield self._built(flow, times_heads(faster, [stage]), at, [at]), at
            else:
                onward = self.seen(amount, at) * faster, with_labels(flow.name, self.cells[at])
                yield Transition(stage, self.member(source, at + 1), onward[0], name=onward[1]), at

    def claim(self, claim: Conserved) -> Conserved:
        weights = [
            (self.member(end, at), weight)
            for end, weight in claim.compartments.items()
            for at in self.choices(end) or [0]
        ]
        return altered(claim, compartments=FrozenMap(weights))

    def _per_head(self, flow: Flow) -> Parts:
        """What changes a level is no amount to share out: each stratum gets all of it."""
        named = [at for at in map(self.pinned, (*flow.consumes, *flow.produces)) if at is not None]
        for at in named[:1] or self.strata:
            yield self._built(flow, self.seen(flow.formula, at), at, () if named else [at]), at

    def _leaving(self, flow: Flow, sources: list[Any]) -> Parts:
        [source] = sources
        is_pinned = self.pinned(source) is not None
        rate = None if is_pinned else per_head(flow.formula, source)
        strained = self._strained(flow, rate)
        for at in self.choices(source):
            head = self.member(source, at)
            if protection := self._protection(flow, source):
                yield from self._reinfecting(flow, source, at, protection[at])
            elif is_pinned:
                yield self._built(flow, self.seen(flow.formula, at), at, ()), at
            elif rate is None:
                yield self._built(flow, self._without_head(flow, source, at), at, [at]), at
            elif strained:
                for strain in self.strata:
                    formula = times_heads(self.of_strain(strained, strain), [head])
                    yield self._built(flow, formula, strain, [at, strain], {source: at}), strain
            elif self.entry and not source.infected and self._has_new_cases(flow):
                for arrival, share in enumerate(self.entry):
                    formula = times_heads(share * self.seen(rate, at), [head])
                    if share != 0.0:
                        yield (
                            self._built(flow, formula, arrival, [at, arrival], {source: at}),
                            arrival,
                        )
            else:
                own = self.seen(rate, at)
                if len(flow.consumes) > 1 and source.infected and infects(flow):
                    own = self._infectiousness(at, source) * own
                yield self._built(flow, times_heads(own, [head]), at, [at]), at

    def _protection(self, flow: Flow, source: Any) -> Sequence[ByStratum]:
        is_protected = whole_of(source).name in self.recovered and infects(flow)
        is_protected = is_protected and not is_relapse(flow, source)
        return self.protection(whole_of(source).name) if is_protected else ()

    def _reinfecting(self, flow: Flow, source: Any, at: int, protection: ByStratum) -> Parts:
        """Those who have recovered from one strain meet each strain, at the risk that is left."""
        rate = per_head(flow.formula, source) or apply("ratio", flow.formula, source)
        force: Any = _as_force(rate) or Contact(self.recovered[whole_of(source).name], rate)
        named = [k for k in map(self.pinned, flow.produces) if k is not None]
        for strain in self.strata:
            arrival = named[0] if named else strain
            if (risk := risk_left(self.seen(protection[arrival], arrival))) != 0.0:
                own = self.of_strain(force._with((product([risk, force.args[0]]),)), strain)
                formula = times_heads(own, [self.member(source, at)])
                yield self._built(flow, formula, arrival, [at, strain], {source: at}), arrival

    def _meeting(self, flow: Flow, sources: list[Any]) -> Parts:
        """Each stratum of the first source meets each of the others, and the product joins it."""
        rate, heads = flow.formula, list[Any]()
        is_free = all(self.pinned(source) is None for source in sources)
        if is_free and self.is_own(rate):  # each stratum keeps to itself
            for at in self.strata:
                yield self._built(flow, self.local(rate, at), at, [at]), at
            return
        for source in sources:
            if (rest := per_head(rate, source)) is not None:
                rate, heads = rest, [*heads, source]
        is_contact = infects(flow) and sources[1].infected and self.pinned(sources[1]) is None
        for cells in itertools.product(*map(self.choices, sources)):
            (at, other), places = cells[:2], dict(zip(sources, cells, strict=True))
            weights: list[Value] = [self._infectiousness(other, sources[1])] if is_contact else []
            if is_contact and self.mixing:
                self.was_mixed = True
                weights += self.mixing[at][other], self.view(other, at)(rate)
            else:
                weights.append(self.seen(rate, other if is_contact and self.breeds_true else at))
            if is_contact and (protection := self._protection(flow, sources[0])):
                weights.insert(0, risk_left(self.seen(protection[at][other], other)))
            if 0.0 not in weights[:-1]:
                formula = product(weights)
                for source in (source for source in sources if source not in heads):
                    formula = self._as_held(formula, flow, source, places[source])
                formula = times_heads(formula, [self.member(head, places[head]) for head in heads])
                labels = [k for source, k in places.items() if self.pinned(source) is None]
                arrival = other if is_contact and self.breeds_true else at
                yield self._built(flow, formula, arrival, labels, places), arrival

    def _entering(self, flow: Flow) -> Parts:
        heads, rate = flow._per_head() if flow.consumes else ([], flow.formula)
        heads = [self.member(head, 0) for head in heads]
        is_entry = flow.consumes or (self._has_new_cases(flow) and not self.births)
        shares = self.entry if is_entry and self.entry else self.births
        if not self.is_staged and all(whole_of(end).name in self.outputs for end in flow.produces):
            shares = None
        parent = {whole_of(c).name for c in flow.heads} if isinstance(flow, Production) else None
        parent = parent or None
        if strained := self._strained(flow, rate):
            parts: list[Value] = [self.of_strain(strained, at) for at in self.strata]
        elif shares is None and not self.holds(rate) & OWN and self._is_what_is_left(rate):
            parts = [self._by_share(rate, at) for at in self.strata]
        elif shares is None:
            parts = [self.part(rate, at, self._by_share, parent) for at in self.strata]
            if isinstance(rate, Contact) and flow.consumes and self._is_contact(rate.args[0]):
                self.inherited.append(flow.name)
        else:
            given, rate = self._given_apart(rate)
            own, rate = _factors_apart(rate)

            def expected(term: Expression, at: int) -> Value:
                return shares[at] * self.seen(term, at)  # type: ignore[no-any-return]

            if self.holds(rate) & (VARIED | MIXED):
                everyone = total(self.part(rate, at, expected, parent) for at in self.strata)
            else:
                everyone = self.seen(rate, None)
            parts = [
                0.0 if share == 0.0 else product([self.seen(own, at), share, everyone])
                for at, share in enumerate(shares)
            ]
            if given is not ZERO:
                parts = [total([x, self.local(given, at)]) for at, x in enumerate(parts)]
        kept = [(at, part) for at, part in enumerate(parts) if part not in (0.0, ZERO)]
        for at, part in kept:
            labels = [] if self.is_staged else [at]
            yield self._built(flow, times_heads(part, heads), at, labels), at

    def _given_apart(self, flux: Expression) -> tuple[Expression, Expression]:
        """The fixed amounts that were given for each stratum to receive, and the rest."""
        terms = [term.expression() for term in self._forms.terms(flux) if self.holds(flux) & OWN]
        given = [x for x in terms if self.holds(x) & (OWN | AMOUNT) == OWN]
        return (total(given), total(x for x in terms if x not in given)) if given else (ZERO, flux)

    def _built(
        self,
        flow: Flow,
        formula: Expression,
        at: int | None,
        labels: Sequence[int],
        places: Mapping[Any, int] = FrozenMap(),
    ) -> Flow:
        def ends(amounts: Amounts, stratum: int, places: Mapping[Any, int]) -> Amounts:
            pairs = []
            for end, amount in amounts.items():
                if isinstance(amount, Expression):
                    amount = self.whole(amount, flow.name) if at is None else self.seen(amount, at)
                own = places.get(end, stratum) if places else stratum
                pairs.append((self.member(end, own), amount))
            return FrozenMap(pairs)

        arrival = at or 0
        if self.is_staged and not is_internal(flow):  # only a move, or a survivor, keeps its stage
            arrival, survivors = 0, survivors_of(flow)
            produces = ends(flow.produces, 0, dict.fromkeys(survivors, at or 0))
        else:
            produces = ends(flow.produces, arrival, places if len(places) == 1 else {})
        if at is not None and flow.consumes and (released := self.released.get(flow.name)):
            weights = {
                c: self._infectiousness(at)
                for c in produces
                if base_of(whole_of(c).name) in released
            }
            produces = FrozenMap((c, n * weights.get(c, 1.0)) for c, n in produces.items())
        name = with_labels(flow.name, [label for k in labels for label in self.cells[k]])
        part = flow._rebuilt(ends(flow.consumes, at or 0, places), produces, formula, name)
        return part._as(Inflow) if type(part) is Production and not part.heads else part

    def amount(self, x: Expression, at: int, owner: str) -> Value:
        """One stratum's part of a fixed amount."""
        self._owner = owner
        terms = [term.expression() for term in self._forms.terms(x)]
        return total(self._by_share(term, at) for term in terms)

    def _strained(self, flow: Flow, rate: Expression | None) -> Contact | None:
        force = _as_force(rate) if self.breeds_true and flow.consumes and rate else None
        return force if force and self._is_contact(force.args[0]) else None

    def _is_what_is_left(self, flux: Expression) -> bool:
        """As in K - N, whose terms one by one would give a crowded stratum less than nothing."""
        terms = self._forms.terms(flux) if self.holds(flux) & AMOUNT else []
        signs = {(t.number > 0, any(map(self._carrier, t.above))) for t in terms}
        return {(True, False), (False, True)} <= signs

    def _has_new_cases(self, flow: Flow) -> bool:
        ends = flow.produces if self.entry_is_by_case else ()
        return any(end.infected and len(self.choices(end)) > 1 for end in ends)

    def _infectiousness(self, at: int, of: Any = None) -> Value:
        if of is not None and whole_of(of).name in self.reservoirs:
            return 1.0
        self.was_weighted = self.was_weighted or bool(self.infectiousness)
        return self.infectiousness[at] if self.infectiousness else 1.0

    def _without_head(self, flow: Flow, source: Any, at: int) -> Expression:
        """A term that is proportional to an end goes by that end, and any other by the source."""

        def otherwise(term: Expression, at: int) -> Value:
            if self._is_count(term):
                return self.local(term, at)  # type: ignore[no-any-return]
            return self._as_held(self.seen(term, at), flow, source, at)

        ends = {whole_of(end).name for end in (*flow.consumes, *flow.produces)}
        return as_expression(self.part(flow.formula, at, otherwise, ends))

    def _as_held(self, term: Expression, flow: Flow, source: Any, at: int) -> Expression:
        """A term, times the share of a source that one stratum holds, so that none is overdrawn."""
        if self.pinned(source) is not None:
            return term
        own, everyone = Share(None, self.member(source, at)), self.seen(source, None)
        empty, nearly, full = (_flux_at(flow, whole_of(source), size) for size in (0.0, 1e-30, 1.0))
        if not empty and nearly > 1e-9 * full:  # it stops with a jump, which solvers cannot share
            return term / Share(None, abs(everyone) + _NOBODY * self.people) * own
        part = apply("ratio", term, Share(None, everyone)) * own
        return (
            part + self.shares[at] * term * (1 - apply("ratio", everyone, everyone))
            if empty
            else part
        )

    def _by_share(self, term: Expression, at: int) -> Value:
        if self._is_count(term):
            return self.local(term, at)  # type: ignore[no-any-return]
        share = self.shares[at]
        return 0.0 if share == 0.0 else product([Share(None, wrapped(share)), self.seen(term, at)])

    def _is_count(self, term: Expression) -> bool:
        """Whether the term is itself an amount that was given for each stratum."""
        if not self.holds(term) & VARIED:
            return False
        if not (is_whole := is_bare(term, self.counts)) and not abs(degree(term)) > 0:
            self.shared_again.setdefault(self._owner, term)
        return is_whole


def is_bare(x: Expression, counts: Container[str]) -> bool:
    """Whether it is one of some parameters, or a choice that may come to one."""
    if isinstance(x, Quantity):
        definition = definition_of(x) if isinstance(x, Observable | Forcing) else None
        return x.name in counts if definition is None else is_bare(definition, counts)
    if not isinstance(x, Operation) or isinstance(x, OnTotals | Share):
        return False
    if x.op in ("mul", "div", "ratio") and (x.op == "mul" or isinstance(x.args[1], Share)):
        sized = [arg for arg in x.args if not is_timing(arg)]
        return len(sized) == 1 and is_bare(sized[0], counts)
    choices = x.args[1:] if x.op in ("where", "steps", "linear") else x.args
    is_choice = x.op in ("where", "steps", "linear", "min", "max", "within")
    return is_choice and any(is_bare(choice, counts) for choice in choices)


def _as_force(rate: Expression) -> Any:
    """The force that a rate is, with any share of it that earlier strata have taken inside."""
    parts = rate.args if type(rate) is Operation and rate.op == "mul" else (rate,)
    forces = [x for x in parts if isinstance(x, Contact)]
    if len(forces) != 1 or len(parts) == 1:
        return rate if isinstance(rate, Contact) else None
    share = OnTotals(None, product(x for x in parts if x is not forces[0]))
    return forces[0]._with((product([share, forces[0].args[0]]),))


def _flux_at(flow: Flow, source: Any, size: float) -> float:
    return abs(
        generic(lambda c: size if c.name == source.name else 1.0, switching=True)(flow.formula)
    )


def is_timing(x: Expression) -> bool:
    """Whether a factor says when or where an amount applies, and not how large it is."""
    if isinstance(x, OnTotals | Share | Within):
        return True
    if isinstance(x, Forcing):
        return is_timing(definition_of(x) or ZERO)
    if isinstance(x, Operation) and x.op == "where":
        return set(x.args[1:]) <= {ZERO, ONE}
    return not isinstance(x, Constant) and not quantities([x])


def _factors_apart(x: Expression) -> tuple[Expression, Expression]:
    """What single strata of a flow were scaled by, and what that multiplies."""
    if isinstance(x, OnArrival) or (isinstance(x, Within) and x.args[1] == ONE):
        return x, ONE
    if isinstance(x, Factor) and any(isinstance(part, Within) for part in operations([x])):
        return x, ONE
    if type(x) is not Operation or x.op != "mul":
        return ONE, x
    own, rest = (product(side) for side in zip(*map(_factors_apart, x.args), strict=True))
    return (ONE, x) if own is ONE else (own, rest)
