"""SBML Levels 2 and 3 as ordinary blocks. What cannot be simulated rightly is refused by name."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from compartmental.blocks.block import Block
from compartmental.blocks.events import Conserved
from compartmental.blocks.expressions import (
    Value,
    as_value,
)
from compartmental.blocks.flows import Flow
from compartmental.blocks.quantities import Compartment, Observable
from compartmental.errors import DataError, DataWarning, ModelError, listed, require, warn
from compartmental.files import PathLike
from compartmental.formats.sbml.annotations import FLOWS, VERSION, note_on
from compartmental.formats.sbml.archives import unpacked
from compartmental.formats.sbml.events import EventReader
from compartmental.formats.sbml.flaws import valid_document
from compartmental.formats.sbml.hierarchy import flatten
from compartmental.formats.sbml.screening import screened, unsupported
from compartmental.formats.sbml.symbols import Symbols
from compartmental.formats.sbml.time_units import unit_of
from compartmental.memory import collector_paused

Sides = tuple[dict[Compartment, Value], dict[Compartment, Value]]
_DETAILS = (
    "name", "horizon", "time_unit", "description", "source", "notes", "layout", "recipe",
    "settling", "start_date",
)  # fmt: skip


@collector_paused()
def read_blocks(data: bytes, path: PathLike) -> tuple[list[Block], dict[str, Any]]:
    """The blocks, and the keywords for `Model` with any stored recipe among them."""
    libsbml = require("libsbml", "sbml")
    try:
        document, flaw = valid_document(libsbml, screened(unpacked(data)))
        if document.getModel() is None:
            raise DataError("it holds no model")
        flatten(libsbml, document)
        reader = _Reader(libsbml, document.getModel())
        file = Path(path)
        stem = Path(file.stem).stem if file.suffix.lower() in (".gz", ".bz2", ".zip") else file.stem
        blocks, details = reader.blocks(), reader.details(stem)
    except (DataError, ModelError) as error:
        raise type(error)(f"Cannot read {str(path)!r}: {str(error).rstrip('.')}.") from None
    except RecursionError:
        raise DataError(
            f"Cannot read {str(path)!r}: its definitions are nested too deeply."
        ) from None
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise DataError(
            f"Cannot read {str(path)!r}: an annotation is damaged ({error!r})."
        ) from error
    if flaw:
        warn(f"In {str(path)!r}, {flaw}. The equations do not depend on this.", DataWarning)
    if reader.ties:
        warn(
            f"In {str(path)!r}, the events {listed(reader.ties)} have equal priorities. Where they "
            "fall together SBML asks for a random order, so a run is one of several possible. To "
            "fix the order, give them different priorities.",
            DataWarning,
        )
    return blocks, details


class _Reader:
    def __init__(self, libsbml: Any, model: Any) -> None:
        self._model, self._note = model, note_on(model)
        if self._note.get("version", VERSION) > VERSION:
            raise DataError(
                f"it was stored in format {self._note['version']} by a later release, and this one "
                f"reads up to {VERSION}. Upgrade the package"
            )
        self._symbols = Symbols(libsbml, model)
        self._events = EventReader(self._symbols)
        self.ties = [] if self._note else self._events.ties

    def details(self, stem: str) -> dict[str, Any]:
        model = self._model
        details = {"name": " ".join(model.getName().split()) or model.getId() or stem}
        if any(constraint.isSetMath() for constraint in model.getListOfConstraints()):
            details["notes"] = "The file's constraints are not tested."
        details |= {key: self._note[key] for key in _DETAILS if key in self._note}
        return details | {"time_unit": unit_of(model, details.get("time_unit"))}

    def blocks(self) -> list[Block]:
        symbols = self._symbols
        blocks = [
            symbols.block(i)
            for i, each in symbols.file.elements.items()
            if not note_on(each).get("helper")
        ]
        blocks += [*self._flows(), *self._rate_rules(), *self._events.events]
        for claim in self._note.get("claims", ()):
            weights = {symbols.block(identifier): w for identifier, w in claim["weights"].items()}
            blocks.append(Conserved(claim["name"], weights, description=claim["description"]))
        if not any(isinstance(block, Compartment) for block in blocks):
            # Rules and events alone: a model still needs one state to carry them through time.
            blocks.append(
                Compartment(symbols.fresh("nothing"), description="the file has no states")
            )
        order = {name: at for at, name in enumerate(self._note.get("order", ()))}
        return sorted(blocks, key=lambda block: order.get(block.name, len(order)))

    def _flows(self) -> Iterator[Block]:
        symbols = self._symbols
        sides = self._sides()
        for identifier, reaction in symbols.file.reactions.items():
            if reaction.isSetFast() and reaction.getFast():
                raise unsupported("a fast reaction")
            if (whole := note_on(reaction).get("part_of", "")) in sides and self._rejoin(
                reaction, whole, sides
            ):
                del sides[identifier]
        for identifier, (consumes, produces) in sides.items():
            reaction = symbols.file.reactions[identifier]
            note, law = note_on(reaction), reaction.getKineticLaw()
            name, label = note.get("name", identifier), "" if note else reaction.getName()
            description = note.get("description", label if label != identifier else "")
            if not (consumes or produces):
                if law is not None and law.isSetMath():
                    yield Observable(name, symbols.value(identifier), description=description)
                continue
            flux = symbols.value(identifier)
            flow = Flow(consumes, produces, flux, name=name, description=description)
            yield flow._as(FLOWS[note.get("kind", "Flow")])

    def _rejoin(self, part: Any, whole: str, sides: dict[str, Sides]) -> bool:
        """Put an amount that was written as a reaction of its own back into its flow."""
        law = part.getKineticLaw().getMath()
        if not (
            law.getOperatorName() == "times"
            and law.getNumChildren() == 2
            and law.getChild(1).getName() == whole
        ):
            return False
        amount = self._symbols.formula(law.getChild(0))
        for own, joined in zip(sides[part.getId()], sides[whole], strict=True):
            joined.update({compartment: count * amount for compartment, count in own.items()})
        return True

    def _sides(self) -> dict[str, Sides]:
        symbols, file = self._symbols, self._symbols.file
        sides: dict[str, Sides] = {identifier: ({}, {}) for identifier in file.reactions}
        for reaction, reference, sign in file.references:
            block, species = symbols.block(reference.getSpecies()), reference.getSpecies()
            has_rule = species in file.assigned or species in file.rates
            if has_rule or file.elements[species].getConstant():
                raise ModelError(
                    f"a reaction changes {block.name!r}, which is constant or has a rule"
                )
            amount = as_value(symbols.stoichiometry(reference), "A stoichiometry")
            if isinstance(amount, float) and amount < 0:
                sign, amount = -sign, -amount
            amounts = sides[reaction][sign > 0]
            amounts[block] = amounts[block] + amount if block in amounts else amount
        return sides

    def _rate_rules(self) -> Iterator[Flow]:
        symbols, file = self._symbols, self._symbols.file
        for identifier in file.rates:
            flux = symbols.stated_rate(identifier) * symbols.size(identifier)
            if (home := file.divisor(identifier)) and symbols.size_follows(identifier):
                if file.is_ruled(home):
                    raise unsupported(
                        "a rate rule for a concentration in a non-constant compartment whose size "
                        "is given by a formula"
                    )
                if home in file.rates:
                    flux += symbols.value(identifier) * symbols.rate(home)
            name = symbols.fresh(f"rate of {identifier}")
            yield Flow({}, {symbols.block(identifier): 1}, flux, name=name)
