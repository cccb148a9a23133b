"""Diagrams, judged from what is drawn."""

import itertools
import random
import re

import attrs
import pytest
from drawings import Drawing, holds
from epidemics import edited, edits, epidemic, strata
from matplotlib.image import imread
from support import AWKWARD_NAMES, PAPERS, awkward_model

import compartmental as cm
from compartmental_plugins import BedNets, Distancing, MassDrugAdministration, Vaccination

PAPER, SIR, SEIR = map(cm.load, ["transmission_blocking", "sir", "seir"])
AGES = cm.Strata.ages([0, 5, 15], mixing=[[3, 1, 1], [7, 2, 1], [1, 1, 1]])
VACCINE, NETS = Vaccination(0.01, waning=0.001, susceptible="Sh"), BedNets(0.5, 0.8, 0.1, start=10)


def serotypes(names):
    histories = [past for n in range(len(names) + 1) for past in itertools.combinations(names, n)]
    S = {past: cm.Compartment("S" + "".join(past), 10) for past in histories}
    pairs = [(past, new) for past in histories for new in names if new not in past]
    I = {(p, new): cm.Compartment(f"I{''.join(p)}_{new}", 1, infected=True) for p, new in pairs}
    force = {
        k: cm.Observable(f"lambda_{k}", 0.1 * cm.total(I[x] for x in I if x[1] == k)) for k in names
    }
    return cm.Model("serotypes", [
        [cm.Infection(S[past], sick, force[new]) for (past, new), sick in I.items()],
        [cm.Transition(sick, S[tuple(sorted((*p, new)))], 1) for (p, new), sick in I.items()],
        [cm.Outflow(box, 0.01) for box in (*S.values(), *I.values())],
    ])  # fmt: skip


def tangle(seed):
    """Flows of every kind, at random, among the boxes of up to three populations."""
    draw = random.Random(seed)
    homes, size = draw.choice([[None], ["a", "b"], ["a", None, "b"]]), draw.randint(4, 11)
    boxes = [
        cm.Compartment(
            f"{draw.choice(['X', 'A long name '])}{k}", population=homes[k * len(homes) // size]
        )
        for k in range(size)
    ]
    flows = []
    for k in range(3 * size // 2):
        (a, b, c), name = draw.sample(boxes, 3), {"name": f"f{k}"}
        rate = cm.Parameter(f"k{k}", 1) * draw.choice([1, 1, c, cm.Seasonal("season", 1, 0.5, 9)])
        kinds = [cm.Outflow(a, rate, **name), cm.Fusion([a, c], b, rate, **name)]
        kinds += [cm.Burst(a, {b: 2, c: 3}, rate, **name), cm.Production(a, b, rate, **name)]
        flows.append(draw.choice(kinds + [cm.Transition(a, b, rate, **name)] * 6))
    return cm.Model("tangle", [boxes, flows])


GALLERY = {
    **{name: lambda name=name: cm.load(name).diagram(positions={}) for name in PAPERS},
    "hints": lambda: cm.load("parasite_cycle").diagram(),
    "variant": lambda: PAPER.apply(VACCINE, NETS).diagram(),
    "difference": lambda: PAPER.diff(PAPER.apply(VACCINE, NETS)).diagram(),
    "upright": lambda: SEIR.with_stages("E", 6).diagram(direction="TB", folded=False),
    "long chain": lambda: SEIR.with_stages("E", 40).diagram(folded=False),
    "levels": lambda: cm.load("immune_malaria").diagram(),
    "four serotypes": lambda: serotypes("1234").diagram(),
    "strata": lambda: SEIR.stratify(AGES).diagram(strata="age"),
}


@pytest.mark.parametrize("name", GALLERY)
def test_nothing_lies_on_anything_else_in_the_gallery(name):
    assert Drawing(GALLERY[name]()).faults() == []


@pytest.mark.parametrize("seed", range(8))
def test_nothing_lies_on_anything_else_in_random_models(seed):
    variant = edited(epidemic(seed, seed), edits(seed)).stratify(strata(seed))
    assert Drawing(variant.diagram(folded=seed % 4 > 0)).faults() == []
    drawing = Drawing((model := tangle(seed)).diagram())
    assert drawing.faults() == []
    homes = {box.population for box in model.compartments.values()} - {None}
    assert {frame.text for frame in drawing.frames} == homes


def test_the_judge_sees_a_fault():
    crowded = SIR.diagram(positions={"S": (0, 0), "I": (0.1, 0), "R": (2, 0)})
    assert "S lies on I" in Drawing(crowded).faults()


def test_chains_are_straight_and_vectors_face_their_hosts():
    at = {box.name: box.centre for box in Drawing(PAPER.apply(VACCINE).diagram()).boxes}
    for chain in (["Sh", "Eh", "Ih", "Rh"], ["Iv", "Ev", "Sv"]):
        assert len({round(at[name].imag) for name in chain}) == 1
        assert sorted(chain, key=lambda name: at[name].real) == chain
    assert at["Th"].imag == pytest.approx(at["Ph"].imag)
    assert at["Th"].imag < at["Sh"].imag < at["Sv"].imag


def test_parallel_branches_are_symmetric():
    at = {box.name: box.centre for box in Drawing(serotypes("12").diagram()).boxes}
    for a, b in (("I_1", "I_2"), ("S1", "S2"), ("I1_2", "I2_1")):
        assert at[a] - at["S"] == pytest.approx((at[b] - at["S"]).conjugate(), abs=0.2)


def test_unfolded_strata_form_a_grid():
    drawing = Drawing(SEIR.stratify(AGES).diagram(folded=False))
    at = {(x, age): drawing[f"{x}[{age}]"].centre for x in "SEIR" for age in AGES.labels}
    for (x, age), centre in at.items():
        assert centre == pytest.approx(complex(at[x, "0-4"].real, at["S", age].imag), abs=0.2)


@pytest.mark.parametrize("direction", ["LR", "TB"])
def test_aligned_boxes_stand_in_a_line(direction):
    drawing = Drawing(PAPER.diagram(align=[["Eh", "Ev"], ["Ih", "Iv"]], direction=direction))
    for a, b in (("Eh", "Ev"), ("Ih", "Iv")):
        gap = drawing[a].centre - drawing[b].centre
        assert abs(gap.real if direction == "LR" else gap.imag) < 0.2
    assert drawing.faults() == []


def test_a_box_with_no_hint_goes_beside_its_neighbour_in_its_own_frame():
    rows = {"Sh": 0, "Eh": 1.5, "Ih": 3, "Rh": 4.5}, {"Iv": 0, "Ev": 2, "Sv": 4}
    hints = {name: (x, 2 * y) for y, row in enumerate(rows) for name, x in row.items()}
    model = cm.load("seirs_sei").with_details(layout=cm.Layout(positions=hints)).apply(VACCINE)
    drawing = Drawing(model.diagram())
    frames = {frame.text: frame.outline for frame in drawing.frames}
    assert drawing.faults() == []
    assert holds(frames["humans"], drawing["V"].outline)
    assert min(hints, key=lambda name: abs(drawing[name].centre - drawing["V"].centre)) == "Sh"
    assert drawing["Iv"].centre.real == pytest.approx(drawing["Sh"].centre.real, abs=0.2)


@pytest.mark.parametrize("is_named", [True, False])
def test_a_shared_force_is_one_node(is_named):
    S, I, R = SIR["S"], SIR["I"], SIR["R"]
    force = SIR["beta"] * I / (S + I + R)
    force = cm.Observable("lambda", force) if is_named else force
    model = cm.Model("m", [cm.Infection(S, I, force), cm.Infection(R, I, 0.2 * force)])
    drawing = Drawing(model.diagram())
    hub = drawing["lambda"].key
    dashed = [edge.key.split("->") for edge in drawing.edges if "stroke-dasharray" in edge.style]
    assert sorted(ends.index(hub) for ends in dashed) == [0, 0, 1]
    assert (drawing.labels("R->I"), drawing.notes) == ("0.2λ", ["λ=βI/(S+I+R)"])


def test_an_influence_does_not_hide_behind_its_own_flow():
    edges = Drawing(SIR.diagram(labels=False)).edges
    [dashed] = [edge for edge in edges if "stroke-dasharray" in edge.style]
    assert dashed.outline[3] - dashed.outline[1] > 10


def test_many_influences_are_left_to_the_notes():
    drawing = Drawing(serotypes("123").diagram())
    assert not any("stroke-dasharray" in edge.style for edge in drawing.edges)
    assert any(note.startswith("Influencesaretoomany") for note in drawing.notes)
    assert "Everyboxalsohasanoutflow,attherate0.01." in drawing.notes


def test_levels_and_delays_have_their_own_marks():
    model = cm.load("immune_malaria")
    drawing, lines = Drawing(model.diagram()), model.diagram().source.splitlines()
    assert drawing["IB"].style["fill"] not in (
        drawing["S"].style["fill"],
        drawing["T"].style["fill"],
    )
    assert (drawing["Ev"].text, drawing.labels("Ev->Iv")) == ("Evfixedstay", "after10")
    assert [
        '"Ev->Iv"' in line for line in lines if "tee" in line.partition("arrowhead=")[2][:20]
    ] == [True]


def badges(model):
    """What each badge in the figure stands nearest to."""
    drawing = Drawing(model.diagram())
    titles = {type(each).__name__ for each in model.interventions}
    parts = [x for x in (*drawing.nodes, *drawing.edges) if x.spans and x.name not in titles]

    def gap(badge, part):
        return min(
            abs(badge.centre - complex(x, span[1])) for span in part.spans for x in span[::2]
        )

    found = [
        (b.name, min(parts, key=lambda x: gap(b, x)).name)
        for b in drawing.boxes
        if b.name in titles
    ]
    return drawing, {pair for pair in found if pair[1]}


def test_an_intervention_is_a_badge_over_the_rate_as_it_was():
    plain, (drawing, found) = Drawing(PAPER.diagram()), badges(PAPER.apply(NETS))
    assert found == {("BedNets", x) for x in ("Sh->Eh", "Sv->Ev", "Sv->", "Ev->", "Iv->")}
    assert all(drawing.labels(flow) == plain.labels(flow) for flow in PAPER.flows)
    assert drawing.notes[0].startswith("BedNets,fromt=10")
    assert "multipliesSh→Eh,Sv→Evby0.6;adds0.05totheoutflowofSv,Ev,Iv" in "".join(drawing.notes)


@attrs.frozen
class Halving(cm.Intervention):
    target: str

    def apply(self, model):
        return model.scale(self.target, 1 - 0.5 * self.active)


@pytest.mark.parametrize(
    ("target", "effect"),
    [
        ("D", "multipliesR→Sby2"),
        ("alpha", "αbecomes0.5α"),
        ("disease", "αbecomes0.5α"),
        ("I->R[15+]", "multipliesI→Rby(0.5in15+,else1)"),
    ],
)
def test_a_legend_says_what_really_happens_to_a_rate(target, effect):
    mu, alpha, D = cm.parameters(mu=0.01, alpha=0.1, D=5)
    model = SIR + [cm.Outflow(SIR["I"], mu), cm.Outflow(SIR["I"], alpha, name="disease")]
    model = (model + cm.Transition(SIR["R"], SIR["S"], 1 / D)).stratify(AGES)
    assert f":{effect}" in "".join(Drawing(model.apply(Halving(target, start=5)).diagram()).notes)


def test_a_new_flow_shows_its_whole_rate():
    model = SIR + cm.Inflow(SIR["S"], cm.Parameter("Lambda", 10))
    drawing = Drawing(model.apply(Vaccination(at_birth=0.9, efficacy=0.7, leaky=True)).diagram())
    assert (drawing.labels("->V"), drawing.labels("V->I")) == ("0.9Λ", "0.3λ")
    assert "Λbecomes0.1Λ" in "".join(drawing.notes)


def test_every_way_out_of_a_box_is_shown_per_head():
    S, I, R = SIR["S"], SIR["I"], SIR["R"]
    k, n, p = cm.parameters(k=1, n=5, p=0.5)
    flows = [cm.Burst(I, {R: n}, k), cm.Flow({R: 2}, {R: 1}, k * R * R, name="crowding")]
    drawing = Drawing(cm.Model("m", [flows, cm.Branch(S, {I: p}, k, name="branch")]).diagram())
    assert [drawing.labels(x) for x in ("I->R", "crowding", "branch")] == [
        "k(1→n)",
        "kR",
        "pk(1−p)k",
    ]
    whole = cm.Model("m", [cm.Branch(S, {I: p, R: 1 - p}, k)])
    assert len(Drawing(whole.diagram()).edges) == 2


def test_a_difference_keeps_a_removed_death_apart():
    model = SIR + [cm.Outflow(SIR["I"], 1), cm.Outflow(SIR["I"], 2, name="disease")]
    drawing = Drawing(model.diff(model.without("disease")).diagram())
    assert (drawing.labels("I->"), drawing.labels("disease"), drawing.notes) == (
        "1",
        "2",
        ["removed"],
    )


def test_no_symbol_is_defined_twice_and_n_is_everyone():
    S, I, R = SIR["S"], SIR["I"], SIR["R"]
    named = cm.Model("m", [cm.Infection(S, I, SIR["beta"] * I / cm.Observable("N", S + I + R))])
    for model in (SIR, named):
        notes = Drawing(
            model.stratify(cm.Strata("patch", list("ABCD"))).diagram(folded=False)
        ).notes
        meanings = [note.split("=") for note in notes if "=" in note]
        assert [name for name, _ in meanings] == ["λ", "N"]
        assert meanings[1][1].count("+") == 11


@attrs.frozen
class Clinics(cm.Intervention):
    how: str

    def apply(self, model):
        gamma, I, R = model["gamma"], model["I"], model["R"]
        return {
            "flow": lambda: model.scale("I->R", 1 + self.active),
            "parameter": lambda: model.scale("gamma", 1 + self.active),
            "new flow": lambda: model.replace("I->R", cm.Transition(I, R, gamma + self.active)),
            "new value": lambda: model.replace("gamma", gamma * (1 + self.active)),
            "event": lambda: model + cm.Event("open", at=self.start, set={gamma: 0.2}),
        }[self.how]()


@pytest.mark.parametrize("how", ["flow", "parameter", "new flow", "new value", "event"])
def test_a_users_intervention_gets_its_badge_with_no_more_code(how, tmp_path):
    model = SIR.apply(Clinics(how, start=5)).stratify(AGES).rename(R="Q")
    for each in (model, cm.read_sbml(model.to_sbml(tmp_path / "a.xml"))):
        drawing, found = badges(each)
        assert (found, drawing.labels("I->Q")) == ({("Clinics", "I->Q")}, "γ")
        assert drawing.notes[0].startswith("Clinics,fromt=5")


def test_contacts_and_rounds_get_badges():
    assert badges(SEIR.stratify(AGES).apply(Distancing(0.5)))[1] == {("Distancing", "S->E")}
    drugs = MassDrugAdministration(0.5, [3], cures={"I": "R"})
    assert {name for _, name in badges(SIR.apply(drugs))[1]} == {"I", "R", "mass treatment"}


def test_a_folded_diagram_names_its_strata_and_has_whole_rates():
    drawing = Drawing(SEIR.with_stages("E", 3).stratify(AGES).diagram())
    assert (drawing["E"].text, drawing.labels("E->I")) == ("E3stages", "σ")
    assert drawing.notes[0].startswith("age:0-4,5-14,15+;infectionpassesthroughacontactmatrix")


def test_strata_are_drawn_with_their_moves_and_their_matrix():
    model = SEIR.stratify(AGES)
    drawing = Drawing(model.diagram(strata="age"))
    assert [drawing.labels(x) for x in ("0-4->5-14", "5-14->15+")] == ["1/1825", "1/3650"]
    cells = sorted(
        (b for b in drawing.boxes if not b.name), key=lambda b: (b.centre.imag, b.centre.real)
    )
    assert "".join(cell.text for cell in cells) == "311721111"
    with pytest.raises(cm.ModelError, match="no stratification called 'ages'"):
        model.diagram(strata="ages")


def test_labels_are_as_a_person_would_write_them():
    S, I, R = SIR["S"], SIR["I"], SIR["R"]
    size, k = cm.parameters(size=1, k=2)
    flows = [
        cm.Flow({I: 1}, {R: 1}, size * k * I / size, name="cancels"),
        cm.Transition(R, S, 0.123456789, name="short"),
        cm.Flow({S: 1, I: 1}, {I: 2}, k * S * I, name="reaction"),
        cm.Flow({S: 1}, {R: 1}, 5, name="doses"),
        cm.Outflow(I, cm.total(cm.Parameter(f"cause{n}", 1) for n in range(25)), name="long"),
    ]
    drawing = Drawing(cm.Model("m", flows).diagram())
    assert [drawing.labels(f.name) for f in flows] == ["k", "0.1235", "kI", "5inall", "[1]"]
    assert len(drawing.notes) > 1
    assert "".join(drawing.notes) == "[1]" + "+".join(f"cause{n}" for n in range(25))
    assert drawing.faults() == []


def test_a_png_is_at_most_5000_pixels(tmp_path):
    far = SIR.diagram(positions={"S": (0, 0), "I": (30, 0), "R": (60, 0)})
    assert 4900 < imread(far.save(tmp_path / "a.png")).shape[1] <= 5000
    assert Drawing(far).faults() == []


def test_tikz_joins_named_nodes_and_keeps_text_as_text(tmp_path):
    text = SIR.diagram().save(tmp_path / "a.tex").read_text()
    assert re.search(r"\\draw\[flow\] \(I\) -- \(R\) node\[.*\] \{\$\\gamma *\$\};", text)
    hostile = awkward_model().rename({AWKWARD_NAMES[0]: r"}\input{x}%"}).diagram().to_tikz()
    body = hostile[hostile.index(r"\begin") :].removesuffix("%\n")
    bare = re.sub(r"\\[{}%$&#_]", "", body)
    assert r"\}\textbackslash{}input\{x\}\%" in body
    assert not set(bare) & set("%&#")
    assert all(
        x.count("{") == x.count("}") and x.count("$") % 2 == 0 for x in bare.splitlines()[1:]
    )


def test_dot_text_that_a_user_has_edited_is_drawn_as_it_stands():
    edited_by_hand = attrs.evolve(SIR.diagram(), source="digraph { mine }")
    assert ">mine<" in edited_by_hand.to_svg()
    with pytest.raises(cm.ModelError, match="edited"):
        edited_by_hand.to_tikz()


def test_a_model_that_is_too_large_to_draw_still_gives_its_dot_text():
    boxes = [cm.Compartment(f"X{k}") for k in range(401)]
    flows = [cm.Transition(a, b, 1) for a, b in itertools.pairwise(boxes)]
    diagram = cm.Model("m", [flows, cm.Infection(boxes[0], boxes[2], boxes[9])]).diagram()
    assert diagram.source.count(" -> ") == 400 + 3
    with pytest.raises(cm.ModelError, match="the limit is 400"):
        diagram.to_svg()


def test_strata_show_births_only_if_the_model_has_them():
    closed = cm.load("sir").stratify(cm.Strata.ages([0, 15]))
    assert "births" not in closed.diagram(strata="age").to_svg()
    assert "births" in (closed + cm.Inflow(closed["S"], 1)).diagram(strata="age").to_svg()
