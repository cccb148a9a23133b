"""Exact derivatives on the tape."""

from collections.abc import Mapping, Sequence

from compartmental.blocks.expressions import TESTS
from compartmental.blocks.function_table import NEAR_ZERO, ON_TAPE
from compartmental.equations.evaluation import refuse_past
from compartmental.equations.tape import TIME, Node, ordered
from compartmental.errors import ModelError

FLAT = TESTS | {"floor"}
_LEVELLING = {"div": 1, "ratio": 1} | dict.fromkeys(
    ("pow", "exp", "expm1", "tanh", "erf", "atan", "expit", "ndtr"), 0
)
"""What may level off as an operand grows without bound, with the place of that operand."""
_HUGE, _FEW = 1e300, 8


def derivative_along(outputs: Sequence[Node], direction: Mapping[Node, Node]) -> list[Node]:
    """The rate of change of each output when each leaf in `direction` changes as it says."""
    if not outputs or not direction:
        return [node.tape.zero for node in outputs]
    zero = outputs[0].tape.zero
    rates = dict(direction)
    for node in ordered(outputs, mask=_mask(list(direction)), stop=direction):
        rates[node] = chain_rule(node, [rates.get(arg, zero) for arg in node.args])
    return [rates.get(node, zero) for node in outputs]


def gradients(outputs: Sequence[Node], variables: Sequence[Node]) -> list[dict[int, Node]]:
    """A sparse Jacobian: for each output, its derivative by the position of each variable."""
    if not variables:
        return [{} for _ in outputs]
    tape = variables[0].tape
    found: dict[Node, dict[int, Node]] = {v: {at: tape.one} for at, v in enumerate(variables)}
    for node in ordered(outputs, mask=_mask(variables), stop=found):
        found[node] = gradient_of(node, found)
    return [found.get(node, {}) for node in outputs]


def gradient_of(node: Node, found: Mapping[Node, dict[int, Node]]) -> dict[int, Node]:
    """A node's derivatives, from those that have been found for its operands."""
    tape, parts = node.tape, [found.get(arg, {}) for arg in node.args]
    if node.op == "add":
        terms: dict[int, list[Node]] = {}
        for part in parts:
            for at, rate in part.items():
                terms.setdefault(at, []).append(rate)
        row = {at: tape.sum(rates) for at, rates in terms.items()}
    else:
        row = {
            at: chain_rule(node, [part.get(at, tape.zero) for part in parts])
            for at in sorted({at for part in parts for at in part})
        }
    return {at: rate for at, rate in row.items() if rate is not tape.zero}


def chain_rule(node: Node, rates: Sequence[Node]) -> Node:
    """The rate of change of a node, from those of its operands."""
    slope, zero, call = _plain_slope(node, rates), node.tape.zero, node.tape.apply
    at = _LEVELLING.get(node.op)
    if at is None or rates[at] is zero or not _may_overflow(node.args[at]):
        return slope
    # Far from its step, 1 / (1 + exp(-x)) is flat, but the formula gives zero times infinity.
    # A comparison here would be taken for a corner, for which solvers shorten their steps.
    guarded = call("refined", slope, zero, node.tape.constant(NEAR_ZERO * _HUGE) / node.args[at])
    if node.op == "pow":
        return call("where", call("lt", node.args[1], zero), guarded, slope)
    return guarded


def _may_overflow(node: Node, depth: int = 4) -> bool:
    """Only a short formula is searched, since a large model divides by long sums very often."""
    if node.op in ("exp", "cosh", "sinh") or (node.op == "pow" and node.args[1].depends >= TIME):
        return True
    is_short = depth > 0 and len(node.args) <= _FEW
    return is_short and any(_may_overflow(arg, depth - 1) for arg in node.args if arg.args)


def _plain_slope(node: Node, rates: Sequence[Node]) -> Node:
    tape, args = node.tape, node.args
    call = tape.apply
    if node.op in FLAT or all(rate is tape.zero for rate in rates):
        return tape.zero
    x, dx = args[0], rates[0]
    match node.op:
        case "add":
            return tape.sum(rates)
        case "mul":
            return tape.sum(
                tape.product([*args[:at], rate, *args[at + 1 :]])
                for at, rate in enumerate(rates)
                if rate is not tape.zero
            )
        case "neg":
            return -dx
        case "div" | "ratio":
            return (dx - node * rates[1]) * call(node.op, tape.one, args[1])
        case "pow":
            by_base = args[1] * _power(x, args[1] - 1) * dx
            by_exponent = call("where", call("eq", x, tape.zero), tape.zero, node * call("log", x))
            return by_base + by_exponent * rates[1]
        case "where":
            return call("where", x, rates[1], rates[2])
        case "min":
            return call("where", call("le", x, args[1]), dx, rates[1])
        case "max":
            return call("where", call("ge", x, args[1]), dx, rates[1])
        case "abs":
            return call("where", call("ge", x, tape.zero), dx, -dx)
        case "steps":
            count = len(args) // 2
            return call("steps", *args[:count], *rates[count:])
        case op if op in ON_TAPE:
            slope: Node = ON_TAPE[op].slope(call, x, node, dx)
            return slope
        case "refined":
            return dx if dx is rates[1] else call("refined", *rates[:2], *args[2:])
        case "magnitude":
            return dx / (x + tape.constant(4.0) / x)
        case "tagged":
            return dx
        case "recall":
            return call("recall_slope", *args) * rates[2]
        case "past":
            refuse_past()
        case "factorial":
            return tape.zero  # it is defined on whole numbers, between which it can only jump
    raise ModelError(f"The function {node.op} has no derivative.")


def _power(base: Node, exponent: Node) -> Node:
    return base if exponent is base.tape.one else base.tape.apply("pow", base, exponent)


def _mask(leaves: Sequence[Node]) -> int:
    mask = 0
    for leaf in leaves:
        mask |= leaf.depends
    return mask
