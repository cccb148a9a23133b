"""The parts of a model that depend on time alone, and whether they repeat."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Value
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.schedule import Scheduler
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import REGIME, STATE, TIME, Node, ordered, substitute
from compartmental.errors import ModelError

_WAVES = {"sin", "cos", "tan", "floor"}
_SLIP = 1e-5
"""By how much of its range a signal may miss itself in each period, as with a rounded pi."""
_PHASES = np.arange(1, 300) * (5**0.5 - 1) / 2 % 1
_TURNS = (0, 1, 2, 3, 5, 11, 31, 101, 307, 1009)


def signals_in(nodes: Sequence[Node]) -> list[Node]:
    """The largest parts that depend on time and not on the state."""
    rates = [node for node in nodes if node.depends & TIME]
    parts = [arg for node in ordered(rates, mask=STATE) for arg in node.args]
    return [n for n in dict.fromkeys(rates + parts) if n.depends & (TIME | STATE) == TIME]


def is_wavy(node: Node) -> bool:
    return any(part.op in _WAVES for part in ordered([node], mask=TIME))


def acting_times(system: System, event: Event) -> list[Value]:
    """The times in `at`, with the delay if it is a fixed one."""
    if event.delay is None or system.node(event.delay).depends >= TIME:
        return list(event.at)
    return [time + event.delay for time in event.at]


def _corners(system: System) -> list[Node]:
    """The times of the jumps and bends that do not come round again."""
    declared = [time for f in system.blueprint.forcings.values() for time in f.breakpoints()]
    return system.at_outset(system.lower(declared)) + [
        (level - offset) / slope
        for offset, slope, levels in system.cached(Discontinuities).clocks
        if not (offset.depends | slope.depends) & REGIME
        for level in levels or ()
    ]


class Repetition:
    """Tries signals at the same phases of many periods, from `start` on.

    Args:
        moment: When to freeze those that change once and for all, if the user has said.
        forcings: The name of each forcing function, by its node.
    """

    def __init__(
        self,
        system: System,
        given: Given,
        period: float,
        start: float,
        moment: float | None,
        forcings: Mapping[Node, str],
    ) -> None:
        self._forcings = forcings
        self._system, self._given, self._period, self._moment = system, given, period, moment
        corners = np.array(evaluate_arrays(system.cached(_corners), 0.0, (), given), dtype=float)
        corners = corners[np.isfinite(corners) & (corners > start)]
        stops = system.cached(Scheduler).plan(given, start, start + period).stops
        cuts = np.unique(
            np.concatenate([[0, period], (np.append(corners, stops) - start) % period])
        )
        wide = np.diff(cuts) > 1e-9 * (abs(start) + period)
        phases = np.union1d(((cuts[1:] + cuts[:-1]) / 2)[wide], _PHASES * period)
        near = np.unique((corners - start) // period)
        self._turns = np.unique([*_TURNS, *near, *(near + 1)])[:, None]
        self._times = start + self._turns * period + phases
        self._start = start

    def frozen(self, signals: Sequence[Node]) -> dict[Node, Node]:
        """What stands in for each, and for its parts, so that all repeat. Empty if they do."""
        done: dict[Node, Node] = {}
        lasting = [part for signal in signals for part in self._freeze(signal, signal, done)]
        if lasting and self._moment is None:
            fix = "To hold what does not repeat at its value of one moment, give time= as well."
            raise self._refusal(lasting[0], fix)
        return done if lasting else {}

    def _freeze(self, node: Node, shown: Node, done: dict[Node, Node]) -> list[Node]:
        """The parts that change once and for all. `shown` is the one that a message would name."""
        tape = node.tape
        if not node.depends & TIME or self._slip(node) is None:
            done[node] = node
            return []
        shown = node if node in self._forcings else shown
        if not is_wavy(node):
            if not self._turns_back(node):
                [done[node]] = substitute([node], {tape.time: tape.constant(self._moment or 0.0)})
                return [node]
        elif node.op not in _WAVES and (
            parts := [part for arg in node.args for part in self._freeze(arg, shown, done)]
        ):
            done[node] = tape.apply(node.op, *[done[arg] for arg in node.args])
            if self._slip(done[node]) is None:
                return parts
        fix = "Give a period in which every season and repeat comes round a whole number of times."
        raise self._refusal(shown, fix)

    def _at(self, node: Node, times: Array) -> Array:
        [values] = evaluate_arrays([node], times, (), self._given)
        return np.broadcast_to(values, times.shape).astype(float)

    def _slip(self, node: Node) -> tuple[float, float] | None:
        """Two times, a whole number of periods apart, at which it differs."""
        values = self._at(node, self._times)
        with np.errstate(all="ignore"):
            spread = np.ptp(values[0])
            allowed = _SLIP * spread * np.minimum(self._turns, max(_TURNS)) + 1e-12 * np.abs(
                values[0]
            )
            wrong = np.abs(values - values[0]) > allowed
        if not wrong.any():
            return None
        if spread and not is_wavy(node) and self._is_written_out(node, values, wrong):
            return None
        turn = int(wrong.any(axis=1).argmax())
        phase = int(np.where(wrong[turn], np.abs(values[turn] - values[0]), 0).argmax())
        return float(self._times[0, phase]), float(self._times[turn, phase])

    def _is_written_out(self, node: Node, values: Array, wrong: Array) -> bool:
        """Whether it is a table that repeats for as long as it goes on."""
        flat, count = values.ravel(), values.shape[1]
        last = int(np.flatnonzero(flat != flat[-1])[-1:].sum())
        if wrong.ravel()[: last + 1].any():
            return False
        if last >= count:
            return bool(np.ptp(flat[: last - count + 2]))
        # Data for one period are enough if they stop there, and their ends meet.
        forcings = self._system.blueprint.forcings
        ends = self._at(node, np.array([self._start, self._start + self._period]))
        names = [self._forcings[x] for x in ordered([node], mask=TIME) if x in self._forcings]
        has_ends = any(forcings[name].domain() for name in names)
        return has_ends and bool(abs(ends[1] - ends[0]) <= _SLIP * np.ptp(values[0]))

    def _turns_back(self, node: Node) -> bool:
        if self._moment is None:
            return False
        steps = np.diff(self._at(node, self._times[0] - self._start + self._moment))
        return bool((steps > 0).any() and (steps < 0).any())

    def _refusal(self, node: Node, fix: str) -> ModelError:
        inner = (x for x in ordered([node], mask=TIME) if x in self._forcings and self._slip(x))
        node = next(inner, node)
        times = self._slip(node) or (0.0, 0.0)
        name, values = self._forcings.get(node), self._at(node, np.array(times))
        what = "a term in t" if name is None else repr(name)
        return ModelError(
            f"The model does not have a period of {self._period:g}: {what} is {values[0]:.7g} at "
            f"t = {times[0]:.6g}, but {values[1]:.7g} at t = {times[1]:.6g}. {fix}"
        )
