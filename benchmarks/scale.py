"""Large problems, beside cv.glmnet and an earlier release, on one thread. Run it alone."""

import json
import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.distributions import LatentGaussian

from . import datasets, peers
from .common import print_table, run_parts

_HERE = Path(__file__).parent


def measure(name: str, *arguments: Any, checkout: Path = _HERE.parent) -> dict[str, Any]:
    """One of the workloads, with the package in ``checkout``."""
    command = [sys.executable, "-P", str(_HERE / "workloads.py"), name, json.dumps(arguments)]
    environment = os.environ | {"PYTHONPATH": str(checkout), "OMP_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=environment))


def earlier(options: Namespace, name: str, *arguments: Any) -> dict[str, Any]:
    if options.release is None:
        raise FileNotFoundError("it needs a checkout of an earlier release, given by --release")
    return measure(name, *arguments, checkout=options.release)


def large(options: Namespace) -> None:
    rows = [
        {"n, p, q": str(design[:3])[1:-1], "X": design[-1]} | measure("simulated", *design)
        for design in (
            (500, 10_000, 6, 3, 5e-4, "float64"),
            (500, 100_000, 6, 3, 5e-5, "float64"),
            (2_000, 20, 200, 200, 0.1, "float64"),
        )
    ]
    result = measure("sparse_covariates", 20_000, 50_000, 10, 0.001)
    print_table("Large problems", [*rows, {"n, p, q": "20000, 50000, 10", "X": "sparse"} | result])


def many_rows(options: Namespace) -> None:
    design = 1_000, 20, 10, 0.005, "float32"
    rows = [{"n": n, "version": "this"} | measure("simulated", n, *design) for n in (10**4, 10**5)]
    if options.release is not None:
        rows.append(
            {"n": 10**5, "version": "earlier"} | earlier(options, "simulated", 10**5, *design)
        )
    print_table("p = 1,000, q = 20", rows)


def all_fungi(options: Namespace) -> None:
    X, Y, X_test, _ = next(datasets.folds(*datasets.fungi(options.data, 215)))
    with tempfile.TemporaryDirectory() as folder:
        np.savez(f"{folder}/rows.npz", X=X, Y=Y)
        result = measure("saved_rows", f"{folder}/rows.npz")
    seconds = peers.separate_glmnet(X, Y, X_test)[1]
    print_table(
        "215 fungi", [result | {"cv.glmnet": seconds, "ratio": result["seconds"] / seconds}]
    )


def likelihood(options: Namespace) -> None:
    """Both versions read the model that the earlier one fits. Errors are from more points."""
    X, Y, X_test, Y_test = next(datasets.folds(*datasets.fungi(options.data)))
    with tempfile.TemporaryDirectory() as folder:
        paths = f"{folder}/model.npz", f"{folder}/rows.npz"
        np.savez(paths[1], X=X, Y=Y, X_test=X_test, Y_test=Y_test)
        results = {"earlier": earlier(options, "likelihood", *paths)}
        results["this"], model = measure("likelihood", *paths), MixedMSSL.load(paths[0])
    loc = torch.tensor(model.intercept_ + X_test @ model.coef_.T)[:40]
    outcomes = LatentGaussian(loc, torch.tensor(model.precision_), model.links_, num_points=2**14)
    seen = torch.tensor(Y_test[:40])
    given = seen.where(torch.arange(seen.shape[1]) % 5 > 0, torch.nan)
    present = given.index_fill(1, torch.tensor(0), 1)
    exact = outcomes.log_prob(seen), (outcomes.log_prob(present) - outcomes.log_prob(given)).exp()
    rows = [
        {"work": work, "version": version, "seconds": result["seconds"][k]}
        | {
            "RMS error": np.linalg.norm(np.c_[result["values"][k]][:40, 0] - exact[k].numpy())
            / 40**0.5
        }
        for k, work in enumerate(["log_likelihood", "predict(given=)"])
        for version, result in results.items()
    ]
    print_table("334 logs with 50 fungi", rows)


def operations(options: Namespace) -> None:
    results = {"this": measure("readme"), "earlier": earlier(options, "readme")}
    print_table("The README's fit", [{"version": name} | row for name, row in results.items()], 6)


if __name__ == "__main__":
    parts = {"large": large, "rows": many_rows, "fungi": all_fungi}
    run_parts(__doc__, parts | {"likelihood": likelihood, "operations": operations})
