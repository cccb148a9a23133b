"""Takes the sensitivities across a stop, whatever happens there.

A stop comes later by some *lag* as the values move. On arrival, a sensitivity s becomes s + f lag,
the change in the state at the moving stop. Events act on that by the chain rule. On leaving, f lag
is taken off again, with the rates f that then hold.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from compartmental.blocks.events import Event
from compartmental.blocks.quantities import Compartment
from compartmental.engine.discontinuities import Discontinuities, Regime
from compartmental.engine.driver import SingleCourse
from compartmental.engine.events import Lanes, Queued
from compartmental.engine.solution import Steps
from compartmental.engine.stepping import Stepper, Stretch
from compartmental.engine.variational.stepper import Piece, Shape, VariationalStepper, rates_in
from compartmental.engine.variational.tangents import Linearised, initial_values
from compartmental.engine.variational.timing import NEAR, Timetable, corners_of, margins_of
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System


class Postponed(NamedTuple):
    event: str
    due: float
    lag: Array
    changes: Array | None
    """In the values that it gives, if they were worked out as it was set off."""


class VariationalCourse(SingleCourse):
    """One run, with its changes along each row of `directions`, which move the given values.

    Attributes:
        stepper: It holds the results.
        lags: By the time of each stop.
        ties: For each direction, the first time at which it pulls apart two things that coincide,
            or NaN. Their order may matter, so its result is not to be trusted from then on.
    """

    def __init__(
        self,
        system: System,
        given: Given,
        span: tuple[float, float],
        directions: Array,
        shape: Shape,
        inner: Stepper,
    ) -> None:
        super().__init__(system.cached(Discontinuities), given, *span)
        self._lag, self._span = np.zeros(len(directions)), span[1] - span[0]
        self._given = directions
        self._moving = np.zeros((len(directions), len(self.point) + len(shape.integrands)))
        self._moving[:, : len(system.states)] = self._changes(system.cached(initial_values))
        self.stepper = VariationalStepper(system, shape, inner, self._moving, directions)
        self.lags: dict[float, Array] = {}
        self.ties = np.full(len(directions), math.nan)
        self._postponements: list[Postponed] = []
        self._worked_out: list[tuple[Array, Array]] = []

    def arrive(self, who: Lanes) -> None:
        if self.lags:
            self._catch_up()
        else:
            self._mind_corners(True)
        self.lags[self.now], self._worked_out = self._lag, []
        super().arrive(who)
        self._leave()
        self.stepper.stand(self.now, self.point, self.switches.regime, self.inputs.copy())
        self._applied_on_arrival = self.events_applied

    def steps(self, stretch: Stretch) -> Iterator[Steps]:
        """The driver's stepper, which it calls once all has happened at a stop."""
        self._leave()
        first = len(self.stepper.pieces)
        for steps in self.stepper.steps(stretch):
            pieces = self.stepper.pieces
            if self.events_applied > self._applied_on_arrival and len(pieces) == first + 1:
                # A result at this very time is from before what acts just after it.
                pieces[-1] = pieces[-1]._replace(since=math.nextafter(stretch.start, math.inf))
            yield steps

    def _catch_up(self) -> None:
        """Find the lag of the stop that the solver has reached."""
        now, stepper = self.now, self.stepper
        piece = stepper.pieces[-1]
        state, slopes = (x[..., 0] for x in piece.at(np.array([now])))
        stepper.totals = state[len(self.point) :]
        rates = self._rates(piece.regime).values(now, state, piece.inputs)
        lags = self.system.cached(Timetable).lags(now, piece.inputs, self._given)
        lags += [x.lag for x in self._postponements if self._is_now(x.due)]
        if self.dynamics.surfaces:
            lags += self._crossings(piece, state, slopes, rates)
        lags += [self._lag] * self._is_now(next(reversed(self.lags)))
        self._lag = lags[0] if lags else 0 * self._lag
        self._mind(lags)
        self._moving = slopes + np.outer(self._lag, rates)

    def _crossings(self, piece: Piece, state: Array, slopes: Array, rates: Array) -> list[Array]:
        """The lag of each surface that the run meets or leaves now."""
        margins, at = self.system.cached(margins_of, piece.regime), (self.now, state, piece.inputs)
        left, rounding = margins.values(*at).reshape(2, -1)
        by = np.vstack([slopes, rates]), np.vstack([self._given, 0 * self._given[0]])
        table = margins.changes(*at, (*by, np.append(0 * self._lag, 1.0))).T[: len(left)]
        changes, falls = table[:, :-1], -table[:, -1]
        # A run that rests on a surface is on neither side, and a direction may push it to one.
        sides = [piece.inputs[int(surface.side.value)] for surface in self.dynamics.surfaces]
        is_resting = np.array([sides[surface] == 0 for surface, _, _ in piece.regime.margins])
        self._tie(changes[is_resting & (left == 0)].any(axis=0))
        is_now = (falls > 0) & (left <= NEAR * (falls * abs(self.now) + 0.01 * rounding))
        return list(changes[is_now] / falls[is_now, None])

    def _leave(self) -> None:
        self._mind(self.system.cached(Timetable).lags(self.now, self.inputs, self._given))
        slopes = self._moving
        if self._lag.any():
            rates = self._rates(self.switches.regime).values(self.now, self.point, self.inputs)
            slopes = slopes - np.outer(self._lag, rates)
        self.stepper.slopes, self.stepper.given = slopes, self._given

    def _assigned(self, event: Event) -> Array:
        values = super()._assigned(event)
        self._worked_out.append(
            (values, self._changes(self.system.cached(_assignments, event.name)))
        )
        return values

    def _changes_in(self, values: Array) -> Array:
        return next(changes for known, changes in self._worked_out if known is values)

    def _postpone(self, entry: Queued, is_leaving: bool) -> Queued:
        event, delay = entry.event, self.system.cached(_delay, entry.event.name)
        due = self.now + delay.values(self.now, self.point, self.inputs)[0]
        lag = self._lag + self._changes(delay)[:, 0]
        changes = None if entry.values is None else self._changes_in(entry.values)
        self._postponements.append(Postponed(event.name, due, lag, changes))
        return super()._postpone(entry, is_leaving)

    def _apply(self, event: Event, who: Lanes, values: Array) -> None:
        changes = None
        for at, waiting in enumerate(self._postponements):
            if waiting.event == event.name and self._is_now(waiting.due):
                changes = self._postponements.pop(at).changes
                self._mind([waiting.lag])
                break
        changes = self._changes_in(values) if changes is None else changes
        was_clear = self.system.cached(corners_of).values(self.now, self.point, self.inputs) != 0
        super()._apply(event, who, values)
        self._moving, self._given = self._moving.copy(), self._given.copy()
        for target, change in zip(event.set, changes.T, strict=True):
            if isinstance(target, Compartment):
                self._moving[:, self.system.position[target.name]] = change
            else:
                self._given[:, self.system.slot[target.name]] = change
        self._mind_corners(was_clear)

    def _changes(self, of: Linearised) -> Array:
        return of.changes(self.now, self.point, self.inputs, (self._moving, self._given, self._lag))

    def _rates(self, regime: Regime) -> Linearised:
        rates = self.system.cached(rates_in, regime, self.stepper.shape.integrands)
        return self.system.cached(Linearised, rates)

    def _is_now(self, time: float) -> bool:
        return abs(time - self.now) <= NEAR * max(abs(time), 1e-3 * self._span)

    def _mind(self, lags: list[Array]) -> None:
        """Note the directions in which other causes of this stop have another lag."""
        for lag in lags:
            slack = 1e-6 * np.abs(lag) + 1e-9 * self._span
            self._tie(~(np.abs(lag - self._lag) <= slack))

    def _mind_corners(self, among: Lanes) -> None:
        """Note the directions that lead off a corner that the run is on."""
        corners = self.system.cached(corners_of)
        if corners.nodes:
            is_on = among & (corners.values(self.now, self.point, self.inputs) == 0)
            if is_on.any():
                self._tie(self._changes(corners)[:, is_on].any(axis=1))

    def _tie(self, directions: Lanes) -> None:
        self.ties[directions & np.isnan(self.ties)] = self.now


def _assignments(system: System, event: str) -> Linearised:
    return Linearised(system, tuple(system.lower(system.blueprint.events[event].set.values())))


def _delay(system: System, event: str) -> Linearised:
    return Linearised(system, (system.node(system.blueprint.events[event].delay or 0.0),))
