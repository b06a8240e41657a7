"""Apply one link to each column of a matrix of outcomes. Internal."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import torch
from torch import Tensor

from .base import KnotLink, Link
from .basic import Binary, Continuous, Ordinal, Proportion
from .counts import LearnedCount

NAMED_LINKS: dict[str, Callable[[], Link]] = {
    "continuous": Continuous,
    "binary": Binary,
    "ordinal": Ordinal,
    "count": LearnedCount,
    "proportion": Proportion,
}


def as_link(outcome_type: str | Link) -> Link:
    """The link that a name stands for; a link stands for itself."""
    if isinstance(outcome_type, Link):
        return outcome_type
    if isinstance(outcome_type, str) and outcome_type in NAMED_LINKS:
        return NAMED_LINKS[outcome_type]()
    raise ValueError(
        f"an outcome type is one of {list(NAMED_LINKS)} or a Link object, got {outcome_type!r}"
    )


def as_links(outcome_types: Sequence[str | Link]) -> tuple[Link, ...]:
    """One link for each entry of a non-empty list of names and links."""
    if isinstance(outcome_types, str | Link) or len(outcome_types) == 0:
        raise ValueError(f"outcome types are a list, one entry a column; got {outcome_types!r}")
    return tuple(as_link(outcome_type) for outcome_type in outcome_types)


def accepted(link: Link, column: Tensor) -> Tensor:
    """Mask of the entries of a column that are valid or missing."""
    return column.isnan() | (column.isfinite() & link.accepts(column.double().nan_to_num()))


def check_outcomes(
    links: Sequence[Link], outcomes: Tensor, names: Sequence[object] | None = None, rows: Any = None
) -> None:
    """Name the first bad value of ``outcomes`` ``(..., q)``, by ``names`` and a pandas index."""
    if outcomes.dim() == 0 or outcomes.shape[-1] != len(links):
        raise ValueError(
            f"Y must have one column for each of the {len(links)} outcome types, "
            f"got shape {tuple(outcomes.shape)}"
        )
    for index, (link, column) in enumerate(zip(links, outcomes.unbind(-1), strict=True)):
        valid = accepted(link, column)
        if not valid.all():
            place = (~valid).nonzero()[0].tolist()
            row = place[-1] if place else 0
            raise ValueError(
                f"column {index if names is None else names[index]!r} of Y holds "
                f"{column.expand_as(valid)[tuple(place)].item():.10g} in row "
                f"{row if rows is None else rows[row : row + 1].tolist()[0]!r}, but {link!r} "
                f"takes {link.expects}, or NaN for a missing value"
            )


def adapt(links: Sequence[Link], outcomes: Tensor, offset: Tensor | None) -> tuple[Link, ...]:
    """Let each link take its levels or knots from its column of ``outcomes`` ``(n, q)``."""
    outcomes = outcomes.detach().double()
    offset = torch.zeros_like(outcomes) if offset is None else offset.detach().double()
    columns = zip(links, outcomes.mT, offset.mT, strict=True)
    return tuple(link.adapted_to(column, shift) for link, column, shift in columns)


def intervals(links: Sequence[Link], outcomes: Tensor) -> tuple[Tensor, Tensor]:
    """Latent bounds of ``outcomes`` ``(..., q)``, in float64 so that narrow bins stay open."""
    lower, upper = [], []
    for link, column in zip(links, outcomes.double().unbind(-1), strict=True):
        low, high = link.interval(column.nan_to_num())
        lower.append(torch.where(column.isnan(), -math.inf, low))
        upper.append(torch.where(column.isnan(), math.inf, high))
    return stack_columns(lower), stack_columns(upper)


def log_jacobians(links: Sequence[Link], outcomes: Tensor, is_point: Tensor) -> Tensor:
    """What turns a latent density into one of ``outcomes``; each ``(..., q)``."""
    columns = zip(links, outcomes.nan_to_num().unbind(-1), strict=True)
    terms = stack_columns([link.log_jacobian(column) for link, column in columns])
    return torch.where(is_point, terms, 0)


def observe(links: Sequence[Link], latent: Tensor) -> Tensor:
    """The outcomes ``(..., q)`` that latent values ``(..., q)`` give."""
    columns = zip(links, latent.unbind(-1), strict=True)
    return stack_columns([link.observe(column).to(latent.dtype) for link, column in columns])


def means(links: Sequence[Link], loc: Tensor, scale: Tensor) -> Tensor:
    """Expected outcomes ``(..., q)`` of latent normals with the given means and scales."""
    columns = zip(links, loc.unbind(-1), scale.expand_as(loc).unbind(-1), strict=True)
    return stack_columns([link.mean(mean, spread) for link, mean, spread in columns])


def with_offsets(links: Sequence[Link], offset: Tensor) -> tuple[tuple[Link, ...], Tensor]:
    """Links for the rows of ``offset`` ``(n, q)``, and what is left to add to the latent mean."""
    pairs = [link.with_offset(column) for link, column in zip(links, offset.mT, strict=True)]
    return tuple(link for link, _ in pairs), stack_columns([shift for _, shift in pairs])


def unit_variance(links: Sequence[Link], like: Tensor) -> Tensor:
    """Mask ``(q,)`` of the links that do not identify the scale, on the device of ``like``."""
    return like.new_tensor([not link.identifies_scale for link in links], dtype=torch.bool)


def varies_by_draw(link: Link) -> TypeGuard[KnotLink]:
    """Whether a link has a batch of gaps."""
    return isinstance(link, KnotLink) and link.gaps.dim() > 1


def to_shared_scale(link: Link, latent: Tensor) -> Tensor:
    """To a scale on which an outcome has one place in every draw: the position among any knots."""
    return link._position_at(latent) if varies_by_draw(link) else latent


def from_shared_scale(link: Link, place: Tensor) -> Tensor:
    """Each draw's latent value at such a place."""
    return link._latent_at(place) if varies_by_draw(link) else place


def observe_shared(link: Link, place: Tensor) -> Tensor:
    """The outcome at such a place."""
    return link.outcome_at(place) if varies_by_draw(link) else link.observe(place).to(place.dtype)


def stack_columns(columns: Sequence[Tensor]) -> Tensor:
    """Stack along a new last dimension, after broadcasting."""
    return torch.stack(torch.broadcast_tensors(*columns), -1)


def typical_values(lower: Tensor, upper: Tensor) -> Tensor:
    """Each interval's middle, or its one finite bound. It is infinite if there is none."""
    return torch.where(lower.isinf(), upper, torch.where(upper.isinf(), lower, (lower + upper) / 2))
