"""Peaks and integrals of ensembles, which are read jump by jump."""

import pickle

import numpy as np
import pytest
from scipy.integrate import quad

import compartmental as cm
from compartmental.analysis.runs import sampling


def epidemic(size):
    S, R = cm.Compartment("S", size), cm.Compartment("R")
    I = cm.Compartment("I", size // 50, infected=True)
    flows = [cm.Infection(S, I, 0.4 * I / size), cm.Transition(I, R, 0.1)]
    return cm.Model("sir", [*flows, cm.Observable("cost", 3 * cm.flux("S->I") + 2 * I)])


SMALL = epidemic(100)
DECAY = cm.Model("decay", [cm.Outflow(cm.Compartment("X", 1e8), 1.0)])


def test_exact_paths_are_read_between_the_output_times():
    ensemble = SMALL.sample(300, 80, points=3, seed=1)
    S, I, R = (ensemble[name] for name in "SIR")
    assert np.array_equal(ensemble.cumulative("S->I"), 100 - S)
    assert np.array_equal(ensemble.integral("I->R", after=40), R[:, 2] - R[:, 1])
    assert np.array_equal(ensemble.peak("S", after=40), [S[:, 1], np.full(300, 40)])
    assert (ensemble.peak("I").value >= I.max(axis=1)).all()
    assert ensemble.integral("cost") == pytest.approx(
        3 * (100 - S[:, 2]) + 2 * ensemble.integral("I"), rel=1e-12
    )
    # Recoveries less their integrated rate are a martingale, whose variance is their mean.
    gap = R[:, 2] - 0.1 * ensemble.integral("I")
    assert abs(gap.mean()) < 4 * np.sqrt(R[:, 2].mean() / 300)
    assert gap.var() == pytest.approx(R[:, 2].mean(), rel=0.3)


def test_the_peak_of_a_birth_and_death_process_follows_the_gamblers_ruin():
    X = cm.Compartment("X", 1)
    model = cm.Model("m", [cm.Inflow(X, 1.0 * X), cm.Outflow(X, 2.0)])
    peaks = model.sample(4000, 60, points=2, seed=0, keep=[]).peak("X").value
    for n in (2, 3, 5):
        chance = 1 / (2**n - 1)
        assert (peaks >= n).mean() == pytest.approx(chance, abs=4 * np.sqrt(chance / 4000))


@pytest.mark.parametrize("is_compiled", [True, False])
def test_leaps_are_counted_and_their_areas_are_unbiased(is_compiled, monkeypatch):
    if not is_compiled:
        monkeypatch.setattr(sampling, "_kernel", lambda *_: None)
    ensemble = DECAY.sample(8, 0.5, points=2, seed=2, method="tau")
    assert np.array_equal(ensemble.integral("X->"), 1e8 - ensemble["X"][:, -1])
    # A rule that took the start of each leap would be 0.75% high.
    assert ensemble.integral("X") == pytest.approx(1e8 * (1 - np.exp(-0.5)), rel=5e-4)
    assert ensemble.peak("X", after=0.25).value == pytest.approx(1e8 * np.exp(-0.25), rel=5e-4)


def test_a_formula_in_time_is_read_between_jumps_and_events():
    X, Y = cm.Compartment("X", 1), cm.Compartment("Y")
    wave = cm.Observable("wave", X * (2 + cm.sin(cm.t)) * cm.where(cm.t < 30.5, 1, 0))
    blocks = [cm.Transition(X, Y, 0.05), wave, cm.Event("last", at=50, set={Y: Y + 7})]
    ensemble = pickle.loads(pickle.dumps(cm.Model("m", blocks).sample(20, 50, points=2, seed=3)))
    lives = ensemble.integral("X")
    ends = lives.clip(max=30.5)
    expected = [quad(lambda t: 2 + np.sin(t), 0, end)[0] for end in ends]
    assert ensemble.integral("wave") == pytest.approx(expected, rel=1e-9)
    tops = 2 + np.sin(ends.clip(max=np.pi / 2))
    assert ensemble.peak("wave").value == pytest.approx(tops, rel=1e-5)
    assert np.array_equal(ensemble.peak("Y"), [7 + (lives < 50 - 1e-9), np.full(20, 50)])


def test_the_paths_are_the_same_with_triggers_shares_and_strata():
    I, S = SMALL["I"], SMALL["S"]
    cull = cm.Event("cull", when=I > 12, set={S: 0.77 * S})
    model = (SMALL + [cull, cm.Tally("seen", "S->I", 0.4)]).stratify(cm.Strata("x", ["a", "b"]))
    ensemble = model.sample(40, 60, points=4, seed=4)
    infected = ensemble["I"] + ensemble["R"]
    assert np.array_equal(ensemble.cumulative("S->I"), infected - infected[:, :1])


def test_the_exit_of_a_fixed_stay_is_counted():
    ensemble = SMALL.with_fixed_stay("I").sample(3, 12, points=2, seed=5)
    assert np.array_equal(ensemble.integral("I->R"), ensemble["R"][:, -1])
    with pytest.raises(cm.ModelError, match="depends on the past"):
        ensemble.peak("I->R")
