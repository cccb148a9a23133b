"""Random numbers in machine code, from an independent stream in each lane."""

from __future__ import annotations

import math
from collections.abc import Sequence

from compartmental.engine.compiled.elementary import high_bits
from compartmental.engine.compiled.emitter import Real, polynomial

STATE_WORDS = 4
_ONE, _ROOT_HALF = 0x3FF0000000000000, 0x3FE6A09E667F3BCD  # the bits of those two doubles


class Stream:
    """Blackman and Vigna's xoshiro256+. Its words are kept in the bits of doubles."""

    def __init__(self, words: Sequence[Real]) -> None:
        self._code = words[0].code
        self._words = [word.bits() for word in words]

    def words(self) -> list[Real]:
        return [self._code.from_bits(word) for word in self._words]

    def uniform(self) -> Real:
        """From 0 up to 1, in steps of 2⁻⁵²."""
        do, whole = self._code.builder, self._code.builder.integer
        a, b, c, d = self._words
        result = do.add(a, d)
        c, d = do.xor(c, a), do.xor(d, b)
        rotated = do.or_(do.shl(d, whole(45)), do.lshr(d, whole(19)))
        self._words = [do.xor(a, d), do.xor(b, c), do.xor(c, do.shl(b, whole(17))), rotated]
        return self._code.from_bits(do.or_(do.lshr(result, whole(12)), whole(_ONE))) - 1

    def exponential(self) -> Real:
        return -log(1 - self.uniform())


def log(x: Real) -> Real:
    """Of a positive number: its exponent, and a series for a mantissa between √½ and √2."""
    code = x.code
    do = code.builder
    shifted = do.add(x.bits(), do.integer(_ONE - _ROOT_HALF))
    mantissa = code.from_bits(
        do.add(do.and_(shifted, do.integer(2**52 - 1)), do.integer(_ROOT_HALF))
    )
    s = (mantissa - 1) / (mantissa + 1)
    series = s * polynomial([2 / (2 * n + 1) for n in range(9)], s * s)
    return (high_bits(code.from_bits(shifted), 12) - 1023) * math.log(2) + series
