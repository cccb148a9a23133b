"""The numbers and figures of the transmission-blocking paper."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np

import compartmental as cm
from compartmental_models._plots import family
from compartmental_models.transmission_blocking import build

_PRINTED_ELASTICITIES = {
    "p_e": "-1.03", "alpha_h": "-0.363", "r_h": "-0.135",
    "zeta_t": "0.107", "sigma_h": "0.023", "omega_h": "0.0049",
}  # fmt: skip
_NO_DATA = (
    "The fit to real deaths and its projections are missing, because no data were given. They need "
    "yearly malaria deaths in Sub-Saharan Africa from 1998 to 2017, as estimated by the IHME "
    "Global Burden of Disease study and published by Our World in Data "
    "(ourworldindata.org/malaria), "
    "for non-commercial use. Save them as a table with the columns year and deaths, and run: "
    "compartmental reproduce transmission_blocking --data FILE"
)
_UNPINNED = "The data do not pin the projection down: an equally good fit gives a fifth of it."
_OWN_FORMULAE = (
    "The paper's own formulae, its equations 13 to 15, give our value at its stated parameters, "
    "and not its printed one."
)
_UNSTATED = (
    "The paper's closed forms for R0 give our values at its stated parameters, not its printed "
    "ones. Its constants C1 and C2 are printed as -8.33e-5 and -7.42e-5, but its equation 17 gives "
    "-7.47e-5 and -7.45e-5. So its figure used values that it does not state."
)
_OPEN_RATES = {"gamma_h": 0.2, "alpha_h": 1.0, "r_h": 0.4}
"""What the deaths leave open, each with the upper end of its flat prior, per year."""


def study(data: str | os.PathLike[str] | None = None) -> cm.Study:
    """Woldegerima, Ouifki and Banasiak: transmission-blocking drugs."""
    table = None if data is None else cm.read_table(data)
    page = cm.Study(build())
    _reproduction_number(page, build("high"))
    _bifurcation(page)
    brief = build().with_values(b=4.48, mu_h=4.5e-4)
    _critical_treatment(page, brief.with_initial(Sh=brief.values["Pi_h"] / brief.values["mu_h"]))
    fitted = build("fitted")
    page.number(
        "Deaths in 1998, at the printed fit",
        "696,652",
        fitted.simulate()["deaths"][0],
        "The printed fitted values do not give the paper's own data.",
    )
    _projections(page, fitted, table)
    shown, suffix = ["Ih", "deaths", "Th", "Ph"], "on the printed fitted values. Time 0 is 1998."
    rates, efficacies = [0, 0.001, 0.08, 0.2, 0.5, 0.75, 0.9], [0, 0.25, 0.6, 0.75, 0.97, 1]
    family(
        page,
        fitted.with_values(p_e=0.39),
        "alpha_h",
        rates,
        shown,
        f"Treatment rates at p_e = 0.39, {suffix}",
    )
    family(
        page,
        fitted.with_values(alpha_h=0.35),
        "p_e",
        efficacies,
        shown,
        f"Efficacies at alpha_h = 0.35, {suffix}",
    )
    return page


def _reproduction_number(page: cm.Study, high: cm.Model) -> None:
    for name, value in high.elasticities(cm.R0(), list(_PRINTED_ELASTICITIES)).items():
        page.number(f"Elasticity of R0 to {name}", _PRINTED_ELASTICITIES[name], value)
    page.number("R0 with no treatment", "5.01", high.with_values(alpha_h=0).r0(), _OWN_FORMULAE)
    page.number("R0 as treated", None, high.r0())
    page.number(
        "Limit of R0 as alpha_h grows", "0.598", high.with_values(alpha_h=1e9).r0(), _OWN_FORMULAE
    )
    page.number(
        "alpha_h at which R0 = 1",
        None,
        high.threshold("alpha_h", cm.R0(), equals=1, between=(0, 1)),
    )
    page.note(f"R0, its elasticities and their figures are at high transmission. {_UNSTATED}")
    rates = np.linspace(0, 1, 36) ** 2
    with page.panels(
        "R0 against the treatment rate, and over that and the efficacy, with 1 marked.",
        2,
        (5.2, 3.9),
    ) as axes:
        high.sweep({"alpha_h": rates}, cm.R0(), progress=False).plot(level=1, ax=axes[0])
        high.sweep({"alpha_h": rates, "p_e": np.linspace(0, 1, 30)}, cm.R0(), progress=False).plot(
            level=1, ax=axes[1]
        )


def _bifurcation(page: cm.Study) -> None:
    for setting in ("baseline", "high"):
        example = build(setting).with_values(p_e=0.75, zeta_e=0.01, b=2)
        page.number(
            f"R0 of the bifurcation example, from the {setting} values",
            "0.971",
            example.r0(),
            _OWN_FORMULAE,
        )
        diagram = example.bifurcation("b", between=(1, 100))
        folds = [point.r0 for point in diagram.points if point.kind == "fold"]
        page.number(
            f"Folds in that example, from the {setting} values", "exactly 1", len(folds),
            f"The paper has a fold at R0 = 0.8689, but the onset is {diagram.direction}.",
        )  # fmt: skip
    untreated = build("high").with_values(alpha_h=0)
    diagram = untreated.bifurcation("b", between=(0.1, 2))
    for point in diagram.points:
        page.number(f"b at the {point.kind} point, high and untreated", None, point.value)
        page.number("R0 there", None, point.r0)
    for each in untreated.with_values(b=0.75).equilibria():
        if not each.disease_free:
            page.number(f"Ih at b = 0.75, {each.stability}", None, each["Ih"])
    figure = diagram.plot("Ih", against="r0")
    figure.axes[0].set_ylabel("Ih at equilibrium (people)")
    page.figure(
        figure,
        f"The {diagram.direction} bifurcation as b varies, at high transmission with no treatment.",
    )


def _critical_treatment(page: cm.Study, model: cm.Model) -> None:
    def critical(p_e: float) -> float:
        return model.with_values(p_e=p_e).threshold("alpha_h", cm.R0(), equals=1, between=(0, 5))

    for p_e, printed in ((0.95, "0.39"), (0.55, "0.43")):
        page.number(f"Critical alpha_h at p_e = {p_e}", printed, critical(p_e), _OWN_FORMULAE)
    with page.panels("The treatment rate at which R0 = 1, at b = 4.48 and mu_h = 4.5e-4.") as [ax]:
        efficacies = np.linspace(0.1, 1, 31)
        ax.plot(efficacies, [critical(p_e) for p_e in efficacies])
        ax.set(xlabel="p_e (fraction)", ylabel="critical alpha_h (per day)")


def _projections(page: cm.Study, printed: cm.Model, table: Any) -> None:
    titles = [
        "Deaths in 2035 if p_e stays 0.55",
        "Deaths in 2035 if p_e is 0.95 from 2021",
        "Their fall from 2017, in %",
    ]
    numbers = ["214,170", "98,343", "81.8"]
    if table is None:
        page.note(_NO_DATA)
        for title, number in zip(titles, numbers, strict=True):
            page.number(title, number, None, "This needs --data.")
        return
    if not {"year", "deaths"} <= set(table) or table["year"].dtype.kind not in "if":
        raise cm.DataError(
            f"The data need the columns year and deaths, as numbers, but have {list(table)}."
        )
    table = table[table["year"].between(1998, 2017)].dropna(subset="deaths").sort_values("year")
    options: Any = {
        "time": "year",
        "observe": {"deaths": "deaths"},
        "noise": "relative",
        "start": 1998,
        "progress": False,
    }
    model = printed.with_values(p_e=0.55)
    refit = model.fit(table, free=["delta_h", "nu_h", "gamma_h"], starts=2, **options)
    rival = model.fit(table, free=["delta_h", "nu_h", "alpha_h", "r_h"], starts=2, **options)
    drug = cm.Step("efficacy", refit.model_time(2021), 0.55, 0.95)

    def improved(model: cm.Model) -> cm.Model:
        return model.replace("p_e", drug)

    same, better, other = (
        fit.project(2035, scenario=scenario)
        for fit, scenario in ((refit, None), (refit, improved), (rival, improved))
    )
    run = printed.simulate(times=table["year"] - 1998)
    page.number(
        "Miss of the printed fit, root mean square in %",
        None,
        100 * np.sqrt(np.mean((run["deaths"] / table["deaths"] - 1) ** 2)),
    )
    page.number("Miss of our refit at p_e = 0.55, in %", None, 100 * refit.noise["deaths"])
    for name, value in refit.values.items():
        page.number(f"Refitted {name}, per year", None, value)
    fall = 100 * (1 - better["deaths"][-1] / table["deaths"].iloc[-1])
    causes = ["Ours is from a refit, as the printed values do not fit.", _UNPINNED, _UNPINNED]
    for row in zip(
        titles, numbers, (same["deaths"][-1], better["deaths"][-1], fall), causes, strict=True
    ):
        page.number(*row)
    page.number(
        "Miss of a fit of delta_h, nu_h, alpha_h and r_h, in %", None, 100 * rival.noise["deaths"]
    )
    page.number("Its deaths in 2035 if p_e is 0.95 from 2021", None, other["deaths"][-1])
    page.note(f"{_UNPINNED} {' '.join(better.warnings)}")
    with page.panels(
        "The fit to deaths, with both projections, and that of an equally good fit.",
        size=(7.5, 4.4),
    ) as [ax]:
        other.plot(ax=ax, label="p_e is 0.95 from 2021, in the other fit")
        better.plot(ax=ax, label="p_e is 0.95 from 2021")
        same.plot(ax=ax, label="p_e stays 0.55")
        ax.set(ylabel="deaths (people per year)", ylim=(0, None))
    try:
        _posterior(page, refit.model, table, options, improved, [better, other])
    except ImportError as error:
        page.note(f"The posterior projection is missing. {error}")


def _posterior(
    page: cm.Study,
    refitted: cm.Model,
    table: Any,
    options: dict[str, Any],
    improved: Callable[[cm.Model], cm.Model],
    fits: list[cm.Projection],
) -> None:
    from scipy import stats

    priors = {name: stats.uniform(0, most) for name, most in _OPEN_RATES.items()}
    noise = {"deaths": stats.expon(scale=0.03)}
    posterior = refitted.infer(
        table, priors=priors, noise_priors=noise, chains=1, draws=1500, **options
    )
    projection = posterior.project(2035, scenario=improved)
    low, high = (edge[-1] for edge in projection.band("deaths"))
    ends = {"median": projection["deaths"][-1], "2.5% quantile": low, "97.5% quantile": high}
    for title, value in ends.items():
        page.number(f"Posterior {title} of deaths in 2035 if p_e is 0.95 from 2021", None, value)
    flat = ", ".join(f"{name} up to {most:g}" for name, most in _OPEN_RATES.items())
    page.note(
        f"The posterior has flat priors from 0 on the rates that the deaths leave open: {flat} per "
        "year. It holds delta_h and nu_h at their refitted values. The deaths cannot tell natural "
        "recovery (gamma_h) from protection by the drug (r_h), and a better drug helps most "
        f"through the second. So the band for 2035 spans a factor of {high / low:.1f}. "
        "Its upper edge lies in a thin tail, and may be up to 15% too low. "
        + " ".join(posterior.warnings)
    )
    with page.panels(
        "The posterior projection if p_e is 0.95 from 2021, and the two rates that trade off.",
        2,
        (5.2, 3.9),
    ) as [ax, pairs]:
        projection.plot(ax=ax, label="posterior")
        for fit, label, style in zip(fits, ("refit", "other fit"), ("--", ":"), strict=True):
            ax.plot(fit.t, fit["deaths"], style, color="black", linewidth=1, label=label)
        ax.legend()
        ax.set(ylabel="deaths (people per year)", ylim=(0, None))
        pairs.plot(posterior.draws["gamma_h"], posterior.draws["r_h"], ".", alpha=0.3, markersize=4)
        pairs.set(xlabel="gamma_h (per year)", ylabel="r_h (per year)")
