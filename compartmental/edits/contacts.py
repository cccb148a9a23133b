"""Keeping what is written about an infection in step with a contact matrix."""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterator

from compartmental.blocks.block import Block, altered
from compartmental.blocks.expressions import Expression, Operation, is_operation, product
from compartmental.blocks.flows import Flow, rate_of
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.traversal import with_args
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.linking import link


def mark_incidence(
    blueprint: Blueprint, divided: Container[str]
) -> tuple[Blueprint, dict[str, Flow]]:
    """Put a token wherever an observable or a counter repeats the flux of an infection.

    Returns the marked blueprint, and the infection that each token stands for.
    """
    infections = [flow for flow in blueprint.flows.values() if infects(flow)]
    by_source: dict[str, list[Flow]] = {}
    for flow in infections:
        if len(flow.consumes) == 1 and (source := next(iter(flow.consumes)).name) in divided:
            by_source.setdefault(source, []).append(flow)
    tokens: dict[str, Flow] = {}

    def marked(term: Expression) -> Expression:
        if not isinstance(term, Operation):
            return term
        powers = Counter(_factors(term))
        for flow in [f for x, _ in powers for f in by_source.get(getattr(x, "name", ""), ())]:
            if (own := Counter(_factors(flow.formula))) <= powers:
                tokens[name := f"flux of {flow.name}"] = flow
                rest = [x if above else 1 / x for x, above in (powers - own).elements()]
                return product([*rest, Compartment(name)])
        return with_args(term, tuple(map(marked, term.args)))

    drivers = blueprint.depends_on(flow.formula for flow in infections)
    changed: dict[str, Block] = {}
    for name, block in blueprint.observables.items():
        if name not in drivers and (new := marked(block.expression)) is not block.expression:
            changed[name] = altered(block, expression=new)
    for name, flow in blueprint.flows.items():
        if not flow.consumes and (new := marked(flow.formula)) is not flow.formula:
            changed[name] = altered(flow, formula=new)
    return link(blueprint.blocks | changed) if changed else blueprint, tokens


def _factors(term: Expression, above: bool = True) -> Iterator[tuple[Expression, bool]]:
    if isinstance(term, Operation) and term.op in ("mul", "div", "ratio"):
        for at, arg in enumerate(term.args):
            yield from _factors(arg, above if term.op == "mul" or at == 0 else not above)
    else:
        yield term, above


def refuse_unmixed(blueprint: Blueprint, new: Flow, totals: Container[str]) -> None:
    """A new infection would see these totals, where the model's own may weigh their strata."""
    seen: set[Expression] = set()
    for flow in filter(infects, blueprint.flows.values()):
        for group in _sums(rate_of(flow), blueprint, seen):
            infected = Counter(base_of(n) for n in group if blueprint.compartments[n].infected)
            for base, count in infected.items():
                if base in totals and count < len(blueprint.names.families[base]):
                    raise ModelError(
                        f"{new.name!r} would see the total of {base!r}, while {flow.name!r} weighs "
                        "its strata, as a mixing matrix does. Add the flow before stratify; or "
                        "build one for each stratum, from the rates of "
                        f"model.select({base_of(flow.name)!r})."
                    )


def _sums(term: Expression, blueprint: Blueprint, seen: set[Expression]) -> Iterator[set[str]]:
    """The groups of compartments that a rate adds up with equal weights."""
    group, pending = set(), [term]
    while pending:
        part = pending.pop()
        if isinstance(part, Compartment):
            group.add(part.name)
        elif is_operation(part, "add"):
            pending += part.args
        elif (name := getattr(part, "name", "")) in blueprint.observables:
            pending.append(blueprint.definitions[name])
        elif isinstance(part, Operation) and part not in seen:
            seen.add(part)
            for arg in part.args:
                yield from _sums(arg, blueprint, seen)
    yield group
