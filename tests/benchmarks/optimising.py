"""How long `Model.optimise` takes, and how near it comes.

    python tests/benchmarks/optimising.py

Each problem has a new process and an empty cache, so its time includes importing and compiling.
"""

import os
import subprocess
import sys
import tempfile
import time

PONTRYAGIN = 2684.88
PROBLEMS = {
    "Vaccination, 50 pieces": ("vaccination", 50, 1),
    "Vaccination, 200 pieces": ("vaccination", 200, 1),
    "Vaccination, 50 pieces, 16 ages": ("vaccination", 50, 16),
    "A limit on the peak, 50 pieces": ("peak", 50, 1),
    "A limit on the peak, 200 pieces": ("peak", 200, 1),
    "A limit on the peak, 50 pieces, 16 ages": ("peak", 50, 16),
}


def solve(kind, pieces, ages):
    import numpy as np

    import compartmental as cm

    model, u = cm.load("sir"), cm.Parameter("u", 0.0)
    if kind == "peak":
        model = model.scale("S->I", 1 - u)
    else:
        model += cm.Transition(model["S"], model["R"], u)
        model += cm.Observable("burden", model["I"] + 20000 * u**2)
    if ages > 1:  # each row adds up to 1, so the answer is that of the undivided model
        mixing = (np.ones((ages, ages)) + 4 * np.eye(ages)) / (ages + 4)
        labels = [f"band {at}" for at in range(ages)]
        model = model.stratify(cm.Strata("age", labels, shares=[1 / ages] * ages, mixing=mixing))
    if kind == "peak":
        over, limit = {"u": cm.Control(0, 0.8, pieces)}, {cm.Peak("I"): 100}
        return f"{model.optimise(cm.Integral('u'), over, subject_to=limit, until=150).value:.3f}"
    best = model.optimise(cm.Integral("burden"), {"u": cm.Control(0, 0.1, pieces)}, until=100)
    return f"{best.value:.2f}, {best.value / PONTRYAGIN - 1:.3%} above Pontryagin's"


def main():
    print("| Problem | Value | Processor seconds | Seconds |\n|---|---|---|---|")
    for title in PROBLEMS:
        with tempfile.TemporaryDirectory() as cache:
            began, settings = time.perf_counter(), os.environ | {"COMPARTMENTAL_CACHE": cache}
            row = subprocess.check_output(
                [sys.executable, __file__, title], env=settings, text=True
            )
            print(f"| {title} | {row.strip()} | {time.perf_counter() - began:.1f} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        print(f"{solve(*PROBLEMS[sys.argv[1]])} | {time.process_time():.1f}")
    else:
        main()
