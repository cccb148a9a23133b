"""This package beside its peers, in one run. Needs the `benchmark` extra.

Run: python tests/benchmarks/peers.py [TOOL ...]

Each tool gets the loosest tolerance on a ladder at which its error is verified to be at most 1e-6.
A time is the least of several. First results are timed in new processes with empty caches.
"""

import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from contestants import TOOLS, A, B, C, odeint

LADDER = [m * 10.0**e for e in range(-4, -17, -1) for m in (3, 1)]
ALLOWED = 1e-6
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


def least(work, budget=1.5):
    times, began = [], time.perf_counter()
    while len(times) < 2 or time.perf_counter() - began < budget:
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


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
    found = {}
    for name in tools:
        solve, tolerance = tuned(
            TOOLS[name],
            work,
            0,
            lambda f: error(f(*work.point), expected, np.abs(expected).max(axis=0)) <= ALLOWED,
        )
        values = iter(work.point[0] * (1 + 1e-9 * np.arange(10**6)))
        found[name] = least(lambda s=solve, v=values: s(float(next(v)), work.point[1])), tolerance
    return found


def sweep_times(work, tools):
    """The error is verified at all 2,500 points, after a coarser grid has ruled out the rest."""
    xs, ys = (axis.ravel() for axis in np.meshgrid(*work.grid, indexing="ij"))
    exact = odeint(work, 1e-12)[0]
    runs = np.array([exact(x, y)[:, work.column] for x, y in zip(xs, ys, strict=True)])
    peak = runs.max(axis=1)
    expected = peak if work is A else runs[:, -1]
    coarse = np.arange(len(xs)).reshape(50, 50)[::7, ::7].ravel()

    def is_right(sweep):
        return all(
            error(sweep(xs[at], ys[at]), expected[at], peak[at]) <= ALLOWED
            for at in (coarse, slice(None))
        )

    found = {}
    for name in tools:
        sweep, tolerance = tuned(TOOLS[name], work, 1, is_right)
        found[name] = least(lambda s=sweep: s(xs, ys)), tolerance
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
    tools = ["compartmental", *(sys.argv[1:] or list(TOOLS)[1:])]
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
        row(f"Sweep {work.name}", sweep_times(work, tools))
    for work in (A, B, C):
        row(f"{work.name}, warm", warm := solve_times(work, tools))
    scripts = {
        n: FIRST_OF_C.format(module=MODULES.get(n, n), tool=n, tolerance=warm[n][1]) for n in tools
    }
    row(
        "C, first result",
        {n: (min(float(new_process(s)) for _ in range(2)), warm[n][1]) for n, s in scripts.items()},
    )
    if "libroadrunner" in tools:
        own, theirs = stochastic_times()
        print(f"\nD: {own:.3f} s; libroadrunner: {theirs:.2f} s, {theirs / own:.1f}×.")
    own, theirs = (
        least(lambda s=script: new_process(s), 5) for script in (OUR_SCRIPT, SCIPY_SCRIPT)
    )
    print(f"\nNew process to the result of A: {own:.2f} s; a SciPy script: {theirs:.2f} s.")


if __name__ == "__main__":
    main()
