"""Numbers from the tape: by generated Python at one point, and by NumPy at many."""

import itertools
import math
import operator
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from importlib import import_module
from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray

from compartmental.blocks.arithmetic import MEANING, split_table
from compartmental.blocks.function_table import NEAR_ZERO, ON_TAPE
from compartmental.equations.tape import Node, ordered
from compartmental.errors import ModelError

Array = NDArray[np.float64]
Indexable = Sequence[Any] | Mapping[int, Any] | Array
PointFunction = Callable[[float, Sequence[float], Sequence[float]], list[float]]

_INFIX = {"add": "+", "mul": "*", "lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}
_LONGEST_INFIX = 40  # Python's compiler recurses once per operator
_CALLS_BEFORE_COMPILING = 8


def point_function(outputs: Sequence[Node], inputs: Sequence[Node] = ()) -> PointFunction:
    """`f(t, state, given)` on floats. After a few calls it is compiled, to the same arithmetic.

    With `inputs`, the third argument holds the values of those nodes in place of the given ones.
    """
    outputs, inputs, calls = list(outputs), list(inputs), itertools.count(1)
    nodes = ordered(outputs, stop=set(inputs))
    if any(node.op == "past" for node in nodes):
        refuse_past()
    function: PointFunction

    def interpreted(t: float, y: Sequence[float], p: Sequence[float]) -> list[float]:
        nonlocal function
        if next(calls) == _CALLS_BEFORE_COMPILING:
            function = _compiled(nodes, outputs, inputs)
        return _walk(nodes, outputs, _ON_FLOATS, dict(zip(inputs, p, strict=False)), (t, y, p))

    function = interpreted
    return lambda t, y, p: function(t, y, p)


def _walk(
    nodes: Sequence[Node],
    outputs: Sequence[Node],
    meaning: Mapping[str, Callable[..., Any]],
    values: dict[Node, Any],
    point: tuple[Any, Indexable, Indexable],
) -> list[Any]:
    time, state, given = point
    for node in nodes:
        if node.args:
            values[node] = meaning[node.op](*[values[arg] for arg in node.args])
        elif node.op == "constant":
            values[node] = node.value
        elif node.op == "time":
            values[node] = time
        else:
            values[node] = (state if node.op == "state" else given)[int(node.value)]
    return [values[node] for node in outputs]


def _compiled(
    nodes: Sequence[Node], outputs: Sequence[Node], inputs: Sequence[Node]
) -> PointFunction:
    names = {node: f"p[{at}]" for at, node in enumerate(inputs)}
    lines = ["def f(t, y, p):"]
    for node in nodes:
        if node.op == "constant":
            names[node] = f"({node.value!r})"
        else:
            names[node] = f"v{node.index}"
            lines.append(f" {names[node]} = {_source(node, [names[arg] for arg in node.args])}")
    lines.append(f" return [{', '.join(names[node] for node in outputs)}]")
    scope: dict[str, Any] = {f"_{op}": function for op, function in MEANING.items()}
    scope.update(inf=math.inf, nan=math.nan, bisect=bisect_right)
    exec("\n".join(lines), scope)  # the source holds positions and numbers, never a user's text
    function: PointFunction = scope["f"]
    return function


def _source(node: Node, args: list[str]) -> str:
    match node.op:
        case "time":
            return "t"
        case "state":
            return f"y[{node.value}]"
        case "given":
            return f"p[{node.value}]"
        case "neg":
            return f"-{args[0]}"
        case "div":
            return f"{args[0]} / {args[1]} if {args[1]} else _div({args[0]}, {args[1]})"
        case "where":
            return f"{args[1]} if {args[0]} else {args[2]}"
        case "tagged":
            return args[0]
        case "recall" | "recall_slope":
            return f"{args[0]}.{node.op}({', '.join(args[1:])})"
        case "steps":
            x, times, values = split_table(tuple(args))
            return f"({', '.join(values)},)[bisect(({''.join(f'{t}, ' for t in times)}), {x})]"
        case op if op in _INFIX and len(args) <= _LONGEST_INFIX:
            return f" {_INFIX[op]} ".join(args)
        case op:
            return f"_{op}({', '.join(args)})"


def refuse_past(*_: object) -> NoReturn:
    raise ModelError(
        "This needs values from the past, which only a run has, because the model has a delay "
        "(cm.delayed or with_fixed_stay). For ordinary equations, use with_stages."
    )


def _steps(*args: Any) -> Any:
    x, times, values = split_table(args)
    if not any(isinstance(entry, np.ndarray) for entry in args[1:]):
        return np.array(values)[np.searchsorted(times, x, side="right")]
    result = values[0]
    for time, value in zip(times, values[1:], strict=True):
        result = np.where(x >= time, value, result)
    return result


def _refined(plain: Any, exact: Any, *small: Any) -> Any:
    return np.where(reduce(np.maximum, map(np.abs, small)) < NEAR_ZERO, exact, plain)


def _on_arrays(module: str, name: str) -> Any:
    """SciPy is imported only when a model needs it."""
    return (
        getattr(np, name)
        if module == "numpy"
        else lambda x: getattr(import_module(module), name)(x)
    )


ARRAY_MEANING: dict[str, Callable[..., Any]] = {
    "add": lambda *terms: reduce(operator.add, terms),
    "mul": lambda *factors: reduce(operator.mul, factors),
    "neg": operator.neg,
    "div": np.divide,
    "ratio": lambda a, b: np.where(b == 0, 0.0, np.divide(a, b)),
    "pow": np.power,
    "abs": np.abs,
    "factorial": np.vectorize(MEANING["factorial"], otypes=[float]),
    "min": np.minimum,
    "max": np.maximum,
    "where": np.where,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "steps": _steps,
    "refined": _refined,
    "magnitude": lambda x: np.log(np.fmin(1e300, np.hypot(x, 2))),
    "transits": MEANING["transits"],
    "entry": MEANING["entry"],
    "tagged": lambda value, _: value,
    "past": refuse_past,
    "recall": lambda history, *args: history.recall(*args),
    "recall_slope": lambda history, *args: history.recall_slope(*args),
    **{op: MEANING[op] for op in ("lt", "le", "gt", "ge", "eq")},
    **{op: _on_arrays(*function.array) for op, function in ON_TAPE.items()},
    "expit": lambda x: 1 / (1 + np.exp(-x)),  # too common to wait for SciPy's import
}

_ON_FLOATS = MEANING | {
    **{op: ARRAY_MEANING[op] for op in ("tagged", "recall", "recall_slope")},
    "add": lambda *terms: (
        reduce(operator.add, terms) if len(terms) <= _LONGEST_INFIX else sum(terms)
    ),
}
"""As compiled code has them. Python's `sum` may round differently from a chain of `+`."""


def evaluate_arrays(
    outputs: Sequence[Node], time: Any, state: Indexable, given: Indexable
) -> list[Any]:
    """The outputs where time, any state and any given value may be arrays that broadcast."""
    with np.errstate(all="ignore"):
        return _walk(ordered(outputs), outputs, ARRAY_MEANING, {}, (time, state, given))


def at_points(values: Sequence[Any], chosen: Any) -> list[Any]:
    """Each value is an array by point, or else is shared by all the points."""
    return [x[chosen] if isinstance(x, np.ndarray) else x for x in values]


def stacked(rows: Sequence[Any], count: int) -> Array:
    """What `evaluate_arrays` gives, as one table with `count` columns."""
    table = np.empty((len(rows), count))
    for at, row in enumerate(rows):
        table[at] = row
    return table
