import json

import pytest
from support import command, shared, sir

import compartmental as cm


def rows(study):
    return {row.quantity: row for row in study.numbers}


@pytest.mark.parametrize(
    ("name", "agreeing", "differing", "figures"),
    [
        ("sporogony", 9, 5, 13),
        ("midgut", 2, 0, 1),
        ("parasite_cycle", 13, 7, 5),
        ("gonotrophic", 0, 1, 3),
        ("transmission_blocking", 6, 9, 5),
    ],
)
def test_each_paper_agrees_and_differs_where_it_is_known_to(
    name, agreeing, differing, figures, tmp_path
):
    study = cm.reproduce(name)
    verdicts = [row.verdict for row in study.numbers]
    assert (verdicts.count("agrees"), verdicts.count("differs")) == (agreeing, differing)
    assert all(row.remark for row in study.numbers if row.verdict == "differs")
    page = study.save(tmp_path / "page.html").read_text("utf-8")
    assert page.count("<img") == len(study.captions) == figures
    assert ("Our World in Data" in page) == (name == "transmission_blocking")


def test_the_fit_to_real_deaths():
    found = rows(cm.reproduce("transmission_blocking", shared("data/malaria_deaths.csv")))
    assert found["Deaths in 2035 if p_e stays 0.55"].ours == pytest.approx(217_878, rel=1e-4)
    assert found["Deaths in 2035 if p_e is 0.95 from 2021"].ours == pytest.approx(84_430, rel=1e-4)
    assert found["Deaths in 1998, at the printed fit"].ours == pytest.approx(152_900)
    # By quadrature over the three rates and the noise, on 2**23 Sobol points.
    title = "Posterior {}% quantile of deaths in 2035 if p_e is 0.95 from 2021"
    assert found[title.format(2.5)].ours == pytest.approx(16_960, rel=0.2)
    assert found[title.format(97.5)].ours == pytest.approx(79_100, rel=0.2)


@pytest.mark.parametrize(
    ("printed", "near", "far"),
    [
        ("0.84", 0.835, 0.828),
        ("1,775.83", 1775.835, 1775.9),
        ("about 70", 72.7, 75),
        ("under 1", 0.4, 1),
        ("just above 5", 5.1, 4.9),
    ],
)
def test_a_verdict_follows_the_printed_precision(printed, near, far):
    study = cm.Study(sir())
    study.number("near", printed, near)
    study.number("far", printed, far)
    assert [row.verdict for row in study.numbers] == ["agrees", "differs"]


def test_the_command_writes_a_page(tmp_path):
    result = json.loads(command("reproduce", "midgut", "--json", "--output", tmp_path).stdout)
    assert result["midgut"]["numbers"][0]["verdict"] == "agrees"
    assert (tmp_path / "midgut_reproduced.html").exists()
    assert command("reproduce", "all", "--data", "absent.csv", cwd=tmp_path).returncode == 2
