"""Compartmental models from blocks: equations, proofs, diagrams and analysis."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from compartmental.analysis.checks.report import CheckReport as CheckReport
    from compartmental.analysis.equilibria.bifurcation_diagram import Bifurcation as Bifurcation
    from compartmental.analysis.equilibria.equilibrium import Equilibria as Equilibria
    from compartmental.analysis.equilibria.equilibrium import Equilibrium as Equilibrium
    from compartmental.analysis.fitting.result import Fit as Fit
    from compartmental.analysis.fitting.result import Projection as Projection
    from compartmental.analysis.r0.result import NextGeneration as NextGeneration
    from compartmental.analysis.runs.ensemble import Ensemble as Ensemble
    from compartmental.analysis.runs.run import Run as Run
    from compartmental.analysis.scenarios.comparing import compare as compare
    from compartmental.analysis.scenarios.comparison import Comparison as Comparison
    from compartmental.analysis.scenarios.difference import Difference as Difference
    from compartmental.analysis.summary import Analysis as Analysis
    from compartmental.analysis.sweeps.elasticities import Elasticities as Elasticities
    from compartmental.analysis.sweeps.indices import Sensitivity as Sensitivity
    from compartmental.analysis.sweeps.sweep import Sweep as Sweep
    from compartmental.blocks.block import Block as Block
    from compartmental.blocks.block import Requirement as Requirement
    from compartmental.blocks.events import Conserved as Conserved
    from compartmental.blocks.events import Event as Event
    from compartmental.blocks.expressions import Condition as Condition
    from compartmental.blocks.expressions import Expression as Expression
    from compartmental.blocks.expressions import Value as Value
    from compartmental.blocks.expressions import t as t
    from compartmental.blocks.expressions import total as total
    from compartmental.blocks.flows import Branch as Branch
    from compartmental.blocks.flows import Burst as Burst
    from compartmental.blocks.flows import Flow as Flow
    from compartmental.blocks.flows import Fusion as Fusion
    from compartmental.blocks.flows import Infection as Infection
    from compartmental.blocks.flows import Inflow as Inflow
    from compartmental.blocks.flows import Outflow as Outflow
    from compartmental.blocks.flows import Production as Production
    from compartmental.blocks.flows import Transition as Transition
    from compartmental.blocks.forcing import ExponentialDecay as ExponentialDecay
    from compartmental.blocks.forcing import Forcing as Forcing
    from compartmental.blocks.forcing import Interpolated as Interpolated
    from compartmental.blocks.forcing import Piecewise as Piecewise
    from compartmental.blocks.forcing import Pulse as Pulse
    from compartmental.blocks.forcing import Ramp as Ramp
    from compartmental.blocks.forcing import Seasonal as Seasonal
    from compartmental.blocks.forcing import Step as Step
    from compartmental.blocks.functions import cos as cos
    from compartmental.blocks.functions import exp as exp
    from compartmental.blocks.functions import floor as floor
    from compartmental.blocks.functions import log as log
    from compartmental.blocks.functions import maximum as maximum
    from compartmental.blocks.functions import minimum as minimum
    from compartmental.blocks.functions import sin as sin
    from compartmental.blocks.functions import sqrt as sqrt
    from compartmental.blocks.functions import where as where
    from compartmental.blocks.quantities import Compartment as Compartment
    from compartmental.blocks.quantities import Observable as Observable
    from compartmental.blocks.quantities import Parameter as Parameter
    from compartmental.blocks.quantities import parameters as parameters
    from compartmental.blocks.strata import Strata as Strata
    from compartmental.errors import CompartmentalError as CompartmentalError
    from compartmental.errors import DataError as DataError
    from compartmental.errors import DataWarning as DataWarning
    from compartmental.errors import FitWarning as FitWarning
    from compartmental.errors import ModelError as ModelError
    from compartmental.errors import RunWarning as RunWarning
    from compartmental.errors import SolverError as SolverError
    from compartmental.formats.tables.reader import read_table as read_table
    from compartmental.intervention import Intervention as Intervention
    from compartmental.measures import R0 as R0
    from compartmental.measures import Final as Final
    from compartmental.measures import Incidence as Incidence
    from compartmental.measures import Integral as Integral
    from compartmental.measures import Measure as Measure
    from compartmental.measures import Peak as Peak
    from compartmental.model import Model as Model
    from compartmental.model import read_sbml as read_sbml
    from compartmental.registry import load as load
    from compartmental.registry import load_intervention as load_intervention
    from compartmental.registry import registered_interventions as registered_interventions
    from compartmental.registry import registered_models as registered_models
    from compartmental.registry import registered_studies as registered_studies
    from compartmental.registry import reproduce as reproduce
    from compartmental.render.diagram import Diagram as Diagram
    from compartmental.render.layout import Layout as Layout
    from compartmental.study import Study as Study

# Each name is imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "analysis.scenarios.comparing": "compare",
    "blocks.strata": "Strata",
    "blocks.block": "Block Requirement",
    "blocks.events": "Conserved Event",
    "blocks.expressions": "Condition Expression Value t total",
    "blocks.flows": "Branch Burst Flow Fusion Infection Inflow Outflow Production Transition",
    "blocks.forcing": "ExponentialDecay Forcing Interpolated Piecewise Pulse Ramp Seasonal Step",
    "blocks.functions": "cos exp floor log maximum minimum sin sqrt where",
    "blocks.quantities": "Compartment Observable Parameter parameters",
    "errors": (
        "CompartmentalError DataError ModelError RunWarning SolverError DataWarning FitWarning"
    ),
    "formats.tables.reader": "read_table",
    "intervention": "Intervention",
    "measures": "Final Integral Measure Peak R0 Incidence",
    "model": "Model read_sbml",
    "registry": (
        "load registered_interventions registered_models load_intervention "
        "registered_studies reproduce"
    ),
    "render.diagram": "Diagram",
    "render.layout": "Layout",
    "analysis.equilibria.bifurcation_diagram": "Bifurcation",
    "analysis.checks.report": "CheckReport",
    "analysis.scenarios.comparison": "Comparison",
    "analysis.scenarios.difference": "Difference",
    "analysis.sweeps.elasticities": "Elasticities",
    "analysis.runs.ensemble": "Ensemble",
    "analysis.equilibria.equilibrium": "Equilibria Equilibrium",
    "analysis.fitting.result": "Fit Projection",
    "analysis.r0.result": "NextGeneration",
    "analysis.summary": "Analysis",
    "analysis.runs.run": "Run",
    "analysis.sweeps.indices": "Sensitivity",
    "analysis.sweeps.sweep": "Sweep",
    "study": "Study",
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
