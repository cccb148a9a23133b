"""Finding, in a kernel, the first moment of a step at which a run crosses a surface.

A kernel's last outputs are pairs: a margin, which must stay above its limit, and its size. Their
rows hold the limit and the slack, which is the share of the size by which the margin may seem to
pass the limit. With a slack of 0 nothing is watched. The slack of a margin that has been crossed
comes back negative. What a crossing means is left to `switching.py` and `events.py`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce

from compartmental.engine.compiled.control import Register
from compartmental.engine.compiled.emitter import Count, Mask, Real, Variable, polynomial
from compartmental.engine.compiled.pacing import Curve, Pace, Registers
from compartmental.engine.compiled.reductions import Quartic
from compartmental.engine.history import LOBATTO, PROBE, TERMS
from compartmental.engine.solution import GONE
from compartmental.engine.switching import GRAZING, ROUNDING

WATCHED = "watched"
"""The kind of each output in those pairs."""
_PIECES, _HALVINGS, _NEVER = 8, 54, 2.0
_OVERSHOOT = 0.35
"""A quartic passes the highest of its samples by less than this share of their range."""


class Crossings:
    """Looks at a step in the lanes that are `sound`, and cuts it short where it crosses.

    Attributes:
        fraction: The part of the step that comes before any crossing.
        error: Squared and weighted. It is over 1 if the step is too long to tell.
    """

    def __init__(
        self,
        registers: Registers,
        first: int | Count,
        kinds: Sequence[str],
        curve_of: Callable[[Sequence[int]], Curve],
        pace: Pace,
        sound: Mask,
    ) -> None:
        watched = [at for at, kind in enumerate(kinds) if kind == WATCHED]
        self._registers, self._code = registers, registers.code
        self._first, self._count = first + watched[0], len(watched)
        code, self._curve = self._code, curve_of(watched)
        self._table, self._firsts, self._flags = (
            code.scratch(rows * self._count) for rows in (TERMS + 1, 1, 1)
        )
        self._error, self._high = Variable(code.real(0)), Variable(code.real(_NEVER))
        with code.when(sound := sound & (registers.get(self._first + 1) > 0)):
            fractions = code.table([*LOBATTO, PROBE])
            with code.each(0, TERMS + 1) as n:
                self._sample(n, fractions.one(n))
            with code.each(0, self._count, 2) as at:
                self._bracket(at, sound)
            with code.when(self._high.value <= 1):
                self._halve()
        self.crossed = self._high.value <= 1
        self.fraction, self.error = self._high.value.at_most(1), self._error.value
        pace.cut(self.fraction, self.crossed)

    def keep(self, accepted: Mask) -> None:
        code, registers = self._code, self._registers
        with code.when(crossed := accepted & self.crossed), code.each(0, self._count, 2) as at:
            slack, is_beyond = at + (self._first + 1), self._flags[at * code.width] > 0
            registers.put(slack, -registers.get(slack), crossed & is_beyond)

    def _sample(self, row: Count | int, fraction: Real) -> None:
        for at, value in enumerate(self._curve(fraction)):
            self._table[(row * self._count + at) * self._code.width] = value

    def _excess(self, row: int, at: Count) -> tuple[Real, Real]:
        """How far a sample is beyond its limit, and its size."""
        width = self._code.width
        place = (at + row * self._count) * width
        limit = self._registers.get(at + self._first)
        return limit - self._table[place], self._table[place + width]

    def _bracket(self, at: Count, sound: Mask) -> None:
        """The first place, to within a piece of the step, at which one margin is beyond."""
        code, registers = self._code, self._registers
        excess, sizes = zip(*[self._excess(row, at) for row in range(TERMS + 1)], strict=True)
        size, slack = reduce(Real.at_least, sizes), at + (self._first + 1)
        registers.put(slack, ROUNDING, sound & (excess[0] < -GRAZING * sizes[0]))
        top, bottom = reduce(Real.at_least, excess), reduce(Real.at_most, excess)
        bound, quartic = top + _OVERSHOOT * (top - bottom), Quartic(excess)
        # The nearer the limit, the better the quartic must fit.
        allowed = 0.1 * (-bound).at_least(0) + 10 * registers.get(Register.RTOL) * size + GONE
        misfit = (polynomial(quartic.powers, code.real(PROBE)) - excess[TERMS]) / allowed
        self._error.value += sound.select(misfit * misfit, 0)
        first, least = Variable(code.real(_NEVER)), registers.get(slack) * size + GONE
        with code.when(near := sound & (bound > least)), code.each(0, _PIECES) as piece:
            low = code.widened(piece) * (1 / _PIECES)
            high = low + 1 / _PIECES
            for place in (quartic.climb(0.5 * (low + high), low, high), high):
                is_beyond = near & (polynomial(quartic.powers, place) > least)
                first.value = is_beyond.select(place.at_most(first.value), first.value)
        self._firsts[at * code.width] = first.value
        self._high.value = first.value.at_most(self._high.value)

    def _halve(self) -> None:
        """Close in on the crossing along the margins themselves. The first look is at the end."""
        code, high, found = self._code, self._high, self._high.value <= 1
        low, is_confirmed = Variable(high.value), Variable(code.real(0))
        with code.each(0, _HALVINGS) as turn:
            middle = (0.5 * (low.value + high.value)).at_most(1)
            self._sample(0, middle)
            beyond = Variable(code.real(0))
            with code.each(0, self._count, 2) as at:
                excess, size = self._excess(0, at)
                is_beyond = (self._firsts[at * code.width] <= 1) & (excess > ROUNDING * size)
                self._table[at * code.width] = is_beyond.select(1, 0)
                beyond.value = is_beyond.select(1, beyond.value)
            is_past, is_first = found & (beyond.value > 0), code.widened(turn) < 1
            with code.each(0, self._count * code.width, 2 * code.width) as place:
                self._flags[place] = is_past.select(self._table[place], self._flags[place])
            is_confirmed.value = is_first.select(beyond.value, is_confirmed.value)
            high.value = is_past.select(middle, high.value)
            low.value = is_first.select(0, is_past.select(low.value, middle))
        self._error.value += (found & (is_confirmed.value < 1)).select(1e3, 0)
