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
