"""Infections and births that are written as reactions, as S + I -> 2 I and S -> 2 S."""

import math

import numpy as np
import pytest
from epidemics import edited, edits, epidemic, equations, strata
from support import I, N, R, S, beta, error, gamma, model_of, sir

import compartmental as cm
from compartmental_plugins import Distancing

RECOVERY = cm.Transition(I, R, gamma)
SPELLINGS = {
    "infector": ({S: 1, I: 1}, {I: 2}),
    "counter": ({S: 1}, {I: 1, cm.Compartment("count"): 1}),
    "both": ({S: 1, I: 1}, {I: 2, cm.Compartment("count"): 1}),
}
AGES = cm.Strata.ages([0, 5], year=1e12, shares=[0, 1])


def reaction(spelling="infector", force=beta * I / N):
    return model_of([S, I, R], cm.Flow(*SPELLINGS[spelling], force * S, name="S->I"), RECOVERY)


def test_the_infector_keeps_its_place_in_a_fixed_stay():
    model = reaction().with_fixed_stay("I")
    assert model.r0() == pytest.approx(3, rel=1e-9)
    plain = sir().with_fixed_stay("I")
    assert error(model.simulate(40).states.T, plain.simulate(40).states.T) < 1e-6
    recovered = model.sample(20, times=[0, 9.999, 10], seed=0)["R"]
    assert (recovered == [0, 0, 10]).all()


def test_a_delayed_force_has_an_r0():
    assert reaction(force=beta * cm.delayed(I, 2) / N).r0() == pytest.approx(3, rel=1e-9)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_distancing_halves_r0_with_a_matrix_or_without(spelling):
    mixed = reaction(spelling).stratify(cm.Strata("age", list("ab"), mixing=[[0.5, 0.5]] * 2))
    for model in (reaction(spelling), mixed):
        assert model.apply(Distancing(0.5)).r0() == pytest.approx(1.5, rel=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_an_infector_on_both_sides_changes_no_edit(seed):
    plain = epidemic(seed)
    ends = {plain["S"]: 1, plain["I"]: 1}, {plain["E"]: 1, plain["I"]: 1}
    other = plain.replace("S->E", cm.Flow(*ends, plain["S->E"].formula, name="S->E"))
    first, second = (
        edited(m, edits(seed)).apply(Distancing(0.3)).stratify(strata(seed)) for m in (plain, other)
    )
    assert equations(second) == pytest.approx(equations(first), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize(
    "births",
    [
        cm.Flow({S: 1}, {S: 2}, 0.01 * S),
        cm.Burst(S, {S: 3}, 0.005),
        cm.Burst(S, {S: 1, R: cm.Parameter("litter", 4)}, 0.0025),
    ],
)
def test_the_newborn_join_the_first_band_and_the_parent_stays(births, tmp_path):
    model = model_of(S, cm.Outflow(R, 0), births).stratify(AGES)
    later = model_of(S, cm.Outflow(R, 0)).stratify(AGES) + births
    stored = cm.read_sbml(model.to_sbml(tmp_path / "m.xml"))
    born = 990 * (0.5 if R in births.produces else math.expm1(0.5))
    for run in (each.simulate(50, engine="scipy") for each in (model, later, stored)):
        assert run["S[5+]"][-1] == pytest.approx(990, rel=1e-8)
        assert run["S[0-4]"][-1] + run["R[0-4]"][-1] == pytest.approx(born, rel=1e-6)


def test_offspring_that_need_not_be_newborn_stay_with_a_warning():
    by_hand = cm.Strata("age", ["0-4", "5+"], shares=[0, 1], births={"0-4": 1})
    dividing = model_of(cm.Burst(S, {S: 2}, 0.01))
    for model, bands in (
        (dividing, by_hand),
        (dividing.with_stages("S", 2), AGES),
        (model_of(cm.Burst(S, {R: 2}, 0.01)), AGES),
    ):
        with pytest.warns(cm.ModelWarning, match=r"stratum of their parent.*cm\.Production"):
            run = model.stratify(bands).simulate(5, engine="scipy")
        assert not np.any([run[name] for name in run if "0-4" in name])
