"""Flows as a reader sees them: who really leaves, who arrives, and at what rate."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

from compartmental.blocks.expressions import Expression, Value, total
from compartmental.blocks.flows import ROUNDING, Flow
from compartmental.blocks.marks import whole_of
from compartmental.blocks.quantities import Compartment
from compartmental.network.terms import Forms, per_head
from compartmental.render.tidying import tidied


class Passage(NamedTuple):
    """A flow, or one branch of it, between whole compartments that it really changes.

    Attributes:
        sources: Those who leave, or else the parent, which stays.
        is_per_head: Whether the rate is for each of the sources, and not for all together.
    """

    flow: Flow
    sources: dict[str, Value]
    targets: dict[str, Value]
    rate: Expression
    is_production: bool = False
    is_per_head: bool = True

    @property
    def ends(self) -> list[Compartment]:
        return [*self.flow.consumes, *self.flow.produces]


def passages_of(flow: Flow) -> Iterable[Passage]:
    sources, targets = (
        {whole_of(end).name: n for end, n in side.items()}
        for side in (flow.consumes, flow.produces)
    )
    if not flow.branches:
        for name in sources.keys() & targets.keys():
            taken, given = sources[name], targets[name]
            if isinstance(taken, float) and isinstance(given, float):
                sources[name], targets[name] = max(taken - given, 0.0), max(given - taken, 0.0)
            else:
                sources[name], targets[name] = 0.0, given - taken
        sources, targets = (
            {n: x for n, x in side.items() if x != 0.0} for side in (sources, targets)
        )
    heads = [end for end in flow.consumes if whole_of(end).name in sources]
    is_production = not sources
    if is_production and targets:
        heads = [end for end in flow.heads if whole_of(end).name not in targets][:1]
        sources = {whole_of(end).name: 1.0 for end in heads}
    rate, is_per_head = rate_per_head(flow, heads)
    if not flow.branches:
        yield Passage(flow, sources, targets, rate, is_production and bool(sources), is_per_head)
        return
    for target, chance in targets.items():
        if target not in sources:
            yield Passage(flow, sources, {target: 1.0}, tidied(chance * rate), False, is_per_head)
    lost = total([1, *(-chance for chance in targets.values())])
    if any(abs(number) > ROUNDING for _, number in Forms().shape(lost)):  # type: ignore[attr-defined]
        yield Passage(flow, sources, {}, tidied(lost * rate), False, is_per_head)


def rate_per_head(flow: Flow, heads: Iterable[Expression]) -> tuple[Expression, bool]:
    """Per head, if the flux is proportional to each of them, and else the flux."""
    rate: Expression | None = flow.formula
    for head in heads:
        rate = rate and per_head(rate, head)
    return tidied(rate or flow.formula), rate is not None
