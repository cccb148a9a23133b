"""What rounding, a long step or a few samples could hide: small differences, windows and poles."""

import math

import numpy as np
import pytest
from support import I, R, S, model_of, reference, sir

import compartmental as cm
from compartmental.core import given_of, system_of
from compartmental.engine.discontinuities import Discontinuities

X, Y = cm.Compartment("X", 1), cm.Compartment("Y")
k, p, none, K = cm.parameters(k=0.7, p=0.2, none=0, K=30)
expm1, log1p = math.expm1, math.log1p


@pytest.mark.parametrize(
    ("written", "exact"),
    [
        (1 - cm.exp(-X), lambda x: -expm1(-x)),
        (cm.exp(X) + none - 1, expm1),
        (K - K / cm.exp(X), lambda x: -30 * expm1(-x)),
        (1 - cm.Observable("escape", cm.exp(-X) * cm.exp(-k * X)), lambda x: -expm1(-1.7 * x)),
        (1 - (1 - none) * cm.exp(-X), lambda x: -expm1(-x)),
        (1 - p * cm.exp(-X) - (1 - p) * cm.exp(-X), lambda x: -expm1(-x)),
        (cm.exp(-p * X) - cm.exp(-k * X), lambda x: math.exp(-0.7 * x) * expm1(0.5 * x)),
        (1 - (1 - p) ** X, lambda x: -expm1(x * log1p(-0.2))),
        (1 - (1 + X / k) ** -k, lambda x: -expm1(-0.7 * log1p(x / 0.7))),
        (1 - (1 - X) ** 3, lambda x: x * (3 - 3 * x + x * x)),
        (1 - K / (K + X), lambda x: x / (30 + x)),
        (cm.sqrt(1 + X) - 1, lambda x: x / (math.sqrt(1 + x) + 1)),
        (1 - cm.cos(X), lambda x: 2 * math.sin(x / 2) ** 2),
        (cm.log10(X + 1), lambda x: log1p(x) / math.log(10)),
        (cm.log((K + X) / K), lambda x: log1p(x / 30)),
        (cm.log(K + X) - cm.log(K), lambda x: log1p(x / 30)),
    ],
    ids=lambda each: str(each) if isinstance(each, cm.Expression) else "",
)
def test_a_difference_keeps_its_digits_at_any_size(written, exact):
    model = model_of(cm.Inflow(Y, written))
    for x in (1e-100, 1e-9, 0.009, 0.011, 0.9, 80):
        start = model.with_initial(X=x)
        assert start.derivatives_at().sum() == pytest.approx(exact(x), rel=1e-11, abs=0)
        slope = (exact(1.00001 * x) - exact(0.99999 * x)) / (2e-5 * x)
        assert start.jacobian_at().sum() == pytest.approx(slope, rel=1e-6, abs=1e-12 * (x > 1))


def test_a_saturating_loss_never_freezes(engine):
    """exp(X) - 1 decays at rate k."""
    model = model_of(
        cm.Flow({X: 1}, {}, k * (1 - cm.exp(-X))), cm.Observable("seen", cm.log(1 + X))
    )
    run = model.simulate(200, engine=engine)
    expected = np.log1p((math.e - 1) * np.exp(-0.7 * run.t))
    assert run["X"] == pytest.approx(expected, rel=1e-5, abs=0)
    assert run["seen"] == pytest.approx(np.log1p(expected), rel=1e-5, abs=0)
    swept = model.sweep({"k": [0.7] * 9}, cm.Final("X"), until=200)
    assert swept.values == pytest.approx([expected[-1]] * 9, rel=1e-5, abs=0)


@pytest.mark.parametrize("strata", [1, 60])
def test_the_tail_of_a_reed_frost_epidemic(strata):
    def rates(_, y):
        force = -expm1(math.exp(y[1]) * log1p(-3e-4))
        return [-force * y[0], force * y[0] / math.exp(y[1]) - 0.1]

    model = model_of(cm.Infection(S, I, 1 - (1 - 3e-4) ** I), cm.Transition(I, R, 0.1))
    assert model.r0() == pytest.approx(-1e4 * log1p(-3e-4))
    if strata > 1:
        model = model.stratify(cm.Strata("age", range(strata)))
    expected = math.exp(reference(rates, [990, math.log(10)], [1000])[1, 0])
    assert model.simulate(1000)["I"][-1] == pytest.approx(expected, rel=1e-4, abs=0)


def logistic(x):
    return 1 / (1 + cm.exp(-x))


def bumps(centre, width):
    """Losses from X, and the logarithm of what each has taken by t = 1000."""
    away, power = (cm.t - centre) / width, (cm.t / centre) ** min(centre / width, 400)
    ramp = logistic((cm.t - 500) / 40)
    return [
        (cm.exp(-((centre * cm.log(cm.t / centre + 1e-9) / width) ** 2)) * X / width,
         math.sqrt(math.pi) * math.exp((width / centre) ** 2 / 4)),
        (X * logistic(away + 1) / width * logistic(1 - away), 2 / -expm1(-2)),
        (X * (ramp / 100 + 1e-3 / (1 + away**20) / width),
         5 + 1e-4 * math.pi / math.sin(math.pi / 20)),
        (power * X * cm.exp(-power) * min(centre / width, 400) / centre,
         math.gamma(1 + 1 / min(centre / width, 400))),
    ]  # fmt: skip


@pytest.mark.parametrize("shape", range(4))
def test_a_bump_in_time_is_found_whatever_its_width(shape):
    random = np.random.default_rng(shape)
    for width in np.geomspace(0.5, 8, 12).tolist():
        loss, area = bumps(random.uniform(300, 700), width)[shape]
        run = model_of(cm.Flow({X: 1}, {}, loss)).simulate(times=[1000])
        assert run["X"] == pytest.approx(math.exp(-area), rel=2e-6)


@pytest.mark.parametrize("others", [0, 160])
@pytest.mark.parametrize("shape", ["gamma", "squared", "Bateman"])
def test_a_pulse_that_starts_from_zero_at_a_stop_is_found(shape, others):
    age = cm.maximum(cm.t - 437.31, 0) / k
    pulse = {"gamma": age, "squared": age * age / 2, "Bateman": 2 - 2 * cm.exp(-age)}[shape]
    padding = [cm.Inflow(cm.Compartment(f"pad{at}", 1), 0.1) for at in range(others)]
    model = model_of(cm.Outflow(X, pulse * cm.exp(-age) / k), padding)
    assert model.simulate(times=[1000])["X"] == pytest.approx(1 / math.e, rel=1e-6)
    swept = model.sweep({"k": [0.1, 2]}, cm.Final("X"), until=1000)
    assert swept.values == pytest.approx([1 / math.e] * 2, rel=1e-6)


def test_a_gentle_ramp_does_not_shorten_the_steps_unless_an_event_may_sharpen_it():
    ease = cm.Parameter("ease", 20)
    model = model_of(cm.Outflow(X, (1 + logistic((cm.t - 500) / ease)) / 1500))

    def longest(model):
        return system_of(model).cached(Discontinuities).longest_step(given_of(model), 0, 1000)

    assert longest(model) == pytest.approx(20, rel=1e-3)
    assert longest(model.with_values(ease=0.1)) == 1
    assert longest(model + cm.Event("sharpen", at=1, set={ease: 0.1})) == 1
    assert model.simulate(times=[1000])["X"] == pytest.approx(1 / math.e, rel=1e-6)


centre, width = cm.parameters(centre=800, width=5)
AWAY = (Y - centre) / width
LOG_AWAY = cm.log((Y - 1) / centre) * centre / width
WINDOWS = {
    "tanh": (cm.tanh(AWAY + 2) - cm.tanh(AWAY - 2), 8),
    "bell": (cm.exp(-(AWAY**2)), math.sqrt(math.pi)),
    "flat top": (1 / (1 + AWAY**20), math.pi / 10 / math.sin(math.pi / 20)),
    "clipped": (cm.maximum(0, (1 + AWAY) * (1 - AWAY)), 4 / 3),
    "guarded": (cm.where(Y > 2, cm.exp(-(LOG_AWAY**2)), 0), math.sqrt(math.pi)),
}


@pytest.mark.parametrize("shape", WINDOWS)
def test_a_window_in_degree_days_is_not_stepped_over(shape):
    window, area = WINDOWS[shape]
    model = model_of(cm.Inflow(Y, 10), cm.Outflow(X, window / width))
    random = np.random.default_rng(0)
    points = [{"centre": random.uniform(300, 3000), "width": 10**-x} for x in random.random(6)]
    left = math.exp(-area / 10)
    swept = model.sweep(points, cm.Final("X"), until=3650)
    assert swept.values == pytest.approx([left] * 6, rel=1e-6)
    for engine in ("auto", "scipy")[: 1 + (shape in ("bell", "flat top"))]:
        run = model.with_values(points[0]).simulate(3650, engine=engine)
        assert run["X"][-1] == pytest.approx(left, rel=1e-6)


@pytest.mark.parametrize("rtol", [None, 1e-4])
@pytest.mark.parametrize("in_stock", [X > 0, X / 1000 > 0], ids=str)
def test_a_stock_runs_out_and_fills_again(in_stock, rtol):
    """It is the unchecked balance, less the deepest that this has gone below zero."""
    births = cm.Inflow(X, cm.Seasonal("births", 8, 0.5, 365))
    model = model_of(births, cm.Flow({X: 1}, {Y: 1}, cm.where(in_stock, 10, 0)))
    times, turn = np.linspace(0, 800, 80_001), math.tau / 365
    balance = 100 - 2 * times + 4 * np.sin(turn * times) / turn
    expected = balance - np.minimum.accumulate(balance).clip(max=0)
    run = model.with_initial(X=100).simulate(times=times[::800], rtol=rtol, engine="compiled")
    assert run["X"] == pytest.approx(expected[::800], abs=200 * (rtol or 1e-6))


def test_a_run_slides_along_a_step_of_a_floor_and_goes_on_to_another():
    supply = cm.where(cm.t < 25, 2.5, 4.25)
    model = model_of(cm.Inflow(Y, supply - cm.Observable("taken", cm.floor(Y))))
    run = model.simulate(times=[0.2, 20, 25.4, 50])
    assert run["Y"] == pytest.approx([0.5, 3, 3.5, 5])
    assert run["taken"] == pytest.approx([0, 2.5, 3, 4.25])


shift = cm.Parameter("shift", -0.51)


@pytest.mark.parametrize(
    "output",
    [1 / (cm.t - 5.1) ** 2, 1 / abs(cm.t - 5.1), cm.tan(cm.t), 1 / (X + shift)],
    ids=str,
)
def test_a_pole_has_no_integral_and_no_peak(output, engine):
    model = model_of(cm.Outflow(X, p), cm.Observable("O", output))
    run = model.simulate(10, engine=engine)
    for read in (run.integral, run.cumulative, run.peak):
        with pytest.raises(cm.SolverError, match=r"'O' .* t = (5\.1|1\.57|3\.36)"):
            read("O")
    assert np.isnan(model.sweep({"p": [0.2]}, cm.Integral("O"), until=10, engine=engine).values)


def test_a_tall_peak_and_a_logarithm_still_have_their_areas():
    tall, root = 1 / (1e-10 + (cm.t - 5) ** 2), math.sqrt(7)
    outputs = cm.Observable("tall", tall), cm.Observable("log", cm.log(abs(cm.t**2 - 7)))
    run = model_of(cm.Outflow(X, p), *outputs).simulate(10)
    assert run.peak("tall").value == pytest.approx(1e10)
    assert run.integral("tall") == pytest.approx(2e5 * math.atan(5e5))
    area = sum(x * math.log(x) - x for x in (10 - root, 10 + root))
    assert run.integral("log") == pytest.approx(area)


def test_what_passes_through_zero_is_not_said_to_be_out_of_reach():
    """X falls to 1e-280 at t = 644.7 and comes back. The other goes negative at t = 3."""
    drained = cm.Compartment("drained", 30, signed=True)
    model = model_of(cm.Flow({drained: 1}, {}, 10), cm.Inflow(X, cm.where(cm.t < 800, -1, 1) * X))
    with pytest.warns(cm.RunWarning, match=r"^'X' fell below 1e-280 by t = 6[45]") as said:
        model.simulate(1600)
    assert "drained" not in str(said[0].message)


@pytest.mark.parametrize("share", [0.25, 0.005])
def test_a_campaign_is_not_taken_for_a_model_in_fractions(share):
    campaign = cm.Event("campaign", at=1, set={S: (1 - share) * S, Y: Y + share * S})
    moved = sir(campaign).with_values(beta=0).sample(8, 2, seed=1)["Y"][:, -1]
    assert np.abs(moved - 990 * share).max() < 1


@pytest.mark.parametrize("seed", range(8))
def test_a_gated_output_peaks_as_its_first_window_opens(seed, engine):
    period, level = np.random.default_rng(seed).uniform([5, 0.1], [60, 0.8])
    X = cm.Compartment("X", 100)
    gated = cm.where(cm.sin(2 * np.pi * cm.t / period) > level, X, 0)
    model = cm.Model("gated", [cm.Outflow(X, 0.003), cm.Observable("o", gated)])
    opens = period * np.arcsin(level) / (2 * np.pi)
    peak = model.simulate(365, engine=engine).peak("o")
    assert (peak.value, peak.time) == pytest.approx((100 * np.exp(-0.003 * opens), opens), rel=1e-6)
