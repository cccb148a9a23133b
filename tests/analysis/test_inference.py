import json
import pickle
import sys
from concurrent.futures import Future

import numpy as np
import pytest
from scipy import special, stats
from support import shared, sir
from typer.testing import CliRunner

import compartmental as cm
from compartmental.analysis.fitting.matching import match
from compartmental.analysis.inference.chain import Chain
from compartmental.analysis.inference.diagnostics import diagnose, doubts_about
from compartmental.analysis.inference.infer import target_of
from compartmental.analysis.inference.priors import Prior
from compartmental.cli import app

RATE, X = cm.Parameter("rate", 1.0), cm.Compartment("X", 0)
ARRIVALS = cm.Model("arrivals", [cm.Flow({}, {X: 1}, RATE, name="arrive")])
COUNTS = {"t": [1, 2, 3], "n": [4, 7, 5]}
QUICK = {"time": "t", "observe": {"n": "arrive"}, "noise": "poisson", "chains": 1, "draws": 1000}


def arrivals(priors=None, model=ARRIVALS, **options):
    """With the default prior, the posterior is gamma with shape 2 + 16 and rate 1 + 3."""
    return model.infer(COUNTS, priors=priors or {"rate": stats.gamma(2)}, **QUICK | options)


@pytest.fixture(scope="module")
def conjugate():
    return arrivals(chains=2)


@pytest.mark.filterwarnings("ignore:The residuals")
def test_the_boarding_school_matches_quadrature():
    table = cm.read_table(shared("data/boarding_school.csv"))
    posterior = (
        cm.load("sir")
        .with_initial(S=762, I=1, R=0)
        .infer(
            table,
            time="day",
            observe={"in_bed": "I"},
            noise="negative_binomial",
            priors={"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5)},
            noise_priors={"in_bed": stats.expon(scale=0.2)},
        )
    )
    draws = posterior.draws.assign(r0=lambda x: x["beta"] / x["gamma"])
    means, deviations = np.array([1.7349, 0.5420, 0.137, 3.222]), [0.0528, 0.0454, 0.075, 0.276]
    assert (np.abs(draws.mean() - means) < 0.06 * np.array(deviations)).all()
    assert draws.std().tolist() == pytest.approx(deviations, rel=0.06)
    # As for a fit of these data, which fall faster after the peak than this model can.
    [doubt] = posterior.warnings
    assert "residuals of 'in_bed' are correlated" in doubt


def test_a_conjugate_posterior_and_all_that_follows_from_it(conjugate):
    exact, rates = stats.gamma(18, scale=1 / 4), conjugate.draws["rate"].to_numpy()
    assert stats.kstest(rates, exact.cdf).statistic < 0.04
    row = conjugate.summary().loc["rate"]
    assert [row["low"], row["high"]] == pytest.approx(exact.interval(0.95), rel=0.04)
    assert conjugate.measure(cm.Final("X")) == pytest.approx(3 * rates)
    assert conjugate.measure(cm.Final("X"), until=10) == pytest.approx(10 * rates)
    projection = conjugate.project(10, show="X", scenario=lambda m: m.scale("arrive", 2))
    assert projection["X"][-1] == pytest.approx(20 * exact.median(), rel=0.04)
    edges = [edge[-1] / 20 for edge in projection.band("X")]
    assert edges == pytest.approx(exact.interval(0.95), rel=0.08)
    future = conjugate.project(times=[4, 5]).band("n", of="data")
    assert [edge[-1] for edge in future] == pytest.approx(
        stats.nbinom(18, 0.8).interval(0.95), abs=1
    )


def test_dated_running_totals_of_two_strata():
    """The table is read as a fit reads it."""
    model = ARRIVALS.stratify(cm.Strata("site", ["a", "b"])).with_details(start_date="2021-03-01")
    table = {
        "date": ["2021-03-01", "2021-03-02", "2021-03-03"] * 2,
        "site": list("aaabbb"),
        "total": [0, 4, 9, 0, 6, 13],
    }
    options = {"time": "date", "by": "site", "observe": {"total": cm.Cumulative("arrive")}}
    fit = model.fit(table, free=["rate"], noise="poisson", starts=1, **options)
    posterior = model.infer(table, priors={"rate": stats.uniform(0, 50)}, **QUICK | options)
    # Under a flat prior the posterior is gamma, with its mode at the best fit.
    assert posterior.draws["rate"].mean() == pytest.approx(fit.values["rate"] * 23 / 22, rel=0.03)


def test_a_start_at_equilibrium_is_run_one_set_at_a_time():
    model = (ARRIVALS + cm.Flow({X: 1}, {}, X / 2)).at_equilibrium()
    observed = match(model, COUNTS, time="t", observe={"n": "X"}, noise="poisson")
    target = target_of(observed, {"rate": stats.gamma(2)}, None)
    expected = stats.poisson.logpmf(COUNTS["n"], [[2], [6]]).sum(axis=1)
    assert target.log_likelihood(np.log([[1.0], [3.0]]))[0] == pytest.approx(expected)


def test_the_plot_and_the_export(conjugate):
    [curve] = conjugate.plot().axes[0].lines
    assert curve.get_ydata() == pytest.approx(stats.gamma(2).pdf(curve.get_xdata()))
    exported, rates = conjugate.to_arviz(), conjugate.draws["rate"].to_numpy().reshape(2, -1)
    assert np.array_equal(exported.posterior["rate"], rates)
    expected = stats.poisson.logpmf(COUNTS["n"], rates[..., None])
    np.testing.assert_allclose(exported.log_likelihood["n"], expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::compartmental.FitWarning")
def test_simulation_based_calibration():
    """Where the truth comes from the priors, its rank among the draws is uniform."""
    random, times, amount = np.random.default_rng(0), np.array([1.0, 3.0]), cm.Compartment("X", 10)
    model = cm.Model("decay", [cm.Flow({amount: 1}, {}, RATE * amount)])
    rate, noise, ranks = stats.uniform(0.1, 0.9), stats.uniform(0.2, 1), []
    shares = (np.arange(200) + 0.5) / 200
    grid = np.meshgrid(rate.ppf(shares), noise.ppf(shares))
    for seed in range(16):
        truth = rate.rvs(random_state=random), noise.rvs(random_state=random)
        table = {"t": times, "x": random.normal(10 * np.exp(-truth[0] * times), truth[1])}
        posterior = model.infer(
            table, time="t", observe={"x": "X"}, priors={"rate": rate}, noise_priors={"x": noise},
            chains=1, draws=1, thin=1, seed=seed,
        )  # fmt: skip
        ranks.append((posterior.draws.to_numpy() < truth).mean(axis=0))
        means = 10 * np.exp(-grid[0][..., None] * times)
        weights = stats.norm.pdf(table["x"], means, grid[1][..., None]).prod(axis=-1)
        exact = [
            weights[axis < x].sum() / weights.sum() for axis, x in zip(grid, truth, strict=True)
        ]
        # So few ranks would hide a small fault, so each is also held to quadrature.
        assert ranks[-1] == pytest.approx(exact, abs=0.06)
    assert all(stats.kstest(column, "uniform").pvalue > 0.02 for column in np.transpose(ranks))


def test_many_correlated_unknowns_match_linear_regression():
    """The walkers fall behind here, and must not settle short of the posterior."""
    size, random = 12, np.random.default_rng(0)
    rates = [cm.Parameter(f"rate{at}", 10.0) for at in range(size)]
    model = cm.Model("pieces", [cm.Flow({}, {X: 1}, cm.Piecewise("rate", range(1, size), rates))])
    times = np.arange(1, 4 * size + 1) / 4
    design = np.clip(times[:, None] - np.arange(size), 0, 1)
    data = random.normal(design @ random.normal(10, 1, size), 0.05)
    posterior = model.infer(
        {"t": times, "x": data}, time="t", observe={"x": "X"}, chains=1, draws=3000,
        priors={rate.name: stats.norm(10, 1) for rate in rates},
        noise_priors={"x": stats.uniform(0.0499, 0.0002)},
    )  # fmt: skip
    covariance = np.linalg.inv(np.eye(size) + design.T @ design / 0.05**2)
    means, deviations = covariance @ (10 + design.T @ data / 0.05**2), covariance.diagonal() ** 0.5
    draws = posterior.draws.to_numpy()[:, :size]
    assert (np.abs(draws.mean(axis=0) - means) < 0.12 * deviations).all()
    assert draws.std(axis=0) == pytest.approx(deviations, rel=0.08)


def test_two_modes_get_their_weights():
    root = cm.Parameter("root", 1.0, bounds=(-10, 10))
    model = cm.Model("square", [cm.Flow({}, {X: 1}, root**2, name="arrive")])
    grid, prior = np.linspace(-10, 10, 4000), stats.norm(0.3, 1.5)
    weights = prior.pdf(grid) * stats.poisson.pmf(16, 3 * grid**2)
    draws = arrivals({"root": prior}, model, draws=3000).draws["root"]
    assert (draws > 0).mean() == pytest.approx(weights[grid > 0].sum() / weights.sum(), abs=0.04)


ROBUST = stats.Mixture(
    [stats.Normal(mu=5, sigma=0.25), stats.Normal(mu=20, sigma=5)], weights=[0.9999, 0.0001]
)


@pytest.mark.filterwarnings("ignore:The data and the prior")
@pytest.mark.parametrize(("prior", "count"), [(stats.t(4, 5, 0.05), 25), (ROBUST, 18)])
def test_a_peak_in_the_tail_of_the_prior_gets_its_weight(prior, count):
    grid = np.linspace(1e-3, 90, 20_000)
    weights = special.softmax(prior.logpdf(grid) + stats.poisson.logpmf(count, grid))
    options = QUICK | {"start": 0, "draws": 3000}
    draws = ARRIVALS.infer({"t": [1], "n": [count]}, priors={"rate": prior}, **options).draws
    assert (draws["rate"] > 8).mean() == pytest.approx(weights[grid > 8].sum(), abs=0.04)


@pytest.mark.filterwarnings("ignore:The data and the prior")
def test_either_of_two_priors_may_give_way_to_the_data():
    """The data fix only the product, so there is a peak in the tail of each prior."""
    model = cm.Model("product", [cm.Flow({}, {X: 1}, RATE * cm.Parameter("share", 1.0), name="n")])
    priors = {"rate": stats.t(4, 5, 0.05), "share": stats.t(4, 1, 0.012)}
    rate, share = np.geomspace(4, 40, 700)[:, None], np.geomspace(0.8, 8, 700)
    weights = priors["rate"].pdf(rate) * priors["share"].pdf(share)
    weights *= rate * share * stats.poisson.pmf(60, 3 * rate * share)
    options = QUICK | {"observe": {"n": "n"}, "draws": 3000}
    draws = model.infer({"t": [1, 2, 3], "n": [19, 21, 20]}, priors=priors, **options).draws
    exact = weights[:, share > 2].sum() / weights.sum()
    assert (draws["share"] > 2).mean() == pytest.approx(exact, abs=0.04)


@pytest.mark.filterwarnings("ignore:The data and the prior")
def test_the_noise_may_give_way_to_a_prior():
    """At one peak the rate follows the data. At the other it stays, and the noise is large."""
    data, prior = np.random.default_rng(0).normal(10, 0.5, 12), stats.norm(5, 0.7)
    rate, sd = np.linspace(2, 12, 1000)[:, None], np.geomspace(0.1, 30, 200)
    squares = ((data - rate) ** 2).sum(axis=1, keepdims=True)
    weights = prior.pdf(rate) * np.exp(-sd / 10 - squares / (2 * sd**2)) / sd**11
    options = QUICK | {"noise": "normal", "noise_priors": {"n": stats.expon(scale=10)}}
    draws = ARRIVALS.infer({"t": range(1, 13), "n": data}, priors={"rate": prior}, **options).draws
    exact = weights[rate[:, 0] > 8.5].sum() / weights.sum()
    assert (draws["rate"] > 8.5).mean() == pytest.approx(exact, abs=0.05)


@pytest.mark.parametrize(
    ("prior", "exact"),
    [
        (stats.gamma(0.001, scale=1000), stats.gamma(16.001, scale=1 / 3.001)),
        (stats.invgamma(0.01, scale=0.01), stats.geninvgauss(15.99, 0.12**0.5, scale=300**-0.5)),
    ],
)
def test_a_prior_may_span_hundreds_of_decades(prior, exact):
    rates = arrivals({"rate": prior}).draws["rate"]
    assert [rates.mean(), rates.std()] == pytest.approx([exact.mean(), exact.std()], abs=0.12)


def test_the_models_own_values_serve_where_draws_from_the_prior_fail():
    spare = cm.Parameter("spare", 5 - RATE, bounds=(0, 10))
    model = ARRIVALS + cm.Flow({}, {cm.Compartment("Y", 0): 1}, spare)
    options = QUICK | {"priors": {"rate": stats.uniform(0, 1e6)}}
    with pytest.warns(cm.FitWarning, match="divergences"):
        posterior = model.infer({"t": [1, 2, 3], "n": [2, 3, 2]}, **options)
    exact = stats.gamma(8, scale=1 / 3).ppf(stats.gamma(8, scale=1 / 3).cdf(5) / 2)
    assert posterior.draws["rate"].median() == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize(
    ("distribution", "bounds"),
    [
        (stats.norm(0.4, 0.5), (0, np.inf)),
        (stats.norm(0.4, 0.5), (0, 1)),
        (stats.norm(0.4, 0.5), (-np.inf, 1)),
        (stats.norm(0.4, 0.5), (-np.inf, np.inf)),
        (stats.norm(-5, 0.5), (0, np.inf)),
    ],
)
def test_a_prior_is_cut_off_at_its_bounds(distribution, bounds):
    prior, (mean, sd) = Prior("x", distribution, bounds), distribution.args
    exact = stats.truncnorm(*(np.array(bounds) - mean) / sd, mean, sd)
    assert prior.quantile([0.1, 0.9]) == pytest.approx(exact.ppf([0.1, 0.9]))
    points = np.linspace(-25, 25, 20_001)
    weights = special.softmax(prior.log_density(points))
    assert weights @ prior.values(points) == pytest.approx(exact.mean())
    assert prior.values(prior.point(exact.ppf([0.3]))) == pytest.approx(exact.ppf(0.3))


@pytest.mark.parametrize("noise", ["normal", "relative", "poisson", "negative_binomial"])
def test_lanes_give_the_likelihood_of_a_fit(noise):
    """With a pulse at one of the data's times, a jump between two, counts and a proportion."""
    model = sir().scale("S->I", cm.Step("closure", 12.5, 1, 0.5))
    susceptible, infected, recovered = (model[name] for name in "SIR")
    model += [
        cm.Event("imports", set={infected: infected + 5}, at=10),
        cm.Observable("share", infected / (susceptible + infected + recovered)),
    ]
    table = {"t": [5, 10, 15, 20], "new": [9, 20, 31, 24], "ill": [8, 30, 41, 50]}
    table |= {"positive": [1, 2, 4, 3], "tested": [50, 60, 70, 40]}
    observe = {
        "new": cm.Incidence("S->I", delay=stats.gamma(3)),
        "ill": "I",
        "positive": cm.Proportion("share", of="tested"),
    }
    observed = match(model, table, time="t", observe=observe, noise=noise)
    target = target_of(observed, {"beta": stats.uniform(0.1, 0.4), "I": stats.gamma(3)}, None)
    assert target.predictor.in_lanes
    points = target.from_prior(9, np.random.default_rng(0))
    values, problem = target.values(points), target.problem
    expected = [
        sum(n.log_likelihood(*rest) for n, *rest in problem.parts(problem.predict(x[:2]), spreads))
        for x, spreads in zip(values, target.spreads(values), strict=True)
    ]
    assert target.log_likelihood(points)[0] == pytest.approx(expected, rel=1e-5)


class Elsewhere:
    """An executor that sends each task and its result through pickle, as a process pool does."""

    def submit(self, *task):
        work, *arguments = pickle.loads(pickle.dumps(task))
        future = Future()
        future.set_result(pickle.loads(pickle.dumps(work(*arguments))))
        return future


def test_a_seed_repeats_on_an_executor_and_progress_ends(conjugate):
    for executor in (None, Elsewhere()):
        seen = []
        again = arrivals(chains=2, executor=executor, progress=lambda *x, s=seen: s.append(x))
        assert again.draws.equals(conjugate.draws)
        assert seen == sorted(seen)
        assert seen[-1] == (200, 200)
    assert not arrivals(chains=2, seed=1).draws.equals(conjugate.draws)


def test_runs_that_fail_are_divergences_and_are_left_out():
    spare = cm.Parameter("spare", 5 - RATE, bounds=(0, 10))
    model = ARRIVALS + cm.Flow({}, {cm.Compartment("Y", 0): 1}, spare)
    with pytest.warns(cm.FitWarning, match="divergences.*spare"):
        posterior = arrivals(model=model, draws=2000)
    assert posterior.divergences > 0
    exact = stats.gamma(18, scale=1 / 4)
    assert stats.kstest(exact.cdf(posterior.draws["rate"]) / exact.cdf(5), "uniform")[0] < 0.06
    with pytest.raises(cm.ModelError, match="exclude every workable value.*spare"):
        arrivals({"rate": stats.uniform(6, 1)}, model)


@pytest.mark.parametrize(
    ("prior", "said"),
    [(stats.uniform(0.1, 0.9), "pile up at 1"), (stats.norm(0.3, 0.05), "disagree")],
)
def test_a_prior_at_odds_with_the_data_is_named(prior, said):
    table = {"t": [1, 2, 3], "n": [40, 70, 50]}
    with pytest.warns(cm.FitWarning) as caught:
        ARRIVALS.infer(table, priors={"rate": prior}, **QUICK)
    assert any(said in str(each.message) for each in caught)


def test_draws_that_follow_the_prior_to_its_end_do_not_pile_up():
    prior, shares = Prior("x", stats.loguniform(1e-8, 1), (0, np.inf)), np.linspace(0, 1, 1000)
    assert prior.conflict(stats.loguniform(1e-8, 1e-5).ppf(shares)) is None
    assert "pile up at 1e-08" in prior.conflict(stats.pareto(2, scale=1e-8).ppf(0.999 * shares))


def test_a_prior_may_be_so_vague_that_its_quantiles_overflow():
    prior = Prior("x", stats.invgamma(0.001, scale=0.001), (0, np.inf))
    assert prior.quantile(0.95) == np.inf
    assert prior.conflict(np.linspace(2, 5, 100)) is None


def test_the_wrong_noise_is_named():
    table = {"t": range(1, 11), "n": [10, 90, 70, 5, 30, 120, 15, 60, 8, 80]}
    with pytest.warns(cm.FitWarning, match="negative_binomial"):
        ARRIVALS.infer(table, priors={"rate": stats.expon(scale=50)}, thin=3, **QUICK)


def test_chains_that_differ_drift_or_stand_still_are_doubted():
    noise = np.random.default_rng(0).normal(size=(4, 8, 64, 2))

    def doubts(records, settled=True):
        chains = [Chain(each, settled, 3, 1000, 0, "") for each in records]
        return " ".join(doubts_about(diagnose(records[..., :1], ["x"]), chains))

    rising = np.linspace(0, 1, 8)[:, None, None]
    assert not doubts(noise)
    assert "disagree about 'x': R-hat" in doubts(noise + np.arange(4)[:, None, None, None])
    assert "R-hat" in doubts(noise + rising)
    assert "drifting" in doubts(noise + rising * [0, 1])
    assert "drifting" in doubts(noise, settled=False)
    assert "effective size" in doubts(noise[:, :1].repeat(8, axis=1))


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"priors": {"rat": stats.expon()}}, "In priors: .*'rat'.*'rate'"),
        ({"priors": {"n": stats.expon()}}, "goes in noise_priors"),
        ({"priors": ["rate"]}, "maps each unknown"),
        ({"priors": {"rate": stats.uniform(-3, 2)}}, "excludes every value within its bounds"),
        ({"priors": {"rate": (0, 1)}}, "frozen distribution"),
        ({"priors": {"rate": stats.norm}}, "its own numbers"),
        ({"priors": {"rate": stats.poisson(3)}}, "discrete"),
        ({"priors": {"rate": stats.norm(1, -1)}}, "does not allow"),
        ({"noise_priors": {"m": stats.expon()}}, "In noise_priors: .*'m'"),
        ({"noise_priors": {"n": stats.expon()}}, "no number to put a prior on"),
        ({"chains": 0}, "chains"),
    ],
)
def test_a_mistake_is_named(options, said):
    with pytest.raises(cm.ModelError, match=said):
        arrivals(**options)


def test_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "emcee", None)
    with pytest.raises(ImportError, match=r"\[bayes\]"):
        arrivals()


def test_the_command(tmp_path):
    (tmp_path / "n.csv").write_text("t,n\n1,4\n2,7\n3,5\n")
    (tmp_path / "model.py").write_text(
        "import compartmental as cm\n"
        "flow = cm.Flow({}, {cm.Compartment('X', 0): 1}, cm.Parameter('rate', 1), name='arrive')\n"
        "model = cm.Model('arrivals', [flow])\n"
    )
    words = ["infer", str(tmp_path / "model.py"), "--data", str(tmp_path / "n.csv"), "--json"]
    words += ["--time=t", "--observe=n=arrive", "--noise=poisson", "--chains=1", "--prior"]
    result = CliRunner().invoke(app, [*words, "rate=gamma(2, scale=0.5)"])
    assert json.loads(result.stdout)["summary"]["rate"]["mean"] == pytest.approx(18 / 5, rel=0.03)
    for prior, said in (
        ("2", "takes the form"),
        ("ttest_ind(1)", "no cont"),
        ("gamma()", "a, loc"),
    ):
        assert said in str(CliRunner().invoke(app, [*words, f"rate={prior}"]).exception)


def test_a_rising_column_is_doubted_only_if_it_may_be_a_running_total():
    model = cm.Model("growth", [cm.Flow({}, {X: 1}, RATE * cm.t**2, name="arrive")])
    days, options = np.arange(1, 16), QUICK | {"priors": {"rate": stats.expon(scale=5)}}
    counts = np.diff(days**3, prepend=0)
    assert not model.infer({"t": days, "n": counts}, **options).warnings
    with pytest.warns(cm.FitWarning) as said:
        model.infer({"t": days, "n": counts.cumsum()}, **options)
    assert any("never falls" in str(each.message) for each in said)
