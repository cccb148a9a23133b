"""A continuous solution: one polynomial for each step that a solver took."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.delay_state import Exodus
from compartmental.engine.discontinuities import Regime
from compartmental.engine.extrema import WEIGHTS, Samples, guides, landmarks, resolve
from compartmental.engine.glance import FRACTIONS, are_resolved, highest
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.equations.tape import STATE, Node, ordered
from compartmental.errors import SolverError

GONE = 1e-280
"""A smaller amount is shown as 0, since floats give out soon after."""
_MOST_JOINED = 100_000
_STEEPEST_SUMMED = 0.55
"""Beyond this order, the area that lies too near a pole to be sampled is not negligible."""


class Unbounded(SolverError):
    """A peak or an integral meets a pole. The message goes on from the name of the quantity."""

    @classmethod
    def near(cls, time: float, wanted: str) -> Unbounded:
        return cls(
            f"grows without bound near t = {time:.6g}, so its {wanted} cannot be found. Look for "
            "a divisor that reaches 0 there, or leave that time out."
        )


class Steps(NamedTuple):
    """Consecutive steps. In each, the state is a polynomial in the fraction of the step gone."""

    edges: Array
    coefficients: Array
    """By step, power and state."""
    final: Array
    logarithmic: Any = None
    """By step and state: whether the polynomial is of y₀ (1 + log(y / y₀)), and not of y."""

    def fine_edges(self) -> Array:
        """With long steps in logarithms cut up, so that a polynomial fits each piece."""
        if self.logarithmic is None:
            return self.edges
        sizes = np.abs(self.coefficients)
        folds = sizes[:, 1:].sum(axis=1) / np.where(self.logarithmic, sizes[:, 0], np.inf)
        counts = np.ceil(folds.max(axis=1).clip(1, 1000) / 2).astype(int)
        places = np.append(0, counts.cumsum())
        return np.interp(np.arange(places[-1] + 1), places, self.edges)

    def states(self, times: Array, columns: Any = slice(None)) -> Array:
        """A row for each time."""
        edges = self.edges
        step = np.clip(np.searchsorted(edges, times, side="right") - 1, 0, len(edges) - 2)
        width = edges[step + 1] - edges[step]
        fraction = ((times - edges[step]) / np.where(width > 0, width, 1.0))[:, None]
        coefficients = self.coefficients[:, :, columns]
        values: Array = coefficients[step, -1]
        for power in range(coefficients.shape[1] - 2, -1, -1):
            values *= fraction
            values += coefficients[step, power]
        if self.logarithmic is not None and (chosen := self.logarithmic[:, columns][step]).any():
            origins = coefficients[step, 0][chosen]
            values[chosen] = origins * np.exp(values[chosen] / origins - 1)
        return values


@cache
def _powers(count: int) -> Array:
    return np.vander(FRACTIONS, count, increasing=True)


def shown(states: Array) -> Array:
    return np.where(np.abs(states) < GONE, 0.0, states)


def standing(start: float, end: float, state: Array) -> Steps:
    return Steps(np.array([start, end]), state[None, None].copy(), state)


class Segment(NamedTuple):
    """Steps that were taken with one set of inputs. A crossing may end it within its last step."""

    steps: Steps
    end: float
    regime: Regime
    inputs: list[float]
    owns_its_time: bool = False
    """For one of no length: a result at its time comes from it, and not from what follows."""
    joined: tuple[Array, Array] | None = None
    """For several in one: when each begins, and the epoch that its conditions on time read."""

    @property
    def edges(self) -> Array:
        edges = self.steps.fine_edges()
        return np.append(edges[: max(1, int(np.searchsorted(edges, self.end)))], self.end)

    def samples(self, node: Node, times: Array | None = None, after: float = -np.inf) -> Samples:
        """One of the regime's nodes, resolved between the edges and any further times."""
        edges = self.edges if times is None else np.union1d(self.edges, times)
        if after > edges[0]:
            edges = np.append(after, edges[edges > after])
        if self.joined:  # each part is sampled up to its own end, where the next may jump away
            ends = np.nextafter(self.joined[0], -np.inf)
            edges = np.union1d(edges, ends[ends > edges[0]])
        if edges[0] < edges[-1]:
            for level in guides(node):
                edges = landmarks(self.function(level), edges)
        return resolve(self.function([node]), edges)

    def glance(self, node: Node, after: float) -> Array | None:
        """One of the system's nodes by sample and step, unless it may need a closer look."""
        edges, coefficients, _, logarithmic = self.steps
        converted, used = self.regime.smooth(node)
        if converted is None or after > edges[0] or self.end != edges[-1]:
            return None
        polynomials = coefficients.take(used, axis=2).T
        amounts = _powers(polynomials.shape[1]) @ polynomials
        if logarithmic is not None:
            columns, steps = logarithmic.take(used, axis=1).T.nonzero()
            origins = polynomials[columns, :1, steps]
            amounts[columns, :, steps] = origins * np.exp(amounts[columns, :, steps] / origins - 1)
        if np.abs(amounts).min(initial=GONE) < GONE:
            amounts = shown(amounts)
        if converted.op == "state":
            [values] = amounts
        else:
            times = edges[:-1] + FRACTIONS[:, None] * (edges[1:] - edges[:-1])
            states = dict(zip(used, amounts, strict=True))
            values = np.empty_like(times)
            [values[:]] = evaluate_arrays([converted], times, states, self._inputs_at(edges[:-1]))
        is_polynomial = converted.op == "state" and logarithmic is None
        return values if is_polynomial or are_resolved(values) else None

    def _inputs_at(self, times: Array, *, exact: bool = False) -> list[Any]:
        inputs: list[Any] = self.inputs.copy()
        if exact:
            inputs[self.regime.dynamics.epoch_slot] = times
        elif self.joined:
            starts, epochs = self.joined
            inputs[self.regime.dynamics.epoch_slot] = epochs[
                starts.searchsorted(times, "right") - 1
            ]
        return inputs

    def function(self, nodes: Sequence[Node], *, exact: bool = False) -> Callable[[Array], Array]:
        """The regime's nodes as a function of an array of times, with a row for each.

        A condition on time keeps its value up to both ends of the segment, unless `exact`.
        """
        used = [int(node.value) for node in ordered(nodes, mask=STATE) if node.op == "state"]

        def evaluate(times: Array) -> Array:
            states = dict(zip(used, shown(self.steps.states(times, used)).T, strict=True))
            inputs = self._inputs_at(times, exact=exact)
            values = np.empty((len(nodes), len(times)))
            for row, value in enumerate(evaluate_arrays(nodes, times, states, inputs)):
                values[row] = value
            return values

        return evaluate


def _follows_on(last: Segment, following: Segment) -> bool:
    """Whether only a breakpoint parts two segments."""
    slot, before, after = last.regime.dynamics.epoch_slot, last.steps, following.steps
    return (
        last.regime is following.regime
        and before.edges[0] < last.end == before.edges[-1] == after.edges[0] < following.end
        and before.coefficients.shape[1] == after.coefficients.shape[1]
        and last.inputs[:slot] == following.inputs[:slot]
        and last.inputs[slot + 1 :] == following.inputs[slot + 1 :]
    )


def _as_one(segments: list[Segment]) -> Segment:
    if len(segments) == 1:
        return segments[0]
    each, last = [segment.steps for segment in segments], segments[-1]
    logarithmic = [
        np.zeros(x.coefficients.shape[::2], dtype=bool) if x.logarithmic is None else x.logarithmic
        for x in each
    ]
    steps = Steps(
        np.concatenate([*(x.edges[:-1] for x in each), last.steps.edges[-1:]]),
        np.concatenate([x.coefficients for x in each]),
        last.steps.final,
        np.concatenate(logarithmic),
    )
    epochs = [segment.inputs[last.regime.dynamics.epoch_slot] for segment in segments]
    starts = [x.edges[0] for x in each]
    return last._replace(steps=steps, joined=(np.array(starts), np.array(epochs)))


class Solution:
    """The segments of a run. The last has no length, and holds the state after any last event."""

    def __init__(self, segments: list[Segment], departed: Sequence[Exodus]) -> None:
        self.segments, self.departed = segments, departed
        self._starts = np.array([segment.steps.edges[0] for segment in segments])

    @cached_property
    def _spans(self) -> list[Segment]:
        """The segments, joined where possible, since daily data make one for each day."""
        groups, steps = [self.segments[:1]], 0
        for last, segment in pairwise(self.segments):
            steps += segment.steps.coefficients.size
            if steps < _MOST_JOINED and _follows_on(last, segment):
                groups[-1].append(segment)
            else:
                groups.append([segment])
                steps = 0
        return list(map(_as_one, groups))

    def joined(self) -> Solution:
        """The same, in as few segments as can be."""
        return Solution(self._spans, self.departed)

    def states(self, times: Array) -> Array:
        values = np.empty((len(times), len(self.segments[0].steps.final)))
        for segment, part in self._split(times):
            values[part] = shown(segment.steps.states(times[part]))
        return values

    def inputs(self, times: Array) -> list[list[float]]:
        return [segment.inputs for segment, part in self._split(times) for _ in times[part]]

    def values(self, node: Node, times: Array) -> Array:
        values = np.empty(len(times))
        for segment, part in self._split(times):
            values[part] = segment.function(segment.regime.convert([node]), exact=True)(times[part])
        return values

    def peak(self, node: Node, after: float = -np.inf) -> tuple[float, float]:
        """The greatest value and its first time, or NaN and a time at which it is undefined."""
        best = -np.inf, float(self._starts[0])
        for segment in self._spans:
            if segment.end < after or segment.steps.edges[0] < segment.end == after:
                continue
            if (values := segment.glance(node, after)) is not None:
                best = max(best, highest(values, segment.steps.edges), key=lambda top: top[0])
                continue
            [converted] = segment.regime.convert([node])
            function, samples = (
                segment.function([converted]),
                segment.samples(converted, None, after),
            )
            if not (defined := np.isfinite(samples.values[0]).all(axis=1)).all():
                return np.nan, float(samples.lows[np.argmin(defined)])
            for pole in samples.poles(function):
                if pole.sign > 0:
                    raise Unbounded.near(pole.time, "peak")
            [times], [heights] = samples.maxima()
            starts = segment.joined[0] if segment.joined else np.empty(0)
            heights[np.isin(samples.highs, starts)] = -np.inf  # no polynomial fits across a join
            time = times[[np.argmax(heights)]]
            if (value := float(function(time)[0, 0])) > best[0]:
                next_time = np.nextafter(time[0], np.inf)
                best = value, float(next_time if next_time in starts else time[0])
        return best

    def integrals(self, node: Node, times: Array, after: float = -np.inf) -> Array:
        """The integral from the start, or from `after`, to each time."""
        ends, areas = [np.maximum(self._starts[:1], after)], [np.zeros(1)]
        for segment in self._spans:
            edges = segment.steps.edges
            if max(edges[0], after) < segment.end:
                inside = times[times.searchsorted(edges[0]) : times.searchsorted(segment.end)]
                if not len(inside) and (values := segment.glance(node, after)) is not None:
                    ends.append(edges[1:])
                    areas.append(WEIGHTS @ values * (edges[1:] - edges[:-1]))
                    continue
                [converted] = segment.regime.convert([node])
                samples = segment.samples(converted, inside, after)
                for pole in samples.poles(segment.function([converted])):
                    if pole.order > _STEEPEST_SUMMED and pole.time <= times[-1]:
                        raise Unbounded.near(pole.time, "integral")
                ends.append(samples.highs)
                areas.append(samples.integrals()[0])
        running: Array = np.cumsum(np.concatenate(areas))
        totals = running[np.searchsorted(np.concatenate(ends), times)]
        for exodus in self.departed:
            [integrand] = self.segments[0].regime.dynamics.freeze([node])
            totals[(times >= exodus.time) & (exodus.time > after)] += exodus.added_to(integrand)[0]
        return totals

    def sample_times(self, per_step: int) -> Array:
        """Times that follow the solver's steps, so that fast stages are not missed."""
        edges = np.unique(np.concatenate([segment.edges for segment in self.segments]))
        fractions = np.arange(per_step) / per_step
        inside = edges[:-1, None] + np.diff(edges)[:, None] * fractions
        return np.unique(np.append(inside, edges[-1]))

    def _split(self, times: Array) -> Iterator[tuple[Segment, slice]]:
        starts = self._starts.copy()
        following = 1 + np.flatnonzero([segment.owns_its_time for segment in self.segments])
        starts[following] = np.nextafter(starts[following], np.inf)
        cuts = [*np.searchsorted(times, np.maximum.accumulate(starts)).tolist(), len(times)]
        for segment, first, last in zip(self.segments, cuts, cuts[1:], strict=False):
            if first < last:
                yield segment, slice(first, last)
