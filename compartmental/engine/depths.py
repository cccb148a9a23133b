"""Keeps SciPy's solvers right in proportion as compartments fall, and from jumping across zero.

These are the rules of `compiled/control.py`, for solvers whose variables and tolerances are fixed
as they start. To change either, a leg ends and a new solver takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyval

from compartmental.engine.extrema import first_time
from compartmental.engine.solution import GONE
from compartmental.engine.stepping import FALLEN, HELD, NEGLIGIBLE, sides_of
from compartmental.equations.evaluation import Array

_NOISE_CHECK_EVERY = 500


class Lost(NamedTuple):
    """A compartment that fell out of a solver's reach, and later grew back."""

    state: int
    time: float
    level: float


class Depths:
    """Each compartment's peak and side of zero through a run.

    Attributes:
        deep: Which have fallen so far that this leg steps their logarithms.
        tolerances: The absolute error allowed in each of this leg's variables.
    """

    def __init__(self, rtol: float) -> None:
        self._rtol = rtol
        self.peaks: Any = 0.0
        self._unseen_since: dict[int, float] = {}
        self.has_returned = False
        self.lost: list[Lost] = []

    def begin(self, state: Array, peaks: Array | None, span: float, leeway: Array | None) -> None:
        self.peaks = np.maximum(self.peaks, np.abs(state if peaks is None else peaks))
        self._sides, self._span = sides_of(state, self.peaks, 0.0), span
        self._leeway = np.zeros(len(state)) if leeway is None else leeway
        self._sides[self._leeway > 0] = 0
        self._steps, self._noise = 0, np.zeros(len(state))

    def start_leg(
        self, state: Array, loose: float, jacobian: Callable[[Array], Any], *, follows: bool
    ) -> None:
        self._loose, self._follows, self._jacobian = loose, follows, jacobian
        self._low = (1e7 if follows else 1e4) * loose
        heights = state * self._sides
        self.deep = self._is_fallen(heights, self._low) & follows
        if self.deep.any() or self._noise.any():
            self._noise = self._rounding_noise(state)
            self.deep = self._is_fallen(heights, np.inf) & (self._noise == 0) & follows
        self.tolerances = np.where(self.deep, self._rtol, self._plain_tolerances())

    def stay_plain(self) -> None:
        """For a leg too brief for any error in a small amount to matter."""
        self.deep, self._low = np.zeros_like(self.deep), 0.0
        self.tolerances = self._plain_tolerances()

    def _plain_tolerances(self) -> Array:
        return np.maximum(np.maximum(self._loose, self._noise), self._leeway)

    def review(self, time: float, polynomial: Array, new: Array) -> tuple[float, Array] | None:
        """If the leg must end in this step: the share of it to keep, and the state there."""
        self.peaks = peaks = np.maximum(self.peaks, np.abs(new))
        self._steps += 1
        before, after = polynomial[0] * self._sides, new * self._sides
        if (lowest := after.min()) < 0:
            is_seen = (peaks > 1e6 * self._loose) & (self._noise == 0)
            if (crossing := (before > GONE) & (after < 0) & is_seen).any():
                return self._short_of_zero(polynomial, crossing)
            self._sides[after < -10 * (1e3 * self._loose + NEGLIGIBLE * peaks)] = 0
        if lowest < 1e30 * GONE:
            creeping = self.deep & (before <= GONE) & (after > GONE) & (after < 1e30 * GONE)
            self.has_returned |= bool(creeping.any())
        if not self._follows:
            self._note_losses(time, after)
            return None
        must_end = (self.deep & (after > 10 * FALLEN * peaks)).any() or (
            lowest < self._low
            and (self._is_fallen(after, self._low) & ~self.deep & (self._noise == 0)).any()
        )
        if not must_end and self._steps % _NOISE_CHECK_EVERY == 0:
            noise, known = self._rounding_noise(new), self._noise
            if must_end := bool(((noise > 10 * known) | (known > 1e3 * noise)).any()):
                self._noise = noise
        return (1.0, new) if must_end else None

    def _is_fallen(self, heights: Array, below: float) -> Any:
        is_seen = self.peaks > 1e6 * self._loose
        return (heights > 0) & (heights < np.minimum(below, FALLEN * self.peaks)) & is_seen

    def _rounding_noise(self, state: Array) -> Array:
        """Where it limits a fallen compartment, whose gain is a difference of larger amounts."""
        is_fallen = np.abs(state) < FALLEN * self.peaks
        if not is_fallen.any():
            return np.zeros(len(state))
        large = np.where(is_fallen, 0.0, state)
        slopes = abs(self._jacobian(large))
        noise = 1e-15 * (slopes @ np.abs(large)) / np.maximum(slopes.diagonal(), 100 / self._span)
        matters = is_fallen & (noise > max(self._rtol, 1e-11) * np.abs(state))
        return np.where(matters, noise, 0.0)

    def _short_of_zero(self, polynomial: Array, crossing: Any) -> tuple[float, Array]:
        """Nearly all the way, since a rate may stop within a hair of zero; at last, to zero."""
        start = polynomial[0]
        is_near = np.abs(start) <= self._loose + NEGLIGIBLE * self.peaks
        targets = np.where(is_near, 0.0, 0.01)[crossing, None]
        shares = polynomial[:, crossing] / start[crossing]
        share = first_time(lambda x: (polyval(x, shares) <= targets).any(axis=0), 0.0, 1.0)
        stepped: Any = polyval(share, polynomial)
        state = np.where(self.deep, start * np.exp(stepped / start - 1), stepped)
        return share, np.where(crossing & (state / start <= 1e-9), HELD * self._sides, state)

    def _note_losses(self, time: float, heights: Array) -> None:
        is_low = (np.abs(heights) < self._low) & (self.peaks > 1e3 * self._low) & (heights != 0)
        for at in np.flatnonzero(is_low).tolist():
            self._unseen_since.setdefault(at, time)
        for at in [at for at in self._unseen_since if abs(heights[at]) > 1e3 * self._low]:
            self.lost.append(Lost(at, self._unseen_since.pop(at), self._low))
