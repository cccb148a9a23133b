"""The bytes of the few instructions that are needed, as Intel's manual gives them."""

from __future__ import annotations

from struct import Struct

RAX, RCX, RDX, RBX, RSP, RBP, RSI, RDI, R8, R9, R10, R11, R12, R13, R14, R15 = range(16)
Place = tuple[int, int]
"""Memory, at a register plus some bytes. The register is not RSP or R12."""
Operand = int | Place
Opcode = int
"""The four bytes of an AVX instruction that follow 0xC4, if all its registers were number 0."""
LONG = 4 << 8
"""Added to an opcode, for four lanes in place of two."""


def _avx(byte: int, table: int = 1, prefix: int = 1, w: int = 0) -> Opcode:
    return (0xE0 | table) | (w << 7 | 0x78 | prefix) << 8 | byte << 16


LOAD, STORE, SQRT, AND, OR, XOR, ADD, SUB = map(_avx, b"\x10\x11\x51\x54\x56\x57\xd4\xfb")
FADD, FMUL, FSUB, FDIV, COMPARE = map(_avx, b"\x58\x59\x5c\x5e\xc2")
STORE_ONE, LOAD_TWICE = (_avx(byte, prefix=3) for byte in b"\x11\x12")
TO_NUMBER, TO_INTEGER = (_avx(byte, prefix=3, w=1) for byte in b"\x2a\x2c")
TEST, BROADCAST, SAME_BITS = (_avx(byte, table=2) for byte in b"\x0f\x19\x29")
RIGHT, LEFT, FUSED, FUSED_NEGATED = (_avx(byte, table=2, w=1) for byte in b"\x45\x47\xb8\xbc")
ROUND, BLEND = (_avx(byte, table=3) for byte in b"\x09\x4b")
TESTS = {"<": b"\x11", "<=": b"\x12", ">": b"\x1e", ">=": b"\x1d", "==": b"\x00", "!=": b"\x0c"}
ROUNDINGS = {"floor": b"\x09", "ceil": b"\x0a"}

MOVE, PUT, ADDRESS_OF, WIDEN = b"\x8b", b"\x89", b"\x8d", b"\x63"
PLUS, TIMES, MASKED, MINUS_FLAGS = b"\x03", b"\x0f\xaf", b"\x23", b"\x3b"
EQUAL, UNEQUAL, LESS, NOT_LESS = 0x4, 0x5, 0xC, 0xD
PUSH_RAX, RETURN = b"\x50", b"\xc3"
ZERO_UPPER = b"\xc5\xf8\x77"
"""Code without AVX is slow on some processors until this has been run."""

# The bits that each register changes in an opcode, in each of its four roles.
_TARGET = [r >> 3 << 7 | (r & 7) << 27 for r in range(16)]
_OTHER = [r << 11 for r in range(16)]
_OPERAND, _BASE = ([r >> 3 << 5 | (mode | r & 7) << 24 for r in range(16)] for mode in (0xC0, 0x80))
_DIRECT, _INDIRECT, _DISTANCE, _LARGE = (Struct(f"<{x}").pack for x in ("BI", "BIi", "i", "BBq"))


def vector(op: Opcode, target: int, other: int, operand: Operand) -> bytes:
    """`other` is 0 where an instruction takes none."""
    op ^= _TARGET[target] ^ _OTHER[other]
    if isinstance(operand, int):
        return _DIRECT(0xC4, op ^ _OPERAND[operand])
    return _INDIRECT(0xC4, op ^ _BASE[operand[0]], operand[1])


def whole(op: bytes, target: int, operand: Operand) -> bytes:
    """On registers of 64 bits."""
    if isinstance(operand, int):
        base, mode, tail = operand, 0xC0, b""
    else:
        base, mode, tail = operand[0], 0x80, _DISTANCE(operand[1])
    prefix = 0x48 | target >> 3 << 2 | base >> 3
    return b"%c%b%c%b" % (prefix, op, mode | (target & 7) << 3 | base & 7, tail)


def constant(target: int, value: int) -> bytes:
    return _LARGE(0x48 | target >> 3, 0xB8 | target & 7, value)


def indexed(target: int, base: int, index: int, size: int) -> bytes:
    """target = base + index × size."""
    prefix = 0x48 | target >> 3 << 2 | index >> 3 << 1 | base >> 3
    scale = (size.bit_length() - 1) << 6 | (index & 7) << 3 | base & 7
    return bytes((prefix, 0x8D, 0x44 | (target & 7) << 3, scale, 0))


def truth(condition: int) -> bytes:
    """Fill RAX with ones if the flags meet the condition, and otherwise with zeros."""
    return b"\x0f%c\xc0" % (0x90 | condition) + b"\x0f\xb6\xc0" + b"\x48\xf7\xd8"


def jump(condition: int | None, distance: int) -> bytes:
    """The distance is from the end of the instruction."""
    head = b"\xe9" if condition is None else b"\x0f%c" % (0x80 | condition)
    return head + _DISTANCE(distance)


def call(pointer: Place) -> bytes:
    return whole(b"\xff", 2, pointer)


def grow_stack(size: int) -> bytes:
    return whole(b"\x81", 5, RSP) + _DISTANCE(size)


SAVED = 32
"""How far above RBP the arguments on the stack begin, once a function has been entered."""


def enter(frame: int, place: int) -> bytes:
    """Put a frame, on a cache line, at RBX. R15 is the start of the module, `place` bytes back."""
    pushes = b"\x55\x53\x41\x57"  # RBP, RBX and R15
    module = b"\x4c\x8d\x3d" + _DISTANCE(-place - len(pushes) - 7)
    aligned = grow_stack(frame) + whole(b"\x83", 4, RSP) + b"\xc0"
    return pushes + module + whole(MOVE, RBP, RSP) + aligned + whole(MOVE, RBX, RSP)


LEAVE = whole(MOVE, RSP, RBP) + b"\x41\x5f\x5b\x5d" + ZERO_UPPER + RETURN
