"""The sensitivities of one run, for any of its outputs."""

from __future__ import annotations

import math
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.compiled.jit import Declined
from compartmental.engine.compiled.machines import Control
from compartmental.engine.compiled.stepper import CompiledStepper
from compartmental.engine.diagnosis import Inconclusive
from compartmental.engine.discontinuities import Discontinuities, Regime
from compartmental.engine.driver import solve
from compartmental.engine.highs import highs
from compartmental.engine.scipy_stepper import SciPyStepper
from compartmental.engine.solution import shown
from compartmental.engine.stepping import Stepper, smallest_scale
from compartmental.engine.trajectory import Request
from compartmental.engine.variational.corners import stopping_at_corners
from compartmental.engine.variational.course import VariationalCourse
from compartmental.engine.variational.refusals import NoSensitivities, refuse_unsuited
from compartmental.engine.variational.stepper import Piece, Shape
from compartmental.engine.variational.straight import straight_run
from compartmental.engine.variational.tangents import Linearised
from compartmental.engine.variational.timing import NEAR
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System, check_value
from compartmental.equations.tape import Node
from compartmental.errors import CompartmentalError

_RTOL = 1e-9
_NUDGE, _AGREEMENT = 2e-8, 1e-4


class Reading(NamedTuple):
    values: Array
    """By output and time."""
    slopes: Array
    """By output, direction and time."""
    corners: dict[int, float]
    """For each direction in which a rise and a fall differ, the time from which they may."""


class Sensitivities:
    """One run, and how it changes as the given values move along each row of `directions`.

    Where two things coincide and a direction pulls them apart, the run is solved again a hair to
    each side. Its slopes are then those for a rise, if the bounds allow one.

    Args:
        integrated: Outputs whose running totals are solved for too, for `of_integral`.
    """

    def __init__(
        self,
        system: System,
        given: Given,
        request: Request,
        directions: Array,
        integrated: tuple[str, ...] = (),
    ) -> None:
        system.cached(refuse_unsuited, ())
        system = system.cached(stopping_at_corners)
        integrands = system.cached(_observed, integrated)
        system.cached(refuse_unsuited, integrands)
        self.system, self.given, self.request = system, given, request
        self._directions, self._integrands = directions, integrands
        initial = system.initial_state(given)
        self._scale = smallest_scale(initial)
        self._present = np.array([*given[: len(system.settable) - len(initial)], *initial])
        if np.isnan(self._present).any():
            self._present[: -len(initial)] = list(system.parameter_values(given).values())
        # Each is solved for as the effect of doubling, which is in the compartments' own units.
        self._units = np.array([_doubling(self._present, row) for row in directions])
        self._solve()

    def __reduce__(self) -> tuple[Any, ...]:
        return Sensitivities, (self.system, self.given, self.request, self._directions)

    @property
    def tied(self) -> list[int]:
        """The directions that pull apart two things that coincide."""
        return [at for at, time in enumerate(self._ties.tolist()) if time == time]

    def of(self, outputs: tuple[str, ...]) -> Reading:
        """Some quantities or fluxes, at the requested times."""
        nodes = self.system.cached(_observed, outputs)
        values, slopes = self._read(nodes, self.request.times)
        corners = {}
        for at, sides in self._sides.items():
            readings = [side._read(nodes, self.request.times) for side in sides.values()]
            # At the very time of a stop that moves, a result is from after the stop.
            lags = self._lags(self.request.times)[:, at]
            first, last = readings[0][1][:, at], readings[-1][1][:, at]
            slopes[:, at] = np.where(lags > 0, last, first)
            size = np.abs(values).max(axis=1, keepdims=True)
            steepest, unit = np.abs(first).max(axis=1, keepdims=True), self._units[at]
            differs = np.abs(first - last) > _AGREEMENT * steepest + 1e-7 * size / unit
            for moved, _ in readings:
                differs |= np.abs(moved - values) > _AGREEMENT * (size + steepest * unit)
            if differs[:, lags == 0].any() or any(at in side.tied for side in sides.values()):
                corners[at] = float(self._ties[at])
        return Reading(values, slopes, corners)

    # Measures of the whole run. Each slope is NaN where there may be a corner.

    def of_final(self, output: str) -> Array:
        node, end = self.system.observed(output), np.array([self.request.end])
        return self._unless_tied(self._read((node,), end)[1][0, :, 0], end)

    def of_integral(self, which: int, after: float) -> Array:
        """Of one of the integrated outputs."""
        limits = np.array([max(after, self.request.start), self.request.end])
        place = which - len(self._integrands)
        parts = [piece.at(limits[part])[1][:, place] for piece, part in self._split(limits)]
        return self._unless_tied(np.diff(np.hstack(parts))[:, 0] / self._units, limits)

    def of_peak(self, output: str, after: float) -> Array:
        node = self.system.observed(output)
        height, time = self._stepper.solution().peak(node, after)
        slopes, is_flat = self._at_a_high(node, time, after)
        if not is_flat:
            return np.full(len(slopes), math.nan)
        limits = np.array([max(after, self.request.start), self.request.end])
        slopes = self._unless_tied(slopes, limits)
        # Where it is as high at other times, each of them must move alike.
        times = self.request.times[self.request.times >= after]
        [values], [others] = self._read((node,), times)
        is_level = (np.abs(values - height) <= 1e-12 * abs(height)) & ~self._lags(times).any(axis=1)
        gaps = np.abs(others[:, is_level].T - slopes) * self._units
        return np.where((gaps > 1e-7 * abs(height)).any(axis=0), math.nan, slopes)

    def of_highs(self, output: str, edges: Array) -> Array:
        """Of the highest value between each two edges: a row for each."""
        node = self.system.observed(output)
        _, times = highs(self._stepper.solution(), node, edges)
        slopes = self._read((node,), times)[1][0].T
        for at in np.flatnonzero(self._lags(times).any(axis=1)).tolist():
            slopes[at], _ = self._at_a_high(node, times[at], edges[0])
        return self._unless_tied(slopes, edges[[0, -1]])

    def _at_a_high(self, node: Node, time: float, after: float) -> tuple[Array, bool]:
        """Its slopes, and whether it lies at a stop, at a limit or where the node turns."""
        pieces, span = self._stepper.pieces, self.request.end - self.request.start
        stops = [
            stop
            for stop in (self.request.start, self.request.end, *self._stops)
            if abs(stop - time) <= 1e-9 * span
        ]
        moment = np.array(stops[:1] or [time])
        ends = [piece.since for piece in pieces[1:]] + [math.inf]
        near = [
            piece
            for piece, end in zip(pieces, ends, strict=True)
            if piece.steps.edges[0] <= moment[0] <= end and (end > after or moment[0] > after)
        ]
        motions = (self._motion(piece, node, moment) for piece in near)
        height, slopes, rate = max(motions, key=lambda motion: motion[0])
        is_fixed = bool(stops) or moment[0] in (after, self.request.end)
        is_flat = is_fixed or abs(rate) * span <= 1e-4 * abs(height)
        return (slopes + rate * self._lags(moment)[0]) / self._units, is_flat

    def _unless_tied(self, slopes: Array, limits: Array) -> Array:
        is_clear = np.isnan(self._ties) & ~self._lags(limits).any(axis=0)
        return np.where(is_clear, slopes, math.nan)

    def _motion(self, piece: Piece, node: Node, moment: Array) -> tuple[float, Array, float]:
        """A node's value, its slopes, and its rate of change in time."""
        state, slopes = (x[..., 0] for x in piece.at(moment))
        output, at = (
            self.system.cached(_converted, piece.regime, (node,)),
            (moment[0], state, piece.inputs),
        )
        rates = self.system.cached(Linearised, tuple(piece.regime.field.outputs)).values(*at)
        [[rate]] = output.changes(*at, (rates[None], 0 * piece.given[:1], np.ones(1)))
        changes = output.changes(*at, (slopes, piece.given, np.zeros(len(slopes))))
        return output.values(*at)[0], changes[:, 0], rate

    def _lags(self, times: Array) -> Array:
        """By time and direction, that of any stop at that time."""
        lags = np.zeros((len(times), len(self._units)))
        for stop, lag in self._stops.items():
            is_now = np.abs(times - stop) <= NEAR * abs(stop)
            lags[is_now] = np.where(lag != 0, lag, lags[is_now])
        return lags

    def _split(self, times: Array) -> list[tuple[Piece, slice]]:
        pieces = self._stepper.pieces
        cuts = [*times.searchsorted([piece.since for piece in pieces]).tolist(), len(times)]
        parts = zip(pieces, cuts, cuts[1:], strict=False)
        return [(piece, slice(first, last)) for piece, first, last in parts if first < last]

    def _read(self, nodes: tuple[Node, ...], times: Array) -> tuple[Array, Array]:
        values = np.empty((len(nodes), len(times)))
        slopes = np.empty((len(nodes), len(self._units), len(times)))
        for piece, part in self._split(times):
            states, changes = piece.at(times[part])
            inputs: list[Any] = piece.inputs.copy()
            inputs[piece.regime.dynamics.epoch_slot] = times[part]
            outputs = self.system.cached(_converted, piece.regime, nodes)
            values[:, part], slopes[:, :, part] = outputs.along(
                times[part], shown(states), inputs, (shown(changes), piece.given, 0.0)
            )
        return values, slopes / self._units[:, None]

    @cached_property
    def _sides(self) -> dict[int, dict[float, Sensitivities]]:
        """For each tied direction, the runs a hair above and below that can be made."""
        found: dict[int, dict[float, Sensitivities]] = {}
        for at in self.tied:
            row, problem = self._directions[at], None
            for sign in (1.0, -1.0):
                moved = self._present + sign * _NUDGE * self._units[at] * row
                given = np.where(row != 0, moved, self.given).tolist()
                try:
                    for slot in np.flatnonzero(row).tolist():
                        check_value(self.system.settable[slot], given[slot])
                    self.system.validate(given)
                    side = Sensitivities(self.system, given, self.request, self._directions)
                    found.setdefault(at, {})[sign] = side
                except CompartmentalError as error:
                    problem = error
            if at not in found:
                raise NoSensitivities(f"A value can move neither up nor down: {problem}")
        return found

    def _solve(self) -> None:
        system, tolerances = self.system, self.request.tolerances
        if self.request.engine != "scipy":
            field = system.cached(Discontinuities).regime().field
            control = Control.first(
                tolerances._replace(rtol=tolerances.rtol or _RTOL), self._scale, field
            )
            with suppress(*() if self.request.engine == "compiled" else (Declined, Inconclusive)):
                while True:
                    self._solve_with(CompiledStepper(control, self._scale))
                    peaks = self._stepper.peaks
                    faintest = peaks[peaks > 0].min(initial=math.inf)
                    if field.large or not control.is_too_coarse_for(faintest):
                        return
                    control = control.fitted_to(faintest)
        self._solve_with(SciPyStepper(tolerances, self._scale))

    def _solve_with(self, stepper: Stepper) -> None:
        system, span = self.system, (self.request.start, self.request.end)
        parameters = len(system.blueprint.parameters)
        reassigned = {system.slot[name] for name in system.blueprint.reassigned}
        moved = tuple(
            tuple(at for at in range(parameters) if row[at] or at in reassigned)
            for row in self._directions.tolist()
        )
        directions = self._directions * self._units[:, None]
        shape = Shape(moved, self._integrands)
        self._stops: dict[float, Array] = {}
        self._ties = np.full(len(directions), math.nan)
        found = straight_run(system, self.given, span, directions, shape, stepper)
        if found is None:
            course = VariationalCourse(system, self.given, span, directions, shape, stepper)
            solve(course, course)
            found, self._stops, self._ties = course.stepper, course.lags, course.ties
        self._stepper = found


def _doubling(present: Array, direction: Array) -> float:
    """How far to go for some value to double, or for one that is zero to reach 1."""
    moved: list[tuple[float, float]] = [
        (abs(x), abs(by)) for x, by in zip(present.tolist(), direction.tolist(), strict=True) if by
    ]
    return min((x / by for x, by in moved if x), default=1 / max([by for _, by in moved] or [1.0]))


def _observed(system: System, outputs: tuple[str, ...]) -> tuple[Node, ...]:
    return tuple(map(system.observed, outputs))


def _converted(system: System, regime: Regime, nodes: tuple[Node, ...]) -> Linearised:
    return Linearised(system, tuple(regime.convert(nodes)))
