import json

import hand_written
import numpy as np
import pytest
from support import HIGH_TRANSMISSION, PAPERS, error, reference, shared, states

import compartmental as cm


@pytest.mark.parametrize("case", range(8))
def test_trajectories_match_the_reference(case, engine):
    expected = json.loads(shared("papers/reference.json").read_text())[case]
    model = cm.load(expected["model"]).with_values(expected["values"])
    run = model.simulate(times=expected["times"], engine=engine)
    assert list(model.compartments) == list(expected["states"])
    values = np.array(list(expected["states"].values()))
    got = states(run, expected["states"])
    # The file writes whatever is below 1e-9 as 0.
    assert error(np.where((values == 0) & (np.abs(got) < 1e-9), 0, got), values) < 1e-6


@pytest.mark.parametrize(
    ("name", "values", "breaks"),
    [
        ("sporogony", {}, [10 - 1e-5, 10 + 1e-5]),
        ("transmission_blocking", {}, []),
        ("transmission_blocking", HIGH_TRANSMISSION | {"alpha_h": 0.05}, []),
    ],
)
def test_trajectories_match_hand_written_equations(name, values, breaks, engine):
    model = cm.load(name).with_values(values)
    run = model.simulate(engine=engine)
    expected = reference(*getattr(hand_written, name)(**values), run.t, breaks)
    assert error(states(run, model.compartments), expected) < 1e-6


@pytest.mark.parametrize(
    ("xi", "peaks", "area", "printed_area"),
    [
        (0, [17.4099, 4.11944, 3.16271, 600.421], 8286.15, 14663.38),
        (0.8, [2.10259, 0.49888, 0.383026, 72.7150], 1003.51, 1775.83),
    ],
)
def test_sporogony_peaks_and_areas(xi, peaks, area, printed_area, engine):
    run = cm.load("sporogony").with_values(xi=xi).simulate(points=50, engine=engine)
    assert [run.peak(name).value for name in "ZTOS"] == pytest.approx(peaks, rel=1e-5)
    assert run.peak("S").time == pytest.approx(16.904, abs=5e-4)
    assert run.integral("S") == pytest.approx(area, abs=0.005)
    assert run["S"].sum() == pytest.approx(printed_area, abs=0.01)


@pytest.mark.parametrize("epsilon", [0, 1e-12, 1e-4])
def test_sporogony_runs_with_any_width_of_switch(epsilon, engine):
    run = cm.load("sporogony").with_values(epsilon=epsilon).simulate(engine=engine)
    assert run.peak("S").value == pytest.approx(72.715, abs=5e-4)


def test_midgut_settles_at_its_equilibrium(engine):
    model = cm.load("midgut")
    final = states(model.simulate(60, engine=engine), model.compartments)[:, -1]
    expected = [0.745655, 2.184818, 3.546255, 8.933351, 9.871067, 6.447167, 8.271687]
    assert final == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("alpha", "endemic"), [(1, 563.469), (0.5, 491.494), (0, 407.665)])
def test_gonotrophic_settles_at_its_endemic_level(alpha, endemic, engine):
    run = cm.load("gonotrophic").with_values(alpha=alpha).simulate(3000, engine=engine)
    assert run["Ih"][-1] == pytest.approx(endemic, abs=5e-4)


@pytest.mark.parametrize(("cycles", "offspring"), [(3, 10.098671), (4, 10.407681), (8, 10.767732)])
def test_gonotrophic_has_any_number_of_cycles(cycles, offspring):
    model = cm.load("gonotrophic", cycles=cycles)
    assert len(model.compartments) == 4 + sum(3 * k + 1 for k in range(1, cycles + 1))
    assert model.check().ok
    aquatic = model.with_initial(Sh=1000, Ih=0).simulate(2000)["A"][-1]
    assert aquatic == pytest.approx((offspring - 1) * 0.3 / 2e-5, rel=1e-6)


def test_gonotrophic_rates_follow_the_shared_ones_until_set():
    values = cm.load("gonotrophic").with_values(mu_Iw3_1=0.5, mu_w=0.2, a=2, theta=0.1).values
    assert [values[n] for n in ("mu_Iw3_1", "mu_Sw1", "a2", "theta_Iu3_2")] == [0.5, 0.2, 2, 0.1]


@pytest.mark.parametrize("name", PAPERS)
def test_each_paper_is_documented(name):
    model = cm.load(name)
    assert all([model.source, model.description, model.notes, model.horizon])
    for block in (*model.parameters.values(), *model.compartments.values()):
        assert block.description
        assert block.unit
    assert any(parameter.typical for parameter in model.parameters.values())
