"""Peaks and integrals of stochastic runs, from every step that the replicates take."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from compartmental.equations.evaluation import Array, at_points, evaluate_arrays
from compartmental.equations.tape import STATE, TIME, Node, ordered

_PIECES = 1000
"""A formula that changes between jumps is read on at least so many pieces of the run."""
_GAUSS = 0.5 + math.sqrt(0.15) * np.array([-1.0, 0.0, 1.0])
_WEIGHTS = np.array([5.0, 8.0, 5.0]) / 18


class Path(NamedTuple):
    """Consecutive steps, with no event among them. Each array is by moment and replicate.

    Attributes:
        leapt: By step, whether it was a leap, in which the counts change all along.
    """

    times: Array
    states: dict[int, Array]
    leapt: Any


Listener = Callable[[Path], None]


class Watched(NamedTuple):
    """The "peak", the "integral" or the "final" value of a node.

    Attributes:
        gains: Pairs of a weight and a count. Each rise of the count adds the weight to an integral.
    """

    kind: str
    node: Node
    gains: Sequence[tuple[Node, Node]]
    discount: float
    after: float


class Watcher:
    """Reduces the paths of a block of replicates as they come, so that none is kept.

    Attributes:
        rows: The compartments that a path must hold.
        results: For each thing watched, by replicate. An integral has a row for each output time,
            with what it gained since the one before. A peak has its value and then its time.
    """

    def __init__(self, watched: Sequence[Watched], times: Array, start: float, count: int) -> None:
        self._watched, self._times, self._start = watched, times, start
        self._longest = (times[-1] - start) / _PIECES or 1.0
        nodes = [x for each in watched for pair in [[each.node], *each.gains] for x in pair]
        self.rows = tuple(int(x.value) for x in ordered(nodes, mask=STATE) if x.op == "state")
        self.results = [
            np.zeros((len(times), count))
            if each.kind == "integral"
            else np.full((1 + (each.kind == "peak"), count), -math.inf)
            for each in watched
        ]

    def follow(self, path: Path, inputs: list[Any]) -> None:
        row = self._times.searchsorted(path.times[-1].max())
        path = path._replace(states={at: path.states[at] for at in self.rows})
        with np.errstate(all="ignore"):
            for each, result in zip(self._watched, self.results, strict=True):
                own = _from(each.after, path) if each.after > self._start else path
                if each.kind == "integral":
                    result[row] += self._area(each, own, inputs) + self._gain(each, path, inputs)
                elif each.kind == "peak":
                    self._climb(each, own, inputs, result)

    def finish(self, time: Array, state: Array, inputs: list[Any]) -> None:
        """With the state after any last event."""
        for each, result in zip(self._watched, self.results, strict=True):
            if each.kind != "integral":
                last = _values(each.node, time, state, inputs)
                if each.kind == "peak":
                    _raise(result, last[None], time[None])
                else:
                    result[0] = last * self._weight(each, time)

    def _weight(self, each: Watched, times: Array) -> Any:
        return np.exp(-each.discount * (times - self._start)) if each.discount else 1.0

    def _gain(self, each: Watched, path: Path, inputs: list[Any]) -> Any:
        if not each.gains:
            return 0.0
        times, before = path.times[1:], {row: x[:-1] for row, x in path.states.items()}
        if path.leapt.any():
            times = np.where(path.leapt, (times + path.times[:-1]) / 2, times)
            before = {
                row: np.where(path.leapt, (x[:-1] + x[1:]) / 2, x[:-1])
                for row, x in path.states.items()
            }
        gained: Any = 0.0
        for weight, count in each.gains:
            rises = np.diff(_values(count, path.times, path.states, inputs), axis=0)
            gained += np.where(rises, rises * _values(weight, times, before, inputs), 0.0)
        if each.after > self._start:
            lengths = np.diff(path.times, axis=0)
            share = ((path.times[1:] - each.after) / lengths).clip(0, 1)
            gained = gained * np.where(path.leapt, share, path.times[1:] > each.after)
        return (gained * self._weight(each, times)).sum(axis=0)

    def _area(self, each: Watched, path: Path, inputs: list[Any]) -> Any:
        if each.node is each.node.tape.zero:
            return 0.0
        times = path.times
        if each.node.depends & TIME:
            lanes, moments, lengths, values = self._inside(each.node, path, inputs, _GAUSS)
            areas = _WEIGHTS @ (values * self._weight(each, moments)) * lengths
            return np.bincount(lanes, areas, times.shape[1])
        if each.discount:
            times = -np.expm1(-each.discount * (times - self._start)) / each.discount
        values, lengths = _values(each.node, times, path.states, inputs), np.diff(times, axis=0)
        heights = values[:-1]
        if path.leapt.any():
            heights = np.where(path.leapt, (heights + values[1:]) / 2, heights)
        return (heights * lengths).sum(axis=0, where=lengths > 0)

    def _climb(self, each: Watched, path: Path, inputs: list[Any], best: Array) -> None:
        times = path.times
        values = _values(each.node, times[:-1], {k: x[:-1] for k, x in path.states.items()}, inputs)
        # Only a state that lasts counts. The last one of a path begins the next, unless an event
        # replaces it, and then it counts if a leap led up to it.
        _raise(best, np.where(times[1:] > times[:-1], values, -math.inf), times[:-1])
        if path.leapt.any():
            values = _values(each.node, np.nextafter(times, -math.inf), path.states, inputs)[1:]
            counts = path.leapt & (times[1:] > times[:-1])
            _raise(best, np.where(counts, values, -math.inf), times[1:])
        if each.node.depends & TIME:
            shares = np.linspace(0.1, 1 - 1e-9, 10)
            lanes, moments, _, values = self._inside(each.node, path, inputs, shares)
            at = np.arange(len(lanes))
            tops, moments = values.max(axis=0), moments[values.argmax(axis=0), at]
            highest, when = np.full((2, 1, times.shape[1]), -math.inf)
            np.maximum.at(highest[0], lanes, tops)
            firsts = np.flatnonzero(tops == highest[0, lanes])[::-1]
            when[0, lanes[firsts]] = moments[firsts]
            _raise(best, highest, when)

    def _inside(
        self, node: Node, path: Path, inputs: list[Any], shares: Array
    ) -> tuple[Any, Array, Array, Array]:
        """Cuts the steps into short pieces, and reads a node at some shares of each.

        Gives each piece's replicate, the times, its length, and the values by share and piece.
        """
        times = path.times
        lengths, width = np.diff(times, axis=0).ravel(), times.shape[1]
        counts = np.ceil(lengths / self._longest).astype(int)
        steps = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(steps)) - (counts.cumsum() - counts)[steps] + shares[:, None]
        lanes, lengths = steps % width, lengths[steps] / counts[steps]
        moments = times.ravel()[steps] + places * lengths
        states = {row: x.ravel()[steps] for row, x in path.states.items()}
        if path.leapt.any():
            gone = path.leapt.ravel()[steps] * places / counts[steps]
            states = {
                row: x + gone * (path.states[row].ravel()[steps + width] - x)
                for row, x in states.items()
            }
        own = at_points(inputs, lanes)
        return lanes, moments, lengths, _values(node, moments, states, own)


def _from(time: float, path: Path) -> Path:
    """With no time before this one. A leap across it begins part of the way."""
    share = (time - path.times[:-1]) / np.diff(path.times, axis=0)
    gone = np.where(path.leapt & (share > 0) & (share < 1), share, 0.0)
    states = {
        row: np.vstack([x[:-1] + gone * np.diff(x, axis=0), x[-1]])
        for row, x in path.states.items()
    }
    return Path(path.times.clip(time), states, path.leapt)


def _values(node: Node, times: Array, states: Any, inputs: list[Any]) -> Array:
    [values] = evaluate_arrays([node], times, states, inputs)
    return np.broadcast_to(values, times.shape)


def _raise(best: Array, values: Array, times: Array) -> None:
    """Keep each replicate's highest value and its first time. What is undefined stays so."""
    tops = values.max(axis=0)
    if len(lanes := np.flatnonzero((tops > best[0]) | (np.isnan(tops) > np.isnan(best[0])))):
        best[:, lanes] = tops[lanes], times[values[:, lanes].argmax(axis=0), lanes]
