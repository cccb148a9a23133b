"""What a model says about itself, apart from its blocks."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from compartmental.blocks.block import as_label, as_name, as_sequence, as_text
from compartmental.blocks.expressions import as_number
from compartmental.blocks.names import base_of
from compartmental.errors import ModelError, unknown_name
from compartmental.network.blueprint import Blueprint
from compartmental.render.layout import Layout

_MOST_UNPLACED = 2


def _horizon(value: object) -> float | None:
    horizon = None if value is None else as_number(value, "The horizon")
    if horizon is not None and horizon <= 0:
        raise ModelError(f"The horizon must be positive, but got {horizon:g}.")
    return horizon


def _notes(notes: Iterable[str]) -> tuple[str, ...]:
    return tuple(map(as_text, [notes] if isinstance(notes, str) else as_sequence(notes, "Notes")))


@attrs.frozen
class Details:
    name: str = attrs.field(converter=as_name)
    horizon: float | None = attrs.field(converter=_horizon)
    time_unit: str | None = attrs.field(converter=as_label)
    description: str = attrs.field(converter=as_text)
    source: str = attrs.field(converter=as_text)
    notes: tuple[str, ...] = attrs.field(converter=_notes)
    layout: Layout

    def updated(self, changes: Mapping[str, Any]) -> Details:
        known = attrs.fields_dict(Details)
        for name in changes.keys() - known:
            raise ModelError(unknown_name("detail", name, known))
        return attrs.evolve(self, **changes)

    def stored(self) -> dict[str, Any]:
        """As plain data."""
        return attrs.asdict(self)

    @staticmethod
    def restored(stored: dict[str, Any]) -> dict[str, Any]:
        """The keywords for `Model`, from some or all of what `stored` gave."""
        return stored | {"layout": Layout()._updated(stored.get("layout", {}))}

    def following(self, blueprint: Blueprint, renamed: Mapping[str, str]) -> Details:
        """For an edited model. One that has outgrown its grid is laid out automatically."""
        if self.layout == Layout():
            return self
        layout = self.layout._following({*blueprint.blocks, *blueprint.names.families}, renamed)
        if (
            len(set(map(base_of, blueprint.compartments)) - layout.positions.keys())
            > _MOST_UNPLACED
        ):
            layout = attrs.evolve(layout, positions={})
        return attrs.evolve(self, layout=layout)

    def joined(self, other: Details) -> Details:
        """For the sum of two models."""
        if self.time_unit and other.time_unit and self.time_unit != other.time_unit:
            raise ModelError(
                f"{self.name!r} counts time in {self.time_unit}, but {other.name!r} in "
                f"{other.time_unit}. Put their rates in one unit before adding them."
            )
        return attrs.evolve(
            self,
            horizon=self.horizon or other.horizon,
            time_unit=self.time_unit or other.time_unit,
            description=" ".join(dict.fromkeys([self.description, other.description])).strip(),
            source=" ".join(dict.fromkeys([self.source, other.source])).strip(),
            notes=list(dict.fromkeys(self.notes + other.notes)),
        )
