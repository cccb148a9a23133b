"""The parasite's whole cycle: liver, blood and mosquito."""

from __future__ import annotations

import compartmental as cm
from compartmental_models._tables import amount, loose_fraction, loose_rate


def build() -> cm.Model:
    """Parasites in the human liver and blood, and in the mosquito."""
    a = loose_fraction("a", 0.75, "chance that a bite infects the human")
    b = loose_rate("b", 15, "bites")
    v = amount("v", 15, "sporozoites per bite", (10, 20))
    Lambda_h = loose_rate("Lambda_h", 3000, "supply of liver cells", "cells per day")
    Lambda_r = loose_rate("Lambda_r", 41500, "supply of red cells", "cells per day")
    beta1 = loose_rate("beta1", 1e-3, "invasion of liver cells", "per parasite per day")
    beta2 = loose_rate("beta2", 2e-6, "invasion of red cells", "per parasite per day")
    alpha1 = loose_rate("alpha1", 0.125, "maturing of infected liver cells")
    alpha2 = loose_rate("alpha2", 0.145, "maturing of infected red cells")
    alpha3 = loose_rate("alpha3", 0.07, "maturing of gametes")
    delta1 = loose_rate("delta1", 0.0975, "rupture of liver schizonts")
    delta2 = loose_rate("delta2", 0.115, "rupture of blood schizonts")
    delta3 = loose_rate("delta3", 0.05, "rupture of oocysts")
    r1 = loose_rate("r1", 10000, "merozoites per liver schizont", "count")
    r2 = loose_rate("r2", 16, "parasites per blood schizont", "count")
    r3 = loose_rate("r3", 1000, "sporozoites per oocyst", "count")
    p = loose_fraction("p", 0.926, "fraction that stays asexual")
    q = loose_fraction("q", 0.09, "chance that a bite infects the mosquito")
    omega = loose_rate("omega", 10, "gametocytes per bite", "count")
    rho = loose_rate("rho", 3, "bites in a mosquito's life", "count")

    H = _cells("H", "liver", "healthy liver cells", Lambda_h / (mu_h := _death("h", 0.94)))
    Ih, Th = _cells("Ih", "liver", "infected liver cells"), _cells("Th", "liver", "liver schizonts")
    R = _cells("R", "blood", "healthy red cells", Lambda_r / (mu_r := _death("r", 0.02)))
    Ir, Tr = _cells("Ir", "blood", "infected red cells"), _cells("Tr", "blood", "blood schizonts")
    Sh, M = _parasites("Sh", "sporozoites in the human"), _parasites("M", "merozoites")
    Gb, Gm = _parasites("Gb", "gametocytes"), _parasites("Gm", "gametes in the mosquito")
    C, Sm = _parasites("C", "oocysts"), _parasites("Sm", "sporozoites in the mosquito")

    return cm.Model(
        "parasite_cycle",
        [
            [H, Ih, Th, M, R, Ir, Tr, Gb, Gm, C, Sm, Sh],
            cm.Inflow(Sh, a * b * v),
            cm.Inflow(H, Lambda_h),
            cm.Fusion([Sh, H], Ih, beta1),
            cm.Transition(Ih, Th, alpha1),
            cm.Burst(Th, {M: r1}, delta1),
            cm.Inflow(R, Lambda_r),
            cm.Fusion([M, R], Ir, beta2),
            cm.Transition(Ir, Tr, alpha2),
            cm.Burst(Tr, {M: p * r2, Gb: (1 - p) * r2}, delta2),
            cm.Burst(Gb, {Gm: rho}, q * omega),
            cm.Transition(Gm, C, alpha3),
            cm.Burst(C, {Sm: r3}, delta3),
            cm.Outflow(Sm, a * v, name="injection"),
            cm.Outflow(H, mu_h),
            cm.Outflow(Ih, _death("ih", 0.95)),
            cm.Outflow(Th, _death("th", 0.029)),
            cm.Outflow(R, mu_r),
            cm.Outflow(Ir, _death("ir", 0.025)),
            cm.Outflow(Tr, _death("tr", 0.185)),
            cm.Outflow(M, _death("m", 48)),
            cm.Outflow(Gb, _death("gb", 6.25e-5)),
            cm.Outflow(Gm, _death("gm", 0.052)),
            cm.Outflow(C, _death("c", 0.024)),
            cm.Outflow(Sm, _death("sm", 40)),
            cm.Outflow(Sh, _death("sh", 1.2e-11)),
        ],
        horizon=300,
        time_unit="days",
        description="Malaria parasites in the liver and blood of a human and in the mosquito. "
        "Sporozoites arrive at a steady rate, so infection persists even when R0 is below 1.",
        source="Selemani, Luboobi and Nkansah-Gyekye, Modelling of the in-human host and in "
        "mosquito dynamics of parasite, J. Math. Comput. Sci. 7 (2017), 430-455.",
        notes=[
            "Chosen: v = 15, within the printed 10 to 20; H and R start at their parasite-free "
            "levels and the rest at 0; the horizon; and the other typical ranges (half to double).",
            "The paper's text gives a, b and v other meanings than its table, which is followed.",
            "Units: the paper uses q omega and a v as rates per day, although its table gives "
            "omega and v per bite. They are right if one bite a day is understood, so check() "
            "lists the flows Gb->Gm and injection as inconsistent.",
        ],
        layout=cm.Layout(
            positions={
                Sh: (0, -1.45), H: (0, 0), Ih: (1.3, 0), Th: (2.2, 0), M: (3.3, 0),
                R: (3.3, 1.6), Ir: (4.6, 1.6), Tr: (5.5, 1.6), Gb: (6.3, 0),
                Gm: (6.3, -1.45), C: (5.2, -1.45), Sm: (4.1, -1.45),
            }
        ),
    )  # fmt: skip


def _death(of: str, value: float) -> cm.Parameter:
    return loose_rate(f"mu_{of}", value, f"death rate of {of.capitalize()}")


def _cells(name: str, organ: str, meaning: str, healthy: cm.Value | None = None) -> cm.Compartment:
    initial, infected = (0.0, True) if healthy is None else (healthy, False)
    return cm.Compartment(
        name, initial, infected=infected, population=organ, unit="cells", description=meaning
    )


def _parasites(name: str, meaning: str) -> cm.Compartment:
    return cm.Compartment(name, infected=True, unit="parasites", description=meaning)
