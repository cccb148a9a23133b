"""Adding blocks to a model whose strata are known only by their names, as in "I[young]".

Such a model was written out by hand, rebuilt from another's blocks, or stored in format 1. It has
no undivided blocks, so one that names all strata is made for each at once.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, altered
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import (
    Expression,
    Operation,
    Value,
    apply,
    as_value,
    is_operation,
    total,
)
from compartmental.blocks.flows import Flow, rate_of, times_heads
from compartmental.blocks.marks import place_of, whole_of
from compartmental.blocks.names import (
    base_of,
    is_later_stage,
    join_name,
    split_name,
    strata_of,
    stratum_sizes,
    with_labels,
)
from compartmental.blocks.quantities import Compartment, Level, groups_of, present_value
from compartmental.blocks.traversal import quantities
from compartmental.edits.dividing_events import EventDivider
from compartmental.errors import ModelError
from compartmental.network.blueprint import (
    Blueprint,
    expressions_of,
    family_of,
    infects,
    is_internal,
)
from compartmental.network.linking import transform
from compartmental.network.terms import per_head


class Labelled:
    def __init__(self, blueprint: Blueprint, exempt: Container[str] = ()) -> None:
        self.blueprint, self.exempt = blueprint, exempt
        self._spread: dict[str, list[Compartment]] = {}

    def family(self, name: str) -> list[Any]:
        """The blocks that a name stands for, if it stands for several."""
        if name in self.blueprint.blocks:
            return self._spread.get(name, [])
        names = self.blueprint.names.matching(name)
        return [self.blueprint.blocks[each] for each in names] or self._spread.get(name, [])

    def expression(self, value: Value, beside: str) -> Any:
        """An expression as it is seen from the stratum of the block called `beside`."""
        if not self._families_in([value]):
            return value
        split = self._splitter([value], [beside], ends=())
        return split.seen(value, 0) if split_name(beside)[1] else split.whole(value, beside)

    def resolve(self, blocks: list[Block]) -> list[Block]:
        """The blocks as the model will hold them."""
        if not self.blueprint.names.families:
            return blocks
        copied = list(self._spread_new_compartments([b for b in blocks if isinstance(b, Flow)]))
        for level in Blueprint(blocks).levels.values():
            self._spread_level(level)
        resolved: list[Block] = []
        for block in blocks:
            if block.name in self.blueprint.blocks and block.name not in self.exempt:
                continue
            if not isinstance(block, Flow) and (family := self.family(block.name)):
                resolved += family
            elif self._families_in(expressions_of(block)):
                resolved += self._for_each_stratum(block)
            else:
                resolved.append(block)
        return resolved + copied

    def spread(self, new: Compartment, like: Sequence[Compartment]) -> Iterator[Flow]:
        """Give a new compartment the strata of another, and yield the same moves between them."""
        cells = list(dict.fromkeys(strata_of(member.name) for member in like))
        firsts = [next(m for m in like if strata_of(m.name) == cell) for cell in cells]
        shares = self._shares([member.name for member in firsts])
        members = {
            cell: new._rebuilt(
                with_labels(new.name, cell), as_value(new.initial * share, "A value")
            )
            for cell, share in zip(cells, shares, strict=True)
        }
        self._spread[new.name] = list(members.values())
        leaving = {member.name for member in firsts}
        for flow in self.blueprint.flows.values():
            if is_internal(flow) and (source := next(iter(flow.consumes))).name in leaving:
                start, end = strata_of(source.name), strata_of(next(iter(flow.produces)).name)
                if start != end and end in members:
                    yield copied_move(flow, members[start], members[end])

    def _spread_level(self, level: Level) -> None:
        """A new level takes the labels that all its people have."""
        people = [
            c
            for c in self.blueprint.compartments.values()
            if {c.population, base_of(c.name)} & set(groups_of(level))
        ]
        cells = list(dict.fromkeys(strata_of(c.name) for c in people))
        coarsest = [cell for cell in cells if len(cell) == min(map(len, cells))]
        if level.name not in self.blueprint.blocks and not self.family(level.name) and all(cells):
            self._spread[level.name] = [
                altered(transform(level, partial(self.expression, beside=name)), name=name)
                for name in (with_labels(level.name, cell) for cell in coarsest)
            ]

    def _spread_new_compartments(self, flows: list[Flow]) -> Iterator[Flow]:
        """A new compartment that is linked to divided ones is divided too."""
        for _ in flows:
            before = len(self._spread)
            for flow in flows:
                ends = [*flow.consumes, *flow.produces]
                like = next((f for end in ends if (f := self.family(end.name))), [])
                for end in ends:
                    is_new = end.name not in self.blueprint.blocks and not self.family(end.name)
                    if is_new and not isinstance(end, Level) and like and strata_of(like[0].name):
                        yield from self.spread(end, like)
            if len(self._spread) == before:
                break

    def _for_each_stratum(self, block: Block) -> list[Block]:
        held = expressions_of(block)
        if isinstance(block, Flow):
            ends = [whole_of(end).name for end in (*block.consumes, *block.produces)]
            anchor = next((name for name in ends if self.family(name)), None)
            cells = [member.name for member in self.family(anchor)] if anchor else ends[:1]
            if anchor and all(whole_of(source).name != anchor for source in block.consumes):
                cells = [name for name in cells if not is_later_stage(name)] or cells
            split = self._splitter(held, cells, ends)
            if block.consumes and infects(block) and any(map(strata_of, cells)):
                drivers = self._families_in([rate_of(block)])
                _refuse_unmixed(
                    self.blueprint, block, set(drivers) & self.blueprint.names.families.keys()
                )
            if anchor is None and split_name(ends[0])[1]:
                return [transform(block, lambda x: split.seen(x, 0))]
            return [part for part, _ in split.flows(block)]
        if isinstance(block, Event):
            assignments: dict[Any, Value] = {}
            for target, value in block.set.items():
                name = whole_of(target).name
                cells = [member.name for member in self.family(name)] or [name]
                split = self._splitter([target, value], cells, [name])
                single = altered(block, at=(), when=None, set={target: value})
                assignments |= split.event(single).set
            timing = self._splitter(held, [""], ()).event(altered(block, set={}))
            return [altered(timing, set=FrozenMap(assignments))]
        if isinstance(block, Conserved):
            weights = [
                (m, w) for c, w in block.compartments.items() for m in self.family(c.name) or [c]
            ]
            return [altered(block, compartments=FrozenMap(weights))]
        names = [
            n for n in self._families_in(held) if not isinstance(self.family(n)[0], Compartment)
        ]
        cells = [member.name for member in self.family(names[0])] if names else [""]
        return [self._splitter(held, cells, ()).shared(block)]

    def _families_in(self, held: Iterable[Value]) -> list[str]:
        found = []
        for name, block in quantities(held).items():
            if self.family(name):
                found.append(name)
            elif name not in self.blueprint.blocks:
                found += self._families_in(expressions_of(block))
        return found

    def _splitter(
        self, held: Iterable[Value], anchors: list[str], ends: Sequence[str]
    ) -> EventDivider:
        """A splitter whose strata are those of the blocks named in `anchors`."""
        cells = [split_name(name)[1] for name in anchors]
        shares = self._shares(anchors)
        split = EventDivider("", cells, shares)
        for name in self._families_in(held):
            family = self.family(name)
            groups = _matching_each(family, anchors)
            if isinstance(family[0], Level) or not isinstance(family[0], Compartment):
                if any(len(group) != 1 for group in groups):
                    raise ModelError(
                        f"{name!r} differs by stratum, and it is not clear which is meant here. "
                        f"Name one, such as {family[0].name!r}."
                    )
                split.varied[name] = [group[0] for group in groups]
                continue
            split.totals[name] = total(family)
            keys = [group[0].name if group else "" for group in groups]
            together = {
                key: sum(s for k, s in zip(keys, shares, strict=True) if k == key)
                for key in set(keys)
            }
            split.parts[name] = [
                total(group) * (share / together[key] if together[key] else 1 / keys.count(key))
                for group, key, share in zip(groups, keys, shares, strict=True)
            ]
            if name in ends:
                split.members[name] = [_entrance(name, group) for group in groups]
        return split

    def _shares(self, members: list[str]) -> list[float]:
        if len(members) == 1:
            return [1.0]
        amounts = {
            name: present_value(c.initial)
            for name, c in self.blueprint.compartments.items()
            if not isinstance(c, Level)
        }
        sizes = stratum_sizes(dict.fromkeys(members, 0.0) | amounts, members)
        sizes = sizes if any(sizes) else [float(not is_later_stage(name)) for name in members]
        return [size / (sum(sizes) or 1) for size in sizes]


def copied_move(flow: Flow, source: Any, target: Any) -> Flow:
    """The same move between other ends. It is named for them, or else after the first."""
    [old], [old_target] = flow.consumes, flow.produces
    family, own = family_of(old), family_of(source)
    if flow.name == f"{place_of(old)}->{place_of(old_target)}":
        name = f"{place_of(source)}->{place_of(target)}"
    elif flow.name.startswith(f"{family}:"):
        name = own + flow.name.removeprefix(family)
    else:
        name = join_name(f"{base_of(flow.name)} of {own}", split_name(flow.name)[1])
    formula = times_heads(
        per_head(flow.formula, old) or apply("ratio", flow.formula, old), [source]
    )
    amounts = (
        FrozenMap({source: flow.consumes[old]}),
        FrozenMap({target: flow.produces[old_target]}),
    )
    return flow._rebuilt(*amounts, formula, name)


def _matching_each(family: list[Any], anchors: list[str]) -> list[list[Any]]:
    """For each anchor, the members that are in its strata as far as both are divided."""
    by_name = {member.name: member for member in family}
    by_strata: dict[tuple[str, ...], list[Any]] = {}
    for member in family:
        by_strata.setdefault(strata_of(member.name), []).append(member)
    groups = []
    for anchor in anchors:
        own = set(strata_of(anchor))
        groups.append(
            [by_name[anchor]]
            if anchor in by_name
            else by_strata.get(strata_of(anchor))
            or [
                m
                for cell, ms in by_strata.items()
                if own <= set(cell) or set(cell) <= own
                for m in ms
            ]
            or (family if len(by_strata) == 1 or len(anchors) == 1 else [])
        )
    return groups


def _entrance(name: str, group: list[Compartment]) -> Compartment:
    firsts = group if len(group) == 1 else [m for m in group if not is_later_stage(m.name)]
    if len(firsts) != 1:
        raise ModelError(
            f"{name!r} is divided differently from the other end of the flow, so it is not clear "
            "which strata the flow joins. Add one flow for each pair, naming its strata."
        )
    return firsts[0]


def _refuse_unmixed(blueprint: Blueprint, new: Flow, totals: Container[str]) -> None:
    """A new infection would see these totals, where the model's own may weigh their strata."""
    seen: set[Expression] = set()
    for flow in filter(infects, blueprint.flows.values()):
        for group in _sums(rate_of(flow), blueprint, seen):
            infected = Counter(base_of(n) for n in group if blueprint.compartments[n].infected)
            for base, count in infected.items():
                if base in totals and count < len(blueprint.names.families[base]):
                    raise ModelError(
                        f"{new.name!r} would see the total of {base!r}, while {flow.name!r} weighs "
                        "its strata, as a mixing matrix does. Add the flow before stratify; or "
                        "build one for each stratum, from the rates of "
                        f"model.select({base_of(flow.name)!r})."
                    )


def _sums(term: Expression, blueprint: Blueprint, seen: set[Expression]) -> Iterator[set[str]]:
    """The groups of compartments that a rate adds up with equal weights."""
    group, pending = set(), [term]
    while pending:
        part = pending.pop()
        if isinstance(part, Compartment):
            group.add(part.name)
        elif is_operation(part, "add"):
            pending += part.args
        elif (name := getattr(part, "name", "")) in blueprint.observables:
            pending.append(blueprint.definitions[name])
        elif isinstance(part, Operation) and part not in seen:
            seen.add(part)
            for arg in part.args:
                yield from _sums(arg, blueprint, seen)
    yield group
