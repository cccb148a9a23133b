"""Equilibria and bifurcations match closed forms, whatever the units and whatever lies beside."""

import equilibrium_families as families
import numpy as np
import pytest
from equilibrium_families import FAMILIES, build
from support import I, R, S, model_of

import compartmental as cm

X, Y = cm.Compartment("X", 1), cm.Compartment("Y", 0.5)
r = cm.Parameter("r", 1)


def changing(**rates):
    blocks = {"X": X, "Y": Y}
    return model_of([cm.Flow({}, {blocks[name]: 1}, rate) for name, rate in rates.items()])


def assert_points(diagram, points):
    assert [point.kind for point in diagram.points] == [kind for kind, _ in points]
    values = [value for _, value in points]
    assert [point.value for point in diagram.points] == pytest.approx(values, rel=1e-6, abs=1e-11)


@pytest.mark.parametrize("family", FAMILIES)
def test_equilibria_keep_their_closed_forms_in_any_units_and_company(family):
    random = np.random.default_rng(1)
    case = family(random)
    model, unit = build(case, random)
    found = sorted((e[next(iter(case.initial))] / unit, e.stability) for e in model.equilibria())
    assert found == [
        (pytest.approx(level, rel=1e-6, abs=0), "stable" if stable else "unstable")
        for level, stable in case.equilibria
    ]


@pytest.mark.parametrize(
    "family",
    [
        families.rosenzweig_macarthur,
        families.svis,
        families.selkov,
        families.toggle_switch,
    ],
)
def test_bifurcations_keep_their_closed_forms_in_any_units_and_company(family):
    random = np.random.default_rng(2)
    case = family(random)
    assert_points(build(case, random)[0].bifurcation("p", case.between), case.points)


def test_the_budworm_has_both_folds():
    turns = [x for x in np.roots([2, -10, 0, 10]) if x > 1]
    diagram = changing(X=r * X * (1 - X / 10) - X**2 / (1 + X**2)).bifurcation("r", (0.1, 1))
    assert_points(diagram, sorted(("fold", 2 * x**3 / (1 + x**2) ** 2) for x in turns))


def test_a_pitchfork_is_named_in_the_text_and_the_plot():
    diagram = changing(X=(r - 1) * X - X**3).bifurcation("r", (0.5, 2))
    assert repr(diagram).startswith("pitchfork at r = 1\n")
    assert "pitchfork" in [text.get_text() for text in diagram.plot().axes[0].get_legend().texts]


def test_a_multiple_root_is_listed_once():
    switch = build(families.toggle_switch(np.random.default_rng(0)))[0]
    [merged] = switch.with_values(p=2).equilibria()
    assert merged.state == pytest.approx({"x": 1, "y": 1}, rel=1e-4)
    [fold] = changing(X=X * (1 - X / 10) - 2.5).equilibria()
    assert (fold["X"], fold.stability) == (pytest.approx(5), "neutral")


def test_a_corner_that_stops_a_branch_is_warned_of():
    with pytest.warns(cm.RunWarning, match="could not be followed|jump in a rate"):
        changing(X=r - 1 - abs(X - 2)).bifurcation("r", (0.5, 2))


def test_sums_weighted_by_rates_are_found_and_kept_at_rest():
    g, rho = cm.parameters(g=0.1, rho=0.4)
    reports = cm.Inflow(cm.Compartment("C"), rho * g * I)
    model = model_of(cm.Infection(S, I, 0.3 * I / 1000), cm.Transition(I, R, g), reports)
    assert len(model.check().conserved) == 2
    found = model.equilibria()
    assert [e["C"] for e in found] == pytest.approx([0.4 * e["R"] for e in found])
    assert max(e["C"] for e in found) > 300
    model = changing(X=-g * X * (2 - Y), Y=rho * X * (2 - Y))
    assert model.check().conserved == [{"X": 4, "Y": 1}]
    assert [4 * e["X"] + e["Y"] for e in model.equilibria()] == pytest.approx([4.5, 4.5])


def verdicts(name, *blocks):
    return [(each[name], each.stability) for each in cm.Model("m", blocks).equilibria()]


@pytest.mark.parametrize("size", [1e3, 1e7, 1e12])
def test_a_stable_state_far_above_the_start_is_found(size):
    x = cm.Compartment("x", 1)
    found = verdicts("x", cm.Inflow(x, 3 * size * x**2 / (size**2 + x**2)), cm.Outflow(x, 1))
    low, high = (pytest.approx(size * (3 + sign * 5**0.5) / 2) for sign in (-1, 1))
    assert found == [(0, "stable"), (low, "unstable"), (high, "stable")]


def test_a_narrow_loop_is_not_stepped_over():
    x, s = cm.Compartment("x", 1), cm.Parameter("s", 1)
    model = cm.Model("m", [cm.Inflow(x, s + 2 + 2 * cm.tanh(x - 100)), cm.Outflow(x, 1)])
    reach = 2**0.5 - np.arctanh(0.5**0.5)
    found = [point.value for point in model.bifurcation("s", between=(0, 500)).points]
    assert found == pytest.approx([98 - reach, 98 + reach])


def test_an_isola_through_the_models_own_value_is_found():
    """Gray and Scott's folds are where F = 4 (F + k)²."""
    u, v, F = cm.Compartment("u", 0.5), cm.Compartment("v", 0.25), cm.Parameter("F", 0.06)
    flows = [cm.Inflow(u, F * (1 - u)), cm.Transition(u, v, v * v), cm.Outflow(v, F + 0.06)]
    points = cm.Model("m", flows).bifurcation("F", between=(0, 0.5)).points
    assert [p.value for p in points if p.kind == "fold"] == pytest.approx([0.04, 0.09])


BIRTHS = [cm.Inflow(S, 10), cm.Outflow(S, 0.1), cm.Infection(S, I, 0.01 * I)]


@pytest.mark.filterwarnings("error")
def test_the_dead_pile_up_beside_an_endemic_state():
    found = verdicts("I", *BIRTHS, cm.Transition(I, cm.Compartment("D"), 0.2))
    assert found == [(0, "unstable"), (pytest.approx(40), "stable")]


def test_stability_at_a_jump_or_a_root_is_judged_from_inside():
    treatment = cm.Flow({I: 1}, {}, cm.where(I > 0, 2, 0), name="treatment")
    assert verdicts("I", *BIRTHS, cm.Outflow(I, 0.2), treatment)[0] == (0, "stable")
    root = [cm.Infection(S, I, 0.05 * cm.sqrt(I)), cm.Transition(I, S, 1)]
    assert verdicts("I", *root)[0] == (0, "unstable")


def test_a_jump_at_the_edge_makes_no_transcritical_point():
    """Wang and Ruan's constant treatment has one fold, where (8 r - 0.02)² = 0.16 r."""
    flows = cm.Inflow(S, 10), cm.Outflow(S, 0.1), cm.Infection(S, I, r * I), cm.Outflow(I, 0.2)
    model = model_of(flows, cm.Flow({I: 1}, {}, cm.where(I > 0, 2, 0), name="treatment"))
    fold = max(np.roots([64, -0.48, 0.0004]))
    assert_points(model.bifurcation("r", (0.001, 0.02)), [("fold", fold)])


def test_bistable_patches_keep_every_equilibrium_or_say_that_they_may_not():
    def ring(count):
        a = [cm.Compartment(f"a{at}", 1) for at in range(count)]
        rates = [x * (x - 0.3) * (1 - x) + 0.001 * (a[at - 1] - x) for at, x in enumerate(a)]
        return model_of([cm.Flow({}, {x: 1}, rate) for x, rate in zip(a, rates, strict=True)])

    found = ring(3).equilibria()
    assert (len(found), sum(each.stable for each in found)) == (3**3, 2**3)
    with pytest.warns(cm.RunWarning, match="probably incomplete"):
        ring(6).equilibria()


def test_a_loss_that_has_not_begun_leaves_the_total_conserved():
    flows = [cm.Infection(S, I, I / 500), cm.Transition(I, S, 1)]
    found = verdicts("I", *flows, cm.Outflow(I, cm.Step("k", 1e6, 0, 1)))
    assert found == [(0, "unstable"), (pytest.approx(500), "stable")]


def test_a_curve_that_passes_near_its_start_is_no_loop():
    """Budyko's energy balance, in kelvin, is one S-shaped curve."""
    T, Q = cm.Compartment("T", 288), cm.Parameter("Q", 342)
    warming = cm.Inflow(T, Q * (0.5 + 0.2 * cm.tanh((T - 265) / 10)))
    diagram = model_of(warming, cm.Outflow(T, 3.46e-8 * T**3)).bifurcation("Q", between=(200, 600))
    assert (len(diagram.branches), [p.kind for p in diagram.points]) == (1, ["fold", "fold"])
