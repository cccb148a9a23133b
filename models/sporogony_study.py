"""The numbers and figures of the sporogony paper."""

from __future__ import annotations

import numpy as np

import compartmental as cm
from compartmental_models import sporogony
from compartmental_models._plots import family

_PRINTED_PEAKS = {
    0: {"Z": "about 17.5", "T": "about 4", "O": "just above 5", "S": "about 600"},
    0.8: {"Z": "about 2.1", "T": "about 0.5", "O": "under 1", "S": "about 70"},
}
_PRINTED_AREAS = {0: ("14,663.38", "24,500.88"), 0.8: ("1,775.83", "3,921.83")}
_FAMILIES: dict[str, list[float]] = {
    "xi": [0, 0.2, 0.4, 0.6, 0.8, 1],
    "Ea0": [0, 5, 11, 25],
    "Gl0": [100, 300, 600, 800, 1000],
    "beta4": [0.02, 0.04, 0.06, 0.08, 0.1, 0.12, 0.14],
}
_AXES = {"Gl0": (10, 1000), "beta4": (0.001, 0.15), "xi": (0, 1), "Ea0": (0, 100)}
_PRODUCT = "xi × Ea0 (per µL)"


def study() -> cm.Study:
    """Teboh-Ewungkem, Woldegerima and Ngwa: antibodies and sporogony."""
    page = cm.Study(model := sporogony.build())
    _numbers(page, model)
    _time_courses(page, model)
    for parameter, values in _FAMILIES.items():
        caption = f"Oocysts and sporozoites as {parameter} varies."
        family(page, model, parameter, values, ["O", "S"], caption)
    _contours(page, model, "Gl0", "beta4", [{"xi": 0}, {"xi": 0.8}])
    _contours(page, model, "beta4", "xi", [{}])
    _contours(page, model, "beta4", "Ea0", [{"xi": 0.5}, {"xi": 0.8}])
    _contours(page, model, "beta4", _PRODUCT, [{}])
    _contours(page, model, "xi", "Ea0", [{}])
    _contours(page, model, _PRODUCT, "Gl0", [{"beta4": 0.08}, {"beta4": 0.04}])
    return page


def _numbers(page: cm.Study, model: cm.Model) -> None:
    for xi, peaks in _PRINTED_PEAKS.items():
        run = model.with_values(xi=xi).simulate(points=50, rtol=1e-9)
        for name, printed in peaks.items():
            cause = "It is inconsistent with the paper's own sporozoite peak." * (name == "O")
            page.number(f"Peak {name}, xi = {xi}", printed, run.peak(name).value, cause)
        area, running = _PRINTED_AREAS[xi]
        page.number(
            f"Area under S, xi = {xi}",
            area,
            run.integral("S"),
            "The printed area is a plain sum: see the next row.",
        )
        page.number(f"Sum of S at 50 evenly spaced times, xi = {xi}", area, run["S"].sum())
        page.number(f"Running total of S on day 28, xi = {xi}", running, run.cumulative("S")[-1])
        blocked = model.with_values(xi=xi).threshold(
            "Gl0", cm.Peak("O"), equals=1, between=(10, 1000)
        )
        page.number(f"Gl0 for a peak of one oocyst, xi = {xi}", None, blocked)
    page.number("Day of the sporozoite peak", None, model.simulate().peak("S").time)
    page.number(
        "xi for a peak of one oocyst",
        None,
        model.threshold("xi", cm.Peak("O"), equals=1, between=(0, 1)),
    )


def _time_courses(page: cm.Study, model: cm.Model) -> None:
    times = np.union1d(np.geomspace(1e-5, 28, 600), np.linspace(0, 28, 600))
    runs = {
        "no antibodies (xi = 0)": model.with_values(xi=0).simulate(times=times),
        "antibodies (xi = 0.8)": (run := model.simulate(times=times)),
    }
    with page.panels("The bursting rate k(t), and the antibodies Ea(t).", 2) as (left, right):
        left.plot(times, run["k"])
        left.set(xlabel="time (days)", ylabel="k (per day)")
        right.plot(times, run["Ea"])
        right.set(xlabel="time (days)", ylabel="Ea (per µL)", xlim=(0, 3))
    lifetimes = {"GlM": 0.1, "GlF": 0.1, "GM": 0.1, "GF": 0.1, "Z": 4, "T": 4, "O": 28, "S": 28}
    with page.panels(
        "Every stage, with and without antibodies, each on its own scale of time.", 8
    ) as axes:
        for ax, (name, lifetime) in zip(axes, lifetimes.items(), strict=True):
            for (label, each), style in zip(runs.items(), ("-", "--"), strict=True):
                ax.plot(times, each[name], linestyle=style, label=label)
            ax.set(xlabel="time (days)", ylabel=f"{name} (per µL)", xlim=(0, lifetime))
            ax.set_title(model[name].description, loc="left")
        axes[0].legend()
    with page.panels("The running total of sporozoites, as the integral of S.") as [ax]:
        for label, each in runs.items():
            ax.plot(times, each.cumulative("S"), label=label)
        ax.set(xlabel="time (days)", ylabel="integral of S (days per µL)")
        ax.legend()


def _contours(
    page: cm.Study, model: cm.Model, x: str, y: str, settings: list[dict[str, float]]
) -> None:
    """The equations hold xi and Ea0 only as their product, so with xi = 1 that is Ea0."""
    names = ["Ea0" if name == _PRODUCT else name for name in (x, y)]
    model = model.with_values(xi=1) if _PRODUCT in (x, y) else model
    # Closer together near zero, where the peak changes fastest.
    grid = {n: _AXES[n][0] + np.ptp(_AXES[n]) * np.linspace(0, 1, 50) ** 2 for n in names}
    caption = f"The peak of oocysts over {x} and {y}. The white line marks one oocyst."
    with page.panels(caption.replace(" (per µL)", ""), len(settings), (5.2, 3.9)) as axes:
        for ax, values in zip(axes, settings, strict=True):
            peaks = model.with_values(values).sweep(grid, cm.Peak("O"), progress=False)
            peaks.plot(level=1, log=True, ax=ax)
            ax.set_title(", ".join(f"{name} = {value}" for name, value in values.items()))
            ax.set(
                **{
                    label: _PRODUCT
                    for label, name in (("xlabel", x), ("ylabel", y))
                    if name == _PRODUCT
                }
            )
