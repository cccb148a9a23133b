"""The operations of delays and fixed stays that SBML lacks, in terms of those that it has."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from compartmental.blocks.arithmetic import evaluate
from compartmental.blocks.expressions import (
    ZERO,
    Constant,
    Expression,
    Operation,
    Time,
    apply,
    t,
    total,
)
from compartmental.blocks.functions import exp, where
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.transits import SMALL
from compartmental.blocks.traversal import Memo, leaves, operations
from compartmental.formats.sbml.math_writer import PLAIN_DELAY
from compartmental.network.blueprint import Blueprint


class Respelling(Memo[Expression]):
    """`at_start` gives a constant of the file that holds an expression's first value."""

    def __init__(self, blueprint: Blueprint, at_start: Callable[[Expression], Expression]) -> None:
        super().__init__(self._respelt)
        self._blueprint, self._at_start = blueprint, at_start
        self._numbers: dict[int, float] = {}

    def _respelt(self, part: Operation) -> Expression:
        if part.op == "steady_exit":
            hazard, pace = part.args
            lost = apply("ratio", hazard, pace)
            return where(abs(lost) < SMALL, pace * (1 - lost / 2), hazard / (exp(lost) - 1))
        if part.op == "entry":  # of a matrix exponential, which can only be given as a number
            return Constant(evaluate(part, self._first_number, self._numbers))
        return self._delay(*part.args) if part.op == "delayed" else part

    def _delay(self, signal: Expression, lag: Expression, *before: Expression) -> Expression:
        """Before the start SBML lets time run on, where we hold the first value."""
        plain = apply(PLAIN_DELAY, signal, lag)
        definitions, used = self._blueprint.definitions, self._blueprint.depends_on([signal])
        held = [signal, *[definitions[name] for name in used if name in definitions]]
        is_timed = any(isinstance(leaf, Time) for leaf in leaves(held))
        if not (before or is_timed or any(x.op == "delayed" for x in operations(held))):
            return plain
        first, *slope = [
            x if isinstance(x, Constant) else self._at_start(x) for x in before or [signal]
        ]
        return where(t < lag, total([first, *[x * (t - lag) for x in slope if x != ZERO]]), plain)

    def _first_number(self, leaf: Any) -> float:
        if isinstance(leaf, Time):
            return 0.0
        block: Any = self._blueprint.blocks[leaf.name]
        own = block.initial if isinstance(block, Compartment) else getattr(block, "value", None)
        value = self._blueprint.definitions[leaf.name] if own is None else own
        return evaluate(value, self._first_number, self._numbers)
