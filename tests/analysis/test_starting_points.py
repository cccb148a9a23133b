"""Runs that start from an equilibrium, from another run, or from a row of its table."""

import functools
import pickle

import numpy as np
import pandas as pd
import pytest
from epidemics import edited, epidemic, strata
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental_plugins import Vaccination

SIR = cm.load("sir")
S, I, R = (SIR[name] for name in "SIR")
SIRS = SIR + [cm.Transition(R, S, 0.01), cm.Observable("share", S / (S + I + R))]
AGES = cm.Strata("age", ["young", "old"], shares=[0.3, 0.7], scale={"gamma": [1, 2]})
X, Y = cm.Compartment("X", 1), cm.Compartment("Y", 1)


def endemic(beta=0.3, size=1000):
    rest = size * max(1 - 0.1 / beta, 0)
    return {"S": size - rest, "I": rest / 11, "R": rest * 10 / 11}


def exactly(values, rel=1e-10):
    return pytest.approx(values, rel=rel, abs=0)


@pytest.fixture(scope="module")
def settled():
    return SIRS.at_equilibrium()


def test_an_equilibrium_gives_observables_flows_and_parameters_and_is_a_start():
    found = (SIRS + cm.Tally("cases", "S->I")).equilibria()[-1]
    wanted = [1 / 3, 0.1 * endemic()["I"], 0.3]
    for each in (found, pickle.loads(pickle.dumps(found))):
        assert [each["share"], each[SIRS["S->I"]], each["beta"]] == exactly(wanted)
    assert ("S->I" in found, "nothing" in found) == (True, False)
    assert SIRS.with_initial(found).initial == exactly(endemic())
    assert SIRS.with_initial(found, I=1).initial == exactly(endemic() | {"I": 1})
    with pytest.raises(cm.ModelError, match="Did you mean 'share'"):
        found["shar"]
    with pytest.raises(cm.ModelError, match="list of 2 equilibria"):
        SIRS.with_initial(SIRS.equilibria())


def test_a_run_and_each_form_of_its_last_row_give_its_last_state(tmp_path):
    model = SIRS.stratify(AGES)
    run = model.simulate(30)
    table = run.to_frame([*run, "I", "S[young]", "S", "S->I", "beta"]).reset_index()
    rows = [table.iloc[-1], table.tail(1), table.iloc[-1].to_dict()]
    rows.append(cm.read_table(run.to_csv(tmp_path / "run.csv")).iloc[-1])
    for source in (run, *rows):
        assert list(model.with_initial(source).initial.values()) == exactly(run.states[-1])
    plain = SIRS.simulate(30)
    *_, last = plain.to_frame().itertuples()
    assert list(SIRS.with_initial(last).initial.values()) == exactly(plain.states[-1])


def test_a_state_is_summed_or_shared_for_a_model_with_other_strata():
    run = SIRS.stratify(AGES).simulate(30)
    assert SIRS.with_initial(run).initial == exactly({name: run[name][-1] for name in "SIR"})
    shared = SIRS.stratify(AGES).with_initial(SIRS.equilibria()[-1]).initial
    assert shared["R[old]"] == exactly(0.7 * endemic()["R"])
    rest = SIRS.stratify(AGES).with_initial(pd.Series({"I[young]": 1.0, "I": 5.0})).initial
    assert (rest["I[young]"], rest["I[old]"]) == (1, 4)


def test_what_a_start_would_drop_is_refused_or_named():
    with pytest.raises(cm.ModelError, match="'V', which this model lacks"):
        SIRS.with_initial(SIRS.apply(Vaccination(0.01)).simulate(5))
    with pytest.raises(cm.ModelError, match="with_values"):
        SIRS.with_initial(pd.Series({"I": 1.0, "beta": 2.0}))
    with pytest.raises(cm.ModelError, match="table of 3 rows"):
        SIRS.with_initial(SIRS.simulate(5, points=3).to_frame())
    with pytest.warns(cm.ModelWarning, match="its strata come to 3"):
        SIRS.stratify(AGES).with_initial(pd.Series({"I[young]": 1, "I[old]": 2, "I": 9}))
    locked = SIRS + cm.Event("lockdown", at=1, set={SIRS["beta"]: 0.1})
    with pytest.warns(cm.ModelWarning, match=r"changed 'beta'.*run\.resume"):
        locked.with_initial(locked.simulate(5))


def test_only_rounding_dust_is_taken_as_zero():
    assert SIR.with_initial({"S": 60, "I": -3e-13, "R": 940}).initial["I"] == 0
    for model, level in ((SIR, -1e-4), (SIR.with_initial(S=1e13), -1)):
        with pytest.raises(cm.ModelError, match="not negative"):
            model.with_initial(I=level)
    signed = cm.Model("m", [cm.Outflow(X, 1), cm.Compartment("T", signed=True)])
    assert signed.with_initial(T=-1e-15).initial["T"] == -1e-15


def test_the_equilibrium_is_found_anew_by_every_tool(settled):
    assert settled.simulate(50).states[-1] == exactly(list(endemic().values()), 1e-7)
    assert settled.with_values(beta=0.5).initial == exactly(endemic(0.5))
    betas = [0.05, 0.1, 0.2, 3]
    found = settled.sweep({"beta": betas}, cm.Final("S"), until=1).values
    assert found == exactly([endemic(beta)["S"] for beta in betas], 1e-7)
    slopes = settled.elasticities(cm.Final("S"), until=1)
    assert slopes == exactly({"beta": -1, "gamma": 1}, 1e-6)
    level = settled.threshold("beta", cm.Final("S"), 500, between=(0.15, 1), until=1)
    assert level == exactly(0.2, 1e-7)
    cases = cm.compare({"a": settled, "b": settled.with_values(beta=0.2)}, 10).table["cases"]
    assert list(cases) == exactly([endemic()["I"], endemic(0.2)["I"]], 1e-6)
    assert set(settled.sample(20, 1, seed=0)["S"][:, 0]) <= {333, 334}
    assert settled.r0() == exactly(3)
    assert settled.derivatives_at() == pytest.approx([0, 0, 0], abs=1e-12)


def test_a_fit_to_counts_at_equilibrium_finds_the_rate(settled):
    counts = 0.1 * endemic(0.4)["I"] * (1 + 0.01 * np.array([1, -1, 1, -1]))
    data = {"day": [1, 2, 3, 4], "cases": counts}
    fit = settled.fit(data, time="day", observe={"cases": "S->I"}, free=["beta"], starts=1)
    assert fit.values["beta"] == exactly(0.4, 1e-5)


@pytest.mark.parametrize("day", [0, 20])
def test_an_intervention_acts_on_the_settled_baseline_in_either_order(settled, day):
    def rates(_, y):
        infected = 0.3 * y[0] * y[1] / 1000
        return [
            0.01 * y[2] - infected - 0.02 * y[0],
            infected - 0.1 * y[1],
            0.1 * y[1] - 0.01 * y[2],
        ]

    wanted = solve_ivp(rates, (day, 60), list(endemic().values()), rtol=1e-10, atol=1e-10).y[:, -1]
    doses = Vaccination(0.02, start=day)
    for model in (settled.apply(doses), SIRS.apply(doses).at_equilibrium()):
        assert model.simulate(60).states[-1, :3] == exactly(wanted, 1e-6)


def test_an_intervention_with_no_start_is_part_of_the_equilibrium_and_says_so(settled):
    with pytest.warns(cm.ModelWarning, match="give it start=0"):
        model = settled.apply(Vaccination(0.01, waning=0.01))
    assert model.initial["I"] == exactly(endemic()["I"] / 2)


def test_an_absent_infection_is_brought_in_unless_the_model_does_so_later():
    free = SIRS.with_initial(S=1000, I=0)
    assert free.at_equilibrium().initial == exactly(endemic())
    assert free.at_equilibrium().with_initial(I=2).initial == {"S": 1000, "I": 2, "R": 0}
    for arrival in (cm.Event("e", at=9, set={I: I + 1}), cm.Inflow(I, cm.Pulse("p", 9, 1, 1))):
        assert (free + arrival).at_equilibrium().initial == {"S": 1000, "I": 0, "R": 0}


def test_a_later_initial_value_follows_later_edits(settled):
    model = settled.with_initial(I=5).rename(I="J").with_values(beta=0.5)
    assert model.initial == exactly({"S": 200, "J": 5, "R": endemic(0.5)["R"]})
    assert settled.with_initial(SIRS.initial) == SIRS
    with pytest.raises(cm.ModelError, match="must be a number"):
        settled.with_initial(I=2 * SIRS["beta"])


def test_tallies_and_the_dead_start_at_their_initial_values():
    D = cm.Compartment("D", 7)
    blocks = [cm.Inflow(X, 2), cm.Transition(X, D, 0.5), cm.Tally("count", "X->D")]
    assert cm.Model("m", blocks).at_equilibrium().initial == exactly({"X": 4, "D": 7, "count": 0})


def test_several_stable_states_or_a_continuum_get_a_warning():
    allee = cm.Model("m", [cm.Flow({}, {X: 1}, (X - 0.1) * (X - 0.3) * (1 - X))])
    for first, last in ((0.31, 1), (0.29, 0.1)):
        with pytest.warns(cm.ModelWarning, match="several stable states"):
            assert allee.with_initial(X=first).at_equilibrium().initial == exactly({"X": last})
    with pytest.warns(cm.ModelWarning, match="nothing is left in 'X'"):
        assert cm.Model("m", [cm.Outflow(X, 1)]).at_equilibrium().initial == {"X": 0}
    with pytest.warns(cm.ModelWarning, match="continuum"):
        left = SIR.at_equilibrium().initial["S"]
    assert np.log(990 / left) == exactly(3 * (1 - left / 1000), 1e-7)


def test_a_point_with_no_stable_state_fails():
    K = cm.Parameter("K", 2)
    blocks = cm.Inflow(X, X), cm.Outflow(X, X / K), cm.Transition(X, Y, Y / (1 + X))
    model = cm.Model("m", [blocks, cm.Outflow(Y, 0.5)])  # which cycles for K above 3
    result = model.at_equilibrium().sweep({"K": [2.99, 4]}, cm.Final("Y"), until=1)
    assert result.values[0] == exactly(2 * (1 - 1 / 2.99), 1e-7)
    assert "no stable equilibrium" in result.failures[1,]
    with pytest.raises(cm.SolverError, match="no stable equilibrium"):
        cm.Model("m", [cm.Inflow(X, 0.1 * X)]).at_equilibrium()


def test_a_season_is_frozen_with_a_warning_or_followed_to_its_cycle():
    model = cm.Model("m", [cm.Inflow(X, cm.Seasonal("rain", 1, 0.5, 2 * np.pi)), cm.Outflow(X, 2)])
    with pytest.warns(cm.ModelWarning, match="period="):
        assert model.at_equilibrium().initial == exactly({"X": 0.75})
    assert model.at_equilibrium(time=np.pi).initial == exactly({"X": 0.25})
    run = model.at_equilibrium(period=2 * np.pi).simulate(3, start=1)
    assert run["X"] == exactly(0.5 + 0.1 * (2 * np.cos(run.t) + np.sin(run.t)), 1e-6)
    with pytest.raises(cm.ModelError, match="not both"):
        model.at_equilibrium(time=0, period=1)


def test_it_commutes_with_edits_and_survives_pickling_and_sbml(tmp_path):
    def change(model):
        return edited(model, ["tally", "scale a flow"]).stratify(strata(0))

    base = epidemic(0)
    base = base.without("R->S") if "R->S" in base else base
    base += cm.Transition(base["R"], base["S"], 0.05)
    first, second = change(base.at_equilibrium()), change(base).at_equilibrium()
    wanted = second.with_values(sigma=0.35)
    rates = dict(zip(wanted.compartments, wanted.derivatives_at(), strict=True))
    assert [x for name, x in rates.items() if "cases" not in name] == pytest.approx(
        [0] * sum("cases" not in name for name in rates), abs=1e-10
    )
    stored = cm.read_sbml(first.to_sbml(tmp_path / "m.xml"))
    for model in (first, pickle.loads(pickle.dumps(first)), stored):
        assert model.with_values(sigma=0.35).initial == pytest.approx(wanted.initial, rel=1e-9)


def test_a_file_holds_the_settled_state_and_follows_its_formulae_again(tmp_path):
    N = cm.Parameter("N", 1000)
    path = SIRS.with_initial(S=N - 10).at_equilibrium().to_sbml(tmp_path / "m.xml")
    assert cm.read_sbml(path).with_values(N=2000).initial == exactly(endemic(size=2000))
    text = path.read_text()
    assert 'initialAmount="333.33333333' in text
    path.write_text(text.replace('initialAmount="333.', 'initialAmount="500.'))
    with pytest.warns(cm.DataWarning, match="other initial values"):
        assert cm.read_sbml(path).initial["S"] == exactly(500 + 1 / 3)


def test_thresholds_and_elasticities_take_the_start_of_the_run():
    model = cm.Model("m", [cm.Outflow(X, cm.Parameter("k", 0.1))])
    span = {"until": 2010, "start": 2000}
    assert model.elasticities(cm.Final("X"), **span) == exactly({"k": -1}, 1e-6)
    half = model.threshold("k", cm.Final("X"), 0.5, between=(0, 1), **span)
    assert half == exactly(np.log(2) / 10, 1e-7)


def terms(close=10, reopen=60, **options):
    return [
        cm.Event("close", at=close, every=100, set={SIR["beta"]: 0.15}, **options),
        cm.Event("reopen", at=reopen, every=100, set={SIR["beta"]: 0.3}),
    ]


@functools.cache
def after_terms(*spans):
    def rates(_, y, beta):
        infected = beta * y[0] * y[1] / 1000
        return [0.01 * (1000 - y[0] - y[1]) - infected, infected - 0.1 * y[1]]

    y = [333, 60]
    for span, beta in spans * 25:
        y = solve_ivp(rates, (0, span), y, "DOP853", args=(beta,), rtol=1e-10, atol=1e-10).y[:, -1]
    return y[0]


@pytest.mark.parametrize(
    ("events", "start", "spans"),
    [
        (terms(), 0, ((10, 0.3), (50, 0.15), (40, 0.3))),
        (terms(4, delay=6), 0, ((10, 0.3), (50, 0.15), (40, 0.3))),
        (terms(), 230, ((30, 0.15), (50, 0.3), (20, 0.15))),
        (terms(80, 30), 0, ((30, 0.15), (50, 0.3), (20, 0.15))),
        (terms(-20, -70), 0, ((30, 0.15), (50, 0.3), (20, 0.15))),
    ],
)
def test_repeating_events_are_part_of_the_cycle(events, start, spans):
    model = (SIRS + events).at_equilibrium(period=100)
    run = model.simulate(times=[start, start + 100], start=start)
    assert run["S"] == exactly([after_terms(*spans)] * 2, 1e-6)


def test_a_turn_at_the_start_acts_once_and_is_counted_once():
    taken = cm.Compartment("taken")
    cull = cm.Event("cull", at=0, every=1, set={X: X / 2, taken: taken + X / 2})
    model = cm.Model("m", [cm.Inflow(X, 3), cull]).at_equilibrium(period=2)
    assert model.initial == exactly({"X": 6, "taken": 0}, 1e-8)
    assert model.simulate(times=[0, 0.5])["X"] == exactly([3, 4.5], 1e-8)
    timed = cm.Event("cull", when=cm.sin(2 * np.pi * cm.t) < -0.5, set={X: X / 2})
    model = cm.Model("m", [cm.Inflow(X, 3), timed]).at_equilibrium(period=1)
    assert model.initial == exactly({"X": 3 + 3 * 5 / 12}, 1e-6)


def test_a_repeating_event_that_the_cycle_leaves_out_is_named():
    seasonal = SIRS.scale("S->I", cm.Seasonal("season", 1, 0.2, 100))
    for model, period, why in (
        (seasonal + terms(), 100, "one repeat earlier"),
        (SIRS + terms(), 150, "divides"),
        (SIRS + terms(80, 130), 100, "without 'reopen'"),
    ):
        with pytest.warns(cm.ModelWarning, match=why):
            model.at_equilibrium(period=period)


def test_stages_and_fixed_stays_keep_an_equilibrium_in_either_order(tmp_path):
    found = SIRS.equilibria()[-1]
    started = SIRS.with_initial(found)
    models = [
        started.with_fixed_stay("I"),
        cm.read_sbml(started.to_sbml(tmp_path / "m.xml")).with_fixed_stay("I"),
        started.with_stages("I", 3).with_stages("R", 2),
        SIRS.with_stages("I", 3).with_initial(found),
        SIRS.with_stages("I", 3).with_initial(SIRS.with_stages("I", 2).equilibria()[-1]),
        SIRS.stratify(cm.Strata("place", list("ns"))).with_stages("I", 2).with_initial(found),
    ]
    for model in models:
        assert model.simulate(9, points=4, engine="scipy")["I"] == exactly(
            [endemic()["I"]] * 4, 1e-6
        )
    assert started.with_initial(endemic()).with_stages("I", 2).initial["I[stage2]"] == 0
    assert started.with_fixed_stay("I", spread=False).simulate(9)["R"][-1] < endemic()["R"] - 50
    with pytest.warns(cm.ModelWarning, match="no stages of 'I'"):
        assert SIRS.with_stages("I", 2).with_initial(pd.Series(endemic())).initial["I[stage2]"] == 0


def test_later_stages_hold_only_those_who_have_survived():
    model = cm.Model(
        "m", [cm.Inflow(X, 7), cm.Transition(X, Y, 1), [cm.Outflow(c, 3) for c in (X, Y)]]
    )
    start = model.with_initial(model.equilibria()[0]).with_stages("X", 3).initial
    assert [start[f"X[stage{n}]"] for n in (1, 2, 3)] == exactly([1, 0.5, 0.25])


def test_a_row_gives_the_mean_of_a_divided_level():
    level = cm.Level("L", of=[S, I, R], initial=1)
    model = SIR + [cm.Inflow(level, SIR["gamma"]), cm.Outflow(level, 0.01)]
    run = model.stratify(AGES).simulate(60, engine="scipy")
    row = run.to_frame().iloc[-1]
    mean = np.exp(-0.6) + (0.3 * 10 + 0.7 * 20) * -np.expm1(-0.6)
    assert model.with_initial(row).initial["L"] == exactly(mean, 1e-6)
    with pytest.raises(cm.ModelError, match="not all the people"):
        model.with_initial(row[["L[young]", "L[old]"]])


def test_a_strain_is_seeded_in_a_resumed_run():
    kinds = cm.Strains(
        "strain", ["old", "new"], only="I", initial={"I": [10, 0]}, scale={"beta": [1, 2]}
    )
    model = SIRS.stratify(kinds)
    settled = model.at_equilibrium().with_initial({"I[new]": 0})
    for each in (model, settled):
        run = each.simulate(50, engine="scipy")
        later = run.resume(60, each.with_initial({"I[new]": 1}))
        assert (later["I[new]"][0], later["S"][0]) == (1, run["S"][-1])
