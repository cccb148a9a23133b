"""What a model remembers."""

import pickle

import attrs
import networkx as nx
import pytest
from support import I, R, S, beta, gamma, sir

import compartmental as cm
from compartmental.core import system_of
from compartmental_plugins import BedNets, IndoorSpraying, Vaccination

AGE = cm.Strata("age", ["y", "o"], values={"gamma": [0.2, 0.1]}, moves={("y", "o"): 0.01})
PLACE = cm.Strata("place", ["n", "s"], shares=[0.25, 0.75])


def test_it_keeps_its_strata_stages_and_interventions():
    nets, spraying = BedNets(0.5, killing=0.1), IndoorSpraying(0.5, 0.2)
    model = cm.load("seirs_sei").apply(nets).with_stages("Ev", 2).stratify(PLACE) + spraying
    assert (model.strata, model.stages, model.interventions) == (
        {"place": PLACE},
        {"Ev": 2},
        (nets, spraying),
    )
    assert model.interventions_on("Sh->Eh[n]") == model.interventions_on("nets: Sv->") == (nets,)
    assert (model.interventions_on("spraying: Iv->"), model.interventions_on("Ih->Rh")) == (
        (spraying,),
        (),
    )
    assert list(sir().stratify(AGE).rename(gamma="g").strata["age"].values) == ["g"]


def test_a_model_can_be_sent_to_a_worker_that_lacks_its_intervention():
    class Local(cm.Intervention):
        def apply(self, model):
            return model.scale("S->I", 0.5)

    sent = pickle.loads(pickle.dumps(sir().apply(Local())))
    assert (sent.r0(), sent.interventions[0].kind[-5:]) == (pytest.approx(1.5), "Local")


def test_a_factor_stays_on_a_flow_that_is_given_a_new_rate():
    model = sir().scale("I->R", 2).scale("I->R", 2)
    for change, rate in (
        ({"rate": 0.05}, 0.2),
        ({"description": "x"}, 0.4),
        ({"factors": (), "rate": 0.05}, 0.05),
    ):
        assert model.replace("I->R", attrs.evolve(model["I->R"], **change)).r0() == pytest.approx(
            0.3 / rate
        )
    assert float(model.replace("gamma", 0.1)["I->R"].rate) == pytest.approx(0.4)


def test_new_values_share_one_structure_and_show_in_the_blocks():
    model = sir().stratify(AGE)
    changed = model.with_values({"beta": 0.5, "gamma[o]": 0.3}).with_initial(I=4)
    assert system_of(changed) is system_of(model)
    assert changed.jacobian() is model.jacobian()
    assert (changed["beta"].value, changed["I"].initial, changed["I->R[o]"].rate.value) == (
        0.5,
        4,
        0.3,
    )
    later = changed.stratify(PLACE) + cm.Outflow(I, beta * gamma)
    assert later.simulate(1)["I->[o,s]"][0] == pytest.approx(0.5 * 0.3 * 2 * 0.75)


def test_a_derived_parameter_that_is_given_a_number_no_longer_follows():
    model = sir().with_values(gamma=beta / 3)
    assert str(model.with_values(gamma=1).next_generation().formula()) == "beta/gamma"
    assert model.with_values(gamma=1).stratify(PLACE).with_values(beta=2).r0() == pytest.approx(2)


def test_values_by_stratum_come_back_with_their_flow():
    back = sir().stratify(AGE).without("I->R") + cm.Transition(I, R, gamma)
    assert back == sir().stratify(AGE)


def test_edits_of_single_strata_reach_their_later_parts():
    model = sir().stratify(AGE).without("I:age", "S->I[o]").scale("R:age", 3).scale("gamma[y]", 2)
    model = (
        model.replace("gamma[o]", cm.Step("cure", 5, 0.7, 0)).with_initial(R=100).stratify(PLACE)
    )
    run = model.simulate(1)
    assert [run[name][0] for name in ("I->R[y,n]", "I->R[o,s]", "R:age")] == pytest.approx(
        [0.4 * 1.25, 0.7 * 3.75, 0.03 * 50]
    )
    assert not {"I:age", "S->I[o]", "gamma[o]"} & {
        name for name in ("I:age", "S->I[o]", "gamma[o]") if name in model
    }


def test_an_edit_that_the_undivided_model_cannot_hold_is_made_with_a_warning():
    with pytest.warns(cm.ModelWarning, match="kept only in the blocks' names"):
        model = sir().stratify(PLACE).rename({"I[n]": "northerners"})
    assert model.simulate(9)["northerners"] == pytest.approx(
        0.25 * sir().simulate(9)["I"], rel=1e-5
    )


def test_the_network_holds_births_deaths_and_transmission_between_populations():
    model = cm.load("ross_macdonald").scale("Sh->Ih", cm.Seasonal("rain", 1, 0.5, 365))
    graph = model.network
    assert nx.is_bipartite(graph)
    assert dict(graph.nodes(data="kind")) == dict.fromkeys(
        model.compartments, "compartment"
    ) | dict.fromkeys(model.flows, "flow") | {"rain": "forcing"}
    assert {a: kind for a, _, kind in graph.in_edges("Sh->Ih", data="kind")} == {
        "Sh": "consumes", "Ih": "influences", "Iv": "influences", "rain": "influences",
    }  # fmt: skip
    assert nx.shortest_path(graph, "->Sv", "Ih")[-3:] == ["Iv", "Sh->Ih", "Ih"]
    assert graph.edges["Iv", "Iv->"] == {"kind": "consumes", "amount": 1}


def test_nothing_done_to_a_graph_changes_the_model():
    model = sir().apply(Vaccination(0)).with_initial(S=S.initial)
    model.graph.nodes["R"]["changes"].clear()
    model.network.edges["I->R", "R"]["amount"] = 0
    assert model.graph.nodes["R"]["changes"] == {"I->R": 1}
    assert model.derivatives_at()[2] == pytest.approx(1)


def test_a_new_rate_in_one_stratum_leaves_one_flow():
    model = sir().stratify(AGE).with_stages("I", 2).stratify(PLACE)
    for new in (
        cm.Transition(model["I[o]"], model["R[o]"], 0.5),
        attrs.evolve(model["I->R[o]"], rate=0.5),
    ):
        changed = model.replace("I->R[o]", new).scale("I->R", 2)
        assert changed.r0() == pytest.approx(
            sir().stratify(attrs.evolve(AGE, values={"gamma": [0.4, 1]})).with_stages("I", 2).r0()
        )
    scaled = sir().stratify(PLACE).scale("I->R[n]", 2)
    run = scaled.replace("I->R", attrs.evolve(scaled["I->R"], rate=0.2)).simulate(1)
    assert (run["I->R[n]"][0], run["I->R[s]"][0]) == pytest.approx((1, 1.5))


def test_flows_that_share_only_a_name_have_a_flux_and_no_rate():
    rebuilt = cm.Model("by names", sir().stratify(PLACE).blocks.values())
    assert (rebuilt + cm.Observable("new", rebuilt["S->I"].flux)).simulate(1)["new"][
        0
    ] == pytest.approx(2.97)
    with pytest.raises(cm.ModelError, match="no one rate"):
        _ = rebuilt["S->I"].rate
