"""The distribution of one outcome in each new row, alone or given the row's other outcomes."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...links import Link, Ordinal, columns
from ...ops.gaussian import student
from ...ops.gaussian.normal import cdf
from ...ops.numerics import running_sum
from ..problem import require_bytes
from .latent import LatentMixture

# A t, or a conditional distribution, becomes this many normals, which the draws share among them.
_NUM_COMPONENTS = 128


@dataclass(frozen=True)
class OutcomeMixture:
    """The latent value is a mixture of K equally likely normals (or t's) for each of S draws.

    Attributes:
        loc, scale: ``(K, S, n)``.
        weights: ``(S, n)``, of the draws.
        given: ``(n,)``, the outcome where it is known, and NaN elsewhere.
    """

    link: Link
    loc: Tensor
    scale: Tensor
    weights: Tensor
    given: Tensor
    df: float | None = None

    def mean(self) -> Tensor:
        """``(n,)``."""
        mean = (self.weights * self.means_at(0.0)).sum(0)
        return mean.where(self.given.isnan(), self.given)

    def probabilities(self) -> Tensor:
        """``(n, levels)``, of an ordinal or a binary outcome."""
        if not isinstance(self.link, Ordinal):
            mean = self.mean()
            return torch.stack([1 - mean, mean], 1)
        normals, given = self._as_normals(), self.given[:, None]
        result = self.link.probabilities(normals.loc, normals.scale).mean(0)
        result = (self.weights[..., None] * result).sum(0)
        return result.where(given.isnan(), given == result.new_tensor(range(result.shape[1])))

    def quantile(self, level: float) -> Tensor:
        """``(n,)``. Links never decrease, so it is the image of a latent quantile."""
        is_single = self.loc.shape[:2] == (1, 1)
        mixture = self if is_single else self._as_normals()
        loc, scale, link = mixture.loc, mixture.scale, self.link
        # The components' own quantiles bracket it, on a scale that all draws share.
        ends = columns.to_shared_scale(link, loc + scale * student.quantile(level, mixture.df))
        low, high = ends.flatten(0, 1).aminmax(dim=0)
        for _ in range(0 if is_single else 24):  # to the precision of float32
            middle = (low + high) / 2
            below = cdf((columns.from_shared_scale(link, middle) - loc) / scale)
            is_low = (self.weights * below.mean(0)).sum(0) < level
            low, high = middle.where(is_low, low), high.where(is_low, middle)
        return columns.observe_shared(link, high).where(self.given.isnan(), self.given)

    def masses(self, outcome: Tensor) -> Tensor:
        """``(4, n)``, and NaN where ``outcome`` ``(n,)`` is missing or given.

        The probabilities of a lower, an equal and a higher value, and the log likelihood.
        """
        bounds = columns.intervals([self.link], outcome[:, None])
        lower, upper = (bound[..., 0] - self.loc for bound in bounds)
        is_point = (lower == upper)[0, 0]
        below, above = (
            (self.weights * cdf(student.normal_score(x / self.scale, self.df)).mean(0)).sum(0)
            for x in (lower, -upper)
        )
        terms = student.log_score(lower, upper, self.scale, self.df)
        score = (terms + (self.weights / len(terms)).log()).logsumexp((0, 1))
        jacobian = self.link.log_jacobian(outcome.nan_to_num()).where(is_point, 0)
        masses = torch.stack([below, score.exp().masked_fill(is_point, 0), above, score + jacobian])
        return masses.masked_fill(outcome.isnan() | ~self.given.isnan(), torch.nan)

    def residuals(self, outcome: Tensor, uniform: Tensor) -> Tensor:
        """``(n,)``: the normal score of ``P(Y < outcome) + uniform * P(Y = outcome)``."""
        below, inside, above, _ = self.masses(outcome)
        # From the nearer tail, where the probability has all its digits.
        lower, upper = below + uniform * inside, above + (1 - uniform) * inside
        score = torch.special.ndtri(lower.minimum(upper).clamp(min=torch.finfo(lower.dtype).tiny))
        return score.where(lower < upper, -score)

    def means_at(self, shift: Tensor | float, values: Tensor | None = None) -> Tensor:
        """``(S, n)``: each draw's mean, with ``shift`` added to the latent value.

        An ordinal outcome's levels may stand for other ``values``.
        """
        normals = self._as_normals()
        loc, scale = normals.loc + shift, normals.scale
        if values is not None and isinstance(self.link, Ordinal):
            return self.link.probabilities(loc, scale).mean(0) @ values
        return self.link.mean(loc, scale).mean(0)

    def _as_normals(self) -> "OutcomeMixture":
        if self.df is None:
            return self
        shape = _components(len(self.weights), self.df), len(self.weights), 1
        scales = _shuffled(
            student.even_scales(_NUM_COMPONENTS, self.df, self.loc), shape[0] * shape[1]
        )
        scale = self.scale * scales.view(shape)
        return replace(self, loc=self.loc.expand_as(scale), scale=scale, df=None)


def marginals(latent: LatentMixture) -> list[OutcomeMixture]:
    """One for each outcome."""
    loc, scale = (x.movedim(2, 0)[:, None] for x in (latent.loc, latent.variances().sqrt()))
    weights = torch.full_like(loc[0, 0], 1 / len(latent))
    unknown = torch.full_like(weights[0], torch.nan)
    parts = zip(latent.links, loc, scale, strict=True)
    return [OutcomeMixture(*part, weights, unknown, latent.df) for part in parts]


def conditionals(latent: LatentMixture, given: Tensor, weights: Tensor) -> list[OutcomeMixture]:
    """Likewise, given the entries of ``(n, q)`` that are not NaN, and the draws' ``weights``."""
    count = _components(len(latent), latent.df)
    require_bytes(2 * count * latent.loc.nbytes, given.device, f"conditioning {len(given)} rows")
    loc, scale = (
        x.flatten(0, 1).mT[:, None].repeat(1, count, 1)
        for x in (latent.loc, latent.variances().sqrt())
    )
    for part in latent.conditionals(given):
        at, spread = (part.columns, slice(None), part.rows[:, None]), part.scale[..., None]
        if part.loc.shape[2] == 1:
            loc[at], scale[at] = part.loc, spread
            continue
        if latent.df is not None:
            stretch, order = part.stretch.sort()
            shares = part.weights[:, None, order]
            spread = spread * _shuffled(
                _slice_means(stretch.expand_as(shares), shares, count), count
            )
        loc[at] = means = _slice_means(*_in_cells(part.loc, part.weights, 2 * count), count)
        # What varies within the slices goes to their scale, which keeps the variance exact.
        center = means.mean(2, True)
        between = (part.loc - center).square() @ part.weights[..., None]
        within = between - (means - center).square().mean(2, True)
        scale[at] = (spread.square() + within.clamp(min=0)).sqrt()
    parts = zip(latent.links, loc, scale, given.mT, strict=True)
    return [
        OutcomeMixture(
            link, x.unflatten(1, weights.shape), s.unflatten(1, weights.shape), weights, y
        )
        for link, x, s, y in parts
    ]


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    return (1 - level) / 2, (1 + level) / 2


def _components(num_draws: int, df: float | None) -> int:
    return max(_NUM_COMPONENTS // num_draws, 4 if df is None else 16)


def _shuffled(ordered: Tensor, count: int) -> Tensor:
    """``count`` of the sorted values, so that they are unrelated to others in sorted order.

    The stride is a prime near the golden section of their usual number.
    """
    return ordered[..., torch.arange(count, device=ordered.device) * 79 % ordered.shape[-1]]


def _in_cells(values: Tensor, weights: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Pool ``(r, m, points)`` values on an even grid, which orders them faster than a sort.

    Returns each cell's mean and weight, from the weights ``(r, points)``.
    """
    low, high = values.aminmax(dim=-1, keepdim=True)
    cells = ((values - low) * ((count - 1) / (high - low))).nan_to_num_(0.0, 0.0).long()
    weights, empty = weights[:, None].expand_as(values), values.new_zeros(*low.shape[:2], count)
    mass, moment = (empty.scatter_add(-1, cells, x) for x in (weights, weights * values))
    return (moment / mass).where(mass > 0, low), mass


def _slice_means(values: Tensor, weights: Tensor, count: int) -> Tensor:
    """Reduce sorted, weighted ``(r, m, points)`` values to the means of equally likely slices."""
    mass, moment = running_sum(weights), running_sum(weights * values)
    edges = torch.linspace(0, 1, count + 1, dtype=mass.dtype, device=mass.device)
    edges = edges.expand(*mass.shape[:2], -1)
    place = torch.searchsorted(mass, edges.contiguous()).clamp(max=mass.shape[-1] - 1)
    below = moment.gather(-1, place) - (mass.gather(-1, place) - edges) * values.gather(-1, place)
    return below.diff() * count
