import attrs
import libsbml
import pytest
from support import ROOT, I, N, R, S, beta, gamma, sir

import compartmental as cm
from compartmental_plugins import Vaccination

SAMPLE = ROOT / "tests" / "stored" / "format_2.xml"
AGE = cm.Strata(
    "age",
    ["young", "old"],
    shares=[0.6, 0.4],
    mixing=[[2, 0.5], [0.5, 1]],
    values={"gamma": [0.2, 0.1]},
    moves={("young", "old"): 0.001},
    births={"young": 1},
)


def composed():
    """One of everything that a recipe can hold. format_2.xml was made from it."""
    model = sir(
        cm.Tally("cases", "S->I", share=0.5), cm.Outflow(S, 0.01, name="deaths"), horizon=50
    )
    model = model.with_stages("I", 2).stratify(AGE).apply(Vaccination(0.01, start=5))
    model = model.scale("S->I[old]", 0.5).without("S->V[young]").with_initial({"R[old]": 100})
    return model + cm.Event("jab", at=9, set={model["S[old]"]: model["S[old]"] / 2})


def test_format_2_opens_whole_and_takes_later_edits():
    stored = cm.read_sbml(SAMPLE)
    assert stored == composed()
    assert (stored.strata, stored.stages) == ({"age": AGE}, {"I": 2})
    assert stored.interventions_on("S->V") == (Vaccination(0.01, start=5),)
    run = (stored + [cm.Infection(R, I, beta * I / (N + stored["V"])), cm.Inflow(S, 4)]).simulate(1)
    assert run["R->I[old]"][0] == pytest.approx(100 * 0.3 * (0.5 * 6 / 600 + 4 / 500))
    assert run["->S[young]"][0] == 4


def delaying():
    """Each kind of delay. format_2_delays.xml was made from it."""
    model = sir(
        cm.Outflow(I, 0.01 * cm.delayed(R / N + cm.t / 100, 2), name="deaths"),
        cm.Event("cull", at=1, every=7, set={I: I / 2}),
        cm.Event("lockdown", when=I > 50, delay=3, set={beta: beta / 2}),
    )
    return model.with_fixed_stay("I", exits="I->R")


def test_format_2_keeps_delays():
    assert cm.read_sbml(SAMPLE.with_name("format_2_delays.xml")) == delaying()


def saved_again(path, change):
    document = libsbml.readSBML(str(SAMPLE))
    change(document.getModel())
    libsbml.writeSBML(document, str(path))
    return path


def test_a_value_that_another_tool_changed_counts_and_the_recipe_stays(tmp_path):
    model = cm.read_sbml(
        saved_again(tmp_path / "m.xml", lambda m: m.getParameter("gamma_old").setValue(0.4))
    )
    assert (model.values["gamma[old]"], model.strata) == (0.4, {"age": AGE})


def test_an_equation_that_another_tool_changed_counts_in_place_of_the_recipe(tmp_path):
    def change(model):
        model.getReaction("deaths_old").getKineticLaw().setMath(libsbml.parseL3Formula("7"))

    with pytest.warns(cm.DataWarning, match="edited since it was stored"):
        model = cm.read_sbml(saved_again(tmp_path / "m.xml", change))
    assert (model.simulate(1)["deaths[old]"][0], model.strata) == (7, {})


def test_a_damaged_recipe_loses_no_equation(tmp_path):
    (path := tmp_path / "m.xml").write_text(
        SAMPLE.read_text("utf-8").replace('"Split"', '"os"'), "utf-8"
    )
    with pytest.warns(cm.DataWarning, match="damaged"):
        assert cm.read_sbml(path).derivatives_at() == pytest.approx(composed().derivatives_at())


def test_subclasses_are_stored_as_what_they_do(tmp_path):
    @attrs.frozen
    class Fading(cm.Forcing):
        def expression(self, t):
            return cm.exp(-gamma * t)

    @attrs.frozen
    class Drug(cm.Intervention):
        note: object

        def apply(self, model):
            return model.scale("I->R", 1 + Fading("dose"))

    model = sir().apply(Drug(object())).stratify(AGE)
    stored = cm.read_sbml(model.to_sbml(tmp_path / "m.xml"))
    assert stored.derivatives_at(time=3) == pytest.approx(model.derivatives_at(time=3))
    assert (stored.strata, stored.interventions[0].kind[-4:]) == ({"age": AGE}, "Drug")
