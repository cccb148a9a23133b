"""Names that mean less in one scenario than in another, as "S->I" does with a leaky vaccine."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from itertools import product

from compartmental.analysis.runs.readings import formula_of
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import FollowedFlux, whole_of
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.core import Core, recipe_of, system_of
from compartmental.edits.recipe import Recipe
from compartmental.network.blueprint import family_of
from compartmental.network.tallies import repeats
from compartmental.network.terms import Forms


def with_copies(model: Core, name: str) -> list[str]:
    """A flow with a name of its own, such as "deaths", takes in the copies that bear that name."""
    stem = f"{base_of(name)} of "
    return [name, *(x for x in _copies(model, name) if x.startswith(stem))]


def left_out(model: Core, name: str, beside: Iterable[str]) -> list[str]:
    """The copies of what a name counts, for which none of the names `beside` it stands."""
    recipe = recipe_of(model)
    if not recipe.copies or base_of(name) in recipe.made:
        return []
    counted = {base_of(x) for each in beside for x in _counted(model, each)}
    block = system_of(model).blueprint.select(name)[0]
    own = map(base_of, _counted(model, name)) if isinstance(block, Observable) else [name]
    copies = (copy for each in dict.fromkeys(own) for copy in _copies(model, each))
    return [copy for copy in dict.fromkeys(copies) if base_of(copy) not in counted]


def is_addition(model: Core, name: str, other: Core) -> bool:
    """Whether the other lacks it just because it lacks an intervention, or a compartment's twin."""
    recipe, blueprint = recipe_of(model), system_of(model).blueprint
    if isinstance(block := blueprint.select(name)[0], Flow):
        used = {end.name for end in (*block.consumes, *block.produces)}
    else:
        used = set(blueprint.depends_on([block]))
    twins = set(map(base_of, recipe.copies)) & set(map(base_of, used))
    return base_of(name) in map(base_of, recipe.made) or any(x not in other for x in twins)


def _counted(model: Core, name: str) -> Iterator[str]:
    """The flows and the compartments that a name adds up."""
    system, forms = system_of(model), Forms()
    if not isinstance(system.blueprint.select(name)[0], Observable):
        yield from with_copies(model, name)
        return
    for term in forms.terms(formula_of(system, name)):
        varying = [x for x in term.above if forms.of_state(x)]
        if fluxes := [x.tag for x in varying if isinstance(x, FollowedFlux)]:
            yield from fluxes
        elif len(varying) == 1:
            yield from (x.name for x in varying if isinstance(x, Compartment))
        elif varying:  # a flux that is written out
            held, flows = {x.name for x in varying if isinstance(x, Compartment)}, model.flows
            near = [n for n, flow in flows.items() if any(c.name in held for c in flow.consumes)]
            yield from (n for n in near if repeats(forms, term.expression(), flows[n]))


def _copies(model: Core, name: str) -> list[str]:
    """In the same strata, if it names some."""
    recipe, stem = recipe_of(model), base_of(name)
    if not recipe.copies:
        return []
    blocks = recipe.base.compartments.keys() | recipe.base.flows.keys()
    found = [x for x in sorted(blocks) if stem in map(base_of, _lineage(recipe, x)[1:])]
    for first in (flow for n, flow in recipe.base.flows.items() if base_of(n) == stem):
        found += [
            other
            for other, flow in recipe.base.flows.items()
            if other not in recipe.copies and _runs_beside(recipe, flow, first)
        ]
    selectors = (base_of(x) + name.removeprefix(stem) for x in found if base_of(x) != stem)
    return [x for x in dict.fromkeys(selectors) if x in model]


def _lineage(recipe: Recipe, name: str) -> list[str]:
    """A block, the one that it is like, and so on."""
    found = [name]
    while (name := recipe.copies.get(name, name)) not in found:
        found.append(name)
    return found


def _runs_beside(recipe: Recipe, flow: Flow, first: Flow) -> bool:
    """Whether it has the ends of the first, but for a twin in place of some."""
    own, wanted = ([*x.consumes, *x.produces] for x in (flow, first))
    if (len(flow.consumes), len(own)) != (len(first.consumes), len(wanted)):
        return False
    lineages = [map(base_of, _lineage(recipe, whole_of(end).name)) for end in own]
    return tuple(map(family_of, wanted)) in list(product(*lineages))[1:]
