"""The standard model of malaria in humans and mosquitoes."""

from __future__ import annotations

import compartmental as cm
from compartmental_models._tables import fraction, human, mosquito, rate


def build() -> cm.Model:
    """Malaria in humans (SEIRS) and mosquitoes (SEI)."""
    Pi_h = rate("Pi_h", 5, "human births", (2.7e-5, 100), "people per day")
    Pi_v = rate("Pi_v", 10, "mosquito births", (0.002, 200), "mosquitoes per day")
    beta_vh = fraction("beta_vh", 0.022, "chance that a bite infects the human", (0.01, 1))
    beta_hv = fraction("beta_hv", 0.24, "chance that a bite infects the mosquito", (0.072, 1))
    b = rate("b", 0.33, "biting rate", (0.1, 30))
    nu_h = rate("nu_h", 0.1, "end of incubation", (0.067, 0.2))
    delta_h = rate("delta_h", 1.8e-3, "death from malaria", (1e-5, 0.05))
    rho_h = rate("rho_h", 0.005, "loss of immunity", (5e-4, 0.011))
    gamma_h = rate("gamma_h", 3.5e-3, "natural recovery", (3.5e-5, 0.2))
    zeta_e = fraction("zeta_e", 0.001, "relative infectivity of Eh", (1e-5, 1))
    zeta_r = fraction("zeta_r", 0.05, "relative infectivity of Rh", (0.005, 1))
    nu_v = rate("nu_v", 0.08, "end of mosquito incubation", (0.005, 0.33))
    mu_h = rate("mu_h", 4.5e-5, "human death", (2.74e-5, 0.033))
    mu_v = rate("mu_v", 0.0477, "mosquito death", (0.03302, 0.1))

    Sh, Eh = human("Sh", "susceptible", 100_000), human("Eh", "exposed", infected=True)
    Ih, Rh = human("Ih", "infectious", 100, infected=True), human("Rh", "recovered", infected=True)
    Sv, Ev = mosquito("Sv", "susceptible", 200), mosquito("Ev", "exposed", infected=True)
    Iv = mosquito("Iv", "infectious", 10, infected=True)
    Nh = cm.Observable("Nh", Sh + Eh + Ih + Rh, unit="people", description="all humans")
    dying = cm.flux("disease death")

    return cm.Model(
        "seirs_sei",
        [
            [Sh, Eh, Ih, Rh, Sv, Ev, Iv],
            cm.Inflow(Sh, Pi_h),
            cm.Infection(Sh, Eh, beta_vh * b * Iv / Nh),
            cm.Transition(Eh, Ih, nu_h),
            cm.Transition(Ih, Rh, gamma_h),
            cm.Transition(Rh, Sh, rho_h),
            cm.Outflow(Ih, delta_h, name="disease death"),
            [cm.Outflow(each, mu_h) for each in (Sh, Eh, Ih, Rh)],
            cm.Inflow(Sv, Pi_v),
            cm.Infection(Sv, Ev, beta_hv * b * (zeta_e * Eh + zeta_r * Rh + Ih) / Nh),
            cm.Transition(Ev, Iv, nu_v),
            [cm.Outflow(each, mu_v) for each in (Sv, Ev, Iv)],
            cm.Observable("deaths", dying, unit="people per day", description="deaths"),
        ],
        horizon=3650,
        time_unit="days",
        description="Malaria in humans, who gain and lose immunity, and in mosquitoes.",
        source="The drug-free part of Woldegerima, Ouifki and Banasiak, Appl. Math. Comput. 400 "
        "(2021), with its baseline values.",
        notes="Chosen: the initial values and the horizon.",
    )
