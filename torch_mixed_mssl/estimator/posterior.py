"""How ``selection="posterior"`` samples."""

import dataclasses
from typing import Any

from ..infer import MCECM, Posterior
from ..results import ModelOptions
from ..tables import Dataset
from .settings import resolve_seed

# Sweeps of each chain. Conditional probabilities are averaged, not indicators, so that these few
# leave most inclusion probabilities a Monte Carlo error of a few hundredths.
_NUM_DRAWS, _NUM_CHAINS = 120, 4
_LEARNED = {
    "lambda0": "auto",
    "lambda1": "auto",
    "xi0": "auto",
    "xi1": "auto",
    "diagonal_penalty": "auto",
    "outcome_scale": "residual",
}


def sample_posterior(params: dict[str, Any], dataset: Dataset, prior: ModelOptions) -> Posterior:
    """The posterior of ``dataset`` under the learned prior, and the estimator's ``params``."""
    for name, default in _LEARNED.items():
        if not (isinstance(params[name], str) and params[name] == default):
            raise ValueError(
                f"selection='posterior' learns its prior, so {name} must stay {default!r}; got "
                f"{params[name]!r}. MCECM.posterior samples under given rates."
            )
    if prior.theta_prior is None:
        # One effect an outcome. The paper's one effect in all would halve any share in the data.
        penalized = dataset.tensors.X.shape[1] - len(prior.unpenalized)
        prior = dataclasses.replace(prior, theta_prior=(1, max(penalized, 1)))
    if prior.eta_prior is None:
        # About half an edge in all. The paper's q / 2 let weak evidence pass among many outcomes.
        q = len(dataset.tensors.links)
        prior = dataclasses.replace(prior, eta_prior=(1, q * max(q - 3, 1)))
    program, seed = prior.program(dataset.tensors.links), resolve_seed(params["random_state"])
    num_draws = _NUM_DRAWS if params["num_draws"] is None else params["num_draws"]
    sampler = MCECM(program, seed=seed, progress=params["progress"])
    return sampler.posterior(
        **dataset.tensors.arguments, num_draws=num_draws, num_chains=_NUM_CHAINS, learn_prior=True
    )
