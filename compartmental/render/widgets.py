"""The controls, picture and numbers of an explorer, as ipywidgets. Users' text stays text."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from compartmental.render.page import short

_MOST_ROWS = 12
_FAINT = "color:var(--jp-ui-font-color2,#666);line-height:1.3;font-size:.9em"
_NOTICE = "color:#222;line-height:1.4;padding:.4em .7em;margin:.3em 0;background:"


class Board:
    """Lays out a control for each slider, and tells `moved` when the user moves one."""

    def __init__(
        self,
        widgets: Any,
        sliders: Iterable[Any],
        notes: Sequence[str],
        moved: Callable[[dict[str, Any]], None],
    ) -> None:
        self._widgets, self._moved, self._is_quiet = widgets, moved, False
        self._sliders = {slider.name: slider for slider in sliders}
        self.stops = {name: list(slider.stops) for name, slider in self._sliders.items()}
        self.controls = {name: self._control(slider) for name, slider in self._sliders.items()}
        groups: dict[int | None, list[Any]] = {None: []}
        for name, slider in self._sliders.items():
            rows = groups.setdefault(slider.setting and slider.setting.place, [])
            rows.append(self.controls[name])
            if slider.meaning:
                rows.append(self._remark(slider.meaning, "-6px 0 2px 118px"))
        rows = [row for group in groups.values() for row in group]
        rows += [self._remark(note, "6px 0") for note in notes]
        self.picture = widgets.Image(format="png", layout={"max_width": "100%", "margin": "0"})
        self.text = widgets.HTML()
        column = {"flex": "0 0 370px", "max_height": "560px", "overflow": "hidden auto"}
        results = {"flex": "1 1 420px", "max_width": "760px", "align_items": "flex-start"}
        self.box = widgets.HBox(
            [
                widgets.VBox(rows, layout=column),
                widgets.VBox([self.picture, self.text], layout=results),
            ],
            layout={"flex_flow": "row wrap", "align_items": "flex-start"},
        )

    def move(self, name: str, value: Any, stops: Sequence[Any]) -> None:
        """Put a control at a value, with these stops if it has none there."""
        control, self._is_quiet = self.controls[name], True
        try:
            if stops and value not in self.stops[name]:
                self.stops[name] = list(stops)
                control.options = _labels(self._sliders[name], stops)
            if stops:
                control.index = self.stops[name].index(value)
            else:
                control.value = value
                place = self._sliders[name].setting.place
                for other, slider in self._sliders.items():
                    if slider.stops and slider.setting and slider.setting.place == place:
                        self.controls[other].disabled = not value
        finally:
            self._is_quiet = False

    def show(
        self, picture: bytes, rows: Sequence[tuple[str, float, float, float]], notes: Sequence[str]
    ) -> None:
        cells = [["", "Peak", "Time of peak", "Final value"]]
        cells += [[escape(name), *map(short, numbers)] for name, *numbers in rows[:_MOST_ROWS]]
        cells += [[f"and {len(rows) - _MOST_ROWS} more"]] * (len(rows) > _MOST_ROWS)
        table = "".join(
            "<tr>" + "".join(f'<td style="padding:0 .9em">{x}</td>' for x in row) + "</tr>"
            for row in cells
        )
        self.picture.value, self.picture.layout.display = picture, None
        self.text.value = (
            "".join(f'<div style="{_NOTICE}#fdf0c8">{escape(note)}</div>' for note in notes)
            + f'<table style="line-height:1.5;text-align:right">{table}</table>'
        )

    def fail(self, message: str) -> None:
        """The last picture is hidden, since it is not that of the sliders."""
        self.picture.layout.display = "none"
        self.text.value = f'<div style="{_NOTICE}#fbdcc8">{escape(message)}</div>'

    def _control(self, slider: Any) -> Any:
        if slider.stops:
            control = self._widgets.SelectionSlider(
                options=_labels(slider, slider.stops),
                index=slider.stops.index(slider.value),
                description=slider.name.partition(".")[2] if slider.setting else slider.name,
                tooltip=slider.name,
                style={"description_width": "108px"},
                layout={"width": "350px", "flex": "0 0 auto"},
            )
        else:
            layout = {"margin": "10px 0 0", "flex": "0 0 auto"}
            control = self._widgets.Checkbox(
                True, description=slider.name, indent=False, layout=layout
            )

        def changed(change: Any) -> None:
            if not self._is_quiet:
                stops = self.stops[slider.name]
                self._moved({slider.name: stops[change.new] if stops else change.new})

        control.observe(changed, "index" if slider.stops else "value")
        return control

    def _remark(self, text: str, margin: str) -> Any:
        return self._widgets.HTML(
            f'<div style="{_FAINT}">{escape(text)}</div>',
            layout={"margin": margin, "flex": "0 0 auto"},
        )


def _labels(slider: Any, stops: Sequence[Any]) -> list[str]:
    """A control finds a stop by its label, so no two may have the same."""
    labels = [slider.unset if x is None else f"{x:.6g}" for x in stops]
    return [
        label if labels.count(label) == 1 else repr(x)
        for label, x in zip(labels, stops, strict=True)
    ]
