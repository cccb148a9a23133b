"""A model as tables of indices: its rates, its Jacobian, and how to factor that.

One kernel reads the tables of all models that use the same functions, whatever their size.

A value that many compartments make and many flows use, such as a total or a prevalence, would make
the Jacobian dense. Such a *hub* is kept as one more unknown of the linear system instead.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum
from itertools import chain, repeat
from typing import Any

import numpy as np

from compartmental.blocks.expressions import COMPARISONS
from compartmental.blocks.function_table import ON_TAPE
from compartmental.engine.compiled.elimination import eliminate
from compartmental.engine.fields import Field
from compartmental.engine.layers import Layers, Map, Sums
from compartmental.equations.derivatives import derivative_along, gradient_of
from compartmental.equations.evaluation import Array, point_function
from compartmental.equations.system import Given
from compartmental.equations.tape import STATE, Node, ordered

OPERATIONS = [
    ("sums", 0),
    ("mul", 2),
    ("mul", 3),
    ("where", 3),
    ("refined", 3),
    *[(op, 2) for op in ("div", "ratio", "pow", "min", "max", "and", "or", *sorted(COMPARISONS))],
    *[(op, 1) for op in ("abs", "not", "factorial", "magnitude", *ON_TAPE)],
]
"""All that a kernel can do to a layer, each with its number of operands."""
_USUAL = {"mul", "div", "ratio", "where"}
"""Every kernel has these. The rest would be half of its code, so it has only those it needs."""
PASS_HEAD = 4
_SMALLEST_HUB = 64
"""The entries that a value must put in the Jacobian."""


class Size(IntEnum):
    """The first entries of the tables."""

    LENGTH = 0
    """Of the state, in whole vectors."""
    STRIDE = 1
    """Between two arrays in memory, each with room for the hubs after the state."""
    UNKNOWNS = 2
    STATES = 3
    SLOPES = 4
    """The numbers that come with the Jacobian."""
    LOWER = 5
    UPPER = 6
    WATCH_ROW = 7
    """Where, in the run's memory, the rows of the watched outputs begin."""


class Table(IntEnum):
    """Next is where each of these begins. Rows and columns are numbered in the order of pivots."""

    RATES = len(Size)
    SLOPES = RATES + 1
    WATCHED = RATES + 2
    UNKNOWN = RATES + 3
    """That of each row."""
    GIVEN_STARTS = RATES + 4
    """For the Jacobian off its diagonal, then for L and for U: each as a sparse matrix in rows."""
    GIVEN_COLUMNS = RATES + 5
    LOWER_STARTS = RATES + 6
    LOWER_COLUMNS = RATES + 7
    UPPER_STARTS = RATES + 8
    UPPER_COLUMNS = RATES + 9


class Linearised:
    """The Jacobian with its hubs, and the order of elimination if that is within `most_work`."""

    def __init__(self, field: Field, most_work: float) -> None:
        self.field, self.rows = field, _rows_with_hubs(field)
        cells = [(row, column) for row, entries in enumerate(self.rows) for column in entries]
        self.elimination = eliminate(len(self.rows), cells, most_work)
        self.work = self.elimination.work + len(cells)


class SparseTables:
    """The slopes are those by time, then the diagonal, each as long as the state, then the rest."""

    def __init__(self, linearised: Linearised, width: int, watch_row: int) -> None:
        field, rows = linearised.field, linearised.rows
        pivots, below, right, work = linearised.elimination
        states, tape = len(field.states), field.states[0].tape
        self.length = -(-states // width) * width
        self.stride = self.length + -(-(len(rows) - states) // width) * width
        rank = np.argsort(pivots)
        given = [[(at, x) for at, x in rows[pivot].items() if at != pivot] for pivot in pivots]
        padding = [tape.zero] * (self.length - states)
        slopes = [
            *derivative_along(field.outputs, {tape.time: tape.one}),
            *padding,
            *[row.get(at, tape.zero) for at, row in enumerate(rows[:states])],
            *padding,
            *[slope for row in given for _, slope in row],
        ]
        watched = Layers(field.watched or [tape.zero], states)
        self._layers = field.layers, Layers(slopes, states), watched
        self._inputs = [point_function(layers.inputs) for layers in self._layers]
        firsts = np.cumsum([0, *[layers.coefficient_count for layers in self._layers]])
        used = _USUAL | {x.op for each in self._layers for x in each.layers if isinstance(x, Map)}
        self.operations = [each for each in OPERATIONS if each[0] in {"sums", *used}]

        lower_columns, lower_rows = _entries(below, rank)
        upper_rows, upper_columns = _entries(right, rank)
        unknowns = np.array(pivots)
        unknowns[unknowns >= states] += self.length - states
        tables = [
            *map(_encoded, self._layers, firsts, repeat(self.operations)),
            unknowns,
            np.cumsum([0, *map(len, given)]),
            rank[[at for row in given for at, _ in row]],
            *_in_rows(lower_rows, lower_columns, len(rows)),
            *_in_rows(upper_rows, upper_columns, len(rows)),
        ]
        factors = len(lower_rows), len(upper_rows)
        sizes = [self.length, self.stride, len(rows), states, len(slopes), *factors, watch_row]
        starts = np.cumsum([len(Size) + len(Table), *map(len, tables[:-1])])
        self.places = np.concatenate([sizes, starts, *tables]).astype(np.int32)
        self.room = len(slopes) + sum(factors) + max(x.slots for x in self._layers) + width
        """What the kernel needs after its arrays."""
        self.cost = work + len(tables[1]) + 8 * (len(tables[0]) + sum(factors) + 4 * len(rows))
        """Roughly, the operations in a step."""

    def weights(self, given: Given) -> Array:
        pairs = zip(self._layers, self._inputs, strict=True)
        return np.concatenate([x.coefficients(inputs(0.0, (), given)) for x, inputs in pairs])


def _rows_with_hubs(field: Field) -> list[dict[int, Node]]:
    """The slopes of each rate, and then of each hub, by the compartments and the hubs."""
    nodes, one = ordered(field.outputs, mask=STATE), field.states[0].tape.one
    uses = Counter(arg for node in nodes for arg in node.args)
    found = {state: {at: one} for at, state in enumerate(field.states)}
    hubs: list[dict[int, Node]] = []
    for node in filter(lambda node: node.args, nodes):
        row = found[node] = gradient_of(node, found)
        if min(len(row), uses[node]) > 2 and len(row) * uses[node] >= _SMALLEST_HUB:
            found[node] = {len(field.states) + len(hubs): one}
            hubs.append(row)
    return [*[found.get(node, {}) for node in field.outputs], *hubs]


def _entries(groups: Sequence[set[int]], rank: Any) -> tuple[Any, Any]:
    """For each member, the number of its group and its own rank."""
    owners = np.repeat(np.arange(len(groups)), list(map(len, groups)))
    return owners, rank[np.fromiter(chain.from_iterable(groups), np.int64, len(owners))]


def _in_rows(rows: Any, columns: Any, size: int) -> tuple[Any, Any]:
    """Each row ends nearest the diagonal, so that a solve needs its newest unknown last."""
    order = np.lexsort((-np.abs(columns - rows), rows))
    return np.searchsorted(rows[order], np.arange(size + 1)), columns[order]


def _encoded(layers: Layers, first_weight: int, operations: list[tuple[str, int]]) -> Any:
    """The table for some layers: the number of passes, and then each pass.

    Its head has its operation, its first slot (-1 for the output), its number of rows and its own
    length. The operands of each row follow; or, for sums, the first weight and a sparse matrix.
    """
    passes: list[Any] = []

    def add(operation: tuple[str, int], first: int, rows: int, places: Any) -> None:
        head = [operations.index(operation), first, rows, PASS_HEAD + np.size(places)]
        passes.append(np.append(head, places))

    for layer in layers.layers:
        if isinstance(layer, Sums):
            first = -1 if layer is layers.layers[-1] else layer.first
            matrix = [first_weight + layer.weights.start], layer.starts, layer.columns
            add(("sums", 0), first, layer.size, np.concatenate(matrix))
            continue
        # What has many operands takes a few at a time.
        most = max(count for op, count in operations if op == layer.op)
        plain = layer.operands[:1] if layer.op == "refined" else ()
        so_far = layer.first + np.arange(layer.size)
        later = [np.array([*plain, so_far, operand]) for operand in layer.operands[most:]]
        for some in (layer.operands[:most], *later):
            add((layer.op, len(some)), layer.first, layer.size, some.T)
    return np.concatenate([[len(passes)], *passes])
