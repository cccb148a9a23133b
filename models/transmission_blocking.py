"""Malaria in humans and mosquitoes, under a drug that blocks transmission."""

from __future__ import annotations

import attrs

import compartmental as cm
from compartmental_models import seirs_sei
from compartmental_models._tables import fraction, rate
from compartmental_plugins import TransmissionBlockingTreatment

HIGH_TRANSMISSION = {"beta_vh": 0.33, "beta_hv": 0.833, "b": 4.4}
"""The paper's second setting: `model.with_values(HIGH_TRANSMISSION)`."""


# The paper fits only the products of b with the two chances, so b = 4 is chosen.
_FITTED = {
    "Pi_h": 3.9714e6, "Pi_v": 4.0012e6, "b": 4, "beta_vh": 0.65082568, "beta_hv": 0.01795957,
    "nu_h": 0.21382367, "delta_h": 0.000695, "vartheta": 0.23576108, "rho_h": 1.42571563,
    "gamma_h": 9.7967e-7, "alpha_h": 0.28695193, "p_e": 0.38365352, "r_h": 1.4245e-6,
    "omega_h": 1.37089493, "sigma_h": 0.0035, "zeta_e": 0.99918687, "zeta_r": 0.039588,
    "zeta_t": 0.00336839, "nu_v": 0.08502137, "mu_h": 1.1457e-5, "mu_v": 8.87970645,
}  # fmt: skip
_STATE_IN_1998 = {"Sh": 800e6, "Eh": 369.3e6, "Ih": 220e6, "Sv": 5e6, "Ev": 2e5, "Iv": 1e5}


def build(setting: str = "baseline") -> cm.Model:
    """Humans and mosquitoes under a transmission-blocking drug.

    Args:
        setting: `"baseline"`, `"high"` transmission, or the paper's `"fitted"` values, which count
            time in years from 1998.
    """
    if setting not in ("baseline", "high", "fitted"):
        raise cm.ModelError(f"setting must be 'baseline', 'high' or 'fitted', but got {setting!r}.")
    model = _baseline()
    if setting == "fitted":
        return _in_years(model.with_values(_FITTED).with_initial(_STATE_IN_1998))
    return model.with_values(HIGH_TRANSMISSION) if setting == "high" else model


def _in_years(model: cm.Model) -> cm.Model:
    model = model.without("q_h", "theta_h")  # the fit gives what they make up, directly
    for block in (*model.parameters.values(), model["deaths"]):
        if (unit := block.unit or "").endswith("day"):
            daily_range = {"typical": None} if isinstance(block, cm.Parameter) else {}
            yearly = attrs.evolve(
                model[block.name], unit=unit.replace("day", "year"), **daily_range
            )
            model = model.replace(block.name, yearly)
    notes = "The values are the paper's fit to deaths from 1998 to 2017. Chosen: b = 4."
    return model.with_details(horizon=37, time_unit="years", notes=notes)


def _baseline() -> cm.Model:
    vartheta = rate("vartheta", 0.05, "loss of protection", (0, 0.1))
    alpha_h = rate("alpha_h", 0.75, "treatment", (0, 1))
    p_e = fraction("p_e", 0.97, "drug efficacy", (0, 1))
    r_h = rate("r_h", 0.2, "becoming protected", (0, 0.2))
    q_h = fraction("q_h", 0.6, "share of failures that relapse", (0, 1))
    theta_h = rate("theta_h", 0.15, "treatment failure", (0, 0.2))
    omega_h = rate("omega_h", q_h * theta_h, "relapse")
    sigma_h = rate("sigma_h", (1 - q_h) * theta_h, "recovery after failure")
    zeta_t = fraction("zeta_t", 0.08, "relative infectivity of Th", (0.02, 1))

    standard = seirs_sei.build()
    treated = standard.apply(
        TransmissionBlockingTreatment(
            rate=alpha_h,
            efficacy=p_e,
            protection=r_h,
            relapse=omega_h,
            recovery=sigma_h,
            waning=vartheta,
            infectiousness=zeta_t,
        )
    )
    in_order = [treated[name] for name in ("Sh", "Eh", "Ih", "Th", "Ph", "Rh")]

    return cm.Model(
        "transmission_blocking",
        [in_order, treated.blocks.values()],
        horizon=3650,
        time_unit="days",
        description="An SEIRS-SEI model of malaria with a drug that both treats people and makes "
        "them less infectious to mosquitoes.",
        source="Woldegerima, Ouifki and Banasiak, Mathematical analysis of the impact of "
        "transmission-blocking drugs on the population dynamics of malaria, Appl. Math. Comput. "
        "400 (2021), doi:10.1016/j.amc.2021.126005.",
        notes="Chosen: the initial values and the horizon. The rates are the paper's baseline.",
    )
