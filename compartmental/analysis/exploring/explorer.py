"""Sliders beside a plot that follows them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

from compartmental.analysis.exploring.sliders import Panel, asked_for, with_stop
from compartmental.analysis.exploring.variants import Setting, Variants
from compartmental.analysis.runs.run import Run
from compartmental.analysis.runs.series import Series, StrataChoice, series_of
from compartmental.blocks.expressions import as_number
from compartmental.blocks.marks import names_in
from compartmental.core import AnyModel, Core, Names, calendar_of, places_of, run_of, system_of
from compartmental.engine.trajectory import make_request
from compartmental.errors import (
    CompartmentalError,
    ModelError,
    held_warnings,
    listed,
    require,
    unknown_name,
)
from compartmental.gradients import with_settings
from compartmental.intervention import Intervention
from compartmental.render.live_plot import LivePlot
from compartmental.render.widgets import Board

_MOST_SHOWN = 6


class Explorer:
    """What `Model.explore` returns. It shows itself in a notebook.

    Attributes:
        run: The run that is shown, or None if it failed.
        messages: Why it failed, or else its warnings. They are shown under the plot.
        widget: The ipywidgets box, to put in a layout of your own.
    """

    def __init__(
        self,
        model: Core,
        what: Iterable[Any],
        show: Names | None,
        strata: StrataChoice,
        until: float | None,
    ) -> None:
        widgets = require("ipywidgets", "notebook")
        self._request = make_request(model.horizon if until is None else until)
        asked = list(asked_for(what))
        given = [each for each, _ in asked if isinstance(each, Intervention)]
        if new := [each for each in given if each not in model.interventions]:
            model = model.apply(new)  # type: ignore[attr-defined]
        panel = Panel(model, (self._request.start, self._request.end))
        for each, between in asked:
            panel.add(each, between)
        if not asked:
            panel.add_all()
        if not panel.sliders:
            raise ModelError(
                f"{model.name!r} has no parameter to explore. Name a compartment, for its initial "
                f"value. {' '.join(panel.notes)}".strip()
            )
        self._sliders, self._strata = panel.sliders, strata
        self._values = {name: slider.value for name, slider in self._sliders.items()}
        self._show = _shown(model) if show is None else names_in(show)
        series_of(system_of(model), places_of(model), self._show, strata)  # checks the names
        self._variants = Variants(model, self._request, self._settings())
        self._plot = LivePlot(calendar_of(model))
        self._board = Board(widgets, self._sliders.values(), panel.notes, self.set)
        self.widget = self._board.box
        self.run: Run | None = None
        self.messages: list[str] = []
        self._follow()

    @property
    def values(self) -> dict[str, Any]:
        """Where each slider is, by name. An intervention's own name says whether it is on."""
        return dict(self._values)

    @property
    def model(self) -> AnyModel:
        """The model at the present values, as it would be made by hand."""
        return self._with_values(self._variants.by_hand(self._settings()))

    def set(self, values: Mapping[str, Any] | None = None, /, **named: Any) -> None:
        """Move sliders from code: `set(beta=0.4)`, or `set({"BedNets.coverage": 0.8})`."""
        moves = {name: self._checked(name, x) for name, x in {**(values or {}), **named}.items()}
        self._values |= moves
        for name, value in moves.items():
            slider = self._sliders[name]
            self._board.move(name, value, slider.stops and with_stop(slider, value))
        self._follow()

    def _checked(self, name: str, value: Any) -> Any:
        if (slider := self._sliders.get(name)) is None:
            raise ModelError(unknown_name("slider", name, self._sliders))
        if not slider.stops:
            if not isinstance(value, bool):
                raise ModelError(f"{name!r} is on or off: give True or False, not {value!r}.")
            return value
        if value is None and None in slider.stops:
            return None
        number = as_number(value, f"The value of {name!r}")
        return value if type(value) is int else number

    def _settings(self) -> dict[Setting, Any]:
        return {s.setting: self._values[name] for name, s in self._sliders.items() if s.setting}

    def _with_values(self, model: Core) -> Core:
        """An intervention that is off may have taken its parameters with it.

        A slider that has not been moved leaves a value to any intervention that sets it.
        """
        moved = {name: s for name, s in self._sliders.items() if self._values[name] != s.value}
        own = [name for name, slider in moved.items() if not slider.setting and name in model]
        return with_settings(model, {n: x for n in own if (x := self._values[n]) is not None})

    def _follow(self) -> None:
        try:
            with held_warnings() as held:
                model = self._with_values(self._variants.quick(self._settings()))
                run = run_of(model, self._request)
                if not (names := [name for name in self._show if name in model]):
                    raise ModelError(f"With these switches, there is no {listed(self._show)}.")
                series = run._series(names, self._strata)
                rows = [_numbers(run, each) for each in series]
                picture = self._plot.redrawn(*run._curves(series))
        except Exception as error:  # users' own interventions may fail in any way
            is_ours = isinstance(error, CompartmentalError)
            self.run, self.messages = None, [str(error) if is_ours else repr(error)]
            self._board.fail(self.messages[0])
        else:
            self.run = run
            self.messages = list(dict.fromkeys([*[text for text, _ in held], *run.warnings]))
            self._board.show(picture, rows, self.messages)

    def _repr_mimebundle_(self, **options: Any) -> Any:
        return self.widget._repr_mimebundle_(**options) | {"text/plain": repr(self)}

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value}" for name, value in self._values.items())
        return f"<Explorer at {values}. Its sliders show in a notebook.>"


def _shown(model: Core) -> Iterable[str]:
    blueprint = system_of(model).blueprint
    everything = blueprint.summed(blueprint.compartments)
    infected = blueprint.summed(name for name, c in blueprint.compartments.items() if c.infected)
    return everything if len(everything) <= _MOST_SHOWN else infected or everything


def _numbers(run: Run, series: Series) -> tuple[str, float, float, float]:
    return series.name, *run._summary(series)
