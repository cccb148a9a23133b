"""LLVM's assembly language, as text.

llvmlite's own builder takes three times as long to write a kernel as LLVM takes to compile it.
"""

from __future__ import annotations

import itertools
import struct
from collections.abc import Callable, Sequence
from functools import lru_cache

DOUBLE, INTEGER, SMALL, TRUTH, POINTER = "double", "i64", "i32", "i1", "ptr"


class Ref:
    """A value, with its type."""

    __slots__ = ("kind", "name")

    def __init__(self, kind: str, name: str) -> None:
        self.kind, self.name = kind, name

    def __str__(self) -> str:
        return f"{self.kind} {self.name}"


def vector(kind: str, width: int) -> str:
    return kind if width == 1 else f"<{width} x {kind}>"


@lru_cache(4096)
def constant(kind: str, text: str, width: int = 1) -> Ref:
    """The same in every lane."""
    if width == 1:
        return Ref(kind, text)
    return Ref(vector(kind, width), f"<{', '.join([f'{kind} {text}'] * width)}>")


def exactly(number: float) -> str:
    return "0x" + struct.pack(">d", number).hex()


class Module:
    def __init__(self, optimised: bool = True) -> None:
        self.optimised = optimised
        self.functions: list[Builder] = []
        self._globals: dict[str, str] = {}

    def table(self, numbers: Sequence[float]) -> Ref:
        name = f"@table{len(self._globals)}"
        entries = ", ".join(f"{DOUBLE} {exactly(number)}" for number in numbers)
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


def _conversion(op: str) -> Callable[[Builder, Ref, str], Ref]:
    return lambda builder, a, kind: builder.value(kind, f"{op} {a.kind} {a.name} to {kind}")


class Builder:
    """One function, which returns an integer. It is written from top to bottom."""

    add, sub, mul, shl, lshr, ashr = map(_binary, ("add", "sub", "mul", "shl", "lshr", "ashr"))
    and_, or_, xor = map(_binary, ("and", "or", "xor"))
    fadd, fsub, fdiv = map(_binary, ("fadd", "fsub", "fdiv"))
    bitcast, sext, sitofp, fptosi = map(_conversion, ("bitcast", "sext", "sitofp", "fptosi"))

    def __init__(self, module: Module, name: str, kinds: Sequence[str]) -> None:
        module.functions.append(self)
        self._module, self._callees = module, dict[str, str]()
        self.name, self.arguments = name, [Ref(kind, f"%a{at}") for at, kind in enumerate(kinds)]
        self._numbers = itertools.count()
        self.block, self.attributes = "entry", "nounwind"
        self.known: dict[str, Ref] = {}
        """What this block has worked out, by its instruction, or holds in a variable."""
        self._stack: list[str] = []
        self._lines = [""]
        """A value is numbered by its line, since LLVM reads numbers faster than names."""
        self.write = self._lines.append

    def value(self, kind: str, instruction: str) -> Ref:
        """One that depends on its operands alone, and so is written only once in a block."""
        if (known := self.known.get(instruction)) is None:
            known = self.known[instruction] = self._fresh(kind, instruction)
        return known

    def _fresh(self, kind: str, instruction: str) -> Ref:
        name = f"%{len(self._lines)}"
        self.write(f"{name} = {instruction}")
        return Ref(kind, name)

    def reserve(self) -> int:
        """A line for a value that may never be needed, or whose operands come later."""
        self.write("")
        return len(self._lines) - 1

    def fill(self, line: int, kind: str, instruction: str) -> Ref:
        self._lines[line] = f"%{line} = {instruction}"
        return Ref(kind, f"%{line}")

    def allocate(self, kind: str, count: int = 1) -> Ref:
        name = f"%v{next(self._numbers)}"
        self._stack.append(f"{name} = alloca {kind}, {SMALL} {count}")
        return Ref(POINTER, name)

    def load(self, kind: str, address: Ref, alignment: str = "") -> Ref:
        return self._fresh(kind, f"load {kind}, ptr {address.name}{alignment}")

    def store(self, value: Ref, address: Ref, alignment: str = "") -> None:
        self.write(f"store {value.kind} {value.name}, ptr {address.name}{alignment}")

    def call(self, kind: str, name: str, args: Sequence[Ref]) -> Ref:
        return self._fresh(kind, f"call {kind} @{name}({', '.join(map(str, args))})")

    def intrinsic(self, name: str, args: Sequence[Ref]) -> Ref:
        kind = args[0].kind
        callee = self._callees.get(name) or self._callee(name, kind, len(args))
        operands = f", {kind} ".join([arg.name for arg in args])
        return self.value(kind, f"call {kind} {callee}({kind} {operands})")

    def _callee(self, name: str, kind: str, operands: int) -> str:
        callee = f"llvm.{name}." + ("f64" if kind == DOUBLE else f"v{kind[1:].split()[0]}f64")
        self._module.declare(callee, kind, operands)
        if self._module.optimised or kind != DOUBLE:
            return self._callees.setdefault(name, f"@{callee}")
        # Without the optimiser, LLVM compiles a call through a pointer ten times as fast.
        self._stack.append(f"%{name} = freeze ptr @{self._module.wrapper(callee, operands)}")
        return self._callees.setdefault(name, f"%{name}")

    def lane(self, lanes: Ref, at: int) -> Ref:
        return self.value(DOUBLE, f"extractelement {lanes}, {INTEGER} {at}")

    def joined(self, kind: str, lanes: Sequence[Ref]) -> Ref:
        """A vector that starts with these lanes."""
        whole = Ref(kind, "zeroinitializer")
        for at, lane in enumerate(lanes):
            whole = self.value(kind, f"insertelement {whole}, {lane}, {INTEGER} {at}")
        return whole

    def labels(self, count: int) -> list[str]:
        return [f"b{next(self._numbers)}" for _ in range(count)]

    def jump(self, target: str, following: str) -> None:
        """End a block, and start the one that has the label `following`."""
        self.end_block(f"br label %{target}", following)

    def branch(self, condition: Ref, then: str, otherwise: str) -> None:
        """End a block, and start the one that has the label `then`."""
        self.end_block(f"br {condition}, label %{then}, label %{otherwise}", then)

    def end_block(self, instruction: str, following: str) -> None:
        self.write(f"{instruction}\n{following}:")
        self.block, self.known = following, {}

    def __str__(self) -> str:
        arguments = ", ".join(map(str, self.arguments))
        head = f"define {INTEGER} @{self.name}({arguments}) {self.attributes} {{"
        return "\n".join([head, "entry:", *self._stack, *self._lines, "}"])
