import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

from tests.devices.test_work import Recorder
from tests.estimator.conftest import quick
from torch_mixed_mssl import MixedMSSL


def words(n, p, filled, seed=0):
    rng = np.random.default_rng(seed)
    X = sparse.random_array((n, p), density=filled, format="lil", random_state=rng)
    X[:, :2] = rng.random((n, 2)) < 0.3
    X = X.tocsr()
    latent = 2 * X[:, :2].toarray() + rng.standard_normal((n, 2))
    return X, np.c_[latent[:, 0], latent[:, 1] > 0.5]


FORMS = {
    "scipy": sparse.csc_matrix,
    "torch": lambda X: torch.tensor(X.toarray()).to_sparse(),
    "pandas": lambda X: pd.DataFrame(X.toarray()).astype(pd.SparseDtype(float, 0)),
}


@pytest.mark.parametrize(
    ("form", "selection", "seed"),
    [*((form, "sparse", 0) for form in FORMS), *(("scipy", "predictive", i) for i in range(3))],
)
@pytest.mark.filterwarnings("ignore:covariates|duplicated")
def test_sparse_covariates_give_the_dense_result(form, selection, seed):
    X, Y = words(150, 300, 0.02, seed)
    given, dense, weights = FORMS[form](X), X.toarray(), np.arange(150) % 3
    fit, expected = (
        MixedMSSL(selection=selection, random_state=0).fit(x, Y, weights) for x in (given, dense)
    )
    assert fit.coef_[0, 0] > 1
    np.testing.assert_array_equal(fit.covariate_scale_ == 0, expected.covariate_scale_ == 0)
    np.testing.assert_allclose(fit.coef_, expected.coef_, atol=1e-5)
    np.testing.assert_allclose(fit.predict(given), expected.predict(dense), atol=1e-5)
    effects = [
        model.marginal_effects(x).marginal_effect for model, x in ((fit, given), (expected, dense))
    ]
    np.testing.assert_allclose(*effects, atol=1e-5)


@pytest.mark.filterwarnings("ignore:covariates|duplicated")
def test_no_dense_tensor_comes_near_the_size_of_the_matrix():
    X, Y = words(4200, 4200, 0.001)
    with Recorder() as recorder:
        fit = MixedMSSL(cv=2, random_state=0).fit(X, Y)
        fit.predict(X)
    assert recorder.largest < 4200**2 / 4
    assert np.argwhere(fit.coef_).tolist() == [[0, 0], [1, 1]]


def test_gaps_and_infinities_in_sparse_covariates_are_named():
    X, Y = words(100, 5, 0.3)
    X.data[X.indices == 3] = np.nan
    with pytest.raises(ValueError, match=r"missing values .* 'x3'"):
        MixedMSSL().fit(X, Y)
    with pytest.warns(UserWarning, match="'x3' are constant"):
        MixedMSSL(impute=True).fit(X, Y)
    X.data[X.indices == 4] = np.inf
    with pytest.raises(ValueError, match=r"infinite values .* 'x4'"):
        MixedMSSL().fit(X, Y)


@pytest.mark.parametrize("impute", [False, True])
def test_zeros_that_pandas_turned_into_nan_are_not_imputed(impute):
    rng = np.random.default_rng(0)
    values = (rng.random((100, 3)) < 0.3) * 1.0
    y = 3 * values[:, 0] + rng.normal(size=100)
    X = pd.DataFrame(np.where(values, 1, np.nan)).astype(pd.SparseDtype(float, np.nan))
    with pytest.raises(ValueError, match=r"NaN wherever nothing is stored.*X.fillna\(0\)"):
        quick(impute=impute).fit(X, y)
    np.testing.assert_allclose(quick().fit(X.fillna(0), y).coef_, quick().fit(values, y).coef_)
    with pytest.warns(UserWarning, match="of y are NaN wherever nothing is stored"):
        quick().fit(
            values[:, :1],
            pd.DataFrame(np.where(values, y[:, None], np.nan)[:, 1:]).astype(X.dtypes[0]),
        )
