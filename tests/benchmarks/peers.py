"""This package beside its peers, in one run. Needs the `benchmark` extra.

Run: python tests/benchmarks/peers.py [ROW ...] [TOOL ...]

The rows are sweep-A, sweep-B, A, B, C, first-C, D and script. By default, everything is run.

Each tool gets the loosest tolerance on a ladder at which its error is verified to be at most 1e-6.
The tools take turns, and keep their least time.
First results are timed in new processes with empty caches.
A peer that solves one point after another is tuned and timed on 100 evenly spread points of a
sweep, and its time is multiplied by 25.
"""

import itertools
import os
import platform
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from contestants import TOOLS, A, B, C, odeint, our_model

LADDER = [m * 10.0**e for e in range(-4, -17, -1) for m in (3, 1)]
ALLOWED = 1e-6
ROWS = "sweep-A", "sweep-B", "A", "B", "C", "first-C", "D", "script"
ONE_BY_ONE = "odeint", "libroadrunner"
SLOW = 5.0
"""Work that takes more seconds than this is timed only once."""
HERE = Path(__file__).parent

FIRST_OF_C = """
import sys, time
from contestants import TOOLS, C
import compartmental.model, {module}
began = time.perf_counter()
TOOLS[{tool!r}](C, {tolerance})[0](*C.point)
print(time.perf_counter() - began)
"""
MODULES = {
    "odeint": "scipy.integrate",
    "libroadrunner": "roadrunner, libsbml",
    "compartmental": "compartmental",
}
OUR_SCRIPT = "import compartmental as cm; cm.load('sporogony').simulate(points=281)['S']"
SCIPY_SCRIPT = """
import numpy as np, hand_written
from scipy.integrate import odeint
odeint(*hand_written.sporogony(), np.linspace(0, 28, 281), rtol=1e-8, atol=1e-11, tfirst=True)
"""


def least(work, budget=1.5, fewest=2):
    times, began = [], time.perf_counter()
    while len(times) < fewest or time.perf_counter() - began < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
        if times[0] > SLOW:
            break
    return min(times)


def in_turns(works, budget=8):
    """So that all meet the same load on the machine. Each has a quarter of a second a turn."""
    times, began = {name: [] for name in works}, time.perf_counter()
    for turn in itertools.count():
        if turn > 1 and time.perf_counter() - began > budget:
            return {name: min(each) for name, each in times.items()}
        for name, work in works.items():
            if min(times[name], default=0) < SLOW:
                times[name].append(least(work, 0.25, fewest=1))


def error(got, expected, peak):
    return np.max(np.abs(np.asarray(got) - expected) / np.maximum(np.abs(expected), 1e-3 * peak))


def tuned(tool, work, part, is_right):
    """The solver (0) or the sweep (1) at the loosest tolerance that passes, and that tolerance."""
    # Building C takes some tools many seconds, so its ladder is shorter.
    for tolerance in LADDER[3::2] if work is C and tool is not TOOLS["compartmental"] else LADDER:
        if is_right(function := tool(work, tolerance)[part]):
            return function, tolerance
    raise SystemExit(f"{tool.__name__} cannot reach an error of {ALLOWED} on {work.name}")


def new_process(script):
    with tempfile.TemporaryDirectory() as empty:
        paths = os.pathsep.join([str(HERE), str(HERE.parent)])
        env = os.environ | {
            "COMPARTMENTAL_CACHE": empty,
            "XDG_CACHE_HOME": empty,
            "PYTHONPATH": paths,
        }
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        return subprocess.run(
            [sys.executable, "-c", script], env=env, check=True, capture_output=True
        ).stdout


def solve_times(work, tools):
    expected = odeint(work, 1e-12)[0](*work.point)
    works, tolerances = {}, {}
    for name in tools:
        solve, tolerances[name] = tuned(
            TOOLS[name],
            work,
            0,
            lambda f: error(f(*work.point), expected, np.abs(expected).max(axis=0)) <= ALLOWED,
        )
        values = iter(work.point[0] * (1 + 1e-9 * np.arange(10**6)))
        works[name] = lambda s=solve, v=values: s(float(next(v)), work.point[1])
    return {name: (seconds, tolerances[name]) for name, seconds in in_turns(works).items()}


def sweep_times(work, tools):
    """The error is verified at every point that is timed, after fewer have ruled out the rest."""
    import compartmental as cm

    xs, ys = (axis.ravel() for axis in np.meshgrid(*work.grid, indexing="ij"))
    every = np.arange(len(xs))
    coarse, spread = (every.reshape(50, 50)[at, at].ravel() for at in np.s_[::7, 2::5])
    # Our own tight sweep is the reference, once odeint has confirmed it on the coarse grid.
    model, names, measured = our_model(work)
    grid = dict(zip(names, work.grid, strict=True))
    runs = model.sweep(grid, cm.TimeCourse(measured), times=work.times, rtol=1e-11).values
    runs, exact = runs.reshape(len(xs), -1), odeint(work, 1e-12)[0]
    peak = runs.max(axis=1)
    for at in coarse:
        assert error(runs[at], exact(xs[at], ys[at])[:, work.column], peak[at]) < ALLOWED / 100
    expected = peak if work is A else runs[:, -1]

    works, tolerances, factors = {}, {}, {}
    for name in tools:
        timed = spread if name in ONE_BY_ONE else every

        def is_right(sweep, grids=(coarse, timed)):
            return all(
                error(sweep(xs[at], ys[at]), expected[at], peak[at]) <= ALLOWED for at in grids
            )

        sweep, tolerances[name] = tuned(TOOLS[name], work, 1, is_right)
        works[name], factors[name] = partial(sweep, xs[timed], ys[timed]), len(every) / len(timed)
    times = in_turns(works, 20)
    return {name: (times[name] * factors[name], tolerances[name]) for name in tools}


def first_times(warm):
    found = {}
    for name, (_, tolerance) in warm.items():
        script = FIRST_OF_C.format(module=MODULES.get(name, name), tool=name, tolerance=tolerance)
        first = float(new_process(script))
        found[name] = first if first > SLOW else min(first, float(new_process(script))), tolerance
    return found


def stochastic_times():
    """Workload D on one core. Each tool's mean final size is checked against the closed form."""
    import roadrunner

    import compartmental as cm

    model = cm.load("sir").with_values(beta=0.2).with_initial(S=9990, I=10)
    with tempfile.TemporaryDirectory() as folder:
        runner = roadrunner.RoadRunner(str(model.to_sbml(Path(folder) / "sir.xml")))
    runner.integrator = "gillespie"
    runner.integrator.variable_step_size, runner.timeCourseSelections = False, ["R"]

    def theirs():
        return np.array(
            [(runner.reset(), runner.simulate(0, 300, 101)[-1, 0])[1] for _ in range(1000)]
        )

    def ours():
        return model.sample(1000, 300, seed=0, threads=1)["R"][:, -1]

    assert all(abs(np.mean(tool()) / 7971 - 1) < 0.01 for tool in (ours, theirs))
    return least(ours), least(theirs)


def main():
    asked, peers = set(sys.argv[1:]), list(TOOLS)[1:]
    if unknown := asked - {*ROWS, *peers}:
        raise SystemExit(f"{sorted(unknown)} is not among the rows {ROWS} or the tools {peers}.")
    rows = asked.intersection(ROWS) or ROWS
    tools = ["compartmental", *([name for name in peers if name in asked] or peers)]
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | " + " | ".join(tools) + " |\n|" + "---|" * (len(tools) + 1))

    def row(title, found):
        own = found["compartmental"][0]
        cells = [
            f"{1e3 * seconds:,.{3 if seconds < 1e-3 else 1 if seconds < 0.1 else 0}f} ms"
            + (
                f" (rtol {tolerance:.0e})"
                if name == "compartmental"
                else f", {seconds / own:,.1f}×"
            )
            for name, (seconds, tolerance) in found.items()
        ]
        print(f"| {title} | " + " | ".join(cells) + " |", flush=True)

    for work in (A, B):
        if f"sweep-{work.name}" in rows:
            row(f"Sweep {work.name}", sweep_times(work, tools))
    for work in (A, B, C):
        if work.name in rows or (work is C and "first-C" in rows):
            row(f"{work.name}, warm", warm := solve_times(work, tools))
    if "first-C" in rows:
        row("C, first result", first_times(warm))
    if "D" in rows and "libroadrunner" in tools:
        own, theirs = stochastic_times()
        print(f"\nD: {own:.3f} s; libroadrunner: {theirs:.2f} s, {theirs / own:.1f}×.")
    if "script" in rows:
        own, theirs = (least(partial(new_process, x), 5) for x in (OUR_SCRIPT, SCIPY_SCRIPT))
        print(f"\nNew process to the result of A: {own:.2f} s; a SciPy script: {theirs:.2f} s.")


if __name__ == "__main__":
    main()
