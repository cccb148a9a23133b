"""The bipartite graph of compartments and flows, and what is read from it.

networkx takes longer to import than a model takes to build and run, so those need none of it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

from compartmental.blocks.expressions import Value, as_expression, total
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import whole_of
from compartmental.blocks.quantities import Compartment
from compartmental.network.blueprint import Blueprint, infects
from compartmental.network.netting import netted
from compartmental.network.terms import Forms

Graph = Any  # networkx ships no types


def transfers(blueprint: Blueprint) -> Graph:
    """The network with no influences but those of parents, which is all that assembly needs.

    Every rate may depend on every compartment, so the other influences are added only on request.
    """
    import networkx as nx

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
    import networkx as nx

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
            if (change := amount + row.pop(name) if name in row else amount) != 0.0:
                row[name] = change
    return rows


def links(blueprint: Blueprint) -> list[tuple[str, str]]:
    """The edges of `transfers`."""
    return [(a, b) for flow in blueprint.flows.values() for a, b, _ in _edges(flow)]


def arrows(blueprint: Blueprint) -> Iterator[tuple[str, str, Flow]]:
    """Each way from a source or a parent, through a flow, to a target."""
    after = _successors(links(blueprint))
    for name in blueprint.compartments:
        for flow in after[name]:
            yield from ((name, target, blueprint.flows[flow]) for target in after[flow])


def reached(edges: Iterable[tuple[str, str]], starts: Iterable[str]) -> list[str]:
    """The starts, and then all that the edges lead to from them, the nearest first."""
    return _search(_successors(edges), starts)


def groups_of(pairs: Iterable[tuple[str, str]], names: Iterable[str]) -> dict[str, set[str]]:
    """For each name, and all that the pairs join to one, the whole of its group."""
    beside = _successors(edge for a, b in pairs for edge in ((a, b), (b, a)))
    groups: dict[str, set[str]] = {}
    for name in names:
        if name not in groups:
            group = set(members := _search(beside, [name]))
            groups |= dict.fromkeys(members, group)
    return groups


def _successors(edges: Iterable[tuple[str, str]]) -> dict[str, dict[str, None]]:
    after: dict[str, dict[str, None]] = defaultdict(dict)
    for tail, head in edges:
        after[tail][head] = None
    return after


def _search(after: dict[str, dict[str, None]], starts: Iterable[str]) -> list[str]:
    seen = set(found := list(dict.fromkeys(starts)))
    for name in found:
        found += [head for head in after[name] if head not in seen]
        seen.update(after[name])
    return found


def populations(blueprint: Blueprint) -> dict[str, set[str]]:
    """For each compartment, all that its members can come from or go to, in any number of moves."""
    moves = (
        (whole_of(source).name, whole_of(target).name)
        for flow in map(netted, blueprint.flows.values())
        for source in flow.consumes
        for target in _destinations(flow)
    )
    return groups_of(moves, blueprint.compartments)


def _destinations(flow: Flow) -> Iterable[Compartment]:
    """Where those who leave arrive. In a burst or in shedding, others arrive in their place."""
    if flow.branches:
        return flow.produces
    if len(flow.consumes) != 1:
        return ()
    [taken] = flow.consumes.values()
    if len(flow.produces) == 1:
        return flow.produces if taken in flow.produces.values() else ()
    # An infection may share its cases out, or feed a counter as well.
    cases = {end: n for end, n in flow.produces.items() if end.infected and infects(flow)}
    shape = Forms().shape
    return cases if cases and shape(total(cases.values())) == shape(as_expression(taken)) else ()


def compartment_graph(blueprint: Blueprint) -> Graph:
    """`Model.graph`: a node for each compartment, and an edge, keyed by flow, for each arrow."""
    import networkx as nx

    graph = nx.MultiDiGraph()
    for name, changes in stoichiometry(blueprint).items():
        block = blueprint.compartments[name]
        graph.add_node(
            name,
            compartment=block,
            population=block.population,
            infected=block.infected,
            changes=changes,
        )
    graph.add_edges_from((a, b, flow.name, {"flow": flow}) for a, b, flow in arrows(blueprint))
    return nx.freeze(graph)
