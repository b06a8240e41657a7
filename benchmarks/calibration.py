"""Is the sampler exact? ``python -m benchmarks.calibration``.

Simulation-based calibration (Talts et al., 2018) from the hierarchical program's own prior, and a
comparison with NUTS. The tests use both on a smaller scale. The variable ``MSSL_SEEDS`` names the
comparison's seeds, with commas between them.
"""

import argparse
import itertools
import os
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats

from torch_mixed_mssl import MCECM, ConvergenceWarning, HierarchicalOutcomeModel
from torch_mixed_mssl.community import CommunityPrior
from torch_mixed_mssl.distributions import Basis
from torch_mixed_mssl.infer.posterior.diagnostics import diagnose
from torch_mixed_mssl.links import Censored, Count, LearnedCount, Ordinal, Proportion

from .common import FIRST_SEED, print_table, run_parts

Program = Callable[..., Any]


class Case(NamedTuple):
    """A program that takes covariates and outcomes, and the covariates."""

    program: Program
    X: torch.Tensor
    missing: float = 0.0


def covariates(n: int, p: int) -> torch.Tensor:
    rng = np.random.default_rng(0)
    return torch.tensor(1 + rng.normal(size=(n, 1)) + rng.normal(size=(n, p)))


def with_groups(model: Program, num_levels: int = 6) -> Program:
    def program(X: torch.Tensor, Y: torch.Tensor | None = None) -> torch.Tensor:
        return model(X, Y, bases={"g": Basis.groups(torch.arange(len(X)) % num_levels)})

    return program


def with_curve(model: Program) -> Program:
    """With a further site: the phase of a wave in the offset."""

    def program(X: torch.Tensor, Y: torch.Tensor | None = None) -> torch.Tensor:
        phase = pyro.sample("phase", dist.Normal(X.new_zeros(()), 0.5))
        return model(X, Y, offset=(torch.arange(len(X)).to(X) + phase).sin())

    return program


def cases() -> dict[str, Case]:
    X, mixed = covariates(30, 3), ["continuous", "binary", "binary"]
    counts = LearnedCount(num_knots=3).adapted_to(torch.arange(9.0).double(), X.new_zeros(9))
    links = [Ordinal(4), Count("log"), counts, Censored(lower=0.0), Proportion()]
    dense = HierarchicalOutcomeModel(mixed, dense=True, eta_prior=(2, 2))
    factored = HierarchicalOutcomeModel(
        links, dense=True, diagonal=True, num_factors=1, known_loadings=X.new_ones(5, 1)
    )
    tree = [[1, 0.8, 0.2], [0.8, 1, 0.2], [0.2, 0.2, 1]]
    shared = CommunityPrior([[1.0], [0.0], [-1.0]], tree)
    community = HierarchicalOutcomeModel(mixed, community=shared, num_factors=1, eta_prior=(2, 2))
    return {
        "mixed, with gaps in Y": Case(HierarchicalOutcomeModel(mixed, eta_prior=(2, 2)), X, 0.15),
        "other links": Case(HierarchicalOutcomeModel(links), X),
        "a term": Case(with_groups(HierarchicalOutcomeModel(mixed)), X),
        "a large dense part": Case(enlarged(dense), X),
        "factors": Case(HierarchicalOutcomeModel(mixed, num_factors=2, eta_prior=(2, 2)), X, 0.15),
        "factors, diagonal": Case(enlarged(factored), X),
        "a community": Case(with_groups(community), X - 1, 0.15),
        "heavy tails": Case(HierarchicalOutcomeModel(mixed[:2], df=4, diagonal=True), X),
    }


def enlarged(model: Program) -> Program:
    """With a prior under which the dense part matters."""
    size = dist.LogNormal(torch.zeros((), dtype=torch.float64), 0.7)
    return with_priors(model, {"dense_size": size})


def with_priors(model: Program, priors: dict[str, Any]) -> Program:
    """A copy of ``model`` in which some sites have other priors."""

    class Swap(pyro.poutine.messenger.Messenger):
        def _pyro_sample(self, msg: Any) -> None:
            msg["fn"] = priors.get(msg["name"], msg["fn"])

    return Swap()(model)


def quantities(values: dict[str, torch.Tensor]) -> dict[str, torch.Tensor]:
    """``(draws, m)`` of each site, without the entries of matrices that are fixed or repeated."""
    flat = {}
    for name, value in values.items():
        if name == "loadings":  # whose rotation is free
            value = value @ value.mT
        if name in ("Omega", "loadings") or name.startswith("correlation"):
            flat[name] = value[
                :,
                torch.ones_like(value[0], dtype=torch.bool).triu(
                    int(name.startswith("correlation"))
                ),
            ]
        else:
            flat[name] = value.reshape(len(value), -1)
    return {name: x[:, x.std(0) > 1e-9] if len(x) > 1 else x for name, x in flat.items()}


def ranks(case: Case, seed: int, **run: int) -> dict[str, np.ndarray]:
    """By site, the share of posterior draws below the truth, for one data set from the prior.

    Half of the chains start at the truth, so that a short warm-up is enough.
    """
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        sites = pyro.poutine.trace(case.program).get_trace(case.X).nodes
        Y = sites["Y"]["value"]
        Y = Y.masked_fill(torch.rand_like(Y) < case.missing, torch.nan)
    truth = {
        n: x["value"] for n, x in sites.items() if x["type"] == "sample" and n not in ("Y", "rows")
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        sampler = MCECM(case.program, seed=seed, init=truth, progress=False)
        draws = sampler.posterior(case.X, Y, **run).values
    both = quantities({name: torch.cat([truth[name][None], x]) for name, x in draws.items()})
    return {name: (x[1:] < x[0]).double().mean(0).numpy() for name, x in both.items()}


def uniformity(found: list[dict[str, np.ndarray]]) -> dict[str, float]:
    """By site, a p-value for uniform ranks, from their mean and their spread in each data set."""
    p_values = {}
    for name in found[0]:
        rows = [x[name] for x in found if x[name].size]
        if rows:
            moments = np.array(
                [[x.mean() - 1 / 2, np.square(x - 1 / 2).mean() - 1 / 12] for x in rows]
            )
            p_values[name] = min(2 * stats.ttest_1samp(moments, 0).pvalue.min(), 1)
    return p_values


class Comparison(NamedTuple):
    """Of one site: the largest gap in a mean or a spread, in Monte Carlo standard errors."""

    gap: float
    r_hat: float
    nuts_r_hat: float


def against_nuts(
    case: Case, Y: torch.Tensor, length: int, seed: int = 0, depth: int = 4, **run: int
) -> dict[str, Comparison]:
    """By site. NUTS runs one chain, so its R-hat compares the two halves of that."""
    ours = MCECM(case.program, seed=seed, progress=False).posterior(case.X, Y, **run)
    with torch.random.fork_rng([]), pyro.validation_enabled(False):
        torch.manual_seed(seed)
        start = pyro.infer.autoguide.init_to_value(
            values={n: x[-1] for n, x in ours.values.items()}
        )
        kernel = NUTS(case.program, init_strategy=start, max_tree_depth=depth)
        chain = MCMC(kernel, length, max(length // 4, 60), disable_progbar=True)
        chain.run(case.X, Y)
    gaps = {}
    for name, theirs in quantities(chain.get_samples()).items():
        own = quantities({name: ours.values[name]})[name]
        if name.endswith(("scale", "variance", "size")) or name.startswith("variance"):
            own, theirs = own.log(), theirs.log()
        if not own.numel():
            continue
        means, errors, r_hats, centre = [], [], [], own.mean(0)
        for draws in (own.unflatten(0, (ours.num_chains, -1)), theirs[None]):
            moments = torch.cat([draws, (draws - centre).abs()], 2)
            means.append(moments.mean((0, 1)))
            errors.append(moments.var((0, 1)) / diagnose(moments)[1])
            r_hats.append(float(diagnose(draws)[0].max()))
        gap = ((means[0] - means[1]).abs() / sum(errors).sqrt()).max()
        gaps[name] = Comparison(float(gap), *r_hats)
    return gaps


def nuts_cases() -> dict[str, tuple[Case, torch.Tensor]]:
    X, rng = covariates(24, 2), np.random.default_rng(1)
    Y = 0.5 * X[:, :1] + torch.tensor(rng.multivariate_normal([0, -0.5], [[1, 0.6], [0.6, 1]], 24))
    Y[:, 1] = Y[:, 1] > 0
    model = HierarchicalOutcomeModel(["continuous", "binary"])
    programs = {
        "hierarchical": model,
        "a term": with_groups(model),
        "a further site": with_curve(model),
    }
    return {name: (Case(program, X), Y) for name, program in programs.items()}


def calibration(options: argparse.Namespace) -> None:
    rows, seeds = [], range(FIRST_SEED, FIRST_SEED + 10 * options.repeats)
    for name, case in cases().items():
        p_values = uniformity(
            [ranks(case, seed, num_draws=40, num_warmup=50, num_chains=8) for seed in seeds]
        )
        worst = min(p_values, key=p_values.__getitem__)
        rows.append(
            {"case": name, "sites": len(p_values), "least p-value": p_values[worst], "of": worst}
        )
        print(rows[-1], flush=True)
    print_table(f"Uniformity of ranks, {len(seeds)} data sets a case", rows)


def nuts(options: argparse.Namespace) -> None:
    rows = []
    seeds = map(int, os.environ.get("MSSL_SEEDS", "0,1").split(","))
    for seed, (name, (case, Y)) in itertools.product(seeds, nuts_cases().items()):
        sites = against_nuts(case, Y, 100 * options.repeats, seed)
        worst = max(sites, key=sites.__getitem__)
        gap, r_hat, nuts_r_hat = np.max(list(sites.values()), 0)
        rows.append(
            {"case": name, "seed": seed, "largest gap, in standard errors": gap, "of": worst}
            | {"R-hat": r_hat, "R-hat of NUTS": nuts_r_hat}
        )
        print(rows[-1], flush=True)
    print_table("Means and spreads of all sites, against NUTS", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"calibration": calibration, "nuts": nuts})
