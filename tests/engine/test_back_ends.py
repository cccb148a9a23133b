"""Our own x86 code must give LLVM's numbers, to the last bit."""

import math
import operator
import random

import numpy as np
import pytest
from support import PAPERS

import compartmental as cm
from compartmental.engine.compiled import back_ends, jit, randomness
from compartmental.engine.compiled.back_ends import ENTRY, Effort
from compartmental.engine.compiled.elementary import apply, rough_power
from compartmental.engine.compiled.emitter import Code, Real, Variable

pytestmark = pytest.mark.skipif(
    not back_ends.is_own(Effort.NONE), reason="LLVM writes all code on this system"
)
ODD = [0.0, -0.0, 1.0, -1.0, 0.5, 1e-310, 1e300, math.inf, -math.inf, math.nan]
ONE = "neg abs exp log sqrt sin cos tan asin acos atan sinh cosh tanh erf floor factorial".split()  # noqa: SIM905
TWO = "add mul div ratio min max pow lt le gt ge eq and or".split()  # noqa: SIM905
ROWS = 16


class RandomCode:
    """It keeps far more values alive than there are registers."""

    def __init__(self, module, rng, width, name=ENTRY):
        self.rng, self.written = rng, 0
        self.inner = RandomCode(module, rng, width, "inner") if name == ENTRY else None
        self.code = code = Code(module, name, "ccccmcmm", width)
        *counts, self.given, last, self.places, self.results = code.arguments
        self.counts = [*counts, last, code.count(3)]
        self.reals = [self.given[at * width] for at in range(ROWS)]
        self.variables = [Variable(self.real()) for _ in range(3)]
        self.index, self.scratch = Variable(counts[0]), code.scratch(2 * ROWS)
        with code.each(0, 2 * ROWS) as at:
            self.scratch[at * width] = self.given[at * width]
        self.body(30 if name == ENTRY else 4, depth=2)
        for value in [*self.reals, *[each.value for each in self.variables]]:
            self.results[self.written * width], self.written = value, self.written + 1
        code.finish(self.count() * self.count() + -7)

    def real(self):
        return self.rng.choice(self.reals[-self.rng.choice([3, 20, 999]) :])

    def count(self):
        """From 0 to 15."""
        a, b = self.rng.choices(self.counts, k=2)
        kinds = [
            lambda: a,
            lambda: (a * b + self.index.value * -3 + 5) & self.code.count(ROWS - 1),
            lambda: (self.code.count(2) + a + b) & self.code.count(ROWS - 1),
            lambda: self.places.counts(1).count(a + -1),
            lambda: self.code.rounded(abs(self.real()).at_most(9.5)),
        ]
        self.counts.append(self.rng.choice(kinds)())
        return self.counts[-1]

    def mask(self):
        rng, signs = self.rng, ["<", "<=", ">", ">=", "==", "!="]
        a, b = (self.real().compare(rng.choice(signs), self.real()) for _ in range(2))
        kinds = [
            lambda: rng.choice([a, ~a, a & b, a | b]),
            lambda: a.any() & ~(self.count() < self.count()),
            lambda: (self.count() > 4) | self.code.nowhere().exists(),
            lambda: self.given.exists() & self.real().is_exactly(rng.choice(ODD[:3])).any(),
        ]
        return rng.choice(kinds)()

    def value(self):
        rng, code, x, y, z = self.rng, self.code, self.real(), self.real(), self.real()
        positive = abs(x).at_least(1e-9).at_most(1e9)
        kinds = [
            lambda: rng.choice([operator.add, operator.sub])(*rng.sample([x * y, -(z * 3), z], 2)),
            lambda: apply(code, rng.choice(ONE), [x]),
            lambda: apply(code, rng.choice(TWO), [x, y]),
            lambda: self.mask().select(x, rng.choice([y, *ODD])),
            lambda: rng.choice([self.given, self.scratch])[self.count() * code.width],
            lambda: (self.given + self.count()).one(2) + code.widened(self.count()),
            lambda: self.given.gather(self.places, self.count()),
            lambda: code.table(ODD * 2).one(self.count()),
            lambda: x.across(Real.at_least) - code.intrinsic("ceil", y),
            lambda: rough_power(positive, -0.1) + randomness.log(positive),
            lambda: randomness.Stream([positive, positive + 1] * 2).uniform(),
            lambda: rng.choice(self.variables).value,
        ]
        return rng.choice(kinds)()

    def body(self, length, depth):
        rng, code = self.rng, self.code
        for _ in range(length):
            self.reals.append(self.value())
            choice = rng.randrange(12 if depth else 5)
            if choice < 2:
                rng.choice(self.variables).value = self.real()
            elif choice == 2:
                self.scratch[self.count() * code.width], self.index.value = (
                    self.real(),
                    self.count(),
                )
            elif choice == 3:
                self.scratch.put_one(self.count(), self.real())
            elif choice == 4 and self.inner:
                counts, results = [self.count() for _ in range(5)], code.scratch(64)
                code.call(
                    self.inner.code, *counts[:4], self.scratch, counts[4], self.places, results
                )
                self.reals.append(results[(self.inner.written - 1) * code.width])
            elif choice == 5:
                with code.when(self.mask()):
                    self.nested(depth)
            elif choice == 6:
                with code.each(
                    rng.choice([1, self.count()]), self.count(), rng.randint(1, 3)
                ) as at:
                    self.nested(depth, at)
            elif choice == 7:
                for _ in code.cases(self.count() & code.count(3), range(3)):
                    self.nested(depth)
            elif choice == 8:
                turns = Variable(code.count(0))
                with code.loop(lambda turns=turns: self.mask().any() & (turns.value < 3)):
                    self.nested(depth)
                    turns.value += 1

    def nested(self, depth, *index):
        reals, counts = self.reals.copy(), self.counts.copy()
        self.counts += index
        self.body(3, depth - 1)
        self.variables[0].value = self.reals[-1]
        self.reals, self.counts = reals, counts


@pytest.fixture
def by_llvm(monkeypatch):
    """Which then splits wide vectors itself."""

    def switch():
        monkeypatch.setattr(back_ends, "is_own", lambda *_: False)
        monkeypatch.setattr(back_ends, "register_width", lambda: 16)

    return switch


@pytest.mark.parametrize("seed", range(10))
def test_random_code_gives_the_same_bits(seed, by_llvm):
    width, rng = 2 ** (seed % 5), np.random.default_rng(seed)
    tables = rng.normal(size=(8, 2 * ROWS * width)) * 10.0 ** rng.integers(-1, 3, (8, 1))
    tables[4:] = np.where(
        rng.random(tables[4:].shape) < 0.2, rng.choice(ODD, tables[4:].shape), tables[4:]
    )
    places, counts = rng.integers(0, ROWS, 64, dtype=np.int32), rng.integers(0, ROWS, 5).tolist()

    def outcomes():
        code = back_ends.compiled(
            lambda to: RandomCode(to, random.Random(seed), width), Effort.NONE
        )
        kernel, found = back_ends.link(code, "ccccmcmm"), []
        for given in tables:
            results = np.zeros(128 * width)
            arrays = places.ctypes.data, results.ctypes.data
            found.append(kernel(*counts[:4], given.ctypes.data, counts[4], *arrays))
            found += map(float.hex, results.tolist())
        return found

    ours = outcomes()
    by_llvm()
    assert ours == outcomes()
    assert len(set(ours)) > 100


@pytest.mark.parametrize("name", PAPERS[:2])
def test_a_first_run_is_the_same_on_systems_that_need_llvm(name, by_llvm, tmp_path, monkeypatch):
    monkeypatch.setenv("COMPARTMENTAL_CACHE", str(tmp_path))
    monkeypatch.setenv("COMPARTMENTAL_LANES", "4")
    jit.forget()
    ours = cm.load(name).simulate().states
    assert not list(tmp_path.iterdir())
    by_llvm()
    jit.forget()
    assert (cm.load(name).simulate().states == ours).all()
    assert list(tmp_path.iterdir())
