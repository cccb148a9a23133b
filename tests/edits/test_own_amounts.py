"""Amounts, capacities and costs that are given by stratum."""

import random

import attrs
import numpy as np
import pytest

import compartmental as cm

S, I, H = cm.Compartment("S", 900), cm.Compartment("I", 100, infected=True), cm.Compartment("H", 30)
SPENT, Q = cm.Compartment("spent"), cm.Parameter("q", 50)
SHARES, EACH = {"a": 0.7, "b": 0.3}, {"a": 40, "b": 10}
PLACE = cm.Strata("place", list(SHARES), shares=list(SHARES.values()), mixing=np.eye(2))
AGE = cm.Strata("age", ["young", "old"], shares=[0.2, 0.8])
WHOLE = cm.Model("m", [cm.Infection(S, I, 1.5 * I / (S + I + H)), cm.Transition(H, S, 1)])
STILL = cm.Model("still", [S, I, H]).stratify(attrs.evolve(PLACE, mixing=None))
TWO = WHOLE.stratify(PLACE)


def treat(flux):
    return cm.Flow({I: 1}, {H: 1}, flux, name="treat")


def dose(n, **options):
    return cm.Event("round", set={S: S - n, H: H + n, SPENT: SPENT + n}, **options)


SPELLINGS = {
    "plain": lambda m, x: m + treat(x),
    "multiple": lambda m, x: m + treat(0.5 * x * cm.where(cm.t >= 0, 1, 0)),
    "minimum": lambda m, x: m + treat(cm.minimum(x, 0.4 * I)),
    "choice": lambda m, x: m + treat(cm.where(x < 0.4 * I, x, 0.4 * I)),
    "saturating": lambda m, x: m + treat(x * I / (I + 20)),
    "exponential": lambda m, x: m + treat(x * (1 - cm.exp(-I / 50))),
    "per head": lambda m, x: m + cm.Transition(I, H, cm.minimum(x / (I + 1e-9), 2)),
    "with a rate": lambda m, x: m + treat(x + 0.1 * I),
    "tests": lambda m, x: m + treat(x * I / (S + I + H)),
    "beds": lambda m, x: m + cm.Transition(I, H, 5 * cm.maximum(0, 1 - H / x)),
    "free beds": lambda m, x: m + treat(2 * cm.maximum(0, x - H)),
    "difference": lambda m, x: m + treat(0.01 * I * (x - H)),
    "difference as a factor": lambda m, x: m.scale("S->I", 0.01 * (x - H)),
    "soft threshold": lambda m, x: m + cm.Transition(I, H, 1 / (1 + cm.exp(0.1 * (H - x)))),
    "room to grow": lambda m, x: m + cm.Inflow(H, 0.01 * H * (x - H)),
    "named": lambda m, x: m + cm.Transition(I, H, cm.exp(-cm.Observable("full", H / (x + 1)))),
    "threshold": lambda m, x: m + cm.Transition(I, H, cm.where(x > H, 1, 0.1)),
    "hill": lambda m, x: m + cm.Transition(I, H, x**2.5 / (x**2.5 + H**2.5)),
    "factor": lambda m, x: m.scale("S->I", 1 / (1 + H / x)),
    "inflow": lambda m, x: m + cm.Inflow(S, 3 * x),
    "top-up": lambda m, x: m + cm.Inflow(H, x - H),
    "logistic": lambda m, x: m + cm.Inflow(H, 0.1 * H * (1 - H / x)),
    "imports": lambda m, x: m + cm.Flow({S: 1}, {I: 1}, x, name="imports"),
    "pairs": lambda m, x: m + cm.Flow({S: 1, H: 1}, {}, x, name="pairs"),
}


def slopes(model, label=None):
    found = dict(zip(model.compartments, model.derivatives_at(), strict=True))
    names = [name if label is None else f"{name}[{label}]" for name in "SIH"]
    return [sum(found[c.name] for c in model.select(name)) for name in names]


def alone(label):
    return WHOLE.with_initial({c.name: c.initial * SHARES[label] for c in (S, I, H)})


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_unmixed_strata_with_a_setting_are_the_separate_models_side_by_side(spelling):
    edit, rng = SPELLINGS[spelling], random.Random(spelling)
    given = {"a": rng.uniform(25, 60), "b": rng.uniform(2, 8)}
    aged = WHOLE.stratify(AGE).stratify(PLACE)
    direct = edit(TWO, TWO.by_stratum(given))
    for label, x in given.items():
        expected = slopes(edit(alone(label), cm.Parameter("x", x)))
        assert slopes(direct, label) == pytest.approx(expected)
    for model in (direct.stratify(AGE), edit(aged, aged.by_stratum(given))):
        assert slopes(model, "b") == pytest.approx(expected)


@pytest.mark.parametrize("spelling", ["plain", "minimum", "saturating", "exponential", "quota"])
def test_values_that_are_the_whole_amount_are_delivered_in_any_spelling(spelling):
    edit = SPELLINGS.get(spelling, lambda m, x: m + cm.Transition(I, H, x / (I + 1e-9)))
    place = attrs.evolve(PLACE, values={"q": [40, 10]})
    for model in (edit(WHOLE, Q), edit(WHOLE, Q).stratify(AGE)):
        assert slopes(model.stratify(place), "b") == pytest.approx(slopes(edit(alone("b"), 10)))


@pytest.mark.parametrize(
    "spelling", ["beds", "threshold", "named", "tests", "soft threshold", "room to grow"]
)
def test_values_that_meet_a_total_warn_and_name_both_spellings(spelling):
    with pytest.warns(cm.ModelWarning, match="compares the total.*scale=.*by_stratum"):
        SPELLINGS[spelling](WHOLE, Q).stratify(attrs.evolve(PLACE, values={"q": [40, 10]}))


DIFFERENCES = {
    "bracketed": lambda k, x: k * I * (x - H),
    "multiplied out": lambda k, x: I * x * k - k * H * I,
    "turned round": lambda k, x: -(H - x) * I * k,
    "as a share": lambda k, x: k * x * I * (1 - H / x),
    "named": lambda k, x: k * cm.Observable("free", x - H) * I,
}
K = cm.Parameter("k", 0.01)
BY_VALUES = attrs.evolve(PLACE, mixing=None, values={"q": list(EACH.values())})


def admitted(model):
    return [slopes(model, label)[2] for label in "ab"]


@pytest.mark.parametrize("k", [0.01, K])
@pytest.mark.parametrize("spelling", DIFFERENCES)
def test_free_beds_are_read_alike_in_every_spelling(spelling, k):
    flux, own, shared = DIFFERENCES[spelling], [0.7 * 19, 0.3 * 1], [0.7 * 10, 0.3 * -20]
    assert admitted(STILL + treat(flux(k, STILL.by_stratum(EACH)))) == pytest.approx(own)
    whole = cm.Model("m", [S, treat(flux(k, Q))])
    with pytest.warns(cm.ModelWarning, match="compares the total.*scale=.*by_stratum"):
        assert admitted(whole.stratify(BY_VALUES)) == pytest.approx(shared)
    scaled = attrs.evolve(BY_VALUES, values={}, scale={"q": [0.8, 0.2]})
    assert admitted(whole.stratify(scaled)) == pytest.approx(shared)


@pytest.mark.parametrize(
    "rate", [lambda x, h: x - K * h, lambda x, h: x * (1 - K * h / x), lambda x, h: x - h / 100]
)
def test_a_value_less_a_multiple_of_people_may_be_a_rate_so_it_keeps_the_total_and_warns(rate):
    x, shared = STILL.by_stratum(EACH), pytest.approx([70 * 39.7, 30 * 9.7])
    for make in (
        lambda: STILL + cm.Transition(I, H, rate(x, H)),
        lambda: (STILL + cm.Transition(I, H, 1)).scale("I->H", rate(x, H)),
        lambda: cm.Model("m", [S, cm.Transition(I, H, rate(Q, H))]).stratify(BY_VALUES),
    ):
        with pytest.warns(cm.ModelWarning, match="difference.*named strata.*scale=.*by_stratum"):
            assert admitted(make()) == shared
    assert admitted(STILL + cm.Transition(I, H, rate(x, STILL["H[a]"] + STILL["H[b]"]))) == shared


def test_a_rate_by_stratum_beside_crowding_is_no_capacity():
    x, y = STILL.by_stratum(EACH), STILL.by_stratum({"a": 3, "b": 2})
    for rate, expected in [
        (x + K * H, [40.3, 10.3]),
        (x * (1 - H / 60), [20, 5]),
        ((1 + x) * (1 - H / 60), [20.5, 5.5]),
        ((x - y) * (1 - H / 60), [18.5, 4]),
        (y + (x - y) * H / 60, [21.5, 6]),
    ]:
        found = admitted(STILL + cm.Transition(I, H, rate))
        assert found == pytest.approx(np.multiply(expected, [70, 30]))


def test_a_setting_that_is_a_rate_a_share_or_a_time_leaves_totals_and_shared_amounts_alone():
    x = STILL.by_stratum({"a": 0.5, "b": 0.25})
    for model, expected in [
        (STILL + cm.Transition(I, H, x * H), [0.5 * 30 * 70, 0.25 * 30 * 30]),
        (STILL + cm.Transition(I, H, 1 / x), [140, 120]),
        (STILL + cm.Inflow(H, 100 * (1 - x)), [35, 22.5]),
        (STILL + cm.Inflow(H, 100 - 100 * x), [35, 22.5]),
        ((STILL + cm.Inflow(H, 100, name="in")).scale("in", x), [35, 7.5]),
        (STILL + cm.Inflow(H, 100 * cm.where(cm.t < x, 1, 0)), [70, 30]),
        (STILL + cm.Inflow(H, 100 * cm.minimum(1, x - cm.t)), [35, 7.5]),
    ]:
        assert [slopes(model, label)[2] for label in "ab"] == pytest.approx(expected)
    for block in (cm.Inflow(H, 100 * x), treat(cm.minimum(Q * x, I))):
        with pytest.warns(cm.ModelWarning, match=r"\(0.5 in a, 0.25 in b, else 0\).*model.scale"):
            STILL + block


def test_a_total_that_is_written_by_name_stays_a_total():
    everyone, beds = STILL["H[a]"] + STILL["H[b]"], STILL.by_stratum({"a": 60, "b": 40})
    model = STILL + cm.Transition(I, H, 1 - everyone / beds)
    assert [slopes(model, label)[2] for label in "ab"] == pytest.approx([70 / 2, 30 / 4])


def test_a_setting_whose_people_are_unclear_warns():
    x, water = TWO.by_stratum(EACH), cm.Compartment("W", population="water")
    with pytest.warns(cm.ModelWarning, match="with a total for all"):
        TWO + cm.Infection(H, I, I / (S + I) * (1 - H / x))
    with pytest.warns(cm.ModelWarning, match="and added up"):
        TWO + cm.Inflow(water, x * I / (S + I))


def test_an_inflow_by_stratum_is_not_redirected_by_births():
    model = WHOLE.stratify(attrs.evolve(PLACE, births={"a": 1}))
    model += cm.Inflow(H, 5 + model.by_stratum(EACH))
    assert [slopes(model, label)[2] for label in "ab"] == pytest.approx([45 - 21, 10 - 9])


@pytest.mark.parametrize("times", [{"a": 1, "b": 1}, {"a": 1, "b": 2}])
def test_an_event_gives_each_stratum_its_doses_and_adds_up_their_cost(times):
    at, n = STILL.by_stratum(times), STILL.by_stratum({"a": 40, "b": 500})
    run = (STILL + dose(cm.minimum(S, n), at=at)).simulate(3, engine="scipy")
    assert [run[name][-1] for name in ("S[a]", "S[b]", "spent")] == pytest.approx([590, 0, 310])
    opened = STILL + cm.Event("open", at=at, set={SPENT: SPENT + 1000 * n})
    assert opened.simulate(3, engine="scipy")["spent"][-1] == pytest.approx(540_000)


@pytest.mark.parametrize("n", [cm.minimum(S, 100), S * cm.minimum(1, 100 / S)])
def test_one_amount_is_given_once_although_the_strata_have_their_own_times(n):
    with pytest.warns(cm.ModelWarning, match="give the amount by stratum too"):
        model = STILL + dose(n, at=STILL.by_stratum({"a": 1, "b": 2}))
    run = model.simulate(3, engine="scipy")
    assert [run[name][-1] for name in ("S[a]", "S[b]", "spent")] == pytest.approx([560, 240, 100])


@pytest.mark.parametrize("axes", [[PLACE], [AGE, PLACE], [PLACE, AGE]])
def test_a_running_cost_adds_up_over_the_strata(axes):
    model = WHOLE
    for strata in axes:
        model = model.stratify(strata)
    cost = cm.Observable("cost", 20 * model.by_stratum(EACH))
    run = (model + cm.Inflow(SPENT, cost)).simulate(2, engine="scipy")
    assert run["spent"][-1] == pytest.approx(2000) == run.integral("cost[*]")
    with pytest.raises(cm.ModelError, match=r"write 'cost\[\*\]'"):
        run["cost"]


def test_a_stored_model_keeps_whose_an_amount_is(tmp_path):
    (TWO + treat(TWO.by_stratum(EACH))).to_sbml(tmp_path / "m.xml")
    model = cm.read_sbml(tmp_path / "m.xml").stratify(AGE)
    assert slopes(model, "b")[2] == pytest.approx(10 - 9)


def test_a_message_shows_values_by_stratum_as_they_were_given():
    with pytest.raises(cm.ModelError, match=r"\(40 in a, 10 in b, else 0\)"):
        TWO + cm.Event("full", when=TWO.by_stratum(EACH) < H, set={S: 0})
