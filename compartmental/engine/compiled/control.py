"""Error control, shared by both methods, and the rows of memory in which a run keeps its place.

A compartment is *followed* while it stays on the side of zero on which it started. Its error is
then judged by its own size, however small. Only while it rises from nothing, driven by others, does
an absolute tolerance count, since no step is short enough to get that right in proportion.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import NamedTuple

from compartmental.engine.compiled.elementary import rough_power
from compartmental.engine.compiled.emitter import Mask, Real
from compartmental.engine.compiled.recalling import fitted
from compartmental.engine.solution import GONE
from compartmental.engine.stepping import BRIEF, HELD, NEGLIGIBLE

RUNNING, DONE, FAILED, STIFF, FULL, CROSSED = 0.0, 1.0, 2.0, 3.0, 4.0, 5.0
POWERS = 5
"""The coefficients of a step's polynomial."""
_UNSEEN = 1e3 * HELD
_AMPLE = 20
_FAR, _FAR_IF_UNFED = 1e-12, 1e-5
"""Above this share of its peak, logarithms seldom save a compartment as much as they cost."""


class Register(IntEnum):
    """The first rows of the memory. Rows for each compartment follow."""

    START = 0
    SPAN = 1
    ELAPSED = 2
    STATUS = 3
    STEP = 4
    LONGEST = 5
    RTOL = 6
    ATOL = 7
    FLOOR = 8
    """Below this share of its peak so far, a compartment has fallen. At 0, ATOL always counts."""
    HOLD = 9
    """What becomes of an amount that is too small for a float."""
    EXCUSED = 10
    """The absolute error that noise may excuse, where ATOL has been made finer than at first."""
    RETURNED = 11
    """Whether such an amount has crept back."""
    LEAST = 12
    """The lowest value of any compartment."""
    FAINTEST = 13
    """The lowest peak of any compartment that has left zero."""
    WRITTEN = 14
    NOISE = 15
    """The rounding in the rates of tiny amounts, relative to them, as failed steps reveal it."""


class History(NamedTuple):
    """One compartment's past, by which its error is judged."""

    peak: Real
    side: Real
    """The sign with which it is followed, or 0 once it has passed through zero."""


class Judge:
    """The rules for one trial step of length `h`. `get` reads a register."""

    def __init__(self, get: Callable[[int], Real], h: Real) -> None:
        self._rtol, self._atol = get(Register.RTOL), get(Register.ATOL)
        self._noise, self._excused = get(Register.NOISE), get(Register.EXCUSED)
        self._floor, self._hold = get(Register.FLOOR), get(Register.HOLD)
        self._h, self._is_brief = h, h < BRIEF * get(Register.SPAN)
        self._can_shorten = h > 1e-12 * get(Register.ELAPSED)
        self._ample = (self._floor > 0).select(_AMPLE * self._atol / self._rtol, math.inf)
        self._ample_throughout = (self._can_shorten & ~self._is_brief).select(self._ample, math.inf)

    # Most compartments, most of the time, need none of the finer rules. Kernels ask that first.

    def is_ample(self, old: Real, past: History) -> Mask:
        """Whether it has not fallen, and is so large that the absolute tolerance hardly counts."""
        return old * past.side > (self._floor * past.peak).at_least(self._ample)

    def stays_ample(self, old: Real, new: Real, past: History) -> Mask:
        least = (self._floor * past.peak).at_least(self._ample_throughout)
        return (old * past.side > least) & (new * past.side > 0)

    def ample_error(self, old: Real, new: Real, error: Real) -> Real:
        """What `error_ratio` comes to for one that stays ample."""
        ratio = error / (self._rtol * abs(old).at_least(abs(new))) + 0.0 * new
        return ratio * ratio

    def is_aloft(self, old: Real, new: Real, past: History) -> Mask:
        """Whether it is followed above zero, so that `landed` would change only its peak."""
        return old.at_most(new) * past.side.at_least(0) > GONE

    def is_own_paced(self, old: Real, rate: Real, slope: Real, past: History) -> Mask:
        """Whether it changes at a pace that its own size sets, as in decay, growth or balance."""
        is_followed = (old * past.side > _UNSEEN) & (self._floor > 0)
        is_followed &= self._is_seen(past) | (slope > 0)
        is_followed &= _is_proportional(old, rate, slope) | (self._h * abs(slope) > 0.25)
        is_seeded = old.compare("==", 0) & (slope > 0) & (self._floor > 0)
        return is_followed | is_seeded

    def suits_logarithms(self, old: Real, rate: Real, slope: Real, past: History) -> Mask:
        height = old * past.side
        has_fallen = (height > _UNSEEN) & (height < self._floor * past.peak) & self._is_seen(past)
        # Steps may be brief just because a decay is fast: its own, or that of what feeds it.
        is_decay = (self._h * slope < -0.01) & (rate * past.side < 0)
        is_decay &= abs(rate) < 1.01 * abs(slope * old)
        return has_fallen & _is_proportional(old, rate, slope) & (~self._is_brief | is_decay)

    def needs_logarithms(self, old: Real, rate: Real, slope: Real, past: History) -> Mask:
        """For one that suits them: it is far down, or its plain decay would set the pace."""
        sets_pace = self._h * slope < -3 * rough_power(self._rtol, 0.2)
        is_unfed = abs(rate - slope * old) < 1e-4 * abs(rate)
        return abs(old) < (sets_pace & is_unfed).select(_FAR_IF_UNFED, _FAR) * past.peak

    def weight(self, old: Real, new: Real, past: History, is_own_paced: Mask | None = None) -> Real:
        """One over the error that is allowed."""
        size, low = abs(new).at_least(abs(old)), self._floor * past.peak
        height = old * past.side
        is_strict = (abs(old) < low) & (height >= 0) & (abs(past.side) > 0) & self._is_seen(past)
        if is_own_paced is not None:
            is_strict |= is_own_paced
        # Nor can any step follow a rise from nothing, or a root's fall to nothing, in proportion.
        is_strict &= self._can_shorten & ~(self._is_brief & (size > 2 * abs(old)))
        loose = self._atol + self._rtol * size.at_least(low)
        noise = ((self._noise - self._rtol).at_least(0) * size).at_most(loose + self._excused)
        return 1 / (is_strict.select(_UNSEEN + self._rtol * size, loose) + noise)

    def error_ratio(self, old: Real, new: Real, weighted: Real, past: History) -> Real:
        """The square of the weighted error, or NaN."""
        height, ratio = old * past.side, weighted + 0.0 * new
        # A rate may stop within a hair of zero, unseen by a step that jumps across.
        jumps = (height > GONE) & (new * past.side < -self._negligible(past)) & self._can_shorten
        return ratio * ratio + jumps.select(1e3, 0)

    def signal_error(self, samples: Sequence[Real]) -> tuple[list[Real], Real]:
        """The polynomial of a delayed signal, and the square of its weighted error."""
        powers, error = fitted(samples, self._rtol, self._atol)
        return powers, (self._can_shorten & ~self._is_brief).select(error, 0)

    def landed(self, old: Real, new: Real, past: History) -> tuple[Real, History, Mask]:
        """The value to keep, the history with it, and whether it has crept back from the limit."""
        before, after = old * past.side, new * past.side
        is_held = (before > 0) & (after < HELD) & ((before > GONE) | (after > -GONE))
        kept = is_held.select(self._hold * past.side, (abs(new) < HELD).select(0, new))
        has_crossed = kept * past.side < -10 * self._negligible(past)
        returned = (before <= GONE) & (after > GONE) & (after < 1e30 * GONE)
        # A rise from nothing may waver around zero, far below what any tolerance sees.
        returned &= past.peak > (1e-60 * self._atol).at_least(GONE)
        later = History(abs(kept).at_least(past.peak), has_crossed.select(0, past.side))
        return kept, later, returned

    def _is_seen(self, past: History) -> Mask:
        """Whether it has ever been more than the error of a rise from nothing could make it."""
        return past.peak > 1e-9 * self._atol

    def _negligible(self, past: History) -> Real:
        return self._atol + NEGLIGIBLE * past.peak


def _is_proportional(amount: Real, rate: Real, slope: Real) -> Mask:
    return abs(rate) < 4 * abs(slope * amount)


def fitted_step(wanted: Real, left: Real, reach: Real | None = None) -> tuple[Mask, Real]:
    """Whether a step ends the stretch, and its length. It may not go beyond `reach`."""
    final = 1.01 * wanted >= left
    if reach is not None:
        final &= left <= reach * (1 + 1e-9)
        wanted = wanted.at_most(reach)
    return final, final.select(left, wanted)


def next_step(h: Real, squared_error: Real, accepted: Mask) -> Real:
    change = 0.85 * rough_power(squared_error.at_most(1e20).at_least(1e-20), -0.1)
    return h * change.at_least(0.2).at_most(accepted.select(6, 0.7))


def next_noise(get: Callable[[int], Real], h: Real, squared_error: Real) -> Real:
    """A gain such as 1 + sin(t) can be mostly rounding, which no step follows in proportion.

    Short steps of Rodas5P then keep failing by a little, as they seldom do otherwise. The noise
    builds up only while more than one in thirteen does so. It also builds up, over a thousand
    steps, while they are so brief that the run could never end.
    """
    noise, rtol = get(Register.NOISE), get(Register.RTOL)
    is_sign = (squared_error > 1) & (squared_error < 100) & (h < 1e-4 * get(Register.SPAN))
    is_crawling = h < BRIEF * get(Register.SPAN)
    louder = (is_sign.select(4, 1.01) * noise).at_least(1e-4 * rtol).at_most(100)
    calmer = (noise > 1e-6 * rtol).select(0.89 * noise, 0)
    return ((is_sign | is_crawling) & (get(Register.FLOOR) > 0)).select(louder, calmer)


def is_too_short(h: Real, elapsed: Real, span: Real) -> Mask:
    return ~(h > 2e-15 * elapsed + 1e-100 * span)


def shown(value: Real) -> Real:
    return (abs(value) < GONE).select(0, value)
