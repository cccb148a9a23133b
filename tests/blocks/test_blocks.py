import math
import pickle

import attrs
import networkx as nx
import numpy as np
import pytest
import sympy
from support import AWKWARD_NAMES, I, R, S, awkward_model, beta, gamma, model_of, sir

import compartmental as cm

A, B, C = cm.Compartment("A", 2), cm.Compartment("B", 3), cm.Compartment("C")
k = cm.Parameter("k", 5)


@pytest.mark.parametrize(
    ("flow", "name", "rates"),
    [
        (cm.Flow({A: 2}, {B: k, A: 0.5}, 7), "A->B+A", [-10.5, 35, 0]),
        (cm.Transition(A, B, k), "A->B", [-10, 10, 0]),
        (cm.Infection(A, B, k * B), "A->B", [-30, 30, 0]),
        (cm.Inflow(C, k), "->C", [0, 0, 5]),
        (cm.Outflow(B, k), "B->", [0, -15, 0]),
        (cm.Branch(A, {B: 0.25, C: 0.5}, k), "A->B+C", [-10, 2.5, 5]),
        (cm.Burst(A, {C: 100}, k), "A->C", [-10, 0, 1000]),
        (cm.Fusion([A, B], C, k), "A+B->C", [-30, -30, 30]),
        (cm.Fusion([A, A], C, k), "A+A->C", [-40, 0, 20]),
        (cm.Production(A, C, k), "A->C", [0, 0, 10]),
    ],
)
def test_each_flow_has_its_name_and_effect(flow, name, rates):
    assert flow.name == name
    assert model_of(A, B, C, flow).derivatives_at().tolist() == rates


def test_a_users_flow_and_forcing_need_no_more_than_their_definition():
    class Harvest(cm.Flow):
        def __init__(self, source, most, half):
            super().__init__({source: 1}, {}, most * source / (half + source), name="harvest")

    @attrs.frozen
    class Linear(cm.Forcing):
        slope: float

        def expression(self, t):
            return self.slope * t

    model = model_of(Harvest(A, Linear("effort", k), 1)).with_values(k=0.5)
    left = model.simulate(2)["A"][-1]
    assert left + math.log(left) == pytest.approx(2 + math.log(2) - 1)
    assert isinstance(model["harvest"], Harvest)
    assert model.check().ok
    assert "effort" in model.diagram().source


def test_a_forcing_that_uses_a_block_outside_its_fields_follows_new_values():
    @attrs.frozen
    class Hidden(cm.Forcing):
        def expression(self, t):
            return k * t

    model = model_of(cm.Inflow(C, Hidden("h"))).with_values(k=1)
    assert model["k"].value == 1
    assert (model_of(*model.flows.values())).simulate(2)["C"][-1] == pytest.approx(2)


@pytest.mark.parametrize(
    ("forcing", "values", "area"),
    [
        (cm.ExponentialDecay("f", 2, 0.5), 2 * np.exp(-0.5 * np.arange(5)), 4 - 4 * math.exp(-2)),
        (cm.Step("f", 2, 1, k), [1, 1, 5, 5, 5], 12),
        (cm.Ramp("f", 1, 3, 0, 4), [0, 0, 2, 4, 4], 8),
        (cm.Ramp("f", 2, 2, 0, 4), [0, 0, 4, 4, 4], 8),
        (cm.Pulse("f", 1, 1, 3), [0, 3, 0, 0, 0], 3),
        (cm.Pulse("f", 1, 0.25, 4, every=2), [0, 4, 0, 4, 0], 2),
        (cm.Seasonal("f", 2, 0.5, 4, peak=1), [2, 3, 2, 1, 2], 8),
        (cm.Piecewise("f", [1, 3], [1, k, 2 * k]), [1, 5, 5, 10, 10], 21),
        (cm.Piecewise("f", [2], [cm.t, 0]), [0, 1, 0, 0, 0], 2),
        (cm.Interpolated("f", np.array([0, 2, 4]), [0, 4, 2]), [0, 2, 4, 3, 2], 10),
    ],
)
def test_each_forcing_has_its_values_and_its_area(forcing, values, area, engine):
    run = model_of(cm.Inflow(C, forcing)).simulate(times=range(5), engine=engine)
    assert run["f"] == pytest.approx(values)
    assert run["C"][-1] == pytest.approx(area)
    assert run.integral("f") == pytest.approx(area)


def test_the_times_of_a_forcing_follow_their_parameters(engine):
    model = model_of(cm.Inflow(C, cm.Pulse("dose", k, 0.001, 1000)))
    assert model.simulate(6, engine=engine)["C"][-1] == pytest.approx(1)
    assert model.with_values(k=7).simulate(6, engine=engine)["C"][-1] == 0


def test_interpolated_data_is_never_extended(engine):
    model = model_of(cm.Inflow(C, cm.Interpolated("rain", [0, 10], [1, 2])))
    with pytest.raises(cm.ModelError, match="'rain' has data from t = 0 to 10"):
        model.simulate(11, engine=engine)


def test_derived_values_follow_until_they_are_set():
    size, seeds = cm.parameters(N=1000, I0=10)
    double = cm.Parameter("double", 2 * size)
    model = model_of(cm.Outflow(cm.Compartment("S", size - seeds), double)).with_values(N=500)
    assert (model.initial["S"], model.values["double"]) == (490, 1000)
    assert model.simulate(1e-3)["S"][0] == 490
    pinned = model.with_values(double=7).with_initial(S=3).with_values(N=20)
    assert (pinned.initial["S"], pinned.values["double"], pinned["double"].value) == (3, 7, 7)
    assert pinned.with_values(double=size * 3).values["double"] == 60


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: sir().with_values(bta=1), "'bta'. Did you mean 'beta'"),
        (lambda: sir().with_values(beta=-1), "'beta'.*bounds.*-1"),
        (lambda: sir().with_values(beta=math.nan), "'beta'.*nan"),
        (lambda: sir().with_values(beta=math.inf), "'beta'.*inf"),
        (lambda: sir().with_values(beta="0.3"), "'beta'.*'0.3'"),
        (lambda: sir().with_values(beta=None), "'beta'.*None"),
        (lambda: sir().with_values(beta=I), "parameters only"),
        (lambda: sir().with_values(S=1), "with_initial"),
        (lambda: sir().with_initial(I=-1), "'I'.*-1"),
        (lambda: sir().with_initial(beta=1), "with_values"),
        (lambda: sir().with_values(beta=gamma, gamma=beta), "beta -> gamma -> beta"),
        (lambda: model_of(A, cm.Parameter("k", cm.Parameter("j", 2 * k))), "k -> j -> k"),
        (lambda: model_of(cm.Compartment("X", k - 1)).with_values(k=0), "'X'.*-1.*k - 1"),
        (lambda: model_of(A, cm.Parameter("j", 1 / k)).with_values(k=0), "'j'.*inf"),
        (lambda: sir()["gama"], "Did you mean 'gamma'"),
        (lambda: sir(cm.Transition(I, R, 0.2)), "'I->R' is repeated"),
        (lambda: sir(cm.Transition(I, R, gamma)), "'I->R' is repeated"),
        (lambda: sir(cm.Outflow(R, cm.Parameter("beta", 1))), "'beta'.*value 0.3 against 1"),
        (lambda: sir(cm.Outflow(R, cm.Parameter("S", 1))), "Compartment against a Parameter"),
        (lambda: sir("R->S"), "made of blocks"),
        (lambda: cm.Model("empty", []), "at least one compartment"),
        (lambda: cm.Transition(S, I, -0.1), "'S' cannot be negative"),
        (lambda: cm.Transition(S, I, "beta"), "'beta'"),
        (lambda: cm.Transition("S", I, 1), "Compartment"),
        (lambda: cm.Transition(S, S, 1), "itself"),
        (lambda: cm.Branch(S, {I: 0.7, R: 0.7}, 1), "add up to 1.4"),
        (lambda: model_of(cm.Branch(S, {I: k, R: 0.5}, 1)), "at most 1"),
        (lambda: cm.Compartment("", 1), "name"),
        (lambda: cm.Compartment("a\nb"), "line break"),
        (lambda: cm.Compartment("X", math.nan), "'X'"),
        (lambda: cm.Parameter("p", 2, bounds=(0, 1)), "0 to 1, but got 2"),
        (lambda: cm.Parameter("p", 2, bounds=(3, 1)), "in order"),
        (lambda: cm.Parameter("p", 2, typical=(-1, 3)), "within its bounds"),
        (lambda: cm.Piecewise("f", [1, 2], [1, 2]), "'f'.*3 values"),
        (lambda: cm.Interpolated("f", [2, 1], [1, 2]), "must increase"),
        (lambda: cm.Interpolated("f", [1, 2], [1, math.nan]), "values of .*'f'.*nan"),
        (lambda: model_of(cm.Inflow(C, cm.Ramp("f", k, 6, 0, 1))).with_values(k=7), "'f'"),
        (lambda: cm.Event("e", set={S: 1}), "at= or"),
        (lambda: cm.Event("e", when=I, set={S: 1}), "comparison"),
        (lambda: cm.Event("e", at=1, set={"S": 1}), "Compartment or Parameter"),
        (lambda: 0 < I < 5, "cm.where"),
        (lambda: math.exp(beta), "cm.exp"),
        (lambda: cm.load("sporogeny"), "Did you mean 'sporogony'"),
        (lambda: cm.load("gonotrophic", cycles=2), "at least 3"),
        (lambda: cm.load("midgut", mu=2), "with_values"),
    ],
)
def test_bad_input_names_its_cause(attempt, message):
    with pytest.raises(cm.ModelError, match=message):
        attempt()


def test_default_bounds_follow_the_sign_of_the_value():
    assert cm.Parameter("a", 1).bounds == (0, math.inf)
    assert cm.Parameter("a", -1).bounds == cm.Parameter("b", 1 - k).bounds == (-math.inf, math.inf)


def test_equations_stoichiometry_and_jacobian_are_exact():
    s, i, r, b, g = sympy.symbols("S I R beta gamma")
    infection = b * s * i / (s + i + r)
    expected = sympy.Matrix([-infection, infection - g * i, g * i])
    model = sir()
    assert sympy.simplify(sympy.Matrix(list(model.equations().values())) - expected).is_zero_matrix
    assert sympy.simplify(model.jacobian() - expected.jacobian([s, i, r])).is_zero_matrix
    assert model.stoichiometry().tolist() == [[-1, 0], [1, -1], [0, 1]]


def test_latex_gathers_losses_as_papers_do():
    latex = cm.load("sporogony").latex()
    assert r"\frac{dT}{dt} &= \delta_{z}\,Z - (\delta_{T} + \mu_{T})\,T" in latex
    assert r"\frac{\beta_{4}\,G_{M}\,G_{F}}{1 + \xi\,E_{a}(t)}" in latex


def test_any_text_is_a_name():
    model = awkward_model()
    equations = model.equations()
    assert list(equations) == AWKWARD_NAMES
    rate, before, own = map(sympy.Symbol, ["<b>k</b>", "gamma", "lambda"])
    assert equations["lambda"] == rate * before - rate * own
    assert model.simulate()["S"][-1] == pytest.approx(math.exp(-1))
    assert r"\text{\$\_\textbackslash{}n\&\{}" in model.latex()
    assert r'\text{x"\textless{}y\textgreater{}}' in model.latex()


def test_a_model_is_an_immutable_value():
    model = sir().with_values(beta=0.5)
    assert sir()["beta"].value == 0.3
    assert model["S->I"].rate == cm.Parameter("beta", 0.5) * I / (S + I + R)
    assert pickle.loads(pickle.dumps(model)) == model != sir()
    assert len({model, sir().with_values(beta=0.5), sir()}) == 2
    with pytest.raises(AttributeError):
        model.horizon = 3
    with pytest.raises(TypeError):
        model.flows["x"] = None
    with pytest.raises(nx.NetworkXError):
        model.graph.add_node("X")
    assert list(model.graph.edges(keys=True)) == [("S", "I", "S->I"), ("I", "R", "I->R")]


@pytest.mark.parametrize("base", [cm.Intervention, cm.Forcing, cm.Transition])
def test_setting_an_attribute_in_a_subclass_says_to_declare_a_field(base):
    class Mine(base):
        def __init__(self, coverage):
            self.coverage = coverage

    with pytest.raises(AttributeError, match="Mine is frozen.*declare each setting as a field"):
        Mine(0.5)
