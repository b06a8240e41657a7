import os
import socket
import subprocess
import sys

import pytest
import torch

from tests.helpers import ROOT, small_problem
from tests.infer.rank import PROBLEMS
from torch_mixed_mssl import MCECM


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    """What each of two ranks, with unequal shards, made of each problem."""
    folder = tmp_path_factory.mktemp("ranks")
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback}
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
