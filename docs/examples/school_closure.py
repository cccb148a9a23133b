"""Schools close for ten weeks, while a vaccine goes first to the old and then to other adults."""

import numpy as np

import compartmental as cm
from compartmental_plugins import Distancing, Vaccination

# Daily contacts, made up for this example. Each row is the age of those who make them.
contacts = {
    "home": np.array(
        [[0.5, 0.7, 2.0, 0.2], [0.2, 1.2, 2.0, 0.2], [0.2, 0.6, 1.6, 0.2], [0.1, 0.2, 0.8, 0.9]]
    ),
    "school": np.array([[1.0, 0.3, 0.2, 0], [0.1, 7.5, 0.7, 0], [0.02, 0.2, 0.1, 0], [0, 0, 0, 0]]),
    "other": np.array(
        [[0.3, 0.4, 1.5, 0.2], [0.1, 2.0, 2.0, 0.3], [0.15, 0.6, 7.0, 0.6], [0.1, 0.3, 2.2, 1.2]]
    ),
}
age = cm.Strata.ages([0, 5, 20, 65], shares=[0.06, 0.18, 0.6, 0.16], mixing=contacts)
model = cm.load("seir").with_values(beta=0.035, sigma=0.25, gamma=0.2)
model = model.with_initial(S=999_900, I=100).stratify(age)

closure = Distancing(1, setting="school", start=30, end=100)
campaign = Vaccination(
    doses={"65+": 4000, "20-64": 5000},
    start={"20-64": 60, "65+": 20},
    efficacy=0.8,
    leaky=True,
)

scenarios = {
    "nothing": model,
    "closure": model.apply(closure),
    "vaccine": model.apply(campaign),
    "both": model.apply(closure, campaign),
}
comparison = cm.compare(scenarios, until=365, show="I")
print(comparison)
comparison.save("school_closure.png")
