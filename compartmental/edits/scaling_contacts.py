"""Scaling contacts. A factor goes into the matrix, so every infection meets it, now or later."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.by_stratum import axis_of
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Constant,
    Expression,
    Value,
    as_expression,
    product,
)
from compartmental.blocks.flows import times_heads
from compartmental.blocks.marks import Factor, Within, names_in, pinned, whole_of
from compartmental.blocks.strata import Matrix, Strata, factors_by_stratum, summed
from compartmental.blocks.traversal import operations, quantities
from compartmental.edits.adding import joined
from compartmental.edits.contacts import Contacts
from compartmental.edits.joining import Joiner
from compartmental.edits.labelled import Labelled
from compartmental.edits.mixing import contact_terms
from compartmental.edits.outputs import warn_of_formulae
from compartmental.edits.recipe import Recipe, Split
from compartmental.errors import ModelError, listed, unknown_name
from compartmental.network.graph import populations


def scale_contacts(joiner: Joiner, strata: object, factor: Any, setting: object) -> Recipe:
    settings = () if setting is None else names_in(setting)
    if setting is not None and not settings:
        raise ModelError("scale_contacts needs at least one setting, but got an empty list.")
    if is_uniform := not hasattr(factor, "__len__"):
        factor = as_expression(factor, "The factor for contacts")
        if isinstance(factor, Constant) and factor.value < 0:
            raise ModelError(f"The factor for contacts cannot be negative: {factor}.")
    splits = {split.axis: split for split in joiner.recipe.splits if split.strata is not None}
    if strata is None and is_uniform and not settings:
        mixed = [split for split in splits.values() if split.mixing]
        if len(mixed) != 1:
            return _in_each_infection(joiner, _marked(joiner, factor))
    split = _chosen(splits, strata, factor, settings)
    assert split.mixing is not None
    assert split.strata is not None
    columns: list[Value]
    if is_uniform:
        rows, columns = [_marked(joiner, factor)] * len(split.labels), [1.0] * len(split.labels)
    else:
        own = factors_by_stratum(split.strata, factor, "factors for the contacts")
        rows = columns = [
            _marked(joiner, k, (split.axis, label))
            for label, k in zip(split.labels, own, strict=True)
        ]
    if settings:
        layers = {name: _scaled(split.settings[name], rows, columns) for name in settings}
    else:
        layers = {name: _scaled(layer, rows, columns) for name, layer in split.settings.items()}
    layers = FrozenMap({**split.settings, **layers})
    mixing = summed(layers.values()) if settings else _scaled(split.mixing, rows, columns)
    changed = altered(split, mixing=mixing, settings=layers)
    return joined(joiner, (joiner.base.blocks | {split.name: changed}).values())


def _chosen(splits: dict[str, Split], strata: Any, factor: Any, settings: Sequence[str]) -> Split:
    """The strata that are named, or else the only ones that the other arguments fit."""
    if strata is None:
        fitting = {axis: split.strata for axis, split in splits.items() if split.strata}
        for kept in (
            [axis for axis in fitting if splits[axis].mixing],
            [axis for axis in fitting if splits[axis].settings.keys() & set(settings)],
        ):
            fitting = {axis: fitting[axis] for axis in kept if axis in fitting} or fitting
        if hasattr(factor, "items"):
            strata = axis_of(fitting, list(factor.keys()), "The factor for contacts")
        elif len(fitting) == 1:
            [strata] = fitting
        elif fitting:
            raise ModelError(f"Say whose contacts to scale: those of {listed(fitting)}.")
    if not splits:
        raise ModelError(
            "The model has no strata, and so no contact matrix to scale. Call stratify first, "
            "with mixing=."
        )
    name = strata.name if isinstance(strata, Strata) else strata
    if not isinstance(name, str) or name not in splits:
        raise ModelError(unknown_name("stratification", name, splits))
    if not (split := splits[name]).mixing:
        raise ModelError(
            f"The strata {name!r} have no contact matrix to scale. Give them one with mixing=, "
            "or scale the infections with model.scale."
        )
    for setting in settings:
        if setting not in split.settings:
            problem = unknown_name(f"setting of {name!r}", setting, split.settings)
            how = ' Give a matrix for each, as in mixing={"home": H, "school": K}.'
            raise ModelError(problem + how * (not split.settings))
    return split


def _marked(joiner: Joiner, factor: Value, *pins: tuple[str, str]) -> Value:
    """A stratum's factor has that stratum's values, in its column as in its row."""
    if as_expression(factor) == ONE:
        return 1.0
    adopted = Labelled(joiner.base).expression(joiner.expression(factor), "contacts")
    mark = Factor(joiner.recipe.acting, as_expression(adopted))
    varies = quantities([mark]) or any(isinstance(x, Within) for x in operations([mark]))
    return pinned(pins, mark) if varies else mark


def _scaled(matrix: Matrix, rows: Sequence[Value], columns: Sequence[Value]) -> Matrix:
    return tuple(
        tuple(
            x if x == 0.0 or own == other == 1.0 else product([x, own, other])
            for other, x in zip(columns, row, strict=True)
        )
        for own, row in zip(rows, matrix, strict=True)
    )


def _in_each_infection(joiner: Joiner, factor: Value) -> Recipe:
    """With no matrix: the terms of each force that the infected of the same population drive."""
    base, contacts = joiner.base, Contacts(joiner.base)
    groups, changed = populations(base), {}
    for name, (flow, source, rate) in contacts.forces.items():
        met, rest = contact_terms(rate, contacts.drivers, groups[whole_of(source).name])
        if met is not ZERO:
            own = base.flows[name]
            formula: Expression = (
                own._times(as_expression(factor))
                if rest is ZERO
                else times_heads(factor * met + rest, [source])
            )
            changed[name] = altered(own if rest is ZERO else flow, formula=formula)
    if not changed:
        raise ModelError(
            "The model has no contacts to scale: no infection is driven by the infected of its "
            "own population. For a vector or a reservoir, use model.scale."
        )
    warn_of_formulae(joiner.recipe, [base.flows[name] for name in changed])
    return joined(joiner, (base.blocks | changed).values())
