"""Vaccination."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import attrs

import compartmental as cm
from compartmental_plugins import _common
from compartmental_plugins._common import fraction, label_in, name, one_or_several, undivided

_FASTEST = 1e6
"""The rate per head at which the last few are vaccinated, so that doses stop without a jump."""


@attrs.frozen
class Vaccination(cm.Intervention):
    """A vaccine that is given at a rate, as a number of doses, or at birth.

    By default it protects fully where it takes: `efficacy` of those who get a dose move to a new
    compartment, and the rest stay susceptible. They move back at `waning`, which goes on after
    `end`. The vaccinated count in the population, and die and age as the susceptible do.

    Args:
        rate: Doses per susceptible person and unit time.
        efficacy: The share of doses that take; if `leaky`, the share by which risk is lowered.
        waning: The rate at which protection is lost.
        doses: Doses per unit time, in place of `rate`. They go to the susceptible until none are
            left. Strata share one number in proportion to their susceptible people.
        at_birth: The share of the newborn who get a dose.
        leaky: Everyone who gets a dose moves, and is then infected at `1 - efficacy` times the
            rate of the susceptible.
        births: The flows of the newborn. By default, all that enter `susceptible` from outside.
        susceptible: Who is offered it: a compartment, or one or several of its strata.
        vaccinated: The new compartment's name. If that is taken, a number is added.
    """

    rate: cm.Value | None = _common.rate(None, reach=True)
    efficacy: cm.Value = fraction(1.0)
    waning: cm.Value = _common.rate(0.0)
    doses: cm.Value | Mapping[Any, cm.Value] | None = _common.rate(None, kw_only=True, reach=True)
    at_birth: cm.Value | None = fraction(None, kw_only=True, reach=True)
    leaky: bool = attrs.field(default=False, kw_only=True)
    births: str | tuple[str, ...] | None = one_or_several(None)
    susceptible: str | tuple[str, ...] = one_or_several("S")
    vaccinated: str = name("V")

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        if self.rate is None and self.doses is None and self.at_birth is None:
            raise cm.ModelError("Vaccination needs a rate, doses or at_birth.")
        if self.rate is not None and self.doses is not None:
            raise cm.ModelError("Vaccination takes a rate or doses, but got both.")
        if not isinstance(self.leaky, bool):
            raise cm.ModelError(
                f"leaky must be True or False, but got {self.leaky!r}. Give the share by which "
                "the vaccine lowers the risk as its efficacy."
            )
        groups = self.groups
        if not all(isinstance(x, str) for x in groups) or len(set(map(undivided, groups))) != 1:
            raise cm.ModelError(
                "susceptible must name one compartment, or some of its strata, but got "
                f"{self.susceptible!r}. For another compartment, apply another Vaccination."
            )
        is_shared = self.doses is not None and not isinstance(self.doses, Mapping)
        if is_shared and (isinstance(self.start, Mapping) or isinstance(self.end, Mapping)):
            raise cm.ModelError(
                "Vaccination with a start or an end by stratum needs its doses by stratum too."
            )

    @property
    def groups(self) -> tuple[str, ...]:
        """`susceptible`, always as a tuple."""
        return self.susceptible if isinstance(self.susceptible, tuple) else (self.susceptible,)

    def apply(self, model: cm.Model) -> cm.Model:
        everyone, new = undivided(self.groups[0]), model.unused_name(self.vaccinated)
        strata = [group.removeprefix(everyone) for group in self.groups]
        taking = self.active if self.leaky else self.efficacy * self.active
        if strata != [""] and (self.at_birth is not None or isinstance(self.doses, Mapping)):
            raise cm.ModelError(
                f"With at_birth, or doses by stratum, give susceptible={everyone!r}, and name the "
                "strata in a mapping for each of rate, doses and at_birth."
            )
        members = [block.name for group in self.groups for block in model.select(group)]
        if len(set(members)) < len(members):
            raise cm.ModelError(f"The groups {self.susceptible!r} overlap. Name each stratum once.")
        model = model.with_compartment(
            cm.Compartment(new, description="vaccinated"),
            like=self.groups[0] if len(strata) == 1 else everyone,
            susceptibility=1 - self.efficacy if self.leaky else None,
            at_birth=None if self.at_birth is None else self.at_birth * taking,
            births=self.births,
        )
        if self.rate is not None:
            model += [
                cm.Transition(model[everyone + each], model[new + each], self.rate * taking)
                for each in strata
            ]
        elif flows := list(self._dosing(model, everyone, new, strata)):
            model = (model + flows).scale([flow.name for flow in flows], taking)
        if self.waning != 0:
            model += cm.Transition(model[new], model[everyone], self.waning)
        return model

    def _dosing(
        self, model: cm.Model, everyone: str, new: str, strata: list[str]
    ) -> Iterator[cm.Flow]:
        if self.doses is None:
            return
        if isinstance(self.doses, Mapping):
            supplies = [([f"[{label_in(model, key)}]"], n) for key, n in self.doses.items()]
        else:
            supplies = [(strata, self.doses)]
        for sharing, doses in supplies:
            waiting = [model[everyone + each] for each in sharing]
            most = _FASTEST * cm.total(waiting)
            for each, source in zip(sharing, waiting, strict=True):
                if len(sharing) == 1:
                    flux = cm.minimum(doses, most)
                else:
                    flux = _FASTEST * doses / (cm.maximum(doses, most) + 1e-30) * source
                yield cm.Flow(
                    {source: 1}, {model[new + each]: 1}, flux, name=f"{everyone}->{new}{each}"
                )
