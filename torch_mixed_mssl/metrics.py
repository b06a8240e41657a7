"""How well an estimate recovers which entries are not zero, and how well it predicts."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import MetadataRequest

__all__ = ["SupportMetrics", "edge_metrics", "mixed_score", "support_metrics"]


class SupportMetrics(NamedTuple):
    """Rates are NaN where they would be 0 / 0. The Matthews correlation is then 0, as is usual."""

    sensitivity: float
    specificity: float
    precision: float
    accuracy: float
    mcc: float


def support_metrics(truth: ArrayLike, estimate: ArrayLike) -> SupportMetrics:
    """Compare the non-zero entries of two arrays of one shape."""
    real, found = np.asarray(truth) != 0, np.asarray(estimate) != 0
    if real.shape != found.shape:
        raise ValueError(f"truth has shape {real.shape}, but estimate has shape {found.shape}")
    hits, misses = int((real & found).sum()), int((real & ~found).sum())
    false_alarms, rejections = int((~real & found).sum()), int((~real & ~found).sum())
    margins = (hits + misses, rejections + false_alarms, hits + false_alarms, rejections + misses)
    spread = math.sqrt(math.prod(margins))
    return SupportMetrics(
        sensitivity=_rate(hits, margins[0]),
        specificity=_rate(rejections, margins[1]),
        precision=_rate(hits, margins[2]),
        accuracy=_rate(hits + rejections, real.size),
        mcc=(hits * rejections - false_alarms * misses) / spread if spread else 0.0,
    )


def edge_metrics(truth: ArrayLike, estimate: ArrayLike) -> SupportMetrics:
    """Compare the graphs of two ``(q, q)`` precision matrices, counting each pair once."""
    real, found = np.asarray(truth), np.asarray(estimate)
    if real.ndim != 2 or real.shape != real.T.shape or real.shape != found.shape:
        raise ValueError(f"expected two square matrices alike, got {real.shape} and {found.shape}")
    pairs = np.triu_indices(len(real), 1)
    return support_metrics(real[pairs], found[pairs])


def _rate(count: int, total: int) -> float:
    return count / total if total else math.nan


class _MixedScorer:
    """The mean over outcomes of the AUC of a binary one, and the R² of any other.

    Pass it as ``scoring=``, for a ``MixedMSSL`` or a pipeline that ends in one. An outcome that
    does not vary in the rows scored is left out.
    """

    def __call__(self, estimator: Any, X: Any, y: Any, **by_row: Any) -> float:
        estimator = getattr(estimator, "best_estimator_", estimator)
        while isinstance(estimator, Pipeline):
            X, estimator = estimator[:-1].transform(X) if len(estimator) > 1 else X, estimator[-1]
        table = estimator.score_table(X, y, **by_row).reindex(columns=["auc", "r2"])
        return float(np.nanmean(table.to_numpy(dtype=float)))

    def get_metadata_routing(self) -> MetadataRequest:
        request = MetadataRequest(owner="mixed_score")
        for name in ("sample_weight", "offset", "limits"):
            request.score.add_request(param=name, alias=True)
        return request

    def __repr__(self) -> str:
        return "mixed_score"


mixed_score = _MixedScorer()
