"""Error control, shared by both methods, and the rows of memory in which a run keeps its place."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

from compartmental.engine.compiled.elementary import rough_power
from compartmental.engine.compiled.emitter import Mask, Real

RUNNING, DONE, FAILED, STIFF = 0.0, 1.0, 2.0, 3.0
POWERS = 5
"""The coefficients of a step's polynomial."""
_FLUSHED = 1e-150  # smaller numbers soon turn subnormal, and those are very slow
_DEEP, _REGROWN = 1e-2, 30.0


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
    """Below this share of its peak so far, a compartment's error no longer shrinks with it."""
    REGREW = 9
    LEAST = 10
    """The lowest value of any compartment."""
    FAINTEST = 11
    """The lowest peak of any compartment that has left zero."""
    WRITTEN = 12


class History(NamedTuple):
    """One compartment's past, by which its error is judged."""

    peak: Real
    trough: Real
    """Its lowest size while far below the floor, or infinity."""


def error_ratio(
    old: Real, new: Real, error: Real, peak: Real, rtol: Real, atol: Real, floor: Real
) -> Real:
    """The square of the error over what is allowed, or NaN."""
    allowed = atol + rtol * abs(new).at_least(abs(old)).at_least(floor * peak)
    ratio = error / allowed + 0.0 * new
    return ratio * ratio


def next_step(h: Real, squared_error: Real, accepted: Mask) -> Real:
    change = 0.85 * rough_power(squared_error.at_most(1e20).at_least(1e-20), -0.1)
    return h * change.at_least(0.2).at_most(accepted.select(6, 0.7))


def is_too_short(h: Real, elapsed: Real, span: Real) -> Mask:
    return ~(h > 2e-15 * elapsed + 1e-100 * span)


def flushed(value: Real) -> Real:
    return (abs(value) < _FLUSHED).select(0, value)


def remember(history: History, value: Real, floor: Real) -> tuple[History, Mask]:
    """The history with one more value, and whether that has grown back from an unresolved depth."""
    size = abs(value)
    peak = size.at_least(history.peak)
    deep = _DEEP * floor * peak
    regrew = (size > _REGROWN * history.trough) & (size > deep)
    return History(peak, (size < deep).select(size, math.inf).at_most(history.trough)), regrew
