"""Bringing a new compartment into every sum that counts its population, however that is spelt."""

from __future__ import annotations

from collections.abc import Callable, Container, Hashable, Iterator
from typing import Any

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    ONE,
    Expression,
    Operation,
    is_operation,
    product,
)
from compartmental.blocks.marks import Part, pinned
from compartmental.blocks.quantities import Compartment, Level, Observable
from compartmental.blocks.traversal import Memo, with_args
from compartmental.edits.contacts import Contacts
from compartmental.network.blueprint import family_of
from compartmental.network.linking import transform
from compartmental.network.terms import Forms, Term


class Totals:
    """Adds a twin to each sum that adds its peer to other compartments, with the same weight.

    A sum that drives infection is left alone.

    Args:
        twin_of: For a peer, or a part of one, what stands for the new compartment there.
        drivers: The observables that drive infection.

    Attributes:
        is_alone: Whether the peer is its whole population, so that K - S takes away a total.
    """

    is_alone = False

    def __init__(
        self,
        twin_of: Callable[[Any], Any],
        new: str,
        contacts: Contacts,
        drivers: Container[str],
    ) -> None:
        self._twin_of, self._new, self._drivers = twin_of, new, drivers
        self._paths, self._counts_heads = contacts.drivers.paths, contacts.drivers.counts_heads
        self._forms = Forms()
        self._blocks: dict[str, Any] = {}
        self._linear = Memo(lambda x: list(self._multiples(x)))
        self.everywhere = Memo(lambda x: self._joined(x, False, self.everywhere))
        self.but_in_drivers = Memo(lambda x: self._joined(x, True, self.everywhere))

    def quantity(self, block: Any) -> Any:
        if block.name not in self._blocks:
            is_driver = block.name in self._drivers
            change = self.but_in_drivers if is_driver else self.everywhere
            self._blocks[block.name] = transform(block, change)
        return self._blocks[block.name]

    def in_assignment(self, x: Expression, needed: set[str]) -> Expression:
        """A new amount is no total itself. Within it, a sum counts if it holds all of `needed`."""
        inner: Memo[Expression] = Memo(lambda part: self._joined(part, False, inner, needed))
        return with_args(x, tuple(map(inner, x.args))) if is_operation(x, "add") else inner(x)  # type: ignore[arg-type]

    def _joined(
        self,
        x: Expression,
        is_driving: bool,
        elsewhere: Callable[[Expression], Expression],
        needed: set[str] = frozenset(),  # type: ignore[assignment]
    ) -> Expression:
        if not isinstance(x, Operation):
            return self.quantity(x) if isinstance(x, Quantity) else x
        driving = self._paths(x) if is_driving else []
        args = [
            (self.but_in_drivers if k in driving else elsewhere)(a) for k, a in enumerate(x.args)
        ]
        joined = with_args(x, tuple(args))
        if (
            x.op != "add"
            or driving
            or not needed <= {family_of(c) for c, _ in self._linear(joined)}
        ):
            return joined
        extra = list(self._missing(joined, is_driving or self.is_alone))
        return Operation("add", (*args, *extra)) if extra else joined

    def _missing(self, x: Expression, is_complement: bool) -> Iterator[Expression]:
        """What a sum lacks for the new compartment to count in it just as its peer does.

        In a force of infection, N - S is the infected, whom the new compartment is not among.
        """
        is_complement &= any(
            term.number > 0 and not self._forms.of_state(term.expression())
            for term in self._forms.terms(x)
        )
        weights: dict[tuple[str, Hashable], tuple[Any, Term]] = {}
        for end, factor in self._linear(x):
            for term in self._forms.terms(factor):
                key = end.name, frozenset(self._forms.powers(term).items())
                earlier = weights[key][1].number if key in weights else 0.0
                weights[key] = end, term._replace(number=earlier + term.number)
        for (_, powers), (end, term) in weights.items():
            if (twin := self._twin_of(end)) is None:
                continue
            present = (
                weights[twin.name, powers][1].number if (twin.name, powers) in weights else 0.0
            )
            is_total = (
                abs(term.number) < 1e-12
                or (is_complement and term.number < 0)
                or any(
                    family_of(other) not in (family_of(end), self._new)
                    and self._alike(term, weight)
                    for other, weight in weights.values()
                )
            )
            if is_total and abs(lacking := term.number - present) > 1e-12 * abs(term.number):
                share = product([term._replace(number=abs(lacking)).expression(), twin])
                yield share if lacking > 0 else -share

    def _alike(self, a: Term, b: Term) -> bool:
        """Whether two weights have one sign, and depend on the state in the same way."""

        def parts(term: Term) -> tuple[Any, bool]:
            of_state = self._forms.of_state
            varying = Term(1.0, *(tuple(filter(of_state, side)) for side in term[1:]))
            return self._forms.powers(varying), term.number > 0

        return bool(b.number) and parts(a) == parts(b)

    def _multiples(self, x: Expression) -> Iterator[tuple[Any, Expression]]:
        """Each compartment that is a factor of a term, with what it is multiplied by."""
        if isinstance(x, Compartment) and not isinstance(x, Level):
            yield x, ONE
        elif isinstance(x, Observable):
            yield from self._linear(x.expression)
        elif isinstance(x, Part):
            yield from ((pinned(x.tag, end), by) for end, by in self._linear(x.args[0]))
        elif type(x) is Operation and x.op == "add":
            yield from (pair for arg in x.args for pair in self._linear(arg))
        elif type(x) is Operation and x.op in ("mul", "div", "ratio", "neg"):
            tops = x.args if x.op == "mul" else x.args[:1]
            linear = {at: pairs for at, arg in enumerate(tops) if (pairs := self._linear(arg))}
            for at, pairs in linear.items():
                # Beside another compartment, a total that has the new one is only a weight.
                if len(linear) == 1 or all(family_of(end) != self._new for end, _ in pairs):
                    for end, by in pairs:
                        yield end, x._with((*x.args[:at], by, *x.args[at + 1 :]))
