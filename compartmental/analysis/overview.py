"""Every analysis that applies to a model, for the command line and the report."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

from compartmental.analysis.equilibria.finding import LARGEST_SEARCH
from compartmental.analysis.r0.next_generation import marked_infected
from compartmental.analysis.summary import Analysis
from compartmental.errors import CompartmentalError, ModelError, RunWarning
from compartmental.measures import R0

if TYPE_CHECKING:
    from compartmental.model import Model

_MOST_PARAMETERS = 120


def analyse(model: Model, time: float) -> Analysis:
    generation = formula = elasticities = equilibria = cooperative = None
    notes = []
    small = len(model.compartments) <= LARGEST_SEARCH
    if marked_infected(model._system):
        try:
            generation = model.next_generation(time=time)
        except CompartmentalError as error:
            notes.append(f"No R0. {error}")
    if generation is not None:
        try:
            formula = generation.formula()
        except ModelError as error:
            notes.append(str(error).removesuffix(" Use .r0."))
        if generation.r0 > 0 and small and len(model.parameters) <= _MOST_PARAMETERS:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", RunWarning)  # the failures are shown
                elasticities = model.elasticities(R0(time=time))
    if small:
        equilibria, cooperative = model.equilibria(time=time), model.cooperativity()
    else:
        notes.append(
            "Equilibria and elasticities are slow at this size, so each must be asked for."
        )
    return Analysis(generation, formula, elasticities, equilibria, cooperative, notes)
