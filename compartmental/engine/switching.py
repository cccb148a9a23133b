"""Which side of each surface a run is on, and the moment at which that changes."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from compartmental.engine.discontinuities import PARALLEL, Discontinuities, Regime, Tie
from compartmental.engine.extrema import first_time, resolve
from compartmental.engine.solution import Segment
from compartmental.equations.evaluation import Array
from compartmental.equations.tape import Node

ROUNDING = 1e-14
COINCIDENT = 1e-9
"""Two crossings that are closer than this share of the time may be one."""
GRAZING = 1e-5
"""A slide ends on a tangent, and a solver's error can then seem to cross by this share."""


class Switches:
    """Keeps the sides, at the end of a run's inputs, in step with its state."""

    def __init__(self, dynamics: Discontinuities, inputs: list[float]) -> None:
        self._dynamics = dynamics
        self._inputs = inputs
        self._first = dynamics.epoch_slot + 1
        self._gaps = [math.nan] * len(dynamics.surfaces)
        self._sliding: set[int] = set()
        self._ties: list[Tie] = []
        self._leaving: dict[int, tuple[float, float]] = {}
        """The surfaces left on a tangent: when, and by how much their two sides' pushes differ."""
        self._limits: list[float] = []

    @property
    def regime(self) -> Regime:
        return self._dynamics.regime(tuple(sorted(self._sliding)), tuple(self._ties))

    def arrive(self, time: float, state: Array, crossed: list[int]) -> None:
        """Note where the solver stopped, and change sides where it stopped for a crossing."""
        gaps = self._measure(time, state)
        followers = {tie.follower for tie in self._ties}
        self._ties = [tie for tie in self._ties if tie.follower not in crossed]
        fresh = [surface for surface in crossed if surface not in self._sliding]
        for surface in fresh:
            self._leaving.pop(surface, None)
            # A kernel rounds in its own way, so a gap that it has passed may not yet show it here.
            before = 0.0 if surface in followers else self._inputs[self._first + surface]
            self._inputs[self._first + surface] = -before or _sign(gaps[surface])
            if (pin := self._dynamics.surfaces[surface].pin()) is not None:
                [state[pin[0]]] = self._evaluate([pin[1]], time, state)
        self._gaps = self._measure(time, state)
        for surface in fresh if self._dynamics.may_slide else ():
            if any(tie.follower == surface for tie in self._ties):
                continue
            twins = [] if surface in followers else self._twins(surface, time, state)
            regime = self._dynamics.regime(self.regime.sliding, (*self._ties, *twins))
            below, above = self._evaluate(list(regime.pushes(surface)), time, state)
            if below > 0 > above:
                self._sliding.add(surface)
                self._ties += twins
                self._take_side(surface, self._inputs[self._first + surface])
            elif min(abs(below), abs(above)) < GRAZING * abs(below - above):
                self._leaving[surface] = time, abs(below - above)

    def _twins(self, surface: int, time: float, state: Array) -> list[Tie]:
        """The surfaces that the run is on too, and that a slide along this one would keep it on."""
        surfaces, taken = self._dynamics.surfaces, {surface, *self._sliding}
        taken.update(tie.follower for tie in self._ties)
        others, found = [at for at in range(len(surfaces)) if at not in taken], []
        for other in filter(partial(self._dynamics.share_states, surface), others):
            motion = [self.regime.pushes(surface, at)[0] for at in (surface, other)]
            own, theirs = self._evaluate(motion, time, state)
            if abs(self._gaps[other]) < COINCIDENT * abs(theirs) * (abs(time) or 1.0):
                found.append(Tie(other, surface, math.copysign(1.0, own * theirs)))
        while found:
            regime = self._dynamics.regime(self.regime.sliding, (*self._ties, *found))
            a, b = self._evaluate(list(regime.pushes(surface)), time, state)
            kept = [
                tie
                for tie in found
                for c, d in [
                    self._evaluate(list(regime.pushes(surface, tie.follower)), time, state)
                ]
                if abs(a * d - b * c) <= PARALLEL * abs((a - b) * (c - d))
            ]
            if kept == found:
                break
            found = kept
        return found

    def _take_side(self, surface: int, side: float) -> None:
        self._inputs[self._first + surface] = side
        for follower, leader, sign in self._ties:
            if leader == surface:
                self._inputs[self._first + follower] = sign * side

    def settle(self, time: float, state: Array) -> None:
        """Take the side afresh wherever a gap has jumped, through an event or another switch."""
        for _ in self._gaps:  # one pass for each level at which conditions may be nested
            gaps = self._measure(time, state)
            jumped = [at for at, gap in enumerate(gaps) if gap != self._gaps[at]]
            if not jumped:
                break
            self._gaps = gaps
            for surface in jumped:
                self._sliding.discard(surface)
                self._ties = [tie for tie in self._ties if surface not in tie[:2]]
                self._inputs[self._first + surface] = _sign(gaps[surface])

    def depart(self, time: float, state: Array) -> bool:
        """Leave any surface that no longer holds the run, and set the limits to watch.

        Says whether it has left one.
        """
        if not self._gaps:
            return False
        before = len(self._sliding)
        for surface in sorted(self._sliding):
            below, above = self._evaluate(list(self.regime.pushes(surface)), time, state)
            if not below > 0 > above:
                for at in (surface, *(t.follower for t in self._ties if t.leader == surface)):
                    low, high = self._evaluate(list(self.regime.pushes(surface, at)), time, state)
                    self._leaving[at] = time, abs(low - high)
                self._sliding.remove(surface)
                self._take_side(surface, 1.0 if below > 0 else -1.0)
                self._ties = [tie for tie in self._ties if tie.leader != surface]
        # Rounding may leave a run a hair on the wrong side as it sets off.
        margins = self._evaluate([margin for _, margin, _ in self.regime.margins], time, state)
        self._limits = [margin if margin < 0 else 0.0 for margin in margins]
        return len(self._sliding) < before

    def watch(self) -> list[float]:
        """For a kernel that finds crossings itself: the limit and the slack of each margin."""
        rows = []
        for (surface, _, _), limit in zip(self.regime.margins, self._limits, strict=True):
            rows += [limit, GRAZING if surface in self._leaving else ROUNDING]
        return rows

    def crossed(self, slacks: list[float]) -> list[int]:
        """The surfaces that such a kernel has crossed, from the slacks that it hands back."""
        found = set()
        for (surface, _, _), slack in zip(self.regime.margins, slacks, strict=True):
            if abs(slack) == ROUNDING:
                self._leaving.pop(surface, None)
            if slack < 0:
                found.add(surface)
        return sorted(found)

    def first_crossing(self, segment: Segment) -> tuple[float, list[int]] | None:
        if not self._gaps:
            return None
        surfaces, margins, sizes = zip(*segment.regime.margins, strict=True)
        margin, level = segment.function(margins), segment.function(sizes)
        since, jumps = np.array([self._leaving.get(at, (0, 0)) for at in surfaces]).T[:, :, None]

        def size(times: Array) -> Array:
            """At a level of zero, only the flows since leaving it give the errors a scale."""
            sizes: Array = level(times) + jumps * (times - since)
            return sizes

        def excess(times: Array) -> Array:
            beyond: Array = np.array(self._limits)[:, None] - margin(times)
            return beyond

        samples = resolve(excess, segment.edges, lambda times: ROUNDING / 4 * level(times))
        times, heights = samples._replace(values=np.nan_to_num(samples.values)).maxima()
        slack = np.full(heights.shape, ROUNDING)
        for row in [row for row, surface in enumerate(surfaces) if surface in self._leaving]:
            is_clear = samples.values[row, :, 0] < -GRAZING * size(samples.lows)[row]
            slack[row, ~np.logical_or.accumulate(is_clear)] = GRAZING
            if is_clear.any():
                del self._leaving[surfaces[row]]
        for interval in np.flatnonzero((heights > 0).any(axis=0)):
            tries = np.sort(times[heights[:, interval] > 0, interval])
            beyond = excess(tries) > slack[:, interval, None] * size(tries)
            if beyond.any():
                watched = beyond.any(axis=1)
                exceeded = partial(_any_positive, excess, watched)
                time = first_time(exceeded, samples.lows[interval], tries[beyond.any(axis=0)][0])
                crossed = np.flatnonzero(watched & (excess(np.array([time]))[:, 0] > 0))
                return time, sorted({surfaces[at] for at in crossed})
        return None

    def _measure(self, time: float, state: Array) -> list[float]:
        return self._dynamics.gaps(time, state.tolist(), self._inputs) if self._gaps else []

    def _evaluate(self, nodes: list[Node], time: float, state: Array) -> list[float]:
        return self._dynamics.function(*nodes)(time, state.tolist(), self._inputs)


def _any_positive(function: Callable[[Array], Array], rows: Any, times: Array) -> Any:
    return (function(times)[rows] > 0).any(axis=0)


def _sign(gap: float) -> float:
    return 1.0 if gap > 0 else -1.0 if gap < 0 else gap
