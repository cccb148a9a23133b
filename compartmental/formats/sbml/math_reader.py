"""libSBML's syntax trees as expressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from functools import cache, reduce
from itertools import pairwise
from typing import Any, NamedTuple, Protocol

from compartmental.blocks.arithmetic import MEANING
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Condition,
    Constant,
    Expression,
    Operation,
    apply,
    as_condition,
    as_expression,
    is_operation,
    product,
    total,
)
from compartmental.blocks.function_table import FUNCTIONS
from compartmental.blocks.functions import cos, exp, floor, log, maximum, minimum, sin, sqrt, where
from compartmental.blocks.quantities import present_value
from compartmental.errors import ModelError
from compartmental.formats.sbml.screening import unsupported

_LONGEST = 300_000  # parts of one formula, with its functions written out
_CONSTANTS = {"pi": math.pi, "e": math.e, "avogadro": 6.02214179e23}
_UNDEFINED = Constant(math.nan)


def _truncated(x: Expression) -> Expression:
    return where(x < 0, -floor(-x), floor(x))


def _arctanh(x: Expression) -> Expression:
    return log((1 + x) / (1 - x)) / 2


def _arcsinh(x: Expression) -> Expression:
    return log(x + sqrt(x * x + 1))


def _arccosh(x: Expression) -> Expression:
    return log(x + sqrt(x * x - 1))


def _root(degree: Expression, x: Expression) -> Expression:
    return sqrt(x) if degree == Constant(2.0) else x ** (1 / degree)


def _own(op: str) -> Callable[[Expression], Expression]:
    return lambda x: apply(op, x)


_FUNCTIONS: dict[str, Callable[..., Expression]] = {
    **{name: _own(name) for name in ("abs", "factorial")},
    **{row.mathml: _own(name) for name, row in FUNCTIONS.items() if row.mathml},
    "log": lambda base, x: log(x) / log(base),
    "root": _root,
    "power": lambda x, y: x**y,
    "divide": lambda x, y: x / y,
    "ceiling": lambda x: -floor(-x),
    "min": minimum,
    "max": maximum,
    "quotient": lambda x, y: _truncated(x / y),
    "rem": lambda x, y: x - y * _truncated(x / y),
    "sec": lambda x: 1 / cos(x),
    "csc": lambda x: 1 / sin(x),
    "cot": lambda x: cos(x) / sin(x),
    "sech": lambda x: 2 / (exp(x) + exp(-x)),
    "csch": lambda x: 2 / (exp(x) - exp(-x)),
    "coth": lambda x: 1 / apply("tanh", x),
    "arcsec": lambda x: apply("acos", 1 / x),
    "arccsc": lambda x: apply("asin", 1 / x),
    "arccot": lambda x: apply("atan", 1 / x),
    "arcsinh": _arcsinh,
    "arccosh": _arccosh,
    "arctanh": _arctanh,
    "arcsech": lambda x: _arccosh(1 / x),
    "arccsch": lambda x: _arcsinh(1 / x),
    "arccoth": lambda x: _arctanh(1 / x),
}
_RELATIONS = {"lt": "lt", "leq": "le", "gt": "gt", "geq": "ge", "eq": "eq", "neq": "eq"}


def truth(value: Expression) -> Condition:
    """In SBML, a number is true unless it is zero."""
    return value if isinstance(value, Condition) else ~Condition("eq", (value, ZERO))


class Scope(Protocol):
    """The time at which a formula is read, and what the model's identifiers mean then."""

    time: Expression

    def value(self, identifier: str) -> Expression: ...

    def rate(self, identifier: str) -> Expression: ...

    def earlier(self, by: Expression) -> Scope: ...


class Local(NamedTuple):
    """A name of one formula's own, such as a function's argument. `delay` reads it anew."""

    value: Callable[[Scope], Expression]
    rate: Callable[[Scope], Expression]


class _Names(NamedTuple):
    own: Mapping[str, Local]
    calls: tuple[str, ...] = ()
    """The functions that this formula is inside, in which only arguments may be named."""

    def find(self, identifier: str) -> Local:
        if identifier in self.own:
            return self.own[identifier]
        if self.calls:
            raise ModelError(
                f"the function {self.calls[-1]!r} uses {identifier!r}, which is not its argument"
            )
        return Local(lambda scope: scope.value(identifier), lambda scope: scope.rate(identifier))


@cache
def _kinds_of(libsbml: Any) -> dict[int, str]:
    """A short name for each type of node."""
    constants = vars(libsbml)
    kinds = {
        constants[name]: name[4:].lower().removeprefix("function_").split("_", 1)[-1]
        for name in constants
        if name.startswith("AST_")
        and not name.startswith(("AST_DISTRIB", "AST_LINEAR", "AST_TYPE"))
    }
    return kinds | {libsbml.AST_FUNCTION_RATE_OF: "rateOf"}


class MathReader:
    def __init__(self, libsbml: Any, functions: Mapping[str, Any]) -> None:
        self._functions = functions
        self._kinds = _kinds_of(libsbml)
        self._left = _LONGEST
        self._sizes: dict[int, tuple[Expression, int]] = {}

    def read(self, node: Any, scope: Scope, own: Mapping[str, Local] | None = None) -> Expression:
        outer, self._left = self._left, _LONGEST
        try:
            return self._read(node, scope, _Names(own or {}))
        finally:
            self._left = outer

    def _read(self, node: Any, scope: Scope, names: _Names) -> Expression:
        self._spend(1)
        kind = self._kinds.get(node.getType(), "unknown")
        if kind == "name":
            return names.find(node.getName()).value(scope)
        if node.isNumber():
            return Constant(_number(node))
        if kind in _CONSTANTS:
            return Constant(_CONSTANTS[kind])
        if kind in ("time", "true", "false"):
            return scope.time if kind == "time" else as_condition(kind == "true")
        children = _children(node, kind)
        if kind == "function":
            return self._call(node.getName(), children, scope, names)
        if kind == "rateOf" and len(children) == 1:
            return self._rate(children[0], scope, names)
        if kind == "delay" and len(children) == 2:
            by = as_expression(self._read(children[1], scope, names))
            if present_value(by) < 0:
                raise ModelError(f"it uses a negative delay, {by}")
            return self._read(children[0], scope.earlier(by), names)
        args = [self._read(child, scope, names) for child in children]
        try:
            result = _combine(kind, args)
        except (KeyError, TypeError, ValueError, IndexError):
            name = node.getName() or kind
            raise unsupported(f"the function {name!r} with {len(args)} arguments") from None
        # Constants that come to infinity or NaN are meant, and are kept as such.
        if type(result) is Operation and all(isinstance(arg, Constant) for arg in result.args):
            value = MEANING[result.op](*map(float, result.args))
            return result if math.isfinite(value) else Constant(value)
        return result

    def _rate(self, node: Any, scope: Scope, names: _Names) -> Expression:
        """SBML allows only a name here, but flattening multiplies it by conversion factors."""
        kind = self._kinds.get(node.getType(), "unknown")
        if kind == "name":
            return names.find(node.getName()).rate(scope)
        children = _children(node, kind)
        if kind != "times" and (kind, len(children)) != ("divide", 2):
            raise unsupported("rateOf for a formula, in place of a name")
        values = [self._read(child, scope, names) for child in children]
        rates = [self._rate(child, scope, names) for child in children]
        if kind == "divide":
            return (rates[0] - values[0] / values[1] * rates[1]) / values[1]
        return total(
            product([*values[:at], rate, *values[at + 1 :]]) for at, rate in enumerate(rates)
        )

    def _call(self, name: str, args: list[Any], scope: Scope, names: _Names) -> Expression:
        definition = self._functions.get(name)
        if definition is None or definition.getBody() is None:
            raise ModelError(f"it calls the function {name!r}, which it does not define")
        if name in names.calls or definition.getNumArguments() != len(args):
            raise ModelError(
                f"the function {name!r} calls itself, or has the wrong number of arguments"
            )

        def argument(node: Any) -> Local:
            read: dict[Scope, Expression] = {}

            def value(at: Scope) -> Expression:
                if at not in read:
                    read[at] = self._read(node, at, names)
                self._spend(self._size(read[at]))
                return read[at]

            return Local(value, lambda at: self._rate(node, at, names))

        bound = {definition.getArgument(at).getName(): argument(x) for at, x in enumerate(args)}
        return self._read(definition.getBody(), scope, _Names(bound, (*names.calls, name)))

    def _size(self, expression: Expression) -> int:
        if id(expression) not in self._sizes:
            self._sizes[id(expression)] = expression, 1 + sum(map(self._size, expression.args))
        return self._sizes[id(expression)][1]

    def _spend(self, parts: int) -> None:
        self._left -= parts
        if self._left < 0:
            raise ModelError(
                f"a formula has over {_LONGEST:,} parts once its functions are written out"
            )


def _number(node: Any) -> float:
    """A mantissa and an exponent are parsed together, so that the number is rounded once."""
    if exponent := node.getExponent():
        return float(f"{Decimal(repr(node.getMantissa())):f}e{exponent}")
    return float(node.getValue())


def _children(node: Any, kind: str) -> list[Any]:
    """libSBML nests a long sum or product down its left side. This lays it flat again."""
    later: list[Any] = []
    while True:
        children = [node.getChild(at) for at in range(node.getNumChildren())]
        if kind not in ("plus", "times") or not children or children[0].getType() != node.getType():
            return children + later[::-1]
        node = children[0]
        later += children[:0:-1]


def _combine(kind: str, args: list[Expression]) -> Expression:
    if kind in ("and", "or", "xor", "not", "implies"):
        return _logic(kind, [truth(arg) for arg in args])
    if kind == "piecewise":
        result = as_expression(args[-1]) if len(args) % 2 else _UNDEFINED
        for value, test in reversed(list(zip(args[::2], args[1::2], strict=False))):
            guards = (
                is_operation(test, "eq")
                and test.args[1] == value == ZERO
                and is_operation(result, "div")
            )
            if guards and result.args[1] == test.args[0]:
                result = Operation("ratio", result.args)
            else:
                result = where(truth(test), value, result)
        return result
    numbers = tuple(map(as_expression, args))
    if kind in _RELATIONS:
        tests = [Condition(_RELATIONS[kind], pair) for pair in pairwise(numbers)]
        return ~_logic("and", tests) if kind == "neq" else _logic("and", tests)
    if kind in ("plus", "times"):
        op, empty = ("add", ZERO) if kind == "plus" else ("mul", ONE)
        return Operation(op, numbers) if len(numbers) > 1 else numbers[0] if numbers else empty
    if kind == "minus":
        return (
            -numbers[0]
            if len(numbers) == 1
            else Operation("add", (numbers[0], *[-x for x in numbers[1:]]))
        )
    if len(numbers) == 1 and kind in ("root", "log"):
        numbers = Constant(2.0 if kind == "root" else 10.0), *numbers
    return _FUNCTIONS[kind](*numbers)


def _logic(kind: str, tests: list[Condition]) -> Condition:
    if kind == "not":
        [test] = tests
        return ~test
    if kind == "implies":
        premise, conclusion = tests
        return ~premise | conclusion
    if not tests:
        return as_condition(kind == "and")
    if kind == "xor":
        count = Operation("add", tuple(map(as_expression, tests)))
        return count % 2 > 0.5
    return reduce(Condition.__and__ if kind == "and" else Condition.__or__, tests)
