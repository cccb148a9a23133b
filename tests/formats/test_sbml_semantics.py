"""The corners of the specification, against closed forms: delays, rateOf, events and submodels."""

import numpy as np
import pytest
from sbml_text import (
    balance,
    definition,
    document,
    event,
    function,
    initially,
    output,
    parameter,
    rate,
    reaction,
    replaces,
    rule,
    space,
    species,
    submodel,
    tag,
)

import compartmental as cm

T = np.array([0, 0.3, 0.9, 1.2, 1.9, 2.4, 3.3, 4.6])
CLOCK = parameter("x", 2), rate("x", 1)  # x = 2 + t
GROWING = space(size=2, constant=False), rate("c", 1)  # c = 2 + t


def constant(name, value, *children):
    return parameter(name, value, *children, constant=True)


def since(lag):
    return np.maximum(T - lag, 0)


def inner(*parts, **attributes):
    return {"definitions": [definition("m", *parts, **attributes)]}


@pytest.fixture
def read(tmp_path):
    def read(text):
        (path := tmp_path / "m.xml").write_text(text, "utf-8")
        return cm.read_sbml(path)

    return read


DELAYS = {
    "a state": ([CLOCK, output("y", "delay(x, 1)")], 2 + since(1)),
    "time runs on before the start": (
        [CLOCK, output("z", "x * time"), output("y", "delay(z, 1)")],
        (2 + since(1)) * (T - 1),
    ),
    "an initial assignment holds before the start": (
        [parameter("x"), initially("x", "sin(time)"), rate("x", 2), output("y", "delay(x, 1)")],
        np.where(T < 1, np.sin(T - 1), 2 * (T - 1)),
    ),
    "also that of a constant": (
        [constant("k", None), initially("k", "3 + time"), output("y", "delay(k, 1)")],
        3 + np.minimum(T - 1, 0),
    ),
    "in an initial assignment": (
        [output("z", "time^2"), parameter("y"), initially("y", "delay(z, 3)")],
        9 + 0 * T,
    ),
    "nested": ([CLOCK, output("y", "delay(x + delay(x, 0.5), 1)")], 4 + since(1) + since(1.5)),
    "inside a function": (
        [CLOCK, function("f", "a, d, a - delay(a, d)"), output("y", "f(f(x, 1), 0.5)")],
        T - since(1) - since(0.5) + since(1.5),
    ),
    "by a rule": ([CLOCK, output("d", "2 / 4"), output("y", "delay(x, d)")], 2 + since(0.5)),
    "by nothing": ([CLOCK, output("y", "delay(x, 0)")], 2 + T),
    "by a varying time, of no state": (
        [CLOCK, output("z", "time^2"), output("y", "delay(z, x / 2)")],
        (T / 2 - 1) ** 2,
    ),
    "a concentration": (
        [GROWING, species("S", 6), output("y", "delay(S, 1)")],
        6 / (2 + since(1)),
    ),
    "a stated concentration holds while its compartment grows before the start": (
        [
            space(constant=False),
            rule("c", "2 + time"),
            species("S", initialConcentration=3),
            output("y", "delay(S, 1)"),
        ],
        6 / (2 + since(1)),
    ),
    "a reaction": (
        [
            space(),
            species("S", 1),
            reaction("J", "S", None, "k * S", k=0.5),
            output("y", "delay(J, 1)"),
        ],
        0.5 * np.exp(-since(1) / 2),
    ),
    "what events set, at the start too": (
        [
            parameter("p", 1),
            event("true", at_start=True, p=2),
            event("time >= 1", p=5),
            output("y", "delay(p, 1)"),
        ],
        np.select([T < 1, T < 2], [1, 2], 5),
    ),
    "in a trigger": (
        [CLOCK, parameter("y", 0), event("delay(x, 1) > 3", y="time")],
        2.0 * (T > 2),
    ),
    "in a trigger, of what events set": (
        [
            [parameter("p", 0), parameter("y", 0)],
            [event("time > 1", p=1), event("delay(p, 1.25) > 0.5", y="time")],
        ],
        2.25 * (T > 2.25),
    ),
    "in a priority": (
        [
            CLOCK,
            parameter("y", 0),
            event("time > 1", priority="delay(x, 0.5)", early=False, y="10 * y + 1"),
            event("time > 1", priority=2.75, early=False, y="10 * y + 2"),
        ],
        21.0 * (T > 1),
    ),
    "that an event changes": (
        [CLOCK, parameter("d", 0.5), event("time > 2", d=1.5), output("y", "delay(x, d)")],
        2 + since(np.where(T > 2, 1.5, 0.5)),
    ),
    "in an event's value and delay": (
        [
            CLOCK,
            parameter("y", 0),
            event("time > 1.5", delay="delay(x, 1) - 2", y="delay(x, 0.25)"),
        ],
        3.25 * (T > 2),
    ),
}
RATES = {
    "a concentration in a growing compartment": (
        [GROWING, species("S", 6), reaction("J", None, "S", 1), output("y", "rateOf(S)")],
        -4 / (2 + T) ** 2,
    ),
    "with a conversion factor, through a function": (
        [
            space(size=2),
            constant("f", 3),
            species("S", 6, conversionFactor="f"),
            reaction("J", "S", None, "time / 10"),
            function("g", "a, rateOf(a)"),
            output("y", "g(S)"),
        ],
        -0.15 * T,
    ),
    "a local parameter hides a global one": (
        [CLOCK, space(), species("y", 0), reaction("J", None, "y", "1 + rateOf(x)", x=7)],
        T,
    ),
    "in an initial assignment": (
        [parameter("x", 2), rate("x", "-x"), constant("y", None), initially("y", "rateOf(x)")],
        -2 + 0 * T,
    ),
    "a rate rule for a concentration in a growing compartment": (
        [GROWING, species("y", 6), rate("y", 2)],
        (3 + 2 * T) * (2 + T),
    ),
    "a rate rule for a concentration whose compartment jumps": (
        [space(constant=False), species("y", 6), rate("y", 2), event("time > 1", c=3)],
        6 + 2 * T + 4 * since(1),
    ),
}
ALGEBRAIC = {
    "one after another": (
        [CLOCK, parameter("y"), parameter("z"), balance("x * (y - z) / 2 - 1"), balance("x - z")],
        2 + T + 2 / (2 + T),
    ),
    "a concentration": ([space(size=2), species("y", 0), CLOCK, balance("y - x")], 4 + 2 * T),
}
EVENTS = {
    "values from the trigger's time": (
        [CLOCK, parameter("y", 0), event("x > 3", delay=1, y="x")],
        3.0 * (T > 2),
    ),
    "values from the time of acting": (
        [CLOCK, parameter("y", 0), event("x > 3", delay="x - 2", early=False, y="x")],
        4.0 * (T > 2),
    ),
    "a delay that uses a rule and a reaction": (
        [
            [CLOCK, space(), species("S", 0), parameter("y", 0)],
            [output("d", "x / 6"), reaction("J", None, "S", "k * time", k=0.5)],
            event("time >= 1", delay="d + J", priority="J", early=False, y="time"),
        ],
        2.0 * (T > 2),
    ),
    "undone while it waits": (
        [CLOCK, parameter("y", 0), event("x > 3 && x < 3.5", delay=1, persistent=False, y=1)],
        0 * T,
    ),
    "set off again while it waits": (
        [parameter("y", 0), event("sin(2 * pi * time) > 0.5", delay=2.5, early=False, y="y + 1")],
        np.ceil(since(2.5 + 1 / 12)),
    ),
    "a concentration fills the compartment as it then is": (
        [GROWING, species("y", 0), event("time > 1", delay=1, y=5)],
        20.0 * (T > 2),
    ),
    "priorities are worked out anew after each event": (
        [
            parameter("y", 0),
            event("time > 1", priority=2, early=False, y="10 * y + 1"),
            event("time > 1", priority="3 * y", early=False, y="10 * y + 2"),
            event("time > 1", priority=4, early=False, y="10 * y + 3"),
            event("y > 30", priority=7, early=False, y="10 * y + 4"),
        ],
        3241.0 * (T > 1),
    ),
    "a delayed event meets a prompt one": (
        [
            parameter("y", 0),
            event("time >= 1", delay=1, priority=1, early=False, y="10 * y + 1"),
            event("time >= 2", priority=2, early=False, y="10 * y + 2"),
        ],
        21.0 * (T > 2),
    ),
    "two delayed events meet": (
        [
            parameter("y", 0),
            event("time > 1", delay=1, priority=1, early=False, y="10 * y + 1"),
            event("time > 0.5", delay=1.5, priority=2, early=False, y="10 * y + 2"),
        ],
        21.0 * (T > 2),
    ),
    "a delayed event meets one just after that time": (
        [
            parameter("y", 0),
            event("time > 1", delay=1, priority=1, early=False, y="10 * y + 1"),
            event("time > 2", priority=2, early=False, y="10 * y + 2"),
        ],
        21.0 * (T > 2),
    ),
}
SUBMODELS = {
    "time and extent are converted": (
        document(
            constant("slow", 2),
            constant("many", 10),
            space(),
            species("y", 0, replaces("A", "S")),
            submodel("A", "m", time="slow", extent="many"),
            **inner(space(), species("S", 0), reaction("J", None, "S", "many * time", many=3)),
        ),
        3.75 * T**2,
    ),
    "so are delays": (
        document(
            constant("slow", 2),
            parameter("y", None, replaces("A", "z")),
            submodel("A", "m", time="slow"),
            **inner(CLOCK, output("z", "delay(x, 1)"), event("time > 1", delay=0.1, x="x + 5")),
        ),
        2 + since(2) / 2 + 4.9 * (T > 4.2),
    ),
    "priorities are kept": (
        document(
            parameter("y", 1, replaces("A", "x")),
            submodel("A", "m"),
            **inner(
                parameter("x", 1),
                event("time > 2", priority=1, early=False, x="x + 1"),
                event("time > 2", priority=2, early=False, x="3 * x"),
            ),
        ),
        1 + 3 * (T > 2),
    ),
    "a replaced value is converted, with its rate": (
        document(
            constant("f", 10),
            parameter("big", 30, replaces("A", "x", "f")),
            parameter("y", None, replaces("A", "z")),
            submodel("A", "m"),
            **inner(CLOCK, output("z", "x + 100 * rateOf(x)")),
        ),
        103 + T,
    ),
}
CORNERS = {
    f"{feature}: {name}": (document(*parts), expected)
    for feature, cases in {
        "delay": DELAYS,
        "rateOf": RATES,
        "algebraic": ALGEBRAIC,
        "event": EVENTS,
    }.items()
    for name, (parts, expected) in cases.items()
} | SUBMODELS


@pytest.mark.parametrize("name", CORNERS)
def test_a_corner_of_the_specification_is_read_and_stored(name, read, tmp_path):
    text, expected = CORNERS[name]
    model = cm.read_sbml(read(text).to_sbml(tmp_path / "again.xml"))
    assert model.simulate(times=T, engine="scipy")["y"] == pytest.approx(expected, abs=1e-6)


def test_equal_priorities_act_in_a_random_order(read):
    rivals = [
        event(
            "time >= turn", priority=1, persistent=False, turn="turn + 1", **{name: f"{name} + 1"}
        )
        for name in "AB"
    ]
    with pytest.warns(cm.DataWarning, match="equal priorities"):
        model = read(
            document(parameter("turn", 1), space(), species("A", 0), species("B", 0), rivals)
        )
    run = model.simulate(100.5)
    assert run["A"][-1] + run["B"][-1] == 100
    assert abs(run["A"][-1] - 50) < 15  # three standard deviations
    assert np.abs(run["A"] - run["B"]).max() > 2
    wins = model.sample(400, until=4.5, seed=1)["A"][:, -1]
    assert (wins.mean(), wins.var()) == pytest.approx((2, 1), abs=0.2)


EXTERNAL = tag(
    "comp:listOfExternalModelDefinitions",
    tag("comp:externalModelDefinition", comp_id="other", comp_source="other.xml"),
)
REFUSED = {
    "external model definition": document(submodel("A", "other"), **inner(CLOCK)).replace(
        "</sbml>", f"{EXTERNAL}</sbml>"
    ),
    "contains itself": document(submodel("A", "m"), **inner(submodel("B", "m"))),
    "no such SId in the model: 'w'": document(
        constant("k", 1, replaces("A", "w")), submodel("A", "m"), **inner(CLOCK)
    ),
    "more than 10 MB": document(
        submodel("A", "m25"),
        definitions=[
            definition("m0", CLOCK),
            *[definition(f"m{n + 1}", [submodel(x, f"m{n}") for x in "AB"]) for n in range(25)],
        ],
    ),
    "time conversion factor": document(
        constant("k", 2), submodel("A", "m", time="k"), **inner(CLOCK, output("y", "rateOf(x)"))
    ),
    "replaces several": document(
        constant("f", 2),
        constant("k", 1, replaces("A", "a") + replaces("A", "b", "f")),
        submodel("A", "m"),
        **inner(constant("a", 1), constant("b", 1)),
    ).replace("</comp:listOfReplacedElements><comp:listOfReplacedElements >", ""),
    "conversion factor for a whole model": document(
        submodel("A", "m"), **inner(constant("k", 2), conversionFactor="k")
    ),
    "delay that varies": document(CLOCK, output("y", "delay(x, time / 2)")),
    "negative delay": document(CLOCK, output("y", "delay(x, -1)")),
    "delay, -1.0, must not be negative": document(CLOCK, event("time > 1", delay=-1, x=0)),
    "delay of a rateOf": document(CLOCK, output("y", "delay(rateOf(x), 1)")),
    "rateOf for 'z'": document(output("z", "time"), output("y", "rateOf(z)")),
    "in terms of itself": document(parameter("x", 1), rate("x", "rateOf(x)")),
    "'y' is defined in terms of itself": document(output("y", "1 + delay(y, 1)")),
    "not linear in 'y'": document(parameter("y", 1), balance("y * y - 2")),
    "exactly one variable": document(parameter("y", 1), parameter("z", 1), balance("y - z")),
    "works out a concentration": document(
        GROWING, species("S", 1), event("time > 1", delay=1, S="2 * S")
    ),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_simulated_rightly_is_refused_by_name(message, read):
    with pytest.raises((cm.ModelError, cm.DataError), match=message):
        read(REFUSED[message])
