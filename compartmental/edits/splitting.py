"""Dividing expressions, flows and events among strata, so that the parts add up to the whole."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

from compartmental.blocks.block import FrozenMap, Quantity, altered, rewritten
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import (
    ZERO,
    Condition,
    Expression,
    Operation,
    Value,
    apply,
    as_expression,
    as_value,
    factors,
    is_operation,
    product,
    total,
)
from compartmental.blocks.flows import Amounts, Flow, without_factor
from compartmental.blocks.functions import where
from compartmental.blocks.names import with_labels
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import Substitution, by_name, leaves, with_args
from compartmental.errors import ModelError
from compartmental.network.blueprint import definition_of, infects
from compartmental.network.linking import transform

AMOUNT, VARIED, INFECTED = 1, 2, 4
"""What an expression holds: a divided compartment, a value per stratum, an infected compartment."""
ByStratum = Sequence[Value]


class Splitter:
    """Strata are numbered. A name that is in none of the mappings is the same for all of them.

    Attributes:
        members: For a compartment, the one that each stratum's flows start and end at.
        parts: For a compartment, the amount in each stratum.
        totals: For a compartment, the amount in all of them.
        varied: For a parameter or forcing function, what stands for it in each stratum.
        locals: For an observable, what stands for it when worked out on each stratum alone.
    """

    def __init__(self, cells: Sequence[tuple[str, ...]], shares: ByStratum) -> None:
        self.cells, self.shares = cells, shares
        self.members: dict[str, Sequence[Compartment]] = {}
        self.parts: dict[str, Sequence[Expression]] = {}
        self.totals: dict[str, Expression] = {}
        self.varied: dict[str, Sequence[Expression]] = {}
        self.locals: dict[str, Sequence[Expression]] = {}
        self.shared: Callable[[Any], Any] = lambda block: block
        """What becomes of a block that stays single."""
        self.mixing: Sequence[ByStratum] | None = None
        self.infectiousness: ByStratum | None = None
        self.births: ByStratum | None = None
        self._holds: dict[int, tuple[Expression, int]] = {}
        self._summed = by_name(lambda block: self.totals.get(block.name) or self.shared(block))
        self._view = cache(self._make_view)

    def holds(self, value: Value) -> int:
        if not isinstance(value, Expression):
            return 0
        if id(value) not in self._holds:
            flags = INFECTED if isinstance(value, Compartment) and value.infected else 0
            if isinstance(value, Quantity):
                flags |= AMOUNT * (value.name in self.totals) | VARIED * (value.name in self.varied)
                if not flags:
                    flags = self.holds(definition_of(value) or 0.0)
            for arg in value.args:
                flags |= self.holds(arg)
            self._holds[id(value)] = value, flags
        return self._holds[id(value)][1]

    def seen(self, value: Value, at: int) -> Value:
        """As one stratum sees it: everyone's compartments, and its own values."""
        if not isinstance(value, Expression):
            return value
        return (self._view(None, at) if self.holds(value) & VARIED else self._summed)(value)

    def local(self, value: Value, at: int) -> Value:
        """Worked out on one stratum alone."""
        return self._view(at, at)(value) if isinstance(value, Expression) else value

    def whole(self, value: Value, owner: str) -> Value:
        """For a block that belongs to no stratum."""
        if not self.holds(value) & VARIED:
            return self.seen(value, 0)

        def refuse(term: Expression, at: int) -> Value:
            if not self.holds(term) & VARIED:
                return self.seen(term, 0) if at == 0 else 0.0
            raise ModelError(
                f"{owner!r} belongs to no stratum, but uses {term}, which differs by stratum. "
                "Divide its compartments too, or give it a parameter of its own."
            )

        expression = _wrapped(value)
        if isinstance(expression, Operation) and expression.op not in (
            "add",
            "mul",
            "div",
            "ratio",
        ):
            return with_args(
                expression, tuple(_wrapped(self.whole(x, owner)) for x in expression.args)
            )
        return total(self.part(expression, at, refuse) for at in range(len(self.cells)))

    def whole_for(self, owner: str) -> Callable[[Expression], Expression]:
        return lambda expression: _wrapped(self.whole(expression, owner))

    def keep_single(self) -> None:
        """From now on, a block that stays single is rewritten, once, in terms of the totals."""
        done: dict[str, Quantity] = {}

        def shared(block: Quantity) -> Expression:
            if block.name not in done:
                done[block.name] = transform(block, self.whole_for(block.name))
            return done[block.name]

        self.shared = shared

    def part(self, value: Value, at: int, otherwise: Callable[[Expression, int], Value]) -> Value:
        """One stratum's part. A term that is proportional to no compartment goes to `otherwise`."""
        expression = as_expression(value)
        if (carried := self._carried(expression, at)) is not None:
            return carried
        if is_operation(expression, "add"):
            return total(self.part(term, at, otherwise) for term in expression.args)
        if is_operation(expression, "neg"):
            return -self.part(expression.args[0], at, otherwise)
        return otherwise(expression, at)

    def by_share(self, term: Expression, at: int) -> Value:
        return 0.0 if self.shares[at] == 0.0 else self.shares[at] * self.seen(term, at)

    def by_holding(self, term: Expression, at: int) -> Value:
        """Divide a term as the first compartment in it is divided, so that none is overdrawn."""
        names = [getattr(leaf, "name", "") for leaf in leaves([term])]
        if (name := next((name for name in names if name in self.parts), None)) is None:
            return self.by_share(term, at)
        everyone = self.totals[name]
        share = where(everyone > 0, self.parts[name][at] / everyone, self.shares[at])
        return share * self.seen(term, at)

    def flows(self, flow: Flow) -> Iterator[Flow]:
        sources = [source for source in flow.consumes if source.name in self.members]
        if not sources and not any(target.name in self.members for target in flow.produces):
            weighted = self._weighted(flow.formula) if self.transmits(flow) else flow.formula
            yield rewritten(altered(flow, formula=weighted), self.whole_for(flow.name))
            return
        sources.sort(key=lambda source: source.infected)
        partners = [s.name for s in sources[1:] if flow.produces.get(s) is None]
        if partners:
            yield from self._pairs(flow, sources[0].name, partners)
            return
        fluxes = self._leaving(flow, sources[0].name) if sources else self._entering(flow)
        for at, flux in enumerate(fluxes):
            if flux is not None:
                consumes, produces = self._ends(flow.consumes, at), self._ends(flow.produces, at)
                yield flow._rebuilt(
                    consumes, produces, flux, with_labels(flow.name, self.cells[at])
                )

    def transmits(self, flow: Flow) -> bool:
        return flow.infects or (infects(flow) and bool(self.holds(flow.formula) & INFECTED))

    def _leaving(self, flow: Flow, source: str) -> list[Expression]:
        rate = self._per_head(flow.formula, source)
        strata = range(len(self.cells))
        if not self.transmits(flow):
            rates = [self.seen(rate, at) for at in strata]
        elif self.mixing is None:
            weighted = self._weighted(rate)
            rates = [self.seen(weighted, at) for at in strata]
        else:
            own, common = _split_factors(self._weighted(rate), lambda x: self.holds(x) == VARIED)
            values = strata if self.holds(common) & VARIED else [None] * len(strata)
            rates = []
            for at, row, by in zip(strata, self.mixing, values, strict=True):
                met = [_scaled(c, self._view(j, by)(common)) for j, c in enumerate(row) if c != 0.0]
                rates.append(product([self.seen(own, at), total(met)]))
        pairs = zip(rates, self.members[source], strict=True)
        return [Operation("mul", (as_expression(rate), member)) for rate, member in pairs]

    def _entering(self, flow: Flow) -> list[Expression | None]:
        if self.births is None:
            parts = [self.part(flow.formula, at, self.by_share) for at in range(len(self.cells))]
        else:

            def expected(term: Expression, at: int) -> Value:
                return self.births[at] * self.seen(term, at)  # type: ignore[index]

            if self.holds(flow.formula) & VARIED:
                everyone = total(
                    self.part(flow.formula, j, expected) for j in range(len(self.cells))
                )
            else:
                everyone = as_expression(self.seen(flow.formula, 0))
            parts = [0.0 if share == 0.0 else share * everyone for share in self.births]
        return [None if part in (0.0, ZERO) else as_expression(part) for part in parts]

    def _pairs(self, flow: Flow, first: str, partners: list[str]) -> Iterator[Flow]:
        """Each stratum of the first source meets each of the others, and the product joins it."""
        rate = flow.formula
        for name in (first, *partners):
            rate = self._per_head(rate, name)
        meets = self.mixing if self.transmits(flow) else None
        weights = self.infectiousness if self.transmits(flow) else None
        strata = range(len(self.cells))
        for at, *others in itertools.product(strata, repeat=1 + len(partners)):
            contact = product(
                [meets[at][others[0]] if meets else 1, weights[others[0]] if weights else 1]
            )
            if contact != ZERO:
                place = dict(zip(partners, others, strict=True))
                heads = [self.members[name][place.get(name, at)] for name in (first, *partners)]
                consumes = self._ends(flow.consumes, at, place)
                labels = [label for cell in (at, *others) for label in self.cells[cell]]
                yield flow._rebuilt(
                    consumes,
                    self._ends(flow.produces, at),
                    product([contact, self.seen(rate, at), *heads]),
                    with_labels(flow.name, labels),
                )

    def _per_head(self, flux: Expression, name: str) -> Expression:
        rate = without_factor(flux, name)
        return apply("ratio", flux, Compartment(name)) if rate is None else rate

    def _ends(self, amounts: Amounts, at: int, place: Mapping[str, int] | None = None) -> Amounts:
        members = self.members
        return FrozenMap(
            (
                members[end.name][place.get(end.name, at) if place else at]
                if end.name in members
                else self.shared(end),
                self.seen(amount, at),
            )
            for end, amount in amounts.items()
        )

    def _weighted(self, rate: Expression) -> Expression:
        """Mark the infected that do the infecting with their stratum's infectiousness."""
        weights = self.infectiousness
        if weights is None:
            return rate

        def weigh(block: Compartment) -> Expression:
            if not (block.infected and block.name in self.parts):
                return block
            twin = Compartment(f"{block.name} (weighted)", infected=True)
            if twin.name not in self.parts:
                parts = [w * x for w, x in zip(weights, self.parts[block.name], strict=True)]
                self.parts[twin.name], self.totals[twin.name] = parts, total(parts)
            return twin

        return in_numerators(rate, weigh)

    def _carried(self, expression: Expression, at: int) -> Expression | None:
        """The stratum's part, if the expression is proportional to divided compartments."""
        if not self.holds(expression) & AMOUNT:
            return None
        if isinstance(expression, Compartment):
            return self.parts[expression.name][at]
        if isinstance(expression, Observable):
            inner = self._carried(expression.expression, at)
            named = self.locals.get(expression.name)
            return named[at] if named and inner == self.local(expression.expression, at) else inner
        if not isinstance(expression, Operation):
            return None
        args = expression.args
        if expression.op in ("add", "neg"):
            parts = [self._carried(arg, at) for arg in args]
            return None if None in parts else Operation(expression.op, tuple(filter(None, parts)))
        carriers = {"mul": range(len(args))[::-1], "div": [0], "ratio": [0]}.get(expression.op, [])
        for position in sorted(carriers, key=lambda k: not isinstance(args[k], Compartment)):
            if (carried := self._carried(args[position], at)) is not None:
                rest = [as_expression(self.seen(arg, at)) for arg in args]
                return Operation(expression.op, (*rest[:position], carried, *rest[position + 1 :]))
        return None

    def _make_view(self, amounts: int | None, values: int | None) -> Substitution:
        """Compartments from one stratum, or from all; values from one stratum."""

        def replace(leaf: Expression) -> Expression:
            if not isinstance(leaf, Quantity):
                return leaf
            name, holds = leaf.name, self.holds(leaf)
            if name in self.varied and values is not None:
                return self.varied[name][values]
            if name in self.totals:
                return self.totals[name] if amounts is None else self.parts[name][amounts]
            if not holds & (VARIED if amounts is None else VARIED | AMOUNT):
                return _wrapped(self.shared(leaf))
            if (
                name in self.locals
                and amounts is not None
                and (amounts == values or not holds & VARIED)
            ):
                return self.locals[name][amounts]
            return view(definition_of(leaf) or leaf)

        view = Substitution(replace) if amounts is None else _Guarding(replace, self.holds)
        return view


class _Guarding(Substitution):
    """In a stratum with nobody in it, a share of its people is 0 and not undefined."""

    def __init__(self, replace: Callable[[Expression], Expression], holds: Callable[[Value], int]):
        super().__init__(replace)
        self._holds = holds

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        if operation.op == "div" and self._holds(operation.args[1]) & AMOUNT:
            return Operation("ratio", args)
        return super().rebuild(operation, args)


def split_event(event: Event, split: Splitter) -> Event:
    whole = split.whole_for(event.name)
    assignments: dict[Any, Value] = {}
    for target, value in event.set.items():
        if target.name in split.members:
            for at, member in enumerate(split.members[target.name]):
                assignments[member] = as_value(split.part(value, at, split.by_holding), "A value")
        elif target.name in split.varied:
            for at, own in enumerate(split.varied[target.name]):
                assignments[own] = split.seen(value, at)
        else:
            assignments[split.shared(target)] = split.whole(value, event.name)
    return altered(
        event,
        at=tuple(split.whole(time, event.name) for time in event.at),
        when=None if event.when is None else whole(event.when),
        set=FrozenMap(assignments),
    )


def split_claim(claim: Conserved, split: Splitter) -> Conserved:
    weights = FrozenMap(
        (member, weight)
        for compartment, weight in claim.compartments.items()
        for member in split.members.get(compartment.name) or [split.shared(compartment)]
    )
    return altered(claim, compartments=weights)


def in_numerators(rate: Expression, change: Callable[[Compartment], Expression]) -> Expression:
    """Change the compartments that drive a rate, and not those that only make up a divisor."""
    done: dict[int, Expression] = {}

    def visit(part: Expression) -> Expression:
        if id(part) not in done:
            result = part
            if isinstance(part, Compartment):
                result = change(part)
            elif isinstance(part, Observable):
                result = part if (inner := visit(part.expression)) is part.expression else inner
            elif isinstance(part, Operation) and not isinstance(part, Condition):
                kept = part.args[1:] if part.op in ("div", "ratio") else ()
                result = with_args(
                    part, (*map(visit, part.args[: len(part.args) - len(kept)]), *kept)
                )
            done[id(part)] = result
        return done[id(part)]

    return visit(rate)


def _scaled(weight: Value, rate: Expression) -> Expression:
    """A product that keeps the rate whole, so that all the strata that meet it share it."""
    return rate if weight == 1.0 else Operation("mul", (as_expression(weight), rate))


def _wrapped(value: Value) -> Expression:
    return value if isinstance(value, Expression) else as_expression(value)


def _split_factors(
    rate: Expression, test: Callable[[Expression], bool]
) -> tuple[Expression, Expression]:
    """The product of the factors that pass the test, and what they multiply."""
    if isinstance(rate, Operation) and rate.op in ("div", "ratio"):
        chosen, rest = _split_factors(rate.args[0], test)
        return chosen, Operation(rate.op, (rest, rate.args[1]))
    if not is_operation(rate, "mul"):
        return (rate, product([])) if test(rate) else (product([]), rate)
    pairs = [_split_factors(factor, test) for factor in factors(rate)]
    return product(pair[0] for pair in pairs), product(pair[1] for pair in pairs)
