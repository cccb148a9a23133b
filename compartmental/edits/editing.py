"""Edits that keep everything they are not asked to change. Each acts on the undivided blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import attrs

from compartmental.blocks.block import (
    Block,
    FrozenMap,
    Quantity,
    altered,
    kind_of,
    name_of,
    rewritten,
)
from compartmental.blocks.events import Event, retimed
from compartmental.blocks.expressions import (
    ONE,
    Expression,
    as_expression,
    as_value,
    product,
    total,
)
from compartmental.blocks.flows import Flow, times_heads
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import (
    Factor,
    FlowReference,
    OnTotals,
    Part,
    Pins,
    Place,
    Within,
    names_in,
    place_of,
    whole_of,
)
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Level, Parameter, Tally
from compartmental.blocks.traversal import Substitution, by_name, quantities
from compartmental.edits.adding import joined, resolved
from compartmental.edits.assigning import with_assigned
from compartmental.edits.breakthrough import unscaled_copies
from compartmental.edits.contacts import Contacts, Drivers
from compartmental.edits.joining import Joiner, Unplaceable, initial_of
from compartmental.edits.labelled import Labelled
from compartmental.edits.outputs import is_named, warn_of_formulae
from compartmental.edits.recipe import Moves, Recipe, Split
from compartmental.edits.removing import forgetting, pruned, without_blocks
from compartmental.edits.renaming import stay_renamed, with_places
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, family_of, flatten, is_internal
from compartmental.network.levels import level_of
from compartmental.network.linking import link, transform
from compartmental.network.terms import Forms, per_head

Change = Callable[[Expression], Expression]


def without(joiner: Joiner, selectors: Iterable[object]) -> Recipe:
    chosen = joiner.strata_of(joiner.places(selectors))
    if members := [Place(root, pins) for root, each in chosen.items() for pins in each]:
        names = [block.name for selector in selectors for block in joiner.final.select(selector)]
        without_blocks(joiner.final, names)  # which refuses what is still in use
    base = without_blocks(joiner.base, [root for root, each in chosen.items() if not each])
    return joiner.recipe.with_base(base, removed=(*joiner.recipe.removed, *members))


def replace(joiner: Joiner, selector: object, new: object) -> Recipe:
    chosen, base = joiner.strata_of(joiner.places([selector])), joiner.base
    old = {root: base.blocks[root] for root in chosen}
    first = next(iter(old.values()))
    if isinstance(first, Quantity) and not (isinstance(first, Tally) and isinstance(new, Tally)):
        return _replace_quantities(joiner, joiner.select(selector), chosen, new)
    if isinstance(first, Flow) and len({is_internal(flow) for flow in old.values()}) > 1:  # type: ignore[arg-type]
        raise ModelError(f"{selector!r} passes through stages. Replace it before with_stages.")
    if isinstance(first, Tally):
        if new.name != first.name:  # type: ignore[attr-defined]
            raise ModelError(f"Give the new tally the name {first.name!r}, or use rename first.")
        old |= {n: f for n, f in base.flows.items() if first in f.produces}
    members = [Place(root, pins) for root, each in chosen.items() for pins in each]
    gone = old.keys() - {place.root for place in members}
    newcomers = flatten(new)
    names = {*gone, *map(base_of, gone), name_of(selector)}
    names.update(block.name for block in joiner.select(selector))
    joiner.exempt = (names - {place.root for place in members}) & {b.name for b in newcomers}
    joiner.exempt |= gone if isinstance(first, Tally) else set()
    joiner.leaving = gone
    arrived = resolved(joiner, newcomers)
    if members and (merged := _with_own_rate(joiner, first, chosen, arrived, name_of(selector))):
        warn_of_formulae(joiner.recipe, [merged])
        return joined(joiner, (base.blocks | {merged.name: merged}).values())
    successors = _successors(first, arrived) if isinstance(first, Flow) else []
    rest = [
        _succeeded(block, gone, members, successors) if isinstance(first, Flow) else block
        for name, block in base.blocks.items()
        if name not in gone
    ]
    at = list(base.blocks).index(first.name) + bool(members)
    blocks = {block.name: block for block in (*rest[:at], *arrived, *rest[at:])}
    Blueprint(arrived)  # two newcomers with one name are an error
    recipe = joined(joiner, link(blocks).blocks.values())
    if isinstance(first, Flow):
        forms, flows = Forms(), [block for block in arrived if isinstance(block, Flow)]
        now = forms.shape(total(flow.formula for flow in flows))
        if now != forms.shape(first.formula):
            warn_of_formulae(joiner.recipe, old.values())  # type: ignore[arg-type]
    removed = [place for place in recipe.removed if place.root not in gone] + members
    return recipe.with_base(pruned(recipe.base, base), removed=tuple(removed))


def _with_own_rate(
    joiner: Joiner, old: Any, chosen: dict[str, tuple[Pins, ...]], arrived: list[Block], name: str
) -> Flow | None:
    """The whole flow, if all that changes in one of its strata is the rate. It then stays one."""
    new: Any = arrived[0] if len(arrived) == len(chosen) == 1 else None
    if type(new) is not type(old) or len(strata := chosen[old.name]) != 1:
        return None
    ends = [(whole_of(e), n) for side in (new.consumes, new.produces) for e, n in side.items()]
    given = [str(place_of(end)) for end in (*new.consumes, *new.produces)]
    is_unnamed = new.name == name or all(end.partition("[")[0] in new.name for end in given)
    stages = {split.axis for split in joiner.recipe.splits if split.strata is None}
    pins = [set(place_of(end).pins) for end in (*new.consumes, *new.produces)]
    if (
        not is_unnamed
        or ends != [*old.consumes.items(), *old.produces.items()]
        or pins[0] != set(strata[0])
        or any(each not in (pins[0], set()) for each in pins)
        or stages & dict(strata[0]).keys()
        or len(old.consumes) != 1
    ):
        return None
    rates = [per_head(flow.formula, *flow.consumes) for flow in (new, old)]
    if rates[0] is None or rates[1] is None:
        return None
    return altered(old, formula=times_heads(Within(strata, *rates), old.consumes))  # type: ignore[no-any-return, arg-type]


def _successors(old: Flow, arrived: list[Block]) -> list[str]:
    """The new flows that start where the old one did, or else those that end where it did."""
    flows = [block for block in arrived if isinstance(block, Flow)]
    for side in ("consumes", "produces"):
        ends = set(map(family_of, getattr(old, side)))
        if found := [
            f.name for f in flows if not ends.isdisjoint(map(family_of, getattr(f, side)))
        ]:
            return found
    return [flow.name for flow in flows] if len(flows) == 1 else []


def _succeeded(block: Block, gone: set[str], members: list[Place], successors: list[str]) -> Block:
    """What followed a flow, or timed a stay by it, goes on with those that take its place."""
    if isinstance(block, Split):
        ended = {place.root for place in block.exits} & (gone | {p.root for p in members})
        return altered(block, exits=(*block.exits, *map(Place, successors))) if ended else block

    def follower(x: Expression) -> Expression:
        if not isinstance(x, FlowReference) or any(is_named(name, x) for name in successors):
            return x
        if any(is_named(name, x) for name in (*gone, *(place.root for place in members))):
            return total([x, *(FlowReference(name, x.pins) for name in successors)])
        return x

    return transform(block, Substitution(follower))


def with_changes_traced(before: Recipe, after: Recipe, roots: set[str]) -> Recipe:
    """Notes what an edit named, the flows that used it, and the ends of a removed flow."""
    base, touched = before.base, set(roots)
    values = roots - base.compartments.keys()
    for name, flow in base.flows.items():
        if not values.isdisjoint(base.depends_on(flow.expressions())):
            touched.add(name)
        if name in roots and name not in after.base.flows:
            touched.update(whole_of(end).name for end in flow.consumes or flow.produces)
    return after.changing(touched)


def scale(joiner: Joiner, selectors: object, factor: object) -> Recipe:
    base, kinds = joiner.base, (Flow, Parameter, Forcing)
    places = joiner.places(names_in(selectors), "flow, parameter or forcing function", *kinds)
    follows = joiner.expansion.follows  # a reinfection is scaled with the infection that it copies
    places = [p for p in places if Place(follows.get(p.root, ""), p.pins) not in places]
    if not (chosen := joiner.strata_of(places)):
        raise ModelError("scale needs at least one flow or parameter, but got an empty list.")
    value = as_value(factor, f"The factor for {places[0].root!r}")
    if isinstance(value, float) and value < 0:
        raise ModelError(f"The factor for {places[0].root!r} cannot be negative: {value:g}.")
    if value == 1.0:
        return joiner.recipe
    adopted, labelled = as_expression(joiner.expression(value)), Labelled(base)
    by = {root: Factor(joiner.recipe.acting, labelled.expression(adopted, root)) for root in chosen}
    scaled = {
        root: _within(chosen[root], product([by[root], block]), block)
        for root in chosen
        if isinstance(block := base.blocks[root], Quantity)
    }
    blocks = base.blocks.copy()
    if scaled:
        uses = by_name(lambda block: scaled.get(block.name, block))
        inside = Blueprint(quantities(by.values()).values())
        _refuse_own_level(inside, scaled)
        # What changes in time has not yet acted on the initial state.
        at_first = _unscaled(base, scaled) if inside.varies(adopted) else uses
        for name, block in blocks.items():
            if name not in quantities(by.values()):
                blocks[name] = _with_uses(block, set(scaled), uses, at_first)
    flows = [base.flows[root] for root in chosen if root in base.flows]
    for flow in flows:
        scaled_flow: Any = blocks[flow.name]
        own = _within(chosen[flow.name], by[flow.name], ONE)
        blocks[flow.name] = altered(scaled_flow, formula=scaled_flow._times(own))
    warn_of_formulae(joiner.recipe, flows)
    if not joiner.recipe.acting and not any(chosen.values()):
        for doubt in unscaled_copies(joiner.recipe, chosen):
            joiner.recipe.warn(doubt)
    if flows and base.levels and joiner.recipe.acting:
        _warn_of_exposure(joiner, flows)
    return joined(joiner, link(blocks).blocks.values() if scaled else blocks.values())


def _refuse_own_level(used: Blueprint, changed: Iterable[str]) -> None:
    """What a new expression uses stays as it was, so a level in it would miss the edit."""
    for level in (block for block in used.blocks.values() if isinstance(block, Level)):
        for name in used.depends_on([level.at_birth]).keys() & set(changed):
            raise ModelError(
                f"{name!r} sets {level.name!r} at birth, so it cannot be made to depend on that "
                "level. For immunity from the mother, replace the level of the newborn's stratum "
                f'as the last edit: model.replace("{level.name}[young]", attrs.evolve(model["'
                f'{level.name}[young]"], at_birth=0.5 * model["{level.name}[adult]"])).'
            )


def _warn_of_exposure(joiner: Joiner, flows: list[Flow]) -> None:
    """An intervention on an infection may be meant for the exposure that a level follows too."""
    contacts = Contacts(joiner.base)
    for flow in (f for f in joiner.base.flows.values() if level_of(f) and f not in flows):
        for found in map(contacts.exposure_in, contacts.forms.terms(flow.formula)):
            if found and any(found[0].flow.name == each.name for each in flows):
                joiner.recipe.warn(
                    f"{flow.name!r} follows the same exposure as {found[0].flow.name!r}, but is "
                    "not scaled with it. To scale both, name both, or a parameter that they share. "
                    "If only the infection is meant, name a parameter that it alone has."
                )
                return


def _within(strata: tuple[Pins, ...], inside: Expression, outside: Expression) -> Expression:
    return Within(strata, inside, outside) if strata else inside


def _replace_quantities(
    joiner: Joiner, named: list[Any], chosen: dict[str, tuple[Pins, ...]], new: object
) -> Recipe:
    base, name = joiner.base, next(iter(chosen))
    first = base.blocks[name]
    value = as_expression(new, f"What replaces the {kind_of(first)} {name!r}")
    if isinstance(first, Compartment) and (len(chosen) > 1 or not isinstance(value, Compartment)):
        raise ModelError(
            f"One compartment can be replaced by one other, but not {name!r} by {value}."
        )
    is_redefined = isinstance(value, Quantity) and value.name in (*chosen, base_of(name))
    is_partial = any(chosen.values())
    if is_partial and (
        not isinstance(first, Parameter | Forcing) or getattr(value, "name", "") == named[0].name
    ):
        raise Unplaceable(named[0].name)
    is_scaled = any(place.root in chosen for split in joiner.recipe.splits for place in split.scale)
    if is_scaled and is_redefined and not isinstance(value, Parameter):
        raise ModelError(
            f"The scale= of a stratification multiplies the parameter {name!r}, so that must stay "
            "a parameter. Give what replaces it another name, and each stratum keeps its factor."
        )
    holds_old = name in Blueprint(quantities([value]).values()).blocks
    if is_scaled and not (is_redefined or is_partial or holds_old):
        return with_assigned(joiner, dict.fromkeys(chosen, as_value(value, "A value")))
    if is_redefined and not is_partial:
        joiner.exempt = {value.name}  # type: ignore[attr-defined]
        stand_for = dict.fromkeys(chosen, joiner.adopt(value))
    else:
        adopted, labelled = as_expression(joiner.expression(value)), Labelled(base)
        # A parameter is no contact, whatever it comes to depend on, unless it becomes a force.
        if isinstance(first, Parameter | Forcing) and Forms().of_state(adopted):
            adopted = adopted if Drivers.of(base).vanishes(adopted) else OnTotals(None, adopted)
        stand_for = {
            root: _within(strata, labelled.expression(adopted, root), base.blocks[root])  # type: ignore[arg-type]
            for root, strata in chosen.items()
        }
    if isinstance(first, Compartment) and isinstance(stand_for[name], Part):
        raise Unplaceable(str(value))
    # The replacement may use the old block, and what that is defined by, just as they were.
    used = Blueprint(quantities(stand_for.values()).values())
    inside = used.blocks
    if not is_redefined:
        _refuse_own_level(used, chosen)
    uses = by_name(lambda block: stand_for.get(block.name, block))
    is_settable = isinstance(value, Parameter | Compartment) and not is_partial
    blocks: dict[str, Block] = {}
    for each, block in base.blocks.items():
        if each in chosen:
            blocks |= quantities([stand_for[each]])
        elif isinstance(block, Event) and is_settable:
            blocks[each] = transform(block, uses)
        elif isinstance(block, Event) and (
            lost := {whole_of(t).name for t in block.set} & chosen.keys() - inside.keys()
        ):
            raise ModelError(
                f"{min(lost)!r} cannot be replaced so, because event {each!r} sets it."
            )
        elif (
            isinstance(block, Moves)
            and first in block.consumes
            and not is_redefined
            and str(value) in base.blocks
        ):
            continue  # the other has moves of its own
        else:
            blocks[each] = block if each in inside else _with_uses(block, set(chosen), uses, uses)
    for split in [block for block in blocks.values() if isinstance(block, Split)]:
        if is_redefined and not is_partial and _has_new_value(joiner, named, value):
            blocks[split.name] = altered(forgetting(split, set(chosen)), scale=split.scale)
        elif isinstance(value, Compartment) and isinstance(first, Compartment):
            is_new = value.name not in base.blocks
            kept = split if is_redefined else forgetting(split, set(chosen))
            blocks[split.name] = with_places(kept, {name: value.name} if is_new else {})
    if isinstance(value, Compartment) and value.name not in base.blocks:
        blocks |= {n: stay_renamed(stay, {name: value.name}) for n, stay in base.stays.items()}
    recipe = joined(joiner, pruned(link(blocks), base).blocks.values())
    members = [Place(root, pins) for root, strata in chosen.items() for pins in strata]
    return attrs.evolve(recipe, removed=(*recipe.removed, *members))


def _has_new_value(joiner: Joiner, members: list[Any], new: Any) -> bool:
    """Whether a block that takes the place of several has another value than their stand-in."""
    if isinstance(new, Compartment):
        return bool(new.initial != initial_of(joiner, members))
    return not isinstance(new, Parameter) or new.value != getattr(members[0], "value", None)


def _with_uses(block: Block, roots: set[str], uses: Change, at_first: Change) -> Block:
    """With the uses of some quantities changed, and not the places where they are given values."""

    def changed(value: Any, change: Change = uses) -> Any:
        if isinstance(value, tuple):
            return tuple(changed(each, change) for each in value)
        return change(value) if isinstance(value, Expression) else value

    def by_place(rows: Mapping[Place, Any], change: Change = uses) -> FrozenMap[Place, Any]:
        return FrozenMap((p, x if p.root in roots else changed(x, change)) for p, x in rows.items())

    if isinstance(block, Event):
        values = [
            (k, x if isinstance(whole_of(k), Parameter) else changed(x))
            for k, x in block.set.items()
        ]
        keys = [(k if isinstance(whole_of(k), Parameter) else changed(k), x) for k, x in values]
        return altered(retimed(block, changed), set=FrozenMap(keys))
    if isinstance(block, Split):
        return altered(
            rewritten(block, uses),
            values=by_place(block.values),
            shares=changed(block.shares, at_first),
            initial=by_place(block.initial, at_first),
            assigned=by_place(block.assigned),
        )
    if isinstance(block, Level):
        return altered(transform(block, uses), initial=changed(block.initial, at_first))
    return transform(block, at_first if isinstance(block, Compartment) else uses)


def _unscaled(blueprint: Blueprint, scaled: Mapping[str, object]) -> Change:
    def as_it_was(block: Quantity) -> Expression:
        definition = blueprint.definitions.get(block.name)
        follows = (
            definition is not None and blueprint.depends_on([definition]).keys() & scaled.keys()
        )
        return written_out(definition) if definition is not None and follows else block

    written_out = by_name(as_it_was)
    return written_out
