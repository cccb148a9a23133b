import math
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from support import PAPERS, error, flow_graphs, model_of, sir

import compartmental as cm
from compartmental.blocks.expressions import apply
from compartmental.engine import trajectory
from compartmental.engine.compiled import back_ends, jit
from compartmental.engine.compiled.assembly import Module
from compartmental.engine.compiled.control import Register
from compartmental.engine.compiled.emitter import Code, Real, Variable
from compartmental.engine.compiled.machines import Control, Runner, machine_for
from compartmental.engine.discontinuities import Discontinuities

X, Y = cm.Compartment("X", 1), cm.Compartment("Y", signed=True)
PADDING = [cm.Outflow(cm.Compartment(f"pad{at}", 1), 0.1) for at in range(200)]


def assert_engines_agree(model, until=None):
    compiled, scipy = (model.simulate(until, engine=engine) for engine in ("compiled", "scipy"))
    assert (compiled.engine, scipy.engine) == ("compiled", "scipy")
    assert error(compiled.states.T, scipy.states.T) < 2e-6
    return compiled


@pytest.mark.parametrize("name", PAPERS)
def test_the_engines_agree_on_the_papers_at_random_values(name):
    model, random = cm.load(name), np.random.default_rng(0)
    for _ in range(2):
        ranges = {n: p.typical for n, p in model.parameters.items() if p.typical}
        assert_engines_agree(model.with_values({n: random.uniform(*r) for n, r in ranges.items()}))


@settings(max_examples=12)
@given(flow_graphs())
def test_the_engines_agree_on_random_models_small_and_large(model):
    assert assert_engines_agree(model, 3).methods == ["Rodas5P"]
    assert assert_engines_agree(model + PADDING, 3).methods == ["Tsit5"]


@pytest.mark.parametrize("padding", [[], PADDING], ids=["Rodas5P", "Tsit5"])
def test_each_method_has_order_five(padding):
    model = model_of(cm.Flow({X: 1}, {}, X * X * cm.cos(cm.t) / 2), padding)
    machine = machine_for(model._system.cached(Discontinuities).regime().field)
    sizes, errors = 4 / np.array([10, 14, 20, 28, 40]), []
    for size in sizes:
        runner = Runner(Control(0.5, 1e9, 0), size)
        runner.begin(machine, [*model._given, 0], 0, 4, list(model.initial.values()))
        runner.memory[Register.STEP] = size
        runner.advance(100, 0, runner.memory.ctypes.data, 0, 0)
        errors.append(abs(runner.state[0] - 1 / (1 + math.sin(4) / 2)))
    assert 4.6 < np.polyfit(np.log(sizes), np.log(errors), 1)[0] < 6.4


@pytest.mark.parametrize("op", ["exp", "sin", "cos", "log", "sqrt", "tan", "atan", "tanh", "abs"])
def test_functions_in_machine_code_are_exact(op):
    level = cm.Compartment("level", signed=True)
    model = model_of(cm.Flow({}, {Y: 1}, apply(op, level)))
    points = np.random.default_rng(0).uniform(-300, 300, 200)
    points = np.abs(points) if op in ("log", "sqrt") else points
    found = model.sweep({"level": points}, cm.Final("Y"), until=1, engine="compiled").values
    assert found == pytest.approx(getattr(np, op)(points), rel=1e-12)


@pytest.mark.parametrize("lanes", ["1", "2", "4", "8"])
def test_every_lane_width_gives_the_same_answers(lanes, monkeypatch):
    monkeypatch.setenv("COMPARTMENTAL_LANES", lanes)
    assert jit.lane_width() == int(lanes)
    ratios = np.linspace(1.2, 8, 21)
    peaks = sir().sweep({"beta": ratios / 10}, cm.Peak("I"), until=400).values
    assert peaks == pytest.approx(1000 - 1000 / ratios * (1 + np.log(0.99 * ratios)), rel=1e-6)
    contacts = np.random.default_rng(0).random((11, 11))
    ring = {(at, (at + 1) % 7): 0.1 for at in range(7)}
    large = sir().stratify(cm.Strata("a", [f"a{at}" for at in range(11)], mixing=contacts))
    large = large.stratify(
        cm.Strata("p", range(7), mixing=np.eye(7), moves=ring, initial={"I": [9] + [0] * 6})
    )
    assert assert_engines_agree(large, 30).methods == ["Tsit5"]


def test_a_large_stiff_model_hands_over_and_says_so():
    run = assert_engines_agree(
        model_of(cm.Transition(X, Y, 1e6), cm.Transition(Y, X, 1), PADDING), 50
    )
    assert run.methods == ["Tsit5", "Rodas5P"]


def test_events_act_on_a_large_model_too():
    model = model_of(cm.Inflow(X, 1), cm.Event("empty", when=X >= 2, set={X: 0, Y: Y + 1}), PADDING)
    assert model.simulate(10, engine="compiled")["Y"][-1] == 5


@pytest.mark.parametrize("size", [1, 40, 200], ids=["written out", "over tables", "in layers"])
def test_a_factorial_of_the_state_is_compiled(size):
    stores = [cm.Compartment(f"store{at}", 1.0) for at in range(size)]
    rate = apply("factorial", 3 * X)
    model = model_of([cm.Outflow(each, rate * each / 6) for each in stores])
    assert model.simulate(1, engine="compiled")["store0"][-1] == pytest.approx(1 / 2)


@pytest.mark.parametrize("size", [1, 40, 200], ids=["written out", "over tables", "in layers"])
@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_a_factor_of_zero_does_not_hide_an_undefined_rate(size, zero):
    stores = [cm.Compartment(f"store{at}", 1.0) for at in range(size)]
    spoilt = cm.Inflow(Y, cm.Parameter("weight", zero) * cm.sqrt(stores[0] - 0.5))
    model = model_of([cm.Outflow(each, 1) for each in stores], spoilt)
    with pytest.raises(cm.SolverError, match=r"undefined at t = 0\.693"):
        model.simulate(3, engine="compiled")


def test_only_auto_falls_back(monkeypatch):
    monkeypatch.setattr("compartmental.engine.compiled.machines.UNSUPPORTED", ["factorial"])
    model = model_of(cm.Inflow(Y, apply("factorial", 3 * X)))
    assert (run := model.simulate(1)).engine == "scipy"
    assert run["Y"][-1] == pytest.approx(6)
    with pytest.raises(cm.ModelError, match="no factorial function"):
        model.simulate(1, engine="compiled")


def test_a_step_limit_is_an_error_and_no_hang():
    with pytest.raises(cm.SolverError, match="too short or too many"):
        model_of(cm.Flow({}, {Y: 1}, cm.cos(1e4 * cm.t))).simulate(1e4, engine="compiled")


@pytest.fixture
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("COMPARTMENTAL_CACHE", str(tmp_path))
    monkeypatch.setattr(trajectory, "_HURRIED_RUNS", 0)  # whose code may not be kept
    jit.forget()
    return tmp_path / "code"


def final_size():
    jit.forget()
    return sir().simulate(50, engine="compiled")["R"][-1]


def test_code_is_cached_by_structure_and_not_by_name_or_value(own_cache, monkeypatch):
    expected = final_size()
    monkeypatch.setattr(back_ends, "compiled", None)
    assert final_size() == expected
    assert sir().rename(R="gone").with_values(beta=0.5).simulate(50)["gone"][-1] > expected
    assert len(list(own_cache.iterdir())) == 1


def test_code_from_other_sources_is_not_used(own_cache, monkeypatch):
    expected = final_size()
    [file] = own_cache.iterdir()
    monkeypatch.setattr(jit, "_generator", lambda: bytes(32))
    with mock.patch.object(back_ends, "compiled", wraps=back_ends.compiled) as compiled:
        assert [final_size(), final_size()] == [expected] * 2
    assert (compiled.call_count, list(own_cache.iterdir())) == (1, [file])


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[::-1]]
)
def test_a_corrupt_cache_does_no_harm(own_cache, damage):
    expected = final_size()
    [file] = own_cache.iterdir()
    file.write_bytes(damage(whole := file.read_bytes()))
    assert final_size() == expected
    assert file.read_bytes() == whole


def test_an_unwritable_or_contested_cache_does_no_harm(own_cache):
    script = (
        "import compartmental as cm; model = cm.load('sir')\n"
        "print([model.simulate(50) for _ in range(3)][-1]['R'][-1])"
    )
    racers = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE) for _ in range(3)
    ]
    assert {float(racer.communicate()[0]) for racer in racers} == {expected := final_size()}
    own_cache.rename(own_cache.with_name("old"))
    own_cache.write_text("a file where the folder should be")
    assert final_size() == expected


@pytest.mark.skipif(os.name == "nt", reason="sends a POSIX signal")
def test_an_interrupt_stops_a_sweep_and_its_threads():
    model, finished = cm.load("sporogony"), []

    def interrupt(done, total):
        if not finished:
            threading.Thread(target=os.kill, args=(os.getpid(), signal.SIGINT)).start()
            time.sleep(1)
        finished.append(done / total)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    axis = np.linspace(0.1, 1, 3000)
    with pytest.raises(KeyboardInterrupt):
        model.sweep({"xi": axis, "beta4": axis}, cm.Peak("O"), progress=interrupt)
    assert not [thread for thread in threading.enumerate() if "ThreadPool" in thread.name]
    assert max(finished, default=0) < 0.5


def test_a_change_in_any_folder_of_the_source_changes_the_key(tmp_path, monkeypatch):
    package = Path(cm.__file__).parent
    copy = shutil.copytree(package, tmp_path / "copy", ignore=shutil.ignore_patterns("*.pyc"))
    monkeypatch.setattr(jit, "__file__", copy / Path(jit.__file__).relative_to(package))
    keys = {jit._generator.__wrapped__()}
    folders = sorted({source.parent for source in copy.rglob("*.py")})
    for source in (sources := [max(folder.glob("*.py")) for folder in folders]):
        source.write_bytes(source.read_bytes() + b"\n")
        keys.add(jit._generator.__wrapped__())
    assert len(keys) == len(sources) + 1


@pytest.mark.parametrize("is_hurried", [True, False])
@pytest.mark.parametrize("width", [1, 2, 8])
def test_emitted_loops_branches_and_lanes(width, is_hurried):
    def write(module):
        code = Code(module, jit.ENTRY, "mmc", width)
        given, results, count = code.arguments
        product, total = -(given[0] * 3), Variable(code.real(0))
        with code.each(0, count) as at, code.when(at > 0):
            total.value += abs(product) * code.widened(at)  # its first use, which may never come
        results[0], results[width] = product.shared(), total.value
        results[2 * width] = given[0].across(Real.at_least)
        code.finish()

    with jit.hurried(is_hurried):
        kernel = jit.load(("loops", width, is_hurried), "mmc", write)
        given, results = np.roll(np.arange(1.0, width + 1), 3), np.empty((3, width))
        for count, times in [(-1, 0), (0, 0), (1, 0), (4, 6)]:
            kernel(given.ctypes.data, results.ctypes.data, count)
            assert (results == [-3 * given, 3 * times * given, [width] * width]).all()


CODE_BY_KEY = {}


@settings(max_examples=12)
@given(flow_graphs())
def test_kernels_that_share_a_key_have_the_same_code(model):
    load, calls = jit.load, []

    def checked(structure, signature, write):
        write(module := Module())
        calls.append(CODE_BY_KEY.setdefault(repr(structure), str(module)) == str(module))
        return load(structure, signature, write)

    with mock.patch.object(jit, "load", checked):
        for variant in (model, model.scale("f0", cm.Parameter("by", 2)), model + PADDING):
            variant.simulate(0.1, engine="compiled")
    assert len(calls) >= 3
    assert all(calls)
