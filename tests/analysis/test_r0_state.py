"""The state at which R0 is taken, and the warnings where it may not be the one expected."""

import math
import threading

import numpy as np
import pytest
from support import I, N, R, S, beta, gamma, model_of, sir

import compartmental as cm
from compartmental.errors import held_warnings, warn
from compartmental_plugins import Vaccination

MU = 4e-5
DEATHS = [cm.Outflow(c, MU) for c in (S, I, R)]
W, X = cm.Compartment("W", 5000, infected=True), cm.Compartment("X", 10)
Sv, Iv = cm.Compartment("Sv", 10), cm.Compartment("Iv", infected=True)
MALARIA = math.sqrt(0.1**2 * 2 / (0.1 * (0.02 + MU)))
SEASONAL = sir().scale("S->I", cm.Seasonal("season", 1, 0.5, 365))
CAMPAIGN = {S: S / 2, R: R + S / 2}


def malaria(*births, emergence=200):
    """1,000 mortal hosts, and vectors that soon number 2,000."""
    return model_of(
        cm.Infection(S, I, 0.1 * Iv / (S + I)),
        cm.Transition(I, S, 0.02),
        cm.Infection(Sv, Iv, 0.1 * I / (S + I)),
        cm.Inflow(Sv, emergence),
        [cm.Outflow(c, 0.1) for c in (Sv, Iv)],
        [cm.Outflow(c, MU) for c in (S, I)],
        [cm.Inflow(S, flux) for flux in births],
    )


@pytest.mark.parametrize("births", [(), *[(k * MU * (S + I),) for k in (0, 0.5, 1, 2)]])
@pytest.mark.parametrize("emergence", [200, 0.3 * (Sv + Iv) * (1 - (Sv + Iv) / 3000)])
def test_hosts_keep_their_number_while_vectors_settle(births, emergence):
    assert malaria(*births, emergence=emergence).r0() == pytest.approx(MALARIA)


def test_a_growing_population_settles_in_its_make_up():
    growing = sir(DEATHS, cm.Inflow(S, 2 * MU * N), cm.Transition(S, R, 6 * MU))
    generation = growing.next_generation()
    assert generation.r0 == pytest.approx(0.3 / (0.1 + MU) * 2 / (2 + 6))
    assert "present size" in generation.notes[0]


def test_the_formula_is_for_the_population_before_it_dies():
    mortal = sir([cm.Outflow(c, cm.Parameter("mu", MU)) for c in (S, I, R)])
    assert str(mortal.next_generation().formula()) == "beta/(gamma + mu)"


@pytest.mark.parametrize("seed", range(4))
def test_nobody_ages_first_but_vaccination_settles(seed):
    random = np.random.default_rng(seed)
    shares, betas = random.dirichlet([3, 3, 3]), random.uniform(0.1, 0.6, 3)
    moves = {("a", "b"): 1 / 7300, ("b", "c"): 1 / 14600}
    ages = cm.Strata("age", list("abc"), shares=shares, values={"beta": betas}, moves=moves)
    model = sir().apply(Vaccination(0.03, waning=0.01)).stratify(ages)
    assert model.r0() == pytest.approx(shares @ betas / 0.1 / 4)


@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        ([cm.Transition(I, R, 0.25), cm.Flow({I: 1}, {I: 1, W: 1}, 10 * I)], 0.8),
        ([cm.Burst(I, {W: 1}, 0.25)], 0.41),
        ([cm.Burst(I, {R: 1, W: 100}, 0.25)], 1.4),
    ],
)
def test_pathogens_are_not_handed_back_as_hosts(flows, expected):
    model = model_of(cm.Infection(S, I, 1e-4 * I + 1e-6 * W), cm.Outflow(W, 0.1), flows)
    assert model.r0() == pytest.approx(expected)


@pytest.mark.parametrize(("left", "expected"), [({}, 2), ({W: 1}, 4)])
def test_nor_are_those_that_take_part_in_an_infection(left, expected):
    infection = cm.Flow({S: 1, W: 1}, {I: 1} | left, 1e-4 * S * W)
    model = model_of(infection, cm.Outflow(W, 0.1), cm.Outflow(I, 0.25), cm.Production(I, W, 1))
    assert model.r0() == pytest.approx(expected)


def test_hosts_are_handed_back_through_shares():
    E, A = (cm.Compartment(name, 100, infected=True) for name in "EA")
    p = cm.Parameter("p", 0.3)
    onset = cm.Flow({E: 1}, {I: p, A: 1 - p}, E)
    model = model_of(
        cm.Infection(S, E, 1e-4 * (I + A)), onset, [cm.Outflow(c, 0.1) for c in (I, A)]
    )
    assert model.r0() == pytest.approx(1.2)


def test_counted_imports_neither_drain_nor_unsettle():
    force = 0.3 * I / 1000 / (1 + X / 1e12) + 1e-5
    infection, recovery = cm.Infection(S, I, force), cm.Transition(I, R, 0.1)
    for flows in ([cm.Flow({S: 1}, {I: 1, X: 1}, force * S)], [infection, cm.Inflow(X, force * S)]):
        assert model_of(flows, recovery).r0() == pytest.approx(3)


@pytest.mark.parametrize("cells", [1, 2.5e13, 1e25])
@pytest.mark.parametrize("start", [0, 1, 7])
def test_a_small_compartment_counts_beside_a_large_one(cells, start):
    x, A = cm.Compartment("x", cells), cm.Compartment("A", start)
    y, m = (cm.Compartment(name, infected=True) for name in "ym")
    model = model_of(
        [cm.Inflow(x, cells / 120), cm.Outflow(x, 1 / 120), cm.Infection(x, y, 5 / cells * m)],
        [cm.Burst(y, {m: 16}, 0.5), cm.Outflow(m, 48), cm.Outflow(y, 1.5 * A)],
        [cm.Inflow(A, 0.05 + 1e-9 * y), cm.Outflow(A, 0.05)],
    )
    assert model.r0() == pytest.approx(5 / 12)


@pytest.mark.parametrize("power", [0.1, 0.5, 2.155])
def test_immunity_fades_to_nothing_under_any_power(power):
    immunity = cm.Inflow(X, I), cm.Outflow(X, 1e-4 + 1e-3 * X**power)
    assert sir(immunity).scale("S->I", 1 / (1 + X**power)).r0() == pytest.approx(3)


@pytest.mark.parametrize(
    ("model", "message", "settling", "expected"),
    [
        (malaria(4), "from 1000 to 1e.05.*at=", {"at": {"S": 1000}}, MALARIA),
        (malaria(1e-9), "far from the present.*at=", {"at": {"S": 1000}}, MALARIA),
        (sir().apply(Vaccination(0.01)), "left in 'S'.*at=", {"at": {"S": 1000, "V": 0}}, 3),
        (malaria(emergence=0), "keeps changing.*at=", {"at": {"Sv": 2000, "S": 1000}}, MALARIA),
        (SEASONAL, "time=", {"time": 0}, 4.5),
        (malaria(emergence=cm.Seasonal("e", 200, 0.5, 4, 1)), "time=", {"time": 0}, MALARIA),
        (sir().scale("S->I", cm.where(cm.t % 365 < 200, 1, 0.5)), "time=", {"time": 250}, 1.5),
        (sir().scale("S->I", cm.Step("arrival", 30, 0, 1)), "time=", {"time": 30}, 3),
        (sir(cm.Event("pulses", at=[10, 20], set=CAMPAIGN)), "'pulses'.*time=0", {"time": 0}, 3),
        (sir(cm.Event("first", at=0, set=CAMPAIGN)), "at=", {"at": {"S": 500, "R": 500}}, 1.5),
    ],
)
def test_a_doubt_names_the_argument_that_settles_it(model, message, settling, expected):
    with pytest.warns(cm.ModelWarning, match=message) as said:
        model.r0()
    assert [each.filename for each in said] == [__file__]
    assert model.r0(**settling) == pytest.approx(expected)


def test_levels_that_count_people_twice_are_pointed_out():
    with pytest.warns(cm.ModelWarning, match="'V'.*in at= too"):
        sir().apply(Vaccination(0.01, waning=0.01)).r0(at={"S": 1000})


@pytest.mark.parametrize(
    "model",
    [
        sir().scale("S->I", cm.Step("lockdown", 30, 1, 0.5)),
        sir().scale("S->I", 1 - cm.Pulse("lockdown", 30, 20, 0.5)),
        sir().scale("S->I", cm.Seasonal("flat", 1, 0, 365)),
        sir(cm.Inflow(I, cm.Seasonal("imports", 1, 0.5, 365))),
        sir(cm.Event("lockdown", when=I > 100, set={beta: 0.1})),
        sir(cm.Event("campaign", at=10, set=CAMPAIGN)),
        sir(cm.Event("seeding", at=[0, 5], set={S: S - 50, I: I + 50})),
    ],
)
def test_later_control_and_what_does_not_matter_raise_no_doubt(model):
    assert model.r0() == pytest.approx(3)


@pytest.mark.parametrize(
    "route",
    [
        lambda model: model.next_generation(),
        lambda model: model.analyse(),
        lambda model: model.elasticities(cm.R0()),
        lambda model: model.threshold(gamma, cm.R0(), equals=1, between=(0.1, 1)),
    ],
)
def test_each_route_warns_once(route):
    with pytest.warns(cm.ModelWarning, match="time=") as said:
        route(SEASONAL)
    assert len(said) == 1


def test_a_report_shows_the_doubt_in_place_of_a_warning(tmp_path):
    SEASONAL.report(tmp_path / "report.html")
    assert "Say which moment" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_holding_warnings_leaves_other_threads_alone():
    with pytest.warns(cm.DataWarning, match="theirs"), held_warnings() as held:  # noqa: PT031
        other = threading.Thread(target=warn, args=("theirs", cm.DataWarning))
        other.start()
        other.join()
        warn("ours", cm.DataWarning)
    assert held == [("ours", cm.DataWarning)]


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sir(), {"at": [1]}, "at= takes"),
        (sir(DEATHS, cm.Inflow(S, MU * N), cm.Inflow(R, 3)), {}, "does not settle"),
        (sir().with_values(beta=1e300, gamma=1e-300), {}, "too large"),
        (sir(cm.Inflow(X, X * X)).scale("S->I", X), {}, "does not settle"),
    ],
)
def test_what_has_no_answer_gets_our_own_error(model, options, message, recwarn):
    with pytest.raises(cm.CompartmentalError, match=message):
        model.r0(**options)
    assert not recwarn


@pytest.mark.parametrize("threads", [1, 2])
def test_a_sweep_warns_once(threads):
    with pytest.warns(cm.ModelWarning, match="At 20 of 20 points.*R0 = 1.5 .*time=") as said:
        found = SEASONAL.sweep({"beta": np.linspace(0.1, 1, 20)}, cm.R0(), threads=threads)
    assert found.warnings == [str(each.message) for each in said]
    assert len(said) == 1


@pytest.mark.parametrize(
    "release", [cm.Transition(I, W, 0.25), cm.Flow({I: 1}, {R: 1, W: 1}, I / 4)]
)
def test_a_reservoir_that_is_written_like_a_stage_is_not_handed_back_in_silence(release):
    model = model_of(cm.Infection(S, I, 1e-4 * I + 1e-6 * W), release, cm.Outflow(W, 0.1))
    with pytest.warns(cm.ModelWarning, match="5000 in 'W' as hosts.*a pathogen, R0 is 0.41"):
        model.r0()
    assert model.r0(at={"S": 1000}) == pytest.approx(1000 * (1e-4 / 0.25 + 1e-6 / 0.1))


D, V = cm.Compartment("D"), cm.Compartment("V")
MASS_ACTION = [cm.Infection(S, I, 3e-4 * I), cm.Transition(I, R, 0.1)]
BURIALS = [cm.Transition(c, D, MU) for c in (S, I, R)]


@pytest.mark.parametrize(
    "births", [0, 1000 * MU, MU * N, 0.5 * MU * N, 2 * MU * N, 2 * MU * N * (1 - N / 2000)]
)
def test_the_dead_are_not_hosts(births):
    model = model_of(MASS_ACTION, BURIALS, cm.Inflow(S, births), cm.Transition(R, S, 0.01))
    assert model.r0() == pytest.approx(0.3 / (0.1 + MU))


def test_nor_are_those_who_only_pile_up():
    model = model_of(MASS_ACTION, DEATHS, cm.Inflow(S, 1000 * MU), cm.Transition(S, V, 3 * MU))
    generation = model.next_generation()
    assert generation.r0 == pytest.approx(0.3 / (0.1 + MU) / 4)
    assert "No rate uses 'V'" in generation.notes[0]


@pytest.mark.parametrize("towards", [0, 1])
@pytest.mark.parametrize("rate", [0.03, 0.05])
def test_births_and_deaths_that_differ_by_rounding_are_equal(rate, towards):
    births = cm.Inflow(S, cm.Parameter("b", math.nextafter(rate, towards)) * N)
    model = model_of(MASS_ACTION, births, [cm.Outflow(c, rate) for c in (S, I, R)])
    assert model.r0() == pytest.approx(0.3 / (0.1 + rate))


def patches_by_hand():
    T, J = cm.Compartment("T", 100), cm.Compartment("J", infected=True)
    other = cm.Infection(T, J, 3e-5 * J), cm.Outflow(J, 0.1)
    return model_of(MASS_ACTION, other, cm.Transition(S, T, 1e-5), cm.Transition(T, S, 1e-6))


DOSES = {"shares": [1, 0], "values": {"beta": [0.3, 0.03]}, "moves": {("no", "yes"): 1e-4}}


@pytest.mark.parametrize(
    ("model", "message", "expected"),
    [
        (
            model_of(MASS_ACTION, DEATHS, cm.Inflow(S, MU * N), cm.Transition(S, V, 1e-3)),
            "left in 'S'",
            0,
        ),
        (
            model_of(MASS_ACTION, cm.Inflow(S, 0.1 * S * (N / 2000 - 1) * (1 - N / 5000))),
            "left in 'S'",
            0,
        ),
        (sir().scale("S->I", cm.where(I > 1e-9, 1, 0)), "very few.*it is 3", 0),
        (patches_by_hand(), "far from the present", 0.3),
        (sir().stratify(cm.Strata("dosed", ["no", "yes"], **DOSES)), "all have moved it is 0.3", 3),
    ],
)
def test_other_populations_that_are_not_the_expected_one(model, message, expected):
    with pytest.warns(cm.ModelWarning, match=f"{message}.*at="):
        assert model.r0() == pytest.approx(expected)


def test_data_that_start_later_ask_for_a_time():
    with pytest.raises(cm.ModelError, match="from t = 10 to 30.*time="):
        sir().scale("S->I", cm.Interpolated("rain", [10, 30], [1, 2])).r0()


def test_a_burst_of_one_who_then_recovers_is_a_host():
    E = cm.Compartment("E", infected=True)
    flows = [cm.Infection(S, E, 3e-4 * I), cm.Burst(E, {I: 1}, 0.2), cm.Transition(I, R, 0.1)]
    assert model_of(flows).with_initial(S=600, I=400).r0() == pytest.approx(3)
