"""Equations with indices say what the stratified model does, and read as in a paper."""

import random
import warnings
from xml.etree import ElementTree

import numpy as np
import pytest
from epidemics import edited, edits, epidemic, immune, strains, strata

import compartmental as cm
from compartmental.blocks.arithmetic import evaluate
from compartmental.blocks.expressions import total
from compartmental.core import recipe_of, system_of
from compartmental.render import lifting
from compartmental.render.condensing import Condensed
from compartmental.render.equations import mathml_rows
from compartmental.render.notation import Speller
from compartmental_plugins import Vaccination

S, R, I = cm.Compartment("S", 990), cm.Compartment("R"), cm.Compartment("I", 10, infected=True)
beta, gamma = cm.parameters(beta=0.3, gamma=0.1)
SIR = cm.Model("sir", [cm.Infection(S, I, beta * I / (S + I + R)), cm.Transition(I, R, gamma)])
AGES, C = ["young", "adult", "old"], [[3, 1, 0], [1, 2, 0.5], [0.2, 1, 1]]
FORCE = r"\beta\,S_{i}\,\sum_{j} \frac{C_{i,j}\,I_{j}}{N_{j}}"


def aged(**options):
    return SIR.stratify(cm.Strata("age", AGES, **{"mixing": C} | options))


def one_line(model, **options):
    return model.latex(**options).replace(" \\\\\n&\\quad ", "").replace(" \\\\\n&\\quad", r"\quad")


def assert_true_of(model):
    """Works the typeset equations out as a reader would, and holds them to the solver's rates."""
    blueprint = system_of(model).blueprint
    condensed = Condensed(recipe_of(model), system_of(model))
    notation, right_sides = condensed.notation, {}
    spelt = Speller(notation, blueprint.blocks)
    for left, terms, stages in condensed.equations:
        own = sorted(notation.free(left))
        for labels in notation.every(own) if getattr(left, "like", left) is not None else ():
            at = dict(zip(own, labels, strict=True))
            if not stages or at[stages[0]] in stages[1]:
                name = spelt(left, at).name
                assert name not in right_sides
                right_sides[name] = spelt(total(terms), at)
    draw = random.Random(0)
    state = {name: draw.uniform(1, 80) for name in model.compartments}
    for time in (0.5, 12):
        known = model.values | state

        def of_leaf(leaf, known=known, time=time):
            name = getattr(leaf, "name", None)
            if name in right_sides and name not in state:
                return evaluate(right_sides[name], of_leaf, {})
            return known[name] if name else time

        found = [evaluate(right_sides[name], of_leaf, {}) for name in state]
        assert found == pytest.approx(model.derivatives_at(state, time), rel=1e-9, abs=1e-10)
    return [e.left.name for e in condensed.equations if e.is_rate]


def random_model(seed):
    draw, names = random.Random(seed), edits(seed)
    model = epidemic(seed, spelling=seed)
    if seed % 4 == 1:
        model, names = immune(model), [n for n in names if n not in ("treat", "isolate")]
    if seed % 8 == 2:
        model, names = model.stratify(strains(seed, model)), ["scale a flow", "immigrate"]
    model = edited(edited(model, names[:2]).stratify(strata(seed)), names[2:])
    patches = [
        lambda m: m.scale("I->R[age1]", 1.5),
        lambda m: m.scale("S->E[age0]", cm.exp(-m["I"] / 90)),
        lambda m: m + cm.Outflow(m["E[age0]"], 0.05, name="culling"),
        lambda m: m + cm.Transition(m["S[age0]"], m["S[age1]"], 0.04, name="leaving"),
        lambda m: m.scale("beta", m.by_stratum({"age1": 0.5}, others=1)),
        lambda m: m.without("I->R[age0]"),
        lambda m: m.stratify(strata(seed + 1, "place")),
    ]
    for patch in draw.sample(patches, 2):
        model = patch(model)
    return model


@pytest.mark.parametrize("seed", range(12))
def test_the_indexed_equations_of_a_random_model_are_its_equations(seed):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", cm.ModelWarning)
        model = random_model(seed)
    assert not [name for name in assert_true_of(model) if "age0" in name]


def test_an_age_structured_model_reads_as_in_a_paper():
    ages = cm.Strata.ages(range(0, 80, 5), year=1, mixing=np.arange(256).reshape(16, 16))
    latex = one_line(SIR.stratify(ages))
    assert rf"\frac{{dS_{{i}}}}{{dt}} &= a_{{i-1}}\,S_{{i-1}} - {FORCE} - a_{{i}}\,S_{{i}}" in latex
    assert r"N_{i} &= S_{i} + I_{i} + R_{i}" in latex
    assert r"\begin{cases} 0 & i = \text{75+} \\ 0.2 & \text{otherwise} \end{cases}" in latex
    assert "16 by 16" in latex
    assert latex.count(r"\frac{d") == 3
    assert SIR.stratify(ages).latex(indexed=False).count(r"\frac{d") == 48


def test_tables_hold_the_present_values_the_right_way_round():
    moves = {("old", "young"): 0.25, ("young", "adult"): 2}
    model = aged(moves=moves, values={"gamma": [1, 2, 3]}, infectiousness=[4, 1, 1])
    latex = one_line(model.with_values({"gamma[old]": 7}))
    assert r"C_{i,j} &= \begin{pmatrix} 3 & 1 & 0 \\ 1 & 2 & 0.5 \\ 0.2 & 1 & 1 \end" in latex
    assert r"m_{i,j} &= \begin{pmatrix} 0 & 2 & 0 \\ 0 & 0 & 0 \\ 0.25 & 0 & 0 \end" in latex
    assert r"\sum_{j} m_{j,i}\,R_{j} - R_{i}\,\sum_{j} m_{i,j}" in latex
    assert r"\gamma_{i} &= \text{(}1\text{, }2\text{, }7\text{)}" in latex
    assert r"w_{i} &= \text{(}4\text{, }1\text{, }1\text{)}" in latex


def test_settings_and_their_factors_stay_apart():
    model = aged(mixing={"home": C, "school": np.diag([5, 0, 0])})
    model = model.scale_contacts("age", cm.Step("k", 10, 1, 0.2), setting="school")
    assert r"C_{\text{home},i,j} + k(t)\,C_{\text{school},i,j}" in model.latex()
    shielded = aged().scale_contacts("age", {"old": 0.5})
    assert r"c_{i}\,\beta\,S_{i}\,\sum_{j} \frac{C_{i,j}\,c_{j}\,I_{j}}{N_{j}}" in shielded.latex()
    vaccinated = model.apply(Vaccination({"old": 0.02}, start=10))
    assert len(assert_true_of(vaccinated)) == 4
    assert len(assert_true_of(shielded)) == 3


def test_stages_after_the_first_share_one_equation():
    model = aged().with_stages("I", 20)
    assert assert_true_of(model) == ["S[i]", "I[i,stage1]", "I[i,k]", "R[i]"]
    assert r"&= 20\,\gamma\,I_{i,k-1} - 20\,\gamma\,I_{i,k}" in model.latex()


def test_malaria_has_two_indices_levels_and_undivided_mosquitoes():
    latex = one_line(cm.load("immune_malaria"))
    assert latex.count(r"\frac{d") == 11
    assert r"\text{EIR}_{i,k} &= a\,\psi_{i}\,\zeta_{k}\,I_{v}" in latex
    assert r"\frac{\alpha_{i-1}\,N_{i-1,k}\,(I_{B,i-1,k} - I_{B,i,k})}{N_{i,k}}" in latex


def test_ageing_during_a_fixed_stay_is_a_sum_over_where_it_began():
    model = SIR.with_fixed_stay("I").stratify(cm.Strata.ages([0, 5, 15], mixing=C))
    assert r"\sum_{j} P_{i,j}\,\operatorname{delayed}\left(\beta\,S_{j}\," in model.latex()


def test_a_hazard_that_varies_during_a_fixed_stay_has_a_clock_in_each_stratum():
    model = (SIR + cm.Outflow(I, cm.Step("x", 3, 1, 2))).with_fixed_stay("I")
    latex = model.stratify(cm.Strata("age", AGES)).latex()
    assert r"\frac{d\text{hazard in I}_{i}}{dt} &= x(t) \\" in latex


def test_what_does_not_fit_is_written_out_and_the_rest_is_not():
    model = SIR.stratify(cm.Strata("age", AGES)).stratify(
        cm.Strata("risk", list("bc")), only="R[old]"
    )
    names = assert_true_of(model)
    assert "R[old,c]" in names
    assert "R[young]" in names


def test_a_wrong_pattern_is_never_printed(monkeypatch):
    """Here the matrix is transposed on purpose, and only the check can tell."""
    monkeypatch.setattr(lifting.Lifter, "_table", _transposing(lifting.Lifter._table))
    names = assert_true_of(aged())
    assert names == [*(f"{name}[{age}]" for name in "SI" for age in AGES), "R[i]"]


def _transposing(table):
    def wrong(*args):
        found = table(*args)
        return type(found)(found.stem, found.subscripts[::-1])

    return wrong


def test_no_index_or_table_looks_like_a_name_or_a_label_of_the_model():
    model = SIR.rename(R="C", gamma="j").stratify(cm.Strata("age", ["i", "k", "l-1"], mixing=C))
    assert r"\sum_{n} \frac{M_{m,n}\,I_{n}}{N_{n}}" in model.latex()
    twins = SIR.rename(S="Sh", R="S_h").stratify(cm.Strata("age", AGES)).latex()
    assert r"\frac{d\text{Sh}_{i}}{dt}" in twins
    assert r"\frac{d\text{S\_h}_{i}}{dt}" in twins


def test_labels_stay_text():
    model = SIR.stratify(cm.Strata("<b>$", [r"\x&", "<i>", "%"], mixing={"a}<": C}))
    latex = model.latex()
    for text in (r"\textbackslash{}x\&", r"\text{\%}", r"\textless{}b\textgreater{}\$", r"a\}"):
        assert text in latex
    rows = mathml_rows(system_of(model), recipe_of(model), model.values, 99)
    page = ElementTree.fromstring(f"<p>{''.join(a + ''.join(b) for a, b in rows)}</p>")
    assert all(node.tag.startswith("m") for node in list(page.iter())[1:])
    assert "<i>" in page.itertext()


def test_a_page_says_how_many_equations_it_leaves_out():
    rows = mathml_rows(system_of(aged()), None, {}, 4)
    assert len(rows) == 5
    assert "5 more equations" in rows[-1][1][0]
