"""R0 at many points, in large models and beside long tables of data."""

import warnings

import numpy as np
import pytest
import sympy
from scipy import sparse
from support import I, R, S, beta, gamma, model_of, sir

import compartmental as cm
from compartmental.analysis.r0.perron import perron_root
from compartmental.analysis.sweeps import sweeping

V, W = cm.Compartment("V"), cm.Compartment("W", 0.5, infected=True)
births, mu, nu, wane, room = cm.parameters(births=1, mu=1e-3, nu=1e-3, wane=0.01, room=1000)
DEATHS = [cm.Outflow(each, mu) for each in (S, I, R)]
DENSE = [cm.Infection(S, I, beta * I / 1000), cm.Transition(I, R, gamma)]
FAMILIES = {
    "vaccinated": sir(cm.Transition(S, V, nu), cm.Transition(V, S, wane), cm.Tally("n", "S->V")),
    "far off": model_of(*DENSE, cm.Inflow(S, births), *DEATHS),
    "balanced": sir(cm.Inflow(S, mu * (S + I + R)), *DEATHS, cm.Transition(S, R, nu)),
    "grows or shrinks": model_of(*DENSE, cm.Inflow(S, nu * S), *DEATHS),
    "no way out": sir(cm.Inflow(I, 10 * wane * I)),
    "last stage": sir(cm.Transition(I, W, 30 * wane), cm.Outflow(W, 1)).with_initial(W=200),
    "corner": sir().scale("S->I", cm.maximum(0, 1 - 100 * wane + I)),
    "transmission_blocking": cm.load("transmission_blocking"),
    "seirs_sei": cm.load("seirs_sei"),
}


def one_by_one(model, rows, **choices):
    """By `r0`: the numbers, the doubts and the failures."""
    values, doubts, failures = [], [], {}
    for at, row in enumerate(rows):
        with warnings.catch_warnings(record=True, action="always") as said:
            try:
                values.append(model.with_values(row).r0(**choices))
            except cm.CompartmentalError as error:
                values.append(np.nan)
                failures[at,] = str(error)
        doubts += [str(each.message) for each in said[:1]]
    return values, doubts, failures


def agree(model, rows, **choices):
    with warnings.catch_warnings(action="ignore"):
        swept = model.sweep(rows, cm.R0(**choices))
    values, doubts, failures = one_by_one(model, rows, **choices)
    assert swept.values == pytest.approx(values, rel=1e-9, nan_ok=True)
    assert swept.failures == failures
    counted = f"At {len(doubts)} of {len(rows)} points there is a doubt. The first: "
    assert swept.warnings == [counted + first for first in doubts[:1]]


@pytest.mark.parametrize("family", FAMILIES)
def test_a_sweep_has_the_numbers_doubts_and_failures_of_r0(family):
    model, random = FAMILIES[family], np.random.default_rng(0)
    rows = [
        {
            name: min(value * random.uniform(0.5, 1.5), (model[name].bounds or (0, np.inf))[1])
            for name, value in model.values.items()
        }
        for _ in range(8)
    ]
    agree(model, rows)
    agree(model, rows[:2], at=model.initial)


def test_a_sweep_takes_r0_at_the_moment_and_within_the_data():
    model = sir().scale("S->I", cm.Interpolated("season", [0, 100 * wane], [1, 2]))
    rows = [{"wane": each} for each in (0.02, 0.004, 0.01)]
    agree(model, rows, time=0.5)
    agree(model, rows)


def test_plain_points_are_not_taken_one_by_one(monkeypatch):
    monkeypatch.delattr(sweeping, "_measure_alone")
    rates, doses = np.linspace(0.2, 1, 30), np.linspace(0, 0.05, 20)
    both = FAMILIES["vaccinated"].sweep(
        {"beta": rates, "nu": doses}, [cm.R0(), cm.Peak("S")], until=9
    )
    assert both["R0"] == pytest.approx(np.outer(rates / 0.1, np.ones(20)), rel=1e-12)
    assert both["peak S"] == pytest.approx(990)
    crowded = model_of(*DENSE, cm.Inflow(S, S), cm.Outflow(S, S / room)).with_values(room=1100)
    assert crowded.sweep({"beta": rates}, cm.R0()).values == pytest.approx(11 * rates, rel=1e-12)
    dosed = model_of(*DENSE, cm.Transition(S, V, nu), cm.Transition(V, S, wane))
    swept = dosed.sweep({"nu": doses}, cm.R0())
    assert swept.values == pytest.approx(3 * 0.01 / (0.01 + doses), rel=1e-12)


@pytest.mark.parametrize("coupling", [0, 1e-9, 1e-3, 10])
@pytest.mark.parametrize("ways", [(1,), (1, -1)])
def test_the_sparse_radius_is_the_dense_one(coupling, ways):
    random, size = np.random.default_rng(1), 60
    moves = coupling * sum(np.eye(size, k=way) for way in ways)
    leaving = np.diag(random.uniform(0.1, 0.1001, size) + moves.sum(axis=0)) - moves
    for new in (np.diag(random.uniform(0, 1, size).round()), np.eye(size, k=1) * (coupling == 0)):
        expected = np.abs(np.linalg.eigvals(new @ np.linalg.inv(leaving))).max()
        found = perron_root(sparse.csr_array(new), sparse.csr_array(leaving))
        assert found == pytest.approx(expected, rel=1e-9)


def test_a_one_way_chain_of_equal_patches_has_the_radius_of_one():
    leaving = sparse.csr_array(0.3 * np.eye(500) - 0.2 * np.eye(500, k=-1))
    assert perron_root(0.6 * sparse.eye_array(500).tocsr(), leaving) == pytest.approx(2, rel=1e-12)


def test_hundreds_of_patches_have_the_r0_of_their_best():
    rates = np.linspace(0.1, 0.5, 410)
    flows = []
    for at, rate in enumerate(rates):
        well, ill = cm.Compartment(f"S{at}", 1), cm.Compartment(f"I{at}", infected=True)
        flows += [cm.Infection(well, ill, rate * ill), cm.Outflow(ill, gamma)]
    found = model_of(*flows).next_generation()
    assert (found.r0, found.terms) == (pytest.approx(5, rel=1e-12), {})


DAYS = np.arange(366.0)
DEGREES = 25 + 5 * np.sin(DAYS / 58)


def test_a_formula_needs_only_todays_row_of_a_table():
    heat = cm.Interpolated("T", DAYS, DEGREES)
    curve = cm.where((heat > 12) & (heat < 42), 1e-3 * heat * (heat - 12) * cm.sqrt(42 - heat), 0)
    today = np.interp(100.5, DAYS, DEGREES)
    formula = sir().scale("S->I", curve).next_generation(time=100.5).formula()
    factor = sympy.simplify(formula * sympy.Symbol("gamma") / sympy.Symbol("beta"))
    assert float(factor) == pytest.approx(1e-3 * today * (today - 12) * np.sqrt(42 - today), 1e-12)


def test_past_its_budget_the_algebra_gives_way_to_the_numbers():
    heat = cm.Interpolated("T", [day - 100 * wane for day in DAYS[:40]], DEGREES[:40])
    found = sir().scale("S->I", cm.maximum(heat - 20, 0)).analyse(time=0)
    assert found.next_generation.r0 == pytest.approx(3 * (DEGREES[1] - 20))
    assert found.formula is None
    assert "no closed formula" in found.notes[0]
    assert "too many cases" in found.notes[0]


def test_peaks_and_integrals_are_right_across_many_jumps(engine):
    doses, X = np.random.default_rng(0).uniform(0, 1, 41), cm.Compartment("X")
    dose = cm.Piecewise("dose", DAYS[1:41], doses)
    run = model_of(cm.Inflow(X, dose * cm.t)).simulate(41, engine=engine)
    ends = doses * DAYS[1:42]
    assert run.peak("->X") == (pytest.approx(ends.max(), 1e-12), 1 + ends.argmax())
    assert run.peak("dose", after=20) == (doses[20:].max(), 20 + doses[20:].argmax())
    assert run.integral("->X", after=3) == pytest.approx(
        (doses * (DAYS[:41] + 0.5))[3:].sum(), 1e-9
    )
