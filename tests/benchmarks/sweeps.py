"""Sweeps with triggers (E), strata (F) and a user's measure (G), and sweep B beside heyoka.

Run: python tests/benchmarks/sweeps.py CONTACTS.csv [B] [E] [F] [G]

Needs the `benchmark` extra. Each tool gets the loosest tolerance on a ladder at which its error is
verified to be at most 1e-6, at every point. Rivals take turns, and keep their least time.
"""

import sys
import tempfile
import time
from pathlib import Path

import contestants
import numpy as np
import pandas as pd
from peers import ALLOWED, LADDER

import compartmental as cm

THREADS = contestants.THREADS
SIR = cm.load("sir")
GRID = {"beta": np.linspace(0.15, 0.6, 50), "gamma": np.linspace(0.05, 0.2, 50)}
LEVEL = 100.0


def pairs(grid):
    return [axis.ravel() for axis in np.meshgrid(*grid.values(), indexing="ij")]


def tuned(make, expected, floor=0.0):
    """The work that `make` sets up, at the loosest tolerance that passes."""
    for tolerance in LADDER[:16]:
        errors = np.abs((work := make(tolerance))() - expected)
        if (errors <= ALLOWED * np.maximum(np.abs(expected), floor)).all():
            return work
    raise SystemExit(f"{make.__name__} cannot reach an error of {ALLOWED}")


def row(title, ours, rival, theirs, budget=2.0, per=1):
    times, began = ([], []), time.perf_counter()
    while len(times[0]) < 3 or time.perf_counter() - began < budget:
        for work, found in zip((ours, theirs), times, strict=True):
            turn = time.perf_counter()
            while (start := time.perf_counter()) < turn + 0.05:
                work()
                found.append(time.perf_counter() - start)
    own, other = 1e3 * min(times[0]) / per, 1e3 * min(times[1])
    print(f"| {title} | {own:.3g} ms | {rival} | {other:.4g} ms | {other / own:.2f}× |", flush=True)


def sweep_b():
    xs, ys = pairs(dict(enumerate(contestants.B.grid)))
    expected = contestants.heyoka(contestants.B, 1e-15)[1](xs, ys)

    def on(tool):
        return lambda tolerance: (lambda f: lambda: f(xs, ys))(tool(contestants.B, tolerance)[1])

    floor = 1e-3 * contestants.initial(contestants.B, 0)[2]  # no peak is lower than the start
    theirs, ours = tuned(on(contestants.heyoka), expected, floor), on(contestants.ours)
    row("Sweep B", tuned(ours, expected, floor), "heyoka", theirs)
    row("Sweep B, our default settings", ours(None), "heyoka", theirs)


def triggers(_):
    import roadrunner
    from scipy.integrate import solve_ivp

    beta, start = SIR["beta"], SIR.simulate().states[0]
    model = SIR + cm.Event("lockdown", when=SIR["I"] > LEVEL, set={beta: beta / 2})
    times = np.linspace(0, model.horizon, 501)

    def exact(b, g):
        def rates(_, y, b):
            new = b * y[0] * y[1] / y.sum()
            return [-new, new - g * y[1], g * y[1]]

        def level(_, y, __):
            return y[1] - LEVEL

        level.terminal = True
        options = {"method": "DOP853", "rtol": 1e-11, "atol": 1e-14, "dense_output": True}
        first = solve_ivp(rates, times[[0, -1]], start, args=(b,), events=level, **options)
        span = first.t[-1], times[-1] + 1
        rest = solve_ivp(rates, span, first.y[:, -1], args=(b / 2,), **options)
        early = times <= span[0]
        return np.hstack([first.sol(times[early]), rest.sol([*times[~early], span[1]])])[:, :-1].T

    with tempfile.TemporaryDirectory() as folder:
        runner = roadrunner.RoadRunner(str(model.to_sbml(Path(folder) / "model.xml")))
    runner.timeCourseSelections = ["S", "I", "R"]

    def solve(b, g, points):
        runner.reset()
        runner["beta"], runner["gamma"] = b, g
        return runner.simulate(0, times[-1], points)

    def theirs(work):
        def make(tolerance):
            runner.integrator.relative_tolerance = tolerance
            runner.integrator.absolute_tolerance = 1e-3 * tolerance
            return work

        return make

    def swept(rtol, **options):
        return lambda: model.sweep(GRID, cm.Final("R"), rtol=rtol, **options).values.ravel()

    def one(rtol):
        return lambda: model.with_values(beta=0.3, gamma=0.1).simulate(rtol=rtol).states

    def their_sweep():
        return np.array([solve(b, g, 2)[-1, 2] for b, g in zip(*pairs(GRID), strict=True)])

    # Our own tight sweep is the reference, once SciPy has confirmed it at one point in 25.
    expected = swept(1e-12)()
    sample = [exact(b, g)[-1, 2] for b, g in np.transpose(pairs(GRID))[::25]]
    assert np.allclose(expected[::25], sample, rtol=1e-8, atol=0)
    rival = tuned(theirs(their_sweep), expected)
    row("E, sweep", tuned(swept, expected), "libroadrunner", rival)
    row("E, sweep, our default settings", swept(None), "libroadrunner", rival)
    switched = SIR.scale("S->I", cm.where(SIR["I"] > LEVEL, 0.5, 1))
    title = "E with `where` in place of the event, our default settings"
    row(title, lambda: switched.sweep(GRID, cm.Final("R")), "libroadrunner on E", rival)
    expected = exact(0.3, 0.1)
    floor = 1e-3 * expected.max(axis=0)
    rival = tuned(theirs(lambda: solve(0.3, 0.1, len(times))), expected, floor)
    row("E, one run", tuned(one, expected, floor), "libroadrunner", rival)
    row("E, one run, our default settings", one(None), "libroadrunner", rival)


def strata(path):
    import diffrax as dx
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    contacts = pd.read_csv(path, index_col=0).to_numpy()
    ages = cm.Strata("age", [f"a{at}" for at in range(len(contacts))], mixing=contacts)
    model = cm.load("seir").stratify(ages).with_values(beta=0.03)
    grid = {"beta": np.linspace(0.02, 0.06, 32), "gamma": np.linspace(0.05, 0.2, 32)}
    run = model.simulate()
    names = [[f"{name}[{label}]" for label in ages.labels] for name in "SEIR"]
    start, sigma = np.array([[run[x][0] for x in group] for group in names]), run["sigma"][0]
    times = np.linspace(0, model.horizon, 481)
    to_fine = np.vander(np.linspace(-1, 1, 401), 7) @ np.linalg.inv(np.vander(np.arange(-3, 4)))

    def rates(_, y, values):
        new = values[0] * y[0] * (contacts @ (y[2] / y.sum(axis=0)))
        return jnp.stack(
            [-new, new - sigma * y[1], sigma * y[1] - values[1] * y[2], values[1] * y[2]]
        )

    def peak(tolerance, *values):
        infected = dx.diffeqsolve(
            dx.ODETerm(rates), dx.Tsit5(), 0.0, times[-1], None, jnp.array(start), values,
            saveat=dx.SaveAt(ts=times, fn=lambda _, y, __: y[2].sum()),
            stepsize_controller=dx.PIDController(rtol=tolerance, atol=1e-3 * tolerance),
        ).ys  # fmt: skip
        return (to_fine @ jax.lax.dynamic_slice(infected, [infected.argmax() - 3], [7])).max()

    sweep, points = jax.jit(jax.vmap(peak, (None, 0, 0))), pairs(grid)

    def theirs(tolerance):
        return lambda: np.asarray(sweep(tolerance, *points))

    def ours(rtol):
        return lambda: model.sweep(grid, cm.Peak("I"), rtol=rtol, threads=THREADS).values.ravel()

    expected = ours(1e-10)()  # diffrax confirms it, by coming within 1e-6
    rival = tuned(theirs, expected)
    row("F, sweep", tuned(ours, expected), "diffrax's vmap", rival)
    row("F, sweep, our default settings", ours(None), "diffrax's vmap", rival)
    row("F, a point", ours(None), "our warm run", model.simulate, per=len(expected))


class PeakTime(cm.Measure):
    def of_run(self, run):
        return run.peak("I").time


class Burden(cm.Measure):
    def of_run(self, run):
        return run.integral("I") / run["R"][-1]


class Highest(cm.Measure):
    def of_run(self, run):
        return run["I"].max()


def measures(_):
    grid = {name: axis[::2] for name, axis in GRID.items()}
    points = np.transpose(pairs(grid)).tolist()

    def loop():
        for beta, gamma in points:
            SIR.with_values(beta=beta, gamma=gamma).simulate()

    for measure, what in ((Highest, "run[...]"), (PeakTime, "run.peak"), (Burden, "run.integral")):
        title = f"G, 25 × 25 of a measure that uses `{what}`"
        row(title, lambda m=measure: SIR.sweep(grid, m()), "a bare loop of `simulate`", loop)


if __name__ == "__main__":
    rows = {"B": lambda _: sweep_b(), "E": triggers, "F": strata, "G": measures}
    print("| Work | compartmental | Beside | Its time | Ratio |\n|---|---|---|---|---|")
    for letter in sys.argv[2:] or rows:
        rows[letter](sys.argv[1])
