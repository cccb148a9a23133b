"""The tape's operations in machine code, with the functions that must stay in vector registers."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce

from compartmental.blocks.function_table import FUNCTIONS, NEAR_ZERO
from compartmental.engine.compiled.emitter import Code, Mask, Real, Vectors, polynomial, total
from compartmental.engine.compiled.program import Listing, steps_for
from compartmental.engine.stepping import HAIR
from compartmental.equations.tape import Node

_SIGNS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
_ROUNDER = 1.5 * 2**52  # adding this leaves the nearest whole number in the low bits
_LOG_2 = (0.6931471803691238, 1.9082149292705877e-10)
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
UNSUPPORTED = ("steps",)
Amounts = Sequence[Real] | Vectors


class Formulas:
    """A program's nodes at any time and state."""

    def __init__(self, code: Code, program: Listing, coefficient: Callable[[int], Real]) -> None:
        self.code, self.program = code, program
        self._inputs = {node: partial(coefficient, at) for at, node in enumerate(program.inputs)}

    def at(
        self,
        t: Real,
        y: Amounts,
        nodes: Sequence[Node],
        past: Sequence[Real] = (),
        ready: Mapping[Node, Real] | None = None,
    ) -> list[Real]:
        return list(map(self.reader(t, y, nodes, past, ready), nodes))

    def reader(
        self,
        t: Real,
        y: Amounts,
        nodes: Sequence[Node],
        past: Sequence[Real] = (),
        ready: Mapping[Node, Real] | None = None,
    ) -> Callable[[Node], Real]:
        """Each of the nodes is worked out when it is first asked for.

        Numbers are read from memory where they are used, since a register could not keep them.
        `past` has a value for as many of the program's recalled leaves as the nodes use.
        `ready` has the nodes that have been worked out already.
        """
        code, program, tape = self.code, self.program, self.program.tape
        known = {tape.zero: code.real(0), tape.one: code.real(1), tape.time: t}
        known |= zip(program.recalled, past, strict=False)
        known |= ready or {}
        used = Counter([*nodes, *(arg for node in steps_for(nodes, known) for arg in node.args)])
        leaves = self._inputs | {
            x: partial(y.__getitem__, at) for at, x in enumerate(program.states)
        }

        def value_of(node: Node) -> Real:
            return known.get(node) or leaves[node]()

        def read(wanted: Node) -> Real:
            for node in steps_for([wanted], known):
                value = apply(code, node.op, list(map(value_of, node.args)))
                known[node] = value.shared() if used[node] > 1 else value
            return value_of(wanted)

        return read


def apply(code: Code, op: str, args: Sequence[Real]) -> Real:
    """A truth is held as 1 or 0, which LLVM turns back into a mask where it is used."""
    x, y = args[0], args[-1]
    match op:
        case "add":
            return total(args)
        case "mul":
            return reduce(Real.__mul__, args)
        case "neg":
            return -x
        case "abs":
            return abs(x)
        case "div":
            return x / y
        case "ratio":
            return y.compare("==", 0).select(0, x / y)
        case "min" | "max":
            return ((x <= y if op == "min" else x >= y) | ~x.compare("==", x)).select(x, y)
        case "where":
            return _truth(x).select(args[1], y)
        case "and" | "or":
            return (_truth(x) & _truth(y) if op == "and" else _truth(x) | _truth(y)).select(1, 0)
        case "not":
            return _truth(x).select(0, 1)
        case "exp":
            return exp(x)
        case "factorial":  # the pole at -1 is undefined, like those below it
            return x.compare("==", -1).select(math.nan, code.from_c_library("tgamma", x + 1))
        case "expm1":  # these two series are exact within NEAR_ZERO
            return x * polynomial([1 / math.factorial(n) for n in range(1, 8)], x)
        case "log1p":
            return x * polynomial([-((-1) ** n) / n for n in range(1, 9)], x)
        case "expit":
            return 1 / (1 + exp(-x))
        case "ndtr":
            return 0.5 * code.from_c_library("erfc", x * -math.sqrt(0.5))
        case "refined":
            is_near = reduce(Mask.__and__, [abs(small) < NEAR_ZERO for small in args[2:]])
            return is_near.select(args[1], x)
        case "magnitude":
            size = (abs(x) < 1e100).select(code.intrinsic("sqrt", x * x + 4), abs(x))
            return code.intrinsic("log", size.at_most(1e300))
        case "sin" | "cos":
            return _sine(x, quarter_turns=op == "cos")
        case "sqrt" | "pow":
            # As on the SciPy engine, a trial step that dips a hair below zero counts as zero.
            plain = code.intrinsic(op, *args)
            hair = (
                ~plain.compare("==", plain)
                & (x < 0)
                & (x > -HAIR)
                & ((y > 0) | (y.compare("==", x)))
            )
            return hair.select(0, plain)
        case _ if op in _SIGNS:
            return x.compare(_SIGNS[op], y).select(1, 0)
    name = FUNCTIONS[op].llvm
    if name.startswith("llvm."):
        return code.intrinsic(name.removeprefix("llvm."), x)
    return code.from_c_library(name, x)


def exp(x: Real) -> Real:
    """Right to about one unit in the last place."""
    inside, _ = exp_and_inverse(x.at_least(-708).at_most(709), terms=14)
    return (x < -708).select(0, (x <= 709).select(inside, x * math.inf))


def exp_and_inverse(x: Real, terms: int) -> tuple[Real, Real]:
    """2ᵏ times a Taylor series on what is left, for x within ±708."""
    code, do = x.code, x.code.builder
    shifted = x * (1 / math.log(2)) + _ROUNDER
    k = shifted - _ROUNDER
    rest = x - k * _LOG_2[0] - k * _LOG_2[1]
    up, down = (
        code.from_bits(do.shl(shift(do.integer(1023), shifted.bits()), do.integer(52)))
        for shift in (do.add, do.sub)
    )
    weights = [1 / math.factorial(n) for n in range(terms)]
    square = rest * rest  # two half-length chains finish sooner than one
    even, odd = polynomial(weights[::2], square), polynomial(weights[1::2], square)
    return (even + rest * odd) * up, (even - rest * odd) * down


def rough_power(x: Real, exponent: float) -> Real:
    """Within a few percent, which is enough for a step size: a float's bits are its logarithm."""
    code, do = x.code, x.code.builder
    scaled = exponent * high_bits(x, 40) + ((1 - exponent) * 1022.95 * 2**28 + 2**52)
    return code.from_bits(do.shl(scaled.bits(), do.integer(24)))


def high_bits(x: Real, count: int) -> Real:
    """As a whole number. Few processors can convert a vector of integers, but any can do this."""
    code, do = x.code, x.code.builder
    kept = do.lshr(x.bits(), do.integer(64 - count))
    return code.from_bits(do.or_(kept, code.real(2.0**52).bits())) - 2.0**52


def _sine(x: Real, quarter_turns: int) -> Real:
    half_turns = (x * (1 / math.pi) + quarter_turns / 2 + _ROUNDER) - _ROUNDER
    rest = x
    for part in _PI:
        rest = rest - (half_turns - quarter_turns / 2) * part
    series = rest * polynomial(
        [(-1) ** n / math.factorial(2 * n + 1) for n in range(11)], rest * rest
    )
    is_even = ((half_turns * 0.5 + _ROUNDER) - _ROUNDER).compare("==", half_turns * 0.5)
    return (abs(x) < 1e9).select(is_even.select(series, -series), math.nan)


def _truth(x: Real) -> Mask:
    return x.compare("!=", 0)
