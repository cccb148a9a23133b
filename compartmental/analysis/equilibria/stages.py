"""How those in a compartment lie among its stages when they have been coming in steadily."""

from __future__ import annotations

from collections.abc import Container

import numpy as np

from compartmental.blocks.names import is_later_stage, without_stage
from compartmental.equations.delays import steady_twin
from compartmental.equations.derivatives import gradients
from compartmental.equations.evaluation import evaluate_arrays
from compartmental.equations.system import Given, System


def steady_stages(system: System, given: Given, wholes: Container[str]) -> dict[str, float]:
    """The stages of some compartments, with each total as it is and each later stage at rest."""
    from scipy.sparse import dok_array
    from scipy.sparse.linalg import splu

    system, state = steady_twin(system), np.array(system.initial_state(given))
    names = [name for name in system.states if name != without_stage(name) in wholes]
    groups: dict[str, list[int]] = {}
    for at, name in enumerate(names):
        groups.setdefault(without_stage(name), []).append(at)
    places = [system.position[name] for name in names]
    amounts = state[places]
    for group in groups.values():
        amounts[group] = amounts[group].mean()
    if not amounts.any():
        return {}
    state[places] = amounts
    # With the totals held, the stages are linear, so one step of Newton's method is exact.
    later = [at for at, name in enumerate(names) if is_later_stage(name)]
    rates = [system.derivatives[places[at]] for at in later]
    rows = gradients(rates, [system.state_nodes[place] for place in places])
    cells = {(at, to): x for at, row in zip(later, rows, strict=True) for to, x in row.items()}
    values = np.nan_to_num(evaluate_arrays([*rates, *cells.values()], 0.0, state, given))
    matrix, drift = dok_array((len(names), len(names))), np.zeros(len(names))
    drift[later] = values[: len(later)]
    for cell, slope in zip(cells, values[len(later) :], strict=True):
        matrix[cell] = slope
    for at in later:
        matrix[at, at] = matrix[at, at] or -1.0  # a stage that nobody leaves keeps its equal share
    for group in groups.values():
        matrix[group[0], group] = 1.0
    found = (amounts - splu(matrix.tocsc()).solve(drift)).clip(0)
    for group in groups.values():
        found[group] *= amounts[group].sum() / (found[group].sum() or 1.0)
    return dict(zip(names, found.tolist(), strict=True))
