"""From a record and a user's new rows to their ``Predictive``, a chunk of rows at a time."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..infer import LatentMixture, OutcomeMixture, Predictive
from ..links import KnotLink, Link, columns
from ..ops import sparse
from ..ops.shapes import BLOCK_ELEMENTS
from ..random_effects import EffectPredictor
from ..tables import Rows
from .record import Record

_CHUNK_ELEMENTS = 2 * BLOCK_ELEMENTS
# Of a posterior. They are centred on the mean of the whole run, so they carry only its spread, and
# their Monte Carlo error is 7% of that part of a predictive standard deviation.
_NUM_DRAWS = 100


class Chunk(NamedTuple):
    rows: Rows
    X: Tensor  # (n, p)
    latent: LatentMixture
    predictive: Predictive

    @property
    def marginals(self) -> list[OutcomeMixture]:
        return self.predictive.marginals


class Predictor:
    """A fitted model in the user's units: S draws, or one mode, in float64 on one device."""

    def __init__(self, record: Record, device: torch.device) -> None:
        self.record, self.device = record, device
        sites, scale = _draws(record), torch.tensor(record.scaling.z_scale, device=device)
        coef, intercept, _ = record.scaling.parameters(sites)
        self.coef, self.intercept = (torch.tensor(x, device=device) for x in (coef, intercept))
        sites = {name: value.to(device) for name, value in sites.items()}
        self.covariance = record.covariance_of(sites) * scale.outer(scale)
        self.links = [
            link.with_gaps(sites[f"gaps_{k}"][:, None])
            if record.joint_draws and isinstance(link, KnotLink) and f"gaps_{k}" in sites
            else link
            for k, link in enumerate(record.links)
        ]
        draws = sites if record.joint_draws else None
        self.effects = None if record.terms is None else EffectPredictor(record.terms, draws, scale)

    def means(self, rows: Rows) -> np.ndarray:
        """``(n, q)``, given any ``rows.y``."""
        return self.gather(self._means, rows, condition=True)

    def probabilities(self, rows: Rows) -> list[np.ndarray]:
        """For each outcome ``(n, levels)``, likewise; its mean ``(n, 1)`` if it has no levels."""
        parts = [
            [
                outcome.mean()[:, None] if labels is None else outcome.probabilities()
                for outcome, labels in zip(
                    chunk.marginals, self.record.outcomes.labels, strict=True
                )
            ]
            for chunk in self._chunks(rows, condition=True)
        ]
        return [torch.cat(outcome).cpu().numpy() for outcome in zip(*parts, strict=True)]

    def interval(self, rows: Rows, level: float) -> np.ndarray:
        """``(2, n, q)``."""
        limits = self.gather(lambda chunk: torch.stack(chunk.predictive.interval(level), 1), rows)
        return self.record.outcomes.as_numbers(limits.swapaxes(0, 1))

    def sample(self, rows: Rows, num_draws: int, seed: int) -> np.ndarray:
        """``(num_draws, n, q)``: all rows at once, since they share draws and levels."""
        generator = torch.Generator(self.device).manual_seed(seed)
        order = self.coef.new_empty(len(self.coef)).uniform_(generator=generator).argsort()
        samples = Predictive(self._latent(self._matched(rows), order[:num_draws])[1]).sample(
            (num_draws,), generator=generator
        )
        return self.record.outcomes.as_numbers(samples.cpu().numpy())

    def log_likelihood(self, rows: Rows) -> np.ndarray:
        """``(n,)``."""
        return self.gather(lambda chunk: chunk.predictive.log_prob(self.outcomes(chunk.rows)), rows)

    def marginal_log_likelihood(self, rows: Rows) -> np.ndarray:
        """``(n, q)``, of each outcome alone, and NaN where it is missing."""

        def scores(chunk: Chunk) -> Tensor:
            pairs = zip(chunk.marginals, self.outcomes(chunk.rows).mT, strict=True)
            return torch.stack([outcome.masses(y)[3] for outcome, y in pairs], 1)

        return self.gather(scores, rows)

    def marginal_effects(self, rows: Rows) -> np.ndarray:
        """``(q, p)``: the mean slope of each expected outcome, or its jump for an indicator."""
        record, total = self.record, torch.zeros_like(self.coef[0])
        sources = torch.tensor(record.covariates.sources, device=self.device)
        draws = self.coef if record.joint_draws else self.coef.mean(0, True)
        for chunk in self._chunks(rows):
            weights = total.new_tensor(chunk.rows.weights / rows.weights.sum())
            for k, outcome in enumerate(chunk.marginals):
                coef, step = draws[:, k], 1e-4 * self.covariance[0, k, k].sqrt()
                slope = self._change(k, outcome, -step, step) @ weights / (2 * step)
                effects = slope @ coef / len(coef)
                for j in np.flatnonzero(record.indicators & record.support()[k]):
                    # A label is compared with those without an effect, so its others are 0 too.
                    without = -sparse.product(chunk.X, (coef * (sources == sources[j])).mT).mT
                    change = self._change(k, outcome, without, without + coef[:, j, None])
                    effects[j] = change.mean(0) @ weights
                total[k] += effects
        return total.cpu().numpy()

    def gather(
        self, compute: Callable[[Chunk], Tensor], rows: Rows, condition: bool = False
    ) -> np.ndarray:
        """The results for all chunks, whose first dimension is the rows."""
        return torch.cat([compute(chunk) for chunk in self._chunks(rows, condition)]).cpu().numpy()

    def outcomes(self, rows: Rows, what: str = "y") -> Tensor:
        """``(n, q)``, checked. What is ``"given"`` may leave out columns."""
        return self.record.encode_outcomes(rows, what, what == "given")[0].to(self.device)

    def for_scoring(self, rows: Rows) -> Rows:
        """The rows from which to predict ``rows.y``."""
        return rows.without_outcomes()

    def _means(self, chunk: Chunk) -> Tensor:
        def mean(k: int, outcome: OutcomeMixture) -> Tensor:
            if (levels := self.record.outcomes.level_values(k)) is None:
                return outcome.mean()
            return outcome.probabilities() @ outcome.loc.new_tensor(levels)

        return torch.stack([mean(*pair) for pair in enumerate(chunk.marginals)], 1)

    def _chunks(self, rows: Rows, condition: bool = False) -> Iterator[Chunk]:
        record, (num_draws, q, p) = self.record, self.coef.shape
        rows, condition = self._matched(rows), condition and rows.y is not None
        width = rows.X.num_stored // len(rows) if rows.X.is_sparse else p
        width += q * q * (num_draws > 1 or record.community is not None) + (
            self.effects.row_cost if self.effects else 0
        )
        # Each draw takes some temporaries, and many more if it is split into components.
        is_split = condition or record.prior.df is not None
        width += q * (max(512, 32 * num_draws) if is_split else 16 * num_draws)
        for part in rows.chunks(max(1, _CHUNK_ELEMENTS // width)):
            X, latent = self._latent(part, slice(None))
            given = self.outcomes(part, "given") if condition else None
            predictive = Predictive(latent if record.joint_draws else latent.pooled(), given)
            yield Chunk(part, X, latent, predictive)

    def _matched(self, rows: Rows) -> Rows:
        rows = dataclasses.replace(rows, X=self.record.match(rows.X))
        if self.record.terms is not None:
            self.record.terms.schema.warn_of_other_units(rows.X)
        return rows

    def _latent(self, rows: Rows, draws: Tensor | slice) -> tuple[Tensor, LatentMixture]:
        """The covariate matrix of rows that have been matched, and their latent distribution."""
        record, X = self.record, self.record.encode_covariates(rows.X).to(self.coef)
        loc = self.intercept[draws, None] + sparse.product(X, self.coef[draws].mT)
        links: Sequence[Link] = [
            link.with_gaps(link.gaps[draws]) if columns.varies_by_draw(link) else link
            for link in rows.links(record.outcomes, self.links)
        ]
        if (offset := record.offsets(rows)) is not None:
            links, shift = columns.with_offsets(links, offset.to(loc))
            loc = loc + shift
        shared = [] if record.community is None else record.community.errors(X, record.scaling)
        latent = LatentMixture(links, loc, self.covariance[draws], record.prior.df, shared)
        if self.effects is None:
            return X, latent
        effects, known, new = self.effects.at(rows.X, len(self.coef), draws)
        return X, dataclasses.replace(latent, loc=loc + effects, known=[*shared, *known], new=new)

    def _change(self, k: int, outcome: OutcomeMixture, start: Tensor, stop: Tensor) -> Tensor:
        """``(S, n)``: of the expected outcome, between two shifts of its latent value."""
        levels = self.record.outcomes.level_values(k)
        values = None if levels is None else start.new_tensor(levels)
        return outcome.means_at(stop, values) - outcome.means_at(start, values)


def _draws(record: Record) -> dict[str, Tensor]:
    """The sites on the standardised scale, with a dimension of draws in front."""
    means = {name: value[None] for name, value in record.site_tensors().items()}
    if record.posterior is None:
        return means
    kept = record.posterior.draws
    total = kept["B"].shape[0] * kept["B"].shape[1]
    # A posterior from before joint draws predicts as it did: by the spread of B alone.
    names = kept if record.joint_draws else ("B", "intercept")
    chosen = np.linspace(0, total - 1, min(total, _NUM_DRAWS)).astype(int)
    sites = {"Omega": means["Omega"].expand(len(chosen), -1, -1)}
    for name in names:
        sites[name] = x = torch.from_numpy(kept[name]).flatten(0, 1)[chosen].double()
        if name in ("B", "intercept") or name.startswith("effects_"):
            x += means[name] - x.mean(0)
        elif name.startswith("gaps_"):
            x *= means[name] / x.mean(0)
    return sites
