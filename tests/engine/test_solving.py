import itertools
import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from operator import methodcaller

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.stats import poisson
from support import (
    I,
    N,
    R,
    S,
    awkward_model,
    beta,
    error,
    flow_graphs,
    model_of,
    reference,
    sir,
    states,
)

import compartmental as cm
from compartmental.core import given_of, system_of
from compartmental.equations.evaluation import point_function

X, Y = cm.Compartment("X"), cm.Compartment("Y")
ONE = cm.Compartment("X", 1)
t = cm.t


@pytest.mark.parametrize(
    "flux",
    [
        cm.Pulse("dose", 500, 0.01, 100),
        cm.where((t >= 500) & (t < 500.01), 100, 0),
        cm.where(abs(t - 500) < 0.005, 100, 0),
        cm.Pulse("dose", 50, 0.001, 100, every=100),
        100 * cm.maximum(0, 1 - 100 * abs(t - 500)),
        cm.where((t - 500) ** 2 < 0.005**2, 100, 0),
        cm.exp(-((t - 500) ** 2)) / math.sqrt(math.pi),
    ],
    ids=str,
)
def test_a_brief_inflow_is_never_stepped_over(flux, engine):
    run = model_of(cm.Inflow(X, flux)).simulate(1000, engine=engine)
    smooth = "exp" in str(flux)
    assert run["X"][-1] == pytest.approx(1, rel=1e-6 if smooth else 1e-9)


def test_the_result_does_not_depend_on_the_output_times(engine):
    model = sir(cm.Event("jab", at=33.3, set={S: S / 2, R: R + S / 2}))
    few, many = (model.simulate(times=np.linspace(0, 100, n), engine=engine) for n in (3, 3001))
    assert few.t.tolist() == [0, 50, 100]
    assert len(many["S"]) == 3001
    assert few["S"][-1] == pytest.approx(many["S"][-1], rel=1e-12)


@pytest.mark.parametrize("refill", [0, 0.5])
def test_a_tank_empties_and_stays_empty(refill, engine):
    tank = cm.Compartment("X", 10)
    model = model_of(cm.Flow({tank: 1}, {Y: 1}, cm.where(tank > 0, 1, 0)), cm.Inflow(tank, refill))
    run = model.simulate(40, engine=engine)
    level = np.maximum(10 - (1 - refill) * run.t, 0)
    assert run["X"] == pytest.approx(level, abs=1e-9)
    assert run["X"][-1] == 0
    assert run.cumulative("X->Y") == pytest.approx(10 + refill * run.t - level)


def test_a_run_leaves_a_threshold_when_the_control_can_no_longer_hold_it(engine):
    # It reaches 2 at t = 2, and is held there until the inflow passes the drain at t = 5.
    model = model_of(cm.Inflow(X, t), cm.Flow({X: 1}, {}, cm.where(X >= 2, 5, 0)))
    run = model.simulate(times=[1, 3, 5, 7], engine=engine)
    assert run["X"] == pytest.approx([0.5, 2, 2, 4])


def test_two_tanks_can_be_held_at_once(engine):
    tanks = [cm.Compartment("X", 1), cm.Compartment("Y", 2)]
    flows = [[cm.Inflow(x, 0.5), cm.Flow({x: 1}, {}, cm.where(x > 0, 1, 0))] for x in tanks]
    run = model_of(flows).simulate(times=[3, 10], engine=engine)
    assert states(run, "XY") == pytest.approx(np.array([[0, 0], [0.5, 0]]))


def test_a_root_drains_in_finite_time(engine):
    run = model_of(cm.Flow({ONE: 1}, {}, cm.sqrt(ONE))).simulate(times=[1, 3], engine=engine)
    assert run["X"] == pytest.approx([0.25, 0], abs=1e-7)


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([cm.Inflow(ONE, ONE**2)], r"blows up at t = (1|0\.9999\d*|1\.0000\d*): 'X'"),
        ([cm.Inflow(ONE, 1000 * ONE)], "blows up.*'X'"),
        ([cm.Infection(X, Y, Y / (X + Y))], "'X->Y' has a division by zero at t = 0: X \\+ Y is 0"),
        ([cm.Inflow(X, cm.sqrt(1 - t))], "'->X' is undefined at t = 1"),
        ([cm.Inflow(X, cm.log(X))], "'->X' is undefined at t = 0: log"),
        ([X, cm.Event("e", at=1, set={X: 1 / X})], "Event 'e' has a division by zero"),
    ],
)
def test_a_run_that_cannot_go_on_says_why(blocks, message, engine):
    with pytest.raises(cm.SolverError, match=message):
        model_of(blocks).simulate(2, engine=engine)


def test_a_guarded_division_is_no_error(engine):
    model = model_of(cm.Infection(X, Y, cm.where(X + Y > 0, Y / (X + Y), 0)))
    assert not model.simulate(1, engine=engine)["Y"].any()


def test_an_undefined_output_is_an_error_and_not_nan(engine):
    run = model_of(cm.Inflow(X, 1), cm.Observable("share", Y / X)).simulate(1, engine=engine)
    for read in (run.__getitem__, run.peak, run.integral):
        with pytest.raises(cm.SolverError, match="'share' has a division by zero at t = 0"):
            read("share")


def test_events_assign_at_once_and_show_at_their_own_time(engine):
    swap = cm.Event("swap", at=[0, 1, 2], set={ONE: Y, Y: ONE})
    run = model_of(swap).simulate(times=[0, 0.5, 1, 2], engine=engine)
    assert states(run, "XY").tolist() == [[0, 0, 1, 0], [1, 1, 0, 1]]


def test_a_condition_acts_each_time_that_it_turns_true(engine):
    model = model_of(cm.Inflow(X, 1), cm.Event("empty", when=X >= 1.5, set={X: 0, Y: Y + 1}))
    run = model.simulate(10, engine=engine)
    assert (run["X"][-1], run["Y"][-1], run.peak("X").value) == pytest.approx((1, 6, 1.5))


def test_a_condition_that_holds_at_the_start_waits_unless_told(engine):
    for at_start in (False, True):
        event = cm.Event("e", when=ONE > 0, set={Y: 1}, at_start=at_start)
        assert model_of(event).simulate(1, engine=engine)["Y"][-1] == at_start


def test_an_event_sets_a_parameter_and_what_follows_it(engine):
    half = cm.Parameter("half", beta / 2)
    lockdown = cm.Event("lockdown", when=I > 100, set={beta: 0})
    run = sir(lockdown, half).simulate(100, engine=engine)
    assert run.peak("I").value == pytest.approx(100)
    assert (run["half"][0], run["half"][-1]) == (0.15, 0)


def test_a_threshold_that_is_barely_passed_is_noticed(engine):
    top = 1000 - 1000 / 3 * (1 + math.log(990 * 3 / 1000))
    for level, count in ((top - 0.001, 1), (top + 0.001, 0)):
        run = sir(cm.Event("alarm", when=level < I, set={X: X + 1})).simulate(100, engine=engine)
        assert run["X"][-1] == count


def test_one_event_can_set_off_another_but_not_for_ever(engine):
    first, second = cm.Event("a", at=1, set={X: 5}), cm.Event("b", when=X > 2, set={Y: X})
    assert model_of(first, second).simulate(2, engine=engine)["Y"][-1] == 5
    loop = [cm.Event("down", when=X > 2, set={X: 0}), cm.Event("up", when=X < 1, set={X: 5})]
    with pytest.raises(cm.SolverError, match="keep triggering"):
        model_of(first, loop).simulate(2, engine=engine)


def test_an_event_cannot_put_a_parameter_out_of_bounds(engine):
    with pytest.raises(cm.ModelError, match="Event 'e', at t = 1: Parameter 'beta'"):
        sir(cm.Event("e", at=1, set={beta: -1})).simulate(2, engine=engine)


def test_peaks_integrals_and_totals_belong_to_the_solution(engine):
    run = sir().simulate(times=[0, 80, 160], engine=engine)
    assert run.peak("I").value == pytest.approx(1000 - 1000 / 3 * (1 + math.log(2.97)), rel=1e-6)
    at_peak = sir().simulate(times=[run.peak("I").time], engine=engine)
    assert at_peak["S"][0] == pytest.approx(1000 / 3, rel=1e-5)
    assert run.cumulative("S->I") == pytest.approx(990 - run["S"], rel=1e-6)
    assert run.integral("I") == pytest.approx(run["R"][-1] / 0.1, rel=1e-6)


def test_an_output_is_resolved_even_if_the_state_stands_still(engine):
    run = model_of(ONE, cm.Observable("wave", t * cm.sin(t) ** 2)).simulate(
        100 * math.pi, engine=engine
    )
    assert run.integral("wave") == pytest.approx((100 * math.pi) ** 2 / 4)
    assert run.peak("wave").time == pytest.approx(99.5 * math.pi, abs=0.01)


@pytest.mark.parametrize("size", [1e-12, 1, 1e12])
def test_accuracy_does_not_depend_on_the_unit(size, engine):
    times = np.linspace(0, 160, 9)
    expected = reference(
        lambda _, y: [-0.3 * y[0] * y[1], (0.3 * y[0] - 0.1) * y[1]], [0.99, 0.01], times
    )
    run = sir().with_initial(S=0.99 * size, I=0.01 * size).simulate(times=times, engine=engine)
    assert error(states(run, "SI") / size, expected) < 1e-6


def test_growth_from_a_deep_trough_is_still_right(engine):
    model = model_of(cm.Outflow(ONE, 1), cm.Inflow(ONE, cm.Step("growth", 40, 0, 2) * ONE))
    assert model.simulate(80, engine=engine)["X"][-1] == pytest.approx(1, rel=1e-5)


def test_robertsons_stiff_problem(engine):
    a, b, c = cm.Compartment("a", 1), cm.Compartment("b"), cm.Compartment("c")
    flows = [cm.Transition(a, b, 0.04), cm.Transition(b, c, 3e7 * b), cm.Transition(b, a, 1e4 * c)]
    run = model_of(flows).simulate(times=[40], engine=engine)
    published = [0.7158270687, 9.185534765e-6, 0.2841637457]  # Hairer and Wanner
    assert states(run, "abc")[:, 0] == pytest.approx(published, rel=1e-6)


@pytest.mark.parametrize("fast", [1, 1e6])
def test_a_long_chain_follows_the_poisson_distribution_stiff_or_not(fast, engine):
    stages = [cm.Compartment(f"X{at}", (at == 0 and 1.0) or 0.0) for at in range(160)]
    side = cm.Compartment("side", 1)
    flows = [cm.Transition(a, b, 1) for a, b in itertools.pairwise(stages)]
    run = model_of(flows, cm.Outflow(side, fast)).simulate(times=[50], engine=engine)
    got = [run[f"X{at}"][0] for at in range(20, 90)]
    assert got == pytest.approx(poisson.pmf(range(20, 90), 50), rel=1e-5)


def test_a_run_owns_up_to_negative_amounts_and_drift(engine):
    model = sir(cm.Flow({S: 1}, {}, 100, name="doses"), cm.Conserved("people", [S, I, R]))
    with pytest.warns(cm.RunWarning):
        run = model.simulate(9.8, engine=engine)
    assert "'S' went negative" in run.warnings[0]
    assert "'people' drifted from 1000" in run.warnings[1]
    assert sir(cm.Conserved("people", [S, I, R])).simulate(500, engine=engine).warnings == []


def test_a_branch_whose_chances_outgrow_one_is_reported(engine):
    with pytest.warns(cm.RunWarning, match="at most 1"):
        model_of(cm.Branch(ONE, {Y: t}, 1)).simulate(2, engine=engine)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "how long"),
        ({"until": -1}, "after its start"),
        ({"until": math.nan}, "finite"),
        ({"times": [0, 2, 1]}, "sorted.*1 follows 2"),
        ({"times": [0, math.nan]}, "finite"),
        ({"times": []}, "one or more"),
        ({"times": ["1"]}, "numbers"),
        ({"times": [1, 2], "start": 1.5}, "start="),
        ({"until": 1, "rtol": 0}, "rtol"),
        ({"until": 1, "engine": "fast"}, "'fast'"),
    ],
)
def test_a_bad_request_is_refused(options, message):
    with pytest.raises(cm.ModelError, match=message):
        sir().simulate(**options)


def test_a_later_start_sees_later_forcing(engine):
    run = model_of(cm.Inflow(X, t)).simulate(times=[2, 4], start=2, engine=engine)
    assert run["X"] == pytest.approx([0, 6])


def test_tables_hold_every_output_and_no_formula(tmp_path):
    run = sir(cm.Observable("N", N)).simulate(10, points=11)
    assert list(run.to_frame()) == ["S", "I", "R", "N"]
    saved = pd.read_csv(run.to_csv(tmp_path / "run.csv"), index_col="t")
    pd.testing.assert_frame_equal(saved, run.to_frame())
    header = (
        awkward_model().simulate().save(tmp_path / "names.csv").read_text("utf-8").split("\n")[0]
    )
    assert header.endswith(",'=1+1")
    with pytest.raises(cm.ModelError, match="Did you mean 'S'"):
        run["s"]


def test_models_and_runs_cross_to_a_spawned_process(engine):
    model = cm.load("sporogony").with_values(xi=0.3) if engine == "compiled" else cm.load("sir")
    here = model.simulate(engine=engine)
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        there = pool.submit(methodcaller("simulate", engine=engine), model).result()
        peak = pool.submit(methodcaller("peak", "S"), here).result()
    assert there["S"].tolist() == here["S"].tolist()
    assert peak == there.peak("S") == here.peak("S")


@pytest.mark.parametrize(("cut", "periods"), [(0, 100), (0.5, 300), (0.99, 100)])
def test_no_crest_of_a_clipped_wave_is_stepped_over(engine, cut, periods):
    model = model_of(cm.Inflow(X, cm.maximum(0, cm.sin(t) - cut)))
    crest = 2 * math.sqrt(1 - cut**2) - 2 * cut * math.acos(cut)
    run = model.simulate(math.tau * periods, engine=engine)
    assert run["X"][-1] == pytest.approx(periods * crest, rel=1e-6)


def test_a_window_in_the_state_is_not_stepped_over(engine):
    model = model_of(cm.Inflow(X, 1), cm.Inflow(Y, cm.maximum(0, 10 - abs(X - 500))))
    assert model.simulate(1000, engine=engine)["Y"][-1] == pytest.approx(100, rel=1e-6)


def test_timed_and_triggered_events_of_one_moment_act_in_the_models_order(engine):
    add, halve = (
        cm.Event("add", when=t >= 20, set={X: X + 100}),
        cm.Event("halve", at=20, set={X: X / 2}),
    )
    ends = [
        model_of(cm.Outflow(X, 0), order).simulate(30, engine=engine)["X"][-1]
        for order in ([add, halve], [halve, add])
    ]
    assert ends == [50, 100]


@settings(max_examples=20)
@given(flow_graphs())
def test_formulae_give_the_same_bits_before_and_after_they_are_compiled(model):
    system = system_of(model)
    rates, values = point_function(system.derivatives), given_of(model)
    found = [rates(0.7, system.initial_state(values), values) for _ in range(12)]
    assert found == [found[0]] * 12
