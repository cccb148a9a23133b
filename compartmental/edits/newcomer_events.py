"""What the events of a model do to a compartment that `with_compartment` adds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.events import Event, retimed
from compartmental.blocks.expressions import Expression, Operation, as_value
from compartmental.blocks.marks import whole_of
from compartmental.blocks.names import base_of, strata_of
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.blocks.traversal import Substitution, by_name, with_args
from compartmental.edits.doubts import left_out
from compartmental.edits.recipe import Recipe
from compartmental.edits.splitting import wrapped
from compartmental.edits.totals import Totals
from compartmental.network.blueprint import family_of
from compartmental.network.terms import Forms


@attrs.frozen(kw_only=True)
class NewcomerEvents:
    """Rewrites each event of a recipe for a new compartment.

    Attributes:
        members: Those of the new compartment, by their strata.
        peer: The name, without strata, of the compartment that it is like.
        group: The compartments that flows join to the peer.
        counts: The compartments that only count.
    """

    recipe: Recipe
    new: Compartment
    members: Mapping[tuple[str, ...], Compartment]
    peer: str
    group: set[str]
    counts: set[str]
    totals: Totals

    def joined(self, event: Event) -> Event:
        """It takes part if the event does the same to every compartment of the population."""
        base, peer, totals = self.recipe.base, self.peer, self.totals
        population = {
            base_of(n) for n in self.group - self.counts - set(left_out(base, self.group))
        }
        label = self.new.population
        population |= {
            base_of(n) for n, c in base.compartments.items() if label and c.population == label
        }
        effects = {family: self._effect(event, family) for family in population | {peer}}
        shape = Forms().shape
        shapes = {f: {k: shape(x) for k, x in e.items()} for f, e in effects.items()}
        own, others = shapes.pop(peer), list(shapes.values())
        assignments = dict(event.set)
        if own and all(other == own for other in others):
            assignments |= {k: as_value(x, "A value") for k, x in effects[peer].items()}
        elif own and (
            own in others
            or (all(others) and (len(own) > 1 or (len(others) > 1 and others[1:] == others[:-1])))
        ):
            self.recipe.warn(
                f"Event {event.name!r} changes {peer!r} and others of its population, but not all "
                f"alike, so it leaves {self.new.name!r} alone. To include it, replace the event "
                "with one that sets it too."
            )
        needed = population if own and any(others) else set()
        values = [
            (
                target,
                x
                if not isinstance(x, Expression)
                else totals.everywhere(x)
                if isinstance(whole_of(target), Parameter)
                else totals.in_assignment(x, needed),
            )
            for target, x in assignments.items()
        ]
        timed = retimed(event, lambda x: totals.everywhere(x) if isinstance(x, Expression) else x)
        return altered(timed, set=FrozenMap(values))

    def _effect(self, event: Event, family: str) -> dict[Any, Expression]:
        """What the event would do to the new compartment, in the place of one of the others."""
        members = self.members

        def swapped(x: Any) -> Any:
            is_own = isinstance(x, Compartment) and base_of(x.name) == family
            return members.get(strata_of(x.name), x) if is_own else x

        return {
            swap(target): _outside_totals(wrapped(value), swap)
            for swap in [by_name(swapped)]
            for target, value in event.set.items()
            if family_of(target) == family
        }


def _outside_totals(x: Expression, swap: Substitution) -> Expression:
    """Swap a compartment where it is the one acted on, and not in a divisor that counts heads."""
    if not isinstance(x, Operation):
        return swap(x)
    kept = x.args[1:] if x.op in ("div", "ratio") else x.args[:1] if x.op == "where" else ()
    args = [a if any(a is k for k in kept) else _outside_totals(a, swap) for a in x.args]
    return with_args(x, tuple(args))
