"""A community, factors and compositions under ``selection="posterior"``."""

import numpy as np
import pytest

from benchmarks.community import best_guess, survey
from benchmarks.hidden_designs import compositional, found_and_false, hidden_factors
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.random_effects import Community, Factors, Groups, Spatial

pytestmark = pytest.mark.filterwarnings("ignore:the chains disagree")


def posterior(*args, num_draws=90, **options):
    settings = {"selection": "posterior", "random_state": 0, "progress": False}
    return MixedMSSL(*args, num_draws=num_draws, **settings, **options)


def test_traits_and_relatives_predict_species_without_records(tmp_path):
    data = survey(0, 0.9, num_species=50, num_sites=120)
    data.Y.iloc[:, :8] = np.nan
    terms = [Community(data.traits, data.phylogeny)]
    model = posterior(random_effects=terms, diagonal=True).fit(data.X, data.Y)
    found, best = (
        np.corrcoef(x.ravel(), data.slopes[:8].ravel())[0, 1]
        for x in (model.coef_[:8], best_guess(data, 0.9, 8))
    )
    assert found > best - 0.1
    assert model.phylogenetic_signal_ == pytest.approx(0.9, abs=0.2)
    table, truth = model.trait_effects_table(), data.effects.ravel()
    assert ((table.lower <= truth) & (truth <= table.upper)).sum() >= 5
    assert table.lower.iloc[0] > 0
    assert model.to_arviz().posterior["phylogenetic_signal"].shape == (4, 90)

    model.save(tmp_path / "fit.npz")
    loaded = MixedMSSL.load(tmp_path / "fit.npz")
    assert loaded.predict(data.X) == pytest.approx(model.predict(data.X))
    assert loaded.trait_effects_table().equals(table)


def test_a_shared_mean_is_learned_unasked(tmp_path):
    rng = np.random.default_rng(0)
    X, slopes = rng.normal(size=(100, 6)), rng.normal(0, 0.35, 6) + rng.normal(0, 0.05, (8, 6))
    Y = X @ slopes.T + rng.normal(size=(100, 8))
    model = posterior(diagonal=True, num_draws=60).fit(X, Y)
    separate = np.linalg.lstsq(np.c_[X, np.ones(100)], Y, rcond=None)[0][:6].T
    assert np.linalg.norm(model.coef_ - slopes) < 0.75 * np.linalg.norm(separate - slopes)
    model.save(tmp_path / "fit.npz")
    assert MixedMSSL.load(tmp_path / "fit.npz").predict(X) == pytest.approx(model.predict(X))


@pytest.mark.parametrize("term", [Factors(1), Groups("plot"), Spatial(["east", "north"])], ids=repr)
def test_a_community_stands_beside_other_terms(term):
    """The term must take up a gradient that all outcomes follow, each in its own way."""
    data, rng = survey(1, 0.0, num_species=12, num_sites=120), np.random.default_rng(0)
    plot = np.arange(120) // 10
    gradient = np.sin(plot / 2)[:, None] * rng.normal(0, 2, 12)
    Y = data.X.to_numpy() @ data.slopes.T + gradient + rng.normal(size=(120, 12))
    Y = data.Y.assign(**dict(zip(data.Y, np.c_[Y[:, :9], Y[:, 9:] > 0].T, strict=True)))
    columns = {Groups: {"plot": plot}, Spatial: {"east": plot, "north": rng.random(120)}}
    X = data.X.assign(**columns.get(type(term), {}))
    model = posterior(random_effects=[Community(data.traits), term], num_draws=60).fit(X, Y)
    separate = np.linalg.lstsq(np.c_[data.X, np.ones(120)], Y, rcond=None)[0][:3].T
    ours, theirs = (np.abs(x - data.slopes)[:9].mean() for x in (model.coef_, separate))
    assert ours < theirs
    assert np.diag(model.precision_)[:9] == pytest.approx(1, abs=0.5)
    assert model.selected_edges(0.1).sum() == 0


def test_a_network_is_found_behind_factors():
    data, pairs = hidden_factors(0, rank=1, n=400, q=12, pairs=3), np.triu_indices(12, 1)
    model = posterior(random_effects=[Factors()], num_draws=150).fit(data.X, data.Y)
    found, false = found_and_false(model.selected_edges(0.1)[pairs], data.precision[pairs])
    assert model.factor_loadings_.shape == (12, 1)
    assert found >= 2
    assert false <= 1


def test_factor_scores_stand_beside_drawn_cut_points():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(150, 1))
    Y = np.digitize(factor + rng.normal(size=(150, 6)), [-1, 0, 1])
    model = posterior("ordinal", random_effects=[Factors(1)], num_draws=24).fit(None, Y)
    assert abs(np.corrcoef(model.factor_scores_.iloc[:, 0], factor[:, 0])[0, 1]) > 0.85


def test_a_composition_gives_the_effects_on_absolute_abundances():
    data = compositional(0)
    model = posterior("count", compositional=True, num_draws=60).fit(data.X, data.Y)
    assert found_and_false(model.inclusion_probability_ > 0.5, data.coef) == (4, 0)
    assert model.predict(data.X).sum(1) == pytest.approx(1)
