import json
import math

import numpy as np
import pytest
import sympy
from support import HIGH_TRANSMISSION, I, N, R, S, command, model_of, sir

import compartmental as cm

X, Y = cm.Compartment("X", 1), cm.Compartment("Y", 1)
r = cm.Parameter("r", 1)
SIRS = sir(cm.Transition(R, S, 0.05))


def high(**values):
    return cm.load("transmission_blocking").with_values(HIGH_TRANSMISSION | values)


def test_closed_sirs_has_a_stable_endemic_state_at_its_total():
    free, endemic = found = SIRS.equilibria()
    assert (free.state, free.disease_free, free.stable) == (
        {"S": 1000, "I": 0, "R": 0},
        True,
        False,
    )
    assert free.eigenvalues == pytest.approx([0.2, -0.05])
    assert endemic.state == pytest.approx({"S": 1000 / 3, "I": 2000 / 9, "R": 4000 / 9})
    assert (endemic.stable, endemic.disease_free, len(endemic.eigenvalues)) == (True, False, 2)
    assert not found.complete
    assert "cannot promise" in found.notes[0]


def test_below_the_threshold_no_negative_state_is_returned():
    [free] = SIRS.with_values(beta=0.05).equilibria()
    assert (free.disease_free, free.stable) == (True, True)


def test_a_continuum_is_called_one():
    found = sir().equilibria()
    assert all(
        each.disease_free and sum(each.state.values()) == pytest.approx(1000) for each in found
    )
    assert any(each.state["S"] == 1000 for each in found)
    assert "continuum" in found.notes[0]


def test_unstable_and_boundary_states_are_found():
    allee = model_of(cm.Flow({}, {X: 1}, X * (X / 20 - 1) * (1 - X / 100))).equilibria()
    assert [(e["X"], e.stable) for e in allee] == [
        (0, True),
        (pytest.approx(20), False),
        (pytest.approx(100), True),
    ]
    rivals = model_of([[cm.Inflow(a, a), cm.Outflow(a, a + 2 * b)] for a, b in ((X, Y), (Y, X))])
    found = {(round(e["X"], 6), round(e["Y"], 6)): e.stable for e in rivals.equilibria()}
    assert found == {(0, 0): False, (1, 0): True, (0, 1): True, (0.333333, 0.333333): False}
    T = cm.Compartment("T", 0.5, signed=True)
    assert [e["T"] for e in model_of(cm.Flow({}, {T: 1}, 4 - T * T)).equilibria()] == pytest.approx(
        [-2, 2]
    )
    assert model_of(cm.Inflow(X, 1)).equilibria() == []


def test_midgut_is_globally_stable_by_a_lyapunov_function():
    model = cm.load("midgut")
    [point] = found = model.equilibria()
    expected = [0.745655, 2.184818, 3.546255, 8.933351, 9.871067, 6.447167, 8.271687]
    assert list(point.state.values()) == pytest.approx(expected, abs=5e-7)
    assert (sum(point.state.values()), point.eigenvalues[0]) == pytest.approx((40, -0.5))
    assert (found.complete, point.globally_stable) == (True, True)
    symbols = sympy.symbols(list(model.compartments))
    function = sympy.lambdify(symbols, [point.lyapunov, *[point.lyapunov.diff(x) for x in symbols]])
    for state in np.random.default_rng(0).uniform(0, 30, (50, 7)):
        height, *slopes = function(*state)
        assert (
            height
            > 0
            > np.dot(slopes, model.derivatives_at(dict(zip(point.state, state, strict=True))))
        )
    assert SIRS.equilibria()[1].globally_stable is None


def test_cooperative_systems_are_recognised():
    model = cm.load("gonotrophic")
    healthy = [
        n for n, c in model.compartments.items() if c.population != "humans" and not c.infected
    ]
    assert (
        model.cooperativity(healthy).verdict
        == cm.load("midgut").cooperativity().verdict
        == "proved"
    )
    assert sir().cooperativity().verdict == "violated"


@pytest.mark.parametrize(("alpha", "level"), [(1, 563.469), (0.5, 491.494), (0, 407.665)])
def test_gonotrophic_has_extinct_disease_free_and_endemic_states(alpha, level):
    extinct, free, endemic = cm.load("gonotrophic").with_values(alpha=alpha).equilibria()
    assert (extinct["A"], extinct["Sh"], free["A"]) == pytest.approx((0, 1000, 9.098671 * 15000))
    assert endemic["Ih"] == pytest.approx(level, abs=5e-4)
    assert [e.stable for e in (extinct, free, endemic)] == [False, False, True]


def test_imports_leave_parasite_cycle_no_disease_free_state():
    [point] = cm.load("parasite_cycle").equilibria()
    assert (point.stable, point.disease_free) == (True, False)
    assert point["Ir"] == pytest.approx(cm.load("parasite_cycle").simulate(5000)["Ir"][-1])


def test_two_endemic_states_stand_below_the_threshold():
    found = high(alpha_h=0, b=0.75).equilibria()
    assert [e["Ih"] for e in found] == pytest.approx([0, 1187.93, 2540.05], abs=0.005)
    assert [e.stable for e in found] == [True, False, True]


def test_stratified_equilibria_add_up():
    found = SIRS.stratify(cm.Strata("age", ["a", "b"], shares=[0.3, 0.7])).equilibria()
    assert [e["I"] for e in found] == pytest.approx([0, 2000 / 9])


def summary(diagram):
    return [(point.kind, pytest.approx(point.value, rel=1e-6)) for point in diagram.points]


def test_the_backward_bifurcation_of_transmission_blocking():
    diagram = high(alpha_h=0).bifurcation("b", between=(0.1, 2))
    assert (diagram.direction, len(diagram.branches)) == ("backward", 2)
    # R0 is proportional to b, and is 5.051599 at b = 4.4.
    assert summary(diagram) == [("fold", 0.623995), ("transcritical", 4.4 / 5.051599)]
    assert [point.r0 for point in diagram.points] == pytest.approx([0.716403, 1], abs=5e-7)
    styles = {
        line.get_label(): line.get_linestyle()
        for line in diagram.plot("Ih", against="r0").axes[0].lines
    }
    assert (styles["stable"], styles["unstable"]) == ("-", "--")


@pytest.mark.parametrize("setting", [{}, HIGH_TRANSMISSION])
def test_the_papers_own_example_bifurcates_forwards(setting):
    model = (
        cm.load("transmission_blocking")
        .with_values(setting)
        .with_values(p_e=0.75, zeta_e=0.01, b=2)
    )
    diagram = model.bifurcation("b", between=(1, 100))
    assert (diagram.direction, summary(diagram)) == ("forward", [("transcritical", 2 / model.r0())])


def test_a_forward_onset_whichever_way_the_parameter_acts():
    for name, value in (("beta", 0.1), ("gamma", 0.3)):
        diagram = SIRS.bifurcation(name, between=(0.01, 1))
        assert (diagram.direction, summary(diagram)) == ("forward", [("transcritical", value)])
    assert SIRS.bifurcation("beta", between=(0.2, 1)).direction is None
    assert summary(sir().bifurcation("beta", between=(0, 1))) == [("transcritical", 0.1)]


def test_a_backward_onset_with_a_closed_form():
    # i' = r i (1 + 3 i)(1 - i) - i folds where (1 + 3 i)(1 - i) peaks, at 4/3.
    share = I / (S + I)
    model = model_of(cm.Infection(S, I, r * share * (1 + 3 * share)), cm.Transition(I, S, 1))
    diagram = model.bifurcation("r", between=(0, 3))
    assert (diagram.direction, summary(diagram)) == (
        "backward",
        [("fold", 0.75), ("transcritical", 1)],
    )


def test_folds_of_harvesting_and_of_hysteresis():
    harvest = model_of(cm.Inflow(X, X * (1 - X / 10)), cm.Flow({X: 1}, {}, r))
    assert summary(harvest.bifurcation("r", between=(0.1, 4))) == [("fold", 2.5)]
    cubic = model_of(cm.Inflow(X, r + 6 * X**2), cm.Outflow(X, 9 + X**2))
    assert summary(cubic.bifurcation("r", between=(1, 9))) == [("fold", 4)]
    shifted = model_of(cm.Inflow(X, r + 9 * X**2), cm.Outflow(X, 24 + X**2))
    assert summary(shifted.bifurcation("r", between=(5, 30))) == [("fold", 16), ("fold", 20)]


def test_hopf_points_of_the_brusselator_and_of_predators():
    brusselator = model_of(
        cm.Inflow(X, 2), cm.Outflow(X, 1), cm.Transition(X, Y, r), cm.Transition(Y, X, X**2)
    )
    assert summary(brusselator.bifurcation("r", between=(1, 8))) == [("hopf", 5)]
    eating = [cm.Inflow(X, X * (1 - X / r)), cm.Transition(X, Y, Y / (1 + X)), cm.Outflow(Y, 0.5)]
    assert summary(model_of(eating).bifurcation("r", between=(0.3, 5))) == [
        ("transcritical", 1),
        ("hopf", 3),
    ]


def test_elasticities_of_r0_in_the_papers():
    found = high().elasticities(cm.R0())
    expected = {"p_e": -1.025461, "alpha_h": -0.362894, "r_h": -0.134554, "zeta_t": 0.107032}
    expected |= {"sigma_h": 0.022619, "omega_h": 0.004935, "theta_h": 0.022619 + 0.004935, "b": 1}
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1.5e-6)
    assert len(found.plot().axes[0].patches) == len(found.ranked())
    cycle = cm.load("parasite_cycle")
    expected = {
        "r2": 1,
        "p": 1,
        "delta2": 0.61667,
        "mu_tr": -0.61667,
        "alpha2": 0.14706,
        "mu_ir": -0.14706,
    }
    expected |= {"beta2": 0.92042, "Lambda_r": 0.92042, "mu_m": -0.92042, "r3": 0}
    assert cycle.elasticities(cm.R0(), list(expected)) == pytest.approx(expected, abs=5e-6)
    assert cycle.with_values(mu_r=0.083).elasticities(cm.R0())["beta2"] == pytest.approx(
        0.97959, abs=5e-6
    )


def test_elasticities_of_runs_match_closed_forms_also_at_a_bound():
    p, size = cm.Parameter("p", 1, bounds=(0, 1)), cm.Parameter("size", 5)
    model = model_of(cm.Branch(cm.Compartment("X", size), {cm.Compartment("Z"): p}, r))
    assert model.elasticities(cm.Final("X"), until=30) == pytest.approx(
        {"size": 1, "r": -30, "p": 0}, abs=1e-5
    )
    expected = {"size": 1, "r": 2 / (math.exp(2) - 1), "p": 1}
    assert model.elasticities(cm.Peak("Z"), until=2) == pytest.approx(expected, abs=1e-6)


def test_a_measure_with_a_corner_has_no_elasticity():
    model = model_of(cm.Inflow(X, cm.maximum(r, 1)))
    with pytest.warns(cm.RunWarning, match="'r'"):
        found = model.elasticities(cm.Final("X"), until=1)
    assert math.isnan(found["r"])
    assert "corner" in found.failures["r"]


@pytest.mark.parametrize(
    ("name", "values", "measure", "parameter", "between", "expected"),
    [
        ("transmission_blocking", HIGH_TRANSMISSION, cm.R0(), "alpha_h", (0, 1), 0.142426),
        (
            "transmission_blocking",
            {"b": 4.48, "mu_h": 4.5e-4, "p_e": 0.95},
            cm.R0(),
            "alpha_h",
            (0, 1),
            0.022053,
        ),
        (
            "transmission_blocking",
            {"b": 4.48, "mu_h": 4.5e-4, "p_e": 0.55},
            cm.R0(),
            "alpha_h",
            (0, 1),
            0.029325,
        ),
        ("sporogony", {}, cm.Peak("O"), "xi", (0, 1), 0.238200),
        ("sporogony", {"xi": 0}, cm.Peak("O"), "Gl0", (10, 1000), 163.641),
        ("sporogony", {}, cm.Peak("O"), "Gl0", (10, 1000), 487.176),
    ],
)
@pytest.mark.filterwarnings("ignore:R0 = 1 is for a population that is far")
def test_thresholds_of_the_papers(name, values, measure, parameter, between, expected):
    found = (
        cm.load(name).with_values(values).threshold(parameter, measure, equals=1, between=between)
    )
    assert found == pytest.approx(expected, abs=5e-7 if expected < 1 else 5e-4)


def test_a_threshold_outside_the_range_gives_both_ends():
    with pytest.raises(cm.ModelError, match="2 at beta = 0.2, and 5 at beta = 0.5"):
        sir().threshold("beta", cm.R0(), equals=1, between=(0.2, 0.5))


def test_a_users_measure_works_like_any_other():
    class AttackRate(cm.Measure):
        def of_run(self, run):
            return run["R"][-1] / run["N"][0]

    model = sir(cm.Observable("N", N))
    found = model.threshold("beta", AttackRate(), equals=0.5, between=(0.05, 1), until=3000)
    assert found == pytest.approx(0.1 * math.log(990 / 500) / 0.5)


def test_analyse_leaves_out_what_does_not_apply(tmp_path):
    cycle, linear = (
        json.loads(command("analyse", n, "--json").stdout) for n in ("parasite_cycle", "midgut")
    )
    assert (cycle["r0"], cycle["elasticities"]["r2"]) == pytest.approx((0.385496, 1), abs=1e-6)
    assert "r0" not in linear
    assert linear["equilibria"][0]["globally_stable"]
    assert "0.385496" in cm.load("parasite_cycle").report(tmp_path / "a.html").read_text("utf-8")
    assert "Reproduction" not in cm.load("midgut").report(tmp_path / "b.html").read_text("utf-8")


V = cm.Compartment("V")
b, phi = cm.parameters(b=0.3, phi=0.1)


@pytest.mark.parametrize("top", [0.1, 1, 1000])
def test_a_branch_that_fills_little_of_the_range_is_found_from_its_onset(top):
    flows = [cm.Infection(S, I, b * I / (N + V)), cm.Transition(I, R, 0.1), cm.Inflow(S, 10)]
    model = model_of(flows, cm.Transition(S, V, phi), [cm.Outflow(c, 0.01) for c in (S, I, R, V)])
    diagram = model.bifurcation("phi", between=(0, top))
    assert [p.value for p in diagram.points] == pytest.approx([0.01 * (0.3 / 0.11 - 1)])
    assert diagram.direction == "forward"
    assert sum(not branch.disease_free for branch in diagram.branches) == 1


@pytest.mark.parametrize("top", [1000, 3000, 1e4])
def test_a_wide_range_keeps_its_fold_and_its_direction(top):
    force = b * I / (S + I + V)
    model = model_of(
        cm.Infection(S, I, force),
        cm.Infection(V, I, 0.02 * force),
        cm.Transition(I, S, 1),
        cm.Transition(S, V, 0.1),
        cm.Transition(V, S, 0.001),
    )
    # Per susceptible, at a force of infection f.
    f = np.geomspace(0.01, 10, 200_001)
    vaccinated = 0.1 / (0.02 * f + 0.001)
    infected = f * (1 + 0.02 * vaccinated)
    fold = (f * (1 + infected + vaccinated) / infected).min()
    diagram = model.bifurcation("b", between=(1, top))
    assert diagram.direction == "backward"
    assert [p.value for p in diagram.points] == pytest.approx([fold, 101 / 3])


def test_a_range_of_many_decades_has_a_direction():
    assert SIRS.bifurcation("beta", between=(1e-3, 1e6)).direction == "forward"
