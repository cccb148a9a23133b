"""A sweep builds a table once, and again only when its entries change."""

import numpy as np
import pytest

import compartmental as cm
from compartmental.equations import lookups


def test_a_table_is_built_as_often_however_many_rows_it_has(monkeypatch):
    built, reader = [], lookups._reader
    monkeypatch.setattr(lookups, "_reader", lambda entries: built.append(1) or reader(entries))
    counts = []
    for rows in (11, 101):
        times, values = np.linspace(0, 10, rows), np.random.default_rng(0).uniform(0, 0.2, rows)
        rate = cm.Parameter("k", 1) * cm.Interpolated("table", times, values)
        model = cm.Model("m", [cm.Outflow(cm.Compartment("A", 1), rate)])
        found = model.sweep({"k": [1, 2]}, cm.Final("A"), until=10)
        area = np.diff(times) @ (values[1:] + values[:-1]) / 2
        assert found.values == pytest.approx(np.exp([-area, -2 * area]), rel=1e-5)
        counts.append(len(built))
        built.clear()
    assert 0 < counts[0] == counts[1]


def test_a_swept_entry_of_a_table_follows_an_event():
    k = cm.Parameter("k", 1)
    rate = cm.Piecewise("table", [1, 3], [0.1, k, 0.2])
    halving = cm.Event("halve", at=2, set={k: k / 2})
    model = cm.Model("m", [cm.Outflow(cm.Compartment("A", 1), rate), halving])
    for swept in (np.array([1.0, 2.0]), np.array([0.5, 0.2, 0.1])):
        found = model.sweep({"k": swept}, cm.Final("A"), until=4)
        assert found.values == pytest.approx(np.exp(-0.3 - 1.5 * swept), rel=1e-5)
