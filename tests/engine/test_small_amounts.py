"""A compartment is right in proportion however far it falls, by every way of solving."""

import gc
import itertools
import math
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.integrate import quad, solve_ivp
from scipy.linalg import expm
from scipy.special import lambertw
from support import model_of

import compartmental as cm

PADDING = [cm.Inflow(cm.Compartment(f"pad{at}", 1), 0.1) for at in range(160)]
X = cm.Compartment("X", 1)


@pytest.fixture(params=["Rodas5P", "Tsit5", "LSODA", "DOP853"])
def solve(request):
    padding = PADDING if request.param in ("Tsit5", "DOP853") else []
    engine = "scipy" if request.param in ("LSODA", "DOP853") else "compiled"
    return lambda model, *args, **options: (model + padding if padding else model).simulate(
        *args, engine=engine, **options
    )


def relative(expected, tolerance=1e-4):
    return pytest.approx(expected, rel=tolerance, abs=0)


def sirs(n=6e7, waning=1 / 1095):
    S, R = cm.Compartment("S", n - 10), cm.Compartment("R")
    I = cm.Compartment("I", 10, infected=True)
    force = cm.Parameter("beta", 0.6) * I / n
    flows = [cm.Infection(S, I, force), cm.Transition(I, R, 0.2), cm.Transition(R, S, waning)]
    return model_of(flows)


def sirs_by_logarithm(beta, times, n=6e7, waning=1 / 1095):
    def rates(_, y):
        s, i = y[0], np.exp(min(y[1], 30))
        return [waning * (n - s - i) - beta * s * i / n, beta * s / n - 0.2]

    span, first = (0, times[-1]), [n - 10, np.log(10)]
    options = {"rtol": 1e-12, "atol": 1e-12, "max_step": 10}
    return np.exp(solve_ivp(rates, span, first, "DOP853", times, **options).y[1])


@pytest.mark.parametrize(("waning", "until"), [(1 / 1095, 730), (1 / 10000, 9000)])
def test_an_epidemic_returns_from_its_trough_on_time(solve, waning, until):
    run = solve(sirs(waning=waning), until)
    assert run["I"] == relative(sirs_by_logarithm(0.6, run.t, waning=waning), 1e-3)


def test_a_sweep_follows_troughs():
    betas = np.linspace(0.3, 0.9, 5)
    found = sirs().sweep({"beta": betas}, cm.Final("I"), until=730).values
    assert found == relative([sirs_by_logarithm(beta, [730])[0] for beta in betas])


@pytest.mark.parametrize("seed", range(2))
def test_a_linear_model_decays_as_its_matrix_exponential(solve, seed):
    random = np.random.default_rng(seed)
    pools = [cm.Compartment(f"x{at}", size) for at, size in enumerate([1e9, 0, 1e-3, 0])]
    moves = random.uniform(0.1, 2, (4, 4)) * ~np.eye(4, dtype=bool)
    losses = random.uniform(0.5, 1.5, 4)
    model = model_of(
        [cm.Outflow(pool, loss) for pool, loss in zip(pools, losses, strict=True)],
        [cm.Transition(pools[a], pools[b], moves[b, a]) for b, a in np.argwhere(moves)],
    )
    step = expm(20 * (moves - np.diag(moves.sum(axis=0) + losses)))
    expected = [np.linalg.matrix_power(step, k) @ [1e9, 0, 1e-3, 0] for k in range(1, 6)]
    assert solve(model, times=20 * np.arange(1, 6)).states[:, :4] == relative(np.array(expected))


def test_a_relapse_after_treatment_and_its_area(solve):
    kill, P = cm.Parameter("kill", 6), cm.Compartment("P", 1e12)
    model = model_of(cm.Inflow(P, P), cm.Outflow(P, cm.where(cm.t < 20, kill, 0)))
    run = solve(model, 110)
    assert run["P"] == relative(1e12 * np.exp(run.t - 6 * np.minimum(run.t, 20)))
    assert run.integral("P") == relative(1e12 * (1 / 5 + np.exp(-10)))


def test_a_sweep_integrates_what_has_fallen():
    kills = np.array([2.0, 6, 20])
    late = cm.Observable("late", cm.where(cm.t > 10, X, 0))
    model = model_of(cm.Outflow(X, cm.Parameter("kill", 1)), late)
    measures = [cm.Integral("X"), cm.Integral("late"), cm.Peak("late"), cm.Final("X")]
    expected = [1 / kills, np.exp(-10 * kills) / kills, np.exp(-10 * kills), np.exp(-30 * kills)]
    found = model.sweep({"kill": kills}, measures, until=30).values
    assert found == relative(np.transpose(expected), 1e-5)


def test_a_trigger_and_a_logarithm_far_below_the_peak(solve):
    P, cured = cm.Compartment("P", 1e13), cm.Parameter("cured", 0)
    cure = cm.Event("cure", when=P < 1e-30, set={cured: cm.t})
    run = solve(model_of(cm.Outflow(P, 2), cure, cm.Observable("log", cm.log10(P))), 60)
    assert run["cured"][-1] == pytest.approx(np.log(1e43) / 2, abs=1e-4)
    assert run["log"] == pytest.approx(13 - 2 * run.t / np.log(10), abs=1e-4)


def test_a_faint_seed_grows_on_time(engine):
    seed = cm.Compartment("mutant")
    run = model_of(cm.Outflow(X, 0.01), cm.Inflow(seed, 1e-20 + seed)).simulate(60, engine=engine)
    assert run["mutant"][-1] == relative(1e-20 * np.expm1(60))


def test_a_negative_quantity_is_followed_too(solve):
    x = cm.Compartment("x", -1, signed=True)
    run = solve(model_of(cm.Inflow(x, (cm.t - 10) * x)), 20)
    assert run["x"] == relative(-np.exp(run.t**2 / 2 - 10 * run.t))


@pytest.mark.parametrize("switch", ["corner", "pulse"])
def test_an_inflow_can_wake_an_emptied_chain(solve, switch):
    chain = [X, *[cm.Compartment(f"c{at}") for at in range(6)]]
    inflow = {
        "corner": cm.maximum(0, cm.sin((cm.t - 60) / 100)) * 1e6,
        "pulse": cm.where(cm.t > 60, cm.sin((cm.t - 60) / 100), 0) * 1e6,
    }[switch]
    moves = [cm.Transition(a, b, 2) for a, b in itertools.pairwise(chain)]
    run = solve(model_of(cm.Inflow(X, inflow), moves, cm.Outflow(chain[-1], 2)), times=[59, 64])

    def passed(age):
        return (2 * age) ** 6 / 720 * np.exp(-2 * age)

    woken = quad(lambda age: passed(age) * 1e6 * np.sin((4 - age) / 100), 0, 4)[0]
    assert run["c5"] == relative([passed(59), woken])


def test_a_rate_that_cancels_to_rounding_noise_does_not_stall(solve):
    Y, Z = cm.Compartment("Y", signed=True), cm.Compartment("Z")
    run = solve(model_of(cm.Inflow(Y, 1 - Y), cm.Inflow(Z, 1 - Y), cm.Outflow(Z, 3)), 100)
    assert run["Z"] == pytest.approx((np.exp(-run.t) - np.exp(-3 * run.t)) / 2, abs=1e-7)


def test_vanishing_for_good_or_until_an_inflow_is_no_finding(engine):
    bump = cm.exp(-((cm.t - 60) ** 2))
    run = model_of(cm.Outflow(X, 25), cm.Inflow(X, bump)).simulate(times=[30, 60], engine=engine)
    expected = quad(lambda age: np.exp(-25 * age - age**2), 0, 3)[0]
    assert run["X"] == relative([0, expected])


def test_a_return_from_beyond_the_range_of_floats_is_reported(engine):
    model = model_of(cm.Inflow(X, cm.where(cm.t < 80, -1, 1) * cm.Parameter("r", 10) * X))
    with pytest.warns(cm.RunWarning, match=r"'X' fell below 1e-280 by t = 6[45]"):
        model.simulate(90, engine=engine)


def test_a_sweep_counts_the_points_that_return_from_beyond():
    model = model_of(cm.Inflow(X, cm.where(cm.t < 80, -1, 1) * cm.Parameter("r", 10) * X))
    with pytest.warns(cm.RunWarning, match="1 of 3 points"):
        found = model.sweep({"r": [1, 5, 10]}, cm.Final("X"), until=160).values
    assert found[:2] == relative([1, 1])


@pytest.mark.parametrize(("size", "half"), [(1e7, 1), (1e12, 1), (1e3, 1e-3)])
def test_no_step_jumps_the_pole_of_a_saturating_rate(solve, size, half):
    S, V, doses = cm.Compartment("S", size), cm.Compartment("V"), size / 100
    run = solve(model_of(cm.Flow({S: 1}, {V: 1}, doses * S / (S + half))), 365)
    assert run["V"][-1] == relative(size, 1e-7)
    assert run["S"].min() == 0


def test_the_tail_of_a_saturating_rate_is_right(solve):
    S = cm.Compartment("S", 100)
    run = solve(model_of(cm.Flow({S: 1}, {}, 10 * S / (S + 1))), 30)
    assert run["S"] == relative(lambertw(100 * np.exp(100 - 10 * run.t)).real, 1e-3)


def test_a_fixed_outflow_still_goes_negative_and_says_so(solve):
    with pytest.warns(cm.RunWarning, match="went negative"):
        run = solve(model_of(cm.Flow({X: 1}, {}, 0.3)), 10)
    assert run["X"] == pytest.approx(1 - 0.3 * run.t, abs=1e-8)


def test_a_failing_solver_neither_warns_nor_touches_the_filters(monkeypatch):
    monkeypatch.delattr(warnings, "catch_warnings")
    monkeypatch.setattr(warnings, "warn", lambda message, *_, **__: pytest.fail(str(message)))
    for rate in (X * X, 1 / (1 - cm.t) ** 2, cm.sqrt(1 - cm.t)):
        with pytest.raises(cm.SolverError):
            model_of(cm.Inflow(X, rate)).simulate(2, engine="scipy", rtol=1e-4)
    monkeypatch.undo()


def test_lsoda_keeps_no_memory():
    model = model_of(PADDING[:100])
    model.simulate(1, engine="scipy", points=2)
    tracemalloc.start()
    for _ in range(10):
        model.simulate(1, engine="scipy", points=2)
    gc.collect()
    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 8 * 100**2


def test_a_tiny_seed_in_an_empty_compartment_grows_in_proportion(engine):
    source, Y = cm.Compartment("source", 1e6), cm.Compartment("Y")
    dwindling = model_of(cm.Outflow(source, 1), cm.Production(Y, Y, 1))
    by_event = dwindling + cm.Event("seed", at=100, set={Y: source})
    assert by_event.simulate(200, engine=engine)["Y"][-1] == relative(1e6)
    by_flow = dwindling + cm.Production(source, Y, cm.where(cm.t > 100, 1, 0))
    assert by_flow.simulate(200, engine=engine)["Y"][-1] == relative(5e5)


def test_a_sweep_gives_no_share_or_logarithm_of_what_has_vanished():
    load, c = cm.Compartment("load", 1e6), cm.Parameter("c", 1)
    outputs = [cm.Observable("share", X / (X + load)), cm.Observable("log", cm.log10(load))]
    model = model_of(cm.Outflow(load, c), cm.Outflow(X, c), outputs)
    for measure in (cm.Final("share"), cm.Peak("share"), cm.Integral("share"), cm.Final("log")):
        swept = model.sweep({"c": [3, 30]}, measure, until=35)
        assert np.isfinite(swept.values[0])
        assert list(swept.failures) == [(1,)]
    assert model.sweep({"c": [30]}, cm.Final("load"), until=35).values == [0]


def test_a_population_that_vanishes_under_a_divisor_stays_compiled():
    other = cm.Compartment("other", 3)
    left = X + other
    flows = [cm.Flow({c: 1}, {}, cm.minimum(1, 1e6 * left) * c / left) for c in (X, other)]
    run = model_of(flows).simulate(times=[2, 60], engine="compiled")
    assert run["X"][0] == relative(0.5)
    assert 0 <= run["X"][1] < 1e-150  # below that, the product in the formula is no float


PADDINGS = {"small": 0, "middling": 40}


def padding(kind):
    return [cm.Outflow(cm.Compartment(f"pad{at}", 1), 0.01) for at in range(PADDINGS[kind])]


@pytest.mark.parametrize("kind", PADDINGS)
@pytest.mark.parametrize("seed", [0, 1e-200])
def test_growth_limits_the_steps_only_if_there_is_something_to_grow(kind, seed):
    """At a rate of a million, a million steps would not reach the end."""
    A, B = cm.Compartment("A", seed), cm.Compartment("B")
    flows = [cm.Outflow(X, 0.01), cm.Inflow(B, 2e6 * A * (1 - B)), cm.Outflow(B, 1e6)]
    flows += [cm.Inflow(A, 4e6 * B), cm.Outflow(A, 2e6), *padding(kind)]
    run = model_of(*flows).simulate(times=[100], engine="compiled")
    assert run[X] == relative([math.exp(-1)])
    assert run[B] == relative([0.75 if seed else 0])


@pytest.mark.parametrize("kind", PADDINGS)
def test_a_change_below_rounding_that_feeds_an_empty_compartment_does_not_stall(kind):
    big, fed = cm.Compartment("big", 1e6), cm.Compartment("fed", signed=True)
    chain = [cm.Compartment(f"c{at}") for at in range(4)]
    flows = [cm.Inflow(b, a) for a, b in zip([X, *chain], [*chain, big], strict=True)]
    flows += [cm.Inflow(fed, big - 1e6), cm.Outflow(fed, 1e-9), *padding(kind)]
    run = model_of(*flows).simulate(times=[10], engine="compiled")
    assert run[fed] == relative([10**6 / math.factorial(6)])


SIZES = {"small": [], "middling": padding("middling"), "large": PADDING}
GROWING = cm.Compartment("I")


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(
    ("seed", "expected"),
    [
        (cm.Event("seed", at=50, set={GROWING: 1e-100}), 1e-100 * math.exp(100)),
        (cm.Event("seed", at=0, set={GROWING: 1e-100}), 1e-100 * math.exp(200)),
        (cm.Inflow(GROWING, 1e-30 * cm.maximum(0, cm.t - 50) ** 2), 1e-30 * math.exp(100) / 4),
        (cm.Inflow(GROWING, 1 / (1 + cm.exp(60 - cm.t))), math.exp(140) - 60 * math.exp(80)),
    ],
    ids=["event", "event at the start", "corner", "tail"],
)
def test_a_tiny_seed_grows_in_proportion(size, seed, expected):
    model = model_of(cm.Outflow(X, 0.01), cm.Production(GROWING, GROWING, 2), seed, SIZES[size])
    assert model.simulate(times=[100])["I"] == relative([expected], 1e-5)


@pytest.mark.parametrize("ages", [1, 6])
def test_a_seed_that_grows_through_a_cycle_is_right_in_a_run_and_in_a_sweep(ages):
    """While S stays full, E and I follow a linear system."""
    S, E, I = cm.Compartment("S", 1), *[cm.Compartment(x, infected=True) for x in "EI"]
    seed = cm.Parameter("seed", 1e-100)
    flows = [cm.Infection(S, E, 2 * I / (S + E + I)), cm.Transition(E, I, 0.5), cm.Outflow(I, 0.2)]
    model = model_of(flows, cm.Event("import", at=50, set={I: I + seed}))
    if ages > 1:
        model = model.stratify(cm.Strata("age", range(ages), mixing=np.ones((ages, ages)) / ages))
    growth = expm(200 * np.array([[-0.5, 2], [0.5, -0.2]]))[1, 1]
    assert model.simulate(times=[250])["I"] == relative([1e-100 * growth])
    seeds = np.array([1e-200, 1e-80])
    assert model.sweep({"seed": seeds}, cm.Final("I"), until=250).values == relative(seeds * growth)
