"""Every example in the README and the manual runs, and prints what the page says it does."""

import re
import tomllib

import pytest
from manual_examples import FENCE, examples_in, run
from manual_figures import with_figures
from support import ROOT

import compartmental as cm

NUMBER = re.compile(r"\d+(?:\.\d*)?(?:e[-+]?\d+)?")
TEXTS = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in (ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md")))
}
ILLUSTRATED = ("docs/guides/", "docs/models/", "docs/tutorial.md")
PAGES = [page for page, text in TEXTS.items() if examples_in(text) or page.startswith(ILLUSTRATED)]


def words_and_numbers(text):
    return NUMBER.sub("#", text).split(), [float(number) for number in NUMBER.findall(text)]


@pytest.mark.parametrize("page", PAGES)
def test_a_page_runs_in_order(page):
    figures = 0
    for outcome in run(examples_in(TEXTS[page]), ROOT / page):
        figures += outcome.picture is not None
        words, numbers = words_and_numbers(outcome.printed)
        for shown, expected in map(words_and_numbers, outcome.example.shown):
            assert words == shown
            assert numbers == pytest.approx(expected, rel=1e-3)
    if page.startswith(ILLUSTRATED):
        assert figures, "The page has no figure. End an example with a plot or a diagram."


def test_a_figure_follows_its_example_and_what_that_prints(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport matplotlib.pyplot as plt\n_, ax = plt.subplots(figsize=(1, 1))\n"
        "ax.set(xlabel='days', ylabel='<cases>')\nprint(1)\nax\n```\n\n```text\n1\n```\n\nNext.\n\n"
        "```python\nimport compartmental as cm\ncm.load('sir').diagram()\n```\n\n"
        "```sh\ncompartmental diagram seir -o seir.svg\n```\n\n"
        "```python\nprint(1 / 0)  # no figure needs this\n```\n"
    )
    text = with_figures(page, tmp_path)
    assert re.findall(r'(\S+)\n```\n\n<p.*src="(.*?)" alt="(.*?)"', text) == [
        ("1", "page-1.png", "A plot of &lt;cases&gt; against days"),
        (
            "cm.load('sir').diagram()",
            "page-2.svg",
            "The diagram that cm.load(&#x27;sir&#x27;).diagram() draws",
        ),
        ("seir.svg", "page-3.svg", "The figure that compartmental diagram seir -o seir.svg writes"),
    ]
    assert re.sub(r"\n\n<p.*</p>", "", text) == page.read_text()
    assert cm.load("sir").diagram().to_svg() in (tmp_path / "page-2.svg").read_text("utf-8")


def test_a_command_that_fails_stops_its_page():
    with pytest.raises(RuntimeError, match="No such option"):
        list(run(examples_in("```sh\ncompartmental list --wrong\n```"), ROOT / "page.md"))


def test_the_navigation_lists_every_page():
    nav = tomllib.loads((ROOT / "zensical.toml").read_text(encoding="utf-8"))["project"]["nav"]
    listed = [f"docs/{page}" for group in nav for pages in group.values() for page in pages]
    assert sorted([*listed, "README.md"]) == sorted(TEXTS)


def test_every_link_leads_to_a_file():
    """The build checks links to pages, but not those to scripts or those of the README."""
    links = [
        (ROOT / page).parent / target
        for page, text in TEXTS.items()
        for target in re.findall(r'(?:\]\(|src=")([\w./-]+)[#)"]', FENCE.sub("", text))
    ]
    assert ROOT / "LICENSE" in links
    assert [link for link in links if not link.exists()] == []


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"::: compartmental\.(\w+)", TEXTS["docs/reference.md"])
    assert sorted([*listed, "t", "Value"]) == cm.__all__


def test_every_registered_model_has_a_page():
    pages = "".join(text for page, text in TEXTS.items() if page.startswith("docs/models/"))
    drawn = re.findall(r'cm\.load\("(\w+)".*\nmodel\.diagram\(', pages)
    assert set(drawn) == {entry.name for entry in cm.registered_models()}
