"""The bipartite graph of compartments and flows, and what is read from it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import networkx as nx

from compartmental.blocks.expressions import Value
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import whole_of
from compartmental.network.blueprint import Blueprint

Graph = Any  # networkx ships no types


def transfers(blueprint: Blueprint) -> Graph:
    """The network with no influences but those of parents, which is all that assembly needs.

    Every rate may depend on every compartment, so the other influences are added only on request.
    """
    graph = nx.DiGraph()
    for kind, blocks in (("compartment", blueprint.compartments), ("flow", blueprint.flows)):
        graph.add_nodes_from((name, {"kind": kind, "block": b}) for name, b in blocks.items())
    graph.add_edges_from(edge for flow in blueprint.flows.values() for edge in _edges(flow))
    return graph


def _edges(flow: Flow) -> Iterator[tuple[str, str, dict[str, Any]]]:
    for source, amount in flow.consumes.items():
        yield whole_of(source).name, flow.name, {"kind": "consumes", "amount": amount}
    for parent in () if flow.consumes else flow.heads:
        yield whole_of(parent).name, flow.name, {"kind": "influences"}
    for target, amount in flow.produces.items():
        yield flow.name, whole_of(target).name, {"kind": "produces", "amount": amount}


def network(blueprint: Blueprint) -> Graph:
    """The whole graph, with the forcing functions and all that each flow depends on."""
    graph = transfers(blueprint)
    graph.add_nodes_from(
        (n, {"kind": "forcing", "block": b}) for n, b in blueprint.forcings.items()
    )
    for name, flow in blueprint.flows.items():
        used = blueprint.depends_on(
            [flow.formula, *flow.consumes.values(), *flow.produces.values()]
        )
        drivers = [each for each in used if each in graph and not graph.has_edge(each, name)]
        graph.add_edges_from(((driver, name) for driver in drivers), kind="influences")
    for _, data in graph.nodes(data=True):
        data["bipartite"] = int(data["kind"] == "flow")
    return nx.freeze(graph)


def stoichiometry(blueprint: Blueprint) -> dict[str, dict[str, Value]]:
    """The net change of each compartment by each flow, without the zeros.

    It is read from the flows themselves, so that a run need not wait for the graph.
    """
    rows: dict[str, dict[str, Value]] = {name: {} for name in blueprint.compartments}
    for name, flow in blueprint.flows.items():
        for source, amount in flow.consumes.items():
            if amount != 0.0:
                rows[whole_of(source).name][name] = -amount
        for target, amount in flow.produces.items():
            row = rows[whole_of(target).name]
            lost = row.pop(name, None)
            if (change := amount if lost is None else amount + lost) != 0.0:
                row[name] = change
    return rows


def arrows(graph: Graph) -> Iterator[tuple[str, str, Flow]]:
    """Each way from a source or a parent, through a flow of `transfers`, to a target."""
    for name, data in graph.nodes(data=True):
        if data["kind"] == "compartment":
            for flow in graph.successors(name):
                block = graph.nodes[flow]["block"]
                yield from ((name, target, block) for target in graph.successors(flow))


def populations(blueprint: Blueprint) -> dict[str, set[str]]:
    """For each compartment, all that its members can come from or go to, in any number of moves."""
    moves = nx.Graph()
    moves.add_nodes_from(blueprint.compartments)
    moves.add_edges_from(
        (source, target) for source, target, flow in arrows(transfers(blueprint)) if carries(flow)
    )
    return {name: group for group in nx.connected_components(moves) for name in group}


def carries(flow: Flow) -> bool:
    """Whether those who leave are those who arrive, unlike in a burst or in shedding."""
    sizes = [amount for side in (flow.consumes, flow.produces) for amount in side.values()]
    return bool(flow.consumes) and (
        flow.branches or (len(flow.consumes) == len(flow.produces) == 1 and sizes[0] == sizes[1])
    )


def compartment_graph(blueprint: Blueprint) -> Graph:
    """`Model.graph`: a node for each compartment, and an edge, keyed by flow, for each arrow."""
    graph, source = nx.MultiDiGraph(), transfers(blueprint)
    for name, changes in stoichiometry(blueprint).items():
        block = blueprint.compartments[name]
        graph.add_node(
            name,
            compartment=block,
            population=block.population,
            infected=block.infected,
            changes=changes,
        )
    graph.add_edges_from((a, b, flow.name, {"flow": flow}) for a, b, flow in arrows(source))
    return nx.freeze(graph)
