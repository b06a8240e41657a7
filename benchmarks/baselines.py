"""Methods that fit each outcome on its own."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, special, stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoCV, LogisticRegression
from sklearn.metrics import log_loss, make_scorer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import StandardScaler

from .common import estimator

_LOG_LIKELIHOOD = make_scorer(
    log_loss, greater_is_better=False, response_method="predict_proba", labels=[0, 1]
)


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
            model = GridSearchCV(lasso, grid, scoring=_LOG_LIKELIHOOD, cv=folds)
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


def count_regressions(
    X: np.ndarray, y: np.ndarray, X_test: np.ndarray, y_test: np.ndarray, ridge: float
) -> np.ndarray:
    """Mean held-out log likelihood of a Poisson and a negative-binomial regression."""
    scaler = StandardScaler().fit(X)
    X, X_test = (np.c_[np.ones(len(part)), scaler.transform(part)] for part in (X, X_test))
    penalty = np.r_[0, np.full(X.shape[1] - 1, ridge), 0]

    def model(parameters: np.ndarray, X: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.exp(parameters[-1]), np.exp((X @ parameters[:-1]).clip(-20, 20))

    def loss(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        size, mean = model(parameters, X)
        share = size / (size + mean)
        in_size = (
            special.digamma(y + size)
            - special.digamma(size)
            + np.log(share)
            + (mean - y) / (size + mean)
        )
        gradient = np.r_[X.T @ ((y - mean) * share), size * in_size.sum()]
        value = stats.nbinom.logpmf(y, size, share.clip(max=1 - 1e-15)).sum()
        return penalty @ parameters**2 / 2 - value, penalty * parameters - gradient

    scores = []
    # A negative binomial of size exp(14) is a Poisson, at these counts.
    for log_sizes in ((14, 14), (-5, 10)):
        start = np.r_[np.log(y.mean() + 0.01), np.zeros(X.shape[1] - 1), np.clip(0, *log_sizes)]
        bounds = [(None, None)] * X.shape[1] + [log_sizes]
        size, mean = model(optimize.minimize(loss, start, jac=True, bounds=bounds).x, X_test)
        share = (size / (size + mean)).clip(max=1 - 1e-15)
        scores.append(stats.nbinom.logpmf(y_test, size, share).mean())
    return np.array(scores)
