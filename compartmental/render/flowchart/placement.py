"""Draws a sketch around its boxes: arrows first, then labels, stubs and frames."""

from __future__ import annotations

import copy
import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator

import attrs
import numpy as np

from compartmental.render.flowchart.arranging import Arrangement
from compartmental.render.flowchart.canvas import BLOCKED, Canvas, trimmed
from compartmental.render.flowchart.geometry import (
    Path,
    Points,
    bounds,
    cut,
    dense,
    overlap,
    sampled,
    straight,
)
from compartmental.render.flowchart.lettering import extent, marked_up
from compartmental.render.flowchart.sketch import (
    BADGE,
    FRAME_TEXT,
    PASSAGES,
    RATE_SIZE,
    STROKES,
    Arrow,
    Badge,
    Frame,
    Shape,
    Sketch,
    Text,
)
from compartmental.render.layout import Layout

_ROOMS = 1 + 1j, 1 + 1.2j, 1.2 + 1j, 1.25 + 1.3j, 1.5 + 1.5j, 2 + 2j
_WIDEST_NUMBER = 24  # points
_MOST_TO_RETRY = 90  # arrows, beyond which only overlapping frames are worth another try
_MOST_TO_REROUTE = 24  # arrows, beyond which a stub may cross one
_STUB_WAYS = np.array(
    [1j, 0.7 + 1j, -0.7 + 1j, -1j, -1, 1, 0.7 - 1j, -0.7 - 1j, 1 + 0.6j, -1 + 0.6j]
)


def placed(sketch: Sketch, layout: Layout) -> Sketch:
    """The sketch with everything in its place, and with more room if that is much tidier."""
    if not sketch.boxes:
        return sketch
    arrangement, tries = Arrangement(sketch, layout), []
    gap = 1.0
    for room in _ROOMS:
        arrangement.apply(room, gap)
        placement = _Placement(_copy(sketch))
        if placement.crossed and len(sketch.arrows) <= _MOST_TO_REROUTE:
            other = _Placement(_copy(sketch), first=placement.crossed)
            placement = other if other.improves_on(placement) else placement
        gap *= 1.35 if placement.lost_frames else 1
        tries.append((placement, placement.faults + 1.5 * (room.real * room.imag - 1)))
        is_final = room.real > 1.4 or len(sketch.arrows) > _MOST_TO_RETRY or placement.faults < 0.3
        if is_final and not all(each.lost_frames for each, _ in tries):
            break
    return min(tries, key=lambda pair: (pair[0].lost_frames, pair[1]))[0].sketch


def unplaced(sketch: Sketch) -> Sketch:
    """For one that is too large to draw, whose DOT text leaves the layout to Graphviz."""
    return attrs.evolve(sketch, arrows=[part for arrow in sketch.arrows for part in _split(arrow)])


def _copy(sketch: Sketch) -> Sketch:
    new = {shape: copy.copy(shape) for shape in sketch.shapes}
    arrows = [
        attrs.evolve(a, tail=new[a.tail], head=new[a.head], joint=a.joint and new[a.joint])
        for a in sketch.arrows
    ]
    return attrs.evolve(
        sketch,
        shapes=list(new.values()),
        arrows=arrows,
        footnotes=dict(sketch.footnotes),
        frames=[],
    )


class _Placement:
    """Each part takes the clearest spot that is left when its turn comes.

    Attributes:
        faults: About how many labels lie on a line, or far from their own.
        lost_frames: How many frames are left out, because they would overlap.
        crossed: The numbers of the stubs that cross a line. Those in `first` are placed before
            any line, so that lines go round them.
    """

    def __init__(self, sketch: Sketch, first: Collection[int] = ()) -> None:
        self.crossed: list[int] = []
        self._bends, self._crowding = 0, 0.0
        self.sketch, self.faults, self.lost_frames = sketch, 0.0, 0
        self._canvas = Canvas(sketch.boxes)
        arrows = list(sketch.arrows)
        self._numbers = {arrow: at for at, arrow in enumerate(arrows, 1)}
        solid = [arrow for arrow in arrows if arrow.kind in PASSAGES]
        influences = [arrow for arrow in arrows if arrow.kind == "influence"]
        joints = {arrow.joint for arrow in solid}
        direct = [arrow for arrow in solid if "junction" not in (arrow.tail.kind, arrow.head.kind)]
        for number in first:
            self._place_stub(arrows[number - 1])
        self._route(direct)
        for shape in sketch.shapes:
            if shape.kind == "junction" and shape not in joints:
                self._place_junction(shape, solid)
                self._route([arrow for arrow in solid if shape in (arrow.tail, arrow.head)])
        for arrow in solid:
            if arrow.joint:
                self._place_joint(arrow, arrow.joint)
        for shape in (shape for shape in sketch.shapes if shape.kind == "driver"):
            self._place_driver(shape, influences)
        self._route(influences)
        for arrow in sorted(solid, key=lambda arrow: abs(arrow.path[-1] - arrow.path[0])):
            self._place_label(arrow)
        for arrow in arrows:
            if arrow.kind in ("stub", "offshoot") and self._numbers[arrow] not in first:
                self._place_stub(arrow)
        for box in sketch.boxes:
            self._place_badges(box)
        sketch.arrows = [part for arrow in arrows for part in _split(arrow)]
        self._frame()

    def improves_on(self, other: _Placement) -> bool:
        """Whether fewer stubs cross a line, and nothing else is worse."""
        return (
            len(self.crossed) < len(other.crossed)
            and self.lost_frames <= other.lost_frames
            and self.faults <= other.faults + 0.1
            and self._bends <= other._bends
            and self._crowding <= other._crowding + 10
        )

    def _route(self, arrows: list[Arrow]) -> None:
        pairs = Counter((arrow.tail, arrow.head) for arrow in arrows)
        own_joints = {(arrow.head, arrow.joint) for arrow in self.sketch.arrows}
        steps = {arrow: arrow.head.centre - arrow.tail.centre for arrow in arrows}
        drift: dict[str | None, complex] = defaultdict(complex)
        for arrow, step in steps.items():
            drift[arrow.tail.population] += step / (abs(step) or 1) * (1 + arrow.infects)
        # Of two that oppose each other on the main chain, the one that runs with it is straight.
        along = {a: step * drift[a.tail.population].conjugate() for a, step in steps.items()}
        for arrow in sorted(arrows, key=lambda a: (round(abs(steps[a])), along[a].real < 0)):
            bend = (arrow.head, arrow.tail) in pairs and abs(steps[arrow].imag) > 1
            bend |= (arrow.tail, arrow.head) in own_joints  # or it would lie on that very flow
            path = self._canvas.route(
                arrow.tail, arrow.head, bend=bend, stiffness=3 if arrow.kind == "influence" else 1
            )
            arrow.path = trimmed(path, arrow.tail, arrow.head)
            self._bends += sum(abs(np.diff(path))) > abs(steps[arrow]) + 0.1
            self._crowding += self._canvas.resistance(path, arrow.tail, arrow.head)
            self._canvas.ink(arrow.path, self._numbers[arrow])
            self.faults += len(path) > 4

    def _place_junction(self, shape: Shape, arrows: list[Arrow]) -> None:
        sources = [arrow.tail for arrow in arrows if arrow.head is shape]
        targets = [arrow.head for arrow in arrows if arrow.tail is shape]
        starts, ends = (
            [box.centre for box in side] for side in (sources or targets, targets or sources)
        )
        ways = [
            (sum(starts) / len(starts), sum(ends) / len(ends)),
            *itertools.product(starts, ends),
        ]
        spots = [a + share * (b - a) for a, b in ways[:9] for share in (0.42, 0.55, 0.3)]
        hub = min(starts, ends, key=len)[0]
        spots += [hub + step * 1j ** (turn / 2) for step in (55, 80) for turn in range(8)]
        cost = np.linspace(0, 20, len(spots)) + 10 * self._canvas.clutter(spots, 16 + 16j)
        for box in (*sources, *targets):
            cost += [2 * self._canvas.resistance(straight(box.centre, x), box) for x in spots]
            cost += [
                0.1 * abs(x - box.centre) - 16 * (abs((x - box.centre).imag) < 1) for x in spots
            ]
        is_free = self._canvas.clutter([best := spots[cost.argmin()]], 12 + 12j)[0] < BLOCKED
        shape.centre = complex(best) if is_free else self._canvas.free_spot(best, 20 + 20j)
        shape.anchor = (sources or targets)[0]
        self._canvas.take(shape.centre, 6 + 6j, shape)

    def _place_joint(self, arrow: Arrow, joint: Shape) -> None:
        points = dense(arrow.path, 1.0)
        joint.centre = complex(points[int(min(0.4 * len(points), max(22, 0.22 * len(points))))])
        joint.anchor = arrow.tail

    def _place_driver(self, shape: Shape, influences: list[Arrow]) -> None:
        """A shared force or a forcing function goes where its dashed lines are short and clear."""
        ends = [
            a.head if a.tail is shape else a.tail for a in influences if shape in (a.tail, a.head)
        ]
        ends = [end for end in ends if end.kind != "driver" or end.anchor]
        middle = np.mean([end.centre for end in ends])
        steps = np.add.outer(22 * np.arange(-7, 8), 22j * np.arange(-7, 8)).ravel()
        spots, space = middle + steps, shape.size + 20 + 20j
        cost = 50 * self._canvas.clutter(spots, space)
        for end in ends:
            cost += 0.2 * abs(spots - end.centre) + 2 * (48 - abs(spots - end.centre)).clip(0)
        best = np.argsort(cost, kind="stable")[:14]
        for at, end in itertools.product(best, ends):
            cost[at] += min(60, self._canvas.resistance(straight(spots[at], end.centre), end))
        homes = {end.population for end in ends}
        shape.population = homes.pop() if len(homes) == 1 else None
        shape.centre, shape.anchor = complex(spots[best[cost[best].argmin()]]), ends[0]
        if self._canvas.clutter([shape.centre], shape.size + 4 + 4j)[0]:
            shape.centre = self._canvas.free_spot(shape.centre, 2 * space)
        self._canvas.take(shape.centre, shape.size, shape)

    def _settle(self, spots: Points, size: complex, cost: Points) -> complex:
        clutter = self._canvas.clutter(spots, size)
        best = (6 * clutter + cost).argmin()
        self.faults += min(1, clutter[best] / 5) + 2 * (clutter[best] >= BLOCKED)
        spot = spots[best] if clutter[best] < BLOCKED else self._canvas.free_spot(spots[0], size)
        self._canvas.take(spot, size)
        return complex(spot)

    def _with_badges(
        self, spot: complex, text: complex, badges: tuple[Badge, ...], anchor: Shape
    ) -> complex:
        """Badges follow the text, and both are centred on the spot. It gives the text's centre."""
        left = spot - _room_for(text, badges).real / 2
        for at, badge in enumerate(badges):
            self.sketch.add_badge(badge, left + text.real + (at + 0.6) * (BADGE + 3), anchor)
        return left + text.real / 2

    def _place_badges(self, box: Shape) -> None:
        if box.badges:
            size = _room_for(0j, box.badges)
            reach, inset = (box.size + size) / 2 + 4 + 1.5j, (box.size - size) / 2
            spots = [complex(x * inset.real, y * reach.imag) for y in (1, -1) for x in (1, -1)]
            spots += [complex(x * reach.real, y * inset.imag) for y in (1, -1) for x in (1, -1)]
            around = box.centre + np.array(spots)
            # An arrow's head is wider than its line.
            tips = [a.path[-1] for a in self.sketch.arrows if a.head is box and a.path]
            on_a_head = overlap(around[:, None], size, np.array(tips), 14 + 14j).any(axis=1)
            spot = self._settle(around, size, np.arange(8) + 30 * on_a_head)
            self._with_badges(spot, 0j, box.badges, box)

    def _place_label(self, arrow: Arrow) -> None:
        """One that would lie on a line gives way to the number of a note."""
        if not arrow.label and not arrow.badges:
            return
        size = _room_for(text := extent(arrow.label, RATE_SIZE), arrow.badges)
        spots, cost = self._beside(arrow, size)
        if text.real > _WIDEST_NUMBER and self._canvas.clutter(spots, size).min() > 2:
            arrow.label, self.faults = self.sketch.footnote(arrow.label), self.faults + 1
            size = _room_for(text := extent(arrow.label, RATE_SIZE), arrow.badges)
            spots, cost = self._beside(arrow, size)
        # A label that is as near to another line might be read as that line's.
        rivals = self._canvas.length_under(spots, size + 8 + 14j, self._numbers[arrow])
        spot = self._settle(
            spots, size, cost + 0.4 * rivals + 15 * self._canvas.beside_a_label(spots, size)
        )
        self.faults += min(1, (rivals[abs(spots - spot).argmin()] / 60) ** 2)
        arrow.label_centre = self._with_badges(spot, text, arrow.badges, arrow.tail)

    def _beside(self, arrow: Arrow, size: complex) -> tuple[Points, Points]:
        """Spots along both sides, with a cost that favours the middle, on top or outside."""
        points = dense(arrow.path, 2.0)
        shares = 0.5 + 0.04 * np.array([0, *(s * k for k in range(1, 11) for s in (1, -1))])
        at = ((len(points) - 2) * shares).astype(int)
        along = points[at + 1] - points[at]
        aside = 1j * along / np.maximum(abs(along), 1e-9)
        bulge = points[len(points) // 2] - (points[0] + points[-1]) / 2
        outward = bulge if abs(bulge) > 3 else 0.01 + 1j
        aside *= np.where((aside * np.conj(outward)).real < 0, -1, 1)
        reach = (abs(aside.real) * size.real + abs(aside.imag) * size.imag) / 2 + 2.6
        spots = np.concatenate([points[at] + side * reach * aside for side in (1, -1)])
        cost = 30 * abs(shares - (0.58 if arrow.joint else 0.48))
        return spots, np.append(cost, cost + 5)

    def _place_stub(self, arrow: Arrow) -> None:
        """Births come from above, and deaths go below, if there is room."""
        box, end = (
            (arrow.tail, arrow.head) if arrow.tail.kind != "stub" else (arrow.head, arrow.tail)
        )
        size = _room_for(end.size, arrow.badges)
        ways = _STUB_WAYS.conj() if arrow.kind == "stub" and box is arrow.tail else _STUB_WAYS
        reaches = [(box.size + size) / 2 + stem * (1 + 1j) for stem in (17, 30, 46)]
        spots = np.concatenate(
            [box.centre + ways.real * r.real + 1j * ways.imag * r.imag for r in reaches]
        )
        cost = np.add.outer([0.0, 14, 28], 1.5 * np.arange(len(ways))).ravel()
        cost += 0.3 * self._canvas.length_under(spots, size + 28)
        cost += 20 * self._canvas.beside_a_label(spots, size)
        clutter = 6 * self._canvas.clutter(spots, size) + cost
        space = attrs.evolve(end, size=size)
        stems: dict[int, Path] = {}
        least = np.inf
        for at in np.argsort(clutter, kind="stable"):
            if clutter[at] < min(least, BLOCKED):
                space.centre = spots[at]
                stems[at] = trimmed(straight(box.centre, spots[at]), box, space)
                resistance = self._canvas.stem_resistance(stems[at], box)
                cost[at] += resistance
                least = min(least, clutter[at] + resistance)
            else:
                cost[at] += BLOCKED
        space.centre = self._settle(spots, size, cost)
        end.centre, end.anchor = self._with_badges(space.centre, end.size, arrow.badges, box), box
        path = trimmed(straight(box.centre, space.centre), box, space)
        if self._canvas.stem_resistance(path, box, strict=False) >= BLOCKED:
            path = trimmed(self._canvas.route(box, space), box, space)
        arrow.path = path if box is arrow.tail else path[::-1]
        if self._canvas.length_under(dense(path, 2.0), 2 + 2j).any():
            self.crossed.append(self._numbers[arrow])
        self._canvas.ink(path)

    def _frame(self) -> None:
        shapes, arrows, found = self.sketch.shapes, self.sketch.arrows, []
        for name in dict.fromkeys(box.population for box in self.sketch.boxes if box.population):
            own = [x for x in shapes if x.population == name and not _is_on_the_way(x)]
            inner = [a for a in arrows if a.tail.population == a.head.population == name]
            low, high = bounds(Sketch(own, inner).corners())
            found.append(self._titled(name, low - 10 - 8j, high + 10 + 8j))
        spaces = [
            ((frame.low + frame.high) / 2, frame.high - frame.low + 8 + 8j) for frame in found
        ]
        for frame, space in zip(found, spaces, strict=True):
            others = [
                (box.centre, box.size)
                for box in self.sketch.boxes
                if box.population != frame.population
            ]
            if any(overlap(*space, *other) for other in (*spaces, *others) if other is not space):
                self.lost_frames += 1
            else:
                self.sketch.frames.append(frame)

    def _titled(self, name: str, low: complex, high: complex) -> Frame:
        """The title takes a free corner, or else a line of its own."""
        size = extent(title := marked_up(name), RATE_SIZE) + 4
        high += max(0, size.real + 14 - (high - low).real)
        xs = np.linspace(low.real + 6 + size.real / 2, high.real - 6 - size.real / 2, 12)
        xs = xs[[0, -1, *range(1, 11)]]
        ys = [high.imag - 12, high.imag + 5, low.imag + 12, low.imag - 5]
        spots = np.add.outer(1j * np.array(ys), xs).ravel()
        spot = self._settle(
            spots, size, np.add.outer([0, 7, 10, 16], [0, 2, *range(14, 24)]).ravel()
        )
        low, high = bounds([low, high, spot - size.real / 2 - 12j, spot + size.real / 2 + 12j])
        return Frame(name, low, high, Text(title, spot, RATE_SIZE, FRAME_TEXT))


def _is_on_the_way(shape: Shape) -> bool:
    """Whether it is the badge of a long arrow, which may lead out of the frame."""
    return shape.kind == "badge" and abs(shape.centre - (shape.anchor or shape).centre) > 90


def _room_for(text: complex, badges: tuple[Badge, ...]) -> complex:
    return complex(text.real + (BADGE + 3) * len(badges) + 2 * bool(badges), max(text.imag, BADGE))


def _split(arrow: Arrow) -> Iterator[Arrow]:
    """An arrow with a joint is drawn as two, so that it can be edited as a graph."""
    if (joint := arrow.joint) is None:
        yield arrow
        return
    count = 200
    gaps = abs(sampled(arrow.path, count) - joint.centre)
    beyond = np.arange(len(gaps)) - (gaps.argmin() if arrow.path else 0)
    feed = STROKES["feed"]._replace(
        line=arrow.stroke.line, pen=arrow.stroke.pen, dashes=arrow.stroke.dashes
    )
    path = cut(arrow.path, beyond <= 0, count)
    yield Arrow(arrow.tail, joint, "feed", name=arrow.name, stroke=feed, path=path)
    yield attrs.evolve(arrow, tail=joint, joint=None, path=cut(arrow.path, beyond >= 0, count))
