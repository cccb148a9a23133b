"""Many runs of one small model at once, each in a vector lane, reduced to numbers as they go."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.quantities import bounds_of
from compartmental.engine.compiled.control import DONE, FAILED, FULL, RUNNING, Register
from compartmental.engine.compiled.machines import (
    LARGEST_UNROLLED,
    Control,
    refuse_unsupported,
)
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.rodas_kernel import rodas_kernel, rows_of
from compartmental.engine.compiled.time_courses import Records
from compartmental.engine.delay_plan import DelayPlan
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.events import Course, Lanes, is_valid
from compartmental.engine.solution import shown
from compartmental.engine.stepping import Tolerances, are_alike, sides_of
from compartmental.equations.delays import delayed_exits, pasts_in
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered

_TRIES_PER_CALL, _MOST_CALLS = 1000, 50
_MOST_PIECES = 1024
"""In the history of each lane. A point that needs more is run alone."""


class Output(NamedTuple):
    """What to keep of a node: its "peak" or its "integral" from a time on, or its "final" value.

    Or else every output is a "course", with the same distinct `times`, and has a row for each.
    """

    kind: str
    node: Node
    after: float = -math.inf
    times: tuple[float, ...] = ()


class BatchResult(NamedTuple):
    values: Array
    """By output and point. NaN marks a point that must be run alone, to learn why or to finish."""
    negative: Any
    """Whether a compartment went below zero by more than the solver's error."""


def batch_for(system: System, outputs: tuple[Output, ...], width: int) -> Batch | None:
    """None where runs differ too much in their course to share lanes, or the model is large."""
    dynamics = system.cached(Discontinuities)
    regime = dynamics.regime()
    if regime.field.large or dynamics.surfaces:
        return None
    reduced = regime.convert([output.node for output in outputs if output.kind != "final"])
    # The steps follow the equations, and may be too long for what only an output holds.
    followed = set(ordered(regime.field.outputs))
    own = ordered(reduced, mask=STATE | TIME, stop=followed)
    if not all(_is_gentle(system, node) for node in own):
        return None
    if dynamics.pasts and (_recalls_between_stretches(system, outputs) or delayed_exits(system)):
        return None
    refuse_unsupported([*regime.field.outputs, *regime.field.signals, *reduced])
    program = Program(regime.field, reduced)
    return Batch(system, outputs, program, width) if program.cost <= LARGEST_UNROLLED else None


def _recalls_between_stretches(system: System, outputs: Sequence[Output]) -> bool:
    """Only the kernel can read the histories of many lanes."""
    held = [x for event in system.blueprint.events.values() for x in event.expressions()]
    finals = [output.node for output in outputs if output.kind == "final"]
    effects = [x for window in system.cached(DelayPlan).windows for x in window.effects.values()]
    used = ordered([*system.lower(held), *finals, *effects], mask=TIME)
    return any(node.op in ("past", "recall") for node in used)


def _is_gentle(system: System, node: Node) -> bool:
    """Whether it varies no faster than its operands: it can neither spike nor turn a corner."""
    if node.op in ("div", "ratio") and node.args[1].depends >= TIME:
        return not any(_may_be_negative(system, part) for part in ordered(node.args[1:]))
    if node.op == "pow":
        return node.args[1].op == "constant" and node.args[1].value in (2, 3)
    if node.op == "where":
        return node.args[0].depends < TIME
    return node.op in ("state", "time", "add", "neg", "mul", "div", "ratio", "refined")


def _may_be_negative(system: System, node: Node) -> bool:
    """Even where its operands are not."""
    if node.op in ("given", "state"):
        at = int(node.value) + len(system.blueprint.parameters) * (node.op == "state")
        return at < 0 or (at < len(system.settable) and bounds_of(system.settable[at])[0] < 0)
    return node.op in ("neg", "sin", "cos", "tan", "log") or node.value < 0


class Batch:
    def __init__(
        self, system: System, outputs: Sequence[Output], program: Program, width: int
    ) -> None:
        self._system, self._outputs, self._program, self._width = system, outputs, program, width
        self._rows = rows_of(program)
        self._reduced = [output for output in outputs if output.kind != "final"]
        self._kernel = rodas_kernel(program, [output.kind for output in self._reduced], width)
        self._hidden = system.cached(Discontinuities).hidden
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
            initial = np.vstack([initial, stacked(self._hidden, count)])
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
        for register, setting in enumerate(control, Register.RTOL):
            memory[register] = setting
        course, results = (
            _Lanes(system, given, state, start, end),
            memory[rows.result : rows.coefficient],
        )
        recorded = [output.node for output in self._outputs if output.times]
        records = Records(recorded, self._outputs[0].times, whole.shape[1])
        course.arrive(course.everyone)
        records.note(course, course.everyone)
        self._count(course, results, course.everyone, is_first=True)
        while (moving := course.sound & (course.time < end)).any() and not stop.is_set():
            course.depart(moving)
            moving &= course.sound
            for _, _, after, _ in self._reduced:
                course.stop[(course.time < after) & (after < course.stop)] = after
            for at, value in enumerate(
                evaluate_arrays(self._program.inputs, 0.0, (), course.inputs)
            ):
                memory[rows.coefficient + at] = value
            memory[Register.START], memory[Register.SPAN] = course.time, course.stop - course.time
            memory[Register.ELAPSED], status[:] = 0.0, np.where(moving, RUNNING, DONE)
            is_plain = state.min() >= 0
            memory[rows.side : rows.result] = (
                1.0 if is_plain else sides_of(state, peaks, control.atol)
            )
            for _ in range(_MOST_CALLS):
                lanes, history = whole.shape[1], course.delays and course.delays.history
                past = (history.address, history.capacity) if history else ()
                self._kernel(
                    whole.ctypes.data, lanes, lanes, _TRIES_PER_CALL, 0, *records.arguments, *past
                )
                if history and (full := status == FULL).any() and history.capacity < _MOST_PIECES:
                    history.grow()
                    status[full] = RUNNING
                if status.all() or stop.is_set():
                    break
            course.sound &= status == DONE
            course.time[moving] = course.stop[moving]
            course.arrive(moving & course.sound)
            records.note(course, moving)
            self._count(course, results, moving)
        sound, inputs = course.sound & (course.time == end), course.inputs

        values, reduced = np.empty((len(self._outputs), count)), iter(results)
        amounts = shown(state)
        is_held = (amounts != state).any()
        members = [system.position[name] for p in system.passages for name in p.names]
        amounts[members] = amounts[members].clip(0)
        for row, (kind, node, *_) in zip(values, self._outputs, strict=True):
            row[:] = -math.inf
            if not pasts_in([node]):
                [last] = evaluate_arrays([node], end, amounts, inputs)
                if is_held:  # an output such as a share or a logarithm must not rest on the limit
                    sound &= are_alike(evaluate_arrays([node], end, state, inputs)[0], last)
                row[:] = -math.inf if kind == "integral" else last
            if kind != "final":
                row[:] = np.maximum(row, next(reduced))
        values = records.rows(count) if recorded else values
        values[:, ~(sound & np.isfinite(values).all(axis=0))] = np.nan
        negative = (state < -1e-6 * peaks)[: len(self._unsigned)][self._unsigned].any(axis=0)
        if all(self._unsigned):
            negative |= memory[Register.LEAST] < -1e-6 * peaks[: len(self._unsigned)].max(axis=0)
        return BatchResult(values, negative & sound), memory

    def _count(self, course: Course, results: Array, who: Lanes, *, is_first: bool = False) -> None:
        """Add the cohorts that have left a fixed stay, and start afresh as a burn-in ends."""
        departed = course.delays.departed if course.delays else []
        for row, (kind, node, after, _) in zip(results, self._reduced, strict=True):
            for exodus in departed if kind == "integral" else ():
                row += exodus.added_to(course.dynamics.freeze([node])[0])
            if is_first or after > -math.inf:
                row[is_first | (who & (course.time == after))] = -np.inf if kind == "peak" else 0.0
        departed.clear()


class _Lanes(Course):
    """A point that cannot go on is dropped, and later run alone to learn why."""

    forgets = True

    def __init__(self, system: System, given: list[Any], state: Array, *span: float) -> None:
        self.sound = np.ones(state.shape[1], dtype=bool) & is_valid(system, given, running=False)
        super().__init__(system, given, state, *span)

    def refuse(self, who: Lanes, error: object) -> None:
        self.sound &= ~who
