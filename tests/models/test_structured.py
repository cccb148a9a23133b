"""The models with strata, levels and strains, against equations that are typed out."""

import runpy

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, error, reference, states

from compartmental_models.immune_malaria import build

DAYS = [100, 365, 1825]
INFECTIOUS = {
    False: [0.02620254, 0.04807216, 0.06044839],
    True: [0.01007598, 0.02069370, 0.02790313],
}


def malaria_by_hand(fixed_stay, until):
    """Iv and the mean of IB. Each level is kept as a total, which moves just as people do."""
    starts, eta = 365 * np.array([0, 1, 2, 5, 10, 20, 40]), 1 / 7665
    ageing = np.append(1 / np.diff(starts), 0)
    moves = np.diag(ageing[:-1], -1) - np.diag(ageing + eta)
    sizes = np.outer(np.linalg.solve(-moves, eta * np.eye(7)[0]), [0.5, 0.4, 0.1])
    bites = 0.92 / 3 * np.outer(1 - 0.85 * np.exp(-starts / 2920), [0.4, 1, 4])

    def infections(y):
        _, T, D, A, U = y[:105].reshape(5, 7, 3)
        return y[-3] * (bites * (0.0218 * T + 0.0677 * D + 0.03 * A + 0.0062 * U)).sum()

    def rates(t, y, earlier):
        (S, T, D, A, U, P, B, C), (_, Ev, Iv) = (x := y[:-3].reshape(8, 7, 3)), y[-3:]
        N, EIR = x[:6].sum(axis=0), bites * Iv
        FOI = EIR * 0.590076 * (0.5 + 0.5 / (1 + (abs(B) / N / 43.8787) ** 2.15506))
        phi = 0.791666 * (0.000737 + 0.999263 / (1 + (abs(C) / N / 18.02366) ** 2.36949))
        ill = phi * FOI * (S + A + U)
        change = moves @ x + [
            U / 110.299 + P / 15 - FOI * S,
            0.4 * ill - T / 5,
            0.6 * ill - D / 5,
            (1 - phi) * FOI * (S + U) + D / 5 - phi * FOI * A - A / 195,
            A / 195 - FOI * U - U / 110.299,
            T / 5 - P / 15,
            N * EIR / (7.19919 * EIR + 1) - B / 3650,
            N * FOI / (6.06349 * FOI + 1) - C / 10950,
        ]
        change[0, 0] += eta * N.sum(axis=0)
        new, done = infections(y), Ev / 10
        if fixed_stay:
            done = np.exp(-1.32) * infections(earlier(t - 10)) if earlier else 0
        return np.r_[change.ravel(), np.array([0.66 - new, new - done, done]) - 0.132 * y[-3:]]

    y, earlier = (
        np.r_[np.multiply.outer([0.9, 0, 0, 0.1, 0, 0, 0, 0], sizes).ravel(), 5, 0, 0],
        None,
    )
    for start in range(0, until, 10):
        step = solve_ivp(
            rates,
            (start, start + 10),
            y,
            "DOP853",
            dense_output=True,
            args=[earlier],
            rtol=1e-9,
            atol=1e-13,
        )
        y, earlier = step.y[:, -1], step.sol
    return y[-1], y[126:147].sum()


@pytest.mark.parametrize("fixed_stay", [False, True])
def test_malaria_with_immunity_by_age_and_biting(fixed_stay):
    run = build(fixed_stay=fixed_stay).simulate(times=DAYS)
    assert run["Iv"] == pytest.approx(INFECTIOUS[fixed_stay], rel=1e-6)
    assert (run["Iv"][0], run["IB"][0]) == pytest.approx(malaria_by_hand(fixed_stay, 100), rel=1e-6)


def test_the_example_of_two_strains(tmp_path, monkeypatch):
    def rates(t, y):
        S, I, R = y[0], y[1:3], y[3:]
        force = np.array([0.3, 0.25]) * I / y.sum()
        again = 0.3 * force * R[::-1]
        change = (
            0.002 * y.sum() - S * force.sum(),
            S * force + again - 0.1 * I,
            0.1 * I - again[::-1],
        )
        return np.hstack(change) - 0.002 * y

    monkeypatch.chdir(tmp_path)
    scope = runpy.run_path(str(ROOT / "docs/examples/two_strains.py"))
    model, alone = scope["model"], 0.25 / 0.102
    # The old strain leaves 34% susceptible, and 0.1 / 0.102 of the rest recovered.
    invading = alone * (0.34 + 0.3 * 0.66 / 1.02)
    assert (scope["alone"], scope["invading"]) == pytest.approx((alone, invading))
    [before] = reference(rates, [990, 10, 0, 0, 0], [1000]).T
    expected = reference(rates, before + np.eye(5)[2], [50, 200, 1000])
    run = model.simulate(times=[1050, 1200, 2000])
    assert error(states(run, ["S", "I[wild]", "I[new]", "R[wild]", "R[new]"]), expected) < 1e-5
