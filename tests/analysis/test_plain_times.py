"""Plain dates and numbers that stand for periods, against a quantity that grows as k * t."""

import re

import numpy as np
import pandas as pd
import pytest

import compartmental as cm

pytestmark = pytest.mark.filterwarnings(
    "error::compartmental.FitWarning",
    "error::compartmental.DataWarning",
    "error::compartmental.RunWarning",
)
START, DAY = pd.Timestamp("2020-12-30"), pd.Timedelta(days=1)
SUNDAYS = pd.date_range("2021-01-03", periods=9, freq="7D")
FIRSTS = pd.date_range("2021-01-01", periods=6, freq="MS")
X, K = cm.Compartment("X"), cm.Parameter("k", 2)
MODEL = cm.Model(
    "clock",
    [cm.Inflow(X, K * cm.t, name="in"), cm.Observable("share", K * cm.t / 1000)],
    time_unit="days",
    start_date=START,
)
COUNTS = cm.Incidence("in", interval="period")


def days(dates):
    return np.asarray((dates - START) / DAY)


def counts(begins, ends):
    return (days(ends) ** 2 - days(begins) ** 2) / 2


def fit_of(times, data, observe=COUNTS, model=MODEL, free=("k",), **options):
    table = times | {"n": data, "tested": 1000}
    options |= {"time": list(times), "observe": {"n": observe}, "free": free, "starts": 1}
    return model.fit(table, **{"noise": "poisson"} | options)


def assert_exact(fit):
    assert fit.values["k"] == pytest.approx(1, rel=1e-6)
    assert list(fit.residuals["fitted"]) == pytest.approx(list(fit.residuals["observed"]), 1e-6)


WEEKS = SUNDAYS, SUNDAYS + 7 * DAY
MONTHS = FIRSTS[:-1], FIRSTS[1:]
LATE = SUNDAYS + DAY * (np.arange(9) == 3).astype(int)
STATED = [
    (*WEEKS, {"t": SUNDAYS}, "starting"),
    (*WEEKS, {"t": SUNDAYS + 6 * DAY}, "ending"),
    (*WEEKS, {"t": SUNDAYS + 2 * DAY}, "cdc_week"),
    (*WEEKS, {"week_start": SUNDAYS}, "week"),
    (*WEEKS, {"week_end": SUNDAYS + 6 * DAY}, "week"),
    (*MONTHS, {"t": FIRSTS[:-1]}, "month"),
    (*MONTHS, {"t": FIRSTS[:-1]}, "starting"),
    (*MONTHS, {"t": FIRSTS[1:]}, "ending"),
    (*MONTHS, {"t": FIRSTS[1:] - DAY}, "ending"),
    (LATE[:-1], LATE[1:], {"t": LATE[:-1]}, "starting"),
    (LATE[:-1], LATE[1:], {"t": LATE[1:] - DAY}, "ending"),
]
IMPLIED = [
    (*WEEKS, {"week_starting": SUNDAYS}),
    (*WEEKS, {"week_ending": SUNDAYS + 6 * DAY}),
    (*MONTHS, {"month_start": FIRSTS[:-1]}),
    (*MONTHS, {"t": FIRSTS[1:] - DAY}),
]


def weather(times, values, **options):
    x = cm.Interpolated.from_table("x", times | {"x": values}, time=[*times], value="x", **options)
    return np.array((MODEL + x).forcings["x"].times)


@pytest.mark.parametrize(("begins", "ends", "times", "period"), STATED)
def test_every_kind_of_column_has_the_same_periods(begins, ends, times, period):
    middles = (days(begins) + days(ends)) / 2
    assert_exact(fit_of(times, counts(begins, ends), period=period))
    assert_exact(fit_of(times, middles, cm.Proportion("share", of="tested"), period=period))
    assert_exact(fit_of(times, middles / 1000, "share", noise="normal", period=period))
    assert weather(times, middles, period=period) == pytest.approx(middles)


@pytest.mark.parametrize(("begins", "ends", "times"), IMPLIED)
def test_implied_periods_hold_counts_and_tests_but_a_quantity_stays_on_its_date(
    begins, ends, times
):
    assert_exact(fit_of(times, counts(begins, ends)))
    middles, dates = (days(begins) + days(ends)) / 2, days(*times.values())
    assert_exact(fit_of(times, middles, cm.Proportion("share", of="tested")))
    with pytest.warns(cm.FitWarning, match="at that moment.*middle.*period='instant'"):
        assert_exact(fit_of(times, dates / 1000, "share", noise="normal"))
    with pytest.warns(cm.DataWarning, match="at that moment.*middle.*period='instant'"):
        assert weather(times, dates) == pytest.approx(dates)
    assert weather(times, dates, period="instant") == pytest.approx(dates)


@pytest.mark.parametrize("dates", [SUNDAYS, FIRSTS[1:] - DAY, FIRSTS])
def test_a_model_with_no_dates_starts_where_the_first_count_ends(dates):
    elapsed = np.asarray((dates - dates[0]) / DAY)
    data = np.diff(elapsed**2 / 2, prepend=-5)
    assert_exact(fit_of({"ending": dates}, data, model=MODEL.with_details(start_date=None)))


def test_a_start_in_step_with_the_last_days_has_two_readings():
    ends = pd.date_range(START + 7 * DAY, periods=5, freq="7D")
    times = {"week_ending": ends}
    with pytest.warns(cm.FitWarning, match="midnight before.*'instant'.*'ending'"):
        assert_exact(fit_of(times, np.diff(days(ends) ** 2 / 2, prepend=0)))


def test_a_late_report_does_not_hide_a_gap():
    kept = np.arange(8) != 6
    times, data = {"t": LATE[1:][kept]}, counts(LATE[:-1], LATE[1:])[kept]
    assert_exact(fit_of(times, data, period="instant"))
    with pytest.warns(cm.FitWarning, match="missing before 2021-02-28"):
        assert_exact(fit_of(times, data, "in", period="instant"))


def test_uneven_rows_cover_the_time_since_the_row_before():
    times = np.array([7.0, 14, 28, 35, 49])
    with pytest.warns(cm.FitWarning, match="uneven.*all 14 .*'previous'.*interval=7"):
        assert_exact(fit_of({"t": times}, np.diff(times**2 / 2, prepend=0)))


@pytest.mark.parametrize(
    ("times", "period", "message"),
    [
        ({"week": [1, 2, 3]}, None, "weeks since the start.*period='week'.*year"),
        ({"t": SUNDAYS[1:4]}, "week", "Sunday 2021-01-10.*2021-01-04 to 2021-01-10.*cdc_week"),
        ({"week_start": SUNDAYS[1:4]}, "iso_week", "2021-01-04 to 2021-01-10.*'starting'"),
        ({"t": ["2021-01", "2021-02", "2021-03"]}, None, "month 1 or week 1.*period="),
    ],
)
def test_a_reading_that_the_table_leaves_open_is_warned_of(times, period, message):
    with pytest.warns(cm.FitWarning, match=message):
        fit_of(times, [3, 2, 1], period=period)


def test_weeks_of_a_year_need_the_year():
    with pytest.raises(cm.DataError, match="has no year.*period='week'"):
        fit_of({"week": [1, 2, 3]}, [3, 2, 1], period="iso_week")


def test_a_projection_counts_calendar_months():
    fit = fit_of({"t": FIRSTS[:-1]}, data := counts(*MONTHS), period="month")
    for times in (FIRSTS[1:], FIRSTS[:-1].strftime("%B %Y"), FIRSTS[:-1].to_period("M")):
        assert fit.project(times=list(times), samples=10)["n"] == pytest.approx(data, rel=1e-6)


def test_rising_counts_are_told_from_their_running_total():
    times, delayed = {"t": SUNDAYS + 7 * DAY}, cm.Incidence("in", delay=2)
    data, options = counts(SUNDAYS - 2 * DAY, SUNDAYS + 5 * DAY), {"period": "instant"}
    assert_exact(fit_of(times, data, delayed, **options))
    with pytest.warns(cm.FitWarning) as said:
        fit_of(times, data.cumsum(), delayed, **options)
    advice = r"Cumulative\('in', delay=2\).*'period', delay=2\)"
    assert any(re.search(advice, str(each.message)) for each in said)


def opened(on, at=lambda day: day, **options):
    """An inflow of k a day, from a date that is fitted to a level that began to rise `on` a day."""
    day, gate = cm.Parameter("day", "2021-01-02", **options), cm.Parameter("gate", 0)
    blocks = [cm.Inflow(X, K * gate), cm.Event("open", at=at(day), set={gate: 1})]
    blocks.append(cm.Observable("level", X))
    model = cm.Model("gate", blocks, start_date=START)
    return fit_of({"t": SUNDAYS[1:]}, days(SUNDAYS[1:]) - on, "level", model, ("k", "day"))


def test_a_fitted_date_is_shown_on_its_day_and_keeps_within_dated_bounds(tmp_path):
    assert "day is 2021-01-04" in repr(opened(4.9999))
    with pytest.warns(cm.FitWarning, match="'day' is on its bound"):
        fit = opened(9, bounds=("2021-01-01", "2021-01-05"))
    assert fit.dates["day"] == pd.Timestamp("2021-01-05")
    moved = cm.read_sbml(fit.model.to_sbml(tmp_path / "a.xml")).with_details(
        start_date="2020-12-20"
    )
    assert list(map(float, moved.parameters["day"].bounds)) == [12, 16]
    with pytest.raises(cm.ModelError, match="within its bounds"):
        moved.with_values(day="2021-01-06")


@pytest.mark.parametrize("at", [lambda day: day, lambda day: day + 2])
def test_an_event_that_the_data_would_put_before_the_start(at):
    with pytest.warns(cm.FitWarning) as said:
        opened(-10, at)
    assert any("'open' at the model's start" in str(each.message) for each in said)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m, at: m.scale("k", cm.Step("s", at, 1, 2)),
        lambda m, at: m.scale("k", cm.where(cm.t < at, 1, 2)),
        lambda m, at: m + cm.Event("e", at=cm.Parameter("when", at), set={X: 0}),
    ],
)
def test_a_calendar_year_is_not_a_time_since_the_start(edit):
    yearly = MODEL.with_details(time_unit="years")
    with pytest.warns(cm.RunWarning, match='2022 years after the start.*"2022-01-01"'):
        edit(yearly, 2022).simulate(3)
    for model in (edit(yearly, "2022-01-01"), edit(yearly, 2), edit(MODEL, 2022)):
        assert not model.simulate(3).warnings
    with pytest.warns(cm.RunWarning, match="2030 in this run"):
        yearly.simulate(2030)
