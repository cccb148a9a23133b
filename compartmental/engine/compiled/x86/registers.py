"""Where the values of one function are.

A result takes the next register in turn. It is given a place in the frame only if it is wanted
after that register has gone to another.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle

from compartmental.engine.compiled.x86 import encoding as asm
from compartmental.engine.compiled.x86.encoding import R10, RAX, RBP, Operand, Place

FRAME, CONSTANTS = asm.RBX, asm.R15
ARGUMENTS = asm.RDI, asm.RSI, asm.RDX, asm.RCX, asm.R8, asm.R9
SPARE, OTHER_SPARE = 14, 15
COUNTS = 16
"""Registers for counts are numbered after those for lanes."""
NOWHERE = 32


class Value:
    """In a register for as long as it is its holder, and at its `home` if it has one."""

    __slots__ = ("home", "line", "register")

    def __init__(self, register: int, line: int, home: Place | None = None) -> None:
        self.register, self.line, self.home = register, line, home


Whole = tuple[Value | int | None, int]
"""A count or an address: a constant, added to a value or to a register that is kept for it."""


class Registers:
    """One lane is held as two that are equal."""

    def __init__(self, signature: str, width: int) -> None:
        self._width, self._size = width, 8 * max(width, 2)
        self._length, self._frame = asm.LONG if width > 2 else 0, 0
        self._lines = [b""]
        self._write = self._lines.append
        self._holders: list[Value | None] = [None] * (NOWHERE + 1)
        self._lane_turns = cycle(range(SPARE))
        self._count_turns = cycle([COUNTS + register for register in (*ARGUMENTS, R10)])
        given = [Value(COUNTS + register, 0) for register in ARGUMENTS]
        given += [Value(NOWHERE, 0, (RBP, asm.SAVED + 8 * at)) for at in range(len(signature))]
        self.arguments: list[Whole] = [(value, 0) for value in given[: len(signature)]]

    def _allocate(self, size: int, alignment: int = 0) -> Place:
        start = self._frame + -self._frame % (alignment or size)
        self._frame = start + size
        return FRAME, start

    def _take(self, turns: Iterator[int]) -> int:
        """A register for a result. Take it before finding the operands: it may have held one."""
        self._holders[register := next(turns)] = None
        return register

    def _made(self, register: int, code: bytes) -> Value:
        self._holders[register] = value = Value(register, len(self._lines))
        self._write(code)
        return value

    def _home(self, value: Value) -> Place:
        """The store is added where the value was made."""
        if value.home is None:
            if value.register < COUNTS:
                value.home = self._allocate(self._size)
                store = asm.vector(asm.STORE | self._length, value.register, 0, value.home)
            else:
                value.home = self._allocate(8)
                store = asm.whole(asm.PUT, value.register - COUNTS, value.home)
            self._lines[value.line] += store
        return value.home

    def _operand(self, value: Value) -> Operand:
        if self._holders[value.register] is value:
            return value.register
        return value.home or self._home(value)

    def _register(self, value: Value, spare: int = SPARE) -> int:
        if self._holders[value.register] is value:
            return value.register
        self._write(asm.vector(asm.LOAD | self._length, spare, 0, value.home or self._home(value)))
        return spare

    def _base(self, base: Value | int, spare: int) -> int:
        if isinstance(base, int):
            return base
        if self._holders[base.register] is base:
            return base.register - COUNTS
        self._write(asm.whole(asm.MOVE, spare, base.home or self._home(base)))
        return spare

    def _place(self, address: Whole) -> Place:
        base, offset = address
        if base is None:
            return self._whole(address, RAX), 0
        return self._base(base, RAX), offset

    def _whole(self, count: Whole, spare: int) -> int:
        """A register that holds it."""
        base, offset = count
        if base is None:
            self._write(asm.constant(spare, offset))
            return spare
        register = self._base(base, spare)
        if not offset:
            return register
        self._write(asm.whole(asm.ADDRESS_OF, spare, (register, offset)))
        return spare

    def _move(self, count: Whole, target: int) -> None:
        if (register := self._whole(count, target)) != target:
            self._write(asm.whole(asm.MOVE, target, register))

    def _forget(self) -> None:
        self._holders = [None] * (NOWHERE + 1)
