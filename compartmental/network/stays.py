"""What goes on during each fixed stay, and the delay equation that follows.

Those who leave now are those who came in one stay ago and have lasted. With a hazard m and a stay
of T that is `delayed(inflow, T) * exp(-m T)`. Moves between strata make m a matrix, and a hazard
that varies is added up in a *clock*, a state that users do not see.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

from compartmental.blocks.delays import Stay
from compartmental.blocks.expressions import (
    ONE,
    ZERO,
    Expression,
    apply,
    as_expression,
    product,
    total,
)
from compartmental.blocks.flows import Flow
from compartmental.blocks.functions import exp
from compartmental.blocks.marks import FollowedFlux
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.transits import ENTRY, EXIT, SURVIVAL
from compartmental.blocks.traversal import operations
from compartmental.errors import ModelError, listed
from compartmental.network.blueprint import Blueprint, is_internal
from compartmental.network.netting import netted
from compartmental.network.terms import Forms, Term, per_head

_MOST_LINKED = 150


class Member(NamedTuple):
    """One compartment with a fixed stay.

    Attributes:
        exits: Each flow that ends the stay, with its flux for each one who leaves.
        pace: One over the length of the stay.
        feeders: Each flow that brings people in, with how many.
        hazards: The other ways out, per head.
        moves: The rate per head into each other member of the same stay.
    """

    compartment: Compartment
    exits: dict[str, Expression]
    pace: Expression
    feeders: dict[str, Expression]
    hazards: list[Expression]
    moves: dict[str, Expression]


class Passage:
    """The members of one stay that moves link, and which are therefore worked out together.

    Attributes:
        rates: By (to, from), the constant flows per head during the stay, with losses negative.
        hazard: The part of the hazard that varies, which all the members share.
        clock: Its integral, if it has one or if an event may thin the members out.
    """

    def __init__(self, blueprint: Blueprint, stay: Stay, members: list[Member], timed: bool):
        self.stay, self.members, self._blueprint = stay, members, blueprint
        self.names = [member.compartment.name for member in members]
        self.pace, forms = members[0].pace, Forms()
        self.duration = 1 / self.pace
        self.rates: dict[tuple[int, int], Expression] = {}
        varying = []
        for at, member in enumerate(members):
            fixed = [x for x in member.hazards if is_constant(blueprint, x)]
            varying.append(total(x for x in member.hazards if not any(x is y for y in fixed)))
            self.rates[at, at] = -total([*fixed, *member.moves.values()])
            self.rates |= {(self.names.index(n), at): rate for n, rate in member.moves.items()}
        self.hazard = varying[0]
        if len(members) > 1:
            if len({forms.shape(member.pace) for member in members}) > 1:
                raise self._refusal("it differs in length between them")
            if not all(is_constant(blueprint, rate) for rate in self.rates.values()):
                raise self._refusal("the rate of a move changes during a run")
            if len(set(map(forms.shape, varying))) > 1:
                raise self._refusal("a way out changes during a run, and not alike in each")
            if len(members) > _MOST_LINKED:
                raise self._refusal(f"they are more than {_MOST_LINKED}")
        is_set = any(t.name in self.names for e in blueprint.events.values() for t in e.set)
        name = blueprint.unused_name(f"hazard in {self.names[0]}")
        has_clock = timed or is_set or self.hazard is not ZERO
        self.clock = Compartment(name, 1.0, signed=True) if has_clock else None

    @cached_property
    def inflows(self) -> list[Expression]:
        flows = self._blueprint.flows
        return [
            total(n * FollowedFlux(name, flows[name].formula) for name, n in member.feeders.items())
            for member in self.members
        ]

    @cached_property
    def survival(self) -> dict[tuple[int, int], Expression]:
        """By (to, from), the share of entrants that lasts the stay, but for the clock."""
        if len(self.members) > 1:
            return self._entries(SURVIVAL, ZERO)
        rate = self.rates[0, 0]
        return {(0, 0): ONE if rate == ZERO else exp(apply("ratio", rate, self.pace))}

    @cached_property
    def entered(self) -> list[Expression]:
        """How fast people came into each member, one stay ago."""
        before = self._steadily(ENTRY) if self.stay.spread else [ZERO] * len(self.members)
        return [
            apply("delayed", inflow, self.duration, earlier)
            for inflow, earlier in zip(self.inflows, before, strict=True)
        ]

    @cached_property
    def clocked(self) -> Expression | None:
        """The clock, one stay ago. Before the start it ran at its first pace."""
        clock = self.clock
        return clock and apply("delayed", clock, self.duration, clock, self.hazard)

    @cached_property
    def leaving(self) -> list[Expression]:
        """How fast the stay ends in each member."""
        lasting = exp(self.clocked - self.clock) if self.clock and self.clocked else ONE
        return [lasting * row for row in self._times(self.survival, self.entered)]

    @cached_property
    def leaving_steadily(self) -> list[Expression]:
        """The same, as it is at an equilibrium."""
        return self.leaving_in_growth(ZERO)

    def leaving_in_growth(self, growth: Expression) -> list[Expression]:
        """Where the inflow grows at a steady rate, fewer entered a stay ago, as if by a hazard."""
        if len(self.members) > 1 and self._blueprint.varies(self.hazard):
            raise self._refusal("a way out changes during a run, so it has no steady form")
        return self._steadily(EXIT, growth)

    def _steadily(self, which: int, growth: Expression = ZERO) -> list[Expression]:
        more = [] if growth is ZERO else [growth]
        amounts: list[Expression] = [member.compartment for member in self.members]
        if len(amounts) > 1:
            return self._times(self._entries(which, sum(more, self.hazard)), amounts)
        hazard = total([*self.members[0].hazards, *more])
        signed = hazard if which == EXIT else -hazard
        rate = self.pace if hazard == ZERO else apply("steady_exit", signed, self.pace)
        return [product([rate, amounts[0]])]

    def _entries(self, which: int, hazard: Expression) -> dict[tuple[int, int], Expression]:
        import networkx as nx

        places = range(len(self.members))
        rates = [
            self.rates.get((i, j), ZERO) - (hazard if i == j else 0) for i in places for j in places
        ]
        matrices = apply("transits", self.pace, *rates)
        moves = nx.DiGraph((origin, to) for to, origin in self.rates)
        return {
            (to, origin): apply("entry", matrices, which, to, origin)
            for origin in places
            for to in sorted({origin, *nx.descendants(moves, origin)})
        }

    def _times(
        self, matrix: Mapping[tuple[int, int], Expression], vector: list[Expression]
    ) -> list[Expression]:
        rows: list[list[Expression]] = [[] for _ in vector]
        for (row, column), entry in matrix.items():
            rows[row].append(entry * vector[column])
        return list(map(total, rows))

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(
            f"People move between {listed(self.names, 3)} during their fixed stay, and {reason}. "
            "Use with_stages in place of with_fixed_stay, or leave them out of movers=."
        )


def passages_in(blueprint: Blueprint, *, timed: bool = False) -> list[Passage]:
    """With `timed`, each has a clock."""
    import networkx as nx

    found = []
    touching: dict[str, list[Flow]] = {}
    for flow in map(netted, blueprint.flows.values() if blueprint.stays else ()):
        for end in {*flow.consumes, *flow.produces}:
            touching.setdefault(end.name, []).append(flow)
    for stay in blueprint.stays.values():
        names, exits = ({p.root: None for p in each} for each in (stay.compartments, stay.exits))
        members = {n: _member(blueprint, n, touching.get(n, []), names, exits) for n in names}
        links = nx.Graph({name: member.moves.keys() for name, member in members.items()})
        for group in nx.connected_components(links):
            linked = [member for name, member in members.items() if name in group]
            found.append(Passage(blueprint, stay, linked, timed))
    _refuse_circle(blueprint, found)
    return found


def is_constant(blueprint: Blueprint, x: Expression) -> bool:
    return not blueprint.varies(x) and blueprint.reassigned.isdisjoint(blueprint.depends_on([x]))


def _member(
    blueprint: Blueprint, name: str, flows: list[Flow], fellows: Mapping[str, Any], exits: Any
) -> Member:
    own = blueprint.compartments[name]
    member = Member(own, {}, ZERO, {}, [], {})
    paces = []
    for flow in flows:
        taken, given = flow.consumes.get(own, 0.0), flow.produces.get(own, 0.0)
        if taken == given:
            continue  # a survivor keeps its place in the stay
        ends = [end.name for end in (*flow.consumes, *flow.produces)]
        is_move = is_internal(flow) and all(end in fellows for end in ends)
        if given != 0.0 and not is_move:
            member.feeders[flow.name] = as_expression(given)
        if taken == 0.0:
            continue
        rate = per_head(flow.formula, own) or apply("ratio", flow.formula, own)
        if flow.name in exits:
            member.exits[flow.name] = rate
            paces.append(taken * rate)
        elif is_move:
            [(to, moved)] = flow.produces.items()
            member.moves[to.name] = member.moves.get(to.name, ZERO) + moved * rate
            member.hazards.extend([] if moved == taken else [(taken - moved) * rate])
        else:
            member.hazards.append(taken * rate)
    pace = total(paces)
    if not is_constant(blueprint, pace) and not is_constant(blueprint, pace := _gathered(pace)):
        raise ModelError(
            f"The stay in {name!r} is fixed, but the rate that ends it, {total(paces)}, changes "
            "during a run. Name only the constant flows with exits=, or use with_stages in place "
            "of with_fixed_stay."
        )
    shares = {n: ONE if r == pace else apply("ratio", r, pace) for n, r in member.exits.items()}
    return member._replace(exits=shares, pace=pace)


def _gathered(x: Expression) -> Expression:
    """Without the terms that cancel, as those in p do from p s + (1 - p) s."""
    forms, sums = Forms(), dict[Hashable, Term]()
    for term in forms.terms(x):
        key = frozenset(forms.powers(term).items())
        number = term.number + (sums[key].number if key in sums else 0.0)
        sums[key] = term._replace(number=number * (abs(number) > 1e-12 * abs(term.number)))
    return total(term.expression() for term in sums.values() if term.number)


def _refuse_circle(blueprint: Blueprint, passages: list[Passage]) -> None:
    import networkx as nx

    left = {flow: p.names[0] for p in passages for member in p.members for flow in member.exits}
    feeding = nx.DiGraph()
    for passage in passages:
        held = [*passage.inflows, passage.hazard]
        held += [blueprint.definitions.get(name, ZERO) for name in blueprint.depends_on(held)]
        flows = {x.tag for x in operations(held) if isinstance(x, FollowedFlux)}
        feeding.add_edges_from((left[flow], passage.names[0]) for flow in flows & left.keys())
    if not nx.is_directed_acyclic_graph(feeding):
        circle = listed(name for name, _ in nx.find_cycle(feeding))
        raise ModelError(
            f"The fixed stays in {circle} lead straight back into each other, or a rate in one "
            "follows the flux out of it. Give one of them stages instead, with with_stages."
        )
