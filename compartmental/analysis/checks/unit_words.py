"""What one word of a unit means. Only physical units, such as mL, need pint."""

from __future__ import annotations

from functools import cache
from typing import Any

from compartmental.dates import DAYS_IN, days_in
from compartmental.errors import MissingExtra, require

TIME = "[time]"
Meaning = tuple[dict[str, float], float, float]
"""Powers of dimensions, the size in days of the part that is time, and the size of the rest."""

_COUNTS = """
    1 count number fraction proportion probability chance share ratio dimensionless unitless none
    rad radian capita head people person individual human host patient child children adult infant
    woman women man men male female inhabitant population household house animal bird cattle cow
    pig sheep goat dog cat rat bat mouse mice rodent fish snail herd farm plant vector mosquito
    tick fly flea midge insect egg larva larvae pupa pupae worm cell parasite sporozoite merozoite
    gametocyte gamete zygote ookinete oocyst schizont erythrocyte rbc antibody virus virion copy
    particle molecule bacterium bacteria cfu pfu bite meal contact partner partnership act case
    infection episode death birth admission bed visit test dose vaccine treatment net event item
    new infectious infective infected susceptible
"""
_NUMBERS = dict.fromkeys(_COUNTS.split(), 1.0) | {
    "%": 0.01, "percent": 0.01, "percentage": 0.01, "‰": 1e-3, "ppm": 1e-6,
    "hundred": 1e2, "thousand": 1e3, "million": 1e6, "billion": 1e9,
}  # fmt: skip
_LONG = {"annum": 1, "decade": 10, "century": 100, "py": 1, "pyar": 1, "pyo": 1}
_EVERY = {"hourly": "hour", "daily": "day", "weekly": "week", "monthly": "month"}
_EVERY |= dict.fromkeys(["yearly", "annual", "annually"], "year")

# pint would read "cats" as a pressure and "units" as a brightness, so only these are taken from it.
_METRIC = """
    meter liter gram mole molar second hertz joule calorie watt newton pascal bar meter_Hg volt
    ampere dalton katal becquerel gray sievert
"""
_PLAIN = """
    kelvin degree_Celsius degree_Fahrenheit inch foot yard mile hectare acre gallon pint ounce
    cubic_centimeter metric_ton micron
"""
_PREFIXES = "femto", "pico", "nano", "micro", "milli", "centi", "deci", "kilo", "mega"
_PHYSICAL = {("", name) for name in (_METRIC + _PLAIN).split()}
_PHYSICAL |= {(prefix, name) for prefix in _PREFIXES for name in _METRIC.split()}


def meaning_of(word: str, power: float) -> Meaning | None:
    """None if it is not known, or has two common meanings."""
    lower = word.lower()
    for stem in (lower, lower.removesuffix("s"), lower.removesuffix("es"), lower[:-3] + "y"):
        if stem in _NUMBERS and (stem[-1] != "y" or lower.endswith(("y", "ys", "ies"))):
            return {}, 1.0, _NUMBERS[stem]
        if stem in _LONG and (stem != "py" or lower in ("py", "pys")):
            return {TIME: 1}, _LONG[stem] * DAYS_IN["year"], 1.0
    if lower in _EVERY:
        return {TIME: -1}, 1 / DAYS_IN[_EVERY[lower]], 1.0
    if (len(word) > 1 or word == lower) and (days := days_in(word)):
        return {TIME: 1}, days, 1.0
    # M is molar or million. m is metre or month, but nobody squares a month.
    if (len(word) == 1 and word not in "gLlK" and (word != "m" or abs(power) == 1)) or (
        registry := pint_registry()
    ) is None:
        return None
    return _physical(registry, word.replace("°", "deg"))


def _physical(registry: Any, word: str) -> Meaning | None:
    for prefix, name, _ in registry.parse_unit_name(word):
        if (prefix, name) in _PHYSICAL:
            # A temperature counts as a difference, since an offset is no factor.
            unit = f"delta_{name}" if name.startswith("degree") else prefix + name
            size = float(registry.Quantity(1.0, unit).to_base_units().magnitude)
            powers = dict(registry.get_dimensionality(unit))
            return powers, DAYS_IN["second"] ** powers.get(TIME, 0), size
    return None


def pint_registry() -> Any:
    """None without the extra."""
    try:
        return _registry(require("pint", "units"))
    except MissingExtra:
        return None


@cache
def _registry(pint: Any) -> Any:
    return pint.UnitRegistry()
