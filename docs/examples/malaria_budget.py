"""Share a budget among nets, spraying and a transmission-blocking drug, to prevent most infections.

The prices are made up. Each further house is harder to reach, so the cost of a programme rises
faster than its coverage. A grid of all mixes checks the answer.
"""

import numpy as np

import compartmental as cm
from compartmental_plugins import BedNets, IndoorSpraying

BUDGET, YEAR = 300_000, 365

nets = cm.Parameter("nets", 0.0, bounds=(0, 1))
spraying = cm.Parameter("spraying", 0.0, bounds=(0, 1))
model = cm.load("transmission_blocking", setting="high").with_values(alpha_h=0)
model = model.with_initial(Sh=90_000, Ih=10_000).apply(
    BedNets(nets, efficacy=0.5, killing=0.02),
    IndoorSpraying(spraying, killing=0.15, decay=1 / 120, every=180),
)
clinics = model["alpha_h"] / 0.05  # alpha_h is the rate at which the infectious are treated
prices = [(400, nets), (600, spraying), (300, clinics)]  # for each day
model += cm.Observable("cost", cm.total(price * (x + x**2) for price, x in prices))

infections, cost = cm.Integral("Sh->Eh"), cm.Integral("cost")
bounds = {"nets": (0, 1), "spraying": (0, 1), "alpha_h": (0, 0.05)}
best = model.optimise(infections, over=bounds, subject_to={cost: BUDGET}, until=YEAR)
print(best)

axes = {name: np.linspace(low, high, 21) for name, (low, high) in bounds.items()}
grid = model.sweep(axes, [infections, cost], until=YEAR).to_frame()
affordable = grid[grid[cost.label] <= BUDGET]
print(f"\nThe best of {len(affordable):,} affordable mixes on a grid:")
print(affordable.nsmallest(1, infections.label).to_string(index=False))

best.plot().savefig("malaria_budget.png")
