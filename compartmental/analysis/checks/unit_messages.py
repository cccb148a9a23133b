"""A mismatch of units in words, with what to write in its place."""

from __future__ import annotations

import math
from collections.abc import Mapping

from compartmental.analysis.checks.unit_terms import (
    Fault,
    Term,
    is_calendar_ratio,
    needed_factor,
    roughly,
)
from compartmental.analysis.checks.unit_text import Unit

Declared = Mapping[str, tuple[str, Unit]]
"""The unit of each block that has one, as written and as read."""


def shown(term: Term, declared: Declared) -> str:
    """Such as "0.5 * I [people] / D [years]"."""
    number = term.number
    is_divisor = number < 0.1 and len(f"{1 / number:.6g}") < len(f"{number:.6g}")
    text = f"{number:.6g}" if term.has_number and not is_divisor else "1"
    for name, power in sorted(term.blocks, key=lambda pair: pair[1] < 0):
        factor = f"{name} [{declared[name][0]}]" if name in declared else name
        text += f" {'*' if power > 0 else '/'} {factor}" + f"^{abs(power):g}" * (abs(power) != 1)
    return text.removeprefix("1 * ") + f" / {1 / number:.6g}" * is_divisor


def foreign_times(term: Term, declared: Declared, time: Unit) -> list[tuple[str, float]]:
    """The blocks, with their powers, whose units count time otherwise than the model does."""
    units = {name: declared[name][1] for name, _ in term.blocks if name in declared}
    foreign = [n for n, unit in units.items() if not roughly(unit.days, time.days**unit.time_power)]
    return [(name, power) for name, power in term.blocks if name in foreign]


def advice(fault: Fault, a: Term, b: Term, declared: Declared, time: Unit) -> str:
    if fault == "dimension":
        return "These are different kinds of quantity. Correct the formula, or a declared unit."
    ratio = a.over(b)
    if fault in ("needless", "maybe needless"):
        number = max(ratio.number, 1 / ratio.number)
        return (
            f"Its unit needs no converting. If {number:g} is meant to convert it, leave that out, "
            "or correct a declared unit. If not, make the number a parameter."
        )
    needed = needed_factor(ratio.unit)
    for name, power in ratio.blocks:
        unit = declared[name][1] if name in declared else Unit()
        if not unit.powers and roughly((unit.days * unit.size) ** (2 * power), needed):
            return f"{name!r} converts the wrong way round. Swap multiplying and dividing by it."
    # The factor goes with the block that calls for it, if just one does.
    culprits = foreign_times(a, declared, time)
    if not roughly(needed, ratio.unit.days):
        sized = [(n, p) for n, p in a.blocks if n in declared and declared[n][1].size != 1]
        culprits = list(dict.fromkeys(culprits + sized))
    subject, power = culprits[0] if len(culprits) == 1 else (shown(a._replace(number=1), {}), 1)
    mended = _applied(subject, needed ** (1 / power))
    if fault == "doubtful":
        return f"Its bare number may convert it. If not, write {mended} in place of {subject}."
    if fault == "backwards":
        return f"The number converts the wrong way round. Write {mended}."
    if is_calendar_ratio(ratio.number) and roughly(needed, ratio.unit.days):
        return f"Write {mended}, with no other number to convert it, or correct a declared unit."
    if roughly(ratio.number, ratio.unit.days) or roughly(ratio.number, ratio.unit.size):
        return f"Write {mended}, or correct a declared unit."
    return f"Write {mended} in place of {subject}, or correct a declared unit."


def _applied(subject: str, factor: float) -> str:
    size = max(factor, 1 / factor)
    text = f"{size:.0f}" if size < 1e9 and math.isclose(size, round(size)) else f"{size:.6g}"
    return f"{subject} {'*' if factor > 1 else '/'} {text}"
