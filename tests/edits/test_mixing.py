"""What a contact matrix reaches, and what strata do where only some things are divided."""

import attrs
import numpy as np
import pytest
from support import I, N, R, S, beta, gamma, model_of, sir

import compartmental as cm

C = np.array([[8, 3], [2, 5]])
AGES = cm.Strata("age", ["a", "b"], shares=[0.4, 0.6], mixing=C, initial={"I": [10, 0]})
CONTACT = C @ [10 / 406, 0]
PLAIN = cm.Strata("age", ["a", "b"], shares=[0.3, 0.7])
W = cm.Compartment("W", 50, infected=True)


def forces(model):
    return -model.derivatives_at()[:2] / [396, 594]


@pytest.mark.parametrize(
    ("rate", "expected"),
    [
        (0.3 * I / N + 0.001, 0.3 * CONTACT + 0.001),
        (0.3 * (I + 2 * W) / N, 0.3 * CONTACT + 0.03),
        (0.3 * I * N**-1 + W / (50 + W), 0.3 * CONTACT + 0.5),
        (1 - cm.exp(-I / N), C @ [1 - np.exp(-10 / 406), 0]),
        (cm.where(cm.t < 5, 0.3 * I / N + 0.001, 0), 0.3 * CONTACT + 0.001),
    ],
)
def test_only_contact_is_mixed(rate, expected):
    model = model_of(S, I, R, cm.Infection(S, I, rate), cm.Outflow(W, 1))
    assert forces(model.stratify(AGES, only=["S", "I", "R"])) == pytest.approx(expected)


def test_a_hazard_of_its_own_and_a_factor_are_not_mixed():
    model = sir(cm.Infection(S, I, 0.001, name="spillover")).scale("S->I", 20 / (10 + I))
    assert forces(model.stratify(AGES)) == pytest.approx(0.3 * CONTACT + 0.001)
    assert forces(sir().scale("beta", 10 / I).stratify(AGES)) == pytest.approx(0.3 * CONTACT)


def test_a_trigger_is_judged_on_the_totals():
    even = cm.Strata("age", range(4), mixing=np.full((4, 4), 1 / 4))
    model = sir().with_values(beta=0.4, gamma=0.2).with_initial(S=9990)
    policy = model.scale("S->I", cm.where(I > 300, 0.3, 1)).stratify(even)
    assert policy.simulate(200, engine="scipy").peak("I").value == pytest.approx(300, rel=1e-4)
    with pytest.warns(cm.ModelWarning, match="judged on the totals"):
        written_in = model_of(cm.Infection(S, I, cm.where(I > 5, 0.1, 0.3) * I / N)).stratify(even)
    assert written_in.derivatives_at()[:4].sum() == pytest.approx(-0.99)


@pytest.mark.parametrize("size", [1000, cm.Parameter("N", 1000)])
def test_a_fixed_population_size_is_kept_with_a_warning(size):
    with pytest.warns(cm.ModelWarning, match="size of the whole population"):
        model = model_of(cm.Infection(S, I, 0.3 * I / size)).stratify(AGES)
    assert forces(model) == pytest.approx(0.3 * C @ [0.01, 0])


def test_a_matrix_that_reaches_only_a_vector_is_said_to_do_nothing():
    humans = attrs.evolve(AGES, only="humans", initial={})
    with pytest.warns(cm.ModelWarning, match="would do nothing"):
        model = cm.load("ross_macdonald").stratify(humans)
    assert model.r0() == pytest.approx(cm.load("ross_macdonald").r0())


def test_an_infection_that_is_put_back_or_added_to_one_stratum_keeps_the_matrix():
    ages = sir().stratify(AGES)
    back = ages.without("S->I") + cm.Infection(S, I, beta * I / N)
    assert back.r0() == pytest.approx(3 * max(np.linalg.eigvals(C)))
    old = ages.without("S->I") + cm.Infection(ages["S[b]"], ages["I[b]"], beta * I / N)
    assert forces(old) == pytest.approx([0, 0.3 * CONTACT[1]])


def test_a_rate_that_is_taken_from_one_stratum_is_not_mixed_again():
    ages = sir().stratify(AGES)
    twice = [cm.Infection(f.source, f.target, f.rate) for f in ages.select("S->I")]
    assert forces(ages + twice) == pytest.approx(0.6 * CONTACT)


def test_infectiousness_weighs_the_drivers_and_no_divisor():
    model = model_of(cm.Infection(S, I, 0.3 * I * N**-1)).stratify(
        attrs.evolve(PLAIN, infectiousness=[1, 0])
    )
    assert -model.with_initial({"I[b]": 502}).derivatives_at()[:2].sum() == pytest.approx(
        0.3 * 3 * 990 / 1495
    )
    assert sir().stratify(
        cm.Strains("kind", ["a", "b"], only="I", infectiousness=[0.5, 0.5])
    ).r0() == pytest.approx(1.5)


def test_dividing_only_the_infected_must_say_how_cases_are_shared():
    settings = {"only": "I", "shares": [0.8, 0.2], "values": {"gamma": [0.2, 0.05]}}
    with pytest.warns(cm.ModelWarning, match="cm.Strains.*entry="):
        unsaid = sir().stratify(cm.Strata("course", ["mild", "severe"], **settings))
    assert unsaid == sir().stratify(cm.Strains("course", ["mild", "severe"], **settings))
    assert unsaid.r0() == pytest.approx(0.3 / 0.05)
    severity = sir().stratify(cm.Strata("course", ["mild", "severe"], entry=[0.8, 0.2], **settings))
    assert severity.r0() == pytest.approx(0.3 * (0.8 / 0.2 + 0.2 / 0.05))


def test_a_strain_cannot_arise_from_reinfection():
    strains = cm.Strains(
        "strain", ["wild", "new"], only=["I", "R"], initial={"I": [0, 10], "R": [500, 0]}
    )
    model = sir(cm.Infection(R, I, 0.1 * I / N)).stratify(strains)
    assert model.derivatives_at()[1:3] == pytest.approx([0, (0.3 * 990 + 0.1 * 500) / 150 - 1])


def test_values_by_two_strata_multiply_or_warn():
    by_sex = sir().stratify(cm.Strata("sex", ["f", "m"], values={"gamma": [0.1, 0.3]}))
    values = by_sex.stratify(cm.Strata("risk", ["hi", "lo"], scale={"gamma": [2, 1]})).values
    assert (values["gamma[f,hi]"], values["gamma[m,hi]"]) == pytest.approx((0.2, 0.6))
    with pytest.warns(cm.ModelWarning, match="give scale="):
        by_sex.stratify(cm.Strata("risk", ["hi", "lo"], values={"gamma": [0.2, 0.1]}))


def test_the_dead_are_not_taken_to_grow_older_in_silence():
    ageing = cm.Strata("age", ["young", "old"], moves={("young", "old"): 0.01})
    dying = cm.Transition(I, cm.Compartment("D"), 0.01)
    for edit in (lambda: sir(dying).stratify(ageing), lambda: sir().stratify(ageing) + dying):
        with pytest.warns(cm.ModelWarning, match="'D' makes the moves"):
            edit()
    run = sir(dying).stratify(attrs.evolve(ageing, movers=["S", "I", "R"])).simulate(300)
    assert run["D[young]"][-1] == pytest.approx(run.integral("I->D[young]"))
    model_of(cm.Infection(S, I, 3e-4 * I), cm.Transition(I, R, gamma)).stratify(ageing)


def test_doses_that_stop_when_nobody_is_left_add_up(engine):
    V = cm.Compartment("V")
    model = sir().with_initial(S=9990).with_compartment(V, like=S)
    model += [cm.Transition(V, S, 1 / 365), cm.Flow({S: 1}, {V: 1}, cm.where(S > 0, 200, 0))]
    divided = model.stratify(PLAIN)
    assert divided.simulate(200, engine=engine)["V"] == pytest.approx(
        model.simulate(200)["V"], rel=1e-5
    )


def test_an_amount_that_is_given_for_each_stratum_is_not_shared_again():
    V, doses = cm.Compartment("V"), cm.Parameter("doses", 1)
    by_age = attrs.evolve(PLAIN, values={"doses": [0, 5]})
    for block in (
        cm.Flow({S: 1}, {V: 1}, cm.where(S > 0, doses, 0)),
        cm.Inflow(V, doses),
        cm.Event("daily", at=np.arange(10) + 0.5, set={V: V + doses}),
    ):
        for model in (
            model_of(block).stratify(by_age),
            model_of(block).stratify(cm.Strata("p", ["n", "s"])).stratify(by_age),
        ):
            run = model.simulate(10)
            assert (run["V[a]"][-1], run["V[b]"][-1]) == pytest.approx((0, 50))
    with pytest.warns(cm.ModelWarning, match="only its share"):
        model_of(cm.Inflow(V, 0.9 * doses)).stratify(by_age)


def test_later_births_go_where_births_go():
    V = cm.Compartment("V")
    model = sir().stratify(attrs.evolve(PLAIN, births={"a": 1})).with_compartment(V, like=S)
    assert (model + cm.Inflow(V, 8)).derivatives_at()[-2:] == pytest.approx([8, 0])


def test_a_net_flux_runs_backwards_into_an_empty_source():
    x, y = cm.Compartment("x"), cm.Compartment("y", 100)
    run = model_of(cm.Flow({x: 1}, {y: 1}, 0.1 * (x - y))).stratify(PLAIN).simulate(10)
    assert run["x[a]"][-1] == pytest.approx(0.3 * 50 * (1 - np.exp(-2)))


def test_an_infector_that_comes_out_again_is_no_source():
    E = cm.Compartment("E", infected=True)
    model = model_of(
        cm.Flow({S: 1, I: 1}, {E: 1, I: 1}, 3e-4 * S * I),
        cm.Transition(E, I, 0.2),
        cm.Transition(I, R, 0.1),
    )
    assert model.stratify(PLAIN).stratify(
        cm.Strains("kind", ["c", "d"], only=["E", "I"])
    ).r0() == pytest.approx(3)


def test_an_infection_strikes_at_every_stage():
    V = cm.Compartment("V", 990)
    model = model_of(
        cm.Infection(V, I, 0.12 * I / (S + V + I)), cm.Transition(V, S, 0.01)
    ).with_initial(S=0)
    assert model.with_stages("V", 3).simulate(1)["V->I"][0] == pytest.approx(1.188)
    with pytest.warns(cm.ModelWarning, match="stages change nothing"):
        assert sir().with_stages("S", 3).r0() == pytest.approx(3)


@pytest.mark.parametrize("flux", [cm.minimum(0.1 * I, 3), 3 * (1 - cm.exp(-I / 30))])
def test_a_limited_treatment_counts_in_r0_in_strata_and_stages_in_either_order(flux):
    model = sir(cm.Flow({I: 1}, {R: 1}, flux, name="treatment"))
    # Each of three stages is left at 0.3 + 0.1, and three quarters go on to the next.
    expected = 0.3 * (1 + 0.75 + 0.75**2) / 0.4
    for edited in (
        model.stratify(PLAIN).with_stages("I", 3),
        model.with_stages("I", 3).stratify(PLAIN),
    ):
        assert edited.r0() == pytest.approx(expected)


@pytest.mark.parametrize(
    "rate",
    [
        cm.where(cm.t < 30, beta * I / N, 0),
        1 - cm.exp(-beta * I / N),
        cm.minimum(beta * I / N, 1),
        beta * (I + 0 * W) / N,
    ],
)
def test_strains_breed_true_under_any_force(rate):
    strains = cm.Strains("strain", ["wild", "new"], only="I", initial={"I": [10, 0]})
    model = model_of(S, I, cm.Infection(S, I, rate))
    assert model.stratify(strains).derivatives_at()[1:3] == pytest.approx(
        [model.derivatives_at()[1], 0]
    )


def test_strains_that_are_lost_on_the_way_and_crowding_on_totals_are_warned_of():
    with pytest.warns(cm.ModelWarning, match="'E' is not divided"):
        cm.load("seir").stratify(cm.Strains("strain", ["a", "b"], only="I"))
    K = cm.Parameter("K", 2000)
    with pytest.warns(cm.ModelWarning, match="compares the total"):
        sir(cm.Inflow(S, 0.1 * N * (1 - N / K))).stratify(attrs.evolve(PLAIN, values={"K": [1, 2]}))


def test_a_scaled_parameter_keeps_its_factors_when_it_is_set_swept_or_replaced():
    by_age = sir().stratify(attrs.evolve(PLAIN, values={"gamma": [0.1, 0.1]}))
    model = by_age.stratify(
        cm.Strata("risk", ["hi", "lo"], scale={"beta": [1, 0], "gamma": [1, 1]})
    )
    assert model.with_values(beta=0.6, gamma=0.2).r0() == pytest.approx(1.5)
    assert model.sweep({"beta": [0.6]}, cm.R0()).values == pytest.approx([3])
    assert model.replace("beta", cm.Step("b", 9, 0.6, 0)).r0() == pytest.approx(3)
    run = (model + cm.Event("e", at=0, set={model["beta"]: 0.6})).simulate(1)
    assert run["S->I"][0] == pytest.approx(2.97)


@pytest.mark.parametrize(
    "births", [lambda n: 0.1 * n - 0.1 * n**2 / 2000, lambda n: 0.1 * n * (1 - n / 2000)]
)
def test_births_stay_in_their_stratum_however_they_are_spelt(births):
    model = model_of(cm.Inflow(S, cm.Observable("b", births(S) + 10))).stratify(
        attrs.evolve(PLAIN, initial={"S": [1000, 0]})
    )
    assert model.derivatives_at().sum() == pytest.approx(60)
    assert model_of(cm.Inflow(S, births(S))).stratify(
        attrs.evolve(PLAIN, initial={"S": [1000, 0]})
    ).derivatives_at() == pytest.approx([50, 0])


def test_a_size_that_is_given_for_each_stratum_is_not_shared_again():
    people = cm.Compartment("P", cm.Parameter("size", 1000) - 10)
    model = model_of(cm.Outflow(people, 1)).stratify(
        attrs.evolve(PLAIN, values={"size": [600, 400]})
    )
    assert list(model.initial.values()) == pytest.approx([597, 393])


def test_later_strata_may_differ_by_earlier_ones():
    p = cm.Parameter("p", 0.5)
    by_age = sir(cm.Outflow(R, p)).stratify(attrs.evolve(PLAIN, values={"p": [0.1, 0.4]}))
    run = by_age.stratify(
        cm.Strata("course", ["mild", "severe"], only="I", entry=[1 - p, p])
    ).simulate(1)
    assert run["S->I[severe]"][0] == pytest.approx(2.97 * (0.3 * 0.1 + 0.7 * 0.4))
    run = by_age.stratify(cm.Strata("place", ["n", "s"], moves={("n", "s"): p})).simulate(1)
    assert run["S:place"][0] == pytest.approx(495 * (0.3 * 0.1 + 0.7 * 0.4))


def test_an_event_that_moves_people_in_divides_them_by_entry():
    model = sir(cm.Event("e", at=0, set={S: S - 10, I: I + 10})).with_initial(I=0)
    run = model.stratify(
        cm.Strata("course", ["mild", "severe"], only="I", entry=[0.8, 0.2])
    ).simulate(1)
    assert run["I[severe]"][0] == pytest.approx(2)


@pytest.mark.parametrize("shedding", [cm.Production(I, W, 2), cm.Flow({I: 1}, {I: 1, W: 1}, 2 * I)])
def test_infectiousness_reaches_what_is_shed(shedding):
    model = model_of(W, cm.Infection(S, I, W / (50 + W)), shedding)
    divided = model.stratify(attrs.evolve(PLAIN, infectiousness=[1, 0], only=["S", "I"]))
    assert divided.derivatives_at()[0] == pytest.approx(2 * 3)


B = cm.Compartment("B", infected=True)


@pytest.mark.parametrize("only", [None, ["S", "I", "R"]])
@pytest.mark.parametrize(
    "shedding",
    [
        [cm.Transition(I, R, gamma), cm.Production(I, B, 5)],
        [cm.Transition(I, R, gamma), cm.Inflow(B, 50 * cm.flux("I->R"))],
        [cm.Burst(I, {R: 1, B: 50}, gamma)],
    ],
)
def test_infectiousness_acts_once_through_a_reservoir(shedding, only):
    model = model_of(cm.Infection(S, I, 1e-5 * B + 1e-4 * I), cm.Outflow(B, 0.5), shedding)
    ages = cm.Strata("age", ["a", "b"], shares=[0.3, 0.7], infectiousness=[0.5, 0.2], only=only)
    assert model.stratify(ages).r0(at={"S": 1000}) == pytest.approx(0.29 * (1 + 1))


def test_entry_divides_every_new_case_in_either_order_of_strata():
    p = cm.Parameter("p", 0.2)
    seeding = cm.Event("seeding", at=0, set={S: 0.9 * S, I: I + 0.1 * S})
    model = sir(p, seeding, cm.Inflow(I, 10), cm.Infection(R, I, 0.5)).with_initial(I=0, R=20)
    ages = cm.Strata("age", ["a", "b"], values={"p": [0.1, 0.5]})
    course = cm.Strata("course", ["mild", "severe"], only=["I", "R"], entry=[1 - p, p])
    for edited in (model.stratify(ages).stratify(course), model.stratify(course).stratify(ages)):
        run = edited.simulate(1e-9)
        got = [run[name][0] for name in ("I[severe]", "->I[severe]")]
        assert got == pytest.approx([0.3 * 99, 0.3 * 10])
        rates = dict(zip(edited.compartments, edited.derivatives_at(), strict=True))
        severe = sum(rates[block.name] for block in edited.select("I[severe]"))
        assert severe == pytest.approx(0.3 * (10 + 10))
    with pytest.warns(cm.ModelWarning, match="only at the present values"):
        sir().stratify(attrs.evolve(course, entry=[0.8, p]))


def test_only_the_movers_move_whenever_they_are_added():
    patches = cm.Strata("patch", ["n", "s"], moves={("n", "s"): 0.1}, movers=["S[a]", "S[b]", "R"])
    H = cm.Compartment("H", 8)
    model = sir().stratify(cm.Strata("age", list("abc"))).stratify(patches)
    run = model.with_values(beta=0).simulate(1)
    assert (run["S[b,n]"][-1], run["S[c,n]"][-1]) == pytest.approx((165 * np.exp(-0.1), 165))
    assert "H:patch" not in model + [cm.Transition(R, H, 1), cm.Outflow(H, 1)]
