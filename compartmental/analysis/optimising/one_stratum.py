"""Choosing a value in one stratum, where the model has one value for all."""

from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress
from itertools import product
from typing import Any

import numpy as np

from compartmental.blocks.bands import matched
from compartmental.blocks.by_stratum import axis_of
from compartmental.blocks.marks import Share
from compartmental.blocks.names import base_of, split_name
from compartmental.blocks.quantities import Parameter
from compartmental.blocks.traversal import operations
from compartmental.core import Core, run_of, system_of
from compartmental.engine.stepping import Tolerances
from compartmental.engine.trajectory import Request, make_request
from compartmental.errors import CompartmentalError, ModelError, held_warnings


def keys_for(model: Core, name: str) -> list[Any]:
    """For a mapping by stratum: first the key that a name selects, and then every key."""
    labels = split_name(name)[1]
    every = [model.strata[axis_of(model.strata, [x], repr(name))].labels for x in labels]
    own = tuple(matched([x], among)[0] for x, among in zip(labels, every, strict=True))
    return [x[0] if len(x) == 1 else x for x in (own, *product(*every))]


def with_parameters_divided(model: Core, names: Iterable[Any], request: Request | None) -> Core:
    """The same model, in which a name such as "rate[old]" is a parameter of its own."""
    for name in names:
        is_part = isinstance(name, str) and name not in model and base_of(name) in model
        if is_part and isinstance(system_of(model).blueprint.select(base_of(name))[0], Parameter):
            model = _divided(model, name, request)
    return model


def _divided(model: Core, name: str, request: Request | None) -> Core:
    stem, keys = base_of(name), keys_for(model, name)[1:]
    with suppress(CompartmentalError), held_warnings():
        own = [model[block.name] for block in system_of(model).blueprint.settable(stem)]
        values = {x.name: model.by_stratum(dict.fromkeys(keys, x.value), None) for x in own}
        divided = model.with_values(values)
        if name in divided and not _is_shared(divided, stem) and run_alike(model, divided, request):
            return divided
    raise ModelError(
        f"{name!r} names a stratum that has no value of its own, and giving each stratum the value "
        f"of {stem!r} does not make the same model, as when it is an amount that they share. Give "
        f"them values first, as in cm.Strata(..., values={{{stem!r}: [...]}}), or name {stem!r}."
    )


def _is_shared(model: Core, stem: str) -> bool:
    """Whether a stratum gets only its share of the value that would be chosen for it."""
    blueprint = system_of(model).blueprint
    fluxes = [flow.formula for flow in blueprint.flows.values()]
    shared = [x for x in fluxes if any(isinstance(part, Share) for part in operations([x]))]
    return stem in map(base_of, blueprint.depends_on(shared))


def run_alike(model: Core, other: Core, request: Request | None) -> bool:
    """A fixed amount, such as a number of doses, means more once each stratum has all of it."""
    request = (request or make_request(1.0))._replace(tolerances=Tolerances(1e-9))
    one, two = run_of(model, request), run_of(other, request)
    for name in (*model.compartments, *model.observables):
        if not np.allclose(two[name], one[name], rtol=0, atol=1e-5 * np.abs(one[name]).max()):
            return False
    return True
