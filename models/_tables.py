"""Short ways to write a row of a paper's parameter table."""

from __future__ import annotations

import compartmental as cm

Range = tuple[float, float]


def rate(
    name: str, value: cm.Value, meaning: str, typical: Range | None = None, unit: str = "per day"
) -> cm.Parameter:
    return cm.Parameter(name, value, typical=typical, unit=unit, description=meaning)


def amount(
    name: str, value: cm.Value, meaning: str, typical: Range | None = None, unit: str = "count"
) -> cm.Parameter:
    return rate(name, value, meaning, typical, unit)


def fraction(
    name: str, value: cm.Value, meaning: str, typical: Range | None = None
) -> cm.Parameter:
    return cm.Parameter(
        name, value, bounds=(0, 1), typical=typical, unit="fraction", description=meaning
    )


def loose_rate(name: str, value: float, meaning: str, unit: str = "per day") -> cm.Parameter:
    """Where a paper gives no typical range, half to double the value is chosen."""
    return rate(name, value, meaning, (value / 2, 2 * value), unit)


def loose_fraction(name: str, value: float, meaning: str) -> cm.Parameter:
    return fraction(name, value, meaning, (value / 2, min(2 * value, 1)))


def human(name: str, meaning: str, initial: float = 0, *, infected: bool = False) -> cm.Compartment:
    return cm.Compartment(
        name, initial, infected=infected, population="humans", unit="people", description=meaning
    )


def mosquito(
    name: str, meaning: str, initial: float = 0, *, infected: bool = False
) -> cm.Compartment:
    return cm.Compartment(
        name,
        initial,
        infected=infected,
        population="mosquitoes",
        unit="mosquitoes",
        description=meaning,
    )
