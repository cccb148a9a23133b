"""Seeded models whose equilibria and bifurcations have closed forms, and ways to disguise them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial

import compartmental as cm

z = Polynomial([0, 1])


class Case(NamedTuple):
    initial: dict
    rates: Callable
    """From the parameter and the levels, to `({compartment: change}, flux)` for each flow."""
    value: float
    equilibria: list
    """At that value, the first compartment's level and whether it is stable, in order."""
    between: tuple
    points: list
    signed: bool = False


def spread(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def positive_roots(polynomial):
    roots = [root.real for root in polynomial.roots() if root.real > 0 and root.imag == 0]
    return sorted(x - polynomial(x) / polynomial.deriv()(x) for x in roots)


def budworm(random):
    q = spread(random, 5.3, 3000)
    folds = sorted(2 * x**3 / (1 + x**2) ** 2 for x in positive_roots(2 * z**3 - q * z**2 + q))
    r = random.uniform(*folds)
    levels = [0, *positive_roots(r * (1 - z / q) * (1 + z**2) - z)]
    return Case(
        {"x": 1},
        lambda p, x: [({"x": 1}, p * x * (1 - x / q)), ({"x": -1}, x**2 / (1 + x**2))],
        r,
        list(zip(levels, [False, True, False, True], strict=True)),
        (folds[0] * random.uniform(0.1, 0.9), random.uniform(0.8, 3)),
        [("fold", fold) for fold in folds],
    )


def rosenzweig_macarthur(random):
    r, m = spread(random, 0.1, 10), random.uniform(0.05, 0.4)
    prey = m / (0.5 - m)
    hopf = 1 + 2 * prey
    K = prey + (hopf - prey) * random.uniform(0.1, 2)
    return Case(
        {"x": 1, "y": 0.5},
        lambda p, x, y: [
            ({"x": 1}, r * x * (1 - x / p)),
            ({"x": -1, "y": 0.5}, x * y / (1 + x)),
            ({"y": -1}, m * y),
        ],
        K,
        [(0, False), (prey, hopf > K), (K, False)],
        (prey / 3, hopf * spread(random, 1.2, 20)),
        [("transcritical", prey), ("hopf", hopf)],
    )


def svis(random):
    """Kribs-Zaleta and Velasco-Hernandez, with the saddle anywhere down to 1e-8 of everyone."""
    phi, theta = spread(random, 0.05, 0.5), spread(random, 1e-5, 1e-3)
    sigma, mu = spread(random, 0.01, 0.1), spread(random, 1e-5, 1e-3)
    out, a, c = 1 + mu, mu + theta + sigma * phi, mu + theta + phi
    onset = out * c / a
    # In the force of infection f, an endemic state has b = f + out (sigma f + c) / (sigma f + a).
    fold = (2 * np.sqrt(out * sigma * (c - a)) - a) / sigma + out
    b = onset - (onset - fold) * spread(random, 1e-5, 0.9)
    saddle, endemic = positive_roots((b - z) * (sigma * z + a) - out * (sigma * z + c))
    return Case(
        {"I": 0.01, "S": 0.99, "V": 0},
        lambda p, I, S, V: [
            ({"S": 1}, mu),
            *[({name: -1}, mu * x) for name, x in zip("ISV", (I, S, V), strict=True)],
            ({"S": -1, "V": 1}, phi * S - theta * V),
            ({"S": -1, "I": 1}, p * I * S),
            ({"V": -1, "I": 1}, sigma * p * I * V),
            ({"I": -1, "S": 1}, I),
        ],
        b,
        [(0, True), (saddle / b, False), (endemic / b, True)],
        (0, onset * spread(random, 1.2, 20)),
        [("fold", fold), ("transcritical", onset)],
    )


def saturated_treatment(random):
    """SIS with treatment c I / (1 + I / h), whose fold lies close to zero when h is small."""
    c, h = spread(random, 0.5, 5), spread(random, 1e-9, 1e-2)
    needed, given = (h + z) + c * h, (1 - z) * (h + z)
    [turn] = positive_roots(z**2 + 2 * h * (1 + c) * z + h * (h + c * h - c))
    fold = needed(turn) / given(turn)
    b = random.uniform(fold, 1 + c)
    levels = [0, *positive_roots(b * given - needed)]
    return Case(
        {"I": 0.01, "S": 0.99},
        lambda p, I, S: [
            ({"S": -1, "I": 1}, p * S * I),
            ({"I": -1, "S": 1}, I + c * I / (1 + I / h)),
        ],
        b,
        list(zip(levels, [True, False, True], strict=True)),
        (0.5, 2 * (1 + c)),
        [("fold", fold), ("transcritical", 1 + c)],
    )


def allee(random):
    a = spread(random, 1e-12, 0.5)
    fold = (1 - a) ** 2 / 4
    return Case(
        {"x": 0.7},
        lambda p, x: [({"x": 1}, x * (x - a) * (1 - x)), ({"x": -1}, p * x)],
        0,
        [(0, True), (a, False), (1, True)],
        (0, 1),
        [("fold", fold)],
    )


def sirs(random):
    gamma, waning = spread(random, 0.01, 1), spread(random, 1e-6, 1)
    r0 = 1 + spread(random, 1e-6, 20)
    return Case(
        {"I": 0.01, "S": 0.99, "R": 0},
        lambda p, I, S, R: [
            ({"S": -1, "I": 1}, p * S * I / (S + I + R)),
            ({"I": -1, "R": 1}, gamma * I),
            ({"R": -1, "S": 1}, waning * R),
        ],
        r0 * gamma,
        [(0, False), ((1 - 1 / r0) / (1 + gamma / waning), True)],
        (0, gamma * spread(random, 2, 1000)),
        [("transcritical", gamma)],
    )


def ross_macdonald(random):
    a, r, mu = spread(random, 0.05, 0.5), spread(random, 1e-3, 0.1), spread(random, 0.05, 0.5)
    onset, r0 = r * mu / a**2, 1 + spread(random, 1e-4, 100)
    return Case(
        {"I": 0.01, "y": 0},
        lambda p, I, y: [
            ({"I": 1}, p * a * y * (1 - I) - r * I),
            ({"y": 1}, a * I * (1 - y) - mu * y),
        ],
        r0 * onset,
        [(0, False), ((r0 - 1) / (r0 + a / mu), True)],
        (onset / 10, onset * spread(random, 2, 100)),
        [("transcritical", onset)],
    )


def brusselator(random):
    a = spread(random, 0.1, 10)
    hopf = 1 + a * a
    b = hopf * random.uniform(0.5, 1.5)
    return Case(
        {"x": 1, "y": 1},
        lambda p, x, y: [({"x": 1}, a - x), ({"x": -1, "y": 1}, p * x - x * x * y)],
        b,
        [(a, b < hopf)],
        (0.1, hopf * spread(random, 1.2, 10)),
        [("hopf", hopf)],
    )


def selkov(random):
    """Two Hopf points, which close up as a nears 1/8."""
    a = 0.125 - spread(random, 1e-5, 0.1)
    hopf = [np.sqrt((1 - 2 * a + sign * np.sqrt(1 - 8 * a)) / 2) for sign in (-1, 1)]
    return Case(
        {"x": 1, "y": 1},
        lambda p, x, y: [({"y": 1}, p), ({"y": -1, "x": 1}, (a + x * x) * y), ({"x": -1}, x)],
        1.5,
        [(1.5, True)],
        (0.05, random.uniform(1.1, 4)),
        [("hopf", value) for value in hopf],
    )


def toggle_switch(random):
    a = 2 + spread(random, 0.01, 100)
    [middle], (low, high) = positive_roots(z**3 + z - a), positive_roots(z**2 - a * z + 1)
    return Case(
        {"x": 1, "y": 2},
        lambda p, x, y: [({"x": 1}, p / (1 + y**2) - x), ({"y": 1}, p / (1 + x**2) - y)],
        a,
        [(low, True), (middle, False), (high, True)],
        (random.uniform(0.1, 1.9), spread(random, 2.1, 30)),
        [("pitchfork", 2)],
    )


def schloegl(random):
    low = spread(random, 1e-4, 0.9)
    cubic = (z - low) * (z - 1) * (z - 1 - spread(random, 0.1, 3))
    c0, c1, c2, _ = (float(c) for c in cubic.coef)
    folds = sorted(cubic(x) - c0 for x in positive_roots(cubic.deriv()))
    return Case(
        {"x": 0.5},
        lambda p, x: [({"x": 1}, p - c2 * x**2), ({"x": -1}, c1 * x + x**3)],
        -c0,
        list(zip(positive_roots(cubic), [True, False, True], strict=True)),
        (0, folds[1] * spread(random, 1.5, 20)),
        [("fold", fold) for fold in folds if fold > 0],
    )


def lorenz(random):
    sigma, b = random.uniform(8, 14), random.uniform(1, 3)
    hopf = sigma * (sigma + b + 3) / (sigma - b - 1)
    rho = random.uniform(2, 0.9 * hopf)
    arm = np.sqrt(b * (rho - 1))
    return Case(
        {"x": 1, "y": 1, "w": 1},
        lambda p, x, y, w: [
            ({"x": 1}, sigma * (y - x)),
            ({"y": 1}, x * (p - w) - y),
            ({"w": 1}, x * y - b * w),
        ],
        rho,
        [(-arm, True), (0, False), (arm, True)],
        (0.2, 1.3 * hopf),
        [("pitchfork", 1), ("hopf", hopf), ("hopf", hopf)],
        signed=True,
    )


def subcritical_pitchfork(random):
    a = spread(random, 0.3, 3)
    r = -a * a / 4 * random.uniform(0.1, 0.9)
    inner, outer = np.sqrt(positive_roots(r + a * z - z**2))
    return Case(
        {"x": 1},
        lambda p, x: [({"x": 1}, p * x + a * x**3 - x**5)],
        r,
        [(-outer, True), (-inner, False), (0, True), (inner, False), (outer, True)],
        (-a * a * random.uniform(0.3, 1), 1),
        [("fold", -a * a / 4), ("fold", -a * a / 4), ("pitchfork", 0)],
        signed=True,
    )


def inner_crossing(random):
    """Two branches that cross away from zero."""
    a, slope = random.uniform(2, 4), random.uniform(-0.3, 0.6)
    levels = sorted([a + slope, a + 1])
    return Case(
        {"x": 1},
        lambda p, x: [({"x": 1}, (a + slope * (p - 1) - x) * (x - a - p + 1))],
        2,
        list(zip(levels, [False, True], strict=True)),
        (random.uniform(0.1, 0.9), random.uniform(1.5, 3)),
        [("transcritical", 1)],
    )


FAMILIES = [
    budworm,
    rosenzweig_macarthur,
    svis,
    saturated_treatment,
    allee,
    sirs,
    ross_macdonald,
    brusselator,
    selkov,
    toggle_switch,
    schloegl,
    lorenz,
    subcritical_pitchfork,
    inner_crossing,
]


def build(case, random=None):
    """The model and its first compartment's unit.

    With `random`, each compartment and time have other units, and an unrelated compartment of any
    size and speed is added, with another that only follows the first.
    """

    def factor(decades):
        return 1.0 if random is None else 10.0 ** int(random.integers(-decades, decades + 1))

    units, speed = {name: factor(12) for name in case.initial}, factor(8)
    blocks = {
        name: cm.Compartment(name, level * units[name], infected=name == "I", signed=case.signed)
        for name, level in case.initial.items()
    }
    p = cm.Parameter("p", case.value, bounds=(-np.inf if case.signed else 0, np.inf))
    levels = [blocks[name] / units[name] for name in blocks]
    flows = [
        cm.Flow(
            {blocks[name]: -n * units[name] for name, n in changes.items() if n < 0},
            {blocks[name]: n * units[name] for name, n in changes.items() if n > 0},
            speed * flux,
            name=f"flow{at}",
        )
        for at, (changes, flux) in enumerate(case.rates(p, *levels))
    ]
    if random is not None:
        size, rate, lag = factor(18), speed * factor(12), speed * factor(12)
        other = cm.Compartment("other", size * random.choice([0, 0.3, 1]))
        follower = cm.Compartment("follower", signed=case.signed)
        flows += [cm.Inflow(other, size * rate), cm.Outflow(other, rate)]
        flows += [cm.Flow({}, {follower: 1}, lag * (factor(12) * levels[0] - follower))]
        flows += [cm.Outflow(follower, lag)]
    return cm.Model("family", flows), next(iter(units.values()))
