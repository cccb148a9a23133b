"""A search that needs no slopes, for measures that jump: SciPy's differential evolution."""

from __future__ import annotations

import numpy as np
from scipy.optimize import differential_evolution

from compartmental.analysis.optimising.descent import Found, Problem, rank
from compartmental.equations.evaluation import Array
from compartmental.errors import CompartmentalError, held_warnings

_AGREEMENT = 1e-4


def evolved(problem: Problem, population: Array, generations: int, seed: int) -> list[Found]:
    """The best of each generation, as the screening measures them. The first point is the best."""
    origin, found = problem.judge(population[0]).value, list[Found]()

    def energies(columns: Array) -> Array:
        excess, values = problem.judge_all(problem.measurer.screened(columns.T))
        at = np.lexsort((values, excess))[0]
        found.append(Found(float(excess[at]), float(values[at]), columns[:, at].copy()))
        # Any point within the limits comes before any that is not.
        gains = np.arctan((values - origin) / problem.size(origin))
        return np.where(excess > 0, 2 + np.arctan(excess), gains)

    differential_evolution(
        energies,
        [(0, 1)] * population.shape[1],
        init=population,
        maxiter=generations,
        tol=0,
        atol=1e-7,
        rng=seed,
        polish=False,
        updating="deferred",
        vectorized=True,
    )
    return found


def best_that_holds(problem: Problem, candidates: list[Found]) -> Found:
    """The best may lie so near a jump that a run with another error falls on the wrong side."""
    measurer, ranked = problem.measurer, sorted(candidates, key=rank)
    for each in ranked:
        try:
            with held_warnings():
                rows = measurer.ordinary(measurer.choices.model_at(each.point))
        except CompartmentalError:
            continue
        usual, fine = problem.judge(each.point, rows), problem.judge(each.point)
        most = each.value + _AGREEMENT * problem.size(each.value)
        if all(x.value <= most and x.excess <= each.excess + _AGREEMENT for x in (usual, fine)):
            return fine
    return min((problem.judge(each.point) for each in ranked), key=rank)
