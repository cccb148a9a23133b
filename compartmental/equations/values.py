"""Giving parameters and compartments new values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from compartmental.blocks.block import kind_of
from compartmental.blocks.expressions import Expression, Value
from compartmental.blocks.names import is_later_stage, stratum_sizes
from compartmental.blocks.quantities import Compartment, Parameter, as_static
from compartmental.equations.system import Given, System, check_value
from compartmental.errors import ModelError
from compartmental.network.linking import link, with_given, with_value

Settable = type[Parameter] | type[Compartment]
_SETTERS = {Parameter: "with_values", Compartment: "with_initial"}


def assign(
    system: System, given: Given, kind: Settable, values: Mapping[Any, object]
) -> tuple[System, list[float]]:
    """New values. Numbers keep the system, and so all that has been worked out for it."""
    changed = list(given)
    formulas: dict[int, Expression] = {}
    what = "The value of parameter" if kind is Parameter else "The initial value of"
    for name, raw in values.items():
        value = raw if type(raw) is float else as_static(raw, f"{what} {str(name)!r}")
        slots = slots_of(system, name, kind)
        shares = (
            [1.0] * len(slots) if kind is Parameter else _shares(system, given, slots, name, value)
        )
        for slot, share in zip(slots, shares, strict=True):
            part: Value = value * share
            if isinstance(part, Expression):
                formulas[slot] = part
            else:
                check_value(system.settable[slot], part)
                changed[slot] = part
    if formulas:
        blocks = with_given(system, changed).blocks.copy()
        for slot, formula in formulas.items():
            name = system.settable[slot].name
            blocks[name] = with_value(blocks[name], formula)  # type: ignore[arg-type]
        system = System(link(blocks))
        changed = system.defaults
    system.validate(changed)
    return system, changed


def slots_of(system: System, name: Any, kind: Settable) -> list[int]:
    """Where the values that a name or a selector stands for lie among the given ones."""
    slot = system.slot.get(name)
    if slot is not None and isinstance(system.settable[slot], kind):
        return [slot]
    if slot is not None:
        block = system.settable[slot]
        setter = _SETTERS[Compartment if kind is Parameter else Parameter]
        raise ModelError(f"{name!r} is a {kind_of(block)}. Change it with {setter}.")
    return [system.slot[b.name] for b in system.blueprint.select(name, kind._kind, kind)]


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
        weights = stratum_sizes(initial, members)
    if not any(weights):
        weights = [float(not is_later_stage(member)) for member in members]
        weights = weights if sum(weights) == 1 else []
    if not (whole := math.fsum(weights)):
        raise ModelError(
            f"There is no way to tell how to share {name!r} among its strata, which are all "
            f"empty. Name each, such as {members[0]!r}."
        )
    return [weight / whole for weight in weights]
