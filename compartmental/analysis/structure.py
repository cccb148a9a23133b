"""The part of a report that says what a model holds beyond compartments and flows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import attrs
from markupsafe import Markup

from compartmental.blocks.events import timing_in_words
from compartmental.blocks.expressions import Expression, Value, as_expression
from compartmental.blocks.names import base_of
from compartmental.blocks.quantities import Level, Tally, groups_of
from compartmental.blocks.strains import Strains
from compartmental.blocks.traversal import operations, quantities
from compartmental.core import Core, given_of, recipe_of, system_of
from compartmental.edits.recipe import Applied, Split
from compartmental.equations.evaluation import point_function
from compartmental.network.blueprint import expressions_of
from compartmental.network.tallies import counts_in
from compartmental.render.page import Page, math
from compartmental.render.printers import MathML

_MOST_NAMED = 20
Rows = list[list[object]]


def add_interventions(page: Page, model: Core) -> None:
    rows: Rows = []
    base = recipe_of(model).base
    counts = counts_in(system_of(model).blueprint) if model.interventions else {}
    flows = [name for name in model.flows if name not in counts]
    names = dict.fromkeys(map(base_of, [*model.compartments, *flows, *model.events]))
    touched = {n: model.interventions_on(n) for n in names if model.interventions and n in model}
    for use in recipe_of(model).applied:
        kind, settings = use.record()
        window = [
            f"{word}\u00a0{_text(settings[end])}"
            for word, end in (("from", "start"), ("until", "end"))
            if settings.get(end) is not None
        ]
        said = [f"{name} = {_text(x)}" for name, x in settings.items() if _is_said(use, name, x)]
        acts = [n for n, those in touched.items() if any(x is use.intervention for x in those)]
        acts += [n for n, by in recipe_of(model).changed.items() if use in by and n not in acts]
        acts.sort(key=lambda name: name not in base.compartments)
        when = " ".join(window) or "always"
        rows.append([kind.rpartition(".")[2], when, "; ".join(said), _names(acts)])
    if rows:
        page.heading("Interventions")
        page.table(["Intervention", "Window", "Settings", "Adds or changes"], rows)


def add_structure(page: Page, model: Core) -> None:
    printer = MathML(system_of(model).blueprint)

    def formula(value: Value) -> Markup:
        return math(printer.show(as_expression(value)))

    splits = recipe_of(model).splits
    tables: dict[str, tuple[list[str], Rows]] = {
        "Strata": (["Name", "Strata", "Divides", "With"], list(_strata(model, splits))),
        "Stages": (
            ["Compartment", "Stages", "Ended by"],
            [
                [_names(map(str, split.divided)), len(split.labels), _names(map(str, split.exits))]
                for split in splits
                if split.strata is None
            ],
        ),
        "Fixed stays": (
            ["Compartment", "Follows", "Length", "Ended by"],
            [
                [
                    _names(passage.names),
                    formula(passage.duration) if quantities([passage.duration]) else "",
                    _value(model, passage.duration),
                    _names(map(base_of, passage.members[0].exits)),
                ]
                for passage in system_of(model).passages
            ],
        ),
        "Values from the past": (
            ["Value of", "Delay"],
            [[formula(part), formula(lag)] for part, lag in _pasts(model)],
        ),
        "Levels": (
            ["Name", "A mean per head of", "At birth", "Meaning"],
            [
                [name, _names(groups_of(level)), formula(level.at_birth), level.description]
                for name, level in _undivided(model, Level).items()
            ],
        ),
        "Tallies": (
            ["Name", "Counts", "Share", "Meaning"],
            [
                [name, _names(tally.flows), formula(tally.share), tally.description]
                for name, tally in _undivided(model, Tally).items()
            ],
        ),
        "Events": (
            ["Name", "When", "What happens", "Meaning"],
            [
                [
                    name,
                    timing_in_words(event),
                    Markup("<br>").join(
                        formula(target) + " becomes " + formula(new)
                        for target, new in event.set.items()
                    ),
                    event.description * (event.description != name),
                ]
                for name, event in model.events.items()
            ],
        ),
    }
    if any(rows for _, rows in tables.values()):
        page.heading("Structure")
    for title, (columns, rows) in tables.items():
        if rows:
            page.items(title, "", [])
            page.table(columns, rows)
        for split in splits if title == "Strata" else ():
            if split.mixing is not None:
                cells = [[x if isinstance(x, float) else str(x) for x in r] for r in split.mixing]
                matrix = [[label, *row] for label, row in zip(split.labels, cells, strict=True)]
                title = f"The contact matrix of {split.axis}: each row is infected by each column"
                page.table(["", *split.labels], matrix, digits=4, folded=title)


def _strata(model: Core, splits: list[Split]) -> Iterator[list[object]]:
    everything = set(map(base_of, model.compartments))
    for split in splits:
        if split.strata is None:
            continue
        divided = list(map(str, split.divided))
        settings = f" ({_names(split.settings)})" * bool(split.settings)
        own = [place.root for place in (*split.values, *split.scale)]
        features = {
            "strains that breed true": isinstance(split.strata, Strains),
            "cross-protection": split.protection,
            f"a contact matrix{settings}": split.mixing,
            "moves between strata": split.moves,
            f"their own {_names(own)}": own,
            "their own infectiousness": split.infectiousness,
        }
        yield [
            split.axis,
            _names(split.labels),
            "all compartments" if everything <= set(divided) else _names(divided),
            "; ".join(text for text, is_there in features.items() if is_there),
        ]


def _value(model: Core, expression: Expression) -> float:
    system = system_of(model)
    return float(point_function([system.node(expression)])(0.0, (), given_of(model))[0])


def _pasts(model: Core) -> list[tuple[Expression, Expression]]:
    held = [x for block in model.blocks.values() for x in expressions_of(block)]
    delayed = [part for part in operations(held) if part.op == "delayed"]
    return list(dict.fromkeys((part.args[0], part.args[1]) for part in delayed))


def _undivided(model: Core, kind: type) -> dict[str, Any]:
    return {base_of(n): block for n, block in model.compartments.items() if isinstance(block, kind)}


def _is_said(use: Applied, name: str, value: object) -> bool:
    """Whether a setting is worth a reader's time: one that is not at its default."""
    fields = attrs.fields(type(use.intervention)) if attrs.has(type(use.intervention)) else ()
    defaults = {field.alias: field.default for field in fields}
    is_default = isinstance(value, str | int | float | tuple) and value == defaults.get(name)
    return name not in ("start", "end") and value is not None and not is_default


def _text(value: object) -> str:
    if isinstance(value, Mapping):
        return ", ".join(f"{_text(x)} in {_text(label)}" for label, x in value.items())
    if isinstance(value, tuple | list):
        return ", ".join(map(_text, value))
    return f"{value:g}" if isinstance(value, float) else str(value)


def _names(names: Iterable[str]) -> str:
    each = list(dict.fromkeys(names))
    rest = f" and {len(each) - _MOST_NAMED} more" * (len(each) > _MOST_NAMED)
    return ", ".join(each[:_MOST_NAMED]) + rest
