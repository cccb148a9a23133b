"""What a fixed stay costs, beside an exponential one. Run: python tests/benchmarks/delays.py"""

import time

import numpy as np

import compartmental as cm


def ross_macdonald():
    bites, death = cm.parameters(bites=0.15, death=0.1)
    Sh, Ih = cm.Compartment("Sh", 990), cm.Compartment("Ih", 10, infected=True)
    Sv = cm.Compartment("Sv", 2000)
    Ev, Iv = (cm.Compartment(name, infected=True) for name in ("Ev", "Iv"))
    flows = [
        cm.Infection(Sh, Ih, bites * Iv / 1000),
        cm.Transition(Ih, Sh, 0.02),
        cm.Inflow(Sv, 200),
        cm.Infection(Sv, Ev, bites * Ih / 1000),
        cm.Transition(Ev, Iv, 0.1),
        [cm.Outflow(mosquitoes, death) for mosquitoes in (Sv, Ev, Iv)],
    ]
    return cm.Model("Ross-Macdonald", flows)


def sweep(model, until):
    grid = {"bites": np.linspace(0.1, 0.2, 50), "death": np.linspace(0.05, 0.15, 50)}
    return lambda: model.sweep(grid, cm.Peak("Ih"), until=until)


def fit(model, until):
    days = np.arange(0, until, 7)
    cases = model.simulate(times=days)["Ih"] * np.random.default_rng(0).normal(1, 0.05, len(days))
    options = {"time": "day", "observe": {"cases": "Ih"}, "noise": "relative", "starts": 1}
    guess = model.with_values(bites=0.17, death=0.09)
    return lambda: guess.fit({"day": days, "cases": cases}, free=["bites", "death"], **options)


def run(model, until):
    return lambda: model.simulate(until)


def least_ms(work):
    work()
    marks = [time.perf_counter()]
    while len(marks) < 6 or marks[-1] - marks[0] < 0.5:
        work()
        marks.append(time.perf_counter())
    return 1e3 * np.diff(marks).min()


def main():
    plain, immune = ross_macdonald(), cm.load("immune_malaria")
    small = plain, plain.with_fixed_stay("Ev")
    rows = [
        (f"Ross–Macdonald, {work.__name__} to day {until:,}", work, small, until)
        for work in (run, sweep, fit)
        for until in (120, 365, 1825)
    ]
    rows += [
        ("`immune_malaria`, run to day 1,825", run, (immune.without("stay in Ev"), immune), 1825)
    ]
    print("| Work | Exponential stay, ms | Fixed stay, ms | Ratio |\n|---|---|---|---|")
    for name, work, models, until in rows:
        without, fixed = (least_ms(work(model, until)) for model in models)
        print(f"| {name} | {without:.3g} | {fixed:.3g} | {fixed / without:.1f} |")


if __name__ == "__main__":
    main()
