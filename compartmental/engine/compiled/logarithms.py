"""Stepping the logarithm of a compartment that has fallen far below its peak.

Decay and regrowth are straight lines in the logarithm, so a few long steps keep a trough right to
its last digits. The variable is y₀ (1 + log(y / y₀)), where y₀ is the value as the step starts. It
has the units and the first slope of y, so only the diagonal of the Jacobian changes.
"""

from __future__ import annotations

import math
from collections.abc import Mapping

from compartmental.engine.compiled.elementary import exp_and_inverse
from compartmental.engine.compiled.emitter import Code, Count, Mask, Memory, Real, Variable, Vectors


class Logarithms:
    """Which compartments one trial step takes in logarithms, and the way back to their amounts."""

    def __init__(self, origins: Memory, size: int, wanted: Mask) -> None:
        """`origins` holds y₀ where a compartment suits, else 0. They are used where `wanted`."""
        self._code = code = origins.code
        self._origins, self._size, self.any = origins, size, wanted
        self._values, self._per_origin, self._shrunk = (code.scratch(size) for _ in range(3))
        with code.each(0, size * code.width, code.width) as place:
            self._shrunk[place] = 1
        with code.when(wanted), code.each(0, size * code.width, code.width) as place:
            origins[place] = wanted.select(origins[place] + 0.0, 0)  # see `put` in the kernel
            self._per_origin[place] = 0
            with code.when(used := abs(origins[place]) > 0):
                self._per_origin[place] = used.select(1 / origins[place], 0)
        self._convert = write_conversion(code)

    def holds(self, place: Count | int) -> Mask:
        return self.any & (abs(self._origins[place]) > 0)

    def adjust(self, diagonal: Vectors, rates: Vectors) -> None:
        """Make the Jacobian's diagonal that of the stepped variables."""
        with self._code.when(self.any), self._code.each(0, self._size) as at:
            diagonal[at] -= rates[at] * self._per_origin[at * self._code.width]

    def amounts(self, stepped: Mapping[int, Real]) -> dict[int, Real]:
        """For some or all of the compartments."""
        code, results = self._code, {at: Variable(value) for at, value in stepped.items()}
        with code.when(self.any):
            for at, value in stepped.items():
                self._values[at * code.width] = value
            arrays = self._values, self._values, self._origins, self._per_origin, self._shrunk
            if len(stepped) == self._size:
                code.call(self._convert, *arrays, code.count(len(stepped) * code.width))
            else:
                for at in stepped:
                    code.call(self._convert, *[x + at * code.width for x in arrays], code.count(1))
            for at, result in results.items():
                result.value = self._values[at * code.width]
        return {at: result.value for at, result in results.items()}

    def to_amounts(self, values: Memory) -> None:
        """For a table of all the compartments, in place."""
        code, arrays = self._code, (self._origins, self._per_origin, self._shrunk)
        with code.when(self.any):
            code.call(self._convert, values, values, *arrays, code.count(self._size * code.width))

    def converted(self, stepped: Memory) -> Vectors:
        """The amounts for a table of all the compartments, which is left as it is."""
        code, source = self._code, Variable(stepped)
        with code.when(self.any):
            arrays = self._origins, self._per_origin, self._shrunk
            code.call(
                self._convert, stepped, self._values, *arrays, code.count(self._size * code.width)
            )
            source.value = self._values
        return Vectors(source.value)

    def rate(self, at: int, plain: Real) -> Real:
        """That of a stepped variable, at the amounts that were last worked out."""
        return plain * self._shrunk[at * self._code.width]


def write_conversion(caller: Code) -> Code:
    """A loop in a function of its own, so that a kernel holds one copy of the exponential."""
    code = Code(caller.module, "amounts", "mmmmmc", caller.width)
    stepped, values, origins, per_origin, shrunk, size = code.arguments
    with code.each(0, size, code.width) as at:
        origin = origins[at]
        value = values[at] = stepped[at]
        with code.when(used := abs(origin) > 0):
            change = used.select((value - origin) * per_origin[at], 0)
            change = (abs(change) < 700).select(change, math.nan)  # which rejects the step
            growth, shrunk[at] = exp_and_inverse(change, terms=12)
            values[at] = used.select(origin * growth, value + 0.0)
    code.finish()
    return code
