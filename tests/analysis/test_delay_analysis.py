"""Checks, equilibria and starts with fixed delays, against characteristic equations."""

import pickle

import numpy as np
import pytest
from scipy.optimize import fsolve
from scipy.special import lambertw
from support import I, R, S, model_of, sir

import compartmental as cm

X = cm.Compartment("X", 0.1)
r, tau, a, mu = cm.parameters(r=1, tau=1, a=0.15, mu=0.1)
HUTCHINSON = model_of(cm.Flow({}, {X: 1}, r * X * (1 - cm.delayed(X, tau))))
Sh, Sv = cm.Compartment("Sh", 990), cm.Compartment("Sv", 2000)
Ih, Ev, Iv = (cm.Compartment(n, x, infected=True) for n, x in (("Ih", 10), ("Ev", 0), ("Iv", 0)))
ORDINARY = model_of(
    cm.Infection(Sh, Ih, a * Iv / 1000),
    cm.Transition(Ih, Sh, 0.02),
    cm.Inflow(Sv, 200),
    cm.Infection(Sv, Ev, a * Ih / 1000),
    cm.Transition(Ev, Iv, 0.1),
    [cm.Outflow(each, mu) for each in (Sv, Ev, Iv)],
    cm.Conserved("humans", [Sh, Ih]),
)
MALARIA = ORDINARY.with_fixed_stay("Ev")


@pytest.mark.parametrize("rate", [1, 1.8, 60])
def test_the_roots_of_hutchinsons_equation_are_the_branches_of_lamberts_function(rate):
    found = HUTCHINSON.with_values(r=rate).equilibria()[-1]
    roots = lambertw(-rate, np.arange(-20, 20))
    assert found["X"] == pytest.approx(1)
    assert found.eigenvalues[0].real == pytest.approx(roots.real.max(), rel=1e-9)
    assert (found.eigenvalues.real > 0).sum() == (roots.real > 0).sum()
    assert found.stability == ("stable" if rate < np.pi / 2 else "unstable")


def test_hutchinsons_equation_loses_stability_at_half_pi():
    [point] = HUTCHINSON.bifurcation("tau", (1, 2)).points
    assert (point.kind, point.value) == ("hopf", pytest.approx(np.pi / 2, rel=1e-8))
    with pytest.raises(cm.SolverError, match="delays make"):
        HUTCHINSON.with_values(r=1.6).at_equilibrium()


def test_a_linear_delay_equation_gets_no_lyapunov_function_from_its_twin():
    [found] = model_of(cm.Flow({}, {X: 1}, 1 - cm.delayed(X, 1))).equilibria()
    assert (found.stable, found.globally_stable) == (True, None)


def test_stability_at_a_jump_is_undecided():
    jump = HUTCHINSON + cm.Flow({X: 1}, {}, cm.where(X > 0, 0.1, 0))
    assert jump.equilibria()[0].stability == "undecided"


def test_a_fixed_stay_has_the_growth_rate_that_its_survival_gives():
    free, endemic = MALARIA.equilibria()
    growth = free.eigenvalues[0].real
    assert (growth + 0.02) * (growth + 0.1) == pytest.approx(0.045 * np.exp(-1 - 10 * growth))
    assert endemic.stable
    assert endemic["Ev->Iv"] == pytest.approx(np.exp(-1) * endemic["Sv->Ev"])


def test_fixed_immunity_makes_sirs_oscillate_where_stages_of_one_do_not():
    """With k = beta I / N: x = -k (1 + gamma (1 - exp(-100 x)) / x)."""
    model = sir(cm.Transition(R, S, 0.01))
    found = model.with_fixed_stay("R").equilibria()[-1]
    k = 0.3 * found["I"] / 1000

    def gap(parts):
        x = complex(*parts)
        value = x + k * (1 + 0.1 * (1 - np.exp(-100 * x)) / x)
        return value.real, value.imag

    root = fsolve(gap, [0, 0.045], xtol=1e-13)
    assert [found.eigenvalues[0].real, abs(found.eigenvalues[0].imag)] == pytest.approx(root)
    assert (model.equilibria()[-1].stability, found.stability) == ("stable", "unstable")


def test_with_a_hazard_that_varies_the_leading_root_is_the_rate_at_which_a_run_settles():
    model = MALARIA.scale("mu", (Sv + Ev + Iv) / 1500)
    found = model.equilibria()[-1]
    gaps = model.simulate(times=[350, 400], rtol=1e-11)["Ih"] - found["Ih"]
    assert np.log(gaps[1] / gaps[0]) / 50 == pytest.approx(found.eigenvalues[0].real, rel=1e-3)


def test_equal_patches_with_moves_during_the_stay_have_the_roots_of_one():
    patches = cm.Strata("p", ["a", "b"], shares=[0.4, 0.6], moves={("a", "b"): 3, ("b", "a"): 2})
    model, whole = MALARIA.stratify(patches), MALARIA.equilibria()[-1]
    found = model.equilibria()[-1]
    assert found["Iv"] == pytest.approx(whole["Iv"])
    assert found.eigenvalues[0] == pytest.approx(whole.eigenvalues[0])
    assert model.check().ok


def test_totals_that_depend_on_the_past_are_refused():
    model = sir(cm.Flow({R: 1}, {S: 1}, cm.delayed(sir()["gamma"] * I, 30, before=0)))
    with pytest.raises(cm.ModelError, match="with_fixed_stay"):
        model.equilibria()
    assert "with_fixed_stay" in repr(model.analyse())
    report = model.check()
    assert report.positivity.verdict == "undecided"
    assert report.conserved == [{"S": 1, "I": 1, "R": 1}]


def test_nothing_is_proved_that_a_delay_breaks():
    report = model_of(cm.Flow({X: 1}, {}, 2 * cm.delayed(X, 1))).check()
    assert (report.positivity.verdict, report.bounds) == ("violated", {})
    late = cm.Flow({I: 1}, {}, I), cm.Flow({}, {R: 1}, cm.delayed(I, 1))
    assert model_of(late, cm.Conserved("all", [I, R])).check().conservation.verdict == "violated"
    report = HUTCHINSON.check()
    assert (report.ok, report.bounds) == (True, {})
    assert HUTCHINSON.cooperativity().verdict == "undecided"
    growing = model_of(cm.Inflow(X, cm.delayed(X, 1)), cm.Outflow(X, 1))
    assert growing.cooperativity().verdict == "proved"


def test_a_fixed_stay_keeps_positivity_and_conservation():
    report = MALARIA.check()
    assert (report.ok, report.conserved) == (True, [{"Sh": 1, "Ih": 1}])
    closed = sir(cm.Conserved("all", [S, I, R])).with_fixed_stay("I")
    assert closed.check().ok
    assert closed.cooperativity(["I"]).verdict == "undecided"
    backwards = MALARIA + cm.Flow({}, {Ev: 1}, Ev * (1 - Sv))
    assert backwards.check().positivity.verdict == "undecided"


def test_a_start_at_equilibrium_stays_there_with_a_fixed_stay():
    found = MALARIA.equilibria()[-1]
    for model in (MALARIA.with_initial(found), ORDINARY.at_equilibrium().with_fixed_stay("Ev")):
        run = model.simulate(25)
        assert run["Iv"] == pytest.approx(found["Iv"], rel=1e-7)
    for source in (run, run.to_frame().iloc[-1]):
        with pytest.warns(cm.ModelWarning, match=r"run\.resume"):
            MALARIA.with_initial(source)


def test_what_begins_with_the_run_has_not_acted_on_the_past():
    """Deaths double on day 0, so those who end their stay at t fall by exp(-0.1 t)."""
    found = MALARIA.equilibria()[-1]
    for model in (MALARIA.at_equilibrium(), MALARIA.with_initial(found)):
        run = model.scale("mu", cm.Step("nets", 0, 1, 2)).simulate(9, engine="scipy")
        assert run["Ev->Iv"] == pytest.approx(found["Ev->Iv"] * np.exp(-0.1 * run.t), rel=1e-6)
    late = model_of(cm.Inflow(X, cm.delayed(cm.Step("rain", 0, 1, 2), 5)), cm.Outflow(X, 1))
    run = pickle.loads(pickle.dumps(late.at_equilibrium().simulate(6)))
    assert run["X"] == pytest.approx(2 - np.exp(-np.maximum(run.t - 5, 0)), rel=1e-6)


def test_a_past_that_is_not_steady_gets_a_warning():
    model = model_of(cm.Inflow(X, 1 + 0.5 * cm.delayed(X, 1, before=0)), cm.Outflow(X, 1))
    with pytest.warns(cm.ModelWarning, match="leave before= out"):
        model.at_equilibrium()
    with pytest.raises(cm.ModelError, match=r"run\.resume"):
        model.at_equilibrium(period=1)
