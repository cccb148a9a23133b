import math

import numpy as np
import pytest
import sympy
from scipy.integrate import quad
from support import model_of

import compartmental as cm
from compartmental.blocks.function_table import FUNCTIONS

NAMES = [*FUNCTIONS, "log10", "log2", "ceil"]
X, Y = cm.Compartment("X", 0.2), cm.Compartment("Y", signed=True)
k = cm.Parameter("k", 0.5)


def area_under(name):
    """X rises from 0.2 at rate k, and Y gathers the function of it."""
    return model_of(cm.Inflow(X, k), cm.Flow({}, {Y: 1}, getattr(cm, name)(X)))


@pytest.mark.parametrize("name", NAMES)
def test_each_function_has_its_value_and_slope_on_every_back_end(name, tmp_path):
    model, plain = area_under(name), getattr(math, name)
    area = quad(plain, 0.2, 0.7)[0] / 0.5
    for engine in ("scipy", "compiled"):
        assert model.simulate(1, engine=engine)["Y"][-1] == pytest.approx(area, rel=1e-6)
    assert model.sweep({"k": [0.5] * 9}, cm.Final("Y"), until=1).values == pytest.approx(area)
    slope = (plain(0.2 + 1e-6) - plain(0.2 - 1e-6)) / 2e-6
    assert model.jacobian_at()[1, 0] == pytest.approx(slope)
    assert float(model.equations()["Y"].subs(sympy.Symbol("X"), 0.2)) == pytest.approx(plain(0.2))
    if name == "erf":
        with pytest.raises(cm.ModelError, match="SBML has no erf"):
            model.to_sbml(tmp_path / "m.xml")
    else:
        stored = cm.read_sbml(model.to_sbml(tmp_path / "m.xml"))
        assert stored.derivatives_at()[1] == pytest.approx(plain(0.2))


@pytest.mark.parametrize("name", FUNCTIONS)
def test_what_the_table_says_of_a_functions_shape_is_true(name):
    row = FUNCTIONS[name]
    ends = (-1, 1) if name in ("asin", "acos") else (max(row.least + 1e-9, -20), 20)
    values = np.array([getattr(math, name)(x) for x in np.linspace(*ends, 999)])
    assert row.range[0] <= values.min() <= values.max() <= row.range[1]
    assert not row.rises or (np.diff(values) >= 0).all()
