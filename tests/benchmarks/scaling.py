"""How the cost of a model grows with its size. Run: python tests/benchmarks/scaling.py"""

import time
import tracemalloc
from itertools import pairwise

from workloads import metapopulation

import compartmental as cm


def chain(size):
    rate = cm.Parameter("k", 1.0)
    stages = [cm.Compartment(f"X{at}", 0 if at else 1000) for at in range(size)]
    return cm.Model("chain", [cm.Transition(a, b, rate) for a, b in pairwise(stages)])


def stages_of(build, *steps, repeats=5):
    """The least seconds taken to build a new model and by each step on it."""
    trials = []
    for _ in range(repeats):
        marks = [time.perf_counter()]
        model = build()
        marks.append(time.perf_counter())
        for step in steps:
            step(model)
            marks.append(time.perf_counter())
        trials.append([after - before for before, after in pairwise(marks)])
    return [min(column) for column in zip(*trials, strict=True)]


def main():
    steps = cm.Model.check, lambda model: model.simulate(100, engine="scipy")
    small, large = (stages_of(lambda n=n: chain(n), *steps) for n in (100, 1000))
    print("| Chain | 100 compartments, ms | 1,000, ms | Ratio |\n|---|---|---|---|")
    rows = zip(
        ["build", "check", "simulate", "all"],
        [*small, sum(small)],
        [*large, sum(large)],
        strict=True,
    )
    for name, a, b in rows:
        print(f"| {name} | {1e3 * a:.1f} | {1e3 * b:.1f} | {b / a:.1f} |")
    print("\n| SEIR by age and patch | Flows | Build, s | µs a flow | Memory, kB a flow |")
    print("|---|---|---|---|---|")
    for patches in (25, 50, 100, 200):
        [seconds] = stages_of(lambda n=patches: metapopulation(n), repeats=3)
        tracemalloc.start()
        model = metapopulation(patches)
        memory = tracemalloc.get_traced_memory()[1] / 1e3 / (flows := len(model.flows))
        tracemalloc.stop()
        cells = f"{flows:,} | {seconds:.2f} | {1e6 * seconds / flows:.0f} | {memory:.1f}"
        print(f"| {len(model.compartments):,} states | {cells} |")


if __name__ == "__main__":
    main()
