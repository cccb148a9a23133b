"""A first look at the XML, so that libSBML never meets what could hang or crash it."""

from __future__ import annotations

import re
from functools import lru_cache
from itertools import pairwise
from typing import Any
from xml.parsers import expat

from compartmental.errors import DataError, ModelError
from compartmental.formats.sbml.annotations import NAMESPACE

MOST_BYTES = 100_000_000
_DEEPEST, _MOST_OPERANDS = 150, 10_000
PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(?!core)(\w+)/")
COSMETIC = ("layout", "render", "groups")
_MEANINGS = {"fbc": "flux balance", "qual": "qualitative models"}
_ASIDES = ("notes", "annotation")
_ENCODING = re.compile(rb"""\s*<\?xml[^>]*encoding=["']([\w.-]+)""")
_DECLARATION = re.compile(r"<\?xml[^>]*\?>")


def screened(data: bytes) -> str:
    """The document as text that declares UTF-8. With no DTD, nothing outside it can be named.

    Notes, and the annotations of other tools, can take half of libSBML's time. They are left as
    empty lines.
    """
    if not data.strip():
        raise DataError("it is empty, and so not well-formed XML")
    text, parser = as_utf8(data).encode(), guarded_parser()
    open_elements: list[list[Any]] = []
    packages, cuts, hidden = set(), [0], 0

    def start(name: str, attributes: object) -> None:
        nonlocal hidden
        if hidden:
            hidden += 1
            return
        tag, package = _parts_of(name)
        if not open_elements and tag != "sbml":
            raise DataError(f"it is not SBML: its first element is <{tag}>")
        # libSBML nests a long sum as deeply as it is long, so operands add up from the root.
        operands = 0
        if open_elements:
            parent = open_elements[-1]
            if parent[0] in _ASIDES and open_elements[-2][0] != "semantics":
                is_ours = parent[0] == "annotation" and name.startswith(f"{NAMESPACE} ")
                if is_ours != len(cuts) % 2:  # a cut begins, or else it ends
                    cuts.append(parser.CurrentByteIndex)
                if not is_ours:
                    hidden = 1
                    return
            operands = parent[1] = parent[1] + (parent[0] == "apply")
        open_elements.append([tag, operands])
        if len(open_elements) > _DEEPEST or operands > _MOST_OPERANDS:
            raise DataError(
                f"line {parser.CurrentLineNumber} is nested more than {_DEEPEST} deep, or has more "
                f"than {_MOST_OPERANDS:,} operands"
            )
        if tag.lower() == "externalmodeldefinition":
            raise unsupported(
                "an external model definition (comp:externalModelDefinition) in another file"
            )
        if package and all(e[0] != "annotation" for e in open_elements):
            packages.add(package)

    def end(name: str) -> None:
        nonlocal hidden
        if hidden:
            hidden -= 1
            return
        if not len(cuts) % 2:
            cuts.append(parser.CurrentByteIndex)
        open_elements.pop()

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.ordered_attributes = True  # as a list, which is quicker to make
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        ending = ", as if it were cut short" if open_elements and error.code in (3, 5) else ""
        raise DataError(f"it is not well-formed XML{ending}: {error}") from None
    for package in sorted(packages - {"comp", *COSMETIC}):
        raise unsupported(
            f"the SBML package {package!r} ({_MEANINGS.get(package, 'an extension')})"
        )
    pieces = [text[first:last] for first, last in pairwise([*cuts, len(text)])]
    pieces[1::2] = [b"\n" * (len((piece + b".").splitlines()) - 1) for piece in pieces[1::2]]
    return b"".join(pieces).decode()


@lru_cache(1024)
def _parts_of(name: str) -> tuple[str, str | None]:
    """An element's tag, and the SBML package that it belongs to."""
    space, _, tag = name.rpartition(" ")
    return tag, (package := PACKAGE.match(space)) and package[1]


def as_utf8(data: bytes) -> str:
    text = _decode(data).lstrip("\ufeff").lstrip()
    if declaration := _DECLARATION.match(text):
        text = text[declaration.end() :]
    return f'<?xml version="1.0" encoding="UTF-8"?>{text}'


def guarded_parser() -> expat.XMLParserType:
    def refuse_dtd(*_: object) -> None:
        raise DataError("it has a DOCTYPE, which is never needed and which could name other files")

    parser = expat.ParserCreate(namespace_separator=" ")
    parser.StartDoctypeDeclHandler = refuse_dtd
    return parser


def unsupported(feature: str) -> ModelError:
    return ModelError(f"it uses {feature}, which is not supported")


def _decode(data: bytes) -> str:
    if data[:2] in (b"\xff\xfe", b"\xfe\xff"):
        encoding = "utf-16"
    elif b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    else:
        declared = _ENCODING.match(data[:200])
        encoding = declared[1].decode() if declared else "utf-8"
        encoding = "utf-8" if encoding.lower().startswith("utf") else encoding
    try:
        return data.decode(encoding)
    except (UnicodeError, LookupError) as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise DataError(f"line {line} is not valid {encoding} text. Save it as UTF-8") from None
