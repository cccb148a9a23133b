"""What `compare` totals, as a measure for budgets, sweeps and thresholds."""

from __future__ import annotations

from typing import Any

import attrs
import numpy as np

from compartmental.analysis.runs.readings import Reading
from compartmental.analysis.runs.run import Run
from compartmental.analysis.scenarios.totals import (
    RTOL,
    Item,
    as_items,
    read_totals,
    readings_of,
    warn_of_omissions,
    warn_of_steep_discounts,
)
from compartmental.core import AnyModel, Core, system_of
from compartmental.dates import Moment
from compartmental.engine.trajectory import Request
from compartmental.equations.evaluation import Array
from compartmental.errors import ModelError
from compartmental.measures import Measure


@attrs.frozen
class Total(Measure):
    """A total over a run, such as a budget. It is the number that `compare` gives in `totals`.

    Args:
        names: A name, or several to add up. A flow, a rate or a compartment is integrated. A tally
            or a counter of one-off costs gives its first value and all its rises.
        discount: Each moment weighs exp(-discount × the time since the start).
    """

    names: tuple[Item, ...] = attrs.field(converter=as_items)
    discount: float = attrs.field(default=0.0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not self.names:
            raise ModelError('A Total needs a name, or several, as in cm.Total(["care", "doses"]).')
        [asked] = read_totals({"total": self.names}, self.discount).values()
        object.__setattr__(self, "discount", asked.discount)

    def __call__(self, model: AnyModel, until: Moment | None = None, **options: Any) -> float:
        run = model.simulate(until, **{"rtol": RTOL} | options)
        return float(running_total(run, parts_of(self, model, run._trajectory.request))[-1])

    def of_run(self, run: Run) -> float:
        raise ModelError("A Total needs the model, and not only a run. Call it: total(model).")

    @property
    def label(self) -> str:
        parts = " + ".join(x if isinstance(x, str) else x.label for x in self.names)
        return f"total {parts}" + f" discounted at {self.discount:.3g}" * bool(self.discount)


def parts_of(total: Total, model: Core, request: Request) -> list[Reading]:
    """Those whose sum it is, with the warnings that `compare` would give."""
    for item in total.names:
        system_of(model).observed(item if isinstance(item, str) else item.name)
    asked = read_totals({total.label: total.names}, total.discount)
    warn_of_omissions(asked, {model.name: model})
    warn_of_steep_discounts(asked, model.time_unit, request.end - request.start)
    return readings_of(model, asked[total.label], in_jumps=False)


def running_total(run: Run, parts: list[Reading], times: Array | tuple[()] = ()) -> Array:
    """Up to each of some times, and then to the end of the run."""
    moments = np.append(times, run._trajectory.request.end)
    return sum((run._read(part, moments) for part in parts), 0 * moments)
