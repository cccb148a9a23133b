"""Flattening a hierarchical model (the `comp` package) with libSBML.

`screening.py` has refused any external model definition by now, so no other file is opened.
"""

from __future__ import annotations

import textwrap
from typing import Any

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
    used = _Survey(document).used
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


class _Survey:
    """Goes through the submodels, and refuses what libSBML would get wrong or never finish."""

    def __init__(self, document: Any) -> None:
        definitions = document.getPlugin("comp").getListOfModelDefinitions()
        self._definitions = {model.getId(): model for model in definitions}
        self._texts: dict[str, str] = {}
        self._left = _MOST_BYTES
        self._visit(document.getModel(), (), is_rescaled=False)
        self.used = [self._definitions[name] for name in self._texts]

    def _visit(self, model: Any, path: tuple[str, ...], *, is_rescaled: bool) -> None:
        for submodel in _submodels(model):
            name = submodel.getModelRef()
            if name in path or name == model.getId():
                raise DataError(f"the model {name!r} contains itself")
            if (inner := self._definitions.get(name)) is None:
                raise DataError(f"a submodel refers to {name!r}, which is no model definition")
            if name not in self._texts:
                self._texts[name] = inner.toSBML()
            self._left -= len(self._texts[name])
            if self._left < 0 or len(path) >= _DEEPEST:
                raise DataError(
                    f"its submodels come to more than {_MOST_BYTES // 10**6} MB, or are nested "
                    f"more than {_DEEPEST} deep"
                )
            rescaled = is_rescaled or submodel.isSetTimeConversionFactor()
            if rescaled and (
                "symbols/rateOf" in self._texts[name]
                or any(x in _functions(inner) for x in ("symbols/delay", "symbols/time"))
            ):
                raise unsupported(
                    "a time conversion factor for a submodel that has rateOf, or a function "
                    "definition with a delay or the time"
                )
            self._visit(inner, (*path, name), is_rescaled=rescaled)


def _submodels(model: Any) -> list[Any]:
    package = model.getPlugin("comp")
    return [] if package is None else list(package.getListOfSubmodels())


def _functions(model: Any) -> str:
    return str(model.getListOfFunctionDefinitions().toSBML())


def _check_replacements(model: Any) -> None:
    """libSBML would give one replacement's conversion factor to the other too."""
    by_place: dict[tuple[object, ...], list[Any]] = {}
    for element in model.getListOfAllElements():
        if element.getElementName() == "replacedElement":
            place, step = (
                [int(element.getParentSBMLObject().this), element.getSubmodelRef()],
                element,
            )
            while step.isSetSBaseRef():
                place.append(step.getIdRef() or step.getPortRef() or step.getMetaIdRef())
                step = step.getSBaseRef()
            by_place.setdefault(tuple(place), []).append(element)
    for group in by_place.values():
        if len(group) > 1 and any(each.isSetConversionFactor() for each in group):
            raise unsupported(
                "a conversion factor on an element that replaces several in one submodel"
            )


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
