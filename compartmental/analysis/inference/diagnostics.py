"""Whether the draws can be trusted, by ArviZ's measures and in plain words."""

from __future__ import annotations

import numpy as np
import pandas as pd

from compartmental.analysis.inference.chain import Chain, drift
from compartmental.equations.evaluation import Array
from compartmental.errors import listed, require

_MOST_RHAT, _LEAST_SIZE, _MOST_DIVERGENT = 1.01, 400, 1e-3
_MOST_DRIFT = 4.0


def in_order(records: Array) -> Array:
    """From chain, record and walker to chain and draw. Each walker's draws follow each other."""
    return records.swapaxes(1, 2).reshape(len(records), -1, records.shape[-1])


def diagnose(records: Array, names: list[str]) -> pd.DataFrame:
    """R-hat and effective sizes. The records are by chain, record, walker and unknown."""
    measures = require("arviz_stats.base", "bayes").array_stats
    chains = np.moveaxis(in_order(records), -1, 0)
    # ArviZ halves each chain, which here parts its walkers. A drift shows between early and late.
    half = records.shape[1] // 2
    halves = np.moveaxis(in_order(np.concatenate([records[:, :half], records[:, -half:]])), -1, 0)
    with np.errstate(all="ignore"):
        columns = {
            "ess_bulk": measures.ess(chains, method="bulk"),
            "ess_tail": measures.ess(chains, method="tail", prob=(0.05, 0.95)),
            "r_hat": measures.rhat(halves),
        }
    return pd.DataFrame(columns, names)


def doubts_about(table: pd.DataFrame, chains: list[Chain]) -> list[str]:
    doubts = []
    longer = f"thin={4 * max(chain.thin for chain in chains)}"
    rhat = table["r_hat"].fillna(np.inf).sort_values(ascending=False)
    if len(apart := rhat[rhat > _MOST_RHAT]):
        doubts.append(
            f"The chains disagree about {listed(apart.index, 4)}: R-hat reaches "
            f"{apart.iloc[0]:.3f}, and should be below {_MOST_RHAT}. Do not rely on these draws. "
            f"Run longer with {longer}, or narrow the priors if the data allow several answers."
        )
    early, late = (np.concatenate([chain.records[at] for chain in chains]) for at in (0, -1))
    is_still = all(c.settled for c in chains) and np.abs(drift(early, late)).max() < _MOST_DRIFT
    if not doubts and not is_still:
        doubts.append(
            "The chains were still drifting, so they may not have reached the posterior. Do not "
            f"rely on these draws. Run longer with {longer}."
        )
    sizes = table[["ess_bulk", "ess_tail"]].fillna(0).min(axis=1).sort_values()
    if len(few := sizes[sizes < _LEAST_SIZE]):
        doubts.append(
            f"The draws of {listed(few.index, 4)} are worth as few as {few.iloc[0]:.0f} "
            f"independent ones (the effective size), and intervals need {_LEAST_SIZE}. Raise "
            f"draws, or run longer with {longer}."
        )
    return doubts


def divergences_in(chains: list[Chain]) -> list[str]:
    doubts = []
    failed = sum(chain.divergences for chain in chains)
    if failed > _MOST_DIVERGENT * (tried := sum(chain.proposals for chain in chains)):
        doubts.append(
            f"There were {failed:,} divergences: the model could not be run at {failed / tried:.1%}"
            " of the values that were proposed, and the posterior leaves such values out. If they "
            "are impossible, exclude them in the priors. The first: "
            + next(chain.reason for chain in chains if chain.reason)
        )
    return doubts


def most_central(values: Array) -> Array:
    """A draw, since the medians of a curved ridge may together lie off it."""
    ranks = values.argsort(axis=0).argsort(axis=0) / len(values)
    return np.asarray(values[((ranks - 0.5) ** 2).sum(axis=1).argmin()])
