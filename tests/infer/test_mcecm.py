import io
import itertools
import pickle
import random
import sys

import numpy as np
import pytest
import torch
from tqdm import tqdm

from tests.helpers import MIXED, PENALTIES, direct_search_gain, log_joint, shared, small_problem
from torch_mixed_mssl import MCECM, ConvergenceWarning, MixedOutcomeModel
from torch_mixed_mssl.infer import progress
from torch_mixed_mssl.links import Censored, Count


def fit(model, *args, **options):
    return MCECM(model, **{"seed": 0} | options).fit(*args)


@pytest.mark.parametrize("seed", range(3))
def test_a_direct_search_gains_nothing(seed):
    model, X, Y = small_problem(n=150, p=4, seed=seed)
    X = X * X.new_tensor([0.5, 1, 3, 10]) + X.new_tensor([5, -2, 0, 30])
    Y[:10, seed] = torch.nan
    result = fit(model, X, Y, seed=seed)
    assert result.converged
    assert (result.values["B"] == 0).any()
    assert direct_search_gain(model, result.values, X, Y) < 0.1


@pytest.mark.parametrize(
    "kinds", [["ordinal", "count"], [Count("log"), Censored(-0.5, 1.5)]], ids=str
)
def test_a_direct_search_gains_nothing_for_other_links(kinds):
    model, X, Y = small_problem(kinds, n=150, p=3, density=0.5)
    assert direct_search_gain(model, fit(model, X, Y).values, X, Y) < 0.1


def test_a_direct_search_gains_nothing_with_an_exposure():
    model, X, _ = small_problem(["count"], n=150, p=3)
    offset = torch.linspace(0, 3, 150).double()
    Y = torch.poisson((offset + X[:, 0] / 2).exp())[:, None]
    values = MCECM(model, seed=0).fit(X, Y, offset=offset).values
    assert direct_search_gain(model, values, X, Y, offset=offset) < 0.1


def test_the_direct_search_can_tell_a_point_that_is_off():
    model, X, Y = small_problem(n=150, p=4)
    values = fit(model, X, Y).values
    assert direct_search_gain(model, values | {"intercept": values["intercept"] + 0.1}, X, Y) > 0.1


@pytest.mark.parametrize(
    ("kinds", "n", "p"),
    [
        (["continuous"] * 3, 80, 4),
        (["binary"] * 3, 80, 4),
        (["binary"], 80, 1),
        (["continuous"], 80, 1),
        (MIXED, 40, 600),
    ],
)
def test_any_mix_and_shape_gives_valid_sites(kinds, n, p, dtype, device):
    model, X, Y = small_problem(kinds, device, dtype, n=n, p=p, density=min(1, 2 / p))
    values, q = fit(model, X, Y).values, len(kinds)
    shapes = {"B": (p, q), "intercept": (q,), "Omega": (q, q), "theta": (), "eta": ()}
    assert {name: value.shape for name, value in values.items()} == shapes
    assert all(
        (v.dtype, v.device) == (dtype, X.device) and not v.is_inference() for v in values.values()
    )
    assert log_joint(model, values, X, Y).isfinite()
    variances = values["Omega"].inverse().diagonal()[[kind == "binary" for kind in kinds]]
    torch.testing.assert_close(variances, torch.ones_like(variances))


def test_samplers_dtypes_and_column_orders_agree(device):
    model, X, Y = small_problem(device=device, n=400)
    reference = fit(model, X, Y).values
    assert reference["Omega"][1, 2] != 0
    flipped = fit(MixedOutcomeModel(MIXED[::-1], **PENALTIES), X, Y.flip(1)).values
    flipped = {"B": flipped["B"].flip(1), "Omega": flipped["Omega"].flip(0, 1)}
    for values, tolerance in (
        (fit(model, X.float(), Y.float()).values, 2e-3),
        (fit(model, X, Y, sampler="liness", num_draws=256).values, 0.1),
        (flipped, 0.05),
    ):
        assert torch.equal(values["B"] != 0, reference["B"] != 0)
        for name in ("B", "Omega"):
            torch.testing.assert_close(
                values[name].double(), reference[name], atol=tolerance, rtol=0
            )


def test_a_missing_continuous_outcome_is_integrated_out():
    """With the second outcome missing at random, the MLE has a closed form (Anderson, 1957)."""
    weak = {"lambda0": 2e-6, "lambda1": 1e-6, "xi0": 2e-6, "xi1": 1e-6}
    model, X, Y = small_problem(["continuous"] * 2, penalties=weak, n=300, p=1, density=1)
    Y[Y[:, 0] > 0.3, 1] = torch.nan
    design, seen = torch.cat([X**0, X], 1), Y[:, 1].isfinite()
    first = torch.linalg.lstsq(design, Y[:, 0]).solution
    second = torch.linalg.lstsq(torch.cat([design, Y[:, :1]], 1)[seen], Y[seen, 1]).solution
    values = fit(model, X, Y, tolerance=1e-4).values
    estimate = torch.stack([values["intercept"][1], values["B"][0, 1]])
    torch.testing.assert_close(estimate, second[:2] + second[2] * first, atol=1e-3, rtol=0)


def test_a_seed_repeats_the_fit_and_global_random_state_is_untouched():
    model, X, Y = small_problem()
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    unseeded = MCECM(model).fit(X, Y)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    assert before[2] == random.getstate()
    assert torch.equal(
        fit(model, X, Y, seed=unseeded.seed).values["Omega"], unseeded.values["Omega"]
    )
    assert not torch.equal(
        fit(model, X, Y, seed=unseeded.seed + 1).values["Omega"], unseeded.values["Omega"]
    )


def test_steps_descend_to_the_fit():
    model, X, Y = small_problem()
    optimizer = MCECM(model, seed=0)
    first = optimizer.step(X, Y)
    score = log_joint(model, optimizer.values, X, Y)
    last = [optimizer.step(X, Y) for _ in range(40)][-1]
    gain = log_joint(model, optimizer.values, X, Y) - score
    assert first - last == pytest.approx(gain.item(), abs=1e-6)
    assert gain > 1
    torch.testing.assert_close(
        optimizer.values["B"], fit(model, X, Y).values["B"], atol=0.01, rtol=0
    )
    assert optimizer.step(X.clone(), Y) == pytest.approx(last, abs=0.05)


def test_steps_notice_changed_data_and_survive_pickling():
    model, X, Y = small_problem(["continuous"], density=1)
    optimizer = MCECM(model, seed=0)
    for sign in (1, -1):
        Y *= sign
        losses = [optimizer.step(X, Y) for _ in range(10)]
        torch.testing.assert_close(
            optimizer.values["B"], fit(model, X, Y).values["B"], atol=0.01, rtol=0
        )
    assert pickle.loads(pickle.dumps(optimizer)).step(X, Y) == pytest.approx(losses[-1], abs=1e-3)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_it_fits_where_gradients_are_off(mode):
    expected = fit(*small_problem(["continuous", "count"])).values
    with mode():
        torch.testing.assert_close(fit(*small_problem(["continuous", "count"])).values, expected)


def test_duplicated_and_correlated_columns_converge():
    model, X, Y = small_problem(n=150, p=4, density=0.6)
    X = torch.cat([X, X, X + 0.01 * torch.randn_like(X), torch.ones_like(X[:, :1])], 1)
    values = fit(model, X, Y).values
    assert not values["B"][-1].any()
    assert direct_search_gain(model, values, X, Y) < 0.1


def test_a_diagonal_precision_has_no_edges_and_no_eta():
    _, X, Y = small_problem()
    model = MixedOutcomeModel(MIXED, diagonal=True, **PENALTIES)
    values = fit(model, X, Y).values
    assert "eta" not in values
    assert not values["Omega"].triu(1).any()
    assert direct_search_gain(model, values, X, Y) < 0.01


def test_running_out_of_iterations_warns():
    model, X, Y = small_problem()
    with pytest.warns(ConvergenceWarning, match="did not converge in 3 iterations"):
        result = fit(model, X, Y, max_iterations=3)
    assert not result.converged
    assert result.history["error"][-1] > result.history["tolerance"][-1]


def test_a_posterior_without_a_mode_says_so():
    flat = {"lambda0": 2.0, "diagonal_penalty": 0}
    model, X, Y = small_problem(["continuous"] * 2, penalties=flat, n=30, p=100)
    with pytest.warns(ConvergenceWarning, match="has no mode"):
        assert fit(model, X, Y).values["Omega"].isfinite().all()


def test_every_grid_point_is_a_mode_under_its_own_spikes():
    model, X, Y = small_problem(n=120, p=4)
    lambdas, xis = [5.0, 60.0], [3.0, 10.0, 40.0]
    path = MCECM(model, seed=0).path(X, Y, lambda0=lambdas, xi0=xis)
    assert path.values["B"].shape == (2, 3, 4, 3)
    assert path.converged.all()
    assert path.last is path[1, 2]
    assert path[0, 0].values["B"].count_nonzero() > path.last.values["B"].count_nonzero()
    constants = []
    for (i, lambda0), (j, xi0) in itertools.product(enumerate(lambdas), enumerate(xis)):
        own = MixedOutcomeModel(MIXED, **PENALTIES | {"lambda0": lambda0, "xi0": xi0})
        constants.append(log_joint(own, path[i, j].values, X, Y) - path.log_posterior[i, j])
        if i == j:
            assert direct_search_gain(own, path[i, j].values, X, Y) < 0.1
    assert np.ptp(constants) < 1e-6


def test_the_grid_matches_the_r_package():
    X, Y, B, Omega = (
        torch.tensor(np.loadtxt(shared("reference") / f"continuous_{name}.csv", delimiter=","))
        for name in ("X", "Y", "mssl_B", "mssl_Omega")
    )
    model = MixedOutcomeModel(
        ["continuous"] * 10, lambda0=10, lambda1=1, xi0=40, xi1=4, diagonal_penalty=0
    )
    scale = X.std(0, correction=0)
    ladders = {"lambda0": np.linspace(10, 400, 10), "xi0": np.linspace(40, 400, 10)}
    values = MCECM(model, seed=0).path(X / scale, Y, **ladders).last.values
    torch.testing.assert_close(values["B"] / scale[:, None], B, atol=1e-3, rtol=0)
    torch.testing.assert_close(values["Omega"], Omega, atol=1e-2, rtol=0)


def put(tensor, index, value):
    tensor = tensor.clone()
    tensor[index] = value
    return tensor


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda X, Y: (X[:-1], Y), r"Y must have shape \(199, 3\)"),
        (lambda X, Y: (X, Y[:, :2]), r"Y must have shape \(200, 3\)"),
        (lambda X, Y: (X[:, 0], Y), "X must have shape"),
        (lambda X, Y: (X.numpy(), Y), "X must be a float32 or float64 tensor"),
        (lambda X, Y: (X, put(Y, (3, 2), 2)), "column 2 of Y holds 2"),
        (lambda X, Y: (X, put(Y, (3, 0), torch.inf)), "column 0 of Y holds inf"),
        (
            lambda X, Y: (put(X, (3, 4), torch.nan), Y),
            r"X has NaN or infinite values in columns \[4\]",
        ),
        (
            lambda X, Y: (put(X, (3, 1), torch.inf), Y),
            r"X has NaN or infinite values in columns \[1\]",
        ),
        (lambda X, Y: (X,), "site 'Y': it is not observed"),
    ],
)
def test_bad_data_is_named(change, message):
    model, X, Y = small_problem()
    with pytest.raises((ValueError, TypeError), match=message):
        fit(model, *change(X, Y))


def test_bad_options_are_named():
    model, X, Y = small_problem()
    for options in ({"sampler": "nuts"}, {"num_draws": 0}, {"tolerance": 0}, {"init": {"beta": X}}):
        with pytest.raises(ValueError, match=next(iter(options))):
            fit(model, X, Y, **options)
    with pytest.raises(ValueError, match="rung of lambda0"):
        MCECM(model).path(X, Y, lambda0=[0.5, 10])


def test_a_problem_too_large_for_memory_is_refused_at_once():
    X = torch.zeros(1, 1).expand(2_000, 10**11)
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB"):
        fit(MixedOutcomeModel(["binary"], **PENALTIES), X, torch.zeros(2_000, 1))


@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_a_start_with_a_variance_far_off_recovers(factor):
    model, X, Y = small_problem(["continuous", "continuous", "binary"])
    expected = MCECM(model, seed=0).fit(X, Y).values
    start = expected | {"Omega": torch.diag(X.new_tensor([factor, 1, 1]))}
    fit = MCECM(model, seed=0, init=start).fit(X, Y)
    assert fit.converged
    # Weak edges may end in another mode, but variances have only one.
    variances = [values["Omega"].inverse().diagonal() for values in (fit.values, expected)]
    torch.testing.assert_close(*variances, atol=0, rtol=0.02)


@pytest.mark.parametrize(("correlation", "present"), [(0.5, 0.3), (0.95, 0.3), (0.5, 0.01)])
def test_few_draws_on_large_data_reach_the_mode_of_many(correlation, present):
    X = torch.randn(3000, 2).double()
    noise = correlation**0.5 * torch.randn(3000, 1) + (1 - correlation) ** 0.5 * torch.randn(
        3000, 3
    )
    latent = 0.5 * X[:, :1] + noise
    Y = (latent > latent.quantile(1 - present, 0)).double()
    model = MixedOutcomeModel(["binary"] * 3, lambda0=2, lambda1=1, xi0=0.2, xi1=0.1)
    few, many = fit(model, X, Y).values, fit(model, X, Y, num_draws=128).values
    assert abs(log_joint(model, many, X, Y) - log_joint(model, few, X, Y)) < 0.3
    assert few["Omega"].inverse()[0, 1].item() == pytest.approx(
        correlation, abs=0.02 / present**0.5
    )


@pytest.mark.parametrize("is_terminal", [False, True])
def test_one_progress_bar_shows_on_a_terminal_and_none_in_a_log(is_terminal, monkeypatch):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    bars = []
    monkeypatch.setattr(progress, "tqdm", lambda **x: bars.append(x) or tqdm(**x | {"delay": 0}))
    model, X, Y = small_problem(["continuous"] * 2, n=50)
    MCECM(model).tune(X, Y)
    assert (len(bars), "iterations" in stream.getvalue()) == (1, is_terminal)
