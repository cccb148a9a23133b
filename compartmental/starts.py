"""Initial values from what an earlier analysis gave: an equilibrium, a run or a row of a table."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.equilibria.equilibrium import Equilibria, Equilibrium
from compartmental.analysis.runs.run import Run
from compartmental.blocks.block import name_of
from compartmental.blocks.expressions import as_number
from compartmental.blocks.names import (
    NameIndex,
    base_of,
    is_later_stage,
    is_stage,
    split_name,
    without_stage,
)
from compartmental.blocks.quantities import Compartment, Parameter
from compartmental.engine.audit import NOTICEABLE
from compartmental.equations.delays import has_delays
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import Given, System
from compartmental.equations.values import assign
from compartmental.errors import ModelError, ModelWarning, listed, warn
from compartmental.network.tallies import tallies

_TIMES = frozenset(("t", "time", "Index"))
_DUST, _LARGEST_DUST = 1e-9, 1e-3


class Source(NamedTuple):
    values: dict[Any, Any]
    is_whole: bool = False
    """Whether it is a whole state, and not only some values."""
    has_a_past: bool = False
    """Whether those who are in a fixed stay have been coming in for some time."""
    unstaged: frozenset[str] = frozenset()
    """The compartments with stages, of which it gives only the total."""
    is_row: bool = False


def read_source(system: System, given: Given, source: Any) -> Source:
    """What `with_initial` is to assign."""
    if source is None:
        return Source({})
    if isinstance(source, Equilibrium):
        values = _of_equilibrium(system, given, source)
        return Source(values, True, True, _unstaged(system, values))
    if isinstance(source, Equilibria):
        raise ModelError(
            f"That is a list of {len(source)} equilibria. Give one of them, such as "
            "equilibria()[-1], or use at_equilibrium()."
        )
    if isinstance(source, Run):
        values = _of_run(system, given, source)
        found = Source(values, True, True, _unstaged(system, values))
    else:
        values, is_row = _as_mapping(source)
        values = _added_up(system, values) if is_row else values
        if not ((is_whole := _covers(system, values)) or is_row):
            return Source(without_dust(system, given, values))
        is_row |= not values.keys().isdisjoint(_TIMES - system.slot.keys())
        found = Source(
            _of_row(system, given, values, is_row), is_whole, is_whole and is_row, is_row=True
        )
        filled = {name: x for name, x in values.items() if isinstance(x, numbers.Real) and x}
        if found.has_a_past and (fresh := _unstaged(system, filled)):
            warn(
                f"That row has no stages of {listed(sorted(fresh), 3)}, so those people are shared "
                "out as the initial values are, which at first is all in stage 1. If that is "
                "meant, give a dict of only the compartments. For people in mid-stay, give the "
                "run or the equilibrium itself.",
                ModelWarning,
            )
    if found.has_a_past and has_delays(system):
        warn(
            "A state does not hold the past that cm.delayed and with_fixed_stay need, so the past "
            "is taken to have been steady. To go on from a run exactly, use run.resume(until).",
            ModelWarning,
        )
    return found


def _unstaged(system: System, values: Mapping[Any, Any]) -> frozenset[str]:
    """The compartments with stages that have a value, but none by stage."""
    named = {name: _members(system, name) for name in values}
    apart = {n for members in named.values() if not _has_all_stages(members) for n in members}
    staged = [n for members in named.values() for n in members if is_later_stage(n)]
    return frozenset(without_stage(name) for name in staged if name not in apart)


def _has_all_stages(members: list[str]) -> bool:
    return len(members) > len(set(map(without_stage, members)))


def without_dust(system: System, given: Given, values: Mapping[Any, Any]) -> dict[Any, Any]:
    """With 0 for what a solver's rounding has left just below it."""
    amounts = {name: float(x) for name, x in values.items() if isinstance(x, numbers.Real)}
    below = [name for name, x in amounts.items() if -_LARGEST_DUST < x < 0]
    if not below:
        return dict(values)
    size = max(*amounts.values(), *system.initial_state(given))
    dust = [name for name in below if amounts[name] >= -_DUST * size]
    return {**values, **{name: 0.0 for name in dust if _is_a_count(system, name)}}


def _is_a_count(system: System, name: Any) -> bool:
    return any(not system.blueprint.compartments[n].signed for n in _members(system, name))


def _members(system: System, selector: Any) -> list[str]:
    """The compartments that a name stands for, if any."""
    name, blueprint = name_of(selector), system.blueprint
    if not isinstance(name, str):
        return []
    names = [name] if name in blueprint.blocks else blueprint.names.matching(name)
    return [each for each in names if each in system.position]


def _covers(system: System, values: Mapping[Any, Any]) -> bool:
    named = {member for name in values for member in _members(system, name)}
    return len(named) == len(system.states)


def _added_up(system: System, row: dict[Any, Any]) -> dict[Any, Any]:
    """A row of a more divided model, with the strata that this one lacks added together."""
    blueprint, kept = system.blueprint, dict(row)
    finer = {
        name: (base_of(name), set(split_name(name)[1]))
        for name in row
        if isinstance(name, str)
        and name not in blueprint.blocks
        and not blueprint.names.matching(name)
    }
    own = [(name, base_of(name), set(split_name(name)[1])) for name in blueprint.blocks]
    parts: dict[str, dict[str, float]] = {}
    for name, (base, labels) in finer.items():
        wholes = [whole for whole, stem, some in own if stem == base and some < labels]
        if not wholes or isinstance(blueprint.blocks[whole := wholes[-1]], Parameter):
            continue
        amount = kept.pop(name)
        is_part = not any(stem == base and labels < more for stem, more in finer.values())
        if is_part and whole in system.position and whole not in row:
            parts.setdefault(whole, {})[name] = as_number(amount, f"The amount in {name!r}")
    for whole, amounts in parts.items():
        if (level := blueprint.levels.get(whole)) is None:
            kept[whole] = math.fsum(amounts.values())
            continue
        people = {n: x for holder in level.holders for n, x in parts.get(holder, {}).items()}
        sizes = [
            [x for n, x in people.items() if finer[name][1] <= finer[n][1]] for name in amounts
        ]
        if not all(sizes) or not parts.keys() >= set(level.holders):
            raise ModelError(
                f"That row has {whole!r} by stratum, but not all the people whose mean it is. "
                f"Give their strata too, or a column {whole!r}."
            )
        weights = list(map(math.fsum, sizes))
        kept[whole] = np.average(list(amounts.values()), weights=weights if any(weights) else None)
    return kept


def _as_mapping(source: Any) -> tuple[dict[Any, Any], bool]:
    if hasattr(source, "iloc"):
        if source.ndim == 2 and len(source) != 1:
            raise ModelError(
                f"That is a table of {len(source)} rows. Give one of them, such as table.iloc[-1]."
            )
        written = source.attrs.get("written", {})  # read_table lowers the case
        row = source.iloc[0] if source.ndim == 2 else source
        return {written.get(name, name): value for name, value in row.items()}, True
    if hasattr(source, "_asdict"):
        return source._asdict(), True
    if not hasattr(source, "items"):
        raise ModelError(
            "Give initial values as name=value or in a mapping, or give an equilibrium, a run or a "
            f"row of its table, but got {source!r}."
        )
    return dict(source.items()), False


def _of_equilibrium(system: System, given: Given, source: Equilibrium) -> dict[str, float]:
    values = _translated(system, source._system, source.__getitem__)
    if has_delays(system):
        from compartmental.analysis.equilibria.starting import unsteady_pasts

        state = system.initial_state(assign(system, given, Compartment, values)[0])
        for doubt in unsteady_pasts(system, given, np.array(state), source._time):
            warn(doubt, ModelWarning)
    return values


def _of_run(system: System, given: Given, run: Run) -> dict[str, float]:
    theirs, trajectory = run._system, run._trajectory
    mine, first = system.parameter_values(given), theirs.parameter_values(trajectory.given)
    last = {name: float(run[name][-1]) for name in sorted(theirs.blueprint.reassigned)}
    if lost := [n for n, x in last.items() if x != first[n] and x != mine.get(n, x)]:
        warn(
            f"The run's events have changed {listed(lost)}, but with_initial takes only the "
            "compartments. To go on from where the run ended, use run.resume(until).",
            ModelWarning,
        )

    def level(name: str) -> float:
        course = run[name]
        is_dust = -NOTICEABLE * course.max() <= course[-1] < 0 and _is_a_count(theirs, name)
        return 0.0 if is_dust else float(course[-1])

    return without_dust(system, given, _translated(system, theirs, level))


def _translated(system: System, theirs: System, level: Callable[[str], float]) -> dict[str, float]:
    """Another model's state in this one's compartments, which may be more or less divided."""
    if theirs.states == system.states:
        return {name: level(name) for name in system.states}
    mine, other = _stages(system), _stages(theirs)
    own, states = (
        dict.fromkeys(
            name if mine.get(base_of(name)) == other.get(base_of(name)) else without_stage(name)
            for name in each.states
        )
        for each in (system, theirs)
    )
    values, taken, index = {}, set[str](), NameIndex(states)
    for name in own:
        if sources := [name] if name in states else index.matching(name):
            values[name] = level(name)
            taken.update(sources)
    left = [name for name in states if name not in taken]
    values |= {name: level(name) for name in left if _members(system, name)}
    left = [name for name in left if name not in values]
    lost = [name for name in left if name not in theirs.cached(_tallies) and level(name)]
    if lost or not values:
        raise ModelError(
            f"That state has amounts in {listed(lost or left)}, which this model lacks. Say where "
            'they should go, as in with_initial(S=state["S"] + state["V"], ...).'
        )
    return values


def _stages(system: System) -> dict[str, set[str]]:
    found: dict[str, set[str]] = {}
    for base, labels in map(split_name, system.states):
        found.setdefault(base, set()).update(filter(is_stage, labels))
    return found


def _tallies(system: System) -> set[str]:
    return tallies(system.blueprint)


def _of_row(system: System, given: Given, row: dict[Any, Any], is_table: bool) -> dict[Any, Any]:
    """Without the columns that follow from the state, and with each total after its parts."""
    levels = {}
    for name, value in row.items():
        if _members(system, name) or not _is_output(system, given, name, value):
            levels[name] = value
    if not levels:
        raise ModelError(f"That row names no compartment, but only {listed(row)}.")
    levels = without_dust(system, given, levels)
    groups = {name: _members(system, name) for name in levels}
    if sum(map(len, groups.values())) == len({n for group in groups.values() for n in group}):
        return levels
    if not all(isinstance(value, numbers.Real) for value in levels.values()):
        return levels
    known: dict[str, float] = {}
    first = len(system.blueprint.parameters)
    for name in sorted(levels, key=lambda name: len(groups[name])):
        given_now, _ = assign(system, given, Compartment, {name: levels[name]})
        shares = {n: given_now[first + system.position[n]] for n in groups[name] if n not in known}
        if len(shares) == len(groups[name]):
            known |= shares
            continue
        rest = levels[name] - math.fsum(known.get(member, 0.0) for member in groups[name])
        whole = math.fsum(shares.values())
        known |= {
            n: max(rest, 0.0) * (x / whole if whole else 1 / len(shares)) for n, x in shares.items()
        }
        state = [
            known.get(n, x) for n, x in zip(system.states, system.initial_state(given), strict=True)
        ]
        [total] = evaluate_arrays([system.output(name)], 0.0, np.array(state), given)
        if not math.isclose(total, levels[name], rel_tol=1e-3, abs_tol=_DUST * max(state)):
            if not is_table:
                return levels  # a mapping that sets a total, and then some of its parts
            warn(
                f"In that row {name_of(name)!r} is {levels[name]:.7g}, but its strata come to "
                f"{total:.7g}. The strata are used. To use the total, leave out their columns.",
                ModelWarning,
            )
    return known


def _is_output(system: System, given: Given, column: Any, value: Any) -> bool:
    """Whether a column only reports something. A parameter must have the model's own value."""
    name, blueprint = name_of(column), system.blueprint
    if not isinstance(name, str):
        return False
    names = [name] if name in blueprint.blocks else blueprint.names.matching(name)
    if not names:
        return name in _TIMES
    if not isinstance(block := blueprint.blocks[names[0]], Parameter):
        return True
    if blueprint.varies(block):
        return True
    own = system.parameter_values(given)[block.name]
    return math.isclose(as_number(value, f"The value of {name!r}"), own, rel_tol=1e-9)
