"""The paper's simulation study: 36 scenarios. Run it again to resume, or to print the tables."""

import argparse
import itertools
import json
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from joblib import Parallel, delayed, parallel_config

from torch_mixed_mssl import ConvergenceWarning
from torch_mixed_mssl.metrics import edge_metrics, support_metrics
from torch_mixed_mssl.simulation import STRUCTURES, simulate

from .baselines import separate_lasso, separate_spike_and_slab
from .common import FIRST_SEED, authors_setting, estimator, mean_auc, print_table, timed

SIZES = {200: (500, 4), 500: (1000, 4), 800: (1000, 6)}
SCENARIO = ["n", "signal", "structure"]
RATES = ["SEN", "SPEC", "PREC", "ACC", "MCC"]


def stated_ladders(n: int, signal: str) -> dict[str, Any]:
    """The defaults that the paper states."""
    return {
        "lambda0": np.linspace(10, 100, 10),
        "lambda1": 1 / np.sqrt(n * np.log(n)),
        "xi0": np.linspace(n / 10, n, 10),
        "xi1": n / 100,
        "outcome_scale": "marginal",
    }


JOINT: dict[str, Callable[[int, str], dict[str, Any]]] = {
    "our defaults": lambda n, signal: {},
    "authors' setting": authors_setting,
    "stated ladders": stated_ladders,
}
SEPARATE = ("sepSSL", "sepglm")


def run(n: int, signal: str, structure: str, repeat: int, method: str) -> dict[str, Any]:
    warnings.filterwarnings("ignore", category=ConvergenceWarning)  # counted instead
    p, q = SIZES[n]
    seed = FIRST_SEED + len(STRUCTURES) * repeat + STRUCTURES.index(structure)
    data = simulate(n, p, q, structure=structure, signal=signal, seed=seed)
    X, row = data.X.astype(np.float32), {"repeat": repeat, "method": method}
    if method in JOINT:
        fit, seconds = timed(
            lambda: estimator(**JOINT[method](n, signal)).fit(X, data.Y), time.process_time
        )
        coef, predicted = fit.coef_, fit.predict(data.X_test)
        edges = edge_metrics(data.Omega, fit.precision_)
        row |= {f"Omega {rate}": value for rate, value in zip(RATES, edges, strict=True)}
        row["converged"] = float(fit.converged_)
    else:
        spike_and_slab = partial(separate_spike_and_slab, settings=authors_setting(n, signal))
        baseline = spike_and_slab if method == "sepSSL" else separate_lasso
        (coef, predicted), seconds = timed(
            lambda: baseline(X, data.Y, data.X_test), time.process_time
        )
    errors = (predicted - data.Y_test)[:, : q // 2] / data.Y[:, : q // 2].std(0)
    return (
        dict(zip(SCENARIO, (n, signal, structure), strict=True))
        | dict(zip(RATES, support_metrics(data.B.T, coef), strict=True))
        | row
        | {
            "RMSE": float(np.sqrt(np.mean(errors**2, 0)).mean()),
            "AUC": mean_auc(data.Y_test[:, q // 2 :], predicted[:, q // 2 :]),
            "seconds": seconds,
        }
    )


def published() -> pd.DataFrame:
    """The paper's rows, with the MCC that SEN and SPEC imply when 30% of B is not zero."""
    table = pd.read_csv(Path(__file__).with_name("published.csv"), comment="#")
    selected = 0.3 * table.SEN + 0.7 * (1 - table.SPEC)
    mcc = (table.SEN + table.SPEC - 1) * np.sqrt(0.21 / (selected * (1 - selected)))
    return table.assign(MCC=mcc, method=table.method + " (quoted)")


def report(results: pd.DataFrame, folder: Path) -> None:
    means = results.drop(columns="repeat").groupby([*SCENARIO, "method"], as_index=False).mean()
    table = pd.concat([means, published()]).sort_values(SCENARIO, kind="stable")
    table.round(3).to_csv(folder / "study.csv", index=False)
    by_size = table.drop(columns="structure").groupby(
        ["n", "signal", "method"], as_index=False, sort=False
    )
    summary = by_size.mean().round(2)
    keys = ["n", "signal", "method"]
    repeats = results.groupby([*SCENARIO, "method"]).size().groupby("method").min()
    print(f"Least number of data sets in a scenario: {repeats.to_dict()}")
    print(f"{(results.converged == 0).sum()} of {results.converged.count()} did not converge.")
    print_table(
        "B, averaged over the six structures", summary[[*keys, *RATES, "RMSE", "AUC", "seconds"]]
    )
    edges = summary[[*keys, *(f"Omega {rate}" for rate in RATES)]]
    print_table("Omega, likewise", edges.dropna(subset="Omega SEN"))
    mcc = table.pivot(index=SCENARIO, columns="method", values="MCC")
    pairs = (
        mcc["our defaults"].map("{:.3f}".format)
        + " / "
        + mcc["mixed-mSSL (quoted)"].map("{:.3f}".format)
    )
    print_table("MCC of B: our defaults / the paper's mixed-mSSL", pairs.unstack().reset_index())
    wins = mcc["our defaults"] >= mcc["mixed-mSSL (quoted)"]
    print(f"\nOurs is at least the paper's in {wins.sum()} of {len(wins)}.")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=10, help="data sets a scenario")
    parser.add_argument("--jobs", type=int, default=1, help="fits at a time, one thread each")
    parser.add_argument(
        "--methods", nargs="+", default=[*JOINT, *SEPARATE], choices=[*JOINT, *SEPARATE]
    )
    parser.add_argument("--out", type=Path, default=Path("benchmarks/results"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    log = options.out / "study.jsonl"
    lines = log.read_text().splitlines() if log.exists() else []
    rows = [json.loads(line) for line in lines if line.endswith("}")]  # a kill may cut one short
    done = {tuple(row[key] for key in (*SCENARIO, "repeat", "method")) for row in rows}
    scenarios = list(itertools.product(SIZES, ("uniform", "disjoint"), STRUCTURES))
    tasks = [
        task
        for repeat, scenario, method in itertools.product(
            range(options.repeats), scenarios, options.methods
        )
        if (task := (*scenario, repeat, method)) not in done
    ]
    torch.set_num_threads(1)
    with log.open("a", buffering=1) as file, parallel_config("loky", inner_max_num_threads=1):
        file.write("\n")
        for row in Parallel(options.jobs, return_as="generator_unordered")(
            delayed(run)(*t) for t in tasks
        ):
            file.write(json.dumps(row) + "\n")
            rows.append(row)
    report(pd.DataFrame(rows), options.out)


if __name__ == "__main__":
    main()
