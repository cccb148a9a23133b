"""One run of a model: what was asked, and the numbers that answer it."""

from __future__ import annotations

from typing import Any, Literal, NamedTuple

import numpy as np

from compartmental.assembly.evaluation import Array, evaluate_arrays
from compartmental.assembly.system import Given, System
from compartmental.assembly.tape import Node
from compartmental.blocks.expressions import as_count, as_number
from compartmental.engine.driver import solve
from compartmental.engine.dynamics import Dynamics
from compartmental.engine.scipy_stepper import SciPyStepper
from compartmental.engine.solution import Solution
from compartmental.engine.stepping import Tolerances, smallest_scale
from compartmental.errors import ModelError

Engine = Literal["auto", "scipy", "compiled"]
DEFAULT_POINTS = 501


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
) -> Request:
    """Check what a user asked of a run."""
    first = as_number(start, "The start of a run")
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
        grid = np.arange(count) * (last - first) / (count - 1) + first
        grid[-1] = last
        return Request(first, last, grid, tolerances, engine)
    grid = as_times(times)
    last = float(grid[-1]) if until is None else as_number(until, "The end of a run")
    if grid[0] < first or grid[-1] > last:
        raise ModelError(
            f"The times, {grid[0]:g} to {grid[-1]:g}, must lie between the start, {first:g}, and "
            f"the end, {last:g}. Set start= or until= to include them."
        )
    return Request(first, last, grid, tolerances, engine)


def as_times(times: Any) -> Array:
    try:
        raw = np.asarray(times)
        grid: Array = raw.astype(float)
    except (TypeError, ValueError, ModelError):
        raw = grid = np.empty(0)
    if grid.ndim != 1 or not grid.size or raw.dtype.kind not in "iufO":
        raise ModelError(f"The times must be a list of one or more numbers, but got {times!r}.")
    in_order = grid[1:] >= grid[:-1]
    if not (in_order.all() and np.isfinite(grid[0] + grid[-1])):
        if not np.isfinite(grid).all():
            raise ModelError(f"The times must be finite, but one is {grid[~np.isfinite(grid)][0]}.")
        at = int(np.argmin(in_order))
        raise ModelError(
            f"The times must be sorted in increasing order, but {grid[at + 1]:g} follows "
            f"{grid[at]:g}."
        )
    return grid


def _tolerance(value: object, name: str, least: float) -> float | None:
    if value is None:
        return None
    number = as_number(value, name)
    if number < least or (name == "rtol" and number >= 1):
        limit = " and below 1" if name == "rtol" else ""
        raise ModelError(f"{name} must be at least {least:g}{limit}, but got {number:g}.")
    return number


class Trajectory:
    """The states at the requested times, and the continuous solution behind them."""

    def __init__(self, system: System, given: Given, request: Request) -> None:
        self.system, self.given, self.request = system, given, request
        if request.engine == "compiled":
            raise ModelError("There is no compiled engine in this version. Use engine='auto'.")
        self.engine = "scipy"
        self._solution: Solution | None = None
        self.states = self.solution.states(request.times)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_solution": None}  # it is larger than it is slow to make again

    @property
    def solution(self) -> Solution:
        if self._solution is None:
            start, end, _, tolerances, _ = self.request
            scale = smallest_scale(np.array(self.system.initial_state(self.given)))
            stepper = SciPyStepper(tolerances, scale)
            self._solution = solve(self.system, self.given, start, end, stepper)
        return self._solution

    def checkpoints(self) -> tuple[Array, Array]:
        """Times and states, in any order, that show what happened between the requested ones."""
        segments = self.solution.segments
        times = [segment.edges[:-1] for segment in segments]
        states = [s.steps.coefficients[: len(at), 0] for s, at in zip(segments, times, strict=True)]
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
        if self.system.cached(_keeps_its_inputs):
            [values] = evaluate_arrays([node], times, self.states.T, self.given)
            return np.broadcast_to(values, times.shape).astype(float)
        return self.solution.values(node, times)


def _keeps_its_inputs(system: System) -> bool:
    """Whether time, state and the given values are enough to work out any output."""
    return not system.cached(Dynamics).surfaces and not system.blueprint.reassigned
