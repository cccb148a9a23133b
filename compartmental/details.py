"""What a model says about itself, apart from its blocks."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import attrs

from compartmental.blocks.block import FrozenMap, as_label, as_name, as_sequence, as_text
from compartmental.blocks.expressions import as_number
from compartmental.blocks.names import base_of, join_name, split_name
from compartmental.dates import Calendar, as_date, date_text, days_in, is_date
from compartmental.errors import ModelError, unknown_name
from compartmental.network.blueprint import Blueprint
from compartmental.render.layout import Layout

_OF_THE_START = ("settling", "has_a_past")


def _horizon(value: object) -> float | str | None:
    if is_date(value):
        return date_text(as_date(value, "The horizon"))
    horizon = None if value is None else as_number(value, "The horizon")
    if horizon is not None and horizon <= 0:
        raise ModelError(f"The horizon must be positive, but got {horizon:g}.")
    return horizon


def _start(value: object) -> dt.datetime | None:
    return None if value is None else as_date(value, "The start_date")


def _notes(notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(map(as_text, [notes] if isinstance(notes, str) else as_sequence(notes, "Notes")))


def _moment(value: object) -> float | None:
    return None if value is None else as_number(value, "The time")


def _period(value: object) -> float | None:
    period = None if value is None else as_number(value, "The period")
    if period is not None and period <= 0:
        raise ModelError(f"The period must be positive, but got {period:g}.")
    return period


def _levels(values: Mapping[str, float]) -> Mapping[str, float]:
    return FrozenMap(values)


@attrs.frozen
class Settling:
    """That a model starts at equilibrium, with the arguments of `at_equilibrium`.

    Attributes:
        then: The initial values that were given afterwards, in order, by name or selector.
        has_a_past: Whether it settles from the end of a run, whose counts its tallies still hold.
    """

    time: float | None = attrs.field(default=None, converter=_moment)
    period: float | None = attrs.field(default=None, converter=_period)
    then: Mapping[str, float] = attrs.field(default=FrozenMap(), converter=_levels)
    has_a_past: bool = attrs.field(default=False, converter=bool)

    def __attrs_post_init__(self) -> None:
        if self.time is not None and self.period is not None:
            raise ModelError("Give time= to freeze the rates or period= to follow them, not both.")

    def setting(self, values: Mapping[str, float]) -> Settling:
        earlier = {name: value for name, value in self.then.items() if name not in values}
        return attrs.evolve(self, then=earlier | dict(values))

    def following(self, blueprint: Blueprint, renamed: Mapping[str, str]) -> Settling:
        then = {}
        for name, value in self.then.items():
            base, labels = split_name(name)
            new = renamed.get(name) or join_name(renamed.get(base, base), labels)
            if new in blueprint.compartments or blueprint.names.matching(new):
                then[new] = value
        return attrs.evolve(self, then=then)

    def __str__(self) -> str:
        how = "" if self.time is None else f", with the rates of t = {self.time:g}"
        how = how if self.period is None else f", on its cycle of period {self.period:g}"
        then = ", ".join(f"{name} = {value:g}" for name, value in self.then.items())
        return f"The model starts at equilibrium{how}{f', but with {then}' * bool(then)}."


@attrs.frozen
class Details:
    name: str = attrs.field(converter=as_name)
    horizon: float | str | None = attrs.field(converter=_horizon)
    time_unit: str | None = attrs.field(converter=as_label)
    description: str = attrs.field(converter=as_text)
    source: str = attrs.field(converter=as_text)
    notes: tuple[str, ...] = attrs.field(converter=_notes)
    layout: Layout
    settling: Settling | None = None
    has_a_past: bool = False
    """Whether the initial state is that of an equilibrium or a run, with people in mid-stay."""
    start_date: dt.datetime | None = attrs.field(default=None, converter=_start)

    def __attrs_post_init__(self) -> None:
        self.calendar.time(self.start_date)  # which refuses a unit that has no length
        if self.end is not None and self.end <= 0:
            raise ModelError(f"The horizon, {self.horizon}, must come after the start_date.")

    @property
    def end(self) -> float | None:
        """The horizon as a time. One that is a date stays on it when the start moves."""
        end: float | None = self.calendar.time(self.horizon, "The horizon")
        return end

    @cached_property
    def calendar(self) -> Calendar:
        return Calendar(self.time_unit, self.start_date)

    def updated(self, changes: Mapping[str, Any]) -> Details:
        known = [name for name in attrs.fields_dict(Details) if name not in _OF_THE_START]
        for name in changes.keys() - known:
            raise ModelError(unknown_name("detail", name, known))
        return attrs.evolve(self, **changes)

    def stored(self) -> dict[str, Any]:
        """What `Model` takes as keywords, as plain data."""
        plain = attrs.asdict(self, filter=lambda field, _: field.name not in _OF_THE_START)
        return plain | {"start_date": self.start_date and date_text(self.start_date)}

    @staticmethod
    def restored(stored: dict[str, Any]) -> dict[str, Any]:
        """The keywords for `Model`, from some or all of what `stored` gave."""
        return stored | {"layout": Layout()._updated(stored.get("layout", {}))}

    def following(self, blueprint: Blueprint, renamed: Mapping[str, str]) -> Details:
        """For an edited model. One in which most boxes have no hint is laid out automatically."""
        settling = self.settling and self.settling.following(blueprint, renamed)
        if self.layout == Layout():
            return self if settling is None else attrs.evolve(self, settling=settling)
        layout = self.layout._following({*blueprint.blocks, *blueprint.names.families}, renamed)
        if len(set(map(base_of, blueprint.compartments))) > 2 * len(layout.positions):
            layout = attrs.evolve(layout, positions={})
        return attrs.evolve(self, layout=layout, settling=settling)

    def joined(self, other: Details) -> Details:
        """For the sum of two models."""
        if len({days_in(unit) or unit for unit in (self.time_unit, other.time_unit) if unit}) > 1:
            raise ModelError(
                f"{self.name!r} counts time in {self.time_unit}, but {other.name!r} in "
                f"{other.time_unit}. Put their rates in one unit before adding them."
            )
        if self.start_date and other.start_date and self.start_date != other.start_date:
            raise ModelError(
                f"{self.name!r} starts on {date_text(self.start_date)}, but {other.name!r} on "
                f"{date_text(other.start_date)}. Give them one start_date before adding them."
            )
        return attrs.evolve(
            self,
            start_date=self.start_date or other.start_date,
            horizon=self.horizon or other.horizon,
            time_unit=self.time_unit or other.time_unit,
            description=" ".join(dict.fromkeys([self.description, other.description])).strip(),
            source=" ".join(dict.fromkeys([self.source, other.source])).strip(),
            notes=list(dict.fromkeys(self.notes + other.notes)),
            settling=self.settling or other.settling,
        )
