"""Following a branch of equilibria through folds, by pseudo-arclength continuation.

A point is the state followed by the parameter. Distances are relative to each compartment's size.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from compartmental.analysis.equilibria.spectrum import Spectrum
from compartmental.analysis.equilibria.steady_state import Steady, scaled_solve
from compartmental.equations.evaluation import Array

_LONGEST_STEP, _SHORTEST_STEP, _MOST_STEPS = 0.12, 1e-7, 4000
_SPAN = 6.0  # the length that the parameter's whole range counts for
_NEAR_ZERO = 4.0  # a small level counts for at most this many times itself


class Point(NamedTuple):
    where: Array
    direction: Array
    spectrum: Spectrum

    @property
    def value(self) -> float:
        return float(self.where[-1])

    @property
    def state(self) -> Array:
        return self.where[:-1]


class Tracer:
    """Follows the branch through one equilibrium. What is empty there stays empty.

    `sizes` holds a typical level for each compartment.
    """

    def __init__(
        self, at: Callable[[float], Steady], between: tuple[float, float], seed: Array, sizes: Array
    ) -> None:
        self._at, (self._low, self._high) = at, between
        self._seed = seed
        self._signed = at(seed[-1]).signed
        self._moving = np.flatnonzero(np.append((seed[:-1] != 0) | self._signed, True))
        self._floor = 0.05 * np.where(self._signed | (seed[:-1] == 0), sizes, np.abs(seed[:-1]))
        self._sizes = sizes
        self.complete = True
        """False unless it stopped at the range's end, at an empty compartment or in a loop."""

    def trace(self) -> list[Point]:
        along = np.zeros_like(self._seed)
        along[-1] = 1.0
        if (start := self._point(self._seed, along)) is None:
            self.complete = False
            return []
        onward = list(self._walk(start))
        if onward and onward[-1] is start:
            return [start, *onward]
        back = self._walk(start._replace(direction=-start.direction))
        return [*[p._replace(direction=-p.direction) for p in back][::-1], start, *onward]

    def between(
        self, first: Point, second: Point, changed: Callable[[Point], bool]
    ) -> tuple[Point, Point]:
        """Close in on where something changes between two neighbouring points."""
        for _ in range(45):
            chord = second.where - first.where
            middle = self.halfway(first, second)
            if middle is None or self._length(chord, first.where) < 1e-13:
                break
            first, second = (first, middle) if changed(middle) else (middle, second)
        return first, second

    def halfway(self, first: Point, second: Point) -> Point | None:
        return self._advance((first.where + second.where) / 2, first.direction)

    def land(self, guess: Array, across: Array) -> Array | None:
        """The equilibrium near a guess, at right angles to `across`."""
        return self._correct(guess, across, self.scale(guess))

    def passes_through(self, points: list[Point], other: Array) -> bool:
        """Whether an equilibrium lies on the branch that these points were traced along."""
        if ((other[:-1] != 0) != (self._seed[:-1] != 0))[~self._signed].any():
            return False
        nearest = min(points, key=lambda point: self._length(other - point.where, other))
        if self._length(other - nearest.where, other) > _LONGEST_STEP:
            return False
        scale = self.scale(nearest.where)
        along, gap = nearest.direction / scale, (other - nearest.where) / scale
        foot = nearest.where + nearest.direction * (gap @ along) / (along @ along)
        landed = self._correct(foot, nearest.direction, scale)
        return landed is not None and self._length(landed - other, other) < 1e-4

    def _walk(self, start: Point) -> Iterator[Point]:
        point, step = start, _LONGEST_STEP / 8
        for count in range(_MOST_STEPS):
            if point.value == (self._high if point.direction[-1] > 0 else self._low):
                return
            unit = point.direction / self._length(point.direction, point.where)
            guess = point.where + step * unit
            if not self._low <= guess[-1] <= self._high:
                edge = self._high if unit[-1] > 0 else self._low
                guess = point.where + unit * (edge - point.value) / unit[-1]
                guess[-1] = edge
            if self._has_emptied(point, unit):
                return
            following = self._advance(guess, unit)
            if following is None or not self._is_smooth(point, following, guess, step):
                if (step := step / 2) < _SHORTEST_STEP:
                    break
                continue
            is_near = self._length(following.where - start.where, start.where) < 0.6 * step
            if count > 20 and is_near and self.passes_through([following], start.where):
                yield start
                return
            if following.spectrum.flat > point.spectrum.flat and self._falling(point, unit).any():
                return  # so near the edge that stability is lost in rounding
            yield (point := following)
            if (np.abs(point.state) > 1e6 * self._sizes).any() and self._stands(point, unit, 1e-3):
                return  # it runs off to infinity
            step = min(1.5 * step, _LONGEST_STEP)
        self.complete = False

    def _falling(self, point: Point, unit: Array, below: float = 1e-2) -> Any:
        low = ~self._signed & (point.state < below * self._floor)
        return low & (unit[:-1] < -0.5 * point.state)

    def _stands(self, point: Point, unit: Array, tolerance: float) -> bool:
        """Whether the parameter has all but stopped moving, or has all but reached zero."""
        nothing = self._low <= 0 and abs(point.value) < 1e-9 * (self._high - self._low)
        return nothing or bool(abs(unit[-1]) < tolerance * self.scale(point.where)[-1])

    def _has_emptied(self, point: Point, unit: Array) -> bool:
        """Whether the branch has crept up to the edge, where another one crosses it."""
        if self._falling(point, unit, 1e-60).any():
            return True
        return self._falling(point, unit, 2e-4).any() and self._stands(point, unit, 1e-4)

    def _is_smooth(self, point: Point, following: Point, guess: Array, step: float) -> bool:
        scale = self.scale(point.where)
        a, b = point.direction / scale, following.direction / scale
        # On one smooth curve the chord bisects the tangents. A jump to a parallel part does not.
        chord, middle = (following.where - point.where) / scale, a / norm(a) + b / norm(b)
        aside = norm(chord - middle * (chord @ middle) / (middle @ middle))
        return bool(
            (aside < 0.02 * norm(chord) or step < 1e-4)
            and a @ b > 0.985 * norm(a) * norm(b)
            and self._length(following.where - guess, point.where) < 0.3 * step
            and self._low <= following.value <= self._high
            and (following.state >= 0.05 * point.state)[~self._signed].all()
            and (abs(following.spectrum.growing - point.spectrum.growing) < 3 or step < 1e-3)
        )

    def _advance(self, guess: Array, direction: Array) -> Point | None:
        across = direction
        if guess[-1] in (self._low, self._high):
            across = np.append(np.zeros(len(guess) - 1), 1.0)
        landed = self._correct(guess, across, self.scale(guess))
        if landed is not None and across is not direction:
            landed[-1] = guess[-1]
        return None if landed is None else self._point(landed, direction)

    def _correct(self, guess: Array, across: Array, scale: Array) -> Array | None:
        """Newton's method, within the plane through the guess at right angles to `across`."""
        where = guess.copy()
        for _ in range(12):
            if (system := self._bordered(where, across, scale)) is None:
                return None
            by_parameter = system[0][:-1, -1] / scale[-1]
            change = scaled_solve(system[0], np.append(system[1], 0.0))
            where[self._moving] -= change * scale[self._moving]
            if np.abs(change).max() < 1e-9:
                break
        steady, state = self._at(where[-1]), where[:-1]
        if not (off := steady.misfit(state) > 1e-8).any():
            return where
        # In a rate such as (p - 1) x, the parameter's own last digit may be all that is left.
        rounding = 1e-15 * np.abs(by_parameter * where[-1])
        return where if (np.abs(steady.residual(state)) <= rounding)[off].all() else None

    def _point(self, where: Array, onward: Array) -> Point | None:
        scale = self.scale(where)
        if (system := self._bordered(where, onward, scale)) is None:
            return None
        direction = np.zeros_like(where)
        unit = np.append(np.zeros(len(system[1])), np.abs(system[0][-1]).max())
        direction[self._moving] = scaled_solve(system[0], unit) * scale[self._moving]
        steady = self._at(where[-1])
        spectrum = steady.spectrum(where[:-1])
        if not np.isnan(spectrum.values).any():  # a rate that jumps at the edge outweighs any slope
            spectrum = steady.spectrum_inside(where[:-1]) or spectrum
        return Point(where, direction, spectrum)

    def _bordered(self, where: Array, across: Array, scale: Array) -> tuple[Array, Array] | None:
        state, value = where[:-1], float(where[-1])
        steady = self._at(value)
        nudge = 1e-7 * (min(scale[-1], value) if value > 0 and self._low >= 0 else scale[-1])
        nudge = max(nudge, 1e-9 * abs(value))
        nudge *= -1 if value + nudge > self._high else 1
        with np.errstate(all="ignore"):
            residual = steady.residual(state)
            by_parameter = (self._at(value + nudge).residual(state) - residual) / nudge
            slopes = np.column_stack([steady.slopes(state), by_parameter])[:, self._moving]
            # Differences of what is only rounding must not pass for a slope.
            noise = 1e-15 * np.abs(slopes[:, :-1]) @ np.abs(state[self._moving[:-1]]) / abs(nudge)
            slopes[np.abs(by_parameter) < noise, -1] = 0.0
        matrix = np.vstack([slopes * scale[self._moving], (across / scale)[self._moving]])
        return (matrix, residual) if np.isfinite(matrix.sum() + residual.sum()) else None

    def scale(self, where: Array) -> Array:
        """What counts as a unit of length. It shrinks near zero, to miss nothing there."""
        span, value, levels = self._high - self._low, abs(where[-1]), np.abs(where[:-1])
        # A range of several decades is crossed in proportion, so that its low end is not rushed.
        reach = value if self._low > 0 else max(_NEAR_ZERO * value, 1e-3 * span)
        floor = np.where(levels > 0, np.minimum(self._floor, _NEAR_ZERO * levels), self._floor)
        floor = np.where(self._signed, self._floor, floor)
        return np.append(np.maximum(levels, floor), min(span / _SPAN, max(reach, self._low)))

    def _length(self, change: Array, where: Array) -> float:
        return float(np.abs(change / self.scale(where)).max())
