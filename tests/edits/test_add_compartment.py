import pytest
from support import I, N, R, S, beta, gamma, model_of, sir

import compartmental as cm
from compartmental_plugins import Vaccination

A, Q = cm.Compartment("A", 20, infected=True), cm.Compartment("Q", 7, infected=True)
V, K = cm.Compartment("V", 100), cm.Parameter("K", 5000)
ILL = cm.Observable("ill", I + A)


def at_start(model, name):
    return model.simulate(times=[0, 1e-3])[name][0]


@pytest.mark.parametrize(
    ("spelling", "gain"),
    [
        (S + ILL, 100),
        (cm.Observable("well", S) + I, 100),
        (K - S - I, -100),
        (K - (S + I), -100),
        (S / 4 + I / 4, 25),
        (gamma * S + I * gamma, 10),
        (2 * (S + I) + R, 200),
        (N - S, 0),
        (S - I, 0),
        (K - S, 0),
    ],
)
def test_it_joins_a_total_however_that_is_spelt(spelling, gain):
    model = sir(cm.Observable("x", spelling))
    assert at_start(model.with_compartment(V, like=S), "x") - at_start(model, "x") == pytest.approx(
        gain
    )


@pytest.mark.parametrize("drivers", [I + A, ILL])
def test_it_infects_only_as_it_is_told_to(drivers):
    model = model_of(
        cm.Infection(S, I, beta * drivers / (S + drivers + R)),
        cm.Production(I, W := cm.Compartment("W", infected=True), 2),
        cm.Inflow(W, 3 * drivers, name="sewage"),
        cm.Inflow(cm.Compartment("cases"), beta * S * drivers / (S + drivers + R)),
    )
    for options, weight in (({}, 0), ({"infectious_as": I, "infectiousness": 0.5}, 3.5)):
        wider = model.with_compartment(Q, like=I, **options)
        rates = dict(zip(wider.compartments, wider.derivatives_at(), strict=True))
        assert rates["cases"] == pytest.approx(-rates["S"]) == 0.3 * 990 * (30 + weight) / 1027
        assert rates["W"] == pytest.approx(2 * (10 + weight) + 3 * (30 + weight))


def test_the_vaccinated_count_in_a_total_with_a_named_part():
    E = cm.Compartment("E", infected=True)
    everyone = cm.Observable("N", S + cm.Observable("infected", E + I))
    model = model_of(
        cm.Infection(S, E, 0.3 * I / everyone), cm.Transition(E, I, 0.2), cm.Transition(I, S, 0.1)
    )
    assert model.apply(Vaccination(0.03, waning=0.01)).r0() == pytest.approx(3 * 0.01 / 0.04)


def test_a_comparison_counts_the_deaths_of_the_new_compartment():
    model = sir(cm.Outflow(I, 0.01, name="deaths"), horizon=100).with_compartment(Q, like=I)
    result = cm.compare({"only": model})
    assert result.table["deaths"].iloc[0] == pytest.approx(
        1007 - result.runs["only"].states[-1].sum()
    )


def test_a_tally_of_all_deaths_takes_in_the_new_and_one_of_a_named_flow_warns():
    deaths = [cm.Outflow(c, 0.01) for c in (S, I, R)]
    run = sir(deaths, cm.Tally("dead", deaths)).with_compartment(V, like=S).simulate(100)
    assert sum(run[name][-1] for name in (*"SIRV", "dead")) == pytest.approx(1100)
    with pytest.warns(cm.ModelWarning, match="'deaths of Q'"):
        sir(cm.Outflow(I, 0.01, name="deaths"), cm.Tally("dead", "deaths")).with_compartment(
            Q, like=I
        )


def test_it_takes_part_in_an_event_that_treats_everyone_alike():
    ages = sir().with_initial(S=1000, I=0).stratify(cm.Strata("age", ["y", "o"], shares=[1, 0]))
    step = {ages[f"{c}[y]"]: 0 for c in "SIR"}
    step |= {ages[f"{c}[o]"]: ages[f"{c}[y]"] + ages[f"{c}[o]"] for c in "SIR"}
    run = (ages + cm.Event("birthday", at=365, set=step)).apply(Vaccination(0.01)).simulate(400)
    assert (run["V[y]"][-1], run["S[o]"][-1] + run["V[o]"][-1]) == pytest.approx((0, 1000))
    capped = sir(cm.Event("cap", at=0, set={c: c * 550 / N for c in (S, I, R)}))
    assert at_start(capped.with_compartment(V, like=S), "V") == pytest.approx(50)


def test_it_stays_out_of_a_campaign_and_warns_of_an_event_that_is_nearly_alike():
    campaign = sir(cm.Event("jab", at=0, set={S: S / 2, R: R + S / 2})).with_compartment(V, like=S)
    assert [at_start(campaign, name) for name in "SRV"] == [495, 495, 100]
    with pytest.warns(cm.ModelWarning, match="leaves 'V' alone"):
        sir(cm.Event("famine", at=1, set={S: S / 2, R: R / 2})).with_compartment(V, like=S)


def test_a_move_that_was_written_by_hand_is_copied_under_the_name_of_its_ends():
    model = sir().stratify(cm.Strata("age", ["y", "o"]))
    model += [cm.Transition(model[f"{c}[y]"], model[f"{c}[o]"], 0.05) for c in "SIR"]
    for each in (model, cm.Model("by names", model.blocks.values())):
        assert at_start(each.with_compartment(V, like="S"), "V[y]->V[o]") == pytest.approx(2.5)


@pytest.mark.parametrize(
    "births",
    [
        cm.Inflow(S, 0.1 * S * (1 - N / K)),
        cm.Inflow(S, 0.1 * S - 0.1 * S * N / K),
        cm.Burst(S, {S: 2}, 0.1 * (1 - N / K)),
    ],
)
def test_it_gives_birth_however_births_are_written(births):
    rates = model_of(S, births).with_compartment(V, like=S).derivatives_at()
    assert (rates[0], rates[-1]) == pytest.approx((0.1 * 1090 * (1 - 1100 / 5000), 0))


def test_it_saturates_a_force_only_as_far_as_it_is_infectious():
    model = model_of(cm.Infection(S, I, (I + A) / (5 + I + A)))
    assert model.with_compartment(Q, like=I).derivatives_at()[0] == pytest.approx(-990 * 30 / 35)
    assert model.with_compartment(Q, like=S, infectious_as=I).derivatives_at()[0] == pytest.approx(
        -990 * 37 / 42
    )


def test_it_is_not_among_the_infected_who_are_written_as_everyone_else():
    model = model_of(cm.Infection(S, I, 0.3 * (1100 - S) / 1100)).with_compartment(V, like=S)
    assert model.derivatives_at()[0] == pytest.approx(-990 * 0.3 * 10 / 1100)


def test_it_starts_in_the_strata_that_it_has_and_goes_with_its_peer_into_later_ones():
    age = cm.Strata("age", ["y", "o"], moves={("y", "o"): 0.1}, only=["S", "I", "R"])
    assert sir().stratify(age).with_compartment(V, like="S[o]").initial["V[o]"] == 100
    assert sir().with_compartment(V, like=S).stratify(age) == sir().stratify(age).with_compartment(
        V, like=S
    )
