"""How ``selection="posterior"`` samples."""

import dataclasses
from typing import Any

from ..hierarchical import HierarchicalOutcomeModel
from ..infer import MCECM, Posterior, pilot_of
from ..results import ModelOptions
from ..tables import Dataset
from .settings import resolve_seed

_LEARNED = {
    "lambda0": "auto",
    "lambda1": "auto",
    "xi0": "auto",
    "xi1": "auto",
    "diagonal_penalty": "auto",
    "outcome_scale": "residual",
}


def sample_posterior(
    params: dict[str, Any],
    dataset: Dataset,
    prior: ModelOptions,
    mode: dict[str, Any] | None = None,
) -> Posterior:
    """The posterior of ``dataset`` under the learned prior, and the estimator's ``params``.

    ``mode`` has the sites of a mode with factors, at which the chains then start.
    """
    for name, default in _LEARNED.items():
        if not (isinstance(params[name], str) and params[name] == default):
            raise ValueError(
                f"selection='posterior' learns its prior, so {name} must stay {default!r}; got "
                f"{params[name]!r}. MCECM.posterior samples under given rates."
            )
    data, seed = dataset.tensors, resolve_seed(params["random_state"])
    pilot = pilot_of(dataclasses.replace(prior, community=None).program(data.links), data.arguments)
    program = HierarchicalOutcomeModel(
        data.links, outcome_scale=pilot.outcome_scale, information=pilot.information, **vars(prior)
    )
    start = {n: x for n, x in (mode or pilot.values).items() if n in {*pilot.values, "loadings"}}
    sampler = MCECM(program, seed=seed, init=start, progress=params["progress"])
    num_chains = None if params["num_draws"] is None else 4
    return sampler.posterior(**data.arguments, num_draws=params["num_draws"], num_chains=num_chains)
