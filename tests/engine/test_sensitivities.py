"""Forward sensitivities, against closed forms and differences of hand-written SciPy."""

import math
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.integrate import solve_ivp
from support import model_of

import compartmental as cm
from compartmental.blocks.events import TriggeredEvent
from compartmental_plugins import Distancing

X, Y = cm.Compartment("X", 400), cm.Compartment("Y")
k, fast = cm.Parameter("k", 0.1), cm.Parameter("fast", 0.3)
start, share = cm.Parameter("start", 3), cm.Parameter("share", 0.6)
level, wait = cm.Parameter("level", 250), cm.Parameter("wait", 1.25)
decay = cm.Transition(X, Y, k)

# X at t = 10, where X falls to `level` at t = hit.
HIT = "(log(X / level) / k)"
CLOSED_FORMS = {
    "timed event": (
        [decay, cm.Event("e", at=start, set={k: fast, X: share * X + cm.t})],
        "(share * X * exp(-k * start) + start) * exp(-fast * (10 - start))",
    ),
    "repeats": (
        [decay, cm.Event("e", at=start, every=2 * wait, set={X: X + level})],
        "X * exp(-10 * k) + level * exp(-k * (10 - start)) "
        "* (1 + exp(2 * k * wait) + exp(4 * k * wait))",
    ),
    "trigger with a delay": (
        [decay, cm.Event("e", when=level > X, delay=wait, set={k: fast})],
        f"level * exp(-k * wait - fast * (10 - wait - {HIT}))",
    ),
    "values from the trigger": (
        [
            decay,
            TriggeredEvent.like(
                cm.Event("e", when=level > X, delay=wait, set={X: share * X + cm.t}), True, True
            ),
        ],
        f"(share * level + {HIT}) * exp(-k * (10 - wait - {HIT}))",
    ),
    "an event that sets a time": (
        [
            decay,
            cm.Event("on", when=level > X, set={k: fast, cm.Parameter("since", 1e9): cm.t}),
            cm.Event("off", at=cm.Parameter("since", 1e9) + wait, set={k: share * k}),
        ],
        f"level * exp(-fast * wait - share * fast * (10 - wait - {HIT}))",
    ),
    "switch": (
        [cm.Transition(X, Y, cm.where(level < X, k, fast))],
        f"level * exp(-fast * (10 - {HIT}))",
    ),
    "slide, and its end": (
        [decay, cm.Inflow(X, cm.where((level > X) & (cm.t < 2 * start), 99, 0))],
        "level * exp(-k * (10 - 2 * start)) + 0 * X",
    ),
    "pulses": (
        [cm.Transition(X, Y, k + cm.Pulse("p", start, share, fast, every=4 * wait))],
        "X * exp(-10 * k - 2 * share * fast) + 0 * (start + wait)",
    ),
    "ramp": (
        [cm.Transition(X, Y, cm.Ramp("r", start, start + wait, k, fast))],
        "X * exp(-k * start - wait * (k + fast) / 2 - fast * (10 - start - wait))",
    ),
    "corner": (
        [cm.Flow({X: 1}, {Y: 1}, k * cm.minimum(X, level))],
        "level * exp(-k * (10 - (X - level) / (k * level)))",
    ),
    "doses that run out": (
        [cm.Flow({X: 1}, {Y: 1}, cm.minimum(level, 1e6 * X)), cm.Inflow(X, fast)],
        "fast / 1e6 + 0 * (X + level)",
    ),
    "times that coincide and do not matter": (
        [
            cm.Transition(X, Y, cm.where(cm.t < start, k, fast) + cm.where(cm.t > 3, share, 0)),
            cm.Event("e", at=3, set={X: X / 2}),
        ],
        "X / 2 * exp(-k * start - fast * (10 - start) - 7 * share)",
    ),
    "derived values": (
        [cm.Transition(X, Y, cm.Parameter("derived", k * share))],
        "X * exp(-10 * k * share)",
    ),
}


def slopes_of(formula, model):
    """Of a closed form, by each of its names."""
    present = model.values | model.initial
    symbols = {name: sp.Symbol(name) for name in present}
    exact = sp.parse_expr(formula, symbols, evaluate=False)
    at = {symbols[name]: value for name, value in present.items()}
    return {x.name: float(exact.diff(x).subs(at)) for x in sorted(exact.free_symbols, key=str)}


@pytest.mark.parametrize(
    ("case", "engine"),
    [(case, "scipy") for case in CLOSED_FORMS]
    + [(case, "compiled") for case in ("timed event", "slide, and its end", "doses that run out")],
)
def test_closed_forms(case, engine):
    blocks, formula = CLOSED_FORMS[case]
    model = model_of(*blocks)
    expected = slopes_of(formula, model)
    run = model.simulate(times=[10], sensitivities=list(expected), engine=engine)
    found = {name: run.sensitivity("X", name)[0] for name in expected}
    assert found == pytest.approx(expected, rel=1e-6, abs=1e-6)


def test_flows_observables_and_derived_values():
    rate, full = cm.Parameter("rate", k * share), cm.Compartment("X", 2 * level)
    model = model_of(cm.Transition(full, Y, rate), cm.Observable("log", cm.log(full) + k))
    run = model.simulate(10, points=6, sensitivities=["rate", k, "level", full], engine="scipy")
    t, x = run.t, 500 * np.exp(-0.06 * run.t)
    assert run.sensitivity("X", "rate") == pytest.approx(-t * x)
    assert run.sensitivity("X->Y", "k") == pytest.approx(0.6 * x * (1 - 0.06 * t))
    assert run.sensitivity("log", k) == pytest.approx(1 - 0.6 * t)
    assert run.sensitivity(Y, "level") == pytest.approx(2 - x / 250)
    assert run.sensitivity("X", "X") == pytest.approx(x / 500)
    assert pickle.loads(pickle.dumps(run)).sensitivity("X", "rate") == pytest.approx(-t * x)


def test_strata_and_levels():
    held = cm.Level("held", of=[X], initial=2)
    ages = cm.Strata("age", ["young", "old"], shares=[0.25, 0.75], values={"k": [0.1, 0.2]})
    model = model_of(cm.Outflow(X, k), cm.Outflow(held, k)).stratify(ages)
    run = model.simulate(
        times=[5], sensitivities=["k", "k[old]", "X", "X[old]", "held"], engine="scipy"
    )
    young, old = 100 * math.exp(-0.5), 300 * math.exp(-1)
    assert run.sensitivity("X", "k") == pytest.approx(-5 * (young + old))
    assert run.sensitivity("X", "k[old]") == pytest.approx(-5 * old)
    assert run.sensitivity("X[young]", "k[old]") == 0
    assert run.sensitivity("X", "X") == pytest.approx((young + old) / 400)
    mean = "(100 * exp(-1) + old * exp(-10 * k)) / (100 * exp(-0.5) + old * exp(-5 * k))"
    exact, at = sp.parse_expr(mean), {"k": 0.2, "old": 300}
    assert run.sensitivity("held", "held") == pytest.approx(float(exact.subs(at)))
    assert run.sensitivity("held", "k[old]") == pytest.approx(2 * float(exact.diff("k").subs(at)))
    assert run.sensitivity("held", "X[old]") == pytest.approx(2 * float(exact.diff("old").subs(at)))


def test_a_deep_trough_stays_right_in_proportion(engine):
    """The sensitivity to `k` changes sign at the bottom, where X is 1e-100 of what it was."""
    growth = cm.where(cm.t < 100 * start, -k * (cm.t / 70 - 1) - 0.7, fast)
    model = model_of(cm.Inflow(X, growth * X))
    times = np.array([100, 139, 141, 290, 600, 1000])
    run = model.simulate(times=times, sensitivities=["k", "start", "fast"], engine=engine)
    falling = np.minimum(times, 300)
    by_k = falling - falling**2 / 140
    x = 400 * np.exp(0.1 * by_k - 0.7 * falling + 0.3 * (times - falling))
    by_start = 100 * (times > 300) * (-0.1 * (300 / 70 - 1) - 1)
    for name, slope in {"k": by_k, "start": by_start, "fast": times - falling}.items():
        value = model.values[name]
        elasticity = value * run.sensitivity("X", name) / x
        assert elasticity == pytest.approx(value * slope, rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("when", [{"at": start}, {"when": cm.t >= start}, {"when": cm.t > start}])
def test_at_the_time_of_an_event_it_is_that_of_the_value_shown(when):
    model = model_of(decay, cm.Event("e", **when, set={X: share * X}))
    for until in (3, 5):
        run = model.simulate(until, times=[3], sensitivities=["share", "k"], engine="scipy")
        has_acted = run["X"][0] < 200
        assert run.sensitivity("X", "share") == pytest.approx(has_acted * 400 * math.exp(-0.3))
        assert run.sensitivity("X", "k") == pytest.approx(-3 * run["X"])


@pytest.mark.parametrize(
    ("rate", "slope"),
    [
        (cm.where((cm.t > start) & (cm.t > 3), k, 0), 0.1),
        (cm.where(cm.t > cm.maximum(start, 3), k, 0), 0.1),
        (k * cm.minimum(3, start) / 30 + 0.06, 0.0),
    ],
)
def test_a_corner_warns_and_gives_the_slope_above_it(rate, slope):
    run = model_of(cm.Transition(X, Y, rate)).simulate(
        times=[10], sensitivities=["start", "k"], engine="scipy"
    )
    assert run.sensitivity("X", "k") < 0
    with pytest.warns(cm.RunWarning, match="corner or a jump at this value of 'start'"):
        assert run.sensitivity("X", "start") == pytest.approx(slope * 400 * math.exp(-0.7))


def test_a_value_on_its_bound_has_the_slope_on_the_side_that_exists():
    seeded = cm.Inflow(Y, cm.where(Y > 0, k * Y, 0))
    model = model_of(cm.Outflow(X, cm.where(cm.t >= start, k, 0)), seeded).with_values(start=0)
    run = model.simulate(times=[10], sensitivities=["start", "Y"], engine="scipy")
    assert run.sensitivity("X", "start") == pytest.approx(40 / math.e)
    assert run.sensitivity("Y", "Y") == pytest.approx(math.e)


def test_a_rate_of_zero_that_would_lift_a_run_off_a_switch():
    model = model_of(cm.Inflow(Y, wait + cm.where(Y > 0, k * Y, 0))).with_values(wait=0)
    run = model.simulate(times=[10], sensitivities="wait", engine="scipy")
    assert run.sensitivity("Y", "wait") == pytest.approx(10 * (math.e - 1))


def test_a_root_of_what_stays_empty_has_no_effect():
    model = model_of(cm.Outflow(X, k + cm.sqrt(Y) + Y**share), cm.Outflow(Y, fast))
    run = model.simulate(times=[10], sensitivities=["k", "share"])
    assert run.sensitivity("X", "k") == pytest.approx(-4000 / math.e)
    assert run.sensitivity("X", "share") == 0


S, I = cm.Compartment("S", 990), cm.Compartment("I", 10, infected=True)
R, beta, gamma = cm.Compartment("R"), cm.Parameter("beta", 0.5), cm.Parameter("gamma", 0.2)
infection = cm.Infection(S, I, beta * I / (S + I + R))


def test_from_equilibrium():
    flows = [cm.Infection(S, I, beta * I / (S + I)), cm.Transition(I, S, gamma)]
    step = cm.Event("e", at=0, set={gamma: fast})
    model = model_of(*flows, step).with_initial(S=4 * level - 10).at_equilibrium()
    first, last = "(4 * level * (1 - gamma / beta))", "(4 * level * (1 - fast / beta))"
    logistic = f"{last} / (1 + ({last} / {first} - 1) * exp(-5 * (beta - fast)))"
    expected = slopes_of(logistic, model)
    run = model.simulate(times=[0, 5], sensitivities=[*expected, "I"], engine="scipy")
    assert {name: run.sensitivity("I", name)[1] for name in expected} == pytest.approx(expected)
    assert [run.sensitivity(name, "I")[0] for name in "SI"] == [0, 1]


def test_a_total_that_is_set_after_settling_is_shared_as_the_strata_stand():
    ages = cm.Strata("age", ["young", "old"], shares=[0.5, 0.5], values={"k": [0.1, 0.3]})
    model = model_of(cm.Inflow(X, level), cm.Outflow(X, k)).stratify(ages)
    run = (
        model.at_equilibrium()
        .with_initial(X=100)
        .simulate(times=[0], sensitivities="k[old]", engine="scipy")
    )
    # X[young] = 100 k[old] / (k[young] + k[old])
    assert run.sensitivity("X[young]", "k[old]") == pytest.approx(100 * 0.1 / 0.4**2)
    assert run.sensitivity("X", "k[old]") == pytest.approx(0, abs=1e-6)


def test_from_a_cycle():
    model = model_of(cm.Inflow(X, level * (1 + cm.cos(math.tau * cm.t))), cm.Outflow(X, fast))
    expected = slopes_of("level * (1 / fast + fast / (fast**2 + 4 * pi**2))", model)
    run = model.at_equilibrium(period=1).simulate(
        times=[0, 2], sensitivities=list(expected), engine="scipy"
    )
    for name, slope in expected.items():
        assert run.sensitivity("X", name) == pytest.approx(slope)


def test_from_a_cycle_of_events():
    model = model_of(cm.Outflow(X, k), cm.Event("e", at=start, every=5, set={X: X + level}))
    expected = slopes_of("level * exp(-k * (5 - start)) / (1 - exp(-5 * k))", model)
    run = model.at_equilibrium(period=5).simulate(
        times=[0, 5], sensitivities=list(expected), engine="scipy"
    )
    for name, slope in expected.items():
        assert run.sensitivity("X", name) == pytest.approx(slope)


def by_hand(values, times):
    """SIRS with a lockdown from `start`, slower recovery above `level`, and a delayed campaign."""
    v = type("Values", (), values)

    def rates(_, y, is_locked, is_high):
        new = v.beta * (1 - v.share * is_locked) * y[0] * y[1] / y.sum()
        out = (v.fast if is_high else v.gamma) * y[1]
        return [v.k * y[2] - new, new - out, out - v.k * y[2]]

    def crossing(_, y, *__):
        return y[1] - v.level

    now, y, is_high, due, found = 0.0, np.array([990, v.I, 0.0]), False, [], {}
    while now < times[-1]:
        crossing.terminal, crossing.direction = True, -1 if is_high else 1
        stop = min(x for x in (*times, v.start, *due) if x > now)
        args = now >= v.start, is_high
        leg = solve_ivp(
            rates, (now, stop), y, "DOP853", args=args, events=crossing, rtol=1e-13, atol=1e-13
        )
        now, y = leg.t[-1], leg.y[:, -1]
        if leg.status:
            is_high = not is_high
            due += [now + v.wait] * is_high
        if now in due:
            y = y + np.array([-1, 0, 1]) * v.gamma * y[0]
        found[now] = y
    return np.array([found[time] for time in times]).T


@pytest.mark.parametrize("seed", range(4))
def test_law_sensitivities_equal_differences_of_hand_written_scipy(seed):
    ranges = {
        **{"beta": (0.5, 0.9), "gamma": (0.15, 0.25), "fast": (0.08, 0.14), "k": (0.01, 0.1)},
        **{"start": (5, 20), "share": (0.2, 0.8), "level": (40, 90), "wait": (1, 4), "I": (5, 20)},
    }
    random, times = np.random.default_rng(seed), [4.0, 12.0, 25.0, 60.0]
    values = {name: random.uniform(*limits) for name, limits in ranges.items()}
    campaign = {S: S - gamma * S, R: R + gamma * S}
    model = model_of(
        infection,
        cm.Transition(I, R, cm.where(level < I, fast, gamma)),
        cm.Transition(R, S, k),
        cm.Event("campaign", when=level < I, delay=wait, set=campaign),
    ).apply(Distancing(share, start=start))
    model = model.with_values({n: x for n, x in values.items() if n != "I"})
    run = model.with_initial(I=values["I"]).simulate(
        times=times, sensitivities=list(values), engine=["compiled", "scipy"][seed % 2]
    )
    step = {name: value * random.choice([-1, 1]) for name, value in values.items()}
    up, down = (
        by_hand({n: x + h * step[n] for n, x in values.items()}, times) for h in (1e-5, -1e-5)
    )
    found = [sum(run.sensitivity(each, name) * step[name] for name in values) for each in "SIR"]
    assert np.array(found) == pytest.approx((up - down) / 2e-5, rel=1e-6, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "name", "message"),
    [
        (model_of(decay).with_fixed_stay("X"), "k", "fixed stay"),
        (model_of(cm.Outflow(X, k * cm.delayed(X, 1) / 999)), "k", "cm.delayed"),
        (model_of(cm.Outflow(X, k * cm.floor(X / 150))), "k", "cm.floor"),
        (model_of(decay), "kk", "Did you mean 'k'"),
        (model_of(decay), "X->Y", "is a flow|is a transition"),
    ],
)
def test_what_cannot_be_done_is_refused(model, name, message):
    with pytest.raises(cm.ModelError, match=message):
        model.simulate(5, sensitivities=[name], engine="scipy")


def test_an_equilibrium_on_a_continuum_is_refused():
    with pytest.warns(cm.ModelWarning, match="continuum"):
        model = model_of(infection, cm.Transition(I, R, gamma)).at_equilibrium()
    with pytest.raises(cm.ModelError, match="continuum"):
        model.simulate(5, sensitivities="beta", engine="scipy")


def test_a_value_that_was_not_asked_for_is_named():
    with pytest.raises(cm.ModelError, match=r"sensitivities=\['k', 'X'\]"):
        model_of(decay).simulate(5, sensitivities="k", engine="scipy").sensitivity("Y", "X")
