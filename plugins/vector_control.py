"""Interventions against mosquitoes."""

from __future__ import annotations

import attrs

import compartmental as cm
from compartmental_plugins._common import fraction, names, rate, undivided, with_deaths
from compartmental_plugins.vaccination import Vaccination


@attrs.frozen
class BedNets(cm.Intervention):
    """Nets that prevent bites, and kill mosquitoes if they are treated.

    Each of `bites` is multiplied by `1 - coverage * efficacy`, and each of `mosquitoes` gets the
    extra death rate `coverage * killing`.

    Args:
        coverage: The share of people who sleep under a net.
        efficacy: The share of their bites that it prevents.
        killing: The extra death rate of mosquitoes at full coverage.
        bites: The infection flows, or the biting rate's parameter.
    """

    coverage: cm.Value = fraction(reach=True)
    efficacy: cm.Value = fraction(1.0)
    killing: cm.Value = rate(0.0)
    bites: tuple[str, ...] = names("Sh->Eh", "Sv->Ev")
    mosquitoes: tuple[str, ...] = names("Sv", "Ev", "Iv")

    def apply(self, model: cm.Model) -> cm.Model:
        covered = self.coverage * self.active
        model = model.scale(
            [*self.bites, *_breakthroughs(model, self.bites)], 1 - self.efficacy * covered
        )
        if self.killing == 0:
            return model
        return with_deaths(model, self.mosquitoes, self.killing * covered, "nets")


@attrs.frozen
class IndoorSpraying(cm.Intervention):
    """An insecticide on walls, which kills resting mosquitoes and wears off.

    Each of `mosquitoes` gets the extra death rate `coverage * killing * exp(-decay * age)`, where
    age is the time since the last spraying.

    Args:
        coverage: The share of houses that are sprayed.
        killing: The extra death rate at full coverage, while the insecticide is fresh.
        decay: The rate at which it wears off.
        every: The time between sprayings. By default there is one, at `start`.
    """

    coverage: cm.Value = fraction(reach=True)
    killing: cm.Value = rate()
    decay: cm.Value = rate(0.0)
    every: cm.Value | None = rate(None, every_stratum=True)
    mosquitoes: tuple[str, ...] = names("Sv", "Ev", "Iv")

    def apply(self, model: cm.Model) -> cm.Model:
        if self.every == 0:
            raise cm.ModelError("The time between sprayings, every, must be positive.")
        killing = self.coverage * self.killing * self.active
        if self.decay != 0:
            age = cm.t if self.start is None else cm.maximum(cm.t - self.start, 0)
            killing *= cm.exp(-self.decay * (age if self.every is None else age % self.every))
        return with_deaths(model, self.mosquitoes, killing, "spraying")


@attrs.frozen
class Larvicide(cm.Intervention):
    """Treated breeding sites, where mosquitoes die in place of emerging.

    Of those that each `emergence` flow would turn into adults, `coverage * efficacy` die.

    Args:
        coverage: The share of breeding sites that are treated.
        efficacy: The share of larvae there that it kills.
        emergence: The flows that make adults, from an aquatic stage or from outside the model.
    """

    coverage: cm.Value = fraction(reach=True)
    efficacy: cm.Value = fraction(1.0)
    emergence: tuple[str, ...] = names("->Sv")

    def apply(self, model: cm.Model) -> cm.Model:
        killed = self.coverage * self.efficacy * self.active
        stem = model.unused_name("larvicide")
        flows = [flow for name in self.emergence for flow in _last_stages(model.select(name))]
        from_larvae = [flow for flow in flows if flow.consumes]
        # Overlapping treatments kill survivors of each other, so the dead still leave the water.
        deaths = [
            cm.Flow(flow.consumes, {}, killed * flow.flux, name=f"{stem}[{number}]")
            for number, flow in enumerate(from_larvae, 1)
        ]
        if len(deaths) == 1:
            deaths = [cm.Flow(deaths[0].consumes, {}, deaths[0].flux, name=stem)]
        return model.scale(flows, 1 - killed) + deaths


def _breakthroughs(model: cm.Model, bites: tuple[str, ...]) -> list[str]:
    """The same bites, where they fall on those who have had a leaky vaccine."""
    flows = [block for name in bites for block in model.select(name) if isinstance(block, cm.Flow)]
    ends = {(undivided(a.name), b.name) for f in flows for a in f.consumes for b in f.produces}
    leaky = [each for each in model.interventions if isinstance(each, Vaccination) and each.leaky]
    return [
        name
        for name, flow in (model.flows.items() if leaky else ())
        for vaccine in leaky
        if flow.infects
        and any(
            (undivided(vaccine.groups[0]), b.name) in ends
            and vaccine in model.interventions_on(a.name)
            for a in flow.consumes
            for b in flow.produces
        )
    ]


def _last_stages(flows: list[cm.Flow]) -> list[cm.Flow]:
    """Without those that only lead to the next stage of the same compartment."""
    stages = {source.name for flow in flows for source in flow.consumes}
    return [flow for flow in flows if not any(end.name in stages for end in flow.produces)] or flows
