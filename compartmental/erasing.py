"""Where an analysis gives one value to a parameter whose strata had different ones.

`with_values` does not ask here: it says outright that one value is meant.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping

from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.core import Core, given_of, settling_of, system_of
from compartmental.errors import ModelWarning, warn


def warn_of_erasure(model: Core, names: Collection[str], subject: str, verb: str) -> list[str]:
    """For the names that an analysis sets together. Gives the warnings, for its result to list."""
    messages = [
        f"{subject} {erasure(name, erased, verb)}"
        for name in names
        if can_set(model, name) and (erased := unequal_values(model, name, beside=names))
    ]
    for message in messages:
        warn(message, ModelWarning)
    return messages


def unequal_values(model: Core, name: str, beside: Iterable[str] = ()) -> dict[str, float]:
    """Those of a parameter's strata, if they differ, but for any that a narrower name sets."""
    settable = system_of(model).blueprint.settable
    if len(blocks := settable(name)) == 1 or not isinstance(blocks[0], Parameter):
        return {}
    groups = [settable(x) for x in beside if base_of(x) == base_of(name) and can_set(model, x)]
    apart = {block.name for group in groups if len(group) < len(blocks) for block in group}
    values = {x: value for x, value in stated(model, name).items() if x not in apart}
    return {} if are_alike(values, {name: next(iter(values.values()), 0.0)}) else values


def erasure(name: str, values: Mapping[str, float], verb: str) -> str:
    """The end of a warning that one value takes the place of several."""
    low, high = (pick(values, key=values.__getitem__) for pick in (min, max))
    return (
        f"{name!r} is one value for all its strata, which erases their differences: {low!r} is "
        f"{values[low]:.6g} and {high!r} is {values[high]:.6g}. To keep them apart, {verb} each, "
        f"such as {low!r}. To keep their ratios, stratify with scale={{{base_of(name)!r}: [...]}} "
        f"in place of values=. If one value is meant, first give the model "
        f"with_values({{{name!r}: {values[high]:.6g}}})."
    )


def can_set(model: Core, name: str) -> bool:
    blueprint = system_of(model).blueprint
    return name in model and isinstance(blueprint.select(name)[0], Parameter | Compartment)


def stated(model: Core, name: str) -> dict[str, float]:
    """The numbers that setting a name would replace."""
    system, given = system_of(model), given_of(model)
    blocks = system.blueprint.settable(name)
    if isinstance(blocks[0], Parameter):
        values = system.parameter_values(given)
        return {block.name: values[block.name] for block in blocks}
    state = system.initial_state(given)
    amounts = [state[system.position[block.name]] for block in blocks]
    found = {name: math.fsum(amounts)}
    if blocks[0].name in system.blueprint.levels:
        found = {block.name: amount for block, amount in zip(blocks, amounts, strict=True)}
    for selector, amount in getattr(settling_of(model), "then", {}).items():
        if set(blocks) & set(system.blueprint.settable(selector)):
            found[f"{selector} once settled"] = amount
    return found


def are_alike(a: Mapping[str, float], b: Mapping[str, float]) -> bool:
    """Where the strata differ, only one value throughout is the same."""
    pairs = [(x, y) for n, x in a.items() for m, y in b.items() if n == m or a.keys() != b.keys()]
    return all(math.isclose(x, y, rel_tol=1e-12) for x, y in pairs)
