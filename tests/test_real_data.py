"""Fits of the public data sets, which are skipped where those are absent."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from benchmarks import applications, datasets
from tests.helpers import shared
from torch_mixed_mssl import MCECM, MixedMSSL, MixedOutcomeModel

LOADERS = {
    "ckd": datasets.ckd,
    "crc": lambda folder: datasets.crc(folder, complete=False),
    "birds": datasets.birds,
}


@pytest.mark.parametrize("name", LOADERS)
def test_the_fit_converges_and_float32_agrees(name, device):
    X, Y = LOADERS[name](shared("data").parent)
    kinds = ["binary" if Y[column].nunique() == 2 else "continuous" for column in Y]
    Y = np.where(np.array(kinds) == "binary", Y, stats.zscore(Y.to_numpy(), nan_policy="omit"))
    model = MixedOutcomeModel(kinds, lambda0=40, lambda1=1, xi0=25, xi1=1)
    double, single = (
        MCECM(model, seed=0).fit(
            *(torch.tensor(x, dtype=dtype, device=device) for x in (stats.zscore(X.to_numpy()), Y))
        )
        for dtype in (torch.float64, torch.float32)
    )
    assert double.converged
    assert double.values["B"].any()
    for site in ("B", "Omega"):
        assert torch.equal(single.values[site] != 0, double.values[site] != 0)
        torch.testing.assert_close(
            single.values[site].double(), double.values[site], atol=0.01, rtol=0.01
        )


def test_the_vegetation_which_is_rare_and_shares_a_factor_converges():
    (X, Y), (X_test, _) = datasets.norberg(shared("data").parent, "vegetation")
    fit = MixedMSSL(random_state=0).fit(X, Y)
    assert fit.converged_
    assert np.isfinite(fit.predict(X_test)).all()
    assert np.linalg.eigvalsh(fit.precision_)[0] > 0


def test_ckd_fits_as_read_with_one_option():
    X = pd.read_csv(shared("data") / "ckd.csv")
    Y = pd.concat([X.pop("Class"), X.pop("Specific Gravity")], axis=1)
    with pytest.raises(ValueError, match=r"'Age', 'Blood Pressure'.*impute=True"):
        MixedMSSL().fit(X, Y)
    fit = MixedMSSL(impute=True, random_state=0).fit(X, Y)
    assert (fit.predict_labels(X)["Class"] == Y["Class"]).mean() > 0.95


def test_birds_that_were_never_seen_get_a_warning_and_a_finite_fit():
    X, Y = datasets.birds(shared("data").parent, num_species=158)
    Y = Y.iloc[:, [*range(5), *range(-13, 0)]]
    with pytest.warns(UserWarning, match=f"{Y.columns[-1]}' are constant"):
        fit = MixedMSSL(random_state=0).fit(X, Y)
    assert not fit.coef_[5:].any()
    assert fit.predict(X)[:, 5:].max() < 0.01


def test_a_study_effect_fits_crc():
    X, Y = datasets.crc(shared("data").parent, complete=False)
    Y["bmi"] = stats.zscore(Y.bmi, nan_policy="omit")
    data = map(torch.tensor, (stats.zscore(X.to_numpy()), Y.to_numpy(), pd.factorize(X.index)[0]))
    fit = MCECM(applications.with_study_effects, seed=0).fit(*data)
    assert fit.converged
    assert 0 < fit.values["B"].count_nonzero() < 60
    assert fit.values["effect"][:, 2].std() > 0.1


def test_edges_do_not_cost_the_cell_cycle_its_predictions():
    X, Y, X_test, Y_test = next(datasets.folds(*datasets.cell_cycle(shared("data").parent)))
    for selection in ("predictive", "sparse"):
        together, apart = (
            MixedMSSL(selection=selection, diagonal=flag, random_state=0).fit(X, Y)
            for flag in (False, True)
        )
        assert together.score(X_test, Y_test) > apart.score(X_test, Y_test) - 0.005
        gain = together.log_likelihood(X_test, Y_test) - apart.log_likelihood(X_test, Y_test)
        assert gain.mean() > 3
