"""Several separate places in one model, so that one fit can give them the same parameters."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

import attrs

from compartmental.blocks.block import Block, as_name
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import with_labels
from compartmental.blocks.quantities import Parameter
from compartmental.core import Core, M, Names, settling_of, with_recipe
from compartmental.edits.recipe import Recipe
from compartmental.edits.renaming import rename
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, same_block
from compartmental.render.layout import Layout


def sites(models: Mapping[str, M], *, own: Names = ()) -> M:
    """One model of places that never meet. Its blocks have names such as `"I[north]"`.

    Fit it with `by=`. A parameter that has the same value everywhere stays one parameter.

    Args:
        models: The model of each site, with its own population, weather and interventions.
        own: Parameters of which each site has its own, as `"beta[north]"`, even if they are equal.
    """
    each = list(models.values()) if isinstance(models, Mapping) else []
    if not each or not all(isinstance(model, Core) for model in each):
        raise ModelError(f"sites takes a mapping {{name: model}}, but got {models!r}.")
    if any(map(settling_of, each)):
        raise ModelError("Call at_equilibrium on the result of sites, and not on each site.")
    details = reduce(lambda a, b: a.joined(b), [model._details for model in each])
    shared, blocks = _shared(each, own), list[Block]()
    for label, model in models.items():
        if set(site := as_name(str(label), "A site")) & set("[],*") or site != site.strip():
            raise ModelError(f"The name of a site cannot hold [ ] , * or end in a space: {site!r}.")
        flat = model._committed().flattened().recipe.base
        new = {name: with_labels(name, [site]) for name in flat.blocks if name not in shared}
        blocks += rename(Recipe(flat), new).base.blocks.values()
    first = each[0]._with(_details=attrs.evolve(details, layout=Layout()), _history=None)
    return with_recipe(first, Recipe(Blueprint(blocks)))


def _shared(models: list[M], own: Names) -> set[str]:
    blueprints = [model._written.blueprint for model in models]
    first = blueprints[0]
    apart = {p.name for name in names_in(own) for p in first.select(name, "parameter", Parameter)}
    apart.update(name for blueprint in blueprints for name in blueprint.reassigned)
    return {
        name
        for name, parameter in first.parameters.items()
        if apart.isdisjoint(first.depends_on([parameter]))
        and all(same_block(parameter, other.blocks.get(name, parameter)) for other in blueprints)
    }
