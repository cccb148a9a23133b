"""The numbers and figures of the parasite-cycle paper."""

from __future__ import annotations

import numpy as np

import compartmental as cm
from compartmental_models import parasite_cycle
from compartmental_models._plots import family

_PRINTED_R0 = {1e-5: "2.47", 5e-6: "1.66", 3e-6: "1.15", 2e-6: "0.84"}
_PRINTED_ELASTICITIES = {
    "r2": "+1.00000", "p": "+0.99999", "delta2": "+0.61667", "mu_tr": "-0.61667",
    "alpha2": "+0.14706", "mu_ir": "-0.14706",
    "beta2": "+0.97959", "Lambda_r": "+0.97959", "mu_m": "-0.97959",
}  # fmt: skip


def study() -> cm.Study:
    """Selemani, Luboobi and Nkansah-Gyekye: parasites in human and mosquito."""
    page = cm.Study(model := parasite_cycle.build())
    page.note(model.next_generation().notes[0])
    page.note("The paper's r0 is Lambda_r / mu_r, so its elasticity is that of Lambda_r.")
    for mu_r in (0.02, 0.0083):
        for beta2, printed in _PRINTED_R0.items():
            r0 = model.with_values(beta2=beta2, mu_r=mu_r).r0()
            cause = "It follows from mu_r = 0.0083, and the paper's table has 0.02."
            page.number(f"R0 at beta2 = {beta2:g}, mu_r = {mu_r}", printed, r0, cause)
    for mu_r, names in (
        (0.02, list(_PRINTED_ELASTICITIES)),
        (0.083, ["beta2", "Lambda_r", "mu_m"]),
    ):
        for name, value in model.with_values(mu_r=mu_r).elasticities(cm.R0(), names).items():
            cause = "It follows from mu_r = 0.083, and the paper's table has 0.02."
            page.number(
                f"Elasticity of R0 to {name}, mu_r = {mu_r}",
                _PRINTED_ELASTICITIES[name],
                value,
                cause,
            )
    for organ, level in model.check().bounds.items():
        page.number(f"The level that {organ} cells end at or below", None, level)

    grid = {"beta2": np.linspace(1e-6, 1e-5, 30), "mu_m": np.linspace(5, 60, 30)}
    surface = model.sweep(grid, cm.R0(), progress=False).plot(level=1)
    page.figure(surface, "R0 over beta2 and mu_m, at the table's values. The white line marks 1.")
    family(
        page, model, "beta2", _PRINTED_R0, ["R", "Ir"], "Red cells as their invasion rate varies."
    )
    family(
        page,
        model,
        "mu_m",
        [48, 72, 96, 144],
        ["R", "Ir"],
        "Red cells as merozoite death rises. These values are chosen.",
    )
    family(
        page,
        model,
        "mu_r",
        [0.02, 0.05, 0.08, 0.1],
        ["M", "R"],
        "Merozoites and red cells as red-cell death varies.",
    )
    family(
        page,
        model,
        "p",
        [0.9, 0.7, 0.5, 0.3, 0],
        ["Gb", "M"],
        "Gametocytes and merozoites as the asexual fraction varies.",
    )
    return page
