"""The compiled leaps, held to exact distributions."""

import numpy as np
import pytest
from scipy import stats
from support import model_of

import compartmental as cm

X, Y, Z = cm.Compartment("X"), cm.Compartment("Y"), cm.Compartment("Z")
k = cm.Parameter("k", 1)


def misfit(counts, law):
    """The chance of a worse fit, over some twenty equally likely classes."""
    edges = np.unique(law.ppf(np.linspace(0, 1, 21)[1:-1]))
    seen = np.bincount(edges.searchsorted(counts), minlength=len(edges) + 1)
    return stats.chisquare(seen, len(counts) * np.diff([0, *law.cdf(edges), 1])).pvalue


@pytest.mark.parametrize("mean", [0.7, 31, 33, 90, 5000, 1e14])
def test_arrivals_are_poisson_on_either_side_of_each_method(mean):
    model = model_of(cm.Inflow(X, k), cm.Inflow(Y, 1e4)).with_values(k=mean)
    counts = model.sample(20_000, times=[1], method="tau", seed=0)["X"][:, 0]
    assert misfit(counts, stats.poisson(mean) if mean < 1e9 else stats.norm(mean, mean**0.5)) > 1e-3


def test_seasonal_deaths_are_binomial_and_so_are_their_reports_and_rare_effects():
    hazard = 0.5 + 0.4 * cm.sin(2 * cm.t)
    model = model_of(
        cm.Outflow(X, hazard),
        cm.Tally("reports", "X->", share=0.3),
        cm.Inflow(Y, 2e-5 * X),
        cm.Transition(Y, Z, 0),
    ).with_initial(X=100_000)
    runs = model.sample(2000, times=[3], method="tau", seed=0)
    times = np.linspace(0, 3, 3001)
    alive = np.exp(-0.5 * times - 0.2 * (1 - np.cos(2 * times)))
    assert misfit(runs["X"][:, 0], stats.binom(100_000, alive[-1])) > 1e-3
    assert misfit(runs["reports"][:, 0], stats.binom(100_000, 0.3 * (1 - alive[-1]))) > 1e-3
    assert misfit(runs["Y"][:, 0], stats.poisson(2 * np.trapezoid(alive, times))) > 1e-3
