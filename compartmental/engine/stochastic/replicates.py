"""A block of replicates that advance together, between the moments at which something is due."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from compartmental.blocks.events import Event
from compartmental.blocks.quantities import Compartment
from compartmental.engine.discontinuities import MOST_CASCADES
from compartmental.engine.schedule import Scheduler
from compartmental.engine.stochastic.jumps import Jumps, refusal
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import Given
from compartmental.equations.tape import Node
from compartmental.errors import SolverError

MOST_JUMPS = 1e10


class Mover(Protocol):
    """Moves replicates on until each reaches `end` or changes the truth of a trigger."""

    def renew(self) -> None:
        """The inputs have changed."""

    def advance(self, end: float) -> int:
        """Do a bounded amount of work, and say how many steps each replicate may have taken."""


class Replicates:
    """Arrays have a column per replicate. An input is a number, or an array if events set it."""

    def __init__(
        self, jumps: Jumps, given: Given, count: int, start: float, random: np.random.Generator
    ):
        self.jumps, self.random, self.count = jumps, random, count
        self.inputs: list[Any] = [*given, start]
        initial = np.array(jumps.system.initial_state(given))
        self.state = rounded(np.repeat(initial[:, None], count, axis=1), random)
        self.time = np.full(count, start)
        self.holding = np.array(
            [[float(not e.at_start)] * count for e in jumps.dynamics.triggered]
        ).reshape(-1, count)

    def values(self, nodes: Sequence[Node]) -> Array:
        return stacked(evaluate_arrays(nodes, self.time, self.state, self.inputs), self.count)

    def failure(self, replicate: int) -> Exception:
        given = [x[replicate] if isinstance(x, np.ndarray) else x for x in self.inputs]
        return self.jumps.explain(given, float(self.time[replicate]), self.state[:, replicate])

    def run(
        self, mover: Mover, times: Array, kept: list[int], stop: threading.Event
    ) -> tuple[Array, Array]:
        """The kept states, and the parameters that events set, by time, row and replicate."""
        system, start, end = self.jumps.system, float(self.time[0]), float(times[-1])
        schedule = system.cached(Scheduler).plan(self.inputs, start, end)
        slots = sorted(system.slot[name] for name in system.blueprint.reassigned)
        states = np.empty((len(times), len(kept), self.count))
        settings = np.empty((len(times), len(slots), self.count))
        moments = sorted({*schedule.stops, *times.tolist()})
        switches, row = iter(schedule.stops), 0
        switch = next(switches)
        for moment, following in zip(moments, [*moments[1:], None], strict=True):
            if moment == switch:
                self.inputs[-1] = moment
                self._respond(schedule.events.get(moment, []))
            while row < len(times) and times[row] == moment:
                states[row] = self.state[kept]
                for at, slot in enumerate(slots):
                    settings[row, at] = self.inputs[slot]
                row += 1
            if following is None:
                break
            if moment == switch:
                switch = next(switches)
                self.inputs[-1] = (moment + switch) / 2
                self._respond([])
                mover.renew()
            self._cross(mover, following, end, stop)
        return states, settings

    def _cross(self, mover: Mover, until: float, end: float, stop: threading.Event) -> None:
        steps, before = 0, self.time.copy()
        while not stop.is_set():
            steps += mover.advance(until)
            if len(self.holding) and self._respond([]):
                mover.renew()
            if (self.time >= until).all():
                return
            if steps > 2_000_000:
                ahead = np.where(
                    self.time < until, (end - self.time) / (self.time - before + 1e-300), 0.0
                )
                if ahead.max() * steps > MOST_JUMPS:
                    at = int(ahead.argmax())
                    fullest = int(self.state[:, at].argmax())
                    raise SolverError(
                        f"At t = {self.time[at]:.6g}, where "
                        f"{self.jumps.system.states[fullest]!r} is "
                        f"{self.state[fullest, at]:.3g}, a replicate needs over "
                        f"{MOST_JUMPS:.0e} more "
                        "steps. Either it blows up, or it is too large to follow "
                        "exactly: try method='tau'."
                    )
                steps, before = 0, self.time.copy()

    def _respond(self, due: list[Event]) -> bool:
        """Apply the events that are due, and those that are set off. Says if there were any."""
        everyone = np.ones(self.count, dtype=bool)
        acting = [*[(event, everyone) for event in due], *self._set_off()]
        acting.sort(key=lambda pair: self.jumps.dynamics.turn[pair[0].name])
        queue = [self._queued(event, who) for event, who in acting]
        any_event = bool(queue)
        for _ in range(MOST_CASCADES + len(queue)):
            if not queue:
                return any_event
            event, who, values = queue.pop(0)
            if not event.persistent:
                who = who & (self.holding[self.jumps.dynamics.triggered.index(event)] != 0)
            self._apply(event, who, self._assigned(event) if values is None else values)
            queue += [self._queued(*pair) for pair in self._set_off()]
        raise SolverError(f"Events keep triggering each other, among them {event.name!r}.")

    def _queued(self, event: Event, who: Any) -> tuple[Event, Any, Array | None]:
        return event, who, self._assigned(event) if event.values_at_trigger else None

    def _assigned(self, event: Event) -> Array:
        return self.values(self.jumps.system.lower(event.set.values()))

    def _set_off(self) -> list[tuple[Event, Any]]:
        held, self.holding = self.holding, self.values(self.jumps.triggers)
        turned = zip(self.jumps.dynamics.triggered, self.holding > held, strict=True)
        return [(event, who) for event, who in turned if who.any()]

    def _apply(self, event: Event, who: Any, values: Array) -> None:
        system = self.jumps.system
        counts, rows = [], []
        for target, new in zip(event.set, values[:, who], strict=True):
            low, high = (-1e-9, np.inf) if isinstance(target, Compartment) else target.bounds
            if not (valid := np.isfinite(new) & (low <= new) & (new <= high)).all():
                raise refusal(f"event {event.name!r} sets {target.name!r} to {new[~valid][0]:.6g}")
            if isinstance(target, Compartment):
                rows.append(system.position[target.name])
                counts.append(new.clip(0))
            else:
                slot = system.slot[target.name]
                self.inputs[slot] = np.array(np.broadcast_to(self.inputs[slot], self.count))
                self.inputs[slot][who] = new
        if rows:
            self.state[np.ix_(np.array(rows), np.flatnonzero(who))] = rounded(
                np.array(counts), self.random
            )


def rounded(amounts: Array, random: np.random.Generator) -> Array:
    """Each amount rounded at random so that its mean is kept, and so is a whole total."""
    whole = np.floor(amounts + 1e-9)
    running = (amounts - whole).clip(0).cumsum(axis=0).round(9) + random.random(amounts.shape[1])
    return np.asarray(whole + np.diff(np.floor(running), axis=0, prepend=0))
