"""What events mean. Single runs, the lanes of a sweep and stochastic replicates all use this.

At each stop a run first *arrives*: the events that are due act, and results are read. It then
*departs*: conditions on time are judged just after the stop, as `t > 5` needs.
"""

from __future__ import annotations

import math
import sys
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Container, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from compartmental.blocks.events import Event
from compartmental.blocks.expressions import as_expression
from compartmental.blocks.quantities import Compartment, Parameter, bounds_of, check_bounds
from compartmental.engine.delay_state import DelayState
from compartmental.engine.diagnosis import Probe
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.schedule import Schedule, Scheduler
from compartmental.engine.waiting import Waiting, tidy
from compartmental.equations.delays import at_start, without_delays
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered
from compartmental.errors import CompartmentalError, ModelError, SolverError, listed

Lanes = Any
"""A truth for each run."""
_MOST_CASCADES = 1000
LOTS = 2**16


class Queued(NamedTuple):
    event: Event
    who: Lanes
    values: Array | None
    """Those worked out as it was set off, if the event asks for that."""


class Course:
    """Runs of one model in progress, side by side, and the events that change them.

    Attributes:
        state: A row for each compartment and a column for each run.
        inputs: The given values, the epoch and the sides. Each is a number, or an array by run.
        stop: Each run's next planned stop.
        holding: By trigger and run, whether it held when last looked at.
        waiting: For each event with a delay, the times at which it is yet to act.
        delays: What a model with delays keeps besides. Its history is the last of the inputs, and
            its hidden states are the last rows of the state.
        draws: Each run's place in a fixed list of lots, which break ties between priorities.
    """

    forgets = False
    """Whether the history may drop what no delay reaches any more."""

    def __init__(
        self,
        system: System,
        given: Sequence[Any],
        state: Array,
        start: float,
        end: float,
        *,
        dynamics: Discontinuities | None = None,
    ) -> None:
        self.system, self.dynamics = system, dynamics or system.cached(Discontinuities)
        self._scheduler = system.cached(Scheduler)
        self.state, self.end, self.count = state, end, state.shape[1]
        self.inputs: list[Any] = [*given, start, *[0.0] * len(self.dynamics.surfaces)]
        self.time, self.stop = np.full(self.count, start), np.full(self.count, start)
        self.everyone = np.ones(self.count, dtype=bool)
        waiting = [not event.at_start for event in self.dynamics.triggered]
        self.holding = np.repeat(np.array(waiting, dtype=bool)[:, None], self.count, axis=1)
        self.events_applied = self._postponed = 0
        self.waiting = {
            name: Waiting(len(event.set) + 1, self.count)
            for name, event in system.blueprint.events.items()
            if event.delay is not None
        }
        self.acted_at: dict[str, Array] = {}
        self.draws = np.zeros(self.count, dtype=int)
        self._plans: list[Schedule] = []
        self._plan_of = np.zeros(self.count, dtype=int)
        self._plan(self.everyone)
        self.delays: DelayState | None = None
        if self.dynamics.pasts:
            self.delays = DelayState(self, forgets=self.forgets)
            self.inputs += [*[1.0] * len(self.delays.plan.windows), self.delays.history]

    def arrive(self, who: Lanes) -> None:
        """Apply what happens at this very moment."""
        self.set_input(self.dynamics.epoch_slot, self.time, who)
        if self.delays is not None:
            self.delays.arrive(who)
        self._respond(self._awaited(who, is_leaving=False), self._due(who), is_leaving=False)

    def depart(self, who: Lanes) -> None:
        """Apply what happens just after it, and look ahead to the next stop."""
        awaited = self._awaited(who, is_leaving=True)
        self._look_ahead(who, is_leaving=True)
        if self.react(awaited) and self.delays is not None:
            self._look_ahead(who, is_leaving=True)

    def react(self, awaited: Sequence[Queued] = ()) -> bool:
        """Between stops, apply what the state has set off. Says whether there was anything."""
        before = self.events_applied + self._postponed
        self._respond(list(awaited), [], is_leaving=True)
        return self.events_applied + self._postponed > before

    def values(self, nodes: Sequence[Node]) -> Array:
        return stacked(
            evaluate_arrays(self.dynamics.recalling(nodes), self.time, self.state, self.inputs),
            self.count,
        )

    def inputs_of(self, lane: int) -> list[float]:
        return [float(x[lane]) if isinstance(x, np.ndarray) else x for x in self.inputs]

    def conditions(self) -> Lanes:
        """By trigger and run, whether it holds now."""
        return self.values(self.dynamics.triggers) != 0 if len(self.holding) else self.holding

    def refuse(self, who: Lanes, error: Callable[[int], CompartmentalError]) -> None:
        """These runs cannot go on. `error` says why for any one of them."""
        raise error(int(who.argmax())) from None

    def as_amounts(self, event: Event, names: list[str], values: Array) -> Array:
        """What compartments hold once an event has given them these values."""
        return values

    def _awaited(self, who: Lanes, *, is_leaving: bool) -> list[Queued]:
        """What was set off just after a time, as by `t > 5`, acts just after its delay is over."""
        found = []
        for name, waiting in self.waiting.items():
            event = self.system.blueprint.events[name]
            for lanes, kept in list(waiting.take(self.time, who)):
                if (later := lanes & (kept[-1] > is_leaving)).any():
                    waiting.add(self.time, later, kept)
                values = kept[:-1] if event.values_at_trigger else None
                found.append(Queued(event, lanes & ~later, values))
        return found

    def _respond(
        self, awaited: list[Queued], due: list[tuple[Event, Lanes]], *, is_leaving: bool
    ) -> None:
        queue = self._with_new(awaited, due, is_leaving)
        queue.sort(key=lambda entry: self.dynamics.turn[entry.event.name])
        timing = self._scheduler.timing
        for _ in range(_MOST_CASCADES + 10 * len(queue) + 10 * len(self.system.blueprint.events)):
            if not queue:
                return
            event, who, values = self._take_next(queue)
            self._apply(event, who, self._assigned(event) if values is None else values)
            due = []
            if any(target.name in timing for target in event.set):
                self._plan(who)
                self._look_ahead(who, is_leaving=is_leaving)
                due = self._due(who)
            queue = self._with_new(queue, due, is_leaving)
        names = listed(dict.fromkeys([event.name, *[entry.event.name for entry in queue]]))
        said = "Events keep triggering each other at t = {:.6g}: {}.".format
        self.refuse(who, lambda lane: SolverError(said(self.time[lane], names)))

    def _with_new(
        self, queue: list[Queued], due: list[tuple[Event, Lanes]], is_leaving: bool
    ) -> list[Queued]:
        """The queue with all that is now set off, and without all that is undone."""
        acting = sorted([*due, *self._set_off()], key=lambda pair: self.dynamics.turn[pair[0].name])
        for event, who in acting:
            values = self._assigned(event) if event.values_at_trigger else None
            entry = Queued(event, who, values)
            queue.append(entry if event.delay is None else self._postpone(entry, is_leaving))
        for event, holds in zip(self.dynamics.triggered, self.holding, strict=True):
            if not event.persistent:
                queue = [q._replace(who=q.who & holds) if q.event is event else q for q in queue]
                if event.name in self.waiting:
                    self.waiting[event.name].cancel(~holds)
        return [entry for entry in queue if entry.who.any()]

    def _postpone(self, entry: Queued, is_leaving: bool) -> Queued:
        """Put an event off by its delay. What comes back is for the runs in which that is 0."""
        event, who, values = entry
        [delay] = self.values(self.system.lower([event.delay or 0.0]))
        if (invalid := who & ~(delay >= 0)).any():
            said = "The delay of event {!r} is {:.6g} at t = {:.6g}, and must not be negative."
            self.refuse(
                invalid, lambda at: ModelError(said.format(event.name, delay[at], self.time[at]))
            )
        due = tidy(self.time + delay)
        if (later := who & (delay > 0) & (due > self.time)).any():
            kept = np.zeros((len(event.set), self.count)) if values is None else values
            self.waiting[event.name].add(due, later, np.vstack([kept, self.everyone * is_leaving]))
            self._postponed += 1
            self._look_ahead(later, is_leaving=is_leaving)
        return entry._replace(who=who & ~later)

    def _take_next(self, queue: list[Queued]) -> Queued:
        """The first in the queue, but for priorities, which may differ from run to run."""
        if all(entry.event.priority is None for entry in queue):
            return queue.pop(0)
        lowest = -sys.float_info.max
        priorities = [lowest if q.event.priority is None else q.event.priority for q in queue]
        ranks = np.fmax(self.values(self.system.lower(priorities)), lowest)
        ranks = np.where([entry.who for entry in queue], ranks, -math.inf)
        best, highest = ranks.argmax(axis=0), ranks.max(axis=0)
        equals = (ranks == highest) & (highest > lowest)
        if (tied := equals.sum(axis=0) > 1).any():
            # SBML asks for a random order among equal priorities.
            lots = _lots()[self.draws % LOTS] * equals.sum(axis=0)
            best = np.where(tied, (equals.cumsum(axis=0) > lots).argmax(axis=0), best)
        at = int(best[queue[0].who.argmax()])
        entry, chosen = queue[at], queue[at].who & (best == at)
        self.draws += tied & chosen
        queue[at] = entry._replace(who=entry.who & ~chosen)
        return entry._replace(who=chosen)

    def _set_off(self) -> list[tuple[Event, Lanes]]:
        held, self.holding = self.holding, self.conditions()
        turned = zip(self.dynamics.triggered, self.holding > held, strict=True)
        return [(event, who) for event, who in turned if who.any()]

    def _due(self, who: Lanes) -> list[tuple[Event, Lanes]]:
        """Each event acts at a time as often as it lists that time, however often it is planned."""
        if not self._scheduler.has_events:
            return []
        turns: dict[tuple[str, int], list[int]] = defaultdict(list)
        for plan, time, lanes in self._by_moment(who):
            for name, repeats in Counter(x.name for x in plan.events[time]).items():
                for turn in range(repeats):
                    turns[name, turn] += lanes
        due, fresh = [], dict[str, Lanes]()
        for (name, _), lanes in turns.items():
            acted = self.acted_at.setdefault(name, np.full(self.count, -math.inf))
            acting = np.zeros(self.count, dtype=bool)
            acting[lanes] = True
            if (acting := acting & fresh.setdefault(name, acted < self.time)).any():
                acted[acting] = self.time[acting]
                due.append((self.system.blueprint.events[name], acting))
        return due

    def _assigned(self, event: Event) -> Array:
        return self.values(self.system.cached(_assignments, event.name))

    def _apply(self, event: Event, who: Lanes, values: Array) -> None:
        self.events_applied += 1
        if (undefined := who & ~np.isfinite(values).all(axis=0)).any():
            self.refuse(undefined, lambda lane: self._undefined(event, lane))
        if self.delays is not None:
            self.delays.before(event, who, values)
        amounts = [at for at, target in enumerate(event.set) if isinstance(target, Compartment)]
        if names := [target.name for target in event.set if isinstance(target, Compartment)]:
            places = np.ix_([self.system.position[name] for name in names], who)
            self.state[places] = self.as_amounts(event, names, values[amounts][:, who])
        if len(amounts) < len(values):
            valid = self.everyone
            for target, new in zip(event.set, values, strict=True):
                if isinstance(target, Parameter):
                    self.set_input(self.system.slot[target.name], new, who)
                    valid = valid & (target.bounds[0] <= new) & (new <= target.bounds[1])
            if (invalid := who & ~(valid & is_valid(self.system, self.inputs, running=True))).any():
                self.refuse(invalid, lambda lane: self._out_of_bounds(event, lane))
            if self.delays is not None:
                self.delays.after(who)

    def set_input(self, slot: int, values: Array, who: Lanes) -> None:
        """An input stays a plain number for as long as all runs share it."""
        new = np.where(who, values, self.inputs[slot])
        self.inputs[slot] = float(new[0]) if (new == new[0]).all() else new

    def _undefined(self, event: Event, lane: int) -> SolverError:
        probe = Probe(self.system, self.inputs_of(lane), self.time[lane], self.state[:, lane])
        present = without_delays(self.system).blueprint.events[event.name]
        fault = probe.fault(*map(as_expression, present.set.values()))
        return SolverError(f"Event {event.name!r} {fault or 'gives a value that is no number.'}")

    def _out_of_bounds(self, event: Event, lane: int) -> ModelError:
        inputs, reason = self.inputs_of(lane), "a value is out of bounds."
        try:
            for target in event.set:
                if isinstance(target, Parameter):
                    check_bounds(target, inputs[self.system.slot[target.name]])
            self.system.validate(inputs, running=True)
        except ModelError as error:
            reason = str(error)
        return ModelError(f"Event {event.name!r}, at t = {self.time[lane]:.6g}: {reason}")

    def _plan(self, who: Lanes) -> None:
        """Runs with the same time and the same timing share a schedule."""
        lanes = np.flatnonzero(who)
        varying = [x for x in map(self.inputs.__getitem__, self._scheduler.slots) if np.ndim(x)]
        firsts, groups = np.zeros(1, dtype=int), np.zeros(len(lanes), dtype=int)
        if varying or np.ptp(self.time[lanes]):
            settings = np.transpose([self.time, *varying])[lanes]
            _, firsts, groups = np.unique(settings, axis=0, return_index=True, return_inverse=True)
        if len(lanes) == self.count:
            self._plans = []
        self._plan_of[lanes] = len(self._plans) + groups.ravel()
        for lane in lanes[firsts].tolist():
            start = float(self.time[lane])
            try:
                plan = self._scheduler.plan(self.inputs_of(lane), start, self.end)
            except ModelError as error:
                plan = Schedule([start, self.end], {})
                self.refuse(self._plan_of == len(self._plans), lambda _, error=error: error)  # type: ignore[misc]
            self._plans.append(plan)

    def _look_ahead(self, who: Lanes, *, is_leaving: bool) -> None:
        lanes = np.flatnonzero(who)
        times = self.time[lanes]
        if len(self._plans) > 1:
            pairs = zip(self._plan_of[lanes].tolist(), times.tolist(), strict=True)
            self.stop[lanes] = [self._plans[at].stop_after(time) for at, time in pairs]
        elif len(lanes):
            # Only the stops near these runs are made an array, since there may be a million.
            every = self._plans[0].stops
            first, last = bisect_right(every, times.min()), bisect_right(every, times.max())
            stops = np.array([*every[first : last + 1], self.end])
            self.stop[lanes] = stops[np.searchsorted(stops[:-1], times, side="right")]
        for waiting in self.waiting.values():
            self.stop[who] = np.minimum(self.stop, waiting.soonest)[who]
        if self.delays is not None:
            self.stop[who] = self.delays.next_stop(who, self.stop)[who]
        if is_leaving:
            self.set_input(self.dynamics.epoch_slot, (self.time + self.stop) / 2, who)

    def _by_moment(self, who: Lanes) -> Iterator[tuple[Schedule, float, list[int]]]:
        """The runs that are at the time of a planned event, by plan and time."""
        lanes = np.flatnonzero(who)
        times = self.time[lanes]
        if len(self._plans) == 1:
            for time in self._plans[0].events.keys() & set(times.tolist()):
                yield self._plans[0], time, lanes[times == time].tolist()
            return
        plans = map(self._plans.__getitem__, self._plan_of[lanes].tolist())
        for plan, time, lane in zip(plans, times.tolist(), lanes.tolist(), strict=True):
            if time in plan.events:
                yield plan, time, [lane]


@cache
def _lots() -> Array:
    return np.random.default_rng(0).random(LOTS)


def _assignments(system: System, event: str) -> list[Node]:
    return system.lower(system.blueprint.events[event].set.values())


def is_valid(system: System, inputs: Sequence[Any], *, running: bool) -> Lanes:
    """`System.validate` for many sets of values at once."""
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


def skipped_events(
    system: System, given: Sequence[Any], start: float, done: Container[str] = ()
) -> list[str]:
    """A warning, if the run starts after the time of an event that no earlier run has `done`.

    Any of `given` may be an array.
    """
    blueprint, late = system.blueprint, []
    # A time that another event sets may well be negative until then.
    reassigned = {system.tape.given(system.slot[name]) for name in blueprint.reassigned}
    for name, event in blueprint.events.items():
        if name in done:
            continue
        if event.when is None:
            times = system.at_outset(system.lower(event.at))
            earliest = [-math.inf if reassigned.isdisjoint(ordered([x])) else 0.0 for x in times]
            pairs = zip(earliest, evaluate_arrays(times, 0.0, (), given), strict=True)
            if any(np.any((first <= x) & (x < start - 2 * math.ulp(start))) for first, x in pairs):
                late.append(name)
        elif start > 0 and not event.at_start and system.node(event.when).depends < STATE:
            moments = np.linspace(0, start, 10_001)[:, None]
            [holds] = evaluate_arrays(at_start([system.node(event.when)]), moments, (), given)
            if np.ndim(holds) == 2 and np.any(holds[1:] > holds[:-1]):
                late.append(name)
    message = (
        f"The run starts at t = {start:g}, after the time of {listed(late)}, which was skipped "
        "then. Start earlier. Or give what it sets to with_values and with_initial, and drop the "
        "event or its past times."
    )
    return [message] if late else []
