"""A table of draws, and which of its columns each scenario takes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.blocks.block import name_of
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.core import Core, given_of, settling_of, system_of
from compartmental.equations.evaluation import Array
from compartmental.equations.system import check_value
from compartmental.errors import ModelError, ModelWarning, listed, unknown_name, warn

if TYPE_CHECKING:
    import pandas as pd


def read_draws(draws: Any) -> pd.DataFrame:
    """From a posterior, a table, a mapping of arrays or a list of rows."""
    import pandas as pd

    given = draws if isinstance(draws, pd.DataFrame) else getattr(draws, "draws", draws)
    try:
        if isinstance(given, Mapping):
            given = {name_of(name): np.asarray(column) for name, column in given.items()}
        table = given if isinstance(given, pd.DataFrame) else pd.DataFrame(given)
    except (TypeError, ValueError):
        table = pd.DataFrame()
    if table.empty or not table.columns.is_unique:
        raise ModelError(
            "draws must be a posterior, a DataFrame or {name: values}, with one column for each "
            f"name and all of one length, but got {draws!r:.200}."
        )
    written = table.attrs.get("written", {})  # read_table lowers the case
    return table.rename(columns=lambda name: str(written.get(name, name)))


def columns_by_scenario(
    table: pd.DataFrame, scenarios: Mapping[str, Core]
) -> dict[str, dict[str, Array]]:
    """A column goes to each scenario that has a value of that name."""
    found: dict[str, dict[str, Array]] = {title: {} for title in scenarios}
    unused = []
    for name, column in table.items():
        having = {title: model for title, model in scenarios.items() if _can_set(model, name)}
        if not having:
            unused += [name] * (name not in table.attrs.get("noise", ()))
            continue
        if column.dtype.kind not in "iuf":
            raise ModelError(f"The draws of {name!r} must be numbers, but are {column.dtype}.")
        values = column.to_numpy(float, na_value=np.nan)
        _refuse_to_overwrite(name, having)
        if kept := [x for x in scenarios if x not in having and base_of(name) in scenarios[x]]:
            warn(
                f"The draws of {name!r} do not reach {listed(kept)}, whose {base_of(name)!r} has "
                "no such value to set. Give every scenario the same strata and parameters.",
                ModelWarning,
            )
        for title, model in having.items():
            for block in system_of(model).blueprint.settable(name):
                check_value(block, float(values.min()))
                check_value(block, float(values.max()))
            found[title][name] = values
        for model in having.values():
            erased = unequal_values(model, name, beside=table.columns)
            # A posterior that was fitted with one value in place of these very ones means it.
            if not erased.items() <= table.attrs.get("replaced", {}).items():
                warn(f"Each draw of {erasure(name, erased, 'give a column to')}", ModelWarning)
                break
    if unused or not any(found.values()):
        known = [base_of(x) for model in scenarios.values() for x in system_of(model).slot]
        hint = unknown_name("parameter or compartment", (unused or table.columns)[0], known)
        if not any(found.values()):
            raise ModelError(f"No scenario has any of the drawn values. {hint}")
        warn(
            f"The draws of {listed(unused)} are not used. {hint} If that is meant, give "
            f"draws.drop(columns={unused}).",
            ModelWarning,
        )
    return found


def unequal_values(model: Core, name: str, beside: Iterable[str] = ()) -> dict[str, float]:
    """Those of a parameter's strata, if they differ, but for any that a narrower name sets."""
    settable = system_of(model).blueprint.settable
    if len(blocks := settable(name)) == 1 or not isinstance(blocks[0], Parameter):
        return {}
    groups = [settable(x) for x in beside if base_of(x) == base_of(name) and _can_set(model, x)]
    apart = {block.name for group in groups if len(group) < len(blocks) for block in group}
    values = {x: value for x, value in _stated(model, name).items() if x not in apart}
    return {} if _are_alike(values, {name: next(iter(values.values()), 0.0)}) else values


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


def _can_set(model: Core, name: str) -> bool:
    blueprint = system_of(model).blueprint
    return name in model and isinstance(blueprint.select(name)[0], Parameter | Compartment)


def _refuse_to_overwrite(name: str, scenarios: Mapping[str, Core]) -> None:
    (first, baseline), *others = scenarios.items()
    for title, model in others:
        if not _are_alike(_stated(baseline, name), _stated(model, name)):
            is_amount = isinstance(system_of(model).blueprint.select(name)[0], Compartment)
            instead = (
                "with an Event at the start"
                if is_amount
                else f"as a factor, as in model.scale({name!r}, 0.5)"
            )
            raise ModelError(
                f"The scenarios {first!r} and {title!r} differ in {name!r}, and its draws would "
                f"overwrite that difference. Write the change {instead}. Or, to keep each "
                f"scenario's own value, give draws.drop(columns={name!r})."
            )


def _stated(model: Core, name: str) -> dict[str, float]:
    """The numbers that a draw would replace."""
    system, given = system_of(model), given_of(model)
    blocks = system.blueprint.settable(name)
    if isinstance(blocks[0], Parameter):
        values = system.parameter_values(given)
        return {block.name: values[block.name] for block in blocks}
    state = system.initial_state(given)
    amounts = [state[system.position[block.name]] for block in blocks]
    stated = {name: math.fsum(amounts)}
    if blocks[0].name in system.blueprint.levels:
        stated = {block.name: amount for block, amount in zip(blocks, amounts, strict=True)}
    for selector, amount in getattr(settling_of(model), "then", {}).items():
        if set(blocks) & set(system.blueprint.settable(selector)):
            stated[f"{selector} once settled"] = amount
    return stated


def _are_alike(a: Mapping[str, float], b: Mapping[str, float]) -> bool:
    """Where the strata differ, only one value throughout is the same."""
    pairs = [(x, y) for n, x in a.items() for m, y in b.items() if n == m or a.keys() != b.keys()]
    return all(math.isclose(x, y, rel_tol=1e-12) for x, y in pairs)
