"""Bounds on a rate over a window of time, in which the state stands still."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

from compartmental.blocks.function_table import ON_TAPE
from compartmental.equations.tape import TIME, Node, ordered
from compartmental.errors import ModelError

Pair = tuple[Node, Node]
_INCREASING = ("min", "max", *(name for name, function in ON_TAPE.items() if function.rises))


def envelopes(nodes: Sequence[Node], until: Node) -> list[Pair]:
    """The least and the most that each can be between time and `until`, by interval arithmetic."""
    tape = until.tape
    found: dict[Node, Pair] = {tape.time: (tape.time, until)}
    for node in ordered(nodes, mask=TIME, stop=found):
        found[node] = _bound(node, [found.get(arg, (arg, arg)) for arg in node.args])
    return [found.get(node, (node, node)) for node in nodes]


def _hull(values: Sequence[Node]) -> Pair:
    distinct, call = list(dict.fromkeys(values)), values[0].tape.apply
    low, high = (reduce(lambda a, b, op=op: call(op, a, b), distinct) for op in ("min", "max"))  # type: ignore[misc]
    return low, high


def _bound(node: Node, args: list[Pair]) -> Pair:
    tape, op = node.tape, node.op
    call, (low, high), last = tape.apply, args[0], args[-1]
    lows, highs = zip(*args, strict=True)
    match op:
        case "add":
            return tape.sum(lows), tape.sum(highs)
        case "refined":
            return low, high
        case "neg":
            return -high, -low
        case "mul":
            return reduce(lambda a, b: _hull([x * y for x in a for y in b]), args)
        case "div" | "ratio" | "pow":
            least, most = _hull([call(op, x, y) for x in args[0] for y in last])
            divisor = args[0] if op == "pow" else last
            if divisor[0] is divisor[1]:
                return least, most
            spans_zero = call("lt", divisor[0] * divisor[1], tape.zero)
            endless = tape.constant(math.inf)
            if op == "pow" and not last[0].depends and last[0].value > 0:
                return call("where", spans_zero, call("min", least, tape.zero), least), most
            return call("where", spans_zero, -endless, least), call(
                "where", spans_zero, endless, most
            )
        case "abs":
            return call("max", call("max", low, -high), tape.zero), call("max", -low, high)
        case "sin" | "cos":
            # Neither is steeper than 1, nor goes beyond it.
            middle, reach = call(op, 0.5 * (low + high)), 0.5 * (high - low)
            return call("max", middle - reach, -tape.one), call("min", middle + reach, tape.one)
        case "where":
            either = _hull([*args[1], *last])
            return tuple(  # type: ignore[return-value]
                call("where", low, args[1][end], call("where", high, either[end], last[end]))
                for end in (0, 1)
            )
        case "lt" | "le":
            return call(op, high, last[0]), call(op, low, last[1])
        case "gt" | "ge":
            return call(op, low, last[1]), call(op, high, last[0])
        case "not":
            return call(op, high), call(op, low)
        case "eq":
            return tape.zero, tape.one
        case _ if op in (*_INCREASING, "and", "or"):
            return call(op, *lows), call(op, *highs)
    raise ModelError(
        f"It cannot be run stochastically: a rate uses {op} of time, which has no known bound."
    )
