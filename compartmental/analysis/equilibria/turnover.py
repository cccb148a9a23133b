"""The gains and the losses of each compartment, which set the scale of its own equation."""

from __future__ import annotations

from compartmental.engine.fields import Field
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, Node, ordered

_KEEPING_SIGN = ("add", "mul", "div", "ratio")


def turnover(system: System) -> Field:
    """Gains plus losses: how large each rate would be if nothing in it cancelled."""
    return Field([up + down for up, down in system.cached(sides)], system.state_nodes)


def sides(system: System) -> list[tuple[Node, Node]]:
    """Each rate as a difference of two parts that are never negative, with brackets opened."""
    tape, blocks = system.tape, system.blueprint.compartments.values()
    signed = {node for node, block in zip(system.state_nodes, blocks, strict=True) if block.signed}
    parameters = system.blueprint.parameters.values()
    unsigned = {*system.lower([p for p in parameters if p.bounds[0] >= 0]), *system.state_nodes}
    unsigned -= signed

    def by_sign(node: Node) -> tuple[Node, Node]:
        return tape.apply("max", node, tape.zero), tape.apply("max", -node, tape.zero)

    parts: dict[Node, tuple[Node, Node]] = {}
    for node in ordered(system.derivatives):
        inner = [parts[arg] for arg in node.args]
        is_plain = node.op in _KEEPING_SIGN and inner == [(arg, tape.zero) for arg in node.args]
        if is_plain or node in unsigned:  # opening it would only multiply the nodes
            up, down = node, tape.zero
        elif not node.depends & STATE or node.op not in (*_KEEPING_SIGN, "neg"):
            up, down = by_sign(node)
        elif node.op == "add":
            up, down = (tape.sum(side) for side in zip(*inner, strict=True))
        elif node.op == "neg":
            down, up = inner[0]
        else:
            if node.op != "mul":
                inner[1] = by_sign(tape.apply(node.op, tape.one, node.args[1]))
            up, down = inner[0]
            for plus, minus in inner[1:]:
                up, down = up * plus + down * minus, up * minus + down * plus
        parts[node] = up, down
    return [parts[rate] for rate in system.derivatives]
