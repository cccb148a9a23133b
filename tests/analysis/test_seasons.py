"""R0 over a period, against closed forms and against Floquet multipliers from SciPy alone."""

import itertools
import math
import pickle
import runpy

import numpy as np
import pytest
from scipy.integrate import odeint
from scipy.optimize import newton
from support import ROOT, I, N, R, S, beta, gamma, model_of, sir

import compartmental as cm

YEAR, MU = 365, 4e-5
E = cm.Compartment("E", infected=True)
Sv, Iv = cm.Compartment("Sv", 1000), cm.Compartment("Iv", infected=True)
SEIR = model_of(
    cm.Infection(S, E, cm.Seasonal("contact", beta, 0.8, YEAR) * I / (N + E)),
    cm.Transition(E, I, 0.02),
    cm.Transition(I, R, gamma),
)
SEIR_R0 = 2.860928
VITAL = [cm.Inflow(S, 1000 * MU), [cm.Outflow(c, MU) for c in (S, I, R)]]
p = cm.Parameter("p", 0.2, bounds=(0, 1))
CAMPAIGN = {S: (1 - p) * S, R: R + p * S}
TERMS = cm.Piecewise("terms", [100, 200], [1, 2, 1], every=YEAR)


def wave(t):
    return math.cos(math.tau * t / YEAR)


def solved(rates, state, edges):
    """`rates` also gets the middle of the stretch, by which to tell a term from a holiday."""
    for span in itertools.pairwise(edges):
        options = {"rtol": 1e-11, "atol": 1e-30, "h0": 1e-3, "mxstep": 9999, "tfirst": True}
        state = odeint(rates, state, span, args=(sum(span) / 2,), **options)[-1]
    return state


def floquet_r0(matrices, near, edges=(0, YEAR), healthy=lambda t, y, middle: [], start=()):
    """The R at which F / R - V has a largest multiplier of 1, along the healthy from `start`."""

    def growth(r0):
        def rates(t, y, middle):
            F, V = map(np.array, matrices(t, y[4:], middle))
            return [*((F / r0 - V) @ y[:4].reshape(2, 2)).ravel(), *healthy(t, y[4:], middle)]

        matrix = solved(rates, [1, 0, 0, 1, *start], edges)[:4].reshape(2, 2)
        return math.log(max(abs(np.linalg.eigvals(matrix))))

    return newton(growth, near, tol=1e-7)


def vectors(emergence):
    return model_of(
        [cm.Infection(S, I, 0.03 * Iv / 1000), cm.Transition(I, S, 0.02)],
        [cm.Infection(Sv, Iv, 0.15 * I / 1000), cm.Inflow(Sv, emergence)],
        [cm.Outflow(c, 0.1) for c in (Sv, Iv)],
    )


def pulsed(share, every=YEAR):
    """The mean of S over a cycle of pulse vaccination has a closed form."""
    grown = math.expm1(MU * every)
    return 0.3 / (0.1 + MU) * (1 - share * grown / (MU * every * (share + grown)))


def test_a_latent_period_takes_r0_below_that_of_the_mean():
    assert [SEIR.r0(period=k * YEAR) for k in (1, 2)] == pytest.approx([SEIR_R0] * 2)
    generation = SEIR.next_generation(period=YEAR)
    assert generation.F[0, 1] == pytest.approx(0.3)
    assert "means" in generation.notes[0]
    with pytest.raises(cm.ModelError, match="no closed formula"):
        generation.formula()


def test_the_disease_free_state_may_be_periodic():
    model = vectors(cm.Seasonal("emergence", 100, 0.9, YEAR))
    assert model.r0(period=YEAR) == pytest.approx(1.455915)
    assert model.r0(period=YEAR, at={"Sv": 1000}) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("emergence", "by_hand"),
    [
        (
            cm.Seasonal("e", 0.1, 0.1, YEAR) * (Sv + Iv),
            lambda t, x, _: 0.1 * (1 + 0.1 * wave(t)) * x,
        ),
        (
            0.3 * (Sv + Iv) * (1 - (Sv + Iv) / cm.Seasonal("K", 1500, 0.9, YEAR)),
            lambda t, x, _: 0.3 * x * (1 - x / (1500 * (1 + 0.9 * wave(t)))),
        ),
        (
            cm.Pulse("e", 300, 100, 300, every=YEAR),
            lambda t, x, middle: 300 * (not 35 < middle < 300),
        ),
    ],
)
def test_vectors_with_a_season_of_their_own(emergence, by_hand):
    def healthy(t, y, middle):
        return [by_hand(t, y[0], middle) - 0.1 * y[0]]

    def matrices(t, y, _):
        return [[0, 0.03], [0.15 * y[0] / 1000, 0]], np.diag([0.02, 0.1])

    edges, found = (0, 35, 300, YEAR), vectors(emergence).r0(period=YEAR)
    start = solved(healthy, solved(healthy, [1000], edges), edges)
    assert found == pytest.approx(floquet_r0(matrices, found, edges, healthy, start))


@pytest.mark.parametrize(
    "timing",
    [
        {"at": 0, "every": YEAR},
        {"at": 3700, "every": YEAR, "delay": 7},
        {"at": [0, YEAR], "every": 2 * YEAR},
        {"at": [YEAR * year for year in range(1, 9)]},
        {"when": cm.t % YEAR >= 100},
    ],
)
def test_pulse_vaccination_however_it_is_timed(timing):
    model = sir(VITAL, cm.Event("doses", set=CAMPAIGN, **timing))
    assert model.r0(period=YEAR) == pytest.approx(pulsed(0.2), rel=1e-8)


def test_sweeps_thresholds_and_elasticities():
    model, measure = (
        sir(VITAL, cm.Event("doses", at=0, every=YEAR, set=CAMPAIGN)),
        cm.R0(period=YEAR),
    )
    shares = [0, 0.01, 1]
    assert model.sweep({"p": shares}, measure).values == pytest.approx(list(map(pulsed, shares)))
    assert pulsed(model.threshold(p, measure, between=(0.02, 0.04))) == pytest.approx(1)
    slope = math.log(pulsed(0.2 * 1.0001) / pulsed(0.2 / 1.0001)) / (2 * math.log(1.0001))
    assert model.elasticities(measure, ["p"])["p"] == pytest.approx(slope)
    assert pickle.loads(pickle.dumps(measure)) == measure


def test_the_longest_safe_time_between_pulses():
    gap = cm.Parameter("gap", YEAR)
    model = sir(VITAL, cm.Event("doses", at=0, every=gap, set=CAMPAIGN))
    assert pulsed(
        0.2, model.threshold(gap, cm.R0(period=gap), between=(2500, 3000))
    ) == pytest.approx(1)


@pytest.mark.parametrize(
    ("factor", "mean"),
    [
        (1, 1),
        (TERMS, 465 / YEAR),
        (cm.where(cm.t % YEAR < 100, 2, 1), 465 / YEAR),
        (cm.Piecewise("listed", [100, 200, 465, 565], [1, 2, 1, 2, 1]), 465 / YEAR),
        (cm.Interpolated("rain", [0, 100, YEAR], [1, 2, 1]), 1.5),
        (cm.maximum(0, cm.cos(math.tau * cm.t / YEAR)), 1 / math.pi),
        (cm.where(cm.cos(math.tau * cm.t / YEAR) > 0.5, 1, 0), 1 / 3),
    ],
)
def test_with_one_infected_compartment_r0_is_that_of_the_mean(factor, mean):
    assert sir().scale("S->I", factor).r0(period=YEAR) == pytest.approx(3 * mean, rel=1e-8)


def test_growth_within_a_period_may_pass_the_range_of_floats():
    fast = sir().with_values(beta=30, gamma=10).scale("S->I", cm.Seasonal("s", 1, 1, YEAR))
    assert fast.r0(period=YEAR) == pytest.approx(3)


@pytest.mark.parametrize(
    ("events", "expected"),
    [
        ([{I: 0.2 * I, R: R + 0.8 * I}], 0.3 / (0.1 + math.log(5) / 30)),
        ([{S: S - 1, I: I + 1}], 3),
        ([{beta: 0.1}, {beta: 0.4}], (10 * 0.1 + 20 * 0.4) / 3),
    ],
)
def test_events_that_cure_import_or_set_a_rate(events, expected):
    blocks = [cm.Event(f"e{n}", at=10 * n, every=30, set=each) for n, each in enumerate(events)]
    assert sir(blocks).r0(period=30) == pytest.approx(expected)


@pytest.mark.parametrize("births", [0, 1, 2])
def test_hosts_with_no_steady_number_keep_their_present_one(births):
    model = vectors(cm.Seasonal("emergence", 100, 0.9, YEAR)).scale("I->S", 1 - MU / 0.02)
    model += [cm.Inflow(S, births * MU * (S + I)), cm.Outflow(S, MU), cm.Outflow(I, MU)]
    assert model.r0(period=YEAR) == pytest.approx(1.455915)


@pytest.mark.parametrize("seed", range(2))
def test_equal_strata_and_sbml_change_nothing(seed, tmp_path):
    shares = np.random.default_rng(seed).dirichlet([3, 3, 3])
    whole = SEIR.scale("S->E", TERMS)
    ages = whole.stratify(cm.Strata("age", list("abc"), shares=shares, mixing=[shares] * 3))
    stored = cm.read_sbml(ages.to_sbml(tmp_path / "ages.xml"))
    assert stored == ages
    assert stored.r0(period=YEAR) == pytest.approx(whole.r0(period=YEAR))


@pytest.mark.parametrize(
    ("model", "after"),
    [
        (SEIR.scale("S->E", cm.Step("nets", 700, 1, 0.5)), 0.5),
        (SEIR.scale("S->E", 1 + cm.t / 800), 2),
        (SEIR + cm.Event("campaign", at=700, set=CAMPAIGN), 0.8),
        (SEIR + cm.Event("nets", at=700, set={beta: 0.15}), 0.5),
    ],
)
def test_time_freezes_what_does_not_repeat(model, after):
    with pytest.raises(cm.ModelError, match="does not have a period of 365.*time="):
        model.r0(period=YEAR)
    found = [model.r0(period=YEAR, time=time) for time in (0, 800)]
    assert found == pytest.approx([SEIR_R0, after * SEIR_R0])


@pytest.mark.parametrize(
    ("model", "period", "message"),
    [
        (SEIR, 365.25, "does not have a period of 365.25.*'contact'"),
        (sir().scale("S->I", TERMS), 100, "does not have a period of 100.*'terms'"),
        (sir(cm.Event("doses", at=0, every=100, set=CAMPAIGN)), YEAR, "'doses' acts every 100"),
        (sir(cm.Event("doses", when=S > 995, set=CAMPAIGN)), YEAR, "'doses'.*by the state"),
        (SEIR.with_fixed_stay("E"), YEAR, "period=.*with_fixed_stay"),
        (SEIR.without("I->R"), YEAR, "never all be gone"),
        (SEIR, 0, "must be positive"),
        (SEIR, "year", "must be a number"),
    ],
)
def test_refusals(model, period, message):
    with pytest.raises(cm.ModelError, match=message):
        model.r0(period=period)


@pytest.mark.parametrize(
    "model", [SEIR, *[sir(cm.Event("doses", at=at, every=YEAR, set=CAMPAIGN)) for at in (0, 50)]]
)
def test_a_frozen_season_names_the_period(model):
    with pytest.warns(cm.ModelWarning, match="period=") as said:
        model.r0()
    assert len(said) == 1


@pytest.mark.parametrize(
    ("change", "message"), [(CAMPAIGN, "nobody is left in 'S'"), ({I: 1}, "I: I \\+ 1")]
)
def test_a_zero_is_explained(change, message):
    with pytest.warns(cm.ModelWarning, match=message):
        assert sir(cm.Event("e", at=0, every=30, set=change)).r0(period=30) == 0


@pytest.mark.parametrize("engine", ["scipy", "compiled"])
def test_piecewise_repeats(engine):
    run = model_of(cm.Inflow(R, TERMS)).simulate(times=[150, 400, 465, 565, 3650], engine=engine)
    assert run["R"] == pytest.approx([200, 500, 565, 765, 4650], rel=1e-12)
    assert list(run["terms"]) == [2, 1, 2, 1, 1]


@pytest.mark.parametrize(("times", "every"), [([400], YEAR), ([-1], YEAR), ([0], 0)])
def test_its_times_lie_within_one_round(times, every):
    with pytest.raises(cm.ModelError, match="every="):
        cm.Piecewise("terms", times, [0, 1], every=every)


def test_term_time_measles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = runpy.run_path(ROOT / "docs/examples/term_time_measles.py")
    days, mu = [0, 6, 99, 115, 199, 251, 299, 307, 355, YEAR], 0.02 / YEAR

    def contact(day):
        is_term = np.searchsorted(days, day % YEAR) % 2 == 0
        return 3.4 * (1.25 if is_term else 0.75) / (1.25 * 273 + 0.75 * 92) * YEAR

    def matrices(t, y, middle):
        return [[0, contact(middle)], [0, 0]], [[1 / 8 + mu, 0], [-1 / 8, 1 / 5 + mu]]

    assert example["r0"] == pytest.approx(floquet_r0(matrices, example["r0"], days))

    def rates(t, y, rate):
        S, E, I, _ = y.tolist()
        new = rate * S * I
        return mu - new - mu * S, new - (1 / 8 + mu) * E, E / 8 - (1 / 5 + mu) * I, new

    state, totals = [0.0589, 0.00041, 0.00026, 0], []
    for _ in range(104):
        for span in itertools.pairwise(days):
            options = {"args": (contact(sum(span) / 2),), "rtol": 1e-10, "atol": 1e-16}
            state = odeint(rates, state, span, tfirst=True, **options)[-1]
        totals.append(state[3])
    cases = example["yearly_cases"]
    assert cases[50] == pytest.approx(np.diff(totals)[-4:], rel=1e-5)
    assert cases[50, 0] == pytest.approx(cases[50, 2], rel=1e-3)
    assert np.ptp(cases[50]) > cases[50].mean() > 100 * np.ptp(cases[10])
    assert (tmp_path / "term_time_measles.png").exists()
