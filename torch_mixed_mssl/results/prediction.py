"""The fitted distribution of the outcomes at new rows, a chunk of rows at a time."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..links import Link, Ordinal, columns
from ..ops.gaussian import box, student
from ..ops.gaussian.normal import cdf
from ..ops.numerics import running_sum
from ..random_effects import EffectPredictor, RowEffects
from ..tables import Rows
from .record import Record

_CHUNK_ELEMENTS = 2**21
_NUM_POINTS = 1024
# Conditional prediction keeps this many normals for each row and outcome.
_NUM_COMPONENTS = 128
_NUM_CELLS = 256  # pooling values in these loses less of their variance than the components do

# Maps an outcome's index, its link, and a latent loc and scale (..., n) to (..., n, d).
Statistic = Callable[[int, Link, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Chunk:
    rows: Rows
    X: Tensor  # (n, p)
    loc: Tensor  # (n, q)
    links: Sequence[Link]
    effects: RowEffects | None
    doubt: Tensor | None  # (n, q, S): a root of each row's posterior covariance of the mean


class Predictor:
    """A fitted model in the user's units, as float64 tensors on one device."""

    def __init__(self, record: Record, device: torch.device) -> None:
        self.record, self.device = record, device
        parameters = record.scaling.parameters(record.site_tensors())
        self.coef, self.intercept, self.precision = (
            torch.tensor(x, device=device) for x in parameters
        )
        self.covariance = torch.tensor(record.covariance(), device=device)
        self.scale, self.df = self.covariance.diagonal().sqrt(), record.prior.df
        kept = record.posterior
        self.stretches = student.even_scales(_NUM_COMPONENTS, self.df, self.scale)[:, None]
        self.doubt = None if kept is None else kept.doubt(record.scaling, device)
        self.effects = None if record.terms is None else EffectPredictor(record.terms, device)

    def chunks(self, rows: Rows, row_cost: int = 1) -> Iterator[Chunk]:
        """The rows with their latent means; ``row_cost`` is the work a row and outcome."""
        record, (q, p) = self.record, self.coef.shape
        rows = dataclasses.replace(rows, X=record.match(rows.X))
        width = rows.X.num_stored // len(rows) if rows.X.is_sparse else p
        width += 0 if self.effects is None else self.effects.row_cost
        width += 0 if self.doubt is None else self.doubt.intercept.numel() + q * q
        row_cost = row_cost if self.df is None else max(row_cost, 4 * _NUM_COMPONENTS)
        for part in rows.chunks(max(1, _CHUNK_ELEMENTS // (width + q * row_cost))):
            X = record.encode_covariates(part.X).to(self.coef)
            loc, offset = self.intercept + X @ self.coef.mT, part.offsets(record.outcomes)
            links: Sequence[Link] = part.links(record.outcomes, record.links)
            if offset is not None:
                links, shift = columns.with_offsets(links, offset.to(loc))
                loc = loc + shift
            effects = None if self.effects is None else self.effects.at(part.X)
            loc = loc if effects is None else loc + effects.mean()
            doubt = None if self.doubt is None else self.doubt.root(X)
            yield Chunk(part, X, loc, links, effects, doubt)

    def scales(self, chunk: Chunk) -> Tensor:
        """``(n, q)``: the latent standard deviations, with what is unknown of the rows' means."""
        variance = self.scale.square().expand_as(chunk.loc)
        variance = variance if chunk.effects is None else variance + chunk.effects.variance()
        return (variance if chunk.doubt is None else variance + chunk.doubt.square().sum(2)).sqrt()

    def covariances(self, chunk: Chunk) -> Tensor:
        """Likewise ``(n, q, q)``, or ``(q, q)`` if all rows have the same."""
        covariance = self.covariance + (0 if chunk.effects is None else chunk.effects.covariance())
        return covariance if chunk.doubt is None else covariance + chunk.doubt @ chunk.doubt.mT

    def mean(self, k: int, link: Link, loc: Tensor, scale: Tensor) -> Tensor:
        """The :data:`Statistic` for the expected outcome."""
        levels = self.record.outcomes.level_values(k)
        if levels is not None and isinstance(link, Ordinal):
            return link.probabilities(loc, scale) @ loc.new_tensor(levels)[:, None]
        return link.mean(loc, scale)[..., None]

    def probabilities(self, k: int, link: Link, loc: Tensor, scale: Tensor) -> Tensor:
        """The :data:`Statistic` for the probability of each level; the mean if there are none."""
        if isinstance(link, Ordinal):
            return link.probabilities(loc, scale)
        mean = link.mean(loc, scale)[..., None]
        return mean if self.record.outcomes.labels[k] is None else torch.cat([1 - mean, mean], -1)

    def expect(self, statistic: Statistic, rows: Rows) -> list[np.ndarray]:
        """For each outcome, a statistic ``(n, d)`` given the covariates and any ``rows.y``."""
        parts = []
        for chunk in self.chunks(rows, 16 if rows.y is None else 4 * _NUM_COMPONENTS):
            given = None if rows.y is None else self._outcomes(chunk, "given", partial=True)
            loc, scale = self._mixture(chunk, given)
            parts.append(
                [statistic(k, x, loc[k], scale[k]).mean(0) for k, x in enumerate(chunk.links)]
            )
            if given is not None:
                self._restore_given(parts[-1], given)
        return [torch.cat(outcome).cpu().numpy() for outcome in zip(*parts, strict=True)]

    def quantiles(self, rows: Rows, level: float) -> np.ndarray:
        """``(n, q)``. Links never decrease, so these are the images of latent quantiles."""
        step, chunks = stats.t.ppf(level, self.df or np.inf), self.chunks(rows, 16)
        return np.concatenate([self._observe(c, c.loc + step * self.scales(c)) for c in chunks])

    def sample(self, rows: Rows, num_draws: int, seed: int) -> np.ndarray:
        """``(num_draws, n, q)``."""
        generator = torch.Generator(self.device).manual_seed(seed)
        root, parts = torch.linalg.cholesky(self.covariance), []
        rows, shared = dataclasses.replace(rows, X=self.record.match(rows.X)), None
        if self.effects is not None:  # for all rows at once, since chunks may share a level
            shared = self.effects.at(rows.X).sample(num_draws, generator)
        mixing = None
        if self.doubt is not None:  # likewise, since a draw of the coefficients serves all rows
            mixing = root.new_empty(len(self.doubt.intercept), num_draws).normal_(
                generator=generator
            )
        for chunk in self.chunks(rows, 4 * num_draws):
            noise = chunk.loc.new_empty(num_draws, *chunk.loc.shape).normal_(generator=generator)
            if self.df is not None:
                levels = torch.empty_like(noise[..., :1]).uniform_(
                    1e-12, 1 - 1e-12, generator=generator
                )
                noise = noise * student.weight_quantiles(levels, self.df).rsqrt()
            latent = chunk.loc + noise @ root.mT
            if chunk.doubt is not None and mixing is not None:
                latent = latent + (chunk.doubt @ mixing).movedim(2, 0)
            if shared is not None:
                latent, shared = latent + shared[:, : len(chunk.loc)], shared[:, len(chunk.loc) :]
            parts.append(self._observe(chunk, latent))
        return np.concatenate(parts, 1)

    def log_likelihood(self, rows: Rows) -> np.ndarray:
        """``(n,)``."""
        parts = []
        for chunk in self.chunks(rows, 16):
            Y, covariance = self._outcomes(chunk, "y"), self.covariances(chunk)
            lower, upper = columns.intervals(chunk.links, Y)
            latent = box.log_likelihood(
                lower, upper, chunk.loc, covariance, _NUM_POINTS, self.df, fast=True
            )
            parts.append(latent + columns.log_jacobians(chunk.links, Y, lower == upper).sum(-1))
        return torch.cat(parts).cpu().numpy()

    def marginal_masses(self, rows: Rows) -> Tensor:
        """``(4, n, q)``, for each outcome alone, and NaN where it is missing.

        The probabilities of a lower, an equal and a higher value, and the log likelihood.
        """
        parts = []
        for chunk in self.chunks(rows, 16):
            Y, scale = self._outcomes(chunk, "y"), self.scales(chunk)
            lower, upper = (x - chunk.loc for x in columns.intervals(chunk.links, Y))
            score, is_point = student.log_score(lower, upper, scale, self.df), lower == upper
            below, above = (cdf(student.normal_score(x / scale, self.df)) for x in (lower, -upper))
            jacobian = columns.log_jacobians(chunk.links, Y, is_point)
            masses = [below, score.exp().masked_fill(is_point, 0), above, score + jacobian]
            parts.append(torch.stack(masses).masked_fill(Y.isnan(), torch.nan))
        return torch.cat(parts, 1)

    def marginal_effects(self, rows: Rows) -> np.ndarray:
        """``(q, p)``: the mean slope of each expected outcome, or its jump for an indicator."""
        record, total = self.record, torch.zeros_like(self.coef)
        sources = torch.tensor(record.covariates.sources, device=self.device)
        for chunk in self.chunks(rows, 16):
            weights = chunk.loc.new_tensor(chunk.rows.weights / rows.weights.sum())
            for k, (link, scale) in enumerate(zip(chunk.links, self.scales(chunk).mT, strict=True)):
                loc, coef, step = chunk.loc[:, k], self.coef[k], 1e-4 * self.scale[k]
                difference = partial(self._difference, k, link, scale)
                slope = difference(loc - step, 2 * step) @ weights / (2 * step)
                effects = coef * slope
                for j in np.flatnonzero(record.indicators & record.support()[k]):
                    # A label is compared with the reference, so its column's others are 0 too.
                    siblings = sources == sources[j]
                    reference = loc - chunk.X @ (coef * siblings)
                    effects[j] = difference(reference, coef[j]) @ weights
                total[k] += effects
        return total.cpu().numpy()

    def _difference(self, k: int, link: Link, scale: Tensor, loc: Tensor, step: Tensor) -> Tensor:
        ends, scale = torch.broadcast_tensors(
            torch.stack([loc, loc + step])[:, None], scale * self.stretches
        )
        return self.mean(k, link, ends, scale)[..., 0].mean(1).diff(dim=0)[0]

    def _observe(self, chunk: Chunk, latent: Tensor) -> np.ndarray:
        return self.record.outcomes.as_numbers(columns.observe(chunk.links, latent).cpu().numpy())

    def _outcomes(self, chunk: Chunk, what: str, partial: bool = False) -> Tensor:
        return self.record.encode_outcomes(chunk.rows, what, partial)[0].to(self.device)

    def _mixture(self, chunk: Chunk, given: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each latent value as an even mixture of normals: their means and scales ``(q, c, n)``."""
        loc, scale = chunk.loc.mT[:, None], self.scales(chunk).mT[:, None] * self.stretches
        if given is None:
            return loc.expand_as(scale), scale
        lower, upper = columns.intervals(chunk.links, given)
        loc, covariance = loc.repeat(1, _NUM_COMPONENTS, 1), self.covariances(chunk)
        for part in box.condition(lower, upper, chunk.loc, covariance, _NUM_POINTS, self.df):
            at, spread = (part.columns, slice(None), part.rows[:, None]), part.scale[..., None]
            loc[at] = _equal_weight_means(*_in_cells(part.loc, part.weights))
            if self.df is not None:
                stretch, order = part.stretch.sort()
                weights = part.weights[:, None, order]
                stretch = _equal_weight_means(stretch.expand_as(weights), weights)
                # Both come sorted. A stride of about the golden section makes them independent.
                spread = spread * stretch.repeat(1, 1, 79)[..., ::79]
            scale[at] = spread
        return loc, scale.expand_as(loc)

    def _restore_given(self, results: list[Tensor], given: Tensor) -> None:
        """An outcome that is given is certain."""
        for k, (result, column) in enumerate(zip(results, given.mT, strict=True)):
            seen, levels = column.isfinite(), self.record.outcomes.level_values(k)
            known = column[seen, None]
            if result.shape[1] > 1:
                known = known == torch.arange(result.shape[1], device=self.device)
            elif levels is not None:
                known = result.new_tensor(levels)[known.long()]
            result[seen] = known.to(result.dtype)


def tails(level: float) -> tuple[float, float]:
    """The probabilities at the two ends of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must be between 0 and 1, got {level}")
    return (1 - level) / 2, (1 + level) / 2


def _in_cells(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Pool ``(r, m, points)`` values on a fine grid, which orders them faster than a sort.

    Returns each cell's mean and weight, from the weights ``(r, points)``.
    """
    low, high = values.aminmax(dim=-1, keepdim=True)
    cells = ((values - low) * ((_NUM_CELLS - 1) / (high - low))).nan_to_num_(0.0, 0.0).long()
    weights, empty = (
        weights[:, None].expand_as(values),
        values.new_zeros(*low.shape[:2], _NUM_CELLS),
    )
    mass, moment = (empty.scatter_add(-1, cells, x) for x in (weights, weights * values))
    return (moment / mass).where(mass > 0, low), mass


def _equal_weight_means(values: Tensor, weights: Tensor) -> Tensor:
    """Reduce sorted, weighted ``(r, m, points)`` values to the means of equally likely slices."""
    mass, moment = running_sum(weights), running_sum(weights * values)
    edges = torch.linspace(0, 1, _NUM_COMPONENTS + 1, dtype=mass.dtype, device=mass.device)
    edges = edges.expand(*mass.shape[:2], -1)
    place = torch.searchsorted(mass, edges.contiguous()).clamp(max=mass.shape[-1] - 1)
    below = moment.gather(-1, place) - (mass.gather(-1, place) - edges) * values.gather(-1, place)
    return below.diff() * _NUM_COMPONENTS
