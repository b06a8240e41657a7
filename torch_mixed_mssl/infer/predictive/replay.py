"""Run a program at new rows and fitted values, and read its latent distribution off the trace."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ...distributions import CommunityEffects, GaussianEffects, LatentRegression
from ...links import KnotLink, Link, columns
from ...ops import sparse
from ..problem import require_bytes
from ..reading import Call, Site, Substitute, contents, unwrap
from ..results import Draws, Fit
from ..uncertainty import EffectPosterior
from .community import KnownCommunity
from .effects import KnownEffects, NewEffects
from .latent import LatentMixture
from .predictive import Predictive


@torch.no_grad()
def read_predictive(call: Call, result: Fit | Draws, num_draws: int) -> Predictive:
    """For the rows of ``call``, from a mode or from at most ``num_draws`` evenly spaced draws."""
    if not isinstance(result, Fit | Draws):
        raise TypeError(
            "predictive takes a Fit, a Posterior or a bootstrap's Draws, and then the program's "
            f"arguments; got {type(result).__name__}"
        )
    if num_draws < 1:
        raise ValueError(f"num_draws must be at least 1, got {num_draws}")
    draws = [result.values] if isinstance(result, Fit) else _thinned(result.values, num_draws)
    sites = call.run(_Replay(draws[0], call.like))
    name = _find_outcomes(sites)
    regression, given = contents(sites[name])[0], sites[name]["value"].double()
    design, shape = regression.design, (len(regression.design), len(regression.links))
    if given.shape != shape or regression.loc.shape != shape:
        raise ValueError(
            f"site {name!r} and its mean must have shape (n, q) = {shape}, got "
            f"{tuple(given.shape)} and {tuple(regression.loc.shape)}"
        )
    if bad := sorted(set().union(*sparse.nonfinite_columns(design))):
        raise ValueError(f"X has NaN or infinite values in columns {bad[:10]}")
    columns.check_outcomes(regression.links, given)
    require_bytes(
        4 * len(draws) * given.nbytes, design.device, f"predicting from {len(draws)} draws"
    )

    parts = [_read(call.run(_Replay(values, call.like)), name, values) for values in draws]
    latent = _stacked(parts)
    if not latent.loc.isfinite().all():
        raise ValueError(f"the offset of site {name!r} has NaN or infinite values")
    if isinstance(result, Fit) and result._effect_posteriors:
        latent = replace(latent, known=_known(sites, result._effect_posteriors, latent.loc))
    if isinstance(result, Fit) and (errors := result._community_errors):
        priors = (contents(site)[0] for site in sites.values())
        shared = next(x.design for x in priors if isinstance(x, CommunityEffects))
        unknown = KnownCommunity(shared.to(latent.loc), errors.covariance.to(latent.loc))
        latent = replace(latent, known=[*latent.known, unknown])
    return Predictive(latent, None if given.isnan().all() else given, design.dtype)


class _Replay(Substitute):
    """Latent sites take their fitted values, and outcomes that are not observed are all NaN."""

    def missing(self, name: str, distribution: Any) -> Tensor:
        base = unwrap(distribution)[0]
        if isinstance(base, LatentRegression):
            return sparse.scalar_like(base.design).new_full(distribution.shape(), torch.nan)
        raise ValueError(f"the fit has no value for site {name!r}; it has {list(self.values)}")

    def checked(self, name: str, distribution: Any, value: Tensor) -> Tensor:
        base, shape = unwrap(distribution)[0], distribution.shape()
        if isinstance(base, GaussianEffects) and base.basis.matrix is None:
            # Levels past the last of the fit are new. Their effects have mean 0.
            value = torch.nn.functional.pad(value, (0, 0, 0, base.basis.size - len(value)))
        if value.shape != shape:
            raise ValueError(
                f"site {name!r} has shape {tuple(shape)} at these rows, but was fitted with "
                f"{tuple(value.shape)}. Only the effects of Basis.groups can have new levels, and "
                "links that took their knots from the data must be those of the fit."
            )
        return value


def _thinned(values: Mapping[str, Tensor], most: int) -> list[dict[str, Tensor]]:
    total = len(next(iter(values.values())))
    count = min(total, most)
    return [{name: x[i * total // count] for name, x in values.items()} for i in range(count)]


def _find_outcomes(sites: Mapping[str, Site]) -> str:
    samples = (name for name, site in sites.items() if site["type"] == "sample")
    found = [name for name in samples if isinstance(contents(sites[name])[0], LatentRegression)]
    if len(found) != 1:
        raise ValueError(f"predictive needs one site that is a LatentRegression, but found {found}")
    return found[0]


def _read(sites: Mapping[str, Site], name: str, values: Mapping[str, Tensor]) -> LatentMixture:
    """One draw."""
    regression, new = contents(sites[name])[0], []
    loc = regression.loc.double()
    for site in filter(values.__contains__, sites):
        prior = contents(sites[site])[0]
        if isinstance(prior, GaussianEffects) and prior.basis.size > len(values[site]):
            basis = prior.basis.like(loc)
            is_new = torch.arange(basis.size, device=loc.device) >= len(values[site])
            factor, covariance = basis.spread(is_new.to(loc)), prior.covariance_matrix.to(loc)
            assert basis.index is not None
            new.append(NewEffects(basis.index, factor[None], covariance[None]))
    covariance = regression._covariance()
    return LatentMixture(regression.links, loc[None], covariance[None], regression.df, new=new)


def _stacked(draws: list[LatentMixture]) -> LatentMixture:
    def join(link: Link, *others: Link) -> Link:
        if not others or not isinstance(link, KnotLink) or link.gaps.numel() == 0:
            return link
        gaps = [other.gaps for other in (link, *others) if isinstance(other, KnotLink)]
        return link.with_gaps(torch.stack(gaps)[:, None].to(draws[0].loc))

    def cat(parts: Any, field: str) -> Tensor:
        return torch.cat([getattr(part, field) for part in parts])

    return LatentMixture(
        [join(*links) for links in zip(*(draw.links for draw in draws), strict=True)],
        cat(draws, "loc"),
        cat(draws, "covariance"),
        draws[0].df,
        new=[
            NewEffects(parts[0].level, cat(parts, "factor"), cat(parts, "covariance"))
            for parts in zip(*(draw.new for draw in draws), strict=True)
        ],
    )


def _known(
    sites: Mapping[str, Site], posteriors: Mapping[str, EffectPosterior], like: Tensor
) -> list[KnownEffects]:
    """The errors of a mode's effects, at the levels that it was fitted with."""
    parts, is_known = [], like.new_ones(like.shape[1], dtype=torch.bool)
    for name in filter(sites.__contains__, posteriors):
        rotation, covariance, exposed = posteriors[name]
        basis = contents(sites[name])[0].basis.like(like)
        if rotation is not None:
            basis = replace(basis, matrix=basis.matrix @ rotation.to(like))
        elif basis.size > len(covariance):
            is_seen = basis.index < len(covariance)
            multiplier = is_seen.to(like) * (1 if basis.multiplier is None else basis.multiplier)
            basis = basis.groups(basis.index * is_seen, len(covariance), multiplier)
            is_known = is_known & is_seen
        parts.append((basis, covariance.to(like), exposed.to(like)))
    return [KnownEffects(*part, is_known) for part in parts]
