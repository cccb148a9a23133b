"""The laws of composing, on seeded random models and random sequences of edits."""

import pickle
import random

import numpy as np
import pytest
from epidemics import edited, edits, epidemic, equations, immune, outcome, strains, strata
from hypothesis import given
from hypothesis import strategies as st
from support import error, flow_graphs, model_of, states

import compartmental as cm

SEEDS = range(12)


def assert_alike(first, second):
    assert cm.Model("rebuilt", second.blocks.values()).blocks.keys() == second.blocks.keys()
    assert equations(first) == pytest.approx(equations(second), rel=1e-9, abs=1e-9)
    assert outcome(first) == pytest.approx(outcome(second), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_edit_that_names_no_stratum_commutes_with_stratify(seed):
    model, names, ages = epidemic(seed, spelling=seed), edits(seed), strata(seed)
    cut = seed % len(names)
    between = edited(edited(model, names[:cut]).stratify(ages), names[cut:])
    assert_alike(edited(model, names).stratify(ages), between)


@pytest.mark.parametrize("seed", SEEDS)
def test_an_edit_of_one_stratum_commutes_with_the_other_edits_and_strata(seed):
    def patched(m):
        m = m.scale("I->R[age1]", 1.5).with_values(
            {"gamma[age0]": 0.25} if "gamma[age0]" in m else {}
        )
        return m + cm.Outflow(m["E[age0]"], 0.05, name="culling")

    model, places = (
        epidemic(seed).stratify(strata(seed)),
        cm.Strata("place", list("ns"), mixing=[[1, 0.2], [0.1, 1]]),
    )
    names = [name for name in edits(seed) if name not in ("replace a flow", "stages")]
    assert_alike(
        edited(patched(model), names).stratify(places),
        patched(edited(model.stratify(places), names)),
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_neutral_strata_add_up_to_the_undivided_model_and_have_its_r0(seed):
    model = edited(epidemic(seed, spelling=seed), edits(seed))
    shares = [0.2, 0.3, 0.5]
    options = [{}, {"mixing": [shares] * 3}, {"values": {"gamma": [model.values["gamma"]] * 3}}]
    divided = model.stratify(cm.Strata("age", list("abc"), shares=shares, **options[seed % 3]))
    names = list(dict.fromkeys(name.partition("[")[0] for name in model.compartments))
    got, expected = (states(m.simulate(engine="scipy", points=5), names) for m in (divided, model))
    assert error(got, expected) < 1e-5
    at = {"S": 1000} | {name: 0 for name in names if name in ("R", "V")}
    assert divided.r0(at=at, time=0) == pytest.approx(model.r0(at=at, time=0), rel=1e-8)


@pytest.mark.parametrize("seed", SEEDS)
def test_equal_formulae_behave_alike(seed):
    names = [name for name in edits(seed, 5) if name != "put back"]
    plain, other = (
        edited(epidemic(seed, spelling), names).stratify(strata(seed)) for spelling in (None, seed)
    )
    assert_alike(plain, other)


@pytest.mark.parametrize("seed", range(2))
def test_levels_and_strains_obey_the_laws_of_order_spelling_and_storage(seed, tmp_path):
    names = [name for name in edits(seed + 1, 3) if name not in ("treat", "isolate")]
    ages, kinds = strata(seed), strains(seed, epidemic(seed))
    first = edited(immune(epidemic(seed)), names).stratify(kinds).stratify(ages)
    stored = immune(epidemic(seed, spelling=seed).stratify(ages)).stratify(kinds)
    second = edited(stored if seed else cm.read_sbml(stored.to_sbml(tmp_path / "m.xml")), names)
    assert equations(first) == pytest.approx(equations(second), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("seed", range(2))
def test_delays_and_ages_obey_the_laws_of_order_spelling_and_storage(seed, tmp_path):
    def delayed(m):
        visit = cm.Event("visit", at=1, every=4, delay=0.5, set={m["E"]: m["E"] + m["S"] / 100})
        fear = cm.exp(-cm.delayed(m["I"], 2) / 100)
        return (m + visit).scale("S->E", fear).with_fixed_stay("R" if "R->S" in m else "I")

    names = [n for n in edits(seed, 3) if n not in ("replace a flow", "isolate", "treat")]
    ages = cm.Strata.ages([0, 5], year=10, mixing={"home": [[1, 0.4], [0.3, 1]]})
    first = delayed(edited(epidemic(seed), names)).stratify(ages)
    second = delayed(edited(epidemic(seed, spelling=seed).stratify(ages), names))
    second = second if seed else cm.read_sbml(second.to_sbml(tmp_path / "m.xml"))
    assert outcome(first) == pytest.approx(outcome(second), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize("seed", range(2))
def test_a_level_in_neutral_strata_is_that_of_the_undivided_model(seed):
    model, shares = edited(immune(epidemic(seed, spelling=seed)), edits(seed)), [0.2, 0.8]
    ages = cm.Strata("age", list("ab"), shares=shares, mixing=[None, [shares] * 2][seed])
    runs = [m.simulate(engine="scipy", points=3) for m in (model.stratify(ages), model)]
    assert error(*(states(run, "SIL") for run in runs)) < 1e-5


@pytest.mark.parametrize("seed", SEEDS)
def test_an_output_equals_its_flow_in_every_stratum(seed):
    model, flow = epidemic(seed, spelling=seed), ["S->E", "E->I", "I->R"][seed % 3]
    model += [
        cm.Observable("by name", cm.flux(flow)),
        cm.Observable("by block", model[flow].flux),
        cm.Tally("tally", flow),
        cm.Inflow(cm.Compartment("counter"), model[flow].flux),
    ]
    names, ages = edits(seed), strata(seed)
    model = edited(edited(model, names[:2]).stratify(ages), names[2:])
    run = model.simulate(engine="scipy", points=5)
    for part in ("", *(f"[{label}]" for label in ages.labels)):
        for output in ("by name", "by block"):
            assert run[output + part] == pytest.approx(run[flow + part], rel=1e-9)
        for output in ("tally", "counter"):
            assert run[output + part] == pytest.approx(run.cumulative(flow + part), rel=1e-5)


@pytest.mark.parametrize(("seed", "method"), [(0, "exact"), (1, "exact"), (2, "tau")])
def test_a_tally_jumps_with_its_flow(seed, method):
    model = cm.load("seir") + cm.Tally("cases", "S->E")
    model = edited(model, ["scale by the state", "stages"]).stratify(
        cm.Strata("age", list("ab"), mixing=np.random.default_rng(seed).uniform(0, 2, (2, 2)))
    )
    runs = model.sample(20, 40, points=9, seed=seed, method=method)
    assert runs["cases"][:, -1].max() > 20
    for label in "ab":
        assert (runs[f"cases[{label}]"] == 495 - runs[f"S[{label}]"]).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_a_stored_model_takes_later_edits_as_the_original_does(seed, tmp_path):
    names = edits(seed, 6)
    model = edited(edited(epidemic(seed, seed), names[:2]).stratify(strata(seed)), names[2:4])
    model = model.scale("I->R[age0]", 2).with_initial({"R[age1]": 7})
    for copy in (
        cm.read_sbml(model.to_sbml(tmp_path / "m.xml")),
        pickle.loads(pickle.dumps(model)),
    ):
        assert (copy, copy.strata, copy.stages) == (model, model.strata, model.stages)
        assert copy.interventions == model.interventions
        assert equations(edited(copy, names[4:])) == pytest.approx(
            equations(edited(model, names[4:]))
        )


@pytest.mark.parametrize("seed", range(4))
def test_runs_sweeps_and_the_mean_of_jumps_give_one_answer_for_linear_flows(seed):
    draw = random.Random(seed)
    boxes = [cm.Compartment(f"X{at}", 10 * draw.randint(1, 9)) for at in range(4)]
    k = cm.Parameter("k", 0.5)
    model = model_of(
        [cm.Transition(*draw.sample(boxes, 2), k * draw.random(), name=f"f{n}") for n in range(5)],
        cm.Inflow(boxes[0], 20),
        cm.Event("cull", at=1, set={boxes[0]: 0}),
        cm.Tally("passed", "f0", share=0.5),
    ).stratify(cm.Strata("age", list("ab"), moves={("a", "b"): 0.3}))
    expected = model.simulate(2, engine="scipy")["passed"][-1]
    assert model.simulate(2, engine="compiled")["passed"][-1] == pytest.approx(expected, rel=1e-5)
    assert model.sweep({"k": [0.5]}, cm.Final("passed"), until=2).values == pytest.approx(
        expected, rel=1e-5
    )
    counts = model.sample(2000, 2, points=2, seed=seed)["passed"][:, -1]
    assert abs(counts.mean() - expected) < 4 * counts.std() / 2000**0.5


@given(flow_graphs(), st.integers(0, 999))
def test_a_proof_of_positivity_has_no_counterexample(model, seed):
    draw = random.Random(seed)
    a, b = (model[draw.choice(list(model.compartments))] for _ in range(2))
    flux = draw.choice(
        [a * b / (1 + b), cm.minimum(a, 3), b - a, a - b, 1 - cm.exp(-a), cm.where(a > 1, 2, 0), b]
    )
    model = (model + cm.Flow({a: 1}, {}, flux, name="drain")).scale("f0", 2 - cm.exp(-b))
    model = model.stratify(cm.Strata("age", list("ab")), only=[a]) if seed % 2 else model
    if model.check().positivity.verdict == "proved":
        for at, empty in enumerate(model.compartments):
            for _ in range(10):
                state = {name: 10 ** draw.uniform(-3, 3) for name in model.compartments}
                assert model.derivatives_at(state | {empty: 0}, draw.uniform(0, 9))[at] >= -1e-12
