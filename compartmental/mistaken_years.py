"""Times that look like calendar years, in a model that counts from its start_date."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from compartmental.blocks.expressions import Condition, as_expression, t
from compartmental.blocks.forcing import Seasonal
from compartmental.blocks.traversal import operations
from compartmental.dates import DAYS_IN, Calendar, date_text
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.tape import GIVEN
from compartmental.network.blueprint import expressions_of

_NEAR = 200  # years from the start


def of_model(system: System, given: Given, calendar: Calendar) -> tuple[str, ...]:
    if not _has_long_unit(calendar) or not (nodes := system.cached(_times)):
        return ()
    times = evaluate_arrays(list(nodes.values()), 0.0, (), given)
    return among(((name, x) for (name, _), x in zip(nodes, times, strict=True)), calendar)


def among(times: Iterable[tuple[str, Any]], calendar: Calendar) -> tuple[str, ...]:
    """One doubt, about the first such time. Each comes with the words for where it is used."""
    if not (calendar.start and _has_long_unit(calendar)):
        return ()
    for where, time in times:
        if abs((year := float(time)) - calendar.start.year) < _NEAR < year / 2:
            return (
                f"The time {year:g} in {where} is taken as {year:g} {calendar.unit} after the "
                f"start, {date_text(calendar.start)}. If it is a calendar year, write it as a "
                f'date, such as "{int(year)}-01-01".',
            )
    return ()


def _has_long_unit(calendar: Calendar) -> bool:
    """In days or weeks, 2022 is an ordinary time."""
    return calendar.start is not None and calendar.days >= DAYS_IN["month"]


def _times(system: System) -> dict[tuple[str, int], Any]:
    """The fixed times at which anything happens."""
    blueprint, found = system.blueprint, list[tuple[str, Any]]()
    for name, forcing in blueprint.forcings.items():
        peaks = [forcing.peak] if isinstance(forcing, Seasonal) else []
        found += [(name, time) for time in (*forcing.breakpoints(), *peaks)]
    found += [(name, time) for name, event in blueprint.events.items() for time in event.at]
    for name, block in blueprint.blocks.items():
        for part in operations(list(expressions_of(block))):
            if isinstance(part, Condition) and any(side is t for side in part.args):
                found += [(name, side) for side in part.args if side is not t]
    nodes = ((repr(name), system.node(as_expression(time))) for name, time in found)
    return {(name, at): node for at, (name, node) in enumerate(nodes) if node.depends <= GIVEN}
