"""Vaccination."""

from __future__ import annotations

import attrs

import compartmental as cm
from compartmental_plugins import _common
from compartmental_plugins._common import fraction, name


@attrs.frozen
class Vaccination(cm.Intervention):
    """A vaccine that protects fully where it takes, until it wanes.

    The susceptible move to a new compartment at `rate * efficacy`, and back at `waning`, which
    goes on after `end`. The vaccinated count in the population, and die and age as the
    susceptible do.

    Args:
        rate: Doses per susceptible person and unit time.
        efficacy: The share of doses that take.
        waning: The rate at which protection is lost.
        vaccinated: The new compartment's name. If that is taken, a number is added.
    """

    rate: cm.Value = _common.rate()
    efficacy: cm.Value = fraction(1.0)
    waning: cm.Value = _common.rate(0.0)
    susceptible: str = name("S")
    vaccinated: str = name("V")

    def apply(self, model: cm.Model) -> cm.Model:
        new = cm.Compartment(model.unused_name(self.vaccinated), description="vaccinated")
        model = model.with_compartment(new, like=self.susceptible)
        everyone, bracket, strata = self.susceptible.partition("[")
        doses = self.rate * self.efficacy * self.active
        flows = [cm.Transition(model[self.susceptible], model[new.name + bracket + strata], doses)]
        if self.waning != 0:
            flows.append(cm.Transition(model[new.name], model[everyone], self.waning))
        return model + flows
