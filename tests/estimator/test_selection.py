import numpy as np
import pytest
import torch
from numpy.random import default_rng
from sklearn.linear_model import LassoCV
from sklearn.model_selection import GroupKFold, PredefinedSplit, StratifiedKFold

from tests.estimator.conftest import quick
from tests.helpers import PENALTIES, small_data
from torch_mixed_mssl import MCECM, MixedMSSL, MixedOutcomeModel
from torch_mixed_mssl.metrics import edge_metrics, support_metrics
from torch_mixed_mssl.simulation import simulate


def test_defaults_find_a_sparse_truth(device):
    scores = []
    for seed in range(100, 105):
        data = simulate(600, 80, 6, signal=(0.5, 1), density=0.04, seed=seed)
        fit = MixedMSSL(random_state=0, device=device).fit(data.X, data.Y)
        scores.append(
            [support_metrics(data.B.T, fit.coef_).mcc, edge_metrics(data.Omega, fit.precision_).mcc]
        )
    assert (np.mean(scores, 0) > [0.95, 0.8]).all()


def test_defaults_find_nothing_in_noise_and_something_in_a_dense_truth():
    noise, dense = (simulate(200, 500, 4, density=density, seed=101) for density in (0, 0.3))
    assert not MixedMSSL(random_state=0).fit(noise.X, noise.Y).coef_.any()
    assert (
        support_metrics(dense.B.T, MixedMSSL(random_state=0).fit(dense.X, dense.Y).coef_).mcc > 0.17
    )


def test_defaults_find_the_support_when_there_is_almost_no_noise():
    data = simulate(100, 200, ["continuous"] * 2, signal=(1e3, 3e3), density=0.04, seed=102)
    fit = MixedMSSL(random_state=0).fit(data.X, data.Y)
    assert support_metrics(data.B.T, fit.coef_).mcc == 1
    np.testing.assert_allclose(fit.covariance_.diagonal(), 1, rtol=0.5)


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
@pytest.mark.parametrize(("n", "p", "effects"), [(200, 500, 35), (600, 300, 150)])
def test_defaults_find_many_clear_effects_that_a_lasso_takes_for_noise(
    n, p, effects, selection, device
):
    data = simulate(n, p, ["continuous"] * 2, signal=(0.5, 1), density=effects / p, seed=104)
    fit = MixedMSSL(selection=selection, random_state=0, device=device).fit(data.X, data.Y)
    assert support_metrics(data.B.T, fit.coef_).mcc > 0.95
    # Least squares on the true support leaves a variance of about n / (n - effects).
    assert (np.var(fit.predict(data.X_test) - data.Y_test, 0) < 1.5 * n / (n - effects)).all()
    if selection == "sparse":
        # The true variances, and a correlation of 0.7 less the share of the rows that is used up.
        correlation, margin = 0.7 * (1 - effects / n), 3 / (n - effects) ** 0.5
        assert fit.covariance_.diagonal() == pytest.approx(1, abs=2**0.5 * margin)
        assert abs(fit.partial_correlation_[0, 1] - correlation) < (1 - correlation**2) * margin
    assert np.array_equal(fit.path_.selected, [len(fit.path_.lambda0) - 1] * 2)


def test_such_effects_are_found_through_gaps_weights_offsets_and_other_outcomes():
    kinds = ["continuous", "continuous", "ordinal", "binary"]
    data, rng = simulate(260, 500, kinds, signal=(0.5, 1), density=0.08, seed=105), default_rng(0)
    offset = np.c_[10 * rng.standard_normal((260, 2)), np.zeros((260, 2))]
    Y = np.where(rng.random((260, 4)) < 0.1, np.nan, data.Y + offset)
    fit = MixedMSSL(kinds, unpenalized=[0], random_state=0)
    fit.fit(data.X, Y, sample_weight=rng.uniform(0.8, 1.2, 260), offset=offset)
    assert support_metrics(data.B.T[:2], fit.coef_[:2]).mcc > 0.95


def test_an_outcome_with_no_sparse_truth_does_not_follow_one_that_has():
    X, rng = simulate(200, 300, 1, seed=106).X, default_rng(0)
    Y = np.c_[30 * X[:, :3].sum(1), X @ rng.standard_normal(300)] + rng.standard_normal((200, 2))
    for selection in ("sparse", "predictive"):
        fit = MixedMSSL(selection=selection, random_state=0).fit(X, Y)
        np.testing.assert_allclose(fit.coef_[0], 30 * (np.arange(300) < 3), atol=0.3)
        assert np.count_nonzero(fit.coef_[1]) > 60


def test_prediction_from_a_dense_truth_keeps_up_with_a_cross_validated_lasso():
    data = simulate(200, 300, ["continuous"] * 4, density=0.6, n_test=1000, seed=107)
    ours = MixedMSSL(selection="predictive", random_state=0).fit(data.X, data.Y)
    lassos = [LassoCV(eps=0.01, tol=1e-3).fit(data.X, y).predict(data.X_test) for y in data.Y.T]
    errors = [np.std(x - data.Y_test) for x in (ours.predict(data.X_test), np.transpose(lassos))]
    assert errors[0] < 1.05 * errors[1]


def test_predictive_selection_predicts_better_and_shows_its_criterion():
    data = simulate(120, 30, 4, signal=(0.1, 0.3), density=0.3, n_test=2000, seed=103)
    chosen = MixedMSSL(selection="predictive", random_state=0).fit(data.X, data.Y)
    scores = [
        fit.log_likelihood(data.X_test, data.Y_test).mean()
        for fit in (
            chosen,
            quick(lambda0=2, xi0=2).fit(data.X, data.Y),
            quick(lambda0=200, xi0=200).fit(data.X, data.Y),
        )
    ]
    assert np.argmax(scores) == 0
    path = chosen.path_
    assert path.coef.shape == (len(path.lambda0), 4, 30)
    assert path.criterion[path.selected, range(4)].sum() > 0
    assert path.precision_criterion.argmax() == path.precision_selected


def test_splitters_and_groups_decide_the_folds():
    data, groups = small_data(["continuous", "binary"], n=90), np.arange(90) % 3

    def criterion(cv, groups=None):
        fit = MixedMSSL(selection="predictive", cv=cv, diagonal=True).fit(
            data.X, data.Y, groups=groups
        )
        return fit.path_.criterion

    expected = criterion(PredefinedSplit(groups))
    np.testing.assert_allclose(criterion(GroupKFold(3), groups), expected, atol=1e-6)
    np.testing.assert_allclose(criterion(3, groups.astype(str)), expected, atol=1e-6)
    assert not np.allclose(criterion(StratifiedKFold(3)), expected, atol=1e-3)


@pytest.mark.parametrize("scale", ["marginal", None])
def test_explicit_ladders_are_the_papers_procedure(scale):
    data = small_data(["continuous", "binary"], p=8)
    X, Y = torch.tensor(data.X), torch.tensor(data.Y) * torch.tensor([3, 1])
    ladders = {"lambda0": [10, 50], "xi0": [5, 20]}
    fit = MixedMSSL(outcome_scale=scale, **PENALTIES | ladders).fit(X, Y)
    x_scale, y_scale = X.std(0, correction=0), torch.ones(2).double()
    y_scale[0] = Y[:, 0].std(correction=0) if scale else 1
    model = MixedOutcomeModel(["continuous", "binary"], **PENALTIES)
    values = MCECM(model).path(X / x_scale, Y / y_scale, **ladders).last.values
    np.testing.assert_allclose(fit.coef_, (values["B"] * y_scale).T / x_scale, atol=2e-3)
    np.testing.assert_allclose(fit.precision_, values["Omega"] / y_scale.outer(y_scale), atol=2e-3)
    np.testing.assert_allclose(fit.path_.lambda0, [[10, 10], [50, 50]])
    np.testing.assert_allclose(fit.path_.xi0, [5, 20])


@pytest.mark.parametrize(
    "given", [{"lambda0": [20, 50]}, {"xi0": [5, 9]}, {"lambda1": 0.5, "xi1": 2}]
)
@pytest.mark.parametrize("selection", ["sparse", "predictive"])
def test_given_and_automatic_penalties_mix(given, selection):
    data = small_data(["continuous", "binary"], n=100)
    fit = MixedMSSL(selection=selection, random_state=0, **given).fit(data.X, data.Y)
    for name, value in given.items():
        np.testing.assert_allclose(getattr(fit.penalties_, name), np.max(value))


def test_units_shifts_and_order_change_only_what_they_should():
    data = small_data(["continuous", "continuous", "binary"], p=6)
    x_unit, y_unit = 10.0 ** np.array([-6, 6, 0, 3, -3, 1]), np.array([1e6, 1e-6, 1])
    X, Y = (data.X + 100) * x_unit, (data.Y + np.array([50, -50, 0])) * y_unit
    plain = MixedMSSL(random_state=0).fit(data.X, data.Y)
    moved = MixedMSSL(random_state=0).fit(X[:, ::-1], Y[:, ::-1])
    np.testing.assert_allclose(
        moved.coef_[::-1, ::-1] * x_unit / y_unit[:, None], plain.coef_, atol=1e-6
    )
    np.testing.assert_allclose(
        moved.partial_correlation_[::-1, ::-1], plain.partial_correlation_, atol=1e-6
    )
    np.testing.assert_allclose(
        moved.predict(X[:, ::-1])[:, 0], plain.predict(data.X)[:, 2], atol=1e-6
    )


def test_weights_drop_and_repeat_rows():
    data, counts = small_data(["continuous", "binary"]), np.arange(200) % 3
    weighted = quick().fit(data.X, data.Y, counts)
    repeated = quick().fit(data.X.repeat(counts, 0), data.Y.repeat(counts, 0))
    np.testing.assert_allclose(weighted.coef_, repeated.coef_, atol=1e-8)
    np.testing.assert_allclose(weighted.precision_, repeated.precision_, atol=1e-8)


def test_an_offset_is_a_known_part_of_the_mean():
    data = small_data(["continuous", "binary"])
    offset = np.c_[1e3 * np.sin(np.arange(200)), np.full(200, 0.7)]
    plain, Y = quick().fit(data.X, data.Y), data.Y + offset * [1, 0]
    shifted = quick().fit(data.X, Y, offset=offset)
    np.testing.assert_allclose(shifted.coef_, plain.coef_, atol=2e-3)
    np.testing.assert_allclose(shifted.intercept_, plain.intercept_ - [0, 0.7], atol=2e-3)
    np.testing.assert_allclose(
        shifted.log_likelihood(data.X, Y, offset=offset),
        plain.log_likelihood(data.X, data.Y),
        atol=0.01,
    )
    np.testing.assert_allclose(
        shifted.predict(data.X, offset=offset[:, 0])[:, 0] - offset[:, 0],
        plain.predict(data.X)[:, 0],
        atol=0.01,
    )


def test_exempt_covariates_are_fitted_by_least_squares(frames):
    X, y = frames[0], frames[1].pressure
    fit = quick(lambda0=1e5, lambda1=9e4, unpenalized=["noise", "site"]).fit(X, y)
    design = np.c_[X.site == "north", X.site == "west", X.noise, np.ones(len(X))]
    np.testing.assert_allclose(
        fit.coef_, [0, 0, 0, *np.linalg.lstsq(design, y, rcond=None)[0][:3]], atol=5e-3
    )


def test_the_recorded_seed_repeats_a_fit():
    data, state = small_data(n=80), np.random.get_state()[1].copy()
    first = MixedMSSL().fit(data.X, data.Y)
    assert np.array_equal(state, np.random.get_state()[1])
    again = MixedMSSL(random_state=first.seed_).fit(data.X, data.Y)
    np.testing.assert_array_equal(first.precision_, again.precision_)


@pytest.mark.parametrize(
    "options",
    [
        {"selection": "best"},
        {"lambda0": 0.5},
        {"lambda1": [1, 2]},
        {"xi0": "big"},
        {"diagonal_penalty": -1},
        {"outcome_scale": "none"},
        {"device": "cuda:63"},
        {"dtype": "float16"},
        {"cv": 1},
        {"unpenalized": ["height"]},
        {"outcome_types": ["binary"]},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(options):
    data = small_data(n=30)
    with pytest.raises(ValueError, match=next(iter(options))):
        MixedMSSL(**options).fit(data.X, data.Y)


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
@pytest.mark.filterwarnings("ignore:outcomes .* vary in fewer")
def test_outcomes_that_are_hardly_ever_seen_do_not_pose_as_a_shared_factor(selection):
    rng, n = default_rng(0), 250
    latent = 0.6 * rng.normal(size=(n, 1)) + 0.8 * rng.normal(size=(n, 24))
    rare = np.eye(n, 3)  # one record each, which owes nothing to the factor
    fit = MixedMSSL(selection=selection, random_state=0)
    fit.fit(rng.normal(size=(n, 2)), np.c_[latent > 0.5, rare])
    assert abs(fit.covariance_[24:, :24]).max() < 0.3
    assert fit.covariance_[:24, :24][np.triu_indices(24, 1)].mean() > 0.05
