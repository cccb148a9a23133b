"""Random epidemic models, each in many spellings, and random edits of them."""

import functools
import operator
import random

import attrs
import numpy as np

import compartmental as cm
from compartmental_plugins import MassDrugAdministration, Vaccination


class Speller:
    """Writes equal formulae in different ways. With no seed, it writes them plainly."""

    def __init__(self, seed=None):
        self._random = None if seed is None else random.Random(seed)
        self._names = iter(range(999))

    def flip(self):
        return self._random is not None and self._random.random() < 0.5

    def named(self, x):
        return cm.Observable(f"named{next(self._names)}", x) if self.flip() else x

    def shuffled(self, items):
        return self._random.sample(items, len(items)) if self._random else list(items)

    def total(self, terms):
        terms = self.shuffled(terms)
        if len(terms) > 2 and self.flip():
            terms = [self.named(terms[0] + terms[1]), *terms[2:]]
        return self.named(cm.total(terms))

    def product(self, *factors):
        return functools.reduce(operator.mul, self.shuffled(factors))

    def over(self, top, bottom):
        return self.product(top, bottom**-1) if self.flip() else top / bottom

    def weighted(self, weight, terms):
        if self.flip():
            return cm.total(self.product(weight, term) for term in self.shuffled(terms))
        return self.product(weight, self.total(terms))

    def room(self, limit, terms):
        return (
            functools.reduce(operator.sub, terms, limit)
            if self.flip()
            else limit - self.total(terms)
        )

    def transition(self, kind, source, target, rate):
        if not self.flip():
            return kind(source, target, rate)
        return cm.Flow({source: 1}, {target: 1}, self.product(rate, source))


def epidemic(seed, spelling=None):
    """SEIR, with any of: a second infectious class, a hazard, demography, waning and an event."""
    draw, spell = random.Random(seed), Speller(spelling)

    def rate(name, low, high):
        return cm.Parameter(name, round(draw.uniform(low, high), 3))

    def sometimes(*blocks):
        return list(blocks) * (draw.random() < 0.6)

    S, R = cm.Compartment("S", 900), cm.Compartment("R", 50)
    E, I, A = (cm.Compartment(name, draw.randint(5, 20), infected=True) for name in "EIA")
    beta, sigma, gamma = rate("beta", 0.3, 0.8), rate("sigma", 0.1, 0.4), rate("gamma", 0.1, 0.3)
    mu, has_mild = rate("mu", 0.005, 0.02), draw.random() < 0.5
    everyone = [S, E, I, R, *[A] * has_mild]
    infectious = spell.named(I + spell.product(0.5, A)) if has_mild else I
    force = spell.over(spell.product(beta, infectious), spell.total(everyone))
    force = spell.named(cm.total([force, *sometimes(rate("outside", 0.001, 0.01))]))
    births = spell.weighted(mu, everyone), 0.01 * spell.room(cm.Parameter("K", 5000), everyone)
    blocks = [
        everyone,
        spell.transition(cm.Infection, S, E, force),
        spell.transition(cm.Transition, E, I, sigma),
        spell.transition(cm.Transition, I, R, gamma),
        [cm.Transition(E, A, 0.5 * sigma), cm.Transition(A, R, gamma)] * has_mild,
        sometimes(cm.Inflow(S, draw.choice(births)), [cm.Outflow(c, mu) for c in everyone]),
        sometimes(cm.Transition(R, S, 0.02)),
        sometimes(cm.Event("famine", at=3, set={c: spell.product(0.9, c) for c in everyone})),
        cm.Observable("everyone", spell.total(everyone)),
    ]
    return cm.Model("epidemic", blocks, horizon=12)


def strata(seed, name="age"):
    draw, labels = random.Random(seed), [f"{name}{at}" for at in range(2 + seed % 2)]

    def row(low=0.2, high=2):
        return [round(draw.uniform(low, high), 2) for _ in labels]

    options = {
        "shares": np.array(sizes := row()) / sum(sizes),
        "mixing": [row() for _ in labels],
        "infectiousness": row(),
        "scale": {"gamma": row(), "beta": row()},
        "moves": {(labels[0], labels[1]): 0.03, (labels[-1], labels[0]): 0.01},
        "births": {labels[0]: 1},
    }
    return cm.Strata(name, labels, **{k: v for k, v in options.items() if draw.random() < 0.7})


@attrs.frozen
class Isolation(cm.Intervention):
    rate: float

    def apply(self, model):
        model = model.with_compartment(cm.Compartment("Q", 2, infected=True), like="I")
        return model + [
            cm.Transition(model["I"], model["Q"], self.rate * self.active),
            cm.Transition(model["Q"], model["R"], model["gamma"]),
        ]


def _treated(m):
    T = cm.Compartment("T", 3, infected=True)
    m = m.with_compartment(T, like="S", infectious_as="I", infectiousness=0.3)
    beds = cm.Flow({m["I"]: 1}, {m["T"]: 1}, 4 * (1 - cm.exp(-m["I"] / 40)))
    return m + [beds, cm.Transition(m["T"], m["R"], 0.2)]


def immune(m):
    """With a level that exposure and recovery raise, and that lowers the risk of infection."""
    people = [n for n in ("S", "E", "I", "R", "A", "V", "Q", "T") if n in m]
    level = cm.Level("L", of=people, initial=0.5, at_birth=cm.Parameter("maternal", 0.2))
    gain = (m["beta"] * m["I"] + cm.flux("I->R")) / m["everyone"]
    return (m + [cm.Inflow(level, gain), cm.Outflow(level, 0.1)]).scale("S->E", 1 / (1 + level))


def strains(seed, model):
    draw = random.Random(seed)
    protection = [
        [draw.choice([1, cm.Parameter("cross", 0.4), draw.random()]) for _ in "xy"] for _ in "xy"
    ]
    return cm.Strains(
        "strain",
        list("xy"),
        only=[name for name in "EIAR" if name in model],
        scale={"beta": [1, 1.3]},
        cross_protection=protection,
    )


EDITS = {
    "scale a flow": lambda m: m.scale("S->E", 0.6),
    "scale by the state": lambda m: m.scale("S->E", cm.exp(-m["I"] / 100)),
    "scale a parameter": lambda m: m.scale("beta", 1 / (1 + m["R"] / 500)),
    "scale an exit": lambda m: m.scale("E->I", cm.Step("faster", 5, 1, 2)),
    "replace a parameter": lambda m: m.replace("sigma", cm.Seasonal("wave", m["sigma"], 0.3, 9)),
    "replace a flow": lambda m: m.replace("I->R", cm.Transition(m["I"], m["R"], 2 * m["gamma"])),
    "put back": lambda m: m.without("S->E") + m["S->E"],
    "reinfect": lambda m: (
        m + cm.Infection(m["R"], m["E"], 0.2 * m["beta"] * m["I"] / m["everyone"])
    ),
    "immigrate": lambda m: m + cm.Inflow(m["R"], 3),
    "import": lambda m: m + cm.Event("import", at=2, set={m["E"]: m["E"] + 5}),
    "observe": lambda m: m + cm.Observable("reported", 0.4 * m["E->I"].flux),
    "tally": lambda m: m + cm.Tally("cases", ["S->E", "I->R"], share=0.5),
    "stages": lambda m: m.with_stages("E", 3),
    "rename": lambda m: m.rename(everyone="all").rename(all="everyone"),
    "start": lambda m: m.with_initial(S=700),
    "vaccinate": lambda m: m.apply(Vaccination(0.02, waning=0.01, start=1)),
    "cure": lambda m: m.apply(MassDrugAdministration(0.3, [4], cures={"E": "S"})),
    "isolate": lambda m: m.apply(Isolation(0.1)),
    "treat": _treated,
}


def edits(seed, count=4):
    return random.Random(seed).sample(sorted(EDITS), count)


def edited(model, names):
    return functools.reduce(lambda m, name: EDITS[name](m), names, model)


def _key(name):
    """The order of labels is that of the edits, and is no part of the equations."""
    stem, _, labels = name.rstrip("]").partition("[")
    return stem, *sorted(labels.split(","))


def equations(model):
    """The initial state, and the rates at a state that depends on the names alone."""
    keys = {name: _key(name) for name in model.compartments}
    state = {name: random.Random(repr(key)).uniform(5, 80) for name, key in keys.items()}
    found = {("initial", *keys[name]): value for name, value in model.initial.items()}
    for time in (0, 6):
        rates = model.derivatives_at(state, time)
        found |= {(time, *key): rate for key, rate in zip(keys.values(), rates, strict=True)}
    return found


def outcome(model):
    """Where a run ends, which tries the events and the observables too."""
    run = model.simulate(engine="scipy", points=2)
    shown = [n for n in (*model.compartments, *model.observables) if not n.startswith("named")]
    return {_key(name): run[name][-1] for name in shown}
