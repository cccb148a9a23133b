"""A back end that writes LLVM's assembly language, as text.

llvmlite's own builder takes three times as long to write a kernel as LLVM takes to compile it.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any

DOUBLE, INTEGER, SMALL, TRUTH, POINTER = "double", "i64", "i32", "i1", "ptr"
_TESTS = {"<": "olt", "<=": "ole", ">": "ogt", ">=": "oge", "==": "oeq", "!=": "one"}


class Ref:
    """A value, with its type."""

    __slots__ = ("kind", "name")

    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


def _vector(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


@lru_cache(4096)
def _constant(kind: str, text: str, width: int = 1) -> Ref:
    """The same in every lane."""
    if width == 1:
        return Ref(kind, text)
    return Ref(_vector(kind, width), f"<{', '.join([f'{kind} {text}'] * width)}>")


def _exactly(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


class Module:
    def __init__(self, optimised: bool = True) -> None:
        self.optimised = optimised
        self.functions: list[Builder] = []
        self._globals: dict[str, str] = {}

    def function(self, name: str, signature: str, width: int) -> Builder:
        self.functions.append(builder := Builder(self, name, signature, width))
        return builder

    def table(self, numbers: Sequence[float]) -> Ref:
        name = f"@table{len(self._globals)}"
        entries = ", ".join(f"{DOUBLE} {_exactly(number)}" for number in numbers)
        self._globals[name] = f"{name} = internal constant [{len(numbers)} x {DOUBLE}] [{entries}]"
        return Ref(POINTER, name)

    def declare(self, name: str, kind: str, operands: int) -> None:
        if name not in self._globals:
            self._globals[name] = f"declare {kind} @{name}({', '.join([kind] * operands)})"

    def wrapper(self, name: str, operands: int) -> str:
        """An ordinary function of doubles, which only calls one that has been declared."""
        args = ", ".join(f"{DOUBLE} %a{at}" for at in range(operands))
        own = f"own.{name}"
        self._globals[own] = (
            f"define internal {DOUBLE} @{own}({args}) nounwind {{\n"
            f"%result = call {DOUBLE} @{name}({args})\nret {DOUBLE} %result\n}}"
        )
        return own

    def __str__(self) -> str:
        return "\n".join([*self._globals.values(), *map(str, self.functions)])


def _binary(op: str) -> Callable[[Builder, Ref, Ref], Ref]:
    return lambda builder, a, b: builder.value(a.kind, f"{op} {a.kind} {a.name}, {b.name}")


class Builder:
    """See `builders.Builder`."""

    add, sub, shl, lshr = map(_binary, ("add", "sub", "shl", "lshr"))
    and_, or_, xor = map(_binary, ("and", "or", "xor"))
    plus, times, masked = map(_binary, ("add", "mul", "and"))
    fadd, fsub, fdiv = map(_binary, ("fadd", "fsub", "fdiv"))

    def __init__(self, module: Module, name: str, signature: str, width: int) -> None:
        self._module, self._callees = module, dict[str, str]()
        self.name, self.attributes, self._width = name, "nounwind", width
        self._real, self._bits, self._mask = (_vector(k, width) for k in (DOUBLE, INTEGER, TRUTH))
        self._alignment = ", align 8" if width > 1 else ""
        self.arguments = [
            Ref(POINTER if letter == "m" else INTEGER, f"%a{at}")
            for at, letter in enumerate(signature)
        ]
        self._numbers, self._block = itertools.count(), "entry"
        self.known: dict[Any, Ref] = {}
        self._stack: list[str] = []
        self._loops: list[tuple[int, Ref, Ref, str, str, str]] = []
        self._lines = [""]
        """A value is numbered by its line, since LLVM reads numbers faster than names."""
        self._write = self._lines.append

    def value(self, kind: str, instruction: str) -> Ref:
        """One that depends on its operands alone, and so is written only once in a block."""
        if (known := self.known.get(instruction)) is None:
            known = self.known[instruction] = self._fresh(kind, instruction)
        return known

    def _fresh(self, kind: str, instruction: str) -> Ref:
        name = f"%{len(self._lines)}"
        self._write(f"{name} = {instruction}")
        return Ref(kind, name)

    def _converted(self, op: str, a: Ref, kind: str) -> Ref:
        return self.value(kind, f"{op} {a.kind} {a.name} to {kind}")

    def number(self, value: float) -> Ref:
        return _constant(DOUBLE, _exactly(value), self._width)

    def integer(self, value: int) -> Ref:
        return _constant(INTEGER, str(value), self._width)

    def count(self, value: int) -> Ref:
        return _constant(INTEGER, str(value))

    def null(self) -> Ref:
        return Ref(POINTER, "null")

    def table(self, numbers: Sequence[float]) -> Ref:
        return self._module.table(numbers)

    def fneg(self, a: Ref) -> Ref:
        return self.value(a.kind, f"fneg {a}")

    def fused(self, a: Ref, b: Ref, addend: Ref, is_negated: bool) -> Ref:
        return self.intrinsic("fmuladd", (self.fneg(a) if is_negated else a, b, addend))

    def reserve(self) -> int:
        self._write("")
        return len(self._lines) - 1

    def product(self, place: int, a: Ref, b: Ref, is_negated: bool) -> Ref:
        name = f"%{place}"
        if not self._lines[place]:
            self._lines[place] = (
                f"%p{place} = fmul {a}, {b.name}\n{name} = fneg {a.kind} %p{place}"
                if is_negated
                else f"{name} = fmul {a}, {b.name}"
            )
        return Ref(a.kind, name)

    def intrinsic(self, name: str, args: Sequence[Ref]) -> Ref:
        kind = self._real
        callee = self._callees.get(name) or self._callee(name, len(args))
        operands = f", {kind} ".join([arg.name for arg in args])
        return self.value(kind, f"call {kind} {callee}({kind} {operands})")

    def _callee(self, name: str, operands: int) -> str:
        callee = f"llvm.{name}." + ("f64" if self._width == 1 else f"v{self._width}f64")
        self._module.declare(callee, self._real, operands)
        if self._module.optimised or self._width > 1:
            return self._callees.setdefault(name, f"@{callee}")
        # Without the optimiser, LLVM compiles a call through a pointer ten times as fast.
        self._stack.append(f"%{name} = freeze ptr @{self._module.wrapper(callee, operands)}")
        return self._callees.setdefault(name, f"%{name}")

    def from_c_library(self, name: str, args: Sequence[Ref]) -> Ref:
        self._module.declare(name, DOUBLE, len(args))
        lanes = [", ".join(str(self._lane(x, at)) for x in args) for at in range(self._width)]
        return self._joined([self._fresh(DOUBLE, f"call {DOUBLE} @{name}({x})") for x in lanes])

    def _lane(self, lanes: Ref, at: int) -> Ref:
        if self._width == 1:
            return lanes
        return self.value(DOUBLE, f"extractelement {lanes}, {INTEGER} {at}")

    def _joined(self, lanes: Sequence[Ref]) -> Ref:
        """A vector that starts with these lanes."""
        if self._width == 1:
            return lanes[0]
        whole = Ref(self._real, "zeroinitializer")
        for at, lane in enumerate(lanes):
            whole = self.value(self._real, f"insertelement {whole}, {lane}, {INTEGER} {at}")
        return whole

    def _shuffled(self, a: Ref, order: str) -> Ref:
        return self.value(a.kind, f"shufflevector {a}, {a}, {_vector(SMALL, self._width)} {order}")

    def _spread(self, scalar: Ref) -> Ref:
        if self._width == 1:
            return scalar
        return self._shuffled(self._joined([scalar]), "zeroinitializer")

    def first(self, a: Ref) -> Ref:
        return self._spread(self._lane(a, 0))

    def swapped(self, a: Ref, half: int) -> Ref:
        order = ", ".join(f"{SMALL} {at ^ half}" for at in range(self._width))
        return self._shuffled(a, f"<{order}>")

    def compare(self, sign: str, a: Ref, b: Ref) -> Ref:
        return self.value(self._mask, f"fcmp {_TESTS[sign]} {a}, {b.name}")

    def is_identical(self, a: Ref, b: Ref) -> Ref:
        return self.value(self._mask, f"icmp eq {self.to_bits(a)}, {self.to_bits(b).name}")

    def is_less(self, count: Ref, other: Ref) -> Ref:
        return self.value(TRUTH, f"icmp slt {count}, {other.name}")

    def exists(self, address: Ref) -> Ref:
        return self.value(TRUTH, f"icmp ne {address}, null")

    def not_(self, mask: Ref) -> Ref:
        return self.xor(mask, _constant(TRUTH, "true", 1 if mask.kind == TRUTH else self._width))

    def any(self, mask: Ref) -> Ref:
        if mask.kind == TRUTH:
            return mask
        bits = self._converted("bitcast", mask, f"i{self._width}")
        return self.value(TRUTH, f"icmp ne {bits}, 0")

    def select(self, mask: Ref, a: Ref, b: Ref) -> Ref:
        return self.value(self._real, f"select {mask}, {a}, {b}")

    def to_bits(self, a: Ref) -> Ref:
        return self._converted("bitcast", a, self._bits)

    def from_bits(self, bits: Ref) -> Ref:
        return self._converted("bitcast", bits, self._real)

    def rounded(self, number: Ref) -> Ref:
        return self._converted("fptosi", self._lane(number, 0), INTEGER)

    def widened(self, count: Ref) -> Ref:
        return self._spread(self._converted("sitofp", count, DOUBLE))

    def address(self, base: Ref, offset: Ref | int, size: int) -> Ref:
        kind, place = DOUBLE if size == 8 else SMALL, getattr(offset, "name", offset)
        return self.value(POINTER, f"getelementptr {kind}, {base}, {INTEGER} {place}")

    def load(self, address: Ref) -> Ref:
        return self._fresh(self._real, f"load {self._real}, {address}{self._alignment}")

    def store(self, value: Ref, address: Ref) -> None:
        self._write(f"store {value}, {address}{self._alignment}")

    def load_one(self, address: Ref) -> Ref:
        return self._spread(self._fresh(DOUBLE, f"load {DOUBLE}, {address}"))

    def store_one(self, value: Ref, address: Ref) -> None:
        self._write(f"store {self._lane(value, 0)}, {address}")

    def load_count(self, address: Ref) -> Ref:
        return self._converted("sext", self._fresh(SMALL, f"load {SMALL}, {address}"), INTEGER)

    def gather(self, addresses: Sequence[Ref]) -> Ref:
        return self._joined([self._fresh(DOUBLE, f"load {DOUBLE}, {each}") for each in addresses])

    def _allocate(self, kind: str, count: int) -> str:
        name = f"%v{next(self._numbers)}"
        self._stack.append(f"{name} = alloca {kind}, {SMALL} {count}")
        return name

    def scratch(self, vectors: int) -> Ref:
        return Ref(POINTER, self._allocate(self._real, vectors))

    def variable(self, like: Ref) -> Ref:
        return Ref(like.kind, self._allocate(like.kind, 1))

    def read(self, variable: Ref) -> Ref:
        return self._fresh(variable.kind, f"load {variable.kind}, ptr {variable.name}")

    def assign(self, variable: Ref, value: Ref) -> None:
        self._write(f"store {value}, ptr {variable.name}")

    def labels(self, count: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(count)]

    def _end_block(self, instruction: str, following: str) -> None:
        self._write(f"{instruction}\n{following}:")
        self._block, self.known = following, {}

    def jump(self, target: str, following: str) -> None:
        self._end_block(f"br label %{target}", following)

    def branch(self, mask: Ref, then: str, otherwise: str) -> None:
        self._end_block(f"br {self.any(mask)}, label %{then}, label %{otherwise}", then)

    def switch(self, count: Ref, labels: Sequence[str], otherwise: str) -> None:
        targets = " ".join(f"{INTEGER} {at}, label %{label}" for at, label in enumerate(labels))
        self._end_block(f"switch {count}, label %{otherwise} [{targets}]", labels[0])

    def begin_loop(self, start: Ref, stop: Ref, may_be_empty: bool) -> Ref:
        """The test comes last, which saves a block to compile and a jump on each turn."""
        before, (body, after) = self._block, self.labels(2)
        if may_be_empty:
            self.branch(self.is_less(start, stop), body, after)
        else:
            self.jump(body, body)
        self._loops.append((line := self.reserve(), start, stop, before, body, after))
        return Ref(INTEGER, f"%{line}")

    def end_loop(self, step: int) -> None:
        line, start, stop, before, body, after = self._loops.pop()
        following = self.plus(Ref(INTEGER, f"%{line}"), self.count(step))
        sources = f"[{start.name}, %{before}], [{following.name}, %{self._block}]"
        self._lines[line] = f"%{line} = phi {INTEGER} {sources}"
        self._end_block(f"br {self.is_less(following, stop)}, label %{body}, label %{after}", after)

    def call(self, name: str, args: Sequence[Ref]) -> None:
        self._fresh(INTEGER, f"call {INTEGER} @{name}({', '.join(map(str, args))})")

    def finish(self, result: Ref) -> None:
        self._write(f"ret {result}")

    def __str__(self) -> str:
        arguments = ", ".join(map(str, self.arguments))
        head = f"define {INTEGER} @{self.name}({arguments}) {self.attributes} {{"
        return "\n".join([head, "entry:", *self._stack, *self._lines, "}"])
