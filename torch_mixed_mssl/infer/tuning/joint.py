"""Whether the means should be fitted together with the edges.

Edges sharpen the estimate of a sparse truth. But they also move the penalty's weight onto effects
that correlated outcomes have in common, and real outcomes have many of those.
"""

import torch
from torch import Tensor

from ..problem import State, concatenate, first, repeat, select
from ..steps import e_step
from .constants import CLEAR
from .request import Request
from .search import PathPoint, Search


def fit_jointly(
    search: Search,
    point: PathPoint,
    apart: State,
    observed: Tensor,
    network: State,
    request: Request,
) -> PathPoint | None:
    """``point`` under the precision of ``network``, unless held-out rows prefer it ``apart``.

    ``observed`` ``(K, q, 1)`` is the share of each latent outcome's information that is seen.
    """
    problem = first(search.problem)._replace(independent=False)
    precision, sampling = network.precision[0], search.options.settings(problem, True).sampling
    missing = e_step(problem, network, sampling).covariance[0]
    information = (precision - precision @ missing @ precision).diagonal()[:, None]
    # Edges widen the scores, so the same level needs a higher rate.
    widening = information * point.noise[0].square() / observed[0]
    widening = widening.nan_to_num(1.0, 1.0, 1.0).clamp(min=1).sqrt()
    spike_rate = widening * point.spike_rate
    slab_rate = point.slab_rate * (widening if request.predictive and not request.lambda1 else 1)

    members = repeat(network, len(apart.precision))
    state = apart._replace(precision=members.precision, chains=members.chains)
    joint = point._replace(spike_rate=spike_rate, slab_rate=slab_rate)
    # Only the folds decide. If they choose it, the final fit takes all rows there.
    folds = torch.arange(1, len(apart.precision), device=precision.device)
    problem = select(search.at_rates(*joint.rates)._replace(independent=False), folds)
    fitted = repeat(search.solve(problem, select(state, folds)), len(folds))
    state = concatenate([first(state), fitted])
    gains = (search.scores(state, point.noise) - search.scores(apart, point.noise)).sum(0)
    gain, error = search.folds.total(gains), search.folds.error(gains).clamp(min=CLEAR)
    # Within a standard error, the choice is what the selection aims at.
    if not gain > (error if request.predictive else -error):
        return None
    return joint._replace(state=state)
