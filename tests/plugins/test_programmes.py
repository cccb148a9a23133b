"""Settings by stratum, populations by name, and the ways in which a vaccine is given."""

import runpy

import attrs
import numpy as np
import pandas as pd
import pytest
from epidemics import epidemic, equations, strata
from scipy.integrate import solve_ivp
from support import ROOT, I, N, R, S, error, reference, sir, states

import compartmental as cm
import compartmental_plugins as plugins
from compartmental_plugins import Vaccination

TIMES = np.linspace(0, 100, 11)
C, SHARES = np.array([[0.8, 0.3], [0.2, 0.6]]), np.array([0.3, 0.7])
AGE = cm.Strata.ages([0, 15], year=10, shares=SHARES, mixing=C)
HUMAN_AGE = cm.Strata("age", ["a", "b"], shares=SHARES, only="humans")


def vital():
    return sir(cm.Inflow(S, 0.01 * N), [cm.Outflow(each, 0.01) for each in (S, I, R)])


def by_hand(given, leak=0.0, born=0.0, breaks=()):
    """`vital` by age, where `given(t, s)` are vaccinated per day."""

    def rates(t, y):
        s, i, _, v = y = y.reshape(4, 2)
        force, doses = 0.3 * C @ (i / y.sum(axis=0)), given(t, s)
        change = [-force * s - doses, force * (s + leak * v) - 0.1 * i, 0.1 * i]
        change = np.array([*change, doses - force * leak * v]) - 0.01 * y
        change[[0, 3], 0] += 0.01 * y.sum() * np.array([1 - born, born])
        return (change + np.outer(y[:, 0], [-1, 1]) / 150).ravel()

    return reference(rates, np.outer([990, 10, 0, 0], SHARES).ravel(), TIMES, breaks)


def solved(model):
    return states(model.simulate(times=TIMES), [f"{c}[{a}]" for c in "SIRV" for a in AGE.labels])


def test_each_stratum_has_its_own_rate_efficacy_and_start():
    vaccine = Vaccination(
        pd.Series({"15plus": 0.05, "0 to 14": 0.02}), {"15+": 0.5}, start={"0-14": 30, "15+": 10}
    )
    expected = by_hand(lambda t, s: s * [0.02 * (t >= 30), 0.025 * (t >= 10)], breaks=[10, 30])
    assert error(solved(vital().stratify(AGE).apply(vaccine)), expected) < 1e-6


def test_doses_are_shared_among_strata_in_a_leaky_vaccine_that_is_also_given_at_birth():
    vaccine = Vaccination(doses=4, efficacy=0.7, leaky=True, at_birth=0.4)
    expected = by_hand(lambda _, s: 4 * s / s.sum(), leak=0.3, born=0.4)
    assert error(solved(vital().apply(vaccine).stratify(AGE)), expected) < 1e-6


def test_a_dose_at_birth_has_the_efficacy_of_the_newborn_and_not_of_the_parent():
    vaccine = Vaccination(at_birth={"0-14": 0.8}, efficacy={"0-14": 0.5, "15+": 0.1})
    expected = by_hand(lambda *_: np.zeros(2), born=0.4)
    assert error(solved(vital().stratify(AGE).apply(vaccine)), expected) < 1e-6
    model = vital().apply(Vaccination(at_birth=0.8, efficacy=cm.Parameter("takes", 1)))
    age = cm.Strata.ages([0, 15], 10, shares=SHARES, mixing=C, values={"takes": [0.5, 0.1]})
    assert error(solved(model.stratify(age)), expected) < 1e-6
    assert vital().apply(Vaccination(at_birth=0.8, efficacy=0.5)).r0() == pytest.approx(0.18 / 0.11)


def test_doses_stop_when_nobody_is_left():
    model = sir().with_initial(S=1000, I=0)
    three = cm.Strata("age", list("abc"), shares=[0.2, 0.3, 0.5])
    for given, wanted in [
        (model.apply(Vaccination(doses=40, efficacy=0.5)), {"V": (20, 1000)}),
        (model.stratify(three).apply(Vaccination(doses={"a": 5, "c": 2})), {"V[a]": (5, 200)}),
        (
            model.stratify(three).apply(Vaccination(doses=10, susceptible=["S[a]", "S[b]"])),
            {"V[a]": (4, 200), "V[b]": (6, 300), "V[c]": (0, 0)},
        ),
    ]:
        run = given.simulate(times=TIMES)
        for name, (daily, people) in wanted.items():
            assert run[name] == pytest.approx(np.minimum(daily * TIMES, people), rel=1e-6)
        assert given.check().positivity.verdict == "proved"
    runs = model.apply(Vaccination(doses=20)).sample(200, times=[0, 10, 100], seed=1)
    assert runs["V"][:, 1].mean() == pytest.approx(200, abs=4)
    assert (runs["V"][:, 2] == 1000).all()


def test_doses_that_are_a_parameter_with_values_by_stratum_are_each_given_in_full():
    model = sir().with_initial(I=0).apply(Vaccination(doses=cm.Parameter("d", 1), efficacy=0.5))
    model = model.stratify(cm.Strata("age", ["a", "b"], values={"d": [2, 6]}))
    assert model.derivatives_at()[:2] == pytest.approx([-1, -3])


@pytest.mark.parametrize("seed", range(4))
def test_a_vaccine_commutes_with_stratify_and_is_stored(seed, tmp_path):
    vaccine = Vaccination(doses=9, efficacy=0.6, at_birth=0.5, leaky=seed < 3, waning=0.01, start=2)
    model = epidemic(seed, seed)
    model += cm.Inflow(model["S"], 2, name="arrivals")
    before = model.apply(vaccine)
    after = model.stratify(strata(seed)).apply(vaccine)
    copy = cm.read_sbml(before.to_sbml(tmp_path / "m.xml"))
    assert copy.interventions == (vaccine,)
    for each in (before, copy):
        assert equations(each.stratify(strata(seed))) == pytest.approx(equations(after))


def test_nets_protect_those_who_had_a_leaky_vaccine_and_a_tally_warns():
    model, nets = cm.load("seirs_sei"), plugins.BedNets(0.5)
    vaccine = Vaccination(0.1, 0.6, leaky=True, susceptible="Sh")
    for each in (model, model.stratify(HUMAN_AGE)):
        assert equations(each.apply(vaccine, nets)) == pytest.approx(
            equations(each.apply(nets, vaccine))
        )
    with pytest.warns(cm.ModelWarning, match="'cases' counts 'Sh->Eh'.*'V->Eh'"):
        (model + cm.Tally("cases", "Sh->Eh")).apply(vaccine)


def test_nets_by_age_protect_each_age_and_kill_by_their_mean():
    nets = plugins.BedNets(
        {"a": 0.8, "b": 0.2}, 0.5, 0.1, bites=["Sh->Ih", "Sv->Iv"], mosquitoes="mosquitoes"
    )
    model = cm.load("ross_macdonald").stratify(HUMAN_AGE).apply(nets)
    state = {"Sh[a]": 200, "Sh[b]": 500, "Ih[a]": 50, "Ih[b]": 250, "Sv": 900, "Iv": 100}
    rates = dict(zip(model.compartments, model.derivatives_at(state), strict=True))
    assert rates["Ih[a]"] == pytest.approx(0.6 * 0.06 * 100 * 200 / 1000 - 1)
    death = 0.1 + 0.1 * (0.8 * 250 + 0.2 * 750) / 1000
    assert rates["Iv"] == pytest.approx(0.15 * (0.6 * 50 + 0.9 * 250) / 1000 * 900 - death * 100)


def test_rounds_of_treatment_by_stratum_cure_the_infected_of_a_population():
    model = cm.load("seirs_sei").with_values(b=0, nu_h=0, gamma_h=0, delta_h=0, mu_h=0)
    rounds = plugins.MassDrugAdministration(
        {"a": 0.5, "b": 0.1}, {"a": [1, 2], "b": 2}, cures={"humans": "Sh"}
    )
    run = model.stratify(HUMAN_AGE).apply(rounds).simulate(times=[1.5, 3])
    assert states(run, ["Ih[a]", "Ih[b]"]) == pytest.approx(np.array([[15, 7.5], [70, 63]]))


def test_a_subclass_takes_settings_by_stratum_and_keeps_its_own_mappings(tmp_path):
    @attrs.frozen
    class Culling(cm.Intervention):
        rate: cm.Value
        weights: dict[str, float]

        def apply(self, model):
            return model + [cm.Outflow(model[c], self.rate * w) for c, w in self.weights.items()]

    model = sir().stratify(cm.Strata("age", ["a", "b"])).stratify(cm.Strata("place", ["n", "s"]))
    culled = model.apply(culling := Culling({("s", "a"): 0.1}, {"S": 2}))
    change = np.subtract(culled.derivatives_at(), model.derivatives_at())
    assert change[:4] == pytest.approx([0, -0.2 * 990 / 4, 0, 0])
    assert cm.read_sbml(culled.to_sbml(tmp_path / "m.xml")).interventions == (culling,)


def test_programmes_that_make_no_sense_are_refused():
    aged = sir().stratify(AGE)
    for attempt, cause in [
        (lambda: Vaccination(), "needs a rate"),
        (lambda: Vaccination(0.1, doses=5), "both"),
        (lambda: Vaccination(0.1, {"15+": 1.5}), "efficacy.*1.5"),
        (lambda: Vaccination(0.1, leaky=0.5), "True or False"),
        (lambda: Vaccination(0.1, start={"15+": 9}, end=5), "before it starts"),
        (lambda: sir().apply(Vaccination({"15+": 0.1})), "stratify first"),
        (lambda: aged.apply(Vaccination({"65+": 0.1})), r"'65\+'"),
        (lambda: aged.apply(Vaccination(doses={"65+": 5})), r"'65\+'"),
        (lambda: aged.apply(Vaccination(0.1, start={"15+": 9})), "every stratum"),
        (lambda: aged.apply(Vaccination(at_birth=0.5)), "births"),
        (lambda: aged.apply(plugins.IndoorSpraying(0.5, 1, mosquitoes="flies")), "'flies'"),
    ]:
        with pytest.raises(cm.ModelError, match=cause):
            attempt()


def test_the_school_closure_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cm.Comparison, "save", lambda *_: None)
    scope = runpy.run_path(ROOT / "docs/examples/school_closure.py")
    home, school, other = scope["contacts"].values()
    ageing = 1 / (365 * np.array([5, 15, 45, np.inf]))

    def rates(t, y, left):
        s, e, i, _, v = x = y[:-1].reshape(5, 4)
        force = 0.035 * (home + other + school * (not 30 <= t < 100)) @ (i / x.sum(axis=0))
        doses = np.array([0, 0, 5000 * (t >= 60), 4000 * (t >= 20)])
        older = np.roll(x * ageing, 1, axis=1) - x * ageing
        doses = np.where(left, doses, older[0])  # once none are left, only those who age in
        new = force * (s + 0.2 * v)
        change = [-force * s - doses, new - e / 4, e / 4 - i / 5, i / 5, doses - 0.2 * force * v]
        return [*(change + older).ravel(), new.sum()]

    def runs_out(at):
        def event(_, y, left):
            return y[at] if left[at] else 1

        event.terminal = True
        return event

    t, left = 0, np.full(4, True)
    y = [*np.outer([999_900, 0, 100, 0, 0], [0.06, 0.18, 0.6, 0.16]).ravel(), 0]
    for stop in (20, 30, 60, 100, 365):
        while t < stop:
            solution = solve_ivp(
                lambda t, y, left, end=stop - 1e-9: rates(min(t, end), y, left),
                (t, stop),
                y,
                "DOP853",
                events=[runs_out(2), runs_out(3)],
                args=(left,),
                rtol=1e-11,
                atol=1e-9,
            )
            t, y = solution.t[-1], solution.y[:, -1]
            left[2:] &= [not len(times) for times in solution.t_events]
    assert not left[2:].any()
    comparison = scope["comparison"]
    names = [f"{c}[{label}]" for c in "SEIRV" for label in scope["age"].labels]
    assert states(comparison.runs["both"], names)[:, -1] == pytest.approx(y[:-1], 1e-6, 1e-4)
    assert comparison.table.loc["both", "cases"] == pytest.approx(y[-1], rel=1e-6)
