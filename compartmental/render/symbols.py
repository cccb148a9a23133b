"""How a paper would set a name: "mu_h" as μ with subscript h, and "deaths" as a word."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from compartmental.blocks.names import split_name

_LOWER = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega"
)
_UPPER = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"


def _letter(name: str) -> str:
    case = "CAPITAL" if name[0].isupper() else "SMALL"
    return unicodedata.lookup(f"GREEK {case} LETTER {name.upper().replace('LAMBDA', 'LAMDA')}")


GREEK = {name: _letter(name) for name in f"{_LOWER} {_UPPER}".split()}
GREEK |= {"vartheta": "ϑ", "varphi": "ϕ", "varepsilon": "ϵ", "varrho": "ϱ"}

_GREEK_NAME = "|".join(sorted(GREEK, key=len, reverse=True))
_HEAD = f"{_GREEK_NAME}|[A-Za-z{''.join(GREEK.values())}]"
# What may follow the letter without an underscore: "beta4", "Sh", "GlM", "Iw3", but not "Egg".
_NAME = re.compile(
    rf"(?P<head>{_HEAD})(?P<attached>\d*|(?<=[A-Z])(?:[A-Za-z]|[a-z][A-Z])\d*|[A-Z]\d*)"
    r"(?P<rest>(?:_[A-Za-z0-9]+)*)",
    re.ASCII,
)


class Symbol(NamedTuple):
    base: str
    subscript: str = ""
    is_letter: bool = False
    """A letter is set in italics, and anything else upright, exactly as it was written."""


def typeset(name: str) -> Symbol:
    base, labels = split_name(name)
    if (match := _NAME.fullmatch(base)) is None:
        return Symbol(base, ",".join(labels))
    parts = [match["attached"], *match["rest"].split("_"), *labels]
    subscript = ",".join(part for part in parts if part)
    return Symbol(GREEK.get(match["head"], match["head"]), subscript, True)


class Symbols:
    """The symbols of one model. Names that would look alike are shown as they were written."""

    def __init__(self, names: Iterable[str]) -> None:
        proposed = {name: typeset(name) for name in names}
        uses = Counter(proposed.values())
        self._verbatim = {name for name, symbol in proposed.items() if uses[symbol] > 1}
        self._stems = {split_name(name)[0] for name in self._verbatim}

    def __getitem__(self, name: str) -> Symbol:
        return Symbol(name) if name in self._verbatim else typeset(name)

    def indexed(self, name: str) -> Symbol:
        """For a name with indices, which is shown as written if any of its strata is."""
        stem, labels = split_name(name)
        return Symbol(stem, ",".join(labels)) if stem in self._stems else typeset(name)
