"""From a model's blocks to the boxes, arrows and notes that stand for them."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from compartmental.blocks.block import Quantity
from compartmental.blocks.events import Event
from compartmental.blocks.expressions import (
    ONE,
    Expression,
    Value,
    as_expression,
    product,
    total,
)
from compartmental.blocks.flows import Flow
from compartmental.blocks.marks import place_of, whole_of
from compartmental.blocks.names import base_of, is_stage, split_name, strata_of
from compartmental.blocks.quantities import (
    Compartment,
    Level,
    Observable,
    Parameter,
    Tally,
    groups_of,
)
from compartmental.blocks.traversal import operations, quantities
from compartmental.edits.recipe import splits_of
from compartmental.network.blueprint import Blueprint, definition_of, infects, is_internal
from compartmental.render.flowchart.badges import changed_by
from compartmental.render.flowchart.influences import Influences
from compartmental.render.flowchart.jumps import jumps_of, timing
from compartmental.render.flowchart.lettering import Label, extent, marked_up
from compartmental.render.flowchart.naming import NamedTotals, is_total
from compartmental.render.flowchart.passages import Passage, passages_of, rate_per_head
from compartmental.render.flowchart.sketch import (
    MARKS,
    RATE_SIZE,
    Arrow,
    Badge,
    Note,
    Shape,
    Sketch,
)
from compartmental.render.flowchart.subject import Subject
from compartmental.render.layout import Layout
from compartmental.render.tidying import tidied

MOST_INFLUENCES = 7
_LONGEST_LABEL = 100  # points
_MOST_CONVERGING = 3
_MOST_PARALLEL = 2
_MOST_EQUAL_DEATHS = 10
_MOST_EVENTS = 6
_MOST_MOVES = 1.5  # for each box


def _is_move(flow: Flow) -> bool:
    ends = [whole_of(end).name for end in (*flow.consumes, *flow.produces)]
    return is_internal(flow) and len(set(map(strata_of, ends))) > 1


def _pins(ends: Sequence[Quantity]) -> str:
    """The strata or stages that a flow or an event is limited to."""
    return ", ".join(dict.fromkeys(label for end in ends for _, label in place_of(end).pins))


def _suffix(ends: Sequence[Quantity], is_per_head: bool) -> str:
    where = _pins(ends)
    return " in all" * (not is_per_head) + marked_up(f" ({where})") * bool(where)


class Sketcher:
    """`marks` says which blocks to colour as "added", "removed" or "changed"."""

    def __init__(self, subject: Subject, layout: Layout, marks: Mapping[str, str]) -> None:
        self._subject, self._layout, self._marks = subject, layout, marks
        self._blueprint = blueprint = subject.blueprint
        self._printer, self._influences = Label(blueprint), Influences(blueprint)
        self._totals = NamedTotals(blueprint)
        self._mentioned: dict[str, Quantity] = {}
        self._remarks: list[str] = []
        self.sketch = Sketch()
        self._boxes = {name: self._box(block) for name, block in blueprint.compartments.items()}
        hidden = {
            f.name for name in layout.hide for f in blueprint.select(name, "flow", Flow, Event)
        }
        moves = {flow.name for flow in subject.flows if _is_move(flow)}
        if len(moves) > _MOST_MOVES * len(self._boxes):
            hidden |= moves
            self._remarks.append("Moves between the strata are too many to draw here.")
        passages = [
            passage
            for flow in subject.flows
            if flow.name not in hidden
            for passage in subject.parents.get(flow.name) or passages_of(flow)
        ]
        stubs = [p for p in passages if len(p.sources) + len(p.targets) == 1]
        self._draw_between([p for p in passages if len(p.sources) + len(p.targets) > 1])
        self._draw_events(hidden)
        self._draw_stubs(stubs)
        for passage in (p for p in passages if not p.sources and not p.targets):
            name = marked_up(passage.flow.name.replace("->", " → "))
            self._remarks.append(
                f"{name}, within one box: {self._written(passage.flow.formula)} in all"
            )
        self._mark()
        self.sketch.notes, self.sketch.remarks = (
            [*self._key(), *subject.notes],
            list(map(Note, [*self._definitions(), *self._remarks])),
        )

    def _box(self, block: Compartment) -> Shape:
        name, subject = block.name, self._subject
        kind, population = "infected" if block.infected else "compartment", block.population
        detail = subject.details.get(name, "")
        if isinstance(block, Level):
            homes = {
                c.population
                for c in self._blueprint.compartments.values()
                if {c.population, split_name(c.name)[0]} & set(groups_of(block))
            }
            kind, population, detail = "level", homes.pop() if len(homes) == 1 else None, "per head"
        elif isinstance(block, Tally):
            kind, detail = "tally", "count"
        base, labels = split_name(name)
        return self.sketch.add(
            Shape(
                kind,
                self._printer.name(name),
                population,
                name,
                detail,
                is_stack=name in subject.stacks,
                stratum=strata_of(name),
                family=" ".join([base, *filter(is_stage, labels)]),
                badges=subject.badges.get(name, ()),
            )
        )

    def _draw_between(self, passages: list[Passage]) -> None:
        infections = [at for at, passage in enumerate(passages) if infects(passage.flow)]
        rates = self._influences.share(dict(enumerate(p.rate for p in passages)), infections)
        producers = Counter(name for p in passages if p.is_production for name in p.targets)
        drivers, offshoots = {}, set()
        for at, passage in enumerate(passages):
            if passage.is_production and producers[next(iter(passage.targets))] > _MOST_CONVERGING:
                offshoots.add(at)
            elif self._layout.influences:
                drivers[at] = self._drivers(passage, rates[at])
        forces = {
            name: {each.name: each for each in self._influences.behind(force.expression)}
            for name, force in self._influences.forces.items()
            if any(name in each for each in drivers.values())
        }
        if sum(map(len, [*drivers.values(), *forces.values()])) > MOST_INFLUENCES:
            drivers, forces = {}, {}
            self._remarks.append("Influences are too many to draw: see the rates and the notes.")
        for name, behind in forces.items():
            for driver in behind.values():
                self._influence(driver, self._driver(self._influences.forces[name]), name)
        passages = [passage._replace(rate=rates[at]) for at, passage in enumerate(passages)]
        for group in self._side_by_side(passages, offshoots):
            first, *others = (passages[at] for at in group)
            if group[0] in offshoots:
                self._offshoot(first)
                continue
            behind = {name: x for at in group for name, x in drivers.get(at, {}).items()}
            joint = self._draw(first, others, is_driven=bool(behind))
            for driver in behind.values():
                self._influence(driver, joint, first.flow.name)

    def _side_by_side(self, passages: list[Passage], apart: set[int]) -> list[list[int]]:
        """Flows between two boxes share an arrow if they are many, or are for single strata."""
        groups: dict[object, list[int]] = defaultdict(list)
        for at, passage in enumerate(passages):
            flow, amounts = passage.flow, [*passage.sources.values(), *passage.targets.values()]
            is_plain = len(passage.sources) == 1 and amounts == [1.0, 1.0] and at not in apart
            look = infects(flow), passage.is_production, self._marks.get(flow.name)
            is_plain &= not self._is_late(passage)
            groups[(*passage.sources, *passage.targets, look) if is_plain else at].append(at)
        found = []
        for group in groups.values():
            is_one = len(group) > _MOST_PARALLEL or all(_pins(passages[at].ends) for at in group)
            found += [group] if is_one else [[at] for at in group]
        return sorted(found)

    def _joint_label(self, passages: list[Passage]) -> str:
        """Each rate is given once, with the strata or stages that have it."""
        rates: dict[tuple[str, int], list[str]] = defaultdict(list)
        seen = Counter[tuple[str, str]]()
        for passage in passages:
            text = self._written(passage.rate) + " in all" * (not passage.is_per_head)
            where = _pins(passage.ends)
            seen[text, where] += 1  # two flows at one rate add up, so both must be shown
            rates[text, seen[text, where] * (1 if where else -1)].append(where)
        every = {
            frozenset(split.labels): f"each {split.axis if split.strata else 'stage'}"
            for split in splits_of(self._blueprint)
        }
        places = [every.get(frozenset(own)) or "; ".join(own) for own in rates.values()]
        parts = [
            text + marked_up(f" ({where})") * bool(where)
            for (text, _), where in zip(rates, places, strict=True)
        ]
        return self._noted("; ".join(parts))

    def _draw_events(self, hidden: set[str]) -> None:
        """One arrow for all that events move from one box to another, and a note for each event."""
        moves: dict[tuple[Shape, Shape], list[tuple[str, str]]] = defaultdict(list)
        notes: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for name, event in self._blueprint.events.items():
            if name in hidden:
                continue
            moved = set()
            for source, target, amount, is_share in jumps_of(event, self._blueprint):
                tail, head = (self._boxes[whole_of(end).name] for end in (source, target))
                if tail is not head:
                    moved |= {tail.name, head.name}
                    text = self._written(amount) if self._layout.labels else ""
                    moves[tail, head].append((name, text + _suffix([source, target], is_share)))
            when = timing(event, self._printer.time(), self._written)
            arrows, sets = notes[f"{marked_up(base_of(name))} (event {when})"]
            arrows[:] = ["heavy dashed arrows"] if moved else arrows
            sets += [self._printer.name(x) for x in changed_by(event) if x not in moved]
        for (tail, head), each in moves.items():
            names, texts = (list(dict.fromkeys(column)) for column in zip(*each, strict=True))
            label = self._noted("; ".join(texts)) if self._layout.labels else ""
            arrow = Arrow(tail, head, "event", label, names[0], badges=self._badges(names))
            self.sketch.arrows.append(arrow)
        if len(notes) > _MOST_EVENTS:
            key = " Heavy dashed arrows show whom they move." * bool(moves)
            self._remarks.append(f"There are {len(notes)} events, too many to list.{key}")
            return
        for title, (arrows, sets) in notes.items():
            if parts := arrows + [f"sets {', '.join(dict.fromkeys(sets))}"] * bool(sets):
                self._remarks.append(f"{title}: {', '.join(parts)}")

    def _badges(self, names: list[str]) -> tuple[Badge, ...]:
        return tuple(dict.fromkeys(b for name in names for b in self._subject.badges.get(name, ())))

    def _drivers(self, passage: Passage, rate: Expression) -> dict[str, Quantity]:
        flow = passage.flow
        catches = any(self._boxes[name].kind == "infected" for name in passage.targets) and not any(
            self._boxes[name].kind == "infected" for name in passage.sources
        )
        # A branch's chance is no influence, unless it is the chance of being infected.
        rates = [rate if catches or not flow.branches else rate_per_head(flow, flow.heads)[0]]
        found = self._influences.on([*rates, *self._subject.factors.get(flow.name, ())])
        return {name: block for name, block in found.items() if name not in passage.sources}

    def _driver(self, block: Quantity) -> Shape:
        if block.name not in self._boxes:
            shape = Shape("driver", self._printer.show(block), name=block.name)
            self._boxes[block.name] = self.sketch.add(shape)
        return self._boxes[block.name]

    def _influence(self, driver: Quantity, head: Any, name: str) -> None:
        self.sketch.arrows.append(Arrow(self._driver(driver), head, "influence", name=name))

    def _draw(self, passage: Passage, others: list[Passage], *, is_driven: bool) -> Shape | None:
        """It gives the point at which influences land. Several arrows meet at such a point too."""
        flow, arrows = passage.flow, self.sketch.arrows
        sources, targets = ([self._boxes[name] for name in side] for side in passage[1:3])
        homes = {
            box.population
            for box in (sources if len(sources) == 1 < len(targets) else (*sources, *targets))
        }
        is_simple = len(sources) == len(targets) == 1
        joint = Shape("junction", "", homes.pop() if len(homes) == 1 else None, flow.name)
        if is_driven or not is_simple:
            self.sketch.add(joint)
        kind = "production" if passage.is_production else "flow"
        own: dict[str, Any] = {"name": flow.name, "infects": infects(flow)}
        delayed = self._is_late(passage)
        badges = self._badges([each.flow.name for each in (passage, *others)])
        if is_simple:
            [taken], [given] = passage.sources.values(), passage.targets.values()
            if others and self._layout.labels:
                label = self._joint_label([passage, *others])
            else:
                label = self._rate_label(passage, given if passage.is_production else 1.0)
            if label and not passage.is_production and (taken, given) != (1.0, 1.0):
                label += f" ({self._label(taken)} → {self._label(given)})"
            own |= {"is_delayed": delayed, "badges": badges, "joint": joint if is_driven else None}
            arrows.append(Arrow(sources[0], targets[0], kind, label, **own))
            return joint
        first = len(arrows)
        for name, amount in passage.sources.items():
            arrows.append(Arrow(self._boxes[name], joint, "feed", self._amount(amount), **own))
        for name, amount in passage.targets.items():
            label = self._amount(amount)
            arrows.append(Arrow(joint, self._boxes[name], kind, label, is_delayed=delayed, **own))
        if not targets:
            end = self.sketch.add(Shape("stub", "∅", joint.population, flow.name))
            arrows.append(Arrow(joint, end, "stub", name=flow.name))
        main = arrows[first + len(sources) if len(targets) == 1 else first]
        main.label = " × ".join(filter(None, [self._rate_label(passage), main.label]))
        main.badges = badges
        return joint

    def _offshoot(self, passage: Passage) -> None:
        """Many parents of one target each name it, as their arrows would cross everything."""
        parent, name = self._boxes[next(iter(passage.sources))], passage.flow.name
        label = ", ".join(
            f"{self._rate_label(passage, amount)} to {self._printer.name(target)}".strip()
            for target, amount in passage.targets.items()
        )
        end = self.sketch.add(Shape("offshoot", label, parent.population, name))
        badges = self._subject.badges.get(name, ())
        self.sketch.arrows.append(Arrow(parent, end, "offshoot", name=name, badges=badges))

    def _draw_stubs(self, passages: list[Passage]) -> None:
        """All that enters a box from outside is one arrow, and so is all that leaves."""
        groups: dict[tuple[str, bool, object], list[Passage]] = defaultdict(list)
        for passage in passages:
            if self._layout.deaths if passage.sources else self._layout.births:
                [name], mark = (
                    {**passage.sources, **passage.targets},
                    self._marks.get(passage.flow.name),
                )
                groups[name, bool(passage.sources), None if mark == "changed" else mark].append(
                    passage
                )
        stubs = [self._stub(self._boxes[name], own) for (name, *_), own in groups.items()]
        deaths = [stub for stub in stubs if stub.head.kind == "stub"]
        for population in dict.fromkeys(stub.tail.population for stub in deaths):
            own = [stub for stub in deaths if stub.tail.population == population]
            everyone = [b for b in self.sketch.boxes if b.population == population]
            is_plain = not any(stub.badges or stub.name in self._marks for stub in own)
            labels = {stub.head.label for stub in own}
            if len(everyone) == len(own) > _MOST_EQUAL_DEATHS and len(labels) == 1 and is_plain:
                stubs = [stub for stub in stubs if stub not in own]
                where = f" of {marked_up(population)}" if population else ""
                rate = f", at the rate {own[0].head.label}" * self._layout.labels
                self._remarks.append(f"Every box{where} also has an outflow{rate}.")
        for stub in stubs:
            self.sketch.add(stub.head if stub.head.kind == "stub" else stub.tail)
        self.sketch.arrows += stubs

    def _stub(self, box: Shape, passages: list[Passage]) -> Arrow:
        added, badges = self._subject.added, self._subject.badges
        shown = [p for p in passages if p.flow.name not in added or box.name in added] or passages
        is_plain = all(
            p.is_per_head
            and not _suffix(p.ends, p.is_per_head)
            and p.flow.name not in self._subject.stays
            for p in shown
        )
        amounts = [next(iter((p.sources or p.targets).values())) for p in shown]
        if is_plain:
            label = self._label(total(a * p.rate for a, p in zip(amounts, shown, strict=True)))
        else:
            label = self._noted("; ".join(filter(None, map(self._rate_label, shown, amounts))))
        names = [passage.flow.name for passage in passages]
        name = next((name for name in names if name in self._marks), names[0])
        own = [
            b
            for name in names
            for b in badges.get(name, ())
            if box.name not in added or b not in box.badges
        ]
        end = Shape("stub", label, box.population, name)
        ends = (box, end) if passages[0].sources else (end, box)
        return Arrow(*ends, "stub", name=name, badges=tuple(dict.fromkeys(own)))

    def _is_late(self, passage: Passage) -> bool:
        return passage.flow.name in self._subject.stays or self._is_delayed(passage.rate)

    def _is_delayed(self, rate: Expression) -> bool:
        named = Blueprint(quantities([rate]).values()).definitions.values()
        return any(x.op == "delayed" for x in operations([rate, *named]))

    def _rate_label(self, passage: Passage, amount: Value = 1.0) -> str:
        if not self._layout.labels:
            return ""
        if stay := self._subject.stays.get(passage.flow.name):
            share = tidied(
                product(
                    [
                        amount,
                        ONE if stay[1] and not passage.flow.branches else passage.rate * stay[0],
                    ]
                )
            )
            return self._noted(f"{self._amount(share)} after {self._written(stay[0])}".strip())
        return self._noted(
            self._written(product([amount, passage.rate]))
            + _suffix(passage.ends, passage.is_per_head)
        )

    def _amount(self, amount: Value) -> str:
        return "" if amount in (1.0, ONE) else self._label(amount)

    def _label(self, value: Value) -> str:
        return self._noted(self._written(value)) if self._layout.labels else ""

    def _written(self, value: Value, *, name_totals: bool = True) -> str:
        formula = tidied(value if isinstance(value, Expression) else as_expression(value))
        if name_totals and extent(self._printer.written(formula), RATE_SIZE).real > _LONGEST_LABEL:
            formula = self._totals(formula)
        self._mentioned |= quantities([formula])
        return self._printer.written(formula)

    def _noted(self, markup: str) -> str:
        is_short = extent(markup, RATE_SIZE).real <= _LONGEST_LABEL
        return markup if is_short else self.sketch.footnote(markup)

    def _definitions(self) -> Iterator[str]:
        """Of the names in labels that stand for something that varies, and of those in them."""
        done: set[str] = set()
        while waiting := [block for name, block in self._mentioned.items() if name not in done]:
            for block in waiting:
                done.add(block.name)
                meaning = (
                    definition_of(block) if isinstance(block, Observable | Parameter) else None
                )
                is_new = block.name not in self._blueprint.blocks
                if meaning is not None and (is_new or self._blueprint.varies(meaning)):
                    text = self._written(meaning, name_totals=not is_total(tidied(meaning)))
                    yield f"{self._printer.name(block.name)} = {text}"

    def _key(self) -> Iterator[Note]:
        drawn = [x.name for x in self.sketch.shapes] + [x.name for x in self.sketch.arrows]
        used = set(map(self._marks.get, drawn))
        yield from (Note(mark, colour=colour) for mark, colour in MARKS.items() if mark in used)

    def _mark(self) -> None:
        for shape in self.sketch.shapes:
            if colour := MARKS.get(self._marks.get(shape.name, "")):
                shape.look = shape.look._replace(line=colour, text=colour, pen=2.2)
        for arrow in self.sketch.arrows:
            if arrow.kind != "influence" and (colour := MARKS.get(self._marks.get(arrow.name, ""))):
                arrow.stroke = arrow.stroke._replace(
                    line=colour, pen=1.2 if arrow.kind == "stub" else 1.8
                )
