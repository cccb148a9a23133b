"""The base class of interventions."""

from __future__ import annotations

from typing import Any

import attrs

from compartmental.blocks.expressions import ONE, Expression, Value, t
from compartmental.blocks.functions import where
from compartmental.blocks.quantities import as_static
from compartmental.errors import ModelError


def _time(value: Value | None) -> Value | None:
    return None if value is None else as_static(value, "The start or end of an intervention")


@attrs.frozen
class Intervention:
    """A change to a model that holds within a window of time.

    Subclass it with `attrs.frozen`, declare its settings as fields, and write `apply`. A setting
    may be a number, a parameter (to sweep or fit it) or a forcing function (to phase it in).

    Args:
        start: When it begins. By default it has always been in place.
        end: When it stops. By default, never.
    """

    start: Value | None = attrs.field(default=None, kw_only=True, converter=_time)
    end: Value | None = attrs.field(default=None, kw_only=True, converter=_time)

    def __attrs_post_init__(self) -> None:
        if isinstance(self.start, float) and isinstance(self.end, float) and self.end < self.start:
            raise ModelError(
                f"{type(self).__name__} ends at {self.end:g}, before it starts at {self.start:g}."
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
