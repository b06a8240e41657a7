"""Prediction for counts that are shares of a total."""

import dataclasses

import numpy as np
import torch
from torch import Tensor

from ..infer import tails
from ..links import Continuous
from ..ops import linalg
from ..ops.numerics import own_stream
from ..tables import Composition, Rows, Table
from .prediction import Chunk, Predictor
from .record import Record

# Of the latent abundances, for an expected share; and of the counts, for an interval.
_NUM_DRAWS = 1000


def predictor_for(record: Record, device: torch.device) -> Predictor:
    if record.composition is None:
        return Predictor(record, device)
    return CompositionPredictor(record, device, record.composition)


class CompositionPredictor(Predictor):
    """The counts come as shares, or as parts of the total whose log is the offset.

    Likelihoods and residuals take a row's depth from its own known counts.
    """

    def __init__(self, record: Record, device: torch.device, composition: Composition) -> None:
        super().__init__(record, device)
        self._composition, self._counts = composition, composition.outcomes

    def means(self, rows: Rows) -> np.ndarray:
        generator = torch.Generator(self.device).manual_seed(own_stream(self.record.seed))
        noise = self.coef.new_empty(_NUM_DRAWS // 2, len(self._counts)).normal_(generator=generator)
        noise = torch.cat([noise, -noise]) / noise.square().mean(0).sqrt()
        covariance = self.covariance.mean(0)[self._counts][:, self._counts]
        correlated = noise @ linalg.cholesky(linalg.correlation(covariance)).mT

        def mean(chunk: Chunk) -> Tensor:
            means = self._means(chunk)
            means[:, self._counts] = self._expected_counts(chunk, noise, correlated)
            return means

        return self.gather(mean, rows, condition=True)

    def probabilities(self, rows: Rows) -> list[np.ndarray]:
        results, means = super().probabilities(rows), self.means(rows)
        for k in self._counts:
            results[k] = means[:, k, None]
        return results

    def interval(self, rows: Rows, level: float) -> np.ndarray:
        limits = self._abundances().interval(rows, level)
        size = max(1, 2**23 // (_NUM_DRAWS * len(self.links)))
        parts = (self.sample(x, _NUM_DRAWS, self.record.seed) for x in rows.chunks(size))
        ends = [np.quantile(x, tails(level), axis=0, method="inverted_cdf") for x in parts]
        limits[..., self._counts] = np.concatenate(ends, 1)[..., self._counts]
        return limits

    def sample(self, rows: Rows, num_draws: int, seed: int) -> np.ndarray:
        samples = self._abundances().sample(rows, num_draws, seed)
        shares = torch.from_numpy(samples[..., self._counts]).softmax(-1).numpy()
        if (total := self._total(rows)) is not None:
            counts = total.round().long().cpu().numpy()
            shares = np.random.default_rng(own_stream(seed)).multinomial(counts, shares)
        samples[..., self._counts] = shares
        return samples

    def for_scoring(self, rows: Rows) -> Rows:
        """Without an offset, the totals are those of the rows' own counts."""
        if rows.offset is None:
            total = self.outcomes(rows)[:, self._counts].nansum(1).clamp(min=1e-300)
            rows = dataclasses.replace(rows, offset=Table.read(total.log().cpu().numpy(), "offset"))
        return rows.without_outcomes()

    def _abundances(self) -> Predictor:
        """Of the log abundances in the place of the counts."""
        predictor = Predictor(self.record, self.device)
        for k in self._counts:
            predictor.links[k] = Continuous()
        return predictor

    def _total(self, rows: Rows) -> Tensor | None:
        log_total = self._composition.split(rows, self.record.outcomes)[0]
        if log_total is not None and log_total.max() > 40:
            raise ValueError("the offset of a composition is the log of its total, but exceeds 40")
        return None if log_total is None else log_total.exp().to(self.device)

    def _expected_counts(self, chunk: Chunk, noise: Tensor, correlated: Tensor) -> Tensor:
        """``(n, m)``. Known counts reveal the factors, and leave the others nearly independent."""
        mixtures = [chunk.marginals[k] for k in self._counts]
        given, total = torch.stack([x.given for x in mixtures], 1), self._total(chunk.rows)
        loc = torch.stack([(x.weights * x.loc.mean(0)).sum(0) for x in mixtures], 1)
        squares = ((x.weights * (x.loc**2 + x.scale**2).mean(0)).sum(0) for x in mixtures)
        scale = (torch.stack(list(squares), 1) - loc.square()).clamp(min=0).sqrt()
        is_known = given.isfinite()
        loc, scale = given.clamp(min=1e-300).log().where(is_known, loc), scale * ~is_known
        shares = torch.empty_like(loc)
        for i, is_informed in enumerate(is_known.any(1).tolist()):
            shares[i] = (
                loc[i].addcmul(noise if is_informed else correlated, scale[i]).softmax(1).mean(0)
            )
        return shares if total is None else given.where(is_known, shares * total[:, None])
