"""Fixed delays and fixed stays, against closed forms and the method of steps in plain SciPy."""

import bisect
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import quad, quad_vec, solve_ivp
from scipy.linalg import expm
from support import I, S, model_of, sir

import compartmental as cm

X, E, Y = cm.Compartment("X", 1), cm.Compartment("E"), cm.Compartment("Y")
tau, mu, sigma = cm.parameters(tau=1, mu=0.1, sigma=0.25)
PADDING = [cm.Inflow(cm.Compartment(f"pad{at}", 1), 0.1) for at in range(160)]


def close(expected, tolerance=1e-6):
    return pytest.approx(expected, rel=tolerance, abs=0)


def by_steps(rates, initial, delay, until, before, jump=None):
    """`rates(t, y, y a delay ago)`, one delay at a time. `jump` is added after the first."""
    pieces, state = [], np.array(initial, dtype=float)
    for turn in range(math.ceil(until / delay)):
        past = pieces[-1] if pieces else lambda _: before
        solved = solve_ivp(
            lambda t, y, past=past: rates(t, y, past(t - delay)),
            (turn * delay, (turn + 1) * delay),
            state,
            "DOP853",
            rtol=1e-12,
            atol=1e-30,
            dense_output=True,
        )
        pieces.append(solved.sol)
        state = solved.y[:, -1] + (jump if jump is not None and not turn else 0)
    return lambda t: pieces[bisect.bisect_left(delay * np.arange(1, len(pieces)), t)](t)


@pytest.fixture(params=["Rodas5P", "Tsit5", "LSODA"])
def solve(request):
    def run(model, *args, **options):
        engine = "scipy" if request.param == "LSODA" else "compiled"
        padded = model + PADDING if request.param == "Tsit5" else model
        result = padded.simulate(*args, engine=engine, **options)
        assert result.methods == [request.param]
        return result

    return run


def hutchinson():
    return model_of(cm.Inflow(X, 1.8 * X * (1 - cm.delayed(X, tau)))).with_initial(X=0.1)


def test_hutchinsons_equation(solve):
    run = solve(hutchinson(), times=[5, 10, 20])
    assert run["X"] == close([0.3700813, 1.1729168, 1.0603178])


def test_a_sweep_over_a_delay_from_zero():
    lags = [0, 0.3, 1, 1.05]
    swept = hutchinson().sweep({"tau": lags}, cm.Final("X"), until=12)
    expected = [1 / (1 + 9 * math.exp(-1.8 * 12))]
    for lag in lags[1:]:
        expected += [by_steps(lambda t, y, z: 1.8 * y * (1 - z), [0.1], lag, 12, 0.1)(12)[0]]
    assert swept.values == close(expected)


def test_the_past_holds_what_events_did_and_outputs_can_read_it(solve):
    k = cm.Parameter("k", 1)
    model = model_of(
        cm.Outflow(X, 0),
        cm.Inflow(Y, cm.delayed(cm.delayed(k * X, 2), 0.5, before=0)),
        cm.Event("jump", at=1, set={X: 3, k: 2}),
        cm.Observable("echo", cm.delayed(X, 2)),
        cm.Event("alarm", when=cm.delayed(X, 3) > 2, set={E: cm.t + cm.delayed(X, 3.5)}),
    )
    run = solve(model, times=[2.9, 3, 10])
    assert run["Y"] == close([2.4, 2.5, 3 + 6 * 6.5])
    assert run["echo"] == close([1, 3, 3])
    assert run["E"][-1] == close(5)


def test_a_brief_peak_is_not_missed_long_afterwards(solve):
    flows = [cm.Transition(X, E, 40 * X * (E + 1e-9)), cm.Outflow(E, 0)]
    model = model_of(flows, cm.Inflow(Y, cm.delayed(cm.flux("X->E"), 300, before=0)))
    run = solve(model, times=[100, 400])
    assert run["Y"][-1] == close(run["E"][0])


def malaria():
    Sh, Ih = cm.Compartment("Sh", 990), cm.Compartment("Ih", 10, infected=True)
    Sv = cm.Compartment("Sv", 2000)
    Ev, Iv = (cm.Compartment(name, infected=True) for name in ("Ev", "Iv"))
    flows = [
        cm.Infection(Sh, Ih, 0.15 * Iv / 1000),
        cm.Transition(Ih, Sh, 0.02),
        cm.Inflow(Sv, 200),
        cm.Infection(Sv, Ev, 0.15 * Ih / 1000),
        cm.Transition(Ev, Iv, 0.1),
        *[cm.Outflow(mosquitoes, mu) for mosquitoes in (Sv, Ev, Iv)],
    ]
    return model_of(flows).with_fixed_stay("Ev")


def test_ross_and_macdonald_with_a_fixed_incubation(solve):
    assert solve(malaria(), times=[30, 60, 120])["Ih"] == close([19.7706, 78.46868, 532.11425])


def test_a_fixed_infectious_period_is_right_in_proportion_as_the_epidemic_ends(solve):
    """The first ten recover at once on day 10. Afterwards I is what S has lost in ten days."""

    def rates(t, y, past):
        return [-3e-4 * y[0] * y[1], 3e-4 * (y[0] * y[1] - past[0] * past[1])]

    exact = by_steps(rates, [990, 10], 10, 60, [0, 0], jump=[0, -10])
    model = sir(cm.Tally("recovered", "I->R")).with_fixed_stay("I")
    run = solve(model, times=[5, 10, 15, 55, 290, 300])
    assert run["I"][:4] == close([exact(5)[1], exact(10)[1] - 10, exact(15)[1], exact(55)[1]])
    assert run["recovered"] == pytest.approx(run["R"], abs=1e-6)
    assert run.cumulative("I->R") == pytest.approx(run["R"], rel=1e-6)
    growth, spread = np.log(run["I"][-1] / run["I"][-2]), 3e-3 * run["S"][-1]
    assert run["I"][-1] < 1e-20
    assert spread * -np.expm1(-growth) / growth == close(1, 1e-4)  # Euler and Lotka's equation


def pipeline(hazard=mu, inflow=2.0):
    flows = [cm.Inflow(E, inflow), cm.Transition(E, Y, sigma), cm.Outflow(E, hazard)]
    return model_of(flows).with_fixed_stay("E")


def test_survival_follows_a_hazard_that_varies(solve):
    model = pipeline(cm.Step("spray", 5.5, 0.1, 0.4) + 0.05 * cm.sin(cm.t)).with_initial(E=7)

    def lasts(s):
        def hazard(t):
            return 0.1 * t + 0.3 * max(t - 5.5, 0) - 0.05 * math.cos(t)

        return math.exp(hazard(s) - hazard(s + 4))

    expected = 7 * lasts(0) + 2 * quad(lasts, 0, 9, points=[1.5, 5.5])[0]
    assert solve(model, 13)["Y"][-1] == close(expected)


def test_an_event_thins_a_stay_and_adds_a_cohort(solve):
    model = pipeline(0.0) + cm.Event("both", at=5, set={E: 0.25 * E + 100})
    run = solve(model, times=[7, 8.999, 9, 30])
    assert run["Y"] == close([3, 3.9995, 104, 104 + 42])
    assert run["E"][-1] == close(8)


def test_sweeps_count_cohorts_and_take_any_length_of_stay():
    model = pipeline().with_initial(E=7) + cm.Event("more", at=1, set={E: E + 3})
    paces = np.array([0.01, 0.2, 1 / 3, 2])
    measures = [cm.Final("Y"), cm.Integral("E->Y"), cm.Integral("E->Y", after=7)]
    swept = model.sweep({"sigma": [0, *paces]}, measures, until=20).values
    lasting = np.exp(-0.1 / paces) * (paces > 0.05)
    assert not swept[0].any()
    assert swept[1:, 0] == close(lasting * (10 + 2 * (20 - 1 / paces)))
    assert swept[1:, 1] == close(swept[1:, 0])
    assert swept[1:, 2] == close(lasting * 26)


def test_exits_share_a_stay_and_one_stay_leads_into_another(solve):
    Z, mild = cm.Compartment("Z"), 0.5 + 0.01 * cm.t
    flows = [cm.Transition(X, E, sigma * mild), cm.Transition(X, Z, sigma * (1 - mild))]
    model = model_of(flows, cm.Transition(E, Y, 0.5), cm.Outflow(E, mu), cm.Inflow(X, 1))
    run = solve(model.with_fixed_stay("E").with_fixed_stay("X"), times=[5.9, 12])
    assert run["Y"] == close([0, math.exp(-0.2) * (0.54 + 6 * 0.57)])


@pytest.mark.parametrize("order", ["stay first", "strata first"])
def test_people_age_during_their_stay(order, engine):
    ages = cm.Strata(
        "age", ["a", "b", "c"], shares=[1, 0, 0],
        moves={("a", "b"): 0.3, ("b", "c"): 0.2}, movers="E", values={"mu": [0.1, 0, 0.4]},
    )  # fmt: skip
    plain = model_of(cm.Inflow(E, 2), cm.Transition(E, Y, sigma), cm.Outflow(E, mu))
    plain = plain.with_initial(E=5)
    if order == "stay first":
        model = plain.with_fixed_stay("E").stratify(ages)
    else:
        model = plain.stratify(ages).with_fixed_stay("E")
    rates = np.array([[-0.4, 0, 0], [0.3, -0.2, 0], [0, 0.2, -0.4]])
    run = model.simulate(11, engine=engine)
    assert [run[f"Y[{age}]"][-1] for age in "abc"] == close(19 * expm(4 * rates)[:, 0])
    held = 2 * quad_vec(lambda age: expm(age * rates)[:, 0], 0, 4)[0]
    assert [run[f"E[{age}]"][-1] for age in "abc"] == close(held)


def test_neutral_strata_with_a_fixed_stay_add_up():
    model = malaria()
    strata = cm.Strata("patch", ["a", "b"], shares=[0.3, 0.7], moves={("a", "b"): 0.05})
    assert model.stratify(strata).simulate(120)["Ih"][-1] == close(532.11425)


@pytest.mark.parametrize("hazard", [mu, cm.Step("late", 50, mu, 1)], ids=["constant", "varying"])
def test_a_steady_start_stays_put(hazard):
    flows = [cm.Inflow(E, 2), cm.Transition(E, Y, sigma), cm.Outflow(E, hazard)]
    model = model_of(flows).with_fixed_stay("E", spread=True).with_initial(E=20 * -math.expm1(-0.4))
    run = model.simulate(times=[1, 3, 9])
    assert run["E"] == close([model.initial["E"]] * 3)
    assert run["Y"] == close(2 * math.exp(-0.4) * run.t)


def test_a_fixed_stay_follows_other_edits():
    model = pipeline().rename(E="L").scale("L->Y", 2)
    assert pickle.loads(pickle.dumps(model)).simulate(10)["Y"][-1] == close(16 * math.exp(-0.2))
    replaced = model.replace("L", cm.Compartment("M"))
    assert replaced.simulate(10)["Y"][-1] == close(16 * math.exp(-0.2))
    assert model.without("L").simulate(1)["Y"][-1] == 0
    with pytest.warns(cm.ModelWarning, match="no longer fixed"):
        model.without("L->Y")


@pytest.mark.parametrize(
    ("attempt", "named"),
    [
        (lambda: cm.delayed(X, -1), "delay of X cannot be negative"),
        (lambda: cm.delayed(X, X), "delay of X may depend on parameters only"),
        (lambda: model_of(cm.Inflow(Y, cm.delayed(X, tau - 2))).simulate(5), "tau - 2 is -1"),
        (lambda: hutchinson().with_values(tau=1e-9).simulate(5), "at most 200,000 delays"),
        (lambda: hutchinson().scale("tau", cm.t).simulate(5), "changes during a run"),
        (lambda: cm.delayed(X, 1, before=cm.exp(cm.t)), "For a history"),
        (lambda: lagging(10).with_initial(I=0).stratify(AGES).simulate(1), "must not be 0 then"),
        (lambda: sir(cm.Event("e", at=0, every=tau, set={tau: 2})).simulate(5), "uneven turns"),
        (lambda: hutchinson().jacobian(), "cm.delayed"),
        (lambda: hutchinson().derivatives_at(), "cm.delayed"),
        (lambda: hutchinson().sample(2, 1), "cm.delayed"),
        (lambda: pipeline().sample(2, 1, method="tau"), "fixed stay in 'E'"),
        (lambda: pipeline().scale("E->Y", cm.Step("s", 1, 1, 2)), "stay in 'E' is fixed"),
        (lambda: pipeline().with_stages("E", 3), "both stages and a fixed stay"),
        (lambda: pipeline().with_fixed_stay("E"), "fixed stay already"),
        (lambda: (pipeline() + cm.Transition(Y, E, 1)).with_fixed_stay("Y"), "back into each"),
    ],
)
def test_what_cannot_be_done_is_named(attempt, named):
    with pytest.raises(cm.ModelError, match=named):
        attempt()


def assert_mean(values, expected):
    assert abs(values.mean() - expected) < 4.5 * values.std() / math.sqrt(len(values))


def test_individuals_stay_equally_long():
    model = pipeline().with_initial(E=20) + cm.Event("both", at=6, set={E: 0.5 * E + 10})
    sampled = (model + cm.Tally("done", "E->Y")).sample(512, times=[3.99, 4, 9, 12], seed=0)
    assert not sampled["Y"][:, 0].any()
    assert (sampled["done"] == sampled["Y"]).all()
    first = stats.binom(20, math.exp(-0.4))
    assert_mean(sampled["Y"][:, 1], first.mean())
    assert_mean((sampled["Y"][:, 1] - first.mean()) ** 2, first.var())
    for at, entered in ((2, 20 + 4 + 3), (3, 20 + 4 + 4 + 10 + 4)):
        assert_mean(sampled["Y"][:, at], entered * math.exp(-0.4))


def test_individuals_keep_their_time_as_they_move_and_may_start_steadily():
    plain = model_of(cm.Inflow(E, 6), cm.Transition(E, Y, sigma), cm.Outflow(E, mu))
    strata = cm.Strata("age", ["a", "b"], shares=[1, 0], moves={("a", "b"): 0.3}, movers="E")
    model = plain.with_fixed_stay("E", spread=True).stratify(strata)
    rates = np.array([[-0.4, 0], [0.3, -0.1]])
    held = 6 * quad_vec(lambda age: expm(age * rates)[:, 0], 0, 4)[0]
    model = model.with_initial({"E[a]": held[0], "E[b]": held[1]})
    sampled, run = model.sample(512, times=[2, 7], seed=0), model.simulate(times=[2, 7])
    for name, rate in zip(["Y[a]", "Y[b]"], 6 * expm(4 * rates)[:, 0], strict=True):
        assert run[name] == close(rate * run.t)
        for at in (0, 1):
            assert_mean(sampled[name][:, at], rate * run.t[at])


def test_a_resumed_run_is_the_rest_of_a_whole_one(engine):
    k = cm.Parameter("k", 2)
    model = pipeline(inflow=k + 0.1 * cm.delayed(Y, 1.5)).with_initial(E=7) + [
        cm.Event("each", at=0, every=3, set={E: E + 1, k: k + 1}),
        cm.Event("late", when=Y > 1, delay=4, at_start=True, set={Y: 2 * Y}),
    ]
    whole = model.simulate(times=[3, 6.5, 14], engine=engine)
    middle = pickle.loads(pickle.dumps(model.simulate(3, engine=engine))).resume(6.5)
    last = middle.resume(14, model)
    assert (middle.t[0], last.t[0]) == (3, 6.5)
    assert last.states[-1] == close(whole.states[-1])
    assert last["k"][-1] == 7
    assert last.integral("E->Y") == close(whole.integral("E->Y", after=6.5))


def test_a_run_resumes_with_another_hazard():
    model = pipeline().with_initial(E=7)
    first = model.simulate(2.5)
    whole = pipeline(cm.Step("s", 2.5, 0.1, 0.3)).with_initial(E=7).simulate(9)
    for later in (model.with_values(mu=0.3), model + cm.Outflow(E, 0.2, name="spraying")):
        assert first.resume(9, later)["Y"][-1] == close(whole["Y"][-1])
    with pytest.raises(cm.ModelError, match="another length"):
        first.resume(9, model.with_values(sigma=1))


def test_a_run_resumes_with_new_values_and_compartments():
    beta, V = cm.Parameter("beta", 0.3), cm.Compartment("V")
    model = sir(cm.Event("halve", at=5, set={beta: beta / 2}))
    first = model.simulate(10)
    assert first.resume(20, model.with_values(gamma=1))["beta"][-1] == 0.15
    assert first.resume(20, model.with_values(beta=0))["S"][-1] == first["S"][-1]
    later = first.resume(20, model.with_values(beta=0) + cm.Transition(S, V, 0.1))
    assert later["V"][-1] == close(first["S"][-1] * -math.expm1(-1))
    with pytest.raises(cm.ModelError, match="has no 'R'"):
        first.resume(20, model_of(cm.Transition(S, I, 1)))


def test_measures_leave_out_a_burn_in():
    model = model_of(cm.Outflow(X, mu), cm.Event("drop", at=5, set={X: X / 2}))
    measures = [cm.Peak("X", after=5), cm.Integral("X", after=7.5), cm.Peak("X", after=6)]
    expected = [math.exp(-0.5) / 2, 5 * (math.exp(-0.75) - math.exp(-2)), math.exp(-0.6) / 2]
    assert [measure(model, 20) for measure in measures] == close(expected)
    assert model.sweep({"mu": [0.1]}, measures, until=20).values[0] == close(expected)
    with pytest.raises(cm.ModelError, match="after=30 leaves nothing"):
        cm.Peak("X", after=30)(model, 20)


def test_an_emptied_stay_is_never_negative(engine):
    campaign = cm.Transition(S, E, cm.Pulse("campaign", 5, 10, 0.05))
    model = model_of(campaign, cm.Transition(E, S, 0.01), cm.Conserved("all", [S, E]))
    run = model.with_fixed_stay("E").simulate(times=[50, 116, 150, 400], engine=engine)
    assert run["E"] == pytest.approx([990 * -math.expm1(-0.5), 0, 0, 0], abs=1e-5)
    assert run["E"].min() == 0


def test_a_delayed_flux_that_misses_a_cohort_warns():
    model = pipeline() + cm.Inflow(X, cm.delayed(cm.flux("E->Y"), 3, before=0))
    assert model.simulate(10)["X"][-1] == close(1 + 6 * math.exp(-0.4))
    with pytest.warns(cm.RunWarning, match="misses them"):
        model.with_initial(E=1).simulate(10)


def test_pictures_and_equations_show_a_fixed_stay():
    model = malaria().stratify(cm.Strata("patch", ["a", "b"]))
    assert "a fixed stay of 10" in model.diagram().source
    assert r"\operatorname{delayed}" in model.latex()
    assert "delayed" in str(model.equations()["Iv[a]"])


AGES = cm.Strata("age", ["a", "b"], shares=[0.3, 0.7], mixing=[[1.5, 0.2], [0.4, 0.6]])


def test_a_stay_written_by_hand_is_divided_as_those_who_entered_it():
    latent, incidence = cm.Compartment("E", infected=True), 0.3 * S * I / (S + I + Y)
    flows = [cm.Infection(S, latent, 0.3 * I / (S + I + Y)), cm.Transition(I, Y, 0.1)]
    by_hand = cm.Flow({latent: 1}, {I: 1}, cm.delayed(incidence, 4, before=0))
    fixed = model_of(flows, cm.Transition(latent, I, 0.25)).with_fixed_stay("E")
    ours, theirs = (m.stratify(AGES).simulate(40) for m in (fixed, model_of(flows, by_hand)))
    assert theirs["Y[a]"][-1] == close(ours["Y[a]"][-1])


def lagging(before):
    return model_of(cm.Infection(S, I, 0.3 * cm.delayed(I, 4, before=before) / (S + I)))


@pytest.mark.parametrize(
    "strata",
    [
        cm.Strata("age", ["a", "b"], shares=[0.6, 0.4], infectiousness=[1, 0.2]),
        cm.Strata("age", ["a", "b"], initial={"I": [10, 0]}, mixing=[[1, 0], [0, 2]]),
        cm.Strains("strain", ["a", "b"], only="I", initial={"I": [10, 0]}),
    ],
    ids=["infectiousness", "initial", "strains"],
)
def test_strata_share_a_value_before_the_start_as_they_share_the_first(strata):
    given, usual = (lagging(x).stratify(strata).simulate(9).states[-1] for x in (10, None))
    assert given == close(usual)


def test_outputs_keep_the_delay_that_held_at_their_time(engine):
    model = model_of(
        cm.Inflow(X, 0.1 * X),
        cm.Inflow(Y, cm.delayed(X, tau)),
        cm.Event("longer", at=5, set={tau: 4}),
    )
    run = model.simulate(times=[4, 8], engine=engine)
    assert run["->Y"] == close(np.exp([0.3, 0.4]))
    assert [run["Y"][-1], run.integral("->Y")] == close([20 * (np.e**0.4) - 9 - 10 * np.e**0.1] * 2)


def test_a_rate_per_head_that_follows_a_cohort_compounds():
    traced = cm.Outflow(X, 0.009 * cm.flux("E->Y"))
    model = (pipeline(0.0, 0.0) + traced).with_initial(E=100)
    assert model.simulate(9)["X"][-1] == close(math.exp(-0.9))


@pytest.mark.parametrize(
    "value",
    [E + 0.1 * (X + E + Y), 1.1 * E + 0.1 * X, E + 0.4 * X * E / (X + E), E + 20 * X / (X + E)],
)
def test_all_whom_an_event_draws_from_others_are_new_to_a_stay(value):
    model = model_of(X, cm.Transition(E, Y, 0.1), cm.Event("import", at=5, set={E: value}))
    model = model.with_initial(X=50, E=50)
    fixed, times = model.with_fixed_stay("E"), [9, 12, 16]
    assert fixed.simulate(times=times)["Y"] == close([0, 50, 60])
    assert (fixed.sample(3, times=times, seed=0)["Y"] == [0, 50, 60]).all()
    before, after = (m.with_stages("E", 2).simulate(5) for m in (model.without("import"), model))
    assert after["E[stage2]"][-1] == close(before["E[stage2]"][-1])
    assert after["E"][-1] > before["E"][-1] + 5


def test_a_resumed_run_takes_a_seed_and_a_change_to_its_own_last_state():
    model = sir(cm.Outflow(X, 0.1)).with_initial(I=0).with_fixed_stay("I").with_values(beta=0)
    seeded = model.with_initial(I=4)
    run = model.simulate(20).resume(25, seeded)
    assert (run["I"][0], run["S"][0]) == (4, 990)
    for onward in (model, seeded):
        assert run.resume(times=[29, 31], model=onward)["R"] == close([0, 4])
    with pytest.warns(cm.ModelWarning, match="does not hold the past"):
        more = model.with_initial(run, I=6, S=900)
    later = run.resume(times=[29, 31, 36], model=more)
    assert (later["R"], later["S"][0]) == (close([0, 4, 6]), 900)
    with pytest.warns(cm.ModelWarning, match=r"other initial values of 'S'.*with_initial\(run"):
        assert run.resume(26, seeded.with_initial(S=5))["S"][0] == 990
