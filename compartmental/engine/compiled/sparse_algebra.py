"""Machine code that reads `SparseTables`: to evaluate layers, to factor a matrix and to solve."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from compartmental.engine.compiled.elementary import apply
from compartmental.engine.compiled.emitter import Code, Count, Memory, Real, Variable
from compartmental.engine.compiled.rosenbrock import SMALLEST_PIVOT, finite
from compartmental.engine.compiled.sparse_tables import PASS_HEAD, Size, Table


def write_layers(module: Any, operations: Sequence[tuple[str, int]]) -> Code:
    """`layers(slots, weights, tables, first, output)`, with the state and time in the slots."""
    code = Code(module, "layers", "mmmcm", 1)
    slots, weights, tables, first, output = code.arguments
    following = Variable[Memory](tables.counts(first + 1))
    with code.each(0, tables.count(first)):
        head = following.value
        kind, slot, rows, length = map(head.count, range(PASS_HEAD))
        places, following.value = head.counts(PASS_HEAD), head.counts(length)
        target = Variable[Memory](slots + slot)
        with code.when(slot < 0):
            target.value = output
        results = target.value
        for op, count in code.cases(kind, operations):
            if op == "sums":
                _write_sums(slots, weights, places, rows, results)
                continue
            with code.each(0, rows) as row:
                operands = places.counts(row * count)
                results[row] = apply(code, op, [slots[operands.count(at)] for at in range(count)])
    code.finish()
    return code


def _write_sums(slots: Memory, weights: Memory, places: Memory, rows: Count, sums: Memory) -> None:
    code, own = slots.code, weights + places.count(0)
    starts, columns = places.counts(1), places.counts(rows + 2)
    with code.each(0, rows) as row:
        first = starts.count(row)
        result = Variable(own[first] * slots[columns.count(first)])  # no sum is empty
        with code.each(first + 1, starts.count(row + 1)) as entry:
            result.value += own[entry] * slots[columns.count(entry)]
        sums[row] = result.value


class _Rows:
    """One of the sparse matrices in the tables."""

    def __init__(self, tables: Memory, starts: Table) -> None:
        self._starts, self._columns = (tables.counts(tables.count(starts + at)) for at in (0, 1))

    @contextmanager
    def entries(self, row: Count) -> Iterator[tuple[Count, Count]]:
        """A loop, with the number and the column of each."""
        with row.code.each(self._starts.count(row), self._starts.count(row + 1)) as entry:
            yield entry, self._columns.count(entry)


def write_factoring(module: Any) -> Code:
    """LU without pivoting, a row at a time, as `rosenbrock.Factors` does it.

    `shift` holds 1/(γh). `doubted` gets 1 for each unknown whose pivot is not sound, and else 0.
    `work` starts and ends as zeros.
    """
    code = Code(module, "factor", "mmmmmmmm", 1)
    tables, L, inverses, work, diagonal, slopes, shift, doubted = code.arguments
    U, unknowns = L + tables.count(Size.LOWER), tables.counts(tables.count(Table.UNKNOWN))
    given, lower, upper = (
        _Rows(tables, at) for at in (Table.GIVEN_STARTS, Table.LOWER_STARTS, Table.UPPER_STARTS)
    )
    with code.each(0, tables.count(Size.UNKNOWNS)) as row:
        is_state = unknowns.count(row) < tables.count(Size.LENGTH)
        work[row] = is_state.select(diagonal[unknowns.count(row)], 1)
        with given.entries(row) as (entry, column):
            work[column] = -finite(slopes[entry])
        with lower.entries(row) as (entry, earlier):
            factor = L[entry] = work[earlier] * inverses[earlier]
            work[earlier] = 0
            with upper.entries(earlier) as (other, column):
                work[column] -= factor * U[other]
        pivot, work[row] = work[row], 0
        is_sound = pivot > SMALLEST_PIVOT * is_state.select(shift[0], 1)
        doubted[unknowns.count(row)] = is_sound.select(0, 1)
        inverses[row] = 1 / pivot
        with upper.entries(row) as (entry, column):
            U[entry], work[column] = work[column], 0
    code.finish()
    return code


def write_solving(module: Any) -> Code:
    """`solve(tables, factors, inverses, work, right, result)`. At each hub, `right` must be 0."""
    code = Code(module, "solve", "mmmmmm", 1)
    tables, L, inverses, x, right, result = code.arguments
    U, unknowns = L + tables.count(Size.LOWER), tables.counts(tables.count(Table.UNKNOWN))
    lower, upper = _Rows(tables, Table.LOWER_STARTS), _Rows(tables, Table.UPPER_STARTS)
    with code.each(0, size := tables.count(Size.UNKNOWNS)) as row:
        value = Variable[Real](right[unknowns.count(row)])
        with lower.entries(row) as (entry, column):
            value.value -= L[entry] * x[column]
        x[row] = value.value
    with code.each(1, size + 1) as from_end:
        value = Variable[Real](x[row := size + -1 * from_end])
        with upper.entries(row) as (entry, column):
            value.value -= U[entry] * x[column]
        x[row] = result[unknowns.count(row)] = value.value * inverses[row]
    code.finish()
    return code
