"""A model that is written with dates is the model that is written with their numbers."""

import datetime as dt
import json
import pickle

import attrs
import libsbml
import numpy as np
import pandas as pd
import pytest
from support import I, S, sir
from typer.testing import CliRunner

import compartmental as cm
from compartmental.cli import app
from compartmental_plugins import Distancing, MassDrugAdministration, Vaccination

pytestmark = pytest.mark.filterwarnings("error::compartmental.ModelWarning")
START = dt.date(2020, 2, 20)
DATED = sir(time_unit="days", start_date=START)
WEATHER = pd.DataFrame({"date": pd.date_range("2020-01-01", periods=200), "x": np.arange(200.0)})


def on(day):
    return str(START + dt.timedelta(days=day))


@attrs.frozen
class Holiday(cm.Forcing):
    def expression(self, t):
        return cm.where(t >= on(12), 0.5, 1)


EDITS = {
    "event": lambda m, at: m + cm.Event("import", at=[at(5), at(11)], set={I: I + 20}),
    "step": lambda m, at: m.scale("beta", cm.Step("closed", at(9), 1, 0.4)),
    "ramp": lambda m, at: m.scale("gamma", cm.Ramp("care", at(3), at(20), 1, 2)),
    "pulse": lambda m, at: m.scale("S->I", 1 + cm.Pulse("fair", at(4), 2, 1, every=7)),
    "season": lambda m, at: m.scale("beta", cm.Seasonal("wet", 1, 0.5, 30, at(-10))),
    "pieces": lambda m, at: m.scale("beta", cm.Piecewise("term", [at(2), at(15)], [1, 0.2, 1])),
    "condition": lambda m, at: m.scale("S->I", cm.where(cm.t < at(14), 1, 0.7)),
    "parameter": lambda m, at: m + cm.Event("cull", at=cm.Parameter("day", at(8)), set={S: S / 2}),
    "vaccine": lambda m, at: m.apply(Vaccination(0.05, start=at(10), end=at(25))),
    "distancing": lambda m, at: m.apply(Distancing(0.3, start=at(6))),
    "drugs": lambda m, at: m.apply(MassDrugAdministration(0.5, at(13), cures={"I": "R"})),
    "strata": lambda m, at: m.stratify(cm.Strata("age", ["young", "old"])),
}


def final(model):
    run = model.simulate(times=[10, 30], engine="scipy", rtol=1e-6)
    return np.append(run["S"], run["I"])


@pytest.mark.parametrize("seed", range(4))
def test_dates_act_as_their_numbers_and_stay_put_when_the_start_moves(seed, tmp_path):
    names = np.random.default_rng(seed).permutation(list(EDITS))[: 6 if seed else None]

    def built(model, at):
        for name in names:
            model = EDITS[name](model, at)
        return model

    dated = built(DATED, on)
    assert final(dated) == pytest.approx(final(built(sir(), float)), rel=1e-9)
    stored = cm.read_sbml(dated.to_sbml(tmp_path / "a.xml"))
    earlier = final(built(sir(), lambda day: day + 2.0))
    for model in (pickle.loads(pickle.dumps(dated)), stored):
        assert model.start_date == START
        assert final(model.with_details(start_date=on(-2))) == pytest.approx(earlier, rel=1e-9)


def test_a_date_in_the_formula_of_a_users_forcing_function():
    run = DATED.scale("beta", Holiday("holiday")).simulate(times=[11.9, 12])
    assert list(run["holiday"]) == [1, 0.5]


def test_any_time_of_a_run_may_be_a_date():
    weekly = DATED.with_details(time_unit="weeks")
    run = weekly.simulate(on(28), start=on(7), times=[on(8), pd.Timestamp(on(14))])
    assert list(run.t) == [8 / 7, 2]
    assert list(run.dates.astype(str)) == ["2020-02-28", "2020-03-05"]
    assert run.resume(on(35)).t[-1] == weekly.time_of(np.datetime64(on(35))) == 5
    assert DATED.sample(2, on(3), seed=0).dates[-1] == pd.Timestamp(on(3))
    by_date = DATED.sweep({"beta": [0.3]}, cm.Integral("I", after=on(10)), until=on(20)).values
    assert by_date == pytest.approx([DATED.simulate(20).integral("I", after=10)], rel=1e-5)
    assert DATED.scale("beta", cm.Step("half", on(9), 1, 0.5)).r0(time=on(9)) == pytest.approx(1.5)


def test_a_parameter_that_is_a_date_may_precede_the_start_and_be_swept():
    model = DATED.scale("beta", cm.Seasonal("wet", 1, 0.5, 60, cm.Parameter("peak", on(-15))))
    assert model.values["peak"] == -15
    swept = model.sweep({"peak": [on(0), on(30)]}, cm.R0(time=on(0))).values
    assert swept == pytest.approx([4.5, 1.5])
    level = model.threshold("peak", cm.R0(time=0), 3, between=(on(0), on(30)))
    assert level == pytest.approx(15)


def test_plots_and_files_show_dates(tmp_path):
    run = DATED.simulate(on(60))
    for figure in (run.plot("I"), cm.compare({"a": DATED}, on(60)).plot()):
        assert figure.axes[0].get_xlabel() == "date"
        assert figure.axes[0].lines[0].get_xdata()[-1] == np.datetime64(on(60))
    picture = EDITS["vaccine"](DATED, on).diagram().save(tmp_path / "a.dot")
    assert f"from {on(10)} until {on(25)}" in picture.read_text(encoding="utf-8")
    assert pd.read_csv(run.to_csv(tmp_path / "a.csv"))["date"].iloc[-1].startswith(on(60))


def test_the_command_line_takes_dates():
    dates = ["--start-date", on(0), "--until", on(10)]
    result = CliRunner().invoke(app, ["run", "sir", *dates, "--points", "3", "--json"])
    assert json.loads(result.stdout)["dates"] == [on(0), on(5), on(10)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sir().simulate(on(3)), "no start_date"),
        (lambda: sir().apply(Vaccination(0.1, start=on(3))), "no start_date"),
        (lambda: EDITS["step"](DATED, on).with_details(start_date=None), "no start_date"),
        (lambda: sir().simulate(5).dates, "no dates"),
        (lambda: DATED.simulate("03/04/2020"), "not a date written as"),
        (lambda: DATED.with_details(start_date="2021-02-30"), "not a date"),
        (lambda: DATED.with_details(time_unit="generations"), "'generations'"),
        (lambda: DATED + DATED.with_details(start_date=on(1)), "one start_date"),
        (lambda: Vaccination(0.1, start=on(3), end=on(1)), "before it starts"),
        (lambda: cm.Pulse("p", 0, on(3), 1), "duration .* must be a number"),
        (lambda: DATED.with_initial(I=on(3)), "must be a number"),
    ],
)
def test_a_date_that_cannot_be_placed_is_refused(make, message):
    with pytest.raises(cm.ModelError, match=message):
        make()


@pytest.mark.parametrize(("unit", "days"), [("days", 1), ("weeks", 7)])
def test_weather_keeps_its_dates_on_any_calendar(unit, days, tmp_path):
    x = cm.Interpolated.from_table("x", WEATHER, time="date", value="x")
    model = sir(time_unit=unit).scale("beta", x / 100)
    assert model.simulate(times=[2])["x"] == pytest.approx([2 * days])
    stored = cm.read_sbml(model.to_sbml(tmp_path / "a.xml"))
    for each in (model, stored):
        dated = each.with_details(start_date=START).scale("gamma", x / 100)
        assert dated.simulate(times=[0, 2])["x"] == pytest.approx([50, 50 + 2 * days])


def test_two_tables_that_begin_on_different_days_are_aligned():
    x = cm.Interpolated.from_table("x", WEATHER, time="date", value="x")
    y = cm.Interpolated.from_table("y", WEATHER[30:], time="date", value="x")
    with pytest.warns(cm.ModelWarning, match="'x' was read with 2020-01-01.*2020-01-31"):
        run = sir().scale("beta", x / y).simulate(times=[5])
    assert run["x"] == run["y"] == 35


@pytest.mark.parametrize(("unit", "seconds"), [("days", 86400), ("Weeks", 604800), ("10 d", 864e3)])
def test_the_unit_of_time_is_written_where_other_tools_read_it(unit, seconds, tmp_path):
    path = sir(time_unit=unit).to_sbml(tmp_path / "a.xml")
    document = libsbml.readSBMLFromFile(str(path))
    model = document.getModel()
    definition = model.getUnitDefinition(model.getTimeUnits()).getUnit(0)
    assert definition.isSecond()
    assert definition.getMultiplier() == seconds
    assert cm.read_sbml(path).time_unit == unit
    definition.setMultiplier(3600)
    libsbml.writeSBMLToFile(document, str(path))
    assert cm.read_sbml(path).time_unit == "hours"


def test_a_horizon_and_a_typical_range_stay_on_their_dates(tmp_path):
    when = cm.Parameter("when", on(10), typical=(on(5), on(20)))
    model = DATED.with_details(horizon=on(30)).scale("beta", cm.Step("closure", when, 1, 0.5))
    model.to_sbml(tmp_path / "model.xml")
    for each in (model, pickle.loads(pickle.dumps(model)), cm.load(tmp_path / "model.xml")):
        earlier = each.with_details(start_date=on(-3))
        assert (each.horizon, *map(float, each["when"].typical)) == (30, 5, 20)
        assert (earlier.horizon, *map(float, earlier["when"].typical)) == (33, 8, 23)
    studies = [
        model.sensitivity(cm.Final("R"), method="prcc", samples=10, seed=0, parameters=chosen)
        for chosen in (["when"], {"when": (on(5), on(20))}, {"when": (5, 20)})
    ]
    assert len({tuple(study.runs.values) for study in studies}) == 1
    with pytest.raises(cm.ModelError, match="must come after the start_date"):
        model.with_details(start_date=on(30))
    with pytest.raises(cm.ModelError, match="horizon is a date.*no start_date"):
        sir().with_details(horizon=on(30))
    with pytest.raises(cm.ModelError, match="typical range of 'x', 5 to 20.*0 to 12"):
        DATED + cm.Parameter("x", on(10), bounds=(0, on(12)), typical=(on(5), on(20)))


@pytest.mark.parametrize("part", ["week", "month"])
def test_weather_by_bare_numbers_is_doubted_once_beside_dates(part):
    table = {part: range(1, 13), "x": np.arange(12.0)}
    bare, stated = (
        cm.Interpolated.from_table("x", table, time=part, value="x", period=period)
        for period in (None, part)
    )
    plain, expected = sir(time_unit="days") + bare, DATED + stated
    for edit in (lambda: DATED + bare, lambda: plain.with_details(start_date=START)):
        with pytest.warns(cm.ModelWarning, match=f"{part}s since the start.*'year'") as said:
            model = edit().scale("beta", 1)
        assert len(said) == 1
        assert model["x"] == bare
        assert model["x"].times == expected["x"].times
