"""The commands that list, show, run, check and draw."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated, Any

import typer

import compartmental as cm
from compartmental.cli.arguments import (
    Engine,
    Json,
    ModelName,
    Options,
    Output,
    Scheduler,
    Settings,
    StartDate,
    Until,
    executor_at,
    find_model,
    moment,
    output_file,
)
from compartmental.cli.console import FAILED, print_json, print_table


def list_all(json: Json = False) -> None:
    """List the registered models and interventions."""
    groups = {"models": cm.registered_models(), "interventions": cm.registered_interventions()}
    if json:
        print_json({kind: [entry._asdict() for entry in group] for kind, group in groups.items()})
        return
    for kind, group in groups.items():
        width = max((len(entry.name) for entry in group), default=0)
        for at, entry in enumerate(group):
            text = (
                f"(broken, from {entry.package}: {entry.error})" if entry.error else entry.summary
            )
            print(f"{kind.capitalize()}\n" * (at == 0) + f"  {entry.name:{width}}  {text}")


def show(
    name: ModelName,
    settings: Settings = None,
    options: Options = None,
    latex: Annotated[bool, typer.Option("--latex", help="Print the equations as LaTeX.")] = False,
    json: Json = False,
) -> None:
    """Show a model's compartments, parameters, flows and equations."""
    model = find_model(name, settings, options)
    if latex:
        print(model.latex())
        return
    tables = _tables(model)
    equations = {name: str(rate) for name, rate in model.equations(expand=False).items()}
    if json:
        details = ("name", "description", "source", "notes", "horizon", "time_unit")
        about = {key: getattr(model, key) for key in details}
        about["start_date"] = model.start_date and str(model.start_date)
        print_json({**about, **tables, "equations": equations})
        return
    source = f"Source: {model.source}" * bool(model.source)
    print("\n".join(filter(None, [model.name, model.description, source, *model.notes])))
    for title, table in tables.items():
        if table:
            print()
            columns = [title.capitalize(), *next(iter(table.values()))]
            print_table(columns, [[key, *map(_brief, row.values())] for key, row in table.items()])
    print("\nEquations", *[f"d{name}/dt = {rate}" for name, rate in equations.items()], sep="\n")


def run(
    name: ModelName,
    settings: Settings = None,
    options: Options = None,
    until: Until = None,
    start_date: StartDate = None,
    points: Annotated[int, typer.Option(min=2, max=10**7, help="How many output times.")] = 501,
    engine: Engine = "auto",
    replicates: Annotated[
        int | None, typer.Option(help="Run stochastically, this many times.")
    ] = None,
    method: Annotated[str, typer.Option(help="With --replicates: exact or tau.")] = "exact",
    seed: Annotated[int | None, typer.Option(help="With --replicates.")] = None,
    scheduler: Scheduler = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Simulate a model. --output takes a .csv table, or a .png, .svg or .pdf plot."""
    model = find_model(name, settings, options, start_date)
    if replicates is not None:
        with executor_at(scheduler) as executor:
            ensemble = model.sample(
                replicates,
                moment(until, "--until"),
                points=points,
                seed=seed,
                method=method,
                executor=executor,
            )
        _print_ensemble(ensemble, model, output, json)
        return
    if seed is not None or scheduler or method != "exact":
        raise cm.ModelError(
            "--seed, --method and --scheduler are for stochastic runs: add --replicates."
        )
    result = model.simulate(moment(until, "--until"), points=points, engine=engine)  # type: ignore[arg-type]
    summary = result.summary()
    written = None if output is None else result.save(output_file(output, model, ".csv"))
    if json:
        series = {"t": result.t, "values": {key: result[key] for key in result}}
        series |= {"dates": list(result.dates.astype(str))} if model.start_date else {}
        about = {"model": model.name, "engine": result.engine, "warnings": result.warnings}
        print_json({**about, "summary": summary.to_dict("index"), **series})
    else:
        if model.start_date:
            summary["peak_time"] = model.date_of(summary["peak_time"]).strftime("%Y-%m-%d")
        print_table(["Compartment", "Peak", "Time of peak", "Final value"], summary.itertuples())
        if written:
            print(f"Wrote {written}")
    if result.warnings:
        raise typer.Exit(FAILED)


def check(
    name: ModelName, settings: Settings = None, options: Options = None, json: Json = False
) -> None:
    """Prove or refute positivity and conservation, and check units."""
    result = find_model(name, settings, options).check()
    if json:
        print_json(result.to_dict())
    else:
        print(result)
    if not result.ok:
        raise typer.Exit(FAILED)


def diagram(
    name: ModelName,
    settings: Settings = None,
    options: Options = None,
    output: Output = None,
    direction: Annotated[str | None, typer.Option(help="LR or TB, laid out automatically.")] = None,
    labels: Annotated[bool | None, typer.Option("--labels/--no-labels")] = None,
    deaths: Annotated[bool | None, typer.Option("--deaths/--no-deaths")] = None,
    influences: Annotated[bool | None, typer.Option("--influences/--no-influences")] = None,
    folded: Annotated[bool | None, typer.Option("--folded/--unfolded")] = None,
    json: Json = False,
    strata: Annotated[str | None, typer.Option(help="Draw this stratification instead.")] = None,
) -> None:
    """Draw the flow diagram, as .svg (the default), .png, .pdf, .tex or .dot."""
    model = find_model(name, settings, options)
    choices = {"direction": direction, "labels": labels, "deaths": deaths, "influences": influences}
    choices["folded"] = folded
    layout = {key: value for key, value in choices.items() if value is not None}
    _announce(model.diagram(strata=strata, **layout).save(output_file(output, model, ".svg")), json)


def report(
    name: ModelName,
    settings: Settings = None,
    options: Options = None,
    until: Until = None,
    start_date: StartDate = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Write one self-contained HTML page about a model."""
    model = find_model(name, settings, options, start_date)
    _announce(
        model.report(output_file(output, model, ".html"), until=moment(until, "--until")), json
    )


def _print_ensemble(
    ensemble: cm.Ensemble, model: cm.Model, output: Path | None, json: bool
) -> None:
    written = None if output is None else ensemble.save(output_file(output, model, ".csv"))
    has_disease = any(block.infected for block in model.compartments.values())
    extinction = ensemble.extinction_probability() if has_disease else None
    if json:
        about = {name: getattr(ensemble, name) for name in ("replicates", "seed", "method", "t")}
        print_json(
            about
            | {"extinction_probability": extinction, "summary": ensemble.summary().to_dict("list")}
        )
        return
    print(f"{ensemble.replicates} replicates with seed {ensemble.seed}, at t = {ensemble.t[-1]:g}")
    rows = [
        [name, ensemble.mean(name)[-1], *ensemble.quantile(name, [0.025, 0.5, 0.975])[:, -1]]
        for name in ensemble
    ]
    print_table(["Compartment", "Mean", "2.5%", "Median", "97.5%"], rows)
    if has_disease:
        print(f"The infection has died out in {extinction:.1%} of them.")
    if written:
        print(f"Wrote {written}")


def _announce(path: object, json: bool) -> None:
    if json:
        print_json({"output": str(path)})
    else:
        print(f"Wrote {path}")


def _tables(model: cm.Model) -> dict[str, dict[str, dict[str, Any]]]:
    def fields(block: object, *names: str) -> dict[str, Any]:
        return {name: getattr(block, name) for name in (*names, "description")}

    def follows(value: cm.Value) -> dict[str, str | None]:
        return {"follows": None if isinstance(value, float) else str(value)}

    values, initial = model.values, model.initial
    return {
        "compartments": {
            n: {"initial": initial[n]} | follows(c.initial) | fields(c, "population", "infected")
            for n, c in model.compartments.items()
        },
        "parameters": {
            n: {"value": values[n]} | follows(p.value) | fields(p, "unit", "bounds", "typical")
            for n, p in model.parameters.items()
        },
        "observables": {
            n: {"expression": str(o.expression)} | fields(o) for n, o in model.observables.items()
        },
        "forcings": {
            n: {"expression": str(f.expression(cm.t))} | fields(f)
            for n, f in model.forcings.items()
        },
        "flows": {n: {"flux": str(f.flux)} | fields(f) for n, f in model.flows.items()},
        "events": {
            n: {
                "when": ", ".join(f"t = {at}" for at in e.at) if e.when is None else str(e.when),
                "set": ", ".join(f"{target} = {value}" for target, value in e.set.items()),
            }
            for n, e in model.events.items()
        },
    }


def _brief(value: object) -> object:
    if isinstance(value, tuple):
        return " to ".join(f"{end:.4g}" for end in value)
    return "yes" * value if isinstance(value, bool) else value
