"""R0 holds the survival over a fixed stay."""

import math

import numpy as np
import pytest
from support import I, R, S, model_of

import compartmental as cm

Sv = cm.Compartment("Sv", 2000)
Ev, Iv = (cm.Compartment(name, infected=True) for name in ("Ev", "Iv"))
g, tau = cm.parameters(g=0.1, tau=10)
BITTEN = 0.15 * I / 1000
MALARIA = [
    [cm.Infection(S, I, 0.15 * Iv / 1000), cm.Transition(I, S, 0.02)],
    [cm.Inflow(Sv, 200), cm.Infection(Sv, Ev, BITTEN), [cm.Outflow(c, g) for c in (Sv, Ev, Iv)]],
]
FIXED = model_of(MALARIA, cm.Transition(Ev, Iv, 1 / tau)).with_fixed_stay("Ev")


def test_the_number_its_formula_and_how_it_varies():
    generation = FIXED.next_generation()
    assert generation.r0 == pytest.approx(2.877028)
    assert float(generation.formula().subs({"g": 0.2, "tau": 5})) == pytest.approx(2.877028 / 2)
    assert dict(FIXED.elasticities(cm.R0())) == pytest.approx({"g": -1.5, "tau": -0.5})
    stays = np.array([5, 20])
    expected = np.sqrt(22.5 * np.exp(-0.1 * stays))
    assert FIXED.sweep({"tau": stays}, cm.R0()).values == pytest.approx(expected)


def test_a_fixed_infectious_period_is_cut_short_by_death():
    model = model_of(cm.Infection(S, I, 3e-4 * I), cm.Transition(I, R, 0.1), cm.Outflow(I, 0.05))
    assert model.with_fixed_stay("I").r0() == pytest.approx(0.3 * -math.expm1(-0.5) / 0.05)


def test_a_rate_per_head_does_not_hide_a_stay_by_hand():
    onset = cm.Transition(Ev, Iv, cm.delayed(BITTEN * Sv, tau) / (Ev + 1e-9))
    with pytest.raises(cm.ModelError, match="with_fixed_stay"):
        model_of(MALARIA, onset).r0()


def test_a_lag_in_the_force_of_infection_changes_nothing():
    model = model_of(cm.Infection(S, I, 3e-4 * cm.delayed(I, 5)), cm.Transition(I, R, 0.1))
    assert model.r0() == pytest.approx(3)


@pytest.mark.parametrize(
    ("blocks", "infected"),
    [
        ([MALARIA, cm.Flow({Ev: 1}, {Iv: 1}, cm.delayed(BITTEN * Sv, tau) * cm.exp(-g * tau))], x)
        for x in (None, ["I", "Iv"])
    ]
    + [
        ([cm.Infection(S, I, 3e-4 * I), cm.Flow({I: 1}, {R: 1}, cm.delayed(3e-4 * S * I, 5))], None)
    ],
)
def test_a_stay_that_is_written_by_hand_is_refused(blocks, infected):
    with pytest.raises(cm.ModelError, match="with_fixed_stay"):
        model_of(blocks).r0(infected=infected)
