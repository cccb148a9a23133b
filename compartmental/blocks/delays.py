"""Fixed delays: a value from the past, and a stay that lasts equally long for everyone."""

from __future__ import annotations

from typing import ClassVar

import attrs

from compartmental.blocks.block import Block
from compartmental.blocks.expressions import Expression, Time, Value, apply
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import Place
from compartmental.blocks.quantities import Observable, as_static
from compartmental.blocks.traversal import leaves
from compartmental.errors import ModelError


def delayed(expression: Value, by: Value, *, before: Value | None = None) -> Expression:
    """The value that an expression had `by` ago. Before a run starts, it has its first value.

    Args:
        by: A number, or an expression of parameters.
        before: Its value before the start, in place of the first, such as 0 for new cases.
            Strata share it as they share the expression at the start.
    """
    lag = as_static(by, f"The delay of {expression}")
    if isinstance(lag, float) and lag < 0:
        raise ModelError(f"The delay of {expression} cannot be negative, but got {lag:g}.")
    if before is not None and _mentions_time(before):
        raise ModelError(
            f"before={before} changes in time, but must be one value. For a history h(t), write "
            "cm.delayed(x, by, before=0) + cm.where(cm.t < by, h(cm.t - by), 0)."
        )
    return apply("delayed", expression, lag, *([] if before is None else [before]))


def _mentions_time(value: Value) -> bool:
    return any(
        isinstance(x, Time | Forcing)
        or (isinstance(x, Observable) and _mentions_time(x.expression))
        for x in leaves([value])
    )


@attrs.frozen
class Stay(Block):
    """What `with_fixed_stay` said. The exits keep their rates, and the stay is one over their sum.

    In an expanded model each place is the plain name of a block.

    Attributes:
        spread: Whether those who are in it at the start came in steadily over the stay before, as
            at an equilibrium. If not, they have all just arrived.
    """

    _kind: ClassVar[str] = "fixed stay"

    name: str
    compartments: tuple[Place, ...]
    exits: tuple[Place, ...]
    spread: bool = False
