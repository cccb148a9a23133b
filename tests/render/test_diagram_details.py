"""Events, parallel flows and divided models in diagrams, and large numbers on axes."""

import attrs
import numpy as np
import pytest
from drawings import Drawing

import compartmental as cm
from compartmental.render.figures import panels, to_bytes

SIR = cm.load("sir")
S, I, R = (SIR[name] for name in "SIR")
V, DOSES = cm.Compartment("V"), cm.Compartment("doses")
c, p = cm.parameters(c=0.3, p=0.5)


def arrows(diagram, kind):
    return {(a.tail.name, a.head.name): a for a in diagram._sketch.arrows if a.kind == kind}


def moves(model, **options):
    drawing = Drawing(diagram := model.diagram(**options))
    assert not drawing.faults()
    texts = {edge.key: edge.text for edge in drawing.edges if edge.name.startswith("round")}
    names = {box.key: box.name for box in drawing.boxes}
    assert len(texts) == len(arrows(diagram, "event"))
    return {"->".join(names[x] for x in key.split("->")): text for key, text in texts.items()}


@pytest.mark.parametrize(
    ("changes", "drawn"),
    [
        ({S: 0.7 * S, R: R + 0.3 * S, DOSES: DOSES + 0.3 * S}, {"S->R": "0.3"}),
        ({S: (1 - c) * S, V: V + S * c}, {"S->V": "c"}),
        ({S: c * S, R: R + (1 - c) * S}, {"S->R": "1−c"}),
        (
            {S: S / 2, I: I + p * S / 2, R: R + (1 - p) * S / 2},
            {"S->I": "0.5p", "S->R": "0.5−0.5p"},
        ),
        ({S: S - 5, I: I + 5, DOSES: DOSES + 100}, {"S->I": "5inall"}),
        ({I: 0, R: R + I}, {"I->R": "1"}),
        ({S: S - 5, DOSES: DOSES + 100}, {}),
    ],
)
def test_an_event_has_an_arrow_for_each_move_that_it_makes(changes, drawn):
    assert moves(SIR + cm.Event("round", at=5, set=changes)) == drawn


def test_an_event_of_an_intervention_has_its_badge_and_a_note_in_every_format():
    @attrs.frozen
    class Campaign(cm.Intervention):
        def apply(self, model):
            reached = c * self.active * S
            changes = {S: S - reached, R: R + reached, DOSES: DOSES + reached}
            return model + cm.Event("round", at=self.start, every=30, set=changes)

    model = SIR.apply(Campaign(start=10, end=60))
    assert moves(model) == {"S->R": "c"}
    diagram = model.diagram()
    assert [badge.name for badge in arrows(diagram, "event")["S", "R"].badges] == ["Campaign"]
    assert "round(eventatt=10,thenevery30):heavydashedarrows,setsdoses" in Drawing(diagram).notes
    assert r"\draw[event]" in diagram.to_tikz()
    assert moves(model, hide=["round"]) == {}
    divided = model.stratify(cm.Strata("age", ["a", "b"]))
    assert moves(divided, folded=False) == {"S[a]->R[a]": "c", "S[b]->R[b]": "c"}


def test_what_an_event_leaves_as_it_was_is_not_listed():
    model = SIR + cm.Event("round", at=5, set={S: (1 - 0 * c) * S, I: 2 * I})
    assert "round(eventatt=5):setsI" in Drawing(model.diagram()).notes


def test_events_for_single_strata_share_an_arrow_and_conditions_are_written():
    model = SIR.stratify(cm.Strata("age", ["a", "b"]))
    for label in "ab":
        source, target = model[f"S[{label}]"], model[f"R[{label}]"]
        changes = {source: source - c * source, target: target + c * source}
        model += cm.Event(f"round {label}", when=model["I"] > 50, set=changes)
    assert moves(model) == {"S->R": "c(a);c(b)"}
    assert "rounda(eventwhenI>50):heavydashedarrows" in Drawing(model.diagram()).notes


@pytest.mark.parametrize(
    ("rates", "label"), [([c, c, c], "c(eachstage)"), ([c, c, p], "c(stage1;stage2);p(stage3)")]
)
def test_flows_from_each_stage_share_an_arrow(rates, label):
    model = SIR.with_stages("I", 3)
    for k, rate in enumerate(rates, 1):
        model += cm.Transition(model[f"I[stage{k}]"], model["S"], rate, name=f"cure {k}")
    drawing = Drawing(model.diagram())
    [edge] = [edge for edge in drawing.edges if edge.name.startswith("cure")]
    assert edge.text == label or edge.text + label in drawing.notes


def watery(**moving):
    S, I = cm.Compartment("S", 99, population="people"), cm.Compartment("I", 1, population="people")
    W = cm.Compartment("W", population="water")
    flows = [cm.Infection(S, I, c * W), cm.Transition(I, S, 1), cm.Production(I, W, p)]
    patch = cm.Strata("patch", ["a", "b"], moves={("a", "b"): 0.1}, **moving)
    return cm.Model("cholera", flows).with_stages("I", 2).stratify(patch)


def test_diagrams_say_who_moves_unless_all_do():
    assert "only to water" in watery(movers="water").diagram(strata="patch").source
    assert "only to <I>S</I>" in watery(movers="S").diagram(strata="patch").source
    assert "(only in water)" in " ".join(
        x.markup for x in watery(movers="water").diagram()._sketch.notes
    )
    assert "only" not in watery().diagram(strata="patch").source


def test_each_stage_that_sheds_has_its_arrow_when_unfolded():
    found = arrows(watery().diagram(folded=False), "production")
    assert set(found) == {(f"I[stage{k},{x}]", f"W[{x}]") for k in (1, 2) for x in "ab"}
    assert {arrow.label for arrow in found.values()} == {"<I>p</I>"}


def test_a_named_force_of_infection_keeps_its_name_when_unfolded():
    force = cm.Observable("lambda", c * I / (S + I + R))
    flows = [cm.Infection(S, I, (1 - p) * force), cm.Infection(S, R, p * force)]
    model = cm.Model("named", flows).stratify(cm.Strata("age", ["a", "b"], mixing=[[3, 1], [1, 2]]))
    drawing = Drawing(model.diagram(folded=False, influences=False))
    assert [drawing.labels(name) for name in ("S->I[a]", "S->R[b]")] == ["(1−p)λa", "pλb"]


def test_no_death_crosses_the_arrow_of_waning():
    model = cm.load("seir")
    model += [cm.Transition(model["R"], model["S"], p), *(cm.Outflow(model[x], c) for x in "SEIR")]
    edges = Drawing(model.diagram()).edges
    stubs = [edge for edge in edges if edge.style["stroke"] == "#808080"]
    others = np.concatenate([edge.line for edge in edges if edge.style["stroke"] != "#808080"])
    assert len(stubs) == 4
    assert min(abs(stub.line[:, None] - others).min() for stub in stubs) > 4


@pytest.mark.parametrize(
    ("top", "last"), [(4e4, "40000"), (2.5e6, "2.5M"), (3e8, "300M"), (-4e9, "−4bn")]
)
def test_large_numbers_are_written_on_the_ticks(top, last):
    with panels() as (figure, [panel]):
        panel.plot([0, top])
    to_bytes(figure, "svg")
    assert last in [label.get_text() for label in panel.get_yticklabels()]
    assert not panel.yaxis.get_offset_text().get_text()
