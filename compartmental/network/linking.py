"""Keeping blocks consistent after some of them change. Every rewrite of a model ends here."""

from collections.abc import Callable, Mapping

from compartmental.blocks.block import B, Block, Quantity, altered, rewritten
from compartmental.blocks.expressions import ZERO, Constant, Expression, Value
from compartmental.blocks.forcing import Forcing, Formula
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.blocks.traversal import by_name, quantities
from compartmental.network.blueprint import Blueprint, circular, definition_of

_BLANK = Parameter("blank", 1.0)


def transform(block: B, change: Callable[[Expression], Expression]) -> B:
    """The block with `change` applied to every expression that it uses."""
    result = rewritten(block, change)
    if isinstance(block, Forcing) and any(change(x) is not x for x in _outside_fields(block)):
        # Only its formula can be rewritten.
        return rewritten(as_formula(block), change)  # type: ignore[return-value]
    if isinstance(result, Parameter) and isinstance(result.value, Constant):
        return altered(result, value=result.value.value)
    if isinstance(result, Compartment) and isinstance(result.initial, Constant):
        return altered(result, initial=result.initial.value)
    return result


def as_formula(forcing: Forcing) -> Formula:
    return Formula(
        forcing.name,
        definition_of(forcing) or ZERO,
        tuple(forcing.breakpoints()),
        forcing.domain(),
        unit=forcing.unit,
        description=forcing.description,
    )


def _outside_fields(forcing: Forcing) -> list[Quantity]:
    """The blocks that its formula uses whatever its fields hold."""
    blank = rewritten(forcing, lambda _: _BLANK)
    return [q for q in quantities([definition_of(blank) or 0.0]).values() if q is not _BLANK]


def link(blocks: Mapping[str, Block]) -> Blueprint:
    """A blueprint in which every mention of a name is the block that `blocks` gives for it."""
    linked: dict[str, Block] = {}
    within: list[str] = []

    def current(block: B) -> B:
        name = block.name
        if name not in linked:
            if name in within:
                raise circular(tuple(within), name)
            within.append(name)
            linked[name] = transform(blocks.get(name, block), relink)
            within.pop()
        return linked[name]  # type: ignore[return-value]

    relink = by_name(current)
    return Blueprint([current(block) for block in blocks.values()])


def with_value(block: Parameter | Compartment, value: Value) -> Block:
    return altered(block, **{"value" if isinstance(block, Parameter) else "initial": value})
