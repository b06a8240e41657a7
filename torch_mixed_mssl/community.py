"""The part of a program in which outcomes share intercepts and slopes."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import pyro
import pyro.distributions as dist
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .distributions import CommunityEffects, CommunityPrecision
from .links import Link
from .ops.numerics import as_tensor

# A step costs the cube of the number of covariates, for each outcome.
_MAX_COVARIATES = 500
# Standard deviations of the log variances of a term's effects: of their common level, which is
# vague, and of each outcome's around it, which keeps most deviations within a factor of two.
_LEVEL_SPREAD, _OWN_SPREAD = 3.0, 0.8


@dataclass(frozen=True, eq=False)
class CommunityPrior:
    """The argument ``community`` of a program. docs/community.md gives the model.

    It takes the place of the site ``intercept``, and expects standardised covariates. Its sites are
    ``community`` ``(d, q)``, the intercepts and then the slopes of the penalised covariates, which
    add to ``B``; ``community_precision`` ``(d, d)``; ``community_scale`` ``(2,)``; ``trait_scale``,
    for the mean of each type of link and then for each trait; and with a phylogeny,
    ``phylogenetic_signal`` ``()``.

    Args:
        traits: ``(q, t)``, centred and on comparable scales.
        phylogeny: ``(q, q)``, a correlation matrix.
        outcome_scale: ``(q,)``, rough residual standard deviations. By default, the program's.
    """

    traits: ArrayLike | Tensor | None = field(default=None, repr=False)
    phylogeny: ArrayLike | Tensor | None = field(default=None, repr=False)
    outcome_scale: ArrayLike | Tensor | None = field(default=None, repr=False)


def trait_matrix(prior: CommunityPrior, links: Sequence[Link], like: Tensor) -> Tensor:
    """``(q, m)``: an indicator for each type of link, which has its own mean; then the traits."""
    kinds = dict.fromkeys(map(type, links))
    means = like.new_tensor([[type(link) is kind for kind in kinds] for link in links])
    traits = _checked(prior, "traits", (len(links), -1), like)
    return means if traits is None else torch.cat([means, traits], 1)


def check_num_covariates(count: int) -> None:
    """Refuse more than a community can learn the covariance of."""
    if count > _MAX_COVARIATES:
        raise ValueError(
            f"a community learns the covariance of the slopes of at most {_MAX_COVARIATES} "
            f"covariates, but there are {count:,}. Use fewer, such as principal components; or "
            "leave the community out, and let selection='posterior' share strength."
        )


def community_design(X: Tensor, unpenalized: Sequence[int]) -> Tensor:
    """``(n, d)``: ones, and the covariates that have a prior."""
    check_num_covariates(X.shape[1])
    kept = X.to_dense()[:, [j for j in range(X.shape[1]) if j not in unpenalized]]
    return torch.nn.functional.pad(kept, (1, 0), value=1.0)


def sample_community(
    prior: CommunityPrior, design: Tensor, links: Sequence[Link], unit: Tensor
) -> Tensor:
    """The site ``community``, after those of its prior. ``unit`` is the default outcome scale."""
    d, q, traits = design.shape[1], len(links), trait_matrix(prior, links, design)
    phylogeny = _checked(prior, "phylogeny", (q, q), design)
    given = _checked(prior, "outcome_scale", (q,), design)
    scale = pyro.sample("community_scale", dist.HalfCauchy(design.new_ones(2)).to_event(1))
    # Twice the degrees of freedom that make each correlation uniform, so that the covariance stays
    # near a diagonal one until there are many more outcomes than covariates.
    precision = pyro.sample("community_precision", CommunityPrecision(d, 2 * (d + 1), scale))
    by_trait = pyro.sample("trait_scale", dist.HalfCauchy(torch.ones_like(traits[0])).to_event(1))
    signal = None
    if phylogeny is not None:
        signal = pyro.sample("phylogenetic_signal", dist.Uniform(*design.new_tensor([0, 1])))
        signal = as_tensor(signal, design.dtype).to(design)  # it may be held at a number
    unit = unit if given is None else given
    return pyro.sample(
        "community",
        CommunityEffects(
            design, precision, traits, by_trait, phylogeny, signal, outcome_scale=unit
        ),
    )


def pooled_variances(prior: CommunityPrior, typical: Tensor) -> dist.TransformedDistribution:
    """The log-normal prior of a term's variances ``(q,)``, around ``typical`` in outcomes' units.

    They share a level, so that an outcome with few records or none varies as the others do.
    """
    unit, ones = _checked(prior, "outcome_scale", typical.shape, typical), torch.ones_like(typical)
    center = (typical if unit is None else typical * unit.square()).log()
    logs = dist.LowRankMultivariateNormal(
        center, _LEVEL_SPREAD * ones[:, None], _OWN_SPREAD**2 * ones
    )
    return dist.TransformedDistribution(logs, [dist.transforms.ExpTransform()])


def _checked(
    prior: CommunityPrior, name: str, shape: tuple[int, ...], like: Tensor
) -> Tensor | None:
    if getattr(prior, name) is None:
        return None
    value = as_tensor(getattr(prior, name), torch.float64)
    sizes = zip(value.shape, shape, strict=False)
    if value.dim() != len(shape) or any(wanted not in (size, -1) for size, wanted in sizes):
        wanted = str(shape).replace("-1", "t")
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(value.shape)}")
    if not value.isfinite().all() or (name == "outcome_scale" and not (value > 0).all()):
        raise ValueError(f"{name} must be finite{' and positive' * (name == 'outcome_scale')}")
    return value.to(like, copy=True)  # autograd refuses what was made in inference mode
