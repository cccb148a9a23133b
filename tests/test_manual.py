"""Every example in the README and the manual runs, and prints what the page says it does."""

import re
import shlex

import pytest
from support import ROOT, command

import compartmental as cm

FENCE = re.compile(r"^```(\w+)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
NUMBER = re.compile(r"\d+(?:\.\d*)?(?:e[-+]?\d+)?")
TEXTS = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
PAGES = [
    page
    for page, text in TEXTS.items()
    if re.search("^(```python|compartmental [a-z])", text, re.MULTILINE)
]


def words_and_numbers(text):
    return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_in_order(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names, printed = {"__name__": "__main__"}, None
    for language, body in FENCE.findall(TEXTS[page]):
        if language == "python":
            exec(compile(body, page, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "text" and printed is not None:
            (words, numbers), (shown, expected) = map(words_and_numbers, (printed, body))
            assert words == shown
            assert numbers == pytest.approx(expected, rel=1e-3)
        elif language == "sh":
            for line in re.findall(r"(?m)^compartmental (.*)", body):
                result = command(*shlex.split(line), cwd=tmp_path)
                assert result.returncode == 0, result.stderr


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: compartmental\.(\w+)", TEXTS["docs/reference.md"])
    assert sorted([*listed, "t", "Value"]) == cm.__all__


def test_every_registered_model_has_a_page():
    marks = re.findall(r"<!-- (?:model|diagram): (\w+) -->", "".join(TEXTS.values()))
    assert set(marks) == {entry.name for entry in cm.registered_models()}
