"""The flow graph, from which the equations and the diagrams are read."""

from typing import Any

import networkx as nx

from compartmental.blocks.expressions import Value
from compartmental.blocks.flows import Flow
from compartmental.network.blueprint import Blueprint

Graph = Any  # networkx ships no types


def flow_graph(blueprint: Blueprint) -> Graph:
    """A frozen `MultiDiGraph` with a node per compartment and an edge per arrow.

    An edge runs from each source (or parent) of a flow to each target. Its key is the flow's
    name, and it holds the block as `flow`. A node holds its `compartment`, `population` and
    `infected`, and `changes`: its row of the stoichiometry matrix, as `{flow name: net amount}`,
    which is also where births and deaths are found.
    """
    graph = nx.MultiDiGraph()
    changes: dict[str, dict[str, Value]] = {name: {} for name in blueprint.compartments}
    graph.add_nodes_from(
        (
            name,
            {
                "compartment": block,
                "population": block.population,
                "infected": block.infected,
                "changes": changes[name],
            },
        )
        for name, block in blueprint.compartments.items()
    )
    for name, flow in blueprint.flows.items():
        for compartment, amount in net_changes(flow).items():
            changes[compartment][name] = amount
        for source in flow.consumes or flow.heads:
            for target in flow.produces:
                graph.add_edge(source.name, target.name, name, flow=flow)
    return nx.freeze(graph)


def net_changes(flow: Flow) -> dict[str, Value]:
    """A flow's column of the stoichiometry matrix, without its zeros."""
    column = {source.name: -amount for source, amount in flow.consumes.items()}
    for target, amount in flow.produces.items():
        column[target.name] = amount + column[target.name] if target.name in column else amount
    return {name: amount for name, amount in column.items() if amount != 0.0}
