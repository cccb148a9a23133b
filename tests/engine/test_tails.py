"""Far from its step, an S-shaped curve keeps its digits and has a slope."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import erfc, expit

import compartmental as cm
from compartmental.core import system_of
from compartmental.engine.compiled.program import Program
from compartmental.engine.discontinuities import Discontinuities
from compartmental.engine.fields import CORNERS
from compartmental.equations.derivatives import derivative_along
from compartmental.equations.evaluation import evaluate_arrays, point_function

t, k = cm.t, cm.Parameter("k", 3)


def window(x):
    return 2 * np.sinh(2) / (np.cosh(2 * x) + np.cosh(2))


TAILS = [
    (lambda x: 1 + cm.tanh(x), lambda x: 2 * expit(2 * x)),
    (lambda x: 1 - cm.tanh(x), lambda x: 2 * expit(-2 * x)),
    (lambda x: 0.5 + 0.5 * cm.tanh(x), lambda x: expit(2 * x)),
    (lambda x: k / 2 - cm.tanh(x) * k * 0.5, lambda x: 3 * expit(-2 * x)),
    (lambda x: 1 - (1 + cm.tanh(x)) / 2, lambda x: expit(-2 * x)),
    (lambda x: 1 - cm.tanh(x) ** 2, lambda x: np.cosh(x) ** -2),
    (lambda x: cm.tanh(x + 1) - cm.tanh(x - 1), window),
    (lambda x: cm.tanh(x + 1) + cm.tanh(1 - x), window),
    (lambda x: (1 + cm.tanh(x + 1)) - (1 + cm.tanh(x - 1)), window),
    (lambda x: 1 + cm.erf(x), lambda x: erfc(-x)),
    (lambda x: 1 - cm.erf(x), erfc),
    (lambda x: 1 - 1 / (1 + cm.exp(-2 * x)), lambda x: expit(-2 * x)),
    (lambda x: cm.log(1 + cm.tanh(1e-20 * x)), lambda x: 1e-20 * x),
]


def lowered(formula, of_state):
    """The formula on a tape, and the leaf that it is a function of."""
    X = cm.Compartment("X", 1)
    rate = formula(X if of_state else t)
    system = cm.Model("m", [cm.Inflow(X, rate), cm.Outflow(X, k)])._system
    [node] = system.lower([rate])
    return node, system.tape.state(0) if of_state else system.tape.time


@pytest.mark.parametrize("of_state", [False, True])
@pytest.mark.parametrize(("formula", "exact"), TAILS)
def test_a_tail_keeps_its_digits_however_it_is_written(formula, exact, of_state):
    node, _ = lowered(formula, of_state)
    x, at_point = np.linspace(-25, 25, 100), point_function([node])
    expected = pytest.approx(exact(x), rel=1e-11, abs=0)
    assert evaluate_arrays([node], x, [x], [3.0])[0] == expected
    assert np.array([at_point(each, [each], [3.0])[0] for each in x.tolist()]) == expected


@pytest.mark.parametrize("engine", ["compiled", "scipy"])
@pytest.mark.parametrize(("formula", "exact"), [TAILS[0], TAILS[9]])
def test_growth_from_the_tail_of_an_import(formula, exact, engine):
    X = cm.Compartment("X", 0)
    model = cm.Model("m", [cm.Inflow(X, formula(t - 20)), cm.Production(X, X, 14)])
    total = quad(lambda s: np.exp(14 * (15 - s)) * exact(s - 20), 0, 15, epsabs=0)[0]
    assert model.simulate(15, engine=engine)["X"][-1] == pytest.approx(total, rel=1e-4)


OVERFLOWING = [
    (lambda x: 1 / (1 + cm.exp(-x)), 200),
    (lambda x: (1 + cm.exp(-x)) ** -1, 200),
    (lambda x: 1 / (1 + 2**-x), 200),
    (lambda x: 1 / cm.cosh(x) ** 2, 2),
    (lambda x: cm.cosh(x) ** -2, 2),
    (lambda x: cm.exp(-x - cm.exp(-x)), 1),
]


@pytest.mark.parametrize("of_state", [False, True])
@pytest.mark.parametrize("formula", [formula for formula, _ in OVERFLOWING])
def test_a_term_that_overflows_leaves_the_slope_of_the_others(formula, of_state):
    node, leaf = lowered(lambda x: formula(x) + 7 * x, of_state)
    x = np.linspace(-1200, -300, 1801)
    [slope] = evaluate_arrays(derivative_along([node], {leaf: node.tape.one}), x, [x], [3.0])
    assert (slope == 7).all()


@pytest.mark.parametrize(("formula", "area"), OVERFLOWING[::5])
def test_the_compiled_engine_reaches_a_distant_step(formula, area):
    model = cm.Model("m", [cm.Outflow(cm.Compartment("X", 1), formula(t - 800) / area)])
    assert model.simulate(1000, engine="compiled")["X"][-1] == pytest.approx(np.exp(-1), rel=1e-5)


def test_refining_changes_no_random_formula_by_more_than_rounding():
    x = np.linspace(-9, 9, 60)

    def formula(rng, lib, x, depth):
        if not depth:
            line = rng.choice([-1, 1, 2]) * x + rng.integers(3)
            return lib.tanh(line) if rng.random() < 0.7 else 1 / (1 + lib.exp(line))
        a, b = (formula(rng, lib, x, rng.integers(depth)) for _ in range(2))
        return [1 - a, 1 + a, a - b, a + b, a * b, 1 - a**2, a / (1 + b * b)][rng.integers(7)]

    for seed in range(60):
        node, _ = lowered(lambda x, s=seed: formula(np.random.default_rng(s), cm, x, 4), seed % 2)
        expected = formula(np.random.default_rng(seed), np, x, 4)
        assert evaluate_arrays([node], x, [x], [3.0])[0] == pytest.approx(expected, abs=1e-13)


def test_a_guard_against_overflow_is_no_corner():
    X = cm.Compartment("X", 1)
    model = cm.Model("step", [cm.Outflow(X, 1 / (1 + cm.exp(800 - cm.t - X)))])
    program = Program(system_of(model).cached(Discontinuities).regime().field, [])
    assert program.operations.isdisjoint(CORNERS)
