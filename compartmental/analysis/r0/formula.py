"""A closed formula for R0, where the cycles of infection allow one.

Every step has a limit on its size, so that a model with no short formula is told so at once.
"""

from __future__ import annotations

import math
from typing import Any

import networkx as nx
import numpy as np
import sympy

from compartmental.analysis.r0.disease_free import Hold
from compartmental.analysis.r0.infected_subsystem import Changes, Transmission
from compartmental.analysis.r0.point import Point
from compartmental.analysis.r0.result import equal_cycles
from compartmental.blocks.traversal import written_size
from compartmental.equations.evaluation import Array
from compartmental.equations.symbolic import OverBudget, Symbolic, Translator
from compartmental.equations.system import Given
from compartmental.equations.values import Written
from compartmental.errors import ModelError

_LARGEST_LOOP, _LONGEST_ENTRY, _LONGEST_FORMULA, _SIMPLIFIED_UP_TO = 4, 250, 4000, 60
_BUDGET = 3000
_INTERLOCKING = "its cycles of infection interlock, so R0 is the root of a polynomial"
Sparse = dict[tuple[int, int], Symbolic]


def closed_form(point: Point) -> Symbolic:
    """In the parameters, and in any compartment whose disease-free level has no formula itself."""
    _refuse_interlocking(point.generation[1])
    try:
        return _closed_form(point)
    except OverBudget:
        raise _no_formula("its rates are too long, or have too many cases") from None


def _closed_form(point: Point) -> Symbolic:
    transmission, given, state, r0 = point.transmission, point.given, point.state, point.r0
    system = transmission.system
    algebra = _Algebra(transmission, given, point.time)
    F, V = algebra.slopes(transmission.gains, 1), algebra.slopes(transmission.others, -1)
    numbers = {sympy.Symbol(name): value for name, value in system.parameter_values(given).items()}
    numbers |= dict(zip(map(sympy.Symbol, system.states), state.tolist(), strict=True))
    # At special values, such as a rate of zero, the general disease-free state may be another.
    rest = None if point.chosen or transmission.residents else point.rest
    for levels in (algebra.disease_free_levels(rest.hold) if rest else {}, {}):
        formula = _spectral_radius(_at(F, levels), _at(V, levels), len(transmission.counted))
        try:
            value = sympy.N(formula.xreplace({s: sympy.Float(x) for s, x in numbers.items()}))
        except (ValueError, TypeError):  # SymPy cannot order the 0/0 of an empty population
            continue
        if value.is_real and math.isclose(float(value), r0, rel_tol=1e-7, abs_tol=1e-10):
            # A measurement with many digits reads better as a decimal than as a fraction.
            long = [x for x in formula.atoms(sympy.Rational) if x.q > 1e9]
            return formula.xreplace({x: sympy.Float(x) for x in long})
    raise _no_formula("its rates are singular at the disease-free state")


def _refuse_interlocking(K: Array) -> None:
    """Cycles that interlock at these values do so in general, which saves all the algebra."""
    graph = nx.DiGraph(list(zip(*K.nonzero(), strict=True)))
    for group in map(sorted, nx.strongly_connected_components(graph)):
        rank = np.linalg.matrix_rank(part := K[np.ix_(group, group)], 1e-9 * part.max())
        if len(group) > 2 and rank > 1 and not equal_cycles(graph.subgraph(group)):
            raise _no_formula(_INTERLOCKING)


def _no_formula(reason: str) -> ModelError:
    return ModelError(f"There is no closed formula for this model's R0: {reason}. Use .r0.")


class _Algebra:
    def __init__(self, transmission: Transmission, given: Given, time: float) -> None:
        self._transmission = transmission
        self._blueprint = blueprint = Written(transmission.system, given).blueprint
        inner = {
            name: definition
            for name, definition in blueprint.definitions.items()
            if name not in blueprint.parameters or blueprint.varies(definition)
        }
        self._translate = Translator(inner, time=float(time), exact=True, budget=_BUDGET)
        self._infected = [sympy.Symbol(name) for name in transmission.counted]
        self._nobody = dict.fromkeys(map(sympy.Symbol, transmission.infected), sympy.Integer(0))

    def _rate(self, changes: Changes) -> Symbolic:
        terms = [self._translate(n * self._blueprint.flows[flow].formula) for flow, n in changes]
        return sympy.Add(*terms)

    def slopes(self, rows: list[Changes], sign: int) -> Sparse:
        entries = {}
        for row, rate in enumerate(self._rate(rows[at]) for at in self._transmission.places):
            if written_size(rate, 20 * _LONGEST_ENTRY) > 20 * _LONGEST_ENTRY:
                raise _no_formula("its rates are too long")
            present = rate.free_symbols
            for column, symbol in enumerate(self._infected):
                if symbol in present and (slope := rate.diff(symbol).xreplace(self._nobody)) != 0:
                    entries[row, column] = sign * slope
        return entries

    def disease_free_levels(self, hold: Hold) -> dict[Symbolic, Symbolic]:
        """The level of each compartment that belongs to a small linear subsystem."""
        rates = {
            sympy.Symbol(name): self._rate(changes).xreplace(self._nobody)
            for name, changes in self._transmission.changes_without(hold.stopped).items()
            if name not in self._transmission.infected and name not in hold.piled
        }
        links = nx.Graph()
        links.add_nodes_from(rates)
        links.add_edges_from(
            (x, y) for x, rate in rates.items() for y in rate.free_symbols if y in rates
        )
        start = self._handed_back()
        levels: dict[Symbolic, Symbolic] = {}
        for group in nx.connected_components(links):
            unknowns = sorted(group, key=str)
            if any(str(x) in names for names in hold.sized for x in group):
                continue
            column = sympy.Matrix([rates[x] for x in unknowns])
            if (
                len(group) > _LARGEST_LOOP
                or written_size(sum(column), _LONGEST_ENTRY) > _SIMPLIFIED_UP_TO
            ):
                continue
            A = column.jacobian(unknowns)
            if not A.free_symbols & group:
                gaps = sympy.Matrix([x - start[x] for x in unknowns])
                # The default test for zero and `linsolve` both call `simplify`, which is slow.
                sums = A.T.nullspace(sympy.cancel, iszerofunc=lambda x: sympy.cancel(x) == 0)
                kept = [weights.dot(gaps) for weights in sums]
                whole = sympy.Matrix.hstack(*sympy.linear_eq_to_matrix([*column, *kept], unknowns))
                if (solution := sympy.solve_linear_system(whole, *unknowns)) is not None:
                    levels |= {x: sympy.factor(solution.get(x, x)) for x in unknowns}
        return levels

    def _handed_back(self) -> dict[Symbolic, Symbolic]:
        initial = {n: self._translate(c.initial) for n, c in self._blueprint.compartments.items()}
        start = initial.copy()
        for name, origins in self._transmission.movements.origins.items():
            whole = sum(initial[origin] for origin in origins)
            for origin in origins:
                share = initial[origin] / whole if whole != 0 else sympy.Rational(1, len(origins))
                start[origin] += share * initial[name]
        return {sympy.Symbol(name): level for name, level in start.items()}


def _at(matrix: Sparse, levels: dict[Symbolic, Symbolic]) -> Sparse:
    entries = {cell: entry.xreplace(levels) for cell, entry in matrix.items()}
    return {
        cell: _tidy(entry) if entry.atoms(sympy.Pow) or entry.is_Mul else entry
        for cell, entry in entries.items()
        if entry != 0
    }


def _tidy(expression: Symbolic) -> Symbolic:
    if written_size(expression, _SIMPLIFIED_UP_TO) > _SIMPLIFIED_UP_TO:
        return expression
    return min(expression, sympy.factor(expression), key=sympy.count_ops)


def _spectral_radius(F: Sparse, V: Sparse, size: int) -> Symbolic:
    receiving = sorted({row for row, _ in F})
    stays = {source: _time_spent(V, size, source) for source in receiving}
    K = {
        (row, source): sympy.factor_terms(entry) if written_size(entry, 600) <= 600 else entry
        for row in receiving
        for source in receiving
        if (entry := sympy.Add(*[F[row, c] * x for c, x in stays[source].items() if (row, c) in F]))
        != 0
    }
    graph = nx.DiGraph(list(K))
    radii = [
        _of_one_group(K, graph.subgraph(group))
        for group in nx.strongly_connected_components(graph)
        if graph.subgraph(group).number_of_edges()
    ]
    formula = sympy.Max(*radii, evaluate=False) if len(radii) > 1 else sympy.Add(*radii)
    if written_size(formula, _LONGEST_FORMULA) > _LONGEST_FORMULA:
        raise _no_formula("it would fill pages")
    return _tidy(formula)


def _of_one_group(K: Sparse, graph: Any) -> Symbolic:
    if cycles := equal_cycles(graph):
        products = [
            sympy.Mul(*[K[step] for step in nx.utils.pairwise(c, cyclic=True)]) for c in cycles
        ]
        return sympy.Pow(sympy.Add(*products), sympy.Rational(1, len(cycles[0])))
    nodes = sorted(graph)
    if _has_rank_one(K, nodes):
        return sympy.Add(*[K[node, node] for node in nodes])
    if len(nodes) > 2:
        raise _no_formula(_INTERLOCKING)
    a, b, c, d = (K.get((row, column), 0) for row in nodes for column in nodes)
    return (a + d + sympy.sqrt((a - d) ** 2 + 4 * b * c)) / 2


def _has_rank_one(K: Sparse, nodes: list[int]) -> bool:
    """Judged exactly, at a point with nothing special about it."""
    if any((row, column) not in K for row in nodes for column in nodes):
        return False
    if any(
        written_size(K[node, node], _LONGEST_FORMULA) > _LONGEST_FORMULA / len(nodes)
        for node in nodes
    ):
        return False
    symbols = sorted(
        set().union(
            *[K[node, nodes[0]].free_symbols | K[nodes[0], node].free_symbols for node in nodes]
        ),
        key=str,
    )
    point = {
        symbol: sympy.Rational(sympy.prime(50 + 7 * at), 7919) for at, symbol in enumerate(symbols)
    }
    at = {(row, column): K[row, column].xreplace(point) for row in nodes for column in nodes}
    first = nodes[0]
    return all(at[r, c] * at[first, first] == at[r, first] * at[first, c] for r, c in at)


def _time_spent(V: Sparse, size: int, source: int) -> dict[int, Symbolic]:
    """A column of V⁻¹, solved loop by loop in the order in which the infected move."""
    moves = nx.DiGraph((column, row) for row, column in V)
    moves.add_nodes_from(range(size))
    loops = nx.condensation(moves.subgraph(nx.descendants(moves, source) | {source}))
    spent: dict[int, Symbolic] = {}
    for loop in nx.topological_sort(loops):
        members = sorted(loops.nodes[loop]["members"])
        if len(members) > _LARGEST_LOOP:
            raise _no_formula(f"the infected circle among {len(members)} compartments")
        arriving = [
            int(row == source)
            - sympy.Add(*[V[row, c] * x for c, x in spent.items() if (row, c) in V])
            for row in members
        ]
        # The entries stand in as single symbols, which keeps SymPy from expanding them.
        marks = {(r, c): sympy.Dummy() for r in members for c in members if (r, c) in V}
        block = sympy.Matrix([[marks.get((r, c), 0) for c in members] for r in members])
        entries = {mark: V[cell] for cell, mark in marks.items()}
        adjugate = block.adjugate().xreplace(entries) if len(members) > 1 else sympy.ones(1, 1)
        determinant = block.det().xreplace(entries)
        for at, member in enumerate(members):
            spent[member] = (
                sympy.Add(*[adjugate[at, k] * x for k, x in enumerate(arriving)]) / determinant
            )
            if written_size(spent[member], _LONGEST_FORMULA) > _LONGEST_FORMULA:
                raise _no_formula("it would fill pages")
    return spent
