"""A vector of formulas as fast functions of time and state, with their exact Jacobian."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from compartmental.blocks.expressions import COMPARISONS
from compartmental.engine.history import Tap
from compartmental.engine.layers import Layers, Map, Sums
from compartmental.equations.derivatives import chain_rule, gradients
from compartmental.equations.evaluation import (
    ARRAY_MEANING,
    Array,
    PointFunction,
    evaluate_arrays,
    point_function,
)
from compartmental.equations.system import Given, System
from compartmental.equations.tape import STATE, TIME, Node, Tape, ordered, rewrite, static_inputs
from compartmental.errors import ModelError

LARGE_STATES, LARGE_NODES = 150, 3000
_WIDEST_VECTOR = 8
CORNERS = COMPARISONS | {"min", "max", "abs", "floor"}


class BoundField(Protocol):
    """The formulas at one set of values."""

    def __call__(self, t: float, y: Array) -> Array: ...

    def jacobian(self, t: float, y: Array) -> Any:
        """By the state: an array for a small system and a sparse matrix for a large one."""


class Field:
    def __init__(self, outputs: Sequence[Node], states: Sequence[Node]) -> None:
        self.outputs = outputs
        self.states = states
        self.signals: Sequence[Node] = ()
        """What must be recorded, for a model with delays."""
        self.echoes = False
        """Whether it holds `cm.delayed`, and not just fixed stays."""
        self.watched: Sequence[Node] = ()
        """The margins in which a kernel can look for crossings, each followed by its size."""
        self.machine: Any = None
        """Its compiled code, once there is any."""
        self.large = len(states) > LARGE_STATES or self.operations > LARGE_NODES

    @cached_property
    def operations(self) -> int:
        return len(ordered(self.outputs, mask=TIME | STATE))

    def bind(self, given: Given) -> BoundField:
        return _Layered(self, given) if self.large else _Unrolled(self, given)

    @cached_property
    def has_corners(self) -> bool:
        if not self.outputs or self.outputs[0].tape.varying_ops.isdisjoint(CORNERS):
            return False
        return any(node.op in CORNERS for node in ordered(self.outputs, mask=STATE | TIME))

    @cached_property
    def has_late_decay(self) -> bool:
        """Such as exp(c - t), which may shape a pulse that starts from zero at a stop."""
        if not self.outputs or "exp" not in self.outputs[0].tape.varying_ops:
            return False
        nodes = ordered(self.outputs, mask=TIME)
        powers = [x.args[0] for x in nodes if x.op == "exp" and not x.depends & STATE]
        return any(part.op == "add" for part in ordered(powers, mask=TIME))

    @cached_property
    def partials(self) -> list[dict[int, Node]]:
        return gradients(self.outputs, self.states)

    @cached_property
    def layers(self) -> Layers:
        return Layers(self.outputs, len(self.states))

    def layer_coefficients(self, given: Given) -> Array:
        return self.layers.coefficients(self._layer_inputs(0.0, (), given))

    @cached_property
    def _layer_inputs(self) -> PointFunction:
        return point_function(self.layers.inputs)

    @cached_property
    def values_code(self) -> tuple[PointFunction, PointFunction]:
        return _staged(self.outputs)

    @cached_property
    def jacobian_code(self) -> tuple[PointFunction, PointFunction, Any]:
        columns = len(self.states)
        cells = [r * columns + c for r, row in enumerate(self.partials) for c in row]
        entries = [entry for row in self.partials for entry in row.values()]
        return *_staged(entries), np.array(cells, dtype=np.intp)


class DelayedField(Field):
    """Formulas that recall the past, with the signals that must be recorded for that.

    `opened` has no past in it. Its state goes on, from place `first`, with what is recalled of each
    signal, and its outputs with the signals themselves.
    """

    def __init__(
        self, rates: Sequence[Node], states: Sequence[Node], taps: Mapping[Node, Node]
    ) -> None:
        """`taps` has the signal behind each node that recalls one."""
        tape = states[0].tape
        self.first = -(-len(states) // _WIDEST_VECTOR) * _WIDEST_VECTOR
        places = [tape.state(at) for at in range(self.first + len(taps))]
        self.recalled = places[self.first :]
        padding = [tape.zero] * (self.first - len(states))
        self._known = dict(zip(taps, self.recalled, strict=True))
        outputs = self.open([*rates, *padding, *taps.values()])
        self.opened, self.epoch = Field(outputs, places), next(iter(taps)).args[3]
        super().__init__(rates, states)
        self.signals, self.large = list(taps.values()), self.opened.large

    def bind(self, given: Given) -> BoundField:
        return _Recalling(self, given)

    def open(self, nodes: Sequence[Node]) -> list[Node]:
        return rewrite(nodes, TIME, _plainly, self._known)


def _plainly(node: Node, args: tuple[Node, ...]) -> Node | None:
    if node.op == "recall_slope":
        raise ModelError(
            "The run slides along a switch that compares the present with the past, which cannot "
            "be solved. Smooth the switch, or leave a gap between its two levels."
        )
    return args[0] if node.op == "tagged" else None


class _Recalling:
    def __init__(self, field: DelayedField, given: Sequence[Any]) -> None:
        self._opened, self._history = field.opened.bind(given), given[-1]
        self._size, self._first = len(field.states), field.first
        self._signals, self._whole = (
            np.arange(len(field.signals)),
            np.zeros(len(field.opened.states)),
        )
        [self._epoch] = evaluate_arrays([field.epoch], 0.0, (), given)
        self._time, self._delays = math.nan, self._history.taps[0, :, Tap.DELAY].copy()

    def __call__(self, t: float, y: Array) -> Array:
        return self._opened(t, self._with_past(t, y))[: self._size]

    def jacobian(self, t: float, y: Array) -> Any:
        return self._opened.jacobian(t, self._with_past(t, y))[: self._size, : self._size]

    def _with_past(self, t: float, y: Array) -> Array:
        if t != self._time:
            self._whole[self._first :] = self._history.recall(
                self._signals, t, self._epoch, self._delays
            )
        self._whole[: self._size], self._time = y, t
        return self._whole


def right_hand_side(system: System) -> Field:
    """The equations as they are written, with each condition judged where it is evaluated."""
    return Field(system.derivatives, system.state_nodes)


def dense(matrix: Any) -> Array:
    return np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, dtype=float)


def _staged(outputs: Sequence[Node]) -> tuple[PointFunction, PointFunction]:
    inputs = static_inputs(outputs)
    return point_function(inputs), point_function(outputs, inputs)


class _Unrolled:
    def __init__(self, field: Field, given: Given) -> None:
        self._field, self._given = field, given
        static, self._values = field.values_code
        self._coefficients = static(0.0, (), given)

    def __call__(self, t: float, y: Array) -> Array:
        return np.array(self._values(float(t), y.tolist(), self._coefficients), dtype=float)

    def jacobian(self, t: float, y: Array) -> Array:
        static, entries, cells = self._field.jacobian_code
        matrix = np.zeros((len(self._field.outputs), len(y)))
        matrix.flat[cells] = entries(float(t), y.tolist(), static(0.0, (), self._given))
        return matrix


class _Layered:
    def __init__(self, field: Field, given: Given) -> None:
        from scipy.sparse import csr_array

        self._plan = field.layers
        weights = field.layer_coefficients(given)
        self._matrices = {
            layer.first: csr_array(
                (weights[layer.weights], layer.columns, layer.starts), (layer.size, layer.first)
            )
            for layer in self._plan.layers
            if isinstance(layer, Sums)
        }

    def __call__(self, t: float, y: Array) -> Array:
        return self._slots(t, y)[self._plan.layers[-1].first :]

    def _slots(self, t: float, y: Array) -> Array:
        slots = np.empty((self._plan.slots, *y.shape[1:]))  # a column each, for several states
        slots[: len(y)], slots[len(y)], slots[len(y) + 1] = y, t, 1.0
        with np.errstate(all="ignore"):
            for layer in self._plan.layers:
                if isinstance(layer, Sums):
                    values = self._matrices[layer.first] @ slots[: layer.first]
                else:
                    values = ARRAY_MEANING[layer.op](*slots[layer.operands])
                slots[layer.first : layer.first + layer.size] = values
        return slots

    def jacobian(self, t: float, y: Array) -> Any:
        """The chain rule, layer by layer, on sparse matrices."""
        from scipy import sparse

        slots = self._slots(t, y)
        so_far = sparse.eye_array(len(y) + 2, len(y), format="csr")
        for layer in self._plan.layers:
            local = self._matrices[layer.first] if isinstance(layer, Sums) else _local(layer, slots)
            rows = local @ so_far
            if layer is not self._plan.layers[-1]:
                so_far = sparse.vstack([so_far, rows], format="csr")
        return rows


def _local(layer: Map, slots: Array) -> Any:
    """The derivatives of a layer by its own operands."""
    from scipy.sparse import csr_array

    tape = Tape()
    operands = [tape.state(at) for at in range(len(layer.operands))]
    node = tape.apply(layer.op, *operands)
    partials = [
        chain_rule(node, [tape.one if each is operand else tape.zero for each in operands])
        for operand in operands
    ]
    values = evaluate_arrays(partials, 0.0, slots[layer.operands], ())
    entries = np.concatenate([np.broadcast_to(value, layer.size) for value in values])
    rows = np.tile(np.arange(layer.size), len(operands))
    matrix = csr_array((entries, (rows, layer.operands.ravel())), (layer.size, layer.first))
    matrix.eliminate_zeros()  # or a branch that is not taken could spread its NaN
    return matrix
