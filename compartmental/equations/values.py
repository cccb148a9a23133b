"""Giving parameters and compartments new values."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from compartmental.blocks.block import Block, kind_of, name_of
from compartmental.blocks.expressions import Expression, Value
from compartmental.blocks.names import base_of, is_later_stage, strata_of, stratum_sizes
from compartmental.blocks.quantities import Compartment, Level, Parameter, as_static, as_time
from compartmental.blocks.traversal import by_name
from compartmental.equations.evaluation import point_function
from compartmental.equations.system import Given, System, check_value
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint
from compartmental.network.levels import combined
from compartmental.network.linking import link, transform, with_value

Settable = type[Parameter] | type[Compartment]
_SETTERS = {Parameter: "with_values", Compartment: "with_initial"}


class Written:
    """The blocks with a model's values in them, each made only when it is asked for."""

    def __init__(self, system: System, given: Given) -> None:
        self._declared = system.blueprint
        self.changed = {
            block.name: value
            for block, value, default in zip(system.settable, given, system.defaults, strict=True)
            if value != default and value == value
        }
        self._mentions = by_name(self.of)
        self._done: dict[int, tuple[Block, Any]] = {}

    def __call__(self, name: str) -> Any:
        return self.of(self._declared.blocks[name])

    def of(self, block: Any) -> Any:
        if not self.changed:
            return block
        if id(block) not in self._done:
            value = self.changed.get(block.name)
            new = transform(block if value is None else with_value(block, value), self._mentions)
            self._done[id(block)] = block, new
        return self._done[id(block)][1]

    @cached_property
    def blueprint(self) -> Blueprint:
        return Blueprint(map(self, self._declared.blocks)) if self.changed else self._declared


def structure_at(system: System, given: Given) -> System:
    """The system in which whatever has been given a number no longer follows its definition."""
    pairs = zip(system.settable, given, system.defaults, strict=True)
    detached = tuple(b.name for b, value, default in pairs if value == value and default != default)
    return system.cached(_detached, detached) if detached else system


def _detached(system: System, names: tuple[str, ...]) -> System:
    """Its blocks hold no real values, so one system serves whatever the numbers are."""
    blocks: dict[str, Any] = system.blueprint.blocks
    return System(link(blocks | {name: with_value(blocks[name], 0.0) for name in names}))


def assign(
    system: System, given: Given, kind: Settable, values: Mapping[Any, object]
) -> tuple[list[float], dict[str, Expression]]:
    """The new numbers, which keep the system and all its caches, and any formulae, which do not."""
    changed = list(given)
    formulas: dict[str, Expression] = {}
    what = "The value of parameter" if kind is Parameter else "The initial value of"
    checked = as_time if kind is Parameter else as_static
    for name, raw in _in_order(system, kind, values):
        value = raw if type(raw) is float else checked(raw, f"{what} {str(name)!r}")
        slots = slots_of(system, name, kind)
        if kind is Parameter:
            shares = [1.0] * len(slots)
        elif isinstance(system.settable[slots[0]], Level):
            shares = _relative_levels(system, changed, slots)
        else:
            shares = _shares(system, given, slots, name, value)
        for slot, share in zip(slots, shares, strict=True):
            part: Value = value * share
            if isinstance(part, Expression):
                formulas[system.settable[slot].name] = part
            else:
                check_value(system.settable[slot], part)
                changed[slot] = part
    return changed, formulas


def with_numbers(system: System, given: Given, kind: Settable, values: Mapping[Any, Any]) -> Given:
    """For a state or a setting to try. An expression counts with its present value."""
    numbers = {
        name: point_function([system.node(x)])(0.0, (), given)[0]
        if isinstance(x, Expression)
        else x
        for name, raw in values.items()
        for x in [raw if type(raw) is float else as_static(raw, f"The value for {str(name)!r}")]
    }
    changed, _ = assign(system, given, kind, numbers)
    system.validate(changed)
    return changed


def slots_of(system: System, name: Any, kind: Settable) -> list[int]:
    """Where the values that a name or a selector stands for lie among the given ones."""
    slot = system.slot.get(name)
    if slot is not None and isinstance(system.settable[slot], kind):
        return [slot]
    if slot is not None:
        block = system.settable[slot]
        setter = _SETTERS[Compartment if kind is Parameter else Parameter]
        raise ModelError(f"{name!r} is a {kind_of(block)}. Change it with {setter}.")
    system.blueprint.select(name, kind._kind, kind)
    return [system.slot[block.name] for block in system.blueprint.settable(name)]


def slots_by_name(system: System, names: Iterable[str]) -> dict[str, list[int]]:
    """In the order in which to set them: a whole comes before its strata, as in `assign`."""
    slots = {n: [system.slot[block.name] for block in system.blueprint.settable(n)] for n in names}
    return dict(sorted(slots.items(), key=lambda pair: -len(pair[1])))


def _in_order(
    system: System, kind: Settable, values: Mapping[Any, object]
) -> Iterable[tuple[Any, object]]:
    """A whole comes before its strata, and a mean after the sizes that weigh it."""
    if kind is Parameter and all(map(system.slot.__contains__, values)):
        return values.items()
    levels = set(map(base_of, system.blueprint.levels))

    def rank(pair: tuple[Any, object]) -> tuple[bool, int]:
        is_level = bool(levels) and base_of(str(name_of(pair[0]))) in levels
        return is_level, -len(slots_of(system, pair[0], kind))

    return sorted(values.items(), key=rank) if len(values) > 1 else values.items()


def _relative_levels(system: System, given: Given, slots: list[int]) -> list[float]:
    """A mean for several strata keeps their ratios, if they have any."""
    state, members = system.initial_state(given), [system.settable[slot] for slot in slots]
    levels = [state[system.position[member.name]] for member in members]
    if len(set(levels)) == 1 or min(levels) < 0:
        return [1.0] * len(slots)
    node = system.node(combined(members, system.blueprint.blocks))
    [now] = point_function([node])(0.0, state, given)
    return [level / now if now else 1.0 for level in levels]


def _shares(
    system: System, given: Given, slots: list[int], name: object, value: Value
) -> list[float]:
    """A total for several strata is spread as they, or else their populations, now stand."""
    if len(slots) == 1 or value == 0.0:
        return [1.0] * len(slots)
    initial = dict(zip(system.states, system.initial_state(given), strict=True))
    members = [system.settable[slot].name for slot in slots]
    weights = [initial[member] for member in members]
    if not any(weights):
        people = initial | dict.fromkeys(system.blueprint.levels, 0.0)
        weights = stratum_sizes(people, members)
        if not any(weights):
            weights = _sizes_elsewhere(people, members)
    if not any(weights):
        weights = [float(not is_later_stage(member)) for member in members]
        weights = weights if sum(weights) == 1 else []
    if not (whole := math.fsum(weights)):
        raise ModelError(
            f"There is no way to tell how to share {name!r} among its strata, which are all "
            f"empty. Name each, such as {members[0]!r}."
        )
    return [weight / whole for weight in weights]


def _sizes_elsewhere(people: Mapping[str, float], members: list[str]) -> list[float]:
    """By the labels that tell the members apart, as the ages do for a strain that nobody has."""
    firsts = {name: set(strata_of(name)) for name in members if not is_later_stage(name)}
    common = set.intersection(*firsts.values()) if firsts else set()
    held = [(set(strata_of(name)), amount) for name, amount in people.items() if amount]
    return [
        math.fsum(amount for labels, amount in held if firsts[name] - common <= labels)
        if common and name in firsts
        else 0.0
        for name in members
    ]
