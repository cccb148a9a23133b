"""The times at which a solver must stop and restart, worked out before it sets off."""

from __future__ import annotations

import math
from bisect import bisect_right
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from compartmental.blocks.events import Event
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.waiting import tidy
from compartmental.equations.evaluation import point_function
from compartmental.equations.system import Given, System
from compartmental.equations.tape import GIVEN, ordered
from compartmental.errors import ModelError

MOST_STOPS = 1_000_000


class Schedule(NamedTuple):
    stops: list[float]
    """From the start to the end, both included."""
    events: dict[float, list[Event]]

    def stop_after(self, time: float) -> float:
        """Or else the end."""
        return self.stops[min(bisect_right(self.stops, time), len(self.stops) - 1)]


class Scheduler:
    def __init__(self, system: System) -> None:
        dynamics = system.cached(Discontinuities)
        blueprint = system.blueprint
        self._epoch_slot = dynamics.epoch_slot
        timed = [(event, time) for event in blueprint.events.values() for time in event.at]
        self._events = [event for event, _ in timed]
        periods = [0.0 if event.every is None else event.every for event in self._events]
        self._limited = {n: f.domain() or () for n, f in blueprint.forcings.items() if f.domain()}
        for event, period in zip(self._events, periods, strict=True):
            if changed := blueprint.reassigned.intersection(blueprint.depends_on([period])):
                raise ModelError(
                    f"Event {event.name!r} repeats every {period}, but an event changes "
                    f"{min(changed)!r}. For uneven turns, let it set its own next time: "
                    "at=next, set={next: next + interval}."
                )
        breakpoints = [time for f in blueprint.forcings.values() for time in f.breakpoints()]
        limits = [limit for pair in self._limited.values() for limit in pair]
        groups = [
            system.at_outset(system.lower(times))
            for times in ([time for _, time in timed], periods, breakpoints, limits)
        ]
        self._times, self._periods, self._breakpoints, self._limits = map(point_function, groups)
        self._clocks = []
        for offset, slope, levels in (*dynamics.clocks, *dynamics.crests):
            groups += [[offset, slope], list(levels or ())]
            marks = None if levels is None else point_function(levels)
            self._clocks.append((point_function([offset, slope]), marks))
        used = ordered((node for group in groups for node in group), mask=GIVEN)
        self.slots = [int(node.value) for node in used if node.op == "given"]
        """The given values that a schedule depends on."""
        self.timing = {system.settable[at].name for at in self.slots if at < self._epoch_slot}
        self.has_events = bool(timed)
        self._remembered = lru_cache(maxsize=16)(self._plan)

    def is_moved_by(self, event: Event) -> bool:
        """Whether the schedule must be made again once the event has acted."""
        return any(target.name in self.timing for target in event.set)

    def plan(self, given: Given, start: float, end: float) -> Schedule:
        return self._remembered(tuple([given[slot] for slot in self.slots]), start, end)

    def _plan(self, values: tuple[float, ...], start: float, end: float) -> Schedule:
        inputs = [math.nan] * (self._epoch_slot + 1)
        for slot, value in zip(self.slots, values, strict=True):
            inputs[slot] = value
        self._check_domains(inputs, start, end)
        events: dict[float, list[Event]] = {}
        firsts, periods = self._times(0.0, (), inputs), self._periods(0.0, (), inputs)
        for event, first, period in zip(self._events, firsts, periods, strict=True):
            if not math.isfinite(first):
                raise ModelError(f"A time of event {event.name!r} works out as {first}.")
            for time in repeats(first, period, start, end) if period else [first]:
                # 3 * 0.1 is meant to be the 0.3 at which a run ends.
                time = next((limit for limit in (start, end) if _coincide(time, limit)), time)
                if start <= time <= end:
                    events.setdefault(time, []).append(event)
        declared = [time for time in self._breakpoints(0.0, (), inputs) if start < time < end]
        stops = sorted({start, end, *events, *declared})
        for line, marks in self._clocks:
            found = []
            for low, high in pairwise(stops):
                inputs[-1] = (low + high) / 2
                offset, slope = line(0.0, (), inputs)
                if not slope or not math.isfinite(offset + slope):
                    continue
                reach = sorted((offset + slope * low, offset + slope * high))
                levels = _whole_numbers(*reach) if marks is None else marks(0.0, (), inputs)
                times = [(x - offset) / slope for x in levels if reach[0] <= x <= reach[1]]
                found += [
                    time
                    for time in times
                    if low < time < high and not (_coincide(time, low) or _coincide(time, high))
                ]
            stops = sorted({*stops, *found})
        return Schedule(stops, events)

    def _check_domains(self, inputs: Given, start: float, end: float) -> None:
        limits = self._limits(0.0, (), inputs)
        for name, first, last in zip(self._limited, limits[::2], limits[1::2], strict=True):
            if start < first or end > last:
                raise ModelError(
                    f"Forcing function {name!r} has data from t = {first:g} to {last:g}, but is "
                    f"needed from {start:g} to {end:g}. Extend its data or shorten the run."
                )


def repeats(first: float, period: float, start: float, end: float) -> list[float]:
    """The times from `first` on, so far apart, from just before a span to just after it."""
    turns = _whole_numbers(max((start - first) / period - 1, 0), (end - first) / period + 1)
    times = first + period * np.array(turns)
    rounded = tidy(times)
    is_meant = (np.abs(rounded - times) <= 4 * np.spacing(np.abs(times))) & (times != first)
    return list(np.where(is_meant, rounded, times).tolist())


def _coincide(a: float, b: float) -> bool:
    return abs(a - b) <= 2 * math.ulp(b)


def _whole_numbers(low: float, high: float) -> list[float]:
    if high - low > MOST_STOPS:
        raise ModelError(
            f"Something in the model switches {high - low:.3g} times in this run, and the limit is "
            f"{MOST_STOPS:,}. Use its average rate, or a longer period."
        )
    return [float(n) for n in range(math.ceil(low), math.floor(high) + 1)]
