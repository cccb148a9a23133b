"""The peaks and integrals that a kernel keeps as it goes, from five samples of each step."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from compartmental.engine.compiled.control import Register
from compartmental.engine.compiled.emitter import Mask, Real, Variable, dot, polynomial, total
from compartmental.engine.compiled.pacing import Curve, Registers
from compartmental.engine.history import LOBATTO, TO_POWERS
from compartmental.engine.solution import GONE

KINDS = ("peak", "integral")
_AREA = (1 / 20, 49 / 180, 16 / 45, 49 / 180, 1 / 20)
_SIMPSON = (1 / 6, 0, 2 / 3, 0, 1 / 6)
_TO_POWERS = TO_POWERS.round(13).tolist()


class Quartic:
    """The polynomial through samples at Lobatto's five fractions of a step."""

    def __init__(self, samples: Sequence[Real]) -> None:
        self.powers = [dot(weights, samples) for weights in _TO_POWERS]
        self.slope = [power * c for power, c in enumerate(self.powers)][1:]
        self._bend = [power * c for power, c in enumerate(self.slope)][1:]

    def climb(self, place: Real, low: Real | float, high: Real | float) -> Real:
        """From a place to the top near it, by Newton's method."""
        for _ in range(4):
            turn = polynomial(self._bend, place)
            moved = (turn < 0).select(place - polynomial(self.slope, place) / turn, place)
            place = moved.at_least(low).at_most(high)
        return place


class Reductions:
    """One step's share in each result. The results have a row each, from `first` on."""

    def __init__(
        self,
        registers: Registers,
        first: int,
        kinds: Sequence[str],
        curve_of: Callable[[Sequence[int]], Curve],
        h: Real,
    ) -> None:
        """`curve_of` gives the curve of the outputs with some numbers."""
        self._registers, self._first, self._curve_of, self._h = registers, first, curve_of, h
        self._kinds = {at: kind for at, kind in enumerate(kinds) if kind in KINDS}
        curve = curve_of(list(self._kinds))
        rows = [curve(registers.code.real(x)) for x in LOBATTO] if self._kinds else []
        self._samples = dict(zip(self._kinds, zip(*rows, strict=True), strict=True))

    def coarseness(self) -> list[Real]:
        """Whether a step that is easy in logarithms is too long for five samples of an output.

        Lobatto's rule errs by about the square of its gap to Simpson's, which is of half its order.
        """
        get, found = self._registers.get, []
        for at, samples in self._samples.items():
            so_far = get(self._first + at)
            so_far = so_far / self._h if self._kinds[at] == "integral" else so_far
            mean = abs(dot(_AREA, samples)) + GONE
            gap = dot(_AREA, samples) - dot(_SIMPSON, samples)
            allowed = 10 * get(Register.RTOL) * (mean + so_far.at_least(0))
            found.append((gap / mean * (gap / allowed)).at_least(0))
        return found

    def keep(self, accepted: Mask) -> None:
        for at, samples in self._samples.items():
            so_far = self._registers.get(self._first + at)
            if self._kinds[at] == "integral":
                result = so_far + self._h * dot(_AREA, samples)
            else:
                undefined = 0.0 * total(samples)
                result = self._highest(at, accepted).at_least(so_far) + undefined
            self._registers.put(self._first + at, result, accepted)

    def _highest(self, at: int, accepted: Mask) -> Real:
        code, samples = self._registers.code, self._samples[at]
        best, place = Variable[Real](samples[0]), code.real(0)
        for fraction, sample in zip(LOBATTO[1:], samples[1:], strict=True):
            place = (sample > best.value).select(fraction, place)
            best.value = sample.at_least(best.value)
        quartic = Quartic(samples)
        is_at_an_end = (place >= 1) & (total(quartic.slope) >= 0)
        is_at_an_end |= (place <= 0) & (quartic.slope[0] <= 0)
        with code.when(turning := accepted & ~is_at_an_end):
            [top] = self._curve_of([at])(quartic.climb(place, 0, 1))
            best.value = turning.select(top.at_least(best.value), best.value)
        return best.value
