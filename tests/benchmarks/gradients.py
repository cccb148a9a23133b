"""Fits and elasticities by exact sensitivities, beside the same by differences.

    python tests/benchmarks/gradients.py

Times are process times. "First" includes compiling, with an empty cache.
"""

import contextlib
import os
import tempfile
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd

import compartmental as cm
from compartmental.analysis.fitting.observations import Observer
from compartmental.analysis.sweeps import local_sensitivity
from compartmental.engine.trajectory import Trajectory, make_request
from compartmental.engine.variational.solving import Sensitivities
from compartmental.gradients import Gradients
from compartmental_plugins import Distancing


@contextlib.contextmanager
def by_differences():
    with (
        mock.patch.object(Observer, "with_slopes", return_value=None),
        mock.patch.object(local_sensitivity, "exact_slopes", return_value={}),
    ):
        yield


def seconds(work, repeats=1):
    """The shortest."""
    found = []
    for _ in range(repeats):
        began = time.process_time()
        work()
        found.append(time.process_time() - began)
    return min(found)


def counted(work):
    with contextlib.ExitStack() as stack:
        spies = [
            stack.enter_context(
                mock.patch.object(kind, "__init__", autospec=True, side_effect=kind.__init__)
            )
            for kind in (Trajectory, Sensitivities)
        ]
        return np.array(list(work().values())), sum(spy.call_count for spy in spies)


def fitting(model, name, free, until):
    times = np.linspace(0, until, 41)[1:]
    counts = np.random.default_rng(0).poisson(model.simulate(times=times)[name])
    table = pd.DataFrame({"t": times, "y": counts})
    options = {"time": "t", "observe": {"y": name}, "noise": "poisson", "starts": 3, "seed": 0}
    return lambda: model.fit(table, free=free, **options).values


def workloads():
    sir, malaria = cm.load("sir"), cm.load("transmission_blocking")
    lockdown = Distancing(cm.Parameter("reduction", 0.5), start=cm.Parameter("start", 15.5))
    waning = sir + cm.Transition(sir["R"], sir["S"], cm.Parameter("waning", 0.02))
    ages = cm.Strata("age", list("abcdefgh"), shares=[1 / 8] * 8)
    free, infected = (
        ["beta", "gamma"],
        next(n for n, c in malaria.compartments.items() if c.infected),
    )
    return {
        "Fit SIR, 3 values": fitting(sir, "I", [*free, "I"], 80),
        "Fit SIR by 8 ages, 3 values": fitting(sir.stratify(ages), "I", [*free, "I"], 80),
        "Fit a lockdown's start, 4 values": fitting(
            sir.apply(lockdown), "I", [*free, "start", "reduction"], 120
        ),
        "Fit from equilibrium, 4 values": fitting(
            waning.at_equilibrium().apply(lockdown), "I", [*free, "waning", "reduction"], 200
        ),
        "Elasticities of SIR's peak, 2": lambda: sir.elasticities(cm.Peak("I")),
        "Elasticities of a malaria peak, 21": lambda: malaria.elasticities(cm.Peak(infected)),
        "Elasticities of a malaria integral, 21": lambda: malaria.elasticities(
            cm.Integral(infected)
        ),
    }


def main():
    print("| Work | Solves, differences | exact | Warm ms, differences | exact | First ms | Gap |")
    print("|---|---|---|---|---|---|---|")
    for title, work in workloads().items():
        with by_differences():
            (old, old_solves), old_time = counted(work), seconds(work, 2)
        first = seconds(work)
        (new, new_solves), new_time = counted(work), seconds(work, 2)
        gap = np.max(np.abs(new - old) / (np.abs(old) if "Fit" in title else 1))
        times = " | ".join(f"{1e3 * x:.0f}" for x in (old_time, new_time, first))
        print(f"| {title} | {old_solves} | {new_solves} | {times} | {gap:.0e} |", flush=True)
    school = cm.load("sir").with_initial(S=762, I=1)
    request, values = make_request(None, np.arange(1, 15), rtol=1e-7), np.array([1.73, 0.54])
    gradients = Gradients(school, ["beta", "gamma"], ["I"], request)
    each = seconds(lambda: [gradients(values) for _ in range(200)], 5) / 200
    print(f"\nOne call of Gradients, for 14 days of SIR and 2 values: {1e3 * each:.2f} ms")


if __name__ == "__main__":
    warnings.simplefilter("ignore", cm.FitWarning)
    with tempfile.TemporaryDirectory() as os.environ["COMPARTMENTAL_CACHE"]:
        main()
