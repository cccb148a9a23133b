"""Checked fields, and the one mechanism that several interventions share."""

from __future__ import annotations

import itertools
import math
import numbers
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import attrs

import compartmental as cm


class ByLabel(dict[Any, Any]):
    """A copy of a mapping by stratum, which hashes as the other settings do."""

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self))


def fraction(default: Any = attrs.NOTHING, *, kw_only: bool = False, **metadata: bool) -> Any:
    return _checked(1.0, default, kw_only, metadata)


def rate(default: Any = attrs.NOTHING, *, kw_only: bool = False, **metadata: bool) -> Any:
    return _checked(math.inf, default, kw_only, metadata)


def name(default: str) -> Any:
    return attrs.field(default=default, kw_only=True)


def names(*default: str) -> Any:
    return attrs.field(default=default, kw_only=True, converter=_as_tuple)


def one_or_several(default: str | None, *, kw_only: bool = True) -> Any:
    return attrs.field(
        default=default,
        kw_only=kw_only,
        converter=lambda given: tuple(given) if isinstance(given, list) else given,
    )


def times() -> Any:
    def listed(given: Any) -> Any:
        if isinstance(given, Mapping):
            return ByLabel((label, listed(each)) for label, each in _kept(given).items())
        several = isinstance(given, Iterable) and not isinstance(given, str)
        return tuple(given) if several else (given,)

    return attrs.field(converter=listed)


def undivided(name: str) -> str:
    return name.rpartition("[")[0] if name.endswith("]") else name


def compartments(model: cm.Model, names: Iterable[str]) -> list[str]:
    """With the compartments of a population in the place of its name."""
    found = []
    for name in names:
        found += [name] if name in model else _members(model, name) or [name]
    return list(dict.fromkeys(found))


def label_in(model: cm.Model, key: Any) -> str:
    """A key of a mapping by stratum, as it is written between the brackets of a name."""
    model.by_stratum({key: 1})  # which refuses one that is unknown or ambiguous
    labels = []
    for strata in model.strata.values():
        for written in key if isinstance(key, tuple) else [key]:
            with suppress(cm.ModelError):
                labels.append(strata.label(written))
    return ",".join(labels)


def with_deaths(model: cm.Model, victims: Iterable[str], rate: cm.Value, cause: str) -> cm.Model:
    """Mosquitoes meet a rate that differs among the people of their place as its mean over them."""
    victims = compartments(model, victims)

    def dying(rates: Mapping[str, cm.Value]) -> cm.Model:
        return model + [
            cm.Outflow(model[victim + at], own, name=model.unused_name(f"{cause}: {victim}->{at}"))
            for victim in victims
            for at, own in rates.items()
        ]

    try:
        return dying({"": rate})
    except cm.ModelError:
        theirs = _axes(model, map(undivided, victims))
        populations = {block.population for block in model.compartments.values()} - {None}
        groups = [_members(model, population) for population in populations]
        finer = [group for group in groups if set(_axes(model, group)) - set(theirs)]
        if len(finer) != 1:
            raise
        hosts = finer[0]
        places = [model.strata[axis].labels for axis in theirs if axis in _axes(model, hosts)]
        if places and victims != list(map(undivided, victims)):
            raise
    cells = [f"[{','.join(labels)}]" if labels else "" for labels in itertools.product(*places)]
    people = {at: cm.total(model[name + at] for name in hosts) for at in cells}
    # A product with people is summed over their strata.
    return dying({at: rate * everyone / everyone for at, everyone in people.items()})


def _axes(model: cm.Model, names: Iterable[str]) -> list[str]:
    """The stratifications that divide any of these, but for strains."""
    members = [block.name for name in names for block in model.select(name)]
    labels = {x for name in members for x in name.removeprefix(undivided(name))[1:-1].split(",")}
    return [
        axis
        for axis, strata in model.strata.items()
        if labels.intersection(strata.labels) and not isinstance(strata, cm.Strains)
    ]


def _members(model: cm.Model, population: str | None) -> list[str]:
    own = [name for name, block in model.compartments.items() if block.population == population]
    return list(dict.fromkeys(map(undivided, own)))


def _checked(most: float, default: Any, kw_only: bool, metadata: dict[str, bool]) -> Any:
    return attrs.field(
        default=default,
        kw_only=kw_only,
        converter=_kept,
        validator=_within(most),
        metadata=metadata,
    )


def _kept(value: Any) -> Any:
    if not hasattr(value, "items"):
        return value
    return ByLabel(
        (tuple(map(str, key)) if isinstance(key, tuple) else str(key), each)
        for key, each in value.items()
    )


def _as_tuple(value: Any) -> tuple[str, ...]:
    return (value,) if isinstance(value, str) else tuple(value)


def _within(most: float) -> Any:
    def check(intervention: object, field: Any, value: object) -> None:
        if value is None and field.default is None:
            return
        for each in value.values() if isinstance(value, Mapping) else [value]:
            if not isinstance(each, cm.Expression):
                check_number(intervention, field, each)

    def check_number(intervention: object, field: Any, value: object) -> None:
        if not (isinstance(value, numbers.Real) and 0 <= float(value) <= most and value < math.inf):
            raise cm.ModelError(
                f"The {field.name} of {type(intervention).__name__} must be a number from 0 to "
                f"{most:g}, a parameter, a forcing function or a mapping of those by stratum, "
                f"but got {value!r}."
            )

    return check
