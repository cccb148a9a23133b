"""R0 and equilibria where the order of events, or the length of a delay, decides the answer."""

import math

import numpy as np
import pytest
from support import model_of

import compartmental as cm

S, R, V = cm.Compartment("S", 990), cm.Compartment("R"), cm.Compartment("V")
I = cm.Compartment("I", 10, infected=True)
beta, k, due = cm.parameters(beta=0.3, k=1, due=10)
R0 = 0.3 / 0.101
DOSES = {S: 0.4 * S, R: R + 0.6 * S}
REOPEN = cm.Event("off", at=200, every=365, set={k: 1})


def sir(factor=1, *more):
    deaths = [cm.Outflow(c, 0.001) for c in (S, I, R)]
    infection = cm.Infection(S, I, factor * beta * I / 1000)
    return model_of(infection, cm.Transition(I, R, 0.1), cm.Inflow(S, 1), deaths, *more)


@pytest.mark.parametrize(
    ("close", "reopen", "every", "period"),
    [(300, 400, 365, 365), (700, 800, 365, 365), (5, 7, 7, 14)],
)
def test_an_event_that_undoes_another_waits_for_it(close, reopen, every, period):
    model = sir(
        1,
        cm.Event("close", at=close, every=every, set={beta: beta / 2}),
        cm.Event("open", at=reopen, every=every, set={beta: beta * 2}),
    )
    expected = pytest.approx(R0 * (1 - (reopen - close) / every / 2))
    assert model.r0(period=period) == expected
    assert model.r0(period=period, time=max(close - 300, 0)) == expected


def test_visitors_stay_over_the_new_year():
    come = cm.Event("come", at=300, every=365, set={S: S + 500})
    go = cm.Event("go", at=400, every=365, set={S: S - 500})
    model = model_of(cm.Infection(S, I, beta * I / 1000), cm.Transition(I, S, 0.1), come, go)
    assert model.r0(period=365) == pytest.approx(3 * (1 + 0.5 * 100 / 365))


def test_an_event_that_sets_its_own_next_time():
    model = sir(1, cm.Event("doses", at=due, set=DOSES | {due: due + 365, k: k + 0.6 * S}))
    assert model.r0(period=365) == pytest.approx(0.903156)
    with pytest.warns(cm.ModelWarning, match="period="):
        model.r0()
    with pytest.raises(cm.ModelError, match="times that an event changes"):
        sir(1, cm.Event("doses", at=due, set=DOSES | {due: 2 * due})).r0(period=365)


def test_a_condition_is_taken_with_no_infection():
    def r0(when, *more):
        return sir(k, cm.Event("on", when=when, set={k: 0.5}), *more).r0(period=365)

    late = cm.t % 365 > 100
    for when in (late | (I > 50), late & ~(I / (S + I + R) > 0.05)):
        assert r0(when, REOPEN) == pytest.approx(R0 * 315 / 365)
    lift = cm.Event("lift", when=(I < 5) & (k < 1), set={k: 1})
    assert r0(late & (I > 50), lift) == pytest.approx(R0)
    with pytest.raises(cm.ModelError, match="set off by the state"):
        r0(S / (S + I + R) > 0.5)


def test_listed_times_end_and_turns_that_coincide_both_act():
    model = sir(1, cm.Event("cure", at=[0, 30, 60], set={I: 0.4 * I}))
    assert model.r0(period=30, time=5000) == pytest.approx(R0)
    assert model.r0(period=30, time=40) == pytest.approx(0.3 / (0.101 - math.log(0.4) / 30))
    twice = sir(1, cm.Event("cure", at=[0, 365], every=365, set={I: 0.5 * I}))
    assert twice.r0(period=365) == pytest.approx(0.3 / (0.101 + math.log(4) / 365))


def test_coverage_that_an_event_renews_is_no_population():
    model = sir(1 - V, cm.Outflow(V, 0.004), cm.Event("nets", at=0, every=365, set={V: 0.8}))
    assert model.r0(period=365) == pytest.approx(R0 * (1 + 0.8 * math.expm1(-1.46) / 1.46))


def test_an_invader_needs_a_resident_that_settles():
    J = cm.Compartment("J", infected=True)
    resident = cm.Infection(S, I, beta * I / 1000), cm.Transition(I, R, 0.1)
    invader = cm.Infection(S, J, 1.52 * J / 1000), cm.Transition(J, R, 0.5)
    model = model_of(*resident, *invader, cm.Transition(R, S, 1 / due)).with_fixed_stay("R")
    assert model.with_values(due=50).r0(strain="J", resident="I") == pytest.approx(3.04 / 3)
    with pytest.raises(cm.SolverError, match="cycling"):
        model.with_values(due=60).r0(strain="J", resident="I")


def test_cases_of_the_last_week():
    def sis(recent, *more):
        infection = cm.Infection(S, I, beta * I / 1000 / (1 + recent / 100))
        return model_of(infection, cm.Transition(I, S, 0.1), *more)

    cases = cm.Tally("cases", "S->I")
    with pytest.warns(cm.ModelWarning, match="'cases' keeps rising"):
        sis(cases - cm.delayed(cases, 7), cases).equilibria()
    advised = sis(V, cm.Inflow(V, cm.flux("S->I")), cm.Outflow(V, 1 / 7)).with_fixed_stay("V")
    assert advised.equilibria()[-1]["I"] == pytest.approx(200)


def test_a_delayed_forcing_function_keeps_its_lag():
    model = sir(cm.delayed(cm.Seasonal("rain", 1, 0.5, 365), 60))
    expected = R0 * (1 + 0.5 * math.cos(2 * math.pi * 305 / 365))
    assert model.r0(time=365) == pytest.approx(expected)
    free, endemic = model.equilibria(time=365)
    assert endemic["S"] == pytest.approx(1000 / expected)
    assert free.eigenvalues[0] == pytest.approx(0.101 * (expected - 1))


def test_equilibria_before_a_delay_has_passed():
    model = sir(cm.where(cm.t < 5, 0, cm.exp(-cm.delayed(R, 5) / 1000)))
    with pytest.warns(cm.ModelWarning, match="switches at t = 5"):
        model.equilibria()


def test_along_a_run_caution_follows_the_cases_of_the_past():
    run = sir(cm.exp(-cm.delayed(I, 14) / 50)).simulate(times=np.arange(46.0))
    expected = R0 * run["S"][14:] / 1000 * np.exp(-run["I"][:-14] / 50)
    assert run.reproduction_number()[14:] == pytest.approx(expected, rel=1e-5)
    carried = cm.Infection(S, I, beta * cm.delayed(I, 5) / 1000), cm.Transition(I, R, 0.1)
    run = model_of(*carried).simulate(40, points=5)
    assert run.reproduction_number() == pytest.approx(3 * run["S"] / 1000)


@pytest.mark.parametrize("births", [2e-4, 0])
def test_a_fixed_stay_in_a_population_that_grows_or_shrinks(births):
    N = S + I + R + V
    model = model_of(
        [cm.Inflow(S, births * N), [cm.Outflow(c, 5e-5) for c in (S, I, R, V)]],
        [cm.Transition(S, V, 0.001), cm.Transition(V, S, 1 / 3650)],
        [cm.Infection(S, I, beta * I / N), cm.Transition(I, R, 0.1)],
    ).with_fixed_stay("V")
    protected = -math.expm1(-3650 * births) / births if births else 3650
    assert model.r0() == pytest.approx(0.3 / 0.10005 / (1 + 0.001 * protected))


def test_no_hopf_points_where_a_state_runs_away():
    X = cm.Compartment("X", 1)
    past = cm.delayed(X, due)
    flies = model_of(cm.Inflow(X, 8 * past * cm.exp(-past)), cm.Outflow(X, 0.175))
    [point] = flies.bifurcation("due", (4.1, 4.6)).points
    assert (point.kind, point.value) == ("hopf", pytest.approx(4.184996))
