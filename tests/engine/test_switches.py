"""Conditions on the state and on time, in the equations and in outputs alone."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import I, S, model_of, sir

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
