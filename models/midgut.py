"""A linear model of the parasite's life cycle in the mosquito midgut."""

from __future__ import annotations

import compartmental as cm
from compartmental_models._tables import loose_rate

_UNIT = "per unit time"  # the paper names none


def build() -> cm.Model:
    """A linear life cycle of the parasite in the mosquito midgut."""
    p = loose_rate("p", 2, "birth rate", _UNIT)
    N = loose_rate("N", 10, "population size", "count")
    mu = loose_rate("mu", 0.5, "death rate", _UNIT)

    def stage(name: str, meaning: str, initial: cm.Value = 0) -> cm.Compartment:
        return cm.Compartment(
            name, initial, population="parasites", unit="count", description=meaning
        )

    Human = stage("Human", "parasites in the human host", N)
    Male, Female = stage("Male", "male gametes"), stage("Female", "female gametes")
    Zygote, Ookinete = stage("Zygote", "zygotes"), stage("Ookinete", "ookinetes")
    Oocyst, Sporozoite = stage("Oocyst", "oocysts"), stage("Sporozoite", "sporozoites")
    stages = [Human, Male, Female, Zygote, Ookinete, Oocyst, Sporozoite]

    def passage(source: cm.Compartment, target: cm.Compartment, name: str, value: float) -> cm.Flow:
        meaning = f"passage from {source.name} to {target.name}"
        return cm.Transition(source, target, loose_rate(name, value, meaning, _UNIT))

    return cm.Model(
        "midgut",
        [
            stages,
            cm.Inflow(Human, p * N),
            passage(Human, Male, "beta1", 100.999),
            passage(Human, Female, "beta2", 90.567),
            passage(Male, Female, "beta3", 20.5),
            passage(Female, Male, "beta4", 10.741),
            passage(Male, Zygote, "beta5", 30.904),
            passage(Female, Zygote, "beta6", 20.432),
            passage(Zygote, Ookinete, "beta7", 15.169),
            passage(Ookinete, Oocyst, "beta8", 13.228),
            passage(Oocyst, Sporozoite, "beta9", 19.753),
            passage(Sporozoite, Human, "beta10", 14.896),
            [cm.Outflow(each, mu) for each in stages],
        ],
        horizon=20,
        description="The Plasmodium life cycle in the mosquito midgut, as a linear system with one "
        "positive equilibrium.",
        source="A stability analysis of the Plasmodium life cycle in the mosquito midgut (PLCMM). "
        "Its title and authors are not known.",
        notes=[
            "Reconstructed: the equations, from the paper's account of each rate and its "
            "groupings of them. One grouping, M = pN - mu, is not explained by this reading.",
            "Chosen: the initial values, the horizon, and the typical ranges (half to double). "
            "The parameter values are the paper's; it gives no unit of time.",
        ],
    )
