import os
import re
import subprocess
import sys
import xml.etree.ElementTree as ET

import numpy as np
import pygraphviz
import pytest
from support import AWKWARD_NAMES, PAPERS, awkward_model, sir

import compartmental as cm
from compartmental.render.bands import Band, plot_fit


def drawn(model, **layout):
    """Each edge as (tail, head, style), with shapes named by the blocks they stand for."""
    graph = pygraphviz.AGraph(string=model.diagram(**layout).source)
    names = {node: node.attr["tooltip"] for node in graph}
    return {(names[edge[0]], names[edge[1]], edge.attr["style"] or "") for edge in graph.edges()}


def texts(svg):
    return [element.text for element in ET.fromstring(svg).iter() if element.tag.endswith("}text")]


def test_influences_are_dashed_and_two_sources_join():
    assert ("Iv", "Sh->Eh", "dashed") in drawn(cm.load("transmission_blocking"))
    assert ("Ph", "Sh->Eh", "dashed") not in drawn(cm.load("transmission_blocking"))
    joint = "GM+GF->Z"
    expected = {("GM", joint, ""), ("GF", joint, ""), (joint, "Z", ""), ("Ea", joint, "dashed")}
    assert expected <= drawn(cm.load("sporogony"))


def test_populations_are_clusters_and_the_infected_are_marked():
    graph = pygraphviz.AGraph(string=cm.load("transmission_blocking").diagram().source)
    fills = {node.attr["tooltip"]: node.attr["fillcolor"] for node in graph}
    assert fills["Eh"] == fills["Iv"] != fills["Sh"] == fills["Ph"]
    assert sum((group.name or "").startswith("cluster") for group in graph.subgraphs()) == 2


def test_labels_and_deaths_can_be_hidden():
    model = cm.load("gonotrophic")
    assert {"μ", "ρ"} <= set(texts(model.diagram().to_svg()))
    assert "ρ" not in texts(model.diagram(labels=False).to_svg())
    assert "μ" not in texts(model.diagram(deaths=False).to_svg())
    assert not any(style == "dashed" for *_, style in drawn(model, influences=False))
    for bad in ({"lables": False}, {"positions": {"X": (0, 0)}}, {"hide": ["X->"]}):
        with pytest.raises(cm.ModelError, match="There is no"):
            sir().diagram(**bad)


@pytest.mark.parametrize("name", PAPERS)
def test_every_paper_draws_in_every_format(name, tmp_path):
    starts = {"svg": b"<?xml", "png": b"\x89PNG", "pdf": b"%PDF", "dot": b"digraph"}
    for ending, start in starts.items():
        assert cm.load(name).diagram().save(tmp_path / f"a.{ending}").read_bytes().startswith(start)


@pytest.mark.parametrize("layout", [{}, {"positions": {"S": (0, 0)}}])
def test_names_stay_text_in_a_diagram(layout):
    shown = texts(awkward_model().diagram(**layout)._repr_svg_())
    assert {"a b", 'x"<y>', "$_\\n&{", "<b>k</b>", "<p>&", "λ", "β"} <= set(shown)


def test_names_that_would_look_alike_are_shown_as_written():
    boxes = [cm.Compartment(name) for name in ("S_h", "Sh")]
    assert {"S_h", "Sh"} <= set(texts(cm.Model("m", boxes).diagram().to_svg()))


def test_a_plot_gives_each_scale_its_own_panel():
    figure = cm.load("sporogony").simulate().plot()
    panel = {line.get_label(): ax for ax in figure.axes for line in ax.lines}
    assert panel["GM"].get_xlim()[1] < 0.5
    assert panel["S"].get_xlim()[1] == 28
    assert panel["O"].get_ylim()[1] < 1
    assert max(line.get_ydata().max() for line in panel["GF"].lines) > 150
    assert len(sir().simulate(160).plot().axes) == 1


@pytest.mark.parametrize(("misses", "reach"), [([0.1, 0.2, 0.3], 2.3), ([-4, 1, np.nan], 4.6)])
def test_residuals_are_drawn_evenly_about_zero_and_small_ones_look_small(misses, reach):
    t = np.arange(3.0)
    figure = plot_fit(t, [Band("cases", t, t, t, (t, t))], [np.array(misses)], "day")
    assert figure.axes[1].get_ylim() == pytest.approx((-reach, reach))


def test_a_report_is_self_contained_and_keeps_text_as_text(tmp_path):
    page = awkward_model().report(tmp_path / "a.html").read_text("utf-8")
    assert "<script" not in page
    assert "<b>k" not in page
    assert "x&#34;&lt;y&gt;" in page
    assert page.count("<mfrac>") == len(AWKWARD_NAMES) + 1  # and the balance
    assert not re.search(r'(src|href)="(?!data:|#)', page)


def test_a_failed_write_leaves_the_old_file_whole(tmp_path, monkeypatch):
    path = tmp_path / "old.svg"
    path.write_text("precious")

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "replace", full_disk)
    with pytest.raises(cm.DataError, match="No space left"):
        sir().diagram().save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]
    with pytest.raises(cm.DataError, match="does not exist"):
        sir().diagram().save(tmp_path / "missing" / "a.svg")
    with pytest.raises(cm.DataError, match=r"\.svg, \.png"):
        sir().diagram().save(tmp_path / "a.bmp")


def test_a_first_plot_leaves_the_backends_own_settings_in_place(tmp_path):
    # As Jupyter's backend does, this one turns on interactive mode when it is loaded.
    (tmp_path / "live.py").write_text(
        "import matplotlib\n"
        "from matplotlib.backends.backend_agg import FigureCanvas\n"
        "matplotlib.interactive(True)\n"
    )
    script = (
        "import compartmental as cm, matplotlib; cm.load('sir').simulate().plot(); "
        "print(matplotlib.is_interactive())"
    )
    env = os.environ | {"MPLBACKEND": "module://live"}
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, env=env).strip()
        == b"True"
    )
