"""Symbolic expressions: small immutable trees, built with Python's operators."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, NoReturn, TypeVar, cast

import attrs

from compartmental.dates import as_date, date_text, is_date
from compartmental.errors import ModelError

COMPARISONS = frozenset({"lt", "le", "gt", "ge", "eq"})
TESTS = COMPARISONS | {"and", "or", "not"}
"""The operations that make a `Condition`."""
F = TypeVar("F", bound=Callable[..., Any])


def _elementwise(operator: F) -> F:
    """With a NumPy array or a pandas table, an operator gives another, of expressions."""

    @functools.wraps(operator)
    def each(self: Expression, other: Any) -> Any:
        if isinstance(other, Expression | numbers.Real) or not hasattr(other, "ndim"):
            return operator(self, other)
        import numpy as np

        other = other.to_pandas() if hasattr(other, "to_pandas") else other
        is_table, is_product = hasattr(other, "iloc"), operator.__name__.endswith("mul__")

        def cell(x: Any) -> Any:
            if is_table and (isinstance(x, str) or (isinstance(x, float) and math.isnan(x))):
                return x  # a label; or a gap, which whoever reads the table can name
            x = float(x) if isinstance(x, bool) else x
            return 0.0 if is_product and x == 0 else operator(self, x)

        cells = np.frompyfunc(cell, 1, 1)(np.asarray(other, dtype=object))
        return type(other)(cells, *other.axes) if is_table else cells

    return cast(F, each)


class Expression:
    """Anything with a value: a number, time, a compartment, a parameter, or arithmetic on them.

    `<`, `>`, `<=` and `>=` give a `Condition`. `==` compares how two expressions are written.
    Arithmetic with a NumPy array or a pandas table gives an array or a table of expressions.
    """

    __slots__ = ()
    __array_ufunc__: ClassVar[Callable[..., Any]]  # see `numpy_functions.py`
    __pandas_priority__ = 5000  # so that a table on the left defers to these operators
    _show: ClassVar[Callable[[Expression], str]]  # the printer needs every block, so it comes last

    @_elementwise
    def __add__(self, other: Value) -> Expression:
        return total((self, other))

    @_elementwise
    def __radd__(self, other: Value) -> Expression:
        return total((other, self))

    @_elementwise
    def __sub__(self, other: Value) -> Expression:
        return total((self, -as_expression(other)))

    @_elementwise
    def __rsub__(self, other: Value) -> Expression:
        return total((other, -self))

    @_elementwise
    def __mul__(self, other: Value) -> Expression:
        return product((self, other))

    @_elementwise
    def __rmul__(self, other: Value) -> Expression:
        return product((other, self))

    @_elementwise
    def __truediv__(self, other: Value) -> Expression:
        return apply("div", self, other)

    @_elementwise
    def __rtruediv__(self, other: Value) -> Expression:
        return apply("div", other, self)

    @_elementwise
    def __pow__(self, other: Value) -> Expression:
        return apply("pow", self, other)

    @_elementwise
    def __rpow__(self, other: Value) -> Expression:
        return apply("pow", other, self)

    def __mod__(self, other: Value) -> Expression:
        return self - other * apply("floor", self / other)

    def __neg__(self) -> Expression:
        if isinstance(self, Constant):
            return Constant(-self.value)
        return self.args[0] if is_operation(self, "neg") else Operation("neg", (self,))

    def __pos__(self) -> Expression:
        return self

    def __abs__(self) -> Expression:
        return apply("abs", self)

    def __lt__(self, other: Value) -> Condition:
        return Condition("lt", (self, self._compared(other)))

    def __le__(self, other: Value) -> Condition:
        return Condition("le", (self, self._compared(other)))

    def __gt__(self, other: Value) -> Condition:
        return Condition("gt", (self, self._compared(other)))

    def __ge__(self, other: Value) -> Condition:
        return Condition("ge", (self, self._compared(other)))

    def _compared(self, other: Any) -> Expression:
        return as_expression(other)

    def __float__(self) -> float:
        raise ModelError(
            f"{self} is symbolic and has no single number. Use cm.exp, cm.log and the like in "
            "place of math's functions, and read numbers from model.values or from a run."
        )

    def __str__(self) -> str:
        return Expression._show(self)

    @property
    def args(self) -> tuple[Expression, ...]:
        """The operands; none for a number, time or a named block."""
        return ()


Value = Expression | float


@attrs.frozen(order=False, repr=False)
class Constant(Expression):
    """A number inside an expression."""

    value: float

    def __float__(self) -> float:
        return self.value

    def __repr__(self) -> str:
        return repr(self.value)


@attrs.frozen(order=False, repr=False)
class Time(Expression):
    """The independent variable. It may be compared with a date: `t >= "2021-03-10"`."""

    def _compared(self, other: Any) -> Expression:
        return dated(other, "What t is compared with") if is_date(other) else as_expression(other)

    def __repr__(self) -> str:
        return "t"


t = Time()
ZERO, ONE = Constant(0.0), Constant(1.0)


class Operation(Expression):
    """A function of other expressions. Large models hold thousands, so it is kept lean."""

    __slots__ = ("_args", "_hash", "_op")

    def __init__(self, op: str, args: tuple[Expression, ...]) -> None:
        self._op = op
        self._args = args
        self._hash: int | None = None

    @property
    def op(self) -> str:
        return self._op

    @property
    def args(self) -> tuple[Expression, ...]:
        return self._args

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Operation) or isinstance(other, Marked):
            return NotImplemented
        return self is other or (self._op == other._op and self._args == other._args)

    def __hash__(self) -> int:
        if self._hash is None:
            # By name, because a user's forcing function may have fields that do not hash.
            self._hash = hash((self._op, *(getattr(arg, "name", arg) for arg in self._args)))
        return self._hash

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._op, self._args)  # a hash does not carry between processes

    def __repr__(self) -> str:
        return str(self)

    def __float__(self) -> float:
        """A rate that is a number stays one when it is scaled by another."""
        return math.prod(map(float, self._args)) if self._op == "mul" else super().__float__()

    def _with(self, args: tuple[Expression, ...]) -> Operation:
        return type(self)(self._op, args)


class Marked(Operation):
    """The base of the marks in `marks.py`: a product of one factor, with a tag."""

    __slots__ = ("tag",)
    _OP = "mul"

    def __init__(self, tag: Any, *args: Expression) -> None:
        super().__init__(self._OP, args)
        self.tag = tag

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Marked) or type(other) is not type(self):
            return NotImplemented
        return self._identity() == other._identity() and self._args == other._args

    __hash__ = Operation.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.tag, *self._args)

    def _with(self, args: tuple[Expression, ...]) -> Operation:
        return type(self)(self.tag, *args)

    def _identity(self) -> object:
        return self.tag


class Dated(Marked):
    """A time that was given as a date, its tag. It holds NaN until a model gives it its number."""

    __slots__ = ()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dated) and self.tag == other.tag

    def __hash__(self) -> int:
        return hash(self.tag)

    def __str__(self) -> str:
        return str(self.tag)


def dated(date: object, what: str) -> Dated:
    return Dated(date_text(as_date(date, what)), Constant(math.nan))


class Condition(Operation):
    """A comparison such as `I > 100`. Join them with `&`, `|` and `~`."""

    __slots__ = ()

    def __and__(self, other: Condition | bool) -> Condition:
        return Condition("and", (self, as_condition(other)))

    def __or__(self, other: Condition | bool) -> Condition:
        return Condition("or", (self, as_condition(other)))

    __rand__ = __and__
    __ror__ = __or__

    def __invert__(self) -> Condition:
        return Condition("not", (self,))

    def __bool__(self) -> NoReturn:
        raise ModelError(
            f"The condition {self} is symbolic, so Python cannot branch on it. Write "
            "cm.where(condition, a, b) for 'if', cm.minimum and cm.maximum for min and max, "
            "and (a < x) & (x < b) for 'and' or a chain of comparisons."
        )


def is_operation(expression: object, op: str) -> bool:
    return isinstance(expression, Operation) and expression._op == op


def as_number(value: object, what: str) -> float:
    """A finite float, or an error that says what `what` received."""
    if type(value) is float and math.isfinite(value):
        return value
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise ModelError(f"{what} must be a number, but got {value!r}.")
    if not math.isfinite(value):
        raise ModelError(f"{what} must be a finite number, but got {float(value)}.")
    return float(value)


def as_count(value: object, what: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ModelError(f"{what} must be a whole number, at least {least}, but got {value!r}.")
    return int(value)


def as_seed(seed: object) -> int | None:
    return None if seed is None else as_count(seed, "The seed", least=0)


def as_value(value: object, what: str) -> Value:
    """A plain float or a symbolic expression."""
    if isinstance(value, Expression):
        return value.value if type(value) is Constant else as_expression(value)
    if isinstance(value, numbers.Real):
        return as_number(value, what)
    raise ModelError(f"{what} must be a number or an expression of blocks, but got {value!r}.")


def as_expression(value: object, what: str = "An operand") -> Expression:
    """Wrap a number. A condition used in arithmetic counts as 1 or 0."""
    if isinstance(value, Expression):
        return Operation("where", (value, ONE, ZERO)) if type(value) is Condition else value
    return Constant(float(as_value(value, what)))


def as_condition(value: object, what: str = "A condition") -> Condition:
    if isinstance(value, Condition):
        return value
    if type(value).__name__ in ("bool", "bool_"):  # Python's or NumPy's
        return ONE > ZERO if value else ZERO > ONE
    raise ModelError(f"{what} must be a comparison such as I > 100, but got {value!r}.")


def apply(op: str, *operands: object) -> Expression:
    return Operation(op, tuple(map(as_expression, operands)))


def total(terms: Iterable[Value]) -> Expression:
    """The sum of any number of terms, as one flat node."""
    return _flat("add", terms, ZERO)


def product(factors: Iterable[Value]) -> Expression:
    return _flat("mul", factors, ONE)


def _flat(op: str, operands: Iterable[Value], identity: Constant) -> Expression:
    args: list[Expression] = []
    for operand in map(as_expression, operands):
        if type(operand) is Operation and operand._op == op:
            args.extend(operand._args)
        elif type(operand) is not Constant or operand.value != identity.value:
            args.append(operand)
    if len(args) < 2:
        return args[0] if args else identity
    if all(type(arg) is Constant for arg in args):
        return as_expression((math.fsum if op == "add" else math.prod)(map(float, args)))
    return Operation(op, tuple(args))


def factors(expression: Expression) -> list[Expression]:
    """The factors of a product, through any nesting."""
    if not is_operation(expression, "mul"):
        return [expression]
    return [factor for arg in expression.args for factor in factors(arg)]
