"""Delays, fixed stays and timed events as we write them, with our notes and without."""

import re

import numpy as np
import pytest
from support import I, R, S, beta, error, gamma, model_of, sir, states
from test_sbml import assert_valid, by_roadrunner

import compartmental as cm
from compartmental.blocks.events import TriggeredEvent

X, Y = cm.Compartment("X", 1), cm.Compartment("Y")
E, F, D = cm.Compartment("E", 20, infected=True), cm.Compartment("F", 5), cm.Compartment("D")
wait = cm.Parameter("wait", 2.5)
SEASON = cm.Seasonal("season", 0.1, 0.5, 7)
TIMES = np.linspace(0, 13.3, 24)


def seir(death=0.05, *more):
    flows = [
        cm.Infection(S, E, beta * I / 1000),
        cm.Transition(E, I, 1 / wait),
        cm.Transition(I, R, gamma),
        cm.Transition(E, D, death),
    ]
    return model_of(*flows, *more)


def fixed(model, **settings):
    return model.with_fixed_stay("E", exits="E->I", **settings)


def ages(**settings):
    return cm.Strata("age", ["young", "old"], shares=[0.7, 0.3], **settings)


EVENTS = {
    "every": lambda: sir(cm.Event("jab", at=[0, 1.5], every=wait, set={S: S * 0.9})),
    "every, from before the start": lambda: sir(cm.Event("e", at=-7, every=3, set={I: I + 5})),
    "a delay longer than the period": lambda: sir(
        cm.Event("e", at=1, every=2, delay=wait, set={I: I + S / 100})
    ),
    "priorities": lambda: sir(
        cm.Event("last", at=2, set={I: I + 100}),
        TriggeredEvent.like(cm.Event("second", at=2, set={I: 2 * I}), False, True, -wait),
        TriggeredEvent.like(cm.Event("first", at=1, delay=1, set={I: I + 7}), False, True, I),
    ),
    "a delay after a condition": lambda: sir(
        cm.Event("lockdown", when=I > 20, delay=wait, set={beta: beta / 3}),
        cm.Event("e", at=3, delay=1.25, set={I: I / 2}),
    ),
}
DELAYS = {
    "a state": lambda: model_of(cm.Inflow(X, 0.8 * X * (1 - cm.delayed(X, wait)))),
    "time": lambda: model_of(cm.Inflow(Y, cm.delayed(SEASON * X + cm.t, wait)), cm.Outflow(X, 0.1)),
    "before=": lambda: model_of(
        cm.Inflow(Y, cm.delayed(cm.delayed(X, 1, before=3 * wait), 2)), cm.Outflow(X, 0.1)
    ),
    "a stay": lambda: fixed(seir(0.05, cm.Tally("cases", "E->I", share=0.5))),
    "a spread stay": lambda: fixed(seir(), spread=True),
    "a hazard that varies": lambda: fixed(seir(SEASON)),
    "a spread stay with a hazard that varies": lambda: fixed(seir(SEASON), spread=True),
    "two stays in a row": lambda: fixed(seir()).with_fixed_stay("I"),
    "events in a stay": lambda: fixed(
        seir(
            0.05,
            cm.Event("cull", at=[0, 1.2], every=6, set={E: E / 2}),
            cm.Event("visit", at=[0.7, 1.2], set={E: E + S / 50, S: S * 0.98}),
            cm.Event("cure", when=I > 27, set={E: 0}),
        )
    ),
    "a share of everyone enters a stay": lambda: fixed(
        seir(0.05, cm.Event("visit", at=1.2, set={E: E + (S + E + I) / 50}))
    ),
    "moves in a stay": lambda: fixed(seir()).stratify(
        ages(moves={("young", "old"): 0.2}, movers=[S, E, I, R])
    ),
}


def stripped(path):
    """The file as any other tool sees it, and our name for each species."""
    text = re.sub(r"<annotation>.*?</annotation>", "", path.read_text("utf-8"), flags=re.DOTALL)
    (other := path.with_name("plain.xml")).write_text(text, "utf-8")
    return other, {name: id for id, name in re.findall(r'<species id="(\w+)" name="(.*?)"', text)}


@pytest.mark.filterwarnings("ignore:The run starts at t = 0, after")
@pytest.mark.parametrize("name", EVENTS)
def test_another_tool_runs_repeated_and_delayed_events_as_we_do(name, tmp_path):
    model = EVENTS[name]()
    path = model.to_sbml(tmp_path / "m.xml")
    assert_valid(path)
    expected = model.simulate(times=TIMES, engine="scipy").states.T
    assert error(by_roadrunner(path, TIMES)[1], expected) < 1e-5
    assert cm.read_sbml(path).events == model.events


@pytest.mark.filterwarnings("ignore::compartmental.DataWarning")
@pytest.mark.parametrize("name", DELAYS)
def test_the_core_of_the_file_gives_the_same_numbers(name, tmp_path):
    model = DELAYS[name]()
    assert_valid(path := model.to_sbml(tmp_path / "m.xml"))
    plain, ids = stripped(path)
    run = cm.read_sbml(plain).simulate(times=TIMES, engine="scipy")
    got = states(run, [ids[name] for name in model.compartments])
    assert error(got, model.simulate(times=TIMES, engine="scipy").states.T) < 1e-5


@pytest.mark.parametrize("name", [*EVENTS, *DELAYS])
def test_a_stored_model_takes_later_edits_as_the_original_does(name, tmp_path):
    model = (EVENTS | DELAYS)[name]()
    stored = cm.read_sbml(model.to_sbml(tmp_path / "m.xml"))
    place = cm.Strata("place", ["here", "there"], shares=[0.9, 0.1])
    assert not model.diff(stored)
    assert not model.stratify(place).diff(stored.stratify(place))


def test_a_period_or_a_priority_that_another_tool_changed_counts(tmp_path):
    events = cm.Event("add", at=1, every=3, set={X: X + 1}), cm.Event("e", at=1, set={X: 10 * X})
    path = model_of(cm.Outflow(X, 0), *events).to_sbml(tmp_path / "m.xml")
    text = path.read_text("utf-8")

    def final(old, new):
        path.write_text(text.replace(old, new), "utf-8")
        return cm.read_sbml(path).simulate(9.5)["X"][-1]

    assert final("", "") == 22
    assert final("<cn>3.0</cn>", "<cn>2.0</cn>") == 24
    assert final("<cn>2.0</cn>", "<cn>0.5</cn>") == 13


def test_writing_warns_where_a_cohort_changes_its_own_effect(tmp_path):
    model = seir(0.05, cm.Inflow(Y, cm.flux("E->I") * (1 - Y / 100)))
    with pytest.warns(cm.DataWarning, match="change 'Y' by an amount that changes"):
        path = fixed(model).to_sbml(tmp_path / "m.xml")
    assert cm.read_sbml(path) == fixed(model)


@pytest.mark.parametrize(
    ("edit", "turns"),
    [
        (lambda count, parse: None, 5),
        (lambda count, parse: count.getEventAssignment(0).setMath(parse("v_turns + 2")), 3),
        (lambda count, parse: count.getTrigger().setMath(parse("false")), 1),
        (lambda count, parse: count.removeFromParentAndDelete(), 1),
    ],
    ids=["none", "assignment", "trigger", "deleted"],
)
def test_an_edit_to_the_count_of_turns_is_honoured(edit, turns, tmp_path):
    libsbml, path = pytest.importorskip("libsbml"), tmp_path / "model.xml"
    model_of(cm.Outflow(Y, 0), cm.Event("v", at=5, every=20, set={Y: Y + 1})).to_sbml(path)
    document = libsbml.readSBML(str(path))
    edit(document.getModel().getEvent("count"), libsbml.parseL3Formula)
    libsbml.writeSBMLToFile(document, str(path))
    assert cm.read_sbml(path).simulate(100, engine="scipy")["Y"][-1] == turns


def test_an_edit_to_the_start_of_a_spread_stay_is_noticed(tmp_path):
    libsbml, path = pytest.importorskip("libsbml"), tmp_path / "model.xml"
    fixed(seir(), spread=True).to_sbml(path)
    document = libsbml.readSBML(str(path))
    document.getModel().getInitialAssignment("at_start").setMath(libsbml.parseL3Formula("1"))
    libsbml.writeSBMLToFile(document, str(path))
    with pytest.warns(cm.DataWarning, match="has been edited"):
        cm.read_sbml(path)
