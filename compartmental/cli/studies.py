"""The commands that analyse a model."""

from __future__ import annotations

from typing import Annotated

import typer

from compartmental.cli.arguments import (
    Json,
    ModelName,
    Options,
    Output,
    Settings,
    find_model,
    numbers,
    output_file,
    pairs,
)
from compartmental.cli.console import json_text, print_json
from compartmental.files import write_file


def analyse(
    name: ModelName,
    settings: Settings = None,
    options: Options = None,
    time: Annotated[float, typer.Option(help="When to freeze time-dependent terms.")] = 0.0,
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
