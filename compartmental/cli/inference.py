"""The command that draws from a posterior."""

from __future__ import annotations

import re
import warnings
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
    number,
    output_file,
)
from compartmental.cli.console import FAILED, complain, print_json
from compartmental.cli.fitting import (
    Data,
    DayFirst,
    Header,
    Missing,
    Noise,
    Text,
    TextColumns,
    targets,
)

_PRIOR = re.compile(r"(?P<name>.+?)=\s*(?P<family>\w+)\s*\((?P<numbers>[^()]*)\)\s*")


def infer(
    name: ModelName,
    data: Data,
    time: Annotated[list[str], typer.Option(help="As for fit.")],
    observe: Annotated[list[str], typer.Option(metavar="COLUMN=NAME", help="As for fit.")],
    prior: Annotated[
        list[str],
        typer.Option(metavar="NAME=PRIOR", help="From scipy.stats, such as 'beta=norm(2, 1)'."),
    ],
    noise: Noise = "normal",
    noise_prior: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=PRIOR", help="On the standard deviation, or on 1/size."),
    ] = None,
    start: Annotated[str | None, typer.Option(help="As for fit.")] = None,
    start_date: StartDate = None,
    by: Annotated[list[str] | None, typer.Option(help="As for fit.")] = None,
    period: Annotated[str | None, typer.Option(help="As for fit.")] = None,
    delay: Annotated[
        list[str] | None, typer.Option(metavar="COLUMN=MEAN[:SD]", help="As for fit.")
    ] = None,
    draws: Annotated[int, typer.Option(help="The least number to keep from each chain.")] = 2000,
    chains: int = 4,
    thin: Annotated[int | None, typer.Option(help="Steps from one draw to the next.")] = None,
    seed: int = 0,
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
    """Draw from a posterior. --output takes a .csv of the draws, or a .png, .svg or .pdf plot."""
    model = find_model(name, settings, options, start_date)
    table = cm.read_table(
        data, decimal=decimal, dayfirst=dayfirst, encoding=encoding, separator=separator,
        sheet=sheet, header=header, missing=missing or (), text=text or (),
    )  # fmt: skip
    warnings.simplefilter("ignore", cm.FitWarning)  # the result lists them
    posterior = model.infer(
        table, time=time, observe=targets(model, observe, delay), noise=noise,
        priors=_priors(prior, "--prior"), noise_priors=_priors(noise_prior, "--noise-prior"),
        start=None if start is None else literal(start), by=by or None, period=period,
        draws=draws, chains=chains, thin=thin, seed=seed,
    )  # fmt: skip
    if output is not None:
        complain(f"Wrote {posterior.save(output_file(output, model, '.csv'))}")
    if json:
        fields = "converged", "chains", "divergences", "warnings"
        about = {field: getattr(posterior, field) for field in fields}
        print_json({"summary": posterior.summary().to_dict("index"), **about})
    else:
        print(posterior)
    if not posterior.converged:
        raise typer.Exit(FAILED)


def _priors(items: list[str] | None, flag: str) -> dict[str, Any]:
    from scipy import stats

    priors = {}
    for item in items or ():
        if not (found := _PRIOR.fullmatch(item)):
            raise cm.ModelError(f"{flag} takes the form 'beta=norm(2, 1)', but got {item!r}.")
        name, family = found["name"].strip(), getattr(stats, found["family"], None)
        if name in priors:
            raise cm.ModelError(f"{flag} gives {name!r} two priors.")
        if not isinstance(family, stats.rv_continuous):
            raise cm.ModelError(
                f"{flag} {name}: {found['family']!r} is no continuous distribution of scipy.stats, "
                "such as norm, lognorm, gamma, beta, expon or uniform."
            )
        parts = [part.rpartition("=") for part in found["numbers"].split(",") if part.strip()]
        given = [(key.strip(), number(value, f"{flag} {name}")) for key, _, value in parts]
        try:
            priors[name] = family(*[x for k, x in given if not k], **{k: x for k, x in given if k})
        except TypeError:
            takes = ", ".join(filter(None, [family.shapes, "loc", "scale"]))
            raise cm.ModelError(f"{flag} {name}: {family.name} takes {takes}.") from None
    return priors
