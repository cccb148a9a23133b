"""Seasonal biting, and bed nets from the second year, in a population with two age groups."""

import compartmental as cm
from compartmental_models.transmission_blocking import HIGH_TRANSMISSION
from compartmental_plugins import BedNets

model = cm.load("transmission_blocking").with_values(HIGH_TRANSMISSION, alpha_h=0.02)
model = model.replace("b", cm.Seasonal("biting", model["b"], amplitude=0.6, period=365))
model = model.stratify(
    cm.Strata(
        "age",
        ["child", "adult"],
        shares=[0.2, 0.8],
        values={"delta_h": [4e-3, 4e-4]},
        moves={("child", "adult"): 1 / (5 * 365)},
        births={"child": 1},
        only="humans",
    )
)

coverage = cm.Ramp("coverage", start=365, end=455, before=0, after=0.6)
with_nets = model.apply(BedNets(coverage, efficacy=0.8, killing=0.05))

comparison = cm.compare({"no nets": model, "nets": with_nets}, until=5 * 365, show="Ih[child]")
print(comparison)
comparison.save("seasonal_bed_nets.png")
