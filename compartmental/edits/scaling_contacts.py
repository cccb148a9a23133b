"""Scaling contacts. A factor goes into the matrix, so every infection meets it, now or later."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any, cast

from compartmental.blocks.bands import matched
from compartmental.blocks.block import Block, FrozenMap, altered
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
from compartmental.blocks.marks import Contact, Factor, Within, names_in, pinned, whole_of
from compartmental.blocks.quantities import Observable
from compartmental.blocks.strata import Matrix, Strata, factors_by_stratum, summed
from compartmental.blocks.traversal import Substitution, operations, quantities
from compartmental.edits.adding import joined
from compartmental.edits.contacts import Contacts
from compartmental.edits.joining import Joiner
from compartmental.edits.labelled import Labelled
from compartmental.edits.mixing import contact_terms
from compartmental.edits.outputs import warn_of_formulae
from compartmental.edits.per_head import Marks, Unmarking
from compartmental.edits.recipe import Recipe, Split
from compartmental.errors import ModelError, listed, unknown_name
from compartmental.network.blueprint import Blueprint
from compartmental.network.graph import populations
from compartmental.network.linking import link, transform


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
        if len(mixed) != 1 or _not_by_contact(joiner, mixed[0]):
            return _in_each_infection(joiner, _marked(joiner, factor))
    split = _chosen(splits, strata, factor, settings)
    assert split.mixing is not None
    assert split.strata is not None
    if (strata is None or joiner.recipe.acting) and (others := _not_by_contact(joiner, split)):
        joiner.recipe.warn(
            f"The matrix of {split.axis!r} also carries infection from another population, such as "
            f"a vector or a reservoir, so this scales {listed(others)} too. If that is meant, "
            f"write model.scale_contacts({split.axis!r}, ...). If not, use model.scale."
        )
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
        fitting = every = {axis: split.strata for axis, split in splits.items() if split.strata}
        for kept in (
            [axis for axis in fitting if splits[axis].mixing],
            [axis for axis in fitting if splits[axis].settings.keys() & set(settings)],
        ):
            fitting = {axis: fitting[axis] for axis in kept if axis in fitting} or fitting
        if hasattr(factor, "items"):
            keys, what = list(factor.keys()), "The factor for contacts"
            has_them = any(None not in matched(keys, each.labels) for each in fitting.values())
            if (strata := axis_of(fitting if has_them else every, keys, what)) not in fitting:
                raise ModelError(
                    f"{what} is given by {strata!r}, but the matrix is that of {listed(fitting)}. "
                    f"Stratify by {strata!r} last, and write model.scale_contacts("
                    f"{next(iter(fitting))!r}, model.by_stratum({{{keys[0]!r}: 0.5}}, others=1), "
                    "setting=...)."
                )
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


def _not_by_contact(joiner: Joiner, split: Split) -> list[str]:
    """The infections that go through a matrix, and that another population drives."""
    contacts, groups = Contacts(joiner.base), populations(joiner.base)
    divided = {name for name, c in joiner.base.compartments.items() if c.infected}
    divided = set(filter(split.divides, divided))
    return [
        name
        for name, (_, source, rate) in contacts.forces.items()
        if split.divides(own := whole_of(source).name)
        and contacts.drivers.finder(divided - groups[own])(rate)
    ]


def _with_exposures(base: Blueprint, contacts: Contacts, factor: Value) -> dict[str, Block]:
    """Whatever else holds a force of infection, with the factor wherever a matrix would act."""
    # The factor may hold blocks that the model does not have yet.
    held = Blueprint(quantities([factor]).values()).blocks
    groups = populations(base)
    kept = base.depends_on(cast(Expression, held[name]) for name in held if name in base.blocks)
    scaled: list[Expression] = []

    class Scaling(Unmarking):
        def visit(self, x: Expression) -> Expression:
            if not isinstance(x, Contact):
                return super().visit(x)
            met, rest = contact_terms(rate := self(x.args[0]), contacts.drivers, groups[x.tag])
            scaled.extend([] if met is ZERO else [x])
            return rate if met is ZERO else factor * met + rest

    marked = contacts.marked(base.blocks.values(), mixing=False, shedding=False)
    found: dict[str, Block] = {}
    for block in Marks(base, contacts).on(marked) if base.levels else marked:
        if block.name not in contacts.forces and block.name not in kept:
            scaled.clear()
            new = transform(block, Scaling())
            found |= {block.name: new} if scaled else {}
    return found


class _AsItWas(Substitution):
    """Writes out the observables that change, so that a force which uses one is scaled once."""

    def __init__(self, changed: Container[str]) -> None:
        super().__init__(lambda leaf: leaf)
        self._changed = changed

    def visit(self, x: Expression) -> Expression:
        if isinstance(x, Observable):
            inner = self(x.expression)
            return x if inner is x.expression and x.name not in self._changed else inner
        return x if isinstance(x, Factor) else super().visit(x)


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
    if not (others := _with_exposures(base, contacts, factor)):
        warn_of_formulae(joiner.recipe, [base.flows[name] for name in changed])
        return joined(joiner, (base.blocks | changed).values())
    blocks, plain = base.blocks | changed | others, _AsItWas(others)
    blocks |= {name: transform(blocks[name], plain) for name in contacts.forces}
    return joined(joiner, link(blocks).blocks.values())
