"""Generated problems that mix the traits which make real data hard to fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from torch_mixed_mssl.links import Censored, Count
from torch_mixed_mssl.random_effects import Groups, Spatial

LINKS = ("continuous", "binary", "ordinal", "count", "log count", "proportion", "censored")
# Each trait, and the share of problems that have it.
TRAITS = {
    "rare": 0.4,
    "repeats": 0.25,
    "separation": 0.3,
    "collinearity": 0.3,
    "shared factor": 0.4,
    "field": 0.15,
    "groups": 0.15,
    "gaps": 0.3,
    "weights": 0.2,
    "q above n": 0.1,
    "p above n": 0.15,
    "float32": 0.3,
    "predictive": 0.5,
}


@dataclass(frozen=True)
class Awkward:
    """The arguments of ``MixedMSSL`` and of its ``fit``."""

    traits: list[str]
    X: pd.DataFrame = field(repr=False)
    Y: pd.DataFrame = field(repr=False)
    weights: np.ndarray | None = field(repr=False)
    options: dict[str, Any] = field(repr=False)


def generate(seed: int) -> Awkward:
    """The problem of this seed."""
    rng = np.random.default_rng(seed)
    traits = [trait for trait, share in TRAITS.items() if rng.random() < share]
    n, p, q = rng.integers(40, 300), rng.integers(1, 13), rng.integers(2, 13)
    if "q above n" in traits:
        n = rng.integers(20, 36)
        q = n + rng.integers(1, 10)
    if "p above n" in traits:
        p = n + rng.integers(1, 100)

    X = rng.normal(size=(n, p))
    X[:, ::3] = X[:, ::3] > rng.uniform(0, 1.5)
    if "collinearity" in traits:
        X[:, p // 2 :] = X[:, : p - p // 2] + rng.choice([0, 0.01, 0.2]) * rng.normal(size=(n, 1))
    signal = X @ (rng.normal(size=(p, q)) * (rng.random((p, q)) < min(0.4, 2 / p)))
    latent = rng.uniform(-1, 1, q) + signal + rng.normal(size=(n, q))
    if "shared factor" in traits:
        latent += rng.normal(size=(n, 1)) * rng.normal(rng.choice([0, 2]), 1, q)
    table, terms = pd.DataFrame(X).add_prefix("x"), []
    if "field" in traits:
        places = rng.random((n, 2))
        waves = np.cos(places @ rng.normal(0, 5, (2, 6)) + rng.uniform(0, 2 * np.pi, 6))
        latent += waves @ rng.normal(0, rng.uniform(0.5, 3), (6, q))
        table = table.assign(east=places[:, 0], north=places[:, 1])
        terms.append(Spatial(["east", "north"]))
    if "groups" in traits:
        group = np.arange(n) % rng.integers(3, n // 2)
        latent += rng.normal(0, rng.uniform(0, 4), (n, q))[group]
        table = table.assign(group=group)
        terms.append(Groups("group"))

    kinds = list(rng.choice(LINKS, q)) if rng.random() < 0.6 else [rng.choice(LINKS[:4])] * q
    if "separation" in traits:
        kinds[0], latent[:, 0] = "binary", X[:, -1] - X[:, -1].mean()
    Y = np.stack([_observe(kind, z, rng) for kind, z in zip(kinds, latent.T, strict=True)], 1)
    if "rare" in traits:
        for k in 1 + rng.choice(q - 1, max(q // 3, 1), replace=False):
            records = np.argsort(-latent[:, k])[: rng.integers(4)]
            kinds[k], Y[:, k] = "binary", np.isin(np.arange(n), records)
    if "repeats" in traits:  # an outcome recorded twice, and rows entered twice
        kinds[-1], Y[:, -1] = kinds[-2], Y[:, -2]
        table.iloc[: n // 5], Y[: n // 5] = table.iloc[-(n // 5) :], Y[-(n // 5) :]
    if "gaps" in traits:
        Y[rng.random((n, q)) < rng.uniform(0, 0.5, q)] = np.nan

    weights = None
    if "weights" in traits:
        weights = rng.lognormal(0, 1, n) if rng.random() < 0.5 else rng.integers(0, 5, n)
    links = {"log count": Count("log"), "censored": Censored(lower=0.0)}
    options = {
        "outcome_types": [links.get(kind, str(kind)) for kind in kinds],
        "random_effects": terms,
        "selection": "predictive" if "predictive" in traits else "sparse",
        "dtype": "float32" if "float32" in traits else "float64",
        "random_state": seed,
    }
    return Awkward(traits, table, pd.DataFrame(Y).add_prefix("y"), weights, options)


def _observe(kind: str, latent: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    standard = (latent - latent.mean()) / max(latent.std(), 1e-9)
    match kind:
        case "binary":
            return 1.0 * (latent > 0)
        case "ordinal":
            return 1.0 * np.digitize(standard, np.sort(rng.uniform(-1, 1, rng.integers(2, 5))))
        case "count" | "log count":
            return np.floor(np.exp(rng.uniform(0.5, 1.5) * standard + rng.uniform(0, 3)))
        case "proportion":
            return np.sin((0.4 + 0.5 * standard).clip(0, np.pi / 2)) ** 2
        case "censored":
            return (standard + rng.uniform(-0.5, 1)).clip(min=0)
    return latent
