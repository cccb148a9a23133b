"""Whether an intervention keeps to its start and end, found by applying it with others."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import attrs

from compartmental.blocks.block import altered
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import Value
from compartmental.blocks.marks import whole_of
from compartmental.blocks.quantities import present_value
from compartmental.core import Core, recipe_of, with_recipe
from compartmental.errors import CompartmentalError, ModelError, ModelWarning, listed, warn
from compartmental.intervention import Intervention


def _tried(intervention: Intervention, model: Core, **window: Value) -> Core | None:
    quiet = with_recipe(model, attrs.evolve(recipe_of(model), quiet=True))
    with suppress(CompartmentalError, TypeError):
        changed: Core = altered(intervention, **window).apply(quiet)
        return changed
    return None


def check_window_is_given(intervention: Intervention, model: Core, error: Exception) -> None:
    """If `apply` failed only for want of a start or an end, raise an error that says so."""
    start = 0.0 if intervention.start is None else intervention.start
    for window in ({"start": start}, {"end": start + 1}, {"start": start, "end": start + 1}):
        is_missing = all(getattr(intervention, edge) is None for edge in window)
        if is_missing and _tried(intervention, model, **window) is not None:
            raise ModelError(
                f"Give {type(intervention).__name__} {' and '.join(f'{x}=' for x in window)}. "
                f"Its apply uses {' and '.join(f'self.{x}' for x in window)}, which is None by "
                f"default, and so it failed: {error}"
            ) from error


def warn_of_unused_window(intervention: Intervention, before: Core, after: Core) -> None:
    """What stays the same when the window is moved has ignored it."""
    title = type(intervention).__name__
    edges = {"start": intervention.start, "end": intervention.end}
    window = {edge: time for edge, time in edges.items() if time is not None}
    if not window or after == before:
        return
    if _tried(intervention, before, **{edge: x + 1 for edge, x in window.items()}) == after:
        warn(
            f"{title} has a start or an end, but acts at all times. In apply, multiply its effect "
            "by self.active.",
            UserWarning,
        )
        return
    for edge, time in window.items():
        if names := list(_straying(intervention, edge, time, before, after)):
            warn(
                f"{title} adds the event {listed(names)}, which can act "
                f"{'before its start' if edge == 'start' else 'after its end'}. In apply, multiply "
                "what it changes by self.active, as in set={S: S - share * self.active * S}.",
                ModelWarning,
            )


def _straying(
    intervention: Intervention, edge: str, time: Value, before: Core, after: Core
) -> Iterator[str]:
    """The new events that can act beyond one edge of the window, and take no notice of it."""
    old, new = recipe_of(before).base, recipe_of(after).base
    added = [event for name, event in new.events.items() if name not in old.events]
    beyond = [event for event in added if _can_act_beyond(event, edge, present_value(time))]
    wider = {edge: time + (1 if edge == "end" else -1)}
    if not beyond or (other := _tried(intervention, before, **wider)) is None:
        return
    moved = recipe_of(other).base.events
    heeding = [event for event in added if moved.get(event.name) != event]
    switches = {name for event in heeding for name in _targets(event)} & new.parameters.keys()
    for event in beyond:
        used = _targets(event) | new.depends_on(event.expressions()).keys()
        # What it does to the intervention's own blocks may be switched off where they are used.
        is_private = other != after and _targets(event).isdisjoint(old.blocks)
        if event not in heeding and switches.isdisjoint(used) and not is_private:
            yield event.name


def _targets(event: Event) -> set[str]:
    return {whole_of(target).name for target in event.set}


def _can_act_beyond(event: Event, edge: str, time: float) -> bool:
    times = [present_value(each) for each in event.at]
    if edge == "start":
        return (event.when is not None and not time <= 0) or any(each < time for each in times)
    return event.when is not None or event.every is not None or any(x >= time for x in times)
