"""Making a model again, with other interventions in the place of its own."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from compartmental.blocks.block import Block, Quantity
from compartmental.blocks.expressions import Expression
from compartmental.blocks.marks import Factor, Flux
from compartmental.blocks.traversal import operations, quantities
from compartmental.core import Core, history_of, recipe_of, with_recipe
from compartmental.errors import ModelError, held_warnings
from compartmental.history import Edit
from compartmental.intervention import Intervention

_INSTEAD = "Give a cm.Parameter as the setting, and name that."


def replayable(model: Core) -> list[Intervention]:
    """The interventions that `replayed` takes the place of, in order."""
    history = history_of(model)
    edits = history.edits if history else ()
    return [each for edit in edits if edit.method == "apply" for each in _flat(edit.args)]


def replayed(model: Core, interventions: Sequence[Intervention | None]) -> Core:
    """The model as it would be with these, and with all its later edits. None leaves one out."""
    if (history := history_of(model)) is None:
        return model
    result: Core = history.origin
    waiting = iter(interventions)
    for edit in history.edits:
        if edit.method == "apply":
            chosen = [next(waiting) for _ in _flat(edit.args)]
            edit = Edit("apply", tuple(each for each in chosen if each is not None), {})
        else:
            result = _knowing(result, edit)
        result = getattr(result, edit.method)(*edit.args, **edit.keywords)
    return result


def check_replay(model: Core) -> list[str]:
    """Refuse a model that cannot be made again. Gives the warnings that making it raises."""
    with held_warnings() as held:
        again = replayed(model, replayable(model))
    if again != model:
        raise ModelError(f"The edits that made this model cannot be repeated. {_INSTEAD}")
    return [message for message, _ in held]


def _knowing(model: Core, edit: Edit) -> Core:
    """An edit may hold blocks that were read from the model when it had the first settings."""
    known: list[Block] = []
    pending, seen = _flat([*edit.args, *edit.keywords.values()]), set()
    while pending:
        if id(item := pending.pop()) in seen or not isinstance(item, Block | Expression):
            continue
        seen.add(id(item))
        if isinstance(item, Quantity) and item.name in model:
            known.append(item)
        elif isinstance(item, Block):
            pending += item.expressions()
        else:
            _refuse_copies(model, item)
            pending += quantities([item]).values()
    return with_recipe(model, recipe_of(model).remembering(known))


def _refuse_copies(model: Core, expression: Expression) -> None:
    for part in operations([expression]):
        if (isinstance(part, Factor) and part.tag is not None) or (
            isinstance(part, Flux) and part.tag in model and model.interventions_on(part.tag)
        ):
            raise ModelError(
                "A later edit copied a formula that holds the settings of an intervention. To "
                f"follow a flow, write cm.flux(name). Or: {_INSTEAD}"
            )


def _flat(given: Any) -> list[Any]:
    def items(value: Any) -> Iterator[Any]:
        if isinstance(value, Mapping):
            value = [*value, *value.values()]
        if isinstance(value, list | tuple):
            for each in value:
                yield from items(each)
        else:
            yield value

    return list(items(given))
