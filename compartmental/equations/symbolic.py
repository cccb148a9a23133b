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


_TESTS, _PER_CASE = ("lt", "le", "gt", "ge", "eq", "min", "max"), 100


class OverBudget(Exception):
    """The algebra would be too much work."""


class Translator:
    """Writes out the names in `definitions`, and keeps any other as a symbol of that name.

    Args:
        time: Its name, or the moment at which it stands still.
        budget: How many operations it may write, and a case of a table counts as several. SymPy's
            work grows much faster than that. Past it, it raises `OverBudget`.
    """

    def __init__(
        self,
        definitions: Mapping[str, Value],
        *,
        time: str | float = "t",
        exact: bool = False,
        budget: float = math.inf,
    ) -> None:
        self._definitions, self._exact, self._budget = definitions, exact, budget
        self._time = sympy.Symbol(time) if isinstance(time, str) else self._number(time)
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
            parts = list(map(self, expression.args))
            # Within a condition, SymPy turns every choice inside out.
            nests = expression.op in _TESTS and any(x.has(sympy.Piecewise) for x in parts)
            self._spend(
                _PER_CASE * sum(len(x.atoms(sympy.Rel)) for x in parts) ** 2 if nests else 1
            )
            return _OPERATIONS[expression.op](*parts)
        branches, otherwise = as_cases(expression)
        pieces = []
        for condition, value in branches:
            if (holds := self(condition)) is sympy.true:
                otherwise = value
                break
            if holds is sympy.false:
                self._budget += 1  # passing over the rows of a table is no work
            else:
                self._spend(_PER_CASE)
                pieces.append((self(value), holds))
        return sympy.Piecewise(*pieces, (self(otherwise), True), evaluate=len(pieces) < 10)

    def _spend(self, work: int) -> None:
        self._budget -= work
        if self._budget < 0:
            raise OverBudget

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
