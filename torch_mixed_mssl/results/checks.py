"""How well a fit describes some rows: residuals, and scores that suit each outcome's type."""

import numpy as np
import pandas as pd
import torch
from sklearn.metrics import roc_auc_score
from torch import Tensor

from ..ops.numerics import own_stream
from ..tables import Rows, type_name
from .prediction import Chunk, Predictor


def quantile_residuals(predictor: Predictor, rows: Rows, seed: int) -> np.ndarray:
    """``(n, q)``: the normal score of a uniform draw between ``P(Y < y)`` and ``P(Y <= y)``."""
    generator = np.random.default_rng(own_stream(seed))

    def residuals(chunk: Chunk) -> Tensor:
        Y = predictor.outcomes(chunk.rows)
        parts = zip(chunk.marginals, Y.mT, Y.new_tensor(generator.random(Y.shape)).mT, strict=True)
        return torch.stack([outcome.residuals(*rest) for outcome, *rest in parts], 1)

    return predictor.gather(residuals, rows)


def score_table(predictor: Predictor, rows: Rows) -> pd.DataFrame:
    """A row for each outcome, over the rows in which it was observed."""
    record, log_likelihood = predictor.record, predictor.marginal_log_likelihood(rows)
    assert rows.y is not None
    schema, unseen = record.outcomes, predictor.for_scoring(rows)
    codes, values = (schema.encode(rows.y, codes=flag).numpy() for flag in (True, False))
    chances = predictor.probabilities(unseen)
    table = []
    for k, (link, labels) in enumerate(zip(record.links, schema.labels, strict=True)):
        seen = np.isfinite(codes[:, k]) & (rows.weights > 0)
        y, weights = values[seen, k], rows.weights[seen]
        scores = {"type": type_name(link), "observed": seen.sum()}
        if (levels := schema.level_values(k)) is None:
            levels = np.ones(1) if labels is None else np.arange(len(labels))
        means = chances[k][seen] @ levels
        if seen.any():
            error = np.average((y - means) ** 2, weights=weights)
            spread = np.average((y - np.average(y, weights=weights)) ** 2, weights=weights)
            scores["log_likelihood"] = np.average(log_likelihood[seen, k], weights=weights)
            if labels is not None:
                hits = chances[k][seen].argmax(1) == codes[seen, k]
                scores["accuracy"] = np.average(hits, weights=weights)
            if labels is None or len(labels) > 2:
                scores |= {"rmse": error**0.5, "r2": 1 - error / spread if np.ptp(y) else np.nan}
            else:
                auc = roc_auc_score(y, means, sample_weight=weights) if np.ptp(y) else np.nan
                scores |= {"brier": error, "auc": auc}
        table.append(scores)
    frame = pd.DataFrame(table, index=pd.Index(schema.names, name="outcome"))
    order = ["type", "observed", "r2", "rmse", "auc", "brier", "accuracy", "log_likelihood"]
    return frame[[column for column in order if column in frame]]
