"""Whether R0 rests on freezing time, or on leaving events out.

R0 is expected to be that before any control, so a later change that only lowers it is in no doubt.
One that raises it, that keeps coming back or that has already happened is.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from compartmental.analysis.r0.point import Point
from compartmental.analysis.r0.signals import acting_times, is_wavy, signals_in
from compartmental.blocks.events import Event
from compartmental.blocks.quantities import Compartment
from compartmental.equations.evaluation import Array, evaluate_arrays, point_function
from compartmental.equations.system import System
from compartmental.equations.tape import ordered
from compartmental.errors import listed

_MATTERS = 0.01
_MOST_TRIED = 8
_SEASONS = (
    " Where something repeats, such as a season or a round of control, no one moment tells whether "
    "an infection can persist: for the R0 of the whole cycle, give its length with period=."
)
# A model's unit of time is not known, so the samples are spread over every scale.
_DELAYS = np.concatenate([[0.0], np.geomspace(1e-3, 1e5, 400)])


def doubts_of_time(point: Point, time_is_chosen: bool) -> Iterator[str]:
    system = point.transmission.system
    if not time_is_chosen and system.cached(_Forcing).signals:
        yield from _frozen(point, system.cached(_Forcing))
    if system.blueprint.events:
        events = system.cached(_Events)
        yield from (passed := list(_passed(point, events)))
        if not (time_is_chosen or passed):
            yield from _to_come(point, events)


class _Forcing:
    """The largest parts of the equations that depend on time alone."""

    def __init__(self, system: System) -> None:
        self.signals = signals_in(system.derivatives)
        self.periodic = np.array([is_wavy(node) for node in self.signals], dtype=bool)
        corners = [t for f in system.blueprint.forcings.values() for t in f.breakpoints()]
        self.corners = point_function(system.at_outset(system.lower(corners)))


def _frozen(point: Point, forcing: _Forcing) -> Iterator[str]:
    corners = np.sort(forcing.corners(0.0, (), point.given))
    times = np.concatenate([point.time + _DELAYS, corners, (corners[1:] + corners[:-1]) / 2])
    times = np.unique(times[times >= point.time])
    with np.errstate(all="ignore"):
        samples = evaluate_arrays(forcing.signals, times, (), point.given)
    values = np.array([np.broadcast_to(each, times.shape) for each in samples], dtype=float)
    values = np.where(np.isfinite(values), values, values[:, :1])
    tried: dict[bytes, tuple[float, bool]] = {}
    for signal, periodic in zip(values, forcing.periodic, strict=True):
        recurs = bool(periodic) or _comes_back(signal)
        for extreme in (signal.min(), signal.max()):
            if extreme != signal[0]:
                at = np.argmax(np.abs(signal - extreme) <= 0.02 * abs(signal[0] - extreme))
                earlier = tried.get(key := values[:, at].tobytes(), (0.0, False))[1]
                tried[key] = float(times[at]), recurs or earlier
    for time, recurs in sorted(tried.values(), key=lambda pair: not pair[1])[:_MOST_TRIED]:
        other = point.r0_with(point.given, time)
        if point.differs(other, _MATTERS) and (recurs or other > point.r0):
            yield (
                f"R0 = {point.r0:.4g} is for rates that are frozen at t = {point.time:g}, but they "
                f"change with time: frozen at t = {time:.6g}, it is {other:.4g}. Say which moment "
                f"you mean with time=.{_SEASONS * recurs}"
            )
            return


def _comes_back(signal: Array) -> bool:
    """Whether it goes up and down as a season does, unlike one spell of control."""
    with np.errstate(all="ignore"):
        steps = np.diff(signal)
    turns = np.count_nonzero(np.diff(np.sign(steps[np.abs(steps) > 1e-9 * np.abs(signal).max()])))
    return bool(turns > 1 or (turns and abs(steps[0]) > 1e-9 * abs(signal[0])))


class _Events:
    """When each event acts, and what it does."""

    def __init__(self, system: System) -> None:
        self._system = system
        self.all = list(system.blueprint.events.values())
        self.timed = [event for event in self.all for _ in event.at]
        times = [time for event in self.all for time in acting_times(system, event)]
        self.times = point_function(system.at_outset(system.lower(times)))
        self.conditions = {e.name: system.node(e.when) for e in self.all if e.when is not None}
        self.holding = point_function(list(self.conditions.values()))
        self._values = {e.name: point_function(system.lower(e.set.values())) for e in self.all}

    def r0_after(self, point: Point, firings: Sequence[tuple[float, Event]]) -> float:
        system, given, state = self._system, list(point.given), point.state.copy()
        for time, event in firings:
            values = self._values[event.name](time, state.tolist(), given)
            for target, value in zip(event.set, values, strict=True):
                if isinstance(target, Compartment):
                    state[system.position[target.name]] = value
                else:
                    given[system.slot[target.name]] = value
        rows = point.transmission.rows
        state[rows] = point.state[rows]
        if not np.array_equal(state, point.state):
            seeded = [t for _, e in firings for t in e.set if t.name in point.transmission.infected]
            if not seeded or given != list(point.given):
                return point.r0_in(state, given)
        return point.r0 if given == list(point.given) else point.r0_with(given, point.time)


def _timed(point: Point, events: _Events) -> list[tuple[float, Event]]:
    pairs = zip(events.times(0.0, (), point.given), events.timed, strict=True)
    return sorted((pair for pair in pairs if math.isfinite(pair[0])), key=lambda pair: pair[0])


def _passed(point: Point, events: _Events) -> Iterator[str]:
    firings = [pair for pair in _timed(point, events) if 0 <= pair[0] <= point.time]
    state = point.state.tolist()
    now, at_first = (events.holding(time, state, point.given) for time in (point.time, 0.0))
    blocks = point.transmission.system.blueprint.events
    for name, holds, held in zip(events.conditions, now, at_first, strict=True):
        if holds and (blocks[name].at_start or not held):
            firings.append((point.time, blocks[name]))
    if firings and point.differs(other := events.r0_after(point, firings), _MATTERS):
        names = listed(dict.fromkeys(event.name for _, event in firings))
        yield (
            f"R0 = {point.r0:.4g} leaves out events that have acted by t = {point.time:g} ({names})"
            f". Just after them it is {other:.4g}. Give the levels that they set with at=, and the "
            "parameters with model.with_values(...), or remove them with model.without(...)."
            + _SEASONS
            * any(event.every is not None for _, event in firings)
        )


def _to_come(point: Point, events: _Events) -> Iterator[str]:
    firings = [pair for pair in _timed(point, events) if pair[0] > point.time]
    pulses = [event.name for _, event in firings if _moves_people(event)]
    recurring = set(pulses) if len(pulses) > 1 else set()
    system = point.transmission.system
    infected = {system.state_nodes[row] for row in point.transmission.rows}
    for event in events.all:
        is_put_off = not set(ordered(system.lower(event.at))).isdisjoint(system.lower(event.set))
        if len(event.at) > 1 or event.every is not None or is_put_off:
            recurring.add(event.name)
        if event.every is not None and all(event is not each for _, each in firings):
            firings.append((point.time, event))
        if (condition := events.conditions.get(event.name)) is None:
            continue
        read = set(ordered([condition]))
        if read.isdisjoint(infected):  # or else it is a response to the outbreak
            firings.append((point.time, event))
            rearms = not read.isdisjoint(system.lower(event.set))
            if rearms or is_wavy(condition):
                recurring.add(event.name)
    first = {event.name: (time, event) for time, event in reversed(firings)}
    for name in sorted(first, key=lambda n: (n not in recurring, first[n][0]))[:_MOST_TRIED]:
        other = events.r0_after(point, [first[name]])
        if point.differs(other, _MATTERS) and (name in recurring or other > point.r0):
            yield (
                f"R0 = {point.r0:.4g} leaves events out, and just after {name!r} it would be "
                f"{other:.4g}. For R0 before any event, write time=0. For a later state, give at=."
                + _SEASONS
                * (name in recurring)
            )
            return


def _moves_people(event: Event) -> bool:
    return any(isinstance(target, Compartment) for target in event.set)
