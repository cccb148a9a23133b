"""A block of replicates that advance together, between the moments at which something is due."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

import numpy as np

from compartmental.blocks.events import Event
from compartmental.engine.events import LOTS, Course, Lanes
from compartmental.engine.progress import piece_reached
from compartmental.engine.stochastic.jumps import Jumps, refusal
from compartmental.engine.stochastic.watching import Listener, Path
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given
from compartmental.errors import SolverError

MOST_JUMPS, LARGEST_COUNT = 1e10, 2.0**53


def blown_up(time: float) -> SolverError:
    return SolverError(
        f"Near t = {time:.6g}, a count passes {LARGEST_COUNT:.0e}: the model blows up."
    )


class Mover(Protocol):
    """Moves replicates on until each reaches its end or changes the truth of a trigger."""

    def renew(self) -> None:
        """The inputs have changed."""

    def advance(self, ends: Array, listener: Listener | None = None) -> int:
        """Do a bounded amount of work, and say how many steps each replicate may have taken."""


class Replicates(Course):
    """Runs whose compartments hold whole numbers."""

    def __init__(
        self,
        jumps: Jumps,
        given: Given,
        count: int,
        times: Array,
        start: float,
        random: np.random.Generator,
    ):
        self.jumps, self.random, self._times, self._began = jumps, random, times, start
        initial = np.array(jumps.system.initial_state(given))
        state = rounded(np.repeat(initial[:, None], count, axis=1), random)
        super().__init__(jumps.system, given, state, start, float(times[-1]))
        self.on_event: Callable[[Event, Lanes, Array], Callable[[], None]] | None = None
        """Called as an event is about to act. What it returns is called once it has."""
        if any(event.priority is not None for event in self.system.blueprint.events.values()):
            self.draws = random.integers(LOTS, size=count)

    def conditions(self) -> Lanes:
        return self.values(self.jumps.triggers) != 0 if len(self.holding) else self.holding

    def as_amounts(self, event: Event, names: list[str], values: Array) -> Array:
        for name, lowest in zip(names, values.min(axis=1), strict=True):
            if lowest < -1e-9:
                raise refusal(f"event {event.name!r} sets {name!r} to {lowest:.6g}")
        return rounded(values.clip(0), self.random)

    def _apply(self, event: Event, who: Lanes, values: Array) -> None:
        afterwards = self.on_event and self.on_event(event, who, values)
        super()._apply(event, who, values)
        if afterwards:
            afterwards()

    def failure(self, lane: int) -> Exception:
        if self.state[:, lane].max() >= LARGEST_COUNT:
            return blown_up(self.time[lane])
        return self.jumps.explain(self.inputs_of(lane), float(self.time[lane]), self.state[:, lane])

    @contextmanager
    def heard_by(self, listener: Listener | None) -> Iterator[Lanes]:
        """Tell a listener of the one step that is taken meanwhile. Mark the runs that leap."""
        leapt = ~self.everyone
        time, state = (self.time.copy(), self.state.copy()) if listener else (self.time, self.state)
        yield leapt
        if listener:
            states = dict(enumerate(np.stack([state, self.state], axis=1)))
            listener(Path(np.array([time, self.time]), states, leapt[None]))

    def run(
        self, mover: Mover, kept: list[int], stop: threading.Event, listener: Listener | None
    ) -> tuple[Array, Array]:
        """The kept states, and the parameters that events set, by time, row and replicate."""
        slots = sorted(self.system.slot[name] for name in self.system.blueprint.reassigned)
        states = np.empty((len(self._times), len(kept), self.count))
        settings = np.empty((len(self._times), len(slots), self.count))
        self.arrive(resting := self.everyone)
        for row, moment in enumerate(self._times.tolist()):
            while (behind := self.time < moment).any() and not stop.is_set():
                if (leaving := resting & behind).any():
                    self.depart(leaving)
                    mover.renew()
                self._cross(mover, moment, stop, listener)
                resting = resting & ~behind
                if (arrived := behind & (self.time >= self.stop)).any():
                    self.arrive(arrived)
                    resting |= arrived
            piece_reached(self.count * (moment - self._began) / (self.end - self._began or 1.0))
            states[row] = self.state[kept]
            for at, slot in enumerate(slots):
                settings[row, at] = self.inputs[slot]
        return states, settings

    def _cross(
        self, mover: Mover, moment: float, stop: threading.Event, listener: Listener | None
    ) -> None:
        """Take each replicate to this moment, or to its next stop if that comes first."""
        steps, before, end = 0, self.time.copy(), self.end
        until = np.minimum(self.stop, moment)
        while not stop.is_set():
            steps += mover.advance(until, listener)
            if len(self.holding) and self.react():
                mover.renew()
                until = np.minimum(self.stop, moment)
            if (self.time >= until).all():
                return
            piece_reached(float((self.time - self._began).sum()) / (end - self._began))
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


def rounded(amounts: Array, random: np.random.Generator) -> Array:
    """Each amount rounded at random so that its mean is kept, and so is a whole total."""
    whole = np.floor(amounts + 1e-9)
    running = (amounts - whole).clip(0).cumsum(axis=0).round(9) + random.random(amounts.shape[1])
    return np.asarray(whole + np.diff(np.floor(running), axis=0, prepend=0))
