"""Bands for future data, doubts about residuals, and intervals beside a bound."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import model_of

import compartmental as cm

pytestmark = pytest.mark.filterwarnings("error::compartmental.FitWarning")
X = cm.Compartment("X")
DAYS = np.arange(1.0, 21)
INFLOW = cm.Inflow(X, cm.Parameter("rate", 30), name="arrivals")
STEADY = model_of(INFLOW)
GROWING = model_of(cm.Inflow(X, cm.Parameter("rate", 3) * cm.t**2, name="arrivals"))
CUBES = np.diff(DAYS**3, prepend=0)


def fitted(data, observe="arrivals", model=STEADY, days=DAYS, **options):
    options = {"free": ["rate"], "starts": 1, "seed": 0} | options
    return model.fit({"t": days, "n": data}, time="t", observe={"n": observe}, **options)


def test_a_band_of_normal_data_is_the_textbook_prediction_interval():
    data = np.random.default_rng(0).normal(30, 3, 7)
    projection = fitted(data, days=DAYS[:7]).project(times=range(8, 28))
    half = stats.t.ppf(0.975, 6) * data.std(ddof=1) * math.sqrt(1 + 1 / 7)
    low, high = projection.band("n", of="data")
    assert (high - low).mean() / 2 == pytest.approx(half, rel=0.04)
    assert (high + low).mean() / 2 == pytest.approx(data.mean(), abs=0.05 * half)
    assert projection.to_frame(of="data")["n_high"].tolist() == high.tolist()
    assert "of data" in projection.plot(of="data").axes[0].lines[-1].get_label()


@pytest.mark.parametrize(
    ("noise", "law"),
    [
        ("relative", lambda mean: stats.norm(mean, 0.05 * mean)),
        ("poisson", stats.poisson),
        ("negative_binomial", lambda mean: stats.nbinom(6, 6 / (6 + mean))),
    ],
)
def test_a_band_of_data_holds_future_counts(noise, law):
    random, future, held = np.random.default_rng(0), law(25**3 - 24**3), []
    for _ in range(12):
        with warnings.catch_warnings(action="ignore", category=cm.FitWarning):
            fit = fitted(law(CUBES).rvs(random_state=random), model=GROWING, noise=noise)
        [low], [high] = fit.project(times=[25], samples=20).band("n", of="data")
        held.append(future.cdf(high) - future.cdf(low - 1e-9))
    assert 0.9 <= np.mean(held) <= 0.98


def test_a_count_by_month_is_projected_over_each_calendar_month():
    months = pd.period_range("2021-01", periods=6, freq="M")
    fit = fitted(1000 * months.days_in_month, days=months, noise="poisson")
    times = ["2022-03-01", "2022-04-01", "February 2022", "2022-04", pd.Period("2022-05")]
    projection = fit.project(times=times, samples=10)
    assert projection["n"] == pytest.approx([28_000, 31_000, 28_000, 30_000, 31_000])


def test_a_year_in_a_projection_has_its_own_count():
    years = np.arange(2000, 2006)
    table = {"year": years, "n": CUBES[:6]}
    fit = GROWING.with_details(time_unit="years").fit(
        table, time="year", observe={"n": cm.Incidence("arrivals", interval="period")},
        free=["rate"], starts=1,
    )  # fmt: skip
    assert fit.project(times=years, samples=10)["n"] == pytest.approx(CUBES[:6])


def test_a_band_of_positives_depends_on_the_number_tested():
    model = STEADY + cm.Observable("share", cm.Parameter("p", 0.5, bounds=(0, 1)))
    tested = 1000 * DAYS
    fit = model.fit(
        {"t": DAYS, "n": 0.2 * tested, "tested": tested}, time="t", free=["p"], starts=1,
        observe={"n": cm.Proportion("share", of="tested")}, seed=0,
    )  # fmt: skip
    projection = fit.project(times=[30, 31], samples=20, show=["n", "X"])
    sizes = np.array([50, 400])
    expected = np.array(stats.binom.interval(0.95, sizes, 0.2)) / sizes
    band = np.array(projection.band("n", of="data", tested=sizes))
    assert (np.abs(band - expected) < 1.01 / sizes).all()
    for name, options, message in [
        ("n", {"of": "data"}, "from 1000 to 20000.*tested="),
        ("n", {"of": "data", "tested": 0.5}, "whole number"),
        ("n", {"tested": 5}, "of='data'"),
        ("n", {"of": "noise"}, "'model' or 'data'"),
        ("X", {"of": "data"}, "not observed.*'n'"),
    ]:
        with pytest.raises(cm.ModelError, match=message):
            projection.band(name, **options)


def test_residuals_that_are_not_the_assumed_noise_are_warned_of():
    counts = np.random.default_rng(0).negative_binomial(6, 6 / (6 + CUBES))
    for noise, message in [
        ("normal", "at high values as at low.*negative_binomial"),
        ("poisson", "times as much as Poisson.*negative_binomial"),
    ]:
        with pytest.warns(cm.FitWarning, match=message):
            fitted(counts, model=GROWING, noise=noise)
    assert fitted(counts, model=GROWING, noise="negative_binomial").warnings == []
    wave = np.sin(DAYS / 2)
    with pytest.warns(cm.FitWarning, match="'n' are correlated") as said:
        fitted(30 + 3 * wave)
    wave -= wave.mean()
    assert f"({wave[1:] @ wave[:-1] / (wave @ wave):.3g})" in str(said[0].message)


def test_beside_a_bound_an_interval_is_that_of_the_bounded_regression():
    """The best intercept is 0. It can only rise, and the slope then falls."""
    design = np.column_stack([np.ones_like(DAYS), DAYS])
    noise = np.random.default_rng(0).normal(size=len(DAYS))
    noise -= design @ np.linalg.lstsq(design, noise)[0]
    with pytest.warns(cm.FitWarning, match="'X' is on its bound, 0"):
        fit = fitted(30 * DAYS - 1e-4 + noise, "X", STEADY.with_initial(X=1), free=["rate", "X"])
    scale = stats.t.ppf(0.975, 18) * math.sqrt(noise @ noise / 18)
    intercept, slope = scale * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    reach = np.array(fit.intervals["rate"]) - 30
    assert reach == pytest.approx([-slope, scale / math.sqrt(DAYS @ DAYS)], rel=0.01)
    assert fit.intervals["X"] == pytest.approx((0, intercept), rel=0.01)
    assert len(fit.warnings) == 1


def test_a_rate_that_could_be_any_size_leaves_the_other_intervals_alone():
    A = cm.Compartment("A", 100)
    model = model_of(
        cm.Transition(A, X, cm.Parameter("fast", 50)), cm.Outflow(X, cm.Parameter("slow", 0.2))
    )
    data = 100 * np.exp(-0.2 * DAYS) + np.random.default_rng(0).normal(0, 0.2, len(DAYS))
    with pytest.warns(cm.FitWarning, match="'fast'"):
        fit = fitted(data, "X", model, free={"fast": (5, 1e5), "slow": None, "A": None})
    assert fit.intervals["A"] == pytest.approx(fit.profile("A")["A"], abs=0.2)
    assert "'A'" not in " ".join(fit.warnings)


@pytest.mark.parametrize("cases", [0, 1])
def test_a_band_after_few_cases_is_jeffreys_interval(cases):
    with pytest.warns(cm.FitWarning, match="on its bound|Not identified"):
        fit = fitted([0, cases, 0, 0, 0], days=DAYS[:5], noise="poisson")
    drawn = fit.project(times=[6], samples=60).draws["n"][:, 0]
    assert stats.kstest(drawn, stats.gamma(cases + 0.5, scale=1 / 5).cdf).pvalue > 0.01


@pytest.mark.parametrize("cases", [1, 2])
def test_an_interval_after_few_cases_is_that_of_the_likelihood_ratio(cases):
    with pytest.warns(cm.FitWarning, match="Not identified"):
        fit = fitted([0, cases, 0, 0, 0], days=DAYS[:5], noise="poisson")
    low, high = 5 * np.array(fit.intervals["rate"])
    falls = stats.poisson.logpmf(cases, cases) - stats.poisson.logpmf(cases, [low, high])
    assert low < cases < high
    assert falls == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, rel=0.01)


@pytest.mark.parametrize("noise", ["poisson", "negative_binomial"])
def test_shares_are_not_taken_for_counts_in_silence(noise):
    with pytest.warns(cm.FitWarning, match="'n' holds fractions.*noise='normal'"):
        fitted([0.7, 0.9, 0.6, 0.8, 0.75, 0.9, 0.85], days=DAYS[:7], noise=noise)


def test_few_counts_do_not_make_negative_binomial_noise_poisson():
    """One case fits Poisson noise best, but clustered cases at 7 times the rate are as credible."""
    counts, rate = [0] * 9 + [1], 0.7
    best = stats.poisson.logpmf(counts, 0.1).sum()
    clustered = stats.nbinom.logpmf(counts, 0.1, 0.1 / (0.1 + rate)).sum()
    assert best - clustered < stats.chi2.ppf(0.95, 1) / 2
    with pytest.warns(cm.FitWarning, match="Not identified"):
        fit = fitted(counts, days=DAYS[:10], noise="negative_binomial")
    [low], [high] = fit.project(times=[11], samples=60).band("n")
    assert low < 0.1 < stats.gamma(1.5, scale=0.1).ppf(0.975) < rate < high
