"""SymPy's results, set in the same notation as a model's own equations."""

from __future__ import annotations

import itertools
from collections import Counter
from functools import reduce

import sympy

from compartmental.blocks.expressions import (
    Condition,
    Expression,
    apply,
    as_expression,
    product,
    total,
)
from compartmental.blocks.functions import sqrt, where
from compartmental.blocks.quantities import Parameter
from compartmental.blocks.traversal import quantities
from compartmental.equations.symbolic import Symbolic
from compartmental.network.blueprint import Blueprint
from compartmental.render.printers import Latex, MathML

_LONGEST_UNABBREVIATED = 30
_CONDITIONS = {
    "<": "lt",
    "<=": "le",
    ">": "gt",
    ">=": "ge",
    "==": "eq",
    "And": "and",
    "Or": "or",
    "Not": "not",
}


def formula_latex(formula: Symbolic) -> str:
    expression = _as_expression(formula)
    return Latex(Blueprint(quantities([expression]).values())).show(expression)


def abbreviated(formula: Symbolic) -> tuple[Symbolic, list[tuple[Symbolic, Symbolic]]]:
    """A long formula with a short name for each sum that it repeats, and what those stand for."""
    taken = {symbol.name for symbol in formula.free_symbols}
    names = (sympy.Symbol(f"D{n}") for n in itertools.count(1) if f"D{n}" not in taken)
    meanings = []
    while sympy.count_ops(formula) > _LONGEST_UNABBREVIATED:
        sums = Counter(part for part in sympy.preorder_traversal(formula) if part.is_Add)
        repeated = [
            part for part, count in sums.items() if count > 1 and len(part.free_symbols) > 2
        ]
        if not repeated:
            break
        meanings.append((next(names), min(repeated, key=sympy.count_ops)))
        formula = formula.xreplace({meanings[-1][1]: meanings[-1][0]})
    return formula, meanings


def formula_mathml(formula: Symbolic) -> str:
    expression = _as_expression(formula)
    return MathML(Blueprint(quantities([expression]).values())).show(expression)


def _as_expression(formula: Symbolic) -> Expression:
    if formula.is_Symbol:
        return Parameter(formula.name, 1.0)
    if formula.is_number:
        return as_expression(float(formula))
    if formula.is_Add:
        terms = sorted(formula.as_ordered_terms(), key=lambda term: term.could_extract_minus_sign())
        return total(map(_as_expression, terms))
    if formula.is_Mul or formula.is_Pow:
        return _product(formula)
    if isinstance(formula, sympy.Piecewise):
        result = _as_expression(formula.args[-1].expr)
        for value, condition in reversed(formula.args[:-1]):
            result = where(_as_expression(condition), _as_expression(value), result)  # type: ignore[arg-type]
        return result
    name = getattr(formula, "rel_op", type(formula).__name__)
    args = tuple(map(_as_expression, formula.args))
    if name in _CONDITIONS:
        op = _CONDITIONS[name]
        return (
            Condition(op, args)
            if len(args) == 1
            else reduce(lambda a, b: Condition(op, (a, b)), args)
        )
    return apply(name.lower(), *args)


def _product(formula: Symbolic) -> Expression:
    if formula.could_extract_minus_sign():
        return -_as_expression(-formula)
    tops: list[Expression] = []
    bottoms: list[Expression] = []
    for factor in formula.as_ordered_factors():
        base, exponent = factor.as_base_exp() if factor.is_Pow else (factor, sympy.Integer(1))
        part = _as_expression(base)
        size = -exponent if exponent.is_negative else exponent
        if size != 1:
            part = sqrt(part) if size == sympy.S.Half else part ** _as_expression(size)
        (bottoms if exponent.is_negative else tops).append(part)
    return product(tops) / product(bottoms) if bottoms else product(tops)
