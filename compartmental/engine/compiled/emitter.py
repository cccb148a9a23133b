"""Writes LLVM code from ordinary arithmetic, so that a numerical method reads as its formulae.

A `Real` is one number in each lane of a vector register. A function's lanes are independent: where
they disagree, both outcomes are worked out and `select` picks one for each.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, Generic, TypeVar

from llvmlite import ir

DOUBLE, INTEGER, POINTER = ir.DoubleType(), ir.IntType(64), ir.PointerType()
_FUSED = ("contract",)  # a * b + c may round once; nothing else is relaxed


class Value:
    def __init__(self, code: Code, ref: Any) -> None:
        self.code, self.ref = code, ref


class Mask(Value):
    """True or false, in each lane."""

    def __and__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.builder.and_(self.ref, other.ref))

    def __or__(self, other: Mask) -> Mask:
        return Mask(self.code, self.code.builder.or_(self.ref, other.ref))

    def __invert__(self) -> Mask:
        return Mask(self.code, self.code.builder.not_(self.ref))

    def any(self) -> Mask:
        """One truth for all lanes, on which the code can branch."""
        if not isinstance(self.ref.type, ir.VectorType):
            return self
        bits = self.code.builder.bitcast(self.ref, ir.IntType(self.ref.type.count))
        return Mask(self.code, self.code.builder.icmp_unsigned("!=", bits, bits.type(0)))

    def select(self, then: Real | float, otherwise: Real | float) -> Real:
        a, b = self.code.real(then), self.code.real(otherwise)
        return Real(self.code, self.code.builder.select(self.ref, a.ref, b.ref))


class Real(Value):
    def _apply(self, name: str, other: Real | float, *, flip: bool = False) -> Real:
        a, b = self.ref, self.code.real(other).ref
        operation = getattr(self.code.builder, name)
        return Real(self.code, operation(*((b, a) if flip else (a, b)), flags=_FUSED))

    def __add__(self, other: Real | float) -> Real:
        return self._apply("fadd", other)

    def __sub__(self, other: Real | float) -> Real:
        return self._apply("fsub", other)

    def __rsub__(self, other: float) -> Real:
        return self._apply("fsub", other, flip=True)

    def __mul__(self, other: Real | float) -> Real:
        return self if other == 1.0 else self._apply("fmul", other)

    def __truediv__(self, other: Real | float) -> Real:
        return self._apply("fdiv", other)

    def __rtruediv__(self, other: float) -> Real:
        return self._apply("fdiv", other, flip=True)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Real:
        return Real(self.code, self.code.builder.fneg(self.ref))

    def __abs__(self) -> Real:
        return self.code.intrinsic("fabs", self)

    def compare(self, sign: str, other: Real | float) -> Mask:
        """False where either is NaN."""
        builder = self.code.builder
        return Mask(self.code, builder.fcmp_ordered(sign, self.ref, self.code.real(other).ref))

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

    def bits(self) -> Any:
        return self.code.builder.bitcast(self.ref, self.code.whole)

    def lanes(self) -> list[Any]:
        if self.code.width == 1:
            return [self.ref]
        extract = self.code.builder.extract_element
        return [extract(self.ref, INTEGER(lane)) for lane in range(self.code.width)]

    def across(self, combine: Callable[[Real, Real], Real]) -> Real:
        """Combine the lanes, and put the result in every one."""
        return reduce(combine, map(self.code.spread, self.lanes()))


class Count(Value):
    """A whole number, the same for all lanes."""

    def _other(self, other: Count | int) -> Any:
        return other.ref if isinstance(other, Count) else INTEGER(other)

    def __add__(self, other: Count | int) -> Count:
        return Count(self.code, self.code.builder.add(self.ref, self._other(other)))

    def __mul__(self, other: Count | int) -> Count:
        return Count(self.code, self.code.builder.mul(self.ref, self._other(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __lt__(self, other: Count | int) -> Mask:
        return Mask(self.code, self.code.builder.icmp_signed("<", self.ref, self._other(other)))

    def __gt__(self, other: Count | int) -> Mask:
        return Mask(self.code, self.code.builder.icmp_signed(">", self.ref, self._other(other)))


class Memory(Value):
    """An array of doubles. Indexing moves a whole vector, starting at that place."""

    def __add__(self, offset: Count | int) -> Memory:
        return Memory(self.code, self._address(offset, DOUBLE))

    def _address(self, offset: Count | int, kind: Any) -> Any:
        place = offset.ref if isinstance(offset, Count) else INTEGER(offset)
        return self.code.builder.gep(self.ref, [place], source_etype=kind)

    def __getitem__(self, offset: Count | int) -> Real:
        code = self.code
        return Real(code, code.builder.load(self._address(offset, DOUBLE), typ=code.kind, align=8))

    def __setitem__(self, offset: Count | int, value: Real | float) -> None:
        self.code.builder.store(self.code.real(value).ref, self._address(offset, DOUBLE), align=8)

    def one(self, offset: Count | int) -> Real:
        """One number, in every lane."""
        return self.code.spread(self.code.builder.load(self._address(offset, DOUBLE), typ=DOUBLE))

    def put_one(self, offset: Count | int, value: Real | float) -> None:
        self.code.builder.store(self.code.real(value).lanes()[0], self._address(offset, DOUBLE))

    def count(self, offset: Count | int) -> Count:
        """An entry of an array of 32-bit integers."""
        builder, small = self.code.builder, ir.IntType(32)
        entry = builder.load(self._address(offset, small), typ=small)
        return Count(self.code, builder.sext(entry, INTEGER))

    def counts(self, offset: Count | int) -> Memory:
        """The rest of an array of 32-bit integers."""
        return Memory(self.code, self._address(offset, ir.IntType(32)))

    def gather(self, places: Memory, first: Count | int) -> Real:
        """A number for each lane, from the places that an array of integers lists."""
        code = self.code
        if code.width == 1:
            return self[places.count(first)]
        vector = code.kind(None)
        for lane in range(code.width):
            address = self._address(places.count(first + lane), DOUBLE)
            vector = code.builder.insert_element(
                vector, code.builder.load(address, typ=DOUBLE), INTEGER(lane)
            )
        return Real(code, vector)


T = TypeVar("T")
V = TypeVar("V", bound=Value)


class Variable(Generic[V]):
    """Something that changes in a loop."""

    def __init__(self, initial: V) -> None:
        self._code, self._class, self._type = initial.code, type(initial), initial.ref.type
        self._slot = self._code.allocate(self._type)
        self.value = initial

    @property
    def value(self) -> V:
        return self._class(self._code, self._code.builder.load(self._slot, typ=self._type))

    @value.setter
    def value(self, new: V) -> None:
        self._code.builder.store(new.ref, self._slot)


class Code:
    """One function. Each letter of `signature` is an argument: m for memory, c for a count."""

    def __init__(self, module: Any, name: str, signature: str, width: int) -> None:
        self.module, self.width = module, width
        self.kind = DOUBLE if width == 1 else ir.VectorType(DOUBLE, width)
        self.whole = INTEGER if width == 1 else ir.VectorType(INTEGER, width)
        types = [POINTER if letter == "m" else INTEGER for letter in signature]
        self.function = ir.Function(module, ir.FunctionType(INTEGER, types), name)
        self._entry = ir.IRBuilder(self.function.append_basic_block())
        self.builder = ir.IRBuilder(self.function.append_basic_block())
        self._entry.position_before(self._entry.branch(self.builder.block))
        pairs = zip(signature, self.function.args, strict=True)
        self.arguments: list[Any] = [(Memory if k == "m" else Count)(self, arg) for k, arg in pairs]

    def real(self, value: Real | float) -> Real:
        if isinstance(value, Real):
            return value
        return Real(
            self, self.kind(float(value) if self.width == 1 else [float(value)] * self.width)
        )

    def count(self, value: int) -> Count:
        return Count(self, INTEGER(value))

    def integer(self, value: int) -> Any:
        """The same 64 bits in every lane."""
        return self.whole(value if self.width == 1 else [value] * self.width)

    def from_bits(self, bits: Any) -> Real:
        return Real(self, self.builder.bitcast(bits, self.kind))

    def rounded(self, value: Real) -> Count:
        return Count(self, self.builder.fptosi(value.lanes()[0], INTEGER))

    def widened(self, value: Count) -> Real:
        return self.spread(self.builder.sitofp(value.ref, DOUBLE))

    def spread(self, scalar: Any) -> Real:
        if self.width == 1:
            return Real(self, scalar)
        first = self.builder.insert_element(self.kind(None), scalar, INTEGER(0))
        lanes = ir.VectorType(ir.IntType(32), self.width)(None)
        return Real(self, self.builder.shuffle_vector(first, first, lanes))

    def allocate(self, kind: Any, size: int | None = None) -> Any:
        slot = self._entry.alloca(kind, size)
        slot.type = POINTER
        return slot

    def scratch(self, vectors: int) -> Memory:
        return Memory(self, self.allocate(self.kind, vectors))

    def table(self, numbers: Iterable[float]) -> Memory:
        values = list(numbers)
        kind = ir.ArrayType(DOUBLE, len(values))
        table = ir.GlobalVariable(self.module, kind, self.module.get_unique_name("table"))
        table.initializer, table.global_constant, table.linkage = kind(values), True, "internal"
        table.type = POINTER
        return Memory(self, table)

    def intrinsic(self, name: str, *args: Real) -> Real:
        full = f"llvm.{name}." + ("f64" if self.width == 1 else f"v{self.width}f64")
        function = self.module.globals.get(full) or ir.Function(
            self.module, ir.FunctionType(self.kind, [self.kind] * len(args)), full
        )
        return Real(self, self.builder.call(function, [arg.ref for arg in args]))

    def from_c_library(self, name: str, x: Real) -> Real:
        """A function that takes one number at a time, applied to each lane."""
        double, builder = ir.DoubleType(), self.builder
        function = self.module.globals.get(name) or ir.Function(
            self.module, ir.FunctionType(double, [double]), name
        )
        if self.width == 1:
            return Real(self, builder.call(function, [x.ref]))
        lanes = x.ref
        for lane in map(INTEGER, range(self.width)):
            value = builder.call(function, [builder.extract_element(lanes, lane)])
            lanes = builder.insert_element(lanes, value, lane)
        return Real(self, lanes)

    def call(self, other: Code, *args: Value) -> None:
        self.builder.call(other.function, [arg.ref for arg in args])

    def finish(self, result: Count | int = 0) -> None:
        self.builder.ret(result.ref if isinstance(result, Count) else INTEGER(result))

    @contextmanager
    def when(self, condition: Mask) -> Iterator[None]:
        """Run the body if the condition holds in any lane."""
        with self.builder.if_then(condition.any().ref):
            yield

    def cases(self, number: Count, choices: Sequence[T]) -> Iterator[T]:
        """The body is written for each choice, and is run for the one with that number."""
        after = self.function.append_basic_block()
        switch = self.builder.switch(number.ref, after)
        for at, choice in enumerate(choices):
            switch.add_case(INTEGER(at), block := self.function.append_basic_block())
            self.builder.position_at_end(block)
            yield choice
            self.builder.branch(after)
        self.builder.position_at_end(after)

    @contextmanager
    def loop(self, condition: Callable[[], Mask]) -> Iterator[None]:
        test, body, after = (self.function.append_basic_block() for _ in range(3))
        self.builder.branch(test)
        self.builder.position_at_end(test)
        self.builder.cbranch(condition().any().ref, body, after)
        self.builder.position_at_end(body)
        yield
        self.builder.branch(test)
        self.builder.position_at_end(after)

    @contextmanager
    def each(self, start: Count | int, stop: Count | int, step: int = 1) -> Iterator[Count]:
        index = Variable(start if isinstance(start, Count) else self.count(start))
        with self.loop(lambda: index.value < stop):
            yield index.value
            index.value = index.value + step


def total(terms: Iterable[Real]) -> Real:
    return reduce(Real.__add__, terms)


def dot(weights: Iterable[float], values: Iterable[Real]) -> Real:
    return total(value * weight for weight, value in zip(weights, values, strict=False) if weight)


def polynomial(coefficients: Iterable[Real | float], x: Real) -> Real:
    """By Horner's rule, from the constant term up."""
    *rest, last = coefficients
    return reduce(lambda so_far, c: so_far * x + c, reversed(rest), x.code.real(last))
