"""Runs with no event and no condition to watch, whose output comes straight from the kernel."""

from __future__ import annotations

from bisect import bisect_left
from collections import defaultdict
from functools import lru_cache
from itertools import zip_longest
from typing import Any, cast

import numpy as np

from compartmental.engine.compiled.control import DONE, RUNNING, Register
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.delay_plan import BRISK, FALL, ROUTINE, STILL, DelayPlan, Window
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.schedule import Scheduler
from compartmental.engine.stepping import MOST_STEPS
from compartmental.engine.waiting import tidy
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System

Renewals = dict[float, list[tuple[Window, int]]]
"""By time, the windows to renew, each with the number of its turn."""


class Shortcut:
    def __init__(self, system: System) -> None:
        self._dynamics = system.cached(Discontinuities)
        self._scheduler = system.cached(Scheduler)
        self.applies = not (system.blueprint.events or self._dynamics.surfaces)
        if self.applies:
            self.machine = machine_for(self._dynamics.regime().field)
        self._delays = system.cached(DelayPlan) if self._dynamics.pasts else None
        self._with_delays = lru_cache(maxsize=16)(self._delayed_stops)

    def run(
        self,
        given: Given,
        state: list[float],
        start: float,
        end: float,
        times: Array,
        control: Control,
    ) -> tuple[Runner, Array | None]:
        """The states at the times, or None if the driver must take over."""
        machine, dynamics = self.machine, self._dynamics
        runner = Runner(control, dynamics.longest_step(given, start, end))
        count, moments = len(times), times.tolist() if self._delays else times
        block = np.empty(count + 1 + count * machine.length)
        block[:count] = times
        listed, output = block.ctypes.data, block[count + 1 :].reshape(count, -1)
        inputs: list[Any] = [*given, start]
        stops, renewals = self._scheduler.plan(given, start, end).stops, Renewals()
        needed = set[float]()
        first: Any = [*state, *dynamics.hidden]
        if (plan := self._delays) is not None:
            values = plan.at_outset(start, first, inputs)
            lags, numbers = values[: len(plan.lags)], np.array(values)[:, None]
            if not all(lag > 0 for lag in lags) or self._needs_cohorts(state):
                return runner, None
            stops, needed, renewals = self._with_delays(tuple(stops), tuple(lags))
            history = plan.history(start, numbers[: len(lags)], numbers[len(lags) :], forgets=True)
            inputs += [*[1.0] * len(plan.windows), history]
            renew = _Renewer(inputs, state)
        tries, is_stale = 0, True
        low = start
        for high in stops[1:]:
            is_optional = high in renewals and high not in needed
            if is_optional and all(turn < renew.turns[window] for window, turn in renewals[high]):
                continue
            if is_stale or dynamics.clocks:
                inputs[dynamics.epoch_slot] = (low + high) / 2
                runner.begin(machine, inputs, low, high, first)
            else:
                runner.go_on(low, high)
            due = count if high == end else bisect_left(moments, high)
            first, status, is_stale = None, RUNNING, False
            while status == RUNNING and tries < MOST_STEPS:
                runner.advance(machine.budget, 0, listed, due, listed + 8 * (count + 1))
                status = runner.memory[Register.STATUS]
                tries += machine.budget * (status == RUNNING)
            if status != DONE:
                return runner, None
            low = high
            if renewals and high in needed:
                renew.wake()
            if high in renewals:
                inputs[dynamics.epoch_slot] = high
                is_stale = renew(runner, high, renewals[high])
        if end in renewals:
            output[bisect_left(moments, end) :, : machine.size] = runner.part(0)
        return runner, output[:, : len(state)] if start < end else None

    def _needs_cohorts(self, state: list[float]) -> bool:
        """Whether those who start in one fixed stay would go on, all at once, into another."""
        return self._delays is not None and any(
            any(state[at] for at in window.members) and window.leads_on
            for window in self._delays.windows
        )

    def _delayed_stops(
        self, planned: tuple[float, ...], lags: tuple[float, ...]
    ) -> tuple[list[float], set[float], Renewals]:
        """All the stops, those that are not just for renewals, and the renewals."""
        plan, start, end = cast(DelayPlan, self._delays), planned[0], planned[-1]
        if not plan.are_valid(np.array(lags), end - start):
            raise plan.refusal(lags, end - start)
        origins, renewals = list(planned[:-1]), Renewals()
        for window in plan.windows:
            duration = lags[plan.lags.index(window.duration)]
            turns = np.arange(1, (end - start) / duration + 1)
            times = tidy(start + turns * duration).tolist()
            origins += times[:1]
            for turn, time in enumerate(times, 1):
                renewals.setdefault(time, []).append((window, turn))
        echoes = tidy(np.add.outer(origins, plan.offsets(np.array(lags)))).ravel().tolist()
        needed = {*planned, *(time for time in echoes if start < time < end)}
        return sorted({*needed, *(time for time in renewals if time < end)}), needed, renewals


class _Renewer:
    """What `DelayState` does at a renewal, for one run and with no cohort but the first."""

    def __init__(self, inputs: list[Any], initial: list[float]) -> None:
        self._inputs, self._highs, self._last = inputs, list(initial), list(initial)
        self.turns: dict[Window, int] = defaultdict(int)
        """The next at which each window must be looked at."""
        self._strides: dict[Window, int] = {}

    def wake(self) -> None:
        self.turns.clear()
        self._strides.clear()

    def __call__(self, runner: Runner, time: float, due: list[tuple[Window, int]]) -> bool:
        """Says whether the inputs have changed."""
        inputs, highs, y = self._inputs, self._highs, runner.part(0).tolist()
        has_changed = False
        for window, turn in due:
            if was_on := inputs[window.switch]:
                has_cohort = turn == 1 and any(highs[at] for at in window.members)
                new = window.renewals[has_cohort](time, y, inputs)
                for at, value in zip_longest(window.changed + window.newcomers, new, fillvalue=0):
                    y[at] = value
                runner.place(y)
            stride = self._strides.get(window, 1)
            is_on, is_still = turn % ROUTINE == 0 and stride == 1, True
            for at in window.members:
                change = abs(y[at] - self._last[at])
                is_on |= y[at] < FALL * highs[at] or change > BRISK * y[at]
                is_still &= change <= STILL * y[at]
                highs[at], self._last[at] = y[at] if was_on else max(highs[at], y[at]), y[at]
            self._strides[window] = min(2 * stride, ROUTINE) if is_still and not is_on else 1
            self.turns[window] = turn + self._strides[window]
            inputs[window.switch], has_changed = float(is_on), has_changed or is_on != was_on
        return has_changed
