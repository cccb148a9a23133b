"""Stiff models and first results, beside libroadrunner. Needs the `benchmark` extra.

Run: python tests/benchmarks/stiff.py FILE.xml [FILE.xml ...]

For a warm run, each tool gets the loosest tolerance on a ladder at which its error is verified to
be at most 1e-6, against libroadrunner at a tight tolerance. A first result is reading a file and
running it at default settings, in a new process with an empty cache, after that tool's imports.
The tools take turns, so that both meet the same load on the machine.
"""

import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import roadrunner
from workloads import AGES, CONTACTS

import compartmental as cm

TIMES = np.linspace(0, 99.5, 200)
LADDER = [m * 10.0**e for e in range(-4, -13, -1) for m in (3, 1)]
ALLOWED = 1e-6

FIRST = """
import sys, time, warnings
{}
warnings.simplefilter("ignore")
began = time.process_time()
try:
    {}
except RuntimeError:  # libroadrunner gives up on some files
    began = float("nan")
print(time.process_time() - began, began)
"""
OUR_IMPORTS = """import libsbml, workloads
import compartmental as cm, compartmental.model, compartmental.formats.sbml.storing"""
OURS = FIRST.format(OUR_IMPORTS, "cm.read_sbml(sys.argv[1]).simulate(99.5, points=200)")
THEIRS = FIRST.format(
    "import roadrunner; roadrunner.Logger.disableLogging()",
    "roadrunner.RoadRunner(sys.argv[1]).simulate(0, 99.5, 200)",
)
OUR_C = FIRST.format(OUR_IMPORTS, "workloads.metapopulation().simulate(365, points=366, rtol=1e-6)")


def first_result(script, *args):
    """The time of the work, and that of starting Python and importing."""
    with tempfile.TemporaryDirectory() as empty:
        paths = os.pathsep.join([str(Path(__file__).parent), os.environ.get("PYTHONPATH", "")])
        env = os.environ | {"COMPARTMENTAL_CACHE": empty, "PYTHONPATH": paths}
        env["OPENBLAS_NUM_THREADS"] = "1"  # its idle threads spin, which counts as processor time
        done = subprocess.run(
            [sys.executable, "-c", script, *args], env=env, check=True, capture_output=True
        )
    return [float(number) for number in done.stdout.splitlines()[-1].split()]


def first_results(scripts, *args):
    return np.min([[first_result(each, *args) for each in scripts] for _ in range(3)], axis=0).T


def least(*works, budget=0.5):
    rounds, began = [], time.process_time()
    while len(rounds) < 5 or time.process_time() - began < budget:
        rounds.append([timeit.timeit(work, number=1, timer=time.process_time) for work in works])
    return np.min(rounds, axis=0)


def error(got, expected):
    size = np.maximum(np.abs(expected), 1e-3 * np.abs(expected).max(axis=0))
    return np.max(np.abs(got - expected) / np.where(size > 0, size, 1))


def tuned(solve, expected):
    """The run at the loosest tolerance that passes, if any does."""
    for rtol in LADDER:
        with suppress(RuntimeError):  # libroadrunner gives up at some tolerances
            if error(solve(rtol), expected) <= ALLOWED:
                return partial(solve, rtol)
    return None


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
    faintest = peaks.min(where=peaks > 0, initial=1)
    for rtol in (1e-12, 1e-11, 1e-10, 1e-9):
        with suppress(RuntimeError):
            expected = peer(rtol, faintest)
            break
    else:
        raise RuntimeError("libroadrunner gives no reference")
    ours = tuned(lambda rtol: model.simulate(times=TIMES, rtol=rtol).states, expected)
    scales = {1e-3, *([faintest**0.5, faintest] if faintest < 1e-3 else [])}
    if ours is None:
        raise RuntimeError(f"no tolerance agrees with libroadrunner to {ALLOWED}")
    runs = [ours, *filter(None, [tuned(partial(peer, faintest=x), expected) for x in scales])]
    ours, *tries = zip(least(*runs), [each.args[0] for each in runs], strict=True)
    return len(peaks), error(run.states, expected), ours, min(tries, default=(np.nan, np.nan))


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
    warm, first, imports = [], [], []
    for path in paths:
        try:
            states, wrong, (ours, our_rtol), (theirs, their_rtol) = compare(path)
        except (RuntimeError, cm.CompartmentalError) as reason:
            print(f"| {Path(path).stem} | Left out: {str(reason).splitlines()[0]:.80} |")
            continue
        (our_first, their_first), started = first_results([OURS, THEIRS], path)
        imports.append(started)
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
    print(f"Over twice as slow when warm: {sum(x < 0.5 for x in warm)} of {len(warm)}.\n")
    print("| Work | Time |\n|---|---|")
    model = workload_h()
    tight = model.simulate(rtol=1e-10, points=74).states
    run = tuned(lambda rtol: model.simulate(rtol=rtol, points=74).states, tight)
    [seconds], [rtol] = least(run), run.args
    print(f"| H, warm | {1e3 * seconds:.0f} ms (rtol {rtol:.0e}, against our own at 1e-10) |")
    print(f"| C, first result | {1e3 * first_results([OUR_C])[0, 0]:.0f} ms |")
    for tool, seconds in zip(["ours", "libroadrunner"], np.nanmedian(imports, axis=0), strict=True):
        print(f"| Starting Python and importing, {tool} | {1e3 * seconds:.0f} ms |")


if __name__ == "__main__":
    main(sys.argv[1:])
