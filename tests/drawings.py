"""The geometry of a diagram, read from its SVG alone."""

import functools
import itertools
import re
import xml.etree.ElementTree as ET
from typing import NamedTuple

import numpy as np
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

SVG, XLINK = "{http://www.w3.org/2000/svg}", "{http://www.w3.org/1999/xlink}"


class Part(NamedTuple):
    key: str
    name: str
    outline: tuple | None  # left, top, right, bottom
    text: str
    spans: list
    line: np.ndarray
    style: dict

    @property
    def centre(self):
        left, top, right, bottom = self.outline
        return complex(left + right, top + bottom) / 2


def _points(text):
    pairs = re.findall(r"(-?[\d.]+),(-?[\d.]+)", text)
    return np.array([complex(float(x), float(y)) for x, y in pairs])


def _curve(points):
    s = np.linspace(0, 1, 60)[:, None]
    weights = np.hstack([(1 - s) ** 3, 3 * s * (1 - s) ** 2, 3 * s * s * (1 - s), s**3])
    return np.concatenate([weights @ points[at : at + 4] for at in range(0, len(points) - 1, 3)])


@functools.cache
def _width(text, style):
    font = FontProperties("STIXGeneral", style, size=100)
    return text_to_path.get_text_width_height_descent(text, font, ismath=False)[0] / 100


def _span(element):
    x, y, size = (float(element.get(key)) for key in ("x", "y", "font-size"))
    width = element.get("textLength") or size * _width(
        element.text, element.get("font-style", "normal")
    )
    return x, y - 0.7 * size, x + float(width), y + 0.15 * size


def _part(group):
    drawn = [e for e in group.iter() if e.tag in (f"{SVG}path", f"{SVG}polygon", f"{SVG}ellipse")]
    points = [np.zeros(0, complex)]
    for each in drawn:
        if each.tag.endswith("ellipse"):
            cx, cy, rx, ry = (float(each.get(key)) for key in ("cx", "cy", "rx", "ry"))
            points.append(np.array([complex(cx - rx, cy - ry), complex(cx + rx, cy + ry)]))
        else:
            points.append(
                _curve(_points(each.get("d"))) if each.get("d") else _points(each.get("points"))
            )
    line = np.concatenate(points)
    outline = (
        (line.real.min(), line.imag.min(), line.real.max(), line.imag.max()) if drawn else None
    )
    texts, link = list(group.iter(f"{SVG}text")), next(group.iter(f"{SVG}a"), {})
    return Part(
        group.find(f"{SVG}title").text,
        link.get(f"{XLINK}title", ""),
        outline,
        "".join(each.text for each in texts).replace(" ", "").replace("\u2009", ""),
        list(map(_span, texts)),
        line,
        drawn[0].attrib if drawn else {},
    )


def meet(a, b, by=0.5):
    return min(a[2], b[2]) - max(a[0], b[0]) > by and min(a[3], b[3]) - max(a[1], b[1]) > by


def holds(outer, inner):
    return all(outer[k] <= inner[k] and inner[k + 2] <= outer[k + 2] for k in (0, 1))


class Drawing:
    def __init__(self, diagram):
        root = ET.fromstring(diagram.to_svg())
        self.width, self.height = (
            float(root.get(k).removesuffix("pt")) for k in ("width", "height")
        )
        self.page = [float(x) for x in root.get("viewBox").split()][2:]
        groups = list(root.iter(f"{SVG}g"))
        self.nodes, self.edges, self.frames = (
            [_part(group) for group in groups if group.get("class") == kind]
            for kind in ("node", "edge", "cluster")
        )
        self.boxes = [n for n in self.nodes if n.outline and n.outline[2] - n.outline[0] > 6]
        self.notes = [n.text for n in self.nodes if not n.outline and not n.name]

    def __getitem__(self, name):
        return next(box for box in self.boxes if box.name == name)

    def labels(self, flow):
        """All the text on a flow's arrows and stubs."""
        stubs = [node for node in self.nodes if not node.outline]
        return "".join(part.text for part in (*self.edges, *stubs) if part.name == flow)

    def faults(self):
        found = [
            f"the frames {a.text} and {b.text} overlap"
            for a, b in itertools.combinations(self.frames, 2)
            if meet(a.outline, b.outline)
        ]
        for a, b in itertools.combinations(self.boxes, 2):
            found += [f"{a.name} lies on {b.name}"] * bool(meet(a.outline, b.outline))
        for edge, box in itertools.product(self.edges, self.boxes):
            if meet(edge.outline, box.outline, -1) and box.key not in edge.key.split("->"):
                left, top, right, bottom = box.outline
                x, y = edge.line.real, edge.line.imag
                is_inside = (left < x) & (x < right) & (top < y) & (y < bottom)
                found += [f"{edge.name} crosses {box.name}"] * bool(is_inside.any())
        lettered = [part for part in (*self.nodes, *self.edges, *self.frames) if part.spans]
        extents = [(*np.min(p.spans, axis=0)[:2], *np.max(p.spans, axis=0)[2:]) for p in lettered]
        for at, (part, extent) in enumerate(zip(lettered, extents, strict=True)):
            others = [(b.name, b.outline) for b in self.boxes if b is not part]
            others += [
                (other.text, each) for other, each in zip(lettered[:at], extents, strict=False)
            ]
            found += [f"{part.text} lies on {name}" for name, area in others if meet(extent, area)]
            if not holds((-1, -self.page[1], self.page[0], 1), extent):
                found.append(f"{part.text} is off the page")
        found += ["too tall"] * (self.height > 1.6 * self.width)
        return found + ["too large"] * (max(self.width, self.height) * 4 / 3 > 5000)
