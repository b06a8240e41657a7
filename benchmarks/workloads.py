"""Single measurements, each for a process of its own: ``python workloads.py NAME ARGUMENTS``.

They import only names that every release has, so that a checkout of one can run them too.
"""

import collections
import json
import re
import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn.datasets import load_breast_cancer
from torch.utils._python_dispatch import TorchDispatchMode

from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.metrics import edge_metrics, support_metrics
from torch_mixed_mssl.simulation import simulate

SEED = 1000
# Operations after which the host has to wait for the device.
_STALLS = ("_local_scalar_dense", "item", "is_nonzero", "nonzero", "equal", "_linalg_check_errors")


def _fit(X: Any, Y: Any, **options: Any) -> tuple[MixedMSSL, dict[str, Any]]:
    start = time.perf_counter()
    model = MixedMSSL(random_state=0, progress=False, **options).fit(X, Y)
    return model, {"seconds": time.perf_counter() - start, "converged": model.converged_}


def simulated(
    n: int, p: int, q: int, num_binary: int, density: float, dtype: str
) -> dict[str, Any]:
    """Default settings. The data is made in place, so that the peak memory is the fit's."""
    kinds = ["continuous"] * (q - num_binary) + ["binary"] * num_binary
    truth = simulate(1, p, kinds, signal=(0.5, 1), density=density, n_test=1, seed=SEED)
    rng = np.random.default_rng(SEED)
    X = rng.standard_normal((n, p), dtype=dtype)
    for j in range(1, p):
        X[:, j] = 0.5 * X[:, j - 1] + 0.75**0.5 * X[:, j]
    noise = rng.multivariate_normal(np.zeros(q), np.linalg.inv(truth.Omega), n)
    Y = truth.intercept + X @ truth.B.astype(dtype) + noise
    Y[:, q - num_binary :] = Y[:, q - num_binary :] > 0
    model, result = _fit(X, Y)
    return result | {
        "MCC of B": support_metrics(truth.B.T, model.coef_).mcc,
        "MCC of Omega": edge_metrics(truth.Omega, model.precision_).mcc,
    }


def sparse_covariates(n: int, p: int, q: int, filled: float) -> dict[str, Any]:
    """Each outcome has 20 large effects. Half are binary, and the support is that of the rest."""
    rng = np.random.default_rng(SEED)
    X, B = sparse.random_array((n, p), density=filled, format="csr", rng=rng), np.zeros((p, q))
    X.data = rng.uniform(1, 2, X.nnz)
    for column in B.T:
        column[rng.choice(p, 20, replace=False)] = rng.choice([-2, 2], 20)
    Y = X @ B + rng.standard_normal((n, q)) * 0.8 + rng.standard_normal((n, 1)) * 0.6
    Y[:, q // 2 :] = Y[:, q // 2 :] > 0
    model, result = _fit(X, Y)
    return result | {"MCC of B": support_metrics(B.T[: q // 2], model.coef_[: q // 2]).mcc}


def with_factors(n: int, q: int, rank: int) -> dict[str, Any]:
    """Binary outcomes of ten covariates and some factors, whose number is learned."""
    from torch_mixed_mssl.random_effects import Factors  # which earlier releases lack

    rng = np.random.default_rng(SEED)
    X, B = rng.normal(size=(n, 10)), rng.normal(0, 0.6, (10, q)) * (rng.random((10, q)) < 0.2)
    shared = rng.normal(size=(n, rank)) @ rng.normal(0, 0.5, (rank, q))
    Y, start = X @ B + shared + rng.normal(size=(n, q)) > rng.random(q), time.process_time()
    model, result = _fit(X, Y, random_effects=[Factors()])
    return result | {
        "CPU seconds": time.process_time() - start,
        "rank": model.factor_scores_.shape[1],
        "false edges": len(model.edges_table()),
    }


def saved_rows(path: str) -> dict[str, Any]:
    rows = np.load(path)
    return _fit(rows["X"], rows["Y"])[1]


def likelihood(model_path: str, rows_path: str) -> dict[str, Any]:
    """The joint likelihood, and the prediction of every fifth outcome from the others."""
    rows = np.load(rows_path)
    if not Path(model_path).exists():
        _fit(rows["X"], rows["Y"])[0].save(model_path)
    model, X, Y = MixedMSSL.load(model_path), rows["X_test"], rows["Y_test"]
    given, seconds = np.where(np.arange(Y.shape[1]) % 5, Y, np.nan), []
    for _ in range(5):
        times = [time.perf_counter()]
        scores = model.log_likelihood(X, Y)
        times.append(time.perf_counter())
        predicted = model.predict(X, given=given)[:, ::5]
        seconds.append(np.diff([*times, time.perf_counter()]))
    values = [scores.tolist(), predicted.tolist()]
    return {"seconds": np.median(seconds, 0).tolist(), "values": values}


def readme() -> dict[str, Any]:
    """The operations that the README's fit issues, and how many of them make the host wait."""
    table, counts, tolist = (
        load_breast_cancer(as_frame=True).frame,
        collections.Counter(),
        torch.Tensor.tolist,
    )

    class Counter(TorchDispatchMode):
        def __torch_dispatch__(
            self, function: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            counts[function.overloadpacket.__name__] += 1
            return function(*args, **kwargs or {})

    torch.Tensor.tolist = lambda tensor: counts.update(["item"]) or tolist(tensor)
    Y = table[["worst texture", "worst smoothness"]].assign(malignant=table.target == 0)
    with Counter():
        _fit(table.filter(regex="^mean|error$"), Y)
    return {"operations": counts.total(), "synchronisations": sum(counts[x] for x in _STALLS)}


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    result, status = globals()[sys.argv[1]](*json.loads(sys.argv[2])), Path("/proc/self/status")
    # Unlike getrusage, this leaves out the peak of the parent process.
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    print(json.dumps(result | {"peak GB": peak and int(peak[1]) / 1e6}))
