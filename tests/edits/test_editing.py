import math

import attrs
import numpy as np
import pytest
import sympy
from support import I, N, R, S, beta, error, gamma, model_of, reference, sir, states

import compartmental as cm

mu = cm.Parameter("mu", 0.01)
JAB = cm.Event("jab", at=10, set={S: S / 2, R: R + S / 2})
TIMES = np.linspace(0, 100, 11)


def furnished():
    extras = JAB, cm.Observable("N", N, description="everyone"), cm.Conserved("people", [S, I, R])
    return sir(*extras, horizon=100, description="about")


@attrs.frozen
class Masks(cm.Intervention):
    reduction: cm.Value

    def apply(self, model):
        return model.scale("S->I", 1 - self.reduction * self.active)


@pytest.mark.parametrize(
    "edit",
    [
        lambda m: m + cm.Transition(R, S, 0.01),
        lambda m: m + sir(),
        lambda m: m.without("I->R"),
        lambda m: m.replace("beta", cm.Seasonal("season", 0.3, 0.2, 365)),
        lambda m: m.replace("I->R", cm.Transition(I, S, gamma)),
        lambda m: m.scale("gamma", 2),
        lambda m: m.rename({"S": "Sh"}),
        lambda m: m.with_stages("I", 3),
        lambda m: m.with_stages("S", 2, exits="S->I"),
        lambda m: m.stratify(cm.Strata("age", ["a", "b"])),
        lambda m: m.with_compartment(cm.Compartment("V", 0), like="S"),
    ],
)
def test_an_edit_keeps_what_it_was_not_asked_to_change(edit):
    original = furnished()
    edited = edit(original)
    assert original == furnished()
    assert (edited.horizon, edited.description, edited["N"].description) == (
        100,
        "about",
        "everyone",
    )
    assert (list(edited.events), list(edited.claims)) == (["jab"], ["people"])
    assert edited.check().ok
    run = edited.simulate(times=[9.999999, 10])
    assert run["N"] == pytest.approx([1000, 1000])
    susceptible = run["S" if "S" in edited else "Sh"]
    assert susceptible[1] == pytest.approx(susceptible[0] / 2, rel=1e-5)


def test_added_blocks_use_the_models_present_values():
    model = sir().with_values(gamma=0.5).with_initial(I=4) + cm.Outflow(I, gamma)
    assert model.derivatives_at()[1:] == pytest.approx([0.3 * 4 * 990 / 994 - 4, 2])


def test_merging_keeps_the_events_of_both():
    other = model_of(cm.Transition(R, S, mu), cm.Event("import", at=5, set={I: I + 1}))
    merged = sir(JAB) + other
    assert list(merged.events) == ["jab", "import"]
    assert states(merged.simulate(20), "SIR").sum(axis=0)[-1] == pytest.approx(1001)


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda m: m + m.with_values(beta=0.4), "'beta'.*0.3 against 0.4"),
        (lambda m: m + cm.Outflow(I, cm.Parameter("gamma", 1)), "'gamma'.*0.1 against 1"),
        (lambda m: m + cm.Transition(I, R, mu), "'I->R' is repeated"),
        (lambda m: m + cm.Event("jab", at=1, set={S: 0}), "'jab' is repeated"),
        (lambda m: m + 3, "made of blocks"),
        (lambda m: m.scale("S->I", cm.Parameter("beta", 2)), "'beta' is repeated"),
        (lambda m: m.without("I-R"), "Did you mean 'I->R'"),
        (lambda m: m.without("beta"), "'S->I' uses it"),
        (lambda m: m.replace("bta", 1), "Did you mean 'beta'"),
        (lambda m: m.replace("beta", cm.Outflow(I, 1)), "number or an expression"),
        (lambda m: m.replace("I->R", 2), "made of blocks"),
        (lambda m: m.scale("S", 2), "is a compartment"),
        (lambda m: m.scale("S->I", -1), "negative"),
        (lambda m: m.rename({"X": "Y"}), "no block called 'X'"),
        (lambda m: m.rename({"S": "R"}), "same name"),
        (lambda m: m.with_stages("R", 2), "Nothing leaves 'R'"),
        (lambda m: m.with_stages("I", 0), "at least 1"),
        (lambda m: m.with_stages("I", 2.5), "whole number"),
        (lambda m: m.apply(Masks), "instances"),
        (lambda m: m.apply(Masks(0.1, start=5, end=1)), "before it starts"),
    ],
)
def test_a_bad_edit_names_its_cause(edit, message):
    with pytest.raises(cm.ModelError, match=message):
        edit(furnished())


def test_removing_takes_along_only_what_has_no_use_left():
    assert list(sir().without("I->R").blocks) == ["S->I", "S", "I", "beta", "R"]
    standard = cm.load("transmission_blocking").without("Th", "Ph")
    assert standard.equations() == cm.load("seirs_sei").equations()
    assert set(standard.parameters) == set(cm.load("seirs_sei").parameters)


def test_a_replacement_reaches_derived_parameters_and_may_use_the_original():
    model = sir().with_values(gamma=beta / 3).replace("beta", cm.Seasonal("season", beta, 0.5, 20))

    def rates(t, y):
        b = 0.6 * (1 + 0.5 * math.cos(math.tau * t / 20))
        return [-b * y[0] * y[1] / 1000, b * y[0] * y[1] / 1000 - b / 3 * y[1]]

    run = model.with_values(beta=0.6).simulate(times=TIMES)
    assert error(states(run, "SI"), reference(rates, [990, 10], TIMES)) < 1e-6
    assert "beta" not in sir().replace("beta", cm.Step("step", 1, 2, 3))
    assert isinstance(sir().replace("beta", cm.Step("beta", 1, 2, 3))["beta"], cm.Step)


def test_scaling_a_parameter_survives_new_values_and_spares_the_past():
    supply = cm.Parameter("supply", 10)
    X = cm.Compartment("X", cm.Parameter("level", supply / mu))
    model = model_of(cm.Inflow(X, supply), cm.Outflow(X, mu))
    assert model.scale("supply", 2).with_values(supply=1).initial["X"] == 200
    halved = model.scale("supply", cm.where(cm.t >= 0, 0.5, 1))
    assert halved.simulate(times=[0, 100])["X"] == pytest.approx([1000, 500 + 500 / math.e])


def test_renaming_swaps_and_carries_default_flow_names():
    model = sir().rename({"S": "R", "R": "S", "beta": "b"})
    assert list(model.flows) == ["R->I", "I->S"]
    assert model.simulate(50)["R"] == pytest.approx(sir().simulate(50)["S"])
    assert sympy.Symbol("b") in model.equations()["I"].free_symbols


@pytest.mark.parametrize("exit_flow", [cm.Transition(I, R, 1 / 6), cm.Outflow(I, 1 / 6)])
def test_three_stages_with_mean_six_have_variance_twelve(exit_flow):
    model = model_of(exit_flow).with_stages("I", 3)
    run = (model + cm.Observable("moment", cm.t * model["I"])).simulate(300)
    mean = run.integral("I") / 10
    assert (mean, 2 * run.integral("moment") / 10 - mean**2) == pytest.approx((6, 12))
    assert run["I[stage1]"][0] == 10
    assert run.cumulative(exit_flow.name)[-1] == pytest.approx(10)
    assert model.scale(exit_flow.name, 2).simulate(300).integral("I") == pytest.approx(30)


def test_deaths_act_on_every_stage_and_arrivals_start_in_the_first():
    model = sir(cm.Outflow(I, mu)).with_stages("I", 2)

    def rates(_, y):
        new = 0.3 * y[0] * (y[1] + y[2]) / sum(y)
        return [-new, new - 0.21 * y[1], 0.2 * y[1] - 0.21 * y[2], 0.2 * y[2]]

    got = states(model.simulate(times=TIMES), ["S", "I[stage1]", "I[stage2]", "R"])
    assert error(got, reference(rates, [990, 10, 0, 0], TIMES)) < 1e-6
    late = sir().with_stages("I", 2) + cm.Outflow(I, mu)
    assert late.simulate(times=TIMES)["R"] == pytest.approx(got[3])


def test_overlapping_interventions_multiply_in_either_order():
    first, second = Masks(0.3, start=10, end=30), Masks(0.7, start=20)
    for model in (sir().apply(first, second), sir().apply(second).apply(first)):
        left = [
            model.derivatives_at(time=t)[0] / sir().derivatives_at()[0] for t in (5, 10, 25, 30)
        ]
        assert left == pytest.approx([1, 0.7, 0.21, 0.3])
    assert sir().apply(first, first).derivatives_at(time=15)[0] == pytest.approx(-2.97 * 0.49)


def test_an_interventions_fields_and_window_may_be_parameters_or_forcing():
    day, cut = cm.parameters(day=20, cut=0.5)
    model = sir().apply(Masks(cm.Ramp("uptake", day, day + 10, 0, cut), start=day))
    assert model.with_values(day=5, cut=1).derivatives_at(time=10)[0] == pytest.approx(-2.97 / 2)


def test_a_difference_reads_well_and_is_drawn():
    variant = (sir() + cm.Transition(R, S, mu)).without("I->R").with_values(beta=0.5)
    difference = sir().diff(variant)
    assert (difference.added, difference.removed) == (["R->S", "mu"], ["I->R", "gamma"])
    assert "~ parameter beta: value 0.3 -> 0.5" in str(difference)
    assert not sir().diff(sir())
    edges = [line for line in difference.diagram().source.splitlines() if " -> " in line]
    for flow, colour in (("R->S", "#007a58"), ("I->R", "#b5b5b5"), ("S->I", "#9a3b9c")):
        assert any(flow in line and colour in line for line in edges)


def test_a_comparison_counts_what_is_averted():
    comparison = cm.compare({"none": sir(), "masks": sir().apply(Masks(0.3, start=20))}, until=200)
    left = [run["S"][-1] for run in comparison.runs.values()]
    assert comparison.table["cases_averted"].tolist() == pytest.approx([0, left[1] - left[0]])
    assert len(comparison.plot().axes) == 2
    malaria = cm.load("seirs_sei")
    table = cm.compare({"as is": malaria, "harmless": malaria.with_values(delta_h=0)}).table
    run = malaria.simulate()
    assert table.loc["harmless", "deaths_averted"] == pytest.approx(run.integral("disease death"))
    assert table.loc["as is", "cases"] == pytest.approx(run.integral("Sh->Eh"))


@pytest.mark.parametrize("extra", [[], [cm.Flow({I: 1}, {I: 1, cm.Compartment("W"): 1}, 5 * I)]])
def test_an_infector_keeps_its_stage(extra):
    reactions = model_of(
        cm.Flow({S: 1, I: 1}, {I: 2}, beta * S * I / N), cm.Transition(I, R, gamma), extra
    )
    got, expected = (m.with_stages("I", 3).simulate(times=TIMES) for m in (reactions, sir()))
    assert error(states(got, "SIR"), states(expected, "SIR")) < 1e-6


def test_scaling_reaches_a_parameter_that_a_forcing_uses_outside_its_fields():
    @attrs.frozen
    class Growing(cm.Forcing):
        def expression(self, t):
            return mu * t

    assert model_of(cm.Inflow(R, Growing("f"))).scale("mu", 3).simulate(2)["R"][
        -1
    ] == pytest.approx(0.06)


def test_two_targets_of_one_flow_cannot_be_made_one():
    with pytest.raises(cm.ModelError, match="cannot become one"):
        model_of(cm.Branch(I, {S: 0.3, R: 0.7}, 1)).replace("R", S)


def test_a_new_compartment_gives_birth_and_is_counted_dead_as_its_peer_is():
    V, D = cm.Compartment("V", 500), cm.Compartment("D")
    births = cm.Inflow(S, mu * S + mu * I + mu * R)
    model = sir(births, [cm.Transition(c, D, mu) for c in (S, I, R)]).with_compartment(V, like=S)
    run = model.simulate(100)
    assert (sum(run[c][-1] for c in "SIRV"), run["D"][-1]) == pytest.approx((1500, 1500))


def test_mistakes_in_writing_blocks_are_named():
    class Forgetful(cm.Flow):
        def __init__(self):
            pass

    with pytest.raises(cm.ModelError, match="must call super"):
        model_of(Forgetful())
    with pytest.raises(cm.ModelError, match="use at="):
        cm.Event("e", when=cm.t == 5, set={S: 0})
    with pytest.warns(UserWarning, match="plain False"):
        cm.where(mu == 0.01, 1, 0)


def test_an_intervention_that_ignores_its_window_is_pointed_out(recwarn):
    class Always(cm.Intervention):
        def apply(self, model):
            return model.scale("S->I", 0.5)

    sir().apply(Always(), Masks(0.3, start=10))
    assert not recwarn
    with pytest.warns(UserWarning, match="self.active"):
        sir().apply(Always(start=100))


def test_what_hosts_shed_is_not_counted_among_the_infected():
    W = cm.Compartment("W", infected=True)
    model = sir(cm.Production(I, W, 100), cm.Outflow(W, 1), horizon=100)
    peak = cm.compare({"only": model}).table["peak_infected"].iloc[0]
    assert peak == pytest.approx(1000 - 1000 / 3 * (1 + math.log(2.97)))


def test_a_flow_with_a_name_of_its_own_is_suggested_by_its_ends():
    with pytest.raises(cm.ModelError, match="Did you mean 'waning'"):
        sir(cm.Transition(R, S, 1, name="waning"), cm.Outflow(R, 1)).without("R->S")
