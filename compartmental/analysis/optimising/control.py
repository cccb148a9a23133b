"""A parameter that may change in time, and the edit that lets it."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from compartmental.blocks.expressions import Expression, Value, as_count
from compartmental.blocks.forcing import Forcing, Piecewise
from compartmental.blocks.quantities import Parameter, as_interval
from compartmental.core import AnyModel, Core, recipe_of, settling_of, system_of, with_settling
from compartmental.dates import Calendar, Moment
from compartmental.engine.trajectory import Request, as_times
from compartmental.engine.variational.timing import sources_of_times
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import Node
from compartmental.errors import ModelError, ModelWarning, listed, warn


def _as_pieces(pieces: Any) -> int | tuple[Moment, ...]:
    if isinstance(pieces, Iterable) and not isinstance(pieces, str):
        return tuple(pieces)
    return as_count(pieces, "The number of pieces of a Control", least=1)


@attrs.frozen
class Control:
    """For `Model.optimise`: a parameter takes a value of its own in each piece of time.

    Before the first piece it has the value that the model gives it.

    Args:
        pieces: How many equal pieces the run is cut into. Or a list of the times or dates at
            which they begin and the last one ends, after which the parameter has its own value.
    """

    low: float
    high: float
    pieces: int | tuple[Moment, ...] = attrs.field(default=50, converter=_as_pieces)

    def __attrs_post_init__(self) -> None:
        as_interval((self.low, self.high), "The low and high of a Control")


def edges_of(control: Control, request: Request, calendar: Calendar) -> Array:
    """When each piece begins, and when the last ends. One that outlasts the run never does."""
    start, end, *_ = request
    if isinstance(control.pieces, int):
        edges = start + np.arange(control.pieces + 1) * (end - start) / control.pieces
        edges[-1] = end
    else:
        edges = as_times(calendar.times(control.pieces))
    if len(edges) < 2 or not np.diff(edges).all() or edges[0] < start or edges[-1] > end:
        raise ModelError(
            "The pieces of a Control need two or more different times within the run, from "
            f"{start:g} to {end:g}, but got {listed(edges.tolist())}."
        )
    return np.append(edges[:-1], edges[-1] if edges[-1] < end else math.inf)


def with_course(
    model: AnyModel, name: str, edges: Array, values: Sequence[Value], start: float
) -> AnyModel:
    """The model in which a parameter takes these values between the edges, in runs from `start`."""
    members = [model[block.name] for block in system_of(model).blueprint.settable(name)]
    times, present = edges[np.isfinite(edges)].tolist(), model.values

    def course(title: str, own: Any) -> Piecewise:
        usual = own.value if len(members) == 1 else present[own.name]
        levels = [usual, *values, usual][: len(times) + 1]
        return Piecewise(title, times, levels, unit=own.unit, description=own.description)

    recipe = recipe_of(model)
    scaled = {place.root for split in recipe.splits for place in split.scale}
    is_whole = name in recipe.base.parameters and name not in scaled
    has_own_turn = edges[0] > min(start, 0) or edges[-1] < math.inf or settling_of(model)
    if is_whole and (len(members) == 1 or _are_alike(members) or not has_own_turn):
        return model.replace(name, course(name, members[0]))
    # One that is a stratum, or that strata are multiples of, stays and follows a forcing function.
    for member in members:
        title = model.unused_name(f"course of {unbracketed(member.name)}")
        model = model.with_values({member.name: Parameter(title, present[member.name])})
        model = model.replace(title, course(title, member))
    return model


def refuse_lost_course(before: Core, after: Core, name: str) -> None:
    """A guard: if the equations had left the course out, every result would be wrong."""
    idle, now = (set(system_of(model).blueprint.idle()) for model in (before, after))
    courses = after.forcings.keys() - before.forcings.keys()
    members = system_of(before).blueprint.settable(name) if name in before else []
    if courses & now and members and idle.isdisjoint(x.name for x in members):
        raise ModelError(
            f"A Control of {name!r} would not reach the equations. Give that stratum a parameter "
            "of its own, with with_values, and give the Control to that."
        )


def refuse_forcing(model: Core, name: str) -> None:
    blueprint = system_of(model).blueprint
    blocks = [x for x in blueprint.select(name) if isinstance(x, Parameter | Forcing)]
    if any(isinstance(x, Forcing) for x in [*blocks, *blueprint.depends_on(blocks).values()]):
        is_forcing = isinstance(blocks[0], Forcing)
        edit = f"replace({name!r}, cm.Parameter({name!r}, 0.1))"
        raise ModelError(
            f"{name!r} already changes in time, as it does in the model that optimise returns. "
            "Optimise the model that it came from, or first make it a constant, as in "
            f"model.{edit if is_forcing else f'with_values({{{name!r}: 0.1}})'}."
        )


def _are_alike(members: list[Parameter]) -> bool:
    return not any(isinstance(x.value, Expression) or x.value != members[0].value for x in members)


def unbracketed(name: str) -> str:
    """For a new block, which is in no stratum."""
    return name.replace("[", " (").replace("]", ")")


def leaves_of(system: System, name: str) -> list[Node]:
    """The given values that a name sets."""
    return [system.tape.given(system.slot[x.name]) for x in system.blueprint.settable(name)]


def ready_for_course(model: Core, name: str, begins: float) -> Core:
    """Refuse a parameter that cannot change in time, and keep it from moving the start."""
    system = system_of(model)
    blueprint, blocks = system.blueprint, system.blueprint.settable(name)
    if not isinstance(blocks[0], Parameter):
        raise ModelError(
            f"{name!r} is a compartment, and its initial value cannot change in time. Give it "
            "(low, high), or give the Control to the rate of a flow."
        )
    names = {block.name for block in blocks}
    if not system.cached(sources_of_times).isdisjoint(leaves_of(system, name)):
        raise ModelError(
            f"{name!r} sets a time or a delay, such as that of an event or of the start of a "
            "programme, so it cannot change during a run. Give it (low, high), and not a Control."
        )
    if not names.isdisjoint(blueprint.reassigned):
        raise ModelError(f"An event sets {name!r}, so a Control cannot. Remove the event first.")
    settling = settling_of(model)
    if settling is not None and settling.time is not None and settling.time >= begins:
        raise ModelError(
            f"The model starts at the equilibrium that it has at t = {settling.time:g}, which the "
            f"Control of {name!r} would move. Leave out time= in at_equilibrium."
        )
    unsettled = with_settling(model, None)
    following = {
        compartment.name: unsettled.initial[compartment.name]
        for compartment in unsettled.compartments.values()
        if not names.isdisjoint(blueprint.depends_on([compartment.initial]))
    }
    if not following:
        return model
    warn(
        f"The initial value of {listed(following)} follows {name!r}. A Control acts only once the "
        "run has begun, so the start stays as it is now. To say so, give numbers in with_initial.",
        ModelWarning,
    )
    return with_settling(unsettled.with_initial(following), settling)
