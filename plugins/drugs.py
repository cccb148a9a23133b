"""Drugs that are given to people."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import attrs

import compartmental as cm
from compartmental_plugins import _common
from compartmental_plugins._common import fraction, name, names, with_deaths


def _pairs(cures: Mapping[str, str] | Iterable[tuple[str, str]]) -> tuple[tuple[str, str], ...]:
    return tuple(dict(cures).items())


@attrs.frozen
class MassDrugAdministration(cm.Intervention):
    """Rounds in which a share of everyone is treated at once, infected or not.

    In each round that falls within the window, `coverage * efficacy` of each compartment in
    `cures` moves to the compartment that it is paired with.

    Args:
        coverage: The share of people who are reached in a round.
        rounds: The time of each round.
        efficacy: The share of them that the drug cures.
        cures: `{infected compartment: where the cured go}`. A population's name stands for
            its infected compartments.
    """

    coverage: cm.Value = fraction(reach=True)
    rounds: tuple[cm.Value, ...] | Mapping[Any, tuple[cm.Value, ...]] = _common.times()
    efficacy: cm.Value = fraction(1.0)
    cures: tuple[tuple[str, str], ...] = attrs.field(
        default=(("Eh", "Sh"), ("Ih", "Sh")), kw_only=True, converter=_pairs
    )

    def apply(self, model: cm.Model) -> cm.Model:
        cures = [
            (sick, well)
            for name, well in self.cures
            for sick in _common.compartments(model, [name])
            if name in model or sick == name or model[sick].infected
        ]
        if isinstance(self.rounds, Mapping):
            rounds = [(at, model.by_stratum({label: 1})) for label, at in self.rounds.items()]
        else:
            rounds = [(self.rounds, cm.total([1]))]
        for times, reached in rounds:
            cured = self.coverage * self.efficacy * self.active * reached
            after: dict[cm.Compartment, cm.Value] = {
                model[sick]: (1 - cured) * model[sick] for sick, _ in cures
            }
            for sick, well in cures:
                after[model[well]] = after.get(model[well], model[well]) + cured * model[sick]
            model += cm.Event(model.unused_name("mass treatment"), at=times, set=after)
        return model


@attrs.frozen
class TransmissionBlockingTreatment(cm.Intervention):
    """A drug that treats the infectious and makes them less infectious to mosquitoes.

    The infectious enter treatment at `rate`, within the window. From there they become protected
    at `efficacy * protection`, relapse at `(1 - efficacy) * relapse`, or recover at
    `(1 - efficacy) * recovery`. The protected become susceptible at `waning`. Both new
    compartments count in the population, and die and age as the susceptible do. This is the
    mechanism of Woldegerima, Ouifki and Banasiak (2021).

    Args:
        infectiousness: Of those in treatment, relative to the infectious.
        treated: A new compartment's name, as is `protected`. If one is taken, a number is added.
    """

    rate: cm.Value = _common.rate(reach=True)
    efficacy: cm.Value = fraction()
    protection: cm.Value = _common.rate()
    relapse: cm.Value = _common.rate(0.0)
    recovery: cm.Value = _common.rate(0.0)
    waning: cm.Value = _common.rate(0.0)
    infectiousness: cm.Value = fraction(0.0)
    susceptible: str = name("Sh")
    infectious: str = name("Ih")
    recovered: str = name("Rh")
    treated: str = name("Th")
    protected: str = name("Ph")

    def apply(self, model: cm.Model) -> cm.Model:
        treated, protected = model.unused_name(self.treated), model.unused_name(self.protected)
        model = model.with_compartment(
            cm.Compartment(treated, infected=True, description="in treatment"),
            like=self.susceptible,
            infectious_as=self.infectious,
            infectiousness=self.infectiousness,
        ).with_compartment(
            cm.Compartment(protected, description="protected"), like=self.susceptible
        )
        S, I, T, P = (model[n] for n in (self.susceptible, self.infectious, treated, protected))
        flows = [
            cm.Transition(I, T, self.rate * self.active),
            cm.Transition(T, P, self.efficacy * self.protection),
            cm.Transition(T, I, (1 - self.efficacy) * self.relapse),
            cm.Transition(P, S, self.waning),
        ]
        if self.recovery != 0:
            flows.append(
                cm.Transition(T, model[self.recovered], (1 - self.efficacy) * self.recovery)
            )
        return model + flows


@attrs.frozen
class MosquitocidalDrug(cm.Intervention):
    """A drug, such as ivermectin, that makes people's blood lethal to mosquitoes.

    Each of `mosquitoes` gets the extra death rate `biting * coverage * lethality`.

    Args:
        coverage: The share of bites that fall on people with the drug in their blood.
        lethality: The chance that such a bite kills the mosquito.
        biting: The parameter, forcing function or observable that holds the biting rate.
    """

    coverage: cm.Value = fraction(reach=True)
    lethality: cm.Value = fraction(1.0)
    biting: str = name("b")
    mosquitoes: tuple[str, ...] = names("Sv", "Ev", "Iv")

    def apply(self, model: cm.Model) -> cm.Model:
        killing = model[self.biting] * self.coverage * self.lethality * self.active
        return with_deaths(model, self.mosquitoes, killing, "drug")
