"""Writes LLVM code from ordinary arithmetic, so that a numerical method reads as its formulae.

A `Real` is one number in each lane of a vector register. A function's lanes are independent: where
they disagree, both outcomes are worked out and `select` picks one for each.

Every rounding is fixed here, and LLVM may change none. So a kernel gives the same numbers, to the
last bit, whether or not it has been optimised.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, reduce
from typing import Any, Generic, TypeVar, cast

from compartmental.engine.compiled.assembly import (
    DOUBLE,
    INTEGER,
    POINTER,
    SMALL,
    TRUTH,
    Builder,
    Module,
    Ref,
    constant,
    exactly,
    vector,
)

_TESTS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "one"}


class Value:
    def __init__(self, code: Code, ref: Ref) -> None:
        self.code, self.ref = code, ref


class Mask(Value):
    """True or false, in each lane."""

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.builder.and_(self.ref, other.ref))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.builder.or_(self.ref, other.ref))

    def __invert__(self) -> Mask:
        true = constant(TRUTH, "true", 1 if self.ref.kind == TRUTH else self.code.width)
        return Mask(self.code, self.code.builder.xor(self.ref, true))

    def any(self) -> Mask:
        """One truth for all lanes, on which the code can branch."""
        if self.ref.kind == TRUTH:
            return self
        bits = self.code.builder.bitcast(self.ref, f"i{self.code.width}")
        return Mask(self.code, self.code.builder.value(TRUTH, f"icmp ne {bits}, 0"))

    def select(self, then: Real | float, otherwise: Real | float) -> Real:
        code = self.code
        a, b = code.real(then).ref, code.real(otherwise).ref
        return Real(code, code.builder.value(code.kind, f"select {self.ref}, {a}, {b}"))


class Real(Value):
    def shared(self) -> Real:
        """As one rounded number for all its uses, so that they can cancel exactly."""
        return Real(self.code, self.ref)

    def _plus(self, other: Real, *, subtract: bool = False) -> Real:
        if type(other) is _Product:
            a, b = other.factors
            a = -a if other.is_negated != subtract else a
            return Real(self.code, self.code.builder.intrinsic("fmuladd", (a.ref, b.ref, self.ref)))
        if type(self) is _Product:
            return (-other if subtract else other)._plus(self)
        builder = self.code.builder
        return Real(self.code, (builder.fsub if subtract else builder.fadd)(self.ref, other.ref))

    def __add__(self, other: Real | float) -> Real:
        return self._plus(self.code.real(other))

    def __sub__(self, other: Real | float) -> Real:
        return self._plus(self.code.real(other), subtract=True)

    def __rsub__(self, other: float) -> Real:
        return self.code.real(other) - self

    def __mul__(self, other: Real | float) -> Real:
        if other == 1.0:
            return self
        return _Product((self, self.code.real(other)))

    def __truediv__(self, other: Real | float) -> Real:
        return Real(self.code, self.code.builder.fdiv(self.ref, self.code.real(other).ref))

    def __rtruediv__(self, other: float) -> Real:
        return self.code.real(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Real:
        return Real(self.code, self.code.builder.value(self.ref.kind, f"fneg {self.ref}"))

    def __abs__(self) -> Real:
        return self.code.intrinsic("fabs", self)

    def compare(self, sign: str, other: Real | float) -> Mask:
        """False where either is NaN."""
        code = self.code
        test = f"fcmp {_TESTS[sign]} {self.ref}, {code.real(other).ref.name}"
        return Mask(code, code.builder.value(vector(TRUTH, code.width), test))

    def __lt__(self, other: Real | float) -> Mask:
        return self.compare("<", other)

    def __le__(self, other: Real | float) -> Mask:
        return self.compare("<=", other)

    def __gt__(self, other: Real | float) -> Mask:
        return self.compare(">", other)

    def __ge__(self, other: Real | float) -> Mask:
        return self.compare(">=", other)

    def at_least(self, other: Real | float) -> Real:
        """The greater of the two, or `other` if this is NaN."""
        return (self > other).select(self, other)

    def at_most(self, other: Real | float) -> Real:
        return (self < other).select(self, other)

    def bits(self) -> Ref:
        return self.code.builder.bitcast(self.ref, self.code.whole)

    def is_exactly(self, other: float) -> Mask:
        """Bit for bit, so that -0 is not 0."""
        code = self.code
        test = f"icmp eq {self.bits()}, {code.real(other).bits().name}"
        return Mask(code, code.builder.value(vector(TRUTH, code.width), test))

    def lane(self, at: int) -> Ref:
        return self.ref if self.code.width == 1 else self.code.builder.lane(self.ref, at)

    def lanes(self) -> list[Ref]:
        return [self.lane(at) for at in range(self.code.width)]

    def across(self, combine: Callable[[Real, Real], Real]) -> Real:
        """Combine the lanes, and put the result in every one."""
        code, result = self.code, self
        for half in (1 << power for power in range(code.width.bit_length() - 1)):
            order = ", ".join(f"{SMALL} {at ^ half}" for at in range(code.width))
            swap = (
                f"shufflevector {result.ref}, {result.ref}, {vector(SMALL, code.width)} <{order}>"
            )
            result = combine(result, Real(code, code.builder.value(code.kind, swap)))
        return code.spread(result.lane(0))


class _Product(Real):
    """A sum that takes it rounds only once. It is written out only if something else takes it."""

    def __init__(self, factors: tuple[Real, Real], negation_of: Real | None = None) -> None:
        self.code, self.factors, self._negation_of = factors[0].code, factors, negation_of
        self.is_negated = negation_of is not None
        self._line = self.code.builder.reserve()

    @cached_property
    def ref(self) -> Ref:  # type: ignore[override]
        a, b = self.factors
        text = (
            f"fneg {self._negation_of.ref}" if self._negation_of else f"fmul {a.ref}, {b.ref.name}"
        )
        return self.code.builder.fill(self._line, self.code.kind, text)

    def __neg__(self) -> Real:
        return self._negation_of or _Product(self.factors, self)


class Count(Value):
    """A whole number, the same for all lanes."""

    def __add__(self, other: Count | int) -> Count:
        if other == 0:
            return self
        return Count(self.code, self.code.builder.add(self.ref, _whole(other)))

    def __mul__(self, other: Count | int) -> Count:
        if other == 1:
            return self
        return Count(self.code, self.code.builder.mul(self.ref, _whole(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Count | int) -> Mask:
        return Mask(
            self.code, self.code.builder.value(TRUTH, f"icmp slt {self.ref}, {_whole(other).name}")
        )

    def __gt__(self, other: Count | int) -> Mask:
        return Mask(
            self.code, self.code.builder.value(TRUTH, f"icmp sgt {self.ref}, {_whole(other).name}")
        )


def _whole(number: Count | int) -> Ref:
    return number.ref if isinstance(number, Count) else constant(INTEGER, str(int(number)))


class Memory(Value):
    """An array of doubles. Indexing moves a whole vector, starting at that place."""

    def __add__(self, offset: Count | int) -> Memory:
        return Memory(self.code, self._address(offset, DOUBLE))

    def _address(self, offset: Count | int, kind: str) -> Ref:
        place = offset.ref.name if isinstance(offset, Count) else int(offset)
        if place == 0:
            return self.ref
        text = f"getelementptr {kind}, ptr {self.ref.name}, {INTEGER} {place}"
        return self.code.builder.value(POINTER, text)

    def __getitem__(self, offset: Count | int) -> Real:
        code = self.code
        return Real(
            code, code.builder.load(code.kind, self._address(offset, DOUBLE), code.alignment)
        )

    def __setitem__(self, offset: Count | int, value: Real | float) -> None:
        code = self.code
        code.builder.store(code.real(value).ref, self._address(offset, DOUBLE), code.alignment)

    def exists(self) -> Mask:
        """Whether its address is not null."""
        return Mask(self.code, self.code.builder.value(TRUTH, f"icmp ne {self.ref}, null"))

    def one(self, offset: Count | int) -> Real:
        """One number, in every lane."""
        return self.code.spread(self.code.builder.load(DOUBLE, self._address(offset, DOUBLE)))

    def put_one(self, offset: Count | int, value: Real | float) -> None:
        self.code.builder.store(self.code.real(value).lane(0), self._address(offset, DOUBLE))

    def count(self, offset: Count | int) -> Count:
        """An entry of an array of 32-bit integers."""
        builder = self.code.builder
        entry = builder.load(SMALL, self._address(offset, SMALL))
        return Count(self.code, builder.sext(entry, INTEGER))

    def counts(self, offset: Count | int) -> Memory:
        """The rest of an array of 32-bit integers."""
        return Memory(self.code, self._address(offset, SMALL))

    def gather(self, places: Memory, first: Count | int) -> Real:
        """A number for each lane, from the places that an array of integers lists."""
        code = self.code
        addresses = [self._address(places.count(first + at), DOUBLE) for at in range(code.width)]
        return code.joined([code.builder.load(DOUBLE, address) for address in addresses])


T = TypeVar("T")
V = TypeVar("V", bound=Value)


class Variable(Generic[V]):
    """Something that changes in a loop."""

    def __init__(self, initial: V) -> None:
        self._code, self._class, self._type = initial.code, type(initial), initial.ref.kind
        if isinstance(initial, _Product):
            self._class = cast(type[V], Real)
        self._slot = self._code.builder.allocate(self._type)
        self.value = initial

    @property
    def value(self) -> V:
        builder, name = self._code.builder, self._slot.name
        if name not in builder.known:
            builder.known[name] = builder.load(self._type, self._slot)
        return self._class(self._code, builder.known[name])

    @value.setter
    def value(self, new: V) -> None:
        self._code.builder.store(new.ref, self._slot)
        self._code.builder.known[self._slot.name] = new.ref


class Code:
    """One function. Each letter of `signature` is an argument: m for memory, c for a count."""

    def __init__(self, module: Module, name: str, signature: str, width: int) -> None:
        self.module, self.width = module, width
        self.kind, self.whole = vector(DOUBLE, width), vector(INTEGER, width)
        self.alignment = ", align 8" if width > 1 else ""
        self.builder = Builder(module, name, [POINTER if k == "m" else INTEGER for k in signature])
        pairs = zip(signature, self.builder.arguments, strict=True)
        self.arguments: list[Any] = [(Memory if k == "m" else Count)(self, arg) for k, arg in pairs]

    def real(self, value: Real | float) -> Real:
        if isinstance(value, Real):
            return value
        return Real(self, constant(DOUBLE, exactly(value), self.width))

    def count(self, value: int) -> Count:
        return Count(self, _whole(value))

    def integer(self, value: int) -> Ref:
        """The same 64 bits in every lane."""
        return constant(INTEGER, str(value), self.width)

    def from_bits(self, bits: Ref) -> Real:
        return Real(self, self.builder.bitcast(bits, self.kind))

    def rounded(self, value: Real) -> Count:
        return Count(self, self.builder.fptosi(value.lane(0), INTEGER))

    def widened(self, value: Count) -> Real:
        return self.spread(self.builder.sitofp(value.ref, DOUBLE))

    def joined(self, lanes: Sequence[Ref]) -> Real:
        return Real(self, lanes[0] if self.width == 1 else self.builder.joined(self.kind, lanes))

    def spread(self, scalar: Ref) -> Real:
        if self.width == 1:
            return Real(self, scalar)
        first, lanes = self.joined([scalar]).ref, f"{vector(SMALL, self.width)} zeroinitializer"
        return Real(self, self.builder.value(self.kind, f"shufflevector {first}, {first}, {lanes}"))

    def scratch(self, vectors: int) -> Memory:
        return Memory(self, self.builder.allocate(self.kind, vectors))

    def nowhere(self) -> Memory:
        return Memory(self, Ref(POINTER, "null"))

    def table(self, numbers: Iterable[float]) -> Memory:
        return Memory(self, self.module.table(list(numbers)))

    def intrinsic(self, name: str, *args: Real) -> Real:
        return Real(self, self.builder.intrinsic(name, [arg.ref for arg in args]))

    def from_c_library(self, name: str, x: Real) -> Real:
        """A function that takes one number at a time, applied to each lane."""
        self.module.declare(name, DOUBLE, 1)
        return self.joined([self.builder.call(DOUBLE, name, [lane]) for lane in x.lanes()])

    def call(self, other: Code, *args: Value) -> None:
        self.builder.call(INTEGER, other.builder.name, [arg.ref for arg in args])

    def finish(self, result: Count | int = 0) -> None:
        self.builder.write(f"ret {_whole(result)}")

    @contextmanager
    def when(self, condition: Mask) -> Iterator[None]:
        """Run the body if the condition holds in any lane."""
        body, after = self.builder.labels(2)
        self.builder.branch(condition.any().ref, body, after)
        yield
        self.builder.jump(after, after)

    def cases(self, number: Count, choices: Sequence[T]) -> Iterator[T]:
        """The body is written for each choice, and is run for the one with that number."""
        *labels, after = self.builder.labels(len(choices) + 1)
        targets = " ".join(f"{INTEGER} {at}, label %{label}" for at, label in enumerate(labels))
        self.builder.end_block(f"switch {number.ref}, label %{after} [{targets}]", labels[0])
        for choice, following in zip(choices, [*labels[1:], after], strict=True):
            yield choice
            self.builder.jump(after, following)

    @contextmanager
    def loop(self, condition: Callable[[], Mask]) -> Iterator[None]:
        test, body, after = self.builder.labels(3)
        self.builder.jump(test, test)
        self.builder.branch(condition().any().ref, body, after)
        yield
        self.builder.jump(test, after)

    @contextmanager
    def each(self, start: Count | int, stop: Count | int, step: int = 1) -> Iterator[Count]:
        """The test comes last, which saves a block to compile and a jump on each turn."""
        builder, first = self.builder, Count(self, _whole(start))
        before, (body, after) = builder.block, builder.labels(2)
        if isinstance(start, int) and isinstance(stop, int) and start < stop:
            builder.jump(body, body)
        else:
            builder.branch((first < stop).ref, body, after)
        line = builder.reserve()
        yield (index := Count(self, Ref(INTEGER, f"%{line}")))
        following = index + step
        sources = f"[{first.ref.name}, %{before}], [{following.ref.name}, %{builder.block}]"
        builder.fill(line, INTEGER, f"phi {INTEGER} {sources}")
        builder.end_block(f"br {(following < stop).ref}, label %{body}, label %{after}", after)


def total(terms: Iterable[Real]) -> Real:
    return reduce(Real.__add__, terms)


def dot(weights: Iterable[float], values: Iterable[Real]) -> Real:
    return total(value * weight for weight, value in zip(weights, values, strict=False) if weight)


def polynomial(coefficients: Iterable[Real | float], x: Real) -> Real:
    """By Horner's rule, from the constant term up."""
    *rest, last = coefficients
    return reduce(lambda so_far, c: so_far * x + c, reversed(rest), x.code.real(last))
