import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import I, R, S, beta, model_of, reference, sir
from typer.testing import CliRunner

import compartmental as cm
from compartmental.analysis.sweeps import sweeping
from compartmental.cli import app

X = cm.Compartment("X", 1)
k, day = cm.parameters(k=1, day=1)
DECAY = model_of(cm.Outflow(X, k))
TIMES = np.array([0, 0.3, 0.3, 1, 7.5, 40])


@pytest.fixture
def in_lanes(monkeypatch):
    monkeypatch.delattr(sweeping, "_measure_alone")


def test_decay_has_its_closed_form_in_every_layout(engine):
    rates, sizes = np.array([0.5, 1, 2]), np.array([1e-9, 1e6])
    both = [cm.TimeCourse("X"), cm.TimeCourse("X->")]
    grid = DECAY.sweep({"k": rates, "X": sizes}, both, times=TIMES, engine=engine)
    left = np.exp(-np.outer(rates, TIMES))[:, None] * sizes[:, None]
    assert grid.values.shape == (3, 2, 2, 6)
    assert grid[both[0]] == pytest.approx(left, rel=2e-6, abs=0)
    assert grid["X->"] == pytest.approx(rates[:, None, None] * left, rel=2e-6, abs=0)
    rows = grid.to_frame()
    assert list(rows) == ["k", "X", "t", "X (2)", "X->"]
    assert rows["X (2)"].to_numpy() == pytest.approx(rows.X * np.exp(-rows.k * rows.t), rel=2e-6)
    assert grid.to_xarray()["X->"].isel(t=3).sel(k=2, X=1e6) == grid.values[2, 1, 1, 3]
    table = DECAY.sweep([{"k": 1}, {"k": 2}], both[0], until=2, engine=engine)
    assert table.values == pytest.approx(np.exp(-np.outer([1, 2], np.linspace(0, 2, 501))))
    assert table.to_xarray().dims == ("point", "t")
    assert (pickle.loads(pickle.dumps(table)).values == table.values).all()


def test_lanes_agree_with_scipy_whoever_does_the_work(in_lanes):
    points, times = {"beta": np.linspace(0.05, 1.5, 700)}, np.arange(0, 900.0, 1.5)
    alone = sir().sweep(points, cm.TimeCourse("I"), times=times, threads=1)
    with ThreadPoolExecutor(2) as pool:
        shared = sir().sweep(points, cm.TimeCourse("I"), times=times, executor=pool)
    assert (alone.values == shared.values).all()
    for b, found in zip(points["beta"][::233], alone.values[::233], strict=True):

        def rates(_, y, b=b):
            return [-b * np.exp(y[1]) / 1000, b * np.exp(y[0]) / 1000 - 0.1]

        assert found == pytest.approx(
            np.exp(reference(rates, np.log([990, 10]), times)[1]), 1e-5, 0
        )


def test_values_at_the_moment_of_a_jump_are_those_of_a_run(in_lanes):
    model = sir(
        cm.Event("pulse", at=10 * day, set={S: S / 2, R: R + S / 2, beta: 2 * beta}),
        cm.Observable("seen", cm.where(cm.t > 20, cm.exp(I / 100), 0)),
    ).scale("S->I", cm.Step("lockdown", 20, 1, 0.3))
    names, times, days = ["S", "S->I", "beta", "seen", "lockdown"], range(5, 31), [0.5, 0.73, 2, 3]
    found = model.sweep({"day": days}, list(map(cm.TimeCourse, names)), times=times, start=5)
    for when, values in zip(days, found.values, strict=True):
        run = model.with_values(day=when).simulate(times=times, start=5, engine="scipy")
        assert values == pytest.approx(np.array([run[name] for name in names]), rel=1e-6)


def test_a_trigger_holds_an_amount_at_its_closed_form():
    model = model_of(cm.Outflow(X, k), cm.Event("stop", when=X < 0.25, set={k: 0}))
    found = model.sweep({"k": [0.01, 1, 3]}, cm.TimeCourse("X"), times=TIMES)
    assert found.values == pytest.approx(np.exp(-np.outer([0.01, 1, 3], TIMES)).clip(0.25), 1e-6)


def test_failed_points_are_named_and_left_out_of_the_bands(tmp_path):
    growth = model_of(cm.Inflow(X, k * X**2))
    found = growth.sweep({"k": [0.1, 2, 0.2, 0.3]}, cm.TimeCourse("X"), times=[0, 1])
    assert list(found.failures) == [(1,)]
    assert np.isnan(found.values[1]).all()
    table = pd.read_csv(found.save(tmp_path / "courses.csv"))
    assert table.failure.notna().tolist() == [k == 2 for k in table.k]
    with pytest.warns(cm.RunWarning, match="1 of 4 points failed"):
        assert found.quantile(0.5) == pytest.approx([1, 1 / 0.8])
    with pytest.warns(cm.RunWarning, match="leave them out"):
        [panel] = found.plot(level=1).axes
    edges = panel.collections[0].get_paths()[0].vertices
    assert np.unique(edges[edges[:, 0] == 1, 1]) == pytest.approx([1 / 0.9, 1 / 0.7])


def test_times_may_be_dates():
    dated, days = (
        DECAY.with_details(start_date="2021-03-01", time_unit="days"),
        ["2021-03-02", "2021-03-04"],
    )
    found = dated.sweep({"k": [1, 2]}, cm.TimeCourse("X"), times=days)
    assert found.values == pytest.approx(np.exp(-np.outer([1, 2], [1, 3])), rel=1e-6)
    assert list(found.dates) == list(pd.to_datetime(days))
    assert list(found.plot().axes[0].lines[0].get_xdata()) == list(found.dates)


def test_what_needs_one_number_refuses_a_time_course_by_name():
    course, points = cm.TimeCourse("X"), {"k": [1]}
    for mistake, said in [
        (lambda: DECAY.sweep(points, [course, cm.Peak("X")], until=1), "two sweeps"),
        (lambda: DECAY.sweep(points, cm.Peak("X"), times=[1]), "times= is for"),
        (lambda: DECAY.sweep(points, cm.TimeCourse("Y"), until=1), "'Y'"),
        (lambda: DECAY.sweep({"k": np.ones(10**6)}, course, until=1), "numbers to hold"),
        (lambda: DECAY.sweep(points, course, until=1).plot(level=95), "share of the points"),
        (lambda: DECAY.elasticities(course, until=1), "TimeCourse"),
        (lambda: DECAY.sensitivity(course, parameters={"k": (1, 2)}), "TimeCourse"),
    ]:
        with pytest.raises(cm.ModelError, match=said):
            mistake()


def test_the_command_line_takes_a_course():
    words = "sweep sir --vary gamma=0.1,0.2 --set beta=0 --measure course:I --times 0:10:3 --json"
    found = json.loads(CliRunner().invoke(app, words.split()).stdout)
    assert np.array(found["values"]) == pytest.approx(
        10 * np.exp(-np.outer([0.1, 0.2], found["t"]))
    )


A, B = cm.parameters(a=1, b=1)
SUM = model_of(cm.Inflow(X, A + B), cm.Parameter("c", 1, bounds=(1, 2)))


def test_sobol_shares_the_variance_of_distributions_as_a_sum_does():
    drawn = {"a": stats.norm(10, 2), "b": stats.gamma(3, scale=2)}
    found = SUM.sensitivity(cm.Final("X"), parameters=drawn, seed=0, until=1)
    assert found["total"] == pytest.approx({"a": 4 / 16, "b": 12 / 16}, abs=0.02)


def test_morris_keeps_off_the_endless_tails():
    drawn = {"a": stats.norm(10, 2), "b": (0, 3)}
    found = SUM.sensitivity(cm.Final("X"), "morris", samples=8, parameters=drawn, seed=0, until=1)
    assert np.unique(found.runs.axes["a"]) == pytest.approx(
        drawn["a"].ppf([1, 3, 5, 7] / np.array(8))
    )
    assert found["mu_star"]["b"] == pytest.approx(3)


def test_a_distribution_is_cut_off_at_the_bounds_and_says_so():
    def drawn(distribution):
        ranges = {"a": stats.poisson(3), "c": distribution}
        return SUM.sensitivity(cm.Final("X"), "prcc", parameters=ranges, seed=0, until=1).runs.axes

    with pytest.warns(cm.ModelWarning, match="66% of the distribution of 'c'"):
        axes = drawn(stats.norm(1, 1))
    assert axes["c"].mean() == pytest.approx(stats.truncnorm(0, 1, 1, 1).mean(), abs=1e-3)
    assert axes["a"].mean() == pytest.approx(3, abs=0.01)
    for wrong, said in [
        (stats.norm, "needs its parameters"),
        (stats.norm(1, -1), "be valid"),
        (stats.uniform(5, 1), "outside its bounds"),
    ]:
        with pytest.raises(cm.ModelError, match=said):
            drawn(wrong)
