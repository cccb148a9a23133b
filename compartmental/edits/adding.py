"""Adding blocks, or a whole model. A new compartment takes the strata of those it is linked to."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import attrs

from compartmental.blocks.block import Block, altered
from compartmental.blocks.expressions import Expression
from compartmental.blocks.flows import Flow, Inflow
from compartmental.blocks.marks import Flux, Part, Place, flux, pinned, place_of, whole_of
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Compartment, Tally
from compartmental.blocks.traversal import operations
from compartmental.edits.contacts import Contacts
from compartmental.edits.expanding import Expansion
from compartmental.edits.joining import Joiner, Unplaceable
from compartmental.edits.labelled import Labelled, copied_move
from compartmental.edits.outputs import counted_by, untangled
from compartmental.edits.recipe import Moves, Recipe, Split, splits_of
from compartmental.edits.reinfecting import with_reinfections
from compartmental.network.blueprint import (
    Blueprint,
    conflict,
    expressions_of,
    is_internal,
    same_block,
)
from compartmental.network.tallies import followed, tallies
from compartmental.network.terms import Forms


def first_recipe(blocks: list[Block]) -> Recipe:
    base = Blueprint(blocks)
    held = [x for block in base.blocks.values() for x in expressions_of(block)]
    has_tally = any(isinstance(block, Tally) for block in base.compartments.values())
    if not (base.follows_flows or has_tally or any(isinstance(x, Flux) for x in operations(held))):
        return Recipe(base)
    nothing = Blueprint([])
    return add(Joiner(Recipe(nothing), Expansion(nothing)), list(base.blocks.values()))


def add(joiner: Joiner, blocks: list[Block]) -> Recipe:
    return joined(joiner, [*joiner.base.blocks.values(), *resolved(joiner, blocks)])


def resolved(joiner: Joiner, blocks: list[Block]) -> list[Block]:
    """New blocks as the undivided model will hold them, with an inflow for each new tally."""
    adopted = joiner.adopt_all(blocks)
    fed = {base_of(whole_of(e).name) for b in adopted if isinstance(b, Flow) for e in b.produces}
    for tally in joiner.new_blocks():
        if isinstance(tally, Tally) and base_of(tally.name) not in fed:
            adopted.append(joiner.adopt(Inflow(tally, tally.share * flux(tally.flows))))
    own = [block for block in adopted if not isinstance(block, Part)]
    return Labelled(joiner.base, joiner.exempt).resolve(own)


def joined(joiner: Joiner, blocks: Iterable[Block]) -> Recipe:
    """The recipe with these as its blocks, once the new compartments have their strata."""
    before, base = joiner.base, Blueprint(blocks)
    if base.follows_flows:
        base = untangled(base, before)
    if new := [name for name in base.compartments if name not in before.compartments]:
        # A tally may count the reinfections, which only the expansion holds.
        base, _, added, _ = with_reinfections(attrs.evolve(joiner.recipe, base=base))
        for split in splits_of(base):
            if split.strata is not None:
                base = with_linked(base, split, new)
        base = Blueprint(b for n, b in base.blocks.items() if n not in added) if added else base
    return joiner.recipe.with_base(base)


def with_linked(base: Blueprint, split: Split, new: Sequence[str]) -> Blueprint:
    """Divide each of `new` that belongs with what a split has divided, and let it move likewise."""
    contacts, counts, moves = Contacts(base), tallies(base), list[Flow]()
    while pair := next(_links(base, split, new, contacts), None):
        peer, compartment = pair
        split = divided_like(split, peer.name, compartment.name)
        if compartment.name in counts:
            continue
        flows, movers = [*base.flows.values(), *moves], getattr(split.strata, "movers", None)
        if movers is not None:  # those named make the moves, whoever it is linked to
            flows = [flow for flow in flows if not isinstance(flow, Moves)]
            if split.moves and compartment.population in movers:
                moves.append(Moves.of(compartment, split, f"{compartment.name}:{split.axis}"))
        moves += copied_moves(flows, split, {peer.name: compartment})
    return Blueprint([*(base.blocks | {split.name: split}).values(), *moves])


def _links(
    base: Blueprint, split: Split, new: Sequence[str], contacts: Contacts
) -> Iterator[tuple[Compartment, Compartment]]:
    """Pairs of a divided compartment and one that is not divided yet, but should be."""
    waiting = {name: base.compartments[name] for name in new if not split.divides(name)}
    waiting = {name: block for name, block in waiting.items() if name not in base.levels}
    only = split.strata.only if split.strata is not None else None

    def peer_among(ends: Iterable[Any]) -> Any:
        ends = [end for end in ends if split.divides(whole_of(end).name)]
        is_pinned = any(split.axis in dict(place_of(end).pins) for end in ends)
        return whole_of(ends[0]) if ends and not is_pinned else None

    for flow in base.flows.values():
        ends = [*flow.consumes, *flow.produces]
        for own in filter(None, (waiting.get(whole_of(end).name) for end in ends)):
            counted = [
                end for f in counted_by(base, contacts, flow) for end in (*f.consumes, *f.produces)
            ]
            is_pinned = any(split.axis in dict(r.pins) for r in followed(base, flow.formula))
            if peer := peer_among(ends):
                if only is None or own.population in (None, peer.population):
                    yield peer, own
            elif peer := not is_pinned and peer_among(counted):
                yield peer, own
            elif only is None and own.population is None and not flow.consumes:
                peer = peer_among(_feeders(flow.formula))
                if peer and not (own.infected and split.mixing):
                    yield peer, own
    for own in waiting.values():
        peers = [c for c in base.compartments.values() if c.population == own.population]
        if own.population is not None and (only is None or own.population in only):
            yield from ((peer, own) for peer in peers if split.divides(peer.name))


def _feeders(x: Expression) -> Iterator[Any]:
    """The compartments and parts that a flux is proportional to."""
    for term in Forms().terms(x):
        yield from (a for a in term.above if isinstance(whole_of(a), Compartment))


def divided_like(split: Split, peer: str, name: str) -> Split:
    places = [Place(name, place.pins) for place in split.divided if place.root == peer]
    return altered(split, divided=(*split.divided, *places))


def copied_moves(
    flows: Iterable[Flow], split: Split, twins: dict[str, Compartment]
) -> Iterator[Flow]:
    """The moves along one axis, whether given to `Strata` or written by hand, for new twins."""
    for flow in flows:
        if not (isinstance(flow, Moves) or is_internal(flow)):
            continue
        [source], [target] = flow.consumes, flow.produces
        start, end = (dict(place_of(x).pins).get(split.axis) for x in (source, target))
        is_along = flow.axis == split.axis if isinstance(flow, Moves) else start != end
        if is_along and whole_of(source).name in twins and whole_of(target).name in twins:
            ends = [pinned(place_of(x).pins, twins[whole_of(x).name]) for x in (source, target)]
            yield copied_move(flow, *ends)


def merge(first: Joiner, second: Joiner) -> Recipe:
    """Two whole models must agree on every name that they share, values included."""
    ours, theirs = first.base, second.base
    for name in (
        *second.final.parameters,
        *second.final.compartments,
    ):  # these say best what differs
        if name in first.final.blocks and not same_block(first.now(name), second.now(name)):
            raise conflict(first.now(name), second.now(name))
    if _divides(second, first) and not _divides(first, second):
        first, second, ours, theirs = second, first, theirs, ours
    splits = splits_of(theirs)
    for split in splits:
        if (own := ours.blocks.get(split.name, split)) != split and own is not split:
            raise Unplaceable(split.axis)
    if not splits and _divides(first, second):
        recipe = add(first, list(theirs.blocks.values()))
    else:
        recipe = first.recipe.with_base(Blueprint([*ours.blocks.values(), *theirs.blocks.values()]))
    other = second.recipe
    return attrs.evolve(
        recipe,
        removed=(*recipe.removed, *other.removed),
        applied=tuple(dict.fromkeys((*recipe.applied, *other.applied))),
        made={**other.made, **recipe.made},
        changed={**other.changed, **recipe.changed},
        copies={**other.copies, **recipe.copies},
    )


def _divides(divided: Joiner, plain: Joiner) -> bool:
    """Whether one model has strata or stages of a block that the other has whole."""
    families = divided.final.names.families.keys() - divided.final.blocks.keys()
    return not families.isdisjoint(plain.final.blocks)
