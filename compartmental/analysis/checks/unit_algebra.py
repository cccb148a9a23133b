"""The units of a formula. It is multiplied out into terms, so that its spelling does not matter."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from itertools import product

from compartmental.analysis.checks.unit_terms import Term, roughly
from compartmental.analysis.checks.unit_text import AMOUNT, UNDECLARED, Unit, unknown
from compartmental.blocks.arithmetic import evaluate, split_table
from compartmental.blocks.expressions import (
    COMPARISONS,
    TESTS,
    Constant,
    Dated,
    Expression,
    Operation,
    Value,
    is_operation,
)
from compartmental.blocks.function_table import FUNCTIONS
from compartmental.blocks.marks import RateOf
from compartmental.blocks.quantities import Observable
from compartmental.blocks.traversal import Memo, written_size

Terms = Sequence[Term]
"""Those of a sum, or of the branches of a choice. Zero has none, and fits any unit."""
PURE = Term()
UNKNOWN: Terms = ()  # nothing can be held against it either
_MOST_TERMS, _LONGEST = 24, 20
_JOINED = {"add": "added to", "min": "compared with", "max": "compared with"}


class Algebra:
    """Works out terms, and hands each pair that must agree to the check that owns it.

    Args:
        time: The model's unit of time.
        leaf: The terms of a block, of time or of a flow's flux.
        agree: `agree(a, b, demand)` says whether they do. `demand` has "{a}" and "{b}" in it.
    """

    def __init__(
        self,
        time: Unit,
        leaf: Callable[[Expression], Terms],
        agree: Callable[[Term, Term, str], bool],
    ) -> None:
        self._time, self._leaf, self._agree = Term(time), leaf, agree
        self._memo = Memo(self._terms)

    def __call__(self, value: Value) -> Terms:
        return self._memo(value if isinstance(value, Expression) else Constant(value))

    def require(self, terms: Terms, wanted: Terms, demand: str) -> bool:
        """A bare number is taken to be in whatever unit is wanted."""
        pairs = product(terms, wanted)
        return all(self._agree(a, b, demand) for a, b in pairs if not a.is_bare)

    def require_time(self, value: Value) -> None:
        self.require(self(value), [self._time], "{a} is used as a time, which is in {time}")

    def _terms(self, expression: Expression) -> Terms:
        if isinstance(expression, Constant):
            return _kept([Term(number=abs(expression.value))])
        if isinstance(expression, Dated):
            return UNKNOWN
        if not isinstance(expression, Operation):
            return self._leaf(expression)
        try:
            return self._operation(expression)
        except ArithmeticError:  # a size beyond the range of floats
            return UNKNOWN

    def _operation(self, expression: Operation) -> Terms:
        op, args = expression.op, expression.args
        parts = [self(arg) for arg in args]
        if isinstance(expression, RateOf):
            return multiplied(parts[0], [self._time.to(-1)])
        if op in ("mul", "neg", "abs", "part"):
            return reduce(multiplied, parts)
        if op in ("div", "ratio"):
            return multiplied(parts[0], [_titled(x, args[1]) for x in _raised(parts[1], -1)])
        if op in ("log", "pow") and self._compounds(args[0]):
            return reduce(multiplied, parts)
        if op in ("pow", "sqrt"):
            return self._power(parts, evaluate(args[-1], _nan, {}) if op == "pow" else 0.5)
        if op in _JOINED:
            return self.joined(parts, _JOINED[op], is_sum=op == "add")
        if op in ("where", "within"):
            return self.joined(parts[-2:], "an alternative to")
        if op in ("steps", "linear"):
            clock, times, values = split_table(tuple(parts))
            self.joined([clock, *times], "compared with")
            return self.joined(values, "an alternative to")
        if op == "delayed":
            self.require_time(args[1])
            return self.joined([parts[0], *parts[2:3]], "an alternative to")
        if op == "floor":  # of an amount; or of a number of periods, as in t % period
            periods = [x for x in parts[0] if not x.unit.powers and not roughly(x.unit.days, 1)]
            is_fine = self.require(periods, [PURE], "{a} is rounded, so must be a pure number")
            return parts[0] if is_fine else UNKNOWN
        if op in COMPARISONS:
            self.joined(parts, "compared with")
        elif op in FUNCTIONS:
            demand = f"{{a}} is the argument of {op}, so must be a pure number"
            self.require(parts[0], [PURE], demand)
        return [PURE] if op in TESTS or op in FUNCTIONS else UNKNOWN

    def _compounds(self, base: Expression) -> bool:
        """As 1 - p does for a chance per year. Its log is like p, and its nth power like n p."""
        if isinstance(base, Observable):
            return self._compounds(base.expression)
        terms = self(base)
        return (
            is_operation(base, "add")
            and any(list(self(arg)) == [PURE] for arg in base.args)
            and bool(terms)
            and all(x.unit.powers == self._time.to(-1).unit.powers for x in terms)
        )

    def _power(self, parts: list[Terms], power: float) -> Terms:
        if math.isfinite(power):
            return _raised(parts[0], power)
        self.require(parts[1], [PURE], "{a} is an exponent, so must be a pure number")
        is_pure = all(not x.unit.powers and roughly(x.unit.days * x.unit.size, 1) for x in parts[0])
        return [PURE] if parts[0] and is_pure else [Term(unknown(UNDECLARED, str(id(parts[0]))))]

    def joined(self, parts: Iterable[Terms], verb: str, *, is_sum: bool = False) -> Terms:
        """The terms of parts that must have one unit. A bare number takes that of the others."""
        every = [term for part in parts for term in part]
        bare, named = [x for x in every if x.is_bare], _kept(x for x in every if not x.is_bare)
        if not named:
            return sorted(bare, key=_plainness)[:1]
        # But the 1 of 1 - p is the whole, of which p is a share.
        is_share = all(len(x.unit.unknowns(UNDECLARED)) == len(x.unit.powers) for x in named)
        if is_sum and is_share and any(not x.has_number for x in bare):
            named = _kept([*named, PURE])
        for at, b in enumerate(named):
            if not all(self._agree(a, b, f"{{a}} is {verb} {{b}}") for a in named[:at]):
                return UNKNOWN
        return named


def multiplied(left: Terms, right: Terms) -> Terms:
    return _kept(a.times(b) for a, b in product(left, right))


def _raised(terms: Terms, power: float) -> Terms:
    """The plainest term speaks for a divisor, since that cannot be multiplied out."""
    chosen = terms if power > 0 else sorted(terms, key=_plainness)[:1]
    return _kept(term.to(power) for term in chosen)


def _titled(reciprocal: Term, divisor: Expression) -> Term:
    """So that a message shows "/ N" for a total of people, and not the first of them."""
    unit = reciprocal.unit
    is_count = unit.days == unit.size == 1 and len(unit.unknowns(AMOUNT)) == len(unit.powers)
    if reciprocal.is_bare or not is_count:
        return reciprocal
    if isinstance(divisor, Observable):
        return reciprocal._replace(blocks=((divisor.name, -1),))
    if is_operation(divisor, "add") and written_size(divisor, _LONGEST) <= _LONGEST:
        return reciprocal._replace(blocks=((f"({divisor})", -1),))
    return reciprocal


def _plainness(term: Term) -> tuple[int, int, float]:
    unit = term.unit
    return len(unit.unknowns(UNDECLARED)), len(unit.unknowns()), abs(math.log(term.number))


def _kept(terms: Iterable[Term]) -> list[Term]:
    """One of each unit and number, and the plainest few if there are many."""
    distinct: dict[object, Term] = {}
    for term in terms:
        if all(1e-100 < x < 1e100 for x in (term.number, term.unit.days, term.unit.size)):
            distinct.setdefault((term.unit, term.number, term.is_bare), term)
    found = list(distinct.values())
    return found if len(found) <= _MOST_TERMS else sorted(found, key=_plainness)[:_MOST_TERMS]


def _nan(_: Expression) -> float:
    return math.nan
