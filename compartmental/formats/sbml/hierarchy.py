"""Flattening a hierarchical model (the `comp` package) with libSBML.

`screening.py` has refused any external model definition by now, so no other file is opened.
"""

from __future__ import annotations

import re
import textwrap
from collections import Counter
from typing import Any, NamedTuple

from compartmental.errors import DataError
from compartmental.formats.sbml.annotations import NAMESPACE, TAG
from compartmental.formats.sbml.screening import unsupported

_MOST_BYTES, _DEEPEST = 10_000_000, 30
_OPTIONS = {
    "flatten comp": True,
    "leavePorts": False,
    # Validation writes every function out in full, which a small file can make endless.
    "performValidation": False,
    "abortIfUnflattenable": "none",
}


def flatten(libsbml: Any, document: Any) -> None:
    """Put the contents of each submodel into the main model, with ids such as `sub__S`."""
    main = document.getModel()
    if not _submodels(main):
        return
    used = _used_definitions(document)
    if any(model.isSetConversionFactor() for model in (main, *used)):
        raise unsupported("a conversion factor for a whole model, together with submodels")
    for model in (main, *used):
        _check_replacements(model)
    _keep_apart(main, used)
    options = libsbml.ConversionProperties()
    for option, value in _OPTIONS.items():
        options.addOption(option, value)
    document.getErrorLog().clearLog()
    status = document.convert(options)
    # libSBML passes over a reference to nothing, and still reports success.
    unresolved = (
        libsbml.CompIdRefMayReferenceUnknownPackage,
        libsbml.CompMetaIdRefMayReferenceUnknownPkg,
    )
    faults = [
        error.getMessage().strip().splitlines()[-1]
        for error in map(document.getError, range(document.getNumErrors()))
        if error.isError() or error.isFatal() or error.getErrorId() in unresolved
    ]
    if faults or status != libsbml.LIBSBML_OPERATION_SUCCESS:
        reason = textwrap.shorten(faults[-1], 400) if faults else "libSBML gives no reason"
        raise DataError(f"its submodels cannot be joined. {reason}")


class _Contents(NamedTuple):
    """What the submodels of one model come to.

    Attributes:
        hides_time: Whether time enters where libSBML would not apply a conversion factor.
    """

    size: int = 0
    depth: int = 0
    hides_time: bool = False


def _used_definitions(document: Any) -> list[Any]:
    """It refuses what libSBML would get wrong or never finish."""
    definitions = {x.getId(): x for x in document.getPlugin("comp").getListOfModelDefinitions()}
    known: dict[str, _Contents] = {}

    def of_definition(name: str, path: tuple[str, ...]) -> _Contents:
        if name in path:
            raise DataError(f"the model {name!r} contains itself")
        if (model := definitions.get(name)) is None:
            raise DataError(f"a submodel refers to {name!r}, which is no model definition")
        if name not in known:
            text, functions = model.toSBML(), model.getListOfFunctionDefinitions().toSBML()
            hides = "symbols/rateOf" in text or bool(re.search("symbols/(delay|time)", functions))
            size, depth, hides_time = within(model, path)
            known[name] = _Contents(size + len(text), depth + 1, hides_time or hides)
        return known[name]

    def within(model: Any, path: tuple[str, ...]) -> _Contents:
        whole = _Contents()
        for submodel in _submodels(model):
            size, depth, hides = of_definition(submodel.getModelRef(), (*path, model.getId()))
            if hides and submodel.isSetTimeConversionFactor():
                raise unsupported(
                    "a time conversion factor for a submodel that has rateOf, or a function "
                    "definition with a delay or the time"
                )
            whole = _Contents(whole.size + size, max(whole.depth, depth), whole.hides_time or hides)
        return whole

    size, depth, _ = within(document.getModel(), ())
    if size > _MOST_BYTES or depth > _DEEPEST:
        raise DataError(
            f"its submodels come to more than {_MOST_BYTES // 10**6} MB, or are nested more than "
            f"{_DEEPEST} deep"
        )
    return [definitions[name] for name in known]


def _submodels(model: Any) -> list[Any]:
    package = model.getPlugin("comp")
    return [] if package is None else list(package.getListOfSubmodels())


def _check_replacements(model: Any) -> None:
    """libSBML would give one replacement's conversion factor to the other too."""
    for element in model.getListOfAllElements():
        # For a priority, libSBML gives Python a plugin with none of the package's methods.
        listing = getattr(element.getPlugin("comp"), "getListOfReplacedElements", list)
        replaced = list(listing() or ())
        places = Counter(map(_place, replaced))
        if any(each.isSetConversionFactor() and places[_place(each)] > 1 for each in replaced):
            raise unsupported(
                "a conversion factor on an element that replaces several in one submodel"
            )


def _place(reference: Any) -> tuple[str, ...]:
    """The submodels that lead down to what is replaced."""
    path = [reference.getSubmodelRef()]
    while reference.isSetSBaseRef():
        path.append(reference.getIdRef() or reference.getPortRef() or reference.getMetaIdRef())
        reference = reference.getSBaseRef()
    return tuple(path)


def _keep_apart(main: Any, used: list[Any]) -> None:
    """Remove the names that would clash once the models are one."""
    outer, inner = list(main.getListOfAllElements()), []
    for model in used:
        inner += model.getListOfAllElements()
    pointed_at = {x.getMetaIdRef() for x in (*outer, *inner) if hasattr(x, "getMetaIdRef")} - {""}
    global_ids = {x.getId() for x in outer}
    taken = global_ids | {x.getId() for x in inner}
    for element in inner:
        # Our notes hold the names of blocks, which would be the same in each copy.
        element.removeTopLevelAnnotationElement(TAG, NAMESPACE)
        # A local parameter would hide what the main model brings into its kinetic law.
        if (
            element.getElementName() == "localParameter"
            and (old := element.getId()) in global_ids
            and element.getMetaId() not in pointed_at
        ):
            new = old
            while new in taken:
                new += "_"
            taken.add(new)
            element.setId(new)
            if (law := element.getParentSBMLObject().getParentSBMLObject()).isSetMath():
                law.getMath().renameSIdRefs(old, new)
