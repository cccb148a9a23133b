"""The stable state that a model's initial values lead to, found quickly enough for a fit."""

from __future__ import annotations

import math
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np

from compartmental.analysis.equilibria.finding import steady_states
from compartmental.analysis.equilibria.frozen import starting_from
from compartmental.analysis.equilibria.steady_state import Steady, conserved_weights, weights_under
from compartmental.blocks.block import FrozenMap
from compartmental.engine.fields import dense, right_hand_side
from compartmental.engine.trajectory import Trajectory, make_request
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System
from compartmental.errors import SolverError

_MOST_SPANS, _MOST_SWINGING, _MOST_NUDGES, _MOST_PERIODS = 24, 2, 8, 5000
_NEAR, _FAINT, _GONE = 0.05, 1e-6, 1e-9


class Attraction:
    """Follows a system that does not depend on time.

    Args:
        awaited: Compartments that are filled later. If they are empty, they stay so, however
            readily they would grow.
    """

    def __init__(self, system: System, given: Given, awaited: Collection[int]) -> None:
        self._steady = Steady(system, given, 0.0, system.cached(weights_under, FrozenMap()))
        self._lowest = np.where(self._steady.signed, -np.inf, 0.0)
        with np.errstate(all="ignore"):
            present = self._filled_from(self._steady.initial != 0) if awaited else True
            seeded = present | np.isin(np.arange(len(system.states)), list(awaited))
            self.later = self._filled_from(seeded) & ~present if awaited else ~seeded

    def limit(self) -> Array | None:
        """None if there is no stable state to be found."""
        state: Array | None = self._steady.initial
        with np.errstate(all="ignore"), suppress(SolverError):
            for _ in range(_MOST_NUDGES):
                if state is None or (state := self._followed(state)) is None:
                    break
                if self.is_stable(state):
                    exact = self._steady.refine(state)  # which takes out any drift in the totals
                    return state if exact is None else exact
                state = self._nudged(state)
        found = steady_states(self.within_totals(), known=[]).states
        return next(filter(self.admits, found), None)

    def admits(self, state: Array) -> bool:
        """Whether the model could start at this steady state."""
        return not state[self.later].any() and self.is_stable(state)

    def within_totals(self) -> Steady:
        system, given = self._steady.system, self._steady.given
        return Steady(system, given, 0.0, conserved_weights(system, given, 0.0))

    def is_stable(self, state: Array) -> bool:
        """Whether nothing grows. A state on a continuum counts."""
        return not self._steady.spectrum(state, self._slopes(state)).growing

    def _slopes(self, state: Array) -> Array:
        """The Jacobian, without what is awaited or would come with it."""
        with np.errstate(all="ignore"):
            matrix = self._steady.slopes_inside(state)[0]
        matrix[self.later] = matrix[:, self.later] = 0.0
        return np.nan_to_num(matrix, posinf=0, neginf=0)

    def _filled_from(self, occupied: Any) -> Any:
        """These compartments, and all that they would fill."""
        sizes = self._steady.initial_sizes
        while (more := (self._steady.field(0.0, occupied * sizes) > 0) & ~occupied).any():
            occupied = occupied | more
        return occupied

    def _followed(self, state: Array) -> Array | None:
        """A steady state that is stable, or that the solution cannot leave by itself."""
        system, given = self._steady.system, self._steady.given
        speeds = np.abs(
            np.nan_to_num(dense(self._steady.field.jacobian(0.0, state)), posinf=0, neginf=0)
        )
        span = 30 / (np.sqrt(speeds * speeds.T).max() or 1.0)
        has_corners = system.cached(right_hand_side).has_corners
        peaks, swinging = np.abs(state), 0
        for _ in range(_MOST_SPANS):
            request = make_request(span, rtol=1e-8, points=128)
            path = Trajectory(system, starting_from(system, given, state), request).states
            peaks, path = np.maximum(peaks, np.abs(path).max(axis=0)), path[64:]
            state, spread = np.maximum(path[-1], self._lowest), np.ptp(path, axis=0)
            faint = np.abs(state) <= _FAINT * peaks
            if ((spread <= _NEAR * np.abs(state)) | faint).all():
                fading = faint & (np.abs(state) <= np.abs(path[0]))
                gone = fading & (np.abs(state) <= _GONE * peaks)
                rest = self._polished(np.where(gone, 0.0, state), span, peaks)
                if rest is not None:
                    gaps = np.abs(rest - state)
                    if (gaps <= 1e-7 * np.abs(state)).all():
                        return rest
                    if ((gaps <= _NEAR * np.abs(state)) | fading).all() and self.is_stable(rest):
                        return rest
                elif has_corners and (spread <= 1e-9 * np.abs(state)).all():
                    break  # it is held at a jump in a rate, where the flows do not balance
            turns = (np.diff(np.sign(np.diff(path, axis=0)), axis=0) != 0).sum(axis=0)
            if (turns[(spread > 1e-5 * peaks)] >= 5).any():
                # Oscillations that die away slowly lie around the state that they lead to.
                rest = self._polished(path.mean(axis=0), span, peaks)
                if rest is not None and self.is_stable(rest):
                    return rest
                if (swinging := swinging + 1) > _MOST_SWINGING:
                    break
            if peaks.max() > 1e100:
                break
            span *= 4
        return None

    def _polished(self, state: Array, span: float, peaks: Array) -> Array | None:
        """By long implicit Euler steps, which are Newton's method but keep each conserved sum."""
        field = self._steady.field
        for _ in range(20):
            rates, matrix = field(0.0, state), dense(field.jacobian(0.0, state))
            moving = (state != 0) | (rates != 0)
            matrix = np.eye(len(state)) / (30 * span) - matrix
            step = np.zeros_like(state)
            try:
                step[moving] = np.linalg.solve(matrix[np.ix_(moving, moving)], rates[moving])
            except np.linalg.LinAlgError:
                return None
            before, state = state, state + step
            if not (state >= self._lowest - _FAINT * peaks).all():
                return None
            state = np.maximum(state, self._lowest)
            state[(np.abs(state) < 1e-14 * peaks) & (np.abs(state) < 0.5 * np.abs(before))] = 0.0
            rounding = 1e-15 * peaks * self._steady.signed
            if (np.abs(state - before) <= 1e-12 * np.abs(state) + rounding).all():
                return state
        return state if (self._steady.misfit(state)[: len(state)] <= 1e-13).all() else None

    def _nudged(self, state: Array) -> Array | None:
        """A little along the mode that grows fastest, which changes no conserved sum."""
        values, modes = np.linalg.eig(self._slopes(state))
        mode: Any = modes[:, values.real.argmax()]
        sizes = np.where(state != 0, np.abs(state), self._steady.sizes(state))
        mode = (mode / (mode / sizes)[np.abs(mode / sizes).argmax()]).real
        mode[np.abs(mode) < 1e-12 * sizes] = 0.0
        if mode[(state == 0) & ~self._steady.signed].sum() < 0:
            mode = -mode
        return np.maximum(state + 1e-3 * mode, self._lowest) if np.isfinite(mode).all() else None


def end_of_lap(system: System, time: float, period: float) -> float:
    """Short of any event at `time`."""
    return time - 1e-12 * max(abs(time), period) * bool(system.blueprint.events)


def on_the_cycle(system: System, given: Given, time: float, period: float) -> Given | None:
    """Where the period that ends at `time` leads, if it is run again and again.

    The values hold the state, and what events have set. An event at `time` has yet to act.
    """
    end = end_of_lap(system, time, period)
    slots = [system.slot[name] for name in system.blueprint.reassigned]
    state = np.array(system.initial_state(given), dtype=float)
    lowest = [-np.inf if c.signed else 0.0 for c in system.blueprint.compartments.values()]
    peaks, least, patience = np.abs(state), np.inf, 0
    for _ in range(_MOST_PERIODS):
        request = make_request(end, None, time - period, 1e-7 if least > 1e-4 else 1e-11, points=2)
        run = Trajectory(system, starting_from(system, given, state), request)
        before, state = state, np.maximum(run.states[-1], lowest)
        earlier, given = given, run.handover().given if slots else given
        is_set = all(math.isclose(given[at], earlier[at], rel_tol=1e-10) for at in slots)
        peaks = np.maximum(peaks, np.abs(state))
        fading = (np.abs(state) < 1e-13 * peaks) & (np.abs(state) <= np.abs(before))
        sizes = np.maximum(np.abs(state), np.abs(before))
        change = (np.abs(state - before)[~fading] / sizes[~fading].clip(1e-300)).max(initial=0)
        if change < 1e-10 and is_set:
            return starting_from(system, given, np.where(fading, 0.0, state))
        least, patience = (change, 0) if change < 0.9 * least else (least, patience + 1)
        if patience > _MOST_PERIODS // 10 or peaks.max() > 1e100:
            break
    return None
