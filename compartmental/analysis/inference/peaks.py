"""A search for peaks of the posterior that walkers from the priors would not come upon."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from compartmental.analysis.inference.diagnostics import most_central
from compartmental.analysis.inference.laplace import Normal, around, at_peak
from compartmental.analysis.inference.target import Target
from compartmental.equations.evaluation import Array

_FIRST_SCALE, _TETHER = 0.2, 3.0
"""In the units of `Target.units`."""
_LEAST_SHARE, _TAIL, _MOST_LOOSENED = 1e-3, 0.01, 3
_SAME, _AMONG = 1.0, 2.0
"""In standard deviations: from another peak, and from the middle of the draws."""


def peaks_to_start_from(target: Target, records: Array | None) -> list[Normal]:
    """Empty unless a peak with weight lies apart from the records of the chains, if there are any.

    Otherwise it has every peak, and the region of the records too.
    """
    with np.errstate(all="ignore"):
        if records is None:
            return _distinct(list(_peaks(target, [target.own_point])), [])
        points, densities = records[:, :-1], records[:, -1]
        drawn, best = around(points, densities), points[densities.argmax()]
        apart = [
            peak
            for peak in _peaks(target, [best, target.own_point], drawn)
            if peak.log_mass > drawn.log_mass + math.log(_LEAST_SHARE)
            and not _is_near(drawn, peak, _AMONG)
        ]
        if not apart:
            return []
        # The best draw may lie on a peak that only a few walkers found.
        home = at_peak(target.log_density, drawn._replace(centre=most_central(points)))
        known = [] if home is None else [home]
        new = _distinct(apart, known)
        return [*new, *known, drawn] if new else []


def _peaks(target: Target, starts: list[Array], drawn: Normal | None = None) -> Iterator[Normal]:
    """Climb to where the data alone lead, and from there to the nearest peak of the posterior.

    The data may be met by leaving just one prior, so those that object are also left one by one.
    Where any objects, there may be a peak on its own side too.
    """
    size, seen = len(target.priors), list[Normal]()
    for start in starts:
        units = target.units(start)
        first = Normal(start, np.diag(_FIRST_SCALE * units), 0.0)
        loosened = partial(_loosened, target, start, _TETHER * units)
        likeliest = at_peak(partial(loosened, range(size)), first)
        if likeliest is None:
            sides = [first]
        elif _distinct([likeliest], seen):
            seen.append(likeliest)
            tails, sides = target.tail_shares(likeliest.centre), [likeliest]
            objecting = [at for at in tails.argsort()[:_MOST_LOOSENED] if tails[at] < _TAIL]
            if objecting:
                sides.append(_at_the_priors(target, first))
            if size > 1:
                sides += filter(None, (at_peak(partial(loosened, [at]), first) for at in objecting))
        else:
            continue
        for side in sides:
            if drawn is None or not _is_near(drawn, side, _AMONG):
                yield from filter(None, [at_peak(target.log_density, side)])


def _at_the_priors(target: Target, start: Normal) -> Normal:
    """The start, moved to the middle of each prior and on no wider a scale than that."""
    centre, root = start.centre.copy(), start.root.copy()
    for at, prior in enumerate(target.priors):
        low, middle, high = prior.point(prior.quantile([0.25, 0.5, 0.75]))
        if low < high and np.isfinite(middle):
            centre[at], root[at, at] = middle, min(root[at, at], high - low)
    return Normal(centre, root, 0.0)


def _loosened(
    target: Target, centre: Array, reach: Array, freed: range | list[int], points: Array
) -> Array:
    """The log density with a wide normal in place of some priors, so that a ridge has a peak."""
    total = target.log_likelihood(points)[0]
    for at, (prior, column) in enumerate(zip(target.priors, points.T, strict=True)):
        wide = -(((column - centre[at]) / reach[at]) ** 2) / 2
        total = total + (wide if at in freed else prior.log_density(column))
    return total


def _is_near(one: Normal, other: Normal, deviations: float) -> bool:
    return max(one.distance(other.centre), other.distance(one.centre)) < deviations


def _distinct(peaks: list[Normal], known: list[Normal]) -> list[Normal]:
    new = list[Normal]()
    for peak in peaks:
        if not any(_is_near(peak, other, _SAME) for other in [*known, *new]):
            new.append(peak)
    return new
