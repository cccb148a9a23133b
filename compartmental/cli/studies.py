"""The commands that analyse a model."""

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
    number,
    numbers,
    output_file,
    pairs,
)
from compartmental.cli.console import FAILED, complain, json_text, print_json
from compartmental.files import write_file


def analyse(
    name: ModelName,
    settings: Settings = None,
    options: Options = None,
    time: Annotated[
        float | None, typer.Option(help="When to freeze time-dependent terms. By default, at 0.")
    ] = None,
    bifurcation: Annotated[
        str | None,
        typer.Option(metavar="NAME=LOW:HIGH", help="Also follow equilibria in a parameter."),
    ] = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Give R0, its formula and elasticities, and the equilibria with their stability."""
    model = find_model(name, settings, options)
    result = model.analyse(time=time)
    data, text = result.to_dict(), str(result)
    for parameter, span in pairs([bifurcation] if bifurcation else [], "--bifurcation"):
        diagram = model.bifurcation(parameter, numbers(span, "--bifurcation"), time=time)
        points = [{"kind": p.kind, "value": p.value, "r0": p.r0} for p in diagram.points]
        data["bifurcation"] = {"direction": diagram.direction, "points": points}
        text += f"\n{diagram}"
    if output is not None:
        write_file(output_file(output, model, ".json"), json_text(data))
    if json:
        print_json(data)
    else:
        print(text)


def sweep(
    name: ModelName,
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=VALUES",
            help="LOW:HIGH:COUNT, with :log if wanted, or a list such as 1,2,5.",
        ),
    ] = None,
    table: Annotated[
        Path | None, typer.Option(help="A file with a row for each set of values.")
    ] = None,
    measure: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KIND:NAME",
            help="peak:NAME, final:NAME, integral:NAME, course:NAME, r0 (at time 0) or r0:TIME.",
        ),
    ] = None,
    times: Annotated[
        str | None, typer.Option(help="Those of course:NAME, written as the values of --vary.")
    ] = None,
    level: Annotated[
        float | None,
        typer.Option(help="A value to mark on a plot; for a course, the share in its band."),
    ] = None,
    settings: Settings = None,
    options: Options = None,
    until: Until = None,
    start_date: StartDate = None,
    engine: Engine = "auto",
    scheduler: Scheduler = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Measure a model over a grid or a table. --output takes a .csv table or a plot."""
    if bool(vary) == bool(table) or not measure:
        raise cm.ModelError(
            "Give --measure, and either --vary or --table: --vary beta=0.1:0.5:9 --measure peak:I"
        )
    model = find_model(name, settings, options, start_date)
    points = (
        cm.read_table(table)
        if table
        else {key: _values(f"--vary {key}", text) for key, text in pairs(vary, "--vary")}
    )
    measures: list[Any] = [_measure(text) for text in measure]
    with executor_at(scheduler) as executor:
        result = model.sweep(
            points,
            measures if len(measures) > 1 else measures[0],
            until=moment(until, "--until"),
            times=None if times is None else _values("--times", times),
            engine=engine,  # type: ignore[arg-type]
            executor=executor,
        )
    if output is not None:
        complain(f"Wrote {result.save(output_file(output, model, '.csv'), level=level)}")
    if json:
        failures = [{"index": place, "reason": reason} for place, reason in result.failures.items()]
        print_json(
            {
                "axes": result.axes,
                "measures": [m.label for m in measures],
                "values": result.values,
                "failures": failures,
            }
            | ({"t": result.t} if isinstance(result, cm.TimeCourses) else {})
        )
    elif output is None:
        print(result.to_frame().to_string(index=False, max_rows=60))
    if result.failures:
        complain(
            f"{len(result.failures)} points failed. The first: "
            f"{next(iter(result.failures.values()))}"
        )
        raise typer.Exit(FAILED)


def _values(what: str, text: str) -> list[float]:
    if ":" not in text:
        return [number(part, what) for part in text.split(",")]
    log = text.endswith(":log")
    parts = numbers(text.removesuffix(":log"), what)
    if (
        len(parts) != 3
        or not (2 <= parts[2] <= 1e7 and parts[2].is_integer())
        or (log and min(parts) <= 0)
    ):
        raise cm.ModelError(
            f"{what} takes LOW:HIGH:COUNT, with a count of 2 or more, but got {text!r}."
        )
    import numpy as np

    return list((np.geomspace if log else np.linspace)(parts[0], parts[1], int(parts[2])))


def _measure(text: str) -> cm.Measure | cm.TimeCourse:
    kind, _, name = text.partition(":")
    kinds = {"peak": cm.Peak, "final": cm.Final, "integral": cm.Integral, "course": cm.TimeCourse}
    if kind.lower() == "r0":
        return cm.R0(time=number(name, "--measure r0:TIME") if name else None)
    if kind.lower() not in kinds or not name:
        raise cm.ModelError(
            "--measure takes peak:NAME, final:NAME, integral:NAME, course:NAME or r0, but got "
            f"{text!r}."
        )
    measure: cm.Measure | cm.TimeCourse = kinds[kind.lower()](name)
    return measure


def reproduce(
    name: Annotated[str, typer.Argument(metavar="NAME", help="A paper's model, or all.")],
    data: Annotated[
        Path | None, typer.Option(help="Real data, for a study that fits them.")
    ] = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Write a page with a paper's figures, and its printed numbers beside ours."""
    names = dict.fromkeys(e.name for e in cm.registered_studies()) if name == "all" else [name]
    if data is not None:
        cm.read_table(data)  # a bad file is refused now, and not after the other papers
    if len(names) > 1 and output is not None and output.suffix and not output.is_dir():
        raise cm.DataError(
            f"There is a page for each paper, so --output must be a folder: {output}."
        )
    pages = {}
    for each in names:
        study = cm.reproduce(each, data)
        path = study.save(output_file(output, study.model, "_reproduced.html"))
        pages[each] = {"output": str(path), "numbers": [row._asdict() for row in study.numbers]}
        if not json:
            verdicts = [row.verdict for row in study.numbers]
            print(
                f"Wrote {path}: {verdicts.count('agrees')} agree, "
                f"{verdicts.count('differs')} differ"
            )
    if json:
        print_json(pages)
