"""A legend claims no more than an intervention does, and nor do its arrows and badges."""

import attrs
import pytest
from drawings import Drawing

import compartmental as cm

S, I = cm.Compartment("S", 9), cm.Compartment("I", 1, infected=True)
b, f, m = cm.parameters(b=0.1, f=0.2, m=0.3)
ROUTES = [cm.Infection(S, I, b * I), cm.Infection(S, I, f * I, name="funeral")]
MODEL = cm.Model("routes", [*ROUTES, cm.Outflow(S, m, name="old"), cm.Outflow(I, m, name="ill")])
TWO = MODEL.stratify(cm.Strata("place", ["a", "z"], shares=[0.5, 0.5], mixing=[[1, 0], [0, 1]]))


@attrs.frozen
class Scaling(cm.Intervention):
    names: tuple
    cut: cm.Value = 0.0

    def apply(self, model):
        return model.scale(self.names, 1 - self.cut * self.active)


@attrs.frozen
class Cure(cm.Intervention):
    rate: cm.Value

    def apply(self, model):
        return model + cm.Transition(model["I"], model["S"], self.rate * self.active, name="cure")


def legend(model):
    return "".join(Drawing(model.diagram()).notes)


@pytest.mark.parametrize(
    ("names", "said"),
    [
        (("funeral",), "multipliesS→I(funeral)by0.5"),
        (("b",), "multipliesS→I(atbI)by0.5"),
        (("b", "f"), "multipliesS→Iby0.5"),
        (("ill",), "mbecomes0.5mintheoutflowofI"),
    ],
)
def test_a_legend_singles_out_the_flow_that_is_changed(names, said):
    assert said in legend(MODEL.apply(Scaling(names, 0.5)))


def test_a_setting_that_is_a_parameter_of_its_own_name_is_said_once():
    assert "Cure(rate)" in legend(MODEL.apply(Cure(cm.Parameter("rate", 1))))


def test_strata_that_are_not_reached_have_no_arrow_and_no_badge():
    model = TWO.apply(Cure({"a": 1}, start=1), Scaling(("funeral",), {"z": 0.5}, start=1))
    arrows = model.diagram(folded=False)._sketch.arrows
    assert {x.name for x in arrows if x.badges} == {"cure[a]", "funeral[z]"}
    assert "cure[z]" not in {x.name for x in arrows}
