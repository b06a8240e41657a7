"""``Community`` in the estimator."""

import pickle

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, special
from sklearn.base import clone

from benchmarks import datasets
from benchmarks.common import mean_auc
from benchmarks.community import best_guess, survey
from tests.helpers import shared
from torch_mixed_mssl import MixedMSSL, plots
from torch_mixed_mssl.links import Censored, Count, Ordinal
from torch_mixed_mssl.random_effects import Community, Factors, Groups, Spatial


def fit(X, Y, *terms, traits=None, phylogeny=None, **options):
    terms = [Community(traits, phylogeny), *terms]
    return MixedMSSL(**{"random_effects": terms, "random_state": 0} | options).fit(X, Y)


def latent(n=150, q=20, p=3, seed=0):
    generator = np.random.default_rng(seed)
    X, slopes = generator.normal(size=(n, p)), 0.4 + 0.2 * generator.normal(size=(q, p))
    Z = generator.normal(-0.5, 0.5, q) + X @ slopes.T + generator.normal(size=(n, q))
    return pd.DataFrame(X).add_prefix("x"), Z, slopes


def error(found, truth):
    return np.sqrt(np.mean((found - truth) ** 2))


@pytest.fixture(scope="module")
def data():
    return survey(0, 0.6, num_species=60)


@pytest.fixture(scope="module")
def model(data):
    Y = data.Y.copy()
    Y.iloc[:, :8] = np.nan
    return fit(data.X, Y, traits=data.traits, phylogeny=data.phylogeny)


def test_traits_and_the_signal_are_recovered(data, model):
    table = model.trait_effects_table(0.99)
    assert list(table) == ["trait", "covariate", "effect", "lower", "upper"]
    assert table.covariate.tolist() == list(data.X) * 2
    assert ((table.lower < data.effects.ravel()) & (data.effects.ravel() < table.upper)).all()
    assert table.lower[0] > 0
    assert len(model.trait_effects_table(include_intercept=True)) == 8
    assert model.phylogenetic_signal_ == pytest.approx(0.6, abs=0.2)
    assert "phylogenetic signal" in model.summary()


def test_without_a_signal_none_is_found():
    data = survey(1, 0.0, num_species=60)
    assert (
        fit(data.X, data.Y, traits=data.traits, phylogeny=data.phylogeny).phylogenetic_signal_ < 0.1
    )


def test_species_without_records_are_predicted_with_their_uncertainty(data, model):
    assert error(model.coef_[:8], best_guess(data, 0.6, 8)) < 0.15
    assert model.outcome_types_[:8] == ["binary"] * 8
    far = 5 * data.X[:1]
    mean = model.intercept_ + model.coef_ @ far.iloc[0]
    widening = mean / special.ndtri(model.predict(far)[0])
    is_moderate = np.abs(mean) < 4
    assert widening[:8].min() > widening[8:][is_moderate[8:]].mean() > 1
    draws = model.sample(far, 4000, random_state=0)
    np.testing.assert_allclose(draws.mean(0), model.predict(far), atol=0.035)


@pytest.mark.parametrize("selection", ["sparse", "predictive"])
@pytest.mark.parametrize(
    ("kind", "observe"),
    [
        ("continuous", lambda z: z),
        ("binary", lambda z: z > 0),
        (Ordinal(3), lambda z: np.digitize(z, [0, 1])),
        ("count", lambda z: np.floor(np.exp(z))),
        (Count("log"), lambda z: np.floor(np.exp(z))),
        (Censored(0), lambda z: z.clip(0)),
    ],
    ids=lambda x: "" if callable(x) else str(x),
)
def test_every_link_gains_on_fitting_apart(kind, observe, selection):
    X, Z, slopes = latent(n=100)
    options = {"outcome_types": kind, "diagonal": selection == "sparse"}
    apart = MixedMSSL(unpenalized=list(X), lambda0=9, xi0=90, **options).fit(X, observe(Z))
    together = fit(X, observe(Z), selection=selection, **options)
    assert error(together.coef_, slopes) < 0.95 * error(apart.coef_, slopes)
    assert np.abs(np.triu(together.partial_correlation_, 1)).mean() < 0.02


def test_the_sparse_part_holds_what_is_special():
    X, Z, _ = latent()
    Z[:, 3] -= 3 * X.x1
    table = fit(X, Z).effects_table().query("specific != 0")
    assert table[["outcome", "covariate"]].to_numpy().tolist() == [["y3", "x1"]]
    assert table.slab_probability.item() > 0.99


def test_where_nothing_is_shared_the_fit_is_sparse():
    generator = np.random.default_rng(0)
    X, truth = generator.normal(size=(200, 20)), np.eye(8, 20) - np.eye(8, 20, 9)
    found = fit(X, X @ truth.T + generator.normal(size=(200, 8))).coef_
    assert np.abs(found[truth == 0]).max() < 0.03
    assert np.abs(found - truth).max() < 0.25


def test_units_change_nothing(data):
    X, Z, _ = latent(q=12)
    Z[:, 6:], traits = Z[:, 6:] > 0, data.traits[:12].reset_index(drop=True)
    unit = np.where(np.arange(12) < 6, 10.0 ** np.arange(-3, 9), 1)
    first = fit(X, Z, traits=traits)
    second = fit(1e3 * X + 7, Z * unit + 5 * (unit != 1), traits=traits / 10 + 3)
    np.testing.assert_allclose(1e3 * second.coef_ / unit[:, None], first.coef_, atol=1e-4)
    tables = (x.trait_effects_table().iloc[:, 2:] for x in (first, second))
    np.testing.assert_allclose(next(tables), 100 * next(tables), atol=1e-4)


def test_weights_are_copies_and_sparse_covariates_are_dense_ones():
    X, Z, _ = latent(n=60)
    counts, options = 1 + np.arange(60) % 3, {"random_effects": [Community()], "diagonal": True}
    X = X.clip(0).to_numpy()
    weighted = MixedMSSL(**options).fit(sparse.csr_array(X), Z > 0, counts)
    repeated = MixedMSSL(**options).fit(X.repeat(counts, 0), Z.repeat(counts, 0) > 0)
    np.testing.assert_allclose(
        weighted.predict(sparse.csr_array(X)), repeated.predict(X), atol=1e-3
    )


def test_categories_and_unpenalized_covariates(data):
    X = data.X.assign(soil=pd.cut(data.X.soil, 3, labels=list("abc")))
    traits = data.traits.assign(size=pd.qcut(data.traits["size"], 3, labels=["s", "m", "l"]))
    table = fit(X, data.Y, traits=traits, unpenalized=["rain"], diagonal=True).trait_effects_table()
    assert table.trait.unique().tolist() == ["size[m]", "size[l]", "color"]
    assert table.covariate.unique().tolist() == ["heat", "soil[b]", "soil[c]"]
    means = data.traits["size"].groupby(traits["size"], observed=True).mean()
    row = table.set_index(["trait", "covariate"]).loc["size[l]", "heat"]
    assert 0 < row.lower < 0.3 * (means["l"] - means["s"]) < row.upper


@pytest.mark.parametrize(
    "term", [Groups("plot"), Spatial("plot", num_knots=15), Factors(1)], ids=repr
)
def test_with_other_terms(term):
    X, Z, slopes = latent(q=12)
    generator, plot = np.random.default_rng(1), np.arange(150) // 10
    shift = np.outer(np.sin(plot / 2), generator.normal(size=12))
    model = fit(X if isinstance(term, Factors) else X.assign(plot=plot), Z + shift, term)
    assert error(model.coef_, slopes) < 0.1
    assert len(model.edges_table()) == 0
    assert model.variance_table(False).residual.mean() == pytest.approx(1, abs=0.15)


def test_an_unrecorded_species_varies_between_groups_as_the_others_do():
    X, Z, _ = latent(n=300)
    plot = np.arange(300) // 10
    Y = (Z + np.random.default_rng(1).normal(size=(30, 20))[plot] * 1.5 > 1.5) * 1.0
    Y[:, 0], X = np.nan, X.assign(plot=plot)
    model = fit(X, Y, Groups("plot"), diagonal=True)
    unrecorded, *others = model.variance_table(False)["plot"]
    assert unrecorded == pytest.approx(np.exp(np.log(others).mean()), rel=0.02)
    assert model.predict(X)[:, 0].mean() == pytest.approx(np.nanmean(Y), rel=0.2)


def test_an_unrecorded_count_has_the_others_size():
    X, Z, _ = latent()
    Y = np.floor(np.exp(5 + Z / 2))
    Y[:, 0] = np.nan
    found = fit(X, Y, outcome_types=Count("log"), diagonal=True).predict(X)[:, 0]
    assert found.mean() == pytest.approx(np.nanmean(Y), rel=0.1)


def test_the_network_is_that_of_the_residuals():
    X, Z, _ = latent(n=300, q=10)
    noise = np.random.default_rng(1).normal(size=300)
    Z[:, :2] += 1.5 * noise[:, None]
    for Y in (Z, Z > 0):
        edges = fit(X, Y).edges_table()
        assert edges[["outcome_1", "outcome_2"]].to_numpy().tolist() == [["y0", "y1"]]


def test_the_bootstrap_spreads_as_the_posterior_does():
    X, Z, _ = latent(n=40)
    Z[:, 0] = np.nan
    model = fit(X, Z, diagonal=True)
    draws = model.bootstrap(X, Z, num_draws=40)
    record = model._record
    variance = record.community.covariance.diagonal(0, 1, 2)[:, 1:]
    expected = np.sqrt(variance) * record.scaling.z_scale[:, None] / record.scaling.x_scale
    assert (draws.coef.std(0) / expected).mean() == pytest.approx(1.1, abs=0.25)
    assert error(draws.coef.mean(0), model.coef_) < 0.06


def test_saving_pickling_and_cloning(data, tmp_path):
    X, Y = data.X, data.Y.iloc[:, :4]
    traits = data.traits.assign(
        diet=["seed", None, "fruit", "seed"] * 15,
        flies=[True, False] * 30,
        rank=pd.Categorical(["low", "high"] * 30, ["low", "high"], ordered=True),
    )
    (tree := tmp_path / "tree.nwk").write_text("((species_0,species_1),(species_2,species_3));")
    with pytest.warns(UserWarning, match="traits 'diet' have gaps"):
        model = fit(X, Y, traits=traits, phylogeny=tree)
    model.save(tmp_path / "model")
    loaded = MixedMSSL.load(tmp_path / "model")
    with pytest.warns(UserWarning, match="gaps"):
        others = loaded, pickle.loads(pickle.dumps(model)), clone(loaded).fit(X, Y)
    for other in others:
        np.testing.assert_array_equal(other.predict(X), model.predict(X))
        pd.testing.assert_frame_equal(other.trait_effects_table(), model.trait_effects_table())
        assert other.phylogenetic_signal_ == model.phylogenetic_signal_


def test_the_heat_map_draws_names_as_text(data):
    mpl.use("agg")
    traits = data.traits.rename(columns={"color": r"$\no$"})
    ax = plots.plot_traits(fit(data.X, data.Y, traits=traits, diagonal=True))
    ax.figure.canvas.draw()
    assert [label.get_text() for label in ax.get_yticklabels()] == ["size", r"$\no$"]
    assert [0, 0] in ax.collections[0].get_offsets().tolist()


def test_clear_errors(data):
    X, Z, _ = latent(n=30, q=3)
    mixed = np.c_[Z[:, 0], Z[:, 1] > 0, np.full(30, np.nan)]
    for arguments, options, message in [
        ((X, Z[:, 0]), {}, "only one"),
        ((X, Z, Community()), {}, "more than once"),
        ((X, Z), {"df": 4}, "heavy tails"),
        ((X, mixed), {}, "'y2' of y has no observed value.*declare it"),
        (
            (sparse.eye(30, 1449, format="csr"), Z),
            {},
            "at most 500 covariates, but there are 1,449",
        ),
    ]:
        with pytest.raises(ValueError, match=message):
            fit(*arguments, **options)
    with pytest.warns(UserWarning, match="'y2' have no records to learn their cut points"):
        assert np.isfinite(fit(X, mixed, outcome_types={"y2": "count"}).predict(X)).all()
    plain = fit(X, Z)
    assert plain.trait_effects_table().empty
    assert not hasattr(plain, "phylogenetic_signal_")


@pytest.mark.filterwarnings("ignore:the chains disagree")
@pytest.mark.parametrize("options", [{}, {"selection": "posterior", "num_draws": 60}], ids=str)
@pytest.mark.parametrize("kind", ["count", "ordinal"])
def test_an_unrecorded_species_borrows_cut_points(kind, options, tmp_path):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, 2))
    latent = 0.5 * X[:, :1] + 0.1 * rng.normal(size=8) + rng.normal(size=(200, 8))
    Y = np.floor(np.exp(4 + latent)) if kind == "count" else np.digitize(latent, [-2, 1, 1.2, 1.4])
    hidden = np.where(np.arange(8) == 0, np.nan, Y)
    fit(X, hidden, outcome_types=kind, diagonal=True, **options).save(tmp_path / "model.npz")
    model = MixedMSSL.load(tmp_path / "model.npz")
    # On the log scale, since what is unknown of the species raises its expected count.
    simulated = np.log1p(model.sample(X, 200)[..., 0])
    assert simulated.mean() == pytest.approx(np.log1p(Y[:, 1:]).mean(), abs=0.15)
    assert np.corrcoef(model.predict(X)[:, 0], X[:, 0])[0, 1] > 0.8


def test_norbergs_butterflies_beyond_the_training_range():
    (X, Y), (X_test, Y_test) = datasets.norberg(
        shared("data").parent, "butterflies", "extrapolation"
    )
    chances, truth = fit(X, Y, diagonal=True).predict(X_test), Y_test.to_numpy()
    assert mean_auc(truth, chances) > 0.688  # Hmsc's, like the next
    assert -np.log(np.where(truth > 0, chances, 1 - chances)).mean() < 0.455
