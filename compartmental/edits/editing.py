"""Edits that keep everything they are not asked to change."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, Quantity, altered, as_name, kind_of
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import (
    ZERO,
    Expression,
    Operation,
    as_expression,
    as_value,
    product,
    total,
)
from compartmental.blocks.flows import Flow, arrow_name
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import base_of, join_name, split_name
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.blocks.traversal import Substitution, by_name, quantities
from compartmental.edits.joining import Joiner
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, conflict, flatten, is_internal, same_block
from compartmental.network.linking import link, transform


def add(joiner: Joiner, blocks: Iterable[Block]) -> Blueprint:
    return Blueprint([*joiner.blueprint.blocks.values(), *joiner.resolve(blocks)])


def merge(first: Blueprint, second: Blueprint) -> Blueprint:
    """Two whole models must agree on every name that they share, values included."""
    for name in (*second.parameters, *second.compartments):  # these say best what differs
        if name in first.blocks and not same_block(first.blocks[name], second.blocks[name]):
            raise conflict(first.blocks[name], second.blocks[name])
    for divided, plain in ((first, second), (second, first)):
        if (divided.names.families.keys() - divided.blocks.keys()) & plain.blocks.keys():
            return add(Joiner(divided, divided), plain.blocks.values())
    return Blueprint([*first.blocks.values(), *second.blocks.values()])


def without(blueprint: Blueprint, selectors: Iterable[object]) -> Blueprint:
    gone = {block.name: block for name in selectors for block in blueprint.select(name)}
    emptied = {name for name, block in gone.items() if isinstance(block, Compartment)}
    as_zero = _Emptying(lambda leaf: ZERO if getattr(leaf, "name", None) in emptied else leaf)
    kept: list[Block] = []
    for name, block in blueprint.blocks.items():
        if name not in gone and (rest := _without_ends(block, emptied)) is not None:
            rest = transform(rest, as_zero) if emptied else rest
            if not (isinstance(rest, Flow) and rest.formula is ZERO and emptied):
                kept.append(rest)
    result = link({block.name: block for block in kept})
    for name in gone.keys() & result.blocks.keys():
        user = next(n for n, b in result.blocks.items() if name in quantities(b.expressions()))
        raise ModelError(
            f"The {kind_of(gone[name])} {name!r} cannot be removed, because {user!r} uses it. "
            "Remove that too, or use replace."
        )
    return pruned(result, blueprint)


def replace(joiner: Joiner, selector: object, new: object) -> Blueprint:
    blueprint = joiner.blueprint
    old = {block.name: block for block in blueprint.select(selector)}
    first = next(iter(old.values()))
    if isinstance(first, Quantity):
        return _replace_quantities(joiner, old, new)
    if isinstance(first, Flow) and len({is_internal(flow) for flow in old.values()}) > 1:
        raise ModelError(f"{selector!r} passes through stages. Replace it before with_stages.")
    rest = [block for name, block in blueprint.blocks.items() if name not in old]
    newcomers = flatten(new)
    joiner.exempt = {*old, *map(base_of, old)} & {block.name for block in newcomers}
    at = list(blueprint.blocks).index(first.name)
    return pruned(Blueprint([*rest[:at], *joiner.resolve(newcomers), *rest[at:]]), blueprint)


def scale(joiner: Joiner, selectors: object, factor: object) -> Blueprint:
    blueprint = joiner.blueprint
    kinds = Flow, Parameter, Forcing
    chosen = {
        block.name: block
        for selector in names_in(selectors)
        for block in blueprint.select(selector, "flow, parameter or forcing function", *kinds)
    }
    if not chosen:
        raise ModelError("scale needs at least one flow or parameter, but got an empty list.")
    value = as_value(factor, f"The factor for {next(iter(chosen))!r}")
    if isinstance(value, float) and value < 0:
        raise ModelError(f"The factor for {next(iter(chosen))!r} cannot be negative: {value:g}.")
    by = {name: joiner.expression(value, name, beside=name) for name in chosen}
    scaled = {n: product([by[n], b]) for n, b in chosen.items() if isinstance(b, Quantity)}
    blocks = blueprint.blocks.copy()
    if scaled:
        uses = by_name(lambda block: scaled.get(block.name, block))
        # What changes in time has not yet acted on the initial state.
        for_initial = (
            _unscaled(blueprint, scaled)
            if Blueprint(quantities([value]).values()).varies(value)
            else uses
        )
        for name, block in blocks.items():
            if isinstance(block, Event):
                blocks[name] = _with_uses(block, uses)
            elif name not in quantities(by.values()):
                blocks[name] = transform(
                    block, for_initial if isinstance(block, Compartment) else uses
                )
    for name, flow in chosen.items():
        if isinstance(flow, Flow):
            blocks[name] = altered(blocks[name], formula=product([by[name], blocks[name].formula]))  # type: ignore[attr-defined]
    return link(blocks) if scaled else Blueprint(blocks.values())


def rename(blueprint: Blueprint, names: Mapping[Any, str]) -> tuple[Blueprint, dict[str, str]]:
    """The renamed blueprint, and every name that changed. Default flow names follow their ends."""
    new: dict[str, str] = {}
    for key, name in names.items():
        [old] = names_in(key)
        as_name(name, f"{old!r}")
        blueprint.select(old)
        family = blueprint.names.families.get(old, {})
        if old not in blueprint.blocks and not family:
            raise ModelError(f"Rename all strata of {base_of(old)!r}, or one, but not {old!r}.")
        new |= {old: name} | {member: join_name(name, labels) for labels, member in family.items()}

    def bases(ends: Iterable[Compartment], renamed: bool) -> list[Compartment]:
        return [Compartment(base_of(new.get(c.name, c.name) if renamed else c.name)) for c in ends]

    for name, flow in blueprint.flows.items():
        base, labels = split_name(name)
        for sources in (flow.consumes, flow.heads):
            if name not in new and base == arrow_name(
                bases(sources, False), bases(flow.produces, False)
            ):
                after = arrow_name(bases(sources, True), bases(flow.produces, True))
                new |= {
                    each: join_name(after, cell)
                    for cell, each in blueprint.names.families.get(base, {}).items()
                    if each not in new
                }
                new[name] = join_name(after, labels)
    taken: dict[str, str] = {}
    for name in blueprint.blocks:
        if (other := taken.setdefault(new.get(name, name), name)) != name:
            raise ModelError(
                f"Renaming would give {other!r} and {name!r} the same name, "
                f"{new.get(name, name)!r}. Choose another."
            )
    done: dict[str, Any] = {}

    def renamed(block: Any) -> Any:
        if block.name not in done:
            done[block.name] = altered(
                transform(block, mentions), name=new.get(block.name, block.name)
            )
        return done[block.name]

    mentions = by_name(renamed)
    return Blueprint(map(renamed, blueprint.blocks.values())), new


def pruned(result: Blueprint, before: Blueprint) -> Blueprint:
    """Drop the parameters and forcing functions that an edit has left with no use."""
    idle = (set(result.idle()) & before.blocks.keys()) - set(before.idle())
    return Blueprint(b for name, b in result.blocks.items() if name not in idle) if idle else result


def _replace_quantities(joiner: Joiner, old: dict[str, Any], new: object) -> Blueprint:
    blueprint = joiner.blueprint
    name, first = next(iter(old.items()))
    value = as_expression(new, f"What replaces the {kind_of(first)} {name!r}")
    if isinstance(first, Compartment) and (len(old) > 1 or not isinstance(value, Compartment)):
        raise ModelError(
            f"One compartment can be replaced by one other, but not {name!r} by {value}."
        )
    if isinstance(value, Quantity) and value.name in (*old, base_of(name)):
        joiner.exempt = {value.name}
    if isinstance(value, Quantity) and joiner.exempt:
        stand_for = dict.fromkeys(old, joiner.adopt(value))
    else:
        stand_for = {each: as_expression(joiner.expression(value, each, each)) for each in old}
    # The replacement may use the old block, and what that is defined by, just as they were.
    inside = Blueprint(quantities(stand_for.values()).values()).blocks
    uses = by_name(lambda block: stand_for.get(block.name, block))
    blocks: dict[str, Block] = {}
    for each, block in blueprint.blocks.items():
        if each in old:
            blocks |= quantities([stand_for[each]])
        elif isinstance(block, Event) and not isinstance(value, Parameter | Compartment):
            if lost := [t.name for t in block.set if t.name in old and t.name not in inside]:
                raise ModelError(
                    f"{lost[0]!r} cannot be replaced so, because event {each!r} sets it."
                )
            blocks[each] = _with_uses(block, uses)
        else:
            blocks[each] = block if each in inside else transform(block, uses)
    return pruned(link(blocks), blueprint)


def _with_uses(event: Event, uses: Substitution) -> Event:
    """An event that sets a parameter still works on the parameter itself."""

    def changed(value: Any) -> Any:
        return uses(value) if isinstance(value, Expression) else value

    values = [(k, v if isinstance(k, Parameter) else changed(v)) for k, v in event.set.items()]
    return altered(
        event, at=tuple(map(changed, event.at)), when=changed(event.when), set=FrozenMap(values)
    )


def _unscaled(
    blueprint: Blueprint, scaled: Mapping[str, object]
) -> Callable[[Expression], Expression]:
    def as_it_was(block: Quantity) -> Expression:
        definition = blueprint.definitions.get(block.name)
        follows = (
            definition is not None and blueprint.depends_on([definition]).keys() & scaled.keys()
        )
        return written_out(definition) if definition is not None and follows else block

    written_out = by_name(as_it_was)
    return written_out


def _without_ends(block: Block, emptied: set[str]) -> Block | None:
    """What is left of a block when some compartments go."""

    def others(mapping: Mapping[Any, Any]) -> FrozenMap[Any, Any]:
        return FrozenMap((key, value) for key, value in mapping.items() if key.name not in emptied)

    if isinstance(block, Flow):
        produces = others(block.produces)
        if len(others(block.consumes)) < len(block.consumes) or (block.produces and not produces):
            return None
        return block if len(produces) == len(block.produces) else altered(block, produces=produces)
    if isinstance(block, Event):
        return altered(block, set=others(block.set)) if others(block.set) else None
    if isinstance(block, Conserved):
        rest = others(block.compartments)
        return altered(block, compartments=rest) if rest else None
    return block


class _Emptying(Substitution):
    """Drops the terms in which a removed compartment was a factor."""

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        zeros = [
            arg is ZERO and old is not ZERO for arg, old in zip(args, operation.args, strict=True)
        ]
        if operation.op == "add" and any(zeros):
            return total(args)
        if (operation.op == "mul" and any(zeros)) or (
            operation.op in ("div", "ratio", "neg") and zeros[0]
        ):
            return ZERO
        return super().rebuild(operation, args)
