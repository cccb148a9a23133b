"""A large system in compact form: a few sparse products and array operations, applied in turn.

Nodes that do the same thing at the same depth, such as one flow in every stratum, become one
layer. The number of layers follows the structure of the model, and not the number of strata.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from itertools import chain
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


class Term(NamedTuple):
    base: Node
    sign: float
    weight: Node


class Terms:
    """Reads nodes as weighted sums, in which the weights are static."""

    def __init__(self, roots: Sequence[Node]) -> None:
        self._tape = roots[0].tape
        self._uses = Counter(chain.from_iterable(x.args for x in ordered(roots, mask=TIME | STATE)))
        self._peeled: dict[Node, Term] = {}

    def of(self, node: Node) -> list[Term]:
        """A node as a weighted sum. An inner sum is opened unless something else shares it."""
        if node.op != "add" or node.depends < TIME:
            return [self.peel(node)]
        terms = []
        for arg in node.args:
            term = self._peeled.get(arg) or self.peel(arg)
            if term.base.op == "add" and self._uses[term.base] == self._uses[arg] == 1:
                terms += [
                    Term(inner.base, inner.sign * term.sign, inner.weight * term.weight)
                    for inner in self.of(term.base)
                ]
            else:
                terms.append(term)
        return terms

    def peel(self, node: Node) -> Term:
        """Split off a node's static factors."""
        if (term := self._peeled.get(node)) is not None:
            return term
        tape = self._tape
        if node.depends < TIME:
            term = Term(tape.one, 1.0, node)
        elif node.op == "neg":
            base, sign, weight = self.peel(node.args[0])
            term = Term(base, -sign, weight)
        elif node.op == "mul" and len(node.args) == 2 and node.args[0].depends < TIME:
            base, sign, weight = self.peel(node.args[1])  # most of a large model
            term = Term(base, sign, node.args[0] if weight is tape.one else node.args[0] * weight)
        elif node.op == "mul":
            bases, signs, weights = zip(*map(self.peel, node.args), strict=True)
            term = Term(tape.product(bases), math.prod(signs), tape.product(weights))
        elif node.op == "div" and node.args[1].depends < TIME:
            base, sign, weight = self.peel(node.args[0])
            term = Term(base, sign, weight / node.args[1])
        elif node.op in ("div", "ratio"):
            base, sign, weight = self.peel(node.args[0])
            term = Term(tape.apply(node.op, base, node.args[1]), sign, weight)
        else:
            term = Term(node, 1.0, tape.one)
        self._peeled[node] = term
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
        self._place([term.base for row in final for term in row])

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
        inputs = self._inputs
        terms = [term for row in rows for term in row]
        row_of = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
        column_of = np.array([slot[term.base] for term in terms], dtype=np.int64)
        cells, entry = np.unique(row_of * first + column_of, return_inverse=True)
        starts = np.searchsorted(cells // first, np.arange(len(rows) + 1))
        span = slice(self.coefficient_count, self.coefficient_count + len(cells))
        self.layers.append(Sums(first, len(rows), starts, cells % first, span))
        sources = [inputs.setdefault(term.weight, len(inputs)) for term in terms]
        signs = np.array([term.sign for term in terms])
        self._entries.append((entry + span.start, np.array(sources, dtype=np.int64), signs))
        self.coefficient_count = span.stop

    def _place(self, nodes: Sequence[Node]) -> int:
        """Put each in its group, and give the depth of the deepest."""
        depths = self._depth
        for node in nodes:
            if node not in depths:
                kind, operands = (node.op, len(node.args)), list(node.args)
                if node.op == "add" or self._terms.peel(node).base is not node:
                    row = self._rows[node] = self._terms.of(node)
                    kind, operands = ("sums", 0), [term.base for term in row]
                self._operands[node], depths[node] = operands, 1 + self._place(operands)
                self._groups.setdefault((depths[node], *kind), []).append(node)
        return max(map(depths.__getitem__, nodes))
