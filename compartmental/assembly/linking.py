"""Keeping blocks consistent after some of them change. Every rewrite of a model ends here."""

from collections import Counter
from collections.abc import Callable, Mapping

from compartmental.assembly.blueprint import Blueprint, circular, definition_of
from compartmental.assembly.system import Given, System
from compartmental.blocks.block import B, Block, Quantity, altered, rewritten
from compartmental.blocks.expressions import Constant, Expression, Value
from compartmental.blocks.forcing import Forcing, Formula
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.blocks.traversal import by_name, quantities


def transform(block: B, change: Callable[[Expression], Expression]) -> B:
    """The block with `change` applied to every expression that it uses."""
    result = rewritten(block, change)
    if isinstance(block, Forcing) and (old := definition_of(block)) is not None:
        wanted = change(old)
        if _stale(result, wanted):
            # It uses blocks that are not in its fields, so only its formula can be rewritten.
            formula = Formula(
                block.name,
                old,
                tuple(block.breakpoints()),
                block.domain(),
                unit=block.unit,
                description=block.description,
            )
            return rewritten(formula, change)  # type: ignore[return-value]
    if isinstance(result, Parameter) and isinstance(result.value, Constant):
        return altered(result, value=result.value.value)
    if isinstance(result, Compartment) and isinstance(result.initial, Constant):
        return altered(result, initial=result.initial.value)
    return result


def _stale(forcing: Block, wanted: Expression) -> bool:
    written = definition_of(forcing) or 0.0
    used, needed = quantities([written]), quantities([wanted])
    if any(used.get(name) is not block for name, block in needed.items()):
        return True
    return _shape(written) != _shape(wanted)


def _shape(value: Value) -> Counter[str]:
    """How often each name is written, which no regrouping of sums and products changes."""
    if isinstance(value, Quantity):
        return Counter([value.name])
    return sum(map(_shape, value.args if isinstance(value, Expression) else ()), Counter())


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


def with_given(system: System, given: Given) -> Blueprint:
    """The system's blueprint with the given values written into its blocks."""
    changed = {
        block.name: with_value(block, value)
        for block, value, default in zip(system.settable, given, system.defaults, strict=True)
        if value != default and value == value
    }
    return link(system.blueprint.blocks | changed) if changed else system.blueprint
