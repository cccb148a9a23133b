"""How a measure responds to one value: its elasticity, and the value at which it meets a level."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from typing import Any

from compartmental.analysis.sweeps.elasticities import Elasticities
from compartmental.analysis.sweeps.exact_slopes import exact_slopes
from compartmental.blocks.expressions import as_number
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import as_interval
from compartmental.core import Core, initial_of, system_of
from compartmental.erasing import warn_of_erasure
from compartmental.errors import (
    CompartmentalError,
    ModelError,
    ModelWarning,
    RunWarning,
    SolverError,
    held_warnings,
    listed,
    warn,
)
from compartmental.gradients import with_settings
from compartmental.measures import R0, Measure, as_measure, as_measured

_TIGHT = {"rtol": 1e-11, "atol": 1e-40}
_STEPS, _AGREEMENT, _NOISE = (2e-3, 1e-4, 5e-6), 3e-6, 1e-9
# Offsets with the weights of a fourth-order rule, for both sides or for one.
_CENTRAL = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
_ONE_SIDED = {0: -25 / 12, 1: 4.0, 2: -3.0, 3: 4 / 3, 4: -1 / 4}
_ROUGHER = {-2: {-1: -1 / 2, 1: 1 / 2}, 0: {0: -11 / 6, 1: 3.0, 2: -3 / 2, 3: 1 / 3}}


def measured(
    measure: Measure, model: Core, until: float | None, start: float, **options: Any
) -> float:
    if type(measure).__call__ is Measure.__call__:
        value = measure(model, until, start=start, **options)
    elif start and _takes_a_start(measure):
        value = measure(model, until, start=start)
    else:  # a user's own __call__ need not know about tolerances
        value = measure(model, until)
    try:
        return as_measured(value, measure)
    except ModelError as error:
        raise SolverError(str(error)) from None


def _takes_a_start(measure: Measure) -> bool:
    try:
        inspect.signature(measure).bind(None, None, start=0.0)
    except TypeError:
        message = f"{type(measure).__name__}.__call__ takes no start=, so start is not used."
        warn(message, ModelWarning)
        return False
    return True


def elasticities(
    model: Core, measure: Measure, names: object, until: float | None, start: float = 0.0
) -> Elasticities:
    measure, start = as_measure(measure), as_number(start, "The start of a run")
    base = measured(measure, model, until, start, **_TIGHT)
    if base == 0:
        raise ModelError(f"The {measure.label} is 0, so it has no relative change to measure.")
    present, blueprint = model.values, system_of(model).blueprint
    chosen = [n for n in blueprint.parameters if not blueprint.varies(blueprint.parameters[n])]
    groups = {}
    for name in chosen if names is None else names_in(names):
        blocks = blueprint.settable(name)
        if blocks[0].name not in present:
            present |= initial_of(model, start)
        groups[name] = {block.name: present[block.name] for block in blocks}
    slopes = exact_slopes(model, measure, groups, until, start)
    found, failures = {}, {}
    for name, values in groups.items():
        if name in slopes:
            found[name] = slopes[name] / base if abs(slopes[name] / base) > _NOISE else 0.0
            continue

        def response(shift: float, values: dict[str, float] = values) -> float:
            changed = with_settings(model, {n: x * math.exp(shift) for n, x in values.items()})
            ratio = measured(measure, changed, until, start, **_TIGHT) / base
            if ratio <= 0:
                raise SolverError("the measure vanishes or changes sign close by")
            return math.log(ratio)

        try:
            with held_warnings(ModelWarning):  # the model itself has had its say
                found[name] = _slope_at_zero(response) if any(values.values()) else 0.0
        except CompartmentalError as error:
            found[name], failures[name] = math.nan, str(error)
    if failures:
        message = f"The {measure.label} has no elasticity to {listed(failures)}: see .failures."
        warn(message, RunWarning)
    return Elasticities(found, measure.label, failures)


def _slope_at_zero(function: Callable[[float], float]) -> float:
    """By the first step at which a fourth-order rule and a rougher one agree."""
    problem = "the measure has a jump or a corner here, or is too noisy to differentiate"
    for step in _STEPS:
        for rule, size in ((_CENTRAL, step), (_ONE_SIDED, step), (_ONE_SIDED, -step)):
            try:
                at = {offset: function(offset * size) if offset else 0.0 for offset in rule}
            except ModelError as error:  # past a bound, so try the other side alone
                problem = str(error)
                continue
            except SolverError as error:
                problem = str(error)
                break
            fine, rough = (
                sum(weight * at[offset] for offset, weight in each.items()) / size
                for each in (rule, _ROUGHER[min(rule)])
            )
            # On both sides, a corner shows in the even differences and in no odd one.
            corner = abs(4 * (at[1] + at[-1]) - (at[2] + at[-2])) / abs(size) if -1 in at else 0.0
            if max(abs(fine - rough), corner / 10) <= _AGREEMENT * max(1.0, abs(fine)):
                return fine if abs(fine) > _NOISE else 0.0
            break
    raise SolverError(problem)


def threshold(
    model: Core,
    name: Any,
    measure: Measure,
    equals: object,
    between: object,
    until: float | None,
    start: float = 0.0,
) -> float:
    from scipy.optimize import brentq

    measure, level = as_measure(measure), as_number(equals, "equals")
    [name], start = names_in(name), as_number(start, "The start of a run")
    low, high = as_interval(between, f"The range of {name!r}")
    warn_of_erasure(model, [name], "The threshold of", "find that of")

    def gap(value: float) -> float:
        try:
            varied = with_settings(model, {name: value})
            return measured(measure, varied, until, start, rtol=1e-10) - level
        except SolverError as error:
            raise SolverError(f"At {name} = {value:.7g}: {error}") from None

    def quiet_gap(value: float) -> float:
        with held_warnings(ModelWarning):  # only a doubt about the answer itself is of use
            return gap(value)

    ends = {low: quiet_gap(low), high: quiet_gap(high)}
    if ends[low] * ends[high] > 0:
        fix = "Widen the range, or split it if the measure turns inside."
        if ends[low] == ends[high] and isinstance(measure, R0):
            time = measure.time or 0
            fix = f"R0 is taken at t = {time:g}. For what acts later, use cm.R0(time=...)."
        raise ModelError(
            f"The range does not bracket {measure.label} = {level:g}: it is "
            f"{ends[low] + level:.7g} at {name} = {low:g}, and {ends[high] + level:.7g} at "
            f"{name} = {high:g}. {fix}"
        )
    tolerances = {"xtol": 1e-15 * (high - low), "rtol": 1e-11, "maxiter": 300}
    root = float(brentq(lambda x: ends[x] if x in ends else quiet_gap(x), low, high, **tolerances))
    if abs(gap(root)) > 1e-4 * (abs(level) or max(map(abs, ends.values()))):
        raise SolverError(f"The {measure.label} jumps past {level:g} at {name} = {root:.7g}.")
    return root
