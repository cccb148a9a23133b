"""Adding a compartment to a population, as an intervention does for the vaccinated or treated."""

from __future__ import annotations

from collections.abc import Iterator

from compartmental.blocks.block import Block, FrozenMap, altered
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import (
    Expression,
    Operation,
    Value,
    as_value,
    factors,
    is_operation,
    product,
)
from compartmental.blocks.flows import Flow, rate_of
from compartmental.blocks.names import base_of, is_later_stage, join_name, split_name, strata_of
from compartmental.blocks.quantities import Compartment
from compartmental.blocks.traversal import Substitution, quantities
from compartmental.edits.joining import Joiner
from compartmental.edits.splitting import in_numerators
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, infects, is_internal
from compartmental.network.linking import link, transform


def with_compartment(
    joiner: Joiner, new: Compartment, like: object, infectious_as: object, infectiousness: Value
) -> Blueprint:
    blueprint = joiner.blueprint
    if not isinstance(new, Compartment):
        raise ModelError(f"with_compartment takes a Compartment, but got {new!r}.")
    if new.name != blueprint.unused_name(new.name):
        raise ModelError(f"The name {new.name!r} is taken. model.unused_name finds a free one.")
    peers = _with_destinations(blueprint, blueprint.select(like, "compartment", Compartment))
    new = joiner.adopt(
        altered(
            new, population=new.population or peers[0].population, unit=new.unit or peers[0].unit
        )
    )
    moves = list(joiner.spread(new, peers))
    members = {strata_of(member.name): member for member in joiner.family(new.name)}

    def twins_of(group: list[Compartment]) -> dict[str, Compartment]:
        firsts = [member.name for member in group if not is_later_stage(member.name)]
        return {name: members[strata_of(name)] for name in firsts if strata_of(name) in members}

    twins = twins_of(peers)
    count = _Counting(blueprint, twins, base_of(peers[0].name))
    blocks: dict[str, Block] = {}
    for block in (
        *blueprint.blocks.values(),
        *members.values(),
        *moves,
        *_demography(blueprint, twins),
    ):
        if isinstance(block, Conserved):
            weights = [(twins[c.name], w) for c, w in block.compartments.items() if c.name in twins]
            block = altered(block, compartments=FrozenMap([*block.compartments.items(), *weights]))
        elif isinstance(block, Event):
            block = altered(block, when=None if block.when is None else count(block.when))
        else:
            block = transform(block, count)
        blocks[block.name] = block
    if infectious_as is not None:
        spreaders = twins_of(blueprint.select(infectious_as, "compartment", Compartment))
        relative = as_value(infectiousness, f"The infectiousness of {new.name!r}")
        weights_of = {n: joiner.expression(relative, new.name, n) * t for n, t in spreaders.items()}
        _spread_infection(link(blocks), blocks, weights_of)
    return link(blocks)


def _with_destinations(blueprint: Blueprint, peers: list[Compartment]) -> list[Compartment]:
    """With every stratum that they can age or migrate into."""
    moves = [flow for flow in blueprint.flows.values() if is_internal(flow)]
    reached = dict.fromkeys(peers)
    while further := [
        end
        for move in moves
        if move.consumes.keys() <= reached.keys()
        for end in move.produces
        if end not in reached
    ]:
        reached |= dict.fromkeys(further)
    return list(reached)


def _spread_infection(
    linked: Blueprint, blocks: dict[str, Block], extra: dict[str, Expression]
) -> None:
    def with_extra(block: Compartment) -> Expression:
        return block + extra[block.name] if block.name in extra else block

    changed = False
    for name, flow in linked.flows.items():
        if infects(flow) and flow.heads:
            rate = rate_of(flow)
            if (wider := in_numerators(rate, with_extra)) is not rate:
                blocks[name] = altered(flow, formula=Operation("mul", (wider, *flow.heads)))
                changed = True
    if not changed:
        raise ModelError(f"No infection's rate is driven by {next(iter(extra), 'that')!r}.")


def _demography(blueprint: Blueprint, twins: dict[str, Compartment]) -> Iterator[Flow]:
    """The new compartment dies, and gives birth, as its peer does."""
    for flow in blueprint.flows.values():
        heads = flow.heads
        if len(heads) != 1 or heads[0].name not in twins:
            continue
        if flow.consumes and flow.produces and not _is_counted_death(blueprint, flow):
            continue
        twin, old = twins[heads[0].name], base_of(heads[0].name)
        base, labels = split_name(flow.name)
        own = base_of(twin.name)
        name = own + base.removeprefix(old) if base.startswith(f"{old}->") else f"{base} of {own}"
        consumes = FrozenMap((twin, amount) for amount in flow.consumes.values())
        flux = Operation("mul", (rate_of(flow), twin))
        yield flow._rebuilt(consumes, flow.produces, flux, join_name(name, labels))


def _is_counted_death(blueprint: Blueprint, flow: Flow) -> bool:
    """Whether it leads to a mere tally, which another compartment enters at the same rate."""
    if infects(flow) or is_internal(flow):
        return False
    flows, source = blueprint.flows.values(), base_of(flow.heads[0].name)
    return any(
        other.produces == flow.produces
        and other.heads
        and rate_of(other) == rate_of(flow)
        and base_of(other.heads[0].name) != source
        for other in flows
    ) and not any(
        end.name in blueprint.depends_on(f.formula for f in flows) for end in flow.produces
    )


class _Counting(Substitution):
    """Adds the new compartment to each sum that adds its peer to other compartments."""

    def __init__(self, blueprint: Blueprint, twins: dict[str, Compartment], family: str) -> None:
        super().__init__(lambda leaf: leaf)
        self._blueprint, self._twins, self._family = blueprint, twins, family

    def rebuild(self, operation: Operation, args: tuple[Expression, ...]) -> Expression:
        if operation.op == "add" and (extra := self._twins_in(operation)):
            mentioned = quantities([operation]).values()
            if any(
                isinstance(q, Compartment) and base_of(q.name) != self._family for q in mentioned
            ):
                return Operation("add", (*args, *extra))
        return super().rebuild(operation, args)

    def _twins_in(self, total: Expression) -> list[Expression]:
        found: list[Expression] = []
        for term in total.args:
            if isinstance(term, Compartment) and term.name in self._twins:
                found.append(self._twins[term.name])
            elif is_operation(term, "add") and self._is_all_peers(term):
                found += self._twins_in(term)
            elif is_operation(term, "mul"):
                weights = [x for x in factors(term) if not self._is_all_peers(x)]
                if len(weights) == len(factors(term)) - 1 and self._is_weight(weights):
                    peers = Operation("add", tuple(filter(self._is_all_peers, factors(term))))
                    found += [product([*weights, twin]) for twin in self._twins_in(peers)]
        return found

    def _is_weight(self, parts: list[Expression]) -> bool:
        known = all(name in self._blueprint.blocks for name in quantities(parts))
        return (
            known
            and not self._blueprint.depends_on(parts).keys() & self._blueprint.compartments.keys()
        )

    def _is_all_peers(self, term: Expression) -> bool:
        if is_operation(term, "add"):
            return all(map(self._is_all_peers, term.args))
        return isinstance(term, Compartment) and base_of(term.name) == self._family
