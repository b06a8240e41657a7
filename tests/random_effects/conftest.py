import numpy as np
import pandas as pd
import pytest

from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.random_effects import Groups


def estimator(*terms, **options):
    return MixedMSSL(random_effects=list(terms), **{"random_state": 0, "cv": 2} | options)


def clinics(num_groups=20, size=20, seed=0):
    """``age`` has an effect. ``c0`` to ``c9`` have none, and are constant within clinics."""
    rng, group = np.random.default_rng(seed), np.arange(num_groups * size) // size
    X = pd.DataFrame(rng.normal(size=(num_groups, 10))[group]).add_prefix("c")
    X = X.assign(age=rng.normal(50, 10, len(X)), clinic=[f"k{g:02}" for g in group])
    shifts = rng.normal(size=(num_groups, 2)) + rng.normal(size=(num_groups, 1))
    latent = (X.age.to_numpy()[:, None] - 50) / 10 + shifts[group] + rng.normal(size=(len(X), 2))
    return X, pd.DataFrame({"pressure": 120 + 10 * latent[:, 0], "sick": latent[:, 1] > 0}), shifts


def families(num_families=40, size=5, seed=0):
    """Full siblings, each with one row."""
    rng, family = np.random.default_rng(seed), np.arange(num_families * size) // size
    names = [f"a{i}" for i in range(len(family))]
    matrix = ((family[:, None] == family) + np.eye(len(family))) / 2
    X = pd.DataFrame({"x": rng.normal(size=len(names)), "animal": names})
    y = X.x + 2 * np.linalg.cholesky(matrix) @ rng.normal(size=len(X)) + rng.normal(size=len(X))
    return X, y.rename("weight"), pd.DataFrame(matrix, names, names)


@pytest.fixture(scope="session")
def grouped():
    X, Y, shifts = clinics()
    return estimator(Groups("clinic")).fit(X, Y), X, Y, shifts
