"""Adding blocks to a model. They join by name, and one that names all strata is made for each."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, Quantity, altered
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Expression, Value, as_value, total
from compartmental.blocks.flows import Flow, rate_of
from compartmental.blocks.names import (
    base_of,
    is_later_stage,
    split_name,
    strata_of,
    stratum_sizes,
    with_labels,
)
from compartmental.blocks.quantities import Compartment, present_value
from compartmental.blocks.traversal import by_name, quantities
from compartmental.edits.contacts import refuse_unmixed
from compartmental.edits.splitting import Splitter, split_event
from compartmental.errors import ModelError
from compartmental.network.blueprint import (
    Blueprint,
    conflict,
    expressions_of,
    infects,
    is_internal,
    same_block,
)
from compartmental.network.linking import transform


class Joiner:
    """Makes new blocks refer to a model's own.

    Args:
        declared: The same model before any `with_values`. Its blocks are no rival definitions.
    """

    def __init__(self, blueprint: Blueprint, declared: Blueprint) -> None:
        self.blueprint, self._declared = blueprint, declared
        self.exempt: set[str] = set()
        """Names that are being redefined."""
        self._adopted: dict[str, tuple[Block, Any]] = {}
        self._mentions = by_name(self.adopt)
        self._spread: dict[str, list[Compartment]] = {}

    def adopt(self, block: Any) -> Any:
        name = block.name
        if name in self.exempt:
            return transform(block, self._mentions)
        if name not in self._adopted:
            own = self.blueprint.blocks.get(name)
            self._adopted[name] = block, own or block
            if own is None and not self.family(name):
                self._adopted[name] = block, transform(block, self._mentions)
            elif own is None and not isinstance(block, type(self.family(name)[0])):
                raise conflict(altered(self.family(name)[0], name=name), block)
            elif own is not None and not self._is_known(block):
                raise conflict(own, block)
        first, adopted = self._adopted[name]
        if not same_block(first, block) and not self._is_known(block):
            raise conflict(first, block)
        return adopted

    def family(self, name: str) -> list[Any]:
        """The blocks that a name stands for, if it stands for several."""
        if name in self.blueprint.blocks:
            return self._spread.get(name, [])
        names = self.blueprint.names.matching(name)
        return [self.blueprint.blocks[each] for each in names] or self._spread.get(name, [])

    def expression(self, value: Value, owner: str, beside: str = "") -> Value:
        """A user's expression in the model's terms, as seen from the stratum of block `beside`."""
        if not isinstance(value, Expression):
            return value
        value = self._mentions(value)
        split = self._splitter([value], [beside], ends=())
        return split.seen(value, 0) if split_name(beside)[1] else split.whole(value, owner)

    def resolve(self, blocks: Iterable[Block]) -> list[Block]:
        """The blocks as the model will hold them."""
        adopted = [self.adopt(block) for block in blocks]
        if not self.blueprint.names.families:
            return adopted
        copied = list(self._spread_new_compartments([b for b in adopted if isinstance(b, Flow)]))
        resolved: list[Block] = []
        for block in adopted:
            if block.name in self.blueprint.blocks and block.name not in self.exempt:
                continue
            if family := self.family(block.name):
                if isinstance(block, Flow) and block.name not in self.exempt:
                    raise ModelError(
                        f"The name {block.name!r} is repeated: the model has that flow in each "
                        "stratum. Give the new one a name of its own with name=."
                    )
                if not isinstance(block, Flow):
                    resolved += family
                    continue
            resolved += self._for_each_stratum(block)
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
                    yield flow._rebuilt(
                        FrozenMap({members[start]: 1.0}),
                        FrozenMap({members[end]: 1.0}),
                        rate_of(flow) * members[start],
                        new.name + flow.name.removeprefix(base_of(source.name)),
                    )

    def _is_known(self, block: Block) -> bool:
        versions = (self.blueprint.blocks.get(block.name), self._declared.blocks.get(block.name))
        if isinstance(block, Compartment) and isinstance(own := versions[0], Compartment):
            # with_compartment fills these in, and the block that it was given still counts.
            block = altered(
                block, population=block.population or own.population, unit=block.unit or own.unit
            )
        return any(version is not None and same_block(version, block) for version in versions)

    def _spread_new_compartments(self, flows: list[Flow]) -> Iterator[Flow]:
        """A new compartment that is linked to divided ones is divided too."""
        for _ in flows:
            before = len(self._spread)
            for flow in flows:
                ends = [*flow.consumes, *flow.produces]
                like = next((f for end in ends if (f := self.family(end.name))), [])
                for end in ends:
                    is_new = end.name not in self.blueprint.blocks and not self.family(end.name)
                    if is_new and like and strata_of(like[0].name):
                        yield from self.spread(end, like)
            if len(self._spread) == before:
                break

    def _for_each_stratum(self, block: Block) -> list[Block]:
        held = expressions_of(block)
        if isinstance(block, Flow):
            ends = [end.name for end in (*block.consumes, *block.produces)]
            anchor = next((name for name in ends if self.family(name)), None)
            cells = [member.name for member in self.family(anchor)] if anchor else ends[:1]
            if anchor and all(source.name != anchor for source in block.consumes):
                cells = [name for name in cells if not is_later_stage(name)] or cells
            split = self._splitter(held, cells, ends)
            if block.consumes and infects(block) and any(map(strata_of, cells)):
                drivers = self._families_in([rate_of(block)])
                refuse_unmixed(
                    self.blueprint, block, set(drivers) & self.blueprint.names.families.keys()
                )
            if anchor is None and split_name(ends[0])[1]:
                return [transform(block, lambda x: split.seen(x, 0))]  # type: ignore[arg-type, return-value]
            return list(split.flows(block))
        if isinstance(block, Event):
            assignments: dict[Any, Value] = {}
            for target, value in block.set.items():
                cells = [member.name for member in self.family(target.name)] or [target.name]
                split = self._splitter([target, value], cells, [target.name])
                single = altered(block, at=(), when=None, set={target: value})
                assignments |= split_event(single, split).set
            timing = split_event(altered(block, set={}), self._splitter(held, [""], ()))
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

    def _splitter(self, held: Iterable[Value], anchors: list[str], ends: Sequence[str]) -> Splitter:
        """A splitter whose strata are those of the blocks named in `anchors`."""
        cells = [split_name(name)[1] for name in anchors]
        shares = self._shares(anchors)
        split = Splitter(cells, shares)

        def shared(block: Quantity) -> Expression:
            if block.name in self.blueprint.blocks and block.name not in self.exempt:
                return block
            return transform(block, split.whole_for(block.name))

        split.shared = shared
        for name in self._families_in(held):
            family = self.family(name)
            groups = _matching_each(family, anchors)
            if not isinstance(family[0], Compartment):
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
            name: present_value(c.initial) for name, c in self.blueprint.compartments.items()
        }
        sizes = stratum_sizes(dict.fromkeys(members, 0.0) | amounts, members)
        sizes = sizes if any(sizes) else [float(not is_later_stage(name)) for name in members]
        return [size / (sum(sizes) or 1) for size in sizes]


def stand_in(blocks: Sequence[Any], name: str) -> Any:
    """One block that stands for several strata wherever it is used to build others."""
    first = blocks[0]
    if isinstance(first, Compartment):
        initial = as_value(total(block.initial for block in blocks), "An initial value")
        return first._rebuilt(name, initial)
    if not isinstance(first, Quantity):
        raise ModelError(
            f"{name!r} stands for {len(blocks)} blocks. Name one, such as {first.name!r}, or get "
            f"them all with model.select({name!r})."
        )
    return altered(first, name=name)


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
