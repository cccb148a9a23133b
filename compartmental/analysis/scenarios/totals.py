"""What it means to add a name up over a run: a rate is integrated, and a running total is not."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.checks.units import rates_in_other_times
from compartmental.analysis.runs.readings import Reading, formula_of
from compartmental.analysis.scenarios.omissions import is_addition, left_out, with_copies
from compartmental.analysis.scenarios.running import is_running, rate_of_rise
from compartmental.blocks.block import Block, name_of
from compartmental.blocks.expressions import as_number
from compartmental.blocks.names import base_of
from compartmental.core import Core, calendar_of, given_of, places_of, recipe_of, system_of
from compartmental.dates import DAYS_IN, days_in
from compartmental.errors import ModelError, ModelWarning, listed, unknown_name, warn
from compartmental.measures import Final, Integral

_STEEPEST_BY_YEAR, _STEEPEST_BY_RUN = 0.15, 10.0
RTOL = 1e-9
"""Tighter than that of a run, since a ratio of small differences magnifies the error."""
Item = str | Final | Integral


class Total(NamedTuple):
    """The sum of some names, each discounted at one rate.

    Attributes:
        is_count: Whether it is of cases or deaths, which leave out what a tally starts with.
    """

    items: tuple[Item, ...]
    discount: float = 0.0
    is_count: bool = False


def read_count(names: Any) -> Total:
    return Total(as_items(names), is_count=True)


def read_totals(totals: Any, discount: Any) -> dict[str, Total]:
    """Check what a user asked for."""
    if isinstance(totals, Mapping):
        groups = {name_of(label): as_items(names) for label, names in totals.items()}
    else:
        items = () if totals is None else as_items(totals)
        if len(groups := {_name(item): (item,) for item in items}) < len(items):
            raise ModelError(f"totals names something twice: {listed(map(_name, items))}.")
    if not groups and discount:
        raise ModelError('discount applies to totals. Name them, as in totals=["cost", "daly"].')
    if not isinstance(discount, Mapping):
        discount = dict.fromkeys(groups, discount)
    if discount.keys() != groups.keys():
        raise ModelError(
            f"discount needs a rate for each of {listed(groups)}, but has {listed(discount)}."
        )
    rates = {label: as_number(rate, "The discount rate") for label, rate in discount.items()}
    if (lowest := min(rates.values(), default=0.0)) < 0:
        raise ModelError(f"The discount rate cannot be negative, but got {lowest:g}.")
    return {label: Total(items, rates[label]) for label, items in groups.items()}


def as_items(names: Any) -> tuple[Item, ...]:
    is_several = isinstance(names, Iterable) and not isinstance(names, str | Block)
    items = tuple(
        name_of(x) if isinstance(x, Block) else x for x in (names if is_several else [names])
    )
    for item in items:
        if not isinstance(item, Item) or getattr(item, "after", None) is not None:
            raise ModelError(
                f"A total is of a name, of cm.Integral(name) or of cm.Final(name), over the whole "
                f"run, but got {item!r}."
            )
    return items


def _name(item: Item) -> str:
    return item if isinstance(item, str) else item.name


def warn_of_steep_discounts(totals: Mapping[str, Total], unit: str | None, span: float) -> None:
    days = days_in(unit)
    for rate in dict.fromkeys(total.discount for total in totals.values()):
        if days is None and rate * span > _STEEPEST_BY_RUN:
            cause = "The model names no unit of time"
        elif days and days < DAYS_IN["year"] and rate * DAYS_IN["year"] / days > _STEEPEST_BY_YEAR:
            cause = f"The model counts in {unit}"
        else:
            continue
        warn(
            f"{cause}, and discount={rate:g} is taken per unit of its time, so the end of the run "
            f"weighs {np.exp(-rate * span):.2g} of its start. For {rate:g} a year"
            f"{'' if days else ' in a model in days'}, write "
            f"discount={rate:g} / {DAYS_IN['year'] / (days or 1):.6g}.",
            ModelWarning,
        )


def warn_of_missing_names(totals: Mapping[str, Total], scenarios: Mapping[str, Core]) -> None:
    """A name that no scenario has is an error. One that only some have may be a slip in those."""
    for name, total in [(_name(x), each) for each in totals.values() for x in each.items]:
        lacking = [title for title, model in scenarios.items() if name not in model]
        if len(lacking) == len(scenarios):
            blocks = [x for model in scenarios.values() for x in system_of(model).blueprint.blocks]
            raise ModelError(unknown_name("quantity or flow to total", name, map(base_of, blocks)))
        if whole := [title for title in lacking if base_of(name) in scenarios[title]]:
            raise ModelError(
                f"There is {base_of(name)!r} in {listed(whole)}, but not its stratum {name!r}. "
                "Give every scenario the same strata."
            )
        owner = next(model for model in scenarios.values() if name in model)
        if len(total.items) > 1:
            lacking = [x for x in lacking if not is_addition(owner, name, scenarios[x])]
        if lacking and total.is_count:
            raise ModelError(f"There is no {name!r} to count in {listed(lacking)}.")
        if lacking:
            warn(
                f"There is no {name!r} in {listed(lacking)}, so it counts as 0 there. If that is "
                f"meant, say so with model + cm.Observable({name!r}, 0).",
                ModelWarning,
            )


def warn_of_omissions(totals: Mapping[str, Total], scenarios: Mapping[str, Core]) -> None:
    """An intervention may add a compartment or a flow that is like one which is named."""
    for label, total in totals.items():
        missed: dict[str, dict[str, None]] = {}
        for model in scenarios.values():
            names = [name for name in map(_name, total.items) if name in model]
            made = set(map(base_of, recipe_of(model).made))
            for name in (x for x in total.items if isinstance(x, str) and x in model):
                for copy in left_out(model, name, names):
                    if base_of(copy) in made or any(copy not in x for x in scenarios.values()):
                        missed.setdefault(name, {})[copy] = None
        if missed:
            copies = dict.fromkeys(copy for each in missed.values() for copy in each)
            warn(
                f"{label!r} counts {listed(missed)}, but leaves out {listed(copies)}, which a "
                f"scenario adds as a copy. To count all, list {listed(copies)} "
                "among its parts, or an observable of each with its weight. To count no more, "
                f"write cm.Integral({next(iter(missed))!r}) in place of the name, or cm.Final "
                "for a running total.",
                ModelWarning,
            )


def readings_of(model: Core, total: Total, *, in_jumps: bool) -> list[Reading]:
    """Those whose sum is the total."""
    system, rate, found = system_of(model), total.discount, []
    items = [item for item in total.items if _name(item) in model]
    named = set(map(_name, items))
    for item in items:
        name, *copies = with_copies(model, item) if isinstance(item, str) else [item.name]
        for each in [name, *(copy for copy in copies if copy not in named)]:
            formula = formula_of(system, each)
            if isinstance(item, Integral) or (
                isinstance(item, str) and not is_running(model, each, is_count=total.is_count)
            ):
                found.append(Reading("integral", name, formula, rate))
            elif isinstance(item, Final) or not total.is_count:
                # By parts, this discounts the first value and every later rise or jump.
                found.append(Reading("final", name, formula, rate))
                found += [Reading("integral", name, rate * formula, rate)] if rate else []
            elif (rise := rate_of_rise(system, each)) is None:
                warn(
                    f"{name!r} is no weighted sum of running totals, so its last value is taken, "
                    f"with all that it starts with. Write cm.Final({name!r}) if that is meant.",
                    ModelWarning,
                )
                found.append(Reading("final", name, formula))
            else:
                found.append(
                    Reading("gain", name, formula) if in_jumps else Reading("integral", name, rise)
                )
    _warn_of_other_times(model, found)
    return found


def _warn_of_other_times(model: Core, readings: list[Reading]) -> None:
    running = {x.name for x in readings if x.kind != "integral"}
    names = [base_of(x.name) for x in readings if x.name not in running]
    parts = recipe_of(model), places_of(model), calendar_of(model), system_of(model)
    for message in rates_in_other_times(*parts, given_of(model), names):
        warn(message, ModelWarning)
