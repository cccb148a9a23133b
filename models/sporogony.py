"""Parasites in one mosquito after one blood meal, under the antibodies ingested with it."""

from __future__ import annotations

import compartmental as cm
from compartmental_models._tables import amount, fraction, rate
from compartmental_plugins import TransmissionBlockingAntibodies


def build(antibodies: bool = True) -> cm.Model:
    """Parasite development within a mosquito, under ingested antibodies."""
    Gl0 = amount("Gl0", 300, "gametocytes ingested", (10, 1000), "per µL")
    m = fraction("m", 0.25, "male fraction of gametocytes", (0, 0.5))
    Ea0 = amount("Ea0", 11, "antibodies ingested", (0, 100), "per µL")
    beta_a = rate("beta_a", 10 / 3, "digestion of the blood meal", (2 / 3, 5))
    xi = cm.Parameter(
        "xi", 0.8, bounds=(0, 1), typical=(0, 1), unit="µL", description="antibody efficiency"
    )
    c1 = rate("c1", 96, "male gametogenesis")
    d1 = rate("d1", 288, "female gametogenesis")
    s1 = amount("s1", 8, "gametes per male gametocyte", (4, 8))
    nu1 = amount("nu1", 1, "gametes per female gametocyte")
    alpha1 = fraction("alpha1", 0.39, "viable fraction of male gametes")
    alpha2 = fraction("alpha2", 1, "viable fraction of female gametes")
    a1 = rate("a1", 72, "male gamete death", (57.6, 96))
    b1 = rate("b1", 57.6, "female gamete death", (48, 72))
    beta4 = rate("beta4", 0.08, "fertilisation", (0, 0.15), "µL per day")
    mu_z = rate("mu_z", 1, "zygote death")
    delta_z = rate("delta_z", 24 / 19, "zygote transformation", (24 / 23, 24 / 19))
    mu_T = rate("mu_T", 1.4, "ookinete death", (1, 1.5))
    delta_T = rate("delta_T", 0.6, "ookinete transformation", (0.5, 1))
    mu_o = rate("mu_o", 0, "oocyst death")
    kappa = rate("kappa", 1 / 8, "bursting of mature oocysts", (1 / 9, 1 / 7))
    t_burst = amount("t_burst", 10, "time at which bursting starts", unit="days")
    epsilon = amount("epsilon", 1e-5, "half-width of that switch", (1e-12, 1e-4), "days")
    n = amount("n", 3000, "sporozoites per oocyst", (1000, 10000))
    p = fraction("p", 0.2, "fraction that reaches the salivary glands", (0.1, 0.25))
    mu_s = rate("mu_s", 1 / 6, "sporozoite death", (1 / 6, 1 / 4))

    def stage(name: str, meaning: str, initial: cm.Value = 0) -> cm.Compartment:
        return cm.Compartment(name, initial, unit="per µL", description=meaning)

    GlM = stage("GlM", "male gametocytes", m * Gl0)
    GlF = stage("GlF", "female gametocytes", (1 - m) * Gl0)
    GM, GF = stage("GM", "male gametes"), stage("GF", "female gametes")
    Z, T = stage("Z", "zygotes"), stage("T", "ookinetes")
    O, S = stage("O", "oocysts"), stage("S", "sporozoites in the salivary glands")

    k = cm.Ramp(
        "k", t_burst - epsilon, t_burst + epsilon, 0, kappa, unit="per day", description="bursting"
    )

    antibody_free = cm.Model(
        "sporogony",
        [
            [GlM, GlF, GM, GF, Z, T, O, S],
            cm.Burst(GlM, {GM: s1 * alpha1}, c1),
            cm.Burst(GlF, {GF: nu1 * alpha2}, d1),
            cm.Fusion([GM, GF], Z, beta4),
            cm.Transition(Z, T, delta_z),
            cm.Transition(T, O, delta_T),
            cm.Burst(O, {S: n * p}, k),
            cm.Outflow(GM, a1),
            cm.Outflow(GF, b1),
            cm.Outflow(Z, mu_z),
            cm.Outflow(T, mu_T),
            cm.Outflow(O, mu_o),
            cm.Outflow(S, mu_s),
        ],
        horizon=28,
        time_unit="days",
        description="Plasmodium falciparum in one mosquito, from the gametocytes of one blood meal "
        "to sporozoites, with ingested human antibodies slowing fertilisation.",
        source="Teboh-Ewungkem, Woldegerima and Ngwa, Mathematical assessment of the impact of "
        "human-antibodies on sporogony during the within-mosquito dynamics of Plasmodium "
        "falciparum parasites, J. Theor. Biol., article 110562.",
        notes=[
            "The equations, values and typical ranges are the paper's: nothing is chosen or "
            "reconstructed.",
            "Units: xi is in µL, because the paper adds xi Ea to 1 and Ea is counted per µL.",
        ],
    )
    blocking = TransmissionBlockingAntibodies(efficiency=xi, level=Ea0, decay=beta_a)
    return antibody_free.apply(blocking) if antibodies else antibody_free
