import numpy as np
import pytest
import sympy
from hypothesis import given
from support import PAPERS, I, N, R, S, flow_graphs, model_of, sir

import compartmental as cm

X, Y, Z = cm.Compartment("X", 1), cm.Compartment("Y", 1), cm.Compartment("Z")
k, mu, delta = cm.parameters(k=2, mu=0.02, delta=0.05)
p, q = (cm.Parameter(name, 0.4, bounds=(0, 1)) for name in "pq")
DEMOGRAPHY = [cm.Inflow(S, mu * N), [cm.Outflow(c, mu) for c in (S, I, R)]]
PEOPLE = cm.Conserved("people", [S, I, R])


def drain(flux):
    return cm.Flow({X: 1}, {}, flux, name="suspect")


def feed(flux):
    return cm.Flow({}, {X: 1}, flux, name="suspect")


@pytest.mark.parametrize("name", PAPERS)
def test_the_papers_are_proved(name):
    report = cm.load(name).check()
    assert (report.positivity.verdict, report.ok, report.warnings) == ("proved", True, [])


@pytest.mark.parametrize(
    "blocks",
    [
        drain(cm.where(X > 0, 1, 0)),
        drain(cm.minimum(100, k * X)),
        drain(k * X / (k + X)),
        drain(1 - cm.exp(-X)),
        drain(cm.sqrt(X)),
        drain(X * X / X),
        feed((1 - p) * Y),
        feed(1 - p * q),
        feed(p - p * q),
        feed(Y * Y - 2 * Y * Z + Z * Z),
        feed(1 - Y / (Y + Z)),
        feed(1 - (Y + p * Z) / (Y + Z)),
        feed(cm.where(k < Y, Y - k, 0)),
        feed(Y - cm.minimum(Y, k)),
        feed(cm.Seasonal("s", k, p, 365)),
        feed(cm.Ramp("r", k, k + 1, mu, 0)),
        feed(1 - cm.Parameter("half", p / 2)),
        feed(k * Y * (1 - cm.where(cm.t > 3, p, 0))),
        [drain(k * Y), cm.Inflow(X, k * Y + 1)],
        cm.Event("e", at=1, set={X: X - p * X}),
        cm.Event("e", when=X > 100, set={X: X - 100}),
    ],
    ids=str,
)
def test_positivity_is_proved(blocks):
    assert model_of(blocks).check().positivity.verdict == "proved"


@pytest.mark.parametrize(
    "flow",
    [
        drain(100),
        drain(k * Y),
        cm.Outflow(X, 100 / X, name="suspect"),
        drain(cm.maximum(X, 1)),
        drain(cm.Pulse("campaign", 500, 0.01, 100)),
        drain(cm.Parameter("off", 0)),
        feed((1 - mu) * Y),
        feed(1 - p - q),
        feed(Y * (1 - Y / 1e6)),
        feed(cm.Parameter("signed", 1, bounds=(-1, 1))),
        feed(cm.Seasonal("s", k, 1.2, 365)),
    ],
    ids=str,
)
def test_positivity_is_refuted_with_a_witness_that_holds(flow):
    model = model_of(flow, cm.Outflow(X, k))
    report = model.check()
    assert (report.positivity.verdict, report.ok) == ("violated", False)
    [finding] = report.positivity.findings
    assert (finding.flow, finding.compartment) == ("suspect", "X")
    point = dict(finding.witness)
    time = point.pop("t", 0)
    values = {name: point.pop(name) for name in model.parameters if name in point}
    assert point["X"] < 1e-100
    assert model.with_values(values).derivatives_at(point, time)[0] < 0


def test_an_event_that_overdraws_is_refuted():
    [finding] = model_of(cm.Event("cull", at=1, set={X: X - 5})).check().positivity.findings
    assert (finding.verdict, finding.flow) == ("violated", "cull")
    assert finding.witness["X"] < 5


def test_what_is_true_but_unproved_is_undecided():
    report = model_of(feed(Y - cm.sin(Y))).check()
    assert (report.positivity.verdict, report.ok) == ("undecided", False)
    assert "undecided" in str(report)


def test_a_factor_of_the_source_is_no_proof_if_a_divisor_vanishes_with_it():
    assert model_of(drain(X / (1 - cm.exp(-X)))).check().positivity.verdict != "proved"


@pytest.mark.parametrize(
    ("blocks", "sums"),
    [
        (sir(DEMOGRAPHY).flows.values(), [{"S": 1, "I": 1, "R": 1}]),
        (sir(DEMOGRAPHY, cm.Outflow(I, delta, name="disease")).flows.values(), []),
        ([cm.Fusion([X, Y], Z, k)], [{"X": 1, "Z": 1}, {"Y": 1, "Z": 1}]),
        ([Z, cm.Fusion([X, Y], Z, k)], [{"X": 1, "Z": 1}, {"Y": 1, "Z": 1}]),
        ([cm.Burst(X, {Y: 3}, k)], [{"X": 3, "Y": 1}]),
        ([cm.Burst(X, {Y: k}, mu)], [{"X": 2, "Y": 1}]),
        ([cm.Branch(X, {Y: p, Z: 1 - p}, k), cm.Transition(Y, Z, mu)], [{"X": 1, "Y": 1, "Z": 1}]),
        ([cm.Branch(X, {Y: 0.1, Z: 0.9}, k), cm.Transition(Y, Z, mu)], [{"X": 1, "Y": 1, "Z": 1}]),
        ([cm.Inflow(X, k), [cm.Outflow(c, k / (X + Y)) for c in (X, Y)]], [{"X": 1, "Y": 1}]),
        ([cm.Inflow(X, k), cm.Inflow(Y, k)], [{"X": 1, "Y": -1}]),
        ([cm.Transition(X, Y, k), cm.Event("import", at=1, set={X: X + 1})], []),
        ([cm.Inflow(Y, cm.Parameter("shed", 6) * X), cm.Outflow(X, k)], [{"X": 3, "Y": 1}]),
        ([cm.Inflow(Y, X), cm.Outflow(X, k), cm.Event("e", at=1, set={k: 1})], []),
        ([cm.Inflow(X, cm.Parameter("same", 2) * X), cm.Outflow(X, k)], []),
    ],
)
def test_every_conserved_sum_is_found(blocks, sums):
    found = model_of(blocks).check().conserved
    assert sorted(found, key=sorted) == sums


def test_a_claim_is_proved_through_cancelling_rates_or_names_the_leak():
    assert sir(DEMOGRAPHY, PEOPLE).check().conservation.verdict == "proved"
    report = sir(DEMOGRAPHY, PEOPLE, cm.Outflow(I, delta, name="disease")).check()
    assert (report.conservation.verdict, report.ok) == ("violated", False)
    assert [finding.flow for finding in report.conservation.findings] == ["disease"]
    assert report.conservation.findings[0].witness["I"] > 0


def test_a_claim_is_tested_against_events_and_identities():
    moving = cm.Event("jab", at=1, set={S: (1 - p) * S, R: R + p * S})
    assert sir(moving, PEOPLE).check().ok
    assert (
        sir(cm.Event("cull", at=1, set={S: S / 2}), PEOPLE).check().conservation.findings[0].flow
        == "cull"
    )
    circle = cm.Flow({X: 1}, {Y: cm.sin(cm.t) ** 2 + cm.cos(cm.t) ** 2}, k * X)
    assert model_of(circle, cm.Conserved("both", [X, Y])).check().ok


def test_a_sum_is_conserved_only_while_births_follow_deaths():
    model = cm.load("gonotrophic")
    assert model.check().conserved == [{"Sh": 1, "Ih": 1, "Th": 1}]
    assert model.with_values(lambda_h=1e-4).check().conserved == []


def test_balances_and_bounds_are_those_of_the_papers():
    report = cm.load("transmission_blocking").check()
    births, death, *mosquitoes = sympy.symbols("Pi_v mu_v Sv Ev Iv")
    assert sympy.expand(report.balances["mosquitoes"] - births + death * sum(mosquitoes)) == 0
    assert report.bounds == pytest.approx({"humans": 5 / 4.5e-5, "mosquitoes": 10 / 0.0477})
    cells = cm.load("parasite_cycle").check().bounds
    assert cells == pytest.approx({"liver": 3000 / 0.1265, "blood": 2_075_000})
    assert cm.load("gonotrophic").check().bounds == {"humans": 1000}


@pytest.mark.parametrize(
    ("blocks", "bounds"),
    [
        ([cm.Inflow(X, k * X), cm.Outflow(X, k * X / 50)], {"total": 50}),
        ([cm.Inflow(X, cm.Seasonal("s", 4, 0.5, 1)), cm.Outflow(X, k)], {"total": 3}),
        ([cm.Inflow(X, 1)], {}),
        ([cm.Inflow(X, 1), cm.Outflow(X, k), cm.Event("e", when=X < 1, set={X: 9})], {}),
        ([cm.Inflow(X, 1), cm.Outflow(X, k), cm.Event("e", at=1, set={k: 0})], {}),
    ],
)
def test_a_bound_is_given_only_where_it_follows(blocks, bounds):
    assert model_of(blocks).check().bounds == pytest.approx(bounds)


def test_unreachable_compartments_and_unused_parameters_are_warned_of():
    report = sir(cm.Transition(Z, S, k), mu).check()
    assert len(report.warnings) == 2
    assert "'Z' is unreachable" in report.warnings[0]
    assert "'mu' is unused" in report.warnings[1]


@given(flow_graphs(transitions_only=True))
def test_any_graph_of_transitions_is_positive_and_keeps_its_total(model):
    claim = cm.Conserved("all", model.compartments.values())
    report = model_of(claim, model.flows.values()).check()
    assert report.ok
    assert sum(sum(weights.values()) for weights in report.conserved) >= len(model.compartments)
    totals = model.simulate(5).to_frame(model.compartments).sum(axis=1)
    assert np.allclose(totals, sum(model.initial.values()), rtol=1e-9)


@given(flow_graphs())
def test_the_sums_found_in_any_graph_are_conserved_and_there_are_no_others(model):
    random = np.random.default_rng(0)
    model = model.with_values({name: random.uniform(0.5, 2) for name in model.parameters})
    rates = [
        model.derivatives_at(
            {name: random.uniform(1, 50) for name in model.compartments}, random.random()
        )
        for _ in range(20)
    ]
    sums = [[w.get(name, 0) for name in model.compartments] for w in model.check().conserved]
    assert len(sums) == len(model.compartments) - np.linalg.matrix_rank(rates, tol=1e-9)
    assert all(np.allclose(np.dot(rates, weights), 0, atol=1e-9) for weights in sums)


def finite_differences(model, time):
    def rates(name, shift):
        return model.derivatives_at({name: model.initial[name] + shift}, time)

    return np.transpose([(rates(n, 1e-5) - rates(n, -1e-5)) / 2e-5 for n in model.compartments])


@given(flow_graphs())
def test_the_jacobian_of_any_graph_matches_finite_differences(model):
    assert model.jacobian_at(time=0.7) == pytest.approx(finite_differences(model, 0.7), abs=1e-6)


def test_the_layered_form_of_a_large_model_has_the_same_rates_and_jacobian():
    laws = [cm.exp(-X), cm.log(1 + Y), cm.sqrt(X * Y), cm.sin(X) ** 2, 2**Y, X / (k * (X + Y))]
    laws += [cm.minimum(X, 2 * Y), cm.maximum(X, 3), cm.where(Z > 5, 1 / (Z - 2), abs(-X)), cm.t]
    flows = [cm.Transition(X, Z, law, name=f"f{at}") for at, law in enumerate(laws)]
    padding = [cm.Outflow(cm.Compartment(f"pad{at}", 1), k) for at in range(200)]
    small = model_of(X, Y, Z, flows).with_initial(Z=2)
    large = model_of(X, Y, Z, flows, padding).with_initial(Z=2)
    assert large.derivatives_at(time=2)[:3] == pytest.approx(small.derivatives_at(time=2))
    assert small.jacobian_at(time=2) == pytest.approx(finite_differences(small, 2), abs=1e-6)
    assert large.jacobian_at(time=2)[:3, :3] == pytest.approx(small.jacobian_at(time=2))


def test_a_saturating_rate_is_refuted_once_its_half_saturation_is_zero():
    model = model_of(cm.Transition(X, Y, 1 / (k + X)))
    assert model.check().positivity.verdict == "proved"
    [finding] = model.with_values(k=0).check().positivity.findings
    assert (finding.flow, finding.compartment) == ("X->Y", "X")


def test_a_flux_given_as_an_infections_rate_is_pointed_out():
    [warning] = model_of(cm.Infection(S, I, k * S * I / 1000)).check().warnings
    assert "factor twice" in warning


@pytest.mark.parametrize(
    ("block", "verdict"),
    [
        (cm.Flow({}, {X: 1}, cm.Parameter("s", 1, bounds=(None, None)) + Y), "violated"),
        (cm.Event("either", when=(X > 100) | (Y > 5), set={X: X - 100}), "violated"),
        (cm.Flow({}, {X: 1}, 1 - cm.exp(-Y)), "proved"),
    ],
    ids=["an odd power keeps its sign", "half of an or is no fact", "negation swaps the ends"],
)
def test_each_rule_of_the_prover_is_sound(block, verdict):
    assert model_of(block).check().positivity.verdict == verdict


def test_a_trigger_that_another_event_can_undo_proves_nothing():
    rivals = [cm.Event(f"take {n}", when=X > 100, set={X: X - n}) for n in (100, 90)]
    assert model_of(rivals).check().positivity.verdict != "proved"


def test_an_event_is_judged_by_what_holds_as_it_acts():
    def verdict(**timing):
        return sir(cm.Event("e", **timing)).check().positivity.verdict

    assert verdict(when=I > 100, set={I: I - 100}) == "proved"
    assert verdict(when=I > 100, delay=90, set={I: I - 100}) == "violated"
    assert verdict(at=10, set={S: S * (1 - cm.t / 20)}) != "violated"
    assert verdict(at=30, set={S: S * (1 - cm.t / 20)}) == "violated"
