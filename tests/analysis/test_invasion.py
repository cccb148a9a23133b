"""Each strain's own R0, and the invasion number."""

import math

import numpy as np
import pytest
from scipy.integrate import odeint
from support import I, N, R, S, beta, model_of, sir

import compartmental as cm

MU = 4e-5
VITAL = sir(cm.Inflow(S, MU * N), [cm.Outflow(c, MU) for c in (S, I, R)])
INVADING = {"strain": "new", "resident": "wild"}


def strains(model, wild=0.3, new=0.5, only=("I", "R"), **settings):
    settings |= {"values": {"beta": [wild, new]}, "initial": {"I": [10, 0]}}
    return model.stratify(cm.Strains("strain", ["wild", "new"], only=only, **settings))


def test_each_strain_has_its_own_r0_and_formula():
    generation = strains(VITAL).next_generation(strain="wild")
    assert generation.r0 == pytest.approx(0.3 / (0.1 + MU))
    assert generation.infected == ["I[wild]"]
    assert {str(x) for x in generation.formula().free_symbols} == {"beta[wild]", "gamma"}


@pytest.mark.parametrize("wild", [0.1001, 0.3, 2])
def test_with_full_cross_immunity_the_invasion_number_is_a_ratio(wild):
    model = strains(VITAL, wild)
    assert model.r0(**INVADING) == pytest.approx(0.5 / wild)
    assert model.r0(strain="wild", resident="new") == pytest.approx(wild / 0.5)  # none at first


def test_cross_protection_leaves_some_of_the_recovered_at_risk():
    left = (0.1 + MU) / 0.3
    at_risk = left + 0.3 * (1 - left) * 0.1 / (0.1 + MU)
    model = strains(VITAL, cross_protection=0.7)
    assert model.r0(**INVADING) == pytest.approx(0.5 / (0.1 + MU) * at_risk)


def test_a_level_settles_with_the_resident_and_is_never_infected():
    level = cm.Level("L", of=[S, I, R], at_birth=1)
    model = (VITAL + cm.Outflow(level, MU)).scale("S->I", 1 / (1 + level))
    assert model.r0() == pytest.approx(0.3 / (0.1 + MU) / 1.5)
    assert strains(model).r0(**INVADING) == pytest.approx(5 / 3)
    with pytest.raises(cm.ModelError, match="mean per head"):
        model.r0(infected=["I", "L"])


@pytest.mark.parametrize("ages_first", [False, True])
def test_beside_ages(ages_first):
    moves = {"moves": {("young", "old"): 1 / 7000}, "births": {"young": 1}}
    ages = cm.Strata("age", ["young", "old"], mixing=[[2, 1], [0.5, 1]], **moves)
    model = strains(VITAL.stratify(ages)) if ages_first else strains(VITAL).stratify(ages)
    assert model.r0(**INVADING) == pytest.approx(5 / 3)


def test_with_vectors_it_is_a_root():
    Sv, Iv = cm.Compartment("Sv", 5000), cm.Compartment("Iv", infected=True)
    model = model_of(
        [cm.Infection(S, I, beta * Iv / N), cm.Transition(I, R, 0.1), cm.Transition(R, S, 0.01)],
        [cm.Infection(Sv, Iv, 0.15 * I / N), cm.Inflow(Sv, 500)],
        [cm.Outflow(c, 0.1) for c in (Sv, Iv)],
    )
    assert strains(model, only=["I", "Iv"]).r0(**INVADING) == pytest.approx(math.sqrt(5 / 3))


def by_hand(contact):
    """SIS with superinfection, in which only the resident has seasons."""
    J = cm.Compartment("J", infected=True)
    return model_of(
        [cm.Infection(S, I, contact * I / 1000), cm.Transition(I, S, 0.1)],
        [cm.Infection(S, J, 0.2 * J / 1000), cm.Infection(I, J, 0.05 * J / 1000)],
        cm.Transition(J, S, 0.15),
    )


def test_strains_by_hand_are_named_by_their_compartments():
    assert by_hand(0.3).r0(strain="J", resident="I") == pytest.approx((0.2 + 2 * 0.05) / 3 / 0.15)


def test_a_resident_with_seasons():
    def rates(y, t):
        return 0.3 * (1 + 0.8 * math.cos(math.tau * t / 365)) * y[0] * (1 - y[0]) - 0.1 * y[0], y[0]

    infected = (
        np.diff(
            odeint(rates, [0.01, 0], [0, 730, 1095], rtol=1e-11, atol=1e-13, mxstep=9999)[1:, 1]
        )[0]
        / 365
    )
    found = by_hand(cm.Seasonal("s", 0.3, 0.8, 365)).r0(strain="J", resident="I", period=365)
    assert found == pytest.approx((0.2 * (1 - infected) + 0.05 * infected) / 0.15)


def test_measures():
    model, measure = strains(VITAL), cm.R0(**INVADING)
    assert model.threshold("beta[new]", measure, between=(0.1, 1)) == pytest.approx(0.3)
    assert model.elasticities(measure, ["beta[wild]"])["beta[wild]"] == pytest.approx(-1)
    both = model.sweep({"beta[new]": [0.6]}, [cm.R0(strain="new"), measure])
    assert both.values[0] == pytest.approx([0.6 / (0.1 + MU), 2])


def test_a_resident_that_dies_out_is_pointed_out():
    with pytest.warns(cm.ModelWarning, match="does not persist"):
        assert strains(VITAL, wild=0.05).r0(**INVADING) == pytest.approx(0.5 / (0.1 + MU))


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (strains(VITAL), {"strain": "nw"}, "Did you mean 'new'"),
        (strains(VITAL), {"resident": "wild"}, "strain="),
        (strains(VITAL), {"strain": "new", "resident": "new"}, "cannot invade itself"),
        (strains(VITAL), {"strain": "R"}, "no infected compartment"),
        (VITAL, {"strain": "new"}, "cm.Strains"),
    ],
)
def test_refusals(model, options, message):
    with pytest.raises(cm.ModelError, match=message):
        model.r0(**options)
