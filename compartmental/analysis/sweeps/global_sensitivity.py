"""Global sensitivity over the parameters' typical ranges."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from compartmental.analysis.sweeps.indices import Sensitivity
from compartmental.blocks.expressions import as_count, as_seed
from compartmental.blocks.marks import names_in
from compartmental.blocks.quantities import Parameter, as_interval
from compartmental.core import AnyModel, Core, calendar_of, system_of
from compartmental.distributions import lacks_its_numbers, with_classic_methods
from compartmental.equations.evaluation import Array
from compartmental.errors import (
    ModelError,
    ModelWarning,
    RunWarning,
    SolverError,
    require,
    unknown_name,
    warn,
)
from compartmental.measures import Measure, as_measure

_MOST_CUT_OFF = 0.01
Evaluate = Callable[[Array], Array]
Indices = dict[str, tuple[Array, Array, Array]]
"""For each kind of index: its values, and the low and high ends of their 95% intervals."""


def sensitivity(
    model: AnyModel,
    measure: Measure,
    method: str,
    samples: object,
    seed: int | None,
    parameters: Any,
    options: dict[str, Any],
) -> Sensitivity:
    import pandas as pd

    measure = as_measure(measure)
    if method not in _METHODS:
        raise ModelError(unknown_name("method", method, _METHODS))
    ranges = _ranges(model, parameters)
    runs = []

    def evaluate(unit_points: Array) -> Array:
        if method == "morris":
            unit_points = np.column_stack(list(map(_off_the_ends, ranges.values(), unit_points.T)))
        columns = zip(ranges.items(), unit_points.T, strict=True)
        table = pd.DataFrame({name: each.at(shares) for (name, each), shares in columns})
        runs.append(result := model.sweep(table, measure, **options))
        if result.failures:
            (row,), reason = next(iter(result.failures.items()))
            count = f"{len(result.failures)} of {len(table)} runs failed"
            if method != "prcc" or 2 * len(result.failures) > len(table):
                where = ", ".join(
                    f"{name} = {value:.6g}" for name, value in table.iloc[row].items()
                )
                raise SolverError(f"{count}, which would bias the indices. At {where}: {reason}")
            warn(f"{count}, and are left out. The first: {reason}", RunWarning)
        if np.nanmin(result.values) == np.nanmax(result.values):
            raise ModelError(
                f"The {measure.label} is the same at every sample, so nothing drives it."
            )
        return np.asarray(result.values)

    seed = as_seed(seed)
    indices = _METHODS[method](evaluate, len(ranges), as_count(samples, "samples", least=4), seed)
    columns = {
        f"{kind}{suffix}": column
        for kind, triple in indices.items()
        for suffix, column in zip(("", "_low", "_high"), triple, strict=True)
    }
    table = pd.DataFrame(columns, pd.Index(list(ranges), name="parameter"))
    return Sensitivity(method, table, runs[0], measure.label)


class _Spread(NamedTuple):
    """How one value is drawn: evenly between two ends, or from a distribution cut off at them."""

    low: float
    high: float
    distribution: Any = None

    def at(self, shares: Array) -> Array:
        """Its quantiles."""
        low, high, distribution = self
        if distribution is None:
            return np.asarray((low + shares * (high - low)).clip(low, high))
        first, last = self.shares
        inside = (first + shares * (last - first)).clip(first + 1e-15, last - 1e-15)
        return np.asarray(distribution.ppf(inside).clip(low, high), dtype=float)

    @property
    def shares(self) -> tuple[float, float]:
        """Of the distribution, below the low end and up to the high one."""
        first, last = self.distribution.cdf([np.nextafter(self.low, -np.inf), self.high])
        return float(first), float(last)


def _off_the_ends(spread: _Spread, shares: Array) -> Array:
    """Morris's four levels include 0 and 1. A distribution takes the middle of each quarter."""
    return shares if spread.distribution is None else 0.125 + 0.75 * shares


def _spread(model: Core, name: str, given: Any) -> _Spread:
    if not hasattr(distribution := with_classic_methods(given), "ppf"):
        return _Spread(*as_interval(calendar_of(model).times(given), f"The range of {name!r}"))
    if lacks_its_numbers(given):
        raise ModelError(
            f"The distribution of {name!r} needs its parameters, as in scipy.stats.norm(0.3, 0.05)."
        )
    if np.ndim(median := distribution.ppf(0.5)) or not np.isfinite(median):
        raise ModelError(f"The distribution of {name!r} must be of one number, and be valid.")
    ends = [
        (block.bounds or (-np.inf, np.inf))
        if isinstance(block, Parameter)
        else (-np.inf if getattr(block, "signed", False) else 0.0, np.inf)
        for block in system_of(model).blueprint.settable(name)
    ]
    spread = _Spread(max(low for low, _ in ends), min(high for _, high in ends), distribution)
    first, last = spread.shares
    bounds = f"its bounds, {spread.low:g} to {spread.high:g}"
    if last - first < 1e-9:
        raise ModelError(f"The distribution of {name!r} lies outside {bounds}.")
    if last - first < 1 - _MOST_CUT_OFF:
        warn(
            f"{1 - last + first:.0%} of the distribution of {name!r} lies outside {bounds}, and is "
            "left out. Choose one that keeps within them, such as scipy.stats.truncnorm.",
            ModelWarning,
        )
    return spread


def _ranges(model: Core, chosen: Any) -> dict[str, _Spread]:
    blueprint = system_of(model).blueprint
    if isinstance(chosen, Mapping):
        ranges = {names_in(key)[0]: pair for key, pair in chosen.items()}
    elif chosen is None:
        ranges = {
            n: p.typical
            for n, p in blueprint.parameters.items()
            if p.typical and p.typical[0] < p.typical[1]
        }
    else:
        ranges = {
            name: blueprint.select(name, "parameter", Parameter)[0].typical
            for name in names_in(chosen)
        }
    if not ranges or None in ranges.values():
        lacking = next(
            (repr(name) for name, pair in ranges.items() if pair is None), "any parameter"
        )
        raise ModelError(
            f"There is no typical range for {lacking}. Give one with Parameter(..., typical=(low, "
            "high)), or pass parameters={name: (low, high)}."
        )
    return {name: _spread(model, name, given) for name, given in ranges.items()}


def _problem(size: int) -> dict[str, Any]:
    return {"num_vars": size, "names": [f"x{at}" for at in range(size)], "bounds": [[0, 1]] * size}


def _with_interval(found: Any, key: str) -> tuple[Array, Array, Array]:
    value, reach = np.asarray(found[key]), np.asarray(found[f"{key}_conf"])
    return value, value - reach, value + reach


def _sobol(evaluate: Evaluate, size: int, samples: int, seed: int | None) -> Indices:
    sample, analyse = (
        require(f"SALib.{part}.sobol", "sensitivity") for part in ("sample", "analyze")
    )
    power_of_two = 1 << (samples - 1).bit_length()  # only those keep a Sobol sequence balanced
    points = sample.sample(_problem(size), power_of_two, calc_second_order=False, seed=seed)
    # SALib takes a seed of 0 for no seed.
    resampling = None if seed is None else seed + 1
    found = analyse.analyze(
        _problem(size), evaluate(points), calc_second_order=False, seed=resampling
    )
    return {"first_order": _with_interval(found, "S1"), "total": _with_interval(found, "ST")}


def _morris(evaluate: Evaluate, size: int, samples: int, seed: int | None) -> Indices:
    sample, analyse = (
        require(f"SALib.{part}.morris", "sensitivity") for part in ("sample", "analyze")
    )
    shifted = None if seed is None else seed + 1
    points = sample.sample(_problem(size), samples, seed=shifted)
    found = analyse.analyze(_problem(size), points, evaluate(points), seed=shifted)
    mean, spread = np.asarray(found["mu"]), np.asarray(found["sigma"])
    of_mean, of_spread = (1.96 * spread / np.sqrt(n) for n in (samples, 2 * (samples - 1)))
    return {
        "mu_star": _with_interval(found, "mu_star"),
        "mu": (mean, mean - of_mean, mean + of_mean),
        "sigma": (spread, spread - of_spread, spread + of_spread),
    }


def _prcc(evaluate: Evaluate, size: int, samples: int, seed: int | None) -> Indices:
    """Partial rank correlations on a Latin hypercube, with Fisher's intervals."""
    from scipy.stats import qmc, rankdata

    if samples < 2 * size + 8:
        raise ModelError(f"PRCC of {size} parameters needs at least {2 * size + 8} samples.")
    points = qmc.LatinHypercube(size, rng=seed).random(samples)
    outcomes = evaluate(points)
    ranks = rankdata(np.column_stack([points, outcomes])[np.isfinite(outcomes)], axis=0)
    ranks -= ranks.mean(axis=0)
    partial = np.zeros(size)
    for at in range(size):
        others, pair = np.delete(ranks, [at, size], axis=1), ranks[:, [at, size]]
        x, y = (pair - others @ np.linalg.lstsq(others, pair)[0]).T
        if y @ y > 1e-12 * (pair[:, 1] @ pair[:, 1]):  # or else the others explain it all
            partial[at] = x @ y / np.sqrt((x @ x) * (y @ y))
    centre, reach = (
        np.arctanh(partial.clip(-1 + 1e-15, 1 - 1e-15)),
        1.96 / np.sqrt(len(ranks) - size - 2),
    )
    return {"prcc": (partial, np.tanh(centre - reach), np.tanh(centre + reach))}


_METHODS = {"sobol": _sobol, "morris": _morris, "prcc": _prcc}
