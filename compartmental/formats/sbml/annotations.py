"""What this package stores in SBML beyond its core: a small JSON object on each element.

The core stays the source of every number and equation, so edits made in other tools are honoured.
Raise VERSION when a stored meaning changes, and keep reading every earlier one. Format 2 adds the
model's recipe (see `recipes.py`) to format 1.
"""

from __future__ import annotations

import json
import math
from collections.abc import Callable
from typing import Any

from compartmental.blocks import flows, forcing
from compartmental.blocks.arithmetic import MEANING
from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    TESTS,
    Condition,
    Constant,
    Expression,
    Marked,
    Operation,
    t,
)
from compartmental.errors import DataError

VERSION = 2
NAMESPACE = "urn:compartmental-framework:sbml"
TAG = "compartmental"
FLOWS = {
    kind.__name__: kind
    for kind in (
        flows.Infection, flows.Transition, flows.Inflow, flows.Outflow, flows.Branch, flows.Burst,
        flows.Fusion, flows.Production, flows.Flow,
    )
}  # fmt: skip
FORCINGS = {
    kind.__name__: kind
    for kind in (
        forcing.ExponentialDecay, forcing.Step, forcing.Ramp, forcing.Pulse, forcing.Seasonal,
        forcing.Piecewise, forcing.Interpolated,
    )
}  # fmt: skip


def flow_kind(flow: flows.Flow) -> str:
    kind = "Infection" if flow.infects else "Branch" if flow.branches else None
    return kind or next(name for name, known in FLOWS.items() if isinstance(flow, known))


def note_on(element: Any) -> dict[str, Any]:
    """Our annotation of a libSBML element, which is empty if it has none."""
    annotation = element.getAnnotation() if element.isSetAnnotation() else None
    for at in range(annotation.getNumChildren() if annotation else 0):
        child = annotation.getChild(at)  # type: ignore[union-attr]
        if child.getURI() == NAMESPACE:
            text = "".join(child.getChild(k).getCharacters() for k in range(child.getNumChildren()))
            try:
                return dict(json.loads(text))
            except (ValueError, TypeError):
                raise DataError(f"the annotation at line {element.getLine()} is damaged") from None
    return {}


def encode(value: Any, identify: Callable[[str], str]) -> Any:
    """Numbers, lists and expressions as JSON. Infinity, which it lacks, is null."""
    if isinstance(value, Quantity):
        return {"id": identify(value.name)}
    if isinstance(value, Marked):
        return encode(value.args[0], identify)
    if isinstance(value, Operation):
        return {"op": value.op, "args": encode(value.args, identify)}
    if isinstance(value, Expression):
        return value.value if isinstance(value, Constant) else {"op": "time"}
    if isinstance(value, tuple | list):
        return [encode(item, identify) for item in value]
    return None if isinstance(value, float) and math.isinf(value) else value


def decode(value: Any, lookup: Callable[[str], Expression]) -> Any:
    if isinstance(value, list):
        return tuple(decode(item, lookup) for item in value)
    if not isinstance(value, dict):
        return value
    if "id" in value:
        return lookup(value["id"])
    if value["op"] == "time":
        return t
    if value["op"] not in MEANING:
        raise DataError(f"an annotation uses the unknown operation {value['op']!r}")
    args = (
        x if isinstance(x, Expression) else Constant(float(x))
        for x in decode(value["args"], lookup)
    )
    return (Condition if value["op"] in TESTS else Operation)(value["op"], tuple(args))
