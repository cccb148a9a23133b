"""Events in a model whose strata are known only by the names of its compartments."""

import pytest

import compartmental as cm


def test_an_event_on_a_whole_compartment_acts_in_each_stratum():
    young, old = cm.Compartment("S[young]", 60), cm.Compartment("S[old]", 40)
    model = cm.Model("by hand", [cm.Outflow(young, 0.0), cm.Outflow(old, 0.0)])
    run = (model + cm.Event("cull", at=1, set={model["S"]: model["S"] / 2})).simulate(2)
    assert [run["S[young]"][-1], run["S[old]"][-1]] == pytest.approx([30, 20])
