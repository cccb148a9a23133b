"""Who the hosts of a model are, and which flows infect them."""

from __future__ import annotations

import networkx as nx

from compartmental.blocks.names import base_of
from compartmental.core import Core, system_of
from compartmental.errors import ModelWarning, listed, warn
from compartmental.network.blueprint import infects
from compartmental.network.graph import populations

_HOSTS = object()


def infected_populations(model: Core) -> list[str | None]:
    """In the order of the flows that infect them. The first is taken to be the hosts."""
    hosts = [next(iter(f.produces)).population for f in model.flows.values() if f.infects]
    return hosts + [c.population for c in model.compartments.values() if c.infected]


def first_species(
    model: Core, infected: list[str], infections: list[str]
) -> tuple[list[str], list[str]]:
    """With no populations named, the hosts are those whom flows join to the first infected."""
    groups, flows = populations(system_of(model).blueprint), model.flows
    cases = [
        end.name for name in infections for end in flows[name].produces if end.name in infected
    ]
    first = base_of((cases or infected)[0])
    own = {x for name, group in groups.items() if base_of(name) == first for x in group}
    theirs = [name for name in infections if any(end.name in own for end in flows[name].produces)]
    return [name for name in infected if name in own], theirs


def warn_of_mixed_species(model: Core) -> None:
    infected, infections = infection_in(model, None)
    own = first_species(model, infected, infections)[0] if infected else []
    if others := dict.fromkeys(base_of(name) for name in infected if name not in own):
        warn(
            f"The infected and the cases add up {listed(dict.fromkeys(map(base_of, own)))} and "
            f"{listed(others)}, which no flow joins and which may be two species. To count the "
            "hosts alone, give the compartments a population=, or give both cases= and show=.",
            ModelWarning,
        )


def infection_in(model: Core, population: str | None) -> tuple[list[str], list[str]]:
    """A population's infected hosts, and the flows that infect it.

    What hosts only shed, such as bacteria in water, is not counted among them.
    """
    infections = {
        name: flow
        for name, flow in model.flows.items()
        if infects(flow) and any(target.population == population for target in flow.produces)
    }
    moves = nx.Graph()
    moves.add_node(_HOSTS)
    moves.add_edges_from((_HOSTS, end.name) for f in infections.values() for end in f.produces)
    moves.add_edges_from(
        (source.name, target.name)
        for flow in model.flows.values()
        for source in flow.consumes
        for target in flow.produces
        if flow.branches or flow.produces == {target: flow.consumes[source]}
    )
    hosts = nx.node_connected_component(moves, _HOSTS) if infections else model.compartments
    marked = [n for n, c in model.compartments.items() if c.infected and c.population == population]
    return [name for name in marked if name in hosts] or marked, list(infections)
