"""A value that differs by stratum, from a mapping by label."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from compartmental.blocks.bands import matched
from compartmental.blocks.expressions import Expression, Value, as_expression
from compartmental.blocks.marks import Pins, Setting
from compartmental.blocks.strata import Strata
from compartmental.errors import ModelError, listed


def by_stratum(
    strata: Mapping[str, Strata], values: Any, others: Value | None, what: str
) -> Expression:
    """A key is a label, or a tuple of labels from several stratifications.

    Args:
        others: The value in the strata that are not named. With None, all must be.
    """
    if not hasattr(values, "items") or not (given := dict(values.items())):
        raise ModelError(f"{what} must map the labels of strata to values, but got {values!r}.")
    pins = _pins(strata, list(given), what)
    if len(set(pins)) < len(pins):
        raise ModelError(f"{what} names one stratum twice, among {listed(given)}.")
    choices = [
        (each, as_expression(value, f"{what}, for {key!r},"))
        for each, (key, value) in zip(pins, given.items(), strict=True)
    ]
    if others is None:
        count = 1
        for axis, _ in pins[0]:
            count *= len(strata[axis].labels)
        if len(pins) < count:
            raise ModelError(f"{what} needs a value for every stratum, not only {listed(given)}.")
    result = choices[-1][1] if others is None else as_expression(others, what)
    for each, value in choices:
        result = Setting((each,), value, result)
    return result


def axis_of(strata: Mapping[str, Strata], keys: Sequence[Any], what: str) -> str:
    """The one stratification that has all these labels."""
    if not strata:
        raise ModelError(
            f"{what} is given by stratum, for {listed(keys)}, but the model has no strata. Call "
            "stratify first."
        )
    fitting = [axis for axis, each in strata.items() if None not in matched(keys, each.labels)]
    if len(fitting) > 1:
        raise ModelError(
            f"{what} is given for {listed(keys)}, which could be strata of {listed(fitting)}. "
            "Give those stratifications different labels."
        )
    if not fitting:
        known = "; ".join(f"{axis!r} has {listed(each.labels)}" for axis, each in strata.items())
        raise ModelError(
            f"{what} is given for {listed(keys)}, but no stratification has all of those: {known}."
        )
    return fitting[0]


def _pins(strata: Mapping[str, Strata], keys: Sequence[Any], what: str) -> list[Pins]:
    cells = [key if isinstance(key, tuple) else (key,) for key in keys]
    if len(set(map(len, cells))) > 1 or not cells[0]:
        raise ModelError(f"{what} must have as many labels in each key, but got {listed(keys)}.")
    columns = {}
    for column in zip(*cells, strict=True):
        distinct = list(dict.fromkeys(column))
        if (axis := axis_of(strata, distinct, what)) in columns:
            raise ModelError(f"{what} has two labels of {axis!r} in one key: {listed(keys)}.")
        own = dict(zip(distinct, matched(distinct, strata[axis].labels), strict=True))
        columns[axis] = [(axis, str(own[each])) for each in column]
    return list(zip(*columns.values(), strict=True))
