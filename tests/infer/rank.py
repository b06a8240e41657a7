"""One rank of the distributed tests: ``python -m tests.infer.rank FOLDER RANK``."""

import datetime
import os
import sys
from pathlib import Path

import torch
import torch.distributed as distributed

from tests.helpers import MIXED, small_problem
from torch_mixed_mssl import MCECM

PROBLEMS = {
    "continuous": {"kinds": ["continuous"] * 3, "p": 40, "density": 0.1},
    "wide": {"kinds": ["continuous"] * 2, "n": 80, "p": 400, "density": 0.005},
    "mixed": {"kinds": [*MIXED, "ordinal"], "n": 400},
}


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

    def attempt(name, model, X, Y):
        try:
            results[name] = (
                MCECM(model, num_draws=256, process_group=distributed.group.WORLD).fit(X, Y).values
            )
        except (ValueError, RuntimeError) as error:
            results[name] = str(error)
        torch.save(results, folder / f"{rank}.pt")

    for name, design in PROBLEMS.items():
        model, *data = small_problem(**design)
        X, Y = (part[:55] if rank == 0 else part[55:] for part in data)
        attempt(name, model, X, Y)
    attempt("bad value", model, X, Y + 5 * rank)
    attempt("other width", model, X[:, rank:], Y)
    if rank == 1:
        reduce, calls = distributed.all_reduce, iter(range(40, -1, -1))
        distributed.all_reduce = lambda *a, **k: reduce(*a, **k) if next(calls) else os._exit(1)
    attempt("dead rank", model, X, Y)


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
