"""What the initial values of a changed model mean for the run that it continues."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Value
from compartmental.blocks.quantities import Compartment
from compartmental.engine.resuming import Handover
from compartmental.equations.system import Given, System
from compartmental.equations.values import assign
from compartmental.errors import ModelWarning, listed, warn
from compartmental.network.blueprint import Blueprint


class Stated(NamedTuple):
    """The initial values that a model was given, with those given after `at_equilibrium`."""

    system: System
    given: Given
    then: Mapping[str, float]

    def numbers(self) -> dict[str, float]:
        """Without those that follow a formula."""
        system, given = self.system, self.given
        for name, value in self.then.items():
            given, _ = assign(system, given, Compartment, {name: value})
        own = {name: given[system.slot[name]] for name in system.states}
        return {name: x for name, x in own.items() if not math.isnan(x)}


def with_new_amounts(stated: Stated, earlier: Sequence[Stated], end: Handover) -> System:
    """The model's system, with an event for each initial value that is plainly meant for now.

    That is a seed in a compartment that has been empty, or a change to the run's own last state.
    """
    system, amounts, before = stated.system, end.amounts, [each.numbers() for each in earlier]
    new = {
        name: x
        for name, x in stated.numbers().items()
        if name in amounts and not any(_is_same(x, each.get(name)) for each in before)
    }
    changed = {name: x for name, x in new.items() if not _is_same(x, amounts[name])}
    is_from_the_end = any(x and name not in changed for name, x in new.items())
    if is_from_the_end:
        own = stated.numbers().items()
        changed = {n: x for n, x in own if n in amounts and not _is_same(x, amounts[n])}
        changed = {n: x for n, x in changed.items() if x or amounts[n] > 0}  # but for dust
    meant = {name: x for name, x in changed.items() if is_from_the_end or amounts[name] == 0}
    if ignored := [name for name in changed if name not in meant]:
        warn(
            f"The run goes on from its own amounts, although the model has other initial values "
            f"of {listed(ignored, 3)} than it began with. To set them now, resume with "
            "model.with_initial(run, ...) or add a cm.Event at this time. To keep the run's, "
            "give the model the initial values that the run had.",
            ModelWarning,
        )
    if not meant:
        return system
    blueprint, staying = system.blueprint, {n for p in system.passages for n in p.names}
    values: dict[Compartment, Value] = {}
    for name, x in meant.items():
        block, old = blueprint.compartments[name], amounts[name]
        # Those who remain in a fixed stay keep their time.
        kept = block + (x - old) if x >= old else block * (x / old) if old else x
        values[block] = kept if name in staying else x
    event = Event(blueprint.unused_name(f"new amounts at {end.time!r}"), at=end.time, set=values)
    return System(Blueprint([*blueprint.blocks.values(), event]))


def _is_same(x: float, other: float | None) -> bool:
    return other is not None and math.isclose(x, other, rel_tol=1e-9)
