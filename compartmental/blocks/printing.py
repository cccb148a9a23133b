"""Writing an expression out. The plain-text printer is the base of the typeset ones."""

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, ClassVar

from compartmental.blocks.arithmetic import split_table
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    Constant,
    Dated,
    Expression,
    Operation,
    Value,
    as_expression,
    factors,
    is_operation,
    product,
    t,
)


class Binding(IntEnum):
    """How tightly a printed piece holds together, which decides where brackets go."""

    LOGIC = 0
    COMPARISON = 1
    SUM = 2
    QUOTIENT = 3
    PRODUCT = 4
    POWER = 5
    ATOM = 6


class Printer:
    """Plain text, in the order in which the expression was written."""

    signs: ClassVar[dict[str, str]] = {
        "add": " + ", "sub": " - ", "neg": "-", "mul": "*", "div": "/",
        "lt": " < ", "le": " <= ", "gt": " > ", "ge": " >= ", "eq": " = ",
        "and": " and ", "or": " or ", "not": "not ", "comma": ", ",
    }  # fmt: skip

    def show(self, value: Value, within: Binding = Binding.LOGIC) -> str:
        text, binding = self._piece(as_expression(value) if isinstance(value, float) else value)
        return self.bracket(text) if binding < within else text

    def quantity(self, block: Quantity) -> str:
        return block.name

    def time(self) -> str:
        return "t"

    def number(self, value: float) -> tuple[str, Binding]:
        return f"{value:.12g}", Binding.ATOM

    def bracket(self, text: str) -> str:
        return f"({text})"

    def multiply(self, parts: Sequence[Expression]) -> str:
        return self.signs["mul"].join(self.show(part, Binding.PRODUCT) for part in parts)

    def quotient(self, top: Expression, bottom: Expression) -> tuple[str, Binding]:
        parts = self.show(top, Binding.PRODUCT), self.show(bottom, Binding.POWER)
        return self.signs["div"].join(parts), Binding.QUOTIENT

    def power(self, base: Expression, exponent: Expression) -> str:
        return f"{self.show(base, Binding.ATOM)}^{self.show(exponent, Binding.ATOM)}"

    def word(self, name: str) -> str:
        return name

    def call(self, name: str, args: Sequence[Expression]) -> str:
        return self.word(name) + self.bracket(self.signs["comma"].join(map(self.show, args)))

    def cases(self, branches: list[tuple[Expression, Expression]], otherwise: Expression) -> str:
        parts = [part for condition, value in branches for part in (condition, value)]
        return self.call("where", [*parts, otherwise])

    def _piece(self, expression: Expression) -> tuple[str, Binding]:
        if (magnitude := negated(expression)) is not None:
            return self.signs["neg"] + self.show(magnitude, Binding.QUOTIENT), Binding.SUM
        if isinstance(expression, Constant):
            return self.number(expression.value)
        if isinstance(expression, Quantity):
            return self.quantity(expression), Binding.ATOM
        if not isinstance(expression, Operation):
            return self.time() if expression == t else repr(expression), Binding.ATOM
        if isinstance(expression, Dated) and math.isnan(expression):
            return self.word(expression.tag), Binding.ATOM
        args = expression.args
        if expression.op == "mul" and len(args) == 1:
            return self._piece(args[0])
        match expression.op:
            case "add":
                return self._sum(args), Binding.SUM
            case "mul":
                return self._product(factors(expression))
            case "div" | "ratio":
                return self.quotient(*args)
            case "pow":
                return self.power(*args), Binding.POWER
            case "lt" | "le" | "gt" | "ge" | "eq" as op:
                sides = (self.show(arg, Binding.SUM) for arg in args)
                return self.signs[op].join(sides), Binding.COMPARISON
            case "and" | "or" as op:
                sides = (self.show(arg, Binding.COMPARISON) for arg in args)
                return self.signs[op].join(sides), Binding.LOGIC
            case "not":
                return self.signs["not"] + self.show(args[0], Binding.ATOM), Binding.COMPARISON
            case "where" | "steps" | "linear" as op:
                if len(args) > 13:
                    return self.call("table", args[:1]), Binding.ATOM
                return self.cases(*as_cases(expression)), Binding.ATOM
            case "within" | "part":
                return self._in_strata(expression), Binding.ATOM
            case op:
                return self.call(op, args), Binding.ATOM

    def _in_strata(self, x: Any) -> str:
        if x.op == "part":
            return f"{self.show(x.args[0], Binding.ATOM)}[{','.join(dict(x.tag).values())}]"
        choices = []
        while is_operation(x, "within"):
            strata = " or ".join(",".join(dict(pins).values()) for pins in x.tag)
            choices.append(f"{self.show(x.args[0])} in {strata}")
            x = x.args[1]
        return self.bracket(", ".join([*choices[::-1], f"else {self.show(x)}"]))

    def _sum(self, terms: Sequence[Expression]) -> str:
        parts = [self.show(terms[0], Binding.SUM)]
        for term in terms[1:]:
            if (magnitude := negated(term)) is None:
                parts += self.signs["add"], self.show(term, Binding.SUM)
            else:
                parts += self.signs["sub"], self.show(magnitude, Binding.QUOTIENT)
        return "".join(parts)

    def _product(self, parts: list[Expression]) -> tuple[str, Binding]:
        """A product with quotients in it is written as one quotient."""
        tops, bottoms = [], []
        for part in parts:
            if is_operation(part, "div") or is_operation(part, "ratio"):
                tops.append(part.args[0])
                bottoms.append(part.args[1])
            else:
                tops.append(part)
        if bottoms:
            return self.quotient(product(tops), product(bottoms))
        return self.multiply(tops), Binding.PRODUCT


def negated(expression: Expression) -> Expression | None:
    """What follows the minus sign, if the expression is written with one in front."""
    if isinstance(expression, Constant):
        return Constant(-expression.value) if expression.value < 0 else None
    if is_operation(expression, "neg"):
        return expression.args[0]
    if is_operation(expression, "mul") and (first := negated(expression.args[0])) is not None:
        return product([first, *expression.args[1:]])
    return None


def as_cases(choice: Operation) -> tuple[list[tuple[Expression, Expression]], Expression]:
    """A "where" or a table as (condition, value) pairs, tried in order, and the value otherwise."""
    if choice.op == "where":
        branches = []
        rest: Expression = choice
        while is_operation(rest, "where"):
            branches.append((rest.args[0], rest.args[1]))
            rest = rest.args[2]
        return branches, rest
    x, times, values = split_table(choice.args)
    if choice.op == "steps":
        return [(x < at, value) for at, value in zip(times, values, strict=False)], values[-1]
    slopes = [
        (x < t1, v0 + (v1 - v0) * (x - t0) / (t1 - t0))
        for t0, t1, v0, v1 in zip(times, times[1:], values, values[1:], strict=False)
    ]
    return [(x < times[0], values[0]), *slopes], values[-1]
