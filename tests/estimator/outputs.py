"""What a fitted model shows its user, as plain data that can be written down and compared."""

import numpy as np
import pandas as pd

from torch_mixed_mssl.random_effects import Community, Factors

ATTRIBUTES = [
    "coef_", "intercept_", "precision_", "covariance_", "covariate_names_", "covariate_scale_",
    "outcome_types_", "outcome_labels_", "converged_", "n_iter_", "seed_", "spatial_range_",
    "random_effects_", "random_effect_correlation_",
]  # fmt: skip


def outputs(model, X, Y):
    """Attributes, tables, and predictions for these rows."""
    found = {name: getattr(model, name) for name in ATTRIBUTES} | {
        "effects_table": model.effects_table(True),
        "edges_table": model.edges_table(True),
        "variance_table": model.variance_table(False),
        "predict": model.predict(X),
        "given": model.predict(X, given=Y.iloc[:, :2]),
        "predict_probabilities": model.predict_probabilities(X),
        "predict_interval": model.predict_interval(X, 0.8),
        "log_likelihood": model.log_likelihood(X, Y),
        "residuals": model.residuals(X, Y),
        "marginal_effects": model.marginal_effects(X),
    }
    if any(isinstance(term, Factors) for term in model.random_effects or []):
        found |= {"loadings": model.factor_loadings_, "scores": model.factor_scores_[:3]}
    if any(isinstance(term, Community) for term in model.random_effects or []):
        found |= {"traits": model.trait_effects_table(), "signal": model.phylogenetic_signal_}
    if model.selection != "posterior":
        return plain(found | {"penalties_": vars(model.penalties_), "path": model.path_.coef[-1]})
    found |= {
        "inclusion_probability_": model.inclusion_probability_,
        "edge_probability_": model.edge_probability_,
        "selected": model.selected(0.1),
        "credible_interval": model.credible_interval(0.9),
        "credible_sets": model.credible_sets(0.9),
    }
    return plain(found)


def plain(value):
    if isinstance(value, pd.DataFrame):
        value = value.to_dict("list")
    if isinstance(value, dict):
        return {str(name): plain(item) for name, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return float(f"{value:.8g}") if isinstance(value, float) else value


def assert_holds(found, expected, where="", atol=1e-7):
    """Everything in ``expected`` is in ``found``, which may have gained entries by name."""
    if isinstance(expected, dict):
        for name, item in expected.items():
            assert_holds(found[name], item, f"{where}/{name}", atol)
    elif isinstance(expected, list):
        assert len(found) == len(expected), where
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair, where, atol)
    elif isinstance(expected, float):
        np.testing.assert_allclose(found, expected, rtol=1e-6, atol=atol, err_msg=where)
    else:
        assert found == expected, where
