"""Edits that reach further than the block that they name, whichever comes first."""

import numpy as np
import pandas as pd
import pytest

import compartmental as cm
from compartmental_plugins import BedNets, Distancing, Vaccination

AGE = cm.Strata("age", ["y", "o"], shares=[0.3, 0.7], mixing=[[2.5, 0.6], [0.5, 0.8]])
SIR = cm.load("sir")
S, I, R = SIR["S"], SIR["I"], SIR["R"]
STRAINS = cm.Strains("s", ["a", "b"], only=["I", "R"], cross_protection=0.5, initial={"I": [10, 0]})


def immune(of=("S", "I", "R"), at_birth=0.1):
    level = cm.Level("L", of=list(of), initial=0.5, at_birth=at_birth)
    force = cm.Observable("force", cm.Parameter("beta", 0.3) * I / (S + I + R))
    flows = [cm.Infection(S, I, force / (1 + level)), cm.Transition(I, R, 0.1)]
    return cm.Model("immune", [*flows, cm.Inflow(level, 0.1 * force), cm.Inflow(S, 5)])


def rates(model, state=None):
    state = state or {name: 10.0 + 7 * at for at, name in enumerate(sorted(model.compartments))}
    return dict(zip(model.compartments, model.derivatives_at(state), strict=True))


def test_distancing_lowers_every_exposure_once():
    model = immune()
    expected = rates(model.with_values(beta=0.15).stratify(AGE))
    assert rates(model.apply(Distancing(0.5)).stratify(AGE)) == pytest.approx(expected)
    assert rates(model.stratify(AGE).apply(Distancing(0.5))) == pytest.approx(expected)


def test_distancing_spares_a_reservoir_in_strata_too():
    water = cm.Compartment("W", infected=True)
    model = SIR + [cm.Production(I, water, 0.1), cm.Infection(S, I, 0.001 * water, name="drink")]
    expected = rates(model.with_values(beta=0.15).stratify(AGE))
    assert rates(model.stratify(AGE).apply(Distancing(0.5))) == pytest.approx(expected)
    with pytest.warns(cm.ModelWarning, match="scales 'drink' too"):
        model.stratify(AGE).apply(Distancing({"y": 0.5}))


def test_a_level_takes_in_a_new_compartment():
    assert immune().apply(Vaccination(0.02))["L"].holders == ("S", "I", "R", "V")


def test_an_edit_that_misses_a_level_says_so():
    with pytest.warns(cm.ModelWarning, match="same exposure"):
        immune().apply(BedNets(0.5, bites="S->I"))
    model = immune(at_birth=cm.Parameter("m", 0.5))
    for edit in (model.replace, model.scale):
        with pytest.raises(cm.ModelError, match="sets 'L' at birth"):
            edit("m", 0.5 * model["L"])


def test_a_sum_in_a_setting_counts_the_vaccinated():
    everyone, state = S + I + R, {"S": 400, "I": 100, "R": 0, "V": 500}
    for start in (SIR, SIR.stratify(cm.Strata("p", ["n", "s"]))):
        own = start["S"] + start["I"] + start["R"]
        change = rates(start.apply(Vaccination(doses=0.005 * own)), state)
        assert sum(x for name, x in change.items() if name[0] == "V") == pytest.approx(5)
    model = SIR.apply(Vaccination(0.02), Distancing(I / everyone))
    assert rates(model, state)["I"] == pytest.approx(0.9 * 0.3 * 40 - 10)


def test_a_relapse_keeps_its_strain():
    model = (SIR + cm.Transition(R, I, 0.02)).stratify(STRAINS)
    change = rates(model, {"S": 0, "I[a]": 0, "I[b]": 100, "R[a]": 900, "R[b]": 0})
    assert change["I[a]"] == pytest.approx(0.02 * 900)
    assert change["I[b]"] == pytest.approx(0.5 * 0.3 * 90 - 10)


def test_strains_share_a_force_that_names_only_the_others():
    model = cm.Model("rest", [cm.Infection(S, I, 0.3 * (1 - S / (S + I)))])
    model = model.stratify(cm.Strains("s", ["a", "b"], only=["I"]))
    change = rates(model, {"S": 900, "I[a]": 20, "I[b]": 80})
    assert [change["I[a]"], change["I[b]"]] == pytest.approx([0.27 * 20, 0.27 * 80])


def test_a_leaky_vaccine_adds_to_cross_protection():
    vaccine = Vaccination(0.01, 0.6, susceptible="R", leaky=True)
    model = SIR.stratify(STRAINS).apply(vaccine)
    state = dict.fromkeys(model.compartments, 0) | {"I[b]": 100, "V[a]": 500, "V[b]": 400}
    assert rates(model, state)["I[b]"] == pytest.approx(0.4 * 0.5 * 0.3 * 50 - 10)


@pytest.mark.parametrize("step", [1, -1])
def test_nets_kill_by_the_coverage_of_their_own_place(step):
    model = cm.load("seirs_sei")
    for strata in [cm.Strata("p", ["n", "s"]), cm.Strata("age", ["y", "o"], only="humans")][::step]:
        model = model.stratify(strata)
    nets = BedNets({"y": 0.8, "o": 0.2}, efficacy=0, killing=0.05)
    state = dict.fromkeys(model.compartments, 0) | {"Ev[n]": 1, "Ev[s]": 1}
    for labels, size in {"ny": 10, "no": 30, "sy": 50, "so": 10}.items():
        state[f"Sh[{','.join(labels[::step])}]"] = size
    before, after = rates(model, state), rates(model.apply(nets), state)
    killed = [before[name] - after[name] for name in ("Ev[n]", "Ev[s]")]
    assert killed == pytest.approx([0.05 * 0.35, 0.05 * 0.7])


def test_a_total_goes_on_following_its_shares():
    share = cm.Parameter("f", 0.3, bounds=(0, 1))
    model = SIR.stratify(cm.Strains("s", ["a", "b"], only=["I"], shares=[1 - share, share]))
    assert model.with_initial(I=100).with_values(f=0.9).initial["I[b]"] == pytest.approx(90)


def test_a_stratum_wins_over_its_total_and_a_new_strain_goes_by_age():
    assert SIR.stratify(AGE).with_initial({"I[o]": 1, "I": 100}).initial["I[o]"] == 1
    model = SIR.stratify(AGE).stratify(STRAINS).with_initial({"I[b]": 1})
    assert model.initial["I[y,b]"] == pytest.approx(0.3)


def test_a_row_of_a_divided_run_is_added_up():
    row = pd.Series({"t": 3, "S[y]": 1, "S[o]": 2, "I[y]": 3, "I[o]": 4, "R[y]": 5, "R[o]": 6})
    assert SIR.with_initial(row).initial == {"S": 3, "I": 7, "R": 11}


def test_what_is_brought_in_later_is_absent_however_few():
    sirs = SIR + cm.Transition(R, S, 0.01)
    seeding = cm.Event("seeding", at=10, set={I: I + cm.Parameter("n", 0)})
    assert (sirs + seeding).with_initial(I=0).at_equilibrium().initial["I"] == 0


def test_the_cycle_has_the_pulses_that_begin_with_the_run():
    x = cm.Compartment("X", 1)
    model = cm.Model("terms", [cm.Inflow(x, cm.Pulse("on", 0, 1, 1, every=2)), cm.Outflow(x, 1)])
    assert model.at_equilibrium(period=2).initial["X"] == pytest.approx(1 / (1 + np.e))
    with pytest.warns(cm.ModelWarning, match="do not repeat every 3"):
        model.at_equilibrium(period=3)


def test_a_later_edit_that_misses_the_leaky_vaccinated_warns():
    model = SIR.apply(Vaccination(0.05, efficacy=0.5, leaky=True))
    with pytest.warns(cm.ModelWarning, match="'spill' infects 'S' but not 'V'"):
        model + cm.Infection(S, I, 0.01, name="spill")
    with pytest.warns(cm.ModelWarning, match="'S->I' is scaled, but not 'V->I'"):
        model.scale("S->I", 0.5)
    both = [cm.Infection(c, I, 0.01, name=f"spill to {c}") for c in (S, model["V"])]
    assert len((model.scale(["S->I", "V->I"], 0.5) + both).flows) == len(model.flows) + 2


def test_a_parameter_that_strata_multiply_keeps_its_factors_when_it_is_replaced():
    sir, risk = cm.load("sir"), cm.Strata("risk", ["a", "b"], scale={"gamma": [1, 2]})
    season = cm.Seasonal("season", sir["gamma"], 0.5, 365)
    recoveries = 5 * 0.1 * (1 + 0.5 * np.cos(2 * np.pi * 20 / 365)) * np.array([1, 2])
    for model in (
        sir.replace("gamma", season).stratify(risk),
        sir.stratify(risk).replace("gamma", season),
    ):
        assert model.derivatives_at(time=20)[-2:] == pytest.approx(recoveries)
    with pytest.raises(cm.ModelError, match="another name"):
        sir.stratify(risk).replace("gamma", cm.Piecewise("gamma", [10], [0.1, 0.2]))
