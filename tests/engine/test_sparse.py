"""Rodas5P over tables, and kernels that have not been optimised."""

import math
from itertools import pairwise, product

import numpy as np
import pytest
from hypothesis import given, settings
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import error, flow_graphs, model_of, sir

import compartmental as cm
from compartmental.blocks.expressions import apply
from compartmental.blocks.function_table import FUNCTIONS
from compartmental.engine.compiled import back_ends, jit, machines
from compartmental.engine.compiled.elementary import UNSUPPORTED
from compartmental.engine.compiled.sparse_tables import OPERATIONS
from compartmental.engine.discontinuities import Discontinuities
from compartmental.equations.evaluation import ARRAY_MEANING

X, Y = cm.Compartment("X", 1), cm.Compartment("Y", signed=True)


def chain(length):
    """Flows that only make a model larger."""
    links = [cm.Compartment(f"link{at}", 1) for at in range(length + 1)]
    return [cm.Transition(a, b, 0.1) for a, b in pairwise(links)]


_FAST, _SLOW = cm.Compartment("fast", 2), cm.Compartment("slow", 1e6)
MIDDLING = chain(45)
LARGE_AND_STIFF = [*chain(160), cm.Transition(_FAST, _SLOW, 1e6), cm.Transition(_SLOW, _FAST, 1)]


def machine_of(model):
    return model._system.cached(Discontinuities).regime().field.machine


def tabled(model, *args, **options):
    model += MIDDLING
    run = model.simulate(*args, engine="compiled", **options)
    assert machine_of(model).is_tabled
    return run


@pytest.mark.parametrize(
    ("size", "methods"), [(40, ["Rodas5P"]), (170, ["Tsit5", "Rodas5P"])], ids=["middling", "large"]
)
def test_stiff_linear_networks_follow_the_matrix_exponential(size, methods):
    random, matrix, flows = np.random.default_rng(size), np.zeros((size, size)), []
    boxes = [cm.Compartment(f"x{at}", float(random.integers(2))) for at in range(size)]
    for source in range(size):
        for target in (source + random.choice([-9, -2, -1, 1, 2, 3], 2, replace=False)) % size:
            rate = 10 ** random.uniform(-1, 4)
            matrix[[target, source], source] += rate, -rate
            flows.append(cm.Transition(boxes[source], boxes[target], rate))
    run = cm.Model("network", [*boxes, *flows]).simulate(20, points=5)
    exact = np.array([expm(matrix * t) @ run.states[0] for t in run.t])
    assert run.methods == methods
    assert run.states == pytest.approx(exact, rel=1e-6, abs=1e-12)


@settings(max_examples=3)
@given(flow_graphs())
def test_tables_agree_with_scipy_on_random_models(model):
    run, expected = tabled(model, 3), model.simulate(3, engine="scipy")
    for name in model.compartments:
        assert error([run[name]], [expected[name]]) < 2e-6


def test_totals_stay_out_of_the_jacobian_of_a_stiff_stratified_model():
    S, E = cm.Compartment("S", 990), cm.Compartment("E", infected=True)
    I, R = cm.Compartment("I", 10, infected=True), cm.Compartment("R")
    force = 0.5 * (1 + 0.3 * cm.sin(cm.t)) * I / (S + E + I + R)
    flows = [cm.Infection(S, E, force), cm.Transition(E, I, 1e5), cm.Transition(I, R, 0.2)]
    model = cm.Model("fast", [S, E, I, R, *flows]).stratify(cm.Strata("group", range(60)))

    def rates(t, y):
        cases = 0.5 * (1 + 0.3 * math.sin(t)) * y[0] * y[2] / y.sum()
        return [-cases, cases - 1e5 * y[1], 1e5 * y[1] - 0.2 * y[2], 0.2 * y[2]]

    run = model.simulate(40, points=21)
    exact = solve_ivp(rates, (0, 40), [990, 0, 10, 0], "LSODA", run.t, rtol=1e-11, atol=1e-14).y
    assert run.methods == ["Tsit5", "Rodas5P"]
    assert error([run[name] for name in "SEIR"], exact) < 1e-6
    assert machine_of(model).tables.cost < 240**2


def test_every_function_in_the_tables():
    x = 0.2 + 0.5 * X
    rates = [apply(op, x) for op in (*FUNCTIONS, "abs") if op != "floor"]
    rates += [x**2.5, x * X * cm.t * (1 + X) * (2 + X), 1 - cm.exp(-1e-9 * X), cm.log(1 + 1e-9 * X)]
    rates += [cm.minimum(x, 0.5) + cm.maximum(x, 0.4)]
    sums = [cm.Compartment(f"sum{at}", signed=True) for at in range(len(rates))]
    model = model_of(cm.Outflow(X, 1), list(map(cm.Inflow, sums, rates)))
    run, expected = tabled(model, 2), model.simulate(2, engine="scipy")
    for each in sums:
        assert run[each][-1] == pytest.approx(expected[each][-1], rel=1e-6, abs=0)
    in_sums = {"add", "neg"}
    static_or_delayed = {"transits", "entry", "tagged", "past", "recall", "recall_slope"}
    listed = {op for op, _ in OPERATIONS} | in_sums | static_or_delayed | set(UNSUPPORTED)
    assert set(ARRAY_MEANING) <= listed


@pytest.mark.parametrize("padding", [MIDDLING, LARGE_AND_STIFF], ids=["middling", "large"])
def test_a_deep_trough_stays_right_in_proportion(padding):
    run = model_of(cm.Flow({X: 1}, {}, 40 * (5 - cm.t) * X), padding).simulate(10, points=11)
    assert run.methods[-1] == "Rodas5P"
    exact = np.exp(-40 * (5 * run.t - run.t**2 / 2))
    assert run[X] == pytest.approx(exact, rel=1e-4, abs=0)
    assert run.peak(X, after=1).value == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize("padding", [MIDDLING, LARGE_AND_STIFF], ids=["middling", "large"])
def test_triggers_and_switches(padding):
    refill = cm.Event("refill", when=X <= 0.5, set={X: 1})
    model = model_of(cm.Outflow(X, 1), refill, cm.Inflow(Y, cm.where(X > 0.8, 1, 0)), padding)
    run = model.simulate(5, points=11)
    assert run.methods[-1] == "Rodas5P"
    laps, since = np.divmod(run.t, math.log(2))
    assert run[X] == pytest.approx(np.exp(-since), rel=1e-6)
    assert run[Y] == pytest.approx(laps * math.log(1.25) + since.clip(0, math.log(1.25)), rel=1e-6)


@pytest.mark.parametrize("padding", [[], MIDDLING], ids=["small", "middling"])
def test_a_gain_that_is_mostly_rounding_does_not_stall_the_run(padding, monkeypatch):
    """At dawn and at dusk, the light is the difference of two nearly equal numbers."""
    Z, light = cm.Compartment("Z"), 4e6 + 4e6 * cm.sin(cm.t + 1.5 * math.pi)
    monkeypatch.setattr("compartmental.engine.compiled.transcript.MOST_STEPS", 20_000)
    monkeypatch.setattr("compartmental.engine.compiled.stepper.MOST_STEPS", 20_000)
    model = model_of(cm.Inflow(Z, light), cm.Outflow(Z, 4e7), padding)
    run = model.simulate(times=[1, 3, 7], engine="compiled")
    assert run[Z] == pytest.approx(0.1 * (1 - np.cos(run.t) - np.sin(run.t) / 4e7), rel=1e-6)


@pytest.mark.parametrize("padding", [[], MIDDLING], ids=["small", "middling"])
def test_a_compartment_in_fast_balance_is_right_between_steps(padding):
    k, Z = cm.Parameter("k", 1), cm.Compartment("Z", 0.1)
    model = model_of(cm.Inflow(Z, k * (0.2 + 0.1 * cm.sin(cm.t))), cm.Outflow(Z, k), padding)
    for rate in 10.0 ** np.arange(1, 10):
        run = model.with_values(k=rate).simulate(20)
        exact = 0.2 + 0.1 * (rate**2 * np.sin(run.t) - rate * np.cos(run.t)) / (rate**2 + 1)
        assert run[Z] == pytest.approx(exact + (0.1 - exact[0]) * np.exp(-rate * run.t), rel=1e-6)


def test_scipy_takes_a_stiff_model_whose_factors_are_too_dense(monkeypatch):
    monkeypatch.setattr(machines, "_MOST_FACTORING", 10)
    run = model_of(cm.Outflow(X, 1), cm.Inflow(Y, 1e7 * (X - Y)), chain(160)).simulate(times=[1])
    assert run.methods == ["Tsit5", "BDF"]
    assert run[Y] == pytest.approx(math.exp(-1) / (1 - 1e-7), rel=1e-6)


@pytest.mark.parametrize(
    ("padding", "first_effort"),
    [([], jit.Effort.NONE), *product([MIDDLING, chain(160)], [jit.Effort.NONE, jit.Effort.INNER])],
    ids=["small", "middling", "middling and laden", "large", "large and laden"],
)
def test_the_optimiser_comes_third_and_changes_no_bit(padding, first_effort, tmp_path, monkeypatch):
    monkeypatch.setattr(machines, "_LADEN", 0 if first_effort else math.inf)
    monkeypatch.setenv("COMPARTMENTAL_CACHE", str(tmp_path))
    monkeypatch.setattr(jit, "_loaded", type(jit._loaded)())
    monkeypatch.setattr(jit, "_PATIENCE", math.inf)
    build, levels = back_ends.compiled, []
    monkeypatch.setattr(back_ends, "compiled", lambda *x: levels.append(x[1]) or build(*x))
    model = sir().scale("S->I", 1 + 0.3 * cm.cos(cm.t) * cm.exp(-cm.t / 99)) + padding
    first = model.simulate(2000).states
    model.with_values(beta=0.4).simulate(10)
    assert levels == [first_effort]
    assert (model.simulate(2000).states == first).all()
    assert levels == [first_effort, jit.Effort.ALL]


def test_models_of_any_size_share_one_kernel(monkeypatch):
    tabled(sir(), 1)
    monkeypatch.setattr(back_ends, "compiled", None)
    monkeypatch.setattr(jit, "_PATIENCE", math.inf)
    for function in jit._loaded.values():
        monkeypatch.setattr(function, "patience", function.patience and math.inf)
    run = model_of(cm.Flow({X: 1}, {}, X * X), chain(90)).simulate(times=[3])
    assert run[X] == pytest.approx(0.25, rel=1e-6)
