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
    find_model,
    literal,
    numbers,
    output_file,
    pairs,
)
from compartmental.cli.console import FAILED, complain, print_json

Text = Annotated[str | None, typer.Option(help="As for read_table.")]


def fit(
    name: ModelName,
    data: Annotated[Path, typer.Option(help="A CSV, TSV or xlsx file.")],
    time: Annotated[str, typer.Option(help="The column of times or dates.")],
    observe: Annotated[
        list[str], typer.Option(metavar="COLUMN=NAME", help="A flow is counted per interval.")
    ],
    free: Annotated[list[str], typer.Option(metavar="NAME[=LOW:HIGH]", help="A value to fit.")],
    noise: Annotated[
        str, typer.Option(help="normal, relative, poisson or negative_binomial.")
    ] = "normal",
    start: Annotated[
        str | None, typer.Option(help="The data's time at which the model starts.")
    ] = None,
    starts: Annotated[int, typer.Option(help="How many starting points to try.")] = 8,
    seed: int = 0,
    profile: Annotated[
        bool, typer.Option("--profile", help="Intervals by profile likelihood.")
    ] = False,
    decimal: Text = None,
    dayfirst: Annotated[bool | None, typer.Option("--dayfirst/--monthfirst")] = None,
    encoding: Text = None,
    separator: Text = None,
    sheet: Text = None,
    header: Annotated[int | None, typer.Option(help="The line of the column names.")] = None,
    missing: Annotated[list[str] | None, typer.Option(help="A mark of a missing value.")] = None,
    text: Annotated[list[str] | None, typer.Option(help="A column to keep as text.")] = None,
    settings: Settings = None,
    options: Options = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Fit a model to data. --output takes a .csv table, or a .png, .svg or .pdf plot."""
    model = find_model(name, settings, options)
    table = cm.read_table(
        data, decimal=decimal, dayfirst=dayfirst, encoding=encoding, separator=separator,
        sheet=sheet, header=header, missing=missing or (), text=text or (),
    )  # fmt: skip
    unknowns: dict[str, Any] = {}
    for item in free:
        parameter, bounded, span = item.partition("=")
        unknowns[parameter] = numbers(span, f"--free {parameter}") if bounded else None
    warnings.simplefilter("ignore", cm.FitWarning)  # the result lists them
    result = model.fit(
        table, time=time, observe=_by_column(observe), free=unknowns, noise=noise,
        start=None if start is None else literal(start), starts=starts, seed=seed, profile=profile,
    )  # fmt: skip
    if output is not None:
        complain(f"Wrote {result.save(output_file(output, model, '.csv'))}")
    if json:
        fields = "values intervals noise log_likelihood aic converged starts failed_starts warnings"
        about = {field: getattr(result, field) for field in fields.split()}
        print_json(about | {"correlations": result.correlations.to_dict()})
    else:
        print(result)
    if not result.converged:
        raise typer.Exit(FAILED)


def _by_column(observe: list[str]) -> dict[str, str]:
    targets: dict[str, str] = {}
    for column, name in pairs(observe, "--observe"):
        if targets.setdefault(column, name) != name:
            raise cm.ModelError(f"--observe gives the column {column!r} two meanings.")
    return targets
