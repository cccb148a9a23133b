"""What the rates in a diagram depend on, and the forces of infection that several share."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any

from compartmental.blocks.block import Quantity
from compartmental.blocks.expressions import Expression, is_operation, product
from compartmental.blocks.forcing import Forcing
from compartmental.blocks.marks import whole_of
from compartmental.blocks.quantities import Compartment, Level, Observable
from compartmental.network.blueprint import Blueprint
from compartmental.network.terms import Forms
from compartmental.render.flowchart.lettering import take_common
from compartmental.render.flowchart.naming import unused_symbol
from compartmental.render.tidying import Quotient


class Influences:
    def __init__(self, blueprint: Blueprint) -> None:
        self._blueprint, self._forms = blueprint, Forms()
        self._members: dict[str | None, set[str]] = defaultdict(set)
        for name, block in blueprint.compartments.items():
            if not isinstance(block, Level):
                self._members[block.population].add(name)
        self._known: dict[tuple[str, bool], list[Quantity]] = {}
        self.forces: dict[str, Observable] = {}
        """Those that are drawn as a node of their own."""

    def share(
        self, rates: Mapping[Any, Expression], infections: Iterable[Any]
    ) -> dict[Any, Expression]:
        """The rates, with a name for each force that several infections have written out."""
        alike: dict[Hashable, list[Any]] = defaultdict(list)
        parts = {key: Quotient.of(rate) for key, rate in rates.items()}
        for key in infections:
            driven = [x for x in parts[key].above if self._is_driven(x)]
            if driven and not all(isinstance(x, Observable) for x in driven):
                sizes = filter(self._forms.of_state, parts[key].below)
                alike[frozenset(driven), frozenset(sizes)].append(key)
        groups = [keys for keys in alike.values() if len(keys) > 1]
        taken = list(self._blueprint.blocks)
        for keys in groups:
            above, below = (
                take_common([getattr(parts[key], side) for key in keys])
                for side in ("above", "below")
            )
            taken.append(name := unused_symbol("lambda", taken, first=int(len(groups) > 1)))
            force = Observable(name, product(above) / product(below))
            for key in keys:
                parts[key].above.append(force)
        named = [x for part in parts.values() for x in set(part.above) if isinstance(x, Observable)]
        self.forces = {
            x.name: x for x, uses in Counter(named).items() if uses > 1 and self._is_driven(x)
        }
        return {key: part.expression() for key, part in parts.items()}

    def on(self, rates: Iterable[Expression]) -> dict[str, Quantity]:
        """The compartments, forcing functions and shared forces that some rates depend on."""
        found: list[Quantity] = []
        for rate in rates:
            part = Quotient.of(rate)
            for x in part.above:
                found += (
                    [x] if isinstance(x, Observable) and x.name in self.forces else self.behind(x)
                )
            found += [each for x in part.below for each in self.behind(x, scaling=True)]
        return {each.name: each for each in found}

    def _is_driven(self, x: Expression) -> bool:
        return any(not isinstance(each, Forcing | Level) for each in self.behind(x))

    def behind(self, x: Expression, *, scaling: bool = False) -> Iterator[Quantity]:
        """What it depends on, but for compartments that only make up a divisor or a total."""
        if isinstance(x, Forcing | Level) or (isinstance(x, Compartment) and not scaling):
            yield x
        elif isinstance(x, Quantity):
            meaning = (
                x.expression
                if isinstance(x, Observable)
                else self._blueprint.definitions.get(x.name)
            )
            if meaning is not None and (key := (x.name, scaling)) not in self._known:
                self._known[key] = list(
                    {q.name: q for q in self.behind(meaning, scaling=scaling)}.values()
                )
            yield from self._known.get((x.name, scaling), ())
        else:
            scaling |= is_operation(x, "add") and self._is_total(x)
            divides = is_operation(x, "div") or is_operation(x, "ratio")
            for at, arg in enumerate(x.args):
                yield from self.behind(arg, scaling=scaling or (divides and at == 1))

    def _is_total(self, x: Expression) -> bool:
        """Whether it adds up a whole population."""
        counted = [part.above for part in map(Quotient.of, x.args)]
        names = {getattr(whole_of(above[0]), "name", None) for above in counted if len(above) == 1}
        return any(len(members) > 1 and members <= names for members in self._members.values())
