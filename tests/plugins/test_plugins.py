import json
import math
import os
import runpy
import subprocess
import sys

import numpy as np
import pytest
from support import HIGH_TRANSMISSION, ROOT, error, launched, reference, states

import compartmental as cm
import compartmental_plugins as plugins

TIMES = np.linspace(0, 100, 11)
ROSS = {"mosquitoes": ["Sv", "Iv"]}


def mosquitoes(intervention):
    run = cm.load("ross_macdonald").apply(intervention).simulate(times=TIMES)
    return run["Sv"] + run["Iv"]


def test_bed_nets_match_hand_written_equations():
    nets = plugins.BedNets(0.5, 0.8, 0.1, bites=["Sh->Ih", "Sv->Iv"], start=30, **ROSS)

    def rates(t, y):
        ih, sv, iv = y
        b, death = (0.3 * 0.6, 0.15) if t >= 30 else (0.3, 0.1)
        new = 0.5 * b * ih / 1000 * sv
        return [
            0.2 * b * iv * (1 - ih / 1000) - 0.02 * ih,
            200 - new - death * sv,
            new - death * iv,
        ]

    run = cm.load("ross_macdonald").apply(nets).simulate(times=TIMES)
    assert (
        error(states(run, ["Ih", "Sv", "Iv"]), reference(rates, [10, 2000, 0], TIMES, [30])) < 1e-6
    )


def test_spraying_wears_off_between_rounds():
    def rates(t, y):
        return [200 - (0.1 + (t >= 10) * 0.2 * math.exp(-0.05 * ((t - 10) % 40))) * y[0]]

    got = mosquitoes(plugins.IndoorSpraying(0.5, 0.4, decay=0.05, every=40, start=10, **ROSS))
    assert error(got, reference(rates, [2000], TIMES, [10, 50, 90])) < 1e-6


def test_larvicide_and_the_mosquitocidal_drug_follow_their_closed_forms():
    assert mosquitoes(plugins.Larvicide(0.5, 0.8)) == pytest.approx(
        1200 + 800 * np.exp(-0.1 * TIMES)
    )
    drug = plugins.MosquitocidalDrug(0.5, 1 / 3, **ROSS)
    assert mosquitoes(drug) == pytest.approx((4000 + 2000 * np.exp(-0.15 * TIMES)) / 3)


def test_larvicide_kills_an_aquatic_stage_as_it_emerges():
    model, larvicide = cm.load("gonotrophic"), plugins.Larvicide(0.5, emergence="A->Sv1")
    expected = model.with_values(xi_v=0.5 / 4).derivatives_at()
    assert model.apply(larvicide, larvicide).derivatives_at() == pytest.approx(expected)


def test_the_vaccinated_count_in_the_population_die_and_wane():
    model = cm.load("sir")
    model += [cm.Outflow(c, 0.01) for c in model.compartments.values()]

    def rates(t, y):
        s, i, _, v = y
        new, doses = 0.3 * s * i / sum(y), 0.04 * s * (t < 20)
        return (
            np.array([0.02 * v - new - doses, new - 0.1 * i, 0.1 * i, doses - 0.02 * v]) - 0.01 * y
        )

    run = model.apply(plugins.Vaccination(0.05, 0.8, 0.02, end=20)).simulate(times=TIMES)
    assert error(states(run, "SIRV"), reference(rates, [990, 10, 0, 0], TIMES, [20])) < 1e-6


def test_mass_treatment_cures_in_each_round_within_the_window():
    rounds = plugins.MassDrugAdministration(0.5, [10, 20, 30], 0.8, cures={"I": "S"}, end=25)
    run = cm.load("sir").with_values(beta=0, gamma=0).apply(rounds).simulate(times=[5, 15, 25, 35])
    assert run["I"] == pytest.approx([10, 6, 3.6, 3.6])
    assert run["S"] + run["I"] == pytest.approx([1000] * 4)


def test_antibodies_decay_from_their_start():
    free = cm.load("sporogony", antibodies=False).with_initial(GM=10, GF=10)
    model = free.apply(plugins.TransmissionBlockingAntibodies(0.5, 8, 2, start=1))
    slowed = [free.derivatives_at()[4] / model.derivatives_at(time=t)[4] for t in (0, 2)]
    assert slowed == pytest.approx([1, 1 + 4 * math.exp(-2)])


EACH = [
    plugins.BedNets(0.5, 0.8, 0.1, start=5),
    plugins.IndoorSpraying(0.5, 0.2, 0.01, 30),
    plugins.Larvicide(0.4),
    plugins.Vaccination(0.01, waning=0.01, susceptible="Sh"),
    plugins.MassDrugAdministration(0.6, [10, 40]),
    plugins.TransmissionBlockingTreatment(0.1, 0.9, 0.2, 0.1, 0.1, 0.05, 0.1),
    plugins.MosquitocidalDrug(0.2),
]


@pytest.mark.parametrize("intervention", EACH, ids=lambda each: type(each).__name__)
def test_each_applies_twice_and_before_or_after_strata(intervention):
    model = cm.load("seirs_sei").with_values(HIGH_TRANSMISSION).with_stages("Eh", 2)
    strata = cm.Strata(
        "age", ["a", "b"], values={"mu_h": [0.01, 0]}, moves={("a", "b"): 0.01}, only="humans"
    )
    before = model.apply(intervention, intervention).stratify(strata)
    after = model.stratify(strata).apply(intervention, intervention)
    assert after.check().ok
    got, expected = (states(m.simulate(times=TIMES), before.compartments) for m in (after, before))
    assert error(got, expected) < 1e-6
    assert (
        error(
            after.simulate(100)["Ih"],
            model.stratify(strata).apply(intervention).simulate(100)["Ih"],
        )
        > 1e-5
    )


def test_bad_settings_and_unsuitable_models_are_refused():
    with pytest.raises(cm.ModelError, match="coverage of BedNets.*1.5"):
        cm.load_intervention("bed_nets", 1.5)
    with pytest.raises(cm.ModelError, match="'Sh->Eh'"):
        cm.load("sir").apply(plugins.BedNets(0.5))


TINY = {
    "pyproject.toml": """
[project]
name = "tiny"
version = "1"
entry-points."compartmental.models" = {decay = "tiny:decay", wreck = "absent:build"}
entry-points."compartmental.interventions" = {halt = "tiny:Halt"}
""",
    "tiny.py": '''
import compartmental as cm
def decay():
    """One thing that decays."""
    return cm.Model("decay", [cm.Outflow(cm.Compartment("X", 1), 1)], horizon=1)
class Halt(cm.Intervention):
    """Stops it."""
''',
}


def test_another_package_registers_its_own_and_a_broken_one_spoils_nothing(tmp_path):
    (source := tmp_path / "source").mkdir()
    for name, text in TINY.items():
        (source / name).write_text(text)
    install = ["install", "-q", "--no-deps", "--no-build-isolation", "--target", tmp_path / "site"]
    subprocess.run([sys.executable, "-m", "pip", *install, source], check=True, capture_output=True)
    env = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    listing = launched("list", env=env).stdout
    for text in (
        "One thing that decays.",
        "Stops it.",
        "sporogony",
        "bed_nets",
        "broken, from tiny",
    ):
        assert text in listing
    final = json.loads(launched("run", "decay", "--json", env=env).stdout)["summary"]["X"]["final"]
    assert final == pytest.approx(math.exp(-1))
    assert launched("run", "wreck", env=env).returncode == 2


def example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return runpy.run_path(ROOT / "docs" / "examples" / f"{name}.py")


def test_the_custom_intervention_example(tmp_path, monkeypatch, capsys):
    example("custom_intervention", tmp_path, monkeypatch)
    assert "cases_averted" in capsys.readouterr().out
    assert len((ROOT / "docs/examples/custom_intervention.py").read_text().splitlines()) < 15


def test_the_bed_net_example(tmp_path, monkeypatch):
    comparison = example("seasonal_bed_nets", tmp_path, monkeypatch)["comparison"]
    without, with_nets = (run["Ih"][run.t < 365] for run in comparison.runs.values())
    assert with_nets == pytest.approx(without, rel=1e-5)
    assert comparison.table.loc["nets", "deaths_averted"] > 0


def test_the_shared_budget_beats_every_affordable_mix_on_a_grid(tmp_path, monkeypatch):
    scope = example("malaria_budget", tmp_path, monkeypatch)
    least = scope["affordable"][scope["infections"].label].min()
    assert 0.9 * least < scope["best"].value < least
    assert scope["cost"](scope["best"].model, 365) <= scope["BUDGET"] * (1 + 1e-6)


def test_a_second_meal_doubles_the_oocysts(tmp_path, monkeypatch):
    table = example("second_blood_meal", tmp_path, monkeypatch)["comparison"].table
    assert table.loc["two meals", "peak_O"] == pytest.approx(2 * 0.383026, rel=1e-3)


def test_joining_two_papers_leaves_the_human_side_as_it_was(tmp_path, monkeypatch):
    scope = example("two_papers_joined", tmp_path, monkeypatch)
    joined, cycle = scope["joined"].simulate(), scope["cycle"].simulate()
    assert error(joined["Gb"], cycle["Gb"]) < 1e-6
    assert joined["S"][-1] == pytest.approx(600 * 0.6 * joined["T"][-1] * 6, rel=1e-3)


def test_larvicide_acts_once_on_larvae_with_stages():
    model = cm.Model("m", [cm.Transition(cm.Compartment("L", 100), cm.Compartment("A"), 0.1)])
    treated = model.with_stages("L", 3).apply(plugins.Larvicide(0.5, emergence="L->A"))
    assert treated.simulate(500)["A"][-1] == pytest.approx(50)


def test_those_vaccinated_in_one_stratum_age_into_the_next():
    model = cm.load("sir").with_initial(S=200, I=0, R=1)
    model = model.stratify(cm.Strata("age", ["a", "b"], moves={("a", "b"): 0.1}))
    run = model.apply(plugins.Vaccination(0.3, susceptible="S[a]")).simulate(400)
    assert (run["V[a]"][-1], run["V[b]"][-1]) == pytest.approx((0, 75), abs=1e-5)


def test_a_default_name_that_the_model_lacks_is_traced_to_its_setting():
    model = cm.load("ross_macdonald")
    with pytest.raises(cm.ModelError, match="'Sh->Eh'.*BedNets has bites=.*give bites="):
        model.apply(plugins.BedNets(0.5))
    with pytest.raises(cm.ModelError, match=r"'Sh->Eh'\. Did you mean 'Sh->Ih'\?$"):
        model.apply(plugins.BedNets(0.5, bites="Sh->Eh"))
