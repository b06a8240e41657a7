"""One rank of the distributed tests: ``python -m tests.infer.rank FOLDER RANK``."""

import datetime
import os
import sys
from pathlib import Path

import pyro
import torch
import torch.distributed as distributed
from pyro.nn import PyroModule

from tests.helpers import MIXED, PENALTIES, small_problem
from torch_mixed_mssl import MCECM, MixedOutcomeModel
from torch_mixed_mssl.distributions import Basis, LatentRegression, SpikeSlabLaplace

PROBLEMS = {
    "continuous": {"kinds": ["continuous"] * 3, "p": 40, "density": 0.1},
    "wide": {"kinds": ["continuous"] * 2, "n": 80, "p": 400, "density": 0.005},
    "crowded": {"kinds": ["continuous"], "n": 150, "p": 300, "density": 0.08},
    "factors": {"kinds": ["continuous"] * 5 + ["binary"] * 3, "penalties": {"num_factors": 1}},
    "mixed": {"kinds": [*MIXED, "ordinal"], "n": 400},
}
TUNED = [
    ("continuous", "predictive"),
    ("crowded", "sparse"),
    ("mixed", "sparse"),
    ("factors", "sparse"),
]
# Rounding changes the way to a mode with factors, so both fits have to go all the way.
TUNING = {"factors": {"tolerance": 1e-5}}


def with_offset(X, Y, offset):
    B = pyro.sample("B", SpikeSlabLaplace(X.new_tensor(25), 1, 0.1).expand((40, 3)).to_event(2))
    outcomes = LatentRegression(X, B, torch.eye(3).double(), ["continuous"] * 3, offset=offset)
    pyro.sample("Y", outcomes.to_event(1), obs=Y)


def main(folder, rank):
    torch.set_num_threads(1)
    distributed.init_process_group(
        "gloo",
        (folder / "store").as_uri(),
        datetime.timedelta(seconds=600),
        world_size=2,
        rank=rank,
    )
    results = {}

    def attempt(name, model, *data, method="fit", arguments=None, **options):
        try:
            optimizer = MCECM(
                model, process_group=distributed.group.WORLD, **{"num_draws": 256} | options
            )
            results[name] = getattr(optimizer, method)(*data, **arguments or {}).values
        except (ValueError, RuntimeError) as error:
            results[name] = str(error)
        torch.save(results, folder / f"{rank}.pt")

    def shard(name):
        model, *data = small_problem(**PROBLEMS[name])
        return model, *(part[:55] if rank == 0 else part[55:] for part in data)

    for name in PROBLEMS:
        attempt(name, *shard(name))
    for name, selection in TUNED:
        options = {"arguments": {"selection": selection}, "seed": 0} | TUNING.get(name, {})
        attempt(f"{name}, {selection}", *shard(name), method="tune", **options)
    model, X, Y = shard("continuous")
    torch.manual_seed(rank)
    net = PyroModule[torch.nn.Linear](1, 3, bias=False).double()
    attempt("module", lambda X, Y: with_offset(X, Y, net(X[:, :1].square())), X, Y)
    results["weight"] = net.weight.detach()

    model, X, Y = shard("mixed")
    attempt("bad value", model, X, Y + 5 * rank)
    attempt("other width", model, X[:, rank:], Y)
    for rate in ("lambda0", "xi1", "diagonal_penalty"):
        other = MixedOutcomeModel(model.links, **PENALTIES | {rate: 2.0 + rank})
        attempt(rate, other, X, Y)
    attempt("tolerance", model, X, Y, tolerance=0.01 + rank)
    attempt("bad option", model, X, Y, tolerance=1 - rank)
    attempt("init", model, X, Y, init={"intercept": torch.full((4,), rank)})
    attempt("bad init", model, X, Y, init={"intercept": torch.zeros(4 + rank)})
    attempt("method", model, X, Y, method=["fit", "tune"][rank])
    attempt("ladder", model, X, Y, method="path", arguments={"lambda0": [5, 9][: 1 + rank]})
    attempt("posterior", model, X, Y, method="posterior")
    attempt(
        "effects", model, X, Y, arguments={"bases": {"g": Basis.groups(torch.arange(len(X)) % 3)}}
    )
    if rank == 1:
        reduce, calls = distributed.all_reduce, iter(range(40, -1, -1))
        distributed.all_reduce = lambda *a, **k: reduce(*a, **k) if next(calls) else os._exit(1)
    attempt("dead rank", model, X, Y)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
