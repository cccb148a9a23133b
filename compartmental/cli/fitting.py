"""The command that fits a model to data."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

import compartmental as cm
from compartmental.cli.arguments import (
    Json,
    ModelName,
    Options,
    Output,
    Settings,
    StartDate,
    find_model,
    literal,
    moment,
    numbers,
    output_file,
    pairs,
)
from compartmental.cli.console import FAILED, complain, print_json

Text = Annotated[str | None, typer.Option(help="As for read_table.")]
Data = Annotated[Path, typer.Option(help="A CSV, TSV or xlsx file.")]
DayFirst = Annotated[bool | None, typer.Option("--dayfirst/--monthfirst")]
Header = Annotated[int | None, typer.Option(help="The line of the column names.")]
Missing = Annotated[list[str] | None, typer.Option(help="A mark of a missing value.")]
TextColumns = Annotated[list[str] | None, typer.Option(help="A column to keep as text.")]
Noise = Annotated[str, typer.Option(help="normal, relative, poisson or negative_binomial.")]


def fit(
    name: ModelName,
    data: Data,
    time: Annotated[
        list[str],
        typer.Option(help="The column of times, dates or periods. Repeat it for several."),
    ],
    observe: Annotated[
        list[str],
        typer.Option(
            metavar="COLUMN=NAME",
            help="A flow is counted per interval. NAME may also be incidence:NAME, "
            "cumulative:NAME or proportion:NAME:COLUMN_OF_TESTED.",
        ),
    ],
    free: Annotated[list[str], typer.Option(metavar="NAME[=LOW:HIGH]", help="A value to fit.")],
    noise: Noise = "normal",
    start: Annotated[
        str | None, typer.Option(help="The data's time at which the model starts.")
    ] = None,
    start_date: StartDate = None,
    by: Annotated[list[str] | None, typer.Option(help="A column of strata or sites.")] = None,
    period: Annotated[
        str | None, typer.Option(help="What the times mean, such as iso_week, cdc_week or month.")
    ] = None,
    delay: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=MEAN[:SD]", help="A reporting delay: fixed, or gamma."),
    ] = None,
    starts: Annotated[int, typer.Option(help="How many starting points to try.")] = 8,
    seed: int = 0,
    profile: Annotated[
        bool, typer.Option("--profile", help="Intervals by profile likelihood.")
    ] = False,
    decimal: Text = None,
    dayfirst: DayFirst = None,
    encoding: Text = None,
    separator: Text = None,
    sheet: Text = None,
    header: Header = None,
    missing: Missing = None,
    text: TextColumns = None,
    settings: Settings = None,
    options: Options = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Fit a model to data. --output takes a .csv table, or a .png, .svg or .pdf plot."""
    model = find_model(name, settings, options, start_date)
    table = cm.read_table(
        data, decimal=decimal, dayfirst=dayfirst, encoding=encoding, separator=separator,
        sheet=sheet, header=header, missing=missing or (), text=text or (),
    )  # fmt: skip
    unknowns: dict[str, Any] = {}
    for item in free:
        parameter, bounded, span = item.partition("=")
        unknowns[parameter] = (
            [moment(end, f"--free {parameter}") for end in span.split(":")] if bounded else None
        )
    warnings.simplefilter("ignore", cm.FitWarning)  # the result lists them
    result = model.fit(
        table, time=time, observe=targets(model, observe, delay), free=unknowns, noise=noise,
        by=by or None, period=period,
        start=None if start is None else literal(start), starts=starts, seed=seed, profile=profile,
    )  # fmt: skip
    if output is not None:
        complain(f"Wrote {result.save(output_file(output, model, '.csv'))}")
    if json:
        fields = "values intervals noise log_likelihood aic converged starts failed_starts warnings"
        about = {field: getattr(result, field) for field in fields.split()}
        about["dates"] = {key: str(date) for key, date in result.dates.items()}
        print_json(about | {"correlations": result.correlations.to_dict()})
    else:
        print(result)
    if not result.converged:
        raise typer.Exit(FAILED)


def targets(model: cm.Model, observe: list[str], delay: list[str] | None) -> dict[str, Any]:
    """What --observe and --delay say of each column."""
    written: dict[str, str] = {}
    for column, name in pairs(observe, "--observe"):
        if written.setdefault(column, name) != name:
            raise cm.ModelError(f"--observe gives the column {column!r} two meanings.")
    delays = {column: _delay(text) for column, text in pairs(delay, "--delay")}
    for column in delays.keys() - written.keys():
        raise cm.ModelError(f"--delay names the column {column!r}, but --observe does not.")
    return {column: _target(model, text, delays.get(column)) for column, text in written.items()}


def _target(model: cm.Model, text: str, delay: Any) -> Any:
    kind, _, name = ("", "", text) if text in model else text.partition(":")
    if kind == "cumulative":
        return cm.Cumulative(name, delay=delay)
    if kind == "incidence":
        return cm.Incidence(name, delay=delay)
    if delay is not None:
        if text in model and isinstance(model.select(text)[0], cm.Flow):
            return cm.Incidence(text, delay=delay)
        raise cm.ModelError(f"--delay is for counts, but {text!r} is no flow. Use incidence:NAME.")
    if kind == "proportion":
        if ":" not in name:
            raise cm.ModelError(f"Name the column of those tested too: {text}:COLUMN.")
        return cm.Proportion(*name.rsplit(":", 1))
    return text


def _delay(text: str) -> Any:
    from scipy import stats

    mean, *spread = given = numbers(text, "--delay")
    if spread and (len(spread) > 1 or not min(given) > 0):
        raise cm.ModelError(f"--delay takes MEAN or MEAN:SD, both positive, but got {text!r}.")
    return stats.gamma((mean / spread[0]) ** 2, scale=spread[0] ** 2 / mean) if spread else mean
