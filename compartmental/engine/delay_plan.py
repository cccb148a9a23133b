"""What solving a model with delays takes, worked out once for its structure.

A jump or a corner at one time comes back one delay later, a little smoother, and again after each
further delay. Solvers stop at these *echoes*. A fixed stay also stops them once in each stay, for a
*renewal*: its members then hold just their newcomers (see `equations/delays.py`). Counting those
takes many steps, so it is done only while a member changes much, and now and then.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.history import History
from compartmental.equations.delays import at_start, hidden_states, pasts_in
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array, PointFunction, point_function
from compartmental.equations.system import System
from compartmental.equations.tape import Node, ordered
from compartmental.errors import ModelError
from compartmental.network.stays import Passage

MOST_DELAYS = 200_000
"""That a run may span, since no step is longer than a delay."""
BRISK, FALL, ROUTINE = 0.25, 0.5, 16
"""Newcomers are counted after a change by the first share in one turn, after a fall to the second
in several, and in any case at every so many turns."""
STILL = 0.03
"""While no member changes by this share, the turns that are stopped at grow further apart."""
_DEEPEST_ECHO, _MOST_ECHOES = 4, 40
_HARMLESS = 1e-6
"""The share of a compartment up to which it takes on the error that a renewal sheds."""


def longest_stride(turn: Any) -> Any:
    """How many turns may pass unseen. With a very short stay, that grows as the run goes on."""
    return ROUTINE + turn // 100


class Window:
    """The members of fixed stays that are equally long, which are renewed together.

    Attributes:
        members: Their places in the state. `newcomers` and `clocks` are those of hidden states.
        survival: By (to, from) among the members, the share that lasts the stay.
        leaving: The flux out of each member, as solvers see it.
        effects: By (place in the state, member), the change for each one who leaves.
    """

    def __init__(self, system: System, passages: list[Passage]) -> None:
        dynamics, hidden = system.cached(Discontinuities), system.cached(hidden_states)
        self.passages, self.duration = passages, system.node(passages[0].duration)
        self.names = [name for passage in passages for name in passage.names]
        self.members = [system.position[name] for name in self.names]
        self.newcomers = [hidden.newcomers[name] for name in self.names]
        self.switch = hidden.switches[self.duration]
        self.clocks = [
            int(system.node(p.clock).value) if p.clock else None for p in passages for _ in p.names
        ]
        self.have_just_arrived = np.array([not p.stay.spread for p in passages for _ in p.names])
        self.survival: dict[tuple[int, int], Node] = {}
        for passage in passages:
            first = self.names.index(passage.names[0])
            shares = zip(passage.survival, system.lower(passage.survival.values()), strict=True)
            self.survival |= {(first + to, first + origin): x for (to, origin), x in shares}
        leaving = [system.leaving(p, at) for p in passages for at in range(len(p.names))]
        self.leaving = dynamics.freeze(leaving)
        rows = gradients(dynamics.derivatives[: len(system.states)], self.leaving)
        self.effects = {(row, at): x for row, cells in enumerate(rows) for at, x in cells.items()}
        self.changed = sorted({*self.members, *(row for row, _ in self.effects)})
        self._states = dynamics.states
        staying = {system.position[name] for name in hidden.newcomers}
        self.leads_on = any(row in staying and row != self.members[at] for row, at in self.effects)
        """Whether those who leave go straight into a fixed stay."""
        read = {node.value for node in ordered(self.effects.values()) if node.op == "state"}
        self.feeds_back = not read.isdisjoint(self.changed)
        """Whether the effect of one who leaves depends on how many have just left."""

    def renewal(self, *, passes_all: bool = False) -> list[Node]:
        """The new values at `changed`. Whoever is no newcomer leaves by the exits."""
        y, tape = self._states, self.duration.tape
        kept = {at: y[new] for at, new in zip(self.members, self.newcomers, strict=True)}
        rest = [y[at] - kept[at] for at in self.members]
        gains: dict[int, list[Node]] = {row: [] for row in self.changed}
        for (row, at), effect in self.effects.items():
            if row != self.members[at]:
                gains[row].append(effect * rest[at])
        values = []
        for row in self.changed:
            gain, own = tape.sum(gains[row]), kept.get(row, y[row])
            is_harmless = tape.apply("le", tape.apply("abs", gain), _HARMLESS * own)
            values.append(
                own + (gain if passes_all else tape.apply("where", is_harmless, gain, tape.zero))
            )
        return values

    @cached_property
    def renewed(self) -> list[Node]:
        return self.renewal()

    @cached_property
    def renewals(self) -> list[PointFunction]:
        """As functions: the usual one, and the first of a run, in which everyone leaves."""
        return [point_function(self.renewed), point_function(self.renewal(passes_all=True))]


class DelayPlan:
    """The delays of one system, and the windows of its fixed stays.

    Attributes:
        lags: The distinct delays, and `lag_of` the one of each signal.
        echoes: For each echo of a jump, how many times it has waited for each lag.
    """

    def __init__(self, system: System) -> None:
        self._system, pasts = system, system.cached(Discontinuities).pasts
        self.lags = list(dict.fromkeys(past.args[1] for past in pasts))
        self.lag_of = [self.lags.index(past.args[1]) for past in pasts]
        self.outset = at_start([past.args[at] for at in (2, 3) for past in pasts])
        """Each signal's value before the start, and then each one's slope."""
        by_duration: dict[Node, list[Passage]] = {}
        for passage in system.passages:
            by_duration.setdefault(system.node(passage.duration), []).append(passage)
        self.windows = [Window(system, passages) for passages in by_duration.values()]
        self.echoes = np.array(sorted(self._echoes(pasts)), dtype=float)
        slots = {system.slot[name] for name in system.blueprint.reassigned}
        self.lags_change = any(x.op == "given" and x.value in slots for x in ordered(self.lags))

    @cached_property
    def at_outset(self) -> PointFunction:
        return point_function([*self.lags, *self.outset])

    def history(self, start: float, lags: Array, outset: Array, *, forgets: bool) -> History:
        half = len(self.lag_of)
        history = History(
            start, outset[:half], outset[half:], forgets=forgets and not self.lags_change
        )
        history.set_delays(lags[self.lag_of])
        return history

    def are_valid(self, lags: Array, span: float) -> Any:
        return ((lags == 0) | (lags * MOST_DELAYS >= span)).all(axis=0)

    def refusal(self, lags: Sequence[float], span: float) -> ModelError:
        value, lag = next(
            (x, lag)
            for x, lag in zip(lags, self.lags, strict=True)
            if x and not x * MOST_DELAYS >= span
        )
        named = f"{self._system.lags[lag]} is {value:g}"
        if not value > 0:
            return ModelError(f"{named}, but must not be negative.")
        return ModelError(
            f"{named}, and a run may span at most {MOST_DELAYS:,} delays. Leave so short a delay "
            "out, or use with_stages."
        )

    def offsets(self, lags: Array) -> Array:
        """By echo and run, how long after a jump it comes."""
        return np.asarray(self.echoes @ np.minimum(lags, 1e300))

    def _echoes(self, pasts: list[Node]) -> set[tuple[int, ...]]:
        """A signal that holds another passes its jumps on unsmoothed, so a chain counts once."""

        def plus(a: tuple[int, ...], b: tuple[int, ...]) -> tuple[int, ...]:
            return tuple(x + y for x, y in zip(a, b, strict=True))

        chains: dict[Node, set[tuple[int, ...]]] = {}
        for past, lag in zip(pasts, self.lag_of, strict=True):
            own = tuple(int(at == lag) for at in range(len(self.lags)))
            inner = [chain for node in pasts_in(past.args[:1]) for chain in chains[node]]
            chains[past] = {own, *(plus(own, chain) for chain in inner)}
        found = first = set[tuple[int, ...]]().union(*chains.values())
        for _ in range(_DEEPEST_ECHO - 1 if len(first) < _MOST_ECHOES else 0):
            if (
                len(deeper := found | {plus(*pair) for pair in product(found, first)})
                > _MOST_ECHOES
            ):
                break
            found = deeper
        return found
