"""What dividing a model writes out, but its diagram should still show: names and parents."""

from __future__ import annotations

from collections.abc import Iterator

from compartmental.blocks.block import altered
from compartmental.blocks.expressions import Expression, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import quantities
from compartmental.edits.expanding import Expansion
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.tallies import quotient
from compartmental.network.terms import Forms
from compartmental.render.flowchart.passages import Passage, passages_of, rate_per_head


def with_named_forces(base: Blueprint, expansion: Expansion) -> Blueprint:
    """Mixing writes a force of infection out in each flow, though each stratum's has a name."""
    blueprint, place, forms = expansion.blueprint, expansion.place, Forms()
    named = {}
    for name, flow in blueprint.flows.items():
        if infects(flow) and (said := base.flows.get(place(name).root)) is not None:
            pins = {pin for end in flow.consumes for pin in place(end.name).pins}
            roots, held = quantities([said.formula]), quantities([flow.formula])
            for force in blueprint.observables.values():
                own = place(force.name)
                is_meant = own.root in roots and own.pins and pins.issuperset(own.pins)
                if is_meant and force.name not in held and (x := _with_name(forms, flow, force)):
                    named[name] = altered(flow, formula=x)
    return Blueprint((blueprint.blocks | named).values()) if named else blueprint


def _with_name(forms: Forms, flow: Flow, force: Observable) -> Expression | None:
    """The flux as a multiple of the force, if it is one."""
    first = next((term for term in forms.terms(force) if term.number), None)
    if first is None:
        return None
    wanted = forms.powers(first)
    parts = [
        quotient(forms, x, first) for x in forms.terms(flow.formula) if wanted <= forms.powers(x)
    ]
    flux = total(x._replace(number=float(f"{x.number:.14g}")).expression() for x in parts) * force
    return flux if forms.shape(flux) == forms.shape(flow.formula) else None


def productions(base: Blueprint, expansion: Expansion) -> Iterator[tuple[str, list[Passage]]]:
    """What several stages or strata produce is one inflow. This gives each parent's part of it."""
    place, forms = expansion.place, Forms()
    for name, flow in expansion.blueprint.flows.items():
        if flow.consumes or (said := base.flows.get(place(name).root)) is None:
            continue
        if not (roots := {x for p in passages_of(said) if p.is_production for x in p.sources}):
            continue
        parts: dict[Compartment, list[Expression]] = {}
        for term in forms.terms(flow.formula):
            members = [x for x in term.above if isinstance(x, Compartment)]
            if len(parents := [x for x in members if place(x.name).root in roots]) != 1:
                break
            parts.setdefault(parents[0], []).append(term.expression())
        else:
            targets = {end.name: amount for end, amount in flow.produces.items()}
            rates = {
                parent.name: rate_per_head(altered(flow, formula=total(terms)), [parent])[0]
                for parent, terms in parts.items()
            }
            yield name, [Passage(flow, {x: 1.0}, targets, rate, True) for x, rate in rates.items()]
