"""The slopes that the search uses, against differences of hand-written SciPy."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental.analysis.optimising.choices import Choices
from compartmental.analysis.optimising.measuring import Measurer
from compartmental.engine.trajectory import make_request

POINT = np.array([0.3, 0.6, 0.2, 0.5])


def by_hand(point, threshold):
    """Three pieces of u, then gamma. On day 25 a share u of S is infected at once."""
    *pieces, gamma = point * [0.1, 0.1, 0.1, 0.2]
    state, top = np.array([990.0, 10, 0]), 0.0
    for (low, high), u in zip(pairwise([0, 10, 20, 25, 30]), [*pieces, pieces[2]], strict=True):

        def rates(_, y, u=u, counts=low >= 10):
            infections = 3e-4 * y[0] * y[1] * (0.9 if y[1] > threshold else 1)
            return [-infections - u * y[0], infections - gamma * y[1], counts * u * y[0]]

        if low == 25:
            state = state + u * state[0] * np.array([-1, 1, 0])
        found = solve_ivp(
            rates,
            (low, high),
            state,
            "DOP853",
            rtol=1e-11,
            atol=1e-11,
            events=lambda *x: rates(*x)[1],
        )
        state, top = found.y[:, -1], max(top, *found.y[1], *[y[1] for y in found.y_events[0]])
    return np.array([state[2], state[0], top])


@pytest.mark.parametrize(("threshold", "runs", "error"), [(np.inf, 1, 1e-6), (30, 6, 1e-3)])
def test_slopes_are_exact_unless_a_condition_on_the_state_switches(threshold, runs, error):
    sir, u = cm.load("sir"), cm.Parameter("u", 0.0)
    S, I = sir["S"], sir["I"]
    model = sir + [
        cm.Transition(S, sir["R"], u),
        cm.Event("gathering", at=25, set={S: S - u * S, I: I + u * S}),
    ]
    if threshold < np.inf:
        model = model.scale("S->I", cm.where(threshold < I, 0.9, 1))
    request = make_request(30)
    choices = Choices(model, {"u": cm.Control(0, 0.1, 3), "gamma": (0, 0.2)}, request)
    measures = [cm.Integral("S->R", after=10), cm.Final("S"), cm.Peak("I")]
    measurer = Measurer(choices, measures, request)
    rows, slopes = measurer.rows(POINT), measurer.slopes(POINT, range(3))
    steps = 1e-4 * np.eye(4)
    expected = [
        (by_hand(POINT + x, threshold) - by_hand(POINT - x, threshold)) / 2e-4 for x in steps
    ]
    assert [x.max() for x in rows] == pytest.approx(by_hand(POINT, threshold), rel=1e-7)
    found = np.array([table[x.argmax()] for x, table in zip(rows, slopes, strict=True)])
    assert pytest.approx(np.array(expected), rel=error) == found.T
    assert measurer.count == runs
