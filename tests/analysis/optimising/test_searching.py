"""Narrow valleys, jumps, and names that are easy to get wrong, against closed forms."""

import math

import pytest

import compartmental as cm
from compartmental.analysis.optimising import choices, search
from compartmental_plugins import Vaccination

X, COST = cm.Compartment("X", 1.0), cm.Compartment("cost")
U, DAY = cm.parameters(u=0.1, day=10.0)
DECAY = cm.Model("decay", [cm.Outflow(X, U)])
SIR = cm.load("sir")


@pytest.fixture
def small_screen(monkeypatch):
    monkeypatch.setattr(search, "_IN_LANES", 256)


@pytest.mark.parametrize("given", [{"scale": {"u": [1, 2]}}, {"values": {"u": [U, 2 * U]}}])
def test_a_control_of_one_stratum_that_is_a_multiple(given):
    model = DECAY.stratify(cm.Strata("age", ["y", "o"], shares=[0.5, 0.5], **given))
    over = {"u[o]": cm.Control(0, 3, [0, 1])}
    best = model.optimise(cm.Final("X"), over, until=2, starts=1)
    assert list(best.values["u[o]"]) == [3]
    assert best.value == pytest.approx((math.exp(-0.2) + math.exp(-3.2)) / 2, rel=1e-6)
    with pytest.raises(cm.ModelError, match=r"already changes in time.*with_values"):
        best.model.optimise(cm.Final("X"), over, until=2)


def test_a_brief_window_in_long_bounds():
    """A pulse of 2 days helps only where it overlaps an exposure of 2 days."""
    exposed, shielded = ((cm.t >= x) & (cm.t < x + 2) for x in (cm.Parameter("at", 700.0), DAY))
    rate = cm.where(exposed, 1, 0) * cm.where(shielded, 0.25, 1)
    model, cost = cm.Model("window", [cm.Inflow(COST, rate)]), cm.Final("cost")
    best = model.optimise(cost, {"day": (0, 1500)}, subject_to={cost: 1}, until=1500, starts=1)
    assert best.values["day"] == pytest.approx(700, abs=1e-3)
    assert best.value == pytest.approx(0.5, abs=1e-3)


def test_the_day_just_after_another_event(small_screen):
    events = [cm.Event("return", at=400, set={X: 1}), cm.Event("cull", at=DAY, set={X: 0.2 * X})]
    model = cm.Model("cull", [cm.Outflow(X, 1.0), events])
    best = model.optimise(cm.Integral("X", after=400), {"day": (0, 730)}, until=730, starts=1)
    assert best.value == pytest.approx(0.2, rel=1e-4)


def test_a_budget_that_counts_rounds(small_screen):
    """Four rounds are paid for, so the fifth must fall just after the end."""
    rounds = cm.Event("round", at=0, every=DAY, set={X: 0, COST: COST + 1})
    model, limit = cm.Model("rounds", [cm.Inflow(X, 1.0), rounds]), {cm.Final("cost"): 4.5}
    best = model.optimise(cm.Integral("X"), {"day": (5, 90)}, subject_to=limit, until=100, starts=1)
    assert best.values["day"] == pytest.approx(25, abs=1e-2)
    assert best.value == pytest.approx(4 * 25**2 / 2, rel=1e-6)


def test_a_control_whose_benefit_comes_in_a_step():
    model = cm.Model("tiers", [cm.Inflow(COST, 1 + U**2 - cm.floor(U + 0.4))])
    with pytest.warns(cm.RunWarning, match="measures jump"):
        best = model.optimise(cm.Final("cost"), {"u": cm.Control(0, 1, 3)}, until=3, starts=1)
    assert best.value == pytest.approx(3 * 0.6**2, rel=1e-3)


def test_a_step_beyond_the_bounds_is_no_cause_for_doubt():
    model = cm.Model("guarded", [cm.Inflow(COST, cm.where(U > 0, U + 1 / U, 0))])
    best = model.optimise(cm.Final("cost"), {"u": cm.Control(0.5, 3, 3)}, until=1, starts=1)
    assert (best.value, best.warnings) == (pytest.approx(2), [])


def test_a_penalty_that_an_event_sets_off(small_screen):
    """To stay below 2 until the end, the growth of 1 - u may be at most log 2."""
    penalty = cm.Event("full", when=X > 2, set={COST: COST + 1})
    model = cm.Model("full", [cm.Inflow(X, (1 - U) * X), cm.Inflow(COST, U), penalty])
    best = model.optimise(cm.Final("cost"), {"u": (0, 1)}, until=1, starts=1)
    assert best.value == pytest.approx(1 - math.log(2), rel=1e-4)


def test_settings_that_were_left_out(small_screen):
    model = cm.Model("born", [cm.Inflow(cm.Compartment("S"), 1.0)])
    over = {"Vaccination.at_birth": (0, 0.8)}
    best = model.apply(Vaccination(0.0)).optimise(cm.Final("S"), over, until=1, starts=1)
    assert best.value == pytest.approx(0.2)
    aged = cm.Model("still", [cm.Outflow(cm.Compartment("S", 2.0), U)]).stratify(
        cm.Strata("age", ["y", "o"], shares=[0.5, 0.5])
    )
    over = {"Vaccination.rate[o]": (0, 2)}
    best = aged.apply(Vaccination({"y": 1})).optimise(cm.Final("S"), over, until=1, starts=1)
    assert best.value == pytest.approx(math.exp(-1.1) + math.exp(-2.1), rel=1e-6)
    with pytest.raises(cm.ModelError, match="was not given by stratum"):
        aged.apply(Vaccination(doses=0.1)).optimise(
            cm.Final("S"), {"Vaccination.doses[o]": (0, 1)}, until=1
        )


def test_a_flow_that_a_leaky_vaccine_copies(small_screen):
    model, over = SIR.apply(Vaccination(U, 0.0, leaky=True)), {"u": (0, 1)}
    with pytest.warns(cm.ModelWarning, match=r"leaves out 'V->I'.*\['S->I', 'V->I'\]"):
        model.optimise(cm.Integral("S->I"), over, until=1, starts=1)
    model += cm.Tally("total", ["S->I", "V->I"])
    assert cm.Final("total")(model, 9) == pytest.approx(cm.Integral("S->I")(SIR, 9), rel=1e-6)


def test_a_second_control_says_what_to_write():
    model = DECAY.replace("u", cm.Piecewise("u", [1], [1, 2]))
    with pytest.raises(cm.ModelError, match=r"already changes in time.*replace\('u'"):
        model.optimise(cm.Final("X"), {"u": cm.Control(0, 1)}, until=2)
    assert model.replace("u", cm.Parameter("u", 0.1)).values == DECAY.values


def test_a_course_that_an_edit_loses_is_refused(monkeypatch):
    monkeypatch.setattr(choices, "with_course", lambda m, *_: m + cm.Piecewise("c", [1], [1, 2]))
    with pytest.raises(cm.ModelError, match="would not reach the equations"):
        DECAY.optimise(cm.Final("X"), {"u": cm.Control(0, 1)}, until=2)


@pytest.mark.parametrize("rate", [0.1, 1e4])
def test_a_discounted_objective(rate):
    model = DECAY + cm.Observable("worth", cm.exp(-rate * cm.t) * X)
    expected = -math.expm1(-40 * (rate + 0.1)) / (rate + 0.1)
    assert cm.Integral("worth")(model, 40) == pytest.approx(expected, rel=1e-7)
