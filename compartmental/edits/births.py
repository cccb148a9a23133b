"""Births that are written with the parent on both sides of a flow, as in S -> 2 S."""

from __future__ import annotations

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.expressions import Value, as_expression
from compartmental.blocks.flows import ROUNDING, Flow
from compartmental.blocks.marks import Part
from compartmental.blocks.quantities import present_value
from compartmental.blocks.traversal import quantities
from compartmental.edits.recipe import Split, splits_of
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.graph import populations
from compartmental.network.netting import netted
from compartmental.network.probing import generic
from compartmental.network.tallies import tallies


def with_births(base: Blueprint) -> tuple[Blueprint, list[str]]:
    """Under bands of ages each is an inflow. Where that is not plain, there is a doubt."""
    splits = splits_of(base)
    dividing = [split for split in splits if split.strata is not None and split.births]
    timed = {p.root for stay in base.stays.values() for p in stay.compartments}
    timed |= {p.root for split in splits if split.strata is None for p in split.divided}
    inflows, doubts = {}, []
    for flow in map(netted, base.flows.values() if dividing else ()):
        for split in (split for split in dividing if _multiplies(base, flow, split)):
            [(parent, taken)] = flow.consumes.items()
            back = flow.produces.get(parent)
            stays_on = isinstance(back, float) and isinstance(taken, float) and back >= taken
            if stays_on and getattr(split.strata, "year", None) and parent.name not in timed:
                young = {**flow.produces, parent: back - taken}  # type: ignore[operator]
                born = FrozenMap((end, n) for end, n in young.items() if n != 0.0)
                inflows[flow.name] = altered(flow, consumes=FrozenMap(), produces=born)._as(Flow)
            else:
                doubts.append((flow.name, _doubt(flow, split)))
    base = Blueprint((base.blocks | inflows).values()) if inflows else base
    return base, [doubt for name, doubt in doubts if name not in inflows]


def _multiplies(base: Blueprint, flow: Flow, split: Split) -> bool:
    """Whether more of the divided come out of it than go in, but for counts and shed pathogens."""
    ends = [*flow.consumes, *flow.produces]
    if len(flow.consumes) != 1 or flow.branches or any(isinstance(end, Part) for end in ends):
        return False
    [(parent, taken)] = flow.consumes.items()
    if not split.divides(parent.name) or parent.name in base.levels or infects(flow):
        return False
    made = {end: _size(n) for end, n in flow.produces.items() if split.divides(end.name)}
    if not sum(made.values()) > _size(taken) + ROUNDING:
        return False
    counts, own = tallies(base), populations(base)[parent.name]
    people = [
        n for c, n in made.items() if c.name not in counts and (c.name in own or not c.infected)
    ]
    return sum(people) > _size(taken) + ROUNDING


def _size(amount: Value) -> float:
    """Its present value, or a typical one if it changes during a run."""
    if Blueprint(quantities([amount]).values()).varies(amount):
        return generic(lambda _: 1.0)(as_expression(amount))
    return present_value(amount)


def _doubt(flow: Flow, split: Split) -> str:
    [parent] = flow.consumes
    return (
        f"More come out of {flow.name!r} than go in, and all of them stay in the stratum of their "
        f"parent, although {split.axis!r} says where births go. For births, write the newborn as "
        f"a flow of their own, such as cm.Production({parent.name}, ...). To keep them with the "
        f"parent, add the flow to each stratum by name, as with "
        f"model['{parent.name}[{split.labels[0]}]']."
    )
