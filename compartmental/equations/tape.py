"""The tape: every formula of a model as one graph of nameless nodes, each stored once.

Engines differentiate, rewrite and compile the tape. It holds positions and no names, so no text
of a user's can reach generated code.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Mapping, Sequence
from operator import attrgetter

from compartmental.blocks.arithmetic import MEANING

# What a node depends on. A node below TIME is constant between two restarts of a solver.
GIVEN, REGIME, TIME, STATE = 1, 2, 4, 8


class Node:
    """One value on a tape. Its arithmetic drops zeros and ones, which keeps derivatives small."""

    __slots__ = ("args", "depends", "index", "op", "tape", "value")

    def __init__(self, tape: Tape, op: str, args: tuple[Node, ...], value: float, depends: int):
        self.tape = tape
        self.op = op
        self.args = args
        self.value = value
        """The number of a constant, or the position of a state or a given value."""
        self.depends = depends
        self.index = next(tape.counter)

    def __add__(self, other: Node | float) -> Node:
        return self.tape.sum((self, self.tape.node(other)))

    def __sub__(self, other: Node | float) -> Node:
        return self + -self.tape.node(other)

    def __rsub__(self, other: float) -> Node:
        return self.tape.constant(other) + -self

    def __mul__(self, other: Node | float) -> Node:
        tape = self.tape
        other = other if isinstance(other, Node) else tape.constant(other)
        if self is tape.zero or other is tape.one:
            return self
        return other if other is tape.zero or self is tape.one else tape.apply("mul", self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Node | float) -> Node:
        if self is self.tape.zero or other is self.tape.one:
            return self
        return self.tape.apply("div", self, self.tape.node(other))

    def __neg__(self) -> Node:
        return self.args[0] if self.op == "neg" else self.tape.apply("neg", self)


class Tape:
    def __init__(self) -> None:
        self.counter = itertools.count()
        self._leaves: dict[object, Node] = {}
        self._applied: defaultdict[str, dict[tuple[Node, ...], Node]] = defaultdict(dict)
        self.varying_ops: set[str] = set()
        """All that are applied to time or the state anywhere, which can spare a search."""
        self.zero, self.one = self.constant(0.0), self.constant(1.0)
        self.time = self._leaf("time", 0, TIME)

    def constant(self, value: float) -> Node:
        return self._leaves.get(value) or self._store(value, "constant", float(value) + 0.0, 0)

    def state(self, position: int) -> Node:
        return self._leaf("state", position, STATE)

    def given(self, position: int, depends: int = GIVEN) -> Node:
        return self._leaf("given", position, depends)

    def node(self, value: Node | float) -> Node:
        return value if isinstance(value, Node) else self.constant(value)

    def apply(self, op: str, *args: Node) -> Node:
        applied = self._applied[op]
        if (known := applied.get(args)) is not None:
            return known
        depends = 0
        for arg in args:
            depends |= arg.depends
        if op == "transits":  # a matrix, which no constant can hold
            depends |= GIVEN
        if not depends:
            return self.constant(MEANING[op](*[arg.value for arg in args]))
        if op == "where" and (not args[0].depends or args[1] is args[2]):
            return args[1] if args[0].value else args[2]
        if depends >= TIME:
            self.varying_ops.add(op)
        return applied.setdefault(args, Node(self, op, args, 0, depends))

    def sum(self, terms: Iterable[Node]) -> Node:
        kept = list(terms)
        if self.zero in kept:
            kept = [term for term in kept if term is not self.zero]
        return self.apply("add", *kept) if len(kept) > 1 else kept[0] if kept else self.zero

    def product(self, factors: Iterable[Node]) -> Node:
        kept = [factor for factor in factors if factor is not self.one]
        if self.zero in kept:
            return self.zero
        return self.apply("mul", *kept) if len(kept) > 1 else kept[0] if kept else self.one

    def _leaf(self, op: str, position: int, depends: int) -> Node:
        key = op, position
        return self._leaves.get(key) or self._store(key, op, position, depends)

    def _store(self, key: object, op: str, value: float, depends: int) -> Node:
        return self._leaves.setdefault(key, Node(self, op, (), value, depends))


def ordered(outputs: Iterable[Node], *, mask: int = 0, stop: Container[Node] = ()) -> list[Node]:
    """The nodes that the outputs need, each after its operands.

    With `mask`, only those that depend on it. Nodes in `stop` are left out with their operands.
    """
    found: set[Node] = set()
    level = set(outputs)
    while level:
        if mask or stop:
            level = {n for n in level if (not mask or n.depends & mask) and n not in stop}
        found |= level
        level = set(itertools.chain.from_iterable(map(attrgetter("args"), level))) - found
    return sorted(found, key=attrgetter("index"))


def rewrite(
    outputs: Sequence[Node],
    mask: int,
    rule: Callable[[Node, tuple[Node, ...]], Node | None],
    done: dict[Node, Node] | None = None,
) -> list[Node]:
    """Rebuild the nodes that depend on `mask`. `rule` sees each with its rebuilt operands."""
    done = {} if done is None else done
    for node in ordered(outputs, mask=mask, stop=done):
        args = tuple([done.get(arg, arg) for arg in node.args])
        result = rule(node, args)
        done[node] = result or (node if args == node.args else node.tape.apply(node.op, *args))
    return [done.get(node, node) for node in outputs]


def substitute(outputs: Sequence[Node], replacements: Mapping[Node, Node]) -> list[Node]:
    mask = 0
    for node in replacements:
        mask |= node.depends
    return rewrite(outputs, mask, lambda node, _: None, dict(replacements))


def static_inputs(outputs: Sequence[Node]) -> list[Node]:
    """The largest parts of the outputs that depend on neither time nor state.

    They are worked out once per restart, and a solver's inner loop reads them as coefficients.
    """
    used = [arg for node in ordered(outputs, mask=TIME | STATE) for arg in node.args]
    return list(dict.fromkeys(node for node in (*used, *outputs) if node.depends < TIME))


def timed_parts(outputs: Sequence[Node], nodes: Iterable[Node]) -> list[Node]:
    """The largest parts of the outputs that hold time and no state. Their `nodes` set the order."""
    used = [arg for node in nodes if node.depends & STATE for arg in node.args]
    return [x for x in dict.fromkeys([*outputs, *used]) if TIME <= x.depends < STATE]
