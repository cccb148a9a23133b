"""A small model as straight-line code: its rates, its Jacobian, and how to factor that."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence

from compartmental.engine.compiled.elimination import eliminate
from compartmental.engine.fields import DelayedField, Field
from compartmental.engine.layers import Terms
from compartmental.equations.derivatives import derivative_along, gradients
from compartmental.equations.tape import TIME, Node, Tape, timed_parts

_LARGEST_POWER = 6


class Listing:
    """Formulas in an order that their structure alone decides, so that their code can be cached."""

    def __init__(self, tape: Tape, states: Sequence[Node], roots: Sequence[Node]) -> None:
        self.tape, self.states = tape, states
        self.recalled: Sequence[Node] = ()
        """Leaves for the values that are read from the past, and then for their slopes."""
        nodes = post_order(roots)
        self.inputs = [n for n in nodes if n.depends < TIME and n not in (tape.zero, tape.one)]
        """Static values, which the code reads as coefficients."""
        self.cost = len(nodes)
        self.operations = {node.op for node in nodes if node.depends >= TIME}
        place = {node: at for at, node in enumerate(nodes)}
        lines = [
            (node.op, node.value, *[place[arg] for arg in node.args])
            if node.depends >= TIME or node in (tape.zero, tape.one)
            else ()
            for node in nodes
        ]
        self.structure: object = lines, [place[node] for node in roots], len(states)


class Program(Listing):
    """What Rodas5P needs of a model, and any outputs to be reduced along the way."""

    def __init__(self, field: Field, outputs: Sequence[Node]) -> None:
        rates, states, tape = field.outputs, field.states, field.states[0].tape
        signals: Sequence[Node] = ()
        in_time = {tape.time: tape.one}
        if isinstance(field, DelayedField):
            rates, signals = (
                field.opened.outputs[: len(states)],
                field.opened.outputs[field.first :],
            )
            outputs, last = field.open(outputs), len(field.opened.states)
            in_time |= {node: tape.state(at) for at, node in enumerate(field.recalled, last)}
        tidy = _Tidier([*rates, *outputs, *signals])
        self.signals = [tidy(node) for node in signals]
        self.rates, self.outputs = [tidy(node) for node in rates], [tidy(node) for node in outputs]
        # The slope of a shared 1 / x holds its square, which overflows as a population vanishes.
        gathered = list(map(_Tidier(rates, shares_divisions=False), rates))
        partials = gradients(gathered, states)
        slopes = [entry for row in partials for entry in row.values()]
        slopes += derivative_along(gathered, in_time)
        tidy = _Tidier(slopes)
        cells = [(row, column) for row, entries in enumerate(partials) for column in entries]
        self.jacobian = {cell: tidy(slope) for cell, slope in zip(cells, slopes, strict=False)}
        self.by_time = [tidy(slope) for slope in slopes[len(cells) :]]
        roots = [*self.rates, *self.jacobian.values(), *self.by_time, *self.outputs, *self.signals]
        super().__init__(tape, states, roots)
        self.recalled = [*list(in_time)[1:], *list(in_time.values())[1:]]
        self.forcing = [x for x in timed_parts(self.rates, steps_for(self.rates)) if x.args]
        """The largest parts of the rates that hold time, and no compartment."""
        self.pivots, _, _, factoring = eliminate(len(states), cells)
        self.cost += factoring
        self.structure = self.structure, cells, len(signals)


def post_order(roots: Iterable[Node], closed: Container[Node] = ()) -> list[Node]:
    """Each node after its operands. Static nodes are not opened, nor are the `closed` ones."""
    done: dict[Node, None] = {}
    pending = [(node, False) for node in list(roots)[::-1]]
    while pending:
        node, opened = pending.pop()
        if node not in done:
            if opened or node.depends < TIME or node in closed:
                done[node] = None
            else:
                pending += [(node, True), *[(arg, False) for arg in node.args[::-1]]]
    return list(done)


def steps_for(roots: Iterable[Node], known: Container[Node] = ()) -> list[Node]:
    nodes = post_order(roots, known)
    return [node for node in nodes if node.depends >= TIME and node.args and node not in known]


class _Tidier:
    """Less work per step: like terms gathered, constants hoisted, and divisions shared."""

    def __init__(self, roots: Sequence[Node], *, shares_divisions: bool = True) -> None:
        self._tape: Tape = roots[0].tape
        self._shares_divisions = shares_divisions
        self._terms = Terms(roots)
        self._done: dict[Node, Node] = {}

    def __call__(self, node: Node) -> Node:
        if node.depends < TIME or not node.args:
            return node
        if node not in self._done:
            self._done[node] = self._tidy(node)
        return self._done[node]

    def _tidy(self, node: Node) -> Node:
        tape = self._tape
        if self._terms.is_sum(node):
            weights: dict[Node, list[Node]] = {}
            for base, sign, weight in self._terms.of(node):
                weights.setdefault(base, []).append(weight if sign > 0 else -weight)
            return tape.sum(
                self._scaled(tape.sum(parts), self(base)) for base, parts in weights.items()
            )
        args = [self(arg) for arg in node.args]
        if node.op in ("div", "ratio") and args[0] is not tape.one and self._shares_divisions:
            return args[0] * tape.apply(node.op, tape.one, args[1])
        if (
            node.op == "pow"
            and not args[1].depends
            and args[1].value in range(1, _LARGEST_POWER + 1)
        ):
            return tape.product(args[:1] * int(args[1].value))
        return tape.apply(node.op, *args)

    def _scaled(self, weight: Node, base: Node) -> Node:
        if weight is self._tape.constant(-1.0):
            return -base
        # A weight of zero must not hide that its term is undefined.
        return self._tape.apply("mul", weight, base) if weight is self._tape.zero else weight * base
