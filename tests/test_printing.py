"""Windows gives redirected output the code page cp1252, which has no arrows or Greek letters."""

import ast

from support import ROOT

# These write pictures and web pages, or recognise characters in what they read.
NOT_PRINTED = {
    "compartmental/analysis/checks/unit_text.py",
    "compartmental/analysis/headlines.py",
    "compartmental/analysis/report.py",
    "compartmental/analysis/structure.py",
    "compartmental/blocks/bands.py",
    "compartmental/formats/tables/cells.py",
    "compartmental/formats/tables/columns.py",
    "compartmental/formats/tables/layout.py",
    "compartmental/formats/tables/sources.py",
    "compartmental/formats/sbml/screening.py",
    "compartmental/render/printers.py",
    "compartmental/render/symbols.py",
    "compartmental/study.py",
}


def strings_in(path):
    nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
    docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            yield from [node.value] * (node not in docstrings)


def test_our_own_text_fits_cp1252():
    unfit = [
        (name, text)
        for folder in ("compartmental", "models", "plugins")
        for path in (ROOT / folder).rglob("*.py")
        if (name := path.relative_to(ROOT).as_posix()) not in NOT_PRINTED
        and "flowchart" not in name
        for text in strings_in(path)
        if text.encode("cp1252", "replace").decode("cp1252") != text
    ]
    assert not unfit
