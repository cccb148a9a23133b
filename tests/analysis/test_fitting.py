import json
import math
import pickle
import re
import runpy
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT, I, beta, command, model_of, shared, sir

import compartmental as cm
from compartmental_plugins import Vaccination

pytestmark = pytest.mark.filterwarnings("error::compartmental.FitWarning")
DAYS = np.arange(4.0, 64, 4)
TRUTH = sir().simulate(times=DAYS, engine="scipy")
CASES = np.diff(TRUTH.cumulative("S->I"), prepend=0)
GUESS = sir().with_values(beta=0.6, gamma=0.3)
DEATHS = {
    "time": "year",
    "observe": {"deaths": "deaths"},
    "noise": "relative",
    "start": 1998,
    "seed": 0,
}


def fitted(data, observe="I", model=GUESS, **options):
    options = {"free": ["beta", "gamma"], "seed": 0} | options
    return model.fit({"day": DAYS, "y": data}, time="day", observe={"y": observe}, **options)


def test_the_boarding_school():
    table = cm.read_table(shared("data/boarding_school.csv"))
    school = sir().with_initial(S=762, I=1)
    for time, start in (("day", 0), ("date", "1978-01-21")):
        fit = school.fit(
            table, time=time, observe={"in_bed": "I"}, free=["beta", "gamma"], start=start, seed=0
        )
        assert fit.values == pytest.approx({"beta": 1.669226, "gamma": 0.443450}, abs=2e-6)
        assert (fit.residuals["residual"] ** 2).sum() == pytest.approx(4121.94, abs=0.005)
        assert fit.warnings == []
        assert len(fit.plot().axes) == 2


@pytest.fixture
def malaria():
    table = cm.read_table(shared("data/malaria_deaths.csv"))
    return cm.load("transmission_blocking", setting="fitted"), table[table["year"] >= 1998]


def test_the_refit_of_malaria_deaths_and_its_projections(malaria):
    printed, table = malaria
    misses = printed.simulate(times=range(20))["deaths"] / table["deaths"] - 1
    assert math.sqrt((misses**2).mean()) == pytest.approx(0.63, abs=0.005)
    with pytest.warns(cm.FitWarning, match="'deaths' are correlated"):  # they are smooth estimates
        fit = printed.with_values(p_e=0.55).fit(
            table, free=["delta_h", "nu_h", "gamma_h"], **DEATHS
        )
    assert list(fit.values.values()) == pytest.approx([0.0031608, 0.210874, 0.072876], rel=1e-4)
    assert fit.noise["deaths"] == pytest.approx(0.0151, abs=5e-5)
    for scenario, expected in ((None, 217_878), (better_drug, 84_430)):
        projection = fit.project(times=[2035], scenario=scenario)
        low, high = projection.band("deaths")
        assert low[0] < projection["deaths"][0] == pytest.approx(expected, rel=1e-4)
        assert expected < high[0] < 1.5 * expected
    assert "do not pin down" in projection.warnings[-1]


def test_freeing_six_parameters_is_warned_of(malaria):
    printed, table = malaria
    free = ["delta_h", "nu_h", "gamma_h", "alpha_h", "r_h", "rho_h"]
    with pytest.warns(cm.FitWarning):
        fit = printed.with_values(p_e=0.55).fit(table, free=free, **DEATHS)
    assert any(re.match("Not identified by the data.*'r_h'", each) for each in fit.warnings)
    low, high = fit.project(times=[2035], scenario=better_drug, samples=60).band("deaths")
    assert high[0] > 3 * low[0]


def test_another_fit_as_good_projects_a_fifth_as_many_deaths(malaria):
    printed, table = malaria
    fit = printed.with_values(p_e=0.55).fit(
        table, free=["delta_h", "nu_h", "alpha_h", "r_h"], **DEATHS
    )
    assert fit.noise["deaths"] == pytest.approx(0.0146, abs=5e-5)
    projection = fit.project(times=[2035], scenario=better_drug)
    assert projection["deaths"][0] == pytest.approx(17_400, rel=0.01)
    assert "takes the fixed values as known" in projection.warnings[0]


def better_drug(model):
    return model.replace("p_e", cm.Step("efficacy", 2021 - 1998, 0.55, 0.95))


def test_several_series_with_gaps_counts_dates_and_a_free_initial_value():
    dates = pd.Timestamp("2020-03-01") + pd.to_timedelta(DAYS, "D")
    table = pd.DataFrame({"Date": dates, "ill": TRUTH["I"], "new": CASES})
    table.loc[[2, 7], "ill"] = table.loc[[3], "new"] = np.nan
    fit = GUESS.with_initial(I=2).fit(
        table.sample(frac=1, random_state=0), time="date", observe={"ill": "I", "new": "S->I"},
        free=["beta", "gamma", "I"], start="2020-03-01", seed=0, starts=3,
    )  # fmt: skip
    assert fit.values == pytest.approx({"beta": 0.3, "gamma": 0.1, "I": 10}, rel=1e-5)
    assert fit.model.initial["I"] == fit.values["I"]
    assert fit.project(times=["2020-03-09"])["new"] == pytest.approx(CASES[1:2], rel=1e-5)


def test_counts_over_a_stated_interval():
    weekly = TRUTH["R"] - sir().simulate(times=DAYS - 1)["R"]
    assert fitted(weekly, cm.Incidence("I->R", interval=1)).values["gamma"] == pytest.approx(
        0.1, rel=1e-5
    )


def test_a_straight_line_has_the_textbook_interval_and_aic():
    slope = cm.Parameter("slope", 1, bounds=(None, None))
    data = 2 * DAYS + np.random.default_rng(0).normal(0, 3, len(DAYS))
    fit = fitted(
        data, "X", model_of(cm.Inflow(cm.Compartment("X"), slope)), free=["slope"], starts=1
    )
    best = DAYS @ data / (DAYS @ DAYS)
    squares, n = ((data - best * DAYS) ** 2).sum(), len(DAYS)
    interval = stats.t.interval(0.95, n - 1, best, math.sqrt(squares / (n - 1) / (DAYS @ DAYS)))
    assert fit.intervals["slope"] == pytest.approx(interval)
    assert fit.profile()["slope"] == pytest.approx(interval, rel=1e-4)
    assert fit.aic == pytest.approx(4 + n * (math.log(math.tau * squares / n) + 1))


NOISY = {
    "normal": lambda random: ("I", TRUTH["I"] + random.normal(0, 8, len(DAYS))),
    "relative": lambda random: ("I", TRUTH["I"] * random.normal(1, 0.03, len(DAYS))),
    "poisson": lambda random: ("S->I", random.poisson(CASES)),
    "negative_binomial": lambda random: ("I", random.negative_binomial(20, 20 / (20 + TRUTH["I"]))),
}


@pytest.mark.parametrize("noise", NOISY)
def test_intervals_cover_the_truth_about_95_times_in_100_with_few_false_alarms(noise):
    random, covered, alarms = np.random.default_rng(0), [], 0
    for _ in range(200):
        name, data = NOISY[noise](random)
        with warnings.catch_warnings(action="ignore", category=cm.FitWarning):
            fit = fitted(data, name, noise=noise, starts=1)
        intervals, alarms = fit.intervals, alarms + bool(fit.warnings)
        covered += [intervals[n][0] < x < intervals[n][1] for n, x in sir().values.items()]
    assert 0.915 <= np.mean(covered) <= 0.98
    assert alarms <= stats.binom.ppf(0.995, 200, 0.01)


def test_count_likelihoods_are_scipys():
    _, data = NOISY["negative_binomial"](np.random.default_rng(1))
    fit = fitted(data, noise="negative_binomial")
    size, mean = fit.noise["y"], fit.residuals["fitted"]
    assert fit.log_likelihood == pytest.approx(
        stats.nbinom.logpmf(data, size, size / (size + mean)).sum()
    )
    with pytest.warns(cm.FitWarning, match="negative_binomial"):
        fit = fitted(data, noise="poisson")
    assert fit.log_likelihood == pytest.approx(
        stats.poisson.logpmf(data, fit.residuals["fitted"]).sum()
    )


def test_bounds_confounding_and_impatience_are_warned_of():
    _, data = NOISY["normal"](np.random.default_rng(0))
    with pytest.warns(cm.FitWarning):
        fit = fitted(data, bounds={"beta": (0.1, 0.25)})
    assert "'beta' is on its bound, 0.25" in fit.warnings[0]
    with pytest.warns(cm.FitWarning, match="Not identified by the data: 'beta', 'c'\\."):
        fit = fitted(
            data, model=GUESS.scale("beta", cm.Parameter("c", 1)), free=["beta", "c", "gamma"]
        )
    assert fit.correlations["beta"]["c"] == pytest.approx(-1)
    assert fit.profile("c")["c"] == (0, math.inf)
    with pytest.warns(cm.FitWarning):
        fit = fitted(data, max_steps=2, starts=1)
    assert not fit.converged
    assert "did not converge" in fit.warnings[0]


def test_failed_starts_are_counted_and_a_seed_repeats_them():
    X = cm.Compartment("X", 1)
    model = model_of(cm.Inflow(X, beta * X**2)).with_values(beta=0.1)
    first, second = (
        fitted(1 / (1 - 0.01 * DAYS), "X", model, free={"beta": (0.001, 0.1)}) for _ in "12"
    )
    assert first.values["beta"] == pytest.approx(0.01)
    assert 0 < first.failed_starts == second.failed_starts < first.starts
    assert pickle.loads(pickle.dumps(first)).values == second.values
    with pytest.raises(cm.SolverError, match="All 8 starts failed.*blows up"):
        fitted(DAYS, "X", model, free={"beta": (0.05, 0.1)})


def test_projections_take_interventions():
    fit = fitted(NOISY["normal"](np.random.default_rng(0))[1])
    jabs = Vaccination(0.05, start=10)
    projection = fit.project(100, scenario=jabs, show=["y", "V"])
    low, high = projection.band("V")
    assert low[-1] < sir().apply(jabs).simulate(100)["V"][-1] < high[-1] < 1.2 * low[-1]
    assert list(projection.to_frame())[:3] == ["y", "y_low", "y_high"]
    with pytest.raises(cm.ModelError, match="model_time"):
        fit.project(100, scenario=Vaccination(0.05, start=2021))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["bta"]}, "Did you mean 'beta'"),
        ({"noise": "poison"}, "Did you mean 'poisson'"),
        ({"observe": "J"}, "no quantity or flow"),
        ({"data": -DAYS, "noise": "poisson"}, "negative"),
        ({"data": 0 * DAYS, "noise": "relative"}, "zero"),
        ({"data": np.nan * DAYS}, "no values"),
        ({"data": ["many"] * len(DAYS)}, "row 1 has 'many'"),
        ({"start": 56}, "2 observations"),
        ({"start": "2020-01-01"}, "are numbers"),
        ({"bounds": {"gamma": (2, 1)}}, "in order"),
    ],
)
def test_a_bad_fit_is_refused(options, message):
    with pytest.raises(cm.CompartmentalError, match=message):
        fitted(**{"data": TRUTH[I]} | options)


def test_the_command_fits_a_file(tmp_path):
    pd.DataFrame({"Day": DAYS, "Ill": TRUTH["I"]}).to_csv(
        tmp_path / "a.csv", sep=";", decimal=",", index=False
    )
    arguments = (
        "--time",
        "day",
        "--observe",
        "ill=I",
        "--free",
        "beta=0.1:1",
        "--free",
        "gamma",
        "--json",
    )
    result = command("fit", "sir", "--data", tmp_path / "a.csv", "--set", "beta=0.9", *arguments)
    assert json.loads(result.stdout)["values"] == pytest.approx({"beta": 0.3, "gamma": 0.1})


def test_the_example_runs_on_synthetic_data(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["fit_deaths.py"])
    low, high = runpy.run_path(ROOT / "docs/examples/fit_deaths.py")["fit"].intervals["nu_h"]
    assert low < 0.2 < high
    assert "synthetic" in capsys.readouterr().out


@pytest.mark.parametrize(
    "scenario",
    [
        lambda m: m.with_values(beta=0.05),
        lambda m: m.with_values(beta=m.values["beta"] / 2),
        lambda m: m.replace("beta", cm.Step("beta", 10, 0.3, 0.05)),
        lambda m: m.stratify(cm.Strata("s", ["a", "b"], values={"gamma": [0.5, 0.01]})),
    ],
)
def test_a_scenario_may_change_what_was_fitted(scenario):
    fit = fitted(TRUTH["I"] * (1 + 0.01 * np.cos(DAYS)), noise="relative")
    expected = scenario(fit.model).simulate(31)["I"][-1]
    assert fit.project(31, scenario=scenario, samples=10)["y"][-1] == pytest.approx(
        expected, rel=1e-5
    )


def test_day_numbers_count_from_zero_however_late_they_begin():
    late = {"day": DAYS[8:], "y": TRUTH["I"][8:] * (1 + 1e-4 * np.cos(DAYS[8:]))}
    with pytest.warns(cm.FitWarning, match="pass start=36"):
        fit = GUESS.fit(late, time="day", observe={"y": "I"}, free=["beta", "gamma"])
    assert fit.values["beta"] == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ([20200228, 20200229, 20200301], "look like dates"),
        (pd.to_timedelta([1, 2, 3], "D"), "durations"),
    ],
)
def test_times_that_are_no_plain_numbers_are_refused(times, message):
    with pytest.raises(cm.DataError, match=message):
        GUESS.fit({"day": times, "y": [1, 2, 3]}, time="day", observe={"y": "I"}, free=["beta"])


def test_counts_with_blank_rows_between_them_are_questioned():
    with pytest.warns(cm.FitWarning, match="blank row"):
        fitted(np.where(DAYS % 8, np.nan, CASES * (1 + 0.01 * np.cos(DAYS))), "S->I")
