"""Formulae as sums of products, so that edits treat equal formulae alike however they are spelt."""

from __future__ import annotations

import itertools
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Constant, Expression, Marked, Operation, product
from compartmental.blocks.flows import without_factor
from compartmental.blocks.marks import FlowReference, Flux
from compartmental.blocks.quantities import Compartment, Level, Observable
from compartmental.blocks.traversal import Memo
from compartmental.network.blueprint import definition_of

_MOST_TERMS, _HIGHEST_POWER = 256, 4


class Term(NamedTuple):
    """`number * above / below`."""

    number: float
    above: tuple[Expression, ...] = ()
    below: tuple[Expression, ...] = ()

    def times(self, other: Term) -> Term:
        return Term(self.number * other.number, self.above + other.above, self.below + other.below)

    def expression(self) -> Expression:
        top = product([self.number, *self.above])
        return top / product(self.below) if self.below else top


class Forms:
    """Multiplies expressions out, with observables written in.

    Args:
        whole: Says which sums to keep as one factor.
    """

    def __init__(self, whole: Callable[[Expression], bool] | None = None) -> None:
        self._whole = whole or (lambda _: False)
        self._plain = Forms() if whole else self
        self.terms = Memo(self._terms)
        self.shape = Memo(self._shape)
        """Equal for two expressions that differ only in spelling."""
        self.of_state: Memo[bool] = Memo(lambda x: _depends(x, self.of_state))
        """Whether it depends on a compartment."""
        self.of_amounts: Memo[bool] = Memo(
            lambda x: not isinstance(x, Level) and _depends(x, self.of_amounts)
        )
        """Whether it depends on one that is no level."""
        self.key = Memo(self._key)

    def powers(self, term: Term) -> Counter[tuple[Hashable, bool]]:
        """How often each factor stands above the line, and below it."""
        above, below = (Counter(map(self.key, side)) for side in (term.above, term.below))
        return Counter(
            {(key, True): n for key, n in (above - below).items()}
            | {(key, False): n for key, n in (below - above).items()}
        )

    def _terms(self, x: Expression) -> list[Term]:
        if isinstance(x, Constant):
            return [Term(x.value)]
        if isinstance(x, Observable) and not self._whole(x.expression):
            return self.terms(x.expression)
        if type(x) is Flux:
            return self.terms(x.args[0])
        if type(x) is Operation:
            args = x.args
            if x.op == "add" and not self._whole(x):
                return [term for arg in args for term in self.terms(arg)]
            if x.op == "neg":
                return [Term(-1.0).times(term) for term in self.terms(args[0])]
            if x.op == "mul":
                return self._product(args)
            if x.op in ("div", "ratio"):
                return [term.times(self._inverse(args[1])) for term in self.terms(args[0])]
            power = args[1].value if x.op == "pow" and isinstance(args[1], Constant) else 0.0
            if power.is_integer() and 0 < abs(power) <= _HIGHEST_POWER:
                repeated = product([args[0]] * int(abs(power)))
                return self.terms(
                    repeated if power > 0 else Operation("div", (Constant(1.0), repeated))
                )
        return [Term(1.0, (x,))]

    def _product(self, parts: tuple[Expression, ...]) -> list[Term]:
        found = [Term(1.0)]
        for part in parts:
            own = self.terms(part)
            if len(found) > 1 and len(found) * len(own) > _MOST_TERMS:
                own = [Term(1.0, (part,))] if len(own) > 1 else own
            found = [a.times(b) for a, b in itertools.product(found, own)]
        return found

    def _inverse(self, x: Expression) -> Term:
        if type(x) is Operation and x.op == "mul":
            parts = [self._inverse(arg) for arg in x.args]
            return Term(
                math.prod(part.number for part in parts),
                tuple(factor for part in parts for factor in part.above),
                tuple(factor for part in parts for factor in part.below),
            )
        [only, *others] = self.terms(x)
        if others or not only.number:
            return Term(1.0, (), (x,))
        return Term(1 / only.number, only.below, only.above)

    def _shape(self, x: Expression) -> Hashable:
        sums: dict[Hashable, float] = {}
        for term in self.terms(x):
            key = frozenset(self.powers(term).items())
            sums[key] = sums.get(key, 0.0) + term.number
        return frozenset((key, float(f"{n:.12g}")) for key, n in sums.items() if n)

    def _key(self, x: Expression) -> Hashable:
        if isinstance(x, Observable):
            return self.key(x.expression)
        if not isinstance(x, Operation):
            return x.name if isinstance(x, Quantity) else x
        if self._plain.terms(x) != [Term(1.0, (x,))]:
            return self._plain.shape(x)
        tag = x._identity() if isinstance(x, Marked) else None
        return type(x).__name__, x.op, tag, *map(self._plain.shape, x.args)


def _depends(x: Expression, inside: Callable[[Expression], bool]) -> bool:
    if isinstance(x, Compartment | FlowReference):
        return True
    definition = definition_of(x) if isinstance(x, Quantity) else None
    return any(map(inside, x.args if definition is None else [definition]))


def per_head(flux: Expression, head: Expression) -> Expression | None:
    """The rate per head of a compartment, if the flux is proportional to it in any spelling."""
    if (rate := without_factor(flux, head.name)) is not None:  # type: ignore[attr-defined]
        return rate
    if isinstance(flux, Observable):
        return per_head(flux.expression, head)
    if type(flux) is not Operation:
        return None
    args = flux.args
    if flux.op in ("add", "neg"):
        rates = [rate for arg in args if (rate := per_head(arg, head)) is not None]
        return Operation(flux.op, tuple(rates)) if len(rates) == len(args) else None
    if flux.op == "pow" and isinstance(args[1], Constant) and args[1].value >= 1:
        rate = per_head(args[0], head)
        return None if rate is None else rate * args[0] ** (args[1].value - 1)
    for at in {"mul": range(len(args)), "div": [0], "ratio": [0]}.get(flux.op, []):
        if (rate := per_head(args[at], head)) is not None:
            return flux._with((*args[:at], rate, *args[at + 1 :]))
    return None


def summands(x: Expression) -> Iterator[Expression]:
    """The terms of a sum as they are written, through any nesting and naming."""
    if isinstance(x, Observable):
        yield from summands(x.expression)
    elif type(x) is Operation and x.op == "add":
        for arg in x.args:
            yield from summands(arg)
    else:
        yield x
