"""Runs with no event and no condition to watch, whose output comes straight from the kernel."""

from __future__ import annotations

from bisect import bisect_left
from functools import lru_cache
from itertools import pairwise
from typing import Any, cast

import numpy as np

from compartmental.engine.compiled.control import DONE, RUNNING, Register
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.delay_plan import DelayPlan, Window
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.schedule import Scheduler
from compartmental.engine.stepping import MOST_STEPS
from compartmental.engine.waiting import tidy
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System

Renewals = dict[float, list[tuple[Window, bool]]]
"""By time, the windows to renew, and whether it is their first turn."""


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
        first: Any = [*state, *dynamics.hidden]
        if (plan := self._delays) is not None:
            values = plan.at_outset(start, first, inputs)
            lags, numbers = values[: len(plan.lags)], np.array(values)[:, None]
            if not all(lag > 0 for lag in lags) or self._needs_cohorts(state):
                return runner, None
            stops, renewals = self._with_delays(tuple(stops), tuple(lags))
            inputs.append(plan.history(start, *np.split(numbers, [len(lags)]), forgets=True))
        tries = 0
        for low, high in pairwise(stops):
            if first is not None or dynamics.clocks:
                inputs[dynamics.epoch_slot] = (low + high) / 2
                runner.begin(machine, inputs, low, high, first)
            else:
                runner.go_on(low, high)
            due = count if high == end else bisect_left(moments, high)
            first, status = None, RUNNING
            while status == RUNNING and tries < MOST_STEPS:
                runner.advance(machine.budget, 0, listed, due, listed + 8 * (count + 1))
                status = runner.memory[Register.STATUS]
                tries += machine.budget * (status == RUNNING)
            if status != DONE:
                return runner, None
            if high in renewals:
                inputs[dynamics.epoch_slot] = high
                runner.place(_renewed(runner.part(0).tolist(), renewals[high], high, inputs, state))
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
    ) -> tuple[list[float], Renewals]:
        plan, start, end = cast(DelayPlan, self._delays), planned[0], planned[-1]
        if not plan.are_valid(np.array(lags), end - start):
            raise plan.refusal(lags, end - start)
        origins, renewals = list(planned[:-1]), Renewals()
        for window in plan.windows:
            duration = lags[plan.lags.index(window.duration)]
            turns = np.arange(1, (end - start) / duration + 1)
            times = tidy(start + turns * duration).tolist()
            origins += times[:1]
            for turn, time in enumerate(times):
                renewals.setdefault(time, []).append((window, turn == 0))
        echoes = tidy(np.add.outer(origins, plan.offsets(np.array(lags)))).ravel().tolist()
        return sorted({*planned, *(t for t in (*echoes, *renewals) if start < t < end)}), renewals


def _renewed(
    y: list[float], due: list[tuple[Window, bool]], time: float, inputs: Any, initial: list[float]
) -> list[float]:
    for window, is_first in due:
        has_cohort = is_first and any(initial[at] for at in window.members)
        for at, value in zip(
            window.changed, window.renewals[has_cohort](time, y, inputs), strict=True
        ):
            y[at] = value
        for at in window.newcomers:
            y[at] = 0.0
    return y
