"""A model's unit of time, as SBML's `timeUnits`."""

from __future__ import annotations

import math
from typing import Any
from xml.etree.ElementTree import Element

from compartmental.dates import DAYS_IN, days_in
from compartmental.formats.sbml.math_writer import element

_SECONDS_IN_A_DAY = 86400


def unit_definitions(identifier: str, unit: str | None) -> list[Element]:
    """The list that defines the unit, or nothing if its length is not known."""
    if (days := days_in(unit)) is None:
        return []
    seconds = float(f"{days * _SECONDS_IN_A_DAY:.15g}")
    part = element("unit", kind="second", exponent=1, scale=0, multiplier=seconds)
    definition = element("unitDefinition", element("listOfUnits", part), id=identifier, name=unit)
    return [element("listOfUnitDefinitions", definition)]


def unit_of(model: Any, stored: str | None) -> str | None:
    """What the file states, in our own spelling if that was stored and still agrees with it.

    Level 2's default of seconds is not taken as a statement: most such files mean something else.
    """
    identifier = model.getTimeUnits() if model.getLevel() > 2 else "time"
    definition = model.getUnitDefinition(identifier)
    parts = list(definition.getListOfUnits()) if definition else []
    if identifier == "second":
        seconds = 1.0
    elif len(parts) == 1 and parts[0].isSecond() and parts[0].getExponentAsDouble() == 1:
        seconds = parts[0].getMultiplier() * 10.0 ** parts[0].getScale()
    else:
        return stored
    if not 0 < (days := seconds / _SECONDS_IN_A_DAY) < math.inf:
        return stored
    if math.isclose(days, days_in(stored) or 0.0):
        return stored
    # A year of 365 days is called a year too.
    named = [f"{unit}s" for unit, size in DAYS_IN.items() if math.isclose(days, size, rel_tol=1e-3)]
    return named[0] if named else f"{days:.12g} days" if days >= 1 else f"{seconds:.12g} seconds"
