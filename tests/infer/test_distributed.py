import os
import socket
import subprocess
import sys

import numpy as np
import pytest
import torch

from tests.helpers import ROOT, small_problem
from tests.infer.rank import PROBLEMS, TUNED, TUNING
from torch_mixed_mssl import MCECM


def on_loopback():
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    return os.environ | {"GLOO_SOCKET_IFNAME": loopback, "PYTHONPATH": str(ROOT)}


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """What each of two ranks, with unequal shards, made of each problem."""
    folder = tmp_path_factory.mktemp("ranks")
    environment = on_loopback()
    command = [sys.executable, "-m", "tests.infer.rank", str(folder)]
    processes = [subprocess.Popen([*command, rank], cwd=ROOT, env=environment) for rank in "01"]
    try:
        for process in processes:
            process.wait(timeout=200)  # well short of the group's own timeout
    finally:
        for process in processes:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize(
    ("name", "tolerance"), [("continuous", 1e-9), ("wide", 1e-9), ("mixed", 0.08)]
)
def test_two_ranks_give_the_fit_of_one(ranks, name, tolerance):
    model, X, Y = small_problem(**PROBLEMS[name])
    expected = MCECM(model, seed=0, num_draws=256).fit(X, Y).values
    torch.testing.assert_close(ranks[0][name], ranks[1][name], atol=0, rtol=0)
    torch.testing.assert_close(ranks[0][name], expected, atol=tolerance, rtol=0)
    assert torch.equal(ranks[0][name]["B"] != 0, expected["B"] != 0)


def test_bad_input_on_one_rank_stops_both(ranks):
    assert "rank 1 could not start" in ranks[0]["bad value"]
    for results in ranks:
        assert "column 1 of Y holds" in results["bad value"]
        assert "disagree on site 'B'" in results["other width"]


def test_a_dead_rank_is_an_error_on_the_other(ranks):
    assert "dead rank" not in ranks[1]
    assert "Connection" in ranks[0]["dead rank"]


@pytest.mark.parametrize(("name", "selection"), TUNED)
def test_two_ranks_tune_as_one(ranks, name, selection):
    model, X, Y = small_problem(**PROBLEMS[name])
    optimizer = MCECM(model, seed=0, num_draws=256, **TUNING.get(name, {}))
    expected = optimizer.tune(X, Y, selection=selection).values
    first, second = (results[f"{name}, {selection}"] for results in ranks)
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    torch.testing.assert_close(first, expected, atol=0.08 if name == "mixed" else 1e-4, rtol=0)
    assert torch.equal(first["B"] != 0, expected["B"] != 0)


def test_modules_that_start_apart_end_equal(ranks):
    for name in ("module", "weight"):
        torch.testing.assert_close(ranks[0][name], ranks[1][name], atol=0, rtol=0)
    assert ranks[0]["module"]["B"].any()


@pytest.mark.parametrize(
    ("case", "message"),
    [
        ("lambda0", "disagree on the spike rate of the coefficients: 2.0 and 3.0"),
        ("xi1", "disagree on the slab rate of the precision"),
        ("diagonal_penalty", "disagree on the diagonal penalty"),
        ("tolerance", "disagree on tolerance"),
        ("bad option", "tolerance must be positive"),
        ("init", "disagree on init['intercept']"),
        ("bad init", "init['intercept'] must be finite, with shape"),
        ("method", "disagree on the method called: 'fit' and 'tune'"),
        ("ladder", "disagree on lambda0"),
        ("posterior", "posterior() needs all rows in one process"),
        ("effects", "site 'effects_g': Gaussian effects need all rows in one process"),
    ],
)
def test_every_rank_names_what_differs(ranks, case, message):
    assert [message in results[case] for results in ranks] == [True, True]


def test_the_torchrun_script_gives_the_fit_of_one_process(tmp_path):
    model, X, Y = small_problem(["continuous", "binary"], n=300)
    for rank, rows in enumerate([slice(100), slice(100, None)]):
        np.savez(tmp_path / f"rows_{rank}.npz", X=X[rows].numpy(), Y=Y[rows].numpy())
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    local = ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    script = ["tutorials/sharded_fit.py", tmp_path, "continuous", "binary", "--device=cpu"]
    command = [*torchrun, *local, "-m", "tests.infer.leftover_threads", *script]
    subprocess.run(command, cwd=ROOT, env=on_loopback(), check=True, timeout=200)
    expected = MCECM(model, seed=0).tune(X, Y).values
    torch.testing.assert_close(torch.load(tmp_path / "fit.pt"), expected, atol=1e-4, rtol=0)
