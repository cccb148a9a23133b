"""A new compartment that can be infected as its peer is, or that takes some of its newborn."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.expressions import Expression, Value, as_expression, as_value, product
from compartmental.blocks.flows import Flow, Infection, times_heads
from compartmental.blocks.marks import (
    Factor,
    FlowReference,
    OnArrival,
    Place,
    names_in,
)
from compartmental.blocks.names import base_of, join_name, split_name
from compartmental.blocks.strains import Reinfection
from compartmental.blocks.traversal import leaves
from compartmental.edits.adding import joined
from compartmental.edits.joining import Joiner
from compartmental.edits.labelled import Labelled
from compartmental.edits.one_stage import OneStage
from compartmental.edits.outputs import is_named
from compartmental.edits.recipe import Recipe
from compartmental.edits.reinfecting import with_reinfections
from compartmental.errors import ModelError
from compartmental.network.blueprint import expressions_of, family_of, infects
from compartmental.network.netting import netted
from compartmental.network.terms import per_head


def with_infections(joiner: Joiner, name: str, like: object, susceptibility: Value) -> Recipe:
    """Copy each infection of the peer of the compartment called `name`."""
    follower = _Follower(joiner, name, like)
    relative = follower.share(susceptibility, f"The susceptibility of {name!r}")
    for flow in map(netted, filter(infects, with_reinfections(joiner.recipe).base.flows.values())):
        flow = flow._as(Infection) if isinstance(flow, Reinfection) else flow
        for end in flow.consumes:
            if twin := follower.twin(end):
                if (rate := per_head(flow.formula, end)) is None:
                    raise ModelError(
                        f"{name!r} cannot be infected as {end.name!r} is, because {flow.name!r} "
                        f"is not proportional to {end.name!r}. Add its infection yourself."
                    )
                rate = follower.stage.seen(rate)
                formula = times_heads(product([follower.factor(relative, flow), rate]), [twin])
                follower.copy(flow, {end: twin}, formula)
    if not follower.copies:
        raise ModelError(f"{name!r} is given a susceptibility, but nothing infects its peer.")
    return follower.recipe([])


def with_newborn(
    joiner: Joiner, name: str, like: object, at_birth: Value, births: object
) -> Recipe:
    """Send a share of those who enter the peer to the compartment called `name`."""
    follower, base = _Follower(joiner, name, like), joiner.base
    share = follower.share(at_birth, f"The share that is born into {name!r}", most=1)
    flows = [flow for flow in base.flows.values() if not flow.consumes]
    if births is not None:
        chosen = joiner.strata_of(joiner.places(names_in(births), "flow", Flow))
        if any(chosen.values()):
            raise ModelError(f"Name the births without strata, and not as {births!r}.")
        flows = [base.flows[root] for root in chosen]
    lessened = []
    for flow in flows:
        twins = {end: twin for end in flow.produces if (twin := follower.twin(end))}
        if twins and twins.keys().isdisjoint(flow.consumes):
            follower.copy(flow, twins, flow._times(follower.factor(share, flow)))
            lessened.append(altered(flow, formula=flow._times(follower.factor(1 - share, flow))))
        elif births is not None:
            raise ModelError(f"{flow.name!r} does not bring anyone new into {follower.peer!r}.")
    if not lessened:
        raise ModelError(
            f"Nobody can be born into {name!r}, because no flow enters {follower.peer!r} from "
            "outside the model. Add the births first, or name the flow with births=."
        )
    return follower.recipe(lessened)


class _Follower:
    """Copies flows of a peer for the compartment that `with_compartment` has just added."""

    def __init__(self, joiner: Joiner, name: str, like: object) -> None:
        self._joiner, self._name, base = joiner, name, joiner.base
        self._twins = {
            peer: base.compartments[twin]
            for twin, peer in joiner.recipe.copies.items()
            if twin in base.compartments and name in (twin, base_of(twin))
        }
        self.stage = OneStage.of(joiner, like)
        self.peer = base_of(next(iter(self._twins)))
        self.copies: dict[str, Flow] = {}

    def share(self, given: object, what: str, most: float = float("inf")) -> Expression:
        value = as_value(given, what)
        if isinstance(value, float) and not 0 <= value <= most:
            raise ModelError(f"{what} must be from 0 to {most:g}, but got {value:g}.")
        return as_expression(self._joiner.expression(value))

    def factor(self, value: Expression, flow: Flow) -> Expression:
        seen = Labelled(self._joiner.base).expression(value, flow.name)
        return (Factor if flow.consumes else OnArrival)(self._joiner.recipe.acting, seen)

    def twin(self, end: Any) -> Any:
        return self.stage.twin(self._twins, end)

    def copy(self, flow: Flow, twins: Mapping[Any, Any], formula: Expression) -> None:
        consumes, produces = (
            FrozenMap((twins.get(end, end), n) for end, n in side.items())
            for side in (flow.consumes, flow.produces)
        )
        stem, labels = split_name(flow.name)
        # A default name follows its ends.
        before, arrow, after = stem.partition("->")
        sides = [side.split("+") for side in (before, after)]
        at = int(any(end in flow.produces for end in twins))
        if arrow and self.peer in sides[at]:
            sides[at] = [self._name if each == self.peer else each for each in sides[at]]
            stem = arrow.join(map("+".join, sides))
        else:
            stem = f"{stem} of {self._name}"
        name = self._joiner.base.unused_name(join_name(stem, labels))
        self.copies[flow.name] = flow._rebuilt(consumes, produces, formula, name)

    def recipe(self, changed: Iterable[Flow]) -> Recipe:
        joiner = self._joiner
        self._warn_of_counts()
        blocks = joiner.base.blocks | {flow.name: flow for flow in changed}
        recipe = joined(joiner, [*blocks.values(), *self.copies.values()])
        removed = [
            Place(self.copies[root].name, pins)
            for root, pins in recipe.removed
            if root in self.copies
        ]
        return recipe.with_base(recipe.base, removed=(*recipe.removed, *removed))

    def _warn_of_counts(self) -> None:
        for block in self._joiner.base.blocks.values():
            held = [x for x in leaves(expressions_of(block)) if isinstance(x, FlowReference)]
            ends = getattr(block, "produces", ())
            for first, copy in self.copies.items():
                if any(is_named(first, reference) for reference in held):
                    owner = family_of(next(iter(ends))) if ends else block.name
                    self._joiner.recipe.warn(
                        f"{owner!r} counts {first!r}, but not its copy for the new compartment, "
                        f"{copy.name!r}. To count both, add the output afterwards, and name both."
                    )
