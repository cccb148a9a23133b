"""Measures: ways to turn a model into one number."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from compartmental.blocks.block import name_of
from compartmental.blocks.expressions import Value, as_number
from compartmental.core import AnyModel
from compartmental.dates import Moment, as_date, date_text, is_date
from compartmental.distributions import with_classic_methods
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError

if TYPE_CHECKING:
    from compartmental.analysis.runs.run import Run


class Measure:
    """A number that describes a model, for elasticities, thresholds, sweeps and sensitivity.

    To add one, subclass this. Write `of_run` if it is read from a run, or else `of_model`.
    True and false count as 1 and 0.
    """

    def of_run(self, run: Run) -> float:
        """The number, from a simulation that the caller has set up."""
        raise ModelError(f"{type(self).__name__} must define of_run(run) or of_model(model).")

    def of_model(self, model: AnyModel) -> float:
        """The number, from the model itself."""
        raise NotImplementedError

    def __call__(self, model: AnyModel, until: Moment | None = None, **options: Any) -> float:
        """Measure a model. `until` and `options` go to `simulate`, if there is a run."""
        if type(self).of_model is not Measure.of_model:
            return self.of_model(model)
        return self.of_run(model.simulate(until, **options))

    @property
    def label(self) -> str:
        """Its name in tables and on axes."""
        return type(self).__name__


def _as_time(after: Moment | None) -> float | str | None:
    if is_date(after):
        return date_text(as_date(after, "The time in after="))
    return None if after is None else as_number(after, "The time in after=")


def _since(after: float | str | None) -> str:
    return "" if after is None else f" after {after if isinstance(after, str) else f'{after:g}'}"


@attrs.frozen
class Peak(Measure):
    """The greatest value that a quantity, or a flow's flux, takes in a run.

    Args:
        after: Leaves out the run before this time, such as a burn-in.
    """

    name: str = attrs.field(converter=name_of)
    after: float | str | None = attrs.field(default=None, kw_only=True, converter=_as_time)

    def of_run(self, run: Run) -> float:
        return run.peak(self.name, after=self.after).value

    @property
    def label(self) -> str:
        return f"peak {self.name}{_since(self.after)}"


@attrs.frozen
class Final(Measure):
    """A quantity, or a flow's flux, at the end of a run. For a flow's total, use `Integral`."""

    name: str = attrs.field(converter=name_of)

    def of_run(self, run: Run) -> float:
        return float(run[self.name][-1])

    @property
    def label(self) -> str:
        return f"final {self.name}"


@attrs.frozen
class Integral(Measure):
    """The area under a quantity in a run, or how much passes through a flow.

    Args:
        after: Leaves out the run before this time, such as a burn-in.
    """

    name: str = attrs.field(converter=name_of)
    after: float | str | None = attrs.field(default=None, kw_only=True, converter=_as_time)

    def of_run(self, run: Run) -> float:
        return run.integral(self.name, after=self.after)

    @property
    def label(self) -> str:
        return f"integral of {self.name}{_since(self.after)}"


@attrs.frozen(kw_only=True)
class R0(Measure):
    """The basic reproduction number. The arguments are those of `Model.r0`."""

    infected: Iterable[str] | None = None
    new: Iterable[str] | None = None
    at: dict[str, float] | None = attrs.field(default=None, hash=False)
    time: Moment | None = None
    period: Value | str | None = None
    strain: str | Iterable[str] | None = attrs.field(default=None, hash=False)
    resident: str | Iterable[str] | None = attrs.field(default=None, hash=False)

    def of_model(self, model: AnyModel) -> float:
        return float(model.r0(**{f.name: getattr(self, f.name) for f in attrs.fields(R0)}))

    @property
    def label(self) -> str:
        if not isinstance(self.strain, str):
            return super().label
        return f"{'R0' if self.resident is None else 'invasion number'} of {self.strain}"


def _as_delay(delay: Any) -> Any:
    if not hasattr(delay, "cdf"):
        what = "A reporting delay that is no distribution from scipy.stats"
        if delay is not None and as_number(delay, what) < 0:
            raise ModelError(f"A reporting delay cannot be negative, but got {delay}.")
        return delay
    delay = with_classic_methods(delay)
    try:
        early = float(delay.cdf(-1e-9))
    except (TypeError, ValueError):
        early = math.nan
    if not early < 1e-3:
        raise ModelError(
            "A reporting delay must be a distribution of times that are not negative, with its "
            "values given, such as scipy.stats.gamma(3, scale=2)."
        )
    return delay


@attrs.frozen
class TimeCourse:
    """For `Model.sweep`: a quantity, or a flow's flux, at each of the sweep's `times`."""

    name: str = attrs.field(converter=name_of)

    def of_run(self, run: Run) -> Array:
        return run[self.name]

    @property
    def label(self) -> str:
        return self.name


@attrs.frozen
class Incidence:
    """For `Model.fit`: how much of a flow, a rate or a tally falls in each interval of the data.

    Args:
        interval: How long before its time each count begins. `"period"` is the row's own period,
            or the usual step between rows, and `"previous"` all the time since the row before.
            By default it is `"period"`, with a warning if the data suggest something else.
        delay: From the event to its report: a time, or a distribution from `scipy.stats`.
    """

    name: str = attrs.field(converter=name_of)
    interval: float | str | None = None
    delay: Any = attrs.field(default=None, kw_only=True, converter=_as_delay)

    def __attrs_post_init__(self) -> None:
        is_length = self.interval not in (None, "period", "previous")
        if (
            is_length
            and as_number(self.interval, "An interval other than 'period' or 'previous'") <= 0
        ):
            raise ModelError(f"The interval of a count must be positive, but got {self.interval}.")


@attrs.frozen
class Cumulative:
    """For `Model.fit`: a running total of a flow, a rate or a tally. Its rises are fitted.

    Args:
        delay: As for `Incidence`.
    """

    name: str = attrs.field(converter=name_of)
    delay: Any = attrs.field(default=None, kw_only=True, converter=_as_delay)


@attrs.frozen
class Proportion:
    """For `Model.fit`: the number of positives among those tested, with binomial noise.

    Args:
        name: A quantity from 0 to 1, such as a prevalence.
        of: The column of how many were tested.
    """

    name: str = attrs.field(converter=name_of)
    of: str


def as_measured(value: object, measure: Measure) -> float:
    """What a measure gave, as a finite number. It may be a truth, or an array with no axes."""
    if isinstance(value, np.ndarray | np.bool_) and not value.ndim:
        value = value.item()
    number = float(value) if isinstance(value, bool) else value
    return as_number(number, f"The measure {measure.label}")


def as_measure(measure: object) -> Measure:
    if isinstance(measure, TimeCourse):
        raise ModelError(
            f"A TimeCourse is many numbers, which only sweep can take. Use one number, such as "
            f"cm.Peak({measure.name!r}) or cm.Final({measure.name!r})."
        )
    if not isinstance(measure, Measure):
        raise ModelError(
            f'Expected a measure, such as cm.Peak("I") or cm.R0(), but got {measure!r}.'
        )
    return measure
