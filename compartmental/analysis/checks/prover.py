"""Proofs that an expression is never negative. False means "not proved", and nothing more.

Interval arithmetic settles most. What it leaves is split into cases at each `where`, minimum and
maximum, and each case is written as a ratio of polynomials in variables that range over zero to
infinity. If all coefficients then have one sign, so has the expression.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

from compartmental.analysis.checks.intervals import Intervals, is_finite
from compartmental.blocks.arithmetic import as_fraction
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    ZERO,
    Condition,
    Constant,
    Expression,
    Operation,
    is_operation,
)
from compartmental.blocks.flows import without_factor
from compartmental.blocks.quantities import NON_NEGATIVE, Compartment, Parameter, Range
from compartmental.blocks.traversal import Substitution, with_args, written_size
from compartmental.network.blueprint import Blueprint

_RATIONAL = ("add", "mul", "neg", "div", "ratio")
_LARGEST_EXPRESSION, _MOST_CASES, _MOST_BOUNDED, _BUDGET = 150, 64, 8, 5000
_NONE: frozenset[str] = frozenset()


class Prover:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint = blueprint
        self.intervals = Intervals(blueprint)
        self._zeros: dict[int, tuple[Expression, frozenset[str]]] = {}
        self._poles: dict[int, tuple[Expression, frozenset[str]]] = {}
        self._cases_left = 0
        self._budget = _BUDGET + _LARGEST_EXPRESSION * len(blueprint.flows)
        """How many parts of expressions may still go to SymPy. Intervals cost nothing."""

    def non_negative(
        self, expression: Expression, *, empty: str | None = None, given: Condition | None = None
    ) -> bool:
        """Whether it is at least zero, as compartment `empty` goes to zero, or where `given`."""
        if self.intervals(expression)[0] >= 0:
            return True
        if empty is not None and empty not in self.poles(expression):
            inner = expression.args[0] if is_operation(expression, "neg") else expression
            if without_factor(inner, empty) is not None:
                return True
            if Intervals(self._blueprint, {empty: (0.0, 0.0)})(expression)[0] >= 0:
                return True
        facts = [] if given is None else list(_facts(given, True))
        for follow_parameters in (False, True):
            expand = self._expander(follow_parameters)
            self._cases_left = _MOST_CASES
            if self._by_cases(expand(expression), [expand(fact) for fact in facts], empty):
                return True
        return False

    def poles(self, expression: Expression) -> frozenset[str]:
        """The compartments at whose emptying it might grow without bound."""
        expression = self._defined(expression)
        if not isinstance(expression, Operation):
            return _NONE
        if id(expression) not in self._poles:
            args = expression.args
            found = _NONE.union(*map(self.poles, args))
            if expression.op in ("div", "ratio", "log"):
                found |= self._may_vanish(args[-1])
            elif expression.op == "pow" and self.intervals(args[1])[0] < 0:
                found |= self._may_vanish(args[0])
            elif expression.op == "tan":
                found |= self._compartments(expression)
            self._poles[id(expression)] = expression, found
        return self._poles[id(expression)][1]

    def _may_vanish(self, expression: Expression) -> frozenset[str]:
        """The compartments whose emptying alone might make it zero."""
        expression = self._defined(expression)
        if id(expression) not in self._zeros:
            low, high = self.intervals(expression)
            args = expression.args
            if low > 0 or high < 0:
                found = _NONE
            elif is_operation(expression, "mul"):
                found = _NONE.union(*map(self._may_vanish, args))
            elif is_operation(expression, "add") and all(self.intervals(a)[0] >= 0 for a in args):
                found = frozenset.intersection(*map(self._may_vanish, args))
            else:
                found = self._compartments(expression)
            self._zeros[id(expression)] = expression, found
        return self._zeros[id(expression)][1]

    def _compartments(self, expression: Expression) -> frozenset[str]:
        used = self._blueprint.depends_on([expression])
        return frozenset(name for name, block in used.items() if isinstance(block, Compartment))

    def _defined(self, expression: Expression) -> Expression:
        while isinstance(expression, Quantity) and expression.name in self._blueprint.definitions:
            expression = self._blueprint.definitions[expression.name]
        return expression

    def _expander(self, follow_parameters: bool) -> Substitution:
        blueprint = self._blueprint

        def written_out(leaf: Expression) -> Expression:
            if not isinstance(leaf, Quantity) or leaf.name not in blueprint.definitions:
                return leaf
            if isinstance(leaf, Parameter) and (
                not follow_parameters or leaf.name in blueprint.reassigned
            ):
                return leaf
            return expand(blueprint.definitions[leaf.name])

        expand = Substitution(written_out)
        return expand

    def _by_cases(self, expression: Expression, facts: list[Expression], empty: str | None) -> bool:
        self._cases_left -= 1
        if self.intervals(expression)[0] >= 0:
            return True
        if self._cases_left < 0:
            return False
        if isinstance(expression, Operation) and expression.op in ("add", "mul", "div", "ratio"):
            # A factor's sign near the boundary is not its sign on it, so `empty` is not passed on.
            within = empty if expression.op == "add" else None
            if all(self._by_cases(arg, facts, within) for arg in expression.args):
                return True
        size = written_size(expression, _LARGEST_EXPRESSION)
        if size > min(_LARGEST_EXPRESSION, self._budget):
            return False
        singular = empty is not None and empty in self.poles(expression)
        at_edge = Intervals(self._blueprint, {empty: (0.0, 0.0)} if empty and not singular else {})
        if (choice := _first_choice(expression)) is None:
            self._budget -= size
            return _RationalForm(at_edge, empty, singular).is_non_negative(expression, facts)
        condition, then, otherwise = _as_choice(choice)
        may_fail, may_hold = at_edge(condition)[0] == 0, at_edge(condition)[1] == 1
        return all(
            self._by_cases(
                _swap(expression, choice, value), [*facts, *_facts(condition, holds)], empty
            )
            for value, holds, possible in ((then, True, may_hold), (otherwise, False, may_fail))
            if possible
        )


class _RationalForm:
    """One case, with whatever is not rational replaced by a variable of the same range."""

    def __init__(self, intervals: Intervals, empty: str | None, singular: bool) -> None:
        self._intervals, self._empty, self._singular = intervals, empty, singular
        self._symbols: dict[object, Any] = {}
        self._ranges: dict[Any, Range] = {}
        self._has_functions = False

    def is_non_negative(self, expression: Expression, facts: Sequence[Expression]) -> bool:
        import sympy

        form = self._translate(expression)
        known = [self._translate(fact) for fact in facts]
        if (edge := self._symbols.get(self._empty)) is not None:
            if self._singular and self._has_functions:
                return False  # the limit may rest on how fast a function goes to zero
            form = sympy.cancel(form).subs(edge, 0)
            known = [fact.subs(edge, 0) for fact in known]
        return not form.has(sympy.zoo, sympy.nan) and self._using(form, known[-3:])

    def _using(self, form: Any, facts: list[Any]) -> bool:
        """A fact that is linear in a variable can take that variable's place."""
        import sympy

        if self._one_signed(form):
            return True
        for at, fact in enumerate(facts):
            for variable in sorted(fact.free_symbols & form.free_symbols, key=str):
                slope = fact.diff(variable)
                if slope.is_Rational and slope != 0:
                    slack = self._symbol(object(), NON_NEGATIVE)
                    swap = {variable: sympy.expand(variable + (slack - fact) / slope)}
                    if self._using(form.subs(swap), [f.subs(swap) for f in facts[at + 1 :]]):
                        return True
        return False

    def _one_signed(self, form: Any) -> bool:
        import sympy

        ranges = {symbol: self._ranges[symbol] for symbol in form.free_symbols}
        if sum(map(is_finite, ranges.values())) > _MOST_BOUNDED:
            return False
        sign = 1
        for part in sympy.fraction(sympy.together(form)):
            constant, powers = sympy.factor_list(part)
            sign *= sympy.sign(constant)
            for factor, exponent in powers:
                if exponent % 2:
                    if not (its_sign := _sign_by_coefficients(factor, ranges)):
                        return False
                    sign *= its_sign
        return bool(sign >= 0)

    def _translate(self, expression: Expression) -> Any:
        import sympy

        if isinstance(expression, Constant) and math.isfinite(expression.value):
            return sympy.Rational(as_fraction(expression.value))
        if not isinstance(expression, Operation):
            return self._symbol(
                getattr(expression, "name", expression), self._intervals(expression)
            )
        op, args = expression.op, expression.args
        if op == "pow" and isinstance(args[1], Constant) and args[1].value in range(-4, 5):
            return self._translate(args[0]) ** int(args[1].value)
        if op not in _RATIONAL:
            self._has_functions = True
            return self._symbol(expression, self._intervals(expression))
        parts = [self._translate(arg) for arg in args]
        if op in ("add", "mul"):
            return (sympy.Add if op == "add" else sympy.Mul)(*parts)
        return -parts[0] if op == "neg" else parts[0] / parts[1]

    def _symbol(self, key: object, bounds: Range) -> Any:
        import sympy

        if key not in self._symbols:
            self._symbols[key] = sympy.Symbol(f"x{len(self._symbols)}")
            self._ranges[self._symbols[key]] = bounds
        return self._symbols[key]


def _sign_by_coefficients(polynomial: Any, ranges: dict[Any, Range]) -> int:
    """1 or -1 where that is proved to be its sign, and otherwise 0."""
    import sympy

    stretched, signed = {}, []
    for x in polynomial.free_symbols:
        low, high = (as_fraction(end) if math.isfinite(end) else None for end in ranges[x])
        if low is not None:
            stretched[x] = low + x if high is None else (low + high * x) / (1 + x)
        elif high is not None:
            stretched[x] = high - x
        else:
            signed.append(x)
    variables = [*signed, *stretched]
    # The denominator is a product of powers of 1 + x, up to its sign.
    top, bottom = sympy.fraction(sympy.together(polynomial.subs(stretched, simultaneous=True)))
    terms = sympy.Poly(top, *variables).terms()
    if any(power % 2 for powers, _ in terms for power in powers[: len(signed)]):
        return 0
    signs = {sympy.sign(c * bottom.subs(dict.fromkeys(variables, 1))) for _, c in terms}
    return int(signs.pop()) if len(signs) == 1 else 0


def _facts(condition: Expression, holds: bool) -> Iterator[Expression]:
    """Expressions that are at least zero wherever the condition has this truth value."""
    if isinstance(condition, Operation):
        if condition.op == "not":
            yield from _facts(condition.args[0], not holds)
        elif condition.op == ("and" if holds else "or"):
            for part in condition.args:
                yield from _facts(part, holds)
        elif condition.op in ("lt", "le", "gt", "ge"):
            left, right = condition.args
            yield left - right if (condition.op in ("gt", "ge")) == holds else right - left


def _first_choice(expression: Expression) -> Operation | None:
    if not isinstance(expression, Operation):
        return None
    if expression.op in ("where", "min", "max", "abs"):
        return expression
    inner = map(_first_choice, expression.args if expression.op in _RATIONAL else ())
    return next((choice for choice in inner if choice is not None), None)


def _as_choice(choice: Operation) -> tuple[Expression, ...]:
    if choice.op == "where":
        return choice.args
    a, b = choice.args[0], choice.args[-1]
    return {"min": (a <= b, a, b), "max": (a >= b, a, b), "abs": (a >= ZERO, a, -a)}[choice.op]


def _swap(expression: Expression, old: Operation, new: Expression) -> Expression:
    if not isinstance(expression, Operation):
        return expression
    if expression == old:
        return new
    return with_args(expression, tuple(_swap(arg, old, new) for arg in expression.args))
