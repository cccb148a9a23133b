"""Triggers and switches that compiled code finds, held to SciPy's engine and to closed forms."""

import numpy as np
import pytest
from scipy.optimize import brentq
from support import I, R, S, model_of

import compartmental as cm
from compartmental.analysis.sweeps import sweeping
from compartmental.engine import switching, trajectory

b, g, on, off, cut, share, wait, since, turns = cm.parameters(
    b=0.4, g=0.1, on=100, off=20, cut=0.5, share=0.1, wait=9, since=1e9, turns=0
)
held = cm.Parameter("held", 1)
N = S + I + R
LOCK = {held: cut, turns: turns + 1}
POLICIES = {
    "hysteresis": [
        cm.Event("lock", when=on < I, set=LOCK),
        cm.Event("lift", when=off / 1000 > I / N, set={held: 1}),
    ],
    "timed": [
        cm.Event("lock", when=on < I, set={**LOCK, since: cm.t}),
        cm.Event("lift", at=since + wait, set={held: 1}),
        cm.Event("jab", at=7, every=30, set={S: (1 - share) * S, R: R + share * S}),
    ],
    "delayed": [
        cm.Event("cull", when=on * (1 + 0.3 * cm.sin(cm.t / 9)) < I, set={I: cut * I}, delay=wait),
        cm.Event("count", when=off > I, set={turns: turns + 1}),
    ],
    "sliding": [cm.Event("end", when=on > I, set={turns: turns + 1})],
}


def sirs(policy, ages=0):
    model = model_of(
        cm.Infection(S, I, b * I / N), cm.Transition(I, R, g), cm.Transition(R, S, 0.01)
    )
    if ages:
        mixing = np.random.default_rng(0).uniform(0.5, 1.5, (ages, ages)) / ages
        model = model.stratify(cm.Strata("age", [f"a{at}" for at in range(ages)], mixing=mixing))
    factor = cm.where(on < I, cut, 1) if policy == "sliding" else held
    return model.scale("S->I", factor) + POLICIES[policy]


def random_points(seed, count):
    random = np.random.default_rng(seed)
    ranges = {"b": (0.2, 0.7), "on": (40, 200), "off": (12, 35), "cut": (0, 0.6), "wait": (2, 20)}
    return [{k: random.uniform(*span) for k, span in ranges.items()} for _ in range(count)]


def settable(model, point):
    return {name: value for name, value in point.items() if name in model.parameters}


@pytest.fixture
def no_point_alone(monkeypatch):
    monkeypatch.delattr(sweeping, "_measure_alone")


@pytest.mark.usefixtures("no_point_alone")
@pytest.mark.parametrize(
    ("policy", "ages"), [*[(name, 0) for name in POLICIES], ("sliding", 20), ("hysteresis", 16)]
)
def test_runs_and_sweeps_agree_with_scipy(policy, ages):
    model = sirs(policy, ages)
    points = [settable(model, point) for point in random_points(1, 20)]
    measures = [cm.Peak("I"), cm.Integral("S->I", after=20), cm.Final("R"), cm.Final("turns")]
    swept = model.sweep(points, measures, until=150).values
    courses = None if ages else model.sweep(points, cm.TimeCourse("I"), until=150).values
    for at, (point, in_lanes) in enumerate(zip(points[:1], swept, strict=False)):
        varied = model.with_values(point)
        run, reference = varied.simulate(150), varied.simulate(150, engine="scipy", rtol=1e-10)
        expected = [measure.of_run(reference) for measure in measures]
        assert in_lanes == pytest.approx(expected, rel=1e-6)
        assert [measure.of_run(run) for measure in measures] == pytest.approx(expected, rel=1e-6)
        assert run.states == pytest.approx(reference.states, rel=1e-5, abs=1e-6)
        assert ages or courses[at] == pytest.approx(reference["I"], rel=1e-5)
    assert swept[:, -1].max() > 0
    assert (model.sweep(points[5:6], measures, until=150).values == swept[5]).all()


def test_a_plain_run_and_its_peak_need_no_solve_in_python(monkeypatch):
    monkeypatch.delattr(trajectory, "solve")
    run = sirs("hysteresis").with_values(cut=0).simulate(150)
    assert run.peak("I").value == pytest.approx(100)
    assert run.integral("I->R") - run.integral("R->S") == pytest.approx(run["R"][-1])


@pytest.mark.parametrize("delay", [None, 0.5])
def test_events_that_are_delayed_or_come_together_need_no_solve_in_python(delay, monkeypatch):
    monkeypatch.delattr(trajectory, "solve")
    stock, sold = cm.Compartment("stock", 1), cm.Compartment("sold")
    sale = cm.Event("sale", when=stock > 2, set={sold: sold + stock}, delay=delay)
    restart = cm.Event("restart", when=stock > 2, set={stock: 1}, delay=delay)
    cycle = np.log(2) + (delay or 0)
    run = model_of(cm.Inflow(stock, stock), sale, restart).simulate(5 * cycle + 0.25)
    assert run["stock"][-1] == pytest.approx(np.exp(0.25), rel=1e-6)
    assert run.peak("stock").value == pytest.approx(np.exp(cycle), rel=1e-6)
    assert run["sold"][-1] == pytest.approx(5 * np.exp(cycle), rel=1e-6)


def test_a_margin_that_is_mostly_rounding_is_not_halved_without_end(monkeypatch):
    counts, resolve = [], switching.resolve

    def counted(*args):
        counts.append(len((samples := resolve(*args)).lows))
        return samples

    monkeypatch.setattr(switching, "resolve", counted)
    level, seen = cm.Compartment("level", 1000), cm.Compartment("seen")
    model = model_of(cm.Inflow(level, 1e-6), cm.Inflow(seen, cm.where(level > 1000 + 5e-7, 1, 0)))
    assert model.simulate(1, engine="scipy")["seen"][-1] == pytest.approx(0.5, rel=1e-4)
    assert max(counts) < 100


@pytest.mark.usefixtures("no_point_alone")
def test_a_level_just_under_the_peak_is_met_and_one_just_over_is_not():
    """The first integral of SIR gives the peak, and S at any level."""
    flows = [cm.Infection(S, I, 0.4 * I / 1000), cm.Transition(I, R, 0.1)]
    model = model_of(flows, cm.Event("met", when=on < I, set={turns: S}))

    def infected(s):
        return 1000 - s + 250 * np.log(s / 990)

    levels = infected(250) * (1 + np.array([-1e-2, -1e-4, -1e-6, 1e-6]))
    expected = [brentq(lambda s, x=x: infected(s) - x, 250, 990) for x in levels[:-1]] + [0]
    swept = model.sweep({"on": levels}, cm.Final("turns"), until=100, rtol=1e-9).values
    alone = [model.with_values(on=x).simulate(100, rtol=1e-9)["turns"][-1] for x in levels]
    assert swept == pytest.approx(expected, rel=1e-5)
    assert alone == pytest.approx(expected, rel=1e-5)


@pytest.mark.usefixtures("no_point_alone")
def test_a_trigger_at_the_bottom_of_a_deep_trough():
    """log X = t² - 20 t, which is least at t = 10."""
    X = cm.Compartment("X", 1)
    flows = [cm.Inflow(X, 2 * cm.t * X), cm.Outflow(X, 20)]
    model = model_of(flows, cm.Event("low", when=cm.exp(-on) > X, set={turns: cm.t}))
    depths = np.array([30, 99, 99.99, 100.01])
    expected = np.where(depths < 100, 10 - np.sqrt(abs(100 - depths)), 0)
    swept = model.sweep({"on": depths}, cm.Final("turns"), until=19).values
    alone = [model.with_values(on=x).simulate(19)["turns"][-1] for x in depths]
    assert swept == pytest.approx(expected, rel=1e-5)
    assert alone == pytest.approx(expected, rel=1e-5)


def test_a_point_that_switches_without_end_fails_alone():
    X, way = cm.Compartment("X", 0.5), cm.Parameter("way", 1, bounds=(0, 2))
    events = [
        cm.Event("down", when=X > 1, set={way: 0}),
        cm.Event("up", when=off > X, set={way: 2}),
    ]
    model = model_of(cm.Inflow(X, way), cm.Outflow(X, 0.5), events)
    swept = model.sweep({"off": [0.5, 1.0]}, cm.Peak("X"), until=5)
    assert swept.values[0] == pytest.approx(1)
    assert list(swept.failures) == [(1,)]
    assert "without end" in swept.failures[1,]


def test_a_result_at_the_time_of_an_event_comes_after_it_but_before_a_strict_trigger(engine):
    X = cm.Compartment("X")
    events = [
        cm.Event("first", when=cm.t > 0, set={X: X + 1}),
        cm.Event("strict", when=cm.t > 1, set={X: X + 10}),
        cm.Event("timed", at=[2, 3], set={X: X + 100}),
    ]
    model = model_of(cm.Outflow(X, 0), events, cm.Observable("seen", 1 * X + turns))
    run = model.simulate(times=[0, 0, 1, 1.5, 2, 3, 3], engine=engine)
    assert run["X"].tolist() == run["seen"].tolist() == [0, 0, 1, 11, 111, 211, 211]


@pytest.mark.usefixtures("no_point_alone")
@pytest.mark.parametrize("delay", [None, 0.0], ids=["plain", "by the driver"])
def test_errors_do_not_add_up_over_hundreds_of_crossings(delay, monkeypatch):
    """Logistic growth from 100 to 900 takes log(81) / g, and passes 500 half way."""
    if delay is not None:
        monkeypatch.setattr(trajectory, "drive_plainly", lambda *_: None)
    stock = cm.Compartment("stock", 100)
    harvest = cm.Event("harvest", when=stock > 900, set={stock: 100}, delay=delay)
    model = cm.Model("fishery", [cm.Inflow(stock, g * stock * (1 - stock / 1000)), harvest])
    until = (200.5 if delay is None else 40.5) * np.log(81) / 0.1
    assert model.simulate(until)["stock"][-1] == pytest.approx(500, rel=1e-6)
    swept = model.sweep({"g": [0.1]}, cm.Final("stock"), until=until)
    assert swept.values == pytest.approx([500], rel=1e-6)


@pytest.mark.parametrize("policy", [None, "timed", "sliding"])
def test_a_run_keeps_its_steps_if_the_last_was_read_and_gives_the_same_numbers(policy, monkeypatch):
    model = cm.load("sporogony") if policy is None else sirs(policy)
    name, until = ("O", 28) if policy is None else ("I", 150)

    def read(run):
        return run.peak(name), run.integral(name), run.states.tolist()

    model.simulate(until)
    solved_twice = read(model.simulate(until))
    solved_once = model.simulate(until)
    monkeypatch.delattr(trajectory.Trajectory, "_solving")
    assert read(solved_once) == solved_twice


def test_a_difference_that_passes_zero_stays_in_compiled_code(monkeypatch):
    """Its rounding is not that of either side, and the kernel's is not Python's."""
    monkeypatch.setattr(trajectory.Trajectory, "_solve", None)
    monkeypatch.setattr(sweeping, "_measure_alone", None)
    X, Y, Z = cm.Compartment("X", 1), cm.Compartment("Y", 1), cm.Compartment("Z")
    is_ahead = Y * (X * b / 3 - 0.7 * Y * g) > 0
    model = model_of(cm.Outflow(X, b), cm.Outflow(Y, g), cm.Inflow(Z, cm.where(is_ahead, 1, 0)))
    rates = np.linspace(0.9, 3, 60)
    expected = pytest.approx(np.log(rates / 0.21) / (rates - 0.1), rel=1e-7)
    assert [model.with_values(b=rate).simulate(20)["Z"][-1] for rate in rates] == expected
    assert model.sweep({"b": rates}, cm.Final("Z"), until=20).values == expected


def test_several_levels_that_are_left_at_once_stay_in_compiled_code(monkeypatch):
    monkeypatch.setattr(trajectory.Trajectory, "_solve", None)
    boxes, Z = [cm.Compartment(f"X{at}", 1) for at in range(3)], cm.Compartment("Z")
    flows = [cm.Inflow(x, cm.where(cm.t > 1, 10.0**-at, 0)) for at, x in enumerate(boxes)]
    run = model_of(flows, cm.Inflow(Z, sum(cm.where(x > 1, 1, 0) for x in boxes))).simulate(5)
    assert run["Z"][-1] == pytest.approx(12)
