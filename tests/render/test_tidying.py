"""`tidied` writes an expression as a person would, and keeps its value."""

import random

import pytest

import compartmental as cm
from compartmental.blocks.expressions import ONE, ZERO, Constant, Operation
from compartmental.blocks.marks import Factor, Flux, Within
from compartmental.blocks.quantities import present_value
from compartmental.render.tidying import tidied

a, b, c = cm.parameters(a=0.7, b=1.9, c=3.1)
N = cm.Observable("N", a + b)


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (c * a / c, "a"),
        (3 * a / 3, "a"),
        (2 * b * 3 * a, "6*b*a"),
        (4 * a / 6, "2*a/3"),
        (0.6 * a / 3, "0.2*a"),
        (a / 0.3, "a/0.3"),
        (a / 0.1, "10*a"),
        (a / ONE, "a"),
        (Operation("mul", (ONE, a)) + 0 * b, "a"),
        (a / b / (c / N), "a*N/(b*c)"),
        (a * N**-1, "a/N"),
        (a**3 / a, "a^2"),
        ((a + b) * c / (a + b), "c"),
        (N / (a + b), "N/(a + b)"),
        (-a * -b, "a*b"),
        (c + a * -b, "c - a*b"),
        (1 - Factor(None, Constant(0.25)), "0.75"),
        (Factor(None, 2 * b) * Flux("f", a / b), "2*a"),
        (cm.where(a * b / b > 1, cm.exp(2 * c / 2), 0), "where(a > 1, exp(c), 0)"),
        (a / ZERO, "a/0"),
    ],
)
def test_it_reads_as_a_person_writes(written, expected):
    assert str(tidied(written)) == expected


def test_a_choice_between_strata_is_kept():
    pins = ((("age", "old"),),)
    assert tidied(Within(pins, 2 * a / 2, ONE)) == Within(pins, a, ONE)


def random_expression(draw, depth):
    if not depth:
        return draw.choice([a, b, c, a, b, *map(Constant, (1.0, 2.0, 3.0, 0.3, -1.5))])
    x, y = (random_expression(draw, draw.randrange(depth)) for _ in "xy")
    return draw.choice(
        [
            Operation("mul", (x, y)),
            Operation("add", (x, ZERO, y * y, Constant(0.123))),
            Operation("ratio", (x, y)),
            x / y,
            x * y / x,
            -x,
            x ** draw.choice([-2, -1, 0, 1, 2]),
            abs(x) ** 0.5 / abs(x),
            Factor(None, x) + 0 * y,
            cm.where(x > 0.456, x, y),
        ]
    )


def test_it_keeps_the_value_of_random_expressions_and_leaves_nothing_to_tidy():
    for seed in range(400):
        written = random_expression(random.Random(seed), 5)
        tidy = tidied(written)
        assert present_value(tidy) == pytest.approx(present_value(written), rel=1e-11), seed
        assert str(tidied(tidy)) == str(tidy), seed
