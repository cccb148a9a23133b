"""Strata that breed true, and the protection that one gives against another."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from typing import Any

import attrs

from compartmental.blocks.block import Block, Requirement, as_sequence
from compartmental.blocks.expressions import Expression, Value, as_value
from compartmental.blocks.flows import ROUNDING, Infection
from compartmental.blocks.marks import OnTotals, names_in
from compartmental.blocks.strata import ByStratum, Strata
from compartmental.blocks.traversal import operations
from compartmental.errors import ModelError, unknown_name

_RISK = "risk"


@attrs.frozen(init=False)
class Strains(Strata):
    """Strata of the infected that breed true: each new case has the strain that caused it.

    It takes the arguments of `Strata` too. Name the compartments that carry a strain with `only`.

    Args:
        cross_protection: A matrix, whose `[i][j]` is the share by which recovery from strain i
            lowers the risk of strain j. It adds those reinfections. One number stands for every
            pair of different strains, with full protection against the same strain.
        recovered: The compartments that it protects. By default, those in `only` that the infected
            go on to, but not the dead.
        susceptible: The compartment whose risk it lowers, where several can be infected.
    """

    cross_protection: tuple[ByStratum, ...] | None = None
    recovered: tuple[str, ...] | None = None
    susceptible: tuple[str, ...] | None = None

    def __init__(
        self,
        name: str,
        labels: Iterable[Any],
        *,
        cross_protection: Any = None,
        recovered: Iterable[str | Block] | str | None = None,
        susceptible: Iterable[str | Block] | str | None = None,
        **settings: Any,
    ) -> None:
        plain = Strata(name, labels, **settings)
        if cross_protection is None and (recovered, susceptible) != (None, None):
            raise ModelError(f"Strains {name!r} name who is protected, but no cross_protection.")
        self.__attrs_init__(
            **attrs.asdict(plain, recurse=False, filter=lambda field, _: field.init),
            cross_protection=None if cross_protection is None else _matrix(plain, cross_protection),
            recovered=None if recovered is None else names_in(recovered),
            susceptible=None if susceptible is None else names_in(susceptible),
        )


class Reinfection(Infection):
    """An infection that cross-protection has added."""

    __slots__ = ()

    def requirements(self) -> Iterable[Requirement]:
        for x in operations([self.formula]):
            if isinstance(x, OnTotals) and x.tag == _RISK:
                is_share = (x >= -ROUNDING) & (x <= 1 + ROUNDING)
                yield Requirement(is_share, "its cross-protection must be from 0 to 1")


def risk_left(protection: Value) -> Value:
    return OnTotals(_RISK, 1 - protection) if isinstance(protection, Expression) else 1 - protection


def _matrix(strains: Strata, given: Any) -> tuple[ByStratum, ...]:
    labels, what = strains.labels, f"The cross-protection of {strains.name!r}"

    def in_order(row: Any) -> tuple[Any, ...]:
        if hasattr(row, "items") and (isinstance(row, Mapping) or _has_labels(row.index, labels)):
            by_label = {str(key).strip(): x for key, x in row.items()}
            for key in by_label.keys() - set(labels):
                raise ModelError(unknown_name(f"strain of {strains.name!r}", key, labels))
            row = [by_label[label] for label in labels if label in by_label]
        if len(items := as_sequence(row, what)) != len(labels):
            raise ModelError(
                f"{what} must have a row and a column for each of its {len(labels)} strains."
            )
        return items

    def share(x: object) -> Value:
        if isinstance(value := as_value(x, what), float) and not 0 <= value <= 1:
            raise ModelError(f"{what} must hold shares from 0 to 1, but got {value:g}.")
        return value

    if isinstance(given, numbers.Real | Expression):
        given = [[1.0 if i == j else given for j in labels] for i in labels]
    elif hasattr(given, "iterrows"):
        if not _has_labels(given.index, labels) and len(given) == len(given.columns):
            given = given.set_axis(given.columns)  # unlabelled rows go in the columns' order
        rows = dict(given.iterrows())
        given = rows if _has_labels(given.index, labels) else list(rows.values())
    return tuple(tuple(map(share, in_order(row))) for row in in_order(given))


def _has_labels(index: Iterable[Any], labels: tuple[str, ...]) -> bool:
    """Whether pandas' labels say more than the positions do."""
    keys = list(index)
    return keys != list(range(len(keys))) or set(map(str, keys)) == set(labels)
