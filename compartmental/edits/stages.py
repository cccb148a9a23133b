"""Giving a compartment an Erlang dwell time, by the linear chain trick."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from compartmental.blocks.block import Block, FrozenMap, altered
from compartmental.blocks.events import Conserved, Event
from compartmental.blocks.expressions import Operation, as_count
from compartmental.blocks.flows import Flow, Transition, rate_of
from compartmental.blocks.marks import names_in
from compartmental.blocks.names import is_stage, split_name, stage_label, with_labels
from compartmental.blocks.quantities import Compartment
from compartmental.edits.splitting import Splitter, split_claim, split_event
from compartmental.errors import ModelError
from compartmental.network.blueprint import Blueprint, is_internal
from compartmental.network.linking import transform


def with_stages(blueprint: Blueprint, selector: object, count: object, exits: object) -> Blueprint:
    chosen = {c.name: c for c in blueprint.select(selector, "compartment", Compartment)}
    stages = range(as_count(count, f"The number of stages of {selector!r}"))
    if any(is_stage(label) for name in chosen for label in split_name(name)[1]):
        raise ModelError(f"{selector!r} has stages already.")
    timed = _exits(blueprint, chosen, exits)
    if len(stages) == 1:
        return blueprint
    split = Splitter([(stage_label(at + 1),) for at in stages], [float(at == 0) for at in stages])
    split.births = split.shares
    for name, whole in chosen.items():
        members = [
            whole._rebuilt(with_labels(name, split.cells[at]), 0.0 if at else whole.initial)
            for at in stages
        ]
        split.members[name] = split.parts[name] = members
        split.totals[name] = Operation("add", tuple(members))
    split.keep_single()

    blocks: list[Block] = []
    for name, block in blueprint.blocks.items():
        if isinstance(block, Flow):
            blocks += _chain(block, split) if name in timed else _alongside(block, split)
        elif isinstance(block, Event):
            blocks.append(split_event(block, split))
        elif isinstance(block, Conserved):
            blocks.append(split_claim(block, split))
        else:
            blocks += split.members.get(name) or [split.shared(block)]
    return Blueprint(blocks)


def _exits(blueprint: Blueprint, chosen: dict[str, Compartment], named: object) -> set[str]:
    """The flows that end a stay: those that lead somewhere, or else all that leave."""
    leaving: dict[str, list[Flow]] = {name: [] for name in chosen}
    for flow in blueprint.flows.values():
        if len(flow.consumes) == 1 and flow.heads and not (is_internal(flow) or _survivors(flow)):
            leaving.get(flow.heads[0].name, []).append(flow)
    if named is not None:
        exits = {f.name for name in names_in(named) for f in blueprint.select(name, "flow", Flow)}
        if others := exits - {flow.name for flows in leaving.values() for flow in flows}:
            raise ModelError(f"{min(others)!r} does not leave the compartment at a rate per head.")
        return exits
    for name, flows in leaving.items():
        if not flows:
            raise ModelError(
                f"Nothing leaves {name!r} at a rate per head, so it has no dwell time."
            )
    return {f.name for flows in leaving.values() for f in [f for f in flows if f.produces] or flows}


def _survivors(flow: Flow) -> list[str]:
    """The sources that come out again, as the infector does in S + I -> 2 I. They keep their stage.

    One that only multiplies, as in X -> 2 X, has ended its stay.
    """
    return [
        source.name
        for source, amount in flow.consumes.items()
        if (back := flow.produces.get(source)) == amount
        or (
            len(flow.consumes) > 1
            and isinstance(back, float)
            and isinstance(amount, float)
            and back > amount
        )
    ]


def _chain(flow: Flow, split: Splitter) -> Iterator[Flow]:
    """An exit moves people on from every stage, n times as fast, and out from the last."""
    stages = split.members[flow.heads[0].name]
    rate = len(stages) * split.seen(rate_of(flow), 0)
    for at, stage in enumerate(stages[:-1]):
        name = with_labels(flow.name, split.cells[at])
        yield Transition(stage, stages[at + 1], flow.consumes[flow.heads[0]] * rate, name=name)
    *_, last = _alongside(flow, split)
    yield altered(last, formula=len(stages) * last.formula)


def _alongside(flow: Flow, split: Splitter) -> Iterator[Flow]:
    """Any other flow acts on every stage. Arrivals start at the first; a move keeps its stage."""
    first: dict[str, Any] = {
        stage.name: split.members[end.name][0]
        for end in flow.produces
        if end.name in split.members and not is_internal(flow)
        for stage in split.members[end.name]
    }
    survivors = {stage.name for name in _survivors(flow) for stage in split.members.get(name, ())}
    parts = list(split.flows(flow))
    for part in parts:
        produces = transform(
            altered(part, consumes={}, formula=0.0), lambda x: first.get(getattr(x, "name", ""), x)
        ).produces
        for stage, amount in part.consumes.items():
            if stage.name in survivors and (start := first[stage.name]) != stage:
                extra = {start: produces[start] - amount} if produces[start] != amount else {}
                others = {end: n for end, n in produces.items() if end != start}
                produces = FrozenMap(others | extra | {stage: amount})
        yield altered(part, produces=produces, name=part.name if len(parts) > 1 else flow.name)
