"""SciPy's two kinds of distribution give the same results wherever one is taken."""

import pickle

import numpy as np
import pytest
from scipy import stats
from support import model_of

import compartmental as cm
from compartmental.analysis.inference.priors import Prior

MODEL = model_of(cm.Inflow(cm.Compartment("X"), cm.Parameter("rate", 1.0), name="arrive"))
PAIRS = [
    (stats.Normal(mu=3, sigma=0.5), stats.norm(3, 0.5)),
    (stats.Uniform(a=2, b=5), stats.uniform(2, 3)),
    (2 * stats.Normal(mu=3, sigma=0.5) + 1, stats.norm(7, 1)),
    (stats.Mixture([stats.Uniform(a=1, b=2), stats.Uniform(a=2, b=3)]), stats.uniform(1, 2)),
]


def drawn(distribution, model=MODEL):
    options = {"method": "prcc", "samples": 12, "seed": 0, "until": 1, "engine": "scipy"}
    found = model.sensitivity(cm.Final("X"), parameters={"rate": distribution}, **options)
    return found.runs.values


@pytest.mark.parametrize(
    ("new", "old"), [*PAIRS, (stats.Binomial(n=9, p=0.4), stats.binom(9, 0.4))]
)
def test_a_range_may_be_of_the_new_kind(new, old):
    assert drawn(new) == pytest.approx(drawn(old))


@pytest.mark.parametrize(("new", "old"), [*PAIRS, (stats.Normal(mu=-9), stats.norm(-9))])
def test_a_prior_may_be_of_the_new_kind(new, old):
    """Even after the trip to an executor."""
    ours, theirs = (pickle.loads(pickle.dumps(Prior("x", x, (0, np.inf)))) for x in (new, old))
    values = theirs.quantile([0.1, 0.6, 0.9])
    assert ours.quantile([0.1, 0.6, 0.9]) == pytest.approx(values)
    assert ours.density(values) == pytest.approx(theirs.density(values))
    points = theirs.point(values)
    assert ours.log_density(points) == pytest.approx(theirs.log_density(points))
    assert ours.conflict(values) is None


def test_a_reporting_delay_may_be_of_the_new_kind():
    """Of arrivals at 8 a day that are reported within 4 days, 8 t² / 8 are known by day t."""
    counts = cm.Incidence("arrive", "period", delay=stats.Uniform(a=0, b=4))
    table = {"t": [1, 2, 3, 4], "n": [1, 3, 5, 7]}
    fit = MODEL.fit(table, time="t", observe={"n": counts}, free=["rate"], starts=1)
    assert fit.values["rate"] == pytest.approx(8, rel=1e-4)


@pytest.mark.parametrize(
    ("new", "old"),
    [
        (stats.Binomial(n=10, p=0.4), stats.binom(10, 0.4)),
        (stats.make_distribution(stats.poisson)(mu=3), stats.poisson(3)),
    ],
)
def test_a_discrete_reporting_delay_takes_whole_days(new, old):
    """Arrivals at 1000 a day are reported on day t if their delay is at most t - 1."""
    days = np.arange(1, 7)
    table = {"t": days, "n": 1000 * old.cdf(days - 1)}
    observe = {"n": cm.Incidence("arrive", "period", delay=new)}
    fit = MODEL.fit(table, time="t", observe=observe, free=["rate"], noise="normal", starts=1)
    assert fit.values["rate"] == pytest.approx(1000, rel=1e-3)


def test_a_discrete_range_is_cut_off_between_its_values():
    """Only 3, 4 and 5 lie within the bounds."""
    rate = cm.Parameter("rate", 3.0, bounds=(2.5, 5.5))
    model = model_of(cm.Inflow(cm.Compartment("X"), rate))
    with pytest.warns(cm.ModelWarning, match="33% of the distribution"):
        assert set(drawn(stats.Binomial(n=9, p=0.4), model).round(6).flat) == {3, 4, 5}


def test_a_family_and_a_discrete_prior_are_named():
    with pytest.raises(cm.ModelError, match="needs its parameters"):
        drawn(stats.Normal)
    for given, said in ((stats.Normal, "own numbers"), (stats.Binomial(n=9, p=0.4), "discrete")):
        with pytest.raises(cm.ModelError, match=said):
            Prior("x", given, (0, np.inf))
    with pytest.raises(cm.ModelError, match="with its values given"):
        cm.Incidence("arrive", delay=stats.Normal)
