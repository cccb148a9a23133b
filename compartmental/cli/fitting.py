"""The command that fits a model to data."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from compartmental.cli.arguments import Json, Output, moment, output_file
from compartmental.cli.console import FAILED, complain, print_json
from compartmental.cli.data_options import Observed, with_data_options


@with_data_options
def fit(
    observed: Observed,
    free: Annotated[list[str], typer.Option(metavar="NAME[=LOW:HIGH]", help="A value to fit.")],
    starts: Annotated[int, typer.Option(help="How many starting points to try.")] = 8,
    seed: int = 0,
    profile: Annotated[
        bool, typer.Option("--profile", help="Intervals by profile likelihood.")
    ] = False,
    output: Output = None,
    json: Json = False,
) -> None:
    """Fit a model to data. --output takes a .csv table, or a .png, .svg or .pdf plot."""
    model, keywords = observed
    unknowns: dict[str, Any] = {}
    for item in free:
        parameter, bounded, span = item.partition("=")
        unknowns[parameter] = (
            [moment(end, f"--free {parameter}") for end in span.split(":")] if bounded else None
        )
    result = model.fit(**keywords, free=unknowns, starts=starts, seed=seed, profile=profile)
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
