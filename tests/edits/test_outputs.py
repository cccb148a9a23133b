import math

import attrs
import numpy as np
import pytest
from support import I, N, R, S, beta, gamma, model_of, sir

import compartmental as cm

AGES = cm.Strata("age", ["a", "b"], shares=[0.4, 0.6], mixing=[[8, 3], [2, 5]])
CASES = cm.Compartment("cases")


def at_start(model, name):
    return model.simulate(times=[0, 1e-3])[name][0]


def test_a_projection_of_reported_cases_stops_with_transmission():
    model, days = sir(horizon=30), np.array([3, 6, 9, 12])
    counts = np.diff(model.simulate(times=days).cumulative("S->I"), prepend=0) / 2
    fit = (model + cm.Observable("reported", 0.5 * model["S->I"].flux)).fit(
        {"day": days, "n": counts.round()},
        time="day",
        observe={"n": cm.Incidence("reported")},
        free=["beta"],
        starts=1,
        noise="poisson",
    )
    later = fit.project(
        times=[18, 24], samples=10, scenario=lambda m: m.scale("S->I", cm.Step("stop", 14, 1, 0))
    )
    assert later["n"] == pytest.approx([0, 0], abs=1e-3)


def test_onsets_after_stages_follow_the_erlang_distribution():
    model = model_of(
        onset := cm.Transition(cm.Compartment("E", 100), I, 0.25),
        cm.Observable("onsets", onset.flux),
    )
    poisson_below_four = math.exp(-2) * (1 + 2 + 2 + 4 / 3)
    assert model.with_stages("E", 4).simulate(2).integral("onsets") == pytest.approx(
        100 * (1 - poisson_below_four), rel=1e-5
    )


@pytest.mark.parametrize("written", [beta * S * I / N, S / N * I * beta, N**-1 * (I * beta) * S])
def test_a_counter_that_is_written_out_follows_the_mixing(written):
    named = cm.Infection(S, I, cm.Observable("force", beta * I / cm.Observable("N", N)))
    model = model_of(named, cm.Transition(I, R, gamma), cm.Inflow(CASES, written))
    run = model.stratify(attrs.evolve(AGES, births={"a": 1})).simulate(5)
    assert run["cases[b]"] == pytest.approx(594 - run["S[b]"], abs=1e-4)


def test_a_named_force_is_the_force_on_each_stratum_and_their_mean():
    model = model_of(cm.Infection(S, I, cm.Observable("foi", 0.3 * I / (S + I))))
    run = model.stratify(attrs.evolve(AGES, initial={"I": [10, 0]})).simulate(1)
    forces = 0.3 * np.array([8, 2]) * 10 / 406
    assert [run["foi[a]"][0], run["foi[b]"][0]] == pytest.approx(forces)
    assert run["foi"][0] == pytest.approx(forces @ [0.4, 0.6])


def test_a_stratified_flow_has_a_flux_and_so_has_each_of_its_strata():
    model = sir().stratify(AGES).stratify(cm.Strata("place", ["n", "s"]))
    model += [cm.Observable("all", model["S->I"].flux), cm.Observable("old", model["S->I[b]"].flux)]
    by_age = 0.3 * 0.01 * np.array([11 * 396, 7 * 594])
    assert (at_start(model, "all"), at_start(model, "old")) == pytest.approx(
        (by_age.sum(), by_age[1])
    )


def test_an_output_follows_a_flow_that_is_renamed_replaced_removed_and_put_back():
    model = sir(cm.Observable("out", cm.flux("I->R")))
    assert at_start(model.rename(I="J").scale("J->R", 3), "out") == pytest.approx(3)
    halves = [cm.Transition(I, R, 0.2, name="cure"), cm.Outflow(I, 0.3)]
    assert at_start(model.replace("I->R", halves), "out") == pytest.approx(5)
    assert at_start(model.without("I->R"), "out") == 0
    assert at_start(model.without("I->R") + cm.Transition(I, R, 0.7), "out") == pytest.approx(7)


def test_a_flow_that_moves_people_keeps_its_copy_and_a_trigger_follows():
    flux = sir()["I->R"].flux
    model = sir(
        cm.Flow({I: 1}, {}, flux),
        cm.Inflow(S, flux),
        cm.Event("e", when=flux > 2, at_start=True, set={R: 9}),
    )
    model = model.scale("I->R", 3)
    assert [at_start(model, name) for name in ("I->", "->S", "R")] == pytest.approx([1, 1, 9])


def test_a_flow_that_is_scaled_by_its_own_flux_means_the_flux_that_it_had():
    model = sir(incidence := cm.Observable("incidence", cm.flux("S->I")))
    assert at_start(model.scale("S->I", 1 / (1 + incidence)), "incidence") == pytest.approx(
        2.97 / 3.97
    )


def test_a_formula_that_is_written_out_is_kept_with_a_warning():
    with pytest.warns(cm.ModelWarning, match=r"write cm.flux\('I->R'\)"):
        model = sir(cm.Observable("out", I * gamma)).scale("I->R", 2)
    assert at_start(model, "out") == pytest.approx(1)
    sir(cm.Observable("prevalence", I / N), cm.Observable("beds", 0.1 * I)).scale(
        ["S->I", "I->R"], 2
    )


@pytest.mark.parametrize(
    "count",
    [
        lambda m: m + cm.Tally("cases", "S->I"),
        lambda m: m + cm.Inflow(CASES, m["S->I"].flux),
        lambda m: m + cm.Inflow(CASES, beta * S * I / N),
        lambda m: m.replace("S->I", cm.Flow({S: 1}, {I: 1, CASES: 1}, beta * S * I / N)),
    ],
)
def test_a_count_neither_ages_nor_hides_an_equilibrium_and_jumps_with_its_flow(count):
    waning = count(sir(cm.Transition(R, S, 0.01)))
    assert [each["I"] for each in waning.equilibria()] == pytest.approx([0, 2000 / 33])
    assert waning.r0() == pytest.approx(3)
    ageing = cm.Strata("age", ["a", "b"], shares=[1, 0], moves={("a", "b"): 0.02})
    run = count(sir()).stratify(ageing).simulate(100)
    assert run["cases[a]"][-1] == pytest.approx(
        run.integral("S->I[a]") if "S->I" in waning else run.integral("S->I+cases[a]")
    )
    runs = count(sir()).sample(30, 100, points=5, seed=1)
    assert (runs["cases"] == 990 - runs["S"]).all()


def test_a_tally_of_births_leaves_r0_and_the_population_bound_alone():
    model = sir(cm.Inflow(S, 10), [cm.Outflow(c, 0.01) for c in (S, I, R)], cm.Tally("born", "->S"))
    assert model.r0() == pytest.approx(0.3 / 0.11)
    assert model.check().bounds == pytest.approx({"total": 1000})


def test_a_share_may_differ_by_stratum_and_be_changed():
    share = cm.Parameter("share", 0.5)
    model = sir(cm.Tally("seen", "I->R", share=share))
    run = model.stratify(cm.Strata("age", ["a", "b"], values={"share": [0, 1]})).simulate(50)
    assert (run["seen[a]"][-1], run["seen[b]"][-1]) == pytest.approx((0, run["R[b]"][-1]))
    run = model.replace("seen", attrs.evolve(model["seen"], share=0.1)).simulate(50)
    assert run["seen"] == pytest.approx(0.1 * run["R"])


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sir(cm.Tally("n", "S->E")), "no flow called 'S->E'"),
        (lambda: sir() + cm.Observable("n", cm.flux("I")), "is a compartment"),
        (lambda: cm.Tally("n", "S->I", share=-1), "negative"),
        (lambda: cm.flux(), "names of flows"),
        (lambda: cm.Parameter("p", cm.flux("S->I")), "parameters only"),
        (lambda: sir(cm.Flow({R: 1}, {}, cm.flux("R->"))), "in terms of itself"),
    ],
)
def test_a_bad_output_names_its_cause(attempt, message):
    with pytest.raises(cm.ModelError, match=message):
        attempt()


def test_a_comparison_and_a_fit_take_the_count_of_a_tally_and_not_its_area():
    model = sir(cm.Tally("deaths", "I->R", share=0.1), cm.Tally("cases", "S->I"), horizon=60)
    run, table = (
        model.simulate(times=range(0, 61, 6)),
        cm.compare({"a": model}, cases="cases").table,
    )
    assert table.loc["a", ["cases", "deaths"]].tolist() == pytest.approx(
        [990 - run["S"][-1], run["R"][-1] / 10], rel=1e-5
    )
    data = {"day": run.t[1:], "n": -np.diff(run["S"]).round()}
    options = {"time": "day", "free": "beta", "starts": 1, "noise": "poisson"}
    fit = model.with_values(beta=0.4).fit(data, observe={"n": cm.Incidence("cases")}, **options)
    assert fit.values["beta"] == pytest.approx(0.3, rel=0.01)


def test_a_flow_that_becomes_a_chain_is_counted_once_also_in_jumps():
    P = cm.Compartment("P")
    model = sir(cm.Tally("out", "I->R")).replace(
        "I->R", [cm.Transition(I, P, 0.1), cm.Transition(P, R, 1)]
    )
    runs = model.sample(10, 50, points=4, seed=0)
    assert (runs["out"] == runs["P"] + runs["R"]).all()


def test_a_flux_that_was_read_from_another_version_of_its_flow():
    nets = sir().scale("S->I", 0.25)
    averted = cm.Observable("x", sir()["S->I"].flux - nets["S->I"].flux)
    assert at_start(nets + averted, "x") == pytest.approx(0.75 * 2.97)
    with pytest.warns(cm.ModelWarning, match="as it now is"):
        assert at_start(nets + cm.Observable("x", sir()["S->I"].flux), "x") == pytest.approx(
            0.25 * 2.97
        )
    with pytest.warns(cm.ModelWarning, match="that formula"):
        assert at_start(
            nets + cm.Observable("x", cm.Transition(I, R, 0.7).flux), "x"
        ) == pytest.approx(7)


@pytest.mark.parametrize("option", ["values", "scale"])
def test_a_named_force_with_values_by_stratum_is_its_mean_among_the_susceptible(option):
    model = model_of(cm.Infection(S, I, cm.Observable("foi", beta * I / (S + I))))
    row = {"values": [0.15, 0.6], "scale": [0.5, 2]}[option]
    counts = {"S": [700, 200], "I": [20, 80]}
    strata = cm.Strata("age", ["a", "b"], initial=counts, **{option: {"beta": row}})
    run = model.stratify(strata).simulate(5)
    assert run["foi"][0] == pytest.approx((0.15 * 700 + 0.6 * 200) / 900 * 0.1)
    assert run["foi"] * run["S"] == pytest.approx(run["S->I"])
