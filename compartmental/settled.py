"""What interventions and stored files mean for a model that starts at equilibrium."""

from __future__ import annotations

import math
from contextlib import suppress
from typing import Any

import attrs

from compartmental.core import Core, M, initial_of, settling_of, with_a_past, with_settling
from compartmental.details import Settling
from compartmental.errors import (
    CompartmentalError,
    DataWarning,
    ModelWarning,
    SolverError,
    held_warnings,
    warn,
)
from compartmental.files import PathLike
from compartmental.formats.sbml.annotations import decode, encode
from compartmental.intervention import Intervention

_FROM_A_STATE = {"has a past": True}


def warn_if_start_moves(intervention: Intervention, before: Core, after: Core) -> None:
    """One with no start has always been in place, though it was applied to a settled model."""
    if intervention.start is not None or settling_of(before) is None:
        return
    with suppress(SolverError):  # a run will say so
        old, new = before.initial, after.initial
        if not all(math.isclose(x, new.get(name, x), rel_tol=1e-6) for name, x in old.items()):
            warn(
                f"{type(intervention).__name__} has no start, so it has always been in place, and "
                "the model now starts at the equilibrium that it has with it. To begin from the "
                "equilibrium without it, give it start=0. If this is meant, apply it before "
                "at_equilibrium.",
                ModelWarning,
            )


def for_storing(model: M) -> tuple[M, dict[str, Any]]:
    """With the settled state as its initial values, for other tools, and a note of the rest."""
    if (settling := settling_of(model)) is None:
        return model, {"settling": _FROM_A_STATE} if model._details.has_a_past else {}
    state = initial_of(model, 0.0)
    own = {name: encode(block.initial, str) for name, block in model.compartments.items()}
    note = attrs.asdict(settling) | {"from": own, "state": state}
    return with_settling(model, None).with_initial(state), {"settling": note}


def as_stored(model: M, note: Any, path: PathLike) -> M:
    """The reverse, unless another tool has since changed the initial values."""
    if note is None:
        return model
    if note == _FROM_A_STATE:
        return with_a_past(model, True)
    try:
        initial, state = model.initial, note["state"]
        if initial.keys() == state.keys() and all(
            math.isclose(x, state[name], rel_tol=1e-13) for name, x in initial.items()
        ):
            own = {name: decode(x, model.__getitem__) for name, x in note["from"].items()}
            with held_warnings(ModelWarning):  # they were raised when the model was made
                model = model.with_initial(own)
            settling = Settling(note["time"], note["period"], has_a_past=note.get("has_a_past"))
            return with_settling(model, settling).with_initial(note["then"])
        problem = "has other initial values than it was stored with"
    except (CompartmentalError, LookupError, TypeError, AttributeError, ValueError):
        problem = "has a damaged annotation"
    warn(
        f"{str(path)!r} {problem}, so the model starts at the values in the file. To start it at "
        "equilibrium again, use at_equilibrium().",
        DataWarning,
    )
    return model
