"""Conditions on the state and on time, in the equations and in outputs alone."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import I, R, S, model_of, sir

import compartmental as cm


@pytest.mark.parametrize("rtol", [None, 1e-5])
def test_a_threshold_control_holds_until_herd_immunity_and_lets_go(rtol):
    """The level is held until S = N / R0. The first integral of SIR then gives the last S."""
    cut, level = cm.parameters(cut=0.5, level=50)
    model = sir().with_initial(S=9990).scale("S->I", cm.where(level < I, cut, 1))
    random = np.random.default_rng(0)
    for _ in range(12):
        r0, held = random.uniform(1.6, 3), random.uniform(50, 400)
        values = {"beta": 0.1 * r0, "cut": random.uniform(0, 1 / r0), "level": held}
        turn = 1e4 / r0
        last = brentq(lambda s, a=turn, b=held: s - a * np.log(s / a) - a - b, 1, turn)
        run = model.with_values(values).simulate(20_000, rtol=rtol, engine="compiled")
        assert run["S"][-1] == pytest.approx(last, rel=1e-4)
        assert run.peak("I").value == pytest.approx(held, rel=1e-4)


WAVE = cm.cos(2 * np.pi * cm.t / 365)


@pytest.mark.parametrize(
    ("season", "share"),
    [
        (cm.where(WAVE < -0.9, 1, 0), np.arccos(0.9) / np.pi),
        (cm.where(WAVE < -0.9999, 1, 0), np.arccos(0.9999) / np.pi),
        (cm.where((WAVE > 0) & (WAVE < 0.01), 1, 0), np.arcsin(0.01) / np.pi),
        (cm.maximum(0, -WAVE - 0.99), (np.sqrt(1 - 0.99**2) - 0.99 * np.arccos(0.99)) / np.pi),
        (cm.exp(-((cm.t - 5000) ** 2)), np.sqrt(np.pi) / 7300),
        (cm.where(cm.where(WAVE < -0.99, cm.t, 0) > 3650, 1, 0), np.arccos(0.99) / np.pi / 2),
    ],
    ids=["season", "brief", "window", "clipped", "bump", "nested"],
)
def test_an_integral_misses_no_season_while_the_state_rests(season, share, engine):
    flows = [cm.Infection(S, I, 3e-4 * I), cm.Transition(I, S, 0.1)]
    model = model_of(flows, cm.Observable("seen", season * I))
    run = model.with_initial(S=1000 / 3, I=2000 / 3).simulate(7300, engine=engine)
    assert run.integral("seen") == pytest.approx(2000 / 3 * 7300 * share, rel=1e-6)
    assert run.peak("seen").value > 6


def test_an_integral_finds_a_narrow_window_in_the_state(engine):
    x = cm.Compartment("x")
    model = model_of(
        cm.Inflow(x, 2), cm.Observable("inside", cm.where((x > 700) & (x < 701), 1, 0))
    )
    assert model.simulate(1e4, engine=engine).integral("inside") == pytest.approx(0.5)


def locked_down(*extra):
    beta = cm.Parameter("beta", 0.3)
    flows = [cm.Infection(S, I, cm.where(I > 500, 0.05, beta) * I / 1e4), cm.Transition(I, R, 0.1)]
    return model_of(flows, *extra).with_initial(S=9990)


def slide():
    """S as I reaches 500, and how long I is held there: until S = 1e4 / 3, at 50 cases a day."""
    turn = 1e4 / 3
    first = brentq(lambda s: 1e4 - s + turn * np.log(s / 9990) - 500, turn, 9990)
    return first, (first - turn) / 50


@pytest.mark.parametrize(
    "spelling",
    [I / 1e4 > 0.05, 500 - I < 0, cm.log10(I) > np.log10(500), I / (S + I + R) > 0.05],
    ids=str,
)
def test_a_slide_shares_its_time_alike_in_any_spelling_of_its_level(spelling, engine):
    first, length = slide()
    # The mean of beta is 1000 / S, and S falls in a straight line.
    mean_beta = 1000 * np.log(3e-4 * first) / (50 * length)
    days, on = length * (0.3 - mean_beta) / 0.25, cm.where(spelling, 1, 0)
    counted = locked_down(cm.Inflow(cm.Compartment("D"), on)).simulate(400, engine=engine)
    assert counted["D"][-1] == pytest.approx(days, rel=1e-6)
    seen = locked_down(cm.Observable("on", on)).simulate(400, engine=engine)
    assert seen.integral("on") == pytest.approx(days, rel=1e-6)


@pytest.mark.parametrize("below", [I < 500, I / 1e4 < 0.05], ids=str)
def test_the_end_of_a_slide_sets_off_an_event(below, engine):
    left = cm.Parameter("left", 0)
    run = locked_down(cm.Event("end", when=below, set={left: S})).simulate(400, engine=engine)
    assert run["left"][-1] == pytest.approx(1e4 / 3, rel=1e-5)


@pytest.mark.parametrize(
    ("bump", "area"),
    [
        (cm.maximum(0, 1 - (cm.t - 50) ** 2), 4 / 3),
        (cm.maximum(0, (cm.t - 49) * (51 - cm.t)), 4 / 3),
        (cm.exp(-((cm.t - 500.3) ** 2)), np.sqrt(np.pi)),
    ],
    ids=["square", "product", "bell"],
)
def test_a_brief_campaign_in_a_long_run_is_not_stepped_over(bump, area, engine):
    model = model_of(cm.Inflow(cm.Compartment("Y"), cm.Parameter("h", 1) * bump))
    assert model.simulate(40_000, engine=engine)["Y"][-1] == pytest.approx(area, rel=1e-6)
    swept = model.sweep({"h": [1]}, cm.Integral("->Y"), until=40_000)
    assert swept.values == pytest.approx([area], rel=1e-6)
