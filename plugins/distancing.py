"""Fewer contacts between people."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import attrs

import compartmental as cm
from compartmental_plugins._common import fraction, one_or_several


@attrs.frozen
class Distancing(cm.Intervention):
    """Fewer contacts, as when schools close or the old are shielded.

    Contacts are multiplied by `1 - reduction`. With a reduction for each stratum, those between
    strata i and j are multiplied by `(1 - reduction[i]) * (1 - reduction[j])`. Infection from a
    vector, a reservoir or a constant hazard goes on as before.

    Args:
        reduction: The share of contacts that is given up: 1 closes a setting.
        setting: One or several of the settings that `mixing` named. By default, all.
        strata: The name of the stratification, if more than one could be meant.
    """

    reduction: cm.Value | Mapping[Any, cm.Value] = fraction(reach=True)
    setting: str | tuple[str, ...] | None = one_or_several(None, kw_only=False)
    strata: str | None = attrs.field(default=None, kw_only=True)

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        is_staggered = isinstance(self.start, Mapping) or isinstance(self.end, Mapping)
        if is_staggered and not isinstance(self.reduction, Mapping):
            raise cm.ModelError(
                "A contact joins two strata, so Distancing with a start or an end by stratum "
                "needs its reduction by stratum too."
            )

    def apply(self, model: cm.Model) -> cm.Model:
        factor: Any
        if isinstance(self.reduction, Mapping):
            factor = {label: 1 - share * self.active for label, share in self.reduction.items()}
        else:
            factor = 1 - self.reduction * self.active
        return model.scale_contacts(self.strata, factor, self.setting)
