"""What a user says about a stratification, checked as it is said."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from typing import Any, Self

import attrs

from compartmental.blocks.aligning import is_labelled, matrix_rows, series_by_label
from compartmental.blocks.bands import band_label, matched, without_brackets
from compartmental.blocks.block import Block, FrozenMap, altered, as_name, as_sequence
from compartmental.blocks.expressions import Value, as_number, as_value, total
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import ANY, is_stage
from compartmental.blocks.quantities import as_static, present_value
from compartmental.errors import ModelError, listed, unknown_name

ByStratum = tuple[Value, ...]
Matrix = tuple[ByStratum, ...]
PerStratum = Iterable[Value] | Mapping[Any, Value]


@attrs.frozen(init=False)
class Strata:
    """A division of compartments by age, place or anything else.

    Wherever one number per stratum is wanted, give a list in the order of `labels`, or a mapping
    or a pandas Series by label. Numbers may be expressions of parameters. A band of ages is found
    however it is written: `0-4`, `0 to 4` and `[0,5)` are the same.

    Args:
        shares: How each initial value is divided. They add up to 1, and are equal by default.
        mixing: A contact matrix C. Stratum i is infected at the sum over j of `C[i][j]` times the
            infection rate worked out on stratum j's compartments. Without one, every stratum sees
            the totals. A DataFrame is matched by its labels, and may have a row for each pair; a
            path is read with `read_table`. With `{setting: matrix}`, C is their sum.
        values: `{parameter: one value per stratum}`. In an infection, they are the values of the
            stratum that is being infected.
        initial: `{compartment: one count per stratum}`, in place of `shares`.
        infectiousness: How infectious each stratum is, relative to the model's own rate.
        moves: `{(from, to): rate per head}`, for ageing or migration.
        births: How flows from outside the strata are divided, such as `{"young": 1}`. By default
            a flow that is proportional to the population stays in each stratum, and any other is
            divided by `shares`.
        only: The compartments, or populations, to divide. By default, all.
        scale: `{parameter: one factor per stratum}`, which multiplies the value that it has so
            far, such as that from earlier strata.
        movers: The compartments, or populations, that make the `moves`. By default, all.
        entry: How those who come from an undivided compartment are divided, such as new cases
            among degrees of severity.
    """

    name: str
    labels: tuple[str, ...]
    shares: ByStratum
    mixing: tuple[ByStratum, ...] | None
    values: Mapping[str, ByStratum]
    initial: Mapping[str, ByStratum]
    infectiousness: ByStratum | None
    moves: Mapping[tuple[str, str], Value]
    births: ByStratum | None
    only: tuple[str, ...] | None
    scale: Mapping[str, ByStratum]
    movers: tuple[str, ...] | None
    entry: ByStratum | None
    _settings: Mapping[str, Matrix] = attrs.field(
        default=FrozenMap(), alias="_settings", kw_only=True
    )
    year: Value | None = attrs.field(default=None, init=False, repr=False, eq=False)
    """For `ages`, the length of a year that the rates of ageing were worked out with."""

    def __init__(
        self,
        name: str,
        labels: Iterable[Any],
        *,
        shares: PerStratum | None = None,
        mixing: Any = None,
        values: Mapping[Any, PerStratum] | None = None,
        initial: Mapping[Any, PerStratum] | None = None,
        infectiousness: PerStratum | None = None,
        moves: Mapping[tuple[Any, Any], Value] | None = None,
        births: PerStratum | None = None,
        only: Iterable[str | Block] | str | None = None,
        scale: Mapping[Any, PerStratum] | None = None,
        movers: Iterable[str | Block] | str | None = None,
        entry: PerStratum | None = None,
        _settings: Mapping[str, Matrix] = FrozenMap(),
    ) -> None:
        read = _Reader(as_name(name, "A stratification"), labels)
        equal = [1 / len(read.labels)] * len(read.labels)
        if _settings and isinstance(mixing, tuple) and mixing == summed(_settings.values()):
            mixing = _settings  # attrs.evolve passes both
        settings = read.settings(mixing)
        mixing = summed(settings.values()) if settings else mixing
        self.__attrs_init__(
            name,
            read.labels,
            read.shares(equal if shares is None else shares, "shares"),
            None if mixing is None else read.matrix(mixing),
            read.rows(values, "values", signed=True),
            read.rows(initial, "initial counts"),
            None if infectiousness is None else read.row(infectiousness, "infectiousness", 1.0),
            read.moves(moves),
            None if births is None else read.shares(births, "births"),
            None if only is None else names_in(only),
            read.rows(scale, "scale"),
            None if movers is None else names_in(movers),
            None if entry is None else read.shares(entry, "entry"),
            _settings=settings,
        )
        if both := self.values.keys() & self.scale.keys():
            raise ModelError(f"Strata {name!r} give both values and a scale for {listed(both)}.")

    @property
    def settings(self) -> Mapping[str, Matrix]:
        """The matrix of each setting, if `mixing` was given by setting."""
        return self._settings

    def label(self, written: object) -> str:
        """The label that another spelling stands for, such as `"0-4"` for `"0 to 4"`."""
        return _Reader(self.name, self.labels).label(written)

    @classmethod
    def ages(
        cls, starts: Iterable[float], year: Value = 365, *, name: str = "age", **settings: Any
    ) -> Self:
        """Age bands, with ageing from each to the next, and all births into the first.

        `Strata.ages([0, 1, 5, 15])` has the labels 0, 1-4, 5-14 and 15+. People leave a band at
        the rate 1 / its width.

        Args:
            starts: The age in years at which each band starts. The last band has no end.
            year: The length of a year in the model's unit of time.
            settings: Any keywords of `Strata`. `moves` and `births` replace those above.
        """
        ages = [as_number(x, "An age") for x in as_sequence(starts, "The ages that start bands")]
        bands = list(itertools.pairwise([*ages, math.inf]))
        if not ages or ages[0] < 0 or any(end <= start for start, end in bands):
            raise ModelError(f"The ages that start bands must rise from 0 or more, but got {ages}.")
        year = as_static(year, "The length of a year")
        if not present_value(year) > 0:
            raise ModelError(f"The length of a year must be positive, but got {year}.")
        labels = [band_label(*band) for band in bands]
        steps = zip(itertools.pairwise(labels), bands, strict=False)
        moves = {pair: 1 / ((end - start) * year) for pair, (start, end) in steps}
        strata = cls(name, labels, **{"moves": moves, "births": {labels[0]: 1}, **settings})
        return strata if "moves" in settings else altered(strata, year=year)


def summed(matrices: Iterable[Matrix]) -> Matrix:
    return tuple(
        tuple(as_value(total(cells), "A contact rate") for cells in zip(*rows, strict=True))
        for rows in zip(*matrices, strict=True)
    )


def factors_by_stratum(strata: Strata, given: object, what: str) -> ByStratum:
    """One factor for each stratum, which is 1 for any that a mapping leaves out."""
    return _Reader(strata.name, strata.labels).row(given, what, 1.0)


class _Reader:
    def __init__(self, name: str, labels: object) -> None:
        self._of = f"of strata {name!r}"
        given = as_sequence(labels, f"The labels {self._of}")
        self.labels = tuple(as_name(without_brackets(str(x).strip()), "A stratum") for x in given)
        if not self.labels or len(set(self.labels)) < len(self.labels):
            raise ModelError(f"The labels {self._of} must all differ, but got {listed(given)}.")
        for label in self.labels:
            if label == ANY or set(label) & set("[],") or is_stage(label):
                raise ModelError(
                    f"The label {label!r} {self._of} would be misread in a name such as I[a,b]. It "
                    f"must hold no comma or bracket, and not be {ANY} or the label of a stage."
                )

    def label(self, label: object) -> str:
        return self._labels([label])[0]

    def _labels(self, given: list[Any]) -> list[str]:
        found = matched(given, self.labels)
        for written, label in zip(given, found, strict=True):
            if label is None:
                raise ModelError(unknown_name(f"stratum {self._of}", written, self.labels))
            if found.count(label) > 1:
                raise ModelError(
                    f"The stratum {label!r} {self._of} is named twice: {listed(given)}."
                )
        return list(map(str, found))

    def row(
        self, given: Any, what: str, default: float | None = None, signed: bool = False
    ) -> ByStratum:
        where = f"The {what} {self._of}"
        if is_labelled(given):
            given = series_by_label(given, self.labels, where)
        if isinstance(given, Mapping):
            by_label = dict(zip(self._labels(list(given)), given.values(), strict=True))
            given = [by_label.get(label, default) for label in self.labels]
        items = as_sequence(given, where)
        if len(items) != len(self.labels):
            raise ModelError(f"{where} must have {len(self.labels)} entries, but got {len(items)}.")
        pairs = zip(self.labels, items, strict=True)
        row = tuple(as_value(item, f"{where}, for {label!r},") for label, item in pairs)
        for label, value in zip(self.labels, row, strict=True):
            if isinstance(value, float) and value < 0 and not signed:
                raise ModelError(f"{where} cannot be negative, but got {value:g} for {label!r}.")
        return row

    def rows(self, given: Any, what: str, signed: bool = False) -> Mapping[str, ByStratum]:
        rows = {}
        for key, row in self._mapping(given, what).items():
            [name] = names_in(key)
            entries = self.row(row, f"{what} for {name!r}", signed=signed)
            rows[name] = tuple(as_static(x, f"The {what} for {name!r} {self._of}") for x in entries)
        return FrozenMap(rows)

    def shares(self, given: object, what: str) -> ByStratum:
        row = tuple(as_static(x, f"The {what} {self._of}") for x in self.row(given, what, 0.0))
        whole = math.fsum(map(present_value, row))
        if not abs(whole - 1) <= 1e-9:
            raise ModelError(f"The {what} {self._of} must sum to 1, but they sum to {whole:.10g}.")
        return row

    def settings(self, given: Any) -> Mapping[str, Matrix]:
        if not isinstance(given, Mapping) or any(isinstance(key, tuple) for key in given):
            return FrozenMap()
        if not given:
            raise ModelError(f"The mixing {self._of} must have at least one setting.")
        return FrozenMap(
            (as_name(name, "A setting"), self.matrix(each, f"mixing matrix for setting {name!r}"))
            for name, each in given.items()
        )

    def matrix(self, given: Any, what: str = "mixing matrix") -> Matrix:
        where = f"The {what} {self._of}"
        rows = as_sequence(matrix_rows(given, self.labels, where), where)
        if len(rows) != (size := len(self.labels)):
            raise ModelError(f"{where} must have shape {size} by {size}, but has {len(rows)} rows.")
        pairs = zip(self.labels, rows, strict=True)
        return tuple(self.row(row, f"{what}, in row {label!r},") for label, row in pairs)

    def moves(self, given: Any) -> Mapping[tuple[str, str], Value]:
        moves = {}
        for pair, rate in self._mapping(given, "moves").items():
            what = f"The move {pair!r} {self._of}"
            if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise ModelError(f"{what} must be a pair (from, to) of two different labels.")
            value = as_value(rate, f"The rate of {what.lower()}")
            if isinstance(value, float) and value < 0:
                raise ModelError(f"{what} cannot have a negative rate, but got {value:g}.")
            origin, destination = self._labels(list(pair))
            moves[origin, destination] = value
        return FrozenMap(moves)

    def _mapping(self, given: Any, what: str) -> Any:
        if given is not None and not isinstance(given, Mapping):
            raise ModelError(f"The {what} {self._of} must be a mapping, but got {given!r}.")
        return given or {}
