import numpy as np
import pandas as pd
import pytest

from torch_mixed_mssl import MixedMSSL


def clinic(n=300, seed=0):
    """Frames as a user holds them, with an outcome of every named type."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {
            "age": rng.normal(50, 10, n),
            "dose": rng.normal(0, 1, n),
            "smoker": rng.choice(["no", "yes"], n),
            "site": rng.choice(["east", "north", "west"], n),
            "noise": rng.normal(0, 1, n),
        }
    )
    shared = rng.normal(0, 0.8, (n, 1)) + rng.normal(0, 0.6, (n, 4))
    Y = pd.DataFrame(
        {
            "pressure": 100 + 0.8 * X.age + 9 * (X.site == "west") + 6 * shared[:, 0],
            "sick": np.where(1.6 * (X.smoker == "yes") - X.dose + shared[:, 1] > 0.8, "yes", "no"),
            "stage": pd.cut(
                X.dose + shared[:, 2], [-np.inf, -0.7, 0.7, np.inf], labels=["low", "mid", "high"]
            ),
            "visits": rng.poisson(np.exp(1 + 0.7 * X.dose + 0.4 * shared[:, 3])),
        }
    )
    return X, Y


@pytest.fixture
def frames():
    return clinic()


@pytest.fixture(scope="session")
def fitted():
    return MixedMSSL({"visits": "count"}, random_state=0).fit(*clinic())


def quick(*args, **options):
    """An estimator at fixed penalties."""
    return MixedMSSL(*args, **{"lambda0": 40, "xi0": 10, "random_state": 0} | options)


def unpenalized(*args, **options):
    weak = {"lambda0": 2e-4, "lambda1": 1e-4, "xi0": 2e-4, "xi1": 1e-4}
    return quick(*args, outcome_scale="marginal", **weak | options)
