"""The claims and figure of the midgut paper."""

from __future__ import annotations

import compartmental as cm
from compartmental_models import midgut


def study() -> cm.Study:
    """The stability of the parasite's life cycle in the midgut."""
    page = cm.Study(model := midgut.build())
    found = model.equilibria()
    point = found[0]
    page.number(
        "Positive equilibria", "exactly 1", sum(min(each.state.values()) > 0 for each in found)
    )
    page.number(
        "Of those, proved globally stable",
        "exactly 1",
        sum(bool(each.globally_stable) for each in found),
    )
    for name, level in point.state.items():
        page.number(f"{name} at equilibrium", None, level)
    page.number("Their sum", None, sum(point.state.values()), "This is pN/mu.")
    page.number("The slowest eigenvalue", None, point.eigenvalues[0].real, "This is -mu.")
    page.note("The paper prints no computed number, so its two claims stand in the table.")

    starts = {
        "the model's start": model,
        "all empty": model.with_initial(Human=0),
        "12 in each": model.with_initial(dict.fromkeys(model.compartments, 12)),
    }
    runs = {label: each.simulate(12, points=2401) for label, each in starts.items()}
    with page.panels(
        "Solutions from three starts converge to the equilibrium (dotted).", 7
    ) as axes:
        for ax, (name, level) in zip(axes, point.state.items(), strict=True):
            for label, run in runs.items():
                ax.plot(run.t, run[name], label=label)
            ax.axhline(level, color="black", linestyle=":", linewidth=1)
            ax.set(xlabel="time (the paper gives no unit)", ylabel=f"{name} (count)")
        axes[0].legend()
    return page
