"""A model as it goes round one period, in the long run and with no infection."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.linearising import values_without
from compartmental.analysis.r0.signals import Repetition, acting_times, is_wavy, signals_in
from compartmental.analysis.r0.triggers import Triggers, with_own_step
from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Value, t
from compartmental.blocks.forcing import Pulse
from compartmental.blocks.quantities import Compartment
from compartmental.engine.schedule import Scheduler
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, TIME, Node, ordered, substitute
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint

_SAME_TIME = 1e-9


class Cycle(NamedTuple):
    """What acts in each period.

    Attributes:
        start: When the period that is followed begins. It is in phase with time 0.
        pulses: What stands in for each repeating pulse, as if it had always come round.
        events: Those that come round, with no delay and as if they always had.
        frozen: What stands in for the signals, if some do not repeat.
        lead: The periods before all events have begun: how many on end, and the events of each.
    """

    period: float
    start: float
    pulses: tuple[tuple[Node, Node], ...]
    events: tuple[Event, ...]
    frozen: tuple[tuple[Node, Node], ...] = ()
    lead: tuple[tuple[int, tuple[Event, ...]], ...] = ()

    def convert(self, nodes: Sequence[Node]) -> list[Node]:
        for pair in self.pulses:
            nodes = substitute(nodes, dict([pair]))
        return substitute(nodes, dict(self.frozen)) if self.frozen else list(nodes)


class Cycling(System):
    """A system on another's tape, with the events of a cycle and with other equations."""

    def __init__(
        self, system: System, transmission: Transmission, cycle: Cycle, rates: tuple[Node, ...]
    ) -> None:
        kept = [block for block in system.blueprint.blocks.values() if not isinstance(block, Event)]
        infected = set(transmission.infected)
        events = [with_targets(e, {x.name for x in e.set} - infected) for e in cycle.events]
        super().__init__(Blueprint([*kept, *events]))
        self.tape, self._cycle = system.tape, cycle
        self.derivatives = cycle.convert(rates)

    def lower(self, values: Iterable[Value]) -> list[Node]:
        return self._cycle.convert(super().lower(values))


def with_targets(event: Event, names: set[str]) -> Event:
    return altered(
        event, set=FrozenMap(pair for pair in event.set.items() if pair[0].name in names)
    )


def after(system: System, event: Event, time: float, state: Array, given: Given) -> tuple[Any, Any]:
    """The state and the values, once an event has acted."""
    values = evaluate_arrays(system.lower(event.set.values()), time, state, given)
    state, given = state.copy(), list(given)
    for target, value in zip(event.set, values, strict=True):
        if isinstance(target, Compartment):
            state[system.position[target.name]] = value
        else:
            given[system.slot[target.name]] = float(value)
    return state, given


class Calendar:
    """Sorts a model's events and signals into those that come round and those that do not.

    Attributes:
        once: Each event that does not come round, by the time at which it acts.
        responses: The events that the infected set off, and that so never act.
    """

    def __init__(
        self, transmission: Transmission, given: Given, period: float, moment: float | None
    ) -> None:
        self._transmission, self._system = transmission, transmission.system
        self._given, self._period, self._moment = given, period, moment
        self._start = period * math.ceil((moment or 0.0) / period - _SAME_TIME)
        self._infected = [self._system.state_nodes[row] for row in transmission.rows]
        self.once: list[tuple[float, Event]] = []
        self.responses: list[str] = []
        self._firsts: dict[str, list[tuple[float, Value]]] = {}
        events = self._sorted_events()
        self.once.sort(key=lambda pair: pair[0])
        self.cycle = Cycle(period, self._start, tuple(self._pulses()), tuple(events))
        self.cycle = self.cycle._replace(lead=tuple(self._lead(events)))

    def cycle_of(self, rates: Sequence[Node], given: Given) -> Cycle:
        """With all frozen that does not repeat, among these rates and in the events."""
        system, cycle = self._system, self.cycle
        held = [x for e in cycle.events for x in (*e.set.values(), e.when) if x is not None]
        signals = signals_in(cycle.convert([*rates, *system.lower(held)]))
        names = {
            cycle.convert([system.node(f)])[0]: n for n, f in system.blueprint.forcings.items()
        }
        trial = Repetition(system, given, self._period, self._start, self._moment, names)
        return cycle._replace(frozen=tuple(trial.frozen(signals).items()))

    def _numbers(self, values: Iterable[Value]) -> list[float]:
        nodes = self._system.at_outset(self._system.lower(values))
        return [float(x) for x in evaluate_arrays(nodes, 0.0, (), self._given)]

    def _has_begun(self, first: float) -> bool:
        return self._moment is None or first < self._moment + self._period

    def _lead(self, events: list[Event]) -> Iterable[tuple[int, tuple[Event, ...]]]:
        """An event that undoes another must not act first, so each waits for its first time."""
        turns = {
            first: max(math.floor(first / self._period + _SAME_TIME), 0)
            for event in events
            for first, _ in self._firsts.get(event.name, ())
            if first >= self._numbers([event.every or 0.0])[0] * (1 - _SAME_TIME)
        }
        changes = sorted({0, *turns.values(), *(turn + 1 for turn in turns.values())})
        for turn, following in pairwise(changes):
            shift, acting = self._start - turn * self._period, []
            for event in events:
                at = tuple(
                    time + shift if turns.get(first) == turn else early
                    for (first, time), early in zip(
                        self._firsts.get(event.name, ()), event.at, strict=True
                    )
                    if turns.get(first, 0) <= turn
                )
                if at or event.when is not None:
                    acting.append(altered(event, at=at))
            yield following - turn, tuple(acting)

    def _pulses(self) -> Iterable[tuple[Node, Node]]:
        system = self._system
        pulses = [f for f in system.blueprint.forcings.values() if isinstance(f, Pulse)]
        for pulse in sorted(pulses, key=lambda pulse: -system.node(pulse).index):
            if pulse.every is not None and (node := system.node(pulse)).depends & TIME:
                [first] = self._numbers([pulse.start])
                always = pulse.expression(pulse.start + (t - pulse.start) % pulse.every)
                yield node, system.node(always if self._has_begun(first) else 0.0)

    def _sorted_events(self) -> list[Event]:
        system, events = self._system, list(self._system.blueprint.events.values())
        assigned = {system.tape.given(system.slot[name]) for name in system.blueprint.reassigned}
        found: dict[str, Event] = {}
        alike: dict[object, list[tuple[float, Value, Event]]] = {}
        triggers = Triggers(self._transmission, self._given, self._period)
        for written in events:
            if (event := triggers.without_infection(written)) is None:
                self.responses.append(written.name)
                continue
            stepping = with_own_step(system, event)
            read = set() if event.when is None else set(ordered([system.node(event.when)]))
            is_rescheduled = stepping is event and triggers.is_rescheduled(event)
            if (acting := self._without_imports(event := stepping)) is None:
                continue
            if is_rescheduled:
                raise self._unsupported(event, "has times that an event changes")
            if any(node.op == "state" or node in assigned for node in read):
                raise self._unsupported(event, "is set off by the state, or by another event")
            if event.delay is not None and (
                event.when is not None or system.node(event.delay).depends >= TIME
            ):
                raise self._unsupported(event, "has a delay, and no fixed times")
            if event.when is not None:
                if self._has_held_once(system.node(event.when)):
                    raise self._unsupported(event, "has acted, on a condition that does not repeat")
                found[event.name] = altered(acting, at_start=False)
            else:
                times = acting_times(system, event)
                entries = [
                    (x, time, acting) for x, time in zip(self._numbers(times), times, strict=True)
                ]
                if event.every is None:
                    alike.setdefault(tuple(acting.set.items()), []).extend(entries)
                else:
                    self._check_step(event)
                    found |= self._repeating(entries, event.every)
        ends = {key: max(entry[0] for entry in entries) for key, entries in alike.items()}
        rounds = {key: self._first_round(entries) for key, entries in alike.items()}
        last = max((ends[key] for key in alike if rounds[key]), default=0.0)
        for key, entries in alike.items():
            is_over = self._moment is not None and self._moment > min(
                last, ends[key] + self._period
            )
            if (first := rounds[key]) and not is_over:
                found |= self._repeating(first, self._period)
            else:
                self.once += [(time, event) for time, _, event in entries]
        return [found[event.name] for event in events if event.name in found]

    def _has_held_once(self, condition: Node) -> bool:
        stops = (
            self._system.cached(Scheduler).plan(self._given, 0.0, max(self._moment or 0, 0)).stops
        )
        times = np.interp(np.arange(20 * len(stops)) / 20, range(len(stops)), stops)
        [holds] = evaluate_arrays([condition], times, (), self._given)
        return not is_wavy(condition) and bool(np.any(holds))

    def _check_step(self, event: Event) -> None:
        [every] = self._numbers([event.every or 0.0])
        turns, firsts = self._period / every, np.array(self._numbers(event.at))
        if abs(turns - round(turns)) <= 1e-7 * turns:
            return
        # Several times in at= may fill in a longer step.
        gaps = (firsts[:, None] + self._period - firsts) / every
        if np.abs(gaps - gaps.round()).min(axis=1).max() <= 1e-7 or not self._has_begun(
            min(firsts)
        ):
            return
        fix = f"Give a period that is a multiple of {every:g}"
        raise self._refusal(f"event {event.name!r} acts every {every:g}", fix)

    def _first_round(self, entries: list[Any]) -> list[Any]:
        """Of times that were listed one by one, the first period's, if the rest repeat them."""
        times = np.sort([entry[0] for entry in entries])
        close = _SAME_TIME * (self._period + np.abs(times).max())
        count = int((times < times[0] + self._period - close).sum())
        if (
            count == len(times)
            or np.abs(times[count:] - times[:-count] - self._period).max() > close
        ):
            return []
        return [entry for entry in entries if entry[0] <= times[count - 1]]

    def _repeating(self, entries: list[Any], every: Value) -> dict[str, Event]:
        found: dict[str, Event] = {}
        for first, time, event in entries:
            if math.isfinite(first) and (self._has_begun(first) or self._answers(event, first)):
                self._firsts.setdefault(event.name, []).append((first, time))
                [step] = self._numbers([every])
                early = time - every * max(math.ceil((first - self._start) / step) + 1, 0)
                earlier = found[event.name].at if event.name in found else ()
                found[event.name] = altered(event, at=(*earlier, early), every=every, delay=None)
        return found

    def _answers(self, event: Event, first: float) -> bool:
        """Whether it sets a parameter again within a period of a repeating event that has begun."""
        system = self._system
        own = system.blueprint.reassigned & {target.name for target in event.set}
        return any(
            self._has_begun(time) and first < time + self._period
            for other in system.blueprint.events.values()
            if other.every is not None and any(target.name in own for target in other.set)
            for time in self._numbers(acting_times(system, other))
        )

    def _without_imports(self, event: Event) -> Event | None:
        """Without the infected that it brings in, and without what no rate reads."""
        system, transmission = self._system, self._transmission
        nodes = dict(
            zip((x.name for x in event.set), system.lower(event.set.values()), strict=True)
        )
        empty = values_without(list(nodes.values()), self._infected)
        seeded = [
            name
            for name, node in nodes.items()
            if name in transmission.infected
            and node is not system.tape.zero
            and empty.get(node) != 0
        ]
        kept = nodes.keys() - transmission.movements.piles - system.cached(_counters)
        if seeded:
            state = transmission.handed_back(self._given)
            change = after(system, event, self._start, state, self._given)[0] - state
            hosts = [n for n in kept - {*transmission.infected} if n in system.position]
            if change[transmission.rows].any() and abs(change.sum()) <= 1e-9 * np.abs(change).sum():
                if sum(bool(change[system.position[name]] > 0) for name in hosts):
                    raise self._unsupported(event, "both infects hosts and moves others")
                kept -= set(hosts)
            kept -= {n for n in seeded if event.every is None or _only_adds(system, n, nodes[n])}
        return with_targets(event, kept) if kept else None

    def _refusal(self, reason: str, fix: str) -> ModelError:
        return ModelError(f"The model does not have a period of {self._period:g}: {reason}. {fix}.")

    def _unsupported(self, event: Event, reason: str) -> ModelError:
        return ModelError(
            f"period= cannot follow event {event.name!r}, which {reason}. Give each thing that it "
            "does fixed times with at= and every=, or remove it with model.without(...)."
        )


def _counters(system: System) -> set[str]:
    """The parameters that events set, and that nothing else reads."""
    found = set()
    for name in system.blueprint.reassigned:
        events = system.blueprint.events.values()
        others = [with_targets(event, {x.name for x in event.set} - {name}) for event in events]
        held = system.lower(x for event in others for x in event.expressions())
        if system.tape.given(system.slot[name]) not in ordered([*system.derivatives, *held]):
            found.add(name)
    return found


def _only_adds(system: System, name: str, value: Node) -> bool:
    own = system.state_nodes[system.position[name]]
    return value.op == "add" and [x for x in value.args if x.depends & STATE] == [own]
