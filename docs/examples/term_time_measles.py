"""Measles with school terms: R0 over the year, and the step from yearly to two-yearly epidemics."""

import matplotlib.pyplot as plt
import numpy as np

import compartmental as cm

YEAR, BURN_IN, SHOWN = 365, 100, 4
beta, sigma, gamma, mu = cm.parameters(beta=3.4, sigma=1 / 8, gamma=1 / 5, mu=0.02 / YEAR)
amplitude = cm.Parameter("amplitude", 0.25, bounds=(0, 0.5))
S, R = cm.Compartment("S", 0.0589), cm.Compartment("R", 0.94043)
E, I = cm.Compartment("E", 0.00041, infected=True), cm.Compartment("I", 0.00026, infected=True)

# 1 in term and -1 in the holidays: Christmas, Easter, summer, autumn, and Christmas again.
days = [6, 99, 115, 199, 251, 299, 307, 355]
term = cm.Piecewise("term", days, [-1, 1, -1, 1, -1, 1, -1, 1, -1], every=YEAR)
contact = (1 + amplitude * term) / (1 + amplitude * (273 - 92) / YEAR)  # its mean is 1
model = cm.Model(
    "measles",
    [
        cm.Infection(S, E, beta * contact * I),
        cm.Transition(E, I, sigma),
        cm.Transition(I, R, gamma),
        cm.Inflow(S, mu),
        [cm.Outflow(each, mu) for each in (S, E, I, R)],
    ],
    time_unit="days",
)

r0 = model.r0(period=YEAR)
print(f"R0 over the year: {r0:.3f}")
print(f"Frozen in term: {model.r0(time=50):.3f}, and in the holidays: {model.r0(time=0):.3f}")

# The cases from the start of each of the last years to the end. Their differences are yearly cases.
amplitudes = np.linspace(0, 0.3, 61)
since = [cm.Integral("S->E", after=(BURN_IN + year) * YEAR) for year in range(SHOWN)]
sweep = model.sweep({"amplitude": amplitudes}, since, until=(BURN_IN + SHOWN) * YEAR)
yearly_cases = -np.diff(sweep.values, append=0)

figure, axes = plt.subplots(layout="constrained")
axes.plot(amplitudes, 1000 * yearly_cases, "k.")
axes.set(xlabel="amplitude of the school terms", ylabel="cases in a year, per 1,000 people")
axes.set_title("Stronger terms make epidemics two-yearly")
figure.savefig("term_time_measles.png")
