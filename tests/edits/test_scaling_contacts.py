"""Matrices by setting, and `scale_contacts`."""

import pickle

import attrs
import numpy as np
import pytest
from epidemics import edited, edits, epidemic, equations
from support import I, N, R, S, beta, error, reference, sir, states

import compartmental as cm
from compartmental_plugins import Distancing

HOME, SCHOOL = np.array([[0.5, 0.3], [0.2, 0.6]]), np.array([[0.9, 0.1], [0.05, 0]])
SHARES = np.array([0.3, 0.7])
PLACE = cm.Strata("place", ["n", "s"], shares=[0.4, 0.6], mixing=[[1, 0.2], [0.1, 1]])


def ages(mixing=None, **more):
    mixing = {"home": HOME, "school": SCHOOL} if mixing is None else mixing
    return cm.Strata("age", ["young", "old"], shares=SHARES, mixing=mixing, **more)


def test_settings_and_strata_are_scaled_in_the_matrix():
    model = sir().stratify(ages())
    assert np.array(model.strata["age"].mixing) == pytest.approx(HOME + SCHOOL)
    assert attrs.evolve(ages(), shares=[0.5, 0.5]).settings == ages().settings
    assert not attrs.evolve(ages(), mixing=HOME).settings
    both = np.outer([1, 0.5], [1, 0.5])
    closed = model.scale_contacts("age", 0.2, setting="school")
    for scaled, matrix in [
        (closed, HOME + 0.2 * SCHOOL),
        (model.scale_contacts("age", 0.5, ["home", "school"]), 0.5 * (HOME + SCHOOL)),
        (closed.scale_contacts("age", {"old": 0.5}), both * (HOME + 0.2 * SCHOOL)),
        (
            model.scale_contacts("age", [1, 0.5]).scale_contacts(None, 0, "home"),
            both * SCHOOL,
        ),
    ]:
        assert equations(scaled) == pytest.approx(equations(sir().stratify(ages(matrix))))
        assert scaled.r0() == pytest.approx(3 * max(np.linalg.eigvals(matrix)))


def test_a_factor_in_time_and_of_the_state_reaches_a_later_infection():
    model = sir().stratify(ages()).apply(closure := Distancing(0.8, "school", start=10, end=30))
    model = model.scale_contacts("age", {"old": 1 / (1 + I / 100)})
    model += cm.Infection(R, I, 0.2 * beta * I / N + 0.001)

    def rates(t, y):
        s, i, r = y.reshape(3, 2)
        k = np.array([1, 1 / (1 + i.sum() / 100)])
        matrix = np.outer(k, k) * (HOME + SCHOOL * (0.2 if 10 <= t < 30 else 1))
        force = 0.3 * matrix @ (i / (s + i + r))
        again = (0.2 * force + 0.001) * r
        return np.concatenate([-force * s, force * s + again - 0.1 * i, 0.1 * i - again])

    times = np.linspace(0, 60, 7)
    expected = reference(rates, np.outer([990, 10, 0], SHARES).ravel(), times, [10, 30])
    assert error(states(model.simulate(times=times), model.compartments), expected) < 1e-6
    assert model.interventions_on("R->I") == model.interventions_on("S->I[old]") == (closure,)
    assert model.interventions_on("I->R") == ()


def test_a_strata_factor_has_its_own_values_in_its_column_too():
    k = cm.Parameter("k", 1)
    model = sir(cm.Outflow(R, k))
    model = model.stratify(ages(values={"k": [0.9, 0.5]}))
    scaled = model.scale_contacts("age", {"young": k, "old": k})
    assert equations(scaled) == pytest.approx(equations(model.scale_contacts("age", [0.9, 0.5])))


@pytest.mark.parametrize("seed", range(1, 3))
def test_it_commutes_with_other_edits_and_strata_and_is_stored(seed, tmp_path):
    def scaled(m):
        m = m.apply(Distancing({"old": cm.Parameter("shield", 0.4)}, start=3))
        return m.scale_contacts("age", cm.exp(-m["I"] / 200), setting="school")

    model = epidemic(seed, seed).stratify(ages())
    names = [name for name in edits(seed, 3) if name != "treat"]
    first = edited(scaled(model), names).stratify(PLACE)
    assert equations(first) == pytest.approx(
        equations(scaled(edited(model.stratify(PLACE), names)))
    )
    stored = scaled(model)
    for copy in (
        cm.read_sbml(stored.to_sbml(tmp_path / "m.xml")),
        pickle.loads(pickle.dumps(stored)),
    ):
        assert (copy.strata, copy.interventions) == (stored.strata, stored.interventions)
        assert copy.interventions_on("S->E") == stored.interventions
        assert equations(copy.scale_contacts("age", 0.3, "home")) == pytest.approx(
            equations(stored.scale_contacts("age", 0.3, "home"))
        )


def test_distancing_is_the_same_before_strata_and_leaves_a_hazard_alone():
    def model(share):
        return sir().replace("S->I", cm.Infection(S, I, share * beta * I / N + 0.01))

    expected = equations(model(0.25).stratify(ages()))
    assert equations(model(1).apply(Distancing(0.75)).stratify(ages())) == pytest.approx(expected)
    assert equations(model(1).stratify(ages()).apply(Distancing(0.75))) == pytest.approx(expected)
    assert sir().apply(Distancing(0.75)).r0() == pytest.approx(0.75)


def test_what_cannot_be_scaled_is_refused():
    model = sir().stratify(ages()).stratify(cm.Strata("risk", ["low", "high"]))
    for arguments, cause in [
        (("ages", 0.5), "Did you mean 'age'"),
        (("risk", 0.5), "no contact matrix"),
        (("age", 0.5, "schol"), "Did you mean 'school'"),
        (("age", {"olde": 0.5}), "Did you mean 'old'"),
        (("age", -1), "negative"),
        (("age", {"old": -1}), "negative"),
        (("age", "half"), "half"),
    ]:
        with pytest.raises(cm.ModelError, match=cause):
            model.scale_contacts(*arguments)
    with pytest.raises(cm.ModelError, match="stratify first"):
        sir().apply(Distancing(1, "school"))
    with pytest.raises(cm.ModelError, match="vector"):
        cm.load("ross_macdonald").apply(Distancing(0.5))
