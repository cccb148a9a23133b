"""The delays for which the R0 of the steady twin would not be the model's own."""

from __future__ import annotations

from compartmental.analysis.r0.linearising import values_without
from compartmental.equations.delays import pasts_in, steady_twin
from compartmental.equations.system import System
from compartmental.equations.tape import STATE, Node, ordered, substitute
from compartmental.errors import ModelError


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
        for source in flow.consumes:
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


def refuse_seasons(system: System) -> None:
    """A delay shifts one season against another, which the steady twin knows nothing of."""
    held = [x for event in system.blueprint.events.values() for x in event.expressions()]
    if pasts_in([*system.derivatives, *system.lower(held)]):
        raise ModelError(
            "period= cannot be used with delays (with_fixed_stay or cm.delayed). Use with_stages "
            "with many stages in place of a fixed stay, or freeze the seasons with time=."
        )
