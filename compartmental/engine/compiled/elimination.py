"""The order in which to eliminate the unknowns of a sparse matrix, and the entries that fill in."""

from __future__ import annotations

import math
from collections.abc import Iterable
from heapq import heapify, heappop, heappush
from typing import NamedTuple

Cell = tuple[int, int]


class Elimination(NamedTuple):
    pivots: list[int]
    below: list[set[int]]
    """For each pivot, the rows of its column in L."""
    right: list[set[int]]
    """For each pivot, the columns of its row in U."""
    work: int
    """The operations in factoring the matrix and solving with it once."""


def eliminate(size: int, cells: Iterable[Cell], most_work: float = math.inf) -> Elimination:
    """Diagonal pivots in Markowitz's order. It stops short once the work exceeds `most_work`."""
    right: list[set[int]] = [set() for _ in range(size)]
    below: list[set[int]] = [set() for _ in range(size)]
    for row, column in cells:
        if row != column:
            right[row].add(column)
            below[column].add(row)
    fill = {at: len(right[at]) * len(below[at]) for at in range(size)}
    heapify(queue := [(count, at) for at, count in fill.items()])
    order, work = [], 0
    while fill and work <= most_work:
        count, pivot = heappop(queue)
        if fill.get(pivot) != count:
            continue
        del fill[pivot]
        order.append(pivot)
        rows, columns = below[pivot], right[pivot]
        work += (len(rows) + 1) * (len(columns) + 1) + len(rows) + len(columns)
        for sets, changed, added in ((right, rows, columns), (below, columns, rows)):
            for at in changed:
                sets[at] |= added
                sets[at] -= {at, pivot}
        for at in rows | columns:
            if fill[at] != (count := len(right[at]) * len(below[at])):
                fill[at] = count
                heappush(queue, (count, at))
    return Elimination(order, [below[at] for at in order], [right[at] for at in order], work)
