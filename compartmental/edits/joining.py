"""Putting what a user names and writes into the terms of a model's undivided blocks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import attrs

from compartmental.blocks.block import Block, FrozenMap, Quantity, altered, name_of
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Expression, Value, as_value, total
from compartmental.blocks.flows import Flow, times_heads
from compartmental.blocks.marks import (
    FlowReference,
    Flux,
    FollowedFlux,
    Part,
    Pins,
    Place,
    pinned,
)
from compartmental.blocks.names import base_of, join_name, split_name
from compartmental.blocks.quantities import Compartment, Level, Observable, present_value
from compartmental.blocks.traversal import Substitution, operations, quantities
from compartmental.edits.expanding import Expansion
from compartmental.edits.recipe import Recipe
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, conflict, family_of, joint_name, same_block
from compartmental.network.levels import mean
from compartmental.network.linking import link, transform
from compartmental.network.tallies import holds_people
from compartmental.network.terms import Forms


class Unplaceable(ModelError):
    """An edit names single blocks in a way that the undivided model cannot hold."""


class Joiner:
    """One edit's view of a model. Blocks join by name, and the name of a stratum becomes a `Part`.

    Attributes:
        base: The undivided blocks, which the edit changes.
        final: The expanded ones, in which the user's names are looked up.
        now: Gives an expanded block with the model's present values in it.
        exempt: The names that are being redefined, and `leaving` those being taken out.
    """

    def __init__(
        self, recipe: Recipe, expansion: Expansion, now: Callable[[str], Any] | None = None
    ) -> None:
        self.recipe, self.expansion = recipe, expansion
        self.now: Callable[[str], Any] = now or expansion.blueprint.blocks.__getitem__
        self.base, self.final = recipe.base, expansion.blueprint
        self.exempt: set[str] = set()
        self.leaving: set[str] = set()
        self._adopted: dict[str, tuple[Block, Any]] = {}
        self._newcomers: dict[str, Flow] = {}
        self._copying = _Mentions(self, lambda _: False)

    def on(self, recipe: Recipe) -> Joiner:
        """For a recipe that differs only in its values."""
        return Joiner(recipe, self.expansion, self.now)

    def flattened(self) -> Joiner:
        """For the same model with the expanded blocks as its base, and strata in names alone."""
        base = Blueprint(map(self.now, self.final.blocks))
        recipe = attrs.evolve(self.recipe, base=base, removed=())
        return Joiner(attrs.evolve(recipe, base=following(base)), Expansion(base))

    def select(self, selector: object, kind: str = "block", *types: type) -> list[Any]:
        """As in the expanded model, where a name with no strata also finds its undivided block."""
        name = name_of(selector)
        own = self.base.blocks.get(name) if isinstance(name, str) else None
        if own is not None and isinstance(own, types or Block) and not self._matching(name):
            return [own]
        return self.final.select(selector, kind, *types)

    def places(self, selectors: Iterable[object], kind: str = "block", *types: type) -> list[Place]:
        """The undivided blocks that some names stand for, each with the strata that are meant."""
        found: list[Place] = []
        for selector in selectors:
            text, groups = name_of(selector), dict[str, list[Place]]()
            for block in self.select(selector, kind, *types):
                place = self.expansion.place(block.name)
                groups.setdefault(place.root, []).append(place)
            for root, members in groups.items():
                is_whole = text == root or not text.endswith(("]", "]->"))
                found.append(Place(root) if is_whole else self._covering(text, members))
        return list(dict.fromkeys(found))

    def strata_of(self, places: Iterable[Place]) -> dict[str, tuple[Pins, ...]]:
        """For each undivided block, the pins of its places; none if they make up all of it."""
        groups: dict[str, list[Pins]] = {}
        for root, pins in places:
            self.refuse_derived(root)
            groups.setdefault(root, []).append(pins)
        for root, alternatives in groups.items():
            members = self._members.get(root, [])
            exact = set(alternatives)
            if () in exact or all(
                member.pins in exact or any(Place(root, pins).covers(member) for pins in exact)
                for member in members
            ):
                alternatives.clear()
        return {root: tuple(alternatives) for root, alternatives in groups.items()}

    def refuse_derived(self, root: str) -> None:
        """Some flows are made anew after each edit, so an edit of them would be lost."""
        if first := self.expansion.follows.get(root):
            raise ModelError(
                f"{root!r} comes from cross_protection, and follows every edit of {first!r}. Edit "
                "that flow, or give the protection as a parameter. For a reinfection that you can "
                "edit by itself, add it as an Infection, which then takes this one's place."
            )
        if root not in self.base.blocks:
            raise ModelError(
                f"{root!r} follows from the flows that move people, and cannot be edited. Change "
                "those, or the level's at_birth."
            )

    def expression(self, value: Value) -> Any:
        return self._copying(value) if isinstance(value, Expression) else value

    def adopt_all(self, blocks: list[Block]) -> list[Any]:
        self._newcomers = {block.name: block for block in blocks if isinstance(block, Flow)}
        return list(map(self.adopt, blocks))

    def new_blocks(self) -> list[Block]:
        """Those adopted so far that the model did not have, as the user gave them."""
        return [b for n, (b, _) in self._adopted.items() if n in self.exempt or not self._has(n)]

    def adopt(self, block: Any) -> Any:
        name = block.name
        if name not in self._adopted:
            is_new = name in self.exempt or not self._has(name)
            self._adopted[name] = block, block
            self._adopted[name] = block, self._translated(block) if is_new else self._own(block)
        first, adopted = self._adopted[name]
        if not same_block(first, block):
            if name in self.exempt:
                return self._translated(block)
            if not self._has(name):
                raise conflict(first, block)
            self._own(block)
        return adopted

    def reference(self, name: str, *, required: bool) -> Expression | None:
        """What follows the flows of that name, which may be among those that are being added."""
        if name in self._newcomers or any(base_of(new) == name for new in self._newcomers):
            return FlowReference(name)
        flows = {**self.base.flows, **self._newcomers} if required and not self._has(name) else {}
        if parts := [own for own, flow in flows.items() if joint_name(flow) == name]:
            return total(map(FlowReference, parts))
        if not required and not any(n in self.final.flows for n in self._matching(name)):
            return None
        if any(base_of(root) == name for root in self.base.flows):
            return FlowReference(name)
        if required and not self.recipe.quiet:
            self.final.passing(name)  # which warns of a name that does not say what it counts
        return total(FlowReference(*place) for place in self.places([name], "flow", Flow))

    def is_meant(self, flux: Flux, beside: Iterable[Flux]) -> bool:
        """Whether a flux was read from the model's flow of that name, and not from another."""
        name, shape = flux.tag, Forms().shape
        if name in self._newcomers or name in self.leaving:
            now = [self._newcomers.get(name)]
        elif not any(now := [self.base.flows.get(name), self.final.flows.get(name)]):
            return True  # it stands for several
        own = shape(flux.args[0])
        if any(flow and shape(flow.formula) == own for flow in now):
            return True
        rivals = [x for x in beside if x.tag == name and shape(x.args[0]) != own]
        if rivals or name in self._newcomers or name in self.leaving:
            return False
        earlier: Any = self.recipe.former.get(name, ())
        is_earlier = any(isinstance(f, Flow) and shape(f.formula) == own for f in earlier)
        self.recipe.warn(
            f"This flux was read from {'an earlier' if is_earlier else 'another'} flow called "
            f"{name!r}, whose formula was not the present one. It is taken to mean "
            f"{'the flow as it now is' if is_earlier else 'that formula'}. Write cm.flux({name!r}) "
            "for the model's flow, or the other flow's .formula for a fixed copy."
        )
        return is_earlier

    def _translated(self, block: Block) -> Any:
        """An output follows the fluxes that it is made from. Whatever moves people copies them."""
        is_inflow = isinstance(block, Flow) and not block.consumes
        is_output = is_inflow or isinstance(block, Observable | Event)
        fluxes = [
            x for x in operations(block.expressions() if is_output else ()) if isinstance(x, Flux)
        ]
        if not fluxes:
            return transform(block, self._copying)
        flows = [*self.base.flows.values(), *self._newcomers.values()]

        def follows(flux: Flux) -> bool:
            counted = [flow for flow in flows if base_of(flow.name) == base_of(flux.tag)]
            ends = getattr(block, "produces", ())
            is_copy = flux.tag == block.name or any(
                holds_people(flows, end, counted) for end in ends
            )
            return not is_copy and self.is_meant(flux, fluxes)

        return transform(block, _Mentions(self, follows))

    def _own(self, block: Any) -> Any:
        """The model's own for a name that it has, once the given block is seen to be that."""
        name, final = block.name, self.final.blocks.get(block.name)
        own = self.base.blocks.get(name)
        if not isinstance(block, Quantity):
            if final is None and not (own and same_block(own, self._translated(block))):
                raise ModelError(
                    f"The name {name!r} is repeated: the model has that flow in each stratum. "
                    "Give the new one a name of its own with name=."
                )
        elif final is None:  # it stands for several
            first = own or self.final.blocks[self._matching(name)[0]]
            if not isinstance(block, type(first)):
                raise conflict(altered(first, name=name), block)
        if final is not None and not self._is_known(block, own, final):
            raise conflict(self.now(name), block)
        if own is not None:
            return own
        places = self.places([name])
        if len(places) == 1:
            return pinned(places[0].pins, self.base.blocks[places[0].root])
        # Strata that were named by hand, which `labelled.py` takes from here.
        pins, labels = places[0].pins, split_name(name)[1]
        by_hand = [label for label in labels if label not in dict(pins).values()]
        return pinned(pins, altered(block, name=join_name(base_of(name), by_hand)))

    def _is_known(self, block: Block, own: Block | None, final: Block) -> bool:
        if isinstance(block, Compartment) and isinstance(final, Compartment):
            # with_compartment fills these in, and the block that it was given still counts.
            population, unit = block.population or final.population, block.unit or final.unit
            block = altered(block, population=population, unit=unit)
        versions = [
            final,
            own or final,
            *(self.recipe.former.get(block.name, ()) if isinstance(block, Quantity) else ()),
        ]
        if any(same_block(version, block) for version in versions):
            return True
        given = self._translated(block)
        return same_block(given, own or final) or same_block(given, self._translated(final))

    def _has(self, name: str) -> bool:
        is_derived = name in self.expansion.follows
        return name in self.base.blocks or (bool(self._matching(name)) and not is_derived)

    def _matching(self, name: str) -> list[str]:
        return [name] if name in self.final.blocks else self.final.names.matching(name)

    def _covering(self, text: str, members: list[Place]) -> Place:
        root, pins = members[0]
        place = Place(root, tuple(pin for pin in pins if all(pin in m.pins for m in members)))
        is_flow = root in self.base.flows
        if is_flow and sum(map(place.covers, self._members.get(root, members))) > len(members):
            raise Unplaceable(text)
        return place

    @cached_property
    def _members(self) -> dict[str, list[Place]]:
        found: dict[str, list[Place]] = {}
        for name, place in self.expansion.places.items():
            if name in self.final.blocks:
                found.setdefault(place.root, []).append(place)
        return found


class _SeveralFlows(Flow):
    """Stands for flows that share a name and no formula. Their fluxes have a sum."""

    __slots__ = ()

    @property
    def rate(self) -> Value:
        raise ModelError(
            f"The strata of {self.name!r} are separate flows, so they have no one rate. Take each "
            f"from model.select({self.name!r})."
        )


def following(expanded: Blueprint) -> Blueprint:
    """Expanded blocks, with a reference again in the place of each flux that they follow."""

    class Referring(Substitution):
        def visit(self, x: Expression) -> Expression:
            return FlowReference(x.tag) if isinstance(x, FollowedFlux) else super().visit(x)

    change = Referring(lambda leaf: leaf)
    return link({name: transform(block, change) for name, block in expanded.blocks.items()})


def initial_of(joiner: Joiner, members: list[Any]) -> Value:
    """What some strata start at together."""
    values = [member.initial for member in members]
    if not isinstance(members[0], Level):
        return as_value(total(values), "An initial value")
    sizes = [total(joiner.now(name).initial for name in level.holders) for level in members]
    together = mean(values, sizes)
    return (
        as_value(together, "An initial value")
        if quantities([together])
        else present_value(together)
    )


def stand_in(joiner: Joiner, name: str, written: Callable[[Any], Any]) -> Any:
    """One block that stands for several strata wherever it is used to build others."""
    blocks = [written(block) for block in joiner.final.select(name)]
    first = blocks[0]
    if isinstance(first, Compartment):
        return first._rebuilt(name, initial_of(joiner, blocks))
    if isinstance(first, Quantity):
        return altered(first, name=name)
    if not isinstance(first, Flow):
        raise ModelError(
            f"{name!r} stands for {len(blocks)} blocks. Name one, such as {first.name!r}, or get "
            f"them all with model.select({name!r})."
        )
    [place, *others] = joiner.places([name])
    if others or place.root not in joiner.base.flows:
        consumes, produces = [
            FrozenMap((stand_in(joiner, family_of(end), written), n) for end, n in side.items())
            for side in (first.consumes, first.produces)
        ]
        flux = total(flow.formula for flow in map(written, joiner.final.passing(name)))
        return first._rebuilt(consumes, produces, flux, name)._as(_SeveralFlows)
    whole = written(joiner.base.flows[place.root])
    if not place.pins:
        return whole
    parts = {end.name: pinned(place.pins, end) for end in whole.consumes or whole.produces}
    sides = [
        FrozenMap((parts.get(e.name, e), n) for e, n in s.items())
        for s in (whole.consumes, whole.produces)
    ]
    heads, rate = whole._per_head() if whole.consumes else ([], whole.formula)
    return whole._rebuilt(*sides, times_heads(rate, [parts[head.name] for head in heads]), name)


class _Mentions(Substitution):
    def __init__(self, joiner: Joiner, follows: Callable[[Flux], bool]) -> None:
        super().__init__(lambda leaf: joiner.adopt(leaf) if isinstance(leaf, Quantity) else leaf)
        self._joiner, self._follows = joiner, follows

    def visit(self, x: Expression) -> Expression:
        joiner = self._joiner
        if isinstance(x, FlowReference):
            return x if x.pins else joiner.reference(x.flow, required=True) or x
        if isinstance(x, Flux):
            follows = isinstance(x, FollowedFlux) or self._follows(x)
            return (follows and joiner.reference(x.tag, required=False)) or self(x.args[0])
        if isinstance(x, Part):
            return pinned(x.tag, self(x.args[0]))  # type: ignore[no-any-return]
        return super().visit(x)
