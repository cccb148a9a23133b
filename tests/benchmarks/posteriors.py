"""Effective draws a second from a new process, beside NumPyro with diffrax.

    python tests/benchmarks/posteriors.py BOARDING_SCHOOL.csv [school|pieces]

The file has the columns day and in_bed. Each tool has a process of its own and an empty cache, so
its time holds the imports, the compiling and the warm-up. Both solve to a relative error of 1e-6,
use every core, and are asked for as many chains and draws. ArviZ gives the bulk effective size of
the worst unknown.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

PIECES, WEEK, PEOPLE, RECOVERY = 20, 7, 1e6, 0.2
TITLES = {
    "school": "Boarding school, 3 unknowns",
    "pieces": "Transmission in 20 pieces, 21 unknowns",
}
CHAINS = {"school": 4, "pieces": 2}
DRAWS = {"school": 2000, "pieces": 500}


def ours(workload, days, counts):
    from scipy import stats

    import compartmental as cm

    if workload == "school":
        model, observed = cm.load("sir").with_initial(S=762, I=1, R=0), "I"
        priors = {"beta": stats.norm(2, 1), "gamma": stats.norm(0.4, 0.5)}
    else:
        rates = [cm.Parameter(f"beta{at}", 0.25) for at in range(PIECES)]
        beta = cm.Piecewise("transmission", WEEK * np.arange(1, PIECES), rates)
        model = cm.load("sir").with_initial(S=PEOPLE - 100, I=100, R=0).with_values(gamma=RECOVERY)
        model, observed = model.replace("beta", beta), "S->I"
        priors = {rate.name: stats.lognorm(0.4, scale=0.25) for rate in rates}
    posterior = model.infer(
        {"day": days, "count": counts},
        time="day",
        observe={"count": observed},
        noise="negative_binomial",
        priors=priors,
        noise_priors={"count": stats.expon(scale=0.2)},
        chains=CHAINS[workload],
        draws=DRAWS[workload],
    )
    return posterior.draws.to_numpy().reshape(CHAINS[workload], -1, len(priors) + 1)


def peer(workload, days, counts):
    import numpyro

    numpyro.set_host_device_count(CHAINS[workload])
    numpyro.enable_x64()
    import diffrax
    import jax
    import jax.numpy as jnp
    from numpyro import distributions as dist
    from numpyro.infer import MCMC, NUTS, init_to_median

    def solve(field, start, jumps=None):
        control = diffrax.PIDController(rtol=1e-6, atol=1e-6, jump_ts=jumps)
        times = diffrax.SaveAt(ts=jnp.append(0.0, days))
        term, solver = diffrax.ODETerm(field), diffrax.Tsit5()
        options = {"saveat": times, "stepsize_controller": control, "throw": False}
        options["adjoint"] = diffrax.ForwardMode()
        return diffrax.diffeqsolve(
            term, solver, 0.0, days[-1], None, jnp.array(start), max_steps=512, **options
        ).ys

    def sir(y, beta, gamma, people):
        infections = beta * y[0] * y[1] / people
        return jnp.stack([-infections, infections - gamma * y[1]])

    def school():
        beta = numpyro.sample("beta", dist.TruncatedNormal(2.0, 1.0, low=0.0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0.0))
        return solve(lambda t, y, _: sir(y, beta, gamma, 763), [762.0, 1.0])[1:, 1]

    def pieces():
        rates = numpyro.sample("beta", dist.LogNormal(np.log(0.25), 0.4).expand([PIECES]))
        jumps = WEEK * jnp.arange(1.0, PIECES)

        def field(t, y, _):
            return sir(y, rates[(t >= jumps).sum()], RECOVERY, PEOPLE)

        return -jnp.diff(solve(field, [PEOPLE - 100, 100.0], jumps)[:, 0])

    def model():
        means = jnp.maximum((school if workload == "school" else pieces)(), 1e-9)
        dispersion = numpyro.sample("dispersion", dist.Exponential(5.0))
        numpyro.sample("count", dist.NegativeBinomial2(means, 1 / dispersion), obs=counts)

    # A dense mass matrix and a short warm-up favour the peer. In reverse mode, diffrax cannot
    # run chains in parallel.
    kernel = NUTS(
        model, dense_mass=True, init_strategy=init_to_median, forward_mode_differentiation=True
    )
    sampler = MCMC(
        kernel,
        num_warmup=300,
        num_samples=DRAWS[workload],
        num_chains=CHAINS[workload],
        progress_bar=False,
    )
    sampler.run(jax.random.key(0))
    found = sampler.get_samples(group_by_chain=True)
    names = [name for name in ("beta", "gamma", "dispersion") if name in found]
    return np.concatenate([np.atleast_3d(found[name]) for name in names], axis=2)


def daily_counts():
    """Made-up counts of new infections, under a rate that swings from week to week."""
    from scipy.integrate import solve_ivp

    state, susceptible = [PEOPLE - 100, 100.0], [PEOPLE - 100]
    for beta in 0.25 + 0.08 * np.cos(np.arange(PIECES) / 2):

        def field(t, y, beta=beta):
            return [-beta * y[0] * y[1] / PEOPLE, (beta * y[0] / PEOPLE - RECOVERY) * y[1]]

        path = solve_ivp(field, (0, WEEK), state, t_eval=range(1, WEEK + 1), rtol=1e-10).y
        state = path[:, -1]
        susceptible.extend(path[0])
    means = -np.diff(susceptible)
    counts = np.random.default_rng(0).negative_binomial(50, 50 / (50 + means))
    return np.arange(1.0, WEEK * PIECES + 1), counts


def timed(tool, workload, data):
    """The seconds of a new process, and its draws."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "data.npy", data)
        began = time.perf_counter()
        subprocess.run(
            [sys.executable, __file__, "--child", tool, workload, folder],
            env=os.environ | {"COMPARTMENTAL_CACHE": folder},
            check=True,
        )
        return time.perf_counter() - began, np.load(Path(folder) / "draws.npy")


def main(path, workloads):
    import pandas as pd
    from arviz_stats.base import array_stats

    data = {"school": pd.read_csv(path)[["day", "in_bed"]].to_numpy(float).T}
    data["pieces"] = np.array(daily_counts())
    print("| Posterior | Tool | Seconds | Effective draws | A second | Ratio | Means differ by |")
    print("|---|---|---|---|---|---|---|")
    for workload in workloads or TITLES:
        results = [timed(tool, workload, data[workload]) for tool in ("ours", "peer")]
        sizes = [array_stats.ess(np.moveaxis(draws, -1, 0)).min() for _, draws in results]
        speeds = [size / seconds for size, (seconds, _) in zip(sizes, results, strict=True)]
        own, other = (draws.reshape(-1, draws.shape[-1]) for _, draws in results)
        gap = (np.abs(own.mean(axis=0) - other.mean(axis=0)) / other.std(axis=0)).max()
        rows = zip(("compartmental", "NumPyro with diffrax"), results, sizes, speeds, strict=True)
        for tool, (seconds, _), size, speed in rows:
            print(
                f"| {TITLES[workload]} | {tool} | {seconds:.1f} | {size:,.0f} | {speed:,.0f} | "
                f"{speed / speeds[1]:.1f} | {gap:.2f} s.d. |",
                flush=True,
            )


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    if sys.argv[1] == "--child":
        tool, workload, folder = sys.argv[2:]
        run = ours if tool == "ours" else peer
        np.save(Path(folder) / "draws.npy", run(workload, *np.load(Path(folder) / "data.npy")))
    else:
        main(sys.argv[1], sys.argv[2:])
