"""Applying interventions, so that the model knows what each of them did."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import attrs

from compartmental.blocks.block import altered
from compartmental.blocks.by_stratum import by_stratum
from compartmental.blocks.expressions import Expression
from compartmental.blocks.traversal import operations
from compartmental.core import Core, M, calendar_of, recipe_of, with_recipe
from compartmental.edits.add_compartment import with_settings_joined
from compartmental.edits.dating import Dating
from compartmental.edits.recipe import Applied, InterventionRecord
from compartmental.errors import ModelError
from compartmental.intervention import Intervention, fields_by_stratum
from compartmental.network.terms import Forms
from compartmental.settled import warn_if_start_moves
from compartmental.windows import check_window_is_given, warn_of_unused_window


def applied(model: M, interventions: Iterable[Any], first: Core | None = None) -> M:
    """`first` is the model that the settings were written for, if not this one."""
    first = model if first is None else first
    for each in interventions:
        if isinstance(each, list | tuple):
            model = applied(model, each, first)
        elif isinstance(each, Intervention):
            model = _with_intervention(model, each, first)
        else:
            raise ModelError(f"apply takes instances of Intervention, but got {each!r}.")
    return model


def _with_intervention(model: M, intervention: Intervention, first: Core) -> M:
    """One that another applies as part of its work counts as that other."""
    before = recipe_of(model)
    use = before.acting or Applied(intervention)
    intervention = _on_calendar(_with_expressions(intervention, model), model)
    try:
        changed: M = intervention.apply(with_recipe(model, attrs.evolve(before, acting=use)))
    except (ModelError, TypeError) as error:
        if not (before.acting or before.quiet):
            check_window_is_given(intervention, model, error)
        if not before.acting and isinstance(error, ModelError):
            error.args = (f"{error}{_defaults_named(intervention, str(error))}",)
        raise
    if not isinstance(changed, Core):
        raise ModelError(f"{type(intervention).__name__}.apply must return the new model.")
    if not before.quiet:
        warn_of_unused_window(intervention, model, changed)
    after = recipe_of(changed)
    uses = tuple(
        dict.fromkeys((*before.applied, *after.applied, *([] if before.acting else [use])))
    )
    changed = with_recipe(changed, attrs.evolve(after, acting=before.acting, applied=uses))
    old = recipe_of(first).base.blocks
    if not before.acting and after.copies.keys() - old.keys() and (sums := _sums(intervention)):
        changed = changed._edited(lambda joiner: with_settings_joined(joiner, sums, old))
    if not (before.acting or before.quiet):
        warn_if_start_moves(intervention, model, changed)
    return changed


def _defaults_named(intervention: Intervention, message: str) -> str:
    """An error about a name that the user never wrote must say which setting holds it."""
    for field in attrs.fields(type(intervention)):
        value = getattr(intervention, field.name, None)
        names = value if isinstance(value, tuple) else [value]
        is_named = any(isinstance(name, str) and repr(name) in message for name in names)
        if is_named and value == field.default:
            return (
                f" {type(intervention).__name__} has {field.alias}={value!r} by default: give "
                f"{field.alias}= for this model."
            )
    return ""


def _on_calendar(intervention: Intervention, model: Core) -> Intervention:
    """So that `apply` finds a number for a start or an end that is a date."""
    dating, ends = (
        Dating(calendar_of(model)),
        {"start": intervention.start, "end": intervention.end},
    )
    dated = {name: dating(time) for name, time in ends.items() if isinstance(time, Expression)}
    return altered(intervention, **dated) if dated else intervention


def _sums(intervention: Intervention) -> list[Expression]:
    """The settings that add up compartments."""
    given = [getattr(intervention, field.name, None) for field in attrs.fields(type(intervention))]
    values = [x for each in given for x in (each.values() if isinstance(each, Mapping) else [each])]
    return [
        x
        for x in values
        if isinstance(x, Expression)
        and any(part.op == "add" and Forms().of_amounts(part) for part in operations([x]))
    ]


def _with_expressions(intervention: Intervention, model: Core) -> Intervention:
    """With an expression for each setting that was given by stratum."""
    settings = {}
    for field in fields_by_stratum(intervention):
        others: Any = field.default
        others = others if isinstance(others, int | float | Expression) else 0.0
        given = getattr(intervention, field.name)
        if field.metadata.get("every_stratum"):
            others = next(iter(given.values()), 0) if _reaches_only(intervention, given) else None
        settings[field.name] = by_stratum(
            model.strata,
            given,
            others,
            f"The {field.name} of {type(intervention).__name__}",
        )
    return altered(intervention, **settings) if settings else intervention


def _reaches_only(intervention: Intervention, labels: Mapping[Any, Any]) -> bool:
    """Whether the fields that say who is reached, such as a coverage, leave out all others."""
    fields = [field for field in attrs.fields(type(intervention)) if field.metadata.get("reach")]
    reach = [x for field in fields if (x := getattr(intervention, field.name)) is not None]
    return bool(reach) and all(isinstance(x, Mapping) and x.keys() <= labels.keys() for x in reach)


def revived(record: InterventionRecord) -> Any:
    """The intervention itself, if its class is loaded or registered. Nothing else is imported."""
    from importlib import metadata

    for point in metadata.entry_points(group="compartmental.interventions"):
        if record.kind.startswith(point.module) and record.kind.endswith(f".{point.attr}"):
            with suppress(Exception):
                point.load()
    kinds: list[type] = [Intervention]
    for kind in kinds:
        kinds += kind.__subclasses__()
    for kind in kinds[::-1]:
        if f"{kind.__module__}.{kind.__qualname__}" == record.kind:
            with suppress(Exception):
                return kind(**record.settings)
    return record
