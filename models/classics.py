"""Textbook models, to build on."""

from __future__ import annotations

import compartmental as cm
from compartmental_models._tables import human, loose_fraction, loose_rate, mosquito

_ILLUSTRATIVE = "Chosen: every value, as an illustration."


def sir() -> cm.Model:
    """A closed epidemic: susceptible, infectious, recovered."""
    S, I = human("S", "susceptible", 990), human("I", "infectious", 10, infected=True)
    R = human("R", "recovered")
    beta, gamma = loose_rate("beta", 0.3, "transmission"), loose_rate("gamma", 0.1, "recovery")
    return cm.Model(
        "sir",
        [cm.Infection(S, I, beta * I / (S + I + R)), cm.Transition(I, R, gamma)],
        horizon=160,
        time_unit="days",
        description="A closed epidemic with lasting immunity.",
        notes=_ILLUSTRATIVE,
    )


def seir() -> cm.Model:
    """A closed epidemic with a latent period."""
    S, E = human("S", "susceptible", 990), human("E", "exposed", infected=True)
    I, R = human("I", "infectious", 10, infected=True), human("R", "recovered")
    return cm.Model(
        "seir",
        [
            cm.Infection(S, E, loose_rate("beta", 0.3, "transmission") * I / (S + E + I + R)),
            cm.Transition(E, I, loose_rate("sigma", 0.2, "end of latency")),
            cm.Transition(I, R, loose_rate("gamma", 0.1, "recovery")),
        ],
        horizon=240,
        time_unit="days",
        description="A closed epidemic with a latent period and lasting immunity.",
        notes=_ILLUSTRATIVE,
    )


def ross_macdonald() -> cm.Model:
    """Malaria with no immunity and no incubation."""
    Sh, Ih = human("Sh", "susceptible", 990), human("Ih", "infectious", 10, infected=True)
    Sv, Iv = mosquito("Sv", "susceptible", 2000), mosquito("Iv", "infectious", infected=True)
    b = loose_rate("b", 0.3, "biting")
    beta_vh = loose_fraction("beta_vh", 0.2, "chance that a bite infects the human")
    beta_hv = loose_fraction("beta_hv", 0.5, "chance that a bite infects the mosquito")
    mu_v = loose_rate("mu_v", 0.1, "mosquito death")
    Nh = cm.Observable("Nh", Sh + Ih, unit="people", description="all humans")
    return cm.Model(
        "ross_macdonald",
        [
            cm.Infection(Sh, Ih, beta_vh * b * Iv / Nh),
            cm.Transition(Ih, Sh, loose_rate("gamma_h", 0.02, "recovery")),
            cm.Inflow(Sv, loose_rate("Pi_v", 200, "mosquito births", "mosquitoes per day")),
            cm.Infection(Sv, Iv, beta_hv * b * Ih / Nh),
            [cm.Outflow(each, mu_v) for each in (Sv, Iv)],
        ],
        horizon=365,
        time_unit="days",
        description="The Ross-Macdonald model of malaria, in numbers of people and mosquitoes.",
        notes=_ILLUSTRATIVE,
    )
