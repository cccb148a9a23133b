"""What it means to add a name up over a run: a rate is integrated, and a running total is not."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.runs.readings import Reading, formula_of
from compartmental.blocks.block import Block, name_of
from compartmental.blocks.expressions import TESTS, as_number
from compartmental.blocks.flows import Flow
from compartmental.blocks.names import base_of
from compartmental.core import Core, given_of, recipe_of, starts_from_a_state, system_of
from compartmental.dates import DAYS_IN, days_in
from compartmental.equations.delays import without_delays
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered
from compartmental.errors import ModelError, ModelWarning, listed, unknown_name, warn
from compartmental.measures import Final, Integral
from compartmental.network.blueprint import family_of
from compartmental.network.tallies import read_by_rates, sinks, tallies

_STEEPEST_BY_YEAR, _STEEPEST_BY_RUN = 0.15, 10.0
Item = str | Final | Integral


class Total(NamedTuple):
    """The sum of some names, each discounted at one rate."""

    items: tuple[Item, ...]
    discount: float


def read_totals(totals: Any, discount: Any) -> dict[str, Total]:
    """Check what a user asked for."""
    if isinstance(totals, Mapping):
        groups = {name_of(label): _items(names) for label, names in totals.items()}
    else:
        items = () if totals is None else _items(totals)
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


def _items(names: Any) -> tuple[Item, ...]:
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
    for name in dict.fromkeys(_name(x) for total in totals.values() for x in total.items):
        lacking = [title for title, model in scenarios.items() if name not in model]
        if len(lacking) == len(scenarios):
            blocks = [x for model in scenarios.values() for x in system_of(model).blueprint.blocks]
            raise ModelError(unknown_name("quantity or flow to total", name, map(base_of, blocks)))
        if whole := [title for title in lacking if base_of(name) in scenarios[title]]:
            raise ModelError(
                f"There is {base_of(name)!r} in {listed(whole)}, but not its stratum {name!r}. "
                "Give every scenario the same strata."
            )
        if lacking:
            warn(
                f"There is no {name!r} in {listed(lacking)}, so it counts as 0 there. If that is "
                f"meant, say so with model + cm.Observable({name!r}, 0).",
                ModelWarning,
            )


def readings_of(model: Core, total: Total) -> list[Reading]:
    """Those whose sum is the total."""
    system, rate, found = system_of(model), total.discount, []
    for item in total.items:
        if (name := _name(item)) not in model:
            continue
        for each in with_copies(model, [name]):
            formula = formula_of(system, each)
            if isinstance(item, Final) or (isinstance(item, str) and _is_running(model, each)):
                # By parts, this discounts the first value and every later rise or jump.
                found.append(Reading("final", name, formula, rate))
                found += [Reading("integral", name, rate * formula, rate)] if rate else []
            else:
                found.append(Reading("integral", name, formula, rate))
    return found


def with_copies(model: Core, names: Iterable[str]) -> list[str]:
    """A flow with a name of its own, such as "deaths", takes in the copies made of it."""
    found = list(names)
    for copy, first in recipe_of(model).copies.items():
        if (
            first in found
            and first in recipe_of(model).base.flows
            and copy not in found
            and copy.startswith(first)
        ):
            found.append(copy)
    return found


def _is_running(model: Core, name: str) -> bool:
    """Whether it is already a sum over time, and not a rate."""
    system = system_of(model)
    if isinstance(system.blueprint.select(name)[0], Flow):
        return False
    counters, unclear = system.cached(_counters)
    parts = _sizing(system.observed(name))
    used = {system.states[int(node.value)] for node in parts if node.op == "state"}
    spellings = (
        f"Write cm.Final({name!r}) in totals if it is a running total, or cm.Integral({name!r}) if "
        "it is a rate or person-time."
    )
    if not used & counters:
        if used and used <= unclear:
            warn(
                f"The total of {name!r} is the area under it, as for person-time, but nothing "
                f"leaves {_families(used)}. {spellings}",
                ModelWarning,
            )
        return False
    if (others := used - counters - unclear) or system.tape.time in parts:
        raise ModelError(
            f"{name!r} combines the running total {_families(used & counters)} with "
            f"{_families(others) or 'time'}, so it may be a rate or a sum over time. Build it of "
            f"rates alone, with cm.flux(...) in place of each tally, or total its parts, as in "
            f"totals={{{name!r}: [tally, rate]}}. Or say which it is. {spellings}"
        )
    _refuse_resets(model, name, used)
    if starts_from_a_state(model) and (carried := [x for x in sorted(used) if model.initial[x]]):
        warn(
            f"{carried[0]!r} starts at {model.initial[carried[0]]:.6g}, as an earlier run left it, "
            f"and the total of {name!r} includes that. To count from the start of this run, give "
            f"with_initial({{{base_of(carried[0])!r}: 0}}). To keep it, write cm.Final({name!r}).",
            ModelWarning,
        )
    return True


def _families(names: set[str]) -> str:
    return listed(sorted(set(map(base_of, names))))


def _sizing(node: Node) -> list[Node]:
    """What varies in a formula, but for conditions, which only switch it."""
    tests = {x for x in ordered([node], mask=STATE) if x.op in TESTS}
    return ordered([node], mask=STATE | TIME, stop=tests)


def _counters(system: System) -> tuple[set[str], set[str]]:
    """The compartments that only add things up, and those that may do so or may hold people."""
    blueprint = system.blueprint
    counters, compartments = tallies(blueprint), blueprint.compartments
    ends = {name for name in sinks(blueprint) if not compartments[name].infected} - counters
    read = read_by_rates(blueprint, ends | counters)
    fed, entered = set[str](), set[str]()
    for flow in blueprint.flows.values():
        sources = set(map(family_of, flow.consumes))
        (entered if sources else fed).update(set(map(family_of, flow.produces)) - sources)
    for name in blueprint.events:
        changes = _changes(system, name, system.defaults)
        losses = [-x for x in changes.values() if x < 0]
        for target, gain in changes.items():
            is_moved = gain > 0 and np.isclose(gain, [*losses, sum(losses)], rtol=1e-9).any()
            (entered if is_moved else fed).add(base_of(target))
    people = {x for x in ends if base_of(x) in entered or compartments[x].population}
    plain = ends - people - read
    return counters | plain, (people - read) | {
        x for x in ends - people if base_of(x) in fed
    } - plain


def _changes(system: System, event: str, given: Any, raised: str = "") -> dict[str, float]:
    """What an event adds to each compartment, at an ordinary state."""
    system = without_delays(system)
    state = np.random.default_rng(0).uniform(100, 200, len(system.states))
    if raised:
        state[system.position[raised]] += 100
    sets = system.blueprint.events[event].set
    new = {target.name: x for target, x in sets.items() if target.name in system.position}
    values = evaluate_arrays(system.lower(new.values()), 1.0, state, given)
    pairs = zip(new, values, strict=True)
    return {name: float(value - state[system.position[name]]) for name, value in pairs}


def _refuse_resets(model: Core, name: str, used: set[str]) -> None:
    system, given = system_of(model), given_of(model)
    for title, event in system.blueprint.events.items():
        for target in used.intersection(each.name for each in event.set):
            changes = [_changes(system, title, given, raised) for raised in ("", target)]
            kept = [sum(x for each, x in change.items() if each in used) for change in changes]
            if kept[1] < kept[0] - 1e-6 * (1 + abs(kept[0])):
                raise ModelError(
                    f"Event {title!r} resets {target!r}, so {name!r} is no running total of the "
                    f"whole run. Total the flows that it counts, or write cm.Final({name!r}) to "
                    "count each reset as a loss."
                )
