"""Units in check(). The laws take their expected answers from pint's own arithmetic."""

import json
import math
import random
import sys

import pytest

import compartmental as cm
import compartmental_plugins as plugins
from compartmental.analysis.checks.unit_text import read_unit
from compartmental.analysis.checks.unit_words import pint_registry
from compartmental.analysis.checks.units import check_units
from compartmental.core import calendar_of, given_of, places_of, recipe_of, system_of


def P(name, unit, value=0.37):
    return cm.Parameter(name, value, unit=unit)


S, I, R = cm.Compartment("S", 990), cm.Compartment("I", 10, infected=True), cm.Compartment("R")
mu, life, weekly = P("mu", "1/year"), P("life", "years", 70), P("weekly", "per week")
daily, lag, share = P("daily", "per day"), P("lag", "days", 3), P("share", "fraction")
percent, free = P("percent", "%"), cm.Parameter("free", 0.3)
days_per_year = P("days_per_year", "day/year", 365)
V, W = cm.Compartment("V", 1, unit="virions/mL"), cm.Compartment("W", unit="virions per µL")


def model(*blocks, time_unit="days"):
    return cm.Model("m", [cm.Transition(S, R, 0.1, name="other"), blocks], time_unit=time_unit)


def units(m):
    """Without the proofs, which take longer."""
    return check_units(recipe_of(m), places_of(m), calendar_of(m), system_of(m), given_of(m))


def at_rate(rate, time_unit="days"):
    return units(model(cm.Transition(I, R, rate), time_unit=time_unit))


@pytest.fixture
def no_pint(monkeypatch):
    monkeypatch.setitem(sys.modules, "pint", None)


def test_a_rate_per_year_in_a_model_in_days_is_warned_of(no_pint):
    with pytest.warns(cm.ModelWarning, match=r"'I->R'.*mu \[1/year\].*days. Write mu / 365.25"):
        report = model(cm.Transition(I, R, mu)).check()
    assert report.ok
    assert report.units.verdict == "inconsistent"
    assert report.warnings[:1] == report.units.mismatches
    assert str(report).count("mu / 365.25") == 1
    assert json.loads(json.dumps(report.to_dict()))["units"]["mismatches"] == report.warnings[:1]


def test_every_spelling_of_per_year_is_read_without_pint(no_pint):
    for text in [
        "1/year", "per year", "/yr", "year^-1", "year⁻¹", "years**-1", "yr-1", "y^(-1)",
        "Per Annum", "annual", "per_year", "1 / (person year)", "per person-year",
        "deaths/person/year", "bites per mosquito per year", "flurbs/year", "year^{−1}",
    ]:  # fmt: skip
        [message] = at_rate(P("x", text)).mismatches
        assert "Write x / 365.25" in message, text


@pytest.mark.parametrize(
    ("rate", "time_unit", "advice"),
    [
        (1 / life, "days", "life * 365.25"),
        (life**-1, "days", "life * 365.25"),
        (weekly, "days", "weekly / 7"),
        (P("x", "/h"), "days", "x * 24"),
        (daily, "weeks", "daily * 7"),
        (daily, "10 days", "daily * 10"),
        (0.5 * mu, "days", "mu / 365.25"),
        (math.log(2) / life, "days", "life * 365.25"),
        ((1 - free) * mu, "days", "mu / 365.25"),
        (mu * I / (S + I + R), "days", "mu / 365.25"),
        (mu / 365 + P("nu", "/yr"), "days", "nu / 365.25"),
        (daily + mu, None, "mu"),
        (cm.Parameter("own", mu), "days", "mu / 365.25"),
        (P("own", "per day", mu), "days", "mu / 365.25"),
        (mu * 365, "days", "wrong way round. Write mu / 365.25"),
        (365 / life, "days", "wrong way round. Write life * 365.25"),
        (daily / 7, "weeks", "wrong way round. Write daily * 7"),
        (mu * days_per_year, "days", "'days_per_year' converts the wrong way round"),
        (percent * daily, "days", "percent / 100"),
        ((1 - percent) * daily, "days", "percent / 100"),
        (P("x", "per 1000 per year") / 365, "days", "x / 365250"),
        (life, "days", "different kinds"),
    ],
)
def test_what_is_not_converted_is_found(rate, time_unit, advice, no_pint):
    [message] = at_rate(rate, time_unit).warnings
    assert advice in message


def test_a_conversion_is_accepted_however_it_is_spelt(no_pint):
    year = P("year", "days", 365)
    for rate in [
        mu / 365, mu * (1 / 365.25), mu * 360**-1, 0.00274 * mu, mu / 52 / 7, mu / 12 / 30,
        1 / (365.25 * life), 1 / life / 365, (life * 365) ** -1, 3 * weekly / 7, mu / days_per_year,
        1 / (life * days_per_year), mu / year, mu / P("k", "1", 365), mu / cm.Parameter("k", 365),
        (mu + 365 * daily) / 365, daily + mu / 365, cm.Parameter("own", mu / 365),
        P("own", "per day", mu / 365), cm.Observable("own", mu) / 365, percent / 100 * daily,
        (100 - percent) * daily / 100, daily * cm.exp(-mu * cm.t / 365), daily * cm.exp(-cm.t),
        cm.where(percent > 1, daily, 0.2), cm.Seasonal("s", 1, share, 365 * life, unit="/day"),
        -cm.log(1 - share) / 365, free * mu, 0.1 * share, I / (S + I), 1,
    ]:  # fmt: skip
        assert not at_rate(rate).mismatches, rate
    assert not at_rate(mu, None).mismatches
    assert not at_rate(P("x", "per generation"), "generations").mismatches


def test_no_plain_factor_beside_a_conversion_gives_a_false_alarm():
    rng = random.Random(1)
    lengths = {"hour": 1 / 24, "day": 1, "week": 7, "month": 365 / 12, "year": 365}
    for _ in range(150):
        own, models = rng.sample(list(lengths), 2)
        factor = rng.choice([0.5, 2, 3, 0.001, 0.02, 0.15, 0.37, 1 / 3, rng.uniform(0.05, 5)])
        x, ratio = P("x", f"per {own}"), lengths[models] / lengths[own]
        spellings = factor * ratio * x, x * factor / (1 / ratio), 1 / (x**-1 / ratio) * factor
        assert not at_rate(rng.choice(spellings), models).mismatches, (own, models, factor)


def test_a_number_that_may_or_may_not_convert_is_listed():
    found = at_rate(2 * weekly)
    assert found.verdict == "consistent where checked"
    assert "If not, write weekly / 7" in found.skipped[0]


@pytest.mark.parametrize(
    ("block", "words"),
    [
        (cm.Transition(V, W, daily), ["flow 'V->W'", "virions/mL", "virions per µL", "1000"]),
        (cm.Outflow(V, daily * V), ["flow 'V->'", "different kinds"]),
        (cm.Observable("o", V + W), ["observable 'o'", "is added to", "1000"]),
        (cm.Observable("o", cm.maximum(V, lag)), ["is compared with", "lag [days]"]),
        (cm.Observable("o", cm.where(lag > 1, V, W)), ["alternative"]),
        (cm.Observable("o", cm.log(V)), ["argument of log"]),
        (cm.Observable("o", share**lag), ["exponent"]),
        (cm.Observable("o", cm.flux("other"), unit="cases per week"), ["flux('other') * 7"]),
        (cm.Observable("o", cm.delayed(S, life)), ["used as a time", "life * 365.25"]),
        (cm.Compartment("X", P("x", "/uL"), unit="1/ml"), ["compartment 'X'", "x * 1000"]),
        (cm.Event("e", at=life, set={S: 0}), ["event 'e'", "life * 365.25"]),
        (cm.Event("e", at=1, every=life, set={S: 0}), ["life * 365.25"]),
        (cm.Event("e", when=V > W, set={S: 0}), ["is compared with"]),
        (cm.Event("e", at=1, set={daily: mu}), ["mu / 365.25"]),
        (cm.Seasonal("s", daily, 0.1, life), ["forcing function 's'", "life * 365.25"]),
        (cm.Step("s", 3, mu, 0, unit="per day"), ["mu / 365.25"]),
        (cm.Pulse("s", 0, 1, daily, every=life), ["life * 365.25"]),
        (cm.Ramp("s", 0, life, 0, 1), ["life * 365.25"]),
        (cm.Conserved("c", [V, W]), ["is added to"]),
        ([cm.Outflow(V, daily), cm.Tally("c", "V->", share=percent, unit="/mL")], ["/ 100"]),
    ],
)
def test_each_kind_of_block_is_checked(block, words):
    found = units(model(block)).mismatches
    assert len(found) == 1
    assert all(word in found[0] for word in words), found


def test_physical_units_convert():
    blocks = [cm.Burst(V, {W: 1e-3}, daily), cm.Observable("o", V + 1000 * W, unit="per cm³")]
    warm = cm.Observable("warm", P("T", "°C") + 273.15, unit="K")
    assert not units(model(blocks, warm)).mismatches


def test_without_pint_physical_units_are_listed(no_pint):
    found = units(model(cm.Transition(V, W, daily)))
    assert not found.mismatches
    assert "'virions/mL', of 'V'" in found.skipped[0]
    assert '".[units]"' in found.skipped[0]


def test_odd_words_are_not_taken_for_physical_units():
    for word in ["cases", "bites", "mosquitoes", "hosts", "cats", "rats", "copies", "flies", "-"]:
        assert read_unit(word, {}) == ((), 1, 1), word
    for word in ["M", "m", "a", "units", "points", "cycles", "pa", "U", "pounds", "D"]:
        assert read_unit(word, {}).unknowns() == [word]
    for text, days in {
        "h": 1 / 24,
        "d": 1,
        "mo": 365.25 / 12,
        "yr": 365.25,
        "mins": 1 / 1440,
    }.items():
        assert read_unit(text, {}).days == pytest.approx(days)
    for text in ["per 100,000", "/100 000 people", "per 10^5", "per 10⁵", "1e-5"]:
        assert read_unit(text, {}).size == pytest.approx(1e-5)


def test_what_cannot_be_read_is_skipped_and_listed():
    for text in [
        "9**9**9", "9^999999999", "1e999", "1/0", "(" * 100, "day)", "per", "days (d)", "0-1",
        "__import__('os')", "1/day*mL", "year^30^30", "x" * 10_000, "{a}", "1e300^30", "\0",
    ]:  # fmt: skip
        found = at_rate(P("x", text) * mu)
        assert not found.mismatches, text
        assert "of 'x', cannot be read" in found.skipped[0], text


def random_formula(rng, depth, names):
    """An expression; its quantity in pint; and whether pint had to convert, or refused to."""
    registry = pint_registry()
    if depth == 0:
        text = rng.choice(["day", "year", "1/day", "1/week", "mL", "1/uL", "mg/L", "percent", "1"])
        return (
            P(f"p{next(names)}", text),
            registry.Quantity(1.0, "" if text == "1" else text),
            False,
        )
    a, x, is_wrong = random_formula(rng, depth - 1, names)
    b, y, is_other_wrong = random_formula(rng, rng.randrange(depth), names)
    op = rng.choice(["*", "/", "**", "+", "+", "min", "where", "exp"])
    if op in ("+", "min", "where") and rng.random() < 0.8:
        b, y, is_other_wrong = P(f"p{next(names)}", as_text(x)), x, False
    if op == "**":
        power = rng.choice([2, -1, 0.5])
        return a**power, x**power, is_wrong
    is_wrong |= is_other_wrong
    if op == "*":
        return rng.choice([a * b, b * a, a / b**-1]), x * y, is_wrong
    if op == "/":
        return rng.choice([a / b, b**-1 * a, 1 / (b / a)]), x / y, is_wrong
    if op == "exp":
        return cm.exp(b) * a, x, is_wrong or differ(y, registry.Quantity(1.0))
    spelt = {"+": [a + b, b - a], "min": [cm.minimum(a, b)], "where": [cm.where(a > b, a, b)]}
    return rng.choice(spelt[op]), x, is_wrong or differ(x, y)


def as_text(quantity):
    return " ".join(f"{name}^{power:g}" for name, power in quantity.unit_items()) or "1"


def differ(x, y):
    return not (x.is_compatible_with(y) and math.isclose(x.to(y.units).magnitude, 1))


def test_random_formulae_agree_with_pints_arithmetic():
    verdicts = []
    for seed in range(120):
        rng, names = random.Random(seed), iter(range(1000))
        formula, quantity, is_wrong = random_formula(rng, 3, names)
        stated = quantity if seed % 4 else quantity * random_formula(rng, 0, names)[1]
        found = units(model(cm.Observable("o", formula, unit=as_text(stated))))
        assert bool(found.mismatches) == (is_wrong or differ(quantity, stated)), seed
        verdicts.append(bool(found.mismatches))
    assert 30 < sum(verdicts) < 100  # both answers are well tried


def test_strata_and_stages_leave_the_findings_as_they_are():
    sir = cm.load("sir")
    faulty = sir + cm.Outflow(sir["I"], mu)
    age = cm.Strata.ages([0, 1, 5], mixing=[[1, 2, 3]] * 3)
    [message] = units(faulty).mismatches
    for variant in faulty.stratify(age), faulty.with_stages("I", 7), faulty.with_fixed_stay("I"):
        assert units(variant).mismatches == [message]
    assert not units(faulty.stratify(age).scale("mu", 1 / 365)).mismatches
    place = cm.Strata("place", ["a", "b"], values={"gamma": [mu, 0.1]}, moves={("a", "b"): weekly})
    assert len(units(sir.stratify(place)).mismatches) == 2


def test_a_contact_matrix_may_be_the_rate():
    def mixed(contacts):
        age = cm.Strata("age", ["young", "old"], mixing=[[contacts, 1], [1, 2]])
        return units(model(cm.Infection(S, I, share * I / (S + I + R))).stratify(age)).mismatches

    assert not mixed(3)
    assert not mixed(daily)
    assert "weekly / 7" in mixed(weekly)[0]


def test_a_parameter_that_is_given_a_number_no_longer_has_the_unit_of_its_definition():
    following = model(cm.Transition(I, R, cm.Parameter("own", mu)))
    assert not following.with_values(own=0.001).check().units.mismatches


def test_the_shipped_models_are_consistent_or_say_why_not():
    for entry in cm.registered_models():
        shipped = cm.load(entry.name)
        found = units(shipped)
        assert not found.warnings
        if entry.name == "parasite_cycle":
            assert [text.split("'")[1] for text in found.mismatches] == ["Gb->Gm", "injection"]
            assert "Gb->Gm and injection" in shipped.notes[-1]
        else:
            assert found.verdict == "consistent", entry.name


def test_interventions_are_consistent_and_their_settings_are_checked():
    malaria = cm.load("seirs_sei")
    for make in [
        lambda rate: plugins.Vaccination(rate, share, susceptible="Sh", start=lag),
        lambda rate: plugins.Vaccination(doses=rate, susceptible="Sh"),
        lambda rate: plugins.BedNets(share, share, rate, start=lag, end=90),
        lambda rate: plugins.IndoorSpraying(share, daily, rate, every=lag),
        lambda rate: plugins.TransmissionBlockingTreatment(rate, share, daily),
        lambda rate: plugins.MassDrugAdministration(share, [1 / rate]),
        lambda rate: plugins.MosquitocidalDrug(share, start=1 / rate),
        lambda rate: plugins.Larvicide(share, end=1 / rate),
    ]:
        assert units(malaria.apply(make(daily))).verdict == "consistent"
        assert "mu / 365.25" in units(malaria.apply(make(mu))).warnings[0]


def test_counts_and_times_do_not_load_pint(monkeypatch):
    monkeypatch.delitem(sys.modules, "pint", raising=False)
    assert "Units" not in str(model().check())
    assert "Units: consistent" in str(cm.load("sir").check())
    assert "pint" not in sys.modules


def test_the_page_shows_the_findings_as_text(tmp_path):
    model(cm.Transition(I, R, mu), P("x", "<b>")).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    assert "Write mu / 365.25" in page
    assert "&lt;b&gt;" in page
    assert "<b>&#39;" not in page


def test_a_conversion_of_the_wrong_size_is_never_passed_in_silence(no_pint):
    weeks = P("weeks", "weeks")
    for rate in mu / 52, mu / 30, mu / 365 / 365, 1 / (30 * weeks), daily / 365, 365.25 / lag:
        assert len(at_rate(rate).warnings) == 1, rate
    for rate in daily / 7, daily / 30, weekly / 7 / 7:
        found = at_rate(rate)
        assert not found.mismatches, rate
        assert "flow 'I->R'" in found.skipped[0], rate
    for rate in 0.5 * daily, share / 30, 7 * mu / 365:
        found = at_rate(rate)
        assert "flow" not in str([found.mismatches, found.skipped]), rate


def test_a_chance_per_year_compounds(no_pint):
    p = P("p", "annual probability")
    for rate in -cm.log(1 - p) / 365, 1 - (1 - p) ** (1 / 365), cm.log(1 + mu) / 365:
        assert not at_rate(rate).mismatches, rate
    assert "p / 365.25" in at_rate(-cm.log(1 - p)).warnings[0]


def test_short_words_for_years(no_pint):
    for text, size in {"p.a.": 1, "% p.a.": 0.01, "per 100 PY": 0.01, "/1000 pyar": 1e-3}.items():
        assert read_unit(text, {})[1:] == pytest.approx((1 / 365.25, size)), text


def test_an_intervention_at_a_rate_of_one_is_no_mismatch():
    sir = cm.load("sir")
    assert units(sir.apply(plugins.Vaccination(1, share))).verdict == "consistent where checked"
    assert units(sir.apply(plugins.Vaccination(share))).verdict == "inconsistent"
