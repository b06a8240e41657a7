"""Tune and fit rows that are spread over processes.

    torchrun --nproc-per-node=2 sharded_fit.py FOLDER continuous binary

Rank r reads the arrays X and Y from FOLDER/rows_r.npz. Rank 0 writes FOLDER/fit.pt.
"""

import argparse
import os
from pathlib import Path

import numpy as np
import torch
from torch import distributed

from torch_mixed_mssl import MCECM, MixedOutcomeModel


def tune(folder: Path, outcome_types: list[str], selection: str, device: str) -> None:
    rank = distributed.get_rank()
    with np.load(folder / f"rows_{rank}.npz") as rows:
        X, Y = (torch.tensor(rows[name], device=device) for name in "XY")
    model = MixedOutcomeModel(outcome_types, lambda0=2, lambda1=1, xi0=2, xi1=1)
    optimizer = MCECM(model, seed=0, process_group=distributed.group.WORLD)
    fit = optimizer.tune(X, Y, selection=selection)
    if rank == 0:
        torch.save({name: value.cpu() for name, value in fit.values.items()}, folder / "fit.pt")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("outcome_types", nargs="+")
parser.add_argument("--selection", default="sparse")
parser.add_argument("--device", default="cuda" if torch.cuda.is_available() else "cpu")
options = parser.parse_args()

if options.device == "cuda":
    # NCCL exchanges objects through the current device, so each rank must first choose its own.
    torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
distributed.init_process_group("nccl" if options.device == "cuda" else "gloo")
# The optimiser is local to `tune`, so it is gone before the group is destroyed. While anything
# holds the group, gloo's threads run on, and one that outlives Python aborts the process.
tune(**vars(options))
distributed.destroy_process_group()
