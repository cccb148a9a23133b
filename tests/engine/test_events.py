"""Law 6: runs on either engine, sweeps and ensembles agree, in their numbers and their refusals."""

import math

import numpy as np
import pytest
from support import I, beta, model_of, sir

import compartmental as cm
from compartmental.blocks.events import TriggeredEvent

X, Y = cm.Compartment("X", 400), cm.Compartment("Y")
idle = cm.Parameter("idle", 0)
WAYS = ["scipy", "compiled", "sweep", "exact", "tau"]


def final(model, name, until, way, **options):
    model = model + idle
    if way == "sweep":
        swept = model.sweep({"idle": [0, 1]}, cm.Final(name), until=until, **options)
        if swept.failures:
            raise cm.ModelError(swept.failures[0,])
        return swept.values[0]
    if way in ("exact", "tau"):
        return model.sample(2, times=[until], seed=0, method=way, **options)[name][0, 0]
    return model.simulate(until, engine=way, **options)[name][-1]


def linear_with_events(seed):
    """A model, and X at t = 10 as worked out by hand."""
    random = np.random.default_rng(seed)
    first, delay, pulse = random.uniform(1, 4), random.uniform(0.5, 5), random.uniform(0, 10)
    slow, fast, share = random.uniform(0, 0.1), random.uniform(0.1, 0.4), random.uniform(0.3, 1)
    k, since = cm.Parameter("k", slow), cm.Parameter("since", 1e9)
    start = {"at": first} if seed % 2 else {"when": cm.t >= first}
    events = [
        cm.Event("on", **start, set={k: fast, since: cm.t}),
        cm.Event("off", at=since + delay, set={k: slow}),
        cm.Event("cull", at=pulse, set={X: share * X}),
    ]
    random.shuffle(events)
    model = model_of(cm.Transition(X, Y, k), events, idle)
    return model, 400 * share * math.exp(-slow * (10 - delay) - fast * delay)


@pytest.mark.parametrize("seed", range(4))
def test_every_way_of_running_gives_one_answer(seed):
    model, expected = linear_with_events(seed)
    for way in WAYS[:3]:
        assert final(model, "X", 10, way) == pytest.approx(expected, rel=1e-6)
    for method in WAYS[3:]:
        values = model.sample(256, times=[10], seed=seed, method=method)["X"]
        assert abs(values.mean() - expected) < 4.5 * math.sqrt(expected / 256)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("fault", ["own", "derived", "chances"])
def test_every_way_refuses_a_value_out_of_bounds(way, fault):
    p = cm.Parameter("p", 0.3, bounds=(0, 1) if fault == "own" else (0, 10))
    flow = {
        "own": cm.Outflow(X, p),
        "derived": cm.Outflow(X, cm.Parameter("q", p / 2, bounds=(0, 0.5))),
        "chances": cm.Branch(X, {Y: p}, 0.1),
    }[fault]
    model = model_of(flow, cm.Event("push", at=1, set={p: 4 * p}))
    with pytest.raises(cm.ModelError, match="Event 'push', at t = 1: "):
        final(model, "X", 2, way)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("period", [0.07, 0.25])
def test_of_two_events_that_undo_each_other_one_acts(way, period):
    a, b, last = cm.parameters(a=0, b=0, last=0)
    events = [
        cm.Event(f"to_{n.name}", when=cm.t - last >= period, set={last: cm.t, n: n + 1})
        for n in (a, b)
    ]
    racing = [TriggeredEvent.like(event, True, False) for event in events]
    model = model_of(X, racing, cm.Observable("score", a + 1000 * b))
    assert final(model, "score", 2.05, way) == 2.05 // period


@pytest.mark.parametrize("way", WAYS)
def test_an_event_can_set_its_own_next_time_and_another_for_now(way):
    due, now, doses, echoes = cm.parameters(due=1, now=1e9, doses=0, echoes=0)
    model = model_of(
        X,
        cm.Event("echo", at=now, set={echoes: echoes + doses}),
        cm.Event("dose", at=due, set={due: due + 2, doses: doses + 1, now: cm.t}),
    )
    assert final(model, "echoes", 7, way) == 1 + 2 + 3 + 4


@pytest.mark.parametrize("method", ["exact", "tau"])
@pytest.mark.parametrize("ends_by", ["event", "where"])
def test_each_replicate_has_a_lockdown_of_its_own(method, ends_by):
    since, locked = cm.Parameter("since", 1e9), cm.Parameter("locked", 0)
    on = cm.Event("on", when=(I > 30) & (since > 1e8), set={since: cm.t, locked: 1})
    if ends_by == "event":
        model = sir(on, cm.Event("off", at=since + 5, set={locked: 0})).scale("S->I", 1 - locked)
    else:
        model = sir(on).scale("S->I", cm.where((cm.t >= since) & (cm.t < since + 5), 0, 1))
    runs = model.sample(12, 25, points=101, seed=1, method=method)
    starts = runs["since"][:, -1]
    assert len(set(starts)) == 12
    for start, susceptible in zip(starts, runs["S"], strict=True):
        assert np.ptp(susceptible[(runs.t > start) & (runs.t <= start + 5)]) == 0
        assert susceptible[-1] < np.interp(start + 5, runs.t, susceptible)


def test_each_point_of_a_sweep_has_times_of_its_own():
    k, day, until = cm.Parameter("k", 0), cm.Parameter("day", 1), cm.Parameter("until", 1e9)
    on = cm.Event("on", at=day, set={k: 0.5, until: 2 * cm.t})
    model = model_of(cm.Outflow(X, k), on, cm.Event("off", at=until, set={k: 0}))
    days = np.linspace(0, 12, 25)[1:]
    found = model.sweep({"day": days}, cm.Final("X"), until=10).values
    assert found == pytest.approx(400 * np.exp(-0.5 * np.minimum(days, 10 - days).clip(0)))


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("moment", [{"at": 10}, {"at": [10, 30]}, {"when": cm.t > 10}], ids=str)
def test_a_later_start_warns_once_of_what_it_skips(way, moment):
    model = sir(cm.Event("lockdown", **moment, set={beta: 0.12}))
    with pytest.warns(
        cm.RunWarning, match="starts at t = 20, after the time of 'lockdown'"
    ) as said:
        final(model, "R", 21, way, start=20)
    assert len(said) == 1
    assert final(model, "beta", 11, way, start=9) == 0.12


def final_values(model, name, until):
    """By each engine, in a sweep, and as the mean of stochastic runs."""
    runs = [model.simulate(until, engine=engine)[name][-1] for engine in ("scipy", "compiled")]
    [swept] = model.sweep({"Y": [0.0]}, cm.Final(name), until=until).values
    return [*runs, swept, model.sample(4, until, seed=0).mean(name)[-1]]


def counters():
    X, Y = cm.Compartment("X"), cm.Compartment("Y")
    return X, Y, cm.Model("counters", [X, Y, cm.Outflow(X, 0)])


@pytest.mark.parametrize(("until", "turns"), [(0.05, 1), (0.3, 4), (0.35, 4), (10, 101)])
def test_an_event_repeats(until, turns):
    X, _, model = counters()
    model += cm.Event("turn", at=0, every=0.1, set={X: X + 1})
    assert final_values(model, "X", until) == [turns] * 4


def test_a_delayed_event_acts_for_each_time_that_it_was_set_off():
    X, Y, model = counters()
    model += [
        cm.Event("tick", at=1, every=1, set={X: 1 - X}),
        cm.Event("echo", when=X > 0.5, delay=4.5, set={Y: 10 * Y + 1 + X}),
    ]
    # It is set off at 1, 3, 5 and 7, and acts at 5.5, 7.5 and 9.5, when X is 1.
    assert final_values(model, "Y", 10) == [222] * 4


def test_a_delay_after_a_crossing():
    X, k = cm.Compartment("X", 1), cm.Parameter("k", 0.5)
    model = cm.Model(
        "growth", [cm.Inflow(X, k * X), cm.Event("e", when=X > 4, delay=2, set={k: 0})]
    )
    for engine in ("scipy", "compiled"):
        assert model.simulate(9, engine=engine)["X"][-1] == pytest.approx(4 * np.e, rel=1e-6)


def test_a_delay_that_differs_from_point_to_point():
    X, Y, model = counters()
    wait = cm.Parameter("wait", 1)
    model += [cm.Inflow(Y, X), cm.Event("on", at=1, delay=wait, set={X: 1})]
    swept = model.sweep({"wait": [0, 2, 8.5, 20]}, cm.Final("Y"), until=10)
    assert swept.values == pytest.approx([9, 7, 0.5, 0])


def test_a_negative_delay_is_named():
    X, Y, model = counters()
    with pytest.raises(cm.ModelError, match=r"'late'.*delay.*negative"):
        cm.Event("late", at=1, delay=-1, set={X: 1})
    with pytest.raises(cm.ModelError, match=r"delay of event 'late' is -2"):
        (model + cm.Event("late", at=1, delay=Y - 2, set={X: 1})).simulate(5)
    with pytest.raises(cm.ModelError, match="at="):
        cm.Event("late", when=X > 1, every=2, set={X: 1})


def test_a_late_start_warns_of_a_time_that_events_set_and_of_a_past_window():
    X, _, model = counters()
    n = cm.Parameter("n", 7)
    for event in (
        cm.Event("missed", at=n, set={n: n + 7, X: X + 1}),
        cm.Event("missed", when=(cm.t > 5) & (cm.t < 6), set={X: 1}),
    ):
        with pytest.warns(cm.RunWarning, match="'missed'"):
            (model + event).simulate(100, start=10)
