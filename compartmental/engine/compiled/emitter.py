"""Writes code from ordinary arithmetic, so that a numerical method reads as its formulae.

A `Real` is one number in each lane of a vector register. A function's lanes are independent: where
they disagree, both outcomes are worked out and `select` picks one for each.

Every rounding is fixed here, and a back end may change none. So a kernel gives the same numbers, to
the last bit, whichever has compiled it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import reduce
from typing import Any, Generic, TypeVar, cast

from compartmental.engine.compiled.builders import Module, Ref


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
        return Mask(self.code, self.code.builder.not_(self.ref))

    def any(self) -> Mask:
        """One truth for all lanes, which can be combined with a test of counts."""
        return Mask(self.code, self.code.builder.any(self.ref))

    def select(self, then: Real | float, otherwise: Real | float) -> Real:
        code = self.code
        return Real(code, code.builder.select(self.ref, code.lanes(then), code.lanes(otherwise)))


class Real(Value):
    def shared(self) -> Real:
        """As one rounded number for all its uses, so that they can cancel exactly."""
        return Real(self.code, self.ref)

    def _plus(self, other: Real, *, subtract: bool = False) -> Real:
        if type(other) is _Product:
            a, b = other.factors
            is_negated = other.is_negated != subtract
            return Real(self.code, self.code.builder.fused(a.ref, b.ref, self.ref, is_negated))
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
        return _Product(self, self.code.real(other))

    def __truediv__(self, other: Real | float) -> Real:
        return Real(self.code, self.code.builder.fdiv(self.ref, self.code.lanes(other)))

    def __rtruediv__(self, other: float) -> Real:
        return self.code.real(other) / self

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> Real:
        return Real(self.code, self.code.builder.fneg(self.ref))

    def __abs__(self) -> Real:
        return self.code.intrinsic("fabs", self)

    def compare(self, sign: str, other: Real | float) -> Mask:
        """False where either is NaN."""
        code = self.code
        return Mask(code, code.builder.compare(sign, self.ref, code.lanes(other)))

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
        return self.code.builder.to_bits(self.ref)

    def is_exactly(self, other: float) -> Mask:
        """Bit for bit, so that -0 is not 0."""
        return Mask(self.code, self.code.builder.is_identical(self.ref, self.code.lanes(other)))

    def across(self, combine: Callable[[Real, Real], Real]) -> Real:
        """Combine the lanes, and put the result in every one."""
        code, result = self.code, self
        for half in (1 << power for power in range(code.width.bit_length() - 1)):
            result = combine(result, Real(code, code.builder.swapped(result.ref, half)))
        return Real(code, code.builder.first(result.ref))


class _Product(Real):
    """A sum that takes it rounds only once. It is written out only if something else takes it."""

    def __init__(self, a: Real, b: Real, is_negated: bool = False) -> None:
        self.code, self.factors, self.is_negated = a.code, (a, b), is_negated
        self._place = a.code.builder.reserve()

    @property
    def ref(self) -> Ref:
        builder, (a, b) = self.code.builder, self.factors
        if (known := builder.known.get(self)) is None:
            known = builder.product(self._place, a.ref, b.ref, self.is_negated)
            builder.known[self] = known
        return known

    def __neg__(self) -> Real:
        return _Product(*self.factors, not self.is_negated)


class Count(Value):
    """A whole number, the same for all lanes."""

    def __add__(self, other: Count | int) -> Count:
        if other == 0:
            return self
        return Count(self.code, self.code.builder.plus(self.ref, self.code.whole(other)))

    def __mul__(self, other: Count | int) -> Count:
        if other == 1:
            return self
        return Count(self.code, self.code.builder.times(self.ref, self.code.whole(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __and__(self, other: Count) -> Count:
        return Count(self.code, self.code.builder.masked(self.ref, other.ref))

    def __lt__(self, other: Count | int) -> Mask:
        return Mask(self.code, self.code.builder.is_less(self.ref, self.code.whole(other)))

    def __gt__(self, other: Count | int) -> Mask:
        return Mask(self.code, self.code.builder.is_less(self.code.whole(other), self.ref))


class Memory(Value):
    """An array of doubles. Indexing moves a whole vector, starting at that place."""

    def __add__(self, offset: Count | int) -> Memory:
        return Memory(self.code, self._address(offset))

    def _address(self, offset: Count | int, size: int = 8) -> Ref:
        if isinstance(offset, Count):
            return self.code.builder.address(self.ref, offset.ref, size)
        return self.code.builder.address(self.ref, int(offset), size) if offset else self.ref

    def __getitem__(self, offset: Count | int) -> Real:
        return Real(self.code, self.code.builder.load(self._address(offset)))

    def __setitem__(self, offset: Count | int, value: Real | float) -> None:
        self.code.builder.store(self.code.lanes(value), self._address(offset))

    def exists(self) -> Mask:
        """Whether its address is not null."""
        return Mask(self.code, self.code.builder.exists(self.ref))

    def one(self, offset: Count | int) -> Real:
        """One number, in every lane."""
        return Real(self.code, self.code.builder.load_one(self._address(offset)))

    def put_one(self, offset: Count | int, value: Real | float) -> None:
        self.code.builder.store_one(self.code.lanes(value), self._address(offset))

    def count(self, offset: Count | int) -> Count:
        """An entry of an array of 32-bit integers."""
        return Count(self.code, self.code.builder.load_count(self._address(offset, 4)))

    def counts(self, offset: Count | int) -> Memory:
        """The rest of an array of 32-bit integers."""
        return Memory(self.code, self._address(offset, 4))

    def gather(self, places: Memory, first: Count | int) -> Real:
        """A number for each lane, from the places that an array of integers lists."""
        addresses = [self._address(places.count(first + at)) for at in range(self.code.width)]
        return Real(self.code, self.code.builder.gather(addresses))


class Vectors:
    """Memory that is indexed by whole vectors."""

    def __init__(self, memory: Memory) -> None:
        self.memory, self._width = memory, memory.code.width

    def __getitem__(self, at: Count | int) -> Real:
        return self.memory[at * self._width]

    def __setitem__(self, at: Count | int, value: Real | float) -> None:
        self.memory[at * self._width] = value


T = TypeVar("T")
V = TypeVar("V", bound=Value)


class Variable(Generic[V]):
    """Something that changes in a loop."""

    def __init__(self, initial: V) -> None:
        self._code, self._class = initial.code, type(initial)
        if isinstance(initial, _Product):
            self._class = cast(type[V], Real)
        self._slot = self._code.builder.variable(initial.ref)
        self.value = initial

    @property
    def value(self) -> V:
        builder = self._code.builder
        if self not in builder.known:
            builder.known[self] = builder.read(self._slot)
        return self._class(self._code, builder.known[self])

    @value.setter
    def value(self, new: V) -> None:
        builder = self._code.builder
        builder.known[self] = ref = new.ref
        builder.assign(self._slot, ref)


class Code:
    """One function. Each letter of `signature` is an argument: m for memory, c for a count."""

    def __init__(self, module: Module, name: str, signature: str, width: int) -> None:
        self.module, self.name, self.width = module, name, width
        self.builder = module.function(name, signature, width)
        pairs = zip(signature, self.builder.arguments, strict=True)
        self.arguments: list[Any] = [(Memory if k == "m" else Count)(self, arg) for k, arg in pairs]

    def real(self, value: Real | float) -> Real:
        return value if isinstance(value, Real) else Real(self, self.builder.number(value))

    def lanes(self, value: Real | float) -> Ref:
        return value.ref if isinstance(value, Real) else self.builder.number(value)

    def count(self, value: int) -> Count:
        return Count(self, self.whole(value))

    def whole(self, value: Count | int) -> Ref:
        return value.ref if isinstance(value, Count) else self.builder.count(int(value))

    def from_bits(self, bits: Ref) -> Real:
        return Real(self, self.builder.from_bits(bits))

    def rounded(self, value: Real) -> Count:
        """The first lane, towards zero."""
        return Count(self, self.builder.rounded(value.ref))

    def widened(self, value: Count) -> Real:
        return Real(self, self.builder.widened(value.ref))

    def scratch(self, vectors: int) -> Memory:
        return Memory(self, self.builder.scratch(vectors))

    def nowhere(self) -> Memory:
        return Memory(self, self.builder.null())

    def table(self, numbers: Iterable[float]) -> Memory:
        return Memory(self, self.builder.table(list(numbers)))

    def intrinsic(self, name: str, *args: Real) -> Real:
        """A function that LLVM knows. The C library has it under the same name."""
        return Real(self, self.builder.intrinsic(name, [arg.ref for arg in args]))

    def from_c_library(self, name: str, x: Real) -> Real:
        """A function that takes one number at a time, applied to each lane."""
        return Real(self, self.builder.from_c_library(name, [x.ref]))

    def call(self, other: Code, *args: Count | Memory) -> None:
        self.builder.call(other.name, [arg.ref for arg in args])

    def finish(self, result: Count | int = 0) -> None:
        self.builder.finish(self.whole(result))

    @contextmanager
    def when(self, condition: Mask) -> Iterator[None]:
        """Run the body if the condition holds in any lane."""
        body, after = self.builder.labels(2)
        self.builder.branch(condition.ref, body, after)
        yield
        self.builder.jump(after, after)

    def cases(self, number: Count, choices: Sequence[T]) -> Iterator[T]:
        """The body is written for each choice, and is run for the one with that number."""
        *labels, after = self.builder.labels(len(choices) + 1)
        self.builder.switch(number.ref, labels, after)
        for choice, following in zip(choices, [*labels[1:], after], strict=True):
            yield choice
            self.builder.jump(after, following)

    @contextmanager
    def loop(self, condition: Callable[[], Mask]) -> Iterator[None]:
        test, body, after = self.builder.labels(3)
        self.builder.jump(test, test)
        self.builder.branch(condition().ref, body, after)
        yield
        self.builder.jump(test, after)

    @contextmanager
    def each(self, start: Count | int, stop: Count | int, step: int = 1) -> Iterator[Count]:
        is_sure = isinstance(start, int) and isinstance(stop, int) and start < stop
        yield Count(self, self.builder.begin_loop(self.whole(start), self.whole(stop), not is_sure))
        self.builder.end_loop(step)


def total(terms: Iterable[Real]) -> Real:
    return reduce(Real.__add__, terms)


def dot(weights: Iterable[float], values: Iterable[Real]) -> Real:
    return total(value * weight for weight, value in zip(weights, values, strict=False) if weight)


def polynomial(coefficients: Iterable[Real | float], x: Real) -> Real:
    """By Horner's rule, from the constant term up."""
    *rest, last = coefficients
    return reduce(lambda so_far, c: so_far * x + c, reversed(rest), x.code.real(last))
