"""Whether index notation says the same as a model's own formulae, tried at random values."""

from __future__ import annotations

import math
import random
from collections.abc import Iterable, Mapping
from typing import Any

from compartmental.blocks.arithmetic import MEANING
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import TESTS, Constant, Expression, Operation
from compartmental.blocks.quantities import Parameter
from compartmental.blocks.traversal import Memo
from compartmental.network.blueprint import Blueprint
from compartmental.render.notation import Notation, Speller

_TRIALS = 2
_TOLERANCE = 1e-12
_CHOICES = TESTS | {"where", "steps", "linear", "min", "max"}


class Agreement:
    """Time, every compartment and every constant parameter get a random value in each trial."""

    def __init__(self, notation: Notation, blueprint: Blueprint) -> None:
        blocks: Any = blueprint.blocks
        self._spelt = Speller(notation, blocks)
        self._trials = [_evaluator(blueprint, seed) for seed in range(_TRIALS)]

    def __call__(
        self, indexed: Iterable[Expression], at: Mapping[str, str], real: Iterable[Expression]
    ) -> bool:
        """Whether two lists of terms have the same sum, where the indices have some labels."""
        try:
            ours, theirs = [self._spelt(term, at) for term in indexed], list(real)
        except KeyError:
            return False
        for value in self._trials:
            terms = [*map(value, ours), *(-value(term) for term in theirs)]
            if not abs(sum(terms)) <= _TOLERANCE * sum(map(abs, terms)) < math.inf:
                return False
        return True


def _evaluator(blueprint: Blueprint, seed: int) -> Memo[float]:
    draw, drawn = random.Random(seed), dict[str | None, float]()

    def rule(x: Expression) -> Any:
        if isinstance(x, Constant):
            return x.value
        if isinstance(x, Operation):
            args = x.args[:2] if x.op == "delayed" else x.args
            return _meaning(x.op, [value(arg) for arg in args])
        name = x.name if isinstance(x, Quantity) else None
        definition = blueprint.definitions.get(name or "")
        if definition is not None and (not isinstance(x, Parameter) or blueprint.varies(x)):
            return value(definition)
        return drawn.setdefault(name, draw.uniform(0.2, 0.9))

    value: Memo[float] = Memo(rule)
    return value


def _meaning(op: str, args: list[Any]) -> Any:
    """As usual, but that a choice depends on all its operands, so that no branch goes untried."""
    if op == "max" and 0 < args[1] < 1e-8 * args[0]:
        return args[0]  # the guard of a level against an empty stratum, which is not printed
    if op in _CHOICES and (op != "max" or any(args)):
        blend = sum(math.asinh(x) / (at + len(op)) for at, x in enumerate(args))
        return 0.3 + 0.2 * math.sin(blend + ord(op[0]) + ord(op[-1]))
    if op == "delayed":
        return args[0] * (2 + math.atan(args[1]))
    result = MEANING[op](*args)
    if op in ("pow", "log", "sqrt", "asin", "acos") and math.isnan(result):
        return math.atan(sum(args))  # random values need not lie in its domain
    return result
