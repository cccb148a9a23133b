"""SBML's rateOf stays the rate of change of its species, whatever is done to the model."""

import pytest
from sbml_text import document, output, parameter, rate, reaction, space, species

import compartmental as cm

AGES = cm.Strata("age", ["young", "old"], shares=[0.4, 0.6], moves={("young", "old"): 0.5})


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("sbml") / "rate.xml"
    parts = [
        [space(size=2), species("S", 100), reaction("loss", "S", None, "0.2 * S")],
        [output("slope", "rateOf(S)"), parameter("x", 1), rate("x", 3), output("dx", "rateOf(x)")],
    ]
    path.write_text(document(*parts))
    return cm.read_sbml(path)


@pytest.mark.parametrize(
    ("edit", "name", "expected"),
    [
        (lambda m: m, "slope", -5),
        (lambda m: m + cm.Outflow(m["S"], 0.2), "slope", -15),
        (lambda m: m + cm.Inflow(m["x"], 4), "dx", 7),
        (lambda m: m.scale("loss", 3).rename(S="T"), "slope", -15),
        (lambda m: m.without("loss"), "slope", 0),
        (lambda m: m.stratify(AGES), "slope", -5),
        (lambda m: m.stratify(AGES), "slope[old]", (20 - 6) / 2),
        (lambda m: m.with_stages("S", 2), "slope", 0),
        (lambda m: m.with_fixed_stay("S"), "slope", 0),
    ],
)
def test_it_follows_each_edit(model, edit, name, expected):
    assert edit(model).simulate(1, engine="scipy")[name][0] == pytest.approx(expected, abs=1e-12)


def test_it_still_follows_once_stored(model, tmp_path):
    stored = cm.read_sbml(model.to_sbml(tmp_path / "m.xml"))
    run = (stored + cm.Outflow(stored["S"], 0.2)).simulate(1, engine="scipy")
    assert run["slope"] == pytest.approx(-0.15 * run["S"], rel=1e-12)
