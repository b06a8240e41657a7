"""Counts that tell only shares of a row's total, and each row's sequencing depth."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..links import Count, LearnedCount, Link, Reads, log_rate_mode
from .outcomes import OutcomeSchema
from .rows import Rows
from .table import listing, warn

# Of a log depth or a log abundance about its first estimate, which it leaves to the data.
_DEPTH_SD = 2.0
# The variance of a taxon's log abundance stays between these.
_LEAST_VARIANCE, _MOST_VARIANCE = 0.05, 25.0
_FEW_ROWS = 5  # with reads. Fewer cannot tell that variance, which is then held at 1
_ITERATIONS = 16  # for all margins together; a row's depth alone takes half as many


@dataclass(frozen=True)
class Composition:
    """Each count as a Poisson-lognormal without covariates. The fields are in the saved format.

    That gives a first estimate of each row's log depth, which becomes its counts' offset. What is
    left of the depth is a factor that loads alike on all counts.

    Attributes:
        outcomes: The m outcomes that are counts.
        loc, scale: ``(m,)``, of their log abundances, whose expected total is 1.
    """

    outcomes: list[int]
    loc: np.ndarray
    scale: np.ndarray

    @classmethod
    def learn(
        cls, links: Sequence[Link], schema: OutcomeSchema, rows: Rows, Y: Tensor
    ) -> tuple["Composition", list[Link]]:
        """From the outcomes ``(n, q)``; with the links that put the counts on the log scale."""
        outcomes = count_outcomes(links)
        if len(outcomes) < 2:
            raise ValueError(
                "compositional=True needs at least two counts; declare them in outcome_types, as "
                "in MixedMSSL('count', compositional=True)"
            )
        if odd := [schema.names[k] for k in outcomes if not _takes_log(links[k])]:
            raise ValueError(
                f"in a composition a count is 'count' or Count('log'), without a maximum; "
                f"outcomes {listing(odd)} are neither"
            )
        counts, weights = Y[:, outcomes], Y.new_tensor(rows.weights)
        start = cls(outcomes, *np.ones((2, len(outcomes))))
        loc, scale = _fit_margins(counts, start.split(rows, schema)[1][:, outcomes], weights)
        links = list(links)
        is_rare = ((counts > 0).sum(0) < _FEW_ROWS).tolist()
        for k, mean, sd, rare in zip(outcomes, loc.tolist(), scale.tolist(), is_rare, strict=True):
            if isinstance(links[k], LearnedCount):
                links[k] = Reads(mean, None if rare else sd)
        return cls(outcomes, loc.numpy(), scale.numpy()), links

    def split(self, rows: Rows, schema: OutcomeSchema) -> tuple[Tensor | None, Tensor]:
        """The user's offset as each row's log total ``(n,)``, if any, and the rest ``(n, q)``."""
        offset = rows.offsets(schema)
        rest = torch.zeros(len(rows), len(schema.names), dtype=torch.float64, device="cpu")
        if offset is None or rows.offset is None:
            return None, rest
        log_total = offset[:, self.outcomes].mean(1)
        if not rows.offset.flat:  # one value a row is the counts' alone
            rest += offset
            rest[:, self.outcomes] = offset[:, self.outcomes] - log_total[:, None]
        return log_total, rest.where(rest.abs() > 1e-9, 0)

    def offsets(self, rows: Rows, schema: OutcomeSchema, Y: Tensor | None) -> Tensor:
        """``(n, q)``, with the depth that any known counts in ``Y`` ``(n, q)`` suggest."""
        offset = self.split(rows, schema)[1]
        if Y is not None:
            counts, variance = Y.cpu()[:, self.outcomes], offset.new_tensor(self.scale**2)
            loc = offset[:, self.outcomes] + offset.new_tensor(self.loc)
            depth = start = _first_depth(counts, loc + variance / 2)
            for _ in range(_ITERATIONS // 2):
                depth = depth + _step(
                    *_derivatives(counts, loc + depth, variance), start - depth, 1
                )
            offset[:, self.outcomes] += depth
        return offset

    def residuals(self, Y: Tensor, offset: Tensor) -> Tensor:
        """``(n, m)``: each log abundance's expected distance from its mean; from ``(n, q)``."""
        loc, variance = Y.new_tensor(self.loc), Y.new_tensor(self.scale**2)
        counts, loc = Y[:, self.outcomes], loc + offset[:, self.outcomes]
        return (variance * _derivatives(counts, loc, variance)[0]).where(counts.isfinite(), counts)

    def depth_loadings(self, links: Sequence[Link], z_scale: np.ndarray) -> np.ndarray:
        """``(q, 1)``, for outcomes over ``z_scale``. A rare taxon has only its offset."""
        loads = [k in self.outcomes and link.identifies_scale for k, link in enumerate(links)]
        return (_DEPTH_SD * np.array(loads) / z_scale)[:, None]


def count_outcomes(links: Sequence[Link]) -> list[int]:
    return [k for k, link in enumerate(links) if isinstance(link, Count | LearnedCount | Reads)]


def warn_of_total_as_offset(links: Sequence[Link], Y: Tensor, offset: Tensor | None) -> None:
    """If the offset ``(n, q)`` of the counts in ``Y`` follows the log of their sum."""
    if offset is None or len(outcomes := count_outcomes(links)) < 2:
        return
    total = Y[:, outcomes].nansum(1)
    log_total, given = total[total > 0].log(), offset[total > 0][:, outcomes].mean(1)
    if len(given) > 2 and (given - log_total).std() < 0.05 * log_total.std():
        warn(
            "the counts' offset is the log of each row's total, so they are shares: when one taxon "
            "rises all others seem to fall, which gives false effects and edges. Pass "
            "compositional=True, which needs no offset."
        )


def _takes_log(link: Link) -> bool:
    is_log = getattr(link, "transformation", "log") == "log"
    return is_log and getattr(link, "maximum", None) is None


def _fit_margins(counts: Tensor, offset: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Scoring steps in turn for the depths, and for each taxon's mean and variance."""
    weights = weights[:, None] * counts.isfinite()
    depth = first_depth = _first_depth(counts, offset)
    expected = (weights * (depth + offset).exp()).sum(0)
    loc = first_loc = ((weights * counts).nansum(0) + 0.5).log() - (expected + 1e-300).log()
    variance = torch.ones_like(loc)
    for _ in range(_ITERATIONS):
        score, curvature = _derivatives(counts, offset + depth + loc, variance)
        shift = _step(score, curvature, first_depth - depth, 1)
        depth, score = depth + shift, score - curvature * shift
        # A row's depth takes up some of what each count says of its own variance.
        left = curvature * (1 - curvature / (curvature.sum(1, True) + _DEPTH_SD**-2))
        slope = (weights * (score.square() - left)).sum(0) + 2 * (1 / variance - 1) / variance
        growth = slope * variance / ((weights * (left * variance).square()).sum(0) + 2)
        loc = loc + _step(weights * score, weights * curvature, first_loc - loc, 0)[0]
        variance = (variance * growth.clamp(-0.5, 0.5).exp()).clamp(_LEAST_VARIANCE, _MOST_VARIANCE)
    return loc - (loc + variance / 2).logsumexp(0), variance.sqrt()


def _first_depth(counts: Tensor, log_expected: Tensor) -> Tensor:
    """``(n, 1)``, from the total of the known counts; 0 without any."""
    expected = log_expected.masked_fill(counts.isnan(), -torch.inf).logsumexp(1, True)
    return ((counts.nansum(1, True) + 0.5).log() - expected).nan_to_num(posinf=0.0)


def _derivatives(counts: Tensor, loc: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """Of the log likelihood in ``loc``, under a normal approximation to each log rate."""
    known, spread = counts.nan_to_num(), torch.zeros_like(counts)
    for _ in range(2):
        rate = log_rate_mode(known, loc + spread / 2, variance).exp()
        spread = variance / (1 + variance * rate)
    return (known - rate) * counts.isfinite(), rate * spread / variance * counts.isfinite()


def _step(score: Tensor, curvature: Tensor, to_start: Tensor, dim: int) -> Tensor:
    """Newton's, for what all entries along ``dim`` share, under a wide prior about its start."""
    prior = (2 * _DEPTH_SD) ** -2
    step = (score.sum(dim, True) + prior * to_start) / (curvature.sum(dim, True) + prior)
    return step.clamp(-1, 1)
