"""Makes a solver notice a window in the state, such as emergence between two sums of degree-days.

A rate that is flat on both sides of a window gives error control no sign of it. So the solver also
integrates a *lookout*: a hidden state that grows with the logarithm of the distance to each edge.
That is curved at any distance, so steps shorten as the edge comes near, in every engine.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

from compartmental.equations.tape import STATE, Node, ordered

_STEEP = ("exp", "tanh", "erf", "atan", "cosh", "sinh")
_CORNERS = ("min", "max", "abs")
_SHARPNESS = 1e6
"""A corner has no width of its own. It is approached to within one part in this of its level."""
_GENTLE_POWER = 4


def lookout_rates(roots: Sequence[Node]) -> list[Node]:
    """The rate of the lookout, or nothing if these formulae can have no window."""
    if not roots or roots[0].tape.varying_ops.isdisjoint((*_STEEP, *_CORNERS, "pow")):
        return []
    tape, nodes = roots[0].tape, ordered(roots, mask=STATE)
    if not (edges := _edges(nodes)):
        return []
    terms: dict[Node, dict[Node, None]] = {}
    for node in nodes:
        own = {tape.apply("magnitude", edge): None for edge in edges.get(node, ())}
        for at, arg in enumerate(node.args[:1] if node.op == "refined" else node.args):
            for term in terms.get(arg, ()):
                if node.op == "where" and at:  # a branch that is not taken may be undefined
                    branches = (term, tape.zero) if at == 1 else (tape.zero, term)
                    own[tape.apply("where", node.args[0], *branches)] = None
                else:
                    own[term] = None
        terms[node] = own
    found = {term: None for root in roots for term in terms.get(root, ())}
    return [tape.sum(found)] if found else []


def _edges(nodes: Sequence[Node]) -> dict[Node, list[Node]]:
    """For each part that may shape a window, pure numbers that are smallest at its edges."""
    edges: dict[Node, list[Node]] = defaultdict(list)
    halves: dict[frozenset[Node], list[tuple[Node, Node]]] = defaultdict(list)
    for node in nodes:
        if node.op in _STEEP or (node.op == "pow" and node.args[1].depends & STATE):
            if any(_may_pass_zero(part) for part in _numerators(node.args[-1])):
                edges[node].append(node.args[-1])
        elif _is_high_power(node):
            edges[node] += filter(None, map(_from_level, _numerators(node.args[0])))
        for edge in _half_edges(node):
            states = frozenset(x for x in ordered([edge], mask=STATE) if x.op == "state")
            halves[states].append((node, edge))
    for pairs in halves.values():
        for node, edge in pairs if len(pairs) > 1 else ():
            edges[node].append(edge)
    return {node: found for node, found in edges.items() if found}


def _half_edges(node: Node) -> list[Node]:
    """Those of corners and of Hill functions, which are common, and need two to make a window."""
    if node.op in ("div", "ratio") and node.args[1].op == "add":
        terms = [part for term in node.args[1].args for part in (term, *term.args)]
        return [node.args[1]] * any(map(_is_high_power, terms))
    if node.op not in _CORNERS:
        return []
    parts = [part for arg in node.args for part in _numerators(arg)]
    squared = [x.args[0] for x in parts if x.op == "pow"]
    squared += [arg for x in parts if x.op == "mul" for arg in x.args if x.args.count(arg) > 1]
    lines = [*parts, *(part for x in squared for part in _numerators(x))]
    found = list(filter(None, map(_from_level, lines)))
    if node.op == "abs":
        return 2 * found
    return found or list(filter(None, [_from_level(node.args[0] - node.args[1])]))


def _numerators(node: Node) -> list[Node]:
    """Its parts that depend on the state, apart from those that it only divides by."""
    found, pending = dict[Node, None](), [node]
    while pending:
        if (part := pending.pop()).depends & STATE and part not in found:
            found[part] = None
            pending += part.args[:1] if part.op in ("div", "ratio", "refined") else part.args
    return list(found)


def _may_pass_zero(node: Node) -> bool:
    if node.op == "add":
        return any(x.op == "neg" or not x.depends & STATE for x in node.args)
    return node.op in ("log", "sin", "cos")


def _from_level(node: Node) -> Node | None:
    """How far a line such as `D - 750` is from zero, compared with its level."""
    tape = node.tape
    level = tape.sum(x for x in node.args if node.op == "add" and not x.depends & STATE)
    return None if level is tape.zero else tape.apply("ratio", _SHARPNESS * node, level)


def _is_high_power(node: Node) -> bool:
    if node.op != "pow" or not node.args[0].depends & STATE:
        return False
    return bool(node.args[1].depends) or abs(node.args[1].value) > _GENTLE_POWER
