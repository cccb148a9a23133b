"""Peaks, integrals and crossings of any function of a solution, to the solver's accuracy.

A stretch of time is halved until a polynomial through its samples has stopped changing. The
answers are then read from those polynomials.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from compartmental.blocks.expressions import COMPARISONS
from compartmental.equations.evaluation import Array
from compartmental.equations.tape import STATE, TIME, Node, ordered

POINTS = 12
NODES = -np.cos(np.linspace(0, np.pi, POINTS))
TO_SERIES = np.linalg.inv(chebyshev.chebvander(NODES, POINTS - 1))
WEIGHTS = np.array([0 if k % 2 else 1 / (1 - k * k) for k in range(POINTS)]) @ TO_SERIES
FINE = np.linspace(-1, 1, 33)
TO_FINE = chebyshev.chebvander(FINE, POINTS - 1)
RESOLVED = 1e-10
_MOST_HALVINGS, _MOST_INTERVALS = 45, 200_000
_FARTHER = 4.0 ** np.arange(3, 10)
_MOST_SUSPECTS = 8


class Pole(NamedTuple):
    """A function goes as `sign / distance ** order` near this time. Order 0 is a logarithm."""

    time: float
    sign: float
    order: float


class Samples(NamedTuple):
    """Values by function, interval and node."""

    lows: Array
    highs: Array
    values: Array
    rough: Array
    """By interval, whether halving ended before it was smooth: at a jump, a pole or noise."""

    def poles(self, function: Callable[[Array], Array]) -> list[Pole]:
        """Where the first function rises no less each time that the distance is quartered."""
        suspects = np.flatnonzero(self.rough)
        spreads = np.ptp(self.values[0, suspects], axis=1)
        found = []
        for at in suspects[np.argsort(-spreads)[:_MOST_SUSPECTS]]:
            middle, width = (self.lows[at] + self.highs[at]) / 2, self.highs[at] - self.lows[at]
            for side in (-width, width):
                times = np.clip(middle + side * _FARTHER, self.lows[0], self.highs[-1])
                rises = -np.diff(function(times)[0])
                if rises.all() and ((ratios := rises[:-1] / rises[1:]) > 0.95).all():
                    order = math.log(np.median(ratios), 4)
                    found.append(Pole(float(middle), float(np.sign(rises[0])), order))
        return sorted(found)

    def integrals(self) -> Array:
        result: Array = self.values @ WEIGHTS * (self.highs - self.lows)
        return result

    def maxima(self) -> tuple[Array, Array]:
        """The time and the value of each function's highest point in each interval."""
        first = self.values[..., :1]
        series = np.moveaxis((self.values - first) @ TO_SERIES.T, -1, 0)
        fine = np.tensordot(TO_FINE, series, 1)
        best = fine.argmax(axis=0)
        x, reach = FINE[best], FINE[1] - FINE[0]
        low, high = np.maximum(x - reach, -1), np.minimum(x + reach, 1)
        slope = chebyshev.chebder(series)
        bend = chebyshev.chebder(slope)
        with np.errstate(all="ignore"):
            for _ in range(3):
                rise, turn = (chebyshev.chebval(x, c, tensor=False) for c in (slope, bend))
                x = np.clip(np.where(turn < 0, x - rise / turn, x), low, high)
        heights = chebyshev.chebval(x, series, tensor=False) + first[..., 0]
        if self.rough.any():  # a polynomial overshoots at a jump, so only the samples count there
            x = np.where(self.rough, NODES[self.values.argmax(axis=-1)], x)
            heights = np.where(self.rough, self.values.max(axis=-1), heights)
        return _stretch(self.lows, self.highs, x), heights


def resolve(
    function: Callable[[Array], Array],
    edges: Array,
    noise: Callable[[Array], Array] | None = None,
) -> Samples:
    """Sample `function`, which gives a row per output for an array of times, between the edges.

    `noise` gives its rounding errors in the same way, if it is a difference of larger numbers.
    """
    lows, highs = edges[:-1], edges[1:]
    kept = []
    scale = 0.0
    for halvings in range(_MOST_HALVINGS + 1):
        times = _stretch(lows[:, None], highs[:, None], NODES)
        values = function(times.ravel()).reshape(-1, *times.shape)
        finite = np.where(np.isfinite(values), values, 0.0)
        scale = np.maximum(scale, np.abs(finite).max(axis=(1, 2)))
        tail = np.abs(finite @ TO_SERIES[-2:].T).max(axis=2)
        is_rough = tail > RESOLVED * np.reshape(scale, (-1, 1))
        if noise is not None and is_rough.any():
            is_rough &= ~(tail <= noise(times.ravel()).reshape(values.shape).min(axis=2))
        rough = is_rough.any(axis=0)
        was_rough = rough.copy()
        rough &= highs - lows > 1e3 * np.spacing(np.abs(highs))
        if halvings == _MOST_HALVINGS or rough.sum() > _MOST_INTERVALS:
            rough[:] = False  # what is left is rounding noise, which no halving smooths
        kept.append((lows[~rough], highs[~rough], values[:, ~rough], was_rough[~rough]))
        if not rough.any():
            break
        middles = (lows[rough] + highs[rough]) / 2
        lows, highs = np.append(lows[rough], middles), np.append(middles, highs[rough])
    lows, highs, left = (np.concatenate([part[at] for part in kept]) for at in (0, 1, 3))
    order = np.argsort(lows, kind="stable")
    values = np.concatenate([part[2] for part in kept], axis=1)
    return Samples(lows[order], highs[order], values[:, order], left[order])


def guides(node: Node) -> list[list[Node]]:
    """What turns or passes zero wherever a node may have a brief feature, the innermost first.

    Samples can fall on both sides of a season or a bump and show nothing of it.
    """
    tape, levels = node.tape, list[list[Node]]()
    depth: dict[Node, int] = {}
    is_plain = True
    for part in ordered([node], mask=TIME | STATE):
        depth[part] = max((depth.get(arg, 0) for arg in part.args), default=0)
        if part.op in COMPARISONS or part.op in ("min", "max"):
            guide = part.args[0] - part.args[1]
        elif part.op == "floor":
            guide = tape.apply("sin", math.pi * part.args[0])
        elif part.op in ("div", "ratio") and _may_turn(part.args[1]):
            guide = part.args[1]
        elif part.op in ("abs", "exp", "tanh", "erf", "atan", "cosh") or (
            part.op == "pow" and _may_turn(part)
        ):
            guide = part.args[0]
        else:
            continue
        is_plain = is_plain and part.op == "exp" and _is_multiple_of_time(guide)
        if depth[part] == len(levels):
            levels.append([])
        levels[depth[part]].append(guide)
        depth[part] += 1
    return [] if is_plain else levels  # discounting alone makes no bump


def _is_multiple_of_time(node: Node) -> bool:
    varying = [x for x in node.args if x.depends >= TIME]
    if node.op in ("neg", "mul", "div") and len(varying) == 1:
        return (node.op != "div" or varying[0] is node.args[0]) and _is_multiple_of_time(varying[0])
    return node.op == "time"


def _may_turn(node: Node) -> bool:
    """Whether it holds time, or a difference from the state such as `D - 800`."""
    return bool(node.depends & TIME) or any(
        part.op == "add" and any(x.op == "neg" or x.value < 0 for x in part.args)
        for part in ordered([node], mask=STATE)
    )


def landmarks(function: Callable[[Array], Array], edges: Array) -> Array:
    """The edges, with the times at which any row of the function turns or passes zero."""
    samples = resolve(function, edges)
    values = np.nan_to_num(samples.values, posinf=0, neginf=0)
    turns = [samples._replace(values=sign * values).maxima()[0].ravel() for sign in (1, -1)]
    times = np.unique(np.concatenate([edges, samples.lows, *turns]))
    is_above = function(times) > 0
    rows, places = np.nonzero(is_above[:, 1:] != is_above[:, :-1])
    lows, highs, each = times[places], times[places + 1], np.arange(len(rows))
    for _ in range(_MOST_HALVINGS if len(rows) else 0):
        middles = (lows + highs) / 2
        is_before = (function(middles)[rows, each] > 0) == is_above[rows, places]
        lows, highs = np.where(is_before, middles, lows), np.where(is_before, highs, middles)
    return np.unique(np.concatenate([times, lows, highs]))


def first_time(holds: Callable[[Array], Array], low: float, high: float) -> float:
    """The first time after `low` at which a test holds, to the last digit. It holds at `high`."""
    for _ in range(16):
        times = np.linspace(low, high, 65)
        first = 1 + int(np.argmax(np.append(holds(times[1:-1]), True)))
        low, high = float(times[first - 1]), float(times[first])
        if np.nextafter(low, np.inf) >= high:
            break
    return high


def _stretch(lows: Array, highs: Array, x: Array) -> Array:
    result: Array = np.clip(lows + (highs - lows) * (x + 1) / 2, lows, highs)
    return result
