"""Telling a harmless flaw against the schema from one that could change the equations.

libSBML drops what it cannot understand, so no flawed document is read as it stands. It is cut down
to what the equations need. If that much is valid, the flaw was harmless.
"""

from __future__ import annotations

import difflib
import re
import textwrap
from functools import lru_cache
from typing import Any
from xml.dom import minidom

from compartmental.errors import DataError
from compartmental.formats.sbml.annotations import NAMESPACE
from compartmental.formats.sbml.screening import COSMETIC, PACKAGE, unsupported

_NEEDED = """id name level version value size volume spatialdimensions compartment species constant
    initialamount initialconcentration hasonlysubstanceunits boundarycondition conversionfactor
    stoichiometry denominator fast formula symbol variable initialvalue persistent
    usevaluesfromtriggertime""".split()  # noqa: SIM905
_NOT_NEEDED = re.compile(
    r"metaid|sboTerm|charge|reversible|(compartment|species)Type|(?!hasOnly)\w*[uU]nits"
)
_NUMBER_OR_TRUTH = re.compile(r"\s*([-+.\d][-+.\deE]*|true|false)\s*", re.IGNORECASE)
_LEFT_OUT = {"notes", "message", "listOfUnitDefinitions"}
_LEFT_OUT |= {"listOfCompartmentTypes", "listOfSpeciesTypes"}
_ORDER = """annotation listOfFunctionDefinitions listOfCompartments listOfSpecies math
    listOfParameters listOfInitialAssignments listOfRules listOfConstraints listOfReactions
    listOfEvents listOfReactants listOfProducts listOfModifiers kineticLaw trigger priority delay
    listOfEventAssignments""".split()  # noqa: SIM905
_MAY_VARY = ("compartment", "species", "parameter", "speciesReference")


def valid_document(libsbml: Any, text: str) -> tuple[Any, str]:
    """The libSBML document, and a description of the harmless flaws that were left out of it."""
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise unsupported("SBML Level 1")
    if not (flaws := _flaws(document)):
        return document, ""
    tree = minidom.parseString(text)
    _cut_down(tree.documentElement, (document.getLevel(), document.getVersion()))
    document = libsbml.readSBMLFromString(tree.toxml("UTF-8").decode())
    if left := _flaws(document):
        flaw = next((flaw for flaw in left if flaw in flaws), next(iter(left)))
        raise DataError(f"line {(left | flaws)[flaw]} is not valid SBML: {flaw}")
    flaw, line = next(iter(flaws.items()))
    others = f" (and {len(flaws) - 1} more)" if len(flaws) > 1 else ""
    return document, f"line {line} is not valid SBML: {flaw.rstrip('.')}{others}"


def _flaws(document: Any) -> dict[str, int]:
    """What libSBML says of each, with its first line."""
    flaws: dict[str, int] = {}
    for error in map(document.getError, range(document.getNumErrors())):
        about_notes = 10400 < error.getErrorId() < 10405 or 10800 < error.getErrorId() < 10806
        if (error.isError() or error.isFatal()) and not about_notes:
            # The rule comes first, then a reference, then what was found.
            rule, *found = re.split(r"\nReference:.*", error.getMessage())
            detail = textwrap.shorten(" ".join(found).strip() or rule, 400)
            flaws.setdefault(f"{error.getShortMessage().rstrip('.')}. {detail}", error.getLine())
    return flaws


def _cut_down(element: Any, edition: tuple[int, int]) -> None:
    tag = element.localName
    children = [child for child in element.childNodes if child.nodeType == child.ELEMENT_NODE]
    if tag == "annotation":
        _set_children(element, [child for child in children if child.namespaceURI == NAMESPACE])
        return
    if tag == "math":
        for number in element.getElementsByTagNameNS("*", "cn"):
            for attribute in list(number.attributes.values()):
                if attribute.localName == "units":
                    number.removeAttributeNode(attribute)
        return
    for attribute in list(element.attributes.values()):
        if not _is_needed(attribute):
            element.removeAttributeNode(attribute)
    _fill_in(element, edition)
    kept = []
    for child in children:
        name = child.localName
        if name not in _LEFT_OUT and not _is_cosmetic(child.namespaceURI):
            _cut_down(child, edition)
            if child.childNodes or not name.startswith(("listOf", "annotation")):
                kept.append(child)
    places = {name: at for at, name in enumerate(_ORDER)}
    _set_children(element, sorted(kept, key=lambda c: places.get(c.localName, len(places))))


def _set_children(element: Any, children: list[Any]) -> None:
    element.childNodes[:] = children


def _fill_in(element: Any, edition: tuple[int, int]) -> None:
    """Attributes that the schema asks for, or forbids, although they change no equation."""
    if element.localName == "reaction":
        element.setAttribute("reversible", "true")
        if element.getAttribute("fast") in ("", "false", "0"):
            element.setAttribute("fast", "false")
            if edition > (3, 1):
                element.removeAttribute("fast")
    if edition[0] == 3 and element.localName in _MAY_VARY and not element.hasAttribute("constant"):
        element.setAttribute("constant", "false")


def _is_cosmetic(namespace: str | None) -> bool:
    package = PACKAGE.match(namespace or "")
    return package is not None and package[1] in COSMETIC


def _is_needed(attribute: Any) -> bool:
    """An unknown attribute stays, and so is refused, if it might be meant to set a number."""
    if attribute.name.partition(":")[0] == "xmlns":
        return not _is_cosmetic(attribute.value)
    if space := attribute.namespaceURI:
        return space.startswith("http://www.sbml.org/") and not _is_cosmetic(space)
    if _NOT_NEEDED.fullmatch(attribute.name):
        return False
    return _is_near_needed(attribute.name) or bool(_NUMBER_OR_TRUTH.fullmatch(attribute.value))


@lru_cache(256)
def _is_near_needed(name: str) -> bool:
    return bool(difflib.get_close_matches(name.lower(), _NEEDED, cutoff=0.8))
