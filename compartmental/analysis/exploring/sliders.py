"""Which sliders a model gets, and the values at which each one stops."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import attrs
import numpy as np

from compartmental.analysis.exploring.replaying import check_replay, replayable
from compartmental.analysis.exploring.variants import Path, Setting, numbers_in, with_numbers
from compartmental.blocks.block import name_of
from compartmental.blocks.expressions import Expression
from compartmental.blocks.names import base_of, join_name
from compartmental.blocks.quantities import Compartment, Range, as_interval, bounds_of
from compartmental.blocks.traversal import quantities
from compartmental.core import Core, recipe_of, settling_of, system_of
from compartmental.errors import CompartmentalError, ModelError, unknown_name
from compartmental.intervention import Intervention

_STEPS, _MOST_PARAMETERS = 100, 12


class Slider(NamedTuple):
    """One control. That of a whole intervention is a switch, with no stops.

    Attributes:
        setting: What it moves, if that is not a parameter or an initial value.
        stops: Its values, in order. None stands for no number, and is shown as `unset`.
    """

    name: str
    value: Any
    stops: list[Any]
    meaning: str = ""
    unset: str = ""
    setting: Setting | None = None


class Panel:
    """Collects the sliders that were asked for, and notes on what was left out."""

    def __init__(self, model: Core, span: Range) -> None:
        self._model, self._span = model, span
        self.sliders: dict[str, Slider] = {}
        self.notes: list[str] = []
        self._titles = titles_of(model)

    def add_all(self) -> None:
        """The parameters that are numbers of their own, and every intervention."""
        set_by_interventions = recipe_of(self._model).changed
        idle = system_of(self._model).blueprint.idle()
        idle += [name for name in self._model.parameters if base_of(name) in set_by_interventions]
        own = [
            block
            for name, block in self._model.parameters.items()
            if not isinstance(block.value, Expression) and name not in idle
        ]
        own = [block for block in own if block.bounds[0] < block.bounds[1]]
        uses = [use.record().settings.values() for use in recipe_of(self._model).applied]
        settings = quantities(x for values in uses for x in values if isinstance(x, Expression))
        chosen = sorted(own, key=lambda block: (block.name not in settings, block.typical is None))
        chosen = chosen[:_MOST_PARAMETERS]
        for block in sorted(chosen, key=own.index):
            self.add(block.name)
        if len(chosen) < len(own):
            self.notes.append(
                f"{len(chosen)} of {len(own)} parameters are shown. For others, name them in "
                "explore(...)."
            )
        try:
            for title in self._titles:
                self.add(title)
            if len(self._titles) < len(self._model.interventions):
                raise out_of_reach()
        except ModelError as error:
            self.notes.append(f"An intervention has no sliders. {error}")

    def add(self, what: Any, between: Any = None) -> None:
        if isinstance(what, Intervention):
            if what not in (own := replayable(self._model)):
                raise out_of_reach()
            what = self._titles[own.index(what)]
        if not isinstance(name := name_of(what), str):
            raise ModelError(f"explore takes names and interventions, but got {what!r}.")
        if between is not None:
            between = as_interval(between, f"The range of {name!r}")
        if name in self._model:
            self._add_values(name, between)
        elif (title := name.partition(".")[0]) in self._titles:
            self._add_settings(title, name, between)
        elif title in map(kind_name, self._model.interventions):
            raise out_of_reach()
        else:
            blocks = [*self._model.parameters, *self._model.compartments]
            known = [*map(base_of, blocks), *blocks, *self._titles]
            raise ModelError(unknown_name("parameter, compartment or intervention", name, known))

    def _add_values(self, name: str, between: Range | None) -> None:
        model = self._model
        blocks = system_of(model).blueprint.settable(name)
        if isinstance(first := model[blocks[0].name], Compartment):
            initial = model.initial
            whole = math.fsum(initial[block.name] for block in blocks)
            # With None, a compartment is left as the model has it.
            is_own = len(blocks) == 1 and not settling_of(model) and type(first.initial) is float
            size = whole or math.fsum(map(abs, initial.values())) / 30
            stops = _within(name, between, bounds_of(first)) or _around(size, bounds_of(first))
            meaning = f"initial {first.description}".strip()
            self._put(Slider(name, whole if is_own else None, stops, meaning, "as it is"))
            return
        values = model.values
        for block in (model[block.name] for block in blocks):
            value, (low, high) = values[block.name], block.bounds
            usual = block.typical or (block.bounds if high - low < math.inf else None)
            usual = usual and (min(usual[0], value), max(usual[1], value))
            stops = _within(block.name, between or usual, block.bounds)
            unit = f"({block.unit})" if block.unit else ""
            self._put(
                Slider(
                    block.name,
                    None if isinstance(block.value, Expression) else value,
                    stops or _around(value, block.bounds),
                    f"{block.description} {unit}".strip(),
                    "formula",
                )
            )

    def _add_settings(self, title: str, name: str, between: Range | None) -> None:
        if not any(slider.setting for slider in self.sliders.values()):
            check_replay(self._model)
        place = self._titles.index(title)
        intervention = replayable(self._model)[place]
        values = numbers_in(intervention)
        names = {path: setting_name(title, intervention, path) for path in values}
        paths = [path for path, own in names.items() if name in (title, own, base_of(own))]
        if name == title and between is not None:
            raise ModelError(f"A range is for one setting, as in {{'{title}.start': (0, 100)}}.")
        if name != title and not paths:
            raise ModelError(unknown_name("numeric setting", name, names.values()))
        self.sliders.setdefault(title, Slider(title, True, [], setting=Setting(place)))
        for path in paths:
            stops = _stops(*between) if between else self._usual(intervention, path, values[path])
            unset = "always" if path[0] == "start" else "never"
            self._put(Slider(names[path], values[path], stops, "", unset, Setting(place, path)))

    def _usual(self, intervention: Intervention, path: Path, value: Any) -> list[Any]:
        """The intervention's own checks tell which values it takes."""

        def takes(x: float) -> bool:
            try:
                with_numbers(intervention, {path: x})
            except (CompartmentalError, ValueError, TypeError):
                return False
            return True

        if path[0] in ("start", "end"):
            return _stops(*self._span, even=True) + [None] * (len(path) == 1)
        if re.fullmatch(r"(<class ')?int('>)?( \| None)?", str(_field(intervention, path).type)):
            whole = dict.fromkeys(map(round, _around(value or 3, (-math.inf, math.inf))))
            return list(filter(takes, whole))
        if 0 <= value <= 1 and takes(1.0) and not takes(1.01):
            return list(filter(takes, _stops(0, 1)))
        return list(filter(takes, _around(value, (-math.inf, 1 if 0 < value < 1 else math.inf))))

    def _put(self, slider: Slider) -> None:
        self.sliders[slider.name] = slider._replace(stops=with_stop(slider, slider.value))


def titles_of(model: Core) -> list[str]:
    """What each intervention that can be changed is called: "BedNets", then "BedNets_2"."""
    titles, counts = [], Counter[str]()
    for kind in map(kind_name, replayable(model)):
        counts[kind] += 1
        titles.append(kind if counts[kind] == 1 else f"{kind}_{counts[kind]}")
    return titles


def with_stop(slider: Slider, value: Any) -> list[Any]:
    """Its stops, with one more in its place. "Never" comes last, and any other None first."""
    stops, is_last = {value, *slider.stops}, slider.unset == "never"
    return sorted(stops, key=lambda x: x if x is not None else math.inf if is_last else -math.inf)


def kind_name(intervention: Any) -> str:
    """Its class's name, even if it is only the record of one."""
    is_live = isinstance(intervention, Intervention)
    return type(intervention).__name__ if is_live else intervention.kind.rpartition(".")[2]


def asked_for(what: Iterable[Any]) -> Iterable[tuple[Any, Any]]:
    """Each name with its range, or None, from any nesting of lists and mappings."""
    for each in what:
        if isinstance(each, Mapping):
            yield from each.items()
        elif isinstance(each, list | tuple):
            yield from asked_for(each)
        else:
            yield each, None


def out_of_reach() -> ModelError:
    return ModelError(
        "An intervention that came with a stored, pickled or added model cannot be changed, since "
        "the model without it is not at hand. Apply it again, or make its setting a cm.Parameter."
    )


def _field(intervention: Intervention, path: Path) -> Any:
    return attrs.fields_dict(type(intervention))[path[0]]


def setting_name(title: str, intervention: Intervention, path: Path) -> str:
    """Such as "Vaccination.rate[old]". The items of a list are counted from 1."""
    labels, held = list[str](), getattr(intervention, path[0])
    for key in path[1:]:
        shown = key if isinstance(held, Mapping) else key + 1
        labels += map(str, shown if isinstance(shown, tuple) else [shown])
        held = held[key]
    return join_name(f"{title}.{path[0]}", labels)


def _within(name: str, between: Range | None, bounds: Range) -> list[float]:
    if between is None or between[0] == between[1]:
        return []
    if between[0] < bounds[0] or between[1] > bounds[1]:
        raise ModelError(
            f"The range of {name!r}, {between[0]:g} to {between[1]:g}, must lie within its "
            f"bounds, {bounds[0]:g} to {bounds[1]:g}."
        )
    return _stops(*between)


def _around(value: float, bounds: Range) -> list[float]:
    """From 0 to three times the value. A value of 0 has no scale, so it gets several."""
    stops = _stops(*sorted([0, float(f"{3 * value:.3g}")])) if value else [0.0, *_stops(1e-4, 1)]
    return [x for x in stops if bounds[0] <= x <= bounds[1]]


def _stops(low: float, high: float, *, even: bool = False) -> list[float]:
    """Round numbers: in even steps, or in even ratios across two powers of ten or more."""
    if low > 0 and high >= 100 * low and not even:
        inner = [float(f"{x:.2g}") for x in np.geomspace(low, high, _STEPS)]
    else:
        power = 10.0 ** math.floor(math.log10((high - low) / _STEPS))
        step = max(n * power for n in (1, 2, 5) if n * power <= 1.001 * (high - low) / _STEPS)
        counts = range(math.ceil(low / step), math.floor(high / step) + 1)
        inner = [float(f"{n * step:.12g}") for n in counts]
    return sorted({float(low), float(high), *[x for x in inner if low < x < high]})
