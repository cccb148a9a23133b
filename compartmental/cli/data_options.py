"""The options that name a model and its data, which `fit` and `infer` share."""

from __future__ import annotations

import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

import compartmental as cm
from compartmental.cli.arguments import (
    ModelName,
    Options,
    Settings,
    StartDate,
    find_model,
    literal,
    numbers,
    pairs,
)

Text = Annotated[str | None, typer.Option(help="As for read_table.")]


class Observed(NamedTuple):
    """A model, and the keywords of `Model.fit` that describe its data."""

    model: cm.Model
    keywords: dict[str, Any]


def with_data_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `_read`, in place of its first parameter."""
    shared = inspect.signature(_read, eval_str=True).parameters
    own = list(inspect.signature(command, eval_str=True).parameters.values())[1:]

    @functools.wraps(command)
    def run(**given: Any) -> None:
        observed = _read(**{name: given.pop(name) for name in shared})
        warnings.simplefilter("ignore", cm.FitWarning)  # the result lists them
        command(observed, **given)

    parameters = sorted([*shared.values(), *own], key=lambda each: each.default is not each.empty)
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {each.name: each.annotation for each in parameters}
    return run


def _read(
    name: ModelName,
    data: Annotated[Path, typer.Option(help="A CSV, TSV or xlsx file.")],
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
    noise: Annotated[
        str, typer.Option(help="normal, relative, poisson or negative_binomial.")
    ] = "normal",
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
) -> Observed:
    model = find_model(name, settings, options, start_date)
    table = cm.read_table(
        data, decimal=decimal, dayfirst=dayfirst, encoding=encoding, separator=separator,
        sheet=sheet, header=header, missing=missing or (), text=text or (),
    )  # fmt: skip
    keywords = {
        "data": table,
        "time": time,
        "observe": _targets(model, observe, delay),
        "noise": noise,
        "start": None if start is None else literal(start),
        "by": by or None,
        "period": period,
    }
    return Observed(model, keywords)


def _targets(model: cm.Model, observe: list[str], delay: list[str] | None) -> dict[str, Any]:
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
