"""The models that several benchmarks share."""

import numpy as np

import compartmental as cm

AGES = 16
CONTACTS = 0.2 + 2.5 * np.exp(-np.abs(np.subtract.outer(range(AGES), range(AGES))) / 1.5)
BETA, SIGMA, GAMMA, MIGRATION, PEOPLE, SEEDS = 0.03, 0.2, 0.1, 0.01, 1000.0, 1.0


def metapopulation(patches=50):
    """SEIR by age and patch, with a dense contact matrix in each patch and a ring of migration."""
    places = [f"p{at}" for at in range(patches)]
    ring = {
        (p, places[(at + way) % patches]): MIGRATION
        for at, p in enumerate(places)
        for way in (1, -1)
    }
    seir = cm.load("seir").with_values(beta=BETA, sigma=SIGMA, gamma=GAMMA)
    seir = seir.with_initial(S=PEOPLE * AGES * patches)
    seir = seir.stratify(cm.Strata("age", [f"a{at}" for at in range(AGES)], mixing=CONTACTS))
    seeds = {"I": [SEEDS * AGES] + [0] * (patches - 1)}
    return seir.stratify(
        cm.Strata("patch", places, mixing=np.eye(patches), moves=ring, initial=seeds)
    )
