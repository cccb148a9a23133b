"""Many runs of one model at once, reduced to numbers as they go."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.quantities import bounds_of
from compartmental.engine.compiled.control import CROSSED, DONE, FAILED, FULL, RUNNING, Register
from compartmental.engine.compiled.jit import Declined
from compartmental.engine.compiled.lane_kernels import LaneKernel, Table
from compartmental.engine.compiled.machines import AMONG_STRATA, OPENING, Control
from compartmental.engine.compiled.time_courses import Records
from compartmental.engine.delay_plan import DelayPlan
from compartmental.engine.discontinuities import Discontinuities, Regime
from compartmental.engine.events import Course, Lanes, is_valid
from compartmental.engine.lane_switches import LaneSwitches
from compartmental.engine.solution import GONE, shown
from compartmental.engine.stepping import FUTILE, MOST_CROSSINGS, Tolerances, are_alike, sides_of
from compartmental.equations.delays import delayed_exits, pasts_in
from compartmental.equations.evaluation import Array, at_points, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered

_MOST_CALLS = 50
_LARGEST_TABLE = 2**20
"""The numbers that a batch works on at once, unless its model is very large."""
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
    """None where runs differ too much in their course to share lanes."""
    dynamics = system.cached(Discontinuities)
    regime = dynamics.regime()
    if dynamics.surfaces and not dynamics.is_watchable:
        return None
    reduced = regime.convert([output.node for output in outputs if output.kind != "final"])
    # The steps follow the equations, and may be too long for what only an output holds.
    followed = set(ordered(regime.field.outputs))
    own = ordered(reduced, mask=STATE | TIME, stop=followed)
    if not all(_is_gentle(system, node) for node in own):
        return None
    if dynamics.pasts and (_recalls_between_stretches(system, outputs) or delayed_exits(system)):
        return None
    return Batch(system, outputs, width)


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
    def __init__(self, system: System, outputs: Sequence[Output], width: int) -> None:
        self._system, self._outputs, self._width = system, outputs, width
        self._reduced = [output for output in outputs if output.kind != "final"]
        self._kernels: dict[Regime, LaneKernel] = {}
        self._kernel = self._kernel_of(system.cached(Discontinuities).regime())
        self.uses_spare_threads = self._kernel.program is not None
        self._at_once = max(_LARGEST_TABLE // self._kernel.rows.end, 16)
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
        if count > self._at_once:
            parts = []
            for first in range(0, count, self._at_once):
                last = min(first + self._at_once, count)
                some = at_points(given, slice(first, last))
                parts.append(self.run(some, last - first, span, asked, stop))
            return BatchResult(*map(np.hstack, zip(*parts, strict=True)))
        with np.errstate(all="ignore"):
            initial = stacked(evaluate_arrays(self._system.initial_nodes, 0.0, (), given), count)
            scale = np.where(initial != 0, np.abs(initial), 1.0).min(axis=0).clip(max=1.0)
            initial = np.vstack([initial, stacked(self._hidden, count)])
            field = self._system.cached(Discontinuities).regime().field
            control: Any = Control.first(asked, scale, field)
            outcome, memory = self._attempt(given, initial, span, control, stop)
            faintest, returned = memory[Register.FAINTEST], memory[Register.RETURNED] != 0

            def again(points: Any, control: Control) -> tuple[BatchResult, Array]:
                subset, own = at_points(given, points), Control(*at_points(control, points))
                return self._attempt(subset, initial[:, points], span, own, stop)

            if (coarse := control.is_too_coarse_for(faintest)).any():
                control = control._replace(
                    atol=np.where(coarse, control.fitted_to(faintest).atol, control.atol)
                )
                better, memory = again(coarse, control)
                outcome.values[:, coarse], outcome.negative[coarse] = better
                returned[coarse] = memory[Register.RETURNED] != 0
            if control.floor and returned.any():
                dropped, _ = again(returned, control._replace(hold=0))
                agree = are_alike(outcome.values[:, returned], dropped.values).all(axis=0)
                outcome.negative[returned] |= ~agree
        return outcome

    def _kernel_of(self, regime: Regime) -> LaneKernel:
        if regime not in self._kernels:
            nodes = regime.convert([output.node for output in self._reduced])
            kinds = [output.kind for output in self._reduced]
            self._kernels[regime] = LaneKernel(regime.field, nodes, kinds, self._width)
        return self._kernels[regime]

    def _attempt(
        self,
        given: list[Any],
        initial: Array,
        span: tuple[float, float],
        control: Any,
        stop: threading.Event,
    ) -> tuple[BatchResult, Array]:
        system, (start, end) = self._system, span
        table = Table(self._kernel, initial.shape[1])
        registers, state, peaks = table.registers, table.state, table.peaks
        state[:], peaks[:] = initial, np.abs(initial)
        registers[Register.STEP], registers[Register.FAINTEST] = 1e-4 * (end - start), math.inf
        registers[Register.LONGEST] = system.cached(Discontinuities).longest_step(given, start, end)
        for register, setting in enumerate(control, Register.RTOL):
            registers[register] = setting
        fineness = AMONG_STRATA if control.floor and not self._kernel.program else 1.0
        registers[Register.ATOL] *= fineness
        course = _Lanes(system, given, state, start, end)
        switches, (futile, crossings) = course.switches, np.zeros((2, course.count))
        recorded = [output.node for output in self._outputs if output.times]
        records = Records(recorded, self._outputs[0].times, table.whole.shape[1])
        course.arrive(course.everyone)
        records.note(course, course.everyone)
        self._count(course, table.results, course.everyone, is_first=True)
        while (moving := course.sound & (course.time < end)).any() and not stop.is_set():
            course.depart(moving)
            while (left := switches.depart(moving)).any():
                course.depart(left)  # the end of a slide may set off an event
            moving &= course.sound
            for _, _, after, _ in self._reduced:
                course.stop[(course.time < after) & (after < course.stop)] = after
            registers[Register.START] = course.time
            registers[Register.SPAN], registers[Register.ELAPSED] = course.stop - course.time, 0.0
            if system.blueprint.events:
                is_seed = (peaks <= GONE) & (np.abs(state) > GONE)
                finer = control.atol_for(np.abs(state).min(0, where=is_seed, initial=1)) * fineness
                registers[Register.ATOL] = np.minimum(registers[Register.ATOL], finer)
            if course.dynamics.regime().field.has_late_decay:
                opening = np.minimum(registers[Register.STEP], OPENING * (course.stop - start))
                np.copyto(registers[Register.STEP], opening, where=moving)
            table.sides[:] = 1.0 if state.min() >= 0 else sides_of(state, peaks, control.atol)
            crossed = np.zeros((len(course.dynamics.surfaces), course.count), dtype=bool)
            for regime, lanes in switches.regimes(moving):
                try:
                    crossed |= self._stretch(course, table, records, regime, lanes, stop)
                except Declined:
                    course.sound &= ~lanes
            cut = crossed.any(axis=0)
            np.copyto(course.time, course.stop, where=moving & ~cut)
            if cut.any():
                elapsed, crossings = registers[Register.ELAPSED], crossings + cut
                registers[Register.RTOL] = control.rtol_after(crossings)
                course.time[cut] = np.minimum(course.time + elapsed, course.stop)[cut]
                futile = (futile + 1) * (cut & (elapsed < FUTILE * (end - start)))
                course.sound &= (futile <= len(crossed)) & (crossings < MOST_CROSSINGS)
            switches.arrive(crossed)
            course.arrive(moving & course.sound)
            records.note(course, moving)
            self._count(course, table.results, moving)
        values = self._read(course, table.results)
        values = records.rows(course.count) if recorded else values
        values[:, ~(course.sound & np.isfinite(values).all(axis=0))] = np.nan
        negative = (state < -1e-6 * peaks)[: len(self._unsigned)][self._unsigned].any(axis=0)
        if all(self._unsigned):
            highest = peaks[: len(self._unsigned)].max(axis=0)
            negative |= registers[Register.LEAST] < -1e-6 * highest
        return BatchResult(values, negative & course.sound), registers

    def _stretch(
        self,
        course: _Lanes,
        home: Table,
        records: Records,
        regime: Regime,
        who: Lanes,
        stop: threading.Event,
    ) -> Lanes:
        """Take some runs to their next stop or crossing. Gives the surfaces that each crossed."""
        kernel, history = self._kernel_of(regime), course.delays and course.delays.history
        table = home if kernel is home.kernel else Table(kernel, course.count)
        if table is not home:
            table.take(home, who)
        kernel.fill(table.coefficients, course.inputs, who)
        course.switches.watch(regime, table.watch)
        status = table.registers[Register.STATUS]
        status[:] = np.where(who, RUNNING, FAILED)
        for _ in range(_MOST_CALLS):
            past = (history.address, history.capacity) if history else ()
            kernel.advance(table.whole, records.arguments, past)
            if history and (full := status == FULL).any() and history.capacity < _MOST_PIECES:
                history.grow()
                status[full] = RUNNING
            if status.all() or stop.is_set():
                break
        course.sound &= ~who | (status == DONE) | (status == CROSSED)
        if table is not home:
            home.take(table, who)
        return course.switches.crossed(regime, table.watch, who)

    def _read(self, course: _Lanes, results: Array) -> Array:
        system, state, end, inputs = self._system, course.state, course.end, course.inputs
        course.sound &= course.time == end
        values, reduced = np.full((len(self._outputs), course.count), -math.inf), iter(results)
        amounts = shown(state)
        is_held = (amounts != state).any()
        members = [system.position[name] for p in system.passages for name in p.names]
        amounts[members] = amounts[members].clip(0)
        for row, (kind, node, *_) in zip(values, self._outputs, strict=True):
            for regime, who in () if pasts_in([node]) else course.switches.regimes(course.sound):
                nodes = regime.convert([node]) if course.dynamics.surfaces else [node]
                [last] = evaluate_arrays(nodes, end, amounts, inputs)
                if is_held:  # an output such as a share or a logarithm must not rest on the limit
                    [held] = evaluate_arrays(nodes, end, state, inputs)
                    course.sound &= ~who | are_alike(held, last)
                np.copyto(row, last, where=who & (kind != "integral"))
            if kind != "final":
                row[:] = np.maximum(row, next(reduced))
        return values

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
        self.switches = LaneSwitches(self)

    def conditions(self) -> Lanes:
        self.switches.settle()
        return super().conditions()

    def refuse(self, who: Lanes, error: object) -> None:
        self.sound &= ~who
