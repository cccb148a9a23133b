"""Fit yearly malaria deaths, and project them to 2035 with and without a better drug.

With no argument, the data are SYNTHETIC: made here from the model, with 1.5% noise. To fit real
ones, give the path of a table with the columns `year` and `deaths`.
"""

import sys
from pathlib import Path

import numpy as np

import compartmental as cm

model = cm.load("transmission_blocking", setting="fitted").with_values(p_e=0.55)
if len(sys.argv) > 1:
    label, data = Path(sys.argv[1]).name, cm.read_table(sys.argv[1])
else:
    truth = model.with_values(delta_h=0.003, nu_h=0.2, gamma_h=0.07).simulate(times=range(20))
    deaths = truth["deaths"] * np.random.default_rng(0).normal(1, 0.015, 20)
    label, data = "synthetic data", {"year": range(1998, 2018), "deaths": deaths}

options = {"time": "year", "observe": {"deaths": "deaths"}, "noise": "relative", "start": 1998}
fit = model.fit(data, free=["delta_h", "nu_h", "gamma_h"], seed=0, **options)
print(f"Fitted to {label}:\n{fit}")

better = cm.Step("efficacy", fit.model_time(2021), 0.55, 0.95)
figure = fit.project(2035).plot(label="efficacy stays 0.55")
with_drug = fit.project(2035, scenario=lambda fitted: fitted.replace("p_e", better))
print(with_drug)
with_drug.plot(ax=figure.axes[0], label="0.95 from 2021")
figure.suptitle(f"Fitted to {label}")
figure.savefig("fit_deaths.png")
