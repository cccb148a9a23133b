"""Keeping locks usable in a forked child, which has none of the threads that held them."""

import os
import sys
import threading
from collections.abc import Callable
from functools import cached_property
from typing import Any


def in_each_child(renew: Callable[[], object]) -> None:
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=renew)


def hold_across_forks(lock: Any) -> None:
    """Make a fork wait for `lock`, so that what it guards is never copied half changed."""

    def release() -> None:
        lock.__exit__(None, None, None)

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=lock.__enter__, after_in_parent=release, after_in_child=release)


def _renew_cached_properties() -> None:
    """Before Python 3.12, each has one lock for all the instances of its class."""
    ours = [m for name, m in list(sys.modules.items()) if name.startswith("compartmental.") and m]
    classes = {each for module in ours for each in vars(module).values() if isinstance(each, type)}
    for owner in classes:
        for member in vars(owner).values():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    in_each_child(_renew_cached_properties)
