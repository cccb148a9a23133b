"""A model at any settings of its interventions, with as little compiling as can be."""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any, NamedTuple

import attrs
import numpy as np

from compartmental.analysis.exploring.replaying import check_replay, replayable, replayed
from compartmental.blocks.block import RECORD
from compartmental.blocks.quantities import NON_NEGATIVE, UNBOUNDED, Parameter
from compartmental.core import Core, run_of
from compartmental.engine.trajectory import Request
from compartmental.errors import CompartmentalError, held_warnings, warn
from compartmental.intervention import Intervention

Path = tuple[Any, ...]
"""The field of an intervention, and then any keys or places within it."""
WINDOW = (("start",), ("end",))


class Setting(NamedTuple):
    """One number in the intervention at a place. With no path, whether that one is on."""

    place: int
    path: Path = ()


Settings = Mapping[Setting, Any]
_Shape = tuple[tuple[Setting, Any], ...]
_FREE = "free"


@attrs.frozen(order=False, eq=False)
class _StandIn(Parameter):
    """Takes the place of a number, and notes each number that `apply` tests it against."""

    tested: set[float] = attrs.field(factory=set, kw_only=True, metadata=RECORD)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, numbers.Real):
            self.tested.add(float(other))
        return isinstance(other, _StandIn) and (self.name, self.value) == (other.name, other.value)

    def __hash__(self) -> int:
        return hash(self.name)


def numbers_in(intervention: Intervention, kind: Any = numbers.Real) -> dict[Path, Any]:
    """Its settings of a kind, and then its window, in which None is an open end."""

    def within(value: Any, path: Path) -> Iterator[tuple[Path, Any]]:
        if isinstance(value, Mapping | tuple | list):
            for key, item in value.items() if isinstance(value, Mapping) else enumerate(value):
                yield from within(item, (*path, key))
        elif (isinstance(value, kind) and not isinstance(value, bool)) or (
            value is None and path in WINDOW
        ):
            yield path, value

    names = [field.name for field in attrs.fields(type(intervention)) if field.init]
    names.sort(key=lambda name: (name,) in WINDOW)
    return {path: x for name in names for path, x in within(getattr(intervention, name), (name,))}


def with_numbers(intervention: Intervention, values: Mapping[Path, Any]) -> Intervention:
    """A new one, which has been through its own checks."""

    def put(old: Any, path: Path, value: Any) -> Any:
        if not path:
            return value
        new: Any = dict(old) if isinstance(old, Mapping) else list(old)
        new[path[0]] = put(old[path[0]], path[1:], value) if path[1:] else value
        return tuple(new) if isinstance(old, tuple) else new

    fields, changed = attrs.fields_dict(type(intervention)), dict[str, Any]()
    for (name, *rest), value in values.items():
        alias = fields[name].alias or name
        changed[alias] = put(changed.get(alias, getattr(intervention, name)), tuple(rest), value)
    return attrs.evolve(intervention, **changed) if changed else intervention


class Variants:
    """Gives the model for some settings, as it would be made by hand or in a form for speed.

    The quick form has a parameter in the place of each number, so that one compiled model serves
    them all. It is used only for an intervention that gives the same run with either.
    """

    def __init__(self, model: Core, request: Request, settings: Settings) -> None:
        self._model, self._request, self._first = model, request, settings
        self._interventions = replayable(model)
        self._said = check_replay(model) if settings else []
        self._stand_ins = {
            setting: _StandIn(model.unused_name(self._title(setting, at)), x or 0, bounds=bounds)
            for at, (setting, x) in enumerate(settings.items())
            if setting.path
            for bounds in [
                NON_NEGATIVE if (x or 0) >= 0 and setting.path[:1] not in WINDOW else UNBOUNDED
            ]
        }
        self._shaped = lru_cache(maxsize=32)(self._with_shape)
        self._free = set(self._stand_ins)
        if self._free and not self._agrees():
            self._free = set()
            for setting in self._stand_ins:
                self._free.add(setting)
                if not self._agrees():
                    self._free.remove(setting)

    def by_hand(self, settings: Settings) -> Core:
        return self._model if settings == self._first else self._made(settings)

    def _made(self, settings: Settings) -> Core:
        chosen = self._chosen(settings)
        off = {s.place for s, is_on in settings.items() if not (s.path or is_on)}
        with suppress(*[CompartmentalError] * bool(off)):
            kept = [None if at in off else each for at, each in enumerate(chosen)]
            return replayed(self._model, kept)
        # A later edit needs a block of one that is off, so that one stays, and never begins.
        for at in off:
            chosen[at] = attrs.evolve(chosen[at], start=0, end=0)
        return replayed(self._model, chosen)

    def quick(self, settings: Settings) -> Core:
        self._chosen(settings)  # which refuses what an intervention would not take
        with suppress(
            Exception
        ):  # if the numbers themselves fail, their message is the one to show
            return self._quick(settings)
        return self.by_hand(settings)

    def _quick(self, settings: Settings) -> Core:
        shape = None
        while shape != (shape := self._shape_of(settings)):  # making it may bring new tests
            model, warnings = self._shaped(shape)
        for message, category in warnings:
            if message not in self._said:
                warn(message, category)
        values = {self._stand_ins[s].name: settings[s] for s, x in shape or () if x is _FREE}
        return model.with_values({name: x for name, x in values.items() if name in model})

    def _shape_of(self, settings: Settings) -> _Shape:
        def is_free(setting: Setting, x: Any) -> bool:
            if setting not in self._free or x is None:
                return False
            stand_in = self._stand_ins[setting]
            return x >= stand_in.bounds[0] and x not in stand_in.tested

        return tuple((s, _FREE if is_free(s, x) else x) for s, x in settings.items())

    def _with_shape(self, shape: _Shape) -> tuple[Core, list[tuple[str, type[Warning]]]]:
        with held_warnings() as held:
            settings = {s: self._stand_ins[s] if x is _FREE else x for s, x in shape}
            model = self._made(settings) if settings else self._model
        return model, held

    def _chosen(self, settings: Settings) -> list[Intervention]:
        return [
            with_numbers(each, {s.path: x for s, x in settings.items() if s.path and s.place == at})
            for at, each in enumerate(self._interventions)
        ]

    def _agrees(self) -> bool:
        """Whether the stand-ins give the model's own run. Users' code may fail in any way."""
        with suppress(Exception), held_warnings():
            models = self._quick(self._first), self._model
            quick, own = (run_of(model, self._request).states for model in models)
            slack = 1e-5 * np.abs(own).max(axis=0)
            return quick.shape == own.shape and bool((np.abs(quick - own) <= slack).all())
        return False

    def _title(self, setting: Setting, number: int) -> str:
        kind = type(self._interventions[setting.place]).__name__
        return f"{setting.path[0]} of {kind} (slider {number})"
