"""Small models and independent references that several test files use."""

import contextlib
import io
import itertools
import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import compartmental as cm

ROOT = Path(__file__).resolve().parent.parent
PAPERS = ["sporogony", "midgut", "parasite_cycle", "gonotrophic", "transmission_blocking"]
HIGH_TRANSMISSION = {"beta_vh": 0.33, "beta_hv": 0.833, "b": 4.4}
AWKWARD_NAMES = ["S", "I", "N", "E", "gamma", "lambda", "β", "a b", 'x"<y>', "t", "$_\\n&{", "=1+1"]

S, R = cm.Compartment("S", 990), cm.Compartment("R")
I = cm.Compartment("I", 10, infected=True)
beta, gamma = cm.parameters(beta=0.3, gamma=0.1)
N = S + I + R


def sir(*extra, **details):
    flows = [cm.Infection(S, I, beta * I / N), cm.Transition(I, R, gamma)]
    return cm.Model("SIR", [*flows, *extra], **details)


def model_of(*blocks):
    return cm.Model("test", blocks)


def awkward_model():
    """A chain whose compartments, and a rate, have names that could be taken for something else."""
    stages = [cm.Compartment(name, 1, population="<p>&") for name in AWKWARD_NAMES]
    rate = cm.Parameter("<b>k</b>", 0.5, description="<script>alert(1)</script>")
    flows = [cm.Transition(a, b, rate) for a, b in itertools.pairwise(stages)]
    return cm.Model("</title><script>$x", flows, horizon=2)


def shared(path):
    file = ROOT.parent / "shared" / path
    if not file.exists():
        pytest.skip(f"needs ../shared/{path}, which is not part of the project")
    return file


def reference(rates, initial, times, breaks=()):
    """A hand-written system, solved tightly by SciPy alone. Rows are states."""
    times = np.asarray(times, dtype=float)
    edges = [0.0, *breaks, times[-1]]
    state, columns = initial, []
    for low, high in itertools.pairwise(edges):
        inside = np.nextafter(high, low)
        solution = solve_ivp(
            lambda t, y, inside=inside: rates(min(t, inside), y),
            (low, high),
            state,
            method="LSODA",
            rtol=1e-12,
            atol=1e-16,
            dense_output=True,
        )
        wanted = times[(times >= low) & ((times < high) | (high == edges[-1]))]
        columns += [solution.sol(time) for time in wanted]
        state = solution.y[:, -1]
    return np.array(columns).T


def error(got, expected):
    """The largest difference, relative to the value or to a thousandth of its peak."""
    got, expected = np.atleast_2d(got), np.atleast_2d(expected)
    floor = 1e-3 * np.abs(expected).max(axis=1, keepdims=True) + 1e-300
    return float((np.abs(got - expected) / np.maximum(np.abs(expected), floor)).max())


def states(run, names):
    return np.array([run[name] for name in names])


def command(*arguments, cwd=None):
    """The command line's `main`, called in this process, which has its imports behind it."""
    from compartmental.cli import main

    out, err, status = io.StringIO(), io.StringIO(), 0
    with (
        mock.patch.multiple(sys, argv=["", *map(str, arguments)], path=[*sys.path]),
        contextlib.chdir(cwd or "."),
        contextlib.redirect_stdout(out),
        contextlib.redirect_stderr(err),
        warnings.catch_warnings(action="default"),
    ):
        try:
            main()
        except SystemExit as stop:
            status = stop.code
    return subprocess.CompletedProcess(arguments, status, out.getvalue(), err.getvalue())


def launched(*arguments, cwd=None, env=None):
    """The command line in a new process."""
    return subprocess.run(
        [sys.executable, "-m", "compartmental", *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        cwd=cwd,
        env=env,
        check=False,
    )


@st.composite
def flow_graphs(draw, *, transitions_only=False):
    """Random models with linear, mass-action, saturating and seasonal rates."""
    size = draw(st.integers(2, 7))
    amounts, rates = st.integers(1, 100), st.integers(1, 200).map(lambda n: n / 100)
    boxes = [cm.Compartment(f"X{at}", draw(amounts)) for at in range(size)]
    box = st.sampled_from(boxes)
    season = cm.Seasonal("season", 1, 0.5, 3)
    flows = []
    for at in range(draw(st.integers(1, 12))):
        source, target = draw(st.lists(box, min_size=2, max_size=2, unique=True))
        other, k = draw(box), cm.Parameter(f"k{at}", draw(rates))
        laws = [
            k,
            k * other / sum(boxes),
            k * other / (5 + other),
            k * season,
            k * cm.exp(-other / 50),
        ]
        rate, name = draw(st.sampled_from(laws)), f"f{at}"
        kinds = [cm.Transition(source, target, rate, name=name)]
        if not transitions_only:
            kinds += [
                cm.Inflow(target, rate, name=name),
                cm.Outflow(source, rate, name=name),
                cm.Fusion([source, other], target, rate / 50, name=name),
                cm.Branch(source, {target: 0.7}, rate, name=name),
                cm.Burst(source, {target: 1.5}, rate / 3, name=name),
                cm.Production(source, target, rate / 5, name=name),
            ]
        flows.append(draw(st.sampled_from(kinds)))
    return cm.Model("random", [boxes, flows])
