"""One run of a model: what was asked, and the numbers that answer it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any, Literal, NamedTuple, TypeVar, cast

import numpy as np

from compartmental.blocks.expressions import as_count, as_number
from compartmental.dates import NO_CALENDAR, Calendar
from compartmental.engine.compiled.control import Register
from compartmental.engine.compiled.jit import Declined, hurried
from compartmental.engine.compiled.machines import Control, Runner
from compartmental.engine.compiled.plain_driver import can_drive, drive_plainly
from compartmental.engine.compiled.shortcut import Shortcut
from compartmental.engine.compiled.stepper import CompiledStepper
from compartmental.engine.compiled.transcript import Transcript
from compartmental.engine.depths import Lost
from compartmental.engine.diagnosis import Inconclusive
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.driver import SingleCourse, solve
from compartmental.engine.fields import LARGE_STATES
from compartmental.engine.progress import run_ended
from compartmental.engine.resuming import Handover
from compartmental.engine.scipy_stepper import SciPyStepper
from compartmental.engine.solution import GONE, Solution
from compartmental.engine.stepping import HELD, Tolerances, are_alike, smallest_scale
from compartmental.equations.delays import pasts_in
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, Node, ordered
from compartmental.errors import ModelError, SolverError

Engine = Literal["auto", "scipy", "compiled"]
T = TypeVar("T")
DEFAULT_POINTS = 501
_HURRIED_RUNS = 2
"""A model that is run more often than this is worth optimising."""
_FIRST_ROOM = 2**20
DUST = 1e-6
"""The share of its peak by which a fixed stay may seem to go below zero."""


class Request(NamedTuple):
    start: float
    end: float
    times: Array
    tolerances: Tolerances = Tolerances()
    engine: str = "auto"


def make_request(
    until: object,
    times: object = None,
    start: object = 0.0,
    rtol: object = None,
    atol: object = None,
    engine: str = "auto",
    points: int = DEFAULT_POINTS,
    calendar: Calendar = NO_CALENDAR,
) -> Request:
    """Check what a user asked of a run."""
    until, times = calendar.time(until, "The end of a run"), calendar.times(times)
    first = as_number(calendar.time(start, "The start of a run"), "The start of a run")
    if engine not in ("auto", "scipy", "compiled"):
        raise ModelError(f"The engine must be 'auto', 'scipy' or 'compiled', but got {engine!r}.")
    tolerances = Tolerances(_tolerance(rtol, "rtol", 1e-13), _tolerance(atol, "atol", 1e-300))
    if times is None:
        if until is None:
            raise ModelError(
                "Say how long to run, with until (as in simulate(100)) or times=[...], or give the "
                "model a horizon."
            )
        last = as_number(until, "The end of a run (for a list, use times=)")
        if last <= first:
            raise ModelError(f"A run must end after its start, {first:g}, but ends at {last:g}.")
        count = as_count(points, "points", least=2)
        return Request(first, last, _evenly_spaced(first, last, count).copy(), tolerances, engine)
    grid = as_times(times)
    last = float(grid[-1]) if until is None else as_number(until, "The end of a run")
    if grid[0] < first or grid[-1] > last:
        raise ModelError(
            f"The times, {grid[0]:g} to {grid[-1]:g}, must lie between the start, {first:g}, and "
            f"the end, {last:g}. Set start= or until= to include them."
        )
    return Request(first, last, grid, tolerances, engine)


@lru_cache(maxsize=1)
def _evenly_spaced(first: float, last: float, count: int) -> Array:
    grid = np.arange(count) * (last - first) / (count - 1) + first
    grid[-1] = last
    return grid


def as_times(times: Any) -> Array:
    try:
        raw = np.asarray(times)
        grid: Array = raw.astype(float)
    except (TypeError, ValueError, ModelError):
        raw = grid = np.empty(0)
    if grid.ndim != 1 or not grid.size or raw.dtype.kind not in "iufO":
        raise ModelError(f"The times must be a list of one or more numbers, but got {times!r}.")
    in_order = grid[1:] >= grid[:-1]
    if np.count_nonzero(in_order) < len(in_order) or not math.isfinite(
        grid.item(0) + grid.item(-1)
    ):
        if not np.isfinite(grid).all():
            raise ModelError(f"The times must be finite, but one is {grid[~np.isfinite(grid)][0]}.")
        at = int(np.argmin(in_order))
        raise ModelError(
            f"The times must be sorted in increasing order, but {grid[at + 1]:g} follows "
            f"{grid[at]:g}."
        )
    return grid


def burn_in(after: object, request: Request) -> float:
    """The time from which a peak or an integral counts."""
    if after is None:
        return -math.inf
    if (time := as_number(after, "The time in after=")) >= request.end:
        raise ModelError(
            f"after={time:g} leaves nothing of a run that ends at {request.end:g}. Run for longer."
        )
    return time if time > request.start else -math.inf


def _tolerance(value: object, name: str, least: float) -> float | None:
    if value is None:
        return None
    number = as_number(value, name)
    if number < least or (name == "rtol" and number >= 1):
        limit = " and below 1" if name == "rtol" else ""
        raise ModelError(f"{name} must be at least {least:g}{limit}, but got {number:g}.")
    return number


class Trajectory:
    """The states at the requested times, and the continuous solution behind them.

    Attributes:
        engine: The one that ran, and `methods` the integration methods that it used.
        earlier: What it took over from the run that it continues, if it continues one.
        least: A value that no compartment went below at any step.
        lost: The compartments that fell out of reach, and whose return changes the result.
    """

    def __init__(
        self,
        system: System,
        given: Given,
        request: Request,
        earlier: Handover | None = None,
        hold: float = HELD,
    ) -> None:
        self.earlier = earlier
        self.system, self.given, self.request, self._hold = system, given, request, hold
        self._initial = system.initial_state(given)
        self.scale = smallest_scale(self._initial)
        self._solution: Solution | None = None
        self._control: Control | None = None
        self._course: SingleCourse | None = None
        self._is_plain = False
        self.lost: list[Lost] = []
        self._has_returned = False
        self._stops_at_floors = False
        self._habits = habits = system.cached(_Habits)
        self._is_early, self._room = habits.runs < _HURRIED_RUNS, habits.room_for_steps
        habits.runs, habits.reads_steps = habits.runs + 1, False
        self._solving(self._run, request.engine)
        self.engine = "scipy" if self._control is None else "compiled"
        if system.passages:
            self._clear_dust()
        if self._has_returned and hold:
            self.lost += self._lost_beyond_floats()

    def __getstate__(self) -> dict[str, Any]:
        # They are larger than they are slow to make again.
        return self.__dict__ | {"_solution": None, "_course": None}

    @property
    def solution(self) -> Solution:
        self._habits.reads_steps = True
        if self._solution is None and self._is_plain:
            self._room = math.inf
            transcript = self._solving(self._transcribe, self.request.times[:0])
            self._solution = transcript.solution if transcript else None
        if self._solution is None:
            self._solve()
        return cast(Solution, self._solution)

    def handover(self) -> Handover:
        if self._course is None:
            self._solve()
        return Handover(cast(SingleCourse, self._course), self.given, self.earlier)

    def _solving(self, work: Callable[..., T], *args: Any) -> T:
        try:
            if not self._is_early:
                return work(*args)
            with hurried():
                return work(*args)
        finally:
            run_ended()

    def _transcribe(self, times: Array) -> Transcript | None:
        """By one of the quick ways, if either will do."""
        system, span = self.system, self.request[:2]
        if self.earlier is not None or self._stops_at_floors or span[0] == span[1]:
            return None
        asked = span, times, cast(Control, self._control), self._room
        if (shortcut := system.cached(Shortcut)).applies:
            return shortcut.run(self.given, self._initial, *asked)
        return drive_plainly(system, self.given, *asked) if system.cached(can_drive) else None

    @property
    def _dynamics(self) -> Discontinuities:
        return self.system.cached(Discontinuities, *[True] * self._stops_at_floors)

    def _run(self, engine: str) -> None:
        """A run that stalls may have to slide along a step of a floor, or need another solver."""
        self._control, self._solution, self._is_plain = None, None, False
        try:
            if engine == "scipy":
                self._read(self._solve())
            else:
                self._run_compiled()
        except (Declined, Inconclusive) as error:
            if isinstance(error, Inconclusive) and self._may_slide_on_a_floor():
                self._stops_at_floors = True
                self._run(engine)
            elif engine == "auto":
                self._run("scipy")
            else:
                raise

    def _may_slide_on_a_floor(self) -> bool:
        if self._stops_at_floors or self._dynamics.pasts:
            return False
        return any(node.op == "floor" for node in ordered(self._dynamics.derivatives, mask=STATE))

    def stepper(self) -> SciPyStepper | CompiledStepper:
        """A new one, which takes the steps that this run takes."""
        if self._control is None:
            return SciPyStepper(self.request.tolerances, self.scale, hold=self._hold)
        return CompiledStepper(self._control, self.scale)

    def _solve(self) -> SciPyStepper | CompiledStepper:
        (start, end, *_), stepper = self.request, self.stepper()
        self._course = SingleCourse(self._dynamics, self.given, start, end)
        if self.earlier is not None:
            self.earlier.apply(self._course)
        self._solution = self._solving(solve, self._course, stepper)
        return stepper

    def _read(self, stepper: SciPyStepper | CompiledStepper) -> None:
        size = len(self._initial)
        self.states = self.solution.states(self.request.times)[:, :size]
        self.least = min(float(s.steps.coefficients[:, 0].min()) for s in self.solution.segments)
        self.methods, self.lost = list(stepper.methods), [x for x in stepper.lost if x.state < size]
        self._has_returned = stepper.has_returned

    def _run_compiled(self) -> None:
        """Solve, and solve again if some compartment stayed too small for the first tolerance."""
        field = self._dynamics.regime().field
        control = Control.first(self.request.tolerances, self.scale, field, self._hold)
        runner: Runner | None
        while True:
            self._control, self._solution = control, None
            transcript = self._transcribe(self.request.times)
            self._is_plain = transcript is not None and not self._dynamics.pasts
            if transcript is not None:
                runner, self._solution = transcript.runner, transcript.solution
                self.least, self._has_returned = runner.memory[Register.LEAST], runner.has_returned
                self.states = transcript.states[:, : len(self._initial)]
                self.methods = list(runner.methods)
            else:
                self._read(stepper := cast(CompiledStepper, self._solve()))
                runner = stepper.runner
            if runner is None or not control.is_too_coarse_for(runner.faintest):
                return
            control = control.fitted_to(runner.faintest)

    def _clear_dust(self) -> None:
        """A fixed stay that has just emptied holds the solver's error until it is next renewed."""
        members = [self.system.position[name] for p in self.system.passages for name in p.names]
        if self.states[:, members].min() < 0:
            amounts, highest = (
                self.states[:, members],
                self.checkpoints()[1][:, members].max(axis=0),
            )
            self.states[:, members] = np.where(amounts > -DUST * highest, amounts.clip(0), amounts)

    def _lost_beyond_floats(self) -> list[Lost]:
        """The truth lies between holding a vanishing amount at the limit, and dropping it."""
        with suppress(SolverError):
            dropped = Trajectory(self.system, self.given, self.request, self.earlier, hold=0.0)
            if are_alike(self.states, dropped.states).all():
                return []
        times, states = self.checkpoints()
        order = np.argsort(times, kind="stable")
        times, states = times[order], states[order]
        gaps, returns = [], []
        for at, amounts in enumerate(states.T):
            seen = np.flatnonzero(np.abs(amounts) > GONE)
            for last, back in np.column_stack([seen[:-1], seen[1:]])[np.diff(seen) > 1]:
                gaps.append(Lost(at, float(times[last + 1]), GONE))
                # What passes through zero, or is emptied outright, has not been lost.
                if (amounts[last] > 0) == (amounts[back] > 0) and amounts[last + 1 : back].any():
                    returns.append(gaps[-1])
        return returns or gaps

    def checkpoints(self) -> tuple[Array, Array]:
        """Times and states, in any order, that show what happened between the requested ones."""
        segments = self.solution.segments
        times = [s.steps.edges[:-1][s.steps.edges[:-1] <= s.end] for s in segments]
        size = len(self._initial)
        states = [
            s.steps.coefficients[: len(at), 0, :size] for s, at in zip(segments, times, strict=True)
        ]
        return np.concatenate([self.request.times, *times]), np.concatenate([self.states, *states])

    def moments(self) -> list[tuple[Given, float, Array]]:
        """The values in force, the time and the state, at each requested time."""
        times = self.request.times
        given = [self.given] * len(times)
        if self.system.blueprint.reassigned:
            given = list(self.solution.inputs(times))
        return list(zip(given, times.tolist(), self.states, strict=True))

    def values(self, node: Node) -> Array:
        """A node at the requested times."""
        if node.op == "state":
            return self.states[:, int(node.value)].copy()
        times = self.request.times
        if not (self._dynamics.surfaces or self.system.blueprint.reassigned or pasts_in([node])):
            [values] = evaluate_arrays([node], times, self.states.T, self.given)
            return np.broadcast_to(values, times.shape).astype(float)
        return self.solution.values(node, times)


class _Habits:
    """How a model has been used so far. That changes the time that a run takes, and no number."""

    def __init__(self, system: System) -> None:
        self.runs, self._is_small = 0, len(system.states) <= LARGE_STATES
        self.reads_steps = False
        """Whether a solution has been read since the last run. The next then keeps its steps."""

    @property
    def room_for_steps(self) -> float:
        """A first run keeps a few, since its code is not optimised and is slow to run again."""
        if self.reads_steps:
            return math.inf
        return _FIRST_ROOM if self._is_small and not self.runs else 0
