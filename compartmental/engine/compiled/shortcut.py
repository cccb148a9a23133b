"""Runs with no event and no condition to watch, whose output comes straight from the kernel."""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import zip_longest
from typing import Any, cast

import numpy as np

from compartmental.engine.compiled.control import DONE
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.compiled.transcript import Transcript
from compartmental.engine.delay_plan import (
    BRISK,
    FALL,
    ROUTINE,
    STILL,
    DelayPlan,
    Window,
    longest_stride,
)
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.schedule import Scheduler
from compartmental.engine.waiting import tidy
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given, System


class Shortcut:
    def __init__(self, system: System) -> None:
        self._dynamics = system.cached(Discontinuities)
        self._scheduler = system.cached(Scheduler)
        self.applies = not (system.blueprint.events or self._dynamics.surfaces)
        if self.applies:
            self._regime = self._dynamics.regime()
            self.machine = machine_for(self._regime.field)
        self._delays = system.cached(DelayPlan) if self._dynamics.pasts else None
        self._stops = lru_cache(maxsize=16)(self._with_echoes)

    def run(
        self,
        given: Given,
        state: list[float],
        span: tuple[float, float],
        times: Array,
        control: Control,
        room: float,
    ) -> Transcript | None:
        """None if the driver must take over. Only the driver keeps the steps of delays."""
        machine, dynamics, (start, end) = self.machine, self._dynamics, span
        runner = Runner(control, dynamics.longest_step(given, start, end))
        transcript = Transcript(runner, machine.length, times, span, 0 if self._delays else room)
        inputs: list[Any] = [*given, start]
        stops, renewers = self._scheduler.plan(given, start, end).stops, list[_Renewer]()
        first: Any = [*state, *dynamics.hidden]
        if (plan := self._delays) is not None:
            values = plan.at_outset(start, first, inputs)
            lags, numbers = values[: len(plan.lags)], np.array(values)[:, None]
            is_ordinary = min(lags) > 0 and not math.isnan(sum(values))
            if not is_ordinary or self._needs_cohorts(state):
                return None
            stops = self._stops(tuple(stops), tuple(lags))
            history = plan.history(start, numbers[: len(lags)], numbers[len(lags) :], forgets=True)
            inputs += [*[1.0] * len(plan.windows), history]
            for window in plan.windows:
                renewers.append(
                    _Renewer(window, start, lags[plan.lags.index(window.duration)], state)
                )
        low, is_stale = start, True
        for stop in stops[1:]:
            while low < stop:
                high = min([stop, *[renewer.due for renewer in renewers]]) if renewers else stop
                inputs[dynamics.epoch_slot] = (low + high) / 2
                if is_stale or dynamics.clocks:
                    runner.begin(machine, inputs, low, high, first)
                else:
                    runner.go_on(low, high)
                if transcript.follow(self._regime, inputs, low, high) != DONE:
                    return None
                first, is_stale, low = None, False, high
                inputs[dynamics.epoch_slot] = high
                for renewer in renewers:
                    if renewer.due <= high:
                        is_stale |= renewer.renew(runner, inputs)
            for renewer in renewers:
                renewer.wake(stop)
        if renewers:
            transcript.write(end, runner.state)
        transcript.stand(self._regime, inputs, end, runner.state)
        return transcript

    def _needs_cohorts(self, state: list[float]) -> bool:
        """Whether those who start in a fixed stay do more, as they leave, than change amounts."""
        return self._delays is not None and any(
            any(state[at] for at in window.members) and (window.leads_on or window.feeds_back)
            for window in self._delays.windows
        )

    def _with_echoes(self, planned: tuple[float, ...], lags: tuple[float, ...]) -> list[float]:
        plan, start, end = cast(DelayPlan, self._delays), planned[0], planned[-1]
        if not plan.are_valid(np.array(lags), end - start):
            raise plan.refusal(lags, end - start)
        exits = [start + lags[plan.lags.index(window.duration)] for window in plan.windows]
        echoes = np.add.outer([*planned[:-1], *exits], plan.offsets(np.array(lags)))
        return sorted({*planned, *(t for t in tidy(echoes).ravel().tolist() if start < t < end)})


class _Renewer:
    """What `DelayState` does for one window, in a single run with no cohort but the first."""

    def __init__(self, window: Window, start: float, duration: float, initial: list[float]):
        self._window, self._start, self._duration = window, start, duration
        self._highs = self._last = [initial[at] for at in window.members]
        self._go_to(1, stride=1)

    def wake(self, time: float) -> None:
        if self._stride > 1 and self.due > time:
            self._go_to(min((time - self._start) // self._duration + 2, self._turn), stride=1)

    def renew(self, runner: Runner, inputs: list[Any]) -> bool:
        """Says whether the inputs have changed."""
        window, y = self._window, runner.state.tolist()
        if was_on := inputs[window.switch]:
            new = window.renewals[self._turn == 1 and any(self._highs)](self.due, y, inputs)
            for at, value in zip_longest(window.changed + window.newcomers, new, fillvalue=0):
                y[at] = value
            runner.place(y)
        amounts = [y[at] for at in window.members]
        is_on, is_still = self._turn % ROUTINE == 0 and self._stride == 1, True
        for now, last, high in zip(amounts, self._last, self._highs, strict=True):
            is_on |= now < FALL * high or abs(now - last) > BRISK * now
            is_still &= abs(now - last) <= STILL * now
        self._highs = amounts if was_on else list(map(max, self._highs, amounts))
        self._last, inputs[window.switch] = amounts, float(is_on)
        stride = min(2 * self._stride, longest_stride(self._turn)) if is_still and not is_on else 1
        self._go_to(self._turn + stride, stride)
        return bool(is_on != was_on)

    def _go_to(self, turn: float, stride: float) -> None:
        self._turn, self._stride = turn, stride
        self.due = float(f"{self._start + turn * self._duration:.14g}")
