"""Expressions as SymPy's. Names become symbols directly, and are never parsed."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import Any

import sympy

from compartmental.blocks.arithmetic import as_fraction
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Constant, Expression, Operation, Value
from compartmental.blocks.function_table import FUNCTIONS
from compartmental.blocks.printing import as_cases
from compartmental.blocks.traversal import Memo
from compartmental.equations.delays import pasts_in, written_out
from compartmental.equations.evaluation import refuse_past
from compartmental.equations.system import System
from compartmental.errors import ModelError

Symbolic = Any  # SymPy ships no types

_OPERATIONS: dict[str, Callable[..., Symbolic]] = {
    "add": sympy.Add,
    "mul": sympy.Mul,
    "neg": lambda x: -x,
    "div": lambda a, b: a / b,
    "ratio": lambda a, b: a / b,
    "pow": sympy.Pow,
    "abs": sympy.Abs,
    "factorial": sympy.factorial,
    "min": sympy.Min,
    "max": sympy.Max,
    "lt": sympy.Lt,
    "le": sympy.Le,
    "gt": sympy.Gt,
    "ge": sympy.Ge,
    "eq": sympy.Eq,
    "and": sympy.And,
    "or": sympy.Or,
    "not": sympy.Not,
    "delayed": lambda value, by, *_: sympy.Function("delayed")(value, by),
    "steady_exit": lambda hazard, pace: hazard / (sympy.exp(hazard / pace) - 1),
    **{name: getattr(sympy, name) for name in FUNCTIONS},
}


class Translator:
    """Writes out the names in `definitions`, and keeps any other as a symbol of that name."""

    def __init__(
        self, definitions: Mapping[str, Value], *, time: str = "t", exact: bool = False
    ) -> None:
        self._definitions = definitions
        self._time = sympy.Symbol(time)
        self._exact = exact
        self._once = Memo(self._translate)

    def __call__(self, value: Value) -> Symbolic:
        if not isinstance(value, Expression):
            return self._number(value)
        return self._once(value)

    def _translate(self, expression: Expression) -> Symbolic:
        if isinstance(expression, Constant):
            return self._number(expression.value)
        if isinstance(expression, Quantity):
            name = expression.name
            return (
                self(self._definitions[name]) if name in self._definitions else sympy.Symbol(name)
            )
        if not isinstance(expression, Operation):
            return self._time
        if expression.op == "entry":
            raise ModelError(
                "People move between strata during a fixed stay, and who lasts it is a matrix "
                "exponential, which has no plain formula. For one, use with_stages."
            )
        if expression.op in _OPERATIONS:
            return _OPERATIONS[expression.op](*map(self, expression.args))
        branches, otherwise = as_cases(expression)
        pieces = [(self(value), self(condition)) for condition, value in branches]
        return sympy.Piecewise(*pieces, (self(otherwise), True), evaluate=len(pieces) < 10)

    def _number(self, value: float) -> Symbolic:
        if not math.isfinite(value):
            return sympy.Float(value)
        if value in (math.pi, math.tau):
            return sympy.pi * round(value / math.pi)
        if self._exact or (value == round(value) and abs(value) < 1e15):
            return rational(as_fraction(value))
        return sympy.Float(value)


def rational(number: Fraction | int) -> Symbolic:
    return sympy.Rational(number.numerator, number.denominator)


def translator(system: System, *, expand: bool = True) -> Translator:
    """In terms of compartments, parameters and time; or of every name, unless `expand`."""
    blueprint = system.blueprint
    inner = {
        name: definition
        for name, definition in blueprint.definitions.items()
        if expand and (name not in blueprint.parameters or blueprint.varies(definition))
    }
    return Translator(inner, time=blueprint.time_name)


def equations(system: System, *, expand: bool = True) -> dict[str, Symbolic]:
    system = written_out(system)
    translate = translator(system, expand=expand)
    flows = system.blueprint.flows
    return {
        name: sympy.Add(*[translate(n) * translate(flows[flow].formula) for flow, n in row.items()])
        for name, row in system.stoichiometry.items()
    }


def jacobian(system: System) -> Symbolic:
    if pasts_in(system.derivatives):
        refuse_past()
    column = {sympy.Symbol(name): at for name, at in system.position.items()}
    entries = {
        (row, column[symbol]): equation.diff(symbol)
        for row, equation in enumerate(equations(system).values())
        for symbol in equation.free_symbols & column.keys()
    }
    return sympy.ImmutableSparseMatrix(len(column), len(column), entries)


def stoichiometry(system: System) -> Symbolic:
    translate = translator(system)
    column = {name: at for at, name in enumerate(system.blueprint.flows)}
    entries = {
        (system.position[name], column[flow]): translate(amount)
        for name, row in system.stoichiometry.items()
        for flow, amount in row.items()
    }
    return sympy.ImmutableSparseMatrix(len(system.states), len(column), entries)
