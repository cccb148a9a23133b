"""The base class of interventions."""

from __future__ import annotations

import re
from typing import Any

import attrs

from compartmental.blocks.block import DeclaredByFields, FrozenMap
from compartmental.blocks.expressions import ONE, Dated, Expression, Value, t
from compartmental.blocks.functions import where
from compartmental.blocks.quantities import as_time
from compartmental.errors import ModelError

_ONE_VALUE = re.compile(r"((\w+\.)*(Value|Expression|float|None)( \| |$))+")
_FOR_ALL = {"every_stratum": True}


def _time(value: Any) -> Any:
    if hasattr(value, "items"):
        return FrozenMap((_plain(label), _time(time)) for label, time in value.items())
    return None if value is None else as_time(value, "The start or end of an intervention")


def _plain(label: object) -> object:
    return tuple(map(str, label)) if isinstance(label, tuple) else str(label)


def fields_by_stratum(intervention: Intervention) -> list[Any]:
    """The fields that are declared to hold one value, and were given a mapping."""
    return [
        field
        for field in attrs.fields(type(intervention))
        if hasattr(getattr(intervention, field.name, None), "items")
        and (field.type is float or _ONE_VALUE.fullmatch(str(field.type)))
    ]


@attrs.frozen
class Intervention(DeclaredByFields):
    """A change to a model that holds within a window of time.

    Subclass it with `attrs.frozen`, declare its settings as fields, and write `apply`. A setting
    may be a number, a parameter (to sweep or fit it) or a forcing function (to phase it in).
    One that is declared as a `Value` may also be a mapping by the labels of strata. `apply` then
    finds an expression in its place, and strata that are left out have the field's default, or 0.

    Args:
        start: When it begins, as a time or a date. By default it has always been in place.
        end: When it stops. By default, never.
    """

    start: Value | None = attrs.field(
        default=None, kw_only=True, converter=_time, metadata=_FOR_ALL
    )
    end: Value | None = attrs.field(default=None, kw_only=True, converter=_time, metadata=_FOR_ALL)

    def __attrs_post_init__(self) -> None:
        for field in fields_by_stratum(self):
            given = getattr(self, field.name).items()
            object.__setattr__(self, field.name, FrozenMap((_plain(k), x) for k, x in given))
        window: list[Any] = [self.start, self.end]
        for label in [label for x in window if isinstance(x, dict) for label in x] or [None]:
            start, end = (x.get(label) if isinstance(x, dict) else x for x in window)
            if isinstance(start, float) and isinstance(end, float) and end < start:
                raise ModelError(
                    f"{type(self).__name__} ends at {end:g}, before it starts at {start:g}."
                )
            if isinstance(start, Dated) and isinstance(end, Dated) and end.tag < start.tag:
                raise ModelError(
                    f"{type(self).__name__} ends on {end}, before it starts on {start}."
                )

    @property
    def active(self) -> Expression:
        """1 from `start` until `end`, and otherwise 0."""
        if self.start is None:
            return ONE if self.end is None else where(t < self.end, 1, 0)
        begun = t >= self.start
        return where(begun if self.end is None else begun & (t < self.end), 1, 0)

    def apply(self, model: Any) -> Any:
        """Given a `Model`, the model with the intervention in it."""
        raise ModelError(f"{type(self).__name__} must define apply(self, model).")
