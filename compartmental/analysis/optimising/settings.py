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
from compartmental.blocks.expressions import Dated, Expression
from compartmental.blocks.names import base_of, split_name
from compartmental.core import Core
from compartmental.errors import ModelError, held_warnings, unknown_name, warn


class Settings(NamedTuple):
    """Some numbers in the intervention at one place, which are to take one value."""

    place: int
    paths: tuple[Path, ...]
    present: Any


def settings_called(model: Core, name: str) -> Settings:
    titles, title = titles_of(model), name.partition(".")[0]
    if title not in titles and title in map(kind_name, model.interventions):
        raise out_of_reach()
    known = {
        setting_name(own, intervention, path): Settings(place, (path,), value)
        for place, (own, intervention) in enumerate(zip(titles, replayable(model), strict=True))
        for path, value in numbers_in(intervention, numbers.Real | Expression).items()
    }
    found = [each for own, each in known.items() if name in (own, base_of(own))]
    if not found and title in titles and (unset := _unset(model, titles.index(title), name)):
        return unset
    if not found:
        blocks = [*model.parameters, *model.compartments]
        choices = [*map(base_of, blocks), *blocks, *known]
        raise ModelError(unknown_name("parameter, compartment or setting", name, choices))
    for each in found:
        if isinstance(each.present, Expression) and not isinstance(each.present, Dated):
            raise ModelError(f"{name!r} is set to {each.present}. Name that parameter instead.")
    return found[0]._replace(paths=tuple(each.paths[0] for each in found))


def _unset(model: Core, place: int, name: str) -> Settings | None:
    """A setting that was left as None, or a stratum that its mapping leaves out."""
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
        raise ModelError(
            f"{name!r} names a stratum, but {field} was not given by stratum. Give it as a "
            f"mapping, such as {field}={{{labels[0]!r}: 0.1}}, or name {base_of(name)!r}."
        )
    return None


def check_setting(model: Core, settings: Settings, value: float) -> None:
    """By the intervention's own rules. A start may lie beyond an end that is to move too."""
    paths = [path for path in settings.paths if path[0] not in ("start", "end")]
    with_numbers(replayable(model)[settings.place], dict.fromkeys(paths, value))


def with_interventions(model: Core, values: Mapping[Settings, Any]) -> Core:
    """The model as it would have been made with these settings."""
    if not values:
        return model
    said = check_replay(model)
    chosen = [
        with_numbers(each, {p: x for s, x in values.items() if s.place == at for p in s.paths})
        for at, each in enumerate(replayable(model))
    ]
    with held_warnings() as held:
        changed = replayed(model, chosen)
    for message, category in held:
        if message not in said:
            warn(message, category)
    return changed
