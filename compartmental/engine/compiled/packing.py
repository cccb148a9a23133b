"""Lays a large model's layers out for vector loops.

Rows are taken a vector at a time. Across strata, the operands of neighbouring rows usually lie side
by side in memory, or are the same for all of them. Only the rest need fetching one by one.
"""

from __future__ import annotations

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from compartmental.engine.layers import Layers, Map, Sums
from compartmental.equations.evaluation import Array, point_function
from compartmental.equations.tape import STATE, Node, ordered

NO_WEIGHT = -0.0
"""That of a lane with no term. A true weight of zero is +0, and does not hide an undefined term."""
_COST_OF_SCATTERED = 4
_MOST_WASTE = 1.2


class Fetch(IntEnum):
    ADJACENT = 0
    SAME = 1
    SCATTERED = 2


class Loop(NamedTuple):
    """A loop's code. Its sizes and places are data, which it reads from `Packing.places` in turn.

    The data begins with the number of blocks. Each block then has its destination, the number of
    terms if it is a sum, and the place of each operand: one, or one per lane if it is scattered.
    """

    op: str
    is_output: bool
    operands: tuple[Fetch, ...]


class Packing:
    """Slots are those of the layers, moved so that each layer fills whole vectors."""

    def __init__(self, layers: Layers, width: int) -> None:
        self.width = width
        self.length = self._padded(layers.states)
        self._slot = np.empty(layers.slots, dtype=np.int64)
        self._slot[: layers.states + 2] = [*range(layers.states), self.length, self.length + 1]
        self._no_weight = layers.coefficient_count
        self.slots = self.length + self._padded(2)
        self.loops: list[Loop] = []
        self._scattered = 0
        self._places: list[Any] = []
        self._weights: list[Any] = [np.empty(0, dtype=np.int64)]
        for layer in layers.layers:
            is_output = layer is layers.layers[-1]
            first = 0 if is_output else self.slots
            if isinstance(layer, Sums):
                self._add_sums(layer, first, is_output)
            else:
                self._add_map(layer, first)
            self._slot[layer.first : layer.first + layer.size] = first + np.arange(layer.size)
            self.slots += width if is_output else self._padded(layer.size)  # a vector to spare
        self.places = np.concatenate(self._places).astype(np.int32)
        self._weight_order = np.concatenate(self._weights)
        self.weight_count = len(self._weight_order)
        self.work = self.weight_count + self.length + self._scattered
        """The numbers that the loops read, roughly."""

    def weights(self, coefficients: Array) -> Array:
        """In the order in which the loops read them. With a column for each point, if given so."""
        padded = np.full((len(coefficients) + 1, *coefficients.shape[1:]), NO_WEIGHT)
        np.add(coefficients, 0.0, out=padded[:-1])
        return padded.take(self._weight_order, axis=0)

    def _padded(self, size: int) -> int:
        return -(-size // self.width) * self.width

    def _add_map(self, layer: Map, first: int) -> None:
        blocks = self._padded(layer.size) // self.width
        columns, kinds = [first + self.width * np.arange(blocks)[:, None]], []
        for operand in self._slot[layer.operands]:
            adjacent = bool((np.diff(operand) == 1).all())
            lanes = np.resize(operand, (blocks, self.width))
            columns.append(lanes[:, :1] if adjacent else lanes)
            kinds.append(Fetch.ADJACENT if adjacent else Fetch.SCATTERED)
        self.loops.append(Loop(layer.op, False, tuple(kinds)))
        self._places += [blocks], np.hstack(columns).ravel()

    def _add_sums(self, layer: Sums, first: int, is_output: bool) -> None:
        """Each block is fetched in whichever of the three ways takes the fewest loads."""
        width, blocks = self.width, self._padded(layer.size) // self.width
        row = np.repeat(np.arange(layer.size), np.diff(layer.starts))
        (block, lane), column = np.divmod(row, width), self._slot[layer.columns]
        # Entries of a block that have one key make up one term. A key is never negative.
        keys = [column - lane + width, column, np.arange(len(row)) - layer.starts[row]]
        span = self.slots + width + 1
        terms = [np.unique(block * span + key, return_inverse=True) for key in keys]
        counts = np.array([np.bincount(found // span, minlength=blocks) for found, _ in terms])
        choice = (counts * [[1], [1], [_COST_OF_SCATTERED]]).argmin(axis=0)
        for fetch in map(Fetch, sorted(set(choice.tolist()))):
            found, term_of = terms[fetch]
            weights = np.full((len(found), width), self._no_weight)
            weights[term_of, lane] = layer.weights.start + np.arange(len(row))
            places = (found % span - width * (fetch == Fetch.ADJACENT))[:, None]
            if fetch == Fetch.SCATTERED:
                places = np.zeros((len(found), width), dtype=np.int64)
                places[term_of, lane] = column
            mine, chosen = choice[found // span] == fetch, np.flatnonzero(choice == fetch)
            sizes = counts[fetch, chosen]
            heads = np.column_stack([first + width * chosen, sizes]).ravel()
            starts = np.repeat((np.cumsum(sizes) - sizes) * places.shape[1], 2)
            self.loops.append(Loop("sums", is_output, (fetch,)))
            self._places += [len(chosen)], np.insert(places[mine].ravel(), starts, heads)
            self._weights.append(weights[mine].ravel())
            self._scattered += (fetch == Fetch.SCATTERED) * _COST_OF_SCATTERED * places[mine].size


def widest_packing(layers: Layers, width: int) -> Packing:
    """Blocks of several vectors share a loop's overhead, which pays if the strata fill them."""
    best = first = Packing(layers, width)
    for factor in (2, 4):
        wider = Packing(layers, factor * width)
        if wider.work > _MOST_WASTE * first.work:
            break
        best = wider
    return best


class Outputs:
    """What a large kernel reduces or watches. Their places and weights follow the rates'."""

    def __init__(
        self, nodes: Sequence[Node], kinds: Sequence[str], rates: Packing, width: int
    ) -> None:
        self.kinds, self.layers = tuple(kinds), Layers(nodes, rates.length)
        self.packing = Packing(self.layers, width)
        used = [int(node.value) for node in ordered(nodes, mask=STATE) if node.op == "state"]
        self.used = min(used, default=0) // width * width, max(used, default=-1) + 1
        """The range of compartments that they need."""
        self.length = -(-len(nodes) // width) * width
        self.room = 2 * self.length + self.packing.slots
        """For their rows, their values and their slots."""
        self.first_place = 2 * -(-len(rates.places) // 2)
        self.places = np.append(np.resize(rates.places, self.first_place), self.packing.places)
        self.structure = self.kinds, self.packing.loops, self.used, self.first_place, self.room
        self._inputs = point_function(self.layers.inputs)

    def weights(self, given: Sequence[float]) -> Array:
        return self.packing.weights(self.layers.coefficients(self._inputs(0.0, (), given)))
