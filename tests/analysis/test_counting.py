"""What a name means in totals, cases and deaths. Any warning not asked for is an error."""

import numpy as np
import pytest

import compartmental as cm
from compartmental_plugins import Vaccination

pytestmark = pytest.mark.filterwarnings("error")

A, D = cm.Compartment("A", 1000), cm.Compartment("D")
COHORT = cm.Model("cohort", [cm.Transition(A, D, 0.2)], time_unit="years")
DEAD = 1000 * (1 - np.exp(-2))
died = cm.Tally("died", "A->D", initial=30)

S, I, R = cm.Compartment("S", 900), cm.Compartment("I", 100, infected=True), cm.Compartment("R")
N = S + I + R
SIR = cm.Model(
    "sir",
    [
        cm.Infection(S, I, 1.5 * I / N),
        cm.Transition(I, R, 0.5),
        cm.Inflow(S, 0.05 * N),
        [cm.Outflow(each, 0.05) for each in (S, I, R)],
        cm.Observable("well", 0.9 * S),
        cm.Observable("ill", 0.9 * (I + R)),
    ],
    time_unit="years",
)
LEAKY = Vaccination(0.3, efficacy=0.6, leaky=True)


def cell(model, column, **asked):
    return cm.compare({"a": model}, 10, points=2, engine="scipy", **asked).table[column].item()


def pair(base=SIR, added=lambda model: [], **asked):
    vaccinated = base.apply(LEAKY)
    scenarios = {"none": base, "vaccine": vaccinated + added(vaccinated)}
    return cm.compare(scenarios, 10, points=2, engine="scipy", **asked).table


@pytest.mark.parametrize(("dead", "share"), [(died, 1), (D, 1), (0.4 * died + 7, 0.4)])
def test_deaths_are_the_rise_of_a_running_total(dead, share):
    model = COHORT + cm.Observable("deaths", dead)
    assert cell(model, "deaths") == pytest.approx(share * DEAD, rel=1e-6)
    assert cell(model, "deaths", draws={"A": [500]}) == pytest.approx(share * DEAD / 2, rel=1e-6)


def test_replicates_count_the_rise_too():
    model = COHORT + cm.Observable("deaths", 0.4 * died)
    result = cm.compare({"a": model}, 1, replicates=5, seed=0, points=2)
    expected = 0.4 * result.runs["a"]["D"][:, -1]
    assert result.samples("deaths")["a"].to_numpy() == pytest.approx(expected)


def test_a_count_with_two_readings_warns_until_one_is_chosen():
    model = COHORT + cm.Observable("x", 0.1 * D)
    with pytest.warns(cm.ModelWarning, match="nothing leaves 'D'"):
        cell(model, "cases", cases="x")
    assert cell(model, "cases", cases=cm.Final("x")) == pytest.approx(0.1 * DEAD, rel=1e-6)
    rate = COHORT + cm.Observable("x", 0.1 * D, unit="cases per year")
    assert cell(rate, "cases", cases="x") == pytest.approx(1000 - DEAD / 2, rel=1e-6)
    with pytest.warns(cm.ModelWarning, match="'cull' adds to 'D'"):
        cell(COHORT + cm.Event("cull", at=1, set={A: 0, D: D + A}), "deaths", deaths="D")


def test_the_dead_in_a_sum_warn_unless_it_counts_heads():
    with pytest.warns(cm.ModelWarning, match="nothing leaves 'D'"):
        cell(COHORT + cm.Observable("x", 10 * D + 0.1 * A), "x", totals="x")
    assert cell(COHORT + cm.Observable("x", 2 * (A + D)), "x", totals="x") == pytest.approx(20_000)


def test_a_price_that_changes_does_not_reprice_the_past():
    price = cm.Parameter("price", 10)
    model = COHORT + price + cm.Event("generic", at=5, set={price: 5})
    for cost in price * died, cm.where(A > 500, 10, 5) * died:
        with pytest.raises(cm.ModelError, match="which changes"):
            cell(model + cm.Observable("cost", cost), "cost", totals="cost")
    found = cell(model + cm.Observable("cost", price * cm.flux("A->D")), "cost", totals="cost")
    assert found == pytest.approx(5 * DEAD + 5000 * (1 - np.exp(-1)))


@pytest.mark.parametrize(
    ("asked", "missed"),
    [
        ({"cases": "S->I"}, "V->I"),
        ({"deaths": ["S->", "I->", "R->"]}, "V->"),
        ({"totals": {"years": ["S", "I", "R"]}}, "V"),
        ({"totals": "well"}, "V"),
    ],
)
def test_names_that_miss_what_a_vaccine_adds_warn(asked, missed):
    with pytest.warns(cm.ModelWarning, match=f"leaves out '{missed}'"):
        pair(**asked)


def test_strata_and_fluxes_that_are_written_out_miss_it_too():
    with pytest.warns(cm.ModelWarning, match=r"leaves out 'V->I\[u\]'"):
        pair(SIR.stratify(cm.Strata("place", ["u", "v"])), cases="S->I[u]")
    written = SIR + cm.Observable("new", 1.5 * S * I / N)
    with pytest.warns(cm.ModelWarning) as said:
        pair(written, cases="new")
    assert any("leaves out 'V->I'" in str(x.message) for x in said)


def test_what_the_warning_says_to_write_is_right_and_quiet():
    table = pair(
        added=lambda model: cm.Observable("protected", 0.9 * model["V"]),
        deaths=["S->", "I->", "R->", "V->"],
        totals={
            "years": ["S", "I", "R", "V"],
            "qaly": ["well", "ill", "protected"],
            "all": ["S->I", "V->I"],
            "first": cm.Integral("S->I"),
        },
    )
    assert table[["deaths", "years", "qaly"]].to_numpy() == pytest.approx(
        np.array([[500, 10_000, 9000]] * 2)
    )
    assert table["all"].tolist() == pytest.approx(table["cases"].tolist())
    assert table.loc["vaccine", "first"] < 0.9 * table.loc["vaccine", "all"]


def test_a_cost_per_year_in_a_model_in_days_warns():
    price = cm.Parameter("price", 100, unit="per person per year")
    model = COHORT.with_details(time_unit="days")
    for unit in ("per year", None):
        with pytest.warns(cm.ModelWarning, match="per another unit of time.*/ 365.25"):
            cell(model + cm.Observable("cost", price * A, unit=unit), "cost", totals="cost")
    daily = model + cm.Observable("cost", price * A / 365)
    assert cell(daily, "cost", totals="cost") == pytest.approx(100 / 365 * DEAD / 0.2)


def test_a_burn_in_is_still_known_at_equilibrium_and_in_a_file(tmp_path):
    model = cm.Model("m", [cm.Inflow(A, 50), cm.Outflow(A, 0.2), cm.Tally("n", "A->")])
    settled = model.with_initial(model.simulate(100, engine="scipy")).at_equilibrium()
    settled.to_sbml(tmp_path / "m.xml")
    for each in settled, cm.load(tmp_path / "m.xml"):
        with pytest.warns(cm.ModelWarning, match="as an earlier run left it"):
            cell(each, "n", totals="n")
    assert cell(settled.with_initial(n=0), "n", totals="n") == pytest.approx(500)


def test_a_gain_that_is_taken_for_a_tie_warns():
    cost, qaly = cm.parameters(cost=0, qaly=6e8)
    model = COHORT + cost + qaly
    scenarios = {"a": model, "b": model.with_values(cost=100, qaly=6e8 + 50)}
    asked = {"totals": ["cost", "qaly"], "gained": "qaly", "engine": "scipy", "points": 2}
    with pytest.warns(cm.RunWarning, match="Only a tie keeps 'b'"):
        cm.compare(scenarios, 1, **asked).icer("cost", per="qaly")
    ratios = cm.compare(scenarios, 1, rtol=1e-12, **asked).icer("cost", per="qaly")
    assert ratios["b"] == pytest.approx(2, rel=1e-6)


def test_an_event_that_gives_no_number_in_a_model_with_delays_names_the_cause():
    event = cm.Event("e", at=2, set={D: cm.log(-cm.delayed(A, 1))})
    with pytest.raises(cm.SolverError, match="Event 'e' is undefined.*log"):
        (COHORT + event).simulate(3, engine="scipy")


def test_a_late_start_with_an_event_on_the_exit_of_a_fixed_stay():
    seen = cm.Compartment("seen")
    event = cm.Event("e", when=cm.flux("A->D") > 5, set={seen: 1})
    model = cm.Model("m", [cm.Inflow(A, 10), cm.Transition(A, D, 0.2), event]).with_initial(A=0)
    run = model.with_fixed_stay("A").simulate(times=[1, 5.9, 6.1], start=1, engine="scipy")
    assert run["seen"].tolist() == [0, 0, 1]
