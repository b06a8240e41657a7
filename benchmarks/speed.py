"""Time, peak memory and accuracy beside the peers, on the same data and threads. Run it alone."""

import math
import multiprocessing
import re
import time
from argparse import Namespace
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta

from torch_mixed_mssl import MCECM, MixedOutcomeModel
from torch_mixed_mssl.metrics import support_metrics
from torch_mixed_mssl.ops.gaussian import samplers
from torch_mixed_mssl.simulation import simulate

from . import datasets, peers
from .common import DESIGNS, FIRST_SEED, authors_setting, estimator, print_table, run_parts, timed


def in_new_process(function: Callable[..., Any], threads: int, *args: Any) -> tuple[Any, float]:
    """The result, and the peak gigabytes of a process that did nothing else."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_measure, function, threads, *args).result()


def _measure(function: Callable[..., Any], threads: int, *args: Any) -> tuple[Any, float]:
    torch.set_num_threads(threads)
    result, status = function(*args), Path("/proc/self/status")
    # Unlike getrusage, this leaves out the peak of the parent process.
    peak = re.search(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else None
    return result, int(peak[1]) / 1e6 if peak else math.nan


def fit_repeatedly(
    settings: dict[str, Any], X: np.ndarray, Y: np.ndarray
) -> tuple[np.ndarray, float]:
    """B, and the median time of three fits."""
    runs = [timed(lambda: estimator(**settings).fit(X, Y)) for _ in range(3)]
    return runs[0][0].coef_.T, float(np.median([seconds for _, seconds in runs]))


def r_settings(n: int, lambda0: float, xi0: float, rungs: int) -> dict[str, Any]:
    ladders = {"lambda0": np.linspace(lambda0, n, rungs), "xi0": np.linspace(xi0, n, rungs)}
    return ladders | {"lambda1": 1, "xi1": n / 100, "diagonal_penalty": 0, "outcome_scale": None}


def beside_r(options: Namespace) -> None:
    def read(*names: str) -> list[np.ndarray]:
        return [datasets.reference(options.data, name) for name in names]

    binary = read("binary_X", "binary_Y", "binary_true_B")
    continuous = read("continuous_X", "continuous_Y", "continuous_mssl_B")
    wide = simulate(400, 500, ["continuous"] * 25, signal=(0.5, 2), density=0.02, seed=FIRST_SEED)
    crc = [frame.to_numpy() for frame in datasets.crc(options.data)]
    rows = []
    # The peer is stopped once it has taken this many times as long as we did.
    for work, task, cap, settings, (X, Y, truth) in (
        ("binary, one point", "point", 1000, r_settings(300, 50, 30, 1), binary),
        ("binary, 3 x 3", "grid", 520, r_settings(300, 50, 30, 3), binary),
        ("continuous, 10 x 10", "gaussian", 100, r_settings(400, 10, 40, 10), continuous),
        (
            "continuous (400, 500, 25), 10 x 10",
            "gaussian",
            52,
            r_settings(400, 10, 40, 10),
            (wide.X, wide.Y, wide.B),
        ),
        ("CRC, predictive", "glmnet", 100, {"selection": "predictive"}, (*crc, None)),
    ):
        (B, seconds), gigabytes = in_new_process(fit_repeatedly, options.threads, settings, X, Y)
        package = "glmnet" if task == "glmnet" else "mSSL"
        row = {
            "work": work,
            "seconds": seconds,
            "GB": gigabytes,
            "error": _error(B, truth),
            "peer": package,
        }
        if peers.is_installed(package):
            peer = peers.run_peer(task, X, Y, options.threads, cap * seconds)
            bound = "> " if peer.B is None else ""
            row |= {
                "its seconds": f"{bound}{peer.seconds:.3g}",
                "its GB": peer.gigabytes,
                "its error": _error(peer.B, truth),
                "ratio": f"{bound}{peer.seconds / seconds:.3g}",
            }
        else:
            row["peer"] = f"{package} skipped: not installed"
        rows.append(row)
    print_table("Beside the R packages", rows)


def _error(B: np.ndarray | None, truth: np.ndarray | None) -> float | None:
    return None if B is None or truth is None else float(np.linalg.norm(B - truth))


def papers_fits(options: Namespace) -> None:
    rows = []
    for n, p, q in ((200, 500, 4), (800, 1000, 6)):
        results = []
        for seed in range(FIRST_SEED, FIRST_SEED + options.repeats):
            data, model = simulate(n, p, q, seed=seed), estimator(**authors_setting(n, "uniform"))
            seconds = timed(lambda: model.fit(data.X, data.Y))[1]  # noqa: B023
            results.append([seconds, *support_metrics(data.B.T, model.coef_)[:3]])
        means = dict(zip(("seconds", "SEN", "SPEC", "PREC"), np.mean(results, 0), strict=True))
        rows.append({"n, p, q": f"{n}, {p}, {q}"} | means)
    print_table("The authors' setting", rows)


def beside_adam(options: Namespace) -> None:
    """Time to come within 1 of the best log joint, on a problem whose likelihood is exact."""
    data = simulate(
        300, 20, ["continuous"] * 2 + ["binary"] * 2, signal=(0.5, 1), density=0.15, seed=FIRST_SEED
    )
    X, Y = torch.tensor(data.X), torch.tensor(data.Y)
    model = MixedOutcomeModel(data.outcome_types, lambda0=40, lambda1=1, xi0=10, xi1=1)
    runs = [timed(lambda: MCECM(model, seed=0).fit(X, Y)) for _ in range(3)]
    seconds = float(np.median([seconds for _, seconds in runs]))
    conditioned = pyro.poutine.condition(model, runs[0][0].values)
    curves = {
        "MCECM": [(seconds, float(pyro.poutine.trace(conditioned).get_trace(X, Y).log_prob_sum()))]
    }
    for rate in (0.1, 0.02):
        pyro.set_rng_seed(0)
        pyro.clear_param_store()
        adam = pyro.optim.ClippedAdam({"lr": rate, "lrd": 0.995, "clip_norm": 1e9})
        svi, start = SVI(model, AutoDelta(model), adam, Trace_ELBO()), time.perf_counter()
        steps = (-svi.step(X, Y) for _ in range(1000))
        curves[f"AutoDelta, Adam from {rate}"] = [
            (time.perf_counter() - start, score) for score in steps
        ]
    best, rows = max(score for curve in curves.values() for _, score in curve), []
    for method, curve in curves.items():
        reached = [when for when, score in curve if score > best - 1]
        when, bound = (reached[0], "") if reached else (curve[-1][0], "> ")
        shortfall = best - max(score for _, score in curve)
        rows.append(
            {
                "method": method,
                "seconds": f"{bound}{when:.3g}",
                "short of the best by": shortfall,
                "ratio": f"{bound}{when / seconds:.3g}",
            }
        )
    print_table("Beside AutoDelta", rows)


def sampler_errors(options: Namespace) -> None:
    """Error in the score that the CM steps use, for equally correlated binary outcomes."""
    rows = []
    for size, rho in ((3, 0.7), (20, 0.7), (20, 0.95)):
        torch.manual_seed(0)
        factor = torch.linspace(-6, 6, 601).double()[:, None, None]
        sign = (
            (rho**0.5 * torch.randn(300) + (1 - rho) ** 0.5 * torch.randn(size, 300))
            .sign()
            .double()
        )
        # Given the common factor the coordinates are independent, so quadrature gives the truth.
        margin = sign * factor * (rho / (1 - rho)) ** 0.5
        log_mass = torch.special.log_ndtr(margin)
        hazard = (-(margin**2) / 2 - log_mass).exp() / (2 * np.pi) ** 0.5
        weight = (log_mass.sum(1, keepdim=True) - factor**2 / 2).softmax(0)
        truth = (weight * (rho**0.5 * factor + (1 - rho) ** 0.5 * sign * hazard)).sum(0)

        precision = (rho + (1 - rho) * torch.eye(size).double()).inverse()
        unit, bound = precision[0, 0].sqrt(), (sign * torch.inf)[None]
        target = samplers.Target(
            (precision / unit**2)[None], bound.clamp(max=0), bound.clamp(min=0), [True] * size
        )
        row: dict[str, Any] = {"outcomes": size, "correlation": rho}
        for kernel in (samplers.gibbs, samplers.liness):
            generator, chains = (
                torch.Generator().manual_seed(0),
                (truth * unit)[None, :, None].repeat(1, 1, 16, 1),
            )
            for _ in range(30):
                chains = samplers.gibbs(chains, target, generator).chains
            scores, start = [], time.perf_counter()
            while time.perf_counter() - start < 0.5:
                moments, chains = samplers.estimate_moments(
                    kernel, chains, target, sign[:1] ** 2, 1, generator
                )
                scores.append(moments.score[0])
            error = torch.stack(scores).mean(0) - precision @ truth / unit
            row[f"{kernel.__name__} RMSE"] = float(error.square().mean().sqrt())
        rows.append(row)
    print_table("Samplers, after half a second each", rows)


def bootstrap_cost(options: Namespace) -> None:
    rows = []
    for name in ("tall", "sparse"):
        data = DESIGNS[name](seed=FIRST_SEED)
        fit = estimator().fit(data.X, data.Y)
        fixed = {"lambda0": fit.penalties_.lambda0.mean(), "xi0": fit.path_.xi0[0]}
        single = fit_repeatedly(fixed, data.X, data.Y)[1]
        seconds = timed(lambda: fit.bootstrap(data.X, data.Y))[1]  # noqa: B023
        rows.append(
            {"design": name, "one fit": single, "200 draws": seconds, "ratio": seconds / single}
        )
    print_table("The bootstrap, in seconds", rows)


if __name__ == "__main__":
    parts = {"peers": beside_r, "paper": papers_fits, "adam": beside_adam}
    run_parts(__doc__, parts | {"samplers": sampler_errors, "bootstrap": bootstrap_cost})
