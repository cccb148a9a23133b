"""The delays for which the R0 of the steady twin would not be the model's own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from compartmental.analysis.r0.disease_free import Hold, demography_of, never_settles
from compartmental.analysis.r0.infected_subsystem import Transmission
from compartmental.analysis.r0.linearising import values_without
from compartmental.analysis.r0.point import Point, point_at
from compartmental.blocks.expressions import Expression
from compartmental.equations.delays import growing_twin, pasts_in, steady_twin, with_further
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import Array
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, TIME, Node, ordered, rewrite, substitute
from compartmental.errors import ModelError
from compartmental.network.netting import netted


def refuse_hand_written_stays(system: System, infected: tuple[str, ...]) -> None:
    if found := system.cached(_hand_written_stay, infected):
        flow, source = found
        raise ModelError(
            f"R0 cannot be worked out, because flow {flow!r} empties {source!r} by cm.delayed, "
            f"whatever {source!r} holds. Write it as a cm.Transition at 1 / the stay, and fix that "
            f"stay with model.with_fixed_stay({source!r})."
        )


def _hand_written_stay(system: System, infected: tuple[str, ...]) -> tuple[str, str] | None:
    """A flow on the way of infection whose delayed flux is not a rate per head of its source."""
    exits = {flow for p in system.passages for member in p.members for flow in member.exits}
    for name, flow in system.blueprint.flows.items():
        if name in exits or not (pasts := pasts_in([system.fluxes[name]])):
            continue
        for source in netted(flow).consumes:
            if flow.produces.get(source) == flow.consumes[source]:
                continue
            own = system.state_nodes[system.position[source.name]]
            if source.name in infected and _divides_by(system.fluxes[name], own):
                return name, source.name
            if source.name in infected:
                # What lies in the past does not vanish with what is there now.
                apart = {x: system.tape.state(-1 - at) for at, x in enumerate(pasts)}
                on, [flux] = system, substitute([system.fluxes[name]], apart)
            elif any(target.name in infected for target in flow.produces):
                on = steady_twin(system)
                flux = on.fluxes[name]
            else:
                continue
            if values_without([flux], [on.state_nodes[on.position[source.name]]]).get(flux) != 0:
                return name, source.name
    return None


def _divides_by(flux: Node, source: Node) -> bool:
    """Whether a value from the past is made into a rate per head by dividing it by the source."""
    return any(
        node.op in ("div", "ratio")
        and pasts_in(node.args[:1])
        and [x for x in ordered(node.args[1:], mask=STATE) if x.op == "state"] == [source]
        for node in ordered([flux], mask=STATE)
    )


def in_growth(system: System, point: Point, subsystem: Callable[[System], Transmission]) -> Point:
    """The same point, where a population that never settles makes its past unlike its present."""
    from scipy.optimize import root

    if point.rest is None or not system.cached(_reads_past, hold := point.rest.hold):
        return point
    transmission = subsystem(system.cached(growing_twin, hold.sized, hold.stopped))
    groups = list(map(demography_of(transmission).rows_of, hold.sized))

    def at(rates: Array) -> Point:
        given = with_further(system, point.given, rates.tolist())
        return point_at(transmission, given, point.time, point.chosen)

    def growth(point: Point) -> Array:
        assert point.rest is not None
        drift, state = point.drift(point.rest), point.rest.state
        return np.array([drift[rows].sum() / state[rows].sum() for rows in groups])

    if not (first := growth(point)).any():
        return at(first)
    unit = np.abs(first).max()
    found = root(lambda x: growth(at(x * unit)) / unit - x, first / unit, tol=1e-10)
    if not np.abs(found.fun).max() < 1e-8:
        raise never_settles()
    return at(found.x * unit)


def _reads_past(system: System, hold: Hold) -> bool:
    """Whether what is held has a fixed stay, or is looked back on."""
    sized = {name for names in hold.sized for name in names}
    held = sized | {c.name for flow in hold.stopped for c in system.blueprint.flows[flow].consumes}
    used = set(pasts_in(system.derivatives))
    own = ordered([x for x in system.pasts.values() if x in used], mask=STATE)
    return any(not held.isdisjoint(passage.names) for passage in system.passages) or any(
        system.state_nodes[system.position[name]] in own for name in sized
    )


def circumstances(system: System, infected: tuple[str, ...]) -> tuple[Expression, ...]:
    """The delayed values that set how fast infection passes on, and do not carry it themselves."""
    exits = {flow for p in system.passages for member in p.members for flow in member.exits}
    flows = {flow for name in infected for flow in system.stoichiometry[name]} - exits
    fluxes, free = [system.fluxes[flow] for flow in flows], system.tape.state(-1)
    present = [system.state_nodes[system.position[name]] for name in infected]
    found = []
    for written, past in list(system.pasts.items()):
        apart = substitute(fluxes, {system.node(written): free, past: free})
        apart = rewrite(apart, TIME, lambda node, args: args[0] if node.op == "past" else None)
        slopes = [slope for row in gradients(apart, [free]) for slope in row.values()]
        known = values_without(slopes, present)
        is_carrier = not set(present).isdisjoint(ordered([past], mask=STATE)) and any(
            known.get(slope) != 0 for slope in slopes
        )
        if slopes and not is_carrier:
            found.append(written)
    return tuple(found)


def refuse_seasons(system: System) -> None:
    """A delay shifts one season against another, which the steady twin knows nothing of."""
    held = [x for event in system.blueprint.events.values() for x in event.expressions()]
    if pasts_in([*system.derivatives, *system.lower(held)]):
        raise ModelError(
            "period= cannot be used with delays (with_fixed_stay or cm.delayed). Use with_stages "
            "with many stages in place of a fixed stay, or freeze the seasons with time=."
        )
