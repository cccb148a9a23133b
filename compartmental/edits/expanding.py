"""From a recipe to ordinary blocks, one split after another. Every other tool sees only those."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs

from compartmental.blocks.block import Block, FrozenMap, Quantity, altered, rewritten
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import (
    ONE,
    Constant,
    Expression,
    Operation,
    Value,
    as_value,
    product,
)
from compartmental.blocks.flows import Flow, Transition, rate_of, times_heads
from compartmental.blocks.marks import FlowReference, Place, RateOf, Setting, Within, whole_of
from compartmental.blocks.names import join_name, split_name, with_labels
from compartmental.blocks.quantities import (
    Compartment,
    Level,
    Observable,
    Parameter,
    check_bounds,
    present_value,
)
from compartmental.blocks.strains import Strains
from compartmental.blocks.traversal import operations, quantities
from compartmental.edits.births import with_births
from compartmental.edits.breakthrough import uncopied_infections
from compartmental.edits.carrying import with_levels_carried
from compartmental.edits.contacts import Contacts
from compartmental.edits.dividing import Divider
from compartmental.edits.dividing_events import EventDivider
from compartmental.edits.doubts import Doubts
from compartmental.edits.earlier_values import with_shared_pasts
from compartmental.edits.fixed_stay import with_stays
from compartmental.edits.outputs import counting_targets, is_named, with_fluxes, with_mean_forces
from compartmental.edits.own_amounts import with_own_amounts
from compartmental.edits.per_head import Marks, refuse_mixed_flows, strays
from compartmental.edits.recipe import Moves, Recipe, Split
from compartmental.edits.reinfecting import with_reinfections
from compartmental.edits.removing import without_members
from compartmental.edits.splitting import AMOUNT, VARIED, AtLabel, wrapped
from compartmental.errors import ModelError
from compartmental.memory import collector_paused
from compartmental.network.blueprint import Blueprint, definition_of, leading
from compartmental.network.levels import holders_in
from compartmental.network.linking import transform

Placed = Iterator[tuple[Any, str | None]]
"""Blocks, each with its label on the axis that is being divided, if it has one."""
_MOVE = Transition(Compartment("from"), Compartment("to"), 1)


class Expansion(NamedTuple):
    """A recipe, worked out.

    Attributes:
        places: What each block of the blueprint is a part of. One that is whole may be missing.
        doubts: Where the recipe has two fair readings.
        idle: The options of each axis that came to nothing.
        follows: For each reinfection that cross-protection added, the infection that it copies.
    """

    blueprint: Blueprint
    places: Mapping[str, Place] = FrozenMap()
    doubts: Sequence[str] = ()
    idle: Sequence[tuple[str, str]] = ()
    follows: Mapping[str, str] = FrozenMap()

    def place(self, name: str) -> Place:
        return self.places.get(name) or Place(name)


@collector_paused()
def expand(recipe: Recipe, *, carrying: bool = True) -> Expansion:
    """Without `carrying`, which is only for showing, people do not take their levels along."""
    base, doubts = with_births(recipe.base)
    found = _expanded(attrs.evolve(recipe, base=base), carrying)
    return found._replace(doubts=[*found.doubts, *doubts])


def _expanded(recipe: Recipe, carrying: bool) -> Expansion:
    base = recipe.base
    if base.stays:
        rest = Blueprint(block for name, block in base.blocks.items() if name not in base.stays)
        plain = _expanded(attrs.evolve(recipe, base=rest), carrying)
        blueprint, unended = with_stays(plain.blueprint, plain.places, base.stays.values())
        return plain._replace(blueprint=blueprint, doubts=[*plain.doubts, *unended])
    if base.levels:
        refuse_mixed_flows(base)
    again = with_reinfections(recipe)
    whole = attrs.evolve(recipe, base=again.base, removed=again.removed(recipe.removed))
    found = _divided(whole, again.recovered)
    found = found._replace(
        doubts=[*again.doubts, *found.doubts, *uncopied_infections(recipe)], follows=again.follows
    )
    if not (carrying and found.blueprint.levels):
        return found
    blueprint, places = with_levels_carried(found.blueprint, found.places)
    doubts = [*found.doubts, *dict.fromkeys(strays(base))]
    return found._replace(blueprint=blueprint, places=places, doubts=doubts)


def _divided(recipe: Recipe, recovered: Mapping[str, Sequence[str]]) -> Expansion:
    base, splits = recipe.base, recipe.splits
    held = set(map(type, operations(x for b in base.blocks.values() for x in b.expressions())))
    follows_flows = base.follows_flows or RateOf in held
    if not splits:
        return Expansion(with_fluxes(base, {}) if follows_flows else base)
    contacts = Contacts(base := with_shared_pasts(base))
    doubts = Doubts(base, contacts)
    mixing = any(split.mixing for split in splits)
    stratified = [split.axis for split in splits if split.strata is not None]
    marked = (
        contacts.marked(
            base.blocks.values(), mixing=mixing, shedding=any(s.infectiousness for s in splits)
        )
        if stratified
        else base.blocks.values()
    )
    if stratified and base.levels:
        marks = Marks(base, contacts)
        marked = marks.on(list(marked))
        doubts.messages += marks.doubts
    if Setting in held or any(split.values for split in splits):
        marked, unclear = with_own_amounts(base, marked, splits)
        doubts.messages += unclear
    splits = [block for block in marked if isinstance(block, Split)]
    blocks = [block for block in marked if not isinstance(block, Split)]
    places = {block.name: Place(block.name) for block in blocks}
    varied = {place.root for split in splits for place in (*split.values, *split.scale)}
    forces = {  # those that may differ by stratum
        b.name: b
        for b in blocks
        if isinstance(b, Observable)
        and (mixing or base.levels or not varied.isdisjoint(base.depends_on([b])))
    }
    outputs, idle = counting_targets(base, contacts), []
    earlier: list[Divider] = []
    while splits:
        split, *later = splits
        division = _Division(split, blocks, places, recipe.removed, earlier)
        earlier = [*earlier, division.divider]
        division.prepare(contacts, outputs, is_last=[split.axis] == stratified[-1:])
        division.protect(recovered.get(split.axis, ()))
        blocks, places = division.divided()
        splits = list(map(division.carried, later))
        doubts.note(split, division.divider, division.root_of)
        idle += [(split.axis, option) for option in division.idle_options()]
    blueprint = with_mean_forces(Blueprint(blocks, complete=True), places, forces, stratified)
    if recipe.removed or _has_own_formulae(base):
        blueprint = without_members(blueprint, places, recipe)
    if follows_flows:
        blueprint = with_fluxes(blueprint, places)
    return Expansion(blueprint, places, doubts.messages, idle)


def _has_own_formulae(base: Blueprint) -> bool:
    return any(isinstance(x, Within) for x in operations(f.formula for f in base.flows.values()))


class _Division:
    """The work of one split on the blocks that the earlier ones have left."""

    def __init__(
        self,
        split: Split,
        blocks: list[Block],
        places: dict[str, Place],
        removed: Sequence[Place],
        earlier: list[Divider],
    ) -> None:
        self._split, self._blocks, self._places, self._removed = split, blocks, places, removed
        self.divider = EventDivider(split.axis, [(label,) for label in split.labels], split.shares)
        self._by_root: dict[str, list[Any]] = {}
        for block in blocks:
            self._by_root.setdefault(places[block.name].root, []).append(block)
        self._earlier = earlier
        self._visited: set[str] = set()
        self._kept_whole: set[str] = set()
        self._counts: set[str] = set()
        self._waiting: dict[str, tuple[Parameter, Sequence[Value], bool]] = {}

    def prepare(self, contacts: Contacts, outputs: set[str], *, is_last: bool) -> None:
        split, divider = self._split, self.divider
        chosen = {c.name for place in split.divided for c in self._at(place, Compartment)}
        wholes: list[Any] = [block for block in self._blocks if block.name in chosen]
        # What is divided must be known before any expression is looked at.
        divider.totals.update({block.name: ONE for block in wholes})
        divider.is_staged, divider.is_last = split.strata is None, is_last
        if split.strata is not None:
            divider.breeds_true = isinstance(split.strata, Strains)
            divider.is_divided = self._is_divided
            divider.exposed = {self.root_of(name) for name in chosen}
            self._find_levels(chosen)
            self._vary()
        divider.shares = self._row(split.shares)
        for whole in wholes:
            self._divide(whole)
        divider.people = sum(abs(present_value(c.initial)) for c in wholes) or 1.0
        for role, roots in (
            ("carriers", contacts.drivers.carriers),
            ("susceptible", contacts.drivers.susceptible),
            ("outputs", outputs),
            ("reservoirs", contacts.reservoirs(split.divides) if split.infectiousness else ()),
        ):
            members = [
                b.name for root, group in self._by_root.items() if root in roots for b in group
            ]
            setattr(divider, role, set(members))
        divider.infectiousness = split.infectiousness and self._row(split.infectiousness)
        if split.infectiousness:
            divider.released = {
                flow.name: {c.name for c in released if not split.divides(c.name)}
                for root, whole in contacts.flows.items()
                if (released := contacts.released(whole))
                for flow in self._by_root.get(root, ())
            }
        entering = [
            end.infected
            for flow in (contacts.flows.values() if split.entry else ())
            if flow.consumes and not any(split.divides(whole_of(c).name) for c in flow.consumes)
            for end in flow.produces
            if split.divides(whole_of(end).name) and whole_of(end).name not in outputs
        ]
        divider.entry_is_by_case = any(entering) or not entering
        divider.entry_for = lambda name: self._row_for(split.entry, name)
        if split.mixing:
            divider.mixing = [
                [divider.seen(x, at) for x in row] for at, row in enumerate(split.mixing)
            ]
        for block in self._blocks if split.strata is not None else ():
            if isinstance(block, Quantity):
                self._follow(block)

    def protect(self, recovered: Sequence[str]) -> None:
        rows = self._split.protection or ()
        self.divider.recovered = {b.name: root for root in recovered for b in self._by_root[root]}
        self.divider.protection = lambda name: [
            tuple(self._for_block(share, name) for share in row) for row in rows
        ]

    def divided(self) -> tuple[list[Block], dict[str, Place]]:
        blocks, places, axis = [], {}, self._split.axis
        for whole in self._blocks:
            root, pins = own = self._places[whole.name]
            for block, label in self._parts(whole):
                place = own if label is None else Place(root, (*pins, (axis, label)))
                is_action = self._removed and isinstance(block, Flow | Event)
                if not (is_action and self._is_removed(place)):
                    blocks.append(block)
                    places[block.name] = place
        return blocks, places

    def carried(self, later: Split) -> Split:
        """A later split in terms of these strata. What each flow sees for itself is left."""
        own = {field: getattr(later, field) for field in ("births", "entry", "moves", "protection")}
        rest = altered(later, **dict.fromkeys(own))
        return altered(rewritten(rest, lambda x: self.divider.whole(x, later.axis)), **own)

    def _for_block(self, value: Value, name: str) -> Value:
        """A setting as one block sees it from its earlier strata, such as a rate by age."""
        for divider in self._earlier if isinstance(value, Expression) else ():
            label = dict(self._places[name].pins).get(divider.axis, "").partition("->")[0]
            cells = divider.cells
            value = (
                divider.seen(value, cells.index((label,)))
                if (label,) in cells
                else divider.whole(value, name)
            )
        return value

    def root_of(self, name: str) -> str:
        return self._places[name].root

    def idle_options(self) -> Iterator[str]:
        if self._split.mixing and not self.divider.was_mixed:
            yield "mixing"
        if self._split.infectiousness and not self.divider.was_weighted:
            yield "infectiousness"

    def _parts(self, block: Block) -> Placed:
        divider, labels, name = self.divider, self._split.labels, block.name
        if isinstance(block, Moves) and block.axis == self._split.axis:
            yield from self._moves(block)
        elif isinstance(block, Flow):
            divider.births = self._row_for(self._split.births, name)
            divider.entry = divider.entry_for(name)
            is_exit = any(place.covers(self._places[name]) for place in self._split.exits)
            is_exit = is_exit and len(block.consumes) == 1
            is_exit = is_exit and len(divider.choices(next(iter(block.consumes)))) > 1
            for part, at in divider.chain(block) if is_exit else divider.flows(block):
                is_whole = at is None or (divider.is_staged and part.name == name)
                yield part, None if is_whole else labels[at]  # type: ignore[index]
        elif isinstance(block, Event):
            for event, at in divider.events(block):
                yield event, None if at is None else labels[at]
        elif isinstance(block, Conserved):
            yield divider.claim(block), None
        elif members := divider.members.get(name) or divider.varied.get(name):
            if name in self._kept_whole:
                yield divider.shared(block) if name in divider.scaled else block, None
            yield from zip(members, labels, strict=True)
        else:
            try:
                yield divider.shared(block), None
            except ModelError:
                if name not in divider.locals:  # if it is, it has a value in each, and no total
                    raise
            yield from zip(divider.locals.get(name, ()), labels, strict=False)

    def _is_removed(self, place: Place) -> bool:
        return any(removed.covers(place) for removed in self._removed)

    def _at(self, place: Place, kind: Any) -> list[Any]:
        """The blocks at a place: the one that is just that, or else all that are parts of it."""
        group = [block for block in self._by_root.get(place.root, ()) if isinstance(block, kind)]
        exact = [block for block in group if self._places[block.name] == place]
        return exact or [block for block in group if place.covers(self._places[block.name])]

    def _row(self, row: Iterable[Value]) -> list[Value]:
        return [self.divider.seen(value, at) for at, value in enumerate(row)]

    def _row_for(self, row: Sequence[Value] | None, name: str) -> list[Value] | None:
        return self._row(self._for_block(share, name) for share in row) if row else None

    def _find_levels(self, chosen: set[str]) -> None:
        """A level is divided if all its people are."""
        divider = self.divider
        for name, people in holders_in(self._blocks, self._places).items():
            whole = [c for c in people if c.name not in chosen]
            if people and not whole:
                divider.holders[name] = people
                continue
            if self._places[name] in self._split.initial:
                raise ModelError(
                    f"{self.root_of(name)!r} has initial values by {self._split.axis!r}, but only= "
                    "leaves out some of its people, so it is not divided."
                )
            if len(whole) < len(people):
                divider.partly[name] = [c.name for c in people if c.name in chosen], whole[0].name
        divider.levels = set(map(self.root_of, divider.holders))

    def _divide_level(self, whole: Level) -> None:
        divider, members = self.divider, []
        given = self._split.initial.get(self._places[whole.name])
        self._follow_inside(whole.at_birth)
        for at in divider.strata:
            initial = divider.seen(whole.initial if given is None else given[at], at)
            initial = as_value(self._assigned(whole, at, initial), "An initial value")
            member = whole._rebuilt(self._name(whole, at), initial)
            members.append(altered(member, at_birth=divider.seen(whole.at_birth, at)))
        divider.varied[whole.name] = members

    def _vary(self) -> None:
        split, self.divider.counts = self._split, self._counts
        for rows, is_scaled in ((split.values, False), (split.scale, True)):
            for place, row in rows.items():
                for whole in leading(self._at(place, Parameter)):
                    self._waiting[whole.name] = whole, row, is_scaled
        for block in [*(whole for whole, _, _ in self._waiting.values()), *self._blocks]:
            if isinstance(block, Parameter):
                self._follow(block)

    def _vary_one(self, whole: Parameter, row: Sequence[Value], is_scaled: bool) -> None:
        """In the values of its own members, a parameter stands for the undivided one."""
        divider, name = self.divider, whole.name
        if is_scaled:
            self._follow_inside(whole.value)
            row = [by * divider.shared(whole) for by in row]
            divider.scaled.add(name)
        elif set(row) != {whole.value}:
            self._counts.add(name)
        members = divider.varied[name] = [self._valued(whole, *pair) for pair in enumerate(row)]
        self._kept_whole.update(quantities(row))
        if self._split.assigned:
            used = Blueprint(quantities(x.value for x in members).values())
            self._kept_whole.update(used.blocks.keys() & {name})
        divider.forget()

    def _divide(self, whole: Compartment) -> None:
        divider, place, members = self.divider, self._places[whole.name], []
        counts = self._split.initial.get(place)
        for at, share in enumerate(divider.shares):
            if counts is not None:
                initial = divider.seen(counts[at], at)
            elif whole.initial == 0.0:
                initial = 0.0
            elif divider.holds(whole.initial) & VARIED:
                initial = divider.amount(whole.initial, at, whole.name)  # type: ignore[arg-type]
            else:
                initial = share * divider.seen(whole.initial, at)
            initial = as_value(self._assigned(whole, at, initial), "An initial value")
            members.append(whole._rebuilt(self._name(whole, at), initial))
        divider.members[whole.name] = divider.parts[whole.name] = members
        is_one = len(members) == 1
        divider.totals[whole.name] = members[0] if is_one else Operation("add", tuple(members))

    def _assigned(self, whole: Block, at: int, otherwise: Value) -> Value:
        if not self._split.assigned:
            return otherwise
        root, pins = self._places.get(whole.name) or Place(whole.name)
        place = Place(root, (*pins, (self._split.axis, self._split.labels[at])))
        if (value := self._split.assigned.get(place)) is None:
            return otherwise
        self._follow_inside(value)
        return self.divider.seen(value, at)  # type: ignore[no-any-return]

    def _valued(self, whole: Parameter, at: int, value: Value) -> Parameter:
        value = as_value(self._assigned(whole, at, value), "A value")
        member = altered(whole, name=self._name(whole, at), value=value)
        if isinstance(value, float):
            check_bounds(member, value)
        return member

    def _follow_inside(self, value: Value) -> None:
        for inner in quantities([value]).values():
            self._follow(inner)

    def _follow(self, block: Quantity) -> None:
        """Give each stratum its own copy of what is defined by something divided."""
        divider = self.divider
        if block.name in self._visited or block.name in divider.varied:
            return
        self._visited.add(block.name)
        if block.name in self._waiting:
            self._vary_one(*self._waiting[block.name])
            return
        if isinstance(block, Level) and block.name in divider.holders:
            self._divide_level(block)
        if (definition := definition_of(block)) is None:
            return
        self._follow_inside(definition)
        is_observable = isinstance(block, Observable)
        if not divider.holds(definition) & (VARIED | AMOUNT if is_observable else VARIED):
            return
        names = [self._name(block, at) for at in divider.strata]
        if is_observable and any(name in self._places for name in names):
            return  # earlier strata have the same labels
        view = divider.local if is_observable else divider.seen
        copies: list[Any] = [
            self._valued(block, at, view(definition, at))
            if isinstance(block, Parameter)
            else altered(transform(block, lambda x, at=at: view(x, at)), name=name)  # type: ignore[misc]
            for at, name in enumerate(names)
        ]
        (divider.locals if is_observable else divider.varied)[block.name] = copies
        if self._split.assigned and isinstance(block, Parameter):
            divider.forget()

    def _moves(self, moves: Moves) -> Placed:
        divider, axis = self.divider, self._split.axis
        [end], own = moves.consumes, rate_of(moves)
        if not divider.choices(end):
            return
        members = [divider.member(end, at) for at in divider.strata]
        ends = [FrozenMap({member: 1.0}) for member in members]
        stem, labels = split_name(moves.name)
        for label, origin, destination, rate in self._routes:
            if type(rate) is not Constant:
                rate = wrapped(self._for_block(rate, moves.name))
            if own is not ONE and (factor := AtLabel(axis, label)(own)) is not ONE:
                rate = product([factor, rate])
            seen = rate if type(rate) is Constant else divider.seen(rate, origin)
            flux, name = times_heads(seen, [members[origin]]), join_name(stem, (*labels, label))
            yield _MOVE._rebuilt(ends[origin], ends[destination], flux, name), label

    @cached_property
    def _routes(self) -> list[tuple[str, int, int, Expression]]:
        """The label, the origin, the destination and the rate of each move."""
        at = {label: at for at, label in enumerate(self._split.labels)}
        moves = self._split.moves.items()
        return [(f"{a}->{b}", at[a], at[b], wrapped(rate)) for (a, b), rate in moves]

    def _is_divided(self, reference: FlowReference) -> bool:
        flows = [
            flow
            for root, group in self._by_root.items()
            if is_named(root, reference)
            for flow in group
            if isinstance(flow, Flow)
        ]
        return self._split.axis not in dict(reference.pins) and all(
            getattr(flow, "axis", None) != self._split.axis
            and any(
                whole_of(end).name in self.divider.totals
                for end in (*flow.consumes, *flow.produces)
            )
            for flow in flows
        )

    def _name(self, block: Block, at: int) -> str:
        return with_labels(block.name, [self._split.labels[at]])
