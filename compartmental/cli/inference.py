"""The command that draws from a posterior."""

from __future__ import annotations

import re
from typing import Annotated, Any

import typer

import compartmental as cm
from compartmental.cli.arguments import Json, Output, number, output_file
from compartmental.cli.console import FAILED, complain, print_json
from compartmental.cli.data_options import Observed, with_data_options

_PRIOR = re.compile(r"(?P<name>.+?)=\s*(?P<family>\w+)\s*\((?P<numbers>[^()]*)\)\s*")


@with_data_options
def infer(
    observed: Observed,
    prior: Annotated[
        list[str],
        typer.Option(metavar="NAME=PRIOR", help="From scipy.stats, such as 'beta=norm(2, 1)'."),
    ],
    noise_prior: Annotated[
        list[str] | None,
        typer.Option(metavar="COLUMN=PRIOR", help="On the standard deviation, or on 1/size."),
    ] = None,
    draws: Annotated[int, typer.Option(help="The least number to keep from each chain.")] = 2000,
    chains: int = 4,
    thin: Annotated[int | None, typer.Option(help="Steps from one draw to the next.")] = None,
    seed: int = 0,
    output: Output = None,
    json: Json = False,
) -> None:
    """Draw from a posterior. --output takes a .csv of the draws, or a .png, .svg or .pdf plot."""
    model, keywords = observed
    posterior = model.infer(
        **keywords,
        priors=_priors(prior, "--prior"),
        noise_priors=_priors(noise_prior, "--noise-prior"),
        draws=draws,
        chains=chains,
        thin=thin,
        seed=seed,
    )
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
