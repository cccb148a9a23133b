"""The results of the gonotrophic paper, at chosen values, and figures that it does not have."""

from __future__ import annotations

import numpy as np

import compartmental as cm
from compartmental_models.gonotrophic import build, offspring_number, r0_terms


def study() -> cm.Study:
    """Mosquitoes by feeding cycle, under a treatment that kills them."""
    page = cm.Study(model := build())
    page.note(
        "Misprints: the paper's (30) has theta_3,3 where its (4) rightly has theta_3,2; its (114) "
        "has gamma_h for r_h; and its scaled (75) does not match its (40). The unscaled equations "
        "are used."
    )
    page.number("Equations", "exactly 24", len(model.compartments), "The paper miscounts its own.")
    by_cycles = {cycles: offspring_number(build(cycles)) for cycles in range(3, 9)}
    for cycles in (3, 4, 8):
        page.number(f"Offspring number N, {cycles} cycles", None, by_cycles[cycles])
    page.number("N by the paper's formula, 3 cycles", None, _printed_formula(model.values))
    page.number("R0", None, model.r0())
    page.number(
        "R0 at alpha = 0",
        None,
        model.with_values(alpha=0).r0(),
        "The paper finds that alpha has no effect.",
    )
    terms = r0_terms(model)
    for cycle, term in enumerate(terms, 1):
        page.number(f"Term of R0² for infection in cycle {cycle}", None, term)
    for alpha in (1, 0.5, 0):
        page.number(
            f"Endemic Ih at alpha = {alpha}",
            None,
            model.with_values(alpha=alpha).equilibria()[-1]["Ih"],
        )

    with page.panels(
        "The offspring number N. Mosquitoes die out where it is at most 1 (dotted).", 2
    ) as (left, right):
        left.plot(list(by_cycles), list(by_cycles.values()), marker="o")
        left.set(xlabel="feeding cycles", ylabel="N (eggs per egg)")
        eggs = np.linspace(0, 100, 11)
        right.plot(eggs, [offspring_number(model.with_values(L=each)) for each in eggs])
        right.axhline(1, color="black", linestyle=":", linewidth=1)
        right.set(xlabel="L (eggs in a batch)", ylabel="N (eggs per egg)")
    with page.panels(
        "The terms of R0², by the cycle in which the mosquito is infected.", size=(4.6, 3)
    ) as [ax]:
        ax.bar(["1", "2", "3"], terms)
        ax.set(xlabel="cycle of infection", ylabel="contribution to R0²")
    ranges = {"alpha": np.linspace(0, 1, 41), "delta_h": np.linspace(0, 0.5, 41)}
    with page.panels(
        "The endemic state against alpha and delta_h, taken after 20,000 days.", 4, (4.6, 3)
    ) as axes:
        for row, (name, values) in zip((axes[:2], axes[2:]), ranges.items(), strict=True):
            for ax, shown in zip(row, ("Ih", "Iw3_1"), strict=True):
                model.sweep({name: values}, cm.Final(shown), until=20_000, progress=False).plot(
                    ax=ax
                )
                ax.set_ylabel(f"{shown} ({model[shown].unit})")
    return page


def _printed_formula(v: dict[str, float]) -> float:
    leaving = [v[f"a{k}"] * 1000 / (1000 + v["kappa"]) for k in (1, 2, 3)]
    w = [
        v["q_w"]
        * b
        / (b + v["mu_v"])
        * v["b_w"]
        / (v["b_w"] + v["mu_w"])
        * v["rho"]
        / (v["rho"] + v["mu_u"])
        for b in leaving
    ]
    batches = w[0] + w[0] * w[1] + w[0] * w[1] * w[2] / (1 - v["theta"] * w[2])
    return v["L"] * v["xi_v"] * v["nu_A"] / (v["nu_A"] + v["mu_A1"]) * batches
