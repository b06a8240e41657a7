"""With automatic penalties no label of a category is special."""

import numpy as np
import pandas as pd
import pytest

from tests.estimator.conftest import quick
from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.plots import plot_effects, plot_inclusion

pytestmark = pytest.mark.filterwarnings("ignore::torch_mixed_mssl.ConvergenceWarning")
OTHERS = [f"m{k:02}" for k in range(14)]


def habitats(name):
    """Of 15 habitats, the one with this name lies 2 standard deviations higher."""
    rng, code = np.random.default_rng(0), np.arange(300) % 15
    X = pd.DataFrame({"x": rng.normal(size=300), "habitat": np.insert(OTHERS, 4, "")[code]})
    X["habitat"] = X.habitat.replace("", name)
    return X, (X.x + 2 * (code == 4) + rng.normal(size=300)).rename("y")


@pytest.fixture(scope="module", params=["sparse", "predictive", "posterior"])
def fits(request):
    options = {"selection": request.param, "random_state": 0}
    options |= {"num_draws": 100} if request.param == "posterior" else {}
    return {name: MixedMSSL(**options).fit(*habitats(name)) for name in ("alder", "willow")}


def test_renaming_a_label_changes_no_prediction(fits):
    first, last = (model.predict(habitats(name)[0]) for name, model in fits.items())
    np.testing.assert_allclose(first, last, atol=1e-10)
    X, y = habitats("alder")
    is_alder = X.habitat == "alder"
    observed = (y - X.x)[is_alder].mean() - (y - X.x)[~is_alder].mean()
    found = (first - X.x)[is_alder].mean() - (first - X.x)[~is_alder].mean()
    assert found == pytest.approx(observed, abs=0.25)


@pytest.mark.parametrize("name", ["alder", "willow"])
def test_the_tables_name_the_label_and_coef_stays_a_contrast(fits, name, tmp_path):
    fits[name].save(tmp_path / "model")
    model, (X, _) = MixedMSSL.load(tmp_path / "model"), habitats(name)
    table = model.effects_table().set_index("covariate").coefficient
    assert table.drop("x").abs().idxmax() == f"habitat[{name}]"
    assert model.marginal_effects(X).marginal_effect.to_numpy() == pytest.approx(table.to_numpy())
    assert f"habitat[{name}]" in model.summary()
    assert f"habitat[{name}]" in [x.get_text() for x in plot_effects(model).get_yticklabels()]

    design = pd.get_dummies(X, drop_first=True, prefix_sep="[", dtype=float)
    assert model.covariate_names_ == ["x", *(f"{column}]" for column in design.columns[1:])]
    np.testing.assert_allclose(model.intercept_ + design @ model.coef_, model.predict(X))
    np.testing.assert_allclose(model.covariate_scale_, design.std(ddof=0))


def test_what_is_shaped_as_coef_speaks_of_the_contrasts(fits):
    model, (X, y) = fits["alder"], habitats("alder")
    if model.selection == "posterior":
        lower, upper = model.credible_interval()
        assert model.selected().all()
        assert (model.inclusion_probability_ > 0.95).all()
        assert ("habitat[alder]",) in model.credible_sets().covariates.tolist()
        assert len(plot_inclusion(model).get_xticklabels()) == 16
    else:
        draws = model.bootstrap(X, y, num_draws=30)
        lower, upper = draws.interval()
        assert draws.effects_table().covariate.tolist() == model.covariate_names_
        np.testing.assert_allclose(
            model.path_.coef[model.path_.selected[0], 0], model.coef_, atol=0.2
        )
        np.testing.assert_array_equal(model.sure_screening(0), model.coef_)
    assert ((lower < model.coef_) & (model.coef_ < upper)).all()
    assert (upper[1:] < 0).all()


def test_the_summarys_intercept_goes_with_its_effects():
    first, last = (MixedMSSL(random_state=0).fit(*habitats(x)).summary() for x in ("alder", "tarn"))
    assert first.split("\n\n")[1] == last.split("\n\n")[1]
    assert "labels that are not listed" in first


def test_the_order_of_a_categorical_changes_no_prediction():
    X, y = habitats("alder")
    reordered = X.assign(habitat=pd.Categorical(X.habitat, [*OTHERS[::-1], "alder"]))
    first, second = (MixedMSSL(random_state=0).fit(x, y).predict(X) for x in (X, reordered))
    np.testing.assert_allclose(first, second, atol=1e-10)


@pytest.mark.parametrize("model", [quick(), MixedMSSL(unpenalized=["habitat"], random_state=0)])
def test_given_penalties_and_exempt_categories_keep_their_reference(model):
    X, y = habitats("alder")
    design = pd.get_dummies(X, drop_first=True, dtype=float)
    coef = model.fit(X, y).coef_
    model.set_params(unpenalized=model.unpenalized and list(design.columns[1:]))
    np.testing.assert_allclose(coef, model.fit(design, y).coef_)
