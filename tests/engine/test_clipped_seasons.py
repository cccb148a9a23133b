"""What clipping leaves of a wave is found, even if it is far briefer than a step."""

import numpy as np
import pytest

import compartmental as cm

TURN, HALF_WIDTH = 2 * np.pi / 365, 0.05
PHASE, EDGE = cm.Parameter("phase", 100), np.cos(TURN * HALF_WIDTH)
WAVES = {
    "crest": cm.cos(TURN * (cm.t - PHASE)),
    "trough": -cm.sin(TURN * (cm.t - PHASE) - np.pi / 2),
    "sum": cm.cos(TURN * cm.t) * cm.cos(TURN * PHASE) + cm.sin(TURN * cm.t) * cm.sin(TURN * PHASE),
}
PHASES = np.random.default_rng(0).uniform(1, 364, 3)
ONE_SEASON = 2 * (np.sin(TURN * HALF_WIDTH) / TURN - EDGE * HALF_WIDTH) / (1 - EDGE)


def seasonal(wave):
    rate = cm.maximum(0, WAVES[wave] - EDGE) / (1 - EDGE)
    return cm.Model("season", [cm.Outflow(cm.Compartment("X", 1), rate)])


@pytest.mark.parametrize("engine", ["compiled", "scipy"])
@pytest.mark.parametrize("wave", WAVES)
def test_a_run_finds_every_season(wave, engine):
    run = seasonal(wave).with_values(phase=PHASES[0]).simulate(730, engine=engine)
    assert run["X"][-1] == pytest.approx(np.exp(-2 * ONE_SEASON), rel=1e-6)


def test_a_sweep_finds_them_at_every_phase():
    swept = seasonal("sum").sweep({"phase": PHASES}, cm.Final("X"), until=730)
    assert np.ravel(swept.values) == pytest.approx(np.exp(-2 * ONE_SEASON), rel=1e-6)
