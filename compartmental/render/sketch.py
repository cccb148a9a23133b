"""What a flow diagram shows, as boxes and arrows, before anything is placed."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from html import unescape
from typing import Literal

import attrs

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import (
    ONE,
    Constant,
    Expression,
    Value,
    is_operation,
    product,
    total,
)
from compartmental.blocks.flows import Flow, rate_of
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.quantities import Compartment, Level, Observable
from compartmental.blocks.traversal import quantities
from compartmental.equations.system import System
from compartmental.network.graph import arrows
from compartmental.network.levels import Carriage
from compartmental.render.layout import Layout
from compartmental.render.printers import DotLabel

_LONGEST_LABEL, _MOST_CONVERGING = 16, 3


@attrs.define
class Shape:
    key: str
    kind: Literal["compartment", "infected", "forcing", "junction", "birth", "death", "elsewhere"]
    label: str = ""
    population: str | None = None
    name: str = ""
    """The block that it stands for."""


@attrs.define
class Arrow:
    tail: str
    head: str
    kind: Literal["flow", "feed", "production", "influence", "stub", "offshoot"]
    label: str = ""
    name: str = ""


class Sketch:
    def __init__(
        self, system: System, layout: Layout, marks: Mapping[str, str], copies: Mapping[str, int]
    ) -> None:
        self.marks, self.copies = marks, copies
        self._blueprint = blueprint = system.blueprint
        self._layout, self._passages = layout, system.passages
        self._printer = DotLabel(blueprint)
        self.shapes: dict[str, Shape] = {}
        self.arrows: list[Arrow] = []
        self._footnotes: dict[str, str] = {}
        self._mentioned: dict[str, Quantity] = {}
        self.keys: dict[str, str] = {}
        self._members: dict[str | None, set[str]] = {}
        for name, block in blueprint.compartments.items():
            kind: Literal["compartment", "infected"] = (
                "infected" if block.infected else "compartment"
            )
            self.keys[name] = self._shape(kind, self._printer.name(name), block.population, name)
            self._members.setdefault(block.population, set()).add(name)
        hidden = {
            flow.name for name in layout.hide for flow in blueprint.select(name, "flow", Flow)
        }
        stubs: dict[tuple[str, bool], list[Flow]] = {}
        self._producers = Counter(
            target for _, target, flow in arrows(system.graph) if not flow.consumes
        )
        for flow in blueprint.flows.values():
            if flow.name in hidden or isinstance(flow, Carriage):
                continue
            ends = [*flow.consumes, *flow.produces]
            if len(ends) == 1 and (flow.consumes or not self._parents(flow)):
                stubs.setdefault((ends[0].name, bool(flow.consumes)), []).append(flow)
            else:
                self._draw(flow)
        for (name, leaving), flows in stubs.items():
            if layout.deaths if leaving else layout.births:
                self._stub(name, leaving, flows)

    @property
    def legend(self) -> list[str]:
        """The rates that are too long to stand on their arrows, and the observables in labels."""
        entries = [f"{mark} {rate}" for rate, mark in self._footnotes.items()]
        stacks: dict[int, list[str]] = {}
        for name, count in self.copies.items():
            stacks.setdefault(count, []).append(self._printer.name(name))
        entries += [
            f"{', '.join(names)}: {n} strata or stages each" for n, names in stacks.items() if n > 1
        ]
        for passage in self._passages:
            pace, names = passage.pace, ", ".join(map(self._printer.name, passage.names))
            length = 1 / pace.value if isinstance(pace, Constant) and pace.value else 1 / pace
            if is_operation(pace, "div") and pace.args[0] == ONE:
                length = pace.args[1]
            entries.append(f"{names}: a fixed stay of {self._printer.show(length)}")
        if levels := list(map(self._printer.name, self._blueprint.levels)):
            entries.append(
                f"{', '.join(levels)}: per head, and mixed with the level of all who arrive"
            )
        for name, block in self._mentioned.items():
            if isinstance(block, Observable):
                entries.append(
                    f"{self._printer.name(name)} = {self._printer.show(block.expression)}"
                )
        return [entry if text_width(entry) < 200 else f"{entry.split()[0]} …" for entry in entries]

    def _shape(self, kind: str, label: str, population: str | None, name: str = "") -> str:
        key = f"n{len(self.shapes)}"
        self.shapes[key] = Shape(key, kind, label, population, name)  # type: ignore[arg-type]
        return key

    def _parents(self, flow: Flow) -> list[Compartment]:
        return [head for head in flow.heads if head not in flow.produces]

    def _stub(self, name: str, leaving: bool, flows: list[Flow]) -> None:
        """All that enters a compartment from outside is one arrow, and so is all that leaves."""
        amounts = [(f.consumes or f.produces)[self._blueprint.compartments[name]] for f in flows]
        rates = [self._rate(flow) if leaving else flow.formula for flow in flows]
        label = self._label(total(product(pair) for pair in zip(amounts, rates, strict=True)))
        box = self.shapes[self.keys[name]]
        flow = next((flow for flow in flows if flow.name in self.marks), flows[0])
        end = self._shape("death" if leaving else "birth", label, box.population, flow.name)
        tail, head = (box.key, end) if leaving else (end, box.key)
        self.arrows.append(Arrow(tail, head, "stub", name=flow.name))

    def _draw(self, flow: Flow) -> None:
        sources = list(flow.consumes) or self._parents(flow)
        kind: Literal["flow", "production"] = "flow" if flow.consumes else "production"
        rate = self._rate(flow)
        if len(sources) == 1 and flow.produces and (flow.branches or len(flow.produces) == 1):
            for target, amount in flow.produces.items():
                catches = flow.branches and target.infected and not sources[0].infected
                drivers = self._drivers(flow, [rate, amount if catches else ONE])
                label = self._label(product([amount, rate]))
                if not flow.consumes and self._producers[target.name] > _MOST_CONVERGING:
                    self._offshoot(
                        flow, sources[0], f"{label} to {self._printer.name(target.name)}"
                    )
                elif drivers:
                    self._join(flow, sources, {target: 1.0}, label, drivers)
                else:
                    ends = self.keys[sources[0].name], self.keys[target.name]
                    self.arrows.append(Arrow(*ends, kind, label, flow.name))
        else:
            self._join(
                flow, sources, dict(flow.produces), self._label(rate), self._drivers(flow, [rate])
            )

    def _offshoot(self, flow: Flow, parent: Compartment, label: str) -> None:
        """Many parents of one target each name it, as their arrows would cross everything."""
        end = self._shape("elsewhere", label.strip(), parent.population, flow.name)
        self.arrows.append(Arrow(self.keys[parent.name], end, "offshoot", name=flow.name))

    def _join(
        self,
        flow: Flow,
        sources: list[Compartment],
        targets: dict[Compartment, Value],
        label: str,
        drivers: list[Quantity],
    ) -> None:
        """Draw a flow through a point, at which arrows can meet and influences can land."""
        homes = {end.population for end in (*sources, *targets)}
        home = homes.pop() if len(homes) == 1 else None
        joint = self._shape("junction", "", home, flow.name)
        single = len(sources) == 1 and len(targets) > 1
        for source in sources:
            amount = flow.consumes.get(source, 1.0)
            text = label if single or not targets else "" if amount == 1.0 else self._label(amount)
            self.arrows.append(Arrow(self.keys[source.name], joint, "feed", text, flow.name))
        for target, amount in targets.items():
            parts = ["" if single else label, "" if amount == 1.0 else self._label(amount)]
            text = " × ".join(part for part in parts if part)
            kind: Literal["flow", "production"] = "flow" if flow.consumes else "production"
            self.arrows.append(Arrow(joint, self.keys[target.name], kind, text, flow.name))
        for driver in drivers:
            if driver.name not in self.keys:
                shown = self._printer.show(driver)
                self.keys[driver.name] = self._shape("forcing", shown, home, driver.name)
            self.arrows.append(Arrow(self.keys[driver.name], joint, "influence", name=flow.name))

    def _rate(self, flow: Flow) -> Expression:
        return rate_of(flow) if flow.consumes or self._parents(flow) else flow.formula

    def _drivers(self, flow: Flow, rates: list[Value]) -> list[Quantity]:
        if not self._layout.influences:
            return []
        own = {end.name for end in (*flow.consumes, *flow.heads)}
        found = {
            driver.name: driver
            for rate in rates
            if isinstance(rate, Expression)
            for driver in self._influences(rate)
        }
        return [driver for name, driver in found.items() if name not in own]

    def _influences(self, expression: Expression, scaling: bool = False) -> Iterator[Quantity]:
        """What a rate depends on, but for compartments that only make up a divisor or a total."""
        if isinstance(expression, Forcing | Level) or (
            isinstance(expression, Compartment) and not scaling
        ):
            yield expression
        elif isinstance(expression, Quantity):
            if expression.name in self._blueprint.definitions:
                yield from self._influences(self._blueprint.definitions[expression.name], scaling)
        else:
            args = expression.args
            names = {getattr(arg, "name", None) for arg in args}
            scaling |= is_operation(expression, "add") and any(
                len(members) > 1 and members <= names for members in self._members.values()
            )
            divides = is_operation(expression, "div") or is_operation(expression, "ratio")
            for at, arg in enumerate(args):
                yield from self._influences(arg, scaling or (divides and at == 1))

    def _label(self, rate: Value) -> str:
        if not self._layout.labels:
            return ""
        markup = self._printer.show(rate)
        self._mentioned |= quantities([rate])
        if text_width(markup) <= _LONGEST_LABEL:
            return markup
        return self._footnotes.setdefault(markup, f"[{len(self._footnotes) + 1}&#93;")


def text_width(markup: str) -> float:
    """Roughly how many letters wide a label is."""

    def length(text: str) -> int:
        return len(unescape(re.sub("<[^>]*>|[ \u2009]", "", text)))

    scripts = "".join(re.findall("<SU[BP]>(.*?)</SU[BP]>", markup))
    return length(markup) - 0.3 * length(scripts)
