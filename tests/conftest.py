import gc
import os
import tempfile

import pytest
from hypothesis import HealthCheck, settings

os.environ["MPLBACKEND"] = "Agg"
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each new process parses the whole package
os.environ.setdefault("OMP_NUM_THREADS", "1")  # each core has a test process of its own
os.environ.setdefault("COMPARTMENTAL_CACHE", tempfile.mkdtemp(prefix="compartmental-tests-"))
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The collector would otherwise walk the libraries and all the tests, again and again."""
    gc.freeze()
    gc.set_threshold(20_000, 20, 20)


@pytest.fixture(params=["scipy", "compiled"])
def engine(request):
    return request.param


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
