"""Malaria in humans and mosquitoes, under a drug that blocks transmission."""

from __future__ import annotations

import compartmental as cm
from compartmental_models import seirs_sei
from compartmental_models._tables import fraction, rate
from compartmental_plugins import TransmissionBlockingTreatment

HIGH_TRANSMISSION = {"beta_vh": 0.33, "beta_hv": 0.833, "b": 4.4}
"""The paper's second setting: `model.with_values(HIGH_TRANSMISSION)`."""


def build() -> cm.Model:
    """Humans and mosquitoes under a transmission-blocking drug."""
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
        layout=cm.Layout(
            positions={**standard.layout.positions, "Th": (4, -0.7), "Ph": (1.2, -0.7)}
        ),
    )
