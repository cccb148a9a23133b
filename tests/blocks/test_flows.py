import copy
import pickle

import attrs
import pytest
from support import PAPERS, I, R, S, gamma, model_of, sir

import compartmental as cm

ARGUMENTS = [
    (cm.Flow, {"consumes": {S: 1}, "produces": {R: 2}, "flux": gamma * S}),
    (cm.Transition, {"source": I, "target": R, "rate": 0.2}),
    (cm.Infection, {"source": S, "target": I, "rate": gamma * I}),
    (cm.Inflow, {"target": S, "flux": 3}),
    (cm.Outflow, {"source": I, "rate": gamma}),
    (cm.Branch, {"source": I, "targets": {R: 0.5, S: 0.25}, "rate": gamma}),
    (cm.Burst, {"source": I, "targets": {R: 5}, "rate": gamma}),
    (cm.Fusion, {"sources": (S, S, S), "target": R, "rate": gamma}),
    (cm.Production, {"parent": I, "target": R, "rate": gamma * S}),
]


@pytest.mark.parametrize(("kind", "arguments"), ARGUMENTS)
def test_the_fields_of_a_flow_are_its_arguments(kind, arguments):
    flow = kind(*arguments.values())
    for twin in (flow, attrs.evolve(flow), copy.deepcopy(flow), pickle.loads(pickle.dumps(flow))):
        assert {name: getattr(twin, name) for name in arguments} == arguments
        assert (twin, hash(twin)) == (flow, hash(flow))
    last = list(arguments)[-1]
    assert attrs.evolve(flow, **{last: 7}) == kind(**arguments | {last: 7}) != flow


@pytest.mark.parametrize("name", PAPERS)
def test_evolve_copies_every_block_of_an_edited_model(name):
    model = cm.load(name)
    first = next(iter(model.compartments.values()))
    model += [
        cm.Event("timed", at=[1, 2], set={first: 0}),
        cm.Event("triggered", when=first > 1, set={first: 0}),
        cm.Conserved("claim", [first]),
    ]
    model = model.scale(list(model.flows), 2).stratify(cm.Strata("age", ["a", "b"]))
    copies = cm.Model("copy", map(attrs.evolve, model.blocks.values()))
    assert copies.derivatives_at() == pytest.approx(model.derivatives_at())
    for block in model.blocks.values():
        assert attrs.evolve(attrs.evolve(block, description="?"), description="") == attrs.evolve(
            block, description=""
        )


def test_the_fields_follow_edits():
    flow = sir().rename(I="J").replace("gamma", 0.25)["J->R"]
    assert (flow.source.name, flow.target.name, flow.rate) == ("J", "R", 0.25)


@attrs.frozen
class Treatment(cm.Transition):
    cost: float = 0.0


class Weekly(cm.Transition):
    def __init__(self, sick, well, each_week):
        super().__init__(sick, well, each_week / 7, name="weekly")


def test_a_subclass_adds_a_field_or_takes_other_arguments():
    model = sir(Treatment(I, S, 0.1, 12, name="drug"), Weekly(I, R, 0.7))
    assert model.r0() == pytest.approx(0.3 / 0.3)
    kept = model.rename(I="J").stratify(cm.Strata("age", ["a", "b"]))["drug[b]"]
    assert (type(kept), kept.cost, kept.source.name) == (Treatment, 12, "J[b]")
    assert model.replace("drug", attrs.evolve(model["drug"], rate=0.4)).r0() == pytest.approx(0.5)
    with pytest.raises(cm.ModelError, match="negative"):
        Treatment(I, S, -1)


def test_a_subclass_that_skips_the_setup_is_told_so():
    @attrs.frozen
    class Careless(cm.Outflow):
        def __attrs_post_init__(self):
            pass

    with pytest.raises(cm.ModelError, match="must call that of super"):
        model_of(Careless(I, 1))
