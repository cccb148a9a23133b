"""The chance that a mosquito carries no oocyst, beside the deterministic one-oocyst threshold.

Counts are those in one µL of blood. Oocysts are counted on day 9, before any has burst.
"""

import matplotlib.pyplot as plt
import numpy as np

import compartmental as cm

model = cm.load("sporogony")
efficiencies = np.linspace(0, 1, 21)
clear = [
    model.with_values(xi=xi).sample(4000, times=[9], seed=0).extinction_probability("O")
    for xi in efficiencies
]
threshold = model.threshold("xi", cm.Peak("O"), equals=1, between=(0, 1))
at_threshold = np.interp(threshold, efficiencies, clear)
print(f"At the threshold, xi = {threshold:.4f}, only {at_threshold:.0%} of mosquitoes are clear.")

figure, ax = plt.subplots(layout="constrained")
ax.plot(efficiencies, clear, "o-", label="stochastic: no oocyst")
ax.axvline(threshold, color="black", linestyle=":", label="deterministic: a peak of one oocyst")
ax.set(xlabel="antibody efficiency, xi", ylabel="probability", ylim=(0, 1))
ax.legend()
figure.savefig("no_oocyst.png")
