"""The few numbers with which a report opens."""

from __future__ import annotations

from typing import NamedTuple

from compartmental.analysis.runs.run import Run
from compartmental.analysis.runs.series import Series
from compartmental.analysis.scenarios.hosts import (
    first_species,
    infected_populations,
    infection_in,
)
from compartmental.analysis.summary import Analysis
from compartmental.blocks.names import base_of
from compartmental.core import Core, system_of
from compartmental.equations.delays import steady_twin
from compartmental.equations.tape import TIME
from compartmental.network.tallies import tallies
from compartmental.render.page import short

_MOST_ENDS, _MOST_TALLIES = 2, 2


class Headline(NamedTuple):
    what: str
    value: float
    remark: str


def headlines(model: Core, analysis: Analysis, run: Run | None) -> list[Headline]:
    """R0, and the burden on the hosts that `compare` would count; or else where the flows end."""
    system, found = system_of(model), []
    if analysis.next_generation is not None:
        is_timed = any(node.depends & TIME for node in steady_twin(system).derivatives)
        caveats = ["with the rates of t = 0"] * is_timed + ["without events"] * bool(model.events)
        remark = ", ".join(caveats) or "basic reproduction number"
        found.append(Headline("R₀", analysis.next_generation.r0, remark))
    if run is None:
        return found
    end, counts = _moment(model, run.t[-1]), tallies(system.blueprint)
    hosts = infected_populations(model)
    infected, infections = infection_in(model, hosts[0]) if hosts else ([], [])
    if infected and hosts[0] is None:
        infected, infections = first_species(model, infected, infections)
    if infected:
        names = system.blueprint.summed(infected)
        members = " + ".join(names) if len(names) < 6 else f"{len(names)} compartments"
        who = f"{hosts[0]}, " if hosts[0] else ""
        whose = who or f"{members}, "
        node = system.tape.sum(map(system.observed, names))
        peak, time, final = run._summary(Series(names[0], node, None))
        if short(peak) != short(final):
            found.append(
                Headline("Infected at the peak", peak, f"{who}{members}, {_at(model, time)}")
            )
        found.append(Headline("Infected at the end", final, f"{whose}after {end}"))
        if infections:
            total = float(run._running_total(infections)[-1])
            found.append(Headline("Infections", total, f"{whose}over {end}"))
    else:
        for series in run._series(_ends(model, counts)):
            peak, time, final = run._summary(series)
            meaning = f"{series.block.description}, " * bool(series.block.description)
            if short(peak) != short(final):
                found.append(Headline(f"Peak of {series.name}", peak, meaning + _at(model, time)))
            found.append(Headline(f"{series.name} at the end", final, f"{meaning}after {end}"))
    for name in system.blueprint.summed(n for n in system.states if n in counts)[:_MOST_TALLIES]:
        found.append(Headline(name, float(run[name][-1]), f"counted by the end of {end}"))
    return found


def _ends(model: Core, counts: set[str]) -> list[str]:
    """The compartments that others lead to and that lead to no other. If none do, the last."""
    blueprint = system_of(model).blueprint
    people = blueprint.summed(name for name in blueprint.compartments if name not in counts)
    steps = {
        (base_of(source.name), base_of(target.name))
        for flow in blueprint.flows.values()
        for source in flow.consumes
        for target in flow.produces
        if target.name not in counts and base_of(source.name) != base_of(target.name)
    }
    ends = {target for _, target in steps} - {source for source, _ in steps}
    return [name for name in people if name in ends][-_MOST_ENDS:] or people[-1:]


def _moment(model: Core, time: float) -> str:
    return f"{short(time)} {model.time_unit or 'units of time'}"


def _at(model: Core, time: float) -> str:
    if model.start_date:
        return f"on {model.date_of(time):%Y-%m-%d}"
    return f"after {_moment(model, time)}" if time else "at the start"
