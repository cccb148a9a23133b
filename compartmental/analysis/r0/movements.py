"""Who goes where: the flows that move individuals, and the populations that they join."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import NamedTuple

import networkx as nx

from compartmental.blocks.flows import ROUNDING, Burst, Flow, rate_of
from compartmental.equations.evaluation import point_function
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, Node, ordered
from compartmental.network.blueprint import is_internal


class Move(NamedTuple):
    source: str
    target: str
    flow: Flow


class Movements:
    """It reads each flow's net changes, so what a flow consumes and gives back does not move.

    Attributes:
        losers: For each flow, the compartments that it lowers.
        gainers: For each flow, the compartments that it raises.
    """

    def __init__(self, system: System, infected: Collection[str]) -> None:
        self._system, self._infected = system, infected
        flows = system.blueprint.flows
        self.losers: dict[str, list[str]] = {name: [] for name in flows}
        self.gainers: dict[str, list[str]] = {name: [] for name in flows}
        for name, row in system.stoichiometry.items():
            for flow, amount in row.items():
                if isinstance(amount, float):
                    gains = amount > 0
                else:
                    gains = any(target.name == name for target in flows[flow].produces)
                (self.gainers if gains else self.losers)[flow].append(name)
        self.moves = [
            Move(source, target, flow)
            for name, flow in flows.items()
            for source in self.losers[name]
            for target in self.gainers[name]
            if self._carries(flow, source, target)
        ]

    def _carries(self, flow: Flow, source: str, target: str) -> bool:
        """Whether those who leave are those who arrive, unlike what is shed or released."""
        infected, changes = self._infected, self._system.stoichiometry
        losers, gainers = self.losers[flow.name], self.gainers[flow.name]
        if flow.branches:
            return True
        if source in infected and not all(name in infected for name in losers):
            return False  # a pathogen that is used up as it infects
        lost, gained = changes[source][flow.name], changes[target][flow.name]
        if source not in infected:
            if isinstance(lost, float) and isinstance(gained, float):
                return gained <= -lost
            return target in infected or not isinstance(flow, Burst)
        if target in infected and isinstance(flow, Burst) and not self._recovers(target):
            return False
        if not (isinstance(lost, float) and isinstance(gained, float) and gained == -lost):
            return len(gainers) > 1 and self._shares_out(flow.name)
        return target not in infected or not any(
            name not in infected and changes[name][flow.name] == gained for name in gainers
        )

    def _recovers(self, name: str) -> bool:
        """Whether some flow takes its members alone to the uninfected, as no pathogen goes."""
        return any(
            self.losers[flow] == [name] and any(n not in self._infected for n in self.gainers[flow])
            for flow in self._system.stoichiometry[name]
        )

    def _shares_out(self, flow: str) -> bool:
        """Whether as many arrive as leave, as with amounts of p and 1 - p."""
        system = self._system
        ends = (*self.losers[flow], *self.gainers[flow])
        amounts = point_function(system.lower(system.stoichiometry[end][flow] for end in ends))
        changes = amounts(0.0, system.initial_state(system.defaults), system.defaults)
        return abs(sum(changes)) <= ROUNDING

    @cached_property
    def origins(self) -> dict[str, list[str]]:
        """For each infected compartment, the nearest uninfected ones that its members came from."""
        back = nx.DiGraph()
        back.add_nodes_from(self._infected)
        for source, target, flow in self.moves:
            if target in self._infected:
                # A move between strata is a long way round, so that each keeps its own people.
                back.add_edge(
                    target, source, weight=len(self._infected) if is_internal(flow) else 1
                )
        healthy = [name for name in back if name not in self._infected]
        if not healthy:
            return {}
        distance = nx.multi_source_dijkstra_path_length(back.reverse(copy=False), healthy)
        origins = {name: [name] for name in healthy}
        for name in sorted(distance.keys() - origins.keys(), key=lambda n: (distance[n], n)):
            nearest = [
                origin
                for earlier, edge in back[name].items()
                if earlier in distance and distance[earlier] + edge["weight"] == distance[name]
                for origin in origins[earlier]
            ]
            origins[name] = list(dict.fromkeys(nearest))
        return {name: origins[name] for name in self._infected if name in origins}

    @cached_property
    def dead_ends(self) -> list[str]:
        """The infected compartments that only the infected enter, and that lead nowhere."""
        caught = {target for targets in self.susceptible.values() for target in targets}
        left = {move.source for move in self.moves if not is_internal(move.flow)}
        return [name for name in self.origins if name not in caught and name not in left]

    @cached_property
    def susceptible(self) -> dict[str, set[str]]:
        """The compartments whose members can be infected, each with where they then go."""
        found: dict[str, set[str]] = {}
        for source, target, _ in self.moves:
            if target in self._infected and source not in self._infected:
                found.setdefault(source, set()).add(target)
        return found

    @cached_property
    def regrouping(self) -> set[str]:
        """The flows that move the infected as they move the rest, as ageing and migration do.

        Vaccination and waning are not among them.
        """
        caught, infected = self.susceptible, self._infected
        pairs = {(move.source, move.target) for move in self.moves}
        found = [
            flow
            for source, target, flow in self.moves
            if any(
                (a, b) in pairs
                for a in caught.get(source, set()) - caught.get(target, set())
                for b in caught.get(target, set()) - caught.get(source, set())
            )
        ]
        if not found:
            return set()
        rates = set(self._system.lower(map(rate_of, found)))
        parallel = {
            (a, b)
            for source, target, _ in self.moves
            for a in caught.get(source, ())
            for b in caught.get(target, ())
            if not caught[source] & caught[target]
        }
        return {flow.name for flow in found} | {
            flow.name
            for source, target, flow in self.moves
            if (source in infected) == (target in infected)
            and not (source in caught or target in caught)
            and ((source, target) in parallel or self._system.node(rate_of(flow)) in rates)
        }

    @cached_property
    def piles(self) -> frozenset[str]:
        """The uninfected compartments that nobody leaves and that no rate reads."""
        system = self._system
        read = set(ordered(system.derivatives, mask=STATE))
        left = {name for losers in self.losers.values() for name in losers}
        return frozenset(
            name
            for name, node in zip(system.states, system.state_nodes, strict=True)
            if node not in read and name not in left and name not in self._infected
        )

    @cached_property
    def graves(self) -> frozenset[str]:
        """The piles that the susceptible enter at the same rate as others do, as in death."""
        rates: dict[tuple[str, Node], set[bool]] = {}
        for source, target, flow in self.moves:
            if target in self.piles:
                key = target, self._system.node(rate_of(flow))
                rates.setdefault(key, set()).add(source in self.susceptible)
        return frozenset(name for (name, _), kinds in rates.items() if len(kinds) > 1)

    @cached_property
    def populations(self) -> list[list[str]]:
        """The uninfected compartments, in sets that nobody moves between."""
        return self._joined_by(self.moves)

    @cached_property
    def groups(self) -> list[list[str]]:
        """The same, with each age group or patch apart."""
        return self._joined_by(m for m in self.moves if m.flow.name not in self.regrouping)

    @cached_property
    def cohorts(self) -> list[list[str]]:
        """The same, also apart where only the susceptible move but each has its own infected."""
        caught = self.susceptible
        return self._joined_by(
            move
            for move in self.moves
            if move.flow.name not in self.regrouping
            and not (
                {move.source, move.target} <= caught.keys()
                and caught[move.source].isdisjoint(caught[move.target])
            )
        )

    def _joined_by(self, moves: Iterable[Move]) -> list[list[str]]:
        sets = nx.utils.UnionFind(self._system.states)
        for source, target, _ in moves:
            if target not in self.graves:
                sets.union(source, target)
        found: dict[str, list[str]] = {}
        for name in self._system.states:
            if name not in self._infected:
                found.setdefault(sets[name], []).append(name)
        return list(found.values())
