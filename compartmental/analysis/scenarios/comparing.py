"""Running scenarios and counting what each averts."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import networkx as nx

from compartmental.analysis.scenarios.comparison import Comparison
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import base_of
from compartmental.core import Core, calendar_of, recipe_of, system_of
from compartmental.dates import Moment
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError, ModelError, ModelWarning, listed, warn
from compartmental.network.blueprint import infects
from compartmental.network.graph import populations

Names = str | Iterable[str]
_HOSTS = object()


def compare(
    scenarios: Mapping[str, Core],
    until: Moment | None = None,
    *,
    cases: Names | None = None,
    deaths: Names | None = None,
    show: Names | None = None,
    **options: Any,
) -> Comparison:
    """Run scenarios over the same time, and set them side by side. The first is the baseline.

    Args:
        cases: The flows, tallies, or observables that are rates, to count as cases. By default,
            the infections of the population that is infected first in the baseline's list of flows.
        deaths: The same for deaths. By default, whatever is called `"deaths"`.
        show: Quantities whose peak and final value to give, and to plot. By default, that
            population's infected, or else every compartment that all scenarios have.
        options: Passed to `Model.simulate`.
    """
    import pandas as pd

    models = list(scenarios.values()) if isinstance(scenarios, Mapping) else []
    if not models or not all(hasattr(model, "simulate") for model in models):
        raise ModelError(f"compare takes a mapping {{name: model}}, but got {scenarios!r}.")
    baseline = models[0]
    if len(starts := {str(m.start_date) for m in models if m.start_date}) > 1:
        raise ModelError(f"Scenarios need one start_date, but have {' and '.join(sorted(starts))}.")
    if until is None and "times" not in options:
        until = baseline.horizon
    hosts = infected_populations(baseline)
    if show is None and not hosts:
        show = [
            n
            for n in dict.fromkeys(map(base_of, baseline.compartments))
            if all(n in m for m in models)
        ]
    if hosts[:1] == [None] and (show is None or cases is None):
        _warn_of_mixed_species(baseline)
    if deaths is None and all("deaths" in model for model in models):
        deaths = "deaths"

    runs = {}
    rows: dict[str, dict[str, float]] = {}
    series: dict[str, dict[str, Array]] = {}
    for title, model in scenarios.items():
        try:
            run = runs[title] = model.simulate(until, **options)
            row = rows[title] = {}
            shown = {name: [name] for name in names_in(show or ())}
            counted = {"cases": cases, "deaths": deaths}
            if hosts:
                infected, infections = infection_in(model, hosts[0])
                shown = shown or {"infected": infected}
                counted["cases"] = infections if cases is None else cases
            for label, names in counted.items():
                if names is not None:
                    running = run._running_total(_with_copies(model, names_in(names)))
                    series.setdefault(f"cumulative {label}", {})[title] = running
                    row[label] = running[-1]
                    row[f"{label}_averted"] = next(iter(rows.values()))[label] - running[-1]
            for label, members in shown.items():
                values, peak = run._total(members)
                series.setdefault(label, {})[title] = values
                row[f"peak_{label}"], row[f"final_{label}"] = peak, values[-1]
        except CompartmentalError as error:
            raise type(error)(f"In scenario {title!r}: {error}") from None
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("scenario")
    return Comparison(table, runs, series, calendar_of(baseline))


def _with_copies(model: Core, names: Iterable[str]) -> list[str]:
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


def infected_populations(model: Core) -> list[str | None]:
    """In the order of the flows that infect them. The first is taken to be the hosts."""
    hosts = [next(iter(f.produces)).population for f in model.flows.values() if f.infects]
    return hosts + [c.population for c in model.compartments.values() if c.infected]


def first_species(
    model: Core, infected: list[str], infections: list[str]
) -> tuple[list[str], list[str]]:
    """With no populations named, the hosts are those whom flows join to the first infected."""
    groups, flows = populations(system_of(model).blueprint), model.flows
    cases = [
        end.name for name in infections for end in flows[name].produces if end.name in infected
    ]
    first = base_of((cases or infected)[0])
    own = {x for name, group in groups.items() if base_of(name) == first for x in group}
    theirs = [name for name in infections if any(end.name in own for end in flows[name].produces)]
    return [name for name in infected if name in own], theirs


def _warn_of_mixed_species(model: Core) -> None:
    infected, infections = infection_in(model, None)
    own = first_species(model, infected, infections)[0] if infected else []
    if others := dict.fromkeys(base_of(name) for name in infected if name not in own):
        warn(
            f"The infected and the cases add up {listed(dict.fromkeys(map(base_of, own)))} and "
            f"{listed(others)}, which no flow joins and which may be two species. To count the "
            "hosts alone, give the compartments a population=, or give both cases= and show=.",
            ModelWarning,
        )


def infection_in(model: Core, population: str | None) -> tuple[list[str], list[str]]:
    """A population's infected hosts, and the flows that infect it.

    What hosts only shed, such as bacteria in water, is not counted among them.
    """
    infections = {
        name: flow
        for name, flow in model.flows.items()
        if infects(flow) and any(target.population == population for target in flow.produces)
    }
    moves = nx.Graph()
    moves.add_node(_HOSTS)
    moves.add_edges_from((_HOSTS, end.name) for f in infections.values() for end in f.produces)
    moves.add_edges_from(
        (source.name, target.name)
        for flow in model.flows.values()
        for source in flow.consumes
        for target in flow.produces
        if flow.branches or flow.produces == {target: flow.consumes[source]}
    )
    hosts = nx.node_connected_component(moves, _HOSTS) if infections else model.compartments
    marked = [n for n, c in model.compartments.items() if c.infected and c.population == population]
    return [name for name in marked if name in hosts] or marked, list(infections)
