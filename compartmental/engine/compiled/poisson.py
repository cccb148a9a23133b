"""Poisson numbers in machine code, with a mean of its own in each lane."""

from __future__ import annotations

import math
from collections.abc import Callable

from compartmental.engine.compiled.elementary import exp
from compartmental.engine.compiled.emitter import Mask, Real, Variable, polynomial
from compartmental.engine.compiled.randomness import log

Uniform = Callable[[Mask], Real]
"""The next number from the stream of each of these lanes."""
_LARGEST_INVERTED, _MOST_TERMS = 16.0, 80


def poisson(mean: Real, uniform: Uniform) -> Real:
    """0 where the mean is not a positive, finite number."""
    code = mean.code
    drawn = Variable(code.real(0))
    with code.when(small := (mean > 0) & (mean < _LARGEST_INVERTED)):
        drawn.value = small.select(_by_inversion(small.select(mean, 0), uniform(small)), 0)
    with code.when(large := (mean >= _LARGEST_INVERTED) & (mean < math.inf)):
        found = _by_rejection(large.select(mean, _LARGEST_INVERTED), large, uniform)
        drawn.value = large.select(found, drawn.value)
    return drawn.value


def _by_inversion(mean: Real, mark: Real) -> Real:
    code = mean.code
    chance, count, n = Variable(exp(-mean)), Variable(code.real(0)), Variable(code.count(1))
    left, reciprocals = (
        Variable(mark - chance.value),
        code.table([0.0, *(1 / k for k in range(1, _MOST_TERMS))]),
    )
    with code.loop(lambda: (left.value >= 0).any() & (n.value < _MOST_TERMS)):
        count.value += (left.value >= 0).select(1, 0)
        chance.value *= mean * reciprocals.one(n.value)
        left.value -= chance.value
        n.value += 1
    return count.value


def _by_rejection(mean: Real, wanted: Mask, uniform: Uniform) -> Real:
    """Hörmann's PTRS, Insurance Math. Econom. 12, 39 (1993)."""
    code = mean.code
    b = 0.931 + 2.53 * code.intrinsic("sqrt", mean)
    a, sure = -0.059 + 0.02483 * b, 0.9277 - 3.6224 / (b - 2)
    drawn = Variable(wanted.select(-1, 0))
    with code.loop(lambda: drawn.value < 0):
        pending = drawn.value < 0
        u, v = uniform(pending) - 0.5, 1 - uniform(pending)
        edge = (0.5 - abs(u)).at_least(1e-17)
        k = code.intrinsic("floor", (2 * a / edge + b) * u + mean + 0.43)
        drawn.value = (pending & (edge >= 0.07) & (v <= sure)).select(k, drawn.value)
        with code.when(unsure := (drawn.value < 0) & (k >= 0)):
            height = v * (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
            drawn.value = (unsure & _is_below_chance(height, k, mean)).select(k, drawn.value)
    return drawn.value


def _is_below_chance(height: Real, count: Real, mean: Real) -> Mask:
    """By Stirling's series, in a form in which nothing large cancels."""
    k = count.at_least(1)
    s, per_k = (mean - k) / (mean + k), 1 / k
    near = 2 * k * s * polynomial([0, *(1 / (2 * n + 1) for n in range(1, 8))], s * s)
    exponent = (abs(s) < 0.1).select(near - s * (mean - k), k * log(mean * per_k) + k - mean)
    exponent -= per_k * polynomial([1 / 12, -1 / 360, 1 / 1260], per_k * per_k)
    is_zero = count < 1
    squared = height * height * is_zero.select(1, math.tau * k)
    return 0.5 * log(squared) <= is_zero.select(-mean, exponent)
