"""SciPy has two kinds of distribution, `norm(2, 1)` and `Normal(mu=2, sigma=1)`. Both are taken."""

from __future__ import annotations

import copyreg
import io
import pickle
from functools import cached_property
from typing import Any

import numpy as np

_NEW_NAMES = {"ppf": "icdf", "isf": "iccdf"}
_SAME_NAMES = ("pdf", "logpdf", "support")


class _Renamed:
    """A distribution of the new kind, with the methods of the old."""

    def __init__(self, distribution: Any) -> None:
        self._distribution = distribution

    def cdf(self, values: Any) -> Any:
        return self._distribution.cdf(self._stepped(values))

    def sf(self, values: Any) -> Any:
        return self._distribution.ccdf(self._stepped(values))

    def _stepped(self, values: Any) -> Any:
        """Between two whole numbers, SciPy's own `cdf` of a discrete one may rise smoothly."""
        return np.floor(values) if self._is_discrete else values

    @cached_property
    def _is_discrete(self) -> bool:
        return is_discrete(self._distribution)

    def __getattr__(self, name: str) -> Any:
        if name not in (*_NEW_NAMES, *_SAME_NAMES):
            raise AttributeError(name)
        return getattr(self._distribution, _NEW_NAMES.get(name, name))

    def __reduce__(self) -> tuple[Any, ...]:
        """Left to itself, any `Normal` of SciPy 1.17 is unpickled as the standard one."""
        from scipy import stats

        pickler = pickle.Pickler(stream := io.BytesIO())
        whole = {stats.Normal: lambda x: (object.__new__, (stats.Normal,), vars(x))}
        pickler.dispatch_table = copyreg.dispatch_table | whole
        pickler.dump(self._distribution)
        return _unpickled, (stream.getvalue(),)


def _unpickled(data: bytes) -> _Renamed:
    return _Renamed(pickle.loads(data))


def with_classic_methods(given: Any) -> Any:
    """Anything but a distribution of the new kind is passed on, for the caller to check."""
    return _Renamed(given) if hasattr(given, "icdf") and not hasattr(given, "ppf") else given


def lacks_its_numbers(given: Any) -> bool:
    """Whether it is a family of distributions, such as `norm` or `Normal`, and not one of them."""
    from scipy import stats

    if isinstance(given, stats.rv_continuous | stats.rv_discrete):
        return not isinstance(given, stats.rv_histogram) and not hasattr(given, "xk")
    return isinstance(given, type) and hasattr(given, "icdf")


def is_discrete(given: Any) -> bool:
    """One of the new kind then has an infinite density at each of its values."""
    if hasattr(given, "icdf") and hasattr(given, "pdf"):
        return bool(np.isinf(given.pdf(given.icdf([0.3, 0.6]))).all())
    return hasattr(given, "pmf") and not hasattr(given, "pdf")
