"""Many runs of one small model at once, each in a vector lane, reduced to numbers as they go."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.quantities import (
    Compartment,
    Parameter,
    bounds_of,
)
from compartmental.engine.compiled.control import DONE, FAILED, RUNNING, Register
from compartmental.engine.compiled.machines import (
    LARGEST_UNROLLED,
    Control,
    refuse_unsupported,
)
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.rodas_kernel import rodas_kernel, rows_of
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.schedule import Schedule, Scheduler
from compartmental.engine.stepping import Tolerances, are_alike, sides_of
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered
from compartmental.errors import ModelError

Output = tuple[str, Node]
"""What to keep of a node: its "peak", its "integral" or its "final" value."""
_TRIES_PER_CALL, _MOST_CALLS = 1000, 50


class BatchResult(NamedTuple):
    values: Array
    """By output and point. NaN marks a point that must be run alone, to learn why or to finish."""
    negative: Any
    """Whether a compartment went below zero by more than the solver's error."""


def batch_for(system: System, outputs: tuple[Output, ...], width: int) -> Batch | None:
    """None where runs differ too much in their course to share lanes, or the model is large."""
    dynamics, blueprint = system.cached(Discontinuities), system.blueprint
    regime = dynamics.regime()
    timing = set(system.cached(Scheduler).slots)
    moves_its_stops = any(system.slot[name] in timing for name in blueprint.reassigned)
    if regime.field.large or dynamics.surfaces or dynamics.triggered or moves_its_stops:
        return None
    reduced = regime.convert([node for kind, node in outputs if kind != "final"])
    # The steps follow the equations, and may be too long for what only an output holds.
    followed = set(ordered(regime.field.outputs))
    if not all(map(_is_gentle, ordered(reduced, mask=STATE | TIME, stop=followed))):
        return None
    refuse_unsupported([*regime.field.outputs, *reduced])
    program = Program(regime.field.outputs, system.state_nodes, reduced)
    return Batch(system, outputs, program, width) if program.cost <= LARGEST_UNROLLED else None


def _is_gentle(node: Node) -> bool:
    """Whether it varies no faster than its operands: it can neither spike nor turn a corner."""
    if node.op in ("div", "ratio") and node.args[1].depends >= TIME:
        below = ordered(node.args[1:])
        return not any(part.op == "neg" or part.value < 0 for part in below)
    if node.op == "pow":
        return node.args[1].op == "constant" and node.args[1].value in (2, 3)
    if node.op == "where":
        return node.args[0].depends < TIME
    return node.op in ("state", "time", "add", "neg", "mul", "div", "ratio")


class Batch:
    def __init__(
        self, system: System, outputs: Sequence[Output], program: Program, width: int
    ) -> None:
        self._system, self._outputs, self._program, self._width = system, outputs, program, width
        self._rows = rows_of(program)
        self._kinds = [kind for kind, _ in outputs if kind != "final"]
        self._kernel = rodas_kernel(program, self._kinds, width)
        self._unsigned = [not block.signed for block in system.blueprint.compartments.values()]

    def run(
        self,
        given: list[Any],
        count: int,
        span: tuple[float, float],
        asked: Tolerances,
        stop: threading.Event,
    ) -> BatchResult:
        """Each of `given` is a number, or an array with an entry for each point."""
        with np.errstate(all="ignore"):
            initial = stacked(evaluate_arrays(self._system.initial_nodes, 0.0, (), given), count)
            scale = np.where(initial != 0, np.abs(initial), 1.0).min(axis=0).clip(max=1.0)
            field = self._system.cached(Discontinuities).regime().field
            control: Any = Control.first(asked, scale, field)
            outcome, memory = self._attempt(given, initial, span, control, stop)
            faintest, returned = memory[Register.FAINTEST], memory[Register.RETURNED] != 0

            def again(points: Any, control: Control) -> tuple[BatchResult, Array]:
                subset = [x[points] if isinstance(x, np.ndarray) else x for x in given]
                return self._attempt(subset, initial[:, points], span, control, stop)

            control = control._replace(atol=np.full(count, control.atol))
            if (coarse := control.is_too_coarse_for(faintest)).any():
                finer = control.fitted_to(faintest[coarse])
                better, memory = again(coarse, finer)
                outcome.values[:, coarse], outcome.negative[coarse] = better
                control.atol[coarse], returned[coarse] = finer.atol, memory[Register.RETURNED] != 0
            if control.floor and returned.any():
                dropped, _ = again(returned, control._replace(atol=control.atol[returned], hold=0))
                agree = are_alike(outcome.values[:, returned], dropped.values).all(axis=0)
                outcome.negative[returned] |= ~agree
        return outcome

    def _attempt(
        self,
        given: list[Any],
        initial: Array,
        span: tuple[float, float],
        control: Any,
        stop: threading.Event,
    ) -> tuple[BatchResult, Array]:
        system, rows, count = self._system, self._rows, initial.shape[1]
        start, end = span
        whole = np.zeros((rows.end, -(-count // self._width) * self._width))
        whole[Register.STATUS] = FAILED
        memory = whole[:, :count]
        state, status = memory[rows.state : rows.peak], memory[Register.STATUS]
        peaks = memory[rows.peak : rows.side]
        state[:], peaks[:] = initial, np.abs(initial)
        memory[Register.STEP] = 1e-4 * (end - start)
        memory[Register.LONGEST] = system.cached(Discontinuities).longest_step(given, start, end)
        for row, setting in enumerate(control, Register.RTOL):
            memory[row] = setting
        for at, kind in enumerate(self._kinds):
            memory[rows.result + at] = -np.inf if kind == "peak" else 0.0
        inputs = [*given, 0.0]
        plans, which = self._schedules(given, count, start, end)
        sound = self._is_valid(inputs, running=False) & (which >= 0)

        length = max(len(plan.stops) for plan in plans)
        stops = np.array([plan.stops + [end] * (length - len(plan.stops)) for plan in plans])
        for leg in range(length):
            low, high = (stops[which, min(at, length - 1)] for at in (leg, leg + 1))
            if any(plan.events for plan in plans):
                sound = sound & self._apply_events(plans, which, leg, low, state, inputs)
            if leg < length - 1:
                inputs[-1] = (low + high) / 2
                for at, value in enumerate(evaluate_arrays(self._program.inputs, 0.0, (), inputs)):
                    memory[rows.coefficient + at] = value
                memory[Register.START], memory[Register.SPAN], memory[Register.ELAPSED] = (
                    low,
                    high - low,
                    0.0,
                )
                memory[rows.side : rows.result] = sides_of(state, peaks, control.atol)
                status[:] = np.where(sound, np.where(high > low, RUNNING, DONE), FAILED)
                for _ in range(_MOST_CALLS):
                    self._kernel(
                        whole.ctypes.data,
                        whole.shape[1],
                        whole.shape[1],
                        _TRIES_PER_CALL,
                        0,
                        0,
                        0,
                        0,
                    )
                    if status.all() or stop.is_set():
                        break
                sound = status == DONE
            if stop.is_set():
                break

        values = stacked(
            evaluate_arrays([node for _, node in self._outputs], end, state, inputs), count
        )
        results = iter(memory[rows.result : rows.coefficient])
        for row, (kind, _) in zip(values, self._outputs, strict=True):
            if kind != "final":
                row[:] = np.maximum(row, next(results)) if kind == "peak" else next(results)
        values[:, ~(sound & np.isfinite(values).all(axis=0))] = np.nan
        negative = (state < -1e-6 * peaks)[self._unsigned].any(axis=0)
        if all(self._unsigned):
            negative |= memory[Register.LEAST] < -1e-6 * peaks.max(axis=0)
        return BatchResult(values, negative & sound), memory

    def _schedules(
        self, given: list[Any], count: int, start: float, end: float
    ) -> tuple[list[Schedule], Any]:
        """The distinct ones, and which is each point's; -1 where a point has none."""
        scheduler = self._system.cached(Scheduler)
        varying = [slot for slot in scheduler.slots if isinstance(given[slot], np.ndarray)]
        if not varying:
            return [scheduler.plan(given, start, end)], np.zeros((), dtype=int)
        settings, which = np.unique(
            np.transpose([given[slot] for slot in varying]), axis=0, return_inverse=True
        )
        plans, point, which = [], list(given), which.reshape(count)
        for at, setting in enumerate(settings.tolist()):
            for slot, value in zip(varying, setting, strict=True):
                point[slot] = value
            try:
                plans.append(scheduler.plan(point, start, end))
            except ModelError:
                plans.append(Schedule([start, end], {}))
                which[which == at] = -1
        return plans, which

    def _apply_events(
        self,
        plans: list[Schedule],
        which: Any,
        leg: int,
        time: Any,
        state: Array,
        inputs: list[Any],
    ) -> Any:
        system, sound = self._system, True
        due = [
            [e.name for e in plan.events.get(plan.stops[leg], ())] if leg < len(plan.stops) else []
            for plan in plans
        ]
        for name, event in system.blueprint.events.items():
            repeats = np.array([names.count(name) for names in due])[which]
            for turn in range(int(repeats.max())):
                new = evaluate_arrays(system.lower(event.set.values()), time, state.copy(), inputs)
                for target, value in zip(event.set, new, strict=True):
                    sound = sound & ((repeats <= turn) | np.isfinite(value))
                    if isinstance(target, Compartment):
                        np.copyto(state[system.position[target.name]], value, where=repeats > turn)
                    else:
                        slot = system.slot[target.name]
                        inputs[slot] = np.where(repeats > turn, value, inputs[slot])
                        sound = sound & ~(
                            (inputs[slot] < target.bounds[0]) | (inputs[slot] > target.bounds[1])
                        )
        return sound & self._is_valid(inputs, running=True) if any(due) else sound

    def _is_valid(self, inputs: list[Any], *, running: bool) -> Any:
        system = self._system
        derived = [pair for pair in system.derived if not running or isinstance(pair[0], Parameter)]
        required = [node for _, _, node in system.requirements if node.depends < TIME]
        values = evaluate_arrays([*[node for _, node in derived], *required], 0.0, (), inputs)
        valid: Any = np.True_
        for (block, _), value in zip(derived, values, strict=False):
            low, high = bounds_of(block)
            valid = valid & (low <= value) & (value <= high) & (abs(value) < math.inf)
        for holds in values[len(derived) :]:
            valid = valid & (holds != 0)
        return valid
