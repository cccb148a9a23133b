"""Stiff models and first results, beside libroadrunner. Needs the `benchmark` extra.

Run: python tests/benchmarks/stiff.py FILE.xml [FILE.xml ...]

For a warm run, each tool gets the loosest tolerance on a ladder at which its error is verified to
be at most 1e-6, against libroadrunner at a tight tolerance. A first result is reading a file and
running it at default settings, in a new process with an empty cache, after the imports.
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import roadrunner
from workloads import AGES, CONTACTS

import compartmental as cm

TIMES = np.linspace(0, 99.5, 200)
LADDER = [m * 10.0**e for e in range(-4, -13, -1) for m in (3, 1)]
ALLOWED = 1e-6

FIRST = """
import json, sys, time, warnings
import numpy as np, libsbml, roadrunner, workloads
import compartmental as cm, compartmental.model, compartmental.formats.sbml.storing
warnings.simplefilter("ignore")
roadrunner.Logger.disableLogging()
def timed(work):
    began = time.process_time()
    try:
        work()
    except RuntimeError:
        return float("nan")
    return time.process_time() - began
if (path := sys.argv[1]) == "C":
    print(timed(lambda: workloads.metapopulation().simulate(365, points=366, rtol=1e-6)))
else:
    ours = timed(lambda: cm.read_sbml(path).simulate(99.5, points=200))
    print(json.dumps([ours, timed(lambda: roadrunner.RoadRunner(path).simulate(0, 99.5, 200))]))
"""


def first_results(path):
    with tempfile.TemporaryDirectory() as empty:
        paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
        env = os.environ | {"COMPARTMENTAL_CACHE": empty, "PYTHONPATH": paths}
        done = subprocess.run(
            [sys.executable, "-c", FIRST, path], env=env, check=True, capture_output=True
        )
    return json.loads(done.stdout.splitlines()[-1])


def least(work, budget=0.15):
    times, began = [], time.process_time()
    while len(times) < 4 or time.process_time() - began < budget:
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def error(got, expected):
    size = np.maximum(np.abs(expected), 1e-3 * np.abs(expected).max(axis=0))
    return np.max(np.abs(got - expected) / np.where(size > 0, size, 1))


def tuned(solve, expected):
    """The time at the loosest tolerance that passes, and that tolerance."""
    for rtol in LADDER:
        with suppress(RuntimeError):  # libroadrunner gives up at some tolerances
            if error(solve(rtol), expected) <= ALLOWED:
                return least(lambda rtol=rtol: solve(rtol)), rtol
    return np.nan, np.nan


def peer_of(path, names):
    """libroadrunner, with an absolute tolerance in proportion to some small amount."""
    runner = roadrunner.RoadRunner(path)
    runner.timeCourseSelections = names
    runner.integrator.maximum_num_steps = 10**6

    def solve(rtol, faintest):
        runner.resetAll()
        runner.integrator.relative_tolerance = rtol
        runner.integrator.absolute_tolerance = 1e-3 * rtol * faintest
        return np.array(runner.simulate(0, TIMES[-1], len(TIMES)))

    return solve


def compare(path):
    model = cm.read_sbml(path)
    run, peer = model.simulate(times=TIMES), peer_of(path, list(model.compartments))
    peaks = np.abs(run.states).max(axis=0)
    faintest = min(1, peaks[peaks > 0].min())
    for rtol in (1e-12, 1e-11, 1e-10, 1e-9):
        with suppress(RuntimeError):
            expected = peer(rtol, faintest)
            break
    else:
        raise SystemExit(f"libroadrunner gives no reference for {path}")
    ours = tuned(lambda rtol: model.simulate(times=TIMES, rtol=rtol).states, expected)
    scales = {1e-3, *([faintest**0.5, faintest] if faintest < 1e-3 else [])}
    tries = [tuned(lambda rtol, x=x: peer(rtol, x), expected) for x in scales]
    theirs = min(tries, key=lambda found: np.nan_to_num(found[0], nan=np.inf))
    return len(peaks), error(run.states, expected), ours, theirs


def workload_h():
    """`transmission_blocking` by 16 ages and 25 patches, made stiff."""
    model = cm.load("transmission_blocking").with_values(nu_v=50, vartheta=100)
    model = model.stratify(cm.Strata("age", [f"a{at}" for at in range(AGES)], mixing=CONTACTS))
    return model.stratify(cm.Strata("patch", [f"p{at}" for at in range(25)], mixing=np.eye(25)))


def main(paths):
    warnings.simplefilter("ignore")
    roadrunner.Logger.disableLogging()
    print("| File | States | Error by default | Warm | libroadrunner | Ratio ", end="")
    print("| First result | libroadrunner | Ratio |\n" + "|---" * 9 + "|")
    warm, first = [], []
    for path in paths:
        states, wrong, (ours, our_rtol), (theirs, their_rtol) = compare(path)
        our_first, their_first = first_results(path)
        warm.append(theirs / ours)
        first.append(their_first / our_first)
        print(
            f"| {Path(path).stem} | {states} | {wrong:.0e} "
            f"| {1e3 * ours:.2f} ms (rtol {our_rtol:.0e}) "
            f"| {1e3 * theirs:.2f} ms (rtol {their_rtol:.0e}) | {warm[-1]:.1f}× "
            f"| {1e3 * our_first:.0f} ms | {1e3 * their_first:.0f} ms | {first[-1]:.2f}× |",
            flush=True,
        )
    middle = [statistics.median(x for x in each if not np.isnan(x)) for each in (warm, first)]
    print(f"| Median | | | | | {middle[0]:.1f}× | | | {middle[1]:.2f}× |\n")
    print("| Work | Time |\n|---|---|")
    model = workload_h()
    tight = model.simulate(rtol=1e-10, points=74).states
    seconds, rtol = tuned(lambda rtol: model.simulate(rtol=rtol, points=74).states, tight)
    print(f"| H, warm | {1e3 * seconds:.0f} ms (rtol {rtol:.0e}, against our own at 1e-10) |")
    print(f"| C, first result | {1e3 * first_results('C'):.0f} ms |")


if __name__ == "__main__":
    main(sys.argv[1:])
