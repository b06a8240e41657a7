"""Work in threads equals the same work done in turn, although Pyro's handlers are global."""

import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import torch

from tests.helpers import small_problem
from torch_mixed_mssl import MCECM, MixedMSSL
from torch_mixed_mssl.random_effects import Groups

pytestmark = pytest.mark.filterwarnings("ignore::torch_mixed_mssl.ConvergenceWarning")


def optimiser(method, **options):
    def work(seed):
        model, X, Y = small_problem(n=60, p=3, seed=seed)
        optimizer = MCECM(model, seed=seed, tolerance=0.3)
        result = getattr(optimizer, method)(X, Y, **options)
        mean = optimizer.predictive(result, X, num_draws=10).mean
        return torch.cat([result.values["B"].flatten(), mean.flatten()]).numpy()

    return work


def estimator(seed):
    _, X, Y = small_problem(n=60, p=3, seed=seed)
    X = pd.DataFrame(X.numpy()).assign(pen=np.arange(60) % 5)
    options = {"random_effects": [Groups("pen")], "cv": 2, "tol": 0.3, "random_state": seed}
    model = MixedMSSL(**options).fit(X, Y)
    return np.r_[model.predict(X), model.sample(X, random_state=seed)[0]]


WORK = {
    "fit": optimiser("fit"),
    "tune": optimiser("tune", cv=2),
    "posterior": optimiser("posterior", num_draws=10, num_chains=2),
    "bootstrap": optimiser("bootstrap", num_draws=2),
    "estimator": estimator,
}


@pytest.mark.parametrize("name", WORK)
def test_threads_give_the_serial_results(name, request):
    serial, interval = [WORK[name](seed) for seed in range(4)], sys.getswitchinterval()
    request.addfinalizer(lambda: sys.setswitchinterval(interval))
    sys.setswitchinterval(1e-5)  # so that the threads do meet
    threaded = joblib.Parallel(4, backend="threading")(map(joblib.delayed(WORK[name]), range(4)))
    np.testing.assert_array_equal(threaded, serial)
