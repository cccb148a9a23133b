"""Adaptive tau-leaping and exact steps in NumPy, for models too large to compile.

The step is chosen as by Cao, Gillespie and Petzold, J. Chem. Phys. 124, 044109 (2006). A channel
that would change a small count, up or down, is critical, and fires one at a time, exactly. The
rest leap in two halves, by the weak trapezoidal rule of Anderson and Koyama, Multiscale Model.
Simul. 10, 1493 (2012), which gets both means and variances right to second order. A leap that would
go negative is tried again.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from compartmental.engine.fields import Field
from compartmental.engine.stochastic.guards import Guards
from compartmental.engine.stochastic.jumps import ROUNDING, Jumps
from compartmental.engine.stochastic.replicates import LARGEST_COUNT, Replicates, blown_up
from compartmental.engine.stochastic.watching import Listener
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import Node

CHANGE = 0.03
"""The share by which a propensity may change in one leap."""
CRITICAL, _WORTH_LEAPING, OF_A_STAY = 10, 3.0, 0.2


class Tables:
    """What is the same for every block of replicates."""

    def __init__(self, source: System) -> None:
        jumps = source.cached(Jumps)
        system = jumps.system
        shape = len(system.states), len(jumps.channels)
        whole, self.random = [], []
        for column, channel in enumerate(jumps.channels):
            whole += [(row, column, -amount) for row, amount in channel.consumes.items()]
            for row, amount in channel.produces.items():
                if isinstance(amount, Node):
                    self.random.append((row, column, jumps.yields.index(amount)))
                else:
                    whole.append((row, column, amount))
        rows, columns, amounts = np.reshape(whole, (-1, 3)).T
        self.changes = sparse.csr_array((amounts, (rows.astype(int), columns.astype(int))), shape)
        self.squares = self.changes.power(2)
        self.drivers = jumps.drivers
        net = self.changes.tocoo()
        matters = (net.data < 0) | np.isin(net.row, self.drivers)
        self.changed, self.reserves = net.row[matters], CRITICAL * np.abs(net.data[matters, None])
        self.changers = sparse.csr_array(
            (np.ones(len(self.changed)), (net.col[matters], np.arange(len(self.changed)))),
            (shape[1], len(self.changed)),
        )
        """By channel, which of the compartments in `changed` it changes."""
        self.losses = self.changes.minimum(0)
        places = [*system.state_nodes, jumps.until]
        self.rates, self.lows, self.highs, self.yields = (
            _Table(nodes, places)
            for nodes in (jumps.propensities, jumps.lows, jumps.highs, jumps.yields)
        )
        self._jumps, self._places = jumps, places

    @cached_property
    def guards(self) -> tuple[Guards, _Table]:
        guards = Guards(self._jumps, self.changes, CHANGE)
        return guards, _Table(guards.nodes, self._places)


class _Table:
    """Some nodes for many replicates at once, by layers if there are very many."""

    def __init__(self, nodes: Sequence[Node], places: Sequence[Node]) -> None:
        self._nodes = nodes
        self._field = Field(nodes, places) if len(nodes) > 200 else None

    def __call__(
        self, time: Array, state: Array, inputs: list[Any], bound: dict[object, Any]
    ) -> Array:
        if self._field is not None and not any(isinstance(x, np.ndarray) for x in inputs):
            if self not in bound:
                bound[self] = self._field.bind(inputs)
            if self._field.large:
                return np.asarray(bound[self](time, state))
        return stacked(evaluate_arrays(self._nodes, time, state, inputs), len(time))


class Leaper:
    def __init__(self, replicates: Replicates, *, exact: bool) -> None:
        self._replicates, self._exact = (
            replicates,
            exact or replicates.jumps.has_timed_yields,
        )  # a leap has one yield
        self._tables = replicates.jumps.source.cached(Tables)
        self._longest = np.full(replicates.count, np.inf)
        self._bound: dict[object, Any] = {}
        self.fired: tuple[list[int], list[int]] = [], []
        """The replicates in which a channel fired singly at the last step, and those channels."""

    def renew(self) -> None:
        self._bound.clear()

    def advance(self, ends: Array, listener: Listener | None = None) -> int:
        with self._replicates.heard_by(listener) as leapt:
            return self._step(ends, leapt)

    def _step(self, ends: Array, leapt: Any) -> int:
        replicates, tables, random = self._replicates, self._tables, self._replicates.random
        who = np.flatnonzero(replicates.time < ends)
        self.fired = [], []
        if not len(who):
            return 0
        t, x, end = replicates.time[who], replicates.state[:, who], ends[who]
        inputs = [
            value[who] if isinstance(value, np.ndarray) else value for value in replicates.inputs
        ]

        def at(table: _Table, time: Array, state: Array, until: Array = t) -> Array:
            return table(time, np.vstack([state, until]), inputs, self._bound)

        def checked(values: Array, time: Array, sizes: Array | float = 0.0) -> Array:
            if not (valid := ((values >= -ROUNDING * sizes) & (values < np.inf)).all(axis=0)).all():
                replicates.time[who] = time
                raise replicates.failure(who[valid.argmin()])
            return values.clip(0)

        with np.errstate(all="ignore"):
            rates, yields = checked(at(tables.rates, t, x), t), checked(at(tables.yields, t, x), t)
            critical, window = self._plan(x, rates, yields, lambda table: at(table, t, x))
            window = np.minimum(np.minimum(window, self._longest[who]), end - t)
            ceiling, vague = rates, np.zeros(len(who), dtype=bool)
            if replicates.jumps.is_timed:
                ceiling = at(tables.highs, t, x, t + window).clip(0)
                slack = ((ceiling - at(tables.lows, t, x, t + window)) * window).clip(0)
                allowed = (
                    np.where(critical, 1.0, 0.001)
                    + np.where(critical, 0.5, 3 * CHANGE) * rates * window
                )
                vague = ~(slack <= allowed).all(axis=0)
                window, ceiling = np.where(vague, window / 4, window), np.where(vague, 0.0, ceiling)
            waiting = np.where(critical, ceiling, 0.0).sum(axis=0)
            wait = random.standard_exponential(len(who)) / waiting
            step = np.where(vague, 0.0, np.minimum(wait, window))

            leaping, new = np.where(critical, 0.0, rates), x
            if leaping.any():
                halfway = self._leapt(x, leaping * step / 2, yields, t)
                later = at(tables.rates, t + step / 2, halfway.clip(0))
                onward = np.where(critical, 0.0, np.fmax(2 * later - leaping, 0.0))
                new = self._leapt(halfway, onward * step / 2, yields, t)
            firings = np.zeros(rates.shape, dtype=np.int64)
            if replicates.jumps.is_timed or replicates.jumps.has_timed_yields:
                rates = checked(at(tables.rates, t + step, x), t + step, ceiling)
                yields = checked(at(tables.yields, t + step, x), t + step)
            # Thinning: the mark may fall past every channel, and then nothing happens.
            chosen = (
                np.where(critical, rates, 0.0).cumsum(axis=0) <= random.random(len(who)) * waiting
            ).sum(axis=0)
            fires = np.flatnonzero((wait < window) & (chosen < len(rates)) & ~vague)
            firings[chosen[fires], fires] += 1

        new = self._fired(new, firings, yields)
        accepted = (new >= 0).all(axis=0) & ~vague
        self._longest[who] = np.where(
            accepted,
            2 * np.maximum(window, self._longest[who] / 2),
            np.where(vague, window, step / 2),
        )
        if (stuck := vague & (t + window <= t)).any():
            raise replicates.failure(who[stuck.argmax()])
        fires, leapt[who] = fires[accepted[fires]], accepted & leaping.any(axis=0)
        self.fired = who[fires].tolist(), chosen[fires].tolist()
        replicates.state[:, who[accepted]] = new[:, accepted]
        replicates.time[who[accepted]] = np.where(step >= end - t, end, t + step)[accepted]
        return 100  # a step here takes about as long as that many compiled ones

    def fire(self, firings: Any) -> None:
        """By channel and replicate, at this moment."""
        runs = self._replicates
        runs.state[:] = self._fired(runs.state, firings, runs.values(runs.jumps.yields).clip(0))

    def _leapt(self, x: Array, means: Array, yields: Array, t: Array) -> Array:
        if not (means.max() < LARGEST_COUNT and x.max() < LARGEST_COUNT):
            raise blown_up(t.min())
        return self._fired(x, self._replicates.random.poisson(means), yields)

    def _fired(self, x: Array, firings: Any, yields: Array) -> Array:
        new: Array = x + self._tables.changes @ firings
        for row, column, source in self._tables.random:
            whole = np.floor(yields[source])
            extra = self._replicates.random.binomial(firings[column], yields[source] - whole)
            new[row] += firings[column] * whole + extra
        return new

    def _moved(self, firings: Array, yields: Array, *, squared: bool = False) -> Array:
        tables = self._tables
        change: Array = (tables.squares if squared else tables.changes) @ firings
        for row, column, source in tables.random:
            change[row] += firings[column] * yields[source] ** (1 + squared)
        return change

    def _plan(
        self, x: Array, rates: Array, yields: Array, now: Callable[[_Table], Array]
    ) -> tuple[Any, Array]:
        """Which channels fire one at a time, and how far the others may leap."""
        tables = self._tables
        if self._exact:
            return np.ones(rates.shape, dtype=bool), np.full(x.shape[1], np.inf)
        critical = tables.changers @ (x[tables.changed] < tables.reserves).astype(float) > 0
        for row, column, source in tables.random:
            if row in tables.drivers:
                critical[column] |= x[row] < CRITICAL * np.ceil(yields[source])
        leaping = np.where(critical, 0.0, rates)
        room = np.maximum(CHANGE / 2 * x, 1.0)
        drift, variance = self._moved(leaping, yields), self._moved(leaping, yields, squared=True)
        limits = np.minimum(room / np.abs(drift), room**2 / variance)
        # Where gains and losses balance, a leap must still be short beside the time that one stays.
        turnover = np.maximum(x, 1.0) / -(tables.losses @ leaping).clip(max=-1e-300)
        leap = np.minimum(limits, OF_A_STAY * turnover)[tables.drivers].min(axis=0, initial=np.inf)
        guards, table = tables.guards
        if guards.nodes:
            leap = np.minimum(leap, guards.longest_leap(now(table), drift, variance))
        too_short = leap * rates.sum(axis=0) < _WORTH_LEAPING
        return critical | too_short, np.where(too_short, np.inf, leap)
