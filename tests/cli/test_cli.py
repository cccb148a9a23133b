import json
import os
import re

import pytest
from support import PAPERS, command, launched

SCRIPT = """
import compartmental as cm
print("chatter")
X = cm.Compartment("X", 1)
leaky = cm.Model("leaky", [cm.Flow({X: 1}, {}, 100)], horizon=1)
explosive = cm.Model("explosive", [cm.Inflow(X, X * X)], horizon=2)
"""


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "mine.py").write_text(SCRIPT)
    (tmp_path / "broken.py").write_text("x = 1\ny = x / 0\n")
    return tmp_path


@pytest.mark.parametrize("argument", ["--help", "list"])
def test_help_and_list_leave_the_numerical_libraries_alone(argument):
    result = launched(argument, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    assert result.returncode == 0
    assert "typer" in result.stderr
    assert not re.search(
        r"\b(numpy|scipy|sympy|pandas|matplotlib|networkx|llvmlite)\b", result.stderr
    )
    assert all(name in result.stdout for name in (PAPERS if argument == "list" else ["report"]))


def test_report_writes_the_sporozoite_peak(tmp_path):
    result = launched("report", "sporogony", cwd=tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert ">72.715" in (tmp_path / "sporogony.html").read_text("utf-8")


def test_run_takes_new_values_and_writes_a_table(tmp_path):
    result = launched("run", "sporogony", "--set", "xi=0", "--json", "--output", tmp_path / "out")
    assert json.loads(result.stdout)["summary"]["S"]["peak"] == pytest.approx(600.421, abs=5e-4)
    assert (tmp_path / "out" / "sporogony.csv").read_text().startswith("t,GlM,")


def test_show_and_diagram(tmp_path):
    shown = json.loads(command("show", "gonotrophic", "--option", "cycles=4", "--json").stdout)
    assert len(shown["compartments"]) == 38
    assert "dZ/dt = " in command("show", "sporogony").stdout
    assert command("diagram", "midgut", "--no-labels", "-o", tmp_path / "a.dot").returncode == 0
    assert "β" not in (tmp_path / "a.dot").read_text("utf-8")


def test_a_failed_check_exits_with_one_and_clean_json(folder):
    result = launched("check", "mine.py:leaky", "--json", cwd=folder)
    assert result.returncode == 1
    assert json.loads(result.stdout)["positivity"]["findings"][0]["flow"] == "X->"


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["run", "sporogeny"], 2, "Did you mean 'sporogony'"),
        (["run", "midgut", "--set", "mu"], 2, "NAME=VALUE"),
        (["run", "midgut", "--set", "mu=fast"], 2, "'fast'"),
        (["run", "midgut", "--set", "mu=nan"], 2, "'mu'"),
        (["show", "absent.py:model"], 2, "does not exist"),
        (["show", "mine.py:other"], 2, "leaky, explosive"),
        (["show", "broken.py:model"], 2, "line 2: ZeroDivisionError"),
        (["diagram", "midgut", "-o", "nowhere/a.svg"], 2, "does not exist"),
        (["run", "mine.py:explosive"], 1, "blows up"),
        (["run", "mine.py:leaky"], 1, "went negative"),
    ],
)
def test_failures_have_a_status_and_no_traceback(arguments, status, message, folder):
    result = command(*arguments, cwd=folder)
    assert result.returncode == status
    assert message in result.stderr
    assert "Traceback" not in result.stderr
