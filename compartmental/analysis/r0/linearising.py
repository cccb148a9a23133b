"""Slopes at the edge of the state space, where nobody is infected."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from compartmental.blocks.arithmetic import MEANING
from compartmental.engine.fields import Field
from compartmental.equations.derivatives import chain_rule, derivative_along
from compartmental.equations.evaluation import Array
from compartmental.equations.system import Given
from compartmental.equations.tape import STATE, Node, ordered, rewrite

NUDGE, NEGLIGIBLE = 1e-100, 1e-30


def jacobian_from_inside(field: Field, given: Given, time: float, state: Array, rows: Any) -> Any:
    """Where a rate has a corner at zero, as `maximum(0, I)` has, the slope on the positive side.

    `rows` are the compartments that are approached from above.
    """
    if not field.has_corners:
        return field.bind(given).jacobian(time, state)
    inside = state.copy()
    inside[rows] = np.where(state[rows] == 0, NUDGE, state[rows])
    matrix = field.bind(given).jacobian(time, inside)
    entries = matrix if isinstance(matrix, np.ndarray) else matrix.data
    entries[np.abs(entries) < NEGLIGIBLE] = 0.0
    entries[np.abs(entries) > 1 / NEGLIGIBLE] *= np.inf
    return matrix


def values_without(rates: Sequence[Node], absent: Iterable[Node]) -> dict[Node, float]:
    """The nodes whose value is settled once some states are zero, whatever the others are."""
    known = dict.fromkeys(absent, 0.0)
    for node in ordered(rates, mask=STATE, stop=known):
        values = [arg.value if arg.op == "constant" else known.get(arg) for arg in node.args]
        if not values:
            continue
        if None not in values:
            known[node] = MEANING[node.op](*values)
        elif node.op == "refined" and values[0] is not None:
            known[node] = values[0]
        elif node.op == "pow" and values[1] == 0:
            known[node] = 1.0
        elif (
            (node.op == "mul" and 0 in values)
            or (node.op in ("div", "ratio", "pow") and values[0] == 0)
            or (node.op == "where" and values[1] == values[2] == 0)
        ):
            known[node] = 0.0
    return known


def per_infected(rates: Sequence[Node], direction: dict[Node, Node]) -> list[Node]:
    """The derivative along the infected, taken only in the factor that makes a flux vanish.

    With nobody infected this is the plain derivative. Along a run it holds totals such as N
    still, so that it gives the rate at which one more of the infected would infect others.
    """
    zero, rates = rates[0].tape.zero, _with_limits(rates, direction)
    slopes, known = dict(direction), values_without(rates, direction)
    for node in ordered(rates, mask=STATE, stop=direction):
        parts = [slopes.get(arg, zero) for arg in node.args]
        if node in known and node.op in ("mul", "div", "ratio", "pow"):
            factors = node.args[:1] if node.op in ("div", "ratio") else node.args
            if carriers := [at for at, arg in enumerate(factors) if known.get(arg) == 0]:
                parts = [part if at == carriers[-1] else zero for at, part in enumerate(parts)]
        slopes[node] = chain_rule(node, parts)
    return [slopes.get(rate, zero) for rate in rates]


def _with_limits(rates: Sequence[Node], infected: Iterable[Node]) -> list[Node]:
    """A flux for each of the infected is 0 / 0 when there are none. Its limit is what counts."""
    known, tape = values_without(rates, infected), rates[0].tape
    together = dict.fromkeys(infected, tape.one)

    def rule(node: Node, args: tuple[Node, ...]) -> Node | None:
        if node.op != "ratio" or any(known.get(arg) != 0 for arg in node.args):
            return None
        limit = tape.apply("ratio", *derivative_along(args, together))
        return tape.apply("where", args[1], tape.apply("ratio", *args), limit)

    return rewrite(rates, STATE, rule)
