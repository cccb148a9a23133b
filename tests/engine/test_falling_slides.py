"""A run stays on a threshold that falls by many orders of magnitude while it slides along it."""

import numpy as np
import pytest

import compartmental as cm

X, Y, W = cm.Compartment("X", 10), cm.Compartment("Y", 1), cm.Compartment("W", 1)
SPELLINGS = {
    "difference": 2 * X - 3 * Y > 0,
    "sides": X > 1.5 * Y,
    "scaled": (X - 1.5 * Y) / (1 + W) > 0,
    "clipped": cm.minimum(X - 1.5 * Y, 1) > 0,
    "squares": X**2 > 2.25 * Y**2,
    "time": 1.5 * cm.exp(-cm.t / 2) < X,
}
ARRIVAL = 2 * np.log(20 / 3)


def falling(condition, *more):
    """X slides on 1.5 Y, with the condition holding half of the time, and Y = exp(-t / 2)."""
    drain = cm.Outflow(X, cm.where(condition, cm.Parameter("k", 1), 0))
    return cm.Model("falling", [drain, cm.Outflow(Y, 0.5), cm.Outflow(W, 0.01), *more])


def close(expected):
    return pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("engine", ["compiled", "scipy"])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_the_run_stays_on_the_threshold(spelling, engine):
    run = falling(SPELLINGS[spelling]).simulate(100, engine=engine)
    assert run["X"][-1] == close(1.5 * np.exp(-50))


@pytest.mark.parametrize("engine", ["compiled", "scipy"])
def test_a_second_condition_holds_for_its_share_of_the_time(engine):
    clock = cm.Inflow(cm.Compartment("T"), cm.where(X / Y > 1.5, 1, 0))
    run = falling(SPELLINGS["difference"], clock).simulate(100, engine=engine)
    assert run["T"][-1] == close(ARRIVAL + (100 - ARRIVAL) / 2)


def test_every_point_of_a_sweep_stays_on_the_threshold():
    model = falling(SPELLINGS["difference"])
    swept = model.sweep({"k": [1, 2, 3]}, cm.Final("X"), until=100)
    assert np.ravel(swept.values) == close(1.5 * np.exp(-50))


@pytest.mark.parametrize("engine", ["compiled", "scipy"])
def test_a_threshold_may_fall_to_zero_and_rise_again(engine):
    level, x = 1 + cm.cos(cm.t), cm.Compartment("x", 3)
    model = cm.Model("wave", [cm.Inflow(x, cm.where(x > level, -2, 2))])
    assert model.simulate(20, engine=engine)["x"][-1] == close(1 + np.cos(20))
