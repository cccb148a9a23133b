"""Vectors that are wider than a register, as two halves.

LLVM can split them itself, but it then packs and unpacks their truths at every step of logic.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from compartmental.engine.compiled.builders import Builder, Label, Ref


class _Pair(NamedTuple):
    low: Ref
    high: Ref


def _each(name: str) -> Callable[..., _Pair]:
    """The operation on the low halves, and then on the high. Other arguments go to both."""

    def both(self: Halves, *args: Any) -> _Pair:
        sides = zip(*[x if type(x) is _Pair else (x, x) for x in args], strict=True)
        return _Pair(*[getattr(self._inner, name)(*side) for side in sides])

    return both


def _alike(name: str) -> Callable[..., _Pair]:
    """The operation gives the same in every lane."""
    return lambda self, *args: _Pair(*[getattr(self._inner, name)(*args)] * 2)


def _of_low(name: str) -> Callable[..., Ref]:
    return lambda self, lanes, *args: getattr(self._inner, name)(lanes.low, *args)


class Halves:
    """A `Builder` for twice the width of another. Counts and addresses are left to that."""

    fadd, fsub, fdiv, fneg = map(_each, ("fadd", "fsub", "fdiv", "fneg"))
    fused, product, select = map(_each, ("fused", "product", "select"))
    compare, is_identical, not_ = map(_each, ("compare", "is_identical", "not_"))
    and_, or_, xor, add, sub = map(_each, ("and_", "or_", "xor", "add", "sub"))
    shl, lshr = map(_each, ("shl", "lshr"))
    to_bits, from_bits = map(_each, ("to_bits", "from_bits"))
    _intrinsic, _from_c_library = map(_each, ("intrinsic", "from_c_library"))
    number, integer, widened = map(_alike, ("number", "integer", "widened"))
    is_less, exists, load_one = map(_alike, ("is_less", "exists", "load_one"))
    rounded, store_one = map(_of_low, ("rounded", "store_one"))

    def __init__(self, inner: Builder, half: int) -> None:
        self._inner, self._half = inner, half

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    def reserve(self) -> _Pair:
        return _Pair(self._inner.reserve(), self._inner.reserve())

    def intrinsic(self, name: str, args: Sequence[_Pair]) -> _Pair:
        return self._intrinsic(name, _Pair(*zip(*args, strict=True)))

    def from_c_library(self, name: str, args: Sequence[_Pair]) -> _Pair:
        return self._from_c_library(name, _Pair(*zip(*args, strict=True)))

    def first(self, a: _Pair) -> _Pair:
        return _Pair(*[self._inner.first(a.low)] * 2)

    def swapped(self, a: _Pair, half: int) -> _Pair:
        if half == self._half:
            return _Pair(a.high, a.low)
        return _Pair(*[self._inner.swapped(part, half) for part in a])

    def any(self, mask: _Pair) -> _Pair:
        return _Pair(*[self._inner.any(self._inner.or_(*mask))] * 2)

    def branch(self, mask: _Pair, then: Label, otherwise: Label) -> None:
        self._inner.branch(self._inner.or_(*mask), then, otherwise)

    def load(self, address: Ref) -> _Pair:
        inner = self._inner
        return _Pair(inner.load(address), inner.load(inner.address(address, self._half, 8)))

    def store(self, value: _Pair, address: Ref) -> None:
        self._inner.store(value.low, address)
        self._inner.store(value.high, self._inner.address(address, self._half, 8))

    def gather(self, addresses: Sequence[Ref]) -> _Pair:
        return _Pair(*map(self._inner.gather, (addresses[: self._half], addresses[self._half :])))

    def scratch(self, vectors: int) -> Ref:
        return self._inner.scratch(2 * vectors)

    def variable(self, like: Ref) -> Ref:
        return (
            _Pair(*map(self._inner.variable, like))
            if type(like) is _Pair
            else self._inner.variable(like)
        )

    def read(self, variable: Ref) -> Ref:
        return (
            _Pair(*map(self._inner.read, variable))
            if type(variable) is _Pair
            else self._inner.read(variable)
        )

    def assign(self, variable: Ref, value: Ref) -> None:
        for each in (
            zip(variable, value, strict=True) if type(value) is _Pair else [(variable, value)]
        ):
            self._inner.assign(*each)
