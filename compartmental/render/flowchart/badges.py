"""Interventions in a diagram: a badge on all that each one touches, over the rate as it was."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import Any

import attrs

from compartmental.blocks.block import Block, Quantity
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import ONE, ZERO, Dated, Expression, Operation, as_expression
from compartmental.blocks.flows import Flow, rate_of
from compartmental.blocks.marks import Factor, Within, place_of, whole_of
from compartmental.blocks.traversal import Substitution, operations, quantities
from compartmental.edits.expanding import Expansion
from compartmental.edits.recipe import Applied, Recipe
from compartmental.errors import CompartmentalError
from compartmental.intervention import Intervention
from compartmental.network.linking import link, transform
from compartmental.network.terms import Forms
from compartmental.render.flowchart.lettering import Label, extent, marked_up
from compartmental.render.flowchart.sketch import Badge, Note
from compartmental.render.tidying import tidied

_COLOURS = "#007f5f", "#7b3294", "#b8860b", "#c51b7d", "#1f5fa8", "#8c510a", "#444444"
_LONGEST_SETTING, _LONGEST_EFFECTS = 130, 700  # points


class Badges:
    """What a model's interventions did, read from its recipe and not from their classes.

    Attributes:
        on: The interventions that touch each block of the expanded model.
        bare: The recipe with none of their factors, and with no windows in their flows and events.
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
                text
                if isinstance(value, Quantity) and value.name == name
                else f"{marked_up(name.replace('_', ' '))} {text}".strip()
                for name, value in settings.items()
                if not _is_default(value, defaults.get(name))
                and not (isinstance(value, str) and value in self._recipe.base.blocks)
                and (text := _setting(printer, value)) is not None
                and extent(text, 11).real < _LONGEST_SETTING
            ]
            window = [
                f"{word} {time}"
                if isinstance(time, Dated)
                else f"{word} {printer.time()} = {_setting(printer, time) or marked_up(str(time))}"
                for word, time in (("from", start), ("until", end))
                if time is not None
            ]
            text = marked_up(title) + f", {' '.join(window)}" * bool(window)
            text += f" ({', '.join(shown)})" * bool(shown)
            effects = "; ".join(self._effects(use, printer))
            if effects and extent(effects, 11).real < _LONGEST_EFFECTS:
                text += f": {effects}"
            yield Note(text, self.of([use])[0])

    def _effects(self, use: Applied, printer: Label) -> Iterator[str]:
        """What the labels leave out, as it is within the window and with no other intervention."""
        made, flows, alone = self._recipe.made, self._recipe.base.flows, _Unscaled(keep=use)
        rates = {name: tidied(rate_of(self.bare.base.flows[name])) for name in flows}
        scaled: dict[str, list[str]] = defaultdict(list)
        added: dict[str, list[str]] = defaultdict(list)
        others: dict[tuple[str, str], list[str]] = defaultdict(list)
        touched = set()
        for name, flow in flows.items():
            sources, targets = _ends(flow, printer)
            new, old = tidied(_window_as(ONE, [use])(alone(rate_of(flow)))), rates[name]
            if made.get(name) is use:
                ends = [whole_of(end).name for end in (*flow.consumes, *flow.produces)]
                if not (sources and targets) and made.keys().isdisjoint(ends):
                    way = "outflow" if sources else "inflow"
                    where = f"{sources or targets}{_strata(flow)}"
                    added[f"{printer.written(new)} to the {way}"].append(where)
            elif use not in {*_tags([flow.formula]), *self._recipe.changed.get(name, ())}:
                continue
            elif sources and targets and (factor := _multiple(new, old)) is not None:
                if factor != ONE:
                    scaled[printer.written(factor)].append(name)
            elif new != old:
                others[printer.written(old), printer.written(new)].append(name)
            touched.add(name)
        for by, names in scaled.items():
            yield f"multiplies {self._routes(names, printer)} by {by}"
        yield from (f"adds {what} of {', '.join(names)}" for what, names in added.items())
        for (before, after), names in others.items():
            held = set(quantities([rates[names[0]]]))
            # Alone, "μ becomes 2 μ" would speak for every flow that has μ.
            is_everywhere = held and not any(
                printer.written(rate) == before if x in touched else held <= set(quantities([rate]))
                for x, rate in rates.items()
                if x not in names
            )
            where = "" if is_everywhere else f" in {self._routes(names, printer)}"
            yield f"{before} becomes {after}{where}"

    def _routes(self, names: list[str], printer: Label) -> str:
        """Flows by their ends. One is singled out if another with those ends is not among them."""
        flows, found = self.bare.base.flows, []
        beside = {_ends(flow, printer) for name, flow in flows.items() if name not in names}
        for name in names:
            sources, targets = ends = _ends(flows[name], printer)
            way = f"the outflow of {sources}" if sources else f"the inflow of {targets}"
            text = f"{sources} → {targets}" if sources and targets else way
            if ends in beside:
                rate = printer.written(tidied(rate_of(flows[name])))
                text += f" (at {rate})" if "->" in name else f" ({marked_up(name)})"
            found.append(text + _strata(flows[name]))
        return ", ".join(dict.fromkeys(found))

    def _find(self, expansion: Expansion) -> None:
        recipe, blueprint = self._recipe, expansion.blueprint
        inside = {name: tags for name, x in blueprint.definitions.items() if (tags := _tags([x]))}
        for event in blueprint.events.values():
            if use := recipe.made.get(expansion.place(event.name).root):
                self.on[event.name] |= {use} & self._titles.keys()
                for target in changed_by(event):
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
        """A flow that an intervention made had no rate before, so it keeps that one's factors."""
        maker = self._recipe.made.get(block.name) if isinstance(block, Flow) else None
        block = transform(block, _Unscaled(keep=maker))
        if isinstance(block, Event) and (use := self._recipe.made.get(block.name)):
            return transform(block, _window_as(ONE, [use]))
        if not isinstance(block, Flow):
            return block
        block = transform(block, _window_as(ONE, [maker] if maker else []))
        return transform(block, _window_as(ZERO, self._recipe.changed.get(block.name, ())))


def _ends(flow: Flow, printer: Label) -> tuple[str, ...]:
    sides = flow.consumes, flow.produces
    return tuple(" + ".join(printer.name(whole_of(end).name) for end in side) for side in sides)


def _strata(flow: Flow) -> str:
    """Those to which a flow is limited."""
    pins = [pin for end in (*flow.consumes, *flow.produces) for pin in place_of(end).pins]
    return marked_up(f" in {', '.join(dict.fromkeys(label for _, label in pins))}") * bool(pins)


def idle_factors(flow: Flow) -> set[Applied]:
    """The interventions that only multiply a flow by 1, as in a stratum that they do not reach."""
    factors = [x for x in operations([flow.formula]) if isinstance(x, Factor)]
    return _tags(factors) - {x.tag for x in factors if tidied(x.args[0]) != ONE}


def _multiple(new: Expression, old: Expression) -> Expression | None:
    """What the old rate is multiplied by, if all of it is."""
    factor = tidied(new / old)
    own = quantities([old]).keys()
    return factor if own and own.isdisjoint(quantities([factor])) else None


class _Unscaled(Substitution):
    """Takes out the factors of all interventions but one."""

    def __init__(self, keep: Applied | None) -> None:
        super().__init__(lambda leaf: leaf)
        self._keep = keep

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        if isinstance(operation, Factor) and operation.tag not in (None, self._keep):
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


def changed_by(event: Event) -> list[str]:
    shape = Forms().shape
    return [whole_of(to).name for to, x in event.set.items() if shape(as_expression(x) - to)]


def _fields(intervention: Any) -> Iterable[Any]:
    return attrs.fields(type(intervention)) if attrs.has(type(intervention)) else ()


def _is_default(value: object, default: object) -> bool:
    return value is None or (isinstance(value, int | float | str | tuple) and value == default)


def _setting(printer: Label, value: object) -> str | None:
    """Numbers, text, expressions, and what holds them."""
    if isinstance(value, str):
        return marked_up(value.replace("->", " → "))
    if isinstance(value, bool):
        return "" if value else None
    if isinstance(value, Dated):
        return str(value)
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
