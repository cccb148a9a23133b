"""SBML as people have it: compressed, in archives, and with flaws."""

import bz2
import gzip
import io
import json
import re
import tracemalloc
import zipfile

import numpy as np
import pytest
from support import command, shared

import compartmental as cm
from compartmental.formats.sbml import archives

KINDS = "http://identifiers.org/combine.specifications/"
LEVELS = {
    2: 'level2/version4" level="2" version="4"',
    3: 'level3/version1/core" level="3" version="1"',
}


def decay(level=3, rate=0.5):
    """X(t) = 100 exp(-rate t), as another tool would write it."""
    fixed, speeds = (' constant="true"', ' fast="false"') if level == 3 else ("", "")
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<sbml xmlns="http://www.sbml.org/sbml/{LEVELS[level]}>
<model>
<listOfCompartments><compartment id="c" size="1" constant="true"/></listOfCompartments>
<listOfSpecies><species id="X" compartment="c" initialAmount="100" constant="false"
  hasOnlySubstanceUnits="true" boundaryCondition="false"/></listOfSpecies>
<listOfParameters><parameter id="k" value="{rate / 2}" constant="true"/></listOfParameters>
<listOfReactions><reaction id="r" reversible="false"{speeds}>
<listOfReactants><speciesReference species="X" stoichiometry="2"{fixed}/></listOfReactants>
<kineticLaw><math xmlns="http://www.w3.org/1998/Math/MathML">
<apply><times/><cn>1</cn><ci>k</ci><ci>X</ci></apply></math></kineticLaw>
</reaction></listOfReactions>
</model></sbml>"""


def rate_of(model):
    return -np.log(model.simulate(1)["X"][-1] / 100)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def manifest(*entries):
    lines = "".join(
        f'<content location="{location}" format="{KINDS}{kind}" master="{master}"/>'
        for location, kind, master in [(".", "omex", "false"), *entries]
    )
    return f'<omexManifest xmlns="{KINDS}omex-manifest">{lines}</omexManifest>'


def saved(folder, content, name="model.omex"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


RIGHT, WRONG = decay().encode(), decay(rate=3)
TWO = {"a.xml": WRONG, "models/b c.xml": RIGHT}
OTHER = "a.xml", "sbml", "false"
PACKED = {
    "gzip": gzip.compress(RIGHT),
    "bzip2": bz2.compress(RIGHT),
    "zip": zipped({"model": RIGHT}),
    "from a Mac": zipped({"m/m.xml": RIGHT, "__MACOSX/m/._m.xml": "?", "m/plot.xml": "<plot/>"}),
    "gzip in a zip": zipped({"m.xml.gz": gzip.compress(RIGHT), "README": ""}),
    "master": zipped(
        TWO | {"manifest.xml": manifest(OTHER, ("./models/b%20c.xml", "sbml.level-3", "true"))}
    ),
    "named by a plan": zipped(
        TWO
        | {
            "manifest.xml": manifest(
                OTHER, ("models/b c.xml", "sbml", "false"), ("plans/p.sedml", "sed-ml", "true")
            ),
            "plans/p.sedml": '<sedML><model source="../models/b c.xml"/></sedML>',
        }
    ),
    "in a folder": zipped(
        {"f/a.xml": WRONG, "f/b": RIGHT, "f/manifest.xml": manifest(("b", "sbml", "false"))}
    ),
}


@pytest.mark.parametrize("kind", PACKED)
def test_a_packed_file_opens(kind, tmp_path):
    assert rate_of(cm.read_sbml(saved(tmp_path, PACKED[kind]))) == pytest.approx(0.5, rel=1e-6)
    assert len(list(tmp_path.iterdir())) == 1


def test_load_and_the_command_line_open_files(tmp_path):
    path = saved(tmp_path, PACKED["gzip"], "decay.xml.gz")
    assert cm.load(path).name == "decay"
    assert rate_of(cm.load(str(path))) == pytest.approx(0.5, rel=1e-6)
    shown = command("show", saved(tmp_path, PACKED["master"]), "--json")
    assert json.loads(shown.stdout)["name"] == "model"
    with pytest.raises(cm.DataError, match="does not exist"):
        cm.load("absent.omex")
    with pytest.raises(cm.ModelError, match="has none"):
        cm.load(path, cycles=2)


REFUSED = {
    "cut short": PACKED["gzip"][:-30],
    "damaged": PACKED["zip"][:-30],
    "damaged or": PACKED["bzip2"][:20] + b"0" * 200,
    "several models.*'a.xml'": zipped(TWO),
    "no SBML": zipped({"a.csv": "", "b.xml": "<b/>"}),
    "times over": gzip.compress(gzip.compress(gzip.compress(PACKED["gzip"]))),
    "unusual compression": zipped({"m.xml": RIGHT}, zipfile.ZIP_BZIP2),
    "packed with xz": b"\xfd7zXZ\0",
    "manifest.xml.*DOCTYPE": zipped({"manifest.xml": "<!DOCTYPE a>" + manifest(), "m.xml": RIGHT}),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_bad_archive_gets_a_clear_error(message, tmp_path):
    with pytest.raises(cm.DataError, match=message):
        cm.read_sbml(saved(tmp_path, REFUSED[message]))


def test_nothing_outside_an_archive_is_read(tmp_path, monkeypatch):
    beside = saved(tmp_path, RIGHT, "beside.xml")
    monkeypatch.chdir(tmp_path)
    for location in (beside.name, beside, beside.as_uri(), f"../{tmp_path.name}/{beside.name}"):
        path = saved(tmp_path, zipped({"manifest.xml": manifest((location, "sbml", "true"))}))
        with pytest.raises(cm.DataError, match="not in the archive"):
            cm.read_sbml(path)


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lambda data: zipped({"m": data})])
def test_unpacking_stops_at_the_limit(pack, tmp_path, monkeypatch):
    monkeypatch.setattr(archives, "MOST_BYTES", 10**6)
    path = saved(tmp_path, pack(RIGHT + b" " * 15_000_000))
    tracemalloc.start()
    try:
        with pytest.raises(cm.DataError, match="more than the limit of 1 MB"):
            cm.read_sbml(path)
        assert tracemalloc.get_traced_memory()[1] < 10_000_000
    finally:
        tracemalloc.stop()


LAYOUT = 'xmlns:layout="http://www.sbml.org/sbml/level3/version1/layout/version1"'
HARMLESS = [
    (2, "<sbml ", f'<sbml {LAYOUT} layout:required="false" '),
    (3, "<sbml (.*?)</model>", rf"<sbml {LAYOUT} \1<layout:odd/></model>"),
    (3, ' reversible="false" fast="false"', ""),
    (3, '(stoichiometry="2") constant="true"', r"\1"),
    *[
        (level, old, new)
        for level in LEVELS
        for old, new in [
            ("<species ", '<species metaid="1 2" '),
            ("<species ", '<species sboTerm="12" '),
            ("<species ", '<species colour="red" '),
            ("<parameter ", '<parameter units="1/day" '),
            ("<listOfReactions>", "<listOfRules/><listOfReactions>"),
            ("<kineticLaw>", "<listOfProducts/><kineticLaw>"),
            ("<model>", "<model><listOfUnitDefinitions><unitDefinition/></listOfUnitDefinitions>"),
        ]
    ],
    (2, "(<listOfParameters>.*</listOfParameters>)(.*)</model>", r"\2\1</model>"),
]
HARMFUL = [
    ('initialAmount="100"', 'initialAmount="1,5"'),
    ("initialAmount", "initialamount"),
    ("stoichiometry", "coefficient"),
    ("listOfReactants", "listOfReactant"),
    ("<times/>", "<product/>"),
    (' xmlns="http://www.w3.org/1998/Math/MathML"', ""),
    ("<listOfReactions>", '<listOfParameters><parameter id="j"/></listOfParameters>\\g<0>'),
]


@pytest.mark.parametrize(("level", "old", "new"), HARMLESS, ids=range(len(HARMLESS)))
def test_a_harmless_flaw_gets_a_warning(level, old, new, tmp_path):
    path = saved(tmp_path, re.sub(old, new, decay(level), flags=re.DOTALL), "flawed.xml")
    with pytest.warns(cm.DataWarning, match=r"line \d+ is not valid SBML: [A-Z]") as caught:
        model = cm.read_sbml(path)
    assert [warning.filename for warning in caught] == [__file__]
    assert rate_of(model) == pytest.approx(0.5, rel=1e-6)


@pytest.mark.parametrize("level", LEVELS)
@pytest.mark.parametrize(("old", "new"), HARMFUL, ids=range(len(HARMFUL)))
def test_a_flaw_in_the_equations_is_refused_beside_a_harmless_one(level, old, new, tmp_path):
    text = re.sub(old, new, decay(level)).replace("<model>", '<model sboTerm="12">')
    with pytest.raises(cm.DataError, match=r"line \d+ is not valid SBML: [A-Z]") as caught:
        cm.read_sbml(saved(tmp_path, text))
    assert "sboTerm' attribute" not in str(caught.value)


RDF = """<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="#Müller"><rdf:RDF><rdf:Description/></rdf:RDF>
<!-- </rdf:RDF> --></rdf:Description>
<rdf:Description/></rdf:RDF>"""


@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_a_flaw_after_rdf_is_found_at_its_own_line(line_end, tmp_path):
    text = decay().replace("<model>", f'<model name="é"><annotation>{RDF}</annotation>')
    text = text.replace("<parameter ", '<parameter sboTerm="12" ')
    line = text[: text.index("sboTerm")].count("\n") + 1
    (path := tmp_path / "cited.xml").write_bytes(text.replace("\n", line_end).encode())
    with pytest.warns(cm.DataWarning, match=f"line {line} is not valid"):
        assert rate_of(cm.read_sbml(path)) == pytest.approx(0.5, rel=1e-6)
    with pytest.raises(cm.DataError, match="not well-formed"):
        cm.read_sbml(saved(tmp_path, text.replace("<!--", "<")))


def test_other_notes_beside_our_annotations_loses_nothing_of_a_stored_model(tmp_path):
    model = cm.load("sporogony")
    text = model.to_sbml(tmp_path / "a.xml").read_text("utf-8")
    notes = '<notes><p xmlns="http://www.w3.org/1999/xhtml">See <b>this</b></p></notes>'
    cited = text.replace("<annotation>", f"{notes}<annotation>{RDF}")
    cited = cited.replace(
        "</annotation>", '<tool xmlns="urn:other"><annotation/></tool></annotation>'
    )
    assert cited != text
    assert not model.diff(cm.read_sbml(saved(tmp_path, cited)))


def test_a_flaw_loses_nothing_of_a_stored_model(tmp_path):
    model = cm.load("sporogony")
    text = model.to_sbml(tmp_path / "a.xml").read_text("utf-8")
    with pytest.warns(cm.DataWarning, match="do not depend") as caught:
        again = cm.read_sbml(saved(tmp_path, text.replace("<model ", '<model sboTerm="12" ')))
    assert len(caught) == 1
    assert not model.diff(again)


def test_biomodel_899_agrees_with_libroadrunner():
    path = shared("sbml/harder/BIOMD0000000899.xml")
    from test_sbml import by_roadrunner, error, states

    with pytest.warns(cm.DataWarning, match="The L3 package 'layout'"):
        model = cm.read_sbml(path)
    names, expected = by_roadrunner(path, times := np.linspace(0, 100, 21))
    assert error(states(model.simulate(times=times), names), expected) < 1e-5
