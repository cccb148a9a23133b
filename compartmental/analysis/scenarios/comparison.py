"""Scenarios side by side."""

from __future__ import annotations

import html
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from compartmental.analysis.scenarios.frontier import (
    EFFICIENT,
    ROUNDING,
    TIE,
    Verdict,
    chances_of_least,
    levelled,
    verdicts,
)
from compartmental.blocks.block import Block, name_of
from compartmental.blocks.expressions import as_number
from compartmental.dates import Calendar
from compartmental.errors import ModelError, RunWarning, listed, unknown_name, warn
from compartmental.files import PathLike
from compartmental.render.saving import save_result

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from compartmental.equations.evaluation import Array

Name = str | Block


class Outcomes(NamedTuple):
    """What every run of every scenario came to.

    Attributes:
        values: For each outcome, by scenario and sample.
        index: The samples: by draw, by replicate or by both. None if there is one run of each.
        signs: For each outcome that can be better or worse, 1 if less is better, and else -1.
        totals: The outcomes that were asked for as totals.
        tolerance: The relative difference that may be no more than the solver's error.
    """

    values: dict[str, Array]
    index: Any
    signs: dict[str, int]
    totals: list[str]
    tolerance: float

    def change(self, label: str) -> str:
        """What to call a change for the better."""
        return "averted" if self.signs[label] > 0 else "gained"

    def table(self, titles: list[str]) -> pd.DataFrame:
        import pandas as pd

        columns = {}
        for label, values in self.values.items():
            columns[label] = means = values.mean(axis=1)
            if sign := self.signs.get(label):
                columns[f"{label}_{self.change(label)}"] = sign * (means[0] - means) + 0.0
        return pd.DataFrame(columns, pd.Index(titles)).rename_axis("scenario")


@attrs.frozen(repr=False, eq=False)
class Comparison:
    """What `compare` returns.

    Attributes:
        table: A row per scenario. What is averted is counted against the first. With draws or
            replicates, each number is a mean.
        runs: The run of each scenario, or its ensemble. With draws, none is kept.
        seed: With replicates, the one that was given or drawn.
        failures: By row of the draws, counted from 0, why it was left out of every scenario.
    """

    table: pd.DataFrame
    runs: dict[str, Any]
    _series: dict[str, dict[str, Array]]
    _calendar: Calendar
    _outcomes: Outcomes
    seed: int | None = None
    failures: dict[int, str] = attrs.Factory(dict)

    def to_frame(self) -> pd.DataFrame:
        """A copy of `table`."""
        return self.table.copy()

    def samples(self, name: Name) -> pd.DataFrame:
        """An outcome, with a row for each draw or replicate and a column for each scenario."""
        import pandas as pd

        values = self._outcomes.values[self._known(name, self._outcomes.values)]
        return pd.DataFrame(values.T.copy(), self._outcomes.index, self.table.index)

    def differences(self, level: float = 0.95) -> pd.DataFrame:
        """By outcome and scenario, its value less the baseline's in the same draw or replicate.

        Returns:
            The `mean`; the `low` and `high` between which `level` of the differences lie; the
            `standard_error` of the mean; the `chance_best`, with ties shared; and `variance_left`,
            the variance of the difference as a share of what it would be with no pairing.
        """
        import pandas as pd

        if not 0 < (share := as_number(level, "level")) < 1:
            raise ModelError(f"level must lie between 0 and 1, but got {share:g}.")
        if self._outcomes.index is None:
            raise ModelError("Intervals need compare(..., draws=...) or replicates=...")
        tables = {}
        for label in self._outcomes.values:
            samples = self.samples(label)
            gaps = samples.sub(samples.iloc[:, 0], axis=0)
            is_judged = label in self._outcomes.signs
            tables[label] = pd.DataFrame(
                {
                    "mean": gaps.mean(),
                    "low": gaps.quantile((1 - share) / 2),
                    "high": gaps.quantile((1 + share) / 2),
                    # The replicates of one draw are not independent.
                    "standard_error": (
                        gaps.groupby(level=0).mean() if gaps.index.nlevels > 1 else gaps
                    ).sem(),
                    "chance_best": chances_of_least(self._level(label)) if is_judged else np.nan,
                    "variance_left": gaps.var() / (samples.var() + samples.iloc[:, 0].var()),
                }
            )
            tables[label].iloc[0, -1] = np.nan
        return pd.concat(tables, names=["outcome"])

    def icer(self, cost: Name, *, per: Name) -> pd.Series:
        """Each scenario's extra cost per unit averted, against the last efficient one before it.

        It is NaN for the cheapest and for the dominated. With draws or replicates, it is a ratio
        of means. For an outcome that `compare` was told is `gained`, it is for each unit gained.
        """
        ratios = self.frontier(cost, per=per)["icer"].reindex(self.table.index)
        return ratios.rename(self._ratio_name(name_of(cost), name_of(per)))

    def frontier(self, cost: Name, *, per: Name) -> pd.DataFrame:
        """The scenarios from the cheapest up, each with its `status` and its `icer`.

        One is `"dominated"` if another is as good in both and better in one. It is `"extendedly
        dominated"` if a mix of two others is. The rest are `"efficient"`, and each is set
        `against` the one before it, with its `extra_cost` and `extra_effect`.
        """
        import pandas as pd

        labels, titles = self._pair(cost, per), self.table.index
        costs, burdens = (self._burden(label).mean(axis=1) for label in labels)
        found = verdicts(costs, burdens, self._outcomes.tolerance)
        finer = max(self._outcomes.tolerance / TIE, ROUNDING)
        self._warn_of_close_calls(found, verdicts(costs, burdens, finer))
        table = pd.DataFrame({label: self._outcomes.values[label].mean(axis=1) for label in labels})
        before = np.array([-1 if x.against is None else x.against for x in found])
        table["extra_cost"] = np.where(before < 0, np.nan, costs - costs[before])
        table["extra_effect"] = np.where(before < 0, np.nan, burdens[before] - burdens)
        table["icer"] = [x.ratio for x in found]
        table["against"] = ["" if at < 0 else titles[at] for at in before]
        table["status"] = [x.status for x in found]
        order = np.lexsort([levelled(x, self._outcomes.tolerance) for x in (burdens, costs)])
        return table.set_axis(titles).iloc[order]

    def acceptability(
        self, cost: Name, *, per: Name, willingness: float | Iterable[float] | None = None
    ) -> pd.DataFrame:
        """Each scenario's chance of the greatest net benefit, by willingness to pay for one unit.

        A tie is shared. By default the willingness runs from 0 to twice the highest ICER.
        """
        import pandas as pd

        costs, burdens = map(self._level, self._pair(cost, per))
        if willingness is None:
            top = self.icer(cost, per=per).max()
            if not top > 0:  # one scenario dominates
                spans = [np.ptp(x, axis=0).mean() for x in (costs, burdens)]
                top = spans[0] / spans[1] if all(spans) else 1.0
            willingness = np.linspace(0, 2 * top, 101)
        several = willingness if isinstance(willingness, Iterable) else [willingness]
        prices = [as_number(x, "The willingness to pay") for x in several]
        if min(prices, default=-1) < 0:
            raise ModelError(f"The willingness to pay must be 0 or more, but got {willingness!r}.")
        chances = [chances_of_least(costs + price * burdens) for price in prices]
        return pd.DataFrame(chances, pd.Index(prices, name="willingness"), self.table.index)

    def plot(self) -> Figure:
        """A panel for each outcome, with a line for each scenario.

        With draws or replicates, it shows each difference from the baseline, with its interval.
        """
        from compartmental.render.curves import plot_scenarios
        from compartmental.render.decision_plots import plot_differences

        if self._outcomes.index is not None:
            # A panel with nothing but the solver's error would magnify that to its full width.
            values, tolerance = self._outcomes.values, self._outcomes.tolerance
            level = {label: levelled(x, tolerance) for label, x in values.items()}
            equal = {label: x for label, x in level.items() if (x == x[0]).all()}
            shown = attrs.evolve(self, outcomes=self._outcomes._replace(values=values | equal))
            return plot_differences(shown.differences())
        return plot_scenarios(next(iter(self.runs.values())).t, self._series, self._calendar)

    def plot_plane(self, cost: Name, *, per: Name, ax: Axes | None = None) -> Figure:
        """The cost-effectiveness plane around the baseline, with the frontier and any samples."""
        from compartmental.render.decision_plots import plot_plane

        labels = self._pair(cost, per)
        costs, burdens = map(self._burden, labels)
        points = np.stack([burdens[0] - burdens, costs - costs[0]], axis=1)
        clouds = dict(zip(self.table.index, points, strict=True))
        names = f"{labels[1]} {self._outcomes.change(labels[1])}", f"extra {labels[0]}"
        return plot_plane(clouds, self.frontier(cost, per=per), names, ax)

    def plot_acceptability(
        self,
        cost: Name,
        *,
        per: Name,
        willingness: Iterable[float] | None = None,
        ax: Axes | None = None,
    ) -> Figure:
        """The curves of `acceptability`."""
        from compartmental.render.decision_plots import plot_acceptability

        table = self.acceptability(cost, per=per, willingness=willingness)
        return plot_acceptability(table, self._ratio_name(name_of(cost), name_of(per)), ax)

    def save(self, path: PathLike) -> Path:
        """Write the table (.csv) or the plot (.png, .svg or .pdf)."""
        return save_result(self, path)

    def __repr__(self) -> str:
        return "\n\n".join(
            f"{heading}\n" * bool(heading) + table.to_string(float_format=_brief, na_rep="")
            for heading, table in self._parts()
        )

    def _repr_html_(self) -> str:
        return "\n".join(
            f"<p>{html.escape(heading)}</p>\n" * bool(heading)
            + table.to_html(float_format=_brief, na_rep="")
            for heading, table in self._parts()
        )

    def _parts(self) -> Iterator[tuple[str, pd.DataFrame]]:
        index, signs = self._outcomes.index, self._outcomes.signs
        if index is None:
            yield "", self.table
        else:
            left_out = f", without {len(self.failures):,} that failed" * bool(self.failures)
            yield f"Means of {len(index):,} paired runs{left_out}:", self.table
            if len(self.table) > 1 and self._outcomes.values:
                heading = f"Differences from {self.table.index[0]!r}, with 95% intervals:"
                yield heading, self.differences().loc[list(signs or self._outcomes.values)]
        if len(self._outcomes.totals) == 2 and len(self.table) > 1:
            # Which are dominated does not depend on which of the two is the cost.
            cost, per = sorted(self._outcomes.totals, key=lambda label: -signs[label])
            yield f"The frontier, in {self._ratio_name(cost, per)}:", self.frontier(cost, per=per)

    def _warn_of_close_calls(self, found: list[Verdict], finer: list[Verdict]) -> None:
        rows = zip(self.table.index, found, finer, strict=True)
        if close := [title for title, a, b in rows if a.status != b.status == EFFICIENT]:
            warn(
                f"Only a tie keeps {listed(close)} off the frontier: totals count as equal if they "
                f"differ by less than {self._outcomes.tolerance:.0e} of their size, which may be "
                "the solver's error. To tell them apart, give compare a smaller rtol, such as "
                "1e-12, or total what is lost in place of all that is lived.",
                RunWarning,
            )

    def _known(self, name: Name, among: Iterable[str]) -> str:
        if (label := name_of(name)) not in among:
            raise ModelError(
                f"{unknown_name('total in this comparison', label, among)} To add one, give "
                "compare(..., totals=[...])."
            )
        return str(label)

    def _pair(self, cost: Name, per: Name) -> list[str]:
        labels = [self._known(name, self._outcomes.signs) for name in (cost, per)]
        if labels[0] == labels[1]:
            raise ModelError(f"The cost and the effect must differ, but both are {labels[0]!r}.")
        return labels

    def _burden(self, label: str) -> Array:
        """By scenario and sample, so that less is better."""
        return self._outcomes.signs[label] * self._outcomes.values[label]

    def _level(self, label: str) -> Array:
        return levelled(self._burden(label), self._outcomes.tolerance)

    def _ratio_name(self, cost: str, per: str) -> str:
        return f"{cost} per {per} {self._outcomes.change(per)}"


def _brief(value: float) -> str:
    return f"{value:.6g}"
