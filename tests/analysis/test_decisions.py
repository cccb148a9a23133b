"""Totals, discounting, the frontier, and scenarios that are paired by draws or replicates."""

import itertools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import compartmental as cm
from compartmental.analysis.scenarios.frontier import verdicts

X, Y = cm.Compartment("X", 100), cm.Compartment("Y")
k, price = cm.parameters(k=0.2, price=7)
spent = cm.Tally("spent", "X->Y", price, initial=30)
DECAY = cm.Model(
    "decay",
    [
        cm.Transition(X, Y, k),
        spent,
        cm.Event("campaign", at=6, set={spent: spent + 500}),
        cm.Observable("care", 2 * X + 3 * cm.flux("X->Y")),
        cm.Observable("bill", 2 * spent + 10),
    ],
    time_unit="years",
)
NAMES = ["X", "X->Y", "care", "spent", "bill"]


def decay_totals(k, rate, start, end):
    area = 100 * -np.expm1(-(k + rate) * (end - start)) / (k + rate)
    spent = 30 + 7 * k * area + 500 * np.exp(-rate * (6 - start))
    return np.array([area, k * area, (2 + 3 * k) * area, spent, 2 * spent + 10])


def options(**pairs):
    """Scenarios with these totals of cost and harm in one unit of time."""
    c, h = (cm.Parameter(name, 0, bounds=(None, None)) for name in "ch")
    model = cm.Model("m", [cm.Outflow(X, k), cm.Observable("cost", c), cm.Observable("harm", h)])
    return {title: model.with_values(c=cost, h=harm) for title, (cost, harm) in pairs.items()}


@pytest.mark.parametrize(("rate", "start"), [(0, 0), (0.03, 0), (0.1, 2)])
def test_each_kind_of_total_matches_its_closed_form(rate, start):
    asked = {"totals": NAMES, "discount": rate, "start": start}
    table = cm.compare({"a": DECAY}, 20, points=2, **asked).table
    assert table.loc["a", NAMES].tolist() == pytest.approx(decay_totals(0.2, rate, start, 20), 1e-8)


def test_draws_match_the_closed_form_in_lanes_and_alone():
    rates = np.linspace(0.01, 1, 5)
    for engine in ("auto", "scipy"):
        asked = {"totals": NAMES, "discount": 0.1, "start": 2, "engine": engine}
        result = cm.compare({"a": DECAY}, 20, draws={"k": rates}, **asked)
        found = np.array([result.samples(name)["a"] for name in NAMES])
        assert found == pytest.approx(decay_totals(rates, 0.1, 2, 20), rel=1e-7)


@pytest.mark.parametrize("method", ["exact", "tau"])
def test_replicates_of_linear_flows_have_the_closed_form_as_their_mean(method):
    asked = {"totals": NAMES, "discount": 0.1, "start": 2, "seed": 0, "method": method, "points": 2}
    result = cm.compare({"a": DECAY, "b": DECAY}, 20, replicates=250, **asked)
    for name, expected in zip(NAMES, decay_totals(0.2, 0.1, 2, 20), strict=True):
        samples = result.samples(name)["a"]
        assert samples.mean() == pytest.approx(expected, abs=4 * samples.sem())
    same = result.differences().xs("b", level=1).loc[NAMES]
    assert not same[["mean", "low", "high"]].to_numpy().any()
    assert (same["chance_best"] == 0.5).all()


def test_an_epidemic_with_a_pulse_matches_scipy():
    S, I = cm.Compartment("S", 990), cm.Compartment("I", 10, infected=True)
    u = cm.Parameter("u", 0)
    blocks = [cm.Infection(S, I, 0.003 * I), cm.Transition(I, S, 1 + u * cm.Pulse("on", 2, 2, 1))]
    blocks += [cm.Observable("cost", 40 * cm.flux("I->S")), cm.Observable("daly", 0.2 * I)]
    model = cm.Model("sis", blocks).stratify(cm.Strata("place", ["n", "s"], shares=[0.25, 0.75]))

    def by_hand(u):
        y = [10, 0, 0]
        for span, cure in (((0, 2), 1), ((2, 4), 1 + u), ((4, 9), 1)):

            def slopes(t, y, cure=cure):
                costs = 40 * cure * y[0] * np.exp(-0.04 * t), 0.2 * y[0] * np.exp(-0.015 * t)
                return 0.003 * y[0] * (1000 - y[0]) - cure * y[0], *costs

            y = solve_ivp(slopes, span, y, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        return y[1:]

    result = cm.compare(
        {"none": model, "treat": model.with_values(u=0.5)},
        9,
        totals={"cost": "cost", "daly": "daly", "north": "I[n]"},
        discount={"cost": 0.04, "daly": 0.015, "north": 0.015},
    )
    none, treat = by_hand(0), by_hand(0.5)
    assert result.table["cost"].tolist() == pytest.approx([none[0], treat[0]], rel=1e-8)
    assert result.table["north"].iloc[0] == pytest.approx(none[1] / 0.8, rel=1e-8)
    ratio = (treat[0] - none[0]) / (none[1] - treat[1])
    assert result.icer("cost", per="daly").tolist() == pytest.approx([np.nan, ratio], nan_ok=True)


def test_a_compartment_that_only_adds_up_is_not_integrated_in_silence():
    cost, V = cm.Compartment("cost"), cm.Compartment("V")
    round_ = cm.Event("round", at=0, set={X: X / 2, V: V + X / 2, cost: cost + 3 * X})
    model = cm.Model("m", [cm.Transition(X, Y, k), round_, cm.Inflow(cost, 5)])
    assert cm.compare({"a": model}, 4, totals="cost").table["cost"]["a"] == pytest.approx(320)
    for name in "VY":
        with pytest.warns(cm.ModelWarning, match=rf"cm.Final\('{name}'\)"):
            cm.compare({"a": model}, 4, totals=name)
    said = {"held": cm.Integral("V"), "given": cm.Final("V"), "all": [cm.Final("V"), "cost"]}
    table = cm.compare({"a": model}, 4, totals=said).table
    assert table.loc["a", list(said)].tolist() == pytest.approx([200, 50, 370])


def test_a_cohort_that_ends_a_fixed_stay_is_discounted_at_that_time():
    audit = cm.Event("audit", at=8, set={spent: spent + cm.delayed(X, 7) + cm.flux("X->Y")})
    model = DECAY.with_fixed_stay("X") + audit
    table = cm.compare({"a": model}, 9, totals=["X->Y", "spent"], discount=0.1).table
    passed = 100 * np.exp(-0.5)
    expected = [passed, 30 + 7 * passed + 500 * np.exp(-0.6) + 100 * np.exp(-0.8)]
    assert table.loc["a", ["X->Y", "spent"]].tolist() == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("other", "asked", "message"),
    [
        (DECAY, {"totals": "cares"}, "Did you mean 'care'"),
        (DECAY, {"discount": 0.03}, "applies to totals"),
        (DECAY, {"totals": "X", "discount": -1}, "cannot be negative"),
        (DECAY, {"totals": "X", "gained": "Y"}, "In gained"),
        (DECAY + cm.Observable("both", spent + X), {"totals": {"a": ["both"]}}, "combines"),
        (DECAY + cm.Event("anew", at=1, set={spent: 0}), {"totals": "bill"}, "resets 'spent'"),
        (DECAY.with_details(time_unit="days"), {"totals": "X"}, "different units"),
        (DECAY.stratify(cm.Strata("s", ["u", "v"])), {"totals": "X[u]"}, "but not its stratum"),
        (DECAY.with_values(k=0.1), {"draws": {"k": [1, 2]}}, r"model.scale\('k', 0.5\)"),
        (DECAY.with_values(k=price / 5), {"draws": {"k": [1, 2]}}, "overwrite"),
        (DECAY.with_initial(X=5), {"draws": {"X": [1, 2]}}, "overwrite"),
        (DECAY, {"draws": {"k": [1, 2], "X": [1]}}, "one length"),
        (DECAY, {"draws": {"k": [1, np.nan]}}, "finite"),
        (DECAY, {"draws": {"K": [1, 2]}}, "Did you mean 'k'"),
    ],
)
@pytest.mark.filterwarnings("ignore:There is no 'both'")
def test_a_request_with_no_clear_meaning_is_refused(other, asked, message):
    with pytest.raises(cm.ModelError, match=message):
        cm.compare({"a": DECAY, "b": other}, 5, **asked)


def test_doubtful_requests_warn():
    with pytest.warns(cm.ModelWarning, match="discount=0.03 / 365.25"):
        cm.compare({"a": DECAY.with_details(time_unit="days")}, 730, totals="X", discount=0.03)
    with pytest.warns(cm.ModelWarning, match="no 'fee' in 'a'"):
        result = cm.compare({"a": DECAY, "b": DECAY + cm.Observable("fee", 2)}, 5, totals="fee")
    assert result.table["fee"].tolist() == pytest.approx([0, 10])
    with pytest.warns(cm.ModelWarning, match="'prise' are not used"):
        cm.compare({"a": DECAY}, 5, draws={"k": [1], "prise": [1]}, engine="scipy")
    with pytest.warns(cm.ModelWarning, match="'spent' starts at"):
        cm.compare({"a": DECAY.with_initial(DECAY.simulate(3))}, 5, totals="spent")


def test_the_frontier_is_what_brute_force_finds():
    random = np.random.default_rng(0)
    for _ in range(200):
        points = random.integers(-3, 4, (random.integers(1, 8), 2))
        noisy = points * (1 + 1e-9 * random.uniform(-1, 1, points.shape))
        for (c, h), verdict in zip(points, verdicts(*noisy.T, 1e-7), strict=True):
            others = [(x, y) for x, y in points if (x, y) != (c, h)]
            if any(x <= c and y <= h for x, y in others):
                assert verdict.status == "dominated"
            elif any(
                y0 > h > y1 and x0 * (h - y1) + x1 * (y0 - h) < c * (y0 - y1)
                for (x0, y0), (x1, y1) in itertools.permutations(others, 2)
            ):
                assert verdict.status == "extendedly dominated"
            else:  # the least willingness to pay at which nothing is better
                least = max([(c - x) / (y - h) for x, y in others if x < c], default=np.nan)
                assert verdict.status == "efficient"
                assert verdict.ratio == pytest.approx(least, nan_ok=True)


def test_a_dominated_baseline_and_gains_are_shown():
    pairs = {"now": (10, 9), "saves": (5, 8), "half": (45, 7), "full": (65, 2), "$t$": (65, 2)}
    result = cm.compare(options(**pairs), 1, totals=["cost", "harm"])
    ratios = result.icer("cost", per="harm")
    assert list(ratios.index) == list(pairs)
    assert ratios.tolist() == pytest.approx([np.nan, np.nan, np.nan, 10, 10], nan_ok=True)
    assert result.frontier("cost", per="harm")["against"].tolist() == ["", "", "", *["saves"] * 2]
    assert "extendedly dominated" in repr(result)
    legend = result.plot_plane("cost", per="harm").axes[0].get_legend()
    assert [x.get_text() for x in legend.texts[:2]] == ["now: dominated", "saves: cheapest"]
    chances = result.acceptability("cost", per="harm", willingness=[9, 11])
    assert chances.to_numpy().tolist() == [[0, 1, 0, 0, 0], [0, 0, 0, 0.5, 0.5]]
    gains = cm.compare(options(a=(0, 3), b=(8, 5)), 1, totals=["cost", "harm"], gained="harm")
    assert gains.icer("cost", per="harm")["b"] == pytest.approx(4)
    assert gains.table["harm_gained"]["b"] == pytest.approx(2)


def test_draws_are_paired_row_by_row_and_ratios_are_of_means():
    [base] = options(base=(1, 1)).values()
    scenarios = {"a": base, "b": base.scale("h", cm.Parameter("left", 0.5)).scale("c", 3)}
    draws = pd.DataFrame(np.random.default_rng(0).random((1500, 3)), columns=["c", "h", "left"])
    seen = []
    with ThreadPoolExecutor(2) as pool:
        working = {"executor": pool, "progress": lambda *pair: seen.append(pair)}
        result = cm.compare(scenarios, 1, totals=["cost", "harm"], draws=draws, **working)
    assert seen[-1] == (3000, 3000)
    extra, averted = 2 * draws["c"], draws["h"] * (1 - draws["left"])
    assert result.icer("cost", per="harm")["b"] == pytest.approx(extra.mean() / averted.mean())
    row = result.differences(0.9).loc["harm", "b"]
    expected = [-averted.mean(), *(-averted).quantile([0.05, 0.95]), averted.sem(), 1]
    assert row.iloc[:5].tolist() == pytest.approx(expected)
    chance = result.acceptability("cost", per="harm", willingness=5)["b"].item()
    assert chance == pytest.approx((5 * averted > extra).mean())


def test_each_draw_starts_at_its_own_equilibrium():
    model = cm.Model("m", [cm.Inflow(X, price), cm.Outflow(X, k)]).at_equilibrium()
    draws = [{"price": 1, "k": 0.5}, {"price": 6, "k": 2}]
    result = cm.compare({"a": model}, 3, totals="X", draws=draws)
    assert result.samples("X")["a"].tolist() == pytest.approx([6, 9])


def test_a_draw_that_fails_in_one_scenario_is_left_out_of_all():
    base = cm.Model("m", [cm.Outflow(X, k)])
    scenarios = {"a": base, "b": base + cm.Parameter("rest", 1 - k)}
    with pytest.warns(cm.RunWarning, match="1 of 3 draws failed.* row 1. In scenario 'b'"):
        result = cm.compare(scenarios, 1, totals="X->", draws={"k": [0.1, 2, 0.3]})
    assert list(result.samples("X->").index) == [0, 2]
    assert result.table["X->"].tolist() == pytest.approx(
        [100 - 50 * np.exp([-0.1, -0.3]).sum()] * 2
    )


def test_replicates_share_their_random_numbers_with_draws_and_without():
    scenarios = {"a": DECAY, "b": DECAY.scale("k", 1.02)}
    asked = {"totals": NAMES, "discount": 0.1, "points": 2, "seed": 1}
    result = cm.compare(scenarios, 5, replicates=100, **asked)
    assert result.differences().loc["X->Y", "b"]["variance_left"] < 0.2
    assert np.array_equal(result.samples("final_Y")["a"], result.runs["a"]["Y"][:, -1])
    both = cm.compare(scenarios, 5, replicates=100, draws={"price": [1, 1, 3]}, **asked)
    spent, passed = both.samples("spent")["a"], both.samples("X->Y")["a"]
    assert spent[2].to_numpy() == pytest.approx(30 + 3 * passed[2].to_numpy())
    assert not np.array_equal(passed[0], passed[1])


def test_a_tally_with_a_share_in_only_some_scenarios_warns_and_each_remedy_pairs_the_runs():
    plain, whole = cm.Model("decay", [cm.Transition(X, Y, k)]), cm.Tally("moved", "X->Y")
    shared = plain + cm.Tally("reported", "X->Y", 0.3)

    def left(a, b):
        result = cm.compare({"a": a, "b": b}, until=5, show="X", replicates=200, seed=1)
        return [result.runs[title]["X"][:, -1] for title in "ab"]

    with pytest.warns(cm.ModelWarning, match="'reported' counts a share .* 'b', but not in 'a'"):
        unpaired = left(plain, shared)
    chance = np.exp(-1)
    error = np.sqrt(100 * chance * (1 - chance) / 200)
    assert np.mean(unpaired, axis=1) == pytest.approx([100 * chance] * 2, abs=4 * error)
    assert not np.array_equal(*unpaired)
    assert np.array_equal(*left(shared, shared))
    assert np.array_equal(*left(plain, plain + [whole, cm.Observable("reported", 0.3 * whole)]))
