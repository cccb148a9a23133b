"""What a model keeps of all that the user said. Edits change it; `expanding.py` works it out."""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, ClassVar, NamedTuple

import attrs

from compartmental.blocks.block import RECORD, Block, FrozenMap, Quantity
from compartmental.blocks.expressions import ONE, Value
from compartmental.blocks.flows import Flow, times_heads
from compartmental.blocks.marks import Place
from compartmental.blocks.strata import ByStratum, Strata
from compartmental.errors import ModelWarning, warn
from compartmental.network.blueprint import Blueprint
from compartmental.network.levels import Carriage

_MOST_FORMER = 8


@attrs.frozen
class Split(Block):
    """One `stratify` or one `with_stages`. It is a block, so edits reach its expressions too.

    The rows are those of `Strata`, with each name resolved to the places that it stood for.

    Attributes:
        axis: Its name in pins, which no other split of the model has.
        strata: What the user gave, or None for stages.
        exits: For stages, the flows that end the stay.
        assigned: The values that were later given to single members.
    """

    _kind: ClassVar[str] = "division"

    axis: str
    labels: tuple[str, ...]
    divided: tuple[Place, ...]
    shares: ByStratum
    strata: Strata | None = attrs.field(default=None, metadata=RECORD, eq=False)
    mixing: tuple[ByStratum, ...] | None = None
    infectiousness: ByStratum | None = None
    births: ByStratum | None = None
    entry: ByStratum | None = None
    moves: Mapping[tuple[str, str], Value] = FrozenMap()
    values: Mapping[Place, ByStratum] = FrozenMap()
    scale: Mapping[Place, ByStratum] = FrozenMap()
    initial: Mapping[Place, ByStratum] = FrozenMap()
    exits: tuple[Place, ...] = ()
    assigned: Mapping[Place, Value] = FrozenMap()
    protection: tuple[ByStratum, ...] | None = None
    settings: Mapping[str, tuple[ByStratum, ...]] = FrozenMap()

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"<{self.axis}>"

    def divides(self, root: str) -> bool:
        return any(place.root == root for place in self.divided)


@attrs.frozen(repr=False)
class Moves(Flow):
    """All the moves of one compartment along an axis, which become flows when it is divided."""

    axis: str = attrs.field(default="", kw_only=True)

    @classmethod
    def of(cls, end: Any, split: Split, title: str, factor: Value = ONE) -> Moves:
        return cls({end: 1.0}, {end: 1.0}, times_heads(factor, [end]), name=title, axis=split.axis)


class InterventionRecord(NamedTuple):
    """Stands for an intervention whose class is not at hand, as in a model read from a file."""

    kind: str
    settings: dict[str, Any]


@attrs.frozen(eq=False)
class Applied:
    """One use of an intervention, by which its factors and its blocks know it."""

    intervention: Any

    def record(self) -> InterventionRecord:
        given = self.intervention
        if isinstance(given, InterventionRecord):
            return given
        fields = [field for field in attrs.fields(type(given)) if field.init]
        settings = {field.alias: getattr(given, field.name, None) for field in fields}
        return InterventionRecord(f"{type(given).__module__}.{type(given).__qualname__}", settings)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker needs the equations, even if it cannot have the class that made them."""
        kind, settings = self.record()
        stand_in = InterventionRecord(kind, {name: repr(x) for name, x in settings.items()})
        with suppress(Exception):
            return _unpickled, (pickle.dumps(self.intervention), stand_in)
        return Applied, (stand_in,)


def _unpickled(data: bytes, stand_in: InterventionRecord) -> Applied:
    with suppress(Exception):
        return Applied(pickle.loads(data))
    return Applied(stand_in)


def _as_said(base: Blueprint) -> Blueprint:
    """Blocks that were taken from an expansion may hold flows that the next one makes again."""
    if not base.levels or not any(isinstance(flow, Carriage) for flow in base.flows.values()):
        return base
    return Blueprint(block for block in base.blocks.values() if not isinstance(block, Carriage))


@attrs.frozen(eq=False)
class Recipe:
    """A model as it was said.

    Attributes:
        base: The undivided blocks and the splits. A block that names a stratum holds a `Part`.
        removed: The members that were taken out of blocks that otherwise stay.
        applied: The interventions, in order.
        made: The intervention that added each block, for those that one did.
        changed: The interventions that replaced a block or set its value, or did so to a part.
        copies: For a compartment or a flow from `with_compartment`, the one that it is like.
        former: Earlier versions of quantities and flows, by which a new block may still name them.
        acting: The intervention that is being applied.
        quiet: Whether edits are only being tried, and should not warn.
    """

    base: Blueprint = attrs.field(converter=_as_said)
    removed: tuple[Place, ...] = ()
    applied: tuple[Applied, ...] = ()
    made: Mapping[str, Applied] = FrozenMap()
    changed: Mapping[str, tuple[Applied, ...]] = FrozenMap()
    copies: Mapping[str, str] = FrozenMap()
    former: Mapping[str, tuple[Block, ...]] = FrozenMap()
    acting: Applied | None = None
    quiet: bool = False

    @property
    def splits(self) -> list[Split]:
        return splits_of(self.base)

    def with_base(self, base: Blueprint, **changes: Any) -> Recipe:
        """With other blocks, and with nothing remembered of those that are gone."""
        before, after = self.base.blocks, base.blocks
        changed = [
            b for n, b in before.items() if isinstance(b, Quantity | Flow) and after.get(n) is not b
        ]
        edited = attrs.evolve(self.remembering(changed), base=base, **changes)
        new = after.keys() - before.keys() if self.acting else ()
        return attrs.evolve(
            edited,
            removed=tuple(place for place in edited.removed if place.root in after),
            made={n: by for n, by in edited.made.items() if n in after}
            | dict.fromkeys(new, self.acting),  # type: ignore[arg-type]
            changed={name: by for name, by in edited.changed.items() if name in after},
            copies={name: first for name, first in edited.copies.items() if name in after},
        )

    def changing(self, names: Iterable[str]) -> Recipe:
        """With a record that the acting intervention changed these blocks."""
        own = {n: (*self.changed.get(n, ()), self.acting) for n in names if n in self.base.blocks}
        return attrs.evolve(self, changed={**self.changed, **own})  # type: ignore[dict-item]

    def remembering(self, versions: list[Any]) -> Recipe:
        former = dict(self.former)
        for block in versions:
            known = (*former.get(block.name, ()), block)
            former[block.name] = known[:1] + known[1:][-_MOST_FORMER:]
        return attrs.evolve(self, former=former)

    def warn(self, message: str) -> None:
        if not self.quiet:
            warn(message, ModelWarning)


def splits_of(base: Blueprint) -> list[Split]:
    return [block for block in base.blocks.values() if isinstance(block, Split)]
