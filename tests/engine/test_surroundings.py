"""Forks, caches, locked-down systems and executors."""

import importlib
import os
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from pathlib import Path

import llvmlite.binding as llvm
import numpy as np
import pytest

import compartmental as cm
from compartmental.engine.compiled import jit
from compartmental.engine.workers import share_out

X, k = cm.Compartment("X", 1000), cm.Parameter("k", 0.5)


def decay(power=1):
    return cm.Model("decay", [cm.Flow({X: 1}, {}, k * X**power)])


def script(source):
    done = subprocess.run(
        [sys.executable, "-c", "import compartmental as cm\n" + textwrap.dedent(source)],
        capture_output=True,
        text=True,
        timeout=200,
        check=False,
    )
    assert done.returncode == 0, done.stderr[-2000:]
    return done.stdout


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_child_forked_while_threads_hold_our_locks_can_compile():
    printed = script("""
        import os, signal, threading, time
        import llvmlite.binding as llvm
        from compartmental.engine.compiled import jit
        from compartmental.equations.system import System

        inside, forked = threading.Barrier(4), threading.Event()
        def stay(*_):
            inside.wait()
            forked.wait()
            raise SystemExit
        def in_llvm():
            with llvm.ffi.lib._lock:
                inside.wait()
                time.sleep(0.2)
        class Slow:
            states = property(stay)
        model = cm.load("sir")
        jit.lane_width()
        threading.Thread(target=jit.load, args=("never finished", "m", stay)).start()
        threading.Thread(target=System.state_nodes.__get__, args=(Slow(),)).start()
        while not inside.n_waiting == 2:
            time.sleep(0.01)
        threading.Thread(target=in_llvm).start()
        inside.wait()
        if not (child := os.fork()):
            signal.alarm(60)
            print(model.simulate(50, engine="compiled")["R"][-1], flush=True)
            os._exit(0)
        forked.set()
        assert os.waitpid(child, 0)[1] == 0
        assert model.simulate(50).engine == "compiled"
    """)
    assert float(printed) == pytest.approx(829.7437, abs=1e-3)


@pytest.mark.skipif(sys.platform != "linux", reason="asks Linux to forbid executable memory")
def test_a_system_that_forbids_executable_memory_is_noticed():
    printed = script("""
        import ctypes
        if ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) == 0:  # PR_SET_MDWE, for this process alone
            print(cm.load("sir").simulate(50).engine)
    """)
    if not printed:
        pytest.skip("needs Linux 6.3 or later")
    assert printed.strip() == "scipy"


def test_everything_runs_without_executable_memory(monkeypatch):
    def forbidden():
        raise OSError(13, "cannot allocate executable memory")

    monkeypatch.setattr(llvm, "check_jit_execution", forbidden)
    jit.forget()
    # A structure that no other test has compiled.
    Y = cm.Compartment("unexecutable", 1000)
    model, rates = cm.Model("decay", [cm.Flow({Y: 1}, {}, k * Y)]), np.array([0.2, 0.7])
    run = model.simulate(2)
    assert (run.engine, run[Y][-1]) == ("scipy", pytest.approx(1000 / np.e, rel=1e-6))
    grid = model.sweep({"k": rates}, cm.Final(Y.name), until=1)
    assert grid.values == pytest.approx(1000 * np.exp(-rates), rel=1e-6)
    times = np.arange(1.0, 6)
    data = {"t": times, "y": 1000 * np.exp(-0.3 * times) + [1e-3, -1e-3, 1e-3, -1e-3, 0]}
    fit = model.fit(data, time="t", observe={"y": Y.name}, free=["k"], start=0, starts=1)
    assert fit.values["k"] == pytest.approx(0.3, rel=1e-4)
    left = model.sample(200, 0.2, seed=1, points=2)[Y.name][:, -1]
    chance = np.exp(-0.1)
    assert abs(left.mean() - 1000 * chance) < 4 * np.sqrt(1000 * chance * (1 - chance) / 200)
    with pytest.raises(cm.ModelError, match="forbids executable memory"):
        model.simulate(1, engine="compiled")
    with pytest.raises(cm.ModelError, match="forbids executable memory"):
        model.sweep({"k": rates}, cm.Final(Y.name), until=1, engine="compiled")


def test_the_cache_prunes_its_own_oldest_files_and_no_others(tmp_path, monkeypatch):
    monkeypatch.setattr(jit, "_MOST_ON_DISK", 8)
    others = {tmp_path / name for name in ("notes.R", *(f"{n:064x}" for n in range(100, 110)))}
    for file in others:
        file.write_text("someone else's")
        os.utime(file, (0, 0))
    ours = [tmp_path / f"{n:064x}" for n in range(20)]
    for age, file in enumerate(ours, 1):
        jit._store(file, b"code")
        os.utime(file, (age, age))
    assert set(tmp_path.iterdir()) == others | set(ours[-6:])


@pytest.mark.parametrize("answer", [RuntimeError("no home"), Path("~/.cache/compartmental")])
def test_no_home_folder_means_no_cache(answer, tmp_path, monkeypatch):
    def user_cache_path(name):
        if isinstance(answer, Exception):
            raise answer
        return answer

    monkeypatch.setattr("platformdirs.user_cache_path", user_cache_path)
    monkeypatch.delenv("COMPARTMENTAL_CACHE")
    monkeypatch.chdir(tmp_path)
    jit.forget()
    power = 1.25 if isinstance(answer, Exception) else 1.5
    expected = (1000 ** (1 - power) + (power - 1) * 0.5) ** (1 / (1 - power))
    assert decay(power).simulate(1, engine="compiled")["X"][-1] == pytest.approx(expected, rel=1e-6)
    assert not list(tmp_path.iterdir())


class Idle(Executor):
    """Takes tasks and runs none. `then` is called with the tenth."""

    def __init__(self, then):
        self.then, self.futures = then, []

    def submit(self, *_):
        if len(self.futures) == 9:
            self.then(self.futures)
        self.futures.append(Future())
        return self.futures[-1]


def test_an_interrupt_while_submitting_cancels_what_was_handed_over():
    def interrupt(futures):
        raise KeyboardInterrupt

    executor = Idle(interrupt)
    with pytest.raises(KeyboardInterrupt):
        list(share_out(max, range(50), executor, 1))
    assert [future.cancelled() for future in executor.futures] == [True] * 9


def test_work_that_the_executor_drops_is_not_waited_for():
    with pytest.raises(cm.SolverError, match="stopped before.*Cancelled"):
        list(share_out(max, range(50), Idle(lambda futures: futures[0].cancel()), 1))


def test_an_executor_that_was_shut_down_is_named():
    (pool := ThreadPoolExecutor(1)).shutdown()
    with pytest.raises(cm.SolverError, match="after shutdown"):
        decay().sweep({"k": [1]}, cm.Final("X"), until=1, executor=pool)


@pytest.fixture(scope="module")
def cluster():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": None}
    with LocalCluster(n_workers=1, threads_per_worker=2, processes=False, **options) as made:
        yield made


@pytest.fixture
def client(cluster):
    with cluster.get_client() as made:
        yield made


def soon(condition):
    deadline = time.monotonic() + 30
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.01)
    return condition()


def until_stopped(folder, stop):
    if folder is not None:
        folder.mkdir()
        if soon(stop.is_set):
            (folder / "stopped").touch()


def test_leaving_early_stops_running_and_waiting_tasks_on_dask(client, tmp_path):
    def pieces():
        yield from (tmp_path / str(n) for n in range(20))
        assert soon(lambda: len(list(tmp_path.iterdir())) == 2)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(share_out(until_stopped, pieces(), client, 1))
    assert soon(lambda: not client.cluster.scheduler.tasks)
    assert soon(lambda: all((folder / "stopped").exists() for folder in tmp_path.iterdir()))
    assert len(list(tmp_path.iterdir())) < 10


class Locked(cm.Measure):
    def __init__(self):
        self.lock = threading.Lock()

    def of_model(self, model):
        return 1


class Unknown(Locked):
    """As if its module were on the client alone."""

    def __reduce__(self):
        return importlib.import_module, ("only_on_the_client",)


class Mistaken(cm.Measure):
    def of_model(self, model):
        raise TypeError("my own pickle")


def test_dasks_errors_become_ours_and_the_users_stay_theirs(client, tmp_path):
    with pytest.raises(cm.ModelError, match="cannot be sent"):
        decay().sweep({"k": [1]}, Locked(), executor=client)
    with pytest.raises(cm.ModelError, match="No module named 'only_on_the_client'"):
        decay().sweep({"k": [1]}, Unknown(), executor=client)
    with pytest.raises(TypeError, match="my own pickle"):
        decay().sweep({"k": [1]}, Mistaken(), executor=client)

    def pieces():
        yield tmp_path / "running"
        client.close()

    with pytest.raises(cm.SolverError, match="stopped before"):
        list(share_out(until_stopped, pieces(), client, 1))
    with pytest.raises(cm.SolverError, match="stopped before"):
        decay().sample(2, 1, executor=client)


def test_a_task_that_kills_its_workers_is_a_solver_error():
    from distributed import KilledWorker

    def kill(futures):
        futures[0].set_exception(KilledWorker("task", type("Worker", (), {"address": "here"}), 3))

    with pytest.raises(cm.SolverError, match="stopped before.*KilledWorker"):
        list(share_out(max, range(50), Idle(kill), 1))


def test_building_and_running_a_model_imports_no_slow_library():
    script = """
import sys, compartmental as cm
cm.load("sir").stratify(cm.Strata("age", ["young", "old"], mixing=[[2, 1], [1, 2]])).simulate()
slow = {"networkx", "scipy", "sympy", "pandas", "matplotlib", "libsbml", "importlib.metadata"}
print(*slow & set(sys.modules))
"""
    done = subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
    assert done.stdout.split() == []
