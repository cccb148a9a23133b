"""The range that an expression can take, for all states and all values within bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from functools import reduce

from compartmental.blocks.arithmetic import MEANING, split_table
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Constant, Expression, Operation, Value
from compartmental.blocks.function_table import FUNCTIONS
from compartmental.blocks.quantities import (
    NON_NEGATIVE,
    UNBOUNDED,
    Compartment,
    Parameter,
    Range,
    bounds_of,
)
from compartmental.network.blueprint import Blueprint

_FALSE, _TRUE, _EITHER = (0.0, 0.0), (1.0, 1.0), (0.0, 1.0)


class Intervals:
    """Interval arithmetic, wherever the expression is defined. `known` narrows some names."""

    def __init__(self, blueprint: Blueprint, known: Mapping[str, Range] | None = None) -> None:
        self._blueprint = blueprint
        self._named = dict(known or {})
        self._done: dict[int, tuple[Expression, Range]] = {}

    def __call__(self, value: Value) -> Range:
        if isinstance(value, Operation):
            if id(value) not in self._done:
                low, high = self._operation(value)
                self._done[id(value)] = value, (low, high) if low <= high else UNBOUNDED
            return self._done[id(value)][1]
        if isinstance(value, Quantity):
            if value.name not in self._named:
                self._named[value.name] = self._quantity(value)
            return self._named[value.name]
        if isinstance(value, Constant | float | int):
            return float(value), float(value)
        return NON_NEGATIVE  # time

    def _quantity(self, block: Quantity) -> Range:
        if isinstance(block, Compartment):
            return bounds_of(block)
        definition = self._blueprint.definitions.get(block.name)
        if definition is None:
            return block.bounds if isinstance(block, Parameter) else UNBOUNDED
        low, high = self(definition)
        if isinstance(block, Parameter):
            if block.name in self._blueprint.reassigned:
                return _hull((low, high), block.bounds)
            if not self._blueprint.varies(definition):  # only then are its bounds enforced
                return max(low, block.bounds[0]), min(high, block.bounds[1])
        return low, high

    def _operation(self, operation: Operation) -> Range:
        op = operation.op
        ranges = [self(arg) for arg in operation.args]
        (low, high), last = ranges[0], ranges[-1]
        match op:
            case "add":
                return sum(r[0] for r in ranges), sum(r[1] for r in ranges)
            case "mul":
                return reduce(multiply, ranges)
            case "neg":
                return -high, -low
            case "div" | "ratio":
                share = _EITHER if self._is_share(*operation.args) else UNBOUNDED
                low, high = multiply(ranges[0], power(last, -1))
                quotient = max(low, share[0]), min(high, share[1])
                return _hull(quotient, _FALSE) if op == "ratio" else quotient
            case "pow":
                if last[0] == last[1]:
                    return power(ranges[0], last[0])
                if low >= 0:
                    return _hull(power(ranges[0], last[0]), power(ranges[0], last[1]))
            case "abs":
                return max(low, -high, 0.0), max(-low, high)
            case "min" | "max":
                return MEANING[op](low, last[0]), MEANING[op](high, last[1])
            case "where":
                return ranges[1] if low else _hull(*ranges[1:]) if high else last
            case "delayed":
                return _hull(ranges[0], *ranges[2:3])
            case "steps" | "linear":
                return _hull(*split_table(tuple(ranges))[2])
            case "lt" | "le" | "gt" | "ge":
                ends = MEANING[op](low, last[1]), MEANING[op](high, last[0])
                return float(min(ends)), float(max(ends))
            case "eq":
                return _FALSE if high < last[0] or last[1] < low else _EITHER
            case "and" | "or":
                return float(MEANING[op](low, last[0])), float(MEANING[op](high, last[1]))
            case "not":
                return 1 - high, 1 - low
            case _ if op in FUNCTIONS:
                if not (function := FUNCTIONS[op]).rises:
                    return function.range
                return MEANING[op](max(low, function.least)), MEANING[op](high)
        return UNBOUNDED

    def _is_share(self, part: Expression, whole: Expression) -> bool:
        """Whether it reads x / (x + other non-negative terms)."""
        while isinstance(whole, Quantity) and whole.name in self._blueprint.observables:
            whole = self._blueprint.definitions[whole.name]
        return (
            isinstance(whole, Operation)
            and whole.op == "add"
            and len(whole.args) < 50
            and part in whole.args
            and all(self(term)[0] >= 0 for term in whole.args)
        )


def multiply(a: Range, b: Range) -> Range:
    corners = [x * y if x and y else 0.0 for x in a for y in b]
    return min(corners), max(corners)


def power(base: Range, exponent: float) -> Range:
    low, high = base
    if low < 0 and not float(exponent).is_integer():
        low = 0.0  # it is undefined below
    if low >= 0:
        ends = MEANING["pow"](abs(low), exponent), MEANING["pow"](abs(high), exponent)
        return min(ends), max(ends)
    small, large = power((max(-high, 0.0), -low), exponent)
    negative_part = (small, large) if exponent % 2 == 0 else (-large, -small)
    return negative_part if high <= 0 else _hull(negative_part, power((0.0, high), exponent))


def _hull(*ranges: Range) -> Range:
    return min(r[0] for r in ranges), max(r[1] for r in ranges)


def is_finite(bounds: Range) -> bool:
    return math.isfinite(bounds[0]) and math.isfinite(bounds[1])
