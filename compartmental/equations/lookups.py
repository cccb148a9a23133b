"""Formulas on arrays that are worked out at every restart, and may read long tables."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from compartmental.blocks.arithmetic import split_table
from compartmental.equations.evaluation import ARRAY_MEANING, Array, evaluate_arrays, stacked
from compartmental.equations.tape import REGIME, Node, ordered, substitute


class Lookups:
    """Static nodes as a function of the given values. A table is built again only if it changes."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        tables = [
            node
            for node in ordered(outputs, mask=REGIME)
            if node.op == "steps" and all(arg.depends < REGIME for arg in node.args[1:])
        ]
        self._tables = list(map(_Table, tables))
        # A static node holds no state, so the states are free to stand for what is looked up.
        places = {node: node.tape.state(at) for at, node in enumerate(tables)}
        self._outputs = substitute(outputs, places) if tables else outputs

    def __call__(self, given: Sequence[Any]) -> list[Any]:
        return evaluate_arrays(self._outputs, 0.0, [table(given) for table in self._tables], given)


class _Table:
    def __init__(self, node: Node) -> None:
        self._where, self._entries = node.args[:1], node.args[1:]
        self._slots = [int(x.value) for x in ordered(self._entries) if x.op == "given"]
        self._last: tuple[list[Array], Callable[[Any], Any]] | None = None

    def __call__(self, given: Sequence[Any]) -> Any:
        used, last = [np.array(given[slot]) for slot in self._slots], self._last
        if last is None or not all(map(partial(np.array_equal, equal_nan=True), used, last[0])):
            own = dict(zip(self._slots, used, strict=True))  # copies, which no event can change
            last = self._last = used, _reader(evaluate_arrays(self._entries, 0.0, (), own))
        return last[1](*evaluate_arrays(self._where, 0.0, (), given))


def _reader(entries: Sequence[Any]) -> Callable[[Any], Any]:
    _, times, values = split_table((None, *entries))
    if any(map(np.ndim, times)):
        return lambda x: ARRAY_MEANING["steps"](x, *entries)
    edges, table = np.array(times), stacked(values, max(map(np.size, values)))
    columns = np.arange(table.shape[1]) if any(map(np.ndim, values)) else 0
    return lambda x: table[np.searchsorted(edges, x, side="right"), columns]
