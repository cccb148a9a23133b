"""Reading a unit as modellers write it: "per 1000 person-years", "/yr", "mL day-1".

pint's own parser is not used. It evaluates arithmetic, and knows few of these spellings.
"""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from compartmental.analysis.checks.unit_words import TIME, meaning_of

Powers = tuple[tuple[str, float], ...]
UNREAD, AMOUNT, UNDECLARED = "word:", "amount:", "block:"
"""What is not known is a dimension of its own, so that it can cancel. These begin its name."""

_LONGEST, _HIGHEST = 120, 30
_RAISED = re.compile("[⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+")
_SIGNS = str.maketrans("−–·⋅×∕⁄_", "--***// ")
_TOKEN = re.compile(
    r"""\s*(?:
        (?:\^|\*\*)\s*(?P<power>[-+]?\d+(?:\.\d+)?|[({][-+]?\d+(?:\.\d+)?[)}])
      | (?<=[^\W\d])(?P<suffix>-\d|[23])(?!\w)
      | (?P<number>\d{1,3}(?:[, ]\d{3})+(?!\d)|\d+(?:\.\d+)?(?:e[-+]?\d+)?)
      | (?P<word>°?[^\W\d]+(?:(?![23]\b)\d+)?|[%‰$€£])
      | (?P<sign>[*/()]|(?<=\w)[-.](?=[^\W\d]))
    )""",
    re.VERBOSE,
)


def combined(*parts: Iterable[tuple[str, float]]) -> Powers:
    powers: dict[str, float] = {}
    for part in parts:
        for name, power in part:
            powers[name] = round(powers.get(name, 0) + power, 9)
    return tuple((name, power) for name, power in powers.items() if abs(power) > 1e-6)


class Unit(NamedTuple):
    """Dimensions and a size. Time's part of the size is apart, as it can be judged alone."""

    powers: Powers = ()
    days: float = 1.0
    size: float = 1.0

    def times(self, other: Unit) -> Unit:
        powers = tuple(sorted(combined(self.powers, other.powers)))
        return Unit(powers, self.days * other.days, self.size * other.size)

    def to(self, power: float) -> Unit:
        powers = combined((name, own * power) for name, own in self.powers)
        return Unit(powers, self.days**power, self.size**power)

    def over(self, other: Unit) -> Unit:
        return self.times(other.to(-1))

    def unknowns(self, *kinds: str) -> list[str]:
        """The names behind its dimensions of these kinds, or of any kind that is not known."""
        kinds = kinds or (UNREAD, AMOUNT, UNDECLARED)
        return [name.partition(":")[2] for name, _ in self.powers if name.startswith(kinds)]

    @property
    def time_power(self) -> float:
        return dict(self.powers).get(TIME, 0)


def unknown(kind: str, name: str) -> Unit:
    return Unit(((kind + name, 1),))


def duration(days: float) -> Unit:
    return Unit(((TIME, 1),), days)


def read_unit(text: str, own_words: Mapping[str, Unit]) -> Unit | None:
    """None if it is not built as a unit is. `own_words` are those for the model's time."""
    if len(text) > _LONGEST:
        return None
    text = _RAISED.sub(lambda raised: "^" + raised[0], text.strip())
    text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    text = re.sub(r"(?i)\b(unit (of )?time|time units?)\b", "time", text)
    text = re.sub(r"(?i)\bp\. ?a\b\.?", "per year", text)
    try:
        tokens = [] if text == "-" else _tokens(text)
        unit = _quotient(tokens, own_words) if tokens else Unit()
    except (ValueError, ArithmeticError):
        return None
    is_sound = all(1e-60 < size < 1e60 for size in (unit.days, unit.size))
    return unit if is_sound and not tokens else None


def _tokens(text: str) -> list[tuple[str, str]]:
    """As (kind, text), with the first last."""
    tokens, at = [], 0
    while at < len(text):
        if not (match := _TOKEN.match(text, at)) or not (kind := match.lastgroup):
            raise ValueError(text)
        tokens.append(("sign", "per") if match[kind].lower() == "per" else (kind, match[kind]))
        at = match.end()
    return tokens[::-1]


def _quotient(tokens: list[tuple[str, str]], own_words: Mapping[str, Unit]) -> Unit:
    """All that follows "per" or "/" divides, up to the next of them."""
    unit, divider, sign = Unit(), "", "*"
    while tokens and tokens[-1][1] != ")":
        kind, text = tokens.pop()
        if text in ("per", "/"):
            divider = sign = text
        elif kind == "sign" and text != "(":
            if text == "*" and divider == "/":
                raise ValueError("a/b*c is read in two ways")
            sign = text
        else:
            if text == "(" and not sign:
                raise ValueError("a remark in brackets")
            factor, power = _factor(kind, text, tokens, own_words)
            if divider and power < 0 and kind == "word":
                raise ValueError("a/b c^-1 is read in two ways")
            unit, sign = unit.times(factor.to(-power if divider else power)), ""
    if sign:
        raise ValueError("it ends too soon")
    return unit


def _factor(
    kind: str, text: str, tokens: list[tuple[str, str]], own_words: Mapping[str, Unit]
) -> tuple[Unit, float]:
    if text == "(":
        unit = _quotient(tokens, own_words)
        if not tokens:
            raise ValueError("a bracket is not closed")
        tokens.pop()
    is_raised = tokens and tokens[-1][0] in ("power", "suffix")
    power = float(tokens.pop()[1].strip("(){}")) if is_raised else 1.0
    if abs(power) > _HIGHEST or kind in ("power", "suffix"):
        raise ValueError("a power is out of place")
    if kind == "number":
        unit = Unit(size=float(re.sub("[, ]", "", text)))
        if not 0 < unit.size < math.inf:
            raise ValueError(text)
    elif kind == "word":
        if (own := own_words.get(text.lower().removesuffix("s"))) is not None:
            unit = own
        elif meaning := meaning_of(text, power):
            unit = Unit(tuple(sorted(meaning[0].items())), *meaning[1:])
        else:
            unit = unknown(UNREAD, text)
    return unit, power
