"""Storing a whole model: its expanded blocks as SBML, and its recipe beside them.

The SBML stays the source of every number and equation. The recipe is taken up again only if it
still leads to those, so an edit that was made in another tool is honoured.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from compartmental.blocks.block import Block, Quantity, stored_fields
from compartmental.blocks.expressions import Constant, Dated, Operation
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.edits.assigning import with_assigned
from compartmental.edits.expanding import expand
from compartmental.edits.joining import Joiner
from compartmental.edits.recipe import InterventionRecord, Recipe
from compartmental.errors import CompartmentalError, DataWarning, warn
from compartmental.files import PathLike, read_file
from compartmental.formats.sbml.reader import read_blocks
from compartmental.formats.sbml.recipes import decode_recipe, encode_recipe, is_worth_storing
from compartmental.formats.sbml.screening import MOST_BYTES
from compartmental.formats.sbml.stays import without_stays
from compartmental.formats.sbml.writer import to_sbml
from compartmental.network.blueprint import Blueprint


def store(recipe: Recipe, blueprint: Blueprint, details: dict[str, Any]) -> bytes:
    kept = encode_recipe(recipe) if is_worth_storing(recipe) else None
    plain, doubts = without_stays(blueprint)
    for doubt in doubts[:1]:
        warn(doubt, DataWarning)
    return to_sbml(plain, details | {"recipe": kept})


def restore(
    path: PathLike, revive: Callable[[InterventionRecord], Any]
) -> tuple[list[Block], dict[str, Any], Recipe | None]:
    """The expanded blocks, the keywords for `Model`, and the recipe if there is one that holds."""
    blocks, details = read_blocks(read_file(path, MOST_BYTES), path)
    if (stored := details.pop("recipe", None)) is None:
        return blocks, details, None
    try:
        recipe = _with_values_of(blocks, decode_recipe(stored, revive))
        plain, _ = without_stays(expand(recipe).blueprint)
        expected, _ = read_blocks(to_sbml(plain, {"name": "check"}), path)
        # With the helpers that the blocks only mention, which may have been edited too.
        found, by_name = Blueprint(blocks).blocks, Blueprint(expected).blocks
        is_same = _Comparison()
        if len(found) == len(by_name) and all(
            is_same.blocks(block, by_name.get(name)) for name, block in found.items()
        ):
            return blocks, details, recipe
        problem = "has been edited since it was stored"
    except (CompartmentalError, LookupError, TypeError, AttributeError, ValueError, RecursionError):
        problem = "has a damaged annotation"
    warn(
        f"{str(path)!r} {problem}, so its equations are read as they stand. The model knows its "
        "strata only by their names, and its outputs no longer follow their flows.",
        DataWarning,
    )
    return blocks, details, None


def _with_values_of(blocks: list[Block], recipe: Recipe) -> Recipe:
    def value_of(block: Any) -> Any:
        value = block.value if isinstance(block, Parameter) else getattr(block, "initial", None)
        return float(value) if isinstance(value, Dated) else value

    joiner = Joiner(recipe, expand(recipe))
    changed = {
        block.name: value
        for block in blocks
        if isinstance(block, Parameter | Compartment)
        and isinstance(value := value_of(block), float)
        and value_of(joiner.final.blocks.get(block.name)) not in (value, None)
    }
    return with_assigned(joiner, changed) if changed else recipe


class _Comparison:
    """Other tools write numbers to 15 digits, so those need only be close."""

    def __init__(self) -> None:
        self._equal: set[tuple[int, int]] = set()

    def blocks(self, a: Any, b: Any) -> bool:
        fields = stored_fields(type(a))
        return type(a) is type(b) and all(self(getattr(a, f), getattr(b, f)) for f in fields)

    def __call__(self, a: Any, b: Any) -> bool:
        a, b = (float(x) if isinstance(x, float) else x for x in (a, b))  # a bound may hold a date
        if type(a) is not type(b):
            return False
        if isinstance(a, float | Constant):
            return math.isclose(a, b, rel_tol=1e-13) or repr(a) == repr(b)
        if isinstance(a, Quantity):
            return bool(a.name == b.name)
        if isinstance(a, Operation):
            if (id(a), id(b)) not in self._equal and a.op == b.op and self(a.args, b.args):
                self._equal.add((id(a), id(b)))
            return (id(a), id(b)) in self._equal
        if isinstance(a, dict):
            return self(tuple(a.items()), tuple(b.items()))
        return len(a) == len(b) and all(map(self, a, b)) if isinstance(a, tuple) else bool(a == b)
