"""Reports, R0 at scale, time courses and tau-leaping.

Run: python tests/benchmarks/analysing.py [CONTACTS.csv]

The file is a 16 × 16 contact matrix with labelled rows and columns. Times are of the processor,
summed over threads.
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
from scipy.integrate import solve_ivp
from workloads import AGES, BETA, CONTACTS, GAMMA, metapopulation

import compartmental as cm


def by_age(path=None):
    matrix = CONTACTS
    if path:
        matrix = np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, AGES + 1))
    ages = cm.Strata("age", [f"a{at}" for at in range(AGES)], mixing=matrix)
    return cm.load("seir").with_values(beta=BETA).stratify(ages)


def with_weather():
    days = np.arange(366.0)
    degrees = 25 + 5 * np.sin(days / 58) + np.random.default_rng(0).normal(0, 1, len(days))
    heat = cm.Interpolated("T", days, degrees)
    briere = 2.03e-4 * heat * (heat - 11.7) * cm.sqrt(cm.maximum(42.3 - heat, 0))
    return cm.load("ross_macdonald").replace("b", cm.where(heat > 11.7, briere, 0))


def timed(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def first_call(which, call, argument=None):
    """In this new process, with the imports that the call itself needs."""
    if which == "patches":
        model = metapopulation(int(argument))
    else:
        model = by_age(argument) if which == "ages" else with_weather()
    with tempfile.TemporaryDirectory() as folder:
        arguments = [f"{folder}/report.html"] * (call == "report")
        seconds, result = timed(lambda: getattr(model, call)(*arguments))
    if call == "r0":  # equal patches have the R0 of one
        assert np.isclose(result, BETA / GAMMA * np.linalg.eigvalsh(CONTACTS)[-1], rtol=1e-9)
    print(json.dumps([seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024]))


def in_a_new_process(*arguments):
    command = [sys.executable, __file__, "--first", *map(str, arguments)]
    return json.loads(subprocess.run(command, check=True, capture_output=True).stdout)


def row(name, ours, beside=""):
    print(f"| {name} | {ours} | {beside} |", flush=True)


def analyses(contacts):
    for name, which, *rest in (("a 16-age SEIR", "ages", *contacts), ("daily weather", "weather")):
        for call in ("analyse", "report"):
            seconds, _ = min(in_a_new_process(which, call, *rest) for _ in range(3))
            row(f"J: first `{call}` of {name}", f"{seconds:.1f} s")
    small, large = (in_a_new_process("patches", "r0", patches) for patches in (50, 500))
    row(
        "J: first `r0` at 32,000 states",
        "{:.1f} s, {:.0f} MB".format(*large),
        "{:.1f} s, {:.0f} MB at 3,200".format(*small),
    )


def sweeps():
    model = cm.load("transmission_blocking")
    grid = {"b": np.linspace(0.1, 5, 50), "mu_v": np.linspace(0.03, 0.1, 50)}
    ours, swept = timed(lambda: model.sweep(grid, cm.R0()), 3)
    each = [model.with_values(b=b, mu_v=mu).r0() for b, mu in zip(*grid.values(), strict=True)]
    assert np.allclose(swept.values.diagonal(), each, rtol=1e-9, atol=0)
    infected = next(name for name, block in model.compartments.items() if block.infected)
    runs, _ = timed(lambda: model.sweep(grid, cm.Peak(infected)), 3)
    beside = f"{1e3 * runs:.0f} ms for a sweep of runs"
    row("G: R0 of `transmission_blocking`, 50 × 50", f"{1e3 * ours:.0f} ms", beside)

    sir, days = cm.load("sir"), np.arange(161.0)
    grid = {"beta": np.linspace(0.15, 0.6, 50), "gamma": np.linspace(0.05, 0.2, 50)}
    ours, swept = timed(lambda: sir.sweep(grid, cm.TimeCourse("I"), times=days), 3)
    for at in range(0, 50, 7):
        b, g = grid["beta"][at], grid["gamma"][-1 - at]

        def rates(_, y, b=b, g=g):
            return [-b * y[0] * y[1] / 1000, (b * y[0] / 1000 - g) * y[1]]

        true = solve_ivp(rates, (0, 160), [990, 10], "DOP853", days, rtol=1e-12, atol=1e-20).y[1]
        assert np.abs(swept.values[at, -1 - at] - true).max() < 1e-6 * true.max()
    points = [{"beta": b, "gamma": g} for b in grid["beta"] for g in grid["gamma"]]
    loop, _ = timed(lambda: [sir.with_values(x).simulate(times=days)["I"] for x in points], 2)
    beside = f"{1e3 * loop:.0f} ms for a loop of `simulate`"
    row("Time courses of `sir` on 161 days, 50 × 50", f"{1e3 * ours:.0f} ms", beside)


def leaping():
    sir = cm.load("sir")
    seasonal = sir.replace("beta", cm.Seasonal("season", sir["beta"], 0.3, 365))
    for name, model in (("`sir`", sir), ("seasonal `sir`", seasonal)):
        for size in (10**3, 10**4, 10**5, 10**6):
            sized, times, ends = model.with_initial(S=size - 10), [], []
            for method in ("tau", "exact"):
                sized.sample(1, until=1, method=method)
                seconds, runs = timed(lambda m=method, x=sized: x.sample(100, method=m, seed=1))
                times.append(1e3 * seconds)
                ends.append(runs["R"][:, -1])
            assert abs(np.diff(np.mean(ends, axis=1))) < 0.4 * np.var(ends, axis=1).sum() ** 0.5
            work = f"K: 100 runs of {name} among {size:,}, by leaps"
            row(work, f"{times[0]:.0f} ms", f"{times[1]:.0f} ms exactly")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.ModelWarning)
    if sys.argv[1:2] == ["--first"]:
        first_call(*sys.argv[2:])
    else:
        print("| Work | Time | Beside it |\n|---|---|---|")
        sweeps()
        leaping()
        analyses(sys.argv[1:2])
