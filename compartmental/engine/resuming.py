"""What one run hands on to the run that continues it, by name, since the model may differ."""

from __future__ import annotations

import copy
import math
from typing import NamedTuple

import numpy as np

from compartmental.engine.delay_state import DelayState
from compartmental.engine.events import Course
from compartmental.engine.history import TERMS, History, Tap
from compartmental.engine.waiting import Waiting
from compartmental.equations.system import Given, System
from compartmental.errors import ModelError, listed

_CLOCK = "the hazard in "


class Stayed(NamedTuple):
    """One passage of a fixed stay: its length, its matrix of rates, its clock, and its cohorts.

    A cohort is when it leaves, its clock as it entered, and its amount in each member.
    """

    duration: float
    rates: np.ndarray
    clock: float
    cohorts: list[tuple[float, float, np.ndarray]]


class Handover:
    """The end of a run.

    Attributes:
        settings: The parameters that events have changed, each with its first and its last value.
    """

    def __init__(self, course: Course, given: Given, earlier: Handover | None) -> None:
        system = course.system
        self.time = float(course.time[0])
        self.settings: dict[str, tuple[float, float]]
        self.amounts = dict(zip(system.states, course.state[:, 0].tolist(), strict=False))
        first, last = system.parameter_values(given), course.inputs_of(0)
        self.given = [*last[: len(first)], *self.amounts.values()]
        """For the same model to go on with."""
        self.settings = {
            name: (first[name], last[slot])
            for name in system.blueprint.reassigned
            if last[slot := system.slot[name]] not in (given[slot], first[name])
            and not math.isnan(last[slot])
        }
        for name, (original, handed) in earlier.settings.items() if earlier else ():
            if first.get(name) == handed:
                self.settings[name] = original, last[system.slot[name]]
        self.events = {n: [t.name for t in e.set] for n, e in system.blueprint.events.items()}
        triggered = zip(course.dynamics.triggered, course.holding[:, 0].tolist(), strict=True)
        self._holding = {event.name: holds for event, holds in triggered}
        self._waiting = course.waiting
        self._history: History | None = None
        self._signals: dict[str, int] = {}
        self._stays: dict[tuple[str, ...], Stayed] = {}
        if (delays := course.delays) is not None:
            self._history, self._origins = delays.history, delays.origins
            self._signals, self._stays = _signals(course), _stays(course, delays)

    def given_for(self, system: System, given: Given) -> list[float]:
        """A value that the user has changed since holds, and else what an event has set."""
        if lost := [n for n, x in self.amounts.items() if x and n not in system.position]:
            raise ModelError(
                f"The run cannot go on in this model, which has no {listed(lost)}. A model that "
                "resumes a run needs all its compartments, in the same strata."
            )
        result, values = list(given), system.parameter_values(given)
        for name in self.amounts.keys() & system.position.keys():
            result[system.slot[name]] = self.amounts[name]
        for name, (first, last) in self.settings.items():
            if values.get(name) == first:
                result[system.slot[name]] = last
        return result

    def apply(self, course: Course) -> None:
        for at, event in enumerate(course.dynamics.triggered):
            course.holding[at] = self._holding.get(event.name, course.holding[at])
        for name, event in course.system.blueprint.events.items():
            if name in self.events:
                course.acted_at[name] = np.array([self.time])
            if name in self._waiting and [t.name for t in event.set] == self.events[name]:
                course.waiting[name] = copy.deepcopy(self._waiting[name])
        if (delays := course.delays) is not None:
            self._restore(course, delays)

    def _restore(self, course: Course, delays: DelayState) -> None:
        old, new, signals = self._history, delays.history, _signals(course)
        sources = {at: self._signals[key] for key, at in signals.items() if key in self._signals}
        clocks = {at for key, at in signals.items() if key.startswith(_CLOCK)}
        missing = [key for key, at in signals.items() if at not in sources and at not in clocks]
        if old is None or missing:
            raise ModelError(
                f"The run cannot go on in this model, which needs the past of "
                f"{listed(missing, 2)}. The run has not kept that. Make the change with a Step or "
                "an Event in one model, and simulate that from the start."
            )
        edges, pieces = old.edges[0, : old.count], old.pieces[0, : old.count]
        powers = np.zeros((old.count, TERMS, new.signals))
        powers[:, 0], taps = 1.0, new.taps[0]
        taps[:, Tap.BEFORE], taps[:, Tap.SLOPE] = 1.0, 0.0
        for at, source in sources.items():
            powers[:, :, at] = pieces[:, 1:].reshape(old.count, TERMS, -1)[:, :, source]
            taps[at, Tap.BEFORE : Tap.CURSOR] = old.taps[0, source, Tap.BEFORE : Tap.CURSOR]
        now = _stays(course, delays)
        for w, window in enumerate(delays.plan.windows):
            delays.cohorts[w], size = Waiting(2 * len(window.members), 1), len(window.members)
            for names in (tuple(passage.names) for passage in window.passages):
                was, rows = self._stays.get(names), [window.names.index(name) for name in names]
                gap = _gap(names, was, now[names])
                assert was is not None
                # The equations take the new hazard for the whole stay, so the clock corrects them.
                if (clock := window.clocks[rows[0]]) is not None:
                    course.state[clock], at = was.clock, signals[_CLOCK + names[0]]
                    powers[:, 0, at] += gap * (self.time - edges)
                    powers[:, 1, at] -= gap / pieces[:, 0]
                    taps[at, Tap.BEFORE] += gap * (self.time - old.start)
                    taps[at, Tap.SLOPE] -= gap
                for due, entered, amounts in was.cohorts:
                    values = np.zeros((2, size))
                    values[0, rows] = amounts
                    values[1, rows] = entered + gap * (self.time - due + was.duration)
                    delays.cohorts[w].add(np.array([due]), course.everyone, values.reshape(-1, 1))
        new.start_at(old.start)
        new.extend(edges, np.column_stack([pieces[:, 0], powers.reshape(old.count, -1)]), self.time)
        delays.origins = copy.deepcopy(self._origins)


def _signals(course: Course) -> dict[str, int]:
    """Each signal's place in the history, by what it is the past of."""
    system, place = course.system, {past: at for at, past in enumerate(course.dynamics.pasts)}
    own = {}
    for passage in system.passages:
        for name, entered in zip(passage.names, system.lower(passage.entered), strict=True):
            own[f"the inflow to {name}"] = place[entered]
        if passage.clocked is not None:
            own[_CLOCK + passage.names[0]] = place[system.node(passage.clocked)]
    return {str(x): place[past] for x, past in system.pasts.items() if past in place} | own


def _stays(course: Course, delays: DelayState) -> dict[tuple[str, ...], Stayed]:
    found = {}
    for window, waiting in zip(delays.plan.windows, delays.cohorts, strict=True):
        [[duration]], size = course.values([window.duration]), len(window.members)
        for passage in window.passages:
            rows = [window.names.index(name) for name in passage.names]
            rates = np.zeros((len(rows), len(rows)))
            values = course.values(course.system.lower(passage.rates.values()))[:, 0]
            rates[tuple(zip(*passage.rates, strict=True))] = values
            cohorts = [
                (due, held[size + rows[0]], held[rows])
                for due, held in zip(waiting.times[:, 0], waiting.values[:, 0], strict=True)
                if due < math.inf
            ]
            clock = 1.0 if (at := window.clocks[rows[0]]) is None else float(course.state[at, 0])
            found[tuple(passage.names)] = Stayed(duration, rates, clock, cohorts)
    return found


def _gap(names: tuple[str, ...], was: Stayed | None, now: Stayed) -> float:
    """By how much the hazard has risen, alike in every member."""
    if was is not None and math.isclose(was.duration, now.duration, rel_tol=1e-12):
        change = was.rates - now.rates
        if np.allclose(change, change[0, 0] * np.eye(len(names)), rtol=1e-12, atol=1e-15):
            return float(change[0, 0])
    raise ModelError(
        f"The run cannot go on in this model, in which the fixed stay in {listed(names, 3)} has "
        "another length or other moves. Use with_stages for a stay that changes."
    )
