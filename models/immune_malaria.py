"""Malaria with acquired immunity, by age and by exposure to bites."""

from __future__ import annotations

import math
from itertools import pairwise

import compartmental as cm
from compartmental_models._tables import amount, fraction, human, mosquito, rate

AGES = 0, 1, 2, 5, 10, 20, 40


def _hill(x: cm.Expression, half: float, power: float, top: float, low: float) -> cm.Expression:
    return top * (low + (1 - low) / (1 + (x / half) ** power))


def build(*, fixed_stay: bool = True) -> cm.Model:
    """Malaria with two kinds of immunity. Without `fixed_stay`, incubation is exponential."""
    eta, mu = rate("eta", 1 / 7665, "human birth and death"), rate("mu", 0.132, "mosquito death")
    a, emergence = rate("a", 0.92 / 3, "bites on humans"), rate("emergence", 0.66, "new mosquitoes")
    treated = fraction("treated", 0.4, "share of cases treated")
    psi = amount("psi", 1, "relative biting, by age", unit="ratio")
    zeta = amount("zeta", 1, "relative biting, by group", unit="ratio")
    S, P = human("S", "susceptible", 0.9), human("P", "protected by treatment")
    T, D = human("T", "treated", infected=True), human("D", "diseased", infected=True)
    A, U = human("A", "asymptomatic", 0.1, infected=True), human("U", "subpatent", infected=True)
    Sv, Ev = mosquito("Sv", "susceptible", 5), mosquito("Ev", "incubating", infected=True)
    Iv, humans = mosquito("Iv", "infectious", infected=True), [S, T, D, A, U, P]
    IB = cm.Level("IB", of="humans", unit="count", description="immunity to infection")
    IC = cm.Level("IC", of="humans", unit="count", description="immunity to disease")

    bites = a * psi * zeta
    EIR = cm.Observable(
        "EIR", bites * Iv, unit="per day", description="infectious bites per person"
    )
    FOI = cm.Observable("FOI", EIR * _hill(IB, 43.8787, 2.15506, 0.590076, 0.5))
    phi = cm.Observable("phi", _hill(IC, 18.02366, 2.36949, 0.791666, 0.000737))
    blocks = [
        [*humans, IB, IC, Sv, Ev, Iv],
        [cm.Inflow(S, eta * cm.total(humans)), cm.Inflow(Sv, emergence)],
        [cm.Infection(each, T, treated * phi * FOI) for each in (S, A, U)],
        [cm.Infection(each, D, (1 - treated) * phi * FOI) for each in (S, A, U)],
        [cm.Infection(each, A, (1 - phi) * FOI) for each in (S, U)],
        [cm.Transition(T, P, 1 / 5), cm.Transition(D, A, 1 / 5), cm.Transition(P, S, 1 / 15)],
        [cm.Transition(A, U, 1 / 195), cm.Transition(U, S, 1 / 110.299)],
        [cm.Inflow(IB, EIR / (7.19919 * EIR + 1)), cm.Outflow(IB, 1 / 3650)],
        [cm.Inflow(IC, FOI / (6.06349 * FOI + 1)), cm.Outflow(IC, 1 / 10950)],
        cm.Infection(Sv, Ev, bites * (0.0218 * T + 0.0677 * D + 0.03 * A + 0.0062 * U)),
        cm.Transition(Ev, Iv, 1 / 10),
        [cm.Outflow(each, eta) for each in humans] + [cm.Outflow(x, mu) for x in (Sv, Ev, Iv)],
    ]
    model = cm.Model(
        "immune_malaria", blocks, horizon=1825, time_unit="days",
        description="Malaria with acquired immunity, by age and by exposure to bites.",
        source="Reduced from Griffin and others (2010).",
        notes="Humans are fractions of 1, and mosquitoes are counted per human.",
    )  # fmt: skip
    lasting = [1 / (1 + 365 * (end - start) / 7665) for start, end in pairwise(AGES)] + [0]
    stable = [math.prod(lasting[:band]) * (1 - share) for band, share in enumerate(lasting)]
    by_age = {"psi": [1 - 0.85 * math.exp(-start / 8) for start in AGES]}
    age = cm.Strata.ages(AGES, shares=stable, values=by_age)
    biting = cm.Strata(
        "biting", ["low", "medium", "high"], shares=[0.5, 0.4, 0.1], values={"zeta": [0.4, 1, 4]}
    )
    model = model.with_fixed_stay("Ev") if fixed_stay else model
    return model.stratify(age, only="humans").stratify(biting, only="humans")
