"""Elasticities and fits by exact sensitivities, and the function that samplers call."""

import math

import numpy as np
import pytest
from support import model_of, sir

import compartmental as cm
from compartmental.analysis.fitting import likelihood, projecting
from compartmental.analysis.fitting.noise import NOISES, Binomial
from compartmental.analysis.sweeps import local_sensitivity
from compartmental.engine.trajectory import make_request
from compartmental.gradients import Gradients

X, Y = cm.Compartment("X", 400), cm.Compartment("Y")
k, start, level = cm.parameters(k=0.1, start=3.5, level=250)


@pytest.fixture
def no_differences(monkeypatch):
    monkeypatch.setattr(local_sensitivity, "_slope_at_zero", None)
    for module in (likelihood, projecting):
        monkeypatch.setattr(module, "differences", None)


def test_elasticities_of_an_epidemics_peak(no_differences):
    # The peak is N - c (1 + log(S0 / c)), with c = N gamma / beta.
    c = 1000 / 3
    slope = c * math.log(990 / c) / (1000 - c * (1 + math.log(990 / c)))
    found = sir().elasticities(cm.Peak("I"), until=100)
    assert found == pytest.approx({"beta": slope, "gamma": -slope}, rel=1e-8)


@pytest.mark.parametrize("after", [None, 1])
def test_elasticities_where_a_jump_moves(no_differences, after):
    """X grows until `start`, and is then halved and stays so."""
    growth = cm.Inflow(X, cm.where(cm.t < start, k * X, 0))
    model = model_of(growth, cm.Event("cull", at=start, set={X: X / 2}))
    for measure in (cm.Peak("X", after=after), cm.Final("X")):
        found = model.elasticities(measure, until=10)
        assert found == pytest.approx({"k": 0.35, "start": 0.35}, rel=1e-8)
    top, first = math.exp(0.35), math.exp(0.1 * (after or 0))
    area = 10 * (top - first) + 3.25 * top
    by_k = (3.5 - 10) * top - ((after or 0) - 10) * first + 3.25 * 0.35 * top
    expected = {"k": by_k / area, "start": 3.5 * top * (0.5 + 0.325) / area}
    found = model.elasticities(cm.Integral("X", after=after), until=10)
    assert found == pytest.approx(expected, rel=1e-8)


def test_elasticities_take_differences_where_slopes_would_miss_a_jump():
    above = cm.Observable("above", cm.where(level < X, 1, 0))
    capped = cm.Observable("capped", cm.minimum(X, Y))
    model = model_of(cm.Transition(X, Y, k), above, capped)
    found = model.elasticities(cm.Integral("above"), until=10)
    assert found == pytest.approx({"k": -1, "level": -1 / math.log(1.6)})
    assert model.elasticities(cm.Peak("capped"), ["k"], until=10)["k"] == pytest.approx(0, abs=1e-6)


def test_a_fit_finds_the_time_of_a_change(no_differences):
    model = model_of(cm.Transition(X, Y, cm.where(cm.t < start, 0, k)))
    times = np.arange(1.0, 13)
    counts = -np.diff(400 * np.exp(-0.2 * (np.append(0, times) - 4.3).clip(0)))
    fit = model.fit(
        {"t": times, "y": counts}, time="t", observe={"y": "X->Y"}, free=["k", "start"], starts=1
    )
    assert fit.values == pytest.approx({"k": 0.2, "start": 4.3}, rel=1e-6)


@pytest.mark.parametrize("noise", [*NOISES.values(), Binomial(np.full(4, 60.0))])
def test_slopes_of_residuals(noise):
    data = np.array([1.0, 3.0, 40.0, 7.0])
    mean = np.array([0.5, 3.0, 55.0, 6.0])
    up, down = (noise.residuals(mean + h, data, 4.0) for h in (1e-4, -1e-4))
    assert noise.slopes(mean, data, 4.0) == pytest.approx((up - down) / 2e-4, rel=1e-6)


def test_outputs_and_their_jacobian_for_any_values():
    times = np.array([0.0, 2.0, 5.0])
    request = make_request(None, times, engine="scipy")
    gradients = Gradients(model_of(cm.Transition(X, Y, k)), ["k", "X"], ["X", "X->Y"], request)
    for rate, first in ((0.3, 50.0), (0.0, 7.0)):
        values, slopes, _ = gradients(np.array([rate, first]))
        x = first * np.exp(-rate * times)
        assert values == pytest.approx(np.array([x, rate * x]))
        expected = [[-times * x, x / first], [(1 - rate * times) * x, rate * x / first]]
        assert slopes == pytest.approx(np.array(expected))


def test_names_that_overlap_are_refused():
    model = model_of(cm.Outflow(X, k)).stratify(cm.Strata("age", ["a", "b"], shares=[0.5, 0.5]))
    with pytest.raises(cm.ModelError, match="part of another"):
        Gradients(model, ["X", "X[a]"], ["X"], make_request(1))
