"""Which compartments only count, and which formulae repeat the flux of a flow."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator
from itertools import product

from compartmental.blocks.block import FrozenMap, Quantity, altered
from compartmental.blocks.expressions import Expression, is_operation, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import FlowReference, Flux, FollowedFlux, OnTotals, whole_of
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Observable, Tally
from compartmental.blocks.traversal import leaves, operations
from compartmental.network.blueprint import Blueprint, family_of, infects, is_internal
from compartmental.network.graph import groups_of
from compartmental.network.levels import combined
from compartmental.network.terms import Forms, Term, summands


def tallies(blueprint: Blueprint) -> set[str]:
    """Each `Tally`, and each compartment that is built as one.

    That is one which nobody enters or leaves, and which grows with what happens elsewhere: through
    an inflow that depends on the state, or beside the real target of a flow.
    """
    forms, compartments = Forms(), blueprint.compartments
    feeders: dict[str, list[Flow]] = {name: [] for name in sinks(blueprint)}
    for flow in blueprint.flows.values():
        for end in () if flow.consumes == flow.produces else flow.produces:
            feeders.get(whole_of(end).name, []).append(flow)

    def only_counts(flow: Flow) -> bool:
        if not flow.consumes:
            return forms.of_state(flow.formula)
        others = [n for end, n in flow.produces.items() if whole_of(end).name not in feeders]
        return not flow.branches and others == [1.0]

    found = {name for name, flows in feeders.items() if flows and all(map(only_counts, flows))}
    found = {
        name
        for name in found
        if not (compartments[name].infected or compartments[name].signed)
        and name not in blueprint.depends_on(flow.formula for flow in feeders[name])
    }
    read = read_by_rates(blueprint, found) if found else set()
    read |= blueprint.depends_on(flow.formula for name in found for flow in feeders[name]).keys()
    labels = {c.population for name, c in compartments.items() if name not in found} - {None}
    doubtful = {base_of(n): n for n in found if n in read or compartments[n].population in labels}
    for family, name in doubtful.items():
        # It may hold people, unless all that it gains is a count of other flows.
        counts = [list(followed(blueprint, flow.formula)) for flow in feeders[name]]
        counted = [blueprint.flows.get(ref.flow) for refs in counts for ref in refs]
        flows = blueprint.flows.values()
        if not all(counts) or holds_people(flows, compartments[name], filter(None, counted)):
            found = {each for each in found if base_of(each) != family}
    return found | {name for name, block in compartments.items() if isinstance(block, Tally)}


def idle_tallies(blueprint: Blueprint) -> set[str]:
    """The tallies on which nothing else depends, so that the model runs the same without them."""
    found = tallies(blueprint)
    return found - read_by_rates(blueprint, found) if found else found


def without_counting(blueprint: Blueprint, names: set[str]) -> Blueprint:
    """With the same blocks in the same order, but nothing flowing into these."""
    blocks = blueprint.blocks.copy()
    for flow in blueprint.flows.values():
        produces = FrozenMap((end, n) for end, n in flow.produces.items() if end.name not in names)
        if not (produces or flow.consumes):
            del blocks[flow.name]
        elif len(produces) < len(flow.produces):
            blocks[flow.name] = altered(flow, produces=produces)
    return Blueprint(blocks.values())


def counts_in(blueprint: Blueprint) -> dict[str, list[tuple[str, Expression]]]:
    """For each inflow that only counts other flows, each of those with the share that it takes."""
    forms, own, found = Forms(), tallies(blueprint), {}
    leaving: dict[str, list[Flow]] = {}
    for flow in blueprint.flows.values():
        for source in flow.consumes:
            leaving.setdefault(source.name, []).append(flow)

    def written_out(formula: Expression) -> Iterator[tuple[str, Expression]]:
        term = forms.terms(formula)[0]
        for flow in [f for x in term.above for f in leaving.get(getattr(x, "name", ""), ())]:
            for flux in forms.terms(flow.formula):
                if is_multiple(forms, term, flux):
                    share = quotient(forms, term, flux).expression()
                    if forms.shape(share * flow.formula) == forms.shape(formula):
                        yield flow.name, share
                        return

    for name, flow in blueprint.flows.items():
        if flow.consumes:
            continue
        shares = []
        for term in (term for term in forms.terms(flow.formula) if term.number):
            fluxes = [x for x in term.above if isinstance(x, FollowedFlux)]
            if len(fluxes) != 1 or term.number < 0 or fluxes[0].tag not in blueprint.flows:
                is_tally = all(end.name in own for end in flow.produces)
                shares = list(written_out(flow.formula)) if is_tally else []
                break
            rest = tuple(x for x in term.above if x is not fluxes[0])
            shares.append((fluxes[0].tag, term._replace(above=rest).expression()))
        if shares:
            found[name] = shares
    return {
        name: shares for name, shares in found.items() if all(f not in found for f, _ in shares)
    }


def rate_counted(blueprint: Blueprint, selector: object) -> Expression:
    """What is added up to count something: a flux, a rate, or all that enters a running total."""
    blocks = blueprint.select(selector, "quantity or flow", Quantity, Flow)
    if isinstance(blocks[0], Flow):
        return total(FollowedFlux(f.name, f.formula) for f in blueprint.passing(selector))
    names = {block.name for block in blocks}
    if not isinstance(blocks[0], Compartment) or not names <= set(sinks(blueprint)):
        return combined(blocks, blueprint.blocks)
    feeders = [f for f in blueprint.flows.values() if not is_internal(f)]
    return total(
        n * FollowedFlux(f.name, f.formula)
        for f in feeders
        for end, n in f.produces.items()
        if end.name in names
    )


def holds_people(flows: Collection[Flow], target: Compartment, counted: Iterable[Flow]) -> bool:
    """Whether a compartment that gains a share of some flows is itself part of their population."""
    name, moves = family_of(target), list[tuple[str, str]]()
    for flow in flows:
        moves += product(map(family_of, flow.consumes), map(family_of, flow.produces))
    people = {family_of(end) for flow in filter(infects, flows) for end in flow.consumes}
    for flow in counted:
        people.update(map(family_of, (*flow.consumes, *flow.produces)))
        born = {whole_of(end).population for end in flow.produces if not flow.consumes}
        if whole_of(target).population in born - {None}:
            return True
    return not people.isdisjoint(groups_of(moves, [name])[name]) or any(
        name in members and not people.isdisjoint(members) for members in head_counts(flows)
    )


def head_counts(flows: Iterable[Flow]) -> Iterator[set[str]]:
    """The compartments that are added up in each sum that a rate uses."""
    seen: set[int] = set()
    pending = [flow.formula for flow in flows]
    while pending:
        if id(x := pending.pop()) not in seen:
            seen.add(id(x))
            pending += [x.expression] if isinstance(x, Observable) else x.args
            if is_operation(x, "add"):
                yield {family_of(c) for c in summands(x) if isinstance(whole_of(c), Compartment)}


def sinks(blueprint: Blueprint) -> list[str]:
    """The compartments that no flow takes from, but to move between strata."""
    drained = {
        whole_of(end).name
        for flow in blueprint.flows.values()
        for end in flow.consumes
        if flow.consumes != flow.produces and not is_internal(flow)
    }
    return [n for n in blueprint.compartments if n not in drained and n not in blueprint.levels]


def read_by_rates(blueprint: Blueprint, apart: set[str]) -> set[str]:
    """All that the compartments outside `apart` depend on."""
    read: list[Expression | float] = []
    for flow in blueprint.flows.values():
        if flow.consumes != flow.produces and not apart.issuperset(
            whole_of(end).name for end in (*flow.consumes, *flow.produces)
        ):
            read += [flow.formula, *flow.consumes.values(), *flow.produces.values()]
    for event in blueprint.events.values():
        if values := [x for target, x in event.set.items() if whole_of(target).name not in apart]:
            read += [*values, 0.0 if event.when is None else event.when]
    return set(blueprint.depends_on(read))


def followed(blueprint: Blueprint, x: Expression) -> Iterator[FlowReference]:
    """The flows that an expression follows, directly or through what it names."""
    used = blueprint.depends_on([x])
    held = [x, *(blueprint.definitions[name] for name in used if name in blueprint.definitions)]
    yield from (leaf for leaf in leaves(held) if isinstance(leaf, FlowReference))
    yield from (FlowReference(part.tag) for part in operations(held) if isinstance(part, Flux))


def is_multiple(forms: Forms, term: Term, flux: Term) -> bool:
    """Whether a term is a flux times something that holds no compartment.

    A flux such as 0.1 I, with no name in it but its source, is matched only with its very number.
    """
    own, wanted = forms.powers(term), forms.powers(flux)
    of_state = {forms.key(x) for x in (*term.above, *term.below) if forms.of_state(x)}
    return (
        wanted <= own
        and of_state.isdisjoint(key for key, _ in own - wanted)
        and any(key in of_state for key, _ in wanted)
        and (wanted.total() > 1 or (term.number == flux.number != 1 and own == wanted))
    )


def quotient(forms: Forms, term: Term, factor: Term) -> Term:
    """What is left of a term without a factor that it holds."""
    above, below = list(term.above), list(term.below)
    for side, taken in ((above, factor.above), (below, factor.below)):
        for x in taken:
            if (key := forms.key(x)) in (keys := list(map(forms.key, side))):
                del side[keys.index(key)]
            else:  # it cancels within the factor
                (below if side is above else above).append(x)
    return Term(term.number / factor.number, tuple(above), tuple(below))


def repeats(forms: Forms, x: Expression, flow: Flow) -> bool:
    """Whether an expression writes out the flux of a flow, or a share of it."""
    fluxes = [unscaled(term) for term in forms.terms(flow.formula)]
    terms = [unscaled(term) for term in forms.terms(x)]
    return all(any(is_multiple(forms, term, flux) for term in terms) for flux in fluxes)


def unscaled(term: Term) -> Term:
    return term._replace(above=tuple(x for x in term.above if not isinstance(x, OnTotals)))
