import pickle
import re

import attrs
import libsbml
import numpy as np
import pytest
import sbml_suite
from hypothesis import given
from support import (
    PAPERS,
    ROOT,
    I,
    N,
    S,
    awkward_model,
    beta,
    command,
    error,
    flow_graphs,
    model_of,
    shared,
    sir,
    states,
)

import compartmental as cm
from compartmental_plugins import BedNets, MassDrugAdministration

X = cm.Compartment("X")
BIOMODELS = [249, 708, 715, 726, 922, 949, 950, 955, 957, 963, 964, 976, 1045]
STORED = ROOT / "tests" / "stored" / "format_1.xml"


def furnished():
    """One of everything that a stored model can hold. format_1.xml was made from it."""
    people = {"population": "humans", "unit": "people"}
    size = cm.Parameter("size", 1000, typical=(100, 1e4), unit="people", description="everyone")
    S, I = (
        cm.Compartment("S", size - 10, **people),
        cm.Compartment("I", 10, infected=True, **people),
    )
    R, W = cm.Compartment("R", **people), cm.Compartment("in water", description='"<&>" ü\n')
    p, rate = cm.Parameter("p", 1 / 3, bounds=(0, 1)), cm.Parameter("lambda", 0.3)
    N = cm.Observable("N", S + I + R, unit="people")
    return cm.Model(
        "one of everything",
        [
            cm.Infection(S, I, cm.Seasonal("β", rate, 0.2, 30) * I / N, description="contact"),
            cm.Branch(I, {R: p, S: 1 - p}, cm.Parameter("gamma", rate / 3)),
            cm.Transition(R, S, cm.Piecewise("waning", [10, 20], [0, 0.01, p / 10])),
            cm.Production(I, W, cm.Interpolated("shedding", [0, 50, 100], [1, 3, 2])),
            cm.Inflow(W, cm.Pulse("spill", 5, 0.01, 1e3, every=25)),
            cm.Outflow(W, cm.Ramp("cleaning", 30, 40, 0.1, 1e-7)),
            cm.Flow({}, {cm.Compartment("T", -1, signed=True): 1}, cm.sin(cm.t)),
            cm.Event("jab", at=[15, 45], set={S: S / 2, R: R + S / 2}),
            cm.Event("alarm", when=I > 60, set={rate: rate / 2}, description="a lockdown"),
            cm.Conserved("people", [S, I, R]),
        ],
        horizon=100,
        time_unit="days",
        description="about",
        source="none",
        notes=["chosen"],
        layout=cm.Layout(positions={S: (0, 0), I: (1, 0)}, deaths=False),
    )


def assert_valid(path):
    document = libsbml.readSBML(str(path))
    document.checkConsistency()
    problems = map(document.getError, range(document.getNumErrors()))
    assert [problem.getMessage() for problem in problems if problem.getSeverity() > 1] == []
    assert (document.getLevel(), document.getVersion()) == (3, 2)


def by_roadrunner(path, times):
    """The amount of each species, by its name in the file, or else its id."""
    roadrunner = pytest.importorskip("roadrunner")
    runner = roadrunner.RoadRunner(str(path))
    runner.integrator.relative_tolerance, runner.integrator.absolute_tolerance = 1e-11, 1e-14
    runner.integrator.maximum_num_steps = 10**6
    document = libsbml.readSBML(str(path))
    species = list(document.getModel().getListOfSpecies())
    result = runner.simulate(0, times[-1], len(times), [each.getId() for each in species])
    return [each.getId() for each in species], np.array(result).T


@pytest.mark.filterwarnings("ignore::compartmental.RunWarning")
@pytest.mark.parametrize(
    "row", sbml_suite.cases("semantic") or [None], ids=lambda row: row and row["case"]
)
def test_the_semantic_suite(row, engine):
    shared("sbml")
    if "RandomEventExecution" in row["tags"]:
        pytest.skip("its 10,000 events take minutes: run tests/sbml_suite.py")
    outcome = sbml_suite.outcome(row, engine)
    left_out = "FastReaction" in row["tags"] or "ExternalModelDefinition" in row["components"]
    assert outcome.startswith("refused" if left_out else "passed")


@pytest.mark.filterwarnings("ignore::compartmental.RunWarning")
@pytest.mark.parametrize("number", BIOMODELS)
def test_biomodels_agree_with_libroadrunner(number, engine):
    path, times = shared(f"sbml/biomodels/BIOMD{number:010}.xml"), np.linspace(0, 100.1, 38)
    names, expected = by_roadrunner(path, times)
    assert (
        error(states(cm.read_sbml(path).simulate(times=times, engine=engine), names), expected)
        < 1e-5
    )


def test_an_imported_model_is_an_ordinary_one(tmp_path):
    model = cm.read_sbml(shared("sbml/biomodels/BIOMD0000000949.xml"))
    infected = [
        "Exposed_Human",
        "Infected_Human",
        "Recovered",
        "Exposed_Mosquito",
        "Infected_Mosquito",
    ]
    assert model.r0(infected=infected) == pytest.approx(1.12666, abs=5e-6)
    halved = model.scale(["Human_Infection", "Mosquito_infection"], 0.5)
    assert halved.r0(infected=infected) == pytest.approx(1.12666 / 2, abs=5e-6)
    assert model.check().positivity.verdict == "proved"
    assert "Infected_Mosquito" in model.report(tmp_path / "a.html", until=10).read_text("utf-8")


EXPORTS = {
    **{name: lambda name=name: cm.load(name) for name in PAPERS},
    "one of everything": furnished,
    "awkward names": awkward_model,
    "brief pulse": lambda: cm.Model(
        "m", [cm.Inflow(X, cm.Pulse("dose", 500, 0.01, 100))], horizon=1000
    ),
    "interventions": lambda: cm.load("seirs_sei").apply(
        BedNets(0.5, start=9, end=9.5), MassDrugAdministration(0.5, [3, 9.2])
    ),
    "strata": lambda: (
        sir(horizon=50)
        .stratify(cm.Strata("age", range(13), mixing=np.eye(13) + 1, shares=np.arange(13) / 78))
        .stratify(cm.Strata("sex", ["f", "m"]))
    ),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_what_we_write_is_valid_runs_elsewhere_and_reads_back(name, tmp_path):
    model = EXPORTS[name]()
    path = model.to_sbml(tmp_path / "model.xml")
    assert_valid(path)
    run = model.simulate(points=38 if name != "sporogony" else 2801)
    assert error(by_roadrunner(path, run.t)[1], run.states.T) < 1e-5
    back = cm.read_sbml(path)
    assert list(back.blocks) == list(model.blocks)
    assert (back.values, back.initial) == (model.values, model.initial)
    assert error(back.simulate(times=run.t).states.T, run.states.T) < 1e-6
    assert not model.diff(back) or name in ("strata", "interventions", "transmission_blocking")
    assert (back.layout, back.notes, back.horizon) == (model.layout, model.notes, model.horizon)


@given(flow_graphs())
def test_any_model_reads_back_with_the_same_equations(tmp_path_factory, model):
    back = cm.read_sbml(model.to_sbml(tmp_path_factory.getbasetemp() / "random.xml"))
    assert back.derivatives_at(time=1) == pytest.approx(
        model.derivatives_at(time=1), rel=1e-13, abs=1e-13
    )
    assert [type(flow) for flow in back.flows.values()] == [
        type(flow) for flow in model.flows.values()
    ]


def test_a_file_stored_in_format_one_opens_whole():
    stored, original = cm.read_sbml(STORED), furnished()
    assert not original.diff(stored)
    assert list(stored.blocks) == list(original.blocks)
    assert (stored.name, stored.layout, stored.source) == (original.name, original.layout, "none")
    assert stored.simulate().states == pytest.approx(original.simulate().states, rel=1e-6)
    assert pickle.loads(pickle.dumps(stored)) == stored


def test_a_users_own_blocks_are_stored_by_what_they_do(tmp_path):
    @attrs.frozen
    class Saw(cm.Forcing):
        period: cm.Value

        def expression(self, t):
            return t % self.period

    class Leak(cm.Infection):
        pass

    model = model_of(Leak(S, I, Saw("saw", beta) * I / N), cm.Outflow(I, 1))
    back = cm.read_sbml(model.to_sbml(tmp_path / "a.xml"))
    assert back["S->I"].infects
    assert back.simulate(2)["I"] == pytest.approx(model.simulate(2)["I"])


def edited(tmp_path, old, new, encoding="utf-8"):
    text = STORED.read_text("utf-8")
    assert re.search(old, text, re.DOTALL)
    (path := tmp_path / "edited.xml").write_text(
        re.sub(old, new, text, count=1, flags=re.DOTALL), encoding
    )
    return path


def test_edits_made_elsewhere_are_honoured(tmp_path):
    assert cm.read_sbml(edited(tmp_path, 'value="1000.0"', 'value="500"')).initial["S"] == 490
    stronger = cm.read_sbml(edited(tmp_path, "<cn>0.2</cn>", "<cn>0.4</cn>"))
    assert stronger.simulate()["β"][0] == pytest.approx(0.3 * 1.4)
    assert cm.read_sbml(edited(tmp_path, "UTF-8", "UTF-16", "utf-16")) == cm.read_sbml(STORED)


def doubling_functions():
    def function(at):
        call = f"<apply><ci>f{at - 1}</ci><ci>x</ci></apply>" if at else "<ci>x</ci>"
        body = f"<lambda><bvar><ci>x</ci></bvar><apply><plus/>{call}{call}</apply></lambda>"
        space = "http://www.w3.org/1998/Math/MathML"
        math = f'<math xmlns="{space}">{body}</math>'
        return f'<functionDefinition id="f{at}">{math}</functionDefinition>'

    functions = "".join(map(function, range(60)))
    return f"<listOfFunctionDefinitions>{functions}</listOfFunctionDefinitions>"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<listOfRules.*", "", "cut short"),
        (".*", "", "not well-formed"),
        (".*", "<html/>", "not SBML"),
        ("</model>", "</modle>", "not well-formed.*line"),
        ("<sbml", '<!DOCTYPE sbml [<!ENTITY x SYSTEM "other.txt">]><sbml', "DOCTYPE"),
        ("<cn>0.2</cn>", "<apply><minus/>" * 50_000 + "<cn>1</cn>" + "</apply>" * 50_000, "nested"),
        ("<cn>0.2</cn>", "<apply><plus/>" + "<cn>1</cn>" * 200_000 + "</apply>", "operands"),
        ("<cn>0.2</cn>", "<ci>nobody</ci>", "'nobody', which it does not define"),
        ("<ci>size</ci>", "<ci>S</ci>", "in terms of itself"),
        (
            "(<listOfCompartments.*?)<cn>0.2</cn>",
            doubling_functions() + r"\1<apply><ci>f59</ci><cn>1</cn></apply>",
            "parts",
        ),
        ('"version": 1', '"version": 3', "later release"),
        ('"version": 1', '"version": ', "damaged"),
        ('"kind": "Infection"', '"kind": "Other"', "damaged"),
        ('initialAmount="10.0"', 'initialAmount="ten"', "not valid SBML"),
    ],
    ids=range(14),
)
def test_a_bad_file_gets_a_clear_error(old, new, message, tmp_path):
    with pytest.raises(cm.CompartmentalError, match=message):
        cm.read_sbml(edited(tmp_path, old, new))


def test_the_command_line_takes_an_sbml_file():
    assert "Positivity: proved" in command("check", STORED).stdout
    assert command("run", "absent.xml").returncode == 2


def test_an_initial_value_follows_a_derived_parameter_that_an_event_moves(tmp_path):
    Y = cm.Compartment("Y", 100 * cm.Parameter("d", 2 * beta))
    model = model_of(cm.Outflow(Y, 0.01), cm.Event("e", at=10, set={beta: 0.5}))
    back = cm.read_sbml(model.to_sbml(tmp_path / "m.xml"))
    assert back.with_values(beta=0.01).initial == {"Y": 2}


def test_another_solver_sees_a_short_pulse_in_a_trigger(tmp_path):
    roadrunner = pytest.importorskip("roadrunner")
    model = model_of(
        cm.Outflow(X, 0),
        cm.Event("e", when=cm.Pulse("p", 15, 0.5, 1, every=30) > 0, set={X: X + 1}),
    )
    runner = roadrunner.RoadRunner(str(model.to_sbml(tmp_path / "m.xml")))
    assert runner.simulate(0, 100, 11, ["X"])[-1, 0] == 3
