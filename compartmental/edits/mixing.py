"""A force of infection among strata, with their contact matrix and their infectiousness."""

from __future__ import annotations

from collections.abc import Callable, Container, Iterable, Sequence
from functools import cached_property

from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Expression,
    Operation,
    Value,
    as_expression,
    product,
    total,
)
from compartmental.blocks.marks import Contact, OnTotals, Part
from compartmental.blocks.names import strata_of
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.blocks.traversal import Memo, quantities
from compartmental.edits.contacts import Drivers
from compartmental.edits.splitting import AMOUNT, MIXED, VARIED, Splitter
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.probing import vanishing

Pair = tuple[Expression, Expression]


class MixingSplitter(Splitter):
    """A splitter that knows what a `Contact` means.

    Attributes:
        exposed: The undivided names of what is divided. A force on one is each stratum's own.
        reservoirs: What the divided shed into, which their infectiousness has weighed already.
        is_last: Whether no later strata need to know where the forces are.
    """

    mixing: Sequence[Sequence[Value]] | None = None
    infectiousness: Sequence[Value] | None = None
    carriers: Container[str] = ()
    susceptible: Container[str] = ()
    exposed: Container[str] = ()
    reservoirs: Container[str] = ()
    is_last = False
    was_mixed = was_weighted = False

    def force(self, contact: Contact, amounts: int | None, values: int | None) -> Expression:
        rate = self.weighted(contact)
        if values is None or not self.holds(contact) & MIXED:
            return self.view(None if contact.tag in self.exposed else amounts, values)(rate)
        assert self.mixing is not None
        own, common, rest = self._pieces(rate)
        by = values if self.holds(common) & VARIED else None
        met = [
            _weighed(weight, self.view(other, by)(common))
            for other, weight in enumerate(self.mixing[values])
            if weight != 0.0
        ]
        self.was_mixed = True
        return total([product([self.seen(own, values), total(met)]), self.seen(rest, values)])

    def of_strain(self, contact: Contact, at: int) -> Expression:
        """The force that one strain exerts. A hazard that none of them drives is shared out."""
        driven, rest = self._partition(self.weighted(contact))
        own = self._drivers.changed(
            lambda c: Part(((self.axis, self.cells[at][0]),), c) if c.name in self._spreaders else c
        )
        exerted = self.seen(own(driven), at)
        if driven is not ZERO and own(driven) is driven:
            exerted *= self._share_of_cases(driven, at)
        force = total([exerted, self.shares[at] * self.seen(rest, at)])
        return self.remarked(contact, force if rest is not ZERO else exerted)

    def _share_of_cases(self, force: Expression, at: int) -> Expression:
        """For a force that counts the infected as those who are left, as 1 - S / N does."""
        held = Blueprint(quantities([force]).values()).compartments
        cases = [name for name, block in held.items() if block.infected and name in self._spreaders]
        if not cases or any(map(strata_of, cases)):
            raise ModelError(
                f"The strains {self.axis!r} cannot tell whose infection {force} is. Write the "
                "force in terms of the infected, as in beta * I / N."
            )
        own = total(self.parts[name][at] for name in cases)
        return Operation("ratio", (own, total(self.totals[name] for name in cases)))

    def weighted(self, contact: Contact) -> Expression:
        """With each infected driver in place of a twin, whose strata carry their infectiousness."""
        return contact.args[0] if self.infectiousness is None else self._weigh(contact.args[0])

    def remarked(self, contact: Contact, force: Expression) -> Expression:
        return force if self.is_last else contact._with((force,))

    def _holds(self, x: Expression) -> int:
        flags = super()._holds(x)
        if isinstance(x, Contact) and self.mixing and x.tag in self.exposed:
            return flags | MIXED * self._is_contact(x.args[0])
        return flags

    @cached_property
    def _spreaders(self) -> set[str]:
        return {name for name in self.members if name in self.carriers}

    def _is_pinned(self, x: Expression) -> bool:
        return self.pinned(x) is not None

    @cached_property
    def _drivers(self) -> Drivers:
        return Drivers(self.carriers, self.susceptible, self._is_pinned)

    @cached_property
    def _vanishes(self) -> Callable[[Expression], bool]:
        return vanishing(self._spreaders, self._is_pinned)

    @cached_property
    def _is_contact(self) -> Callable[[Expression], bool]:
        is_driven = self._drivers.finder(self._spreaders)
        return lambda x: self._vanishes(x) or is_driven(x)

    @cached_property
    def _weigh(self) -> Memo[Expression]:
        def twin(block: Compartment) -> Expression:
            if (
                not block.infected
                or block.name not in self.members
                or block.name in self.reservoirs
            ):
                return block
            weighed = Compartment(f"{block.name} (weighted)", infected=True)
            pairs = zip(self.infectiousness or (), self.parts[block.name], strict=True)
            parts = self.parts[weighed.name] = [weight * part for weight, part in pairs]
            self.totals[weighed.name], self.was_weighted = total(parts), True
            self._spreaders.add(weighed.name)
            return weighed

        return self._drivers.changed(twin)

    @cached_property
    def _pieces(self) -> Memo[tuple[Expression, Expression, Expression]]:
        """A force as `own * common + rest`, of which only `common` goes through the matrix."""

        def pieces(rate: Expression) -> tuple[Expression, Expression, Expression]:
            contact, rest = self._partition(rate)
            return *self._own_factors(contact), rest

        return Memo(pieces)

    def _partition(self, x: Expression) -> Pair:
        """The terms that the divided infected drive, and the others, such as a constant hazard."""
        if not self._is_contact(x):
            return ZERO, x
        if self._vanishes(x):
            return x, ZERO
        if isinstance(x, Observable):
            return self._partition(x.expression)
        assert isinstance(x, Operation)
        driven = [at for at in self._drivers.paths(x) if self._is_contact(x.args[at])]
        if x.op in ("add", "where", "within"):
            pairs = [
                (arg, arg) if x.op == "where" and not at else self._partition(arg)
                for at, arg in enumerate(x.args)
            ]
            sides = [
                total(side) if x.op == "add" else x._with(side) for side in zip(*pairs, strict=True)
            ]
        elif x.op in ("mul", "div", "ratio", "neg", "part") and len(driven) == 1:
            before, after = x.args[: driven[0]], x.args[driven[0] + 1 :]
            sides = [
                ZERO if side is ZERO else x._with((*before, side, *after))
                for side in self._partition(x.args[driven[0]])
            ]
        else:
            return x, ZERO
        if self._vanishes(sides[0]):
            return sides[0], sides[1]
        # As in 1 - exp(-x): what is left with nobody infected is the part that is no contact.
        rest = self._drivers.changed(lambda c: ZERO if c.name in self._spreaders else c)(x)
        return x - rest, rest

    def _own_factors(self, x: Expression) -> Pair:
        """The factors that belong to the stratum being infected, and what they multiply."""
        flags = self.holds(x)
        if isinstance(x, OnTotals) or (flags & VARIED and not flags & AMOUNT):
            return x, ONE
        if type(x) is Operation and x.op in ("mul", "div", "ratio"):
            pairs = list(map(self._own_factors, x.args if x.op == "mul" else x.args[:1]))
            own, rest = (product(side) for side in zip(*pairs, strict=True))
            if own is not ONE:
                return own, rest if x.op == "mul" else x._with((rest, x.args[1]))
        return ONE, x


def contact_terms(rate: Expression, drivers: Drivers, among: Iterable[str]) -> Pair:
    """The terms of a force that the infected among some compartments drive, and the others."""
    splitter = MixingSplitter("", [], [])
    splitter.members = dict.fromkeys(among, ())
    splitter.carriers, splitter.susceptible = drivers.carriers, drivers.susceptible
    return splitter._partition(rate)


def _weighed(weight: Value, rate: Expression) -> Expression:
    """A product that keeps the rate whole, so that all the strata that meet it share it."""
    return rate if weight == 1.0 else Operation("mul", (as_expression(weight), rate))
