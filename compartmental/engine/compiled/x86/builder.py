"""Each operation of the emitter as its instructions, which are written at once."""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

from compartmental.engine.compiled.x86 import encoding as asm
from compartmental.engine.compiled.x86.constants import Constants
from compartmental.engine.compiled.x86.encoding import R11, RAX, Opcode, Operand, Place
from compartmental.engine.compiled.x86.registers import (
    ARGUMENTS,
    CONSTANTS,
    COUNTS,
    FRAME,
    NOWHERE,
    OTHER_SPARE,
    SPARE,
    Registers,
    Value,
    Whole,
)


def _binary(op: Opcode) -> Callable[[Builder, Value, Value], Value]:
    return lambda builder, a, b: builder.apply(op, a, b)


class Builder(Registers):
    """See `builders.Builder`. A truth is a lane of ones or of zeros, even if all lanes agree."""

    fadd, fsub, fdiv, add, sub = map(_binary, (asm.FADD, asm.FSUB, asm.FDIV, asm.ADD, asm.SUB))
    and_, or_, xor, shl, lshr = map(_binary, (asm.AND, asm.OR, asm.XOR, asm.LEFT, asm.RIGHT))
    is_identical = _binary(asm.SAME_BITS)

    def __init__(self, shared: Constants, signature: str, width: int) -> None:
        super().__init__(signature, width)
        self._shared, self._temporary = shared, self._allocate(self._size)
        self._broadcast = asm.BROADCAST if width > 2 else asm.LOAD_TWICE
        self._load = asm.LOAD_TWICE if width == 1 else asm.LOAD
        self._jumps, self._labels = list[tuple[int, int | None, int]](), list[int]()
        self._loops: list[tuple[Whole, Whole, int, int]] = []
        self._constants: dict[bytes, Value] = {}
        self.known: dict[Any, Any] = {}

    def assembled(self, place: int) -> bytes:
        """For a function that starts so many bytes into its module."""
        lines, ends = self._lines.copy(), list(accumulate(map(len, self._lines)))
        for line, condition, label in self._jumps:
            lines[line] = asm.jump(condition, ends[self._labels[label] - 1] - ends[line])
        return asm.enter(self._frame, place) + b"".join(lines)

    # Lanes.

    def apply(self, op: Opcode, a: Value | None, b: Value, tail: bytes = b"") -> Value:
        """Most of a kernel, so the usual cases are written out."""
        holders, target = self._holders, next(self._lane_turns)
        holders[target] = None
        other = 0 if a is None else a.register if holders[a.register] is a else self._register(a)
        operand = b.register if holders[b.register] is b else b.home or self._home(b)
        holders[target] = result = Value(target, len(self._lines))
        self._write(asm.vector(op | self._length, target, other, operand) + tail)
        return result

    def _loaded(self, op: Opcode, place: Place) -> Value:
        target = next(self._lane_turns)
        return self._made(target, asm.vector(op | self._length, target, 0, place))

    def _spread(self, place: Place) -> Value:
        return self._loaded(self._broadcast, place)

    def _by_lane(self, write: Callable[[int, Place], bytes]) -> Value:
        """`write` gives the code that puts one lane's result in a place."""
        base, start = self._temporary
        for lane in range(self._width):
            self._write(write(lane, (base, start + 8 * lane)))
        return self._loaded(self._load, self._temporary)

    def _lane(self, value: Value, lane: int) -> Place:
        base, start = self._home(value)
        return base, start + 8 * lane

    def _constant(self, lane: bytes) -> Value:
        if (value := self._constants.get(lane)) is None:
            place = self._shared.add(lane * (self._size // 8), self._size)
            value = self._constants[lane] = Value(NOWHERE, 0, (CONSTANTS, place))
        return value

    def number(self, value: float) -> Value:
        return self._constant(struct.pack("<d", value))

    def integer(self, value: int) -> Value:
        return self._constant((value % 2**64).to_bytes(8, "little"))

    def table(self, numbers: Sequence[float]) -> Whole:
        return CONSTANTS, self._shared.add(struct.pack(f"<{len(numbers)}d", *numbers), 8)

    def fneg(self, a: Value) -> Value:
        return self.apply(asm.XOR, a, self.number(-0.0))

    def fused(self, a: Value, b: Value, addend: Value, is_negated: bool) -> Value:
        target, op = self._take(self._lane_turns), asm.FUSED_NEGATED if is_negated else asm.FUSED
        if self._holders[a.register] is not a:
            a, b = b, a
        code = asm.vector(asm.LOAD | self._length, target, 0, self._operand(addend))
        code += asm.vector(op | self._length, target, self._register(a), self._operand(b))
        return self._made(target, code)

    def reserve(self) -> int:
        """Nothing is reserved: a product is worked out in each block that uses it."""
        return 0

    def product(self, place: int, a: Value, b: Value, is_negated: bool) -> Value:
        product = self.apply(asm.FMUL, a, b)
        return self.fneg(product) if is_negated else product

    def intrinsic(self, name: str, args: Sequence[Value]) -> Value:
        if name == "fabs":
            return self.apply(asm.AND, args[0], self.integer(2**63 - 1))
        if name == "sqrt":
            return self.apply(asm.SQRT, None, args[0])
        if name in asm.ROUNDINGS:
            return self.apply(asm.ROUND, None, args[0], asm.ROUNDINGS[name])
        return self.from_c_library(name, args)

    def from_c_library(self, name: str, args: Sequence[Value]) -> Value:
        call = asm.call((CONSTANTS, self._shared.pointer(name)))

        def write(lane: int, place: Place) -> bytes:
            lanes = [self._lane(arg, lane) for arg in args]
            loads = b"".join(asm.vector(asm.LOAD_TWICE, at, 0, x) for at, x in enumerate(lanes))
            return asm.ZERO_UPPER + loads + call + asm.vector(asm.STORE_ONE, 0, 0, place)

        self._forget()
        return self._by_lane(write)

    def first(self, a: Value) -> Value:
        return self._spread(self._home(a))

    def swapped(self, a: Value, half: int) -> Value:
        return self.gather([self._lane(a, lane ^ half) for lane in range(self._width)])

    def compare(self, sign: str, a: Value, b: Value) -> Value:
        return self.apply(asm.COMPARE, a, b, asm.TESTS[sign])

    def _truth(self, condition: int) -> Value:
        self._write(asm.truth(condition) + asm.whole(asm.PUT, RAX, self._temporary))
        return self._spread(self._temporary)

    def _compare_counts(self, a: Whole, b: Whole) -> None:
        self._write(asm.whole(asm.MINUS_FLAGS, self._whole(a, RAX), self._whole(b, R11)))

    def is_less(self, count: Whole, other: Whole) -> Value:
        self._compare_counts(count, other)
        return self._truth(asm.LESS)

    def exists(self, address: Whole) -> Value:
        self._compare_counts(address, self.null())
        return self._truth(asm.UNEQUAL)

    def not_(self, mask: Value) -> Value:
        return self.apply(asm.XOR, mask, self.integer(-1))

    def _test(self, mask: Value) -> None:
        """The flags then say `EQUAL` if it holds in no lane."""
        register = self._register(mask)
        self._write(asm.vector(asm.TEST | self._length, register, 0, register))

    def any(self, mask: Value) -> Value:
        if self._width == 1:
            return mask
        self._test(mask)
        return self._truth(asm.UNEQUAL)

    def select(self, mask: Value, a: Value, b: Value) -> Value:
        target = self._take(self._lane_turns)
        chooser, other = bytes([self._register(mask, OTHER_SPARE) << 4]), self._register(b)
        return self._made(
            target, asm.vector(asm.BLEND | self._length, target, other, self._operand(a)) + chooser
        )

    def to_bits(self, a: Value) -> Value:
        return a

    def from_bits(self, bits: Value) -> Value:
        return bits

    # Counts and addresses.

    def count(self, value: int) -> Whole:
        return None, value

    def null(self) -> Whole:
        return None, 0

    def _counted(self, op: bytes, operand: Operand) -> Whole:
        target = next(self._count_turns)
        return self._made(target, asm.whole(op, target - COUNTS, operand)), 0

    def address(self, base: Whole, offset: Whole | int, size: int) -> Whole:
        start, constant = base
        index, more = (None, offset) if isinstance(offset, int) else offset
        constant += size * more
        if index is None:
            return start, constant
        if start is None and size == 1:
            return index, constant
        target = self._take(self._count_turns)
        registers = self._whole((start, 0), RAX), self._base(index, R11)
        return self._made(target, asm.indexed(target - COUNTS, *registers, size)), constant

    def plus(self, a: Whole, b: Whole) -> Whole:
        return self.address(a, b, 1)

    def _combined(self, op: bytes, a: Whole, b: Whole) -> Whole:
        target = self._take(self._count_turns)
        self._move(a, target - COUNTS)
        return self._made(target, asm.whole(op, target - COUNTS, self._whole(b, RAX))), 0

    def times(self, a: Whole, b: Whole) -> Whole:
        return self._combined(asm.TIMES, a, b)

    def masked(self, a: Whole, b: Whole) -> Whole:
        return self._combined(asm.MASKED, a, b)

    def rounded(self, number: Value) -> Whole:
        target = next(self._count_turns)
        code = asm.vector(asm.TO_INTEGER, target - COUNTS, 0, self._operand(number))
        return self._made(target, code), 0

    def widened(self, count: Whole) -> Value:
        self._write(asm.vector(asm.TO_NUMBER, SPARE, SPARE, self._whole(count, RAX)))
        self._write(asm.vector(asm.STORE_ONE, SPARE, 0, self._temporary))
        return self._spread(self._temporary)

    # Memory.

    def load(self, address: Whole) -> Value:
        return self._loaded(self._load, self._place(address))

    def store(self, value: Value, address: Whole) -> None:
        op = asm.STORE_ONE if self._width == 1 else asm.STORE
        self._write(asm.vector(op | self._length, self._register(value), 0, self._place(address)))

    def load_one(self, address: Whole) -> Value:
        return self._spread(self._place(address))

    def store_one(self, value: Value, address: Whole) -> None:
        self._write(asm.vector(asm.STORE_ONE, self._register(value), 0, self._place(address)))

    def load_count(self, address: Whole) -> Whole:
        return self._counted(asm.WIDEN, self._place(address))

    def gather(self, addresses: Sequence[Whole]) -> Value:
        def write(lane: int, place: Place) -> bytes:
            code = asm.whole(asm.MOVE, RAX, self._place(addresses[lane]))
            return code + asm.whole(asm.PUT, RAX, place)

        return self._by_lane(write)

    def scratch(self, vectors: int) -> Whole:
        return self._allocate(8 * self._width * vectors, self._size)

    def variable(self, like: Value | Whole) -> tuple[bool, Place]:
        is_whole = isinstance(like, tuple)
        return is_whole, self._allocate(8 if is_whole else self._size)

    def read(self, variable: tuple[bool, Place]) -> Value | Whole:
        is_whole, place = variable
        return self._counted(asm.MOVE, place) if is_whole else self._loaded(asm.LOAD, place)

    def assign(self, variable: tuple[bool, Place], value: Value | Whole) -> None:
        if isinstance(value, tuple):
            self._write(asm.whole(asm.PUT, self._whole(value, RAX), variable[1]))
        else:
            self._write(asm.vector(asm.STORE | self._length, self._register(value), 0, variable[1]))

    # The course of the code.

    def labels(self, count: int) -> list[int]:
        self._labels += [0] * count
        return list(range(len(self._labels) - count, len(self._labels)))

    def _leap(self, label: int, condition: int | None = None) -> None:
        self._jumps.append((len(self._lines), condition, label))
        self._write(asm.jump(condition, 0))

    def _mark(self, label: int) -> None:
        self._labels[label], self.known = len(self._lines), {}
        self._forget()

    def jump(self, target: int, following: int) -> None:
        if target != following:
            self._leap(target)
        self._mark(following)

    def branch(self, mask: Value, then: int, otherwise: int) -> None:
        """Nothing else leads to `then`, so all that is at hand stays so."""
        self._test(mask)
        self._leap(otherwise, asm.EQUAL)

    def switch(self, count: Whole, labels: Sequence[int], otherwise: int) -> None:
        for at, label in enumerate(labels):
            self._compare_counts(count, self.count(at))
            self._leap(label, asm.EQUAL)
        self.jump(otherwise, labels[0])

    def begin_loop(self, start: Whole, stop: Whole, may_be_empty: bool) -> Whole:
        """Either way into the body brings the index in RAX."""
        body, after = self.labels(2)
        self._move(start, RAX)
        if may_be_empty:
            self._compare_counts((RAX, 0), stop)
            self._leap(after, asm.NOT_LESS)
        self._mark(body)
        self._loops.append((index := self._counted(asm.MOVE, RAX), stop, body, after))
        return index

    def end_loop(self, step: int) -> None:
        index, stop, body, after = self._loops.pop()
        self._move((index[0], step), RAX)
        self._compare_counts((RAX, 0), stop)
        self._leap(body, asm.LESS)
        self._mark(after)

    def call(self, name: str, args: Sequence[Whole]) -> None:
        """By the System V convention. The callee aligns its own stack."""
        self._forget()
        for arg in args[: len(ARGUMENTS) - 1 : -1]:
            self._move(arg, RAX)
            self._write(asm.PUSH_RAX)
        for register, arg in zip(ARGUMENTS, args, strict=False):
            self._move(arg, register)
        self._write(asm.call((CONSTANTS, self._shared.pointer(name))))
        self._write(asm.whole(asm.MOVE, asm.RSP, FRAME))

    def finish(self, result: Whole) -> None:
        self._move(result, RAX)
        self._write(asm.LEAVE)
