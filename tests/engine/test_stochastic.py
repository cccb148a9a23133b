import json
import math
import multiprocessing
import runpy
from concurrent.futures import ProcessPoolExecutor

import pytest
import sbml_suite
from scipy import stats
from support import ROOT, I, R, S, beta, command, model_of, shared, sir

import compartmental as cm

X, Y, Z = (cm.Compartment(name) for name in "XYZ")
ONE, MANY = cm.Compartment("X", 1), cm.Compartment("X", 1000)
RUNS = 4000
RUNS_BY_METHOD = {"exact": RUNS, "tau": 1024}  # leaping is slow on small counts


@pytest.fixture(params=["exact", "tau"])
def method(request):
    return request.param


def assert_follows(values, distribution):
    """Mean and variance within four and a half standard errors."""
    mean, variance, kurtosis = distribution.stats("mvk")
    assert abs(values.mean() - mean) < 4.5 * math.sqrt(variance / len(values))
    assert abs(values.var() / variance - 1) < 4.5 * math.sqrt((2 + kurtosis) / len(values))


def final(model, until, method="exact", name="X", runs=None):
    runs = runs or RUNS_BY_METHOD[method]
    return model.sample(runs, times=[until], seed=1, method=method)[name][:, 0]


SUITE = [(row, "exact", 10_000) for row in sbml_suite.cases("stochastic") or [None]]
# Leaping is slow on small counts, so it is tried where the counts are large enough to leap.
SUITE += [(row, "tau", 2048) for row, _, _ in SUITE if row and row["case"] in ("00023", "00036")]


@pytest.mark.parametrize(
    ("row", "method", "runs"), SUITE, ids=lambda x: x["case"] if isinstance(x, dict) else None
)
def test_the_stochastic_suite(row, method, runs):
    shared("sbml")
    case = sbml_suite.Case(row)
    ensemble = cm.read_sbml(case.path).sample(runs, times=case.times, seed=0, method=method)
    for name in case.names("variables"):
        mean, deviation = (case.expected[f"{name}-{kind}"].to_numpy() for kind in ("mean", "sd"))
        varies, values = deviation > 0, ensemble[name]
        assert (values[:, ~varies] == mean[~varies]).all()
        misses = (values - mean)[:, varies] / deviation[varies]
        scores = {
            "meanRange": misses.mean(axis=0) * runs**0.5,
            "sdRange": ((misses**2).mean(axis=0) - 1) * (runs / 2) ** 0.5,
        }
        for key, score in scores.items():
            low, high = map(float, case.settings[key].strip("()").split(","))
            assert ((score < low) | (score > high)).sum() <= 3


def test_leaping_keeps_kendalls_chance_of_extinction_beside_large_flows():
    births = [cm.Inflow(S, 4e-5 * (S + I + R)), [cm.Outflow(c, 4e-5) for c in (S, I, R)]]
    model = sir(births).with_values(beta=0.15).with_initial(S=1e7, I=1)
    loss, growth = 0.1 + 4e-5, math.exp((0.05 - 4e-5) * 20)
    gone = final(model, 20, "tau", "I", runs=2048) == 0
    assert_follows(gone, stats.bernoulli(loss * (growth - 1) / (0.15 * growth - loss)))


def test_leaping_keeps_the_variance_where_gains_and_losses_balance():
    crowd = cm.Compartment("X", 1e4)
    model = model_of(cm.Inflow(crowd, 1e4), cm.Outflow(crowd, 1))
    assert_follows(final(model, 8, "tau", runs=8192), stats.poisson(1e4))


def test_a_model_in_fractions_is_not_sampled_in_silence():
    with pytest.warns(cm.RunWarning, match=r"counts individuals, but 'S', 'I' start at 0.99, 0.01"):
        sir().with_initial(S=0.99, I=0.01).sample(2, 1)
    ages = cm.Strata("age", [f"a{at}" for at in range(16)])
    assert len(sir().with_initial(S=99.5, I=0.5).stratify(ages).sample(2, 1, points=3).t) == 3


def test_decay_is_binomial_and_immigration_poisson(method):
    assert_follows(
        final(model_of(cm.Outflow(MANY, 0.5)), 3, method), stats.binom(1000, math.exp(-1.5))
    )
    model = model_of(cm.Inflow(X, 5000), cm.Outflow(X, 1))
    assert_follows(final(model, 6, method, runs=1000), stats.poisson(5000 * (1 - math.exp(-6))))


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (cm.Seasonal("s", 2, 1, 4), 20 + 4 / math.pi * math.sin(5 * math.pi)),
        (cm.ExponentialDecay("d", 500, 3), 500 / 3),
        (cm.Ramp("r", 9, 10, 0, 40), 20),
        (cm.Pulse("p", 1, 1e-4, 2e4, every=3), 6),
        (cm.t**3 / 100, 25),
        (300 * cm.exp(-((100 * (cm.t - 7)) ** 2)), 3 * math.sqrt(math.pi)),
        (cm.where(cm.sin(cm.t) > 0.5, 3, 0), 4 * math.pi),
    ],
    ids=str,
)
def test_rates_that_change_in_time_give_the_right_counts(rate, area, method):
    assert_follows(final(model_of(cm.Inflow(X, rate)), 10, method), stats.poisson(area))


def test_a_branch_picks_one_target_and_fractions_keep_their_means(method):
    branch = model_of(cm.Branch(ONE, {Y: 0.2, Z: cm.Parameter("p", 0.4)}, 1)).sample(
        RUNS, times=[50], seed=0, method=method
    )
    assert set(zip(branch["Y"][:, 0], branch["Z"][:, 0], strict=True)) == {(1, 0), (0, 1), (0, 0)}
    assert_follows(branch["Z"][:, 0], stats.bernoulli(0.4))
    assert_follows(
        final(model_of(cm.Burst(MANY, {Y: 2.25}, 1)), 50, method, "Y"),
        stats.binom(1000, 0.25, loc=2000),
    )
    start = sir().with_initial(S=0.3, I=1.7).sample(RUNS, times=[0], seed=0, method=method)
    assert_follows(start["S"][:, 0], stats.bernoulli(0.3))
    assert (start["S"] + start["I"] == 2).all()


def test_one_person_with_two_huge_exits_leaves_once(method):
    ensemble = model_of(cm.Transition(ONE, Y, 1e9), cm.Transition(ONE, Z, 3e9)).sample(
        RUNS, 1, seed=0, method=method
    )
    assert ((ensemble["X"] + ensemble["Y"] + ensemble["Z"]) == 1).all()
    assert min(ensemble[name].min() for name in "XYZ") == 0
    assert_follows(ensemble["Y"][:, -1], stats.bernoulli(0.25))


def test_a_pair_needs_two(method):
    assert (
        final(model_of(cm.Fusion([cm.Compartment("X", 5)] * 2, Y, 1)), 99, method, runs=50) == 1
    ).all()


def test_events_act_in_each_replicate_at_its_own_moment(method):
    jab = cm.Event("jab", at=5, set={S: S * 0.3, R: R + S * 0.7})
    lockdown = cm.Event("lockdown", when=I >= 20, set={beta: 0})
    ensemble = sir(jab, lockdown).sample(300, 20, points=401, seed=0, method=method)
    assert (ensemble["S"] + ensemble["I"] + ensemble["R"] == 1000).all()
    assert ensemble["S"][:, 100].max() <= 297
    assert 0 < (ensemble["beta"][:, -1] == 0).mean() < 1
    assert ensemble["I"].max() <= (20 if method == "exact" else 24)
    counter = model_of(cm.Inflow(X, 10), cm.Event("wrap", when=X >= 3, set={X: X - 3, Y: Y + 1}))
    wrapped = counter.sample(RUNS, times=[2], seed=0)
    assert_follows((wrapped["X"] + 3 * wrapped["Y"])[:, 0], stats.poisson(20))


def test_the_chance_of_early_extinction_is_one_over_r0(method):
    ensemble = (
        sir()
        .with_initial(S=1e9, I=1)
        .sample(RUNS_BY_METHOD[method], 30, points=3, seed=0, method=method)
    )
    grown = math.exp(0.2 * 30)
    assert_follows(ensemble["I"][:, -1] == 0, stats.bernoulli((grown - 1) / (3 * grown - 1)))
    assert ensemble.extinction_probability() == (ensemble["I"][:, -1] == 0).mean()


def test_leaping_follows_the_equations_when_counts_are_large():
    model = sir().with_initial(S=9.9e7, I=1e6)
    ensemble = model.sample(20, 100, points=11, seed=0, method="tau")
    assert ensemble.mean("I") == pytest.approx(model.simulate(times=ensemble.t)["I"], rel=3e-3)
    low, high = ensemble.band("I")
    assert (low <= ensemble.quantile("I", 0.5)).all()
    assert (ensemble.quantile("I", 0.5) <= high).all()
    assert len(ensemble.plot().axes) == 3


def test_a_model_too_large_to_compile_is_sampled_too():
    model = model_of(cm.Outflow(cm.Compartment("X", 30), cm.Seasonal("s", 1, 0.5, 1)))
    model = model.stratify(cm.Strata("place", range(1500), initial={"X": [1] * 30 + [0] * 1470}))
    for method in ("exact", "tau"):
        ensemble = model.sample(64, times=[1], seed=0, method=method, keep="X")
        assert_follows(ensemble["X"][:, 0], stats.binom(30, 1 / math.e))


def test_a_seed_gives_one_ensemble_however_it_is_made(method, monkeypatch):
    def made(**options):
        return sir().sample(600, 10, points=5, seed=7, method=method, **options)["I"].tolist()

    expected = made(threads=1)
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        assert made(threads=3) == made(executor=pool) == expected
    for lanes in "124" if method == "exact" else "":
        monkeypatch.setenv("COMPARTMENTAL_LANES", lanes)
        assert made() == expected
    assert len({tuple(path) for path in expected}) > 590


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (cm.Flow({MANY: 0.5}, {}, MANY), "consumes 0.5 of 'X'"),
        (cm.Flow({MANY: 1}, {}, 100, name="doses"), "'doses' goes on when 'X' is empty"),
        (cm.Flow({}, {cm.Compartment("T", signed=True): 1}, 1), "'T' is a signed"),
        (cm.Inflow(X, 1 - cm.t), "'->X' is -"),
        (cm.Inflow(X, Y / X), "'->X' is nan"),
        (cm.Branch(ONE, {Y: 2 * cm.t}, 0.01), "'X->Y' is -"),
        (cm.Event("e", at=1, set={X: X - 1}), "sets 'X' to -1"),
        (cm.Event("e", when=cm.t > X, set={X: 1}), "compares time"),
    ],
)
def test_what_cannot_be_read_as_jumps_is_refused_with_the_reason(block, message, method):
    with pytest.raises(cm.ModelError, match=f"cannot be read as jumps.*{message}"):
        model_of(block).sample(10, 5, seed=0, method=method)


def test_an_explosion_is_an_error_and_no_hang(method):
    with pytest.raises(cm.SolverError, match="blows up"):
        model_of(cm.Inflow(ONE, ONE**2)).sample(4, 50, seed=0, method=method)


def test_the_command_runs_replicates():
    result = json.loads(command("run", "sir", "--replicates", "50", "--seed", "3", "--json").stdout)
    assert (
        result["summary"]["R_mean"][-1] == sir().sample(50, 160, points=501, seed=3).mean("R")[-1]
    )


def test_the_example_of_no_oocyst(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = runpy.run_path(ROOT / "docs/examples/no_oocyst.py")
    # Oocysts are rare survivors among many gametes, so their number is nearly Poisson.
    assert scope["clear"][16] == pytest.approx(math.exp(-0.383), abs=0.03)
    assert scope["at_threshold"] == pytest.approx(1 / math.e, abs=0.03)


@pytest.mark.parametrize(("start", "end", "area"), [(10, 40, 7.5), (0, 30, 4.5)])
def test_a_rate_may_fall_to_zero(method, start, end, area):
    model = model_of(cm.Inflow(X, cm.Ramp("r", start, end, 0.3, 0)))
    counts = final(model, 60, method)
    assert_follows(counts, stats.poisson(area))


def test_a_leap_is_short_beside_changes_in_yields_and_triggers():
    k = cm.Parameter("k", 1000)
    models = {
        200: [cm.Flow({}, {Y: cm.exp(-cm.t)}, 200)],
        50_000: [cm.Inflow(X, 100), cm.Flow({}, {Y: X}, 10)],
        500: [cm.Inflow(Y, k), cm.Event("e", when=Y >= 500, set={k: 0})],
    }
    for mean, blocks in models.items():
        counts = model_of(blocks).sample(200, times=[10], seed=1, method="tau")["Y"]
        assert counts.mean() == pytest.approx(mean, rel=0.04)


def test_timed_and_triggered_events_of_one_moment_act_in_the_models_order(method):
    add = cm.Event("add", when=cm.t >= 20, set={X: X + 100})
    halve = cm.Event("halve", at=20, set={X: X / 2})
    for events, expected in (([add, halve], 50), ([halve, add], 100)):
        ensemble = model_of(cm.Outflow(X, 0), events).sample(3, times=[30], method=method)
        assert (ensemble["X"] == expected).all()


def test_a_leap_is_short_beside_a_steep_rate():
    """Near K the larvae relax at 5 a day, though only 1% of them leave in a day."""
    larvae = cm.Compartment("X", 99_800)
    model = model_of(cm.Inflow(larvae, 5e5 * (1 - larvae / 1e5)), cm.Outflow(larvae, 0.01))
    assert_follows(final(model, 4, "tau", runs=512), stats.binom(100_000, 5 / 5.01))


def test_a_leap_does_not_jump_a_threshold():
    stock = cm.Compartment("Y", 1e6)
    model = model_of(cm.Transition(stock, X, cm.where(X < 1e5, 0.01, 0)))
    assert set(final(model, 20, "tau", runs=32)) == {1e5}


def test_fractions_that_an_event_seeds_are_warned_of():
    seed = cm.Event("seed", at=5, set={I: 1e-3, S: S - 1e-3})
    with pytest.warns(cm.RunWarning, match="fractions"):
        sir(seed).with_initial(S=1, I=0).sample(4, 10, seed=1)
