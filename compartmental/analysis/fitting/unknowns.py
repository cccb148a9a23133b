"""The values that a fit is free to change, and the scales on which it moves them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from compartmental.blocks.expressions import Dated, Expression
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import (
    Compartment,
    Level,
    Parameter,
    as_range,
    bounds_of,
)
from compartmental.blocks.traversal import leaves
from compartmental.core import Core, calendar_of, given_of, system_of
from compartmental.equations.evaluation import Array, evaluate_arrays
from compartmental.errors import ModelError, listed, unknown_name

_REACH = 40.0  # how far a logarithm may stray, which keeps its exponential finite
_AT_THE_START = 1e-3  # of the span of the data


def _timed_events(model: Core, free: list[str]) -> list[tuple[str, str, Expression]]:
    """Each single event whose time follows a free value: its name, that value's, and the time."""
    return [
        (event.name, name, time)
        for event in system_of(model).blueprint.events.values()
        for time in event.at
        if isinstance(time, Expression) and event.every is None and event.delay is None
        for leaf in leaves([time])
        for name in free
        if isinstance(leaf, Parameter) and name in (leaf.name, base_of(leaf.name))
    ]


class Unknowns:
    """A point holds each value's logarithm, or else the value as a multiple of its usual size."""

    def __init__(self, model: Core, free: Any, bounds: Mapping[Any, Any] | None, log: Any) -> None:
        given = {**(free if isinstance(free, Mapping) else {}), **(bounds or {})}
        in_time = calendar_of(model).times
        limits = {names_in(k)[0]: in_time(pair) for k, pair in given.items() if pair is not None}
        self.names = list(names_in(list(free) if isinstance(free, Mapping) else free))
        if not self.names or len(set(self.names)) < len(self.names):
            raise ModelError(
                f"free must name one or more values, each once, but got {listed(self.names)}."
            )
        logged = set(self.names if log else ()) if isinstance(log, bool) else set(names_in(log))
        for name in (limits.keys() | logged) - set(self.names):
            raise ModelError(unknown_name("free value", name, self.names))
        dated = [n for n, p in model.parameters.items() if isinstance(p.value, Dated)]
        self.dates = [name for name in self.names if name in dated or name in map(base_of, dated)]
        logged -= set(self.dates)  # a date has no zero to measure ratios from
        self._events = _timed_events(model, self.names)
        event_times = {time.name for *_, time in self._events if isinstance(time, Parameter)}
        present = model.values | model.initial
        rows, self.is_initial = [], []
        for name in self.names:
            blocks = system_of(model).blueprint.settable(name)
            first, amounts = blocks[0], [present[block.name] for block in blocks]
            self.is_initial.append(isinstance(first, Compartment))
            hard = bounds_of(first)
            low, high = as_range(limits.get(name, hard), f"The bounds of {name!r}")
            low, high = max(low, hard[0]), min(high, hard[1])
            if low < 0 < high and first.name in event_times:
                low = 0.0  # an event before the start never acts
            if not low < high:
                raise ModelError(f"The bounds of {name!r} leave it no room within its own, {hard}.")
            is_sum = self.is_initial[-1] and not isinstance(first, Level)
            value = min(max(sum(amounts) / (1 if is_sum else len(amounts)), low), high)
            likely = (
                (low, high)
                if name in limits and math.isfinite(high - low)
                else getattr(first, "typical", None)
            )
            size = abs(value) or max(map(abs, likely or [0])) or 1.0
            if likely is None:
                likely = (
                    (size / 10, size * 10) if low >= 0 else (value - 3 * size, value + 3 * size)
                )
            rows.append((value, low, high, size, *np.clip(likely, low, high)))
        self.guess, self.low, self.high, self.size, self._likely_low, self._likely_high = np.array(
            rows
        ).T
        self.logged = (
            np.array([name in logged for name in self.names]) & (self.low >= 0) & (self.guess > 0)
        )

    def point(self, values: Array) -> Array:
        ratios = values / self.size
        with np.errstate(all="ignore"):
            return np.asarray(np.where(self.logged, np.log(ratios).clip(-_REACH, _REACH), ratios))

    def values(self, point: Array) -> Array:
        ratios = np.where(self.logged, np.exp(point.clip(-700, 700)), point)
        with np.errstate(over="ignore"):
            return np.asarray((ratios * self.size).clip(self.low, self.high))

    def stretch(self, values: Array) -> Array:
        """How fast each value changes with its place in a point."""
        return np.where(self.logged, values, self.size)

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.point(self.low), self.point(self.high)

    def scattered(self, count: int, random: np.random.Generator) -> list[Array]:
        """Values to start from, spread over the bounds given, the typical range, or two decades."""
        from scipy.stats import qmc

        low, high = (
            np.minimum(self._likely_low, self.guess),
            np.maximum(self._likely_high, self.guess),
        )
        shares = qmc.LatinHypercube(len(low), rng=random).random(count) if count else []
        floor = np.where(
            self.logged, np.where(low > 0, low, np.minimum(self.size, high / 100)), 1.0
        )
        ratio = np.where(self.logged, high / floor, 1.0)
        return [
            np.where(self.logged, floor * ratio**share, low + share * (high - low))
            for share in shares
        ]

    def kept(self, model: Core, values: Array) -> Core:
        """As `applied`, but a date is kept as a date, which stays put when the start moves."""
        dates = {name: model.date_of(values[self.names.index(name)]) for name in self.dates}
        model = self.applied(model, values)
        return model.with_values(dates) if dates else model

    def held_by_the_start(self, fitted: Core, span: float) -> list[str]:
        """A warning for each free time of an event that has come to rest at the model's start."""
        nodes = [system_of(fitted).node(time) for _, _, time in self._events]
        times = evaluate_arrays(nodes, 0.0, (), given_of(fitted)) if nodes else []
        return [
            f"{name!r} puts the event {event!r} at the model's start or before it. No event acts "
            "before the start, so an earlier time could not be tried, and the other values make "
            "up for that. Start the model earlier, with start= or its start_date."
            for (event, name, _), time in zip(self._events, times, strict=True)
            if time < _AT_THE_START * span
        ]

    def applied(self, model: Core, values: Array, *, where_present: bool = False) -> Core:
        settings: tuple[dict[str, float], dict[str, float]] = {}, {}
        for name, is_initial, value in zip(
            self.names, self.is_initial, values.tolist(), strict=True
        ):
            if not where_present or name in model:
                settings[is_initial][name] = value
        model = model.with_values(settings[0]) if settings[0] else model
        return model.with_initial(settings[1]) if settings[1] else model
