"""Linear equations with periodic coefficients: what one period does, and the R0 that follows.

Each step is a Radau collocation, which for a linear equation is one linear solve. So all the steps
are taken at once, and fast rates need no short ones.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple

import attrs
import networkx as nx
import numpy as np
from numpy.polynomial import Legendre
from numpy.typing import NDArray

from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError, SolverError, listed

_STAGES = 5
_NODES = np.sort((Legendre.basis(_STAGES) - Legendre.basis(_STAGES - 1)).roots().real + 1) / 2
_POWERS = np.vander(_NODES, increasing=True)
_WEIGHTS = (_POWERS * _NODES[:, None] / np.arange(1, _STAGES + 1)) @ np.linalg.inv(_POWERS)
_FIRST_STEPS, _MOST_STEPS, _MOST_ENTRIES = 24, 250_000, 20_000_000
_LARGEST_DENSE, _SPARSE = 40, 0.1
_ACCURACY = 1e-9
EDGE = 1e-12
"""How far inside a step its ends are sampled, as a share of the time, to stay clear of a jump."""


class Cells(NamedTuple):
    """Where some entries lie in a matrix, and whether each is part of F."""

    rows: NDArray[np.intp]
    columns: NDArray[np.intp]
    fresh: NDArray[np.bool_]


@attrs.frozen(slots=False, eq=False)
class Periodic:
    """x' = (F(t) / R + G(t)) x over one period, with jumps.

    Attributes:
        entries: The value of each cell at some times, with a row for each time.
        edges: The ends of the steps, among which is each time of a jump.
        jumps: In order, each time with the matrix that then multiplies x.
    """

    size: int
    cells: Cells
    entries: Callable[[Array], Array]
    edges: Array
    jumps: Sequence[tuple[float, Array]] = ()

    def sampled(self, lows: Array, highs: Array, nodes: Array = _NODES) -> Array:
        """By step, node and cell."""
        widths = (highs - lows)[:, None]
        inset = np.minimum(EDGE * np.abs(self.edges).max(), widths / 100)
        times = lows[:, None] + np.clip(widths * nodes, inset, widths - inset)
        values = self.entries(times.ravel())
        return values.reshape(*times.shape, values.shape[1])

    @cached_property
    def values(self) -> Array:
        return self.sampled(self.edges[:-1], self.edges[1:])

    @cached_property
    def means(self) -> Array:
        widths = np.diff(self.edges)
        return np.asarray(widths @ (_WEIGHTS[-1] @ self.values) / widths.sum())

    def matrix(self, values: Array) -> Array:
        """From the value of each cell, which is on the last axis."""
        matrix = np.zeros((*values.shape[:-1], self.size, self.size))
        for part in (self.cells.fresh, ~self.cells.fresh):
            matrix[..., self.cells.rows[part], self.cells.columns[part]] += values[..., part]
        return matrix

    def resolved(self) -> Periodic:
        """With steps cut up wherever a coefficient jumps, bends or changes fast."""
        self = self._no_wider_than(np.ptp(self.edges) / _FIRST_STEPS)
        lows, highs, found = self.edges[:-1], self.edges[1:], [self.edges]
        sizes = np.diff(self.edges) @ np.abs(self.values).mean(axis=1)
        allowed = _ACCURACY / 10 * sizes + 1e-16 * sizes.max(initial=0.0)
        while len(lows):
            # The mirrored rule holds the other end, so no jump can hide from both.
            both = self.sampled(lows, highs, np.concatenate([_NODES, 1 - _NODES]))
            gaps = np.abs(_WEIGHTS[-1] @ (both[:, :_STAGES] - both[:, _STAGES:]))
            rough = (gaps * (highs - lows)[:, None] > allowed).any(axis=1)
            rough &= highs - lows > 10 * EDGE * np.abs(self.edges).max()
            found.append(middles := (lows + highs)[rough] / 2)
            lows, highs = np.append(lows[rough], middles), np.append(middles, highs[rough])
            self._check_count(sum(map(len, found)))
        return attrs.evolve(self, edges=np.sort(np.concatenate(found)))

    def halved(self) -> Periodic:
        self._check_count(2 * len(self.edges))
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return attrs.evolve(self, edges=np.union1d(self.edges, middles))

    def following(self, weight: float, most: float) -> Periodic:
        """With steps in which no solution grows by more than exp(most)."""
        values = self._weighted(weight).reshape(-1, len(self.cells.rows))
        picked = [*range(0, len(values), len(values) // 8 + 1), values.sum(axis=1).argmax()]
        growth = np.linalg.eigvals(self.matrix(values[picked])).real.max()
        return self._no_wider_than(most / growth) if growth > 0 else self

    def monodromy(self, weight: float = 1.0) -> tuple[Array, float]:
        """What one period does to x, with F times `weight`: a matrix, and the log of its scale."""
        with np.errstate(all="ignore"):
            factors = np.concatenate(list(self._steps(self._weighted(weight))))
        for time, jump in reversed(self.jumps):
            if (at := int(np.abs(self.edges - time).argmin())) < len(factors):
                factors[at] = factors[at] @ jump
        for time, jump in self.jumps:
            if np.abs(self.edges - time).argmin() == len(factors):
                factors[-1] = jump @ factors[-1]
        scale = 0.0
        while len(factors) > 1:
            sizes = np.maximum(np.abs(factors).max(axis=(1, 2)), 1e-300)
            factors, scale = factors / sizes[:, None, None], scale + np.log(sizes).sum()
            even = len(factors) // 2 * 2
            factors = np.concatenate([factors[1:even:2] @ factors[:even:2], factors[even:]])
        return factors[0], float(scale)

    def growth(self, weight: float) -> float:
        """The logarithm of the largest Floquet multiplier."""
        matrix, scale = self.monodromy(weight)
        radius = float(np.abs(np.linalg.eigvals(matrix)).max())
        return math.log(radius) + scale if radius else -math.inf

    def parts(self) -> Iterator[tuple[list[int], Periodic]]:
        """The sets of compartments that all lead to each other, each with its own equations."""
        used = self.values.any(axis=(0, 1))
        graph = nx.DiGraph(zip(self.cells.rows[used], self.cells.columns[used], strict=True))
        graph.add_nodes_from(range(self.size))
        graph.add_edges_from(e for _, jump in self.jumps for e in zip(*jump.nonzero(), strict=True))
        for members in map(sorted, nx.strongly_connected_components(graph)):
            yield members, self._among(members, used)

    def _among(self, members: list[int], used: Any) -> Periodic:
        rows, columns, fresh = self.cells
        kept = used & np.isin(rows, members) & np.isin(columns, members)
        rows, columns = (np.searchsorted(members, each[kept]) for each in (rows, columns))
        jumps = [(time, jump[np.ix_(members, members)]) for time, jump in self.jumps]
        cells = Cells(rows, columns, fresh[kept])
        part = Periodic(len(members), cells, lambda t: self.entries(t)[:, kept], self.edges, jumps)
        part.__dict__["values"] = self.values[:, :, kept]
        return part

    def _weighted(self, weight: float) -> Array:
        return self.values * np.where(self.cells.fresh, weight, 1.0)

    def _no_wider_than(self, width: float) -> Periodic:
        counts = np.ceil(np.diff(self.edges) / width - 1e-6).clip(1)
        if counts.max() == 1:
            return self
        self._check_count(counts.sum())
        places = np.append(0, counts.cumsum())
        return attrs.evolve(self, edges=np.interp(np.arange(places[-1] + 1), places, self.edges))

    def _steps(self, values: Array) -> Iterator[Array]:
        """The matrix of each step, some at a time."""
        size, whole = self.size, _STAGES * self.size
        values = values * np.diff(self.edges)[:, None, None]
        starts = np.tile(np.eye(size), (_STAGES, 1))
        if size > _LARGEST_DENSE and len(self.cells.rows) < _SPARSE * size**2:
            from scipy import sparse
            from scipy.sparse.linalg import splu

            stage, other = (size * each[:, :, None] for each in np.indices(_WEIGHTS.shape))
            places = (stage + self.cells.rows).ravel(), (other + self.cells.columns).ravel()
            for step in values:
                slopes = sparse.csc_array(
                    ((_WEIGHTS[:, :, None] * step).ravel(), places), 2 * (whole,)
                )
                yield splu(sparse.eye_array(whole, format="csc") - slopes).solve(starts)[
                    None, -size:
                ]
            return
        for part in np.array_split(values, min(len(values) * whole**2 // 2**21 + 1, len(values))):
            slopes = np.einsum("ij,sjab->siajb", _WEIGHTS, self.matrix(part))
            stages = np.linalg.solve(np.eye(whole) - slopes.reshape(-1, whole, whole), starts[None])
            yield stages[:, -size:]

    def _check_count(self, steps: float) -> None:
        if steps > (most := min(_MOST_STEPS, _MOST_ENTRIES // max(self.size**2, 1) + 200)):
            raise SolverError(
                f"The rates change too fast for R0 to be found in {most:,} steps a period. Give "
                "the shortest period that the model has, or use the average of a very fast wave."
            )


def periodic_r0(names: Sequence[str], equations: Periodic) -> float:
    """The R by which F must be divided for infection to neither grow nor fall over a period."""
    found = [0.0]
    for members, part in equations.parts():
        if not part.growth(0.0) < -1e-12:
            raise ModelError(
                "The next-generation method does not apply: without new infections, the infected "
                f"({listed(names[at] for at in members)}) would never all be gone. Give them a way "
                "out, or name the flows by which they multiply with new=[...]."
            )
        # An event may wipe the infection out, however fast it spreads.
        if part.cells.fresh.any() and (not part.jumps or part.growth(1.0) > -math.inf):
            found.append(_balancing(part))
    return max(found)


def _balancing(equations: Periodic) -> float:
    fresh, means = equations.cells.fresh, equations.means
    F, G = equations.matrix(means * fresh), equations.matrix(means * ~fresh)
    # The guess is R0 at the mean rates, where a slow way out stands in for any jumps.
    way_out = np.eye(equations.size) * bool(equations.jumps) / np.ptp(equations.edges)
    guess = np.abs(np.linalg.eigvals(F @ np.linalg.pinv(way_out - G))).max()
    power, reach = -math.log(guess or 1.0), 0.05
    while True:
        equations, power, slope = _root(equations, power, reach)
        equations = equations.halved()
        error = equations.growth(math.exp(power)) / slope
        power, reach = power - max(min(error, 0.1), -0.1), min(abs(error), 0.1)
        if abs(error) <= _ACCURACY:
            return math.exp(-power)


def _root(equations: Periodic, power: float, reach: float) -> tuple[Periodic, float, float]:
    """The logarithm of the weight of F at which growth is 0, and the slope of growth there."""
    from scipy.optimize import brentq

    @cache
    def growth(on: Periodic, power: float) -> float:
        return max(on.growth(math.exp(power)), -1e300)

    for _ in range(40):
        low, high = power - reach, power + reach
        equations = equations.following(math.exp(high), 3.0)
        below, above = growth(equations, low), growth(equations, high)
        if below < 0 < above:
            root = brentq(lambda x, on=equations: growth(on, x), low, high, xtol=1e-11)
            return equations, root, (above - below) / (high - low)
        wider = min(4 * reach, 1.0)
        power, reach = power + math.copysign(0.9 * reach + wider, -below), wider
    raise SolverError("No R0 was found at which infection just lasts from one period to the next.")
