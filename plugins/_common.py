"""Checked fields, and the one mechanism that several interventions share."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import attrs

import compartmental as cm


def fraction(default: Any = attrs.NOTHING) -> Any:
    return attrs.field(default=default, validator=_within(1.0))


def rate(default: Any = attrs.NOTHING) -> Any:
    return attrs.field(default=default, validator=_within(math.inf))


def name(default: str) -> Any:
    return attrs.field(default=default, kw_only=True)


def names(*default: str) -> Any:
    return attrs.field(default=default, kw_only=True, converter=_as_tuple)


def times() -> Any:
    return attrs.field(
        converter=lambda given: tuple(given) if isinstance(given, Iterable) else (given,)
    )


def with_deaths(model: cm.Model, victims: Iterable[str], rate: cm.Value, cause: str) -> cm.Model:
    return model + [
        cm.Outflow(model[victim], rate, name=model.unused_name(f"{cause}: {victim}->"))
        for victim in victims
    ]


def _as_tuple(value: Any) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value)


def _within(most: float) -> Any:
    def check(intervention: object, field: Any, value: object) -> None:
        if isinstance(value, cm.Expression) or (value is None and field.default is None):
            return
        if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most and value < math.inf):
            raise cm.ModelError(
                f"The {field.name} of {type(intervention).__name__} must be a number from 0 to "
                f"{most:g}, a parameter or a forcing function, but got {value!r}."
            )

    return check
