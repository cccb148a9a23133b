"""The reinfections that cross-protection adds. Each copies an infection of the susceptible."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from compartmental.blocks.block import FrozenMap
from compartmental.blocks.expressions import apply
from compartmental.blocks.flows import Flow, arrow_name, times_heads
from compartmental.blocks.marks import Place, pinned, place_of, whole_of
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.strains import Reinfection, Strains
from compartmental.edits.contacts import is_relapse
from compartmental.edits.doubts import left_out
from compartmental.edits.recipe import Recipe, Split
from compartmental.errors import ModelError, listed
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.graph import arrows, populations, reached
from compartmental.network.netting import netted
from compartmental.network.tallies import tallies
from compartmental.network.terms import Forms, per_head


class Reinfections(NamedTuple):
    """An undivided model with its reinfections.

    Attributes:
        recovered: For each axis of strains, the compartments that it protects.
        follows: For each flow that was added, the infection that it copies.
    """

    base: Blueprint
    recovered: dict[str, list[str]]
    follows: dict[str, str]
    doubts: list[str]

    def removed(self, places: tuple[Place, ...]) -> tuple[Place, ...]:
        """A stratum of an infection that was taken out has no reinfection either."""
        pairs = self.follows.items()
        return (
            *places,
            *(Place(new, p.pins) for new, old in pairs for p in places if p.root == old),
        )


def with_reinfections(recipe: Recipe) -> Reinfections:
    found = Reinfections(recipe.base, {}, {}, [])
    for split in recipe.splits:
        if split.protection is not None:
            hosts = _Hosts(found.base, split, recipe)
            added = dict(hosts.reinfections())
            found.recovered[split.axis] = hosts.recovered
            found.follows.update((flow.name, first) for flow, first in added.items())
            found.doubts.extend(hosts.doubts)
            found = found._replace(base=Blueprint([*found.base.blocks.values(), *added]))
    return found


class _Hosts:
    """Who has recovered from a strain, and whose risk of infection they would otherwise run."""

    def __init__(self, base: Blueprint, split: Split, recipe: Recipe) -> None:
        assert isinstance(split.strata, Strains)
        self._base, self._split, self._said = base, split, split.strata
        self._later = {*recipe.copies, *recipe.made}
        self.doubts: list[str] = []
        self._infections: dict[str, list[tuple[Flow, Any]]] = {}
        for flow in map(netted, filter(infects, base.flows.values())):
            sources = sorted(flow.consumes, key=lambda end: end.infected)
            if (
                sources
                and split.divides(whole_of(sources[0]).name)
                and is_relapse(flow, sources[0])
            ):
                continue
            if sources and any(split.divides(whole_of(end).name) for end in flow.produces):
                self._infections.setdefault(whole_of(sources[0]).name, []).append(
                    (flow, sources[0])
                )
        self._groups = populations(base)
        for name, pairs in self._infections.items():  # S + I -> 2 I moves people too
            ends = [name, *(whole_of(end).name for flow, _ in pairs for end in flow.produces)]
            group = {each for end in ends for each in self._groups[end]}
            self._groups |= dict.fromkeys(group, group)
        # One that was added with a susceptibility is infected, and protected, as its peer is.
        self._peers = {n: peer for n, peer in recipe.copies.items() if n in self._infections}
        own = self._recovered()
        twins = [n for n, peer in self._peers.items() if peer in own and split.divides(n)]
        self.recovered = list(dict.fromkeys([*own, *twins]))

    def reinfections(self) -> Iterator[tuple[Flow, str]]:
        taken, shape = set(self._base.blocks), Forms().shape
        for name in self.recovered:
            model = self._infections.get(source := self._susceptible(name), [])
            if own := self._infections.get(name):
                rates = [{shape(_rate(*pair)) for pair in pairs} for pairs in (own, model)]
                if model and rates[0] != rates[1] and self._peers.get(name) not in self.recovered:
                    self.doubts.append(
                        f"{name!r} is infected by {own[0][0].name!r} already, so the cross-"
                        f"protection of {self._split.axis!r} multiplies that rate, and adds no "
                        f"flow. To start from the risk of {source!r}, leave that flow out."
                    )
                continue
            if not model:
                raise ModelError(
                    f"The cross-protection of {self._split.axis!r} has no infection to copy for "
                    f"{name!r}. Name the compartment whose risk it lowers with susceptible=."
                )
            for flow, end in model:
                yield self._copy(flow, end, self._base.compartments[name], taken), flow.name

    def _copy(self, flow: Flow, source: Any, host: Compartment, taken: set[str]) -> Flow:
        splits = [b for b in self._base.blocks.values() if isinstance(b, Split)]
        axes = {s.axis for s in splits if s.strata is not None and s.divides(host.name)}
        head = pinned(tuple(pin for pin in place_of(source).pins if pin[0] in axes), host)
        consumes, produces = (
            FrozenMap((head if end == source else end, n) for end, n in side.items())
            for side in (flow.consumes, flow.produces)
        )
        name = arrow_name(*(map(whole_of, side) for side in (consumes, produces)))
        name = f"{flow.name} of {host.name}" if name in taken else name
        taken.add(name)
        copy = flow._rebuilt(consumes, produces, times_heads(_rate(flow, source), [head]), name)
        return copy if flow.branches and not host.infected else copy._as(Reinfection)

    def _recovered(self) -> list[str]:
        base, split = self._base, self._split
        if self._said.recovered is not None:
            names = self._named(self._said.recovered)
            for name in names:
                if not split.divides(name):
                    raise ModelError(f"{name!r} is among the recovered, but only= leaves it out.")
            return names
        moves = [(a, b) for a, b, flow in arrows(base) if flow.consumes]
        ill = [name for name, c in base.compartments.items() if c.infected]
        after = set(reached(moves, ill)) - set(ill)
        after = set(filter(split.divides, after)) - tallies(base)
        after -= {*left_out(base, after)}
        names = [n for n in base.compartments if n in after and self._has_hosts_beside(n)]
        names = [name for name in names if self._peers.get(name) not in names]
        if not names:
            raise ModelError(
                f"The cross-protection of {split.axis!r} needs to know which strain each has "
                "recovered from. Put the recovered compartment in only=. If it is there, name it "
                "with recovered=."
            )
        if len({min(self._groups[name]) for name in names}) < len(names):
            self.doubts.append(
                f"The cross-protection of {split.axis!r} lets all of {listed(names)} be infected "
                "again. Name those that can be with recovered=."
            )
        return names

    def _has_hosts_beside(self, name: str) -> bool:
        """Whether it is not itself the one that the never infected are in."""
        sources = self._sources(name)
        return bool(sources) and sources[0] != name

    def _sources(self, name: str) -> list[str]:
        """Those of its population that can be infected, the plainest first."""
        said, group = self._said.susceptible, self._groups[name]
        names = self._infections if said is None else self._named(said)
        healthy = [n for n, block in self._base.compartments.items() if not block.infected]
        found = [n for n in healthy if n in names and n in group]
        return sorted(found, key=lambda n: (self._split.divides(n), n in self._later))

    def _susceptible(self, name: str) -> str:
        sources = [n for n in self._sources(name) if n not in self.recovered]
        rivals = [n for n in sources[1:] if n not in self._later]
        if rivals and name not in self._infections:
            self.doubts.append(
                f"The cross-protection of {self._split.axis!r} lowers the risk that {sources[0]!r} "
                f"runs, and not that of {listed(rivals)}. Say which is meant with susceptible=."
            )
        return sources[0] if sources else ""

    def _named(self, names: Iterable[str]) -> list[str]:
        found = [self._base.select(name, "compartment", Compartment) for name in names]
        return [block.name for group in found for block in group]


def _rate(flow: Flow, source: Any) -> Any:
    return per_head(flow.formula, source) or apply("ratio", flow.formula, source)
