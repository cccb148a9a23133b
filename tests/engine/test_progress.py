"""Long work shows how far it has come, and stops when it is told to."""

import os
import signal
import threading

import pytest
from support import model_of, sir

import compartmental as cm
from compartmental.engine import progress

X, Y = cm.Compartment("X", 1, signed=True), cm.Compartment("Y", signed=True)
pace = cm.Parameter("pace", 1)
SPINNING = model_of(cm.Inflow(X, -pace * Y), cm.Inflow(Y, pace * X))
DATA = {"day": range(1, 9), "ill": [12, 15, 18, 22, 26, 32, 38, 45]}
WORK = {
    "Solving": lambda: SPINNING.simulate(1e5),
    "Sweeping": lambda: SPINNING.sweep(
        {"pace": [1, 2, 3]}, cm.Final("X"), until=1e5, engine="scipy"
    ),
    "Sampling": lambda: sir().with_initial(S=1e9, I=1e8).sample(300, until=99, threads=2),
    "Fitting": lambda: sir().fit(DATA, time="day", observe={"ill": "I"}, free=["beta"], starts=999),
}


class Bar:
    """Presses Ctrl-C as soon as it is told of some progress."""

    def __init__(self, label, total, **_):
        self.label, self.total, self.shown, self.is_open = label, total, [], True

    def update(self, _, completed):
        if not self.shown and (completed or self.label == "Sweeping"):
            self.shown.append(completed / self.total)
            os.kill(os.getpid(), signal.SIGINT)

    def stop(self):
        self.is_open = False


@pytest.mark.parametrize("label", WORK)
def test_on_a_terminal_long_work_has_one_bar_and_stops_on_ctrl_c(label, monkeypatch):
    bars, threads = [], threading.active_count()
    monkeypatch.setattr(progress, "_on_a_terminal", lambda: True)
    monkeypatch.setattr(progress, "_QUIET_FOR", 0)
    monkeypatch.setattr(progress, "_open_bar", lambda *x, **_: bars.append(Bar(*x)) or bars[-1])
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.raises(KeyboardInterrupt):
        WORK[label]()
    [bar] = bars
    assert (bar.label, bar.is_open) == (label, False)
    assert 0 <= bar.shown[0] < 1
    assert threading.active_count() <= threads


def test_a_run_in_a_cancelled_task_gives_up(engine):
    stop = threading.Event()
    stop.set()
    with progress.as_part(stop, None), pytest.raises(cm.SolverError, match="cancelled"):
        SPINNING.simulate(1e5, engine=engine)
