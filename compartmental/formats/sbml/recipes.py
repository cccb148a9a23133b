"""A recipe as JSON, for the annotation of a model (format 2).

It is a table of objects, each of which refers to earlier ones by position. The field names of the
classes in `_KINDS` are therefore part of the format. A new field needs a default, which older files
are read with.
"""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import attrs

from compartmental.blocks import marks
from compartmental.blocks.arithmetic import MEANING
from compartmental.blocks.block import FrozenMap, stored_fields
from compartmental.blocks.delays import Stay
from compartmental.blocks.events import Conserved, Event, TriggeredEvent
from compartmental.blocks.expressions import (
    TESTS,
    Condition,
    Constant,
    Dated,
    Marked,
    Operation,
    Time,
    is_operation,
)
from compartmental.blocks.flows import Flow
from compartmental.blocks.forcing import Forcing, Formula
from compartmental.blocks.marks import FlowReference, Place
from compartmental.blocks.quantities import Compartment, Level, Observable, Parameter, Tally
from compartmental.blocks.strains import Strains
from compartmental.blocks.strata import Strata
from compartmental.blocks.traversal import operations
from compartmental.dates import DatedBound
from compartmental.edits.recipe import Applied, InterventionRecord, Moves, Recipe, Split
from compartmental.errors import DataError
from compartmental.formats.sbml.annotations import FLOWS, FORCINGS, flow_kind
from compartmental.network.blueprint import Blueprint, expressions_of
from compartmental.network.linking import as_formula

_RECORDS = "removed", "applied", "made", "changed", "copies"
_KINDS: dict[str, Any] = {
    kind.__name__: kind
    for kind in (
        Constant, Time, FlowReference, Tally, Level, Compartment, Parameter, Observable, Formula,
        Moves, TriggeredEvent, Event, Conserved, Stay, Split, Strains, Strata,
        *FORCINGS.values(), *FLOWS.values(),
    )
}  # fmt: skip
_FORMS: dict[str, Any] = {"float": float, "map": FrozenMap, "place": Place._make}
_FORMS["bound"] = lambda pair: DatedBound.at(*pair)
_MARKS = ("OnTotals", "Factor", "OnArrival", "Part", "Within", "Share", "Flux", "RateOf")
_TAGGED = {name: getattr(marks, name) for name in (*_MARKS, "Setting")} | {"Dated": Dated}


def is_worth_storing(recipe: Recipe) -> bool:
    """Whether it says more than the expanded blocks do."""
    base = recipe.base
    held = [x for block in base.blocks.values() for x in expressions_of(block)]
    said = recipe.splits or recipe.applied or recipe.copies or base.follows_flows or base.stays
    return bool(said) or any(
        isinstance(x, Marked | Tally | Level) or is_operation(x, "delayed")
        for x in (*operations(held), *base.compartments.values())
    )


def encode_recipe(recipe: Recipe) -> dict[str, Any]:
    encode = _Encoder()
    blocks = [
        block
        for block in recipe.base.blocks.values()
        if isinstance(block, (*_KINDS.values(), Forcing))
    ]
    parts = {"blocks": blocks} | {field: getattr(recipe, field) for field in _RECORDS}
    return {name: encode(part) for name, part in parts.items()} | {"objects": encode.table}


def decode_recipe(stored: Mapping[str, Any], revive: Callable[[InterventionRecord], Any]) -> Recipe:
    table: list[Any] = []

    def decode(x: Any) -> Any:
        if isinstance(x, list):
            return tuple(map(decode, x))
        if not isinstance(x, dict):
            return x
        [(form, content)] = x.items()
        if form == "at":
            return table[content]
        return _FORMS[form](decode(content))

    for kind, *parts in stored["objects"]:
        if kind == "Applied":
            record = InterventionRecord(parts[0], dict(decode(parts[1])))
            table.append(Applied(revive(record) if parts[2] else record))
        elif kind in _TAGGED:
            table.append(_TAGGED[kind](decode(parts[0]), *decode(parts[1])))
        elif kind in MEANING:
            table.append((Condition if kind in TESTS else Operation)(kind, decode(parts[0])))
        else:
            table.append(made := object.__new__(_KINDS[kind]))
            for field in stored_fields(_KINDS[kind]):
                value = decode(parts[0][field]) if field in parts[0] else _default(made, field)
                object.__setattr__(made, field, value)
    rest = {field: decode(stored[field]) for field in _RECORDS if field in stored}
    return Recipe(Blueprint(decode(stored["blocks"])), **rest)


def _default(block: Any, field: str) -> Any:
    if (default := attrs.fields_dict(type(block))[field].default) is attrs.NOTHING:
        raise KeyError(field)
    return default


class _Encoder:
    def __init__(self) -> None:
        self.table: list[list[Any]] = []
        self._at: dict[int, tuple[object, int]] = {}

    def __call__(self, x: Any) -> Any:
        if x is None or isinstance(x, str | bool | int):
            return x
        if isinstance(x, DatedBound):
            return {"bound": [x.date, self(float(x))]}
        if isinstance(x, numbers.Real):
            return float(x) if math.isfinite(x) else {"float": repr(float(x))}
        if isinstance(x, Place):
            return {"place": [x.root, self(x.pins)]}
        if isinstance(x, tuple | list):
            return list(map(self, x))
        if isinstance(x, Mapping):
            return {"map": list(map(self, x.items()))}
        if id(x) not in self._at:
            self.table.append(self._row(x))
            self._at[id(x)] = x, len(self.table) - 1
        return {"at": self._at[id(x)][1]}

    def _row(self, x: Any) -> list[Any]:
        if isinstance(x, Applied):
            kind, settings = x.record()
            try:
                return ["Applied", kind, self(settings), True]
            except DataError:
                return ["Applied", kind, self({k: repr(v) for k, v in settings.items()}), False]
        if isinstance(x, Marked):
            return [type(x).__name__.removeprefix("Followed"), self(x.tag), self(x.args)]
        if isinstance(x, Operation):
            return [x.op, self(x.args)]
        x, stock = _as_stock(x)
        return [stock.__name__, {field: self(getattr(x, field)) for field in stored_fields(stock)}]


def _as_stock(x: Any) -> tuple[Any, type]:
    """A user's subclass is stored as the nearest class of the package that acts as it does."""
    if type(x) in _KINDS.values():
        return x, type(x)
    if isinstance(x, Forcing):
        return as_formula(x), Formula
    if isinstance(x, Flow):
        return x, FLOWS[flow_kind(x)]
    if isinstance(x, Event) and (x.values_at_trigger or not x.persistent or x.priority is not None):
        return _as_stock_event(x), TriggeredEvent
    for kind in _KINDS.values():
        if isinstance(x, kind):
            return x, kind
    raise DataError(f"{x!r} cannot be stored")


def _as_stock_event(event: Event) -> TriggeredEvent:
    fields = {field: getattr(event, field) for field in stored_fields(Event)}
    return TriggeredEvent(
        **fields, early=event.values_at_trigger, lasting=event.persistent, rank=event.priority
    )
