"""A flow without those who only take part in it."""

from compartmental.blocks.block import FrozenMap, altered
from compartmental.blocks.flows import Flow, Fusion


def netted(flow: Flow) -> Flow:
    """Without those who come out as they went in, as the infector does in S + I -> 2 I."""
    consumes, produces = dict(flow.consumes), dict(flow.produces)
    for end, amount in flow.consumes.items() if len(consumes) > 1 else ():
        back = produces.get(end)
        if isinstance(amount, float) and isinstance(back, float) and back >= amount:
            del consumes[end], produces[end]
            produces |= {end: back - amount} if back > amount else {}
    if len(consumes) == len(flow.consumes) or not (consumes or produces):
        return flow
    net = altered(flow, consumes=FrozenMap(consumes), produces=FrozenMap(produces))
    return net._as(Flow) if type(flow) is Fusion else net
