"""How the built-in measures of a run respond to values, from forward sensitivities."""

from __future__ import annotations

import math
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from compartmental.core import Core, calendar_of, sensitivities_of, system_of
from compartmental.engine.trajectory import Request, burn_in, make_request
from compartmental.equations.evaluation import Array
from compartmental.equations.tape import TIME
from compartmental.errors import CompartmentalError
from compartmental.gradients import beats_differences
from compartmental.measures import Final, Integral, Measure, Peak

_RTOL = 1e-11


def exact_slopes(
    model: Core,
    measure: Measure,
    groups: Mapping[str, Mapping[str, float]],
    until: float | None,
    start: float,
) -> dict[str, float]:
    """The change per relative change in each group of values. Any in doubt is left out."""
    if type(measure) not in (Peak, Final, Integral):  # a subclass may mean something else
        return {}
    assert isinstance(measure, Peak | Final | Integral)
    system = system_of(model)
    varying = {n for n, p in system.blueprint.parameters.items() if system.node(p).depends >= TIME}
    names = [n for n, group in groups.items() if any(group.values()) and varying.isdisjoint(group)]
    if not names or not beats_differences(model, len(names)):
        return {}
    directions = np.zeros((len(names), len(system.settable)))
    for row, name in zip(directions, names, strict=True):
        row[[system.slot[member] for member in groups[name]]] = list(groups[name].values())
    end = model.horizon if until is None else until
    request = make_request(end, None, start, _RTOL, calendar=calendar_of(model))
    with suppress(CompartmentalError):
        slopes = _slopes(model, measure, request, directions).tolist()
        return {name: x for name, x in zip(names, slopes, strict=True) if math.isfinite(x)}
    return {}


def _slopes(
    model: Core, measure: Peak | Final | Integral, request: Request, directions: Array
) -> Array:
    integrated = (measure.name,) if isinstance(measure, Integral) else ()
    solved = sensitivities_of(model, request, directions, integrated)
    if isinstance(measure, Final):
        return solved.of_final(measure.name)
    after = burn_in(calendar_of(model).time(measure.after, "The time in after="), request)
    return solved.of_integral(0, after) if integrated else solved.of_peak(measure.name, after)
