"""Keeps the digits of a difference that cancels as an amount gets small, such as `1 - exp(-x)`.

Each term is read as a *base*, which it tends to, and an *excess*, which has an exact formula:
`exp(x)` is 1 plus `expm1(x)`. Where the bases add up to nothing, as in `log(1 + x)` too, the result
is a "refined" node. It gives the sum of the excesses while they are small, and else what was
written. Whether bases cancel is tried at arbitrary numbers, so that spelling does not matter.

An S-shaped curve is read likewise in each of its tails, where `tanh(x)` has the base 1 or -1.
"""

from __future__ import annotations

import math
import random
from collections.abc import Iterator, Sequence
from functools import cache, partial
from itertools import product

from compartmental.blocks.arithmetic import MEANING
from compartmental.equations.tape import GIVEN, STATE, TIME, Node, ordered

_ALGEBRA = ("add", "neg", "mul", "div", "ratio", "where")
_PROBED = ("add", "neg", "mul", "div", "ratio", "pow", "sqrt", "log")
_ROUNDING = 1e-14
_TAILS = {"tanh": ("expit", 2.0), "erf": ("ndtr", math.sqrt(2))}
"""1 + tanh(x) is 2 expit(2 x), and so on."""
_LIMITS = {"tanh": (-1, 1), "erf": (-1, 1), "exp": (0,)}
_MOST_TERMS, _MOST_MIXED = 32, 3


class Refiner:
    """For one tape. It tries as the small part the state, then time too, then parameters too."""

    def __init__(self) -> None:
        self._probe, self._is_subtracted = cache(self._probed), cache(self._subtracted)
        self._readings = [_Reading(self, level) for level in (STATE, TIME, GIVEN)]
        self.curves, self._tail = cache(self._curves), cache(partial(_Tail, self))
        self.written: dict[Node, Node] = {}
        """Each sum that was given its tails, as it was before, since it may cancel again."""

    def __call__(self, node: Node) -> Node:
        """The same value as a node whose operands are already refined."""
        result = near = self._near_zero(node)
        if node.op == "add" and not node.tape.varying_ops.isdisjoint(_LIMITS):
            for form in dict.fromkeys(self._in_tails(node)):
                result = node.tape.apply("refined", result, *form)
        if result is not near:
            self.written[result] = near
        return result

    def _in_tails(self, total: Node) -> Iterator[tuple[Node, ...]]:
        """For each tail in which a sum cancels: its exact form, and what must be small for that."""
        if not (curves := self.curves(total)):
            return
        choices = [[(curve, limit) for limit in _LIMITS[curve.op]] for curve in curves]
        alike = [tuple(each[end] for each in choices) for end in (0, -1)]
        for tail in map(self._tail, product(*choices) if len(curves) <= _MOST_MIXED else alike):
            terms, cancelled = list(total.args), list[Node]()
            while group := next(self._cancelling(tail, terms), None):
                cancelled += [terms[at] for at in group]
                terms = [x for at, x in enumerate(terms) if at not in group]
            if cancelled:
                exact, *small = tail.exact(cancelled)
                yield total.tape.sum([exact, *terms]), *small

    def _curves(self, node: Node, divides: bool = False) -> tuple[Node, ...]:
        """The parts that level off, and are joined to the node by algebra alone."""
        node = self.written.get(node, node)
        if node.depends < TIME or len(node.args) > _MOST_TERMS:
            return ()
        if node.op in _TAILS or (node.op == "exp" and divides):
            return (node,)
        if node.op not in (*_ALGEBRA, "pow") or (node.op == "pow" and node.args[1].depends >= TIME):
            return ()
        found = [
            self.curves(arg, divides or (at == 1 and node.op in ("div", "ratio")))
            for at, arg in enumerate(node.args)
        ]
        return tuple(dict.fromkeys(curve for each in found for curve in each))

    def _near_zero(self, node: Node) -> Node:
        if node.op == "log":
            for reading in self._readings:
                base = reading.base(node)
                if base is not node and abs(self._probe(base)) < _ROUNDING:
                    return reading.refined([node])
        elif node.op == "add" and self._has_minus(node.args) and _may_cancel(node):
            terms = list(node.args)
            for reading in self._readings:
                while group := next(self._cancelling(reading, terms), None):
                    cancelled = reading.refined([terms[at] for at in group])
                    terms = [x for at, x in enumerate(terms) if at not in group] + [cancelled]
            if len(terms) < len(node.args):
                return node.tape.sum(terms)
        return node

    def _cancelling(self, reading: _Reading, terms: Sequence[Node]) -> Iterator[list[int]]:
        """The places of terms whose bases add up to nothing."""
        moving = [at for at, term in enumerate(terms) if reading.base(term) is not term]
        if not moving:
            return
        still = [at for at in range(len(terms)) if at not in moving]
        bases = [self._probe(reading.base(term)) for term in terms]
        for group in (
            *([at, other] for other in (*still, *moving[:8]) for at in moving[:8] if at != other),
            *([*moving, other] for other in still),
            moving + still,
        ):
            values = [bases[at] for at in group]
            if abs(sum(values)) < _ROUNDING * sum(map(abs, values)):
                yield group

    def _probed(self, node: Node) -> float:
        if node.op in _PROBED:
            return float(MEANING[node.op](*map(self._probe, node.args)))
        return node.value if node.op == "constant" else random.Random(node.index).uniform(1, 2)

    def _has_minus(self, terms: Sequence[Node]) -> bool:
        """Products are opened here, since a large model has far fewer factors than terms."""
        factors = [x for term in terms for x in (term.args if term.op == "mul" else (term,))]
        return any(map(self._is_subtracted, factors))

    def _subtracted(self, term: Node) -> bool:
        if term.op in ("mul", "div", "ratio"):
            return self._has_minus(term.args)
        return term.op == "neg" or term.value < 0


def _may_cancel(node: Node) -> bool:
    """Plain algebra in time must stay as it is, so that its switches can be planned."""
    return bool(node.depends & STATE) or any(x.op in ("exp", "pow") for x in ordered([node]))


class _Reading:
    """Bases and excesses, where all that depends on less than `level` is held as it is."""

    def __init__(self, refiner: Refiner, level: int) -> None:
        self._refiner, self._level = refiner, level
        self.base, self._excess = cache(self._base), cache(self._exact_excess)

    def refined(self, terms: Sequence[Node]) -> Node:
        tape = terms[0].tape
        return tape.apply("refined", tape.sum(terms), *self.exact(terms))

    def exact(self, terms: Sequence[Node]) -> tuple[Node, ...]:
        """The sum of their excesses, and then all that must be small."""
        excesses, smalls = zip(*map(self._excess, terms), strict=True)
        small = dict.fromkeys(x for each in smalls for x in each)
        return terms[0].tape.sum(excesses), *small

    def _base(self, node: Node) -> Node:
        tape, op, args = node.tape, node.op, node.args
        if node.depends < self._level:
            return node
        if written := self._refiner.written.get(node):
            return node if self.base(written) is written else self.base(written)
        if op == "exp" or (op == "pow" and args[1].depends >= self._level):
            return tape.one
        if op in ("cos", "cosh") and node.depends & STATE:
            return tape.one
        if op == "add":
            bases = [self.base(term) for term in self._leading(node)]
            return node if tuple(bases) == args else tape.sum(bases)
        if op == "where":
            return tape.apply(op, args[0], *map(self.base, args[1:]))
        if op in (*_ALGEBRA, "pow", "sqrt", "log"):
            return tape.apply(op, *map(self.base, args))
        return node

    def _leading(self, total: Node) -> Sequence[Node]:
        """The terms of a sum beside which the others may be small, as the 1 of `1 + x`."""
        return [x for x in total.args if self.base(x).depends < self._level] or total.args

    def _exact_excess(self, node: Node) -> tuple[Node, tuple[Node, ...]]:
        """The node less its base, and the pure numbers that must be small for that to be exact."""
        tape, op, args, base = node.tape, node.op, node.args, self.base(node)
        call, x = tape.apply, args[0] if args else node
        if base is node:
            return tape.zero, ()
        if written := self._refiner.written.get(node):
            return self._excess(written)
        if op == "exp" or (op == "pow" and args[1].depends >= self._level):
            power = x if op == "exp" else args[1] * self._refiner(call("log", x))
            return call("expm1", power), (power,)
        if op in ("cos", "cosh"):
            half = call("sin" if op == "cos" else "sinh", 0.5 * x)
            return (-2 if op == "cos" else 2) * half * half, (x,)
        opened = self._leading(node) if op == "add" else args[op == "where" :]
        parts = [self._excess(arg)[0] for arg in opened]
        small = tuple(each for arg in opened for each in self._excess(arg)[1])
        match op:
            case "add":
                rest = [term for term in args if term not in opened]
                return tape.sum(parts + rest), (*small, tape.sum(rest) / base)
            case "neg":
                return -parts[0], small
            case "where":
                return call(op, x, *parts), small
            case "mul":
                return tape.sum(
                    tape.product([*map(self.base, args[:at]), part, *args[at + 1 :]])
                    for at, part in enumerate(parts)
                ), small
            case "div" | "ratio":
                growth = call("div", parts[1], self.base(args[1]))  # NaN at a share of nobody
                return call(op, parts[0] - base * parts[1], args[1]), (*small, growth)
        growth = parts[0] / self.base(x)
        if op == "log":
            return call("log1p", growth), (*small, growth)
        power = (0.5 if op == "sqrt" else args[1]) * call("log1p", growth)
        return base * call("expm1", power), (*small, growth, power)


class _Tail(_Reading):
    """Bases and excesses, where each of some curves is close to one of its limits."""

    def __init__(self, refiner: Refiner, limits: tuple[tuple[Node, int], ...]) -> None:
        super().__init__(refiner, TIME)
        self._limits = dict(limits)

    def _base(self, node: Node) -> Node:
        if node in self._limits:
            return node.tape.constant(self._limits[node])
        is_held = self._limits.keys().isdisjoint(self._refiner.curves(node, True))
        return node if is_held else super()._base(node)

    def _leading(self, total: Node) -> Sequence[Node]:
        return total.args

    def _exact_excess(self, node: Node) -> tuple[Node, tuple[Node, ...]]:
        if node not in self._limits:
            return super()._exact_excess(node)
        if node.op == "exp":
            return node, (node,)
        (op, scale), limit = _TAILS[node.op], self._limits[node]
        tail = node.tape.apply(op, -limit * scale * node.args[0])
        return -2 * limit * tail, (tail,)
