"""Antibodies that act inside the mosquito."""

from __future__ import annotations

import attrs

import compartmental as cm
from compartmental_plugins._common import fraction, name, names, rate


@attrs.frozen
class TransmissionBlockingAntibodies(cm.Intervention):
    """Antibodies, ingested with a blood meal, that slow fertilisation.

    They are digested as `Ea = level * exp(-decay * (t - start))`, and each `fertilisation` flow is
    divided by `1 + efficiency * Ea`.

    Args:
        efficiency: How well they block.
        level: How many are ingested.
        decay: The rate at which they are digested.
        antibodies: The forcing function's name. If that is taken, a number is added.
    """

    efficiency: cm.Value = fraction()
    level: cm.Value = rate()
    decay: cm.Value = rate(0.0)
    fertilisation: tuple[str, ...] = names("GM+GF->Z")
    antibodies: str = name("Ea")

    def apply(self, model: cm.Model) -> cm.Model:
        title = model.unused_name(self.antibodies)
        Ea: cm.Expression
        if self.start is None and self.end is None:
            Ea = cm.ExponentialDecay(title, self.level, self.decay, description="antibodies")
        else:
            age = cm.t if self.start is None else cm.maximum(cm.t - self.start, 0)
            left = self.active * self.level * cm.exp(-self.decay * age)
            Ea = cm.Observable(title, left, description="antibodies")
        return model.scale(self.fertilisation, 1 / (1 + self.efficiency * Ea))
