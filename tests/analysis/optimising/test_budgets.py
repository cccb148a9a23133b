"""Budgets that agree with `compare`, and values by stratum in `optimise` and in draws."""

import math

import attrs
import numpy as np
import pytest
from scipy import stats

import compartmental as cm
from compartmental.analysis.optimising import search
from compartmental.analysis.optimising.choices import Choices
from compartmental.analysis.optimising.measuring import Measurer
from compartmental.engine.trajectory import make_request

X, SPENT = cm.Compartment("X", 2.0), cm.Compartment("spent")
U = cm.Parameter("u", 0.1)
DECAY = cm.Model("decay", [cm.Outflow(X, U)], horizon=4)
BUY = cm.Event("buy", at=1.5, set={SPENT: SPENT + 100 * U})
COSTED = DECAY + [cm.Observable("cost", 10 * U), BUY]
PLACES = cm.Strata("place", ["a", "b"], shares=[0.5, 0.5])
TWO, UNEQUAL = (DECAY.stratify(attrs.evolve(PLACES, values=x)) for x in ({}, {"u": [1, 0.5]}))
BUDGET = cm.Total(["cost", "spent"], discount=0.1)
PRICE = 100 * (1 - math.exp(-0.4)) + 100 * math.exp(-0.15)


@attrs.frozen
class Cull(cm.Intervention):
    rate: cm.Value

    def apply(self, model):
        return model + cm.Outflow(model["X"], self.rate * self.active, name="cull")


@pytest.fixture(autouse=True)
def small_screen(monkeypatch):
    monkeypatch.setattr(search, "_IN_LANES", 32)
    monkeypatch.setattr(search, "_ALONE", 32)


def least(model, over, measure=cm.Final("X"), **options):  # noqa: B008
    return model.optimise(measure, over, starts=1, **options)


def test_a_total_is_that_of_compare_and_limits_a_budget():
    best = least(COSTED, {"u": (0, 1)}, subject_to={BUDGET: 40})
    assert best.values["u"] == pytest.approx(40 / PRICE, rel=1e-6)
    table = cm.compare({"x": best.model}, totals={"all": BUDGET.names}, discount=0.1).table
    assert list(best.limits.values()) == pytest.approx([table["all"].item()], rel=1e-12)
    assert best.plot().axes[-1].lines[1].get_ydata()[-1] == pytest.approx(40)
    late = 10 * (1 - math.exp(-0.3)) + 10 * math.exp(-0.05)
    assert BUDGET(COSTED, start=1) == pytest.approx(late)


def test_the_slopes_of_a_total_by_piece_need_no_further_run():
    request = make_request(4)
    measurer = Measurer(Choices(COSTED, {"u": cm.Control(0, 1, 4)}, request), [BUDGET], request)
    exact = -100 * np.diff(np.exp(-0.1 * np.arange(5))) + [0, 100 * math.exp(-0.15), 0, 0]
    assert measurer.slopes(np.full(4, 0.3), [0])[0][0] == pytest.approx(exact, rel=1e-6)
    assert measurer.count == 1


@pytest.mark.parametrize("name", ["spent", "both", "gone"])
def test_the_area_under_a_counter_is_no_budget(name):
    model = COSTED + [cm.Observable("both", 0.1 * U + SPENT), cm.Tally("gone", list(DECAY.flows))]
    with pytest.warns(cm.ModelWarning, match=r"write cm.Final\('(spent|gone)'\)"):
        least(model, {"u": (0, 1)}, cm.Integral(name))
    assert cm.Total(cm.Integral("spent"))(model) == pytest.approx(10 * 2.5)


@pytest.mark.parametrize(
    ("names", "options"), [([], {}), (3, {}), ("cost", {"discount": -1}), ("nil", {})]
)
def test_a_bad_total_is_refused(names, options):
    with pytest.raises(cm.ModelError):
        least(COSTED, {"u": (0, 1)}, cm.Total(names, **options))


def test_one_value_in_place_of_several_gives_a_warning():
    with pytest.warns(cm.ModelWarning, match=r"'u\[b\]' is 0.5 and 'u\[a\]' is 1"):
        cm.compare({"x": UNEQUAL}, draws={"u": [1.0, 2.0]})
    with pytest.warns(cm.ModelWarning, match="erases their differences"):
        Choices(UNEQUAL, {"u": (0, 1)}, None)
    with pytest.warns(cm.ModelWarning, match=r"name each: 'Cull.rate\[a\]'"):
        Choices(TWO.apply(Cull({"a": 1, "b": 2})), {"Cull.rate": (0, 1)}, None)


@pytest.mark.parametrize(
    ("model", "draws"),
    [
        (UNEQUAL, {"u[a]": [0.2], "u[b]": [0.1]}),
        (UNEQUAL, {"u": [0.2], "u[b]": [0.1]}),
        (DECAY.stratify(attrs.evolve(PLACES, scale={"u": [1, 0.5]})), {"u": [0.2]}),
    ],
)
def test_draws_that_keep_the_strata_apart_give_no_warning(model, draws):
    table = cm.compare({"x": model}, draws=draws).table
    assert table["final_X"].item() == pytest.approx(math.exp(-0.8) + math.exp(-0.4))


@pytest.mark.filterwarnings("ignore::compartmental.FitWarning")
def test_a_posterior_replaces_only_the_values_that_it_was_fitted_in_place_of():
    data = {"t": [1, 2, 3], "X": [1.2, 0.75, 0.44]}
    asked = {"time": "t", "observe": {"X": "X"}, "draws": 20, "chains": 1, "thin": 1}
    with pytest.warns(cm.ModelWarning, match="give a prior to each"):
        posterior = UNEQUAL.infer(data, priors={"u": stats.uniform(0, 1)}, **asked)
    draws = posterior.draws.head(2)
    found = cm.compare({"x": UNEQUAL}, draws=draws).samples("final_X")["x"]
    assert list(found) == pytest.approx(list(2 * np.exp(-4 * draws["u"])), rel=1e-6)
    with pytest.warns(cm.ModelWarning, match="erases"):
        cm.compare({"x": UNEQUAL.with_values({"u[b]": 0.2})}, draws=draws)


@pytest.mark.parametrize(
    ("rate", "name", "rates"),
    [
        (0.2, "Cull.rate[b]", (0.3, 1.1)),
        (cm.Parameter("r", 0.2), "r[b]", (0.3, 1.1)),
        (0.2, "u[b]", (0.3, 1.2)),
    ],
)
def test_one_stratum_is_chosen_and_the_others_keep_their_value(rate, name, rates):
    best = least(TWO.apply(Cull(rate)), {name: (0, 1)})
    assert best.values == {name: 1}
    assert best.value == pytest.approx(sum(math.exp(-4 * x) for x in rates), rel=1e-6)


def test_a_parameter_is_divided_further_and_keeps_its_differences():
    model = UNEQUAL.stratify(cm.Strata("age", ["y", "o"], shares=[0.5, 0.5]))
    choices = Choices(model, {"u[b,o]": (0, 2)}, make_request(1))
    run = choices.finished(np.ones(1)).simulate(1)
    found = [run[f"X[{x}]"][-1] for x in ("a,y", "a,o", "b,y", "b,o")]
    assert found == pytest.approx(0.5 * np.exp([-1, -1, -0.5, -2]), rel=1e-6)


@pytest.mark.parametrize(
    ("model", "over", "message"),
    [
        (TWO, ["u[c]"], "no stratification has"),
        (DECAY, ["u[b]"], "no strata"),
        (TWO.apply(Cull(U)), ["Cull.rate[b]"], r"as in 'u\[b\]'"),
        (DECAY.apply(Cull(1)).stratify(PLACES), ["Cull.rate[b]"], "after stratify"),
        (TWO.apply(Cull(1)), ["Cull.rate", "Cull.rate[b]"], "set the same value"),
        ((DECAY + cm.Inflow(X, cm.Parameter("q", 1))).stratify(PLACES), ["q[b]"], "values="),
    ],
)
def test_a_stratum_that_cannot_be_chosen_says_what_to_write(model, over, message):
    with pytest.raises(cm.ModelError, match=message):
        least(model, dict.fromkeys(over, (0, 1)))


def test_plots_of_draws_show_no_rounding_and_do_not_hide_a_few_draws():
    scenarios = {"x": DECAY, "y": DECAY.scale("u", 2).with_initial(X=2 + 1e-11)}
    result = cm.compare(scenarios, draws={"u": [0.1, 0.2]}, totals=["X", "u"])
    panels = {ax.get_xlabel(): ax.collections[1].get_offsets()[1, 0] for ax in result.plot().axes}
    assert panels["difference in peak_X"] == 0
    assert panels["difference in final_X"] == pytest.approx(math.exp(-1.6) - math.exp(-0.4))
    assert result.plot_plane("u", per="X").axes[0].collections[0].get_alpha() > 0.7
