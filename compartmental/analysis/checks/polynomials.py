"""Expressions in a normal form, in which whatever cancels is seen to cancel.

The form is a sparse polynomial with exact coefficients. Its variables are compartments,
parameters, time, and atoms for what is not polynomial. SymPy's polynomials keep an exponent for
every variable in every term, which is quadratic in the size of a model.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from fractions import Fraction

from compartmental.blocks.arithmetic import MEANING, as_fraction
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import ONE, Constant, Expression, Operation, Value
from compartmental.blocks.traversal import Memo
from compartmental.network.blueprint import Blueprint

Number = Fraction | int
Monomial = tuple[tuple[int, int], ...]
"""Pairs of variable and power, the latest variable first."""
Polynomial = dict[Monomial, Number]

_MOST_TERMS = 4000
_NO_NUMBERS = ("delayed", "transits")
"""Of constants, the first may still change with time, and the second is a stack of matrices."""


class Algebra:
    """Equal normal forms mean equal functions, and for ratios of polynomials the reverse holds.

    Args:
        values: Numbers to put in for some parameters.
        reduce: Whether to use that a divisor times its reciprocal is 1.
    """

    def __init__(
        self,
        blueprint: Blueprint,
        values: Mapping[str, float] | None = None,
        *,
        reduce: bool = True,
    ) -> None:
        self._blueprint = blueprint
        self._values = values or {}
        self._reduce = reduce
        self.variables: list[Expression] = []
        self._numbered: dict[Hashable, int] = {}
        self._rules: dict[int, tuple[Monomial, Polynomial]] = {}
        self._indicators: set[int] = set()
        self._once = Memo(self._convert)

    def __call__(self, value: Value) -> Polynomial:
        if not isinstance(value, Expression):
            return self._constant(value)
        return self._once(value)

    def multiply(self, a: Polynomial, b: Polynomial) -> Polynomial:
        result: Polynomial = {}
        pending = [(self._times(m, n), x * y) for m, x in a.items() for n, y in b.items()]
        while pending:
            monomial, coefficient = pending.pop()
            if self._rules and (parts := self._rewritten(monomial)) is not None:
                pending += [(part, coefficient * c) for part, c in parts]
            else:
                result[monomial] = result.get(monomial, 0) + coefficient
        return {monomial: c for monomial, c in result.items() if c}

    def _convert(self, expression: Expression) -> Polynomial:
        if isinstance(expression, Constant):
            return self._constant(expression.value)
        if isinstance(expression, Quantity):
            name = expression.name
            if name in self._values:
                return self._constant(self._values[name])
            if name in self._blueprint.definitions and name not in self._blueprint.reassigned:
                return self(self._blueprint.definitions[name])
            return self._variable(name, expression)
        if not isinstance(expression, Operation):
            return self._variable(expression, expression)
        op, args = expression.op, expression.args
        forms = [self(arg) for arg in args]
        if op == "add":
            return add(forms)
        if op == "neg":
            return scale(forms[0], -1)
        if op in ("div", "ratio"):
            return self._product([forms[0], self._reciprocal(forms[1], args[1])], expression)
        if op == "mul":
            return self._product(forms, expression)
        if op == "pow" and (n := constant_of(forms[1])) is not None and n in range(-6, 7):
            base = forms[0] if n >= 0 else self._reciprocal(forms[0], args[0])
            return self._product([base] * abs(int(n)), expression)
        if op == "where":
            return add([forms[2], self.multiply(forms[0], add([forms[1], scale(forms[2], -1)]))])
        if op not in _NO_NUMBERS and all(constant_of(form) is not None for form in forms):
            return self._constant(float(MEANING[op](*[float(form.get((), 0)) for form in forms])))
        return self._function(expression, forms)

    def _function(self, expression: Operation, forms: list[Polynomial]) -> Polynomial:
        op = expression.op
        if op == "and":
            return self.multiply(*forms)
        if op == "or":
            return add([*forms, scale(self.multiply(*forms), -1)])
        if op == "not":
            return add([{(): 1}, scale(forms[0], -1)])
        if op in ("lt", "le", "gt", "ge"):
            # Each is x > 0 or its negation, so that a condition and its opposite add up to 1.
            left, right = expression.args if op in ("gt", "le") else expression.args[::-1]
            gap = add([self(left), scale(self(right), -1)])
            above = self._variable(("above", frozenset(gap.items())), left > right)
            self._indicators.add(next(iter(above))[0][0])
            return above if op in ("gt", "lt") else add([{(): 1}, scale(above, -1)])
        keys = [frozenset(form.items()) for form in forms]
        return self._variable(
            (op, frozenset(keys) if op in ("min", "max") else tuple(keys)), expression
        )

    def _product(self, forms: list[Polynomial], whole: Expression) -> Polynomial:
        sizes = sorted(map(len, forms))
        if len(sizes) > 1 and sizes[-2] > 1 and math.prod(sizes) > _MOST_TERMS:
            return self._variable(whole, whole)
        result: Polynomial = {(): 1}
        for form in sorted(forms, key=len):
            result = self.multiply(result, form)
        return result

    def _reciprocal(self, form: Polynomial, divisor: Expression) -> Polynomial:
        if not form or any(v in self._indicators for monomial in form for v, _ in monomial):
            return self._variable(("reciprocal", frozenset(form.items())), ONE / divisor)
        if len(form) == 1:
            [(monomial, coefficient)] = form.items()
            if not any(variable in self._rules for variable, _ in monomial):
                return {_inverse(monomial): 1 / Fraction(coefficient)}
        leading = max(form)
        size = Fraction(form[leading])
        monic = scale(form, 1 / size) if size != 1 else form
        reciprocal = self._variable(("monic", frozenset(monic.items())), float(size) / divisor)
        if self._reduce and all(power > 0 for monomial in form for _, power in monomial):
            [unit] = reciprocal
            rest = {self._times(unit, m): -c for m, c in monic.items() if m != leading}
            self._rules.setdefault(unit[0][0], (self._times(unit, leading), {(): 1, **rest}))
        return scale(reciprocal, 1 / size) if size != 1 else reciprocal

    def _rewritten(self, monomial: Monomial) -> list[tuple[Monomial, Number]] | None:
        for variable, _ in monomial:
            if variable in self._rules:
                pattern, replacement = self._rules[variable]
                powers = dict(monomial)
                if all(powers.get(v, 0) >= power for v, power in pattern):
                    rest = self._times(monomial, _inverse(pattern))
                    return [(self._times(rest, m), c) for m, c in replacement.items()]
        return None

    def _times(self, a: Monomial, b: Monomial) -> Monomial:
        if not a or not b:
            return a or b
        powers = dict(a)
        for variable, power in b:
            powers[variable] = (
                1 if variable in self._indicators else powers.get(variable, 0) + power
            )
        return tuple(sorted([pair for pair in powers.items() if pair[1]], reverse=True))

    def _variable(self, key: Hashable, meaning: Expression) -> Polynomial:
        if key not in self._numbered:
            self._numbered[key] = len(self.variables)
            self.variables.append(meaning)
        return {((self._numbered[key], 1),): 1}

    def _constant(self, value: float) -> Polynomial:
        if not math.isfinite(value):
            return self._variable(object(), Constant(value))
        return {(): as_fraction(value)} if value else {}


def add(forms: Iterable[Polynomial]) -> Polynomial:
    result: Polynomial = {}
    for form in forms:
        for monomial, coefficient in form.items():
            result[monomial] = result.get(monomial, 0) + coefficient
    return {monomial: c for monomial, c in result.items() if c}


def scale(form: Polynomial, factor: Number) -> Polynomial:
    return {monomial: c * factor for monomial, c in form.items()}


def constant_of(form: Polynomial) -> Number | None:
    return form.get((), 0) if form.keys() <= {()} else None


def _inverse(monomial: Monomial) -> Monomial:
    return tuple((variable, -power) for variable, power in monomial)
