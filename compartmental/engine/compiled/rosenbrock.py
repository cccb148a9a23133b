"""One step of Rodas5P, with the model, its Jacobian and a sparse LU written out in line."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from operator import mul
from typing import NamedTuple

from compartmental.engine.compiled.elementary import Formulas
from compartmental.engine.compiled.elimination import Cell
from compartmental.engine.compiled.emitter import (
    Code,
    Count,
    Mask,
    Memory,
    Real,
    Variable,
    Vectors,
    dot,
    polynomial,
    total,
)
from compartmental.engine.compiled.logarithms import Logarithms
from compartmental.engine.compiled.program import Program
from compartmental.engine.compiled.tableaus import (
    RODAS_A,
    RODAS_C,
    RODAS_D,
    RODAS_DENSE,
    RODAS_GAMMA,
    RODAS_TIMES,
)
from compartmental.engine.fields import CORNERS
from compartmental.equations.tape import Node

STAGES = len(RODAS_TIMES)
SMALLEST_PIVOT = 0.05
_BALANCED, _BETWEEN_ENDS = 100, 0.005


def with_dense_error(estimate: Real, highest_power: Real) -> Real:
    """A compartment in fast balance is right at the end of any step, but not on the way there.

    Its polynomial errs by about a fiftieth of the last coefficient, unseen by the usual estimate.
    That estimate can also vanish by chance across a corner, but the two do not vanish together.
    """
    return (_BETWEEN_ENDS * abs(highest_power)).at_least(abs(estimate))


def finite(slope: Real) -> Real:
    """A root is infinitely steep at zero."""
    return (abs(slope) < math.inf).select(slope, 0)


def stage_weights(code: Code) -> list[Memory]:
    """A and C as square tables, by row."""
    return [
        code.table(x for row in rows for x in (*row, *[0.0] * (STAGES - len(row))))
        for rows in (RODAS_A, RODAS_C)
    ]


class Factors:
    """LU without pivoting, of I/(γh) - J. It holds the pivots' reciprocals, and the rest negated.

    A pivot that is small or negative marks the step as too long: it would lose digits, or jump
    over the growth of something that is still tiny, as an implicit method otherwise would. That
    does not go for a compartment that no stage moves at all, such as an absent infection.
    """

    def __init__(self, jacobian: dict[Cell, Real], shift: Real, order: list[int]) -> None:
        self._order, self._rank = order, {at: rank for rank, at in enumerate(order)}
        rows: dict[int, dict[int, Real]] = {at: {at: shift} for at in order}
        for (row, column), slope in jacobian.items():
            rows[row][column] = shift - slope if row == column else slope
        least = shift
        for rank, pivot in enumerate(order):
            least = least.at_most(own := rows[pivot][pivot].shared())
            rows[pivot][pivot] = 1 / own
            for at in (at for at in order[rank + 1 :] if pivot in rows[at]):
                below = rows[at]
                below[pivot] = (below[pivot] * rows[pivot][pivot]).shared()
                for column, entry in rows[pivot].items():
                    if self._rank[column] > rank:
                        change = below[pivot] * entry
                        change = -change if column == at else change
                        below[column] = below[column] + change if column in below else change
            for column in rows[pivot]:
                if self._rank[column] > rank:
                    rows[pivot][column] = (rows[pivot][column] * rows[pivot][pivot]).shared()
        self._rows, self._least, self._shift = rows, least, shift

    def is_sound(self, stages_of: Callable[[Count], list[Real]]) -> Mask:
        code, moved = self._shift.code, Variable(self._shift.code.real(0))
        with code.when(is_doubted := ~(self._least > SMALLEST_PIVOT * self._shift)):
            inverses = Vectors(code.scratch(len(self._rows)))
            for pivot, row in self._rows.items():
                inverses[pivot] = row[pivot]
            with code.each(0, len(self._rows)) as at:
                is_fine = ~is_doubted | (1 / inverses[at] > SMALLEST_PIVOT * self._shift)
                moved.value += is_fine.select(0, total(map(abs, stages_of(at))))
        return moved.value <= 0

    def solve(self, right: Sequence[Real]) -> list[Real]:
        x, rank = list(right), self._rank
        for at in self._order:
            for column in sorted(self._rows[at], key=rank.__getitem__):
                if rank[column] < rank[at]:
                    x[at] = x[at] + self._rows[at][column] * x[column]
        for at in reversed(self._order):
            x[at] = (x[at] * self._rows[at][at]).shared()
            for column in sorted(self._rows[at], key=rank.__getitem__, reverse=True):
                if rank[column] > rank[at]:
                    x[at] = x[at] + self._rows[at][column] * x[column]
        return x


class TrialStep(NamedTuple):
    state: list[Real]
    error: Memory
    sound: Mask
    dense: Callable[[Count | int], list[Real]]
    """For one compartment, the stepped variable's polynomial in the fraction of the step."""
    logarithms: Logarithms

    def cut(self, fraction: Real, where: Mask) -> list[Real]:
        """The state, but at a fraction of the step in some lanes."""
        state = [Variable(x) for x in self.state]
        with fraction.code.when(where):
            stepped = {at: polynomial(self.dense(at), fraction) for at in range(len(state))}
            for at, amount in self.logarithms.amounts(stepped).items():
                state[at].value = where.select(amount, state[at].value)
        return [x.value for x in state]


def _forcing_by_stage(
    program: Program, formulas: Formulas, t: Real, h: Real
) -> Callable[[Count], dict[Node, Real]]:
    """The parts of the rates that hold only time. Stages share them, and need not wait for them."""
    code, nodes = formulas.code, program.forcing
    if not nodes:
        return lambda _: {}
    times = sorted(set(RODAS_TIMES[1:]))
    fractions, size = code.table(times), len(nodes) * code.width
    table, rows = (
        code.scratch(len(times) * len(nodes)),
        code.table(map(times.index, RODAS_TIMES[1:])),
    )
    with code.each(0, len(times)) as row:
        y = [t] * len(program.states)  # which they do not read
        for at, value in enumerate(formulas.at(t + fractions.one(row) * h, y, nodes)):
            (table + row * size)[at * code.width] = value

    def read(stage: Count) -> dict[Node, Real]:
        row = table + code.rounded(rows.one(stage + -1)) * size
        return {node: row[at * code.width] for at, node in enumerate(nodes)}

    return read


def rodas_step(
    program: Program,
    formulas: Formulas,
    t: Real,
    starts: Memory,
    h: Real,
    choose: Callable[[Vectors, Vectors], Logarithms],
    past: Callable[[Count | None], Sequence[Real]],
) -> TrialStep:
    """(I/(γh) - J) kᵢ = f(t + cᵢh, y + Σ Aᵢⱼkⱼ) + Σ (Cᵢⱼ/h) kⱼ + h dᵢ ∂f/∂t, for eight stages.

    `choose` is given the rates and the Jacobian's diagonal, and says where to step logarithms.
    `past` gives the delayed values at a stage; or, for None, at the start and with their slopes.
    """
    code, n, y = formulas.code, len(program.states), Vectors(starts)
    timed = {at: node for at, node in enumerate(program.by_time) if node is not program.tape.zero}
    wanted = [*program.rates, *program.jacobian.values(), *timed.values()]
    read = formulas.reader(t, y, wanted, past(None))

    def slope(node: Node) -> Real:
        return finite(read(node)) if program.operations & {"sqrt", "pow"} else read(node)

    first_rates, diagonal, by_time = (Vectors(code.scratch(n)) for _ in range(3))
    steepest = code.real(0)
    for at, rate in enumerate(program.rates):
        first_rates[at] = read(rate)
        diagonal[at] = own = slope(program.jacobian.get((at, at), program.tape.zero))
        steepest = steepest.at_most(own)
    for at, node in timed.items():
        by_time[at] = h * slope(node)
    logarithms = choose(first_rates, diagonal)
    logarithms.adjust(diagonal, first_rates)
    jacobian = {
        cell: diagonal[cell[0]] if cell[0] == cell[1] else slope(node)
        for cell, node in program.jacobian.items()
    }
    per_h = 1 / h
    factors = Factors(jacobian, per_h * (1 / RODAS_GAMMA), program.pivots)

    # The stages are a loop, which makes the code an eighth as long to compile.
    c, d = code.table(RODAS_TIMES), code.table(RODAS_D)
    A, C = stage_weights(code)
    stride, forcing_at = n * code.width, _forcing_by_stage(program, formulas, t, h)
    k, arguments, carried = (code.scratch(rows * n) for rows in (STAGES, 1, 1))

    def solve(stage: Count | int, right: list[Real]) -> None:
        for at in timed:
            right[at] = right[at] + d.one(stage) * by_time[at]
        for at, k_i in enumerate(factors.solve(right)):
            (k + stage * stride)[at * code.width] = k_i

    solve(0, [first_rates[at] for at in range(n)])
    with code.each(1, STAGES) as i:
        for stage in code.cases(i + -1, range(1, STAGES)):
            a, gains = ([table.one(i * STAGES + j) for j in range(stage)] for table in (A, C))
            with code.each(0, stride, code.width) as place:
                earlier = [(k + place)[j * stride] for j in range(stage)]
                carried[place] = per_h * total(map(mul, earlier, gains))
                if RODAS_A[stage] == (*RODAS_A[stage - 1], 1.0):
                    arguments[place] += earlier[-1]
                else:
                    arguments[place] = starts[place] + total(map(mul, earlier, a))
        amounts = logarithms.converted(arguments)
        rates = formulas.at(t + c.one(i) * h, amounts, program.rates, past(i), forcing_at(i))
        solve(i, [carried[at * code.width] + logarithms.rate(at, x) for at, x in enumerate(rates)])

    last = [k[(STAGES - 1) * stride + at * code.width] for at in range(n)]
    new = [arguments[at * code.width] + k_last for at, k_last in enumerate(last)]

    def stages_at(place: Count | int) -> list[Real]:
        return [(k + place)[i * stride] for i in range(STAGES)]

    def dense(at: Count | int) -> list[Real]:
        stages, start = stages_at(place := at * code.width), starts[place]
        q1, q2, q3 = (dot(row, stages) for row in RODAS_DENSE)
        return [start, arguments[place] + stages[-1] - start + q1, q2 - q1, q3 - q2, -q3]

    errors = code.scratch(n)
    for at, estimate in enumerate(last):
        errors[at * code.width] = estimate
    is_doubtful = h * steepest < (math.inf if program.operations & CORNERS else -_BALANCED)
    with code.when(is_doubtful), code.each(0, stride, code.width) as place:
        estimate, highest = errors[place], dot(RODAS_DENSE[-1], stages_at(place))
        errors[place] = is_doubtful.select(with_dense_error(estimate, highest), estimate + 0.0)
    sound = factors.is_sound(lambda at: stages_at(at * code.width))
    state = list(logarithms.amounts(dict(enumerate(new))).values())
    return TrialStep(state, errors, sound, dense, logarithms)
