"""Compartmental models from blocks: equations, proofs, diagrams and analysis."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from compartmental.blocks.block import Block as Block, Requirement as Requirement
    from compartmental.blocks.events import Conserved as Conserved, Event as Event
    from compartmental.blocks.expressions import Condition as Condition, Expression as Expression, Value as Value, t as t, total as total
    from compartmental.blocks.flows import Branch as Branch, Burst as Burst, Flow as Flow, Fusion as Fusion, Infection as Infection, Inflow as Inflow, Outflow as Outflow, Production as Production, Transition as Transition
    from compartmental.blocks.forcing import ExponentialDecay as ExponentialDecay, Forcing as Forcing, Interpolated as Interpolated, Piecewise as Piecewise, Pulse as Pulse, Ramp as Ramp, Seasonal as Seasonal, Step as Step
    from compartmental.blocks.functions import cos as cos, exp as exp, floor as floor, log as log, maximum as maximum, minimum as minimum, sin as sin, sqrt as sqrt, where as where
    from compartmental.blocks.quantities import Compartment as Compartment, Observable as Observable, Parameter as Parameter, parameters as parameters
    from compartmental.errors import CompartmentalError as CompartmentalError, DataError as DataError, ModelError as ModelError, RunWarning as RunWarning, SolverError as SolverError
    from compartmental.model import Model as Model
    from compartmental.registry import load as load, registered_interventions as registered_interventions, registered_models as registered_models
    from compartmental.render.diagram import Diagram as Diagram
    from compartmental.render.layout import Layout as Layout
    from compartmental.results.checks import CheckReport as CheckReport
    from compartmental.results.run import Run as Run

# Each name is imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "blocks.block": "Block Requirement",
    "blocks.events": "Conserved Event",
    "blocks.expressions": "Condition Expression Value t total",
    "blocks.flows": "Branch Burst Flow Fusion Infection Inflow Outflow Production Transition",
    "blocks.forcing": "ExponentialDecay Forcing Interpolated Piecewise Pulse Ramp Seasonal Step",
    "blocks.functions": "cos exp floor log maximum minimum sin sqrt where",
    "blocks.quantities": "Compartment Observable Parameter parameters",
    "errors": "CompartmentalError DataError ModelError RunWarning SolverError",
    "model": "Model",
    "registry": "load registered_interventions registered_models",
    "render.diagram": "Diagram",
    "render.layout": "Layout",
    "results.checks": "CheckReport",
    "results.run": "Run",
}
_HOME_OF = {name: home for home, names in _HOMES.items() for name in names.split()}

if not _TYPE_CHECKING:
    __all__ = sorted(_HOME_OF)

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return _import_module("importlib.metadata").version("compartmental-framework")
        if name not in _HOME_OF:
            raise AttributeError(f"module 'compartmental' has no attribute {name!r}")
        globals()[name] = getattr(_import_module(f"compartmental.{_HOME_OF[name]}"), name)
        return globals()[name]

    def __dir__() -> list[str]:
        return __all__
