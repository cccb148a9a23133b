"""Whatever an explorer shows is what `simulate` gives for the same model made by hand."""

import math
import pickle
import sys

import attrs
import numpy as np
import pytest
from scipy.optimize import brentq

import compartmental as cm
from compartmental.analysis.exploring import explorer as exploring
from compartmental.render.live_plot import LivePlot
from compartmental_plugins import BedNets, MassDrugAdministration, Vaccination

SIR = cm.load("sir")
AGE = cm.Strata("age", ["young", "old"], mixing=[[2, 1], [1, 1]], values={"gamma": [0.2, 0.1]})


@attrs.frozen
class Masks(cm.Intervention):
    reduction: float

    def apply(self, model):
        return model.scale("S->I", 1 - self.reduction * self.active)


class NoPlot:
    def __init__(self, *_):
        pass

    def redrawn(self, *_):
        return b""


@pytest.fixture(autouse=True)
def _without_pictures(monkeypatch):
    """Drawing takes longer than solving, so one test does it for all."""
    monkeypatch.setattr(exploring, "LivePlot", NoPlot)


def drag(explorer, name, value):
    control, stops = explorer._board.controls[name], explorer._board.stops[name]
    if stops:
        control.index = stops.index(value)
    else:
        control.value = value


def assert_shows(explorer, by_hand):
    assert explorer.run is not None, explorer.messages
    expected = by_hand.simulate(times=explorer.run.t, engine="scipy", rtol=1e-10).states
    assert explorer.run.states == pytest.approx(expected, rel=1e-5, abs=1e-7 * expected.max())
    assert explorer.model == by_hand


def test_the_plot_and_its_numbers_follow_a_slider(monkeypatch):
    monkeypatch.setattr(exploring, "LivePlot", LivePlot)
    explorer = SIR.explore("beta", "gamma", show="I")
    before = bytes(explorer._board.picture.value)
    drag(explorer, "beta", 0.5)
    assert_shows(explorer, SIR.with_values(beta=0.5))
    peak = 1000 - 200 * (1 + math.log(990 / 200))
    now, first = explorer._plot.figure.axes[0].lines
    assert now.get_ydata().max() == pytest.approx(peak, rel=1e-3)
    assert first.get_ydata().max() == pytest.approx(SIR.simulate().peak("I").value, rel=1e-3)
    assert explorer._plot.figure.axes[0].get_ylim()[1] > peak
    assert f">{peak:.4g}<" in explorer._board.text.value
    assert before != bytes(explorer._board.picture.value)
    assert before.startswith(b"\x89PNG")


def test_settings_windows_and_switches_reach_through_later_edits():
    def by_hand(rate=0.01, start=10, end=None, masks=True, gamma=0.2, seed=None):
        model = SIR.apply([Masks(0.3, start=5)] * masks).stratify(AGE)
        model += Vaccination({"old": rate}, 0.9, start=start, end=end)
        model = model.with_values(beta=0.25).with_stages("I", 2) + cm.Tally("cases", "S->I")
        model = model.with_values({"gamma[young]": gamma})
        return model if seed is None else model.with_initial(I=seed)

    explorer = by_hand().explore("gamma", "I", "Masks", "Vaccination", strata="age")
    system, random = explorer.run._system, np.random.default_rng(0)
    for rate, start, gamma, seed in random.uniform(0.1, 1, (2, 4)) * [0.05, 40, 0.3, 20]:
        moves = {"Vaccination.rate[old]": rate, "Vaccination.start": start, "gamma[young]": gamma}
        explorer.set(moves, I=seed)
        assert explorer.run._system is system  # so nothing was compiled
    assert_shows(explorer, by_hand(rate, start, gamma=gamma, seed=seed))
    drag(explorer, "Vaccination.end", 50)
    drag(explorer, "Masks", False)
    assert_shows(explorer, by_hand(rate, start, 50, False, gamma, seed))
    assert explorer._board.controls["Masks.reduction"].disabled
    assert not explorer.messages


def test_a_fixed_stay_and_rounds_of_treatment():
    def by_hand(coverage, second, stay):
        model = cm.load("seirs_sei").with_fixed_stay("Ev").with_values(nu_v=1 / stay)
        return model.apply(BedNets(coverage), MassDrugAdministration(0.5, [5, second]))

    explorer = by_hand(0.5, 20, 12).explore(
        "nu_v", "BedNets.coverage", "MassDrugAdministration.rounds", until=30
    )
    explorer.set({"BedNets.coverage": 0.2, "MassDrugAdministration.rounds[2]": 15}, nu_v=1 / 8)
    assert_shows(explorer, by_hand(0.2, 15, 8))


def test_the_equilibrium_is_found_anew():
    S, I = cm.Compartment("S", 990), cm.Compartment("I", 10, infected=True)
    flows = cm.Infection(S, I, cm.Parameter("beta", 0.3) * I / 1000), cm.Transition(I, S, 0.1)
    sis = cm.Model("sis", flows, horizon=600).at_equilibrium()
    explorer = sis.explore("beta", Masks(0.2, start=0))
    explorer.set({"Masks.reduction": 0.5}, beta=0.4)
    assert explorer.run["I"][[0, -1]] == pytest.approx([750, 500], rel=1e-6)
    assert explorer.model == sis.apply(Masks(0.5, start=0)).with_values(beta=0.4)


def test_code_that_needs_real_numbers_gets_them():
    @attrs.frozen
    class Doses(cm.Intervention):
        strength: float
        count: int

        def apply(self, model):
            factor = 0.5 if self.count == 2 else 1 / self.count
            return model.scale(
                "S->I", math.exp(-self.strength) * (0.9 if self.count == 3 else factor)
            )

    explorer = SIR.explore(Doses(0.1, 1), until=2000)
    assert explorer._sliders["Doses.count"].stops == [0, 1, 2, 3]
    explorer.set({"Doses.strength": 0.2, "Doses.count": 3})
    assert not explorer.messages
    r0 = 3 * 0.9 * math.exp(-0.2)
    left = brentq(lambda s: s - 990 * math.exp(-r0 * (1 - s / 1000)), 1, 900)
    assert explorer.run["S"][-1] == pytest.approx(left, rel=1e-5)
    drag(explorer, "Doses.count", 0)
    assert explorer.run is None
    assert "division" in explorer.messages[0]


def test_an_intervention_that_a_later_edit_needs_can_be_turned_off():
    model = SIR.apply(Vaccination(0.01)) + cm.Tally("doses", "S->V")
    explorer = model.explore("Vaccination")
    drag(explorer, "Vaccination", False)
    assert explorer.run["doses"][-1] == 0
    assert explorer.run["I"] == pytest.approx(SIR.simulate()["I"], rel=1e-5)


def test_a_failed_run_shows_its_message_and_the_next_one_works():
    explorer = SIR.explore(Masks(0.3, start=5, end=50))
    drag(explorer, "Masks.start", 60)
    assert explorer.run is None
    assert "ends at 50, before it starts at 60" in explorer._board.text.value
    assert explorer._board.picture.layout.display == "none"
    drag(explorer, "Masks.start", 20)
    assert_shows(explorer, SIR.apply(Masks(0.3, start=20, end=50)))
    assert explorer._board.picture.layout.display is None


def test_a_model_that_fails_as_it_is_can_still_be_explored():
    X = cm.Compartment("X", 1)
    explorer = cm.Model("m", [cm.Inflow(X, cm.Parameter("k", 1) * X**2)], horizon=2).explore()
    assert explorer.run is None
    drag(explorer, "k", 0.2)
    assert explorer.run["X"][-1] == pytest.approx(1 / 0.6)


def test_ranges_and_a_parameter_that_follows_a_formula():
    typical = cm.Parameter("a", 0.123456, typical=(0.001, 10), description="<b>bold")
    bounded, plain = cm.Parameter("b", 0.3, bounds=(0, 0.8)), cm.Parameter("c", 2)
    rate = cm.Parameter("k", typical * bounded * plain)
    model = cm.Model("decay", [cm.Outflow(cm.Compartment("X", 1), rate)], horizon=1)
    explorer = model.explore()
    ends = {name: (s.stops[0], s.stops[-1]) for name, s in explorer._sliders.items()}
    assert ends == {"a": (0.001, 10), "b": (0, 0.8), "c": (0, 6)}
    assert explorer.model == model
    assert "&lt;b&gt;bold" in repr(explorer.widget)
    explorer = model.explore({"c": (1, 5)}, "k")
    drag(explorer, "c", 5)
    assert explorer.run["X"][-1] == pytest.approx(math.exp(-0.123456 * 0.3 * 5))
    explorer.set(k=2)
    assert explorer.run["X"][-1] == pytest.approx(math.exp(-2))


def test_settings_that_cannot_be_reached_are_refused():
    masked = SIR.apply(Masks(0.3))
    with pytest.raises(cm.ModelError, match="stored, pickled or added"):
        pickle.loads(pickle.dumps(masked)).explore("Masks")
    copied = masked + cm.Inflow(masked["S"], 0.1 * masked["S->I"].formula)
    with pytest.raises(cm.ModelError, match="copied a formula"):
        copied.explore("Masks")
    explorer = copied.explore()
    assert list(explorer.values) == ["beta", "gamma"]
    assert "An intervention has no sliders" in repr(explorer.widget)


@pytest.mark.parametrize(
    ("what", "message"),
    [
        ("bta", "Did you mean 'beta'"),
        ("Masks.reducton", "Did you mean 'Masks.reduction'"),
        ({"beta": (-1, 1)}, "within its bounds"),
        ({"beta": 3}, "The range of 'beta'"),
        ({"Masks": (0, 1)}, "for one setting"),
        ("S->I", "parameter or compartment"),
        (3, "names and interventions"),
    ],
)
def test_bad_requests(what, message):
    with pytest.raises(cm.ModelError, match=message):
        SIR.apply(Masks(0.3)).explore(what)


def test_without_the_extra_the_error_gives_the_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "ipywidgets", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[notebook\]"'):
        SIR.explore()


def test_a_history_keeps_its_own_copies_and_stays_short():
    values = {"beta": 0.4}
    model = SIR.apply(Masks(0.3)).with_values(values).without(name for name in ["I->R"])
    values["beta"] = 9
    for beta in (0.1, 0.2, 0.25):
        model = model.with_values(beta=beta)
    assert [edit.args for edit in model._history.edits[1:]] == [({"beta": 0.4},), (["I->R"],), ()]


@attrs.frozen
class Faster(cm.Intervention):
    rate: cm.Value

    def apply(self, model):
        return model.with_values(gamma=self.rate)


def test_a_slider_that_is_not_moved_leaves_a_value_to_the_intervention_that_sets_it():
    sir = cm.load("sir")
    explorer = sir.apply(Faster(0.2)).explore("gamma", "Faster", show="I")
    explorer.set({"Faster.rate": 0.15})
    assert explorer.model.values["gamma"] == 0.15
    explorer.set({"Faster": False})
    assert explorer.run["I"] == pytest.approx(sir.simulate()["I"], rel=1e-5)
    assert "gamma" not in sir.apply(Faster(0.2)).explore().values
