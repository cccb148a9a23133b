import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from support import (
    PAPERS,
    I,
    N,
    R,
    S,
    error,
    flow_graphs,
    gamma,
    model_of,
    reference,
    shared,
    sir,
    states,
)

import compartmental as cm

AGE = cm.Strata("age", ["young", "old"], shares=[0.6, 0.4], moves={("young", "old"): 0.01})
PATCH = cm.Strata("patch", ["north", "south", "west"], shares=[0.2, 0.3, 0.5])
TIMES = np.linspace(0, 60, 7)


def ages(**options):
    return cm.Strata("age", ["young", "old"], **options)


def assert_adds_up(model, divided, until=None):
    times = np.geomspace(1e-4, 1, 25) * (until or model.horizon)
    expected, got = (states(m.simulate(times=times), model.compartments) for m in (model, divided))
    assert error(got, expected) < 2e-6


@pytest.mark.parametrize("name", PAPERS)
def test_strata_add_up_to_each_paper(name):
    model = cm.load(name)
    assert_adds_up(model, model.stratify(AGE))
    assert_adds_up(model, model.stratify(AGE, only=list(model.compartments)[::2]))
    assert model.stratify(AGE).check().ok


@settings(max_examples=12)
@given(flow_graphs())
def test_strata_add_up_to_any_model(model):
    assert_adds_up(model, model.stratify(AGE).stratify(PATCH, only=["X0"]), until=2)


def test_twice_stratified_with_births_events_and_raw_flows():
    extras = [
        cm.Inflow(S, 0.01 * N + 2),
        cm.Flow({R: 1}, {S: 1}, cm.minimum(3, R)),
        cm.Event("e", when=I > 50, set={S: S - cm.minimum(S, 99), R: R + cm.minimum(S, 99) + 1}),
    ]
    model = sir(extras).stratify(AGE).stratify(PATCH)
    assert_adds_up(sir(extras), model, until=100)
    run = model.simulate(50)
    assert run["I[young]"] == pytest.approx(sum(run[f"I[young,{p}]"] for p in PATCH.labels))
    assert run["I[*,west]"] == pytest.approx(run["I[west]"])
    assert run["I[west]"] == pytest.approx(0.5 * run["I"])


def test_mixing_values_infectiousness_and_moves_match_hand_written_equations(engine):
    contacts, weights = np.array([[3, 1], [0.5, 2]]), np.array([1, 0.5])
    strata = ages(
        initial={"S": [500, 490], "I": [10, 0]},
        mixing=contacts,
        values={"gamma": [0.2, 0.1], "beta": {"old": 0.15, "young": 0.1}},
        infectiousness=weights,
        moves={("young", "old"): 0.01},
    )

    def rates(_, y):
        s, i, r = y = y.reshape(3, 2)
        new = np.array([0.1, 0.15]) * s * (contacts @ (weights * i / (s + i + r)))
        recovered = np.array([0.2, 0.1]) * i
        return (np.array([-new, new - recovered, recovered]) + 0.01 * y[:, :1] * [-1, 1]).ravel()

    model = sir().stratify(strata)
    got = states(model.simulate(times=TIMES, engine=engine), model.compartments)
    assert error(got, reference(rates, [500, 490, 10, 0, 0, 0], TIMES)) < 1e-6
    assert model.check().ok


def test_two_contact_matrices_combine_as_a_kronecker_product():
    by_age, by_patch = np.array([[3, 1], [1, 2]]), np.array([[1, 0.1], [0, 1]])
    model = (
        sir().stratify(ages(mixing=by_age)).stratify(cm.Strata("p", ["n", "s"], mixing=by_patch))
    )
    infected = np.array([1.0, 2, 3, 4])
    model = model.with_initial(
        dict(zip([c.name for c in model.select("I")], infected, strict=True))
    )
    force = 0.3 * np.kron(by_age, by_patch) @ (infected / (247.5 + infected))
    assert model.derivatives_at()[:4] == pytest.approx(-247.5 * force)


def test_a_zero_in_the_matrix_lets_infection_pass_one_way_only():
    for seeds, spared in (([0, 10], "R[young]"), ([10, 0], None)):
        run = sir().stratify(ages(mixing=[[1, 0], [1, 1]], initial={"I": seeds})).simulate(100)
        assert [name for name in ("R[young]", "R[old]") if not run[name].any()] == [spared] * bool(
            spared
        )


def test_an_empty_stratum_infects_nobody(engine):
    model = sir(cm.Observable("share", I / N)).stratify(
        ages(shares=[1, 0], mixing=[[1, 5], [5, 1]])
    )
    run = model.simulate(100, engine=engine)
    assert run["I"] == pytest.approx(sir().simulate(100)["I"], rel=1e-5)
    assert not run["share[old]"].any()


def test_observables_are_summed_with_each_stratums_values():
    model = cm.load("seirs_sei").stratify(ages(values={"delta_h": [0.01, 0]}, only="humans"))
    run = model.simulate(100)
    assert run["deaths"] == pytest.approx(0.01 * run["Ih[young]"])
    assert run["Nh[old]"][0] == 50_050
    assert "Sv" in model.compartments


def test_births_can_all_go_to_one_stratum():
    model = sir(cm.Inflow(S, 0.01 * N)).stratify(ages(births={"young": 1})).with_values(beta=0)
    assert model.derivatives_at()[:2] == pytest.approx([10, 0])


def test_later_edits_address_one_stratum_or_all():
    model = sir().stratify(ages(shares=[0.6, 0.4], values={"gamma": [0.2, 0.1]}))
    base = model.derivatives_at()
    assert model.scale("S->I[old]", 0.5).derivatives_at()[:2] == pytest.approx(base[:2] * [1, 0.5])
    assert model.scale("S[old]->I[old]", 0).derivatives_at()[:2] == pytest.approx([base[0], 0])
    assert model.scale("S->I", 0.5).derivatives_at()[:2] == pytest.approx(base[:2] / 2)
    assert model.with_values(gamma=1).derivatives_at()[4:] == pytest.approx([6, 4])
    assert model.with_values({"gamma[old]": 1}).derivatives_at()[4:] == pytest.approx([1.2, 4])
    assert model.with_initial(I=20, R=5).initial["I[old]"] == pytest.approx(8)
    assert model.without("I->R[young]").derivatives_at()[4:] == pytest.approx([0, 0.4])
    swapped = model.replace("I->R", cm.Transition(I, R, 2 * gamma))
    assert swapped.derivatives_at()[4:] == pytest.approx([2.4, 0.8])
    assert list(model.rename(I="J").flows)[:2] == ["S->J[young]", "S->J[old]"]
    assert "I[old,stage2]" in model.with_stages("I", 2).compartments


def test_blocks_added_later_are_the_same_as_those_added_before():
    Q = cm.Compartment("Q", 5)
    extras = [
        cm.Transition(I, Q, gamma * I / N),
        cm.Transition(Q, R, 0.1),
        cm.Inflow(S, 3),
        cm.Event("jab", at=5, set={S: S / 2, R: R + S / 2 + 1}),
        cm.Observable("ill", gamma * I),
    ]
    strata = ages(shares=[0.6, 0.4], values={"gamma": [0.2, 0.1]}, moves={("young", "old"): 0.1})
    before, after = (sir() + extras).stratify(strata), sir().stratify(strata) + extras
    names = [*before.compartments, "ill"]
    assert error(states(after.simulate(30), names), states(before.simulate(30), names)) < 1e-6


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: ages(shares=[0.6, 0.5]), "shares of strata 'age' must sum to 1"),
        (lambda: ages(shares=[1.5, -0.5]), "shares.*negative.*'old'"),
        (lambda: ages(shares=[1]), "shares.*2 entries"),
        (lambda: ages(mixing=[[1, 2]]), "mixing.*2 by 2"),
        (lambda: ages(mixing=[[1, 2], [3]]), "mixing.*row 'old'"),
        (lambda: ages(mixing=[[1, -2], [3, 4]]), "mixing.*negative"),
        (lambda: ages(mixing=[[1, np.nan], [3, 4]]), "mixing.*nan"),
        (lambda: ages(moves={("young", "olde"): 1}), "Did you mean 'old'"),
        (lambda: ages(moves={("young", "old"): -1}), "negative"),
        (lambda: cm.Strata("age", ["a", "a"]), "must all differ"),
        (lambda: cm.Strata("age", ["a,b"]), "comma"),
        (lambda: sir().stratify(ages(values={"gama": [1, 2]})), "Did you mean 'gamma'"),
        (lambda: sir().stratify(ages(values={"gamma": [1, -2]})), r"gamma\[old\]"),
        (lambda: sir().stratify(ages(only=["X"])), "no compartment called 'X'"),
        (lambda: sir().stratify(ages(mixing=np.eye(2), only="R")), "would do nothing"),
        (lambda: sir().stratify(ages(values={"beta": [1, 2]}, only="R")), "belongs to no stratum"),
        (lambda: sir().stratify(AGE).scale("S->I[middle]", 2), "no flow"),
        (lambda: sir().stratify(AGE).simulate(1)["I[middle]"], r"I\[middle\]"),
        (
            lambda: sir().stratify(AGE).stratify(cm.Strata("b", ["old", "new"]))["I[old]"],
            "ambiguous",
        ),
    ],
)
def test_bad_strata_are_refused_by_name(attempt, message):
    with pytest.raises(cm.ModelError, match=message):
        attempt()


def test_a_labelled_matrix_is_matched_by_its_labels():
    table = pd.DataFrame([[4, 3], [2, 1]], index=["old", "young"], columns=["old", "young"])
    for given_as in (table, table.reset_index(), table.reset_index(drop=True)):
        assert ages(mixing=given_as).mixing == ((1, 2), (3, 4))


def test_a_diagram_folds_strata_unless_told_not_to():
    model = sir().stratify(ages(mixing=[[3, 1], [1, 2]])).stratify(PATCH)
    assert model.diagram().source.count("peripheries") == 3
    assert model.diagram(folded=False).source.count("shape=box") == 18
    assert model.diagram().to_svg().startswith("<svg")


def test_kenyan_contacts_match_hand_written_equations(engine):
    table = pd.read_csv(shared("data/contacts_kenya.csv"), index_col=0)
    people = pd.read_csv(shared("data/population_kenya.csv"))["population"].to_numpy()
    shares, contacts = people / people.sum(), table.to_numpy()
    model = (
        sir()
        .with_values(beta=0.02)
        .stratify(cm.Strata("age", table.index, shares=shares, mixing=table))
    )

    def rates(_, y):
        new = 0.02 * y[:16] * (contacts @ (y[16:] / (1000 * shares)))
        return [*-new, *(new - 0.1 * y[16:])]

    got = states(model.simulate(times=TIMES, engine=engine), list(model.compartments)[:32])
    assert error(got, reference(rates, [*990 * shares, *10 * shares], TIMES)) < 1e-6


def test_what_repeats_an_infections_flux_follows_the_mixing():
    incidence = cm.Observable("incidence", 0.5 * S * I * sir()["beta"] / N)
    counted = sir(incidence, cm.Inflow(cm.Compartment("C"), sir()["S->I"].flux))
    mixed = counted.stratify(ages(mixing=[[3, 1], [1, 2]], shares=[0.3, 0.7]))
    for model in (mixed, mixed.stratify(cm.Strata("p", ["n", "s"], mixing=[[1, 0], [1, 1]]))):
        run = model.simulate(20)
        for strata in ("", "[old]"):
            cases = run.cumulative(f"S->I{strata}")[-1]
            assert run[f"C{strata}"][-1] == pytest.approx(cases, rel=1e-6)
            assert run.integral(f"incidence{strata}") == pytest.approx(cases / 2, rel=1e-6)


def test_an_infection_added_later_inherits_the_mixing_or_is_refused():
    again, apart = cm.Infection(R, I, 0.1 * I / N), ages(mixing=np.eye(2), initial={"I": [10, 0]})
    mixed = sir().with_initial(R=100).stratify(apart)
    run = (mixed + again).simulate(1)
    assert (run["R->I[young]"][0], run["R->I[old]"][0]) == pytest.approx((0.1 * 50 * 10 / 555, 0))
    with pytest.raises(cm.ModelError, match="before stratify"):
        cm.Model("known by its names alone", mixed.blocks.values()) + again


def test_a_matrix_with_other_labels_is_refused():
    table = pd.DataFrame([[1, 2], [3, 4]], index=["a", "b"], columns=["b", "a"])
    with pytest.raises(cm.ModelError, match="'a', 'b'"):
        ages(mixing=table)


def test_the_rows_of_the_matrix_are_infected_when_both_partners_are_consumed():
    meeting = cm.Flow({S: 1, I: 1}, {cm.Compartment("E", infected=True): 1}, 1e-3 * S * I)
    model = model_of(meeting).stratify(ages(mixing=[[1, 0], [5, 1]], initial={"I": [10, 0]}))
    assert model.derivatives_at()[:2] == pytest.approx(-1e-3 * 495 * 10 * np.array([1, 5]))


def test_a_move_takes_its_rate_from_the_stratum_that_it_leaves():
    p = cm.Parameter("p", 0.4)
    strata = ages(values={"p": [0.1, 0.9]}, moves={("young", "old"): p})
    model = model_of(cm.Outflow(S, 0), cm.Outflow(R, p)).stratify(strata)
    assert model.derivatives_at()[:2] == pytest.approx([-0.1 * 495, 0.1 * 495])


def test_infectiousness_needs_no_matrix():
    assert sir().stratify(ages(infectiousness=[1, 0])).r0() == pytest.approx(3 / 2)


def test_infectiousness_reaches_vectors_that_are_not_divided():
    Sv, Iv = cm.Compartment("Sv", 100), cm.Compartment("Iv", infected=True)
    both = model_of(cm.Infection(Sv, Iv, 0.3 * I / N), cm.Infection(S, I, 0.3 * Iv / N))
    model = both.stratify(ages(infectiousness=[1, 0], only=["S", "I", "R"]))
    assert model.simulate(1)["Sv->Iv"][0] == pytest.approx(0.3 * 5 / 1000 * 100)


def test_ageing_in_days_warns_in_a_model_in_years():
    yearly = sir(time_unit="years")
    assert float(yearly.stratify(cm.Strata.ages([0, 5], year=1))["S:age[0-4->5+]"].rate) == 0.2
    with pytest.warns(cm.ModelWarning, match="year=1"):
        yearly.stratify(cm.Strata.ages([0, 5]))


@pytest.mark.parametrize("is_named", [False, True])
@pytest.mark.parametrize("how", ["scale", "formulae", "numbers", "another"])
def test_a_member_that_is_set_from_a_divided_parameter(how, is_named):
    x, (u, w) = cm.Compartment("x", 2.0), cm.parameters(u=0.1, w=0.5)
    given = {
        "scale": {"scale": {"u": [1, 2], "w": [1, 2]}},
        "formulae": {"values": {"u": [u, 2 * u], "w": [0.5, 1]}},
    }.get(how, {"values": {"u": [0.1, 0.2], "w": [0.5, 1]}})
    model = cm.Model("decay", [cm.Outflow(x, u + w)])
    model = model.stratify(cm.Strata("age", ["y", "o"], shares=[0.5, 0.5], **given))
    value = 0.3 * w if how == "another" else 3 * u
    run = model.with_values({"u[o]": cm.Parameter("c", value) if is_named else value}).simulate(1)
    assert [run["x[y]"][-1], run["x[o]"][-1]] == pytest.approx(np.exp([-0.6, -1.3]), rel=1e-6)
