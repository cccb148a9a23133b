"""A table of draws, and which of its columns each scenario takes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmental.blocks.block import name_of
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment
from compartmental.core import Core, system_of
from compartmental.equations.evaluation import Array
from compartmental.equations.system import check_value
from compartmental.erasing import are_alike, can_set, erasure, stated, unequal_values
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
        having = {title: model for title, model in scenarios.items() if can_set(model, name)}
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


def _refuse_to_overwrite(name: str, scenarios: Mapping[str, Core]) -> None:
    (first, baseline), *others = scenarios.items()
    for title, model in others:
        if not are_alike(stated(baseline, name), stated(model, name)):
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
