"""One value in place of a parameter's values by stratum. Each analysis says so, once."""

import numpy as np
import pytest
from scipy import stats

import compartmental as cm

X, k = cm.Compartment("X", 100), cm.Parameter("k", 0.2)
WHOLE = cm.Model("decay", [cm.Outflow(X, k), cm.Inflow(X, 10)], horizon=2)
VALUES = WHOLE.stratify(cm.Strata("age", ["a", "b"], values={"k": [0.2, 0.6]}))
RATIOS = WHOLE.stratify(cm.Strata("age", ["a", "b"], scale={"k": [1, 3]}))
FINAL, TIMES = cm.Final("X"), np.arange(1.0, 7)
ERASES = r"erases their differences: 'k\[a\]' is 0.2 and 'k\[b\]' is 0.6.*scale=.*with_values"


def left(*rates, t=2.0):
    return sum(5 / x + (50 - 5 / x) * np.exp(-x * t) for x in rates)


def data(*rates):
    return {"t": TIMES, "x": left(*rates, t=TIMES) + 1e-4 * (-1) ** TIMES}


def swept(model, name="k"):
    return model.sweep({name: [0.3]}, FINAL, engine="scipy")


def fitted(model, free, *rates):
    return model.fit(data(*rates), time="t", observe={"x": "X"}, free=free, starts=1)


def warned(analysis):
    with pytest.warns(cm.ModelWarning, match=ERASES) as caught:
        result = analysis()
    [message] = [str(x.message) for x in caught if x.category is cm.ModelWarning]
    assert message in getattr(result, "warnings", [message])
    return result


def test_a_sweep_warns_and_each_spelling_that_it_names_does_not():
    assert warned(lambda: swept(VALUES)).values == pytest.approx([left(0.3, 0.3)])
    assert swept(VALUES.with_values(k=0.6)).values == pytest.approx([left(0.3, 0.3)])
    assert swept(VALUES, "k[a]").values == pytest.approx([left(0.3, 0.6)])
    assert swept(RATIOS).values == pytest.approx([left(0.3, 0.9)])


def test_a_stratum_that_is_swept_beside_the_whole_is_not_erased():
    both = VALUES.sweep({"k": [0.3], "k[b]": [0.5]}, FINAL, engine="scipy")
    assert both.values.item() == pytest.approx(left(0.3, 0.5))


def test_global_sensitivity_warns():
    found = warned(
        lambda: VALUES.sensitivity(
            FINAL, "prcc", samples=10, seed=1, parameters={"k": (0.1, 1)}, engine="scipy"
        )
    )
    assert found.table["prcc"]["k"] == pytest.approx(-1)


def test_a_threshold_warns():
    found = warned(lambda: VALUES.threshold("k", FINAL, left(0.3, 0.3), between=(0.1, 1)))
    assert found == pytest.approx(0.3)


def test_a_bifurcation_warns():
    [branch] = warned(lambda: VALUES.bifurcation("k", (0.1, 1))).branches
    assert branch.states["X[a]"] == pytest.approx(5 / branch.values)
    assert branch.states["X[b]"] == pytest.approx(5 / branch.values)


def test_a_fit_warns_unless_each_stratum_is_free_or_the_ratios_are_kept():
    one = warned(lambda: fitted(VALUES, "k", 0.3, 0.3))
    assert one.values == pytest.approx({"k": 0.3}, rel=1e-4)
    assert fitted(VALUES, "k[a]", 0.3, 0.6).values == pytest.approx({"k[a]": 0.3}, rel=1e-4)
    assert fitted(RATIOS, "k", 0.3, 0.9).values == pytest.approx({"k": 0.3}, rel=1e-4)


@pytest.mark.filterwarnings("ignore::compartmental.FitWarning")
def test_a_posterior_warns_as_it_is_drawn_and_not_each_time_that_it_is_used():
    pytest.importorskip("emcee")
    pytest.importorskip("arviz_stats")
    asked = {"time": "t", "observe": {"x": "X"}, "noise": "poisson", "chains": 1, "thin": 1}
    table = {"t": TIMES, "x": left(0.3, 0.3, t=TIMES).round()}
    posterior = warned(
        lambda: VALUES.infer(table, priors={"k": stats.uniform(0.1, 1)}, draws=50, **asked)
    )
    drawn = posterior.draws["k"].to_numpy()
    assert posterior.measure(FINAL, until=2) == pytest.approx(left(drawn, drawn), rel=1e-5)
