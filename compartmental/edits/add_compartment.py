"""Adding a compartment to a population, as an intervention does for the vaccinated or treated."""

from __future__ import annotations

from collections.abc import Container, Iterator, Mapping
from functools import partial, reduce
from typing import Any

import attrs

from compartmental.blocks.block import Block, FrozenMap, altered, name_of
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import (
    ZERO,
    Expression,
    Value,
    as_expression,
    as_value,
    is_operation,
    product,
    total,
)
from compartmental.blocks.flows import Flow, Production, times_heads
from compartmental.blocks.marks import Factor, FlowReference, Part, Place, place_of, whole_of
from compartmental.blocks.names import (
    base_of,
    earliest_stages,
    join_name,
    split_name,
    stage_label,
    strata_of,
    stratum_sizes,
    with_labels,
    without_stage,
)
from compartmental.blocks.quantities import (
    Compartment,
    Level,
    Observable,
    Tally,
    groups_of,
    present_value,
)
from compartmental.blocks.traversal import Substitution, leaves, operations, with_args
from compartmental.edits.adding import copied_moves, divided_like
from compartmental.edits.contacts import Contacts, survivors_of
from compartmental.edits.joining import Joiner, Unplaceable
from compartmental.edits.labelled import Labelled
from compartmental.edits.newcomer_events import NewcomerEvents
from compartmental.edits.one_stage import OneStage
from compartmental.edits.outputs import counted_by
from compartmental.edits.recipe import Recipe, Split
from compartmental.edits.totals import Totals
from compartmental.errors import ModelError
from compartmental.network.blueprint import (
    Blueprint,
    expressions_of,
    family_of,
    infects,
    is_internal,
)
from compartmental.network.graph import arrows, populations, reached
from compartmental.network.levels import level_of
from compartmental.network.linking import link, transform
from compartmental.network.tallies import tallies
from compartmental.network.terms import Forms, per_head


def with_compartment(
    joiner: Joiner, new: Compartment, like: object, infectious_as: object, infectiousness: Value
) -> Recipe:
    if not isinstance(new, Compartment) or isinstance(new, Tally | Level):
        raise ModelError(f"with_compartment takes a Compartment, but got {new!r}.")
    if new.name != joiner.final.unused_name(new.name):
        raise ModelError(f"The name {new.name!r} is taken. model.unused_name finds a free one.")
    peers = {"like": like} | ({} if infectious_as is None else {"infectious_as": infectious_as})
    stages = {role: OneStage.of(joiner, peer) for role, peer in peers.items()}

    def added(joiner: Joiner, stages: Mapping[str, OneStage]) -> Recipe:
        newcomer = _Newcomer(joiner, new, like, stages["like"])
        if infectious_as is not None:
            relative = as_value(infectiousness, f"The infectiousness of {new.name!r}")
            newcomer.spread_like(
                infectious_as, joiner.expression(relative), stages["infectious_as"]
            )
        return newcomer.recipe()

    recipe, quiet = added(joiner, stages), attrs.evolve(joiner.recipe, quiet=True)
    for role, peer in peers.items():
        for stage, other in stages[role].others(joiner, peer):
            try:
                rival = added(joiner.on(quiet), stages | {role: other})
            except ModelError:  # as when that stage infects nobody
                rival = quiet
            if _rates(rival) != _rates(recipe):
                first, own = (with_labels(name_of(peer), [x]) for x in (stage_label(1), stage))
                recipe.warn(
                    f"The stages of {name_of(peer)!r} differ, and {new.name!r} takes after the "
                    f"first, even if it gets stages of its own. Name the one that is meant, as in "
                    f"{role}={first!r} or {role}={own!r}. For people who keep their stage, "
                    f"stratify {name_of(peer)!r} with only= and moves= instead."
                )
                break
    return recipe


def _rates(recipe: Recipe) -> dict[object, object]:
    """The flux between each set of ends, whatever its spelling and the names of its flows."""
    fluxes: dict[object, list[Expression]] = {}
    for flow in recipe.base.flows.values():
        ends = tuple(frozenset(map(place_of, side)) for side in (flow.consumes, flow.produces))
        fluxes.setdefault(ends, []).append(flow.formula)
    shape = Forms().shape
    return {ends: shape(total(formulae)) for ends, formulae in fluxes.items()}


def with_settings_joined(joiner: Joiner, settings: list[Expression], old: Container[str]) -> Recipe:
    """Bring compartments into the sums in the last intervention's settings, which are older."""
    recipe, blocks, forms = joiner.recipe, dict[str, Any](joiner.base.blocks), Forms()
    written = operations(as_expression(joiner.expression(x)) for x in settings)
    sums = {forms.shape(x) for x in written if x.op == "add"}
    stage = OneStage(recipe)
    twins: dict[str, dict[str, Compartment]] = {}
    for name, peer in recipe.copies.items():
        if name in joiner.base.compartments and name not in old:
            twins.setdefault(base_of(name), {})[peer] = blocks[name]
    contacts, use = Contacts(joiner.base), recipe.applied[-1]
    totals = [Totals(partial(stage.twin, own), n, contacts, ()) for n, own in twins.items()]

    class Joining(Substitution):
        def visit(self, x: Expression) -> Expression:
            if isinstance(x, Factor) and x.tag is use:
                return with_args(x, (inside(x.args[0]),))
            if self is inside and is_operation(x, "add") and forms.shape(x) in sums:
                return reduce(lambda held, each: each.everywhere(held), totals, x)
            return super().visit(x)

    inside, outside = Joining(lambda leaf: leaf), Joining(lambda leaf: leaf)
    for name, block in blocks.items():
        blocks[name] = transform(block, inside if recipe.made.get(name) is use else outside)
    return recipe.with_base(link(blocks))


class _Newcomer:
    """It has a *twin* for each of its *peers*: one of each, unless strata were named by hand."""

    def __init__(self, joiner: Joiner, new: Compartment, like: object, stage: OneStage) -> None:
        self._joiner, self._base = joiner, (base := joiner.base)
        self._stage = self._spreading_stage = stage
        self._reach = _with_destinations(
            joiner.final, joiner.final.select(like, "compartment", Compartment)
        )
        roots = dict.fromkeys(joiner.expansion.place(member.name).root for member in self._reach)
        peers = [base.compartments[root] for root in roots]
        if isinstance(peers[0], Level | Tally):
            raise ModelError(f"{new.name!r} cannot be like {like!r}, which holds no people.")
        population, unit = new.population or peers[0].population, new.unit or peers[0].unit
        self._new = joiner.adopt(altered(new, population=population, unit=unit))
        self._labelled = Labelled(base)
        self._moves = list(self._labelled.spread(self._new, peers))
        self._members = {strata_of(m.name): m for m in self._labelled.family(new.name)}
        self._twins = self._twins_of(peers)
        self._contacts, self._forms = Contacts(base), Forms()
        self._group = {name for peer in peers for name in populations(base)[peer.name]}
        self._contacts.drivers.saturating = True
        self._counts = tallies(base)
        self._spreaders: dict[str, Expression] = {}
        self._copies: dict[str, str] = {}

    def spread_like(self, selector: object, relative: Value, stage: OneStage) -> None:
        places = self._joiner.places([selector], "compartment", Compartment)
        places = [Place(root, stage.unstaged(pins)) for root, pins in places]
        if any(self._joiner.strata_of(places).values()):
            raise Unplaceable(str(selector))
        twins = self._twins_of([self._base.compartments[place.root] for place in places])
        self._spreaders = {n: self._labelled.expression(relative, n) * t for n, t in twins.items()}
        self._relative, self._spreading_stage = relative, stage

    def recipe(self) -> Recipe:
        base, contacts = self._base, self._contacts
        driving = {name for name, block in base.blocks.items() if self._is_driven(block)}
        drivers = driving | set(self._observables_driving(driving))
        totals = Totals(self._twin, self._new.name, contacts, drivers)
        totals.is_alone = len(set(map(base_of, self._group))) == 1
        blocks: dict[str, Any] = {}
        flows = [*self._moves, *self._demography()]
        for block in (*base.blocks.values(), *self._members.values(), *flows):
            if isinstance(block, Split) and block.strata is not None:
                block = self._with_strata(block)
                own = [f for f in base.flows.values() if any(map(self._twin, f.consumes))]
                for move in copied_moves(own, block, self._twins):
                    move = altered(move, formula=self._stage.seen(move.formula))
                    blocks[move.name] = transform(move, totals.everywhere)
            if isinstance(block, Conserved):
                weights = [(t, w) for c, w in block.compartments.items() if (t := self._twin(c))]
                block = altered(
                    block, compartments=FrozenMap([*block.compartments.items(), *weights])
                )
            if isinstance(block, Event):
                block = self._events(totals).joined(block)
            elif isinstance(block, Flow) and block.name in driving:
                formula = totals.but_in_drivers(block.formula)
                block = altered(transform(block, totals.everywhere), formula=formula)
            else:
                block = totals.quantity(block)
            if isinstance(block, Level) and not set(groups_of(block)).isdisjoint(
                map(base_of, self._twins)
            ):
                block = altered(block, of=(*groups_of(block), self._new.name))
            blocks[block.name] = block
        linked = link({name: self._counting_copies(block) for name, block in blocks.items()})
        if self._spreaders:
            linked = self._spreading(linked, driving)
        recipe = self._joiner.recipe
        removed = tuple(self._out_of_reach())
        if removed and self._new.initial != 0.0:
            linked = self._starting_in_reach(linked)
        copies = {**recipe.copies, **self._copies, **{t.name: n for n, t in self._twins.items()}}
        return recipe.with_base(linked, removed=(*recipe.removed, *removed), copies=copies)

    def _events(self, totals: Totals) -> NewcomerEvents:
        return NewcomerEvents(
            recipe=self._joiner.recipe,
            new=self._new,
            members=self._members,
            peer=base_of(next(iter(self._twins))),
            group=self._group,
            counts=self._counts,
            totals=totals,
        )

    def _starting_in_reach(self, linked: Blueprint) -> Blueprint:
        """All its people start in the strata that it has, as those share the population."""
        joiner, blocks = self._joiner, dict[str, Any](linked.blocks)
        people = [n for n in joiner.final.compartments if n not in joiner.final.levels]
        amounts = {n: present_value(joiner.now(n).initial) for n in people}
        names = earliest_stages(member.name for member in self._reach)
        sizes = stratum_sizes(amounts, list(map(without_stage, names)))
        for name, size in zip(names, sizes, strict=True):
            root, pins = joiner.expansion.place(name)
            place = self._unstaged(Place(self._twins[root].name, pins))
            if place.pins:
                split = blocks[f"<{place.pins[-1][0]}>"]
                share = size / sum(sizes) if any(sizes) else 1 / len(sizes)
                assigned = FrozenMap({**split.assigned, place: self._new.initial * share})
                blocks[split.name] = altered(split, assigned=assigned)
        return Blueprint(blocks.values())

    def _twins_of(self, peers: list[Compartment]) -> dict[str, Compartment]:
        firsts = earliest_stages(peer.name for peer in peers)
        return {n: self._members[strata_of(n)] for n in firsts if strata_of(n) in self._members}

    def _twin(self, end: Any) -> Any:
        return self._stage.twin(self._twins, end)

    def _with_strata(self, split: Split) -> Split:
        for peer, twin in self._twins.items():
            split = divided_like(split, peer, twin.name)
        return altered(split, divided=tuple(dict.fromkeys(map(self._unstaged, split.divided))))

    def _unstaged(self, place: Place) -> Place:
        pins = self._stage.unstaged(place.pins)
        return Place(place.root, pins) if base_of(place.root) == self._new.name else place

    def _out_of_reach(self) -> Iterator[Place]:
        """The strata that `like` left out, and that nobody can move into from the others."""
        expansion, twins = self._joiner.expansion, self._twins
        reached = {member.name for member in self._reach}
        places = [(n in reached, expansion.place(n)) for n in expansion.blueprint.compartments]
        mine = [
            (ok, self._unstaged(Place(twins[r].name, pins)))
            for ok, (r, pins) in places
            if r in twins
        ]
        kept = {place for ok, place in mine if ok}
        yield from dict.fromkeys(place for _, place in mine if place not in kept)
        for place in self._joiner.recipe.removed:
            if (
                place.root in twins
                and self._unstaged(own := Place(twins[place.root].name, place.pins)) == own
            ):
                yield own

    def _is_driven(self, block: Block) -> bool:
        """Whether it passes infection on, or writes out a force of infection."""
        if isinstance(block, Flow) and level_of(block):
            return any(map(self._contacts.exposure_in, self._contacts.forms.terms(block.formula)))
        if isinstance(block, Flow):
            is_transmission = infects(block) or self._contacts.sheds(block)
            return is_transmission or bool(self._contacts.repeated_in(block.formula))
        return isinstance(block, Observable) and bool(self._contacts.repeated_in(block.expression))

    def _observables_driving(self, driving: set[str]) -> Iterator[str]:
        blocks = [self._base.blocks[name] for name in driving]
        pending = [b.formula if isinstance(b, Flow) else b.expression for b in blocks]  # type: ignore[attr-defined]
        while pending:
            if isinstance(x := pending.pop(), Observable):
                yield x.name
                pending.append(x.expression)
            else:
                pending += [x.args[at] for at in self._contacts.drivers.paths(x)]

    def _spreading(self, linked: Blueprint, driving: set[str]) -> Blueprint:
        extra, stage = self._spreaders, self._spreading_stage

        def is_stage(x: Any) -> bool:
            is_peer = isinstance(x, Part) and getattr(x.args[0], "name", None) in extra
            return is_peer and stage.unstaged(x.tag) != x.tag

        widen = self._contacts.drivers.changed(
            lambda c: c if (twin := stage.twin(extra, c)) is None else c + twin, is_stage
        )
        changed: dict[str, Block] = {}
        for name in driving:
            block: Any = linked.blocks[name]
            if isinstance(block, Observable):
                changed[name] = altered(block, expression=widen(block.expression))
                continue
            heads, rate = block._per_head()
            if self._contacts.sheds(block) and not infects(block) and self._parent(block, extra):
                continue  # it was copied
            if not block.consumes:
                heads, rate = [], block.formula
            elif len(block.consumes) > 1:
                heads = [head for head in heads if not head.infected]
                rate = per_head(block.formula, heads[0]) if len(heads) == 1 else rate
            if (wider := widen(rate)) is not rate:
                changed[name] = altered(block, formula=times_heads(wider, heads))
        is_shed = any(
            self._contacts.sheds(self._base.flows[first]) for first in self._copies.values()
        )
        if not (is_shed or changed.keys() & linked.flows.keys()):
            peer = next(iter(extra), "that")
            if stages := stage.labels_of(peer):
                raise ModelError(
                    f"No infection's rate is driven by {with_labels(peer, stages)!r}. Give "
                    "infectious_as= a stage that infects."
                )
            raise ModelError(f"No infection's rate is driven by {peer!r}.")
        return link(linked.blocks | changed)

    def _parent(self, flow: Flow, among: Any) -> tuple[Any, Expression] | None:
        """The one compartment that a flow acts per head of, if it is among these, and the rate."""
        heads: list[Any] = list(flow.consumes) or flow.heads
        if not (flow.consumes or isinstance(flow, Production)):
            named = [x for term in self._forms.terms(flow.formula)[:1] for x in term.above]
            heads = [x for x in named if getattr(whole_of(x), "name", None) in among][:1]
        if len(heads) != 1 or whole_of(heads[0]).name not in among:
            return None
        return None if (rate := per_head(flow.formula, heads[0])) is None else (heads[0], rate)

    def _demography(self) -> Iterator[Flow]:
        """It dies and gives birth as its peer does, and sheds only as it was told to."""
        for flow in self._base.flows.values():
            is_shed = self._contacts.sheds(flow)
            if level_of(flow):
                continue
            if not (found := self._parent(flow, self._spreaders if is_shed else self._twins)):
                continue
            head: Any
            rate: Any
            head, rate = found
            root, stage = place_of(head).root, self._spreading_stage if is_shed else self._stage
            twins = {root: self._members[strata_of(root)]} if is_shed else self._twins
            twin = stage.twin(twins, head)
            if is_shed:
                rate = product([self._labelled.expression(self._relative, root), rate])
            elif flow.consumes and flow.produces:
                is_birth = (
                    _stays(flow, head) and flow.produces != flow.consumes and not infects(flow)
                )
                if not (is_birth or self._is_counted_death(flow, rate)):
                    continue
            rate = stage.rate(flow, rate)
            if twin is None or rate is None or counted_by(self._base, self._contacts, flow):
                continue
            stem, labels = split_name(flow.name)
            old, own = family_of(head), self._new.name
            is_default = stem.startswith((f"{old}->", f"{old}["))
            name = join_name(
                own + stem.removeprefix(old) if is_default else f"{stem} of {own}", labels
            )
            self._copies[name] = flow.name
            consumes, produces = FrozenMap((twin, n) for n in flow.consumes.values()), flow.produces
            if _stays(flow, head):  # the parent comes out as itself, and its young as the peer's do
                young = {**produces, head: produces[head] - flow.consumes[head]}
                produces = FrozenMap({end: n for end, n in young.items() if n != 0.0} | consumes)
            yield flow._rebuilt(consumes, produces, times_heads(rate, [twin]), name)

    def _is_counted_death(self, flow: Flow, rate: Expression) -> bool:
        """Whether it leads to a mere count, which another compartment enters at the same rate."""
        if infects(flow) or is_internal(flow) or survivors_of(flow):
            return False
        flows, shape = self._base.flows.values(), self._forms.shape
        [source] = flow.consumes
        read = self._base.depends_on(f.formula for f in flows if not survivors_of(f))
        return not any(whole_of(end).name in read for end in flow.produces) and any(
            other.produces == flow.produces
            and family_of(head) != family_of(source)
            and shape(per_head(other.formula, head) or ZERO) == shape(rate)
            for other in flows
            for head in other.consumes
        )

    def _counting_copies(self, block: Block) -> Block:
        """A count of the deaths of several compartments takes in those of the new one."""
        held = {x.flow for x in leaves(expressions_of(block)) if isinstance(x, FlowReference)}
        copied = {first: name for name, first in self._copies.items() if first in held}
        flows = [self._base.flows[name] for name in held if name in self._base.flows]
        if len({family_of(head) for flow in flows for head in flow.heads}) < 2:
            for first, name in copied.items():
                if name.startswith(base_of(first)):
                    self._joiner.recipe.warn(
                        f"{block.name!r} counts {first!r}, but not its copy for the new "
                        f"compartment, {name!r}. To count both, add the output afterwards, and "
                        "name both."
                    )
            return block

        def both(x: Expression) -> Expression:
            is_copied = isinstance(x, FlowReference) and x.flow in copied
            return x + FlowReference(copied[x.flow], x.pins) if is_copied else x  # type: ignore[attr-defined]

        return transform(block, Substitution(both)) if copied else block


def _stays(flow: Flow, head: Any) -> bool:
    back, amount = flow.produces.get(head), flow.consumes.get(head)
    return isinstance(back, float) and isinstance(amount, float) and back >= amount


def _with_destinations(blueprint: Blueprint, peers: list[Compartment]) -> list[Compartment]:
    """With every stratum that they can age or migrate into."""
    moves = [(a, b) for a, b, flow in arrows(blueprint) if is_internal(flow)]
    return [blueprint.compartments[name] for name in reached(moves, [peer.name for peer in peers])]
