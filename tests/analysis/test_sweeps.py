import json
import math
import multiprocessing
import os
import signal
import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from support import I, R, S, beta, command, model_of, sir

import compartmental as cm

X, Z = cm.Compartment("X", 1), cm.Compartment("Z", signed=True)
k, day = cm.parameters(k=1, day=1)
DECAY = model_of(cm.Outflow(X, k))
GRID = {"beta": np.linspace(0.15, 0.6, 23), "gamma": np.linspace(0.05, 0.2, 17)}


def test_a_grid_and_a_table_give_the_closed_forms(engine):
    measures = [cm.Final("X"), cm.Integral("X"), cm.Peak("X->")]
    rates, sizes = np.array([0.5, 1, 2]), np.array([1e-9, 1e6])
    grid = DECAY.sweep({"k": rates, "X": sizes}, measures, until=2, engine=engine)
    left = np.exp(-2 * rates)
    expected = np.stack([np.outer(x, sizes) for x in (left, (1 - left) / rates, rates)], axis=-1)
    assert grid.values == pytest.approx(expected, rel=1e-6, abs=0)
    rows = grid.to_frame()
    for table in (rows[["k", "X"]], rows[["k", "X"]].to_dict("records")):
        assert DECAY.sweep(table, measures[1], until=2).values == pytest.approx(
            rows["integral of X"]
        )
    assert grid.to_xarray()["final X"].sel(k=1, X=1e6) == grid[measures[0]][1, 1]


@pytest.mark.parametrize(
    "model",
    [
        sir().scale("S->I", cm.Step("lockdown", 20 * day, 1, 0.3)),
        sir(cm.Inflow(I, cm.Pulse("imports", 1, 0.1, 5, every=10 * day + 1))),
        sir(cm.Event("jab", at=[20 * day, 30], set={S: S / 2, R: R + S / 2, beta: beta * 0.9})),
        sir(cm.Event("alarm", when=50 * day < I, set={beta: 0.05})),
        sir(cm.Inflow(I, day)).stratify(cm.Strata("age", ["a", "b"], values={"gamma": [0.1, 0.2]})),
    ],
    ids=["step", "pulses", "timed event", "condition", "strata"],
)
def test_lanes_with_different_breakpoints_match_single_runs(model):
    days, measures = np.linspace(0, 3.5, 8), [cm.Peak("I"), cm.Integral("S->I"), cm.Final("S")]
    found = model.sweep({"day": days}, measures, until=60).values
    alone = [[m(model.with_values(day=d), 60, engine="scipy") for m in measures] for d in days]
    assert found == pytest.approx(np.array(alone), rel=2e-6)


def test_a_trough_or_a_faint_compartment_is_resolved_in_its_lane():
    model = DECAY + cm.Inflow(X, cm.Step("growth", 20, 0, 2 * k) * X)
    assert model.sweep({"k": [0.01, 1, 3]}, cm.Final("X"), until=40).values == pytest.approx(
        [1] * 3, rel=1e-5
    )
    yields = np.array([1e-12, 1e-6, 1])
    faint = model_of(cm.Burst(X, {Z: day}, 0.01), cm.Outflow(Z, 30)).sweep(
        {"day": yields}, cm.Final("Z"), until=0.1
    )
    assert faint.values / yields == pytest.approx(
        [0.01 / 29.99 * (math.exp(-0.001) - math.exp(-3))] * 3, rel=1e-6
    )


def test_a_failing_point_spoils_no_other(engine):
    found = model_of(cm.Inflow(X, k * X**2)).sweep(
        {"k": [0.1, 1, 0.25]}, cm.Final("X"), until=2, engine=engine
    )
    assert found.values == pytest.approx([1.25, math.nan, 2], nan_ok=True)
    assert list(found.failures) == [(1,)]
    assert "blows up" in found.failures[1,] == found.to_frame()["failure"][1]
    derived = model_of(cm.Outflow(cm.Compartment("X", 2 - k), 1)).sweep(
        {"k": [1, 3]}, cm.Peak("X"), until=1
    )
    assert "initial value of 'X'" in derived.failures[1,]


def test_negative_runs_are_reported():
    with pytest.warns(cm.RunWarning, match="1 of 2 points"):
        model_of(cm.Flow({X: 1}, {}, k)).sweep({"k": [0.1, 5]}, cm.Final("X"), until=1)


@pytest.mark.parametrize(
    ("points", "measure", "message"),
    [
        ({"bta": [1]}, cm.R0(), "Did you mean 'beta'"),
        ({"beta": [1, -1]}, cm.R0(), "bounds"),
        ({"beta": [1, math.nan]}, cm.R0(), "nan"),
        ({"beta": ["a"]}, cm.R0(), "must be a number"),
        ({"beta": []}, cm.R0(), "no values"),
        ({"beta": 1}, cm.R0(), "list"),
        ({"beta": [1]}, cm.Peak("J"), "no quantity or flow"),
        ({"beta": [1]}, "I", "Expected a measure"),
        ([1, 2], cm.R0(), "Sweep over"),
    ],
)
def test_a_bad_sweep_is_refused_at_once(points, measure, message):
    with pytest.raises(cm.ModelError, match=message):
        sir(horizon=1).sweep(points, measure)


@pytest.mark.parametrize(
    ("model", "measure"),
    [
        (sir(), cm.TimeCourse("I")),
        (sir().with_fixed_stay("I"), cm.Peak("I")),
        (sir() + cm.Event("cull", when=I > 50, set={S: S / 2}), cm.Integral("I")),
    ],
    ids=["course", "delay", "trigger"],
)
def test_threads_that_share_a_batch_change_no_bit(model, measure):
    one, three = (model.sweep(GRID, measure, until=60, threads=n).values for n in (1, 3))
    assert one.tolist() == three.tolist()


def test_the_result_does_not_depend_on_how_the_work_is_split():
    alone = sir().sweep(GRID, cm.Peak("I"), until=200, threads=1).values
    spawning = ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn"))
    with ThreadPoolExecutor(3) as threads, spawning as processes:
        for options in ({"threads": 3}, {"executor": threads}, {"executor": processes}):
            assert (
                sir().sweep(GRID, cm.Peak("I"), until=200, **options).values.tolist()
                == alone.tolist()
            )
        ratios = sir().sweep(GRID, cm.R0(), executor=processes).values
    assert ratios == pytest.approx(np.divide.outer(*GRID.values()))


def test_a_million_points_take_little_memory():
    axis = np.linspace(0.1, 1, 1000)
    tracemalloc.start()
    found = DECAY.sweep({"k": axis, "X": axis}, cm.Final("X"), until=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.allclose(found.values, np.outer(np.exp(-axis), axis), rtol=1e-6)
    assert peak < 60e6


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_a_dask_cluster_loses_no_point_when_a_worker_is_killed():
    from distributed import Client, LocalCluster

    grid = {"beta": np.linspace(0.1, 1, 60), "gamma": np.linspace(0.1, 1, 60)}
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done, total):
            if victims and done > total / 10:
                os.kill(victims.pop(), signal.SIGKILL)

        found = sir().sweep(grid, cm.R0(), executor=client, progress=kill_one)
        arguments = "--vary", "beta=0.1:0.3:3", "--measure", "r0", "--json"
        printed = command(
            "sweep", "sir", *arguments, "--scheduler", cluster.scheduler_address
        ).stdout
    assert not victims
    assert found.values == pytest.approx(np.divide.outer(*grid.values()))
    assert json.loads(printed)["values"] == pytest.approx([1, 2, 3])


def test_the_command_writes_tables_and_plots(tmp_path):
    arguments = (
        "sweep",
        "sir",
        "--vary",
        "beta=0.1:0.5:9",
        "--vary",
        "gamma=0.1,0.2",
        "--measure",
        "r0",
    )
    assert command(*arguments, "-o", tmp_path / "a.csv").returncode == 0
    table = pd.read_csv(tmp_path / "a.csv")
    assert table["R0"].tolist() == pytest.approx((table["beta"] / table["gamma"]).tolist())
    assert command("sweep", "sir", "--vary", "beta=1:2", "--measure", "r0").returncode == 2


def test_plots_mark_the_level_and_progress_is_reported(capsys):
    contours = sir().sweep(GRID, cm.R0(), progress=True).plot(level=2).axes[0]
    assert "Sweeping" in capsys.readouterr().err
    line = contours.collections[-1].get_paths()[0].vertices
    assert line[:, 0] / line[:, 1] == pytest.approx(2, rel=0.01)
    lines = (
        sir()
        .sweep({"gamma": [0.1, 0.2], "beta": GRID["beta"]}, cm.R0())
        .plot(level=1)
        .axes[0]
        .lines
    )
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx([6, 3, 1])


def ishigami():
    a, b, c = (cm.Parameter(n, 0, bounds=(None, None), typical=(-math.pi, math.pi)) for n in "abc")
    return model_of(cm.Flow({}, {Z: 1}, cm.sin(a) + 7 * cm.sin(b) ** 2 + 0.1 * c**4 * cm.sin(a)))


def test_sobol_indices_of_ishigamis_function():
    found = ishigami().sensitivity(cm.Final("Z"), "sobol", samples=8192, seed=0, until=1)
    for kind, exact in (("first_order", [0.3139, 0.4424, 0]), ("total", [0.5576, 0.4424, 0.2437])):
        assert list(found[kind].values()) == pytest.approx(exact, abs=0.01)
        assert ((found.table[f"{kind}_low"] < exact) & (found.table[f"{kind}_high"] > exact)).all()
    assert len(found.plot().axes[0].patches) == 6


@pytest.mark.parametrize("method", ["sobol", "morris", "prcc"])
def test_a_seed_repeats_the_indices(method):
    first, second = (
        ishigami().sensitivity(cm.Final("Z"), method, samples=64, seed=0, until=1) for _ in "12"
    )
    pd.testing.assert_frame_equal(first.table, second.table)


def test_morris_and_prcc_on_functions_with_known_answers():
    a, b, idle = (cm.Parameter(name, 1, typical=(1, 3)) for name in ("a", "b", "idle"))
    model = model_of(cm.Flow({}, {Z: 1}, 2 * a - b), idle)
    morris = model.sensitivity(cm.Final("Z"), "morris", samples=20, seed=0, until=1)
    assert morris["mu"] == pytest.approx({"a": 4, "b": -2, "idle": 0}, abs=1e-6)
    table = model.sensitivity(cm.Final("Z"), "prcc", samples=500, seed=0, until=1).table
    assert table["prcc_low"]["a"] > 0.95 > -0.95 > table["prcc_high"]["b"]
    assert table["prcc_low"]["idle"] < 0 < table["prcc_high"]["idle"]
    with pytest.raises(cm.ModelError, match="no typical range"):
        sir().sensitivity(cm.R0())


def test_a_sharp_observable_is_measured_as_in_a_single_run():
    model = sir(cm.Observable("spike", cm.exp(-(((S - 500) / 5) ** 2))))
    peak, area = model.sweep(
        {"beta": [0.3]}, [cm.Peak("spike"), cm.Integral("spike")], until=400
    ).values[0]
    run = model.simulate(400, times=np.linspace(0, 400, 400_001), engine="scipy")
    assert (peak, area) == pytest.approx((1, np.trapezoid(run["spike"], run.t)), rel=1e-5)


def test_a_swept_period_is_resolved_at_every_point():
    model = model_of(cm.Inflow(X, cm.maximum(0, cm.sin(math.tau * cm.t / day) - 0.5)))
    grid = model.sweep({"day": [1, 8, 100]}, cm.Final("X"), until=400)
    assert grid.values == pytest.approx(1 + 400 * (math.sqrt(3) - math.pi / 3) / math.tau, rel=1e-5)


def test_a_measure_that_finds_nothing_fails_at_that_point_alone():
    class FirstAbove(cm.Measure):
        def of_run(self, run):
            return run.t[np.flatnonzero(run["I"] > 100)[0]]

    grid = sir().sweep({"beta": [0.05, 0.3]}, FirstAbove(), until=160)
    assert np.isnan(grid.values).tolist() == [True, False]
    assert "IndexError" in grid.failures[0,]
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        pytest.raises(cm.ModelError, match="top level"),
    ):
        sir().sweep({"beta": [0.3]}, FirstAbove(), until=160, executor=pool)


def test_measures_with_one_label_keep_a_column_each():
    half = cm.R0(at={"S": 500, "R": 500})
    grid = sir().sweep({"beta": [0.2]}, [cm.R0(), half])
    assert grid.to_frame().to_dict("list") == {"beta": [0.2], "R0": [2], "R0 (2)": [1]}
    assert grid[half] == [1]


@pytest.mark.parametrize("seed", [-1, 1.5])
def test_a_bad_seed_is_named(seed):
    with pytest.raises(cm.ModelError, match="seed"):
        sir().sensitivity(cm.R0(), "prcc", parameters={"beta": (0.1, 1)}, seed=seed)


def test_r0_is_swept_at_a_later_time_from_the_command_line(tmp_path):
    sir().scale("beta", cm.Step("cut", 10, 1, 0.5)).to_sbml(path := tmp_path / "m.xml")
    result = command("sweep", path, "--vary", "beta=0.2,0.4", "--measure", "r0:20", "--json")
    assert json.loads(result.stdout)["values"] == pytest.approx([1, 2])


def test_events_of_one_moment_act_in_the_models_order_in_a_sweep():
    events = cm.Event("double", at=1, set={X: 2 * X}), cm.Event("add", at=1, set={X: X + 1})
    grid = model_of(cm.Outflow(X, 0), events).sweep({"X": [1, 2]}, cm.Final("X"), until=2)
    assert grid.values == pytest.approx([3, 5])


@pytest.mark.parametrize("measure", [cm.R0(period=9), cm.Peak("I")], ids=["R0", "switched"])
def test_slow_points_go_to_a_cluster_in_small_tasks(measure):
    sizes = []

    class Watching:
        def submit(self, *arguments):
            sizes.append(len(arguments[2].columns["beta"]))
            raise KeyboardInterrupt

    model = cm.load("sir").scale("S->I", cm.where(abs(cm.load("sir")["I"] - 50) < 9, 0.5, 1))
    axis = np.linspace(0.1, 1, 1000)
    with pytest.raises(KeyboardInterrupt):
        model.sweep({"beta": axis, "gamma": axis}, measure, until=9, executor=Watching())
    assert sizes == [32]


def test_a_stratum_keeps_its_own_value_whichever_is_named_first():
    age = cm.Strata("age", ["young", "old"], mixing=np.eye(2), values={"gamma": [0.1, 0.2]})
    model, axes = cm.load("sir").stratify(age), [("gamma[old]", [0.05, 0.1]), ("gamma", [0.15])]
    for order in (axes, axes[::-1]):
        # The two never meet, so R0 is 0.3 over the smaller gamma.
        assert model.sweep(dict(order), cm.R0()).values.ravel() == pytest.approx([6, 3])


@pytest.mark.parametrize("engine", ["compiled", "scipy"])
def test_the_final_value_of_a_flow_is_its_flux(engine):
    amount, rates = cm.Compartment("X", 10), np.array([0.2, 0.7])
    model = model_of(cm.Outflow(amount, cm.Parameter("k", 0.2), name="loss"))
    swept = model.sweep({"k": rates}, cm.Final("loss"), until=2, engine=engine)
    assert swept.values == pytest.approx(10 * rates * np.exp(-2 * rates), rel=1e-6)
    assert model.elasticities(cm.Final("loss"), until=2)["k"] == pytest.approx(1 - 0.4, rel=1e-5)


@pytest.mark.parametrize("kind", [bool, np.bool_, np.asarray])
def test_a_measure_may_be_true_or_false(kind):
    class OfRun(cm.Measure):
        def of_run(self, run):
            return kind(run["X"][-1] > 3)

    class OfModel(cm.Measure):
        def of_model(self, model):
            return kind(model.values["rate"] > 3)

    model = cm.Model("arrivals", [cm.Inflow(cm.Compartment("X"), cm.Parameter("rate", 1.0))])
    found = model.sweep({"rate": [1, 2, 4]}, [OfRun(), OfModel()], until=2, engine="scipy")
    assert found.values.tolist() == [[0, 0], [1, 0], [1, 1]]


def test_a_measure_that_never_gives_a_number_is_named():
    class Whole(cm.Measure):
        def of_run(self, run):
            return run["X"]

    model = cm.Model("arrivals", [cm.Inflow(cm.Compartment("X"), cm.Parameter("rate", 1.0))])
    with pytest.warns(cm.RunWarning, match="Whole failed at every point.*must be a number"):
        model.sweep({"rate": [1, 2]}, Whole(), until=2, engine="scipy")
