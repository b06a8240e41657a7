"""Methods that fit each outcome on its own. Each returns coefficients (q, p) and predictions."""

import warnings
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import StandardScaler

from .common import estimator


def separate_lasso(
    X: np.ndarray, Y: np.ndarray, X_test: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's sepglm: a five-fold cross-validated lasso, logistic for a binary outcome."""
    warnings.filterwarnings("ignore", category=ConvergenceWarning)
    warnings.filterwarnings("ignore", ".*penalty", module="sklearn")
    scaler, folds = StandardScaler().fit(X), KFold(5, shuffle=True, random_state=0)
    X, X_test, coefficients, predictions = scaler.transform(X), scaler.transform(X_test), [], []
    for y, seen in zip(Y.T, np.isfinite(Y.T), strict=True):
        if set(y[seen]) <= {0, 1}:
            strongest = np.abs(X[seen].T @ (y[seen] - y[seen].mean())).max()
            grid = {"C": np.geomspace(1, 15 if X.shape[1] > len(X) else 100, 6) / strongest}
            lasso = LogisticRegression(
                l1_ratio=1, solver="liblinear", tol=1e-2, intercept_scaling=10, random_state=0
            )
            model = GridSearchCV(lasso, grid, scoring="neg_log_loss", cv=folds, error_score=-1e9)
            model = model.fit(X[seen], y[seen]).best_estimator_
            predictions.append(model.predict_proba(X_test)[:, 1])
        else:
            model = LassoCV(alphas=12, eps=0.02, tol=1e-3, cv=folds).fit(X[seen], y[seen])
            predictions.append(model.predict(X_test))
        coefficients.append(model.coef_.ravel() / scaler.scale_)
    return np.array(coefficients), np.array(predictions).T


def separate_spike_and_slab(
    X: np.ndarray, Y: np.ndarray, X_test: np.ndarray, settings: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """The paper's sepSSL: a spike-and-slab fit of each outcome, here under the given settings."""
    fits = [estimator(**settings).fit(X, y) for y in Y.T]
    return np.array([fit.coef_ for fit in fits]), np.array([fit.predict(X_test) for fit in fits]).T
