"""Levels, against closed forms and equations that are typed out."""

import math
import pickle

import numpy as np
import pytest
from epidemics import equations
from support import error, model_of, reference, states

import compartmental as cm

S, R = cm.Compartment("S", 900, population="people"), cm.Compartment("R", 90, population="people")
I = cm.Compartment("I", 10, infected=True, population="people")
N, L = S + I + R, cm.Level("L", of="people", initial=1, at_birth=cm.Parameter("born", 0.25))
beta, gamma = cm.parameters(beta=0.6, gamma=0.2)
AB = cm.Strata("age", ["a", "b"], shares=[0.3, 0.7], initial={"L": [1, 5]})
CONTACTS = np.array([[1.5, 0.5], [0.25, 1]])


def immune():
    """Exposure and recovery raise the level, and it lowers the risk."""
    return model_of(
        [S, I, R, L],
        cm.Infection(S, I, beta * I / N / (1 + L)),
        cm.Transition(I, R, gamma),
        cm.Inflow(L, beta * I / N + 2 * cm.flux("I->R") / N),
        cm.Outflow(L, 0.05),
        cm.Inflow(S, 0.03 * N),
        [cm.Outflow(c, 0.02) for c in (S, I, R)],
    )


def still(*blocks):
    """300 people at level 1 and 700 at level 5, to whom nothing happens."""
    return model_of(S, I, R, L, blocks).stratify(AB)


def levels(model, until=2, **settings):
    run = model.simulate(until, points=2, **settings)
    return run["L[a]"][-1], run["L[b]"][-1]


def test_a_level_is_gained_lost_born_and_aged_as_its_equations_say():
    def rates(t, y):
        s, i, r, level = y.reshape(4, 2)
        n = s + i + r
        exposure, born = 0.6 * CONTACTS @ (i / n), np.array([0.03 * n.sum(), 0])
        new, ageing = exposure / (1 + level) * s, np.array([[-0.1, 0], [0.1, 0]])
        arrivals = born * (0.25 - level) + [0, 0.1 * n[0] * (level[0] - level[1])]
        people = np.array([born - new, new - 0.2 * i, 0.2 * i]) - 0.02 * y[:6].reshape(3, 2)
        people += y[:6].reshape(3, 2) @ ageing.T
        return [*people.ravel(), *(exposure + 0.4 * i / n - 0.05 * level + arrivals / n)]

    settings = {"mixing": CONTACTS, "moves": {("a", "b"): 0.1}, "births": {"a": 1}}
    model = immune().stratify(cm.Strata("age", AB.labels, shares=AB.shares, **settings))
    expected = reference(rates, [270, 630, 3, 7, 27, 63, 1, 1], [5, 40])
    run, sizes = model.simulate(times=[5, 40]), expected[:6].reshape(3, 2, -1).sum(axis=0)
    assert error(states(run, model.compartments), expected) < 1e-6
    assert run["L"] == pytest.approx((sizes * expected[6:]).sum(axis=0) / sizes.sum(axis=0))


def test_births_dilute_an_undivided_level_and_it_is_no_part_of_r0_or_a_balance():
    model = model_of(S, L, cm.Inflow(S, 100))
    assert model.simulate(9)["L"][-1] == pytest.approx((900 + 0.25 * 900) / 1800)
    steady = immune().scale("->S", 2 / 3).without("->L")
    generation = steady.next_generation()
    assert generation.infected == ["I"]
    assert generation.r0 == pytest.approx(0.6 / 0.22 / (1 + 0.02 * 0.25 / 0.07))
    X = cm.Compartment("X", 5)
    unlabelled = model_of(cm.Outflow(X, 1), cm.Inflow(cm.Level("M", of=[X]), 1))
    assert unlabelled.check().bounds == {"total": 0}


def test_a_name_is_the_mean_by_size_in_every_tool():
    model = still(cm.Outflow(L, gamma)).stratify(
        cm.Strata("place", ["n", "s"], shares=[0.9, 0.1], scale={"gamma": [1, 0]})
    )
    run, fall = model.simulate(5), 0.9 * math.exp(-1) + 0.1
    assert (run["L"][-1], run["L[b]"][-1], run["L[s]"][-1]) == pytest.approx(
        (3.8 * fall, 5 * fall, 3.8)
    )
    assert (run.peak("L").value, model["L"].initial) == pytest.approx((3.8, 3.8))
    assert model.sweep({"L": [7.6]}, cm.Final("L"), until=5).values == pytest.approx([7.6 * fall])
    assert model.with_initial(L=1.9).initial["L[b,s]"] == pytest.approx(2.5)
    both = model.with_initial({"L": 2, "S[a]": 0})
    assert both.simulate(1)["L"][0] == pytest.approx(2)
    assert model.with_initial(I=0).with_initial(I=99).initial["I[a,s]"] == pytest.approx(2.97)
    seen = model + [cm.Observable("twice", 2 * model["L"]), cm.Observable("all", model["L"] * N)]
    run = seen.simulate(1)
    assert (run["twice"][0], run["twice[a]"][0], run["all"][0]) == pytest.approx((7.6, 2, 3800))


@pytest.mark.parametrize(
    ("flow", "expected"),
    [
        (lambda a, b: cm.Flow({a: 1}, {b: 1}, 50), (1, 3600 / 800)),
        (lambda a, b: cm.Flow({b: 1}, {a: 1}, 50 - 100 * (b > 0)), (1, 3600 / 800)),
        (lambda a, b: cm.Flow({a: 1}, {a: 1, b: 1}, 50), (1, 3525 / 800)),
        (lambda a, b: cm.Flow({a: 1}, {b: 3}, 50), (1, 3650 / 1000)),
        (lambda a, b: cm.Flow({a: 1}, {b: 5 * beta}, 50), (1, 3650 / 1000)),
        (lambda a, b: cm.Branch(a, {b: gamma}, 50 / a), (1, 3520 / 720)),
        (lambda a, b: cm.Flow({cm.Compartment("X", 900): 1}, {a: 1}, 50), (325 / 400, 5)),
        (lambda a, b: cm.Outflow(a, 1), (1, 5)),
    ],
)
def test_any_flow_carries_the_level_of_those_who_arrive(flow, expected):
    model = still()
    assert levels(model + flow(model["S[a]"], model["S[b]"])) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        (lambda a, b: {a: a - 100, b: b + 100}, (1, 3600 / 800)),
        (lambda a, b: {a: cm.maximum(a - 100, 0), b: b + cm.minimum(a, 100)}, (1, 3600 / 800)),
        (lambda a, b: {a: b, b: a}, (3180 / 660, 620 / 340)),
        (lambda a, b: {a: 70, b: (1 - gamma) * a}, (47.5 / 100, 566 / 286)),
        (lambda a, b: {a: 0.5 * a + 35}, (173.75 / 200, 5)),
        (lambda a, b: {a: a + b / 6.3}, (325 / 400, 5)),
        (lambda a, b: {a: 370, b: cm.where(b > 5, b / 2, b)}, (325 / 400, 5)),
    ],
)
def test_an_event_that_moves_or_adds_people_mixes_their_levels(changes, expected):
    model = still()
    event = cm.Event("e", at=1, set=changes(model["S[a]"], model["S[b]"]))
    assert levels(model + event) == pytest.approx(expected)


def test_a_yearly_step_of_ageing_replaces_the_oldest_with_newborns():
    model = still()
    older = {model[f"{name}[b]"]: model[f"{name}[a]"] for name in "SIR"}
    for births in (0.1 * N, cm.total(older)):
        youngest = dict(zip(older.values(), [births, 0, 0], strict=True))
        assert levels(model + cm.Event("e", at=1, set=older | youngest)) == pytest.approx((0.25, 1))


def test_an_event_within_strata_changes_only_a_level_that_it_sets():
    moved = cm.Event("e", at=1, set={S: S - 90, R: R + 90, L: L + 2})
    assert levels(still(moved)) == pytest.approx((3, 7))
    assert levels(still(cm.Event("e", at=1, set={S: S + 1000}))) == pytest.approx((0.625, 2.625))


def test_an_empty_stratum_takes_the_level_of_its_first_arrivals(engine):
    opening = 300
    rate = cm.Step("open", opening, 0, 0.1)
    moves = {("a", "b"): rate, ("b", "c"): rate}
    ages = cm.Strata("age", list("abcd"), shares=[1, 0, 0, 0], moves=moves)
    model = model_of(S, L, cm.Inflow(L, 0.01)).stratify(ages).with_initial({"L[a]": 4})
    run = model.simulate(times=[opening + 1, opening + 50], engine=engine)
    for name in ("L", "L[b]", "L[c]"):
        assert run[name] == pytest.approx(4 + 0.01 * run.t, rel=1e-6)
    nobody = model_of(L, cm.Inflow(S, rate)).with_initial(S=0)
    assert nobody.simulate(opening + 1, engine=engine)["L"][-1] == pytest.approx(0.25, rel=1e-6)


@pytest.mark.parametrize("mixing", [None, CONTACTS])
def test_a_vector_meets_each_host_with_the_hosts_own_level(mixing):
    Sv = cm.Compartment("Sv", 100, population="vectors")
    Iv = cm.Compartment("Iv", infected=True, population="vectors")
    model = model_of(S, I, R, L, cm.Infection(Sv, Iv, (I / L + 0.9 * I) / N))
    ages = cm.Strata("age", AB.labels, shares=AB.shares, mixing=mixing, initial={"L": [1, 5]})
    each = np.array([3 / 1 + 2.7, 7 / 5 + 6.3])
    forces = [each.sum() / 1000] * 2 if mixing is None else mixing @ (each / [300, 700])
    run = model.stratify(ages).simulate(1)
    assert [run[f"Sv->Iv[{x}]"][0] for x in "ab"] == pytest.approx(np.multiply(forces, [30, 70]))


def test_a_level_keeps_its_people_through_edits_files_and_rebuilding(tmp_path):
    ages = cm.Strata("age", ["a", "b"], moves={("a", "b"): 0.1}, values={"born": [0.5, 0]})
    model = immune().stratify(ages).with_values({"born[a]": 0.4}).with_initial({"L[a]": 2})
    V, ages_alone = cm.Compartment("V", 50), cm.Strata("age", ages.labels, moves=ages.moves)
    later = lambda m: m.with_compartment(V, like="S").rename(L="M", S="U")  # noqa: E731
    for copy in (
        cm.read_sbml(model.to_sbml(tmp_path / "m.xml")),
        pickle.loads(pickle.dumps(model)),
        cm.Model("rebuilt", model.blocks.values()),
    ):
        assert equations(later(copy)) == pytest.approx(equations(later(model)))
        assert copy.simulate(1)["L"][0] == pytest.approx(1.5)
    by_name = cm.Model("rebuilt", model_of(S, I, R).stratify(ages_alone).blocks.values())
    assert equations(by_name + cm.Outflow(L, 1)) == pytest.approx(
        equations(model_of(S, I, R, cm.Outflow(L, 1)).stratify(ages_alone))
    )
    listed = model_of(cm.Level("L", of=[S, I], initial=1), cm.Inflow(S, 40), I)
    assert later(listed).simulate(1)["M"][-1] == pytest.approx(960 / 1000)


def test_what_a_level_cannot_do_is_refused_or_warned_of():
    for attempt, words in [
        (lambda: immune().sample(2, 1), "'L' is a Level"),
        (lambda: model_of(S, cm.Level("L", of="peple")), "peple"),
        (lambda: cm.Level("L", of=3), "population"),
        (lambda: model_of(cm.Transition(S, L, 1)), "mean per head"),
        (lambda: immune().with_stages("L", 2), "is a level"),
        (lambda: immune().scale("L:diluted", 2), "cannot be edited"),
        (lambda: immune().with_compartment(cm.Compartment("V"), like="L"), "no people"),
    ]:
        with pytest.raises(cm.ModelError, match=words):
            attempt()
    V, A = cm.Compartment("V"), cm.Compartment("A", infected=True, population="people")
    for edit, words in [
        (lambda m: m + [cm.Transition(S, V, 1), cm.Transition(V, S, 1)], "in no population"),
        (lambda m: m.stratify(cm.Strata("x", list("ab"), only="S")), "stays one mean"),
        (lambda m: (m + cm.Inflow(L, I / N, name="x")).stratify(AB), "an exposure"),
        (lambda m: (m + cm.Infection(R, A, I + A / L)).stratify(AB), "weighs only some"),
    ]:
        with pytest.warns(cm.ModelWarning, match=words):
            edit(immune())


def test_those_who_end_a_fixed_stay_bring_their_level_when_they_leave():
    E = cm.Compartment("E", population="eggs")
    model = model_of(S, L, cm.Inflow(E, 100), cm.Transition(E, S, 0.2)).with_fixed_stay("E")
    assert model.simulate(times=[4, 14])["L"] == pytest.approx([1, (900 + 0.25 * 900) / 1800])
