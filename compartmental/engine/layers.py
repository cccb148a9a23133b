"""A large system in compact form: a few sparse products and array operations, applied in turn.

Nodes that do the same thing at the same depth, such as one flow in every stratum, become one
layer. The number of layers follows the structure of the model, and not the number of strata.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from functools import cached_property
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from compartmental.equations.tape import STATE, TIME, Node, ordered

Indices = NDArray[np.int64]


class Sums(NamedTuple):
    """Weighted sums of earlier slots, as a sparse matrix in rows."""

    first: int
    size: int
    starts: Indices
    columns: Indices
    weights: slice
    """Where its entries lie among the coefficients."""


class Map(NamedTuple):
    """One operation, applied to the slots listed in each row of `operands`."""

    first: int
    size: int
    op: str
    operands: Indices


Term = tuple[Node, float, Node]
"""A base, a sign and a static weight. A large model has too many for a class of their own."""


class Terms:
    """Reads nodes as weighted sums, in which the weights are static."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._tape, self._roots = roots[0].tape, roots
        self._peeled: dict[Node, Term] = {}

    @cached_property
    def _uses(self) -> Counter[Node]:
        return Counter(chain.from_iterable(x.args for x in ordered(self._roots, mask=TIME | STATE)))

    def is_sum(self, node: Node) -> bool:
        return node.op == "add" or self.peel(node)[0] is not node

    def of(self, node: Node) -> list[Term]:
        """A node as a weighted sum. An inner sum is opened unless something else shares it."""
        if node.op != "add" or node.depends < TIME:
            return [self.peel(node)]
        terms, peeled = [], self._peeled.get
        for arg in node.args:
            base, sign, weight = term = peeled(arg) or self.peel(arg)
            if base.op == "add" and self._uses[base] == self._uses[arg] == 1:
                terms += [(inner, own * sign, by * weight) for inner, own, by in self.of(base)]
            else:
                terms.append(term)
        return terms

    def peel(self, node: Node) -> Term:
        """Split off a node's static factors."""
        peeled = self._peeled
        if node in peeled:
            return peeled[node]
        tape, op, args = self._tape, node.op, node.args
        if node.depends < TIME:
            term = tape.one, 1.0, node
        elif op == "mul" and len(args) == 2 and args[0].depends < TIME:  # most of a large model
            base, sign, weight = peeled.get(args[1]) or self.peel(args[1])
            term = base, sign, args[0] if weight is tape.one else args[0] * weight
        elif op == "neg":
            base, sign, weight = peeled.get(args[0]) or self.peel(args[0])
            term = base, -sign, weight
        elif op == "mul":
            bases, signs, weights = zip(*map(self.peel, args), strict=True)
            term = tape.product(bases), math.prod(signs), tape.product(weights)
        elif op == "div" and args[1].depends < TIME:
            base, sign, weight = self.peel(args[0])
            term = base, sign, weight / args[1]
        elif op in ("div", "ratio"):
            base, sign, weight = self.peel(args[0])
            term = tape.apply(op, base, args[1]), sign, weight
        else:
            term = node, 1.0, tape.one
        peeled[node] = term
        return term


class Layers:
    """Slots hold the state, time, the number one, and then each layer. The last is the output."""

    def __init__(self, outputs: Sequence[Node], states: int) -> None:
        tape = outputs[0].tape
        self._terms = Terms(outputs)
        self._depth = dict.fromkeys([*map(tape.state, range(states)), tape.time, tape.one], 0)
        slot = {node: at for at, node in enumerate(self._depth)}
        self._rows: dict[Node, list[Term]] = {}
        self._groups: dict[tuple[int, str, int], list[Node]] = {}
        final = [self._terms.of(node) for node in outputs]
        self._operands: dict[Node, Sequence[Node]] = {}
        self._place([term[0] for row in final for term in row])

        self.states = states
        self.layers: list[Sums | Map] = []
        self._inputs: dict[Node, int] = {}
        self._entries: list[tuple[Any, Any, Any]] = []
        self.coefficient_count = 0
        for (_, op, _), nodes in sorted(self._groups.items()):
            first = len(slot)
            # In the order of their operands, so that neighbours read neighbouring slots.
            nodes.sort(key=lambda node: min(map(slot.__getitem__, self._operands[node])))
            if op == "sums":
                self._add_sums(first, [self._rows[node] for node in nodes], slot)
            else:
                operands = np.array([[slot[arg] for arg in node.args] for node in nodes]).T
                self.layers.append(Map(first, len(nodes), op, operands.copy()))
            slot.update((node, first + at) for at, node in enumerate(nodes))
        self._add_sums(len(slot), final, slot)
        self.slots = len(slot) + len(final)
        self.inputs = list(self._inputs)
        """The static nodes from whose values `coefficients` works."""
        self._entry, self._input, self._sign = map(np.concatenate, zip(*self._entries, strict=True))
        del self._terms, self._depth, self._rows, self._groups, self._entries, self._operands

    def coefficients(self, inputs: Sequence[float]) -> NDArray[np.float64]:
        weights = self._sign * np.asarray(inputs, dtype=float)[self._input]
        return np.bincount(self._entry, weights, self.coefficient_count).astype(float, copy=False)

    def coefficient_table(self, inputs: NDArray[np.float64]) -> NDArray[np.float64]:
        """The same, with a column for each of many points."""
        order = np.argsort(self._entry, kind="stable")
        weights: NDArray[np.float64] = self._sign[order, None] * inputs[self._input[order]]
        if len(order) == self.coefficient_count:
            return weights
        return np.add.reduceat(weights, np.unique(self._entry[order], return_index=True)[1])

    def _add_sums(self, first: int, rows: list[list[Term]], slot: dict[Node, int]) -> None:
        inputs, terms = self._inputs, list(chain.from_iterable(rows))
        bases, signs, weights = (list(map(itemgetter(at), terms)) for at in range(3))
        row_of = np.repeat(np.arange(len(rows)), list(map(len, rows)))
        column_of = np.fromiter(map(slot.__getitem__, bases), np.int64)
        cells, entry = np.unique(row_of * first + column_of, return_inverse=True)
        starts = np.searchsorted(cells // first, np.arange(len(rows) + 1))
        span = slice(self.coefficient_count, self.coefficient_count + len(cells))
        self.layers.append(Sums(first, len(rows), starts, cells % first, span))
        for weight in dict.fromkeys(weights):
            inputs.setdefault(weight, len(inputs))
        sources = np.fromiter(map(inputs.__getitem__, weights), np.int64)
        self._entries.append((entry + span.start, sources, np.array(signs)))
        self.coefficient_count = span.stop

    def _place(self, nodes: Sequence[Node]) -> int:
        """Put each in its group, and give the depth of the deepest."""
        depths = self._depth
        for node in nodes:
            if node not in depths:
                op, count, operands = node.op, len(node.args), node.args
                if self._terms.is_sum(node):
                    row = self._rows[node] = self._terms.of(node)
                    op, count, operands = "sums", 0, tuple(map(itemgetter(0), row))
                self._operands[node], depths[node] = operands, 1 + self._place(operands)
                self._groups.setdefault((depths[node], op, count), []).append(node)
        return max(map(depths.__getitem__, nodes))
