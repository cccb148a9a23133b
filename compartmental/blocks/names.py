"""Names with strata, such as "I[young,north]", and the selectors that stand for several."""

import re
from collections.abc import Iterable, Mapping, Sequence

from compartmental.errors import ModelError

ANY = "*"


def split_name(name: str) -> tuple[str, tuple[str, ...]]:
    """ "I[young,north]" as ("I", ("young", "north"))."""
    if name.endswith("]") and (opening := name.rfind("[")) > 0:
        return name[:opening], tuple(name[opening + 1 : -1].split(","))
    return name, ()


def join_name(base: str, labels: Sequence[str]) -> str:
    return f"{base}[{','.join(labels)}]" if labels else base


def base_of(name: str) -> str:
    return split_name(name)[0]


def with_labels(name: str, labels: Sequence[str]) -> str:
    if labels and name.endswith("]") and name.rfind("[") > 0:
        return f"{name[:-1]},{','.join(labels)}]"
    return join_name(name, labels)


def stage_label(number: int) -> str:
    return f"stage{number}"


def is_stage(label: str) -> bool:
    return re.fullmatch(r"stage[0-9]+", label) is not None


def strata_of(name: str) -> tuple[str, ...]:
    """A name's labels, but for that of a stage."""
    return tuple(label for label in split_name(name)[1] if not is_stage(label))


def without_stage(name: str) -> str:
    return join_name(base_of(name), strata_of(name))


def is_later_stage(name: str) -> bool:
    return any(is_stage(label) and label != stage_label(1) for label in split_name(name)[1])


def earliest_stages(names: Iterable[str]) -> list[str]:
    """Of the names that differ only in their stage, the one that comes first in the stay."""
    found: dict[str, list[str]] = {}
    for name in names:
        found.setdefault(without_stage(name), []).append(name)
    return [min(group, key=lambda name: (len(name), name)) for group in found.values()]


def stratum_sizes(amounts: Mapping[str, float], members: Sequence[str]) -> list[float]:
    """How much there is, over all compartments, in the stratum of each member."""
    sizes: dict[tuple[str, ...], float] = {}
    for name, amount in amounts.items():
        labels = strata_of(name)
        sizes[labels] = sizes.get(labels, 0.0) + amount
    return [0.0 if is_later_stage(member) else sizes[strata_of(member)] for member in members]


class NameIndex:
    """Finds the names that a selector stands for."""

    def __init__(self, names: Iterable[str]) -> None:
        self._names = list(names)
        self.families: dict[str, dict[tuple[str, ...], str]] = {}
        for name in self._names:
            base, labels = split_name(name)
            if labels:
                self.families.setdefault(base, {})[labels] = name

    def selectors(self) -> list[str]:
        return [*self.families, *self._names]

    def matching(self, selector: str) -> list[str]:
        """ "I" is every stratum; "I[young]" all with that label; "I[*,north]" goes by position."""
        base, written = split_name(selector)
        wanted = [label.strip() for label in written]
        family = self.families.get(base, {})
        if ANY in wanted:
            return [
                name
                for labels, name in family.items()
                if len(labels) == len(wanted)
                and all(w in (ANY, label) for w, label in zip(wanted, labels, strict=True))
            ]
        if tuple(wanted) in family:
            return [family[tuple(wanted)]]
        for label in wanted:
            self._refuse_ambiguous(selector, label, family)
        return [name for labels, name in family.items() if all(w in labels for w in wanted)]

    @staticmethod
    def _refuse_ambiguous(selector: str, label: str, family: Iterable[tuple[str, ...]]) -> None:
        places = {
            (len(labels), at)
            for labels in family
            for at, each in enumerate(labels)
            if each == label
        }
        if len(places) > len({length for length, _ in places}):
            raise ModelError(
                f"{selector!r} is ambiguous, because two stratifications have the label "
                f"{label!r}. Give every position, with {ANY} for any label."
            )
