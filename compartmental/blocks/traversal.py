"""Walking and rewriting expressions. Shared parts are visited once and stay shared."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Generic, TypeVar

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Expression, Operation, Value

T = TypeVar("T")


def leaves(expressions: Iterable[Value], seen: set[int] | None = None) -> Iterator[Expression]:
    """The blocks, numbers and times that are written in the expressions, from left to right.

    `seen` carries the visited parts between calls; its owner must keep them alive.
    """
    seen = set() if seen is None else seen
    pending = [item for item in expressions if isinstance(item, Expression)][::-1]
    while pending:
        item = pending.pop()
        if id(item) not in seen:
            seen.add(id(item))
            if isinstance(item, Operation):
                pending.extend(item.args[::-1])
            else:
                yield item


def operations(expressions: Iterable[Value]) -> Iterator[Operation]:
    """Every operation that is written in the expressions, once each."""
    seen: set[int] = set()
    pending = list(expressions)
    while pending:
        if isinstance(item := pending.pop(), Operation) and id(item) not in seen:
            seen.add(id(item))
            pending.extend(item.args)
            yield item


def quantities(expressions: Iterable[Value]) -> dict[str, Quantity]:
    """The named blocks that are written in the expressions."""
    return {leaf.name: leaf for leaf in leaves(expressions) if isinstance(leaf, Quantity)}


class Memo(Generic[T]):
    """A function of expressions that is worked out once for each shared part."""

    def __init__(self, rule: Callable[[Any], T]) -> None:
        self._rule = rule
        self._done: dict[int, tuple[Expression, T]] = {}

    def __call__(self, expression: Expression) -> T:
        if (done := self._done.get(id(expression))) is not None:
            return done[1]
        result = self._rule(expression)
        self._done[id(expression)] = expression, result  # holding the key keeps its id unique
        return result


class Substitution(Memo[Expression]):
    """Replaces each leaf of an expression by what `replace` returns for it."""

    def __init__(self, replace: Callable[[Expression], Expression]) -> None:
        super().__init__(self.visit)
        self._replace = replace

    def visit(self, expression: Expression) -> Expression:
        if isinstance(expression, Operation):
            return self.rebuild(expression, tuple(map(self, expression.args)))
        return self._replace(expression)

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        return with_args(operation, args)


def by_name(replace: Callable[[Quantity], Expression]) -> Substitution:
    """A substitution of named blocks, which leaves numbers and time as they are."""
    return Substitution(lambda leaf: replace(leaf) if isinstance(leaf, Quantity) else leaf)


def with_args(operation: Operation, args: tuple[Expression, ...]) -> Expression:
    for new, old in zip(args, operation.args, strict=True):
        if new is not old:
            return operation._with(args)
    return operation


def written_size(tree: object, limit: int) -> int:
    """How many parts an expression, ours or SymPy's, has. It stops just past the limit."""
    count, pending = 0, [tree]
    while pending and count <= limit:
        count += 1
        pending.extend(getattr(pending.pop(), "args", ()))
    return count
