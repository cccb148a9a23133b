"""Every analysis that applies to a model, for the command line and the report."""

from __future__ import annotations

from compartmental.analysis.equilibria import finding
from compartmental.analysis.equilibria.finding import LARGEST_SEARCH
from compartmental.analysis.equilibria.lyapunov import cooperativity
from compartmental.analysis.r0.next_generation import marked_infected, next_generation
from compartmental.analysis.summary import Analysis
from compartmental.analysis.sweeps import local_sensitivity
from compartmental.core import Core, given_of, system_of
from compartmental.equations.delays import has_delays
from compartmental.equations.values import structure_at
from compartmental.errors import CompartmentalError, ModelError, held_warnings
from compartmental.measures import R0
from compartmental.memory import collector_paused

_MOST_PARAMETERS = 120


@collector_paused()
def analyse(model: Core, time: float | None) -> Analysis:
    generation = formula = elasticities = equilibria = cooperative = None
    notes = []
    system, given = system_of(model), given_of(model)
    small = len(model.compartments) <= LARGEST_SEARCH
    if marked_infected(system):
        try:
            generation = next_generation(system, given, time=time, doubting=True)
        except CompartmentalError as error:
            notes.append(f"No R0. {error}")
    if generation is not None:
        try:
            formula = generation.formula()
        except ModelError as error:
            notes.append(str(error).removesuffix(" Use .r0."))
        if generation.r0 > 0 and small and len(model.parameters) <= _MOST_PARAMETERS:
            with held_warnings():  # the failures are shown, and the doubts have been raised
                elasticities = local_sensitivity.elasticities(model, R0(time=time), None, None)
    if small:
        try:
            equilibria = finding.equilibria(system, given, time)
        except ModelError as error:
            if not has_delays(system):
                raise
            notes.append(f"No equilibria. {error}")
        cooperative = cooperativity(structure_at(system, given), given, None)
    else:
        notes.append(
            "Equilibria and elasticities are slow at this size, so each must be asked for."
        )
    return Analysis(generation, formula, elasticities, equilibria, cooperative, notes)
