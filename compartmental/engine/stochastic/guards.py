"""What a leap must not outrun besides the counts: thresholds, and rates that are steep in them.

Bounding the change in each count bounds that in a rate of mass action. It says nothing of a rate
such as `1 - N / K`, or of a condition on the state.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from compartmental.blocks.expressions import COMPARISONS
from compartmental.engine.stochastic.jumps import Jumps
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array
from compartmental.equations.tape import STATE, Node, ordered

_OF_A_GAP = 0.25
"""The share of the way to a threshold that is one standard deviation of a leap, at most."""
OF_RELAXATION = 0.2


class Guards:
    """`nodes` are the value of each guard, and then its slope by each count that it depends on."""

    def __init__(self, jumps: Jumps, changes: sparse.csr_array, of_a_rate: float) -> None:
        steep = [at for at, rate in enumerate(jumps.propensities) if _is_steep(rate)]
        gaps = [
            node.args[0] if node.op == "abs" else node.args[0] - node.args[1]
            for node in ordered([*jumps.propensities, *jumps.triggers], mask=STATE)
            if node.op in COMPARISONS or node.op in ("min", "max", "abs")
        ]
        values = [*[jumps.propensities[at] for at in steep], *dict.fromkeys(gaps)]
        rows = gradients(values, jumps.system.state_nodes) if values else []
        self.cells = cells = [(guard, state) for guard, row in enumerate(rows) for state in row]
        self.nodes = [*values, *[slope for row in rows for slope in row.values()]] if cells else []
        self.shares = np.array([of_a_rate] * len(steep) + [_OF_A_GAP] * (len(values) - len(steep)))
        owners, self._states = np.reshape(cells, (-1, 2)).T.astype(int)
        places = np.arange(len(cells))
        self._sums = sparse.csr_array(
            (np.ones(len(cells)), (owners, places)), (len(values), len(cells))
        )
        self.own = np.array([changes[s, steep[g]] if g < len(steep) else 0.0 for g, s in cells])
        """How a steep channel changes each count that its rate depends on."""

    def longest_leap(self, table: Array, drift: Array, variance: Array) -> Array:
        """By replicate, from the values of `nodes` and the counts' changes per unit time."""
        values, slopes = np.split(np.nan_to_num(table), [len(self.shares)])
        room = self.shares[:, None] * np.abs(values)
        pace = np.abs(self._sums @ (slopes * drift[self._states]))
        spread = self._sums @ (np.abs(slopes) * np.sqrt(variance[self._states]))
        relaxation = np.abs(self._sums @ (slopes * self.own[:, None]))
        limits = np.fmin(np.fmin(room / pace, (room / spread) ** 2), OF_RELAXATION / relaxation)
        return np.asarray(limits.min(axis=0))


def _is_steep(rate: Node) -> bool:
    """Whether it is more than sums, products and quotients of positive things."""
    pending, seen = [rate], set[Node]()
    while pending:
        if (node := pending.pop()) not in seen and node.depends & STATE:
            seen.add(node)
            operands = node.args[1:] if node.op == "where" else node.args
            is_positive = all(x.op != "neg" and not x.value < 0 for x in operands)
            if node.op not in ("state", "add", "mul", "div", "ratio", "where") or not is_positive:
                return True
            pending += operands
    return False
