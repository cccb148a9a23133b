"""Compartmental models from blocks: equations, proofs, diagrams and analysis.

The public names are listed in `__init__.pyi`. Each is imported on first use, so that the command
line starts without NumPy.
"""

import lazy_loader as _lazy_loader

from compartmental.memory import collector_paused as _collector_paused

_find, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from importlib import metadata

        return metadata.version("compartmental-framework")
    with _collector_paused():
        globals()[name] = _find(name)
    return globals()[name]
