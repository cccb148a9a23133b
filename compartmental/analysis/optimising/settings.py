"""Settings of interventions that were given as numbers, by the names that `explore` gives them."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import attrs

from compartmental.analysis.exploring.replaying import check_replay, replayable, replayed
from compartmental.analysis.exploring.sliders import (
    kind_name,
    out_of_reach,
    setting_name,
    titles_of,
)
from compartmental.analysis.exploring.variants import WINDOW, Path, numbers_in, with_numbers
from compartmental.analysis.optimising.one_stratum import keys_for, run_alike
from compartmental.blocks.block import FrozenMap
from compartmental.blocks.expressions import Dated, Expression
from compartmental.blocks.names import base_of, join_name, split_name
from compartmental.blocks.traversal import quantities
from compartmental.core import Core
from compartmental.engine.trajectory import Request
from compartmental.errors import (
    CompartmentalError,
    ModelError,
    ModelWarning,
    held_warnings,
    listed,
    unknown_name,
    warn,
)


class Settings(NamedTuple):
    """Some numbers in the intervention at one place, which are to take one value.

    Attributes:
        spread: For a setting that was given as one value, that value in each stratum.
    """

    place: int
    paths: tuple[Path, ...]
    present: Any
    spread: tuple[tuple[Path, Mapping[Any, Any]], ...] = ()


def settings_called(model: Core, name: str, request: Request | None) -> Settings:
    titles, title = titles_of(model), name.partition(".")[0]
    if title not in titles and title in map(kind_name, model.interventions):
        raise out_of_reach()
    known = {
        setting_name(own, intervention, path): Settings(place, (path,), value)
        for place, (own, intervention) in enumerate(zip(titles, replayable(model), strict=True))
        for path, value in numbers_in(intervention, numbers.Real | Expression).items()
    }
    found = [each for own, each in known.items() if name in (own, base_of(own))]
    place = titles.index(title) if title in titles else None
    if not found and place is not None and (unset := _unset(model, place, name, request)):
        return unset
    if not found:
        blocks = [*model.parameters, *model.compartments]
        choices = [*map(base_of, blocks), *blocks, *known]
        raise ModelError(unknown_name("parameter, compartment or setting", name, choices))
    for each in found:
        if isinstance(each.present, Expression) and not isinstance(each.present, Dated):
            raise ModelError(f"{name!r} is set to {each.present}. Name that parameter instead.")
    if len({each.present for each in found}) > 1:
        warn(
            f"The choice of {name!r} is one value in place of several that differ. To keep them "
            f"apart, let over name each: {listed(x for x in known if base_of(x) == name)}. If one "
            "value is meant, first give them all the same.",
            ModelWarning,
        )
    return found[0]._replace(paths=tuple(each.paths[0] for each in found))


def _unset(model: Core, place: int, name: str, request: Request | None) -> Settings | None:
    """A setting that was left as None, or a stratum that has no value of its own."""
    intervention, (field, labels) = replayable(model)[place], split_name(name.partition(".")[2])
    if field not in [each.name for each in attrs.fields(type(intervention)) if each.init]:
        return None
    held = getattr(intervention, field)
    if held is None and not labels:
        return Settings(place, ((field,),), 0.0)
    if isinstance(held, Mapping) and labels:
        key = labels[0] if len(labels) == 1 else tuple(labels)
        return Settings(place, ((field, key),), None if (field,) in WINDOW else 0.0)
    if labels and (held is None or isinstance(held, numbers.Real | Expression)):
        if isinstance(held, Expression) and not isinstance(held, Dated):
            raise ModelError(
                f"{base_of(name)!r} is set to {held}. Name a stratum of that parameter instead, as "
                f"in {join_name(next(iter(quantities([held])), 'rate'), labels)!r}."
            )
        return _in_one_stratum(model, place, field, name, request)
    return None


def _in_one_stratum(
    model: Core, place: int, field: str, name: str, request: Request | None
) -> Settings:
    """The other strata keep the value, if that leaves the model as it was."""
    held = getattr(replayable(model)[place], field)
    held, (key, *keys) = 0.0 if held is None else held, keys_for(model, name)
    spread = (((field,), FrozenMap(dict.fromkeys(keys, held))),)
    settings = Settings(place, ((field, key),), held, spread)
    check_replay(model)
    try:
        with held_warnings():
            if run_alike(model, with_interventions(model, {settings: held}), request):
                return settings
        why = "Giving each stratum the one value does not make the same model."
    except (CompartmentalError, TypeError) as error:
        why = f"Giving each stratum the one value fails: {error}"
    raise ModelError(
        f"{name!r} names a stratum, but {field} was not given by stratum. Apply the intervention "
        f"after stratify, with a value for each stratum, as in {field}={{{key!r}: ..., ...}}. Or "
        f"name {base_of(name)!r}. {why}"
    )


def check_setting(model: Core, settings: Settings, value: float) -> None:
    """By the intervention's own rules. A start may lie beyond an end that is to move too."""
    paths = [path for path in settings.paths if path[0] not in ("start", "end")]
    values = dict[Path, Any](settings.spread) | dict.fromkeys(paths, value)
    with_numbers(replayable(model)[settings.place], values)


def with_interventions(model: Core, values: Mapping[Settings, Any]) -> Core:
    """The model as it would have been made with these settings."""
    if not values:
        return model
    said = check_replay(model)
    chosen = replayable(model)
    for at, each in enumerate(chosen):
        own = {s: x for s, x in values.items() if s.place == at}
        spread: dict[Path, Any] = {path: mapping for s in own for path, mapping in s.spread}
        chosen[at] = with_numbers(each, spread | {p: x for s, x in own.items() for p in s.paths})
    with held_warnings() as held:
        changed = replayed(model, chosen)
    for message, category in held:
        if message not in said:
            warn(message, category)
    return changed
