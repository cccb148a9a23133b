"""Putting the dates in a recipe on the model's calendar, after each edit."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import attrs

from compartmental.blocks.block import Block, altered, rewritten
from compartmental.blocks.expressions import Constant, Dated, Expression
from compartmental.blocks.forcing import Forcing, Interpolated, TableTimes
from compartmental.blocks.quantities import check_typical
from compartmental.blocks.traversal import Substitution, operations
from compartmental.dates import DAY, Calendar, DatedBound, as_date, date_text, days_in
from compartmental.edits.recipe import Recipe
from compartmental.errors import listed
from compartmental.network.blueprint import expressions_of
from compartmental.network.linking import as_formula, link


class Dating(Substitution):
    """Gives each date in an expression its time."""

    def __init__(self, calendar: Calendar) -> None:
        super().__init__(lambda leaf: leaf)
        self._calendar = calendar

    def visit(self, expression: Expression) -> Expression:
        if isinstance(expression, Dated):
            time = self._calendar.time(expression.tag)
            return (
                expression if float(expression) == time else Dated(expression.tag, Constant(time))
            )
        return super().visit(expression)

    def changes(self, blocks: Iterable[Block]) -> bool:
        held = [x for block in blocks for x in expressions_of(block)]
        return any(isinstance(x, Dated) and self(x) is not x for x in operations(held))

    def of_block(self, block: Block) -> Block:
        dated = rewritten(block, self)
        if isinstance(dated, Forcing) and self.changes([dated]):  # a date in a subclass's formula
            return rewritten(as_formula(dated), self)
        return dated


def dated_tables(recipe: Recipe) -> list[Interpolated]:
    """The forcing functions that were read from a table of dates."""
    return [x for x in _tables(recipe) if _start_of(x) is not None]


def on_calendar(recipe: Recipe, calendar: Calendar) -> Recipe:
    """The very same recipe, if all its dates have their times already."""
    blocks, dating = recipe.base.blocks, Dating(calendar)
    unit = calendar.unit or ("days" if calendar.start else None)
    shared = Calendar(unit, calendar.start or _start_of_tables(recipe))
    moved: dict[str, Any] = {
        table.name: placed
        for table in _tables(recipe)
        if (placed := _placed_table(table, shared)) is not table
    }
    for table in _tables(recipe):
        if shared.start and (part := TableTimes(*table.read_as).part_of_year):
            recipe.warn(
                f"The numbers in the table of {table.name!r} are taken as {part}s since the start, "
                f"{date_text(shared.start)}. Say so with from_table(..., period={part!r}); or, if "
                f"they are {part}s of a year, name the column of years too, as in "
                f"time={['year', part]}."
            )
    for name, table in moved.items():
        if _start_of(table) not in (None, shared.start) and (
            calendar.start is None or TableTimes(*table.read_as).start_was_given
        ):
            recipe.warn(
                f"{name!r} was read with {date_text(_start_of(table))} as time 0, but "
                f"the model starts on {date_text(shared.start or _start_of(table))}"
                f"{'' if calendar.start else f', with {listed(_latest(recipe))}'}. Its values "
                "keep their dates. To choose the start, use with_details(start_date=...); to move "
                "the values, shift the dates in the table."
            )
    for name, parameter in recipe.base.parameters.items():
        ends = *parameter.bounds, *(parameter.typical or ())
        if any(isinstance(end, DatedBound) for end in ends):
            new = tuple(_placed(end, calendar, name) for end in ends)
            if list(map(float, new)) != list(map(float, ends)):
                moved[name] = altered(parameter, bounds=new[:2], typical=new[2:] or None)
        if any(isinstance(end, DatedBound) for end in parameter.typical or ()):
            check_typical(moved.get(name, parameter))
    if dating.changes(blocks.values()):
        moved = {name: dating.of_block(block) for name, block in (blocks | moved).items()}
    return attrs.evolve(recipe, base=link(blocks | moved)) if moved else recipe


def _start_of(table: Interpolated) -> Any:
    """The date that was time 0 when it was read, if it has dates."""
    start = TableTimes(*table.read_as).start
    return None if start is None else as_date(start, "The start")


def _placed_table(table: Interpolated, calendar: Calendar) -> Interpolated:
    read, start = TableTimes(*table.read_as), _start_of(table)
    own = Calendar(read.unit).days
    days = days_in(calendar.unit) or own
    shift = (start - calendar.start) / DAY / days if start and calendar.start else 0.0
    first, last, *times = (x * (own / days) + shift for x in (*read.limits, *read.times))
    if calendar.start and read.part_of_year:  # it is warned of now, and not after each edit
        table = altered(table, read_as=tuple(read._replace(part_of_year=None)))
    if tuple(times) == table.times:
        return table
    return altered(table, times=tuple(times), limits=(first, last))


def _placed(bound: float, calendar: Calendar, name: str) -> float:
    if not isinstance(bound, DatedBound):
        return bound
    return DatedBound.at(bound.date, calendar.time(bound.date, f"An end of a range of {name!r}"))


def _tables(recipe: Recipe) -> list[Interpolated]:
    return [x for x in recipe.base.forcings.values() if isinstance(x, Interpolated) and x.read_as]


def _start_of_tables(recipe: Recipe) -> Any:
    """With no start_date, the model starts when all its tables have begun."""
    return max(filter(None, (_start_of(table) for table in _tables(recipe))), default=None)


def _latest(recipe: Recipe) -> list[str]:
    return [x.name for x in _tables(recipe) if _start_of(x) == _start_of_tables(recipe)]
