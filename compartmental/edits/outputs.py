"""Outputs that follow flows: working out each reference, and feeding each tally."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from typing import Any

from compartmental.blocks.block import Block, Quantity, altered
from compartmental.blocks.expressions import (
    ZERO,
    Expression,
    apply,
    as_expression,
    is_operation,
    product,
    total,
)
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import (
    Contact,
    FlowReference,
    FollowedFlux,
    Place,
    RateOf,
    pinned,
    whole_of,
)
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import Substitution
from compartmental.edits.contacts import Contacts
from compartmental.edits.recipe import Recipe
from compartmental.errors import ModelError, listed
from compartmental.network.blueprint import Blueprint, definition_of, is_internal
from compartmental.network.levels import level_of
from compartmental.network.linking import link, transform
from compartmental.network.tallies import followed, holds_people, repeats, tallies
from compartmental.network.terms import Forms


def is_named(root: str, reference: FlowReference) -> bool:
    """A flow that was named by hand for a stratum, as "S->I[old]", is part of "S->I" too."""
    return reference.flow in (root, base_of(root))


def with_fluxes(blueprint: Blueprint, places: Mapping[str, Place]) -> Blueprint:
    """With each reference worked out. A flow that is gone has no flux."""
    by_name: dict[str, list[tuple[Flow, set[Any]]]] = {}
    for name, flow in blueprint.flows.items():
        root, pins = places.get(name) or Place(name)
        for key in {root, base_of(root)}:
            by_name.setdefault(key, []).append((flow, set(pins)))
    done: dict[str, Any] = {}
    within: list[str] = []

    def leaf(x: Expression) -> Expression:
        if not isinstance(x, FlowReference):
            return current(x) if isinstance(x, Quantity) else x
        flows = [flow for flow, pins in by_name.get(x.flow, ()) if pins.issuperset(x.pins)]
        passing = [flow for flow in flows if not is_internal(flow)] or flows
        return total(FollowedFlux(flow.name, current(flow).formula) for flow in passing)

    def net_flow(x: Expression) -> Expression:
        if not blueprint.varies(x):
            return ZERO
        if isinstance(x, Compartment):
            return total(
                sign * resolve(as_expression(n)) * FollowedFlux(name, current(flow).formula)
                for name, flow in blueprint.flows.items()
                for sign, side in ((-1, flow.consumes), (1, flow.produces))
                for end, n in side.items()
                if end.name == x.name
            )
        if is_operation(x, "add"):
            return total(map(net_flow, x.args))
        if is_operation(x, "mul") and sum(map(blueprint.varies, x.args)) == 1:
            return product(net_flow(arg) if blueprint.varies(arg) else arg for arg in x.args)
        raise ModelError(f"SBML's rateOf needs a compartment, but this edit gives it {x}.")

    class Resolving(Substitution):
        def visit(self, x: Expression) -> Expression:
            return net_flow(x.args[0]) if isinstance(x, RateOf) else super().visit(x)

    def current(block: Any) -> Any:
        if (name := block.name) not in done:
            if name in within:
                raise ModelError(
                    f"The flux of a flow is defined in terms of itself, through {listed(within)}."
                )
            within.append(name)
            done[name] = transform(block, resolve)
            within.pop()
        return done[name]

    resolve = Resolving(leaf)
    return Blueprint([current(block) for block in blueprint.blocks.values()])


def untangled(base: Blueprint, before: Blueprint) -> Blueprint:
    """A flow that is changed in terms of its own flux means the flux that it had."""

    def leads_to(name: str, x: Expression, seen: set[str]) -> bool:
        flows = [f for r in followed(base, x) for n, f in base.flows.items() if is_named(n, r)]
        fresh = [flow for flow in flows if flow.name not in seen]
        seen.update(flow.name for flow in fresh)
        return name in seen or any(leads_to(name, flow.formula, seen) for flow in fresh)

    def earlier(x: Expression) -> Expression:
        if isinstance(x, FlowReference) and x.flow in before.flows:
            return pinned(x.pins, written_out(before.flows[x.flow].formula))  # type: ignore[no-any-return]
        definition = definition_of(x) if isinstance(x, Quantity) else None
        return x if definition is None or (new := written_out(definition)) is definition else new

    written_out = Substitution(earlier)
    looped = {
        name: altered(flow, formula=written_out(flow.formula))
        for name, flow in base.flows.items()
        if flow is not before.flows.get(name) and leads_to(name, flow.formula, set())
    }
    return link(base.blocks | looped) if looped else base


def counted_by(base: Blueprint, contacts: Contacts, flow: Flow) -> list[Flow]:
    """The flows that an inflow counts, by reference or by writing out an infection's flux."""
    if flow.consumes or level_of(flow):
        return []
    references = list(followed(base, flow.formula)) if base.follows_flows else []
    found = [f for name, f in base.flows.items() if any(is_named(name, r) for r in references)]
    return found or [force.flow for force in contacts.repeated_in(flow.formula)]


def counting_targets(base: Blueprint, contacts: Contacts) -> set[str]:
    """The compartments that record what happens elsewhere, and that nobody is born into."""
    found = tallies(base)
    for flow in base.flows.values():
        counted = counted_by(base, contacts, flow)
        for end in flow.produces if counted else ():
            if not holds_people(base.flows.values(), end, counted):
                found.add(whole_of(end).name)
    return found


def warn_of_formulae(recipe: Recipe, flows: Iterable[Flow]) -> None:
    """An output that only writes a flux out may be meant to follow it, or to stay as it is."""
    base, forms = recipe.base, Forms()
    outputs: list[Any] = [(block, block.expression) for block in base.observables.values()]
    outputs += [(flow, flow.formula) for flow in base.flows.values() if not flow.consumes]
    changed = {flow.name: flow for flow in flows}
    for block, formula in outputs:
        for flow in changed.values() if block.name not in changed else ():
            if repeats(forms, formula, flow) and not any(
                end.infected or holds_people(base.flows.values(), end, [flow])
                for end in getattr(block, "produces", ())
            ):
                recipe.warn(
                    f"{block.name!r} writes out the flux of {flow.name!r}, and keeps that formula "
                    f"although the flow changes. To make it follow, write cm.flux({flow.name!r}) "
                    "in it. To keep the formula, add it after this edit."
                )
                break


def with_mean_forces(
    blueprint: Blueprint,
    places: Mapping[str, Place],
    observables: Mapping[str, Observable],
    axes: Container[str],
) -> Blueprint:
    """A named force of infection, over several strata, is its mean among those it acts on."""
    sources = {name: source for name, block in observables.items() if (source := _acts_on(block))}
    if not sources:
        return blueprint
    at = {place: blueprint.blocks[name] for name, place in places.items()}
    means: dict[str, Block] = {}
    for name, (root, pins) in places.items():
        pairs = [
            (at.get(Place(root, tuple(pin for pin in place.pins if pin[0] in axes))), member)
            for place, member in (at.items() if root in sources else ())
            if Place(sources[root], pins).covers(place)
        ]
        if pairs and all(force is not None and force.name != name for force, _ in pairs):
            flux = total(force * member for force, member in pairs)  # type: ignore[operator]
            mean = apply("ratio", flux, total(member for _, member in pairs))  # type: ignore[misc]
            means[name] = altered(blueprint.blocks[name], expression=mean)
    return link(blueprint.blocks | means) if means else blueprint


def _acts_on(observable: Observable) -> str | None:
    """The source of the force that it is, if it holds no compartment beside that force."""
    contacts: list[Contact] = []

    class Blanking(Substitution):
        def visit(self, x: Expression) -> Expression:
            if isinstance(x, Contact):
                contacts.append(x)
                return ZERO
            return self(x.expression) if isinstance(x, Observable) else super().visit(x)

    rest = Blanking(lambda leaf: leaf)(observable.expression)
    is_force = len({contact.tag for contact in contacts}) == 1 and not Forms().of_amounts(rest)
    return contacts[0].tag if is_force else None
