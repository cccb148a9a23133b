"""Tables as agencies publish them, made from an SIR model that SciPy solves by itself."""

import json
from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats
from support import I, R, S, sir
from typer.testing import CliRunner

import compartmental as cm
from compartmental.cli import app

pytestmark = pytest.mark.filterwarnings("error::compartmental.FitWarning")
MISFIT = partial(pytest.warns, cm.FitWarning, match="The residuals of")
MODEL = sir(time_unit="days").with_initial(S=99_990, I=10).with_values(beta=0.25)
AGES = cm.Strata.ages([0, 5])
DAYS = np.arange(7.0, 92, 7)


def solved(beta=0.3, gamma=0.1, seeds=10, size=1e5, begin=0.0):
    """The infections so far and the infectious, as functions of time."""

    def slopes(_, y):
        new = beta * (size - seeds - y[0]) * y[1] / size
        return new, new - gamma * y[1]

    path = integrate.solve_ivp(
        slopes, (begin, 800), [0, seeds], "LSODA", dense_output=True, rtol=1e-10, atol=1e-10
    ).sol
    return lambda t: path(np.maximum(t, begin))


EPIDEMIC = solved()
CASES = EPIDEMIC(DAYS)[0] - EPIDEMIC(DAYS - 7)[0]


def fit_of(table, observe="S->I", model=MODEL, **options):
    defaults = {"time": "t", "free": ["beta"], "noise": "poisson", "starts": 1}
    return model.fit(table, observe={"n": observe}, **defaults | options)


def by_hand(log_likelihood):
    found = optimize.minimize_scalar(
        lambda beta: -log_likelihood(solved(beta)), bracket=(0.29, 0.31), tol=1e-7
    )
    return found.x, -found.fun


# The dates are those of the published calendars: ISO 2020 has 53 weeks, and so has CDC 2014.
MONDAYS = pd.date_range("2020-12-07", periods=10, freq="7D")
SUNDAYS = pd.date_range("2014-12-07", periods=10, freq="7D")
ISO = [(2020, w) for w in range(50, 54)] + [(2021, w) for w in range(1, 7)]
CDC = [(year - 6, week) for year, week in ISO]
LAST = MONDAYS + pd.Timedelta(days=6)
MONTHS = pd.period_range("2019-11", periods=6, freq="M")
QUARTERS = pd.period_range("2019Q3", periods=4, freq="Q")


def ranges(first, last):
    return [f"{a:{first}}{b:{last}}" for a, b in zip(MONDAYS, LAST, strict=True)]


def weeks(begins, *spellings):
    return [(begins, begins + pd.Timedelta(days=7), each) for each in spellings]


def whole(periods, *spellings):
    return [(periods.start_time, (periods + 1).start_time, each) for each in spellings]


PERIODS = [
    *weeks(
        MONDAYS,
        *[{"t": [f.format(*x) for x in ISO]} for f in ("{}-W{:02}", "{}W{}", "Week {1}, {0}")],
        {"t": MONDAYS.to_period("W")},
        {"t": MONDAYS.to_period("W").astype(str)},
        {"t": ranges("%d-", "%d %b %Y")},
        {"t": ranges("%d %b - ", "%d %b %Y")},
        {"t": ranges("%B %d – ", "%B %d, %Y")},
        {"t": ranges("%d/%m/%Y to ", "%d/%m/%Y")},
        {"from": MONDAYS, "to": LAST},
        {"from": MONDAYS, "to": MONDAYS + pd.Timedelta(days=7)},
        {"week_starting": MONDAYS},
        {"week_starting": MONDAYS.strftime("%d %b %Y")},
        {"year": [y for y, _ in ISO], "iso_week": [w for _, w in ISO]},
    ),
    *weeks(
        SUNDAYS,
        {"t": [100 * y + w for y, w in CDC]},
        {"t": [f"{y}-{w:02}" for y, w in CDC]},
        {"week": [w for _, w in CDC], "year": [y for y, _ in CDC]},
    ),
    *whole(
        MONTHS,
        *[{"t": MONTHS.strftime(f)} for f in ("%B %Y", "%Y-%m", "%Y%m", "%b-%y", "%m/%Y", "%YM%m")],
        {"t": MONTHS},
        {"t": MONTHS.end_time.normalize()},
        {"year": MONTHS.year, "month": MONTHS.strftime("%b")},
        {"year": MONTHS.year, "month": MONTHS.month},
    ),
    *whole(QUARTERS, {"t": QUARTERS.astype(str)}, {"t": QUARTERS.strftime("Q%q %Y")}),
    *whole(pd.period_range("2019", periods=3, freq="Y"), {"year": [2019, 2020, 2021]}),
]


@pytest.mark.parametrize(("begins", "ends", "columns"), PERIODS)
def test_a_count_belongs_to_its_own_period_and_a_missing_row_is_a_gap(
    begins, ends, columns, tmp_path
):
    # With an inflow of 2000 - t a day, a count pins down both ends of its period.
    clock = cm.Inflow(cm.Compartment("X"), cm.Parameter("k", 2) * (2000 - cm.t), name="in")
    start = begins[0] - pd.Timedelta(days=3)
    counts = ((2000 - (begins - start).days) ** 2 - (2000 - (ends - start).days) ** 2) / 2
    table = pd.DataFrame(columns | {"n": counts}).drop(index=[2] * (len(begins) > 3))[::-1]
    model = cm.Model("clock", [clock], time_unit="days", start_date=start)
    table.to_csv(path := tmp_path / "a.csv", index=False)
    for data in (table, path):
        fit = fit_of(data, cm.Incidence("in"), model, time=list(columns), free=["k"])
        assert list(fit.residuals["fitted"]) == pytest.approx(list(table["n"][::-1]), rel=1e-6)
        assert fit.values["k"] == pytest.approx(1, rel=1e-6)


def test_a_quantity_lies_at_the_middle_of_its_period_and_weather_covers_all_of_it():
    table = {"t": MONTHS[2:5].strftime("%b %Y"), "x": [1, 2, 4]}
    x = cm.Interpolated.from_table("x", table, time="t", value="x")
    assert x.times == (15.5, 45.5, 75.5)
    assert list(MODEL.scale("beta", x).simulate(times=[0, 91])["x"]) == [1, 4]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"t": [202003, 202004, 202005]}, "month 3 or week 3.*period="),
        ({"t": ["Mar-20", "Mar-21", "Mar-22"]}, "March 2020, or a day"),
        ({"t": ["01/02/2020", "01/03/2020", "01/04/2020"]}, "01 February 2020 or 02 January"),
        ({"t": ["2019-W52", "2019-W53", "2020-W01"]}, "ISO or CDC"),
        ({"t": ["2020-W01", "2020-W02", "Total"]}, "'Total' in row 3"),
        ({"t": ["2020-W01", "2020Q2", "2020-W03"]}, "one kind of period"),
        ({"t": ["Jan", "Feb", "Mar"]}, "no year"),
        ({"year_week": [2020.05, 2020.06, 2020.07]}, "a year and a week"),
        ({"t": [202000, 202001, 202013]}, "ISO or CDC"),
        ({"t": ["2001-02", "2002-03", "2003-04"]}, "season from 2001 to 2002"),
        ({"t": ["2011/12", "2012/13", "2013/14"]}, "season from 2011 to 2012"),
        ({"week": [51, 52, 1]}, "new year"),
        ({"a": [1, 2, 3], "b": [4, 5, 6]}, "do not make a time"),
    ],
)
def test_times_that_the_table_does_not_settle_are_refused(columns, message):
    with pytest.raises(cm.DataError, match=message):
        fit_of(columns | {"n": [3, 2, 1]}, time=list(columns))


def test_readings_that_were_assumed_are_warned_of_with_their_option():
    dated = MODEL.with_details(start_date="2020-01-05")
    table = {"year": [2020] * len(DAYS), "week": range(2, 2 + len(DAYS)), "n": CASES}
    with (
        pytest.warns(cm.FitWarning, match="ISO week, from 2020-01-06.*2020-01-05.*cdc_week"),
        MISFIT(),
    ):
        fit_of(table, model=dated, time=["year", "week"], noise="normal")
    fit = fit_of(table, model=dated, time=["year", "week"], period="cdc_week")
    assert fit.values["beta"] == pytest.approx(0.3)
    table = {"t": dated.date_of(DAYS - 7), "n": CASES}
    with pytest.warns(cm.FitWarning, match="may begin there.*period='starting'"), MISFIT():
        fit_of(table, noise="normal")
    assert fit_of(table, period="starting").values["beta"] == pytest.approx(0.3)
    edges = [0, 30, 61, 92, 121]
    table = {"t": MONTHS[:4].start_time, "n": np.diff(EPIDEMIC(edges)[0])}
    with pytest.warns(cm.FitWarning, match="month that begins then.*period='ending'"):
        assert fit_of(table).values["beta"] == pytest.approx(0.3)
    table["t"] = MONTHS[1:5].start_time
    assert fit_of(table, period="ending", start="2019-11").values["beta"] == pytest.approx(0.3)


def test_a_gap_among_plain_times_and_the_other_reading_of_it():
    table = pd.DataFrame({"t": DAYS, "n": CASES})
    with pytest.warns(cm.FitWarning, match="missing before t 42.*interval='previous'"):
        assert fit_of(table.drop(4)).values["beta"] == pytest.approx(0.3)
    table.loc[5, "n"] += CASES[4]
    fit = fit_of(table.drop(4), cm.Incidence("S->I", interval="previous"))
    assert fit.values["beta"] == pytest.approx(0.3)


def test_a_column_in_weeks_is_converted_or_the_fit_says_why_not():
    table = {"week": DAYS / 7, "n": CASES}
    fit = fit_of(table, time="week")
    assert (fit.values["beta"], fit.model_time(2)) == pytest.approx((0.3, 14))
    with pytest.warns(cm.FitWarning, match="cannot be converted from days.*'moons'"):
        fit_of({"day": DAYS, "n": CASES}, model=MODEL.with_details(time_unit="moons"), time="day")


def test_a_reporting_delay_gives_the_fit_that_quadrature_does():
    delay = stats.gamma(3, scale=2)
    nodes, weights = np.polynomial.legendre.leggauss(200)
    lags = (nodes + 1) / 2 * DAYS[:, None]
    weights = weights / 2 * DAYS[:, None] * delay.pdf(lags)

    def reports(path):
        earlier = path((DAYS[:, None] - lags).ravel())[0].reshape(lags.shape)
        return np.diff((weights * earlier).sum(axis=1), prepend=0)

    data = np.random.default_rng(0).poisson(reports(EPIDEMIC))
    fit = fit_of({"t": DAYS, "n": data}, cm.Incidence("S->I", delay=delay))
    beta, _ = by_hand(lambda path: stats.poisson.logpmf(data, reports(path)).sum())
    assert fit.values["beta"] == pytest.approx(beta, rel=1e-5)
    assert fit.project(times=[49], samples=10)["n"] == pytest.approx(reports(solved(beta))[6], 1e-4)
    late = EPIDEMIC(DAYS - 3)[0]
    fit = fit_of({"t": DAYS, "n": late}, cm.Cumulative("S->I", delay=3))
    assert fit.values["beta"] == pytest.approx(0.3)


def test_positives_out_of_those_tested_are_binomial():
    random = np.random.default_rng(1)
    tested = random.integers(50, 400, len(DAYS)) * (DAYS != 14)
    data = random.binomial(tested, EPIDEMIC(DAYS)[1] / 1e5)
    model = MODEL + cm.Observable("prevalence", I / (S + I + R))
    table = {"t": DAYS, "n": data, "tested": tested}
    fit = fit_of(table, cm.Proportion("prevalence", of="tested"), model, noise="normal")
    expected = by_hand(lambda path: stats.binom.logpmf(data, tested, path(DAYS)[1] / 1e5).sum())
    assert (fit.values["beta"], fit.log_likelihood) == pytest.approx(expected, rel=1e-6)
    with pytest.raises(cm.CompartmentalError, match="share from 0 to 1"):
        fit_of(table, cm.Proportion("I", of="tested"))
    with pytest.raises(cm.DataError, match="out of 1 for t"):
        fit_of(table | {"tested": 1}, cm.Proportion("prevalence", of="tested"), model)


def test_a_running_total_is_fitted_by_its_rises():
    data = np.random.default_rng(2).poisson(CASES)
    beta, _ = by_hand(
        lambda path: stats.poisson.logpmf(data, np.diff(path(DAYS)[0], prepend=0)).sum()
    )
    table = {"t": DAYS, "n": data.cumsum()}
    assert fit_of(table, cm.Cumulative("S->I")).values["beta"] == pytest.approx(beta, rel=1e-6)
    with pytest.warns(cm.FitWarning, match="'n' never falls.*Cumulative"), MISFIT():
        fit_of(table, noise="normal")


@pytest.mark.parametrize(
    "error", [-900.0 * (DAYS >= 84), 5e4 * (DAYS == 28), -EPIDEMIC(DAYS)[0] * (DAYS == 49)]
)
def test_corrections_and_a_backlog_do_not_move_a_fit(error):
    table = pd.DataFrame({"t": DAYS, "n": 4e4 + EPIDEMIC(DAYS)[0] + error}).drop(1)
    with pytest.warns(cm.FitWarning, match="'n' falls by .* at t"):
        assert fit_of(table, cm.Cumulative("S->I")).values["beta"] == pytest.approx(0.3)


def test_a_long_table_is_matched_with_strata():
    ages = cm.Strata("age", ["0-14", "15+"], shares=[0.3, 0.7])
    table = pd.concat(
        pd.DataFrame({"t": DAYS, "age": label, "n": share * CASES})
        for label, share in (("15 and over", 0.7), ("0 to 14", 0.3))
    )
    fit = fit_of(table, model=MODEL.stratify(ages), by="age")
    assert fit.values["beta"] == pytest.approx(0.3)
    assert set(fit.residuals["series"]) == {"n[0-14]", "n[15+]"}
    with pytest.warns(cm.FitWarning, match="2 rows for t 7, which differ in 'age'"), MISFIT():
        fit_of(table, noise="normal")
    with pytest.raises(cm.ModelError, match="no strata"):
        fit_of(table, by="age")
    with pytest.raises(cm.DataError, match="'Total'"):
        fit_of(table.replace("0 to 14", "Total"), model=MODEL.stratify(ages), by="age")


def test_sites_share_some_parameters_and_keep_others():
    paths = {"north": EPIDEMIC, "south": solved(beta=0.4, size=2e4)}
    table = pd.concat(
        pd.DataFrame({"t": DAYS, "site": site, "n": np.diff(path(DAYS)[0], prepend=0)})
        for site, path in paths.items()
    )
    model = cm.sites({"north": MODEL, "south": MODEL.with_initial(S=19_990)}, own="beta")
    free = ["beta[north]", "beta[south]", "gamma"]
    fit = fit_of(table, model=model.with_values(gamma=0.15), by="site", free=free)
    assert list(fit.values.values()) == pytest.approx([0.3, 0.4, 0.1], rel=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda: (MODEL + cm.Inflow(cm.Level("x", of=["S", "R"]), I / 1e3)).stratify(AGES),
        lambda: (MODEL + cm.Tally("cases", "S->I")).stratify(AGES),
        lambda: MODEL.with_stages("I", 2) + cm.Event("cut", at=9, set={MODEL["beta"]: 0.1}),
        lambda: MODEL.with_fixed_stay("I"),
    ],
)
def test_each_site_runs_as_it_does_alone(model):
    first = model()
    name, amount = next(iter(first.initial.items()))
    models = {"a": first, "b": first.with_initial({name: amount / 3})}
    options = {"times": [30], "engine": "scipy"}
    together = cm.sites(models).simulate(**options)
    for site, each in models.items():
        alone = each.simulate(**options)
        for name in each.compartments:
            own = f"{name[:-1]},{site}]" if name.endswith("]") else f"{name}[{site}]"
            assert together[own] == pytest.approx(alone[name], rel=1e-5)


def test_a_date_of_introduction_is_fitted():
    arrival = cm.Parameter("arrival", "2021-01-05")
    model = MODEL.with_details(start_date="2021-01-01").with_initial(S=1e5, I=0)
    model += cm.Event("import", at=arrival, set={S: S - 10, I: 10})
    days = DAYS + 28
    path = solved(begin=17.5)
    table = {"t": model.date_of(days), "n": path(days)[0] - path(days - 7)[0]}
    free = {"beta": None, "arrival": ("2021-01-01", "2021-02-01")}
    fit = fit_of(table, model=model, free=free, period="instant")
    assert fit.values == pytest.approx({"beta": 0.3, "arrival": 17.5}, rel=1e-4)
    assert "arrival is 2021-01-18" in repr(fit)
    earlier = fit.model.with_details(start_date="2020-12-22")
    assert earlier.values["arrival"] == pytest.approx(27.5, rel=1e-4)


def test_the_command_fits_running_totals_by_year_and_week(tmp_path):
    table = {"Year": 2020, "Week": range(10, 10 + len(DAYS)), "All": EPIDEMIC(DAYS - 2)[0]}
    pd.DataFrame(table).to_csv(tmp_path / "a.csv", index=False)
    result = CliRunner().invoke(app, list(map(str, [
        "fit", "sir", "--data", tmp_path / "a.csv", "--set", "S=99990", "--set", "beta=0.25",
        "--time", "year", "--time", "week", "--observe", "all=cumulative:S->I", "--delay", "all=2",
        "--free", "beta", "--starts", 1, "--json",
    ])))  # fmt: skip
    assert json.loads(result.stdout)["values"]["beta"] == pytest.approx(0.3)
