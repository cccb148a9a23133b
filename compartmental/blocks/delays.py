"""Fixed delays: a value from the past, and a stay that lasts equally long for everyone."""

from __future__ import annotations

from typing import ClassVar

import attrs

from compartmental.blocks.block import Block
from compartmental.blocks.expressions import Expression, Value, apply
from compartmental.blocks.marks import Place
from compartmental.blocks.quantities import as_static
from compartmental.errors import ModelError


def delayed(expression: Value, by: Value, *, before: Value | None = None) -> Expression:
    """The value that an expression had `by` ago. Before a run starts, it has its first value.

    Args:
        by: A number, or an expression of parameters.
        before: Its value before the start, in place of the first, such as 0 for new cases.
    """
    lag = as_static(by, f"The delay of {expression}")
    if isinstance(lag, float) and lag < 0:
        raise ModelError(f"The delay of {expression} cannot be negative, but got {lag:g}.")
    return apply("delayed", expression, lag, *([] if before is None else [before]))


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
