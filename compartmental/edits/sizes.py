"""Whether a formula uses a value by stratum as a number of people, and not as a rate or a share.

It is told from the powers of the compartments. A flux grows as the population does, so `q` is a
number of people in `q * I / (I + 1)` and in `I * (1 - H / q)`, but not in `q * I` or `I / q`.
It is one in `I * (q - H)` too, which is read as `I * (q - H * q / q)`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from itertools import product

from compartmental.blocks.arithmetic import split_table
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Constant, Expression, Operation, t
from compartmental.blocks.marks import OnTotals, Part
from compartmental.blocks.traversal import Memo
from compartmental.network.blueprint import definition_of
from compartmental.network.terms import Forms, Term

_CHOICES = ("add", "neg", "min", "max", "abs", "floor", "ceil", "where", "within", "part")
_COMPARISONS = ("lt", "le", "gt", "ge", "eq")


class Sizes:
    """Judges the formulae of an undivided model, for one axis.

    Args:
        is_given: Which parts of a formula are the values by its strata.
        is_divided: Which parts hold people whom it divides.
        loosely: Whether `q - a * H` compares `q` with `H`, although `q` may be a rate there.
    """

    def __init__(
        self,
        forms: Forms,
        axis: str,
        is_given: Callable[[Expression], bool],
        is_divided: Callable[[Expression], bool] = lambda _: False,
        *,
        loosely: bool = False,
    ) -> None:
        self._forms, self._axis, self._is_given = forms, axis, is_given
        self._is_divided, self._loosely = is_divided, loosely
        self.terms: Memo[list[Term]] = Memo(self._terms)
        """Those of `Forms`, in order, each with the value that its people are compared with."""
        self.mentions: Memo[bool] = Memo(self._mentions)
        """Whether it holds one, other than in a stratum that it names."""
        self.grows: Memo[bool] = Memo(self._grows)
        """Whether such a value says how large it is, and not only when it applies."""
        self._power: Memo[float] = Memo(self._power_of)

    def is_amount(self, term: Term) -> bool:
        """Whether a term of a flux comes to such a value, however many people there are."""
        return self.power(term) == 0 and any(map(self.grows, term.above))

    def counts_people(self, term: Term, power: float) -> bool:
        """Whether one does so anywhere in a term that should have this power of the population."""
        excess = self.power(term) - power
        if excess and any(map(self.grows, term.below if excess > 0 else term.above)):
            return True
        return any(
            self._inside(x, self._power(x) - sign * excess)
            for sign, side in ((1, term.above), (-1, term.below))
            for x in side
        )

    def occurs_in(self, x: Expression, power: float) -> bool:
        return any(self.counts_people(term, power) for term in self.terms(x))

    def power(self, term: Term) -> float:
        return sum(map(self._power, term.above)) - sum(map(self._power, term.below))

    def amounts_in(self, term: Term) -> Iterator[Term]:
        """The term, or the alternatives within it, that such a value multiplies."""
        if any(map(self.grows, term.above)):
            yield term
        for x in term.above:
            if getattr(x, "op", "") in _CHOICES and self._forms.of_amounts(x):
                terms = [each for arg in _values(x) for each in self._forms.terms(arg)]
                yield from (
                    y for each in terms if not self.power(each) for y in self.amounts_in(each)
                )

    def _terms(self, x: Expression) -> list[Term]:
        if not self.mentions(x):
            return self._forms.terms(x)
        terms = list(map(self._cancelled, self._forms.terms(x)))
        sizes = [pair for term in terms for pair in _each_apart(term, self._is_fixed_size)]
        by_people: dict[Hashable, list[Term]] = {}
        for term in terms:
            by_people.setdefault(self._people(term), []).append(term)

        def compared(term: Term) -> Term:
            for (_, weight), (size, other) in product(_each_apart(term, self._is_divided), sizes):
                # In q * (1 - H / 50), the value multiplies the people too, and so is no size.
                if self._are_alike(weight, other) and all(
                    self._count(size, each) <= self._count(size, other)
                    for each in by_people[self._people(term)]
                ):
                    return term.times(Term(1.0, (size,), (size,)))
            return term

        return list(map(compared, terms))

    def _is_fixed_size(self, x: Expression) -> bool:
        return self.grows(x) and not self._forms.of_amounts(x)

    def _are_alike(self, a: Term, b: Term) -> bool:
        """Whether what has these two weights in one sum must be in the same unit."""
        if self._loosely and a.number * b.number < 0:
            return self._people(a) == self._people(b)
        powers = self._forms.powers
        return math.isclose(abs(a.number), abs(b.number)) and powers(a) == powers(b)

    def _people(self, term: Term) -> Hashable:
        """Equal for terms that depend on the compartments in the same way."""
        sides = (tuple(filter(self._forms.of_amounts, side)) for side in term[1:])
        return frozenset(self._forms.powers(Term(1.0, *sides)).items())

    def _count(self, factor: Expression, term: Term) -> int:
        return self._forms.powers(term)[self._forms.key(factor), True]

    def _cancelled(self, term: Term) -> Term:
        """Without a value that is both above the line and below it."""
        above, below = list(term.above), list(term.below)
        for x in filter(self._is_fixed_size, term.below):
            if (key := self._forms.key(x)) in (keys := list(map(self._forms.key, above))):
                del above[keys.index(key)], below[[y is x for y in below].index(True)]
        return Term(term.number, tuple(above), tuple(below))

    def _mentions(self, x: Expression) -> bool:
        if isinstance(x, Part) and self._axis in dict(x.tag):
            return False
        return self._is_given(x) or any(map(self.mentions, inner(x)))

    def _inside(self, x: Expression, power: float) -> bool:
        if isinstance(x, OnTotals) or not (self.mentions(x) and self._forms.of_amounts(x)):
            return False
        op = getattr(x, "op", "")
        if op in _COMPARISONS:
            return True
        if op == "where" and self._inside(x.args[0], 0):
            return True
        if op in (*_CHOICES, "mul", "pow"):
            powers = {power, max(power, self._power(x))}
            return any(self.occurs_in(arg, p) for arg in _values(x) for p in powers)
        return any(self.occurs_in(arg, 0) for arg in inner(x))

    def _grows(self, x: Expression) -> bool:
        if self._is_given(x):
            return True
        if isinstance(x, OnTotals) or not self.mentions(x) or self._forms.of_amounts(x):
            return False
        op = getattr(x, "op", "")
        if op == "add" and any(term.above == (t,) for term in self._forms.terms(x)):
            return False  # a time since a start
        if op in ("div", "ratio", "pow"):
            return self.grows(x.args[0])
        is_passed_on = isinstance(x, Quantity) or op in (*_CHOICES, "mul", "steps", "linear")
        return is_passed_on and any(map(self.grows, _values(x)))

    def _power_of(self, x: Expression) -> float:
        if isinstance(x, OnTotals) or not self._forms.of_amounts(x):
            return 0
        if not isinstance(x, Operation):
            return sum(map(self._power, inner(x))) if inner(x) else 1
        powers = list(map(self._power, _values(x)))
        if x.op == "pow":
            return powers[0] * (x.args[1].value if isinstance(x.args[1], Constant) else 1)
        if x.op in ("div", "ratio"):
            return powers[0] - powers[1]
        if x.op in ("mul", "delayed"):
            return sum(powers) if x.op == "mul" else powers[0]
        return min(powers) if x.op == "min" else max(powers) if x.op in _CHOICES else 0


def _each_apart(
    term: Term, is_wanted: Callable[[Expression], bool]
) -> Iterator[tuple[Expression, Term]]:
    """Each such factor above the line, with the rest of the term."""
    for at, x in enumerate(term.above):
        if is_wanted(x):
            yield x, term._replace(above=term.above[:at] + term.above[at + 1 :])


def inner(x: Expression) -> Sequence[Expression]:
    """The operands, or the definition."""
    definition = definition_of(x) if isinstance(x, Quantity) else None
    return x.args if definition is None else [definition]


def _values(x: Expression) -> Sequence[Expression]:
    """Without the operands that only choose among the others."""
    op = getattr(x, "op", "")
    if op in ("steps", "linear"):
        return split_table(x.args)[2]
    return x.args[1:] if op == "where" else inner(x)
