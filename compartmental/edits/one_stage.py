"""A compartment that is added beside one with stages has none, and so imitates one of them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from typing import Any

from compartmental.blocks.expressions import ONE, ZERO, Constant, Expression, product
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import Part, Pins, Within, pinned, place_of
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.traversal import operations
from compartmental.edits.joining import Joiner
from compartmental.edits.recipe import Recipe
from compartmental.edits.splitting import AtLabel


class OneStage:
    """The stage that is imitated: the one that `named` gives for an axis, or else the first."""

    def __init__(self, recipe: Recipe, named: Mapping[str, str] | None = None) -> None:
        self.splits = {split.axis: split for split in recipe.splits if split.strata is None}
        self.named = {axis: x for axis, x in (named or {}).items() if axis in self.splits}
        self._labels = {axis: split.labels[0] for axis, split in self.splits.items()} | self.named

    @classmethod
    def of(cls, joiner: Joiner, selector: object) -> OneStage:
        members = joiner.final.select(selector, "compartment", Compartment)
        first, *others = (set(joiner.expansion.place(member.name).pins) for member in members)
        return cls(joiner.recipe, dict(first.intersection(*others)))

    def others(self, joiner: Joiner, selector: object) -> Iterator[tuple[str, OneStage]]:
        """The later stages that a name leaves open, if the model treats any stage by itself."""
        roots = {place.root for place in joiner.places([selector], "compartment", Compartment)}
        axes = [a for a, split in self.splits.items() if any(map(split.divides, roots))]
        if not (axes := [axis for axis in axes if axis not in self.named]):
            return
        held = operations(x for block in joiner.base.blocks.values() for x in block.expressions())
        tags = [
            x.tag if isinstance(x, Within) else [x.tag]
            for x in held
            if isinstance(x, Part | Within)
        ]
        singled_out = {axis for tag in tags for pins in tag for axis, _ in pins}
        for axis in filter(singled_out.__contains__, axes):
            for label in self.splits[axis].labels[1:]:
                other = copy(self)
                other._labels = self._labels | {axis: label}
                yield label, other

    def labels_of(self, root: str) -> list[str]:
        return [x for axis, x in self._labels.items() if self.splits[axis].divides(root)]

    def unstaged(self, pins: Pins) -> Pins:
        return tuple(pin for pin in pins if pin[0] not in self.splits)

    def twin(self, twins: Mapping[str, Any], end: Any) -> Any:
        """What stands for the new compartment beside a peer, unless that is in another stage."""
        root, pins = place_of(end)
        if root not in twins or any(self._labels.get(axis, x) != x for axis, x in pins):
            return None
        return pinned(self.unstaged(pins), twins[root])

    def seen(self, x: Expression) -> Expression:
        """With the factors that were given to single stages settled."""
        for axis, label in self._labels.items():
            x = AtLabel(axis, label)(x)
        return x

    def rate(self, flow: Flow, rate: Expression) -> Expression | None:
        """The rate of a flow in this stage, if it acts there. An exit acts only in the last.

        If no stage was named, an exit keeps the rate that gives the same mean stay.
        """
        for axis, label in self.named.items():
            split = self.splits[axis]
            strata = tuple(
                tuple(dict([*end.pins, *staged.pins]).items())
                for end in split.exits
                for staged in split.divided
                if end.root == flow.name and staged.root == place_of(*flow.consumes).root
            )
            factor = Constant(float(len(split.labels))) if label == split.labels[-1] else ZERO
            if strata and all(strata):
                rate = product([Within(strata, factor, ONE), rate])
            elif strata and factor is ZERO:
                return None
            elif strata:
                rate = product([factor, rate])
        return self.seen(rate)
