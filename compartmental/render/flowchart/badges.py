"""Interventions in a diagram: a badge on all that each one touches, over the rate as it was."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import attrs

from compartmental.blocks.block import Block
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import ONE, ZERO, Expression, Operation, as_expression
from compartmental.blocks.flows import Flow, rate_of
from compartmental.blocks.marks import Factor, Within, whole_of
from compartmental.blocks.traversal import Substitution, operations
from compartmental.edits.expanding import Expansion
from compartmental.edits.recipe import Applied, Recipe
from compartmental.errors import CompartmentalError
from compartmental.intervention import Intervention
from compartmental.network.linking import link, transform
from compartmental.render.flowchart.lettering import Label, extent, marked_up
from compartmental.render.flowchart.sketch import Badge, Note
from compartmental.render.tidying import tidied

_COLOURS = "#007f5f", "#7b3294", "#b8860b", "#c51b7d", "#1f5fa8", "#8c510a", "#444444"
_LONGEST_SETTING = 130  # points


class Badges:
    """What a model's interventions did, read from its recipe and not from their classes.

    Attributes:
        on: The interventions that touch each block of the expanded model.
        bare: The recipe with none of their factors, and with no windows in their flows.
    """

    def __init__(self, recipe: Recipe, expansion: Expansion) -> None:
        self._recipe = recipe
        self._titles = {use: use.record().kind.rpartition(".")[2] for use in recipe.applied}
        self.on: dict[str, set[Applied]] = defaultdict(set)
        self.bare = recipe
        if recipe.applied:
            self._find(expansion)
            blocks = recipe.base.blocks
            self.bare = attrs.evolve(
                recipe, base=link({n: self._bare(b) for n, b in blocks.items()})
            )

    def of(self, uses: Iterable[Applied]) -> tuple[Badge, ...]:
        wanted, seen, found = set(uses), Counter[str](), []
        initials = Counter(title[:1].upper() for title in self._titles.values())
        for at, (use, title) in enumerate(self._titles.items()):
            seen[letter := title[:1].upper()] += 1
            letter += str(seen[letter]) * (initials[letter] > 1)
            found += [Badge(marked_up(letter), _COLOURS[at % len(_COLOURS)], title)] * (
                use in wanted
            )
        return tuple(found)

    def factors_of(self, flow: str) -> list[Expression]:
        """Those that interventions put on an undivided flow."""
        own = self._recipe.base.flows.get(flow)
        return [x for x in operations([own.formula] if own else []) if _is_applied(x)]

    def within(self, block: Block) -> list[Applied]:
        """Those that scaled a part of a block."""
        return [use for use in self._titles if use in _tags(block.expressions())]

    def legend(self, printer: Label, uses: Iterable[Applied] | None = None) -> Iterator[Note]:
        for use in self._titles if uses is None else uses:
            title = self._titles[use]
            settings = dict(use.record().settings)
            start, end = settings.pop("start", None), settings.pop("end", None)
            defaults = {f.alias: f.default for f in _fields(use.intervention)}
            shown = [
                f"{marked_up(name.replace('_', ' '))} {text}".strip()
                for name, value in settings.items()
                if not _is_default(value, defaults.get(name))
                and (text := _setting(printer, value)) is not None
                and extent(text, 11).real < _LONGEST_SETTING
            ]
            window = [
                f"{word} {printer.time()} = {_setting(printer, time) or marked_up(str(time))}"
                for word, time in (("from", start), ("until", end))
                if time is not None
            ]
            text = marked_up(title) + f", {' '.join(window)}" * bool(window)
            text += f" ({', '.join(shown)})" * bool(shown)
            effects = list(dict.fromkeys(self._effects(use, printer)))
            if effects and len(effects) < 3 and extent("".join(effects), 11).real < 320:
                text += f": {', and '.join(effects)}"
            yield Note(text, self.of([use])[0])

    def _effects(self, use: Applied, printer: Label) -> Iterator[str]:
        """What the labels leave out, as it is within the window."""
        base, acting = self._recipe.base, _window_as(ONE, [use])
        for name, flow in base.flows.items():
            for factor in self.factors_of(name):
                if factor.tag is use and tidied(acting(factor.args[0])) != ONE:  # type: ignore[attr-defined]
                    yield f"multiplies the rate by {printer.written(acting(factor.args[0]))}"
            if (
                use in self._recipe.changed.get(name, ())
                and _window_as(ZERO, [use])(flow.formula) is not flow.formula
            ):
                yield f"makes the rate {printer.written(acting(rate_of(flow)))}"
            ends = [whole_of(end).name for end in (*flow.consumes, *flow.produces)]
            if (
                self._recipe.made.get(name) is use
                and len(ends) == 1
                and ends[0] not in self._recipe.made
            ):
                way = "outflow" if flow.consumes else "inflow"
                yield f"adds {printer.written(acting(rate_of(flow)))} to the {way}"

    def _find(self, expansion: Expansion) -> None:
        recipe, blueprint = self._recipe, expansion.blueprint
        inside = {name: tags for name, x in blueprint.definitions.items() if (tags := _tags([x]))}
        for event in blueprint.events.values():
            if use := recipe.made.get(expansion.place(event.name).root):
                for target in _changed_by(event):
                    known = self.on if target in blueprint.compartments else inside
                    known[target] = {use, *known.get(target, ())}
        for name, block in (*blueprint.compartments.items(), *blueprint.flows.items()):
            root = expansion.place(name).root
            uses = {recipe.made.get(root), *recipe.changed.get(root, ())}
            if isinstance(block, Flow):
                held = list(block.expressions())
                used = blueprint.depends_on(held) if inside else {}
                uses = uses.union(_tags(held), *(inside.get(each, ()) for each in used))
            self.on[name] |= {use for use in uses if use in self._titles}

    def _bare(self, block: Block) -> Block:
        block = transform(block, _Unscaled(lambda leaf: leaf))
        if isinstance(block, Flow):
            block = transform(
                block, _window_as(ONE, filter(None, [self._recipe.made.get(block.name)]))
            )
            before = transform(block, _window_as(ZERO, self._recipe.changed.get(block.name, ())))
            return before
        return block


class _Unscaled(Substitution):
    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        if _is_applied(operation):
            return ONE
        if isinstance(operation, Within) and tidied(args[0]) == tidied(args[1]):
            return args[1]
        return super().rebuild(operation, args)


def _window_as(value: Expression, uses: Iterable[Applied]) -> Substitution:
    """Puts a value in the place of each `Intervention.active`."""
    windows = []
    for use in uses:
        settings: Any = use.record().settings
        with suppress(CompartmentalError, TypeError):  # one that differs by stratum stays
            windows.append(
                Intervention(start=settings.get("start"), end=settings.get("end")).active
            )

    class Windowed(Substitution):
        def visit(self, x: Expression) -> Expression:
            return value if isinstance(x, Operation) and x in windows else super().visit(x)

    return Windowed(lambda leaf: leaf)


def _is_applied(x: Expression) -> bool:
    return isinstance(x, Factor) and x.tag is not None


def _tags(held: Iterable[Any]) -> set[Applied]:
    return {x.tag for x in operations(held) if isinstance(x, Factor) and x.tag is not None}


def _changed_by(event: Event) -> list[str]:
    return [target.name for target, value in event.set.items() if value != target]


def _fields(intervention: Any) -> Iterable[Any]:
    return attrs.fields(type(intervention)) if attrs.has(type(intervention)) else ()


def _is_default(value: object, default: object) -> bool:
    return value is None or (isinstance(value, int | float) and value == default)


def _setting(printer: Label, value: object) -> str | None:
    """Numbers, expressions and what holds them. Names of blocks are shown by the badges."""
    if isinstance(value, bool):
        return "" if value else None
    if isinstance(value, int | float | Expression):
        return printer.written(as_expression(value))
    if isinstance(value, Mapping | tuple) and value:
        parts = [
            _setting(printer, x) for x in (value.values() if isinstance(value, Mapping) else value)
        ]
        labels = [
            f" in {marked_up(str(key))}" if isinstance(value, Mapping) else "" for key in value
        ]
        if None not in parts:
            return " and ".join(f"{part}{label}" for part, label in zip(parts, labels, strict=True))
    return None
