"""How one model differs from another."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from compartmental.blocks.block import Block, kind_of
from compartmental.blocks.flows import Flow
from compartmental.core import Core, source_of
from compartmental.network.blueprint import Blueprint, differences

if TYPE_CHECKING:
    from compartmental.render.diagram import Diagram
    from compartmental.render.layout import Layout

_MOST_LINES = 60


class Difference:
    """The blocks that were added, removed or changed. It is false if there are none.

    Attributes:
        added: The names that only the second model has.
        removed: The names that only the first has.
        changed: For each name that is written differently, what differs.
    """

    def __init__(
        self, before: Blueprint, after: Blueprint, layout: Layout, models: tuple[Core, Core]
    ) -> None:
        self._models = models
        self._before, self._after, self._layout = before, after, layout
        self.added = [name for name in after.blocks if name not in before.blocks]
        self.removed = [name for name in before.blocks if name not in after.blocks]
        self.changed: dict[str, str] = {}
        for name, old in before.blocks.items():
            if (new := after.blocks.get(name, old)) is not old and (
                found := differences(old, new, " -> ")
            ):
                self.changed[name] = "; ".join(found)

    def __bool__(self) -> bool:
        return bool(self.added or self.removed or self.changed)

    def diagram(self, **layout: Any) -> Diagram:
        """Both models in one diagram: added in green, removed in grey, and changed in purple."""
        from compartmental.render.diagram import draw_difference

        changed = set(self.changed)
        changed |= {
            name
            for name, flow in self._after.flows.items()
            if not self.changed.keys().isdisjoint(
                n
                for n in self._after.depends_on(flow.expressions())
                if n not in self._after.compartments
            )
        }
        marks = dict.fromkeys(changed, "changed") | dict.fromkeys(self.added, "added")
        marks |= dict.fromkeys(self.removed, "removed")
        before, after = map(source_of, self._models)
        return draw_difference(before, after, marks, self._layout._updated(layout))

    def __repr__(self) -> str:
        lines = [f"+ {_describe(self._after.blocks[name])}" for name in self.added]
        lines += [f"- {_describe(self._before.blocks[name])}" for name in self.removed]
        lines += [
            f"~ {kind_of(self._after.blocks[n])} {n}: {how}" for n, how in self.changed.items()
        ]
        if len(lines) > _MOST_LINES:
            lines[_MOST_LINES:] = [f"... and {len(lines) - _MOST_LINES} more"]
        return "\n".join(lines) or "No difference."


def _describe(block: Block) -> str:
    detail = block.formula if isinstance(block, Flow) else getattr(block, "value", None)
    return f"{kind_of(block)} {block.name}" + ("" if detail is None else f": {detail}")
