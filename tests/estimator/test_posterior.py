"""``selection="posterior"``, as a user meets it."""

import re

import arviz
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse, stats

from tests.estimator.conftest import clinic, quick
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.infer import Support, credible_sets, select
from torch_mixed_mssl.plots import plot_inclusion
from torch_mixed_mssl.random_effects import Groups

mpl.use("agg")


def posterior(*args, **options):
    return MixedMSSL(*args, selection="posterior", random_state=0, **options)


@pytest.fixture(scope="module")
def clinic_fit():
    return posterior({"visits": "count"}).fit(*clinic())


@pytest.fixture(scope="module")
def twins_fit():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 40))).add_prefix("$m")
    X["$m1"] = X["$m0"] + 0.045 * rng.normal(size=300)
    return posterior().fit(X, 0.4 * X["$m0"] + 0.5 * X["$m7"] + rng.normal(size=300))


def test_every_type_of_outcome_finds_its_effects(clinic_fit):
    table = clinic_fit.effects_table()
    sure = table[table.inclusion_probability > 0.95]
    assert {(row.outcome, row.covariate[:4]) for row in sure.itertuples()} == {
        *(("pressure", "age"), ("pressure", "site"), ("sick", "dose"), ("sick", "smok")),
        *(("stage", "dose"), ("visits", "dose")),
    }
    assert table.lower.iloc[0] < 0.8 < table.upper.iloc[0]
    assert clinic_fit.edge_probability_[0, 2] > 0.9


def test_twins_share_a_set_and_its_probability(twins_fit):
    sets = twins_fit.credible_sets()
    assert [sorted(members) for members in sets.covariates] == [["$m7"], ["$m0", "$m1"]]
    shares = twins_fit.inclusion_probability_[:2]
    assert shares.min() > 0.25
    assert shares.sum() == pytest.approx(sets.probability[1], abs=0.15)


def test_the_plot_names_the_sets_as_plain_text(twins_fit):
    ax = plot_inclusion(twins_fit)
    texts = ax.get_legend().get_texts()
    assert texts[0].get_text() == "$m7 (1.00)"
    assert [text.get_parse_math() for text in texts] == [False, False]
    with pytest.raises(ValueError, match="outcome must be"):
        plot_inclusion(twins_fit, "nothing")


def test_intervals_and_predictions_of_unpenalised_effects_are_those_of_least_squares():
    rng = np.random.default_rng(1)
    X = rng.normal(5, 3, size=(60, 2))
    y = 100 + X @ [2, 0] + 4 * rng.normal(size=60)
    model = posterior(unpenalized=[0, 1], num_draws=400).fit(X, y)
    design = np.c_[X, np.ones(60)]
    coef, squares = np.linalg.lstsq(design, y)[:2]
    error = np.sqrt(squares / 57 * np.linalg.inv(design.T @ design).diagonal())[:2]
    for found, sign in zip(model.credible_interval(0.9), (-1, 1), strict=True):
        assert (found - coef[:2]) / error == pytest.approx(sign * stats.t(57).isf(0.05), abs=0.15)
    assert model.predict(X) == pytest.approx(design @ coef, abs=0.2)
    assert model.selected(fdr=0).all()
    assert model.credible_sets().empty


def test_a_probability_far_from_the_data_averages_over_the_doubt():
    rng = np.random.default_rng(2)
    X = rng.normal(size=(80, 1))
    model = posterior(unpenalized=[0]).fit(X, 0.2 * X[:, 0] + rng.normal(size=80) > 0)
    draws = model.to_arviz().posterior
    latent = 10 * draws["coef"].to_numpy()[..., 0] + draws["intercept"].to_numpy()
    wanted = stats.norm.cdf(latent).mean()
    assert model.predict([[10.0]])[0] == pytest.approx(wanted, abs=0.03)
    assert abs(stats.norm.cdf(latent.mean()) - wanted) > 0.04


def test_a_covariate_that_acts_on_every_outcome_is_included():
    rng = np.random.default_rng(3)
    X = rng.normal(size=(200, 60))
    model = posterior().fit(X, 0.6 * X[:, :1] + rng.normal(size=(200, 8)))
    assert model.inclusion_probability_[:, 0].min() > 0.95
    assert model.inclusion_probability_[:, 1:].max() < 0.6


@pytest.mark.filterwarnings("ignore:the chains disagree")
def test_noise_in_wide_sparse_covariates_selects_nothing_but_the_one_effect():
    rng = np.random.default_rng(4)
    X = sparse.random_array((100, 2100), density=0.1, rng=rng).tocsr()
    Y = rng.normal(size=(100, 2))
    Y[:, 0] += 6 * X[:, [3]].toarray()[:, 0]
    Y[:10, 1] = np.nan
    assert np.argwhere(posterior(num_draws=60).fit(X, Y).selected()).tolist() == [[0, 3]]


def test_groups_take_up_what_a_covariate_of_the_groups_would():
    rng, clinics = np.random.default_rng(5), np.arange(400) % 20
    X = pd.DataFrame(rng.normal(size=(20, 8))[clinics]).add_prefix("x").assign(clinic=clinics)
    Y = rng.normal(size=(20, 2))[clinics] + rng.normal(size=(400, 2))
    Y[:, 0] += 2 * X.x0
    model = posterior(random_effects=[Groups("clinic")]).fit(X, Y)
    assert np.argwhere(model.inclusion_probability_ > 0.8).tolist() == [[0, 0]]
    variance = model.to_arviz().posterior["variance_clinic"].mean(("chain", "draw")).to_numpy()
    assert variance == pytest.approx(model.variance_table(False)["clinic"].to_numpy(), rel=0.05)


def test_without_covariates_it_finds_the_edges():
    covariance = [[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]]
    model = posterior().fit(
        None, np.random.default_rng(6).multivariate_normal([0] * 3, covariance, 300)
    )
    assert np.argwhere(model.selected_edges()).tolist() == [[0, 1], [1, 0]]
    assert model.selected().shape == (3, 0)
    assert model.credible_sets().empty


def test_a_saved_posterior_reads_the_same(clinic_fit, tmp_path):
    clinic_fit.save(tmp_path / "fit")
    loaded, X = MixedMSSL.load(tmp_path / "fit"), clinic()[0]
    pd.testing.assert_frame_equal(loaded.credible_sets(0.8), clinic_fit.credible_sets(0.8))
    pd.testing.assert_frame_equal(loaded.effects_table(True), clinic_fit.effects_table(True))
    np.testing.assert_array_equal(loaded.predict(X), clinic_fit.predict(X))
    assert loaded.summary() == clinic_fit.summary()


def test_what_does_not_apply_is_refused_by_name(frames, clinic_fit):
    with pytest.raises(ValueError, match="lambda0 must stay 'auto'"):
        posterior(lambda0=30).fit(*frames)
    with pytest.raises(ValueError, match="selection='posterior'"):
        quick().fit(*frames).credible_sets()
    with pytest.raises(ValueError, match="fdr"):
        clinic_fit.selected(fdr=10)
    with pytest.raises(ValueError, match="level"):
        clinic_fit.credible_sets(95)


def test_the_summarys_diagnostics_are_arvizs(clinic_fit):
    data, names = clinic_fit.to_arviz(), ["linear_predictor", "residual_dependence"]
    with np.errstate(invalid="ignore"):  # a variance that is 1 has no R-hat
        r_hat, effective = (f(data, var_names=names) for f in (arviz.rhat, arviz.ess))
    status = re.search(r"R-hat at most (\S+), at least (\d+) effective", clinic_fit.summary())
    assert float(status[1]) == pytest.approx(max(float(r_hat[x].max()) for x in names), abs=1e-3)
    assert int(status[2]) == pytest.approx(min(float(effective[x].min()) for x in names), abs=1)
    assert (np.diff(data.posterior["cut_points_stage"]) > 0).all()


def test_every_correlation_is_judged(clinic_fit):
    draws = clinic_fit.to_arviz().posterior
    covariance = np.linalg.inv(draws["precision"].to_numpy()[0, 0])
    scale, judged = np.sqrt(covariance.diagonal()), draws["residual_dependence"].to_numpy()[0, 0]
    pairs = (covariance / np.outer(scale, scale))[np.triu_indices(len(scale), 1)]
    assert np.abs(pairs[:, None] - judged[:, 3:].ravel()).min(1).max() < 1e-5


def test_selection_takes_the_most_that_the_rate_allows():
    probability = torch.tensor([[0.7, 1.0, 0.0], [0.95, 0.3, 0.85]])
    assert select(probability, 0.1).tolist() == [[False, True, False], [True, False, True]]
    assert select(probability, 0.9).sum() == 5
    assert not select(probability / 2, 0.1).any()


def test_a_set_holds_only_covariates_that_stand_in_for_each_other():
    def sets(included, correlation):
        support = Support(included[:, None].nonzero(), 10, torch.arange(3), correlation)
        return credible_sets(support, included.double().mean(0, True), 0.85)

    included, close = torch.eye(3).bool()[[0] * 6 + [1] * 3 + [2]], torch.full((3, 3), -0.9)
    assert sets(included, close) == [(0, (0, 1), pytest.approx(0.9))]
    assert sets(included, torch.eye(3)) == []
    assert sets(included[:, :1].repeat(1, 3), close) == []


@pytest.mark.filterwarnings("ignore:the chains disagree")
def test_a_long_run_without_covariates_has_a_summary():
    Y = np.random.default_rng(0).normal(size=(30, 2))
    model = posterior(num_draws=250, diagonal=True).fit(None, Y)
    assert "0 covariates" in model.summary()
    assert model.credible_interval()[0].shape == (2, 0)
