"""The choices that shape a flow diagram."""

from __future__ import annotations

from collections.abc import Container, Iterable, Mapping
from typing import Any, Literal

import attrs

from compartmental.blocks.block import Block, FrozenMap, as_sequence, name_of
from compartmental.blocks.expressions import as_number
from compartmental.errors import ModelError, unknown_name


def _names(items: Iterable[str | Block]) -> tuple[str, ...]:
    return tuple(map(name_of, as_sequence(items, "A group of names in a layout")))


def _groups(groups: Iterable[Iterable[str | Block]]) -> tuple[tuple[str, ...], ...]:
    return tuple(map(_names, as_sequence(groups, "align")))


def _points(points: Mapping[Any, Iterable[float]]) -> Mapping[str, tuple[float, ...]]:
    placed = {}
    for name, point in dict(points).items():
        what = f"The position of {name_of(name)!r}"
        placed[name_of(name)] = tuple(as_number(x, what) for x in as_sequence(point, what))
        if len(placed[name_of(name)]) != 2:
            raise ModelError(f"{what} must be (column, row), but got {point!r}.")
    return FrozenMap(placed)


@attrs.frozen(kw_only=True)
class Layout:
    """How to draw a model. Give one to `Model`, or its fields to `Model.diagram`.

    Args:
        direction: `"LR"` flows left to right, and `"TB"` top to bottom.
        align: Groups of compartments, each to stand in one line across the direction of flow.
        positions: `{compartment: (column, row)}` places compartments on a grid, with rows counted
            downwards, in place of the automatic layout. Any other goes beside its neighbours.
        labels: Whether arrows show their rates.
        deaths: Whether flows out of the system are drawn.
        births: Whether flows into the system are drawn.
        influences: Whether dashed arrows show what a rate depends on.
        hide: Flows to leave out.
        folded: Whether a compartment's strata and stages are drawn as one box.
    """

    direction: Literal["LR", "TB"] = "LR"
    align: tuple[tuple[str, ...], ...] = attrs.field(default=(), converter=_groups)
    positions: Mapping[str, tuple[float, ...]] = attrs.field(factory=dict, converter=_points)
    labels: bool = True
    deaths: bool = True
    births: bool = True
    influences: bool = True
    hide: tuple[str, ...] = attrs.field(default=(), converter=_names)
    folded: bool = True

    def _updated(self, changes: Mapping[str, Any]) -> Layout:
        """With some fields changed. Asking for a direction or alignment drops the positions."""
        known = attrs.fields_dict(Layout)
        for name in changes.keys() - known:
            raise ModelError(unknown_name("diagram option", name, known))
        automatic = changes.keys() & {"direction", "align"} or changes.get("folded") is False
        return attrs.evolve(attrs.evolve(self, positions={}) if automatic else self, **changes)

    def _following(self, names: Container[str], renamed: Mapping[str, str]) -> Layout:
        """For an edited model, with no hint about a block that it no longer has."""

        def kept(group: Iterable[str]) -> list[str]:
            return [new for name in group if (new := renamed.get(name, name)) in names]

        positions = {new: at for name, at in self.positions.items() for new in kept([name])}
        align = [kept(group) for group in self.align]
        return attrs.evolve(self, positions=positions, align=align, hide=kept(self.hide))

    def __attrs_post_init__(self) -> None:
        if self.direction not in ("LR", "TB"):
            raise ModelError(f"The direction must be 'LR' or 'TB', but got {self.direction!r}.")
