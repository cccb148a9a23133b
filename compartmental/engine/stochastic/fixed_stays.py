"""Fixed stays in stochastic runs: each individual has a time at which it leaves."""

from __future__ import annotations

import math
from bisect import bisect_right, insort
from typing import Any

import numpy as np
from scipy.linalg import expm

from compartmental.blocks.events import Event
from compartmental.blocks.transits import ENTRY, transits
from compartmental.engine.delay_state import arrivals
from compartmental.engine.stochastic.replicates import Replicates
from compartmental.engine.stochastic.tau_leap import Leaper
from compartmental.engine.stochastic.watching import Listener
from compartmental.engine.waiting import tidy
from compartmental.equations.delays import at_start
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given
from compartmental.network.netting import netted
from compartmental.network.stays import Passage

_AGES = 1024
"""The points at which the ages of those who came in steadily are tabulated."""


class StayingMover:
    """Takes exact steps, and ends each stay when it is due.

    Every other way out takes an individual at random, and a move keeps the individual's time.
    """

    def __init__(self, replicates: Replicates, given: Given) -> None:
        self._runs, self._leaper = replicates, Leaper(replicates, exact=True)
        self._system, self._channels = replicates.jumps.source, replicates.jumps.channels
        self._given = given
        self._leaving: dict[int, list[list[float]]] = {}
        """By place in the state and by replicate, the times at which they leave, in order."""
        self._soonest = np.full(replicates.state.shape, math.inf)
        self._durations: dict[int, float] = {}
        self._exits: dict[int, list[int]] = {}
        self._moves: dict[int, int] = {}
        """By channel, where it takes one to in the middle of a stay."""
        for passage in self._system.passages:
            self._fill(passage)
        self._touched = [
            [row for row in self._leaving if c.consumes.get(row) != c.produces.get(row)]
            for c in self._channels
        ]
        flows, states = self._system.blueprint.flows, self._system.states
        sources = {name: {c.name for c in netted(flow).consumes} for name, flow in flows.items()}
        self._taken = [
            {row: n for row, n in c.consumes.items() if states[row] in sources[c.flow]}
            for c in self._channels
        ]
        """By channel, those who leave, and not those who only take part, as an infector does."""
        replicates.on_event = self._follow

    def renew(self) -> None:
        self._leaper.renew()

    def advance(self, ends: Array, listener: Listener | None = None) -> int:
        with self._runs.heard_by(listener):
            return self._step(ends)

    def _step(self, ends: Array) -> int:
        runs = self._runs
        steps = self._leaper.advance(np.minimum(ends, self._soonest.min(axis=0)))
        for lane, at in zip(*self._leaper.fired, strict=True):
            for row in self._touched[at]:
                for _ in range(int(self._taken[at].get(row, 0))):
                    own = self._leaving[row][lane]
                    time = own.pop(int(runs.random.random() * len(own)))
                    if at in self._moves:
                        insort(self._leaving[self._moves[at]][lane], time)
            for row in self._touched[at]:
                self._admit(row, lane)
        if (due := self._soonest <= runs.time).any():
            self._release(due)
        return steps

    def _release(self, due: Any) -> None:
        runs = self._runs
        firings = np.zeros((len(self._channels), runs.count), dtype=np.int64)
        for row in np.flatnonzero(due.any(axis=1)).tolist():
            lanes, counts, exits = np.flatnonzero(due[row]), [], self._exits[row]
            for lane in lanes.tolist():
                own = self._leaving[row][lane]
                counts.append(bisect_right(own, runs.time[lane]))
                del own[: counts[-1]]
            weights = runs.values([runs.jumps.exits[at] for at in exits])[:, lanes].clip(0)
            chances = (weights / weights.sum(axis=0)).T
            firings[np.ix_(np.array(exits), lanes)] = runs.random.multinomial(counts, chances).T
        self._leaper.fire(firings)
        for at, lane in np.argwhere(firings).tolist():
            for row in self._touched[at]:
                self._admit(row, lane)

    def _admit(self, row: int, lane: int) -> None:
        """Whoever the state holds beyond those who are listed has just come in."""
        own = self._leaving[row][lane]
        if (new := int(self._runs.state[row, lane]) - len(own)) > 0:
            own += [float(f"{self._runs.time[lane] + self._durations[row]:.14g}")] * new
        self._soonest[row, lane] = own[0] if own else math.inf

    def _follow(self, event: Event, who: Any, values: Array) -> Any:
        """Before an event acts. What it returns is called afterwards."""
        runs, rows = self._runs, {}
        for target, new in zip(event.set, values, strict=True):
            if (row := self._system.position.get(target.name)) in self._leaving:
                added = arrivals(runs, self._system, event, target.name, who, new)
                rows[row] = np.where(added > 0, np.round(new - added), math.inf)

        def settle() -> None:
            for row, kept in rows.items():
                for lane in np.flatnonzero(who).tolist():
                    own, count = (
                        self._leaving[row][lane],
                        int(min(kept[lane], runs.state[row, lane])),
                    )
                    copies = runs.random.permutation(own * -(-count // max(len(own), 1)))
                    own[:] = sorted(copies[:count].tolist())
                    self._admit(row, lane)

        return settle

    def _fill(self, passage: Passage) -> None:
        runs, position = self._runs, self._system.position
        rows = [position[name] for name in passage.names]
        [duration] = self._numbers([passage.duration])
        shares = self._shares_by_age(passage, duration) if passage.stay.spread else None
        for k, (row, member) in enumerate(zip(rows, passage.members, strict=True)):
            self._durations[row], self._leaving[row] = duration, []
            self._exits[row] = [at for at, c in enumerate(self._channels) if c.flow in member.exits]
            for at, channel in enumerate(self._channels):
                to = [each for each in channel.produces if each in rows and each != row]
                if row in channel.consumes and to and channel.flow not in member.exits:
                    self._moves[at] = to[0]
            for lane, count in enumerate(runs.state[row].astype(int).tolist()):
                left = np.ones(count)
                if shares is not None:
                    left -= np.interp(
                        runs.random.random(count), shares[k], np.linspace(0, 1, _AGES)
                    )
                self._leaving[row].append(sorted(tidy(runs.time[lane] + left * duration).tolist()))
                self._admit(row, lane)

    def _shares_by_age(self, passage: Passage, duration: float) -> Array | None:
        """By member, the share that is younger than each age, after a steady inflow."""
        if math.isinf(duration):
            return None
        size = len(passage.names)
        hazard, *numbers = self._numbers([passage.hazard, *passage.rates.values()])
        rates = -hazard * np.eye(size)
        rates[tuple(zip(*passage.rates, strict=True))] += numbers
        amounts = self._numbers([member.compartment for member in passage.members])
        densities = [transits(1 / duration, *rates.ravel())[ENTRY] @ amounts]
        step = expm(rates * duration / (_AGES - 1))
        for _ in range(_AGES - 1):
            densities.append(step @ densities[-1])
        table = np.transpose(densities).clip(1e-300)
        running = table.cumsum(axis=1) - (table + table[:, :1]) / 2
        return np.asarray(running / running[:, -1:])

    def _numbers(self, expressions: list[Any]) -> list[float]:
        system, given = self._system, self._given
        state = [*system.initial_state(given), *[1.0] * len(system.passages)]
        nodes = at_start(system.lower(expressions))
        return [float(x) for x in evaluate_arrays(nodes, self._runs.time[0], state, given)]
