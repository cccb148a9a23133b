"""The cost of analysis. Run: python tests/benchmarks/analysis.py [DEATHS.csv]

Without a file, the fit is to synthetic data.
"""

import subprocess
import sys
import tempfile
import time

import numpy as np
from workloads import metapopulation

import compartmental as cm


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def main():
    print("| Work | Time |\n|---|---|")
    for name in ("sporogony", "midgut", "parasite_cycle", "gonotrophic", "transmission_blocking"):
        command = [sys.executable, "-m", "compartmental", "analyse", name]
        taken = seconds(lambda c=command: subprocess.run(c, check=True, capture_output=True))
        print(f"| `compartmental analyse {name}` | {taken:.1f} s |")
    model = cm.load("transmission_blocking")
    each = [seconds(lambda b=b: model.with_values(b=b).r0()) for b in np.linspace(0.1, 5, 200)]
    print(f"| `r0()` of `transmission_blocking` at new values | {1e3 * np.median(each):.2f} ms |")
    print(f"| The first `r0()` at 3,200 states | {seconds(metapopulation().r0):.1f} s |")
    printed = cm.load("transmission_blocking", setting="fitted").with_values(p_e=0.55)
    truth = printed.with_values(delta_h=0.003, nu_h=0.2, gamma_h=0.07).simulate(times=range(20))
    noisy = truth["deaths"] * np.random.default_rng(0).normal(1, 0.015, 20)
    data = sys.argv[1] if sys.argv[1:] else {"year": range(1998, 2018), "deaths": noisy}
    options = {"time": "year", "observe": {"deaths": "deaths"}, "noise": "relative", "start": 1998}
    taken = seconds(
        lambda: printed.fit(data, free=["delta_h", "nu_h", "gamma_h"], starts=8, **options)
    )
    print(f"| The first fit of malaria deaths, from 8 starts | {taken:.1f} s |")
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", "compartmental", "reproduce", "all", "--output", folder]
        command += ["--data", data] if sys.argv[1:] else []
        taken = seconds(lambda: subprocess.run(command, check=True, capture_output=True))
    print(f"| `compartmental reproduce all` | {taken:.0f} s |")


if __name__ == "__main__":
    main()
