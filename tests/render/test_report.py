"""What a report says and in which order, and plots by stratum."""

import html
import math
import re

import numpy as np
import pytest
from scipy.optimize import brentq

import compartmental as cm
from compartmental.analysis.report import _add_checks
from compartmental.analysis.structure import add_interventions, add_structure
from compartmental.render.page import Page
from compartmental_plugins import Vaccination

SIR = cm.load("sir")
AGE = cm.Strata("age", ["young", "old"], shares=[0.25, 0.75])
PLACE = cm.Strata("place", ["north", "south"], shares=[0.4, 0.6])


def page_of(model, tmp_path):
    return model.report(tmp_path / "a.html").read_text("utf-8")


def section(page, heading):
    """Its text, with one space between cells and none within a formula."""
    body = page.split(f">{heading}</h2>")[1].split("<h2")[0]
    return " ".join(html.unescape(re.sub("<[^>]*>", "", body.replace("</td>", " "))).split())


def test_a_report_opens_with_its_numbers_its_diagram_and_its_run(tmp_path):
    page = page_of(SIR, tmp_path)
    assert re.findall("<h2[^>]*>([^<]*)", page)[:2] == ["Flow diagram", "Simulation"]
    cards = dict(re.findall('<dt>([^<]*)</dt><dd class="value">([^<]*)', page.split("<h2")[0]))
    left = brentq(lambda s: s - 990 * math.exp(-3 * (1 - s / 1000)), 1, 900)
    assert cards["R₀"] == "3"
    assert cards["Infected at the peak"] == f"{1000 - 1000 / 3 * (1 + math.log(2.97)):.4g}"
    assert cards["Infections"] == f"{990 - left:.4g}"
    assert "constant = S+I+R" in section(page, "Checks")
    assert "Structure" not in page
    assert "none made" not in page


def test_a_continuum_of_neutral_equilibria_gets_one_line(tmp_path):
    X, Y = cm.Compartment("X", 1), cm.Compartment("Y", 1)
    model = cm.Model("m", [cm.Outflow(X, cm.Step("k", 1, 1, 2) * Y), cm.Outflow(Y, 1)])
    assert section(page_of(model, tmp_path), "Equilibria") == (
        "The equilibria form a continuum, so where a run ends depends on where it starts. "
        "Time-dependent terms are frozen at t = 0."
    )


def test_a_balance_is_typeset_with_its_terms_gathered(tmp_path):
    S, I = cm.Compartment("S", 9, population="<i>"), cm.Compartment("I", 1, population="<i>")
    births, mu, delta = cm.parameters(Pi=2, mu=0.1, delta=0.3)
    flows = [cm.Inflow(S, births), cm.Transition(S, I, 1), [cm.Outflow(x, mu) for x in (S, I)]]
    page = page_of(cm.Model("m", [flows, cm.Outflow(I, delta, name="die")]).stratify(AGE), tmp_path)
    assert "d(<i>)dt = Π−μ(S+I)−δI" in section(page, "Checks")
    assert "<i>" not in page


def test_births_that_make_up_for_deaths_cancel():
    X, mu = cm.Compartment("X", 1), cm.Parameter("mu", 0.1)
    ages = cm.Strata.ages([0, 5])
    model = cm.Model("m", [cm.Inflow(X, mu * X), cm.Outflow(X, mu)]).stratify(ages).stratify(PLACE)
    _add_checks(page := Page("m"), model.check())
    assert "constant = Xnorth constant = Xsouth Balances d(total)dt = 0" in section(
        page.html(), "Checks"
    )


def test_a_report_says_what_a_model_holds():
    immunity = cm.Level("B", of="humans", description="immunity")
    model = SIR + cm.Inflow(immunity, cm.delayed(SIR["I"], 3) / 1000)
    model = model.with_fixed_stay("I").with_values(gamma=0.25)
    model += cm.Event("<visit>", at=5, every=30, delay=2, set={model["S"]: model["S"] + 1})
    model = model.stratify(AGE).apply(Vaccination({"old": 0.02}, start=10, end=40))
    parts = Page("m")
    add_interventions(parts, model)
    add_structure(parts, model)
    page = parts.html()
    assert "Vaccination from 10 until 40 rate = 0.02 in old V, S->V" in section(
        page, "Interventions"
    )
    said = section(page, "Structure")
    assert "age young, old" in said
    assert "1γ 4 I->R" in said
    assert "B humans 0 immunity" in said
    assert "at t = 5, and again every 30, with a delay of 2" in said
    assert "Values from the past" in said
    assert "<visit>" not in page


def test_a_legend_gives_descriptions():
    [panel] = SIR.simulate().plot().axes
    texts = [text.get_text() for text in panel.get_legend().texts]
    assert texts == ["S: susceptible", "I: infectious", "R: recovered"]


def test_a_plot_shows_strata_and_sums_the_rest():
    X, Y = cm.Compartment("X", 100), cm.Compartment("Y")
    model = cm.Model("m", [cm.Transition(X, Y, 0.5)], horizon=4).stratify(AGE).stratify(PLACE)
    run = model.with_stages("X", 2).simulate()

    def curves(*names, strata):
        lines = [line for ax in run.plot(*names, strata=strata).axes for line in ax.lines]
        return {line.get_label(): line.get_data() for line in lines}

    by_place = curves("X", "X->Y", strata="place")
    assert list(by_place) == ["X[north]", "X[south]", "X->Y[north]", "X->Y[south]"]
    t, amount = by_place["X[south]"]
    assert amount == pytest.approx(60 * (1 + t) * np.exp(-t), rel=1e-5)
    assert by_place["X->Y[north]"][1] == pytest.approx(40 * t * np.exp(-t), abs=1e-4)
    starts = {name: y[0] for name, (_, y) in curves("X[old]", strata=True).items()}
    assert starts == pytest.approx({"X[old,north]": 30, "X[old,south]": 45})
    with pytest.raises(cm.ModelError, match="Did you mean 'age'"):
        run.plot(strata="ages")
    with pytest.raises(cm.ModelError, match="no strata"):
        SIR.simulate().plot(strata=True)
    ensemble = model.sample(5, seed=0, points=3)
    [panel] = ensemble.plot("X", strata="age").axes
    assert [line.get_label() for line in panel.lines] == ["young", "old"]
    assert panel.lines[1].get_ydata() == pytest.approx(ensemble.quantile("X[old]", 0.5))


def test_a_headline_does_not_add_mosquitoes_to_people_when_no_population_is_named(tmp_path):
    Sh, Sv = cm.Compartment("Sh", 990), cm.Compartment("Sv", 5000)
    Ih, Iv = cm.Compartment("Ih", 10, infected=True), cm.Compartment("Iv", infected=True)
    flows = [cm.Infection(Sh, Ih, 1e-4 * Iv), cm.Infection(Sv, Iv, 3e-4 * Ih)]
    flows += [cm.Transition(Ih, Sh, 0.1), cm.Transition(Iv, Sv, 0.1)]
    model = cm.Model("m", flows, horizon=900)
    with pytest.warns(cm.ModelWarning, match="add up 'Ih' and 'Iv'"):
        cm.compare({"none": model})
    page = re.sub("<[^>]*>", " ", page_of(model, tmp_path))
    # At the endemic state, Ih = 1000 (R - 1) / (R + 3), with R = 15.
    assert re.search(r"Infected at the end\s+777\.8\s+Ih,", page)


def test_panels_of_the_same_strata_share_a_legend():
    figure = SIR.stratify(AGE).simulate().plot(strata="age")
    [legend] = figure.legends
    assert [text.get_text() for text in legend.texts] == ["young", "old"]
    assert [panel.get_title("left")[:2] for panel in figure.axes] == ["S:", "I:", "R:"]
    for panel in figure.axes:
        assert [x.get_color() for x in panel.lines] == [x.get_color() for x in legend.get_lines()]
