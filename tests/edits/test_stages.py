"""Stages beside deaths, new compartments and counts; and events with a time for each stratum."""

import attrs
import numpy as np
import pytest
from support import model_of, sir

import compartmental as cm

MU, RHO, BETA = 0.02, 0.1, 0.4
S, I = cm.Compartment("S", 900), cm.Compartment("I", 100, infected=True)
A, D = cm.Compartment("A", 50, infected=True), cm.Compartment("D")
beta, mu, rho = cm.parameters(beta=BETA, mu=MU, rho=RHO)
RISK = cm.Strata("risk", ["low", "high"])
ERLANG_R0 = BETA * sum((3 * RHO) ** k / (3 * RHO + MU) ** (k + 1) for k in range(3))


def hiv(death=lambda c: cm.Outflow(c, mu)):
    infection = cm.Infection(S, I, beta * I / (S + I))
    return model_of(infection, death(S), death(I), cm.Outflow(I, rho, name="aids"))


def staged():
    return hiv().with_stages("I", 3, exits=["aids"])


def rates(model):
    return dict(zip(model.compartments, model.derivatives_at(), strict=True))


def change_in(model, name):
    return sum(x for each, x in rates(model).items() if each.partition("[")[0] == name)


@pytest.mark.parametrize("death", [lambda c: cm.Outflow(c, mu), lambda c: cm.Transition(c, D, mu)])
def test_a_background_death_ends_a_stay_only_with_a_warning(death):
    model = hiv(death)
    with pytest.warns(cm.ModelWarning, match=r"as in exits=\['aids'\]"):
        model.with_stages("I", 3)
    with pytest.warns(cm.ModelWarning, match=r"as in exits=\['aids'\]"):
        model.with_fixed_stay("I")
    assert model.with_stages("I", 3, exits=["aids"]).r0() == pytest.approx(ERLANG_R0)


def test_several_outflows_end_a_stay_together():
    with pytest.warns(cm.ModelWarning, match=r"give exits=\['I->', 'aids'\]"):
        model = hiv().with_stages("I", 3)
    assert model == hiv().with_stages("I", 3, exits=["I->", "aids"])
    assert model.r0() == pytest.approx(BETA / (MU + RHO))


def test_one_outflow_in_each_stratum_is_no_doubt():
    model = hiv().without("aids", "I->").stratify(RISK)
    model += [cm.Outflow(model[f"I[{risk}]"], rate) for risk, rate in (("low", 1), ("high", 2))]
    assert model.with_stages("I", 3).r0() == pytest.approx(BETA * (0.5 / 1 + 0.5 / 2))


def weighted(weights, spelling):
    model = staged()
    stages = [model[f"I[stage{k}]"] for k in (1, 2, 3)]
    load = cm.total((w - spelling) * x for w, x in zip(weights, stages, strict=True))
    force = beta * (load + spelling * model["I"]) / 1000
    model = model.replace("S->I", cm.Infection(S, model["I"], force))
    W = cm.Compartment("W", infected=True)
    return model + [cm.Production(x, W, w) for w, x in zip(weights, stages, strict=True)]


@pytest.mark.parametrize("spelling", [0, 1])
@pytest.mark.parametrize("stage", [1, 2, 3])
def test_a_new_compartment_infects_and_sheds_as_the_stage_that_is_named(stage, spelling):
    weights = [6, 1, 3]
    model = weighted(weights, spelling).with_compartment(
        A, like="S", infectious_as=f"I[stage{stage}]", infectiousness=0.1
    )
    load = 6 * 100 + 0.1 * weights[stage - 1] * 50
    for each in (model, model.with_stages("A", 2).stratify(RISK)):
        assert change_in(each, "S") == pytest.approx(-BETA * load * 0.9 - MU * 900)
    assert rates(model)["W"] == pytest.approx(load)


@pytest.mark.parametrize("spelling", [0, 1])
def test_stages_that_differ_must_be_named(spelling):
    model = weighted([6, 1, 3], spelling)
    with pytest.warns(cm.ModelWarning, match=r"infectious_as='I\[stage2\]'"):
        first = model.with_compartment(A, like="S", infectious_as="I")
    assert first == model.with_compartment(A, like="S", infectious_as="I[stage1]")
    alike = weighted([2, 2, 2], spelling).with_compartment(A, like="S", infectious_as="I")
    assert change_in(alike, "S") == pytest.approx(-BETA * 2 * 150 * 0.9 - MU * 900)


@pytest.mark.parametrize("divide", [lambda m: m, lambda m: m.stratify(RISK)])
def test_a_new_compartment_dies_as_the_stage_that_is_named(divide):
    model = divide(staged())
    assert change_in(model.with_compartment(A, like="I"), "A") == pytest.approx(-50 * (MU + RHO))
    model = model.scale("I->[stage1]", 2) + cm.Outflow(model["I[stage2]"], 0.5)
    for stage, rate in enumerate([2 * MU, MU + 0.5, MU + 3 * RHO], 1):
        wider = model.with_compartment(A, like=f"I[stage{stage}]")
        assert change_in(wider, "A") == pytest.approx(-50 * rate)
    with pytest.warns(cm.ModelWarning, match=r"like='I\[stage1\]'"):
        model.with_compartment(A, like="I")


def test_a_new_compartment_is_infected_as_the_stage_that_is_named():
    model = staged().with_stages("S", 2).scale("S->I[stage2]", 3)
    for stage, factor in ((1, 1), (2, 3)):
        wider = model.with_compartment(
            cm.Compartment("V", 250), like=f"S[stage{stage}]", susceptibility=0.5
        )
        force, death = BETA * 100 / 1250, 2 * MU * (stage == 2)
        assert rates(wider)["V"] == pytest.approx(-250 * (0.5 * factor * force + death))


def test_a_step_between_stages_is_counted_by_its_ends():
    model = staged().scale("S->I", 0)
    run = model.simulate(times=[0, 5])
    onward = 100 * 3 * RHO / (3 * RHO + MU) * (1 - np.exp(-5 * (3 * RHO + MU)))
    assert run.cumulative("I[stage1]->I[stage2]")[-1] == pytest.approx(onward)
    assert run.cumulative("aids[stage3]")[-1] == pytest.approx(run.cumulative("aids")[-1])
    advice = r"Write 'I\[stage1\]->I\[stage2\]' for those who move on, or 'aids'"
    with pytest.warns(cm.ModelWarning, match=advice):
        assert run.cumulative("aids[stage1]")[-1] == pytest.approx(onward)
    with pytest.warns(cm.ModelWarning, match=advice):
        model + cm.Tally("early", "aids[stage1]")


@pytest.mark.parametrize("divide", [lambda m: m, lambda m: m.stratify(RISK)])
def test_flows_between_single_stages_have_a_joint_name(divide):
    model = staged().with_compartment(A, like="S").with_stages("A", 3)
    flows = [cm.Transition(model[f"I[stage{k}]"], model[f"A[stage{k}]"], 0.6) for k in (1, 2, 3)]
    treated = divide(model + [*flows, cm.Tally("treated", "I->A")])
    run = treated.scale("I->A", 0.5).simulate(5)
    assert run["I->A"] == pytest.approx(0.3 * run["I"])
    assert run["treated"][-1] == pytest.approx(0.3 * run.integral("I"), rel=1e-5)
    assert treated.without("I->A").r0() == pytest.approx(divide(model).r0())


def test_treatment_keeps_the_stage_in_either_order():
    care = cm.Strata(
        "care",
        ["off", "on"],
        only=["I"],
        shares=[1, 0],
        entry=[1, 0],
        moves={("off", "on"): 0.6},
        infectiousness=[1, 0.05],
        scale={"rho": [1, 0.5]},
    )
    onward = 3 * RHO * (np.eye(3, k=1) - np.eye(3))
    moves = np.kron(np.diag([1, 0.5]), onward) + np.kron([[-0.6, 0.6], [0, 0]], np.eye(3))
    times = np.linalg.inv(MU * np.eye(6) - moves)[0]
    for model in (staged().stratify(care), hiv().stratify(care).with_stages("I", 3, exits="aids")):
        assert model.r0() == pytest.approx(BETA * times @ np.repeat([1, 0.05], 3))


@attrs.frozen
class Round(cm.Intervention):
    every: cm.Value | None = None
    also: dict = attrs.Factory(dict)

    def apply(self, model):
        S, R, doses = model["S"], model["R"], cm.Compartment("doses")
        changes = {S: 0.7 * S, R: R + 0.3 * S, doses: doses + 0.3 * S, **self.also}
        return model + cm.Event("round", at=self.start, every=self.every, set=changes)


PATCH, STARTS = cm.Strata("patch", ["town", "village"]), {"town": 20, "village": 50}


@pytest.mark.parametrize("axes", [[PATCH], [PATCH, RISK], [RISK, PATCH]])
def test_an_event_acts_at_its_own_time_in_each_stratum(axes):
    model = sir().with_values(beta=0, gamma=0)
    for strata in axes:
        model = model.stratify(strata)
    pulsed = model.apply(Round(start=STARTS, every=25))
    run = pulsed.simulate(times=[0, 30, 60])
    assert run["S[town]"] == pytest.approx(495 * 0.7 ** np.array([0, 1, 2]))
    assert run["S[village]"] == pytest.approx(495 * 0.7 ** np.array([0, 0, 1]))
    assert run["doses"] == pytest.approx(990 - run["S"]) == run["R"]
    assert pulsed.without("round[town]").simulate(60)["S"][-1] == pytest.approx(495 * 1.7)
    assert model.apply(Round(start={"town": 20, "village": 20})) == model.apply(Round(start=20))


def test_an_event_with_several_times_cannot_set_what_the_strata_share():
    model = sir().stratify(PATCH)
    with pytest.raises(cm.ModelError, match="sets 'beta', which they share"):
        model.apply(Round(start=STARTS, also={model["beta"]: 0.1}))
