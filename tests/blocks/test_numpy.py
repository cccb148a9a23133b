"""Formulae that are written with NumPy, as in a hand-written right-hand side."""

import operator

import numpy as np
import pytest
from scipy import special

import compartmental as cm

NAMES = "exp log log2 log10 sqrt sin cos tan arcsin arccos arctan sinh cosh tanh floor ceil"
MORE = "abs negative square expm1 log1p"
x = cm.Parameter("x", 0.3)


def value_of(expression):
    model = cm.Model("m", [cm.Inflow(cm.Compartment("X", signed=True), expression)])
    return model.derivatives_at()[0]


@pytest.mark.parametrize("f", [*(getattr(np, n) for n in f"{NAMES} {MORE}".split()), special.erf])
def test_a_function_of_an_expression_has_numpys_value(f):
    assert value_of(f(x)) == pytest.approx(f(0.3), rel=1e-14)


@pytest.mark.parametrize("number", [np.float64(2), np.int64(2), np.array(2.0)])
def test_numpy_numbers_on_either_side(number):
    arithmetic = operator.add, operator.sub, operator.mul, operator.truediv, operator.pow
    for f in (*arithmetic, np.power, np.subtract, np.divide, np.minimum, np.maximum):
        assert value_of(f(number, x)) == pytest.approx(f(2.0, 0.3), rel=1e-14)
    for f in np.power, np.subtract, np.divide, np.mod, np.minimum, np.maximum:
        assert value_of(f(x, number)) == pytest.approx(f(0.3, 2.0), rel=1e-14)
    for f in operator.lt, operator.le, operator.gt, operator.ge:
        assert value_of(cm.where(f(number, x), 1, 0)) == f(2.0, 0.3)
    assert number != x
    assert x not in [number]


def test_an_array_on_the_left_gives_an_array_of_expressions():
    assert [value_of(cell) for cell in np.array([1.0, 2.0]) - x] == [0.7, 1.7]


def test_what_has_no_symbolic_form_says_what_to_write():
    with pytest.raises(cm.ModelError, match="NumPy's sign cannot take it. Write the formula"):
        np.sign(x)
    numbers = np.ones(2)
    with pytest.raises(cm.ModelError, match="in place"):
        numbers *= x
