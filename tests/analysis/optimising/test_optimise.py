"""Optima against closed forms, Pontryagin's principle and hand-written SciPy."""

import math

import attrs
import numpy as np
import pytest
from scipy.integrate import solve_bvp, solve_ivp
from scipy.optimize import brentq, minimize_scalar

import compartmental as cm
from compartmental.analysis.optimising import descent
from compartmental_plugins import Distancing, Vaccination

SIR, U = cm.load("sir"), cm.Parameter("u", 0.0)
VACCINATED = SIR + [
    cm.Transition(SIR["S"], SIR["R"], U),
    cm.Observable("burden", SIR["I"] + 20000 * U**2),
]
DISTANCED = SIR.scale("S->I", 1 - U)
BURDEN = cm.Integral("burden")
X, (A, B) = cm.Compartment("X", 1.0), cm.parameters(a=1.0, b=1.0)
DECAY = cm.Model("decay", [cm.Outflow(X, 1.0), A, B])


def formulae(**named):
    return DECAY + [cm.Observable(name, formula) for name, formula in named.items()]


def pontryagin():
    def control(y):
        return np.clip(y[2] * y[0] / 40000, 0, 0.1)

    def rates(_, y):
        (S, I, p, q, _), u = y, control(y)
        return [
            -3e-4 * S * I - u * S,
            3e-4 * S * I - 0.1 * I,
            3e-4 * I * (p - q) + u * p,
            -1 + 3e-4 * S * (p - q) + 0.1 * q,
            I + 20000 * u**2,
        ]

    t = np.linspace(0, 100, 101)
    guess = [990 * np.exp(-0.04 * t), 20 + 0 * t, 3 - 0.03 * t, 30 - 0.3 * t, 27 * t]
    found = solve_bvp(
        rates, lambda a, b: [a[0] - 990, a[1] - 10, *b[2:4], a[4]], t, guess, tol=1e-4
    )
    assert found.success
    return found.y[4, -1], lambda times: control(found.sol(times))


def test_a_control_matches_pontryagin(tmp_path):
    least, course = pontryagin()
    assert least == pytest.approx(2684.88, abs=0.01)
    assert course([0, 10, 20]) == pytest.approx([0.0956, 0.0485, 0.0256], abs=1e-4)
    best = VACCINATED.optimise(BURDEN, over={"u": cm.Control(0, 0.1)}, until=100, starts=1)
    pieces = best.values["u"]
    assert least < best.value < 1.002 * least
    assert list(pieces.index) == list(range(0, 100, 2))
    assert pieces.to_numpy() == pytest.approx(course(pieces.index + 1), abs=3e-4)
    assert best.value == BURDEN(best.model, 100)
    assert list(best.model.simulate(times=pieces.index)["u"]) == list(pieces)
    control, burden = best.plot().axes
    assert list(control.lines[0].get_ydata()[:-1]) == list(pieces)
    assert burden.lines[1].get_ydata()[-1] == pytest.approx(best.value)
    stored = cm.read_sbml(best.model.to_sbml(tmp_path / "best.xml"))
    assert stored == best.model


def test_a_linear_quadratic_problem_with_a_constant_beside_it():
    """For x' = u from 1, the least integral of x² + u² is tanh(T), with u = -sinh(T-t)/cosh(T)."""
    u = cm.Parameter("u", 0.0, bounds=(None, None))
    x = cm.Compartment("x", 1.0, signed=True)
    cost = cm.Observable("cost", x**2 + u**2 + (A - 0.3) ** 2)
    over = {"u": cm.Control(-2, 2, 20), "a": (0, 1)}
    best = cm.Model("lq", [cm.Inflow(x, u), cost]).optimise(
        cm.Integral("cost"), over, start=3, until=4, starts=2
    )
    assert best.value == pytest.approx(math.tanh(1), rel=3e-4)
    assert best.values["a"] == pytest.approx(0.3, abs=1e-5)
    expected = -np.sinh(4 - best.values["u"].index - 0.025) / math.cosh(1)
    assert best.values["u"].to_numpy() == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("many", [0, 150], ids=["L-BFGS-B", "SLSQP"])
def test_bang_bang(many, monkeypatch):
    """Reinvesting a share u of x is best until one unit of time before the end."""
    monkeypatch.setattr(descent, "_MANY", many)
    model = cm.Model("hive", [cm.Inflow(X, U * X), cm.Observable("taken", (1 - U) * X)])
    best = model.optimise(cm.Integral("taken"), {"u": cm.Control(0, 1, 6)}, until=3, maximise=True)
    assert list(best.values["u"]) == pytest.approx([1, 1, 1, 1, 0, 0], abs=1e-4)
    assert best.value == pytest.approx(math.e**2, rel=1e-6)


@pytest.mark.parametrize(("small", "large"), [(1e-3, 1e6), (1e9, 1e-8)])
def test_lagrange_at_any_scale(small, large):
    """The least 1/a + 4/b with a + b at most 3 lies at a = 1 and b = 2."""
    model = formulae(burden=small * (1 / A + 4 / B), cost=large * (A + B))
    over, limit = dict.fromkeys("ab", (0.01, 100)), {cm.Final("cost"): 3 * large}
    best = model.optimise(cm.Final("burden"), over, subject_to=limit, until=1, starts=2)
    assert best.values == pytest.approx({"a": 1, "b": 2}, rel=1e-4)
    assert best.value == pytest.approx(3 * small, rel=1e-7)
    assert best.limits["final cost"] == cm.Final("cost")(best.model, 1) <= 3 * large


def test_flattening_the_curve():
    """Miclo, Spiro and Weibull (2022): let I reach the limit, and then hold it there."""
    reached = brentq(lambda S: 1000 - S + math.log(S / 990) / 3e-3 - 100, 400, 990)
    least = (reached - 1000 / 3 - math.log(3e-3 * reached) / 3e-3) / 10
    over, limit = {"u": cm.Control(0, 0.8, 16)}, {cm.Peak("I"): 100}
    best = DISTANCED.optimise(cm.Integral("u"), over, subject_to=limit, until=68, starts=1)
    assert least < best.value < 1.01 * least
    assert 100 - 1e-4 < best.model.simulate(68).peak("I").value <= 100


def test_the_date_that_levels_two_peaks():
    def peak(begins):
        state, tops = [990, 10], []
        for span, beta in (((0, begins), 3e-4), ((begins, 50), 1.2e-4), ((50, 200), 3e-4)):
            found = solve_ivp(
                lambda _, y, b=beta: [-b * y[0] * y[1], b * y[0] * y[1] - 0.1 * y[1]],
                span, state, "DOP853", rtol=1e-9, events=lambda _, y, b=beta: b * y[0] - 0.1,
            )  # fmt: skip
            state = found.y[:, -1]
            tops += [state[1], *[y[1] for y in found.y_events[0]]]
        return max(tops)

    expected = minimize_scalar(peak, bounds=(1, 45), options={"xatol": 1e-5})
    model = SIR.with_details(start_date="2021-03-01").apply(Distancing(0.6, start=4, end=50))
    over = {"Distancing.start": ("2021-03-02", "2021-04-15")}
    best = model.optimise(cm.Peak("I"), over, until=200, starts=1)
    assert best.values["Distancing.start"] == pytest.approx(expected.x, abs=1e-3)
    assert best.value == pytest.approx(expected.fun, rel=1e-5)
    assert str(best.dates["Distancing.start"]).startswith("2021-03-14")
    assert str(best.model.interventions[0].start).startswith("2021-03-14")


@attrs.define
class Contacts(cm.Measure):
    """It has no hash, so it cannot be a key."""

    def of_model(self, model):
        return 1 - model.values["u"]


def test_r0_and_a_measure_of_ones_own():
    limits = [(cm.R0(), 1.2), (Contacts(), (0.1, None))]
    best = DISTANCED.optimise(Contacts(), {"u": (0, 1)}, subject_to=limits, maximise=True, starts=1)
    assert best.value == pytest.approx(0.4, rel=1e-7)
    assert best.model.r0() <= 1.2


def test_an_initial_value_with_a_limit_from_below():
    limit = {cm.Final("X"): (2, None)}
    best = DECAY.optimise(cm.Peak("X"), {"X": (0, 100)}, subject_to=limit, until=1, starts=1)
    assert best.values["X"] == pytest.approx(2 * math.e, rel=1e-6)
    assert best.model.simulate(1)["X"][-1] >= 2


def test_an_objective_that_falls_by_many_powers_of_ten():
    model = cm.Model("decay", [cm.Outflow(X, A)])
    assert model.optimise(cm.Final("X"), {"a": (0, 60)}, until=1, starts=1).values == {"a": 60}


def test_a_control_leaves_the_equilibrium_that_a_run_starts_at():
    ages = cm.Strata("age", ["young", "old"], shares=[0.5, 0.5], values={"a": [1, 3]})
    model = cm.Model("pool", [cm.Inflow(X, 2.0), cm.Outflow(X, A)]).stratify(ages).at_equilibrium()
    with pytest.warns(cm.ModelWarning, match="one value for all its strata"):
        best = model.optimise(cm.Final("X"), {"a": cm.Control(0, 5, [0, 1])}, until=2, starts=1)
    run, own = best.model.simulate(times=[0, 1, 2]), np.array([1, 3])
    assert run.states[0] == pytest.approx(1 / own)
    assert list(run["a[old]"]) == [5, 3, 3]
    lowered = 0.2 + (1 / own - 0.2) * math.exp(-5)
    assert best.value == pytest.approx(sum(1 / own + (lowered - 1 / own) * np.exp(-own)), rel=1e-6)


def test_strata_keep_their_multiples_of_a_control():
    risk = cm.Strata("risk", ["low", "high"], shares=[0.5, 0.5], scale={"a": [1, 2]})
    model = cm.Model("decay", [cm.Outflow(X, A)]).stratify(risk)
    best = model.optimise(cm.Final("X"), {"a": cm.Control(0, 2, 2)}, until=1, starts=1)
    assert best.value == pytest.approx((math.exp(-2) + math.exp(-4)) / 2, rel=1e-6)


def test_an_initial_value_does_not_follow_a_control():
    model = cm.Model("decay", [cm.Outflow(cm.Compartment("X", 3 * A), A)])
    with pytest.warns(cm.ModelWarning, match="initial value of 'X' follows 'a'"):
        best = model.optimise(cm.Final("X"), {"a": cm.Control(0, 2, 2)}, until=1, starts=1)
    assert best.value == pytest.approx(3 * math.exp(-2), rel=1e-6)


def test_a_limit_that_cannot_be_met_says_what_can():
    model, over = formulae(f=A, g=(A - 1) ** 2 + 2), {"a": (0, 3)}
    f, g = cm.Final("f"), cm.Final("g")
    with pytest.raises(
        cm.SolverError, match=r"meets the limit of final g at most 1\. .* is 2, at a = 1"
    ):
        model.optimise(f, over, subject_to={g: 1}, until=1, starts=1)
    with pytest.raises(cm.SolverError, match="with final g at most 3. The greatest .* is 2,"):
        model.optimise(f, over, subject_to={g: 3, f: (2.5, None)}, until=1, starts=1)


def test_starts_that_disagree_are_reported_and_a_flat_optimum_is_not():
    model = formulae(wells=((A - 2) ** 2 - 1) ** 2 + 0.3 * A, ring=(A**2 + B**2 - 4) ** 2)
    with pytest.warns(cm.RunWarning, match="starts disagree.* a = 2.96") as issued:
        best = model.optimise(cm.Final("wells"), {"a": (0, 4)}, until=1)
    assert best.warnings == [str(issued[0].message)]
    assert best.values["a"] == pytest.approx(2 + min(np.roots([4, 0, -4, 0.3])), abs=1e-5)
    flat = model.optimise(cm.Final("ring"), {"a": (0, 3), "b": (0, 3)}, until=1)
    assert math.hypot(*flat.values.values()) == pytest.approx(2)
    assert not flat.warnings


def test_failures_and_idle_names_are_reported(tmp_path):
    model, done = formulae(f=A - 2 * cm.sqrt(A - 1)), []
    with pytest.warns(cm.RunWarning):
        best = model.optimise(
            cm.Final("f"), {"a": (0, 5), "b": (0, 5)}, until=1, progress=lambda *x: done.append(x)
        )
    assert best.values == pytest.approx({"a": 2, "b": 1}, abs=1e-4)
    assert [text[:16] for text in best.warnings] == ["The model failed", "'b' has no effec"]
    assert done[-1] == (6, 6)
    assert best.save(tmp_path / "best.csv").read_text().splitlines()[2] == "b,,1.0"
    with pytest.raises(cm.SolverError, match="failed at all .* sqrt"):
        model.optimise(cm.Final("f"), {"a": (0, 0.5)}, until=1)


def test_an_interruption_is_no_failed_point():
    class Interrupted(cm.Measure):
        def of_model(self, model):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        DECAY.optimise(Interrupted(), {"a": (0, 1)})


@pytest.mark.parametrize(
    ("over", "message"),
    [
        ({}, "over must be"),
        ({"bta": (0, 1)}, "Did you mean 'beta'"),
        ({"beta": (-1, 1)}, "must lie within its own"),
        ({"beta": (0, None)}, "two different finite numbers"),
        ({"I": cm.Control(0, 1)}, "cannot change in time"),
        ({"beta": cm.Control(0, 1, [0, 500])}, "within the run"),
        ({"Vaccination.start": cm.Control(0, 9)}, "sets a time"),
        ({"Vaccination.efficacy": (0, 2)}, "from 0 to 1"),
        ({"Vaccination.rate": (0, 1)}, "is set to u"),
    ],
)
def test_mistakes_are_named(over, message):
    with pytest.raises(cm.ModelError, match=message):
        SIR.apply(Vaccination(U, start=5)).optimise(cm.Peak("I"), over, until=100)
