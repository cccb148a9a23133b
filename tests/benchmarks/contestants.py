"""Workloads A, B and C on each tool, set up as its own documentation advises.

Each tool is a function of the workload and a tolerance, and returns `(solve, sweep)`:
`solve(x, y)` gives the states at the output times, by row, for the workload's two swept values, and
`sweep(xs, ys)` gives the measure at each pair. Asked for a final value, a tool computes no more.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import workloads as w


class Workload:
    def __init__(self, **facts):
        vars(self).update(facts)


THREADS = 2
A = Workload(
    name="A", times=np.linspace(0, 28, 281), point=(0.08, 300.0), column=6,
    breaks=[10 - 1e-5, 10 + 1e-5], grid=(np.linspace(0.01, 0.2, 50), np.linspace(100, 1000, 50)),
)  # fmt: skip
B = Workload(
    name="B", times=np.linspace(0, 3650, 366), point=(0.05, 0.97), column=2, breaks=[],
    grid=(np.linspace(0.01, 0.5, 50), np.linspace(0.5, 1, 50)),
)  # fmt: skip
C = Workload(name="C", times=np.linspace(0, 365, 366), point=(w.BETA, 0.0), breaks=[])
PATCHES = 50
RAMP = [(0, 0), (0, 0.125 / 2e-5), (0.125, 0)]  # the level and slope of k, before, on and after it


def rates_a(y, t, beta4, k, exp):
    GlM, GlF, GM, GF, Z, T, O, S = y
    f = beta4 * GM * GF / (1 + 8.8 * exp(-10 / 3 * t))
    return [
        -96 * GlM, -288 * GlF, 299.52 * GlM - 72 * GM - f, 288 * GlF - 57.6 * GF - f,
        f - (1 + 24 / 19) * Z, 24 / 19 * Z - 2 * T, 0.6 * T - k * O, 600 * k * O - S / 6,
    ]  # fmt: skip


def rates_b(y, alpha, p):
    Sh, Eh, Ih, Th, Ph, Rh, Sv, Ev, Iv = y
    Nh, mu, mv = Sh + Eh + Ih + Th + Ph + Rh, 4.5e-5, 0.0477
    human = 1.452 * Iv / Nh * Sh
    vector = 3.6652 * (0.001 * Eh + 0.05 * Rh + 0.08 * Th + Ih) / Nh * Sv
    return [
        5 + 0.005 * Rh + 0.05 * Ph - human - mu * Sh,
        human - (0.1 + mu) * Eh,
        0.1 * Eh + (1 - p) * 0.09 * Th - (5.3e-3 + mu + alpha) * Ih,
        alpha * Ih - (p * 0.2 + (1 - p) * 0.15 + mu) * Th,
        p * 0.2 * Th - (0.05 + mu) * Ph,
        3.5e-3 * Ih + (1 - p) * 0.06 * Th - (0.005 + mu) * Rh,
        10 - vector - mv * Sv,
        vector - (0.08 + mv) * Ev,
        0.08 * Ev - mv * Iv,
    ]


def rates_c(y, beta, xp):
    x = y.reshape(4, w.AGES, PATCHES)
    new = beta * x[0] * (w.CONTACTS @ (x[2] / x.sum(axis=0)))
    onset, recovery = w.SIGMA * x[1], w.GAMMA * x[2]
    moves = w.MIGRATION * (xp.roll(x, 1, 2) + xp.roll(x, -1, 2) - 2 * x)
    return (xp.stack([-new, new - onset, onset - recovery, recovery]) + moves).ravel()


def each_rate_c(y, beta, total):
    """For tools that take one formula per state."""
    x = np.array(y, dtype=object).reshape(4, w.AGES, PATCHES)
    rates = np.empty_like(x)
    for p in range(PATCHES):
        shares = [x[2, j, p] / total(list(x[:, j, p])) for j in range(w.AGES)]
        for a in range(w.AGES):
            new = (
                beta
                * x[0, a, p]
                * total([c * s for c, s in zip(w.CONTACTS[a].tolist(), shares, strict=True)])
            )
            onset, recovery = w.SIGMA * x[1, a, p], w.GAMMA * x[2, a, p]
            for k, change in enumerate([-new, new - onset, onset - recovery, recovery]):
                around = x[k, a, p - 1] + x[k, a, (p + 1) % PATCHES] - 2 * x[k, a, p]
                rates[k, a, p] = change + w.MIGRATION * around
    return list(rates.ravel())


def initial(work, y):
    if work is C:
        state = np.zeros((4, w.AGES, PATCHES))
        state[0], state[2, :, 0] = w.PEOPLE, w.SEEDS
        return state.ravel()
    return (
        [0.25 * y, 0.75 * y, 0, 0, 0, 0, 0, 0] if work is A else [1e5, 0, 100, 0, 0, 0, 200, 0, 10]
    )


def sweep_by_loop(work, solve, final):
    if work is A:
        return lambda xs, ys: np.array(
            [solve(x, y)[:, 6].max() for x, y in zip(xs, ys, strict=True)]
        )
    return lambda xs, ys: np.array([final(x, y) for x, y in zip(xs, ys, strict=True)])


def our_model(work):
    """The model, the two names that are swept, and the compartment that is measured."""
    import compartmental as cm

    if work is A:
        return cm.load("sporogony"), ("beta4", "Gl0"), "O"
    model = cm.load("transmission_blocking").with_values(beta_vh=0.33, beta_hv=0.833, b=4.4)
    return model, ("alpha_h", "p_e"), "Ih"


def ours(work, tolerance):
    import compartmental as cm

    if work is C:
        model = w.metapopulation()
        return (
            lambda x, _: model.with_values(beta=x).simulate(times=C.times, rtol=tolerance).states,
            None,
        )
    model, names, measured = our_model(work)
    measure = (cm.Peak if work is A else cm.Final)(measured)

    def solve(x, y):
        return (
            model.with_values({names[0]: x, names[1]: y})
            .simulate(times=work.times, rtol=tolerance)
            .states
        )

    def sweep(xs, ys):
        grid = dict(zip(names, (np.unique(xs), np.unique(ys)), strict=True))
        return model.sweep(grid, measure, rtol=tolerance, threads=THREADS).values.ravel()

    return solve, sweep


def odeint(work, tolerance):
    from scipy.integrate import odeint

    def a(y, t, x, _):
        return rates_a(y.tolist(), t, x, min(max((t - A.breaks[0]) / 2e-5, 0), 1) / 8, math.exp)

    rates = {
        "A": a,
        "B": lambda y, _, x, p: rates_b(y.tolist(), x, p),
        "C": lambda y, _, x, __: rates_c(y, x, np),
    }

    def solve(x, y, times=work.times):
        options = {
            "rtol": tolerance,
            "atol": tolerance * (1e-6 if work is C else 1e-3),
            "mxstep": 10**6,
        }
        return odeint(
            rates[work.name], initial(work, y), times, (x, y), tcrit=work.breaks or None, **options
        )

    return solve, sweep_by_loop(work, solve, lambda x, y: solve(x, y, [0, 3650])[-1, 2])


class Formula:
    """Infix text, from which libSBML makes rate rules."""

    def __init__(self, text):
        self.text = str(text)

    def __str__(self):
        return self.text

    def __neg__(self):
        return Formula(f"(-{self})")


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/"}.items():
    setattr(Formula, f"__{_name}__", lambda a, b, s=_sign: Formula(f"({a}{s}{b})"))
    setattr(Formula, f"__r{_name}__", lambda a, b, s=_sign: Formula(f"({b}{s}{a})"))


@cache
def built_roadrunner(work):
    import libsbml
    import roadrunner as rr

    start = initial(work, work.point[1])
    names = [f"y{at}" for at in range(len(start))]
    y, (x, p, k, t) = [Formula(name) for name in names], map(Formula, ("x", "p", "k", "time"))
    document = libsbml.SBMLDocument(3, 2)
    sbml = document.createModel()
    for name, value in [*zip(names, start, strict=True), ("x", 0), ("p", 0), ("k", 0)]:
        parameter = sbml.createParameter()
        parameter.setId(name), parameter.setValue(float(value)), parameter.setConstant(False)
    if work is A:
        rates = rates_a(y, t, x, k + p * (t - A.breaks[0]), lambda z: Formula(f"exp({z})"))
        for time, (level, slope) in zip(A.breaks, RAMP[1:], strict=True):
            event = sbml.createEvent()
            event.setUseValuesFromTriggerTime(True)
            trigger = event.createTrigger()
            trigger.setMath(libsbml.parseL3Formula(f"time >= {time}"))
            trigger.setInitialValue(True), trigger.setPersistent(True)
            for name, value in (("k", level), ("p", slope)):
                assignment = event.createEventAssignment()
                assignment.setVariable(name), assignment.setMath(libsbml.parseL3Formula(str(value)))
    else:
        rates = (
            rates_b(y, x, p)
            if work is B
            else each_rate_c(y, x, lambda z: Formula(f"({'+'.join(map(str, z))})"))
        )
    for name, rate in zip(names, rates, strict=True):
        rule = sbml.createRateRule()
        rule.setVariable(name), rule.setMath(libsbml.parseL3Formula(str(rate)))
    runner = rr.RoadRunner(libsbml.writeSBMLToString(document))
    runner.integrator.stiff = work is not C
    runner.integrator.maximum_num_steps = 10**6
    runner.timeCourseSelections = names
    return runner


def roadrunner(work, tolerance):
    """Only the last that was made for a workload may be used, since they share the built model."""
    runner = built_roadrunner(work)
    runner.integrator.relative_tolerance = tolerance
    runner.integrator.absolute_tolerance = tolerance * (1e-6 if work is C else 1e-3)

    def solve(first, second, points=None):
        runner.reset()
        runner["x"], runner["p"], runner["k"] = first, 0 if work is A else second, 0
        if work is A:
            runner["y0"], runner["y1"] = 0.25 * second, 0.75 * second
        return runner.simulate(0, work.times[-1], points or len(work.times))

    return solve, sweep_by_loop(work, solve, lambda first, second: solve(first, second, 2)[-1, 2])


def heyoka(work, tolerance):
    import copy

    import heyoka as hy

    start = np.array(initial(work, work.point[1]), dtype=float)
    y = [hy.expression(f"y{at}") for at in range(len(start))]
    if work is A:
        rates = rates_a(
            y, hy.time, hy.par[0], hy.par[1] + hy.par[2] * (hy.time - A.breaks[0]), hy.exp
        )
    else:
        rates = rates_b(y, hy.par[0], hy.par[1]) if work is B else each_rate_c(y, hy.par[0], hy.sum)
    system = list(zip(y, rates, strict=True))
    single = hy.taylor_adaptive(system, start, tol=tolerance, compact_mode=work is C)
    early, late = (work.times[part] for part in (work.times <= 10, work.times >= 10))
    legs = [*early[:-1], A.breaks[0]], [A.breaks[0], 10, A.breaks[1]], [A.breaks[1], *late[1:]]

    def solve(first, second):
        single.time, single.state[:] = 0.0, initial(work, second)
        single.pars[:] = [first, 0, 0] if work is A else [first, second][: len(single.pars)]
        if work is not A:
            return single.propagate_grid(work.times)[-1]
        rows = []
        for times, ramp in zip(legs, RAMP, strict=True):
            single.pars[1:] = ramp
            rows.append(single.propagate_grid(times)[-1])
        return np.vstack([rows[0][:-1], rows[1][1:-1], rows[2][1:]])

    if work is C:
        return solve, None
    lanes = hy.recommended_simd_size()
    batch = hy.taylor_adaptive_batch(system, np.repeat(start[:, None], lanes, 1), tol=tolerance)
    integrators, pool = [copy.deepcopy(batch) for _ in range(THREADS)], ThreadPoolExecutor(THREADS)
    grids = [np.repeat(times[:, None], lanes, 1) for times in (early, late)]

    def run_batches(integrator, blocks):
        found = []
        for first, second in blocks:
            integrator.set_time(0.0)
            integrator.state[:] = start[:, None]
            integrator.pars[0], integrator.pars[1] = first, 0 if work is A else second
            if work is A:
                integrator.state[0], integrator.state[1] = 0.25 * second, 0.75 * second
                peak = integrator.propagate_grid(grids[0])[-1][:, 6].max(axis=0)
                integrator.pars[1] = 0.125  # a step serves, as the peak of O comes before the ramp
                found.append(
                    np.maximum(peak, integrator.propagate_grid(grids[1])[-1][:, 6].max(axis=0))
                )
            else:
                integrator.propagate_until(3650.0)
                found.append(integrator.state[2].copy())
        return np.concatenate(found)

    def sweep(xs, ys):
        size = -(-len(xs) // (lanes * THREADS)) * lanes * THREADS
        blocks = np.stack(
            [np.resize(v, size).reshape(THREADS, -1, lanes) for v in (xs, ys)], axis=2
        )
        return np.concatenate(list(pool.map(run_batches, integrators, blocks)))[: len(xs)]

    return solve, sweep


@cache
def built_diffrax(work):
    import jax

    jax.config.update("jax_enable_x64", True)
    import diffrax as dx
    import jax.numpy as jnp

    def field(t, y, args):
        if work is A:
            return jnp.stack(
                rates_a(y, t, args[0], jnp.clip((t - A.breaks[0]) / 2e-5, 0, 1) / 8, jnp.exp)
            )
        return jnp.stack(rates_b(y, *args)) if work is B else rates_c(y, args[0], jnp)

    def run(tolerance, first, second, saveat):
        control = dx.PIDController(rtol=tolerance, atol=tolerance * (1e-6 if work is C else 1e-3))
        if work is A:
            control = dx.ClipStepSizeController(control, step_ts=jnp.array(A.breaks))
        return dx.diffeqsolve(
            dx.ODETerm(field), dx.Kvaerno5() if work is A else dx.Tsit5(), 0.0, work.times[-1],
            None, jnp.array(initial(work, second), dtype=float), (first, second),
            saveat=saveat, stepsize_controller=control, max_steps=10**5,
        ).ys  # fmt: skip

    def everything(*values):
        return run(*values, dx.SaveAt(ts=jnp.array(work.times)))

    def measure(*values):
        if work is A:
            return everything(*values)[:, 6].max()
        return run(*values, dx.SaveAt(t1=True))[0, 2]

    return jax.jit(everything), jax.jit(jax.vmap(measure, (None, 0, 0)))


def diffrax(work, tolerance):
    return [lambda x, y, f=f: np.asarray(f(tolerance, x, y)) for f in built_diffrax(work)]


TOOLS = {
    "compartmental": ours,
    "odeint": odeint,
    "libroadrunner": roadrunner,
    "heyoka": heyoka,
    "diffrax": diffrax,
}
