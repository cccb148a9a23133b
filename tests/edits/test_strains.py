"""Cross-protection, against equations that are typed out."""

import pickle

import numpy as np
import pandas as pd
import pytest
from epidemics import equations
from support import I, N, R, S, beta, gamma, model_of, sir

import compartmental as cm

PROTECTION = np.array([[0.9, 0.7], [0.4, 1]])
BETA = np.array([0.3, 0.5])
STATE = {"S": 600, "I[a]": 30, "I[b]": 70, "R[a]": 200, "R[b]": 100}


def strains(protection=PROTECTION, only=("I", "R"), **settings):
    return cm.Strains(
        "strain",
        ["a", "b"],
        only=only,
        values={"beta": BETA},
        cross_protection=protection,
        **settings,
    )


def rates_at(model, state, names):
    rates = dict(zip(model.compartments, model.derivatives_at(state), strict=True))
    return np.array([[rates[name.format(strain)] for strain in "ab"] for name in names])


def expected(force, protection=PROTECTION, s=600, r=(200, 100)):
    """New cases of each strain, and the loss from each recovered class."""
    again = np.array(r)[:, None] * (1 - protection) * force
    return np.array([s * force + again.sum(axis=0), -again.sum(axis=1)])


FORCE, RECOVERY = BETA * [30, 70] / 1000, np.array([[-3, -7], [3, 7]])


@pytest.mark.parametrize(
    "infection",
    [
        cm.Infection(S, I, beta * I / N),
        cm.Flow({S: 1}, {I: 1}, S * I * beta / N),
        cm.Flow({S: 1, I: 1}, {I: 2}, beta * S * I / N),
        cm.Branch(S, {I: 0.5, S: 0.5}, 2 * beta * I / N),
    ],
)
def test_the_recovered_are_reinfected_at_the_risk_that_is_left(infection):
    model = model_of(S, infection, cm.Transition(I, R, gamma)).stratify(strains())
    assert rates_at(model, STATE, ["I[{}]", "R[{}]"]) == pytest.approx(expected(FORCE) + RECOVERY)
    added = [flow for name, flow in model.flows.items() if name.startswith("R")]
    assert len(added) == 3
    assert all(flow.infects or flow.branches for flow in added)


def test_reinfection_is_latent_first_and_spares_the_dead():
    E, D = cm.Compartment("E", infected=True), cm.Compartment("D")
    model = model_of(
        cm.Infection(S, E, beta * I / (N + E)),
        [cm.Transition(*ends, 0.2) for ends in ((E, I), (I, R), (I, D))],
    ).stratify(strains(only=["E", "I", "R", "D"]))
    rates = rates_at(model, STATE | {"D[a]": 50}, ["E[{}]", "R[{}]", "D[{}]"])
    assert rates - [[0, 0], [6, 14], [6, 14]] == pytest.approx(np.r_[expected(FORCE), [[0, 0]]])


def test_a_host_is_reinfected_by_the_vectors_of_each_strain():
    Sv, Iv = cm.Compartment("Sv", 500), cm.Compartment("Iv", infected=True)
    model = model_of(
        cm.Infection(S, I, beta * Iv / N), cm.Transition(I, R, gamma), cm.Infection(Sv, Iv, I / N)
    ).stratify(strains(only=["I", "R", "Iv"]))
    rates = rates_at(model, STATE | {"Iv[a]": 8, "Iv[b]": 2}, ["I[{}]", "R[{}]", "Iv[{}]"])
    assert rates == pytest.approx(np.r_[expected(BETA * [8, 2] / 1000) + RECOVERY, [[15, 35]]])


def test_ages_before_or_after_give_the_same_reinfections_with_protection_by_age():
    cross, contacts = cm.Parameter("cross", 0.5), np.array([[2, 0.5], [1, 3]])
    model, two = sir(cross), strains([[1, cross], [cross, 1]])
    ages = cm.Strata("age", ["y", "o"], mixing=contacts, values={"cross": [0.2, 0.6]})
    first = model.stratify(ages).stratify(two)
    assert equations(first) == pytest.approx(equations(model.stratify(two).stratify(ages)))
    state = {"S[y]": 90, "S[o]": 160, "I": 0, "I[y,b]": 4, "I[o,b]": 10, "R[y,a]": 6, "R[o,a]": 30}
    force = 0.5 * contacts @ [0.04, 0.05]
    rates = rates_at(first, state, ["R[y,{}]", "R[o,{}]"])[:, 0]
    assert rates == pytest.approx(-force * [6 * 0.8, 30 * 0.4])


def test_protection_may_be_a_number_a_parameter_or_labelled(tmp_path):
    cross = cm.Parameter("cross", 0.1)
    model = sir().stratify(strains(cross)).with_values(cross=0.7)
    same = sir().stratify(strains([[1, 0.7], [0.7, 1]]))
    for other in (model, cm.read_sbml(model.to_sbml(tmp_path / "m.xml"))):
        assert equations(other) == pytest.approx(equations(same))
        with pytest.raises(cm.ModelError, match="from 0 to 1"):
            other.with_values(cross=1.2)
    assert pickle.loads(pickle.dumps(model)).strata == model.strata
    table = pd.DataFrame(PROTECTION, list("ab"), list("ab"))
    for given in (table.iloc[::-1, ::-1], table.T.to_dict(), pd.DataFrame(PROTECTION)):
        assert strains(given) == strains()
    for bad in ([[1, 2], [0, 1]], [[1, 0]], [1, 0], "x", table.rename(index={"a": "c"})):
        with pytest.raises(cm.ModelError):
            strains(bad)


def test_a_reinfection_follows_the_infection_that_it_copies_and_can_be_counted():
    model = sir().stratify(strains())
    for names in ("S->I", ["S->I", "R->I"]):
        rates = rates_at(model.scale(names, 0.5), STATE, ["I[{}]", "R[{}]"])
        assert rates == pytest.approx(expected(FORCE / 2) + RECOVERY)
    rates = rates_at(model.without("S->I[a]"), STATE, ["I[{}]", "R[{}]"])
    assert rates == pytest.approx(expected(FORCE * [0, 1]) + RECOVERY)
    counted = model + [cm.Tally("again", "R->I"), cm.Observable("x", model["R->I"].flux)]
    rates = rates_at(counted, STATE, ["again[{}]"])
    assert rates[0] == pytest.approx(expected(FORCE, s=0)[0])
    with pytest.raises(cm.ModelError, match="follows every edit of 'S->I'"):
        model.scale("R->I", 0.5)
    own = (model + cm.Infection(R, I, model["S->I"].rate)).scale("R->I", 1)
    assert equations(own) == pytest.approx(equations(model))


def test_it_is_said_when_it_is_not_clear_who_is_protected_from_what():
    with pytest.raises(cm.ModelError, match="recovered compartment in only="):
        sir().stratify(strains(only="I"))
    H, V = cm.Compartment("H"), cm.Compartment("V")
    cared = sir(cm.Transition(I, H, 0.1), cm.Transition(H, R, 0.1))
    with pytest.warns(cm.ModelWarning, match="recovered="):
        cared.stratify(strains(only=["I", "H", "R"]))
    assert "H->I" not in cared.stratify(strains(only=["I", "H", "R"], recovered="R"))
    leaky = sir(cm.Infection(V, I, 0.5 * beta * I / N))
    with pytest.warns(cm.ModelWarning, match="susceptible="):
        leaky.stratify(strains())
    rates = rates_at(leaky.stratify(strains(susceptible="V")), STATE, ["R[{}]"])
    assert rates[0] == pytest.approx((expected(FORCE / 2) + RECOVERY)[1])
    with pytest.warns(cm.ModelWarning, match="multiplies that rate"):
        own = sir(cm.Infection(R, I, 0.5 * beta * I / N)).stratify(strains())
    assert rates_at(own, STATE, ["R[{}]"]) == pytest.approx(rates)
