"""Events that an intervention adds, and its start and end."""

import attrs
import pytest

import compartmental as cm
from compartmental_plugins import MassDrugAdministration

SIR = cm.load("sir").with_values(beta=0)
S, I, R = (SIR[name] for name in "SIR")


@attrs.frozen
class Adding(cm.Intervention):
    blocks: object

    def apply(self, model):
        return model + self.blocks(self)


def moving(share, name="round", **timing):
    return cm.Event(name, set={S: S - share * S, R: R + share * S}, **timing)


def with_a_flow(own, **timing):
    return [cm.Outflow(I, own.active), moving(0.3, **timing)]


@pytest.mark.parametrize(
    ("blocks", "side"),
    [
        (lambda x: moving(0.3, at=x.start, every=30), "after its end"),
        (lambda x: moving(0.3, at=[x.start, x.start + 70]), "after its end"),
        (lambda x: moving(0.3, when=(cm.t > x.start) & (I < 1)), "after its end"),
        (lambda x: with_a_flow(x, at=x.start, every=30), "after its end"),
        (lambda x: with_a_flow(x, at=[5, 20]), "before its start"),
        (lambda x: moving(0.3, when=(cm.t < x.end) & (I < 9)), "before its start"),
    ],
)
def test_an_event_that_acts_outside_the_window_is_pointed_out(blocks, side):
    with pytest.warns(cm.ModelWarning, match=f"'round', which can act {side}.*self.active"):
        SIR.apply(Adding(blocks, start=10, end=60))


def switched(own):
    on = cm.Parameter("on", 0)
    edges = [cm.Event(f"to {x}", at=at, set={on: x}) for x, at in enumerate([own.end, own.start])]
    return [*edges, moving(0.3 * on, at=15, every=30)]


def gated_where_used(own):
    rate = cm.Parameter("rate", 0)
    return [cm.Event("rise", at=0, every=7, set={rate: rate + 1}), cm.Outflow(I, rate * own.active)]


@pytest.mark.parametrize(
    ("blocks", "rounds"),
    [
        (lambda x: moving(0.3 * x.active, at=x.start, every=30), 2),
        (lambda x: moving(0.3 * cm.Observable("on", x.active), at=0, every=25), 2),
        (lambda x: moving(cm.where(cm.t < x.end, 0.3, 0), at=x.start, every=30), 2),
        (lambda x: moving(0.3, at=x.start), 1),
        (lambda x: moving(0.3, at=x.end), 1),
        (lambda x: with_a_flow(x, at=[20, 30, 40]), 3),
        (switched, 2),
        (gated_where_used, 0),
    ],
)
def test_an_event_that_keeps_to_the_window_gives_no_warning(blocks, rounds, recwarn):
    run = SIR.apply(Adding(blocks, start=10, end=60)).simulate(200)
    assert run["S"][-1] == pytest.approx(990 * 0.7**rounds)
    assert not recwarn


def test_rounds_of_a_plugin_beyond_its_window_give_no_warning(recwarn):
    cm.load("seirs_sei").apply(MassDrugAdministration(0.5, [5, 20, 90], start=10, end=60))
    assert not recwarn


@pytest.mark.parametrize(
    ("times", "wanted"),
    [
        (lambda x: x.start, "start="),
        (lambda x: x.start + 7, "start="),
        (lambda x: x.end, "end="),
        (lambda x: [x.start, x.end], "start= and end="),
    ],
)
def test_a_start_or_end_that_is_used_but_not_given_is_asked_for(times, wanted):
    with pytest.raises(cm.ModelError, match=rf"^Give Adding {wanted}\. "):
        SIR.apply(Adding(lambda x: moving(0.3, at=times(x))))


@pytest.mark.parametrize("strata", [[], [cm.Strata("patch", ["town", "village"])]])
def test_a_counter_of_those_whom_an_event_moves_is_a_running_total(strata, recwarn):
    model, doses = SIR.with_compartment(cm.Compartment("V"), like="S"), cm.Compartment("doses")
    V = model["V"]
    model += cm.Event(
        "round", at=[10, 20], set={S: 0.7 * S, V: V + 0.3 * S, doses: doses + 0.3 * S}
    )
    model = model.stratify(*strata) if strata else model
    table = cm.compare({"a": model}, until=100, totals=["doses", "V"]).table
    assert table["doses"].item() == pytest.approx(990 * (1 - 0.7**2))
    assert table["V"].item() == pytest.approx(990 * (0.3 * 90 + 0.21 * 80))
    assert not recwarn


def test_the_only_place_that_an_event_moves_people_to_may_hold_them():
    gone = cm.Compartment("gone")
    model = SIR + cm.Event("leave", at=10, set={S: 0.7 * S, gone: gone + 0.3 * S})
    with pytest.warns(cm.ModelWarning, match="area under it"):
        cm.compare({"a": model}, until=100, totals=["gone"])


def test_the_r0_warning_for_repeated_rounds_does_not_speak_only_of_seasons():
    with pytest.warns(cm.ModelWarning, match="a round of control.*period="):
        (cm.load("sir") + moving(0.3, at=10, every=30)).r0()
