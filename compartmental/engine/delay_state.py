"""The delays of runs in progress: their history, their echoes and their cohorts.

People who are in a fixed stay at the start, or whom an event puts there, are a *cohort*. They all
leave at one moment, which no flux can say.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, cast

import numpy as np

from compartmental.blocks.events import Event
from compartmental.engine.delay_plan import (
    BRISK,
    FALL,
    ROUTINE,
    STILL,
    DelayPlan,
    Window,
    longest_stride,
)
from compartmental.engine.waiting import Waiting, tidy
from compartmental.equations.delays import entrants, past_nodes
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array, evaluate_arrays, stacked
from compartmental.equations.system import System
from compartmental.equations.tape import Node
from compartmental.errors import CompartmentalError, ModelError, listed

_EMPTIED = 800.0
"""A cumulative hazard that nobody survives."""
_PARTS = 500
"""In which a cohort leaves, where each part changes the effect of the next."""
_UNSHARED = (
    "The value in before= of a cm.delayed is no number. Strata share it as they share the delayed "
    "expression at the start, so that must not be 0 then."
)


class Runs(Protocol):
    """What is used here of a `Course`."""

    system: System
    state: Array
    time: Array
    inputs: list[Any]
    everyone: Any
    count: int
    end: float

    def values(self, nodes: Sequence[Node]) -> Array: ...

    def refuse(self, who: Any, error: Callable[[int], CompartmentalError]) -> None: ...


class Exodus(NamedTuple):
    """A cohort as it leaves, with the time, state and inputs of that moment."""

    leaving: list[Node]
    amounts: Array
    time: Array
    state: Array
    inputs: list[Any]

    def added_to(self, integrand: Node) -> Array:
        """By run, what it adds to the integral of one of the solver's nodes."""
        [slopes] = gradients([integrand], self.leaving)
        weights = evaluate_arrays(list(slopes.values()), self.time, self.state, self.inputs)
        return np.asarray(
            (stacked(weights, len(self.time)) * self.amounts[list(slopes)]).sum(axis=0)
        )


class DelayState:
    """A part of a `Course`, which calls it at each stop and around each event.

    Attributes:
        origins: The jumps and corners that are yet to echo.
        cohorts: For each window, their amounts by member and then their clocks as they entered.
        departed: The cohorts that have left, for the owner to count and clear.
    """

    def __init__(self, runs: Runs, *, forgets: bool) -> None:
        self._runs, self.plan = runs, runs.system.cached(DelayPlan)
        self._start, windows = float(runs.time[0]), self.plan.windows
        self._read_lags(runs.everyone)
        outset = evaluate_arrays(self.plan.outset, runs.time, runs.state, runs.inputs)
        for past, value in zip(runs.system.cached(past_nodes), outset, strict=False):
            is_given = past.args[2] is not past.args[0]
            if is_given and (undefined := runs.everyone & ~np.isfinite(value)).any():
                runs.refuse(undefined, lambda _: ModelError(_UNSHARED))
        self.history = self.plan.history(
            self._start, self.lags, stacked(outset, runs.count), forgets=forgets
        )
        self.origins, self._latest = Waiting(0, runs.count), np.full(runs.count, -math.inf)
        self._quiet, self._echo = np.full(runs.count, math.nan), np.full(runs.count, math.inf)
        self._durations = [self.lags[self.plan.lags.index(w.duration)] for w in windows]
        self._turns = np.ones((len(windows), runs.count))
        self._renewals = [tidy(self._start + duration) for duration in self._durations]
        self.cohorts = [Waiting(2 * len(window.members), runs.count) for window in windows]
        self._highs = [runs.state[window.members] for window in windows]
        self._last, self._strides = [x.copy() for x in self._highs], self._turns.copy()
        self.departed: list[Exodus] = []
        for at, window in enumerate(windows):
            self._enter(at, runs.state[window.members] * window.have_just_arrived[:, None])

    def arrive(self, who: Any) -> None:
        runs = self._runs
        self._note(who & (runs.time != self._quiet) & (runs.time < runs.end))
        for at, window in enumerate(self.plan.windows):
            for lanes, values in self.cohorts[at].take(runs.time, who):
                self._release(window, lanes, values)
            if (due := who & (self._renewals[at] <= runs.time)).any():
                self._renew(at, due)

    def next_stop(self, who: Any, planned: Array) -> Array:
        """By run, the sooner of its planned stop and the next that delays call for."""
        now = self._runs.time
        if (self._echo <= now).any():
            origins = self.origins.times
            echoes = origins[:, None] + self._offsets
            echoes[echoes <= now + 1e-12 * (np.abs(now) + self._offsets)] = math.inf
            if not self.plan.lags_change:
                origins[np.isinf(echoes).all(axis=1)] = math.inf
            self._echo = tidy(echoes.min(axis=(0, 1)))
        own = self._echo
        for times in (*self._renewals, *(cohort.soonest for cohort in self.cohorts)):
            own = np.minimum(own, times)
        self._quiet = np.where(who, np.where(own < planned, own, math.nan), self._quiet)
        return np.asarray(np.minimum(own, planned))

    def before(self, event: Event, who: Any, values: Array) -> None:
        """What an event keeps of a member is thinned alike at every age. What it adds is new."""
        self._note(who)
        runs, new = self._runs, dict(zip([t.name for t in event.set], values, strict=True))
        for at, window in enumerate(self.plan.windows):
            if new.keys().isdisjoint(window.names):
                continue
            old = runs.state[window.members]
            after = np.array([new.get(name, x) for name, x in zip(window.names, old, strict=True)])
            added = np.zeros(old.shape)
            for k, name in enumerate(window.names):
                if name in new:
                    added[k] = arrivals(runs, runs.system, event, name, who, after[k])
            with np.errstate(all="ignore"):
                is_same = np.abs(after - added - old) <= 1e-12 * np.abs(after)
                kept = np.where(old > 0, np.where(is_same, 1.0, (after - added) / old), math.nan)
            self._thin(window, event, who, kept)
            self._enter(at, np.where(who, added, 0.0))

    def after(self, who: Any) -> None:
        """An event has set parameters."""
        if self.plan.lags_change:
            self._read_lags(who)
            self.history.set_delays(self.lags[self.plan.lag_of])

    def _renew(self, at: int, due: Any) -> None:
        runs, window, state = self._runs, self.plan.windows[at], self._runs.state
        was_on, is_awaited = runs.inputs[window.switch] != 0, np.isfinite(self.cohorts[at].soonest)
        if (is_clear := due & was_on & ~is_awaited).any():
            renewed = runs.values(window.renewed)
            state[window.changed] = np.where(is_clear, renewed, state[window.changed])
        for row in window.newcomers:
            state[row, due] = 0.0
        amounts, highs = state[window.members], self._highs[at]
        is_routine = (self._turns[at] % ROUTINE == 0) & (self._strides[at] == 1)
        change = np.abs(amounts - self._last[at])
        is_on = ((amounts < FALL * highs) | (change > BRISK * amounts)).any(axis=0)
        is_on |= is_awaited | is_routine
        runs.inputs[window.switch] = np.where(due, is_on, was_on).astype(float)
        if runs.count == 1:
            runs.inputs[window.switch] = float(runs.inputs[window.switch][0])
        self._highs[at] = np.where(is_clear, amounts, np.maximum(highs, amounts))
        is_still = ~is_on & (change <= STILL * amounts).all(axis=0)
        strides = np.where(
            is_still, np.minimum(2 * self._strides[at], longest_stride(self._turns[at])), 1
        )
        self._strides[at] = np.where(due, strides, self._strides[at])
        self._last[at] = np.where(due, amounts, self._last[at])
        self._turns[at] += due * strides
        self._renewals[at] = tidy(self._start + self._turns[at] * self._durations[at])

    def _read_lags(self, who: Any) -> None:
        runs = self._runs
        lags, span = runs.values(self.plan.lags), runs.end - self._start
        if (invalid := who & ~self.plan.are_valid(lags, span)).any():
            runs.refuse(invalid, lambda lane: self.plan.refusal(lags[:, lane].tolist(), span))
        self.lags = np.where(invalid, math.inf, lags)
        self._offsets = self.plan.offsets(self.lags)

    def _note(self, who: Any) -> None:
        now = self._runs.time
        if (fresh := who & (self._latest < now)).any():
            self.origins.add(now, fresh, np.empty((0, len(now))))
            self._latest[fresh], self._echo[fresh] = now[fresh], -math.inf
            for at, duration in enumerate(self._durations):
                if (woken := fresh & (self._strides[at] > 1)).any():
                    soon = np.minimum((now - self._start) // duration + 2, self._turns[at])
                    self._turns[at][woken], self._strides[at][woken] = soon[woken], 1
                    self._renewals[at] = tidy(self._start + self._turns[at] * duration)

    def _clocks(self, window: Window) -> Array:
        state = self._runs.state
        return stacked([1.0 if at is None else state[at] for at in window.clocks], self._runs.count)

    def _enter(self, at: int, amounts: Array) -> None:
        due = tidy(self._runs.time + self._durations[at])
        if (who := (amounts > 0).any(axis=0) & np.isfinite(due)).any():
            self.cohorts[at].add(
                due, who, np.vstack([amounts, self._clocks(self.plan.windows[at])])
            )

    def _release(self, window: Window, who: Any, values: Array) -> None:
        runs, size = self._runs, len(window.members)
        self._note(who)
        with np.errstate(all="ignore"):
            entered = values[:size] * np.exp(values[size:] - self._clocks(window))
        amounts, before = np.zeros((size, runs.count)), runs.state.copy()
        shares = runs.values(list(window.survival.values()))
        for (to, origin), share in zip(window.survival, shares, strict=True):
            amounts[to] += np.where(who, share * entered[origin], 0.0)
        parts = _PARTS if window.feeds_back else 1
        for _ in range(parts):  # by the midpoint rule
            start = runs.state.copy()
            runs.state += self._effects(window, who, amounts / parts) / 2
            moment = runs.time.copy(), runs.state.copy(), runs.inputs.copy()
            self.departed.append(Exodus(window.leaving, amounts / parts, *moment))
            runs.state[:] = start + self._effects(window, who, amounts / parts)
        changes = runs.state - before
        changes[window.members] += amounts
        changes[window.members] *= changes[window.members] > 1e-10 * before[window.members]
        for at, other in enumerate(self.plan.windows):
            self._enter(at, changes[other.members])

    def _effects(self, window: Window, who: Any, amounts: Array) -> Array:
        changes = np.zeros(self._runs.state.shape)
        effects = self._runs.values(list(window.effects.values()))
        for (row, member), effect in zip(window.effects, effects, strict=True):
            changes[row] += np.where(who, effect * amounts[member], 0.0)
        return changes

    def _thin(self, window: Window, event: Event, who: Any, kept: Array) -> None:
        runs = self._runs
        for passage in window.passages:
            rows = [window.names.index(name) for name in passage.names]
            least, most = np.fmin.reduce(kept[rows]), np.fmax.reduce(kept[rows])
            if (uneven := who & (most - least > 1e-9)).any():
                error = ModelError(
                    f"Event {event.name!r} takes unequal shares of {listed(passage.names, 3)}, "
                    "between which people move during a fixed stay. Use with_stages instead."
                )
                runs.refuse(uneven, lambda _, error=error: error)  # type: ignore[misc]
            share = np.where(who & ~np.isnan(most), most, 1.0).clip(0)
            if (share != 1).any():
                with np.errstate(divide="ignore"):
                    runs.state[cast(int, window.clocks[rows[0]])] += np.minimum(
                        -np.log(share), _EMPTIED
                    )
                runs.state[[window.newcomers[row] for row in rows]] *= share


def arrivals(runs: Runs, system: System, event: Event, name: str, who: Any, new: Array) -> Array:
    """How many of those that an event leaves in a member of a fixed stay were not there before."""
    [stay] = [
        s for s in system.blueprint.stays.values() if any(p.root == name for p in s.compartments)
    ]
    nodes = runs.system.cached(entrants, event.name, name, tuple(p.root for p in stay.compartments))
    from_outside, from_anywhere, kept = np.nan_to_num(runs.values(nodes)).clip(0, new.clip(0))
    if (mixed := who & (np.abs(from_anywhere - from_outside) > 1e-9 * np.abs(new))).any():
        error = ModelError(
            f"Event {event.name!r} moves people into {name!r} from another stratum, in the middle "
            "of their fixed stay. Use moves= in the strata, or with_stages."
        )
        runs.refuse(mixed, lambda _: error)
    return np.asarray(np.maximum(from_outside, new.clip(0) - kept))
