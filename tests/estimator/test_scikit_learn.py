import pickle

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from tests.estimator.conftest import quick
from tests.helpers import small_data
from torch_mixed_mssl import MixedMSSL


@pytest.mark.filterwarnings("ignore:(outcomes|covariates|duplicated|the selected)")
@parametrize_with_checks([MixedMSSL()])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_pipelines_and_searches():
    data = small_data()
    data.Y[::7, 0] = np.nan
    pipeline = make_pipeline(StandardScaler(), quick())
    assert cross_val_score(pipeline, data.X, data.Y, cv=2).min() > 0.1
    search = GridSearchCV(
        pipeline, {"mixedmssl__lambda1": [1, 250], "mixedmssl__lambda0": [300]}, cv=2
    )
    assert search.fit(data.X, data.Y).best_params_["mixedmssl__lambda1"] == 1


def test_names_clones_and_pickles(fitted, frames):
    assert list(fitted.feature_names_in_) == list(frames[0])
    assert clone(fitted).get_params() == fitted.get_params()
    copy = pickle.loads(pickle.dumps(fitted))
    np.testing.assert_array_equal(copy.predict(frames[0]), fitted.predict(frames[0]))
