"""Draw a community: the intercepts and slopes that outcomes share, and their covariances.

In the outcomes' units they are ``traits @ trait_effects + own``. The trait effects are no site, and
are drawn anew in each sweep. The rows of both parts have one covariance across the d coefficients.
"""

import dataclasses

import torch
from torch import Generator, Tensor

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ..reading import Scale, SharedPrior
from .regressions import DenseFactors
from .scales import Sites, choose, draw_factor, draw_spread, lattice
from .state import ChainState, Target


class CommunityStep:
    """The steps for one target's community."""

    def __init__(self, target: Target, prior: SharedPrior) -> None:
        self._target, self._prior, self._unit = target, prior, prior.outcome_scale[:, None]
        self._design = target.design.spread(prior.directions)
        self._weighted = self._design * target.rows.weights
        self._gram = self._weighted @ self._design.mT
        self._is_slope = torch.arange(len(self._gram), device=self._gram.device).clamp(max=1)
        self._groups = torch.stack([1 - self._is_slope, self._is_slope], 1).to(self._gram)
        self._spectrum, self._axes = self._gram[0, :0], None
        if prior.phylogeny is not None:
            self._spectrum, self._axes = linalg.eigh(prior.phylogeny)

    def __call__(
        self, state: ChainState, residual: Tensor, precision: Tensor, generator: Generator
    ) -> DenseFactors:
        """Update ``state`` and ``residual`` ``(C, q, N)``, whose rows have ``precision``."""
        assert state.community is not None
        prior, sites, unit, old = self._prior, state.sites, self._unit, state.community
        noise = precision * (unit * unit.mT)
        without = (residual @ self._weighted.mT + old @ self._gram) / unit
        inverse = sites.get(prior.precision_site or "", prior.precision[None])
        by_trait, own = self._draw_effects(sites, inverse, noise, without, generator)

        squares = (by_trait @ inverse * by_trait).sum(2) / prior.trait_scale.at(sites).square()
        draw_spread(
            prior.trait_scale, sites, squares, unit.new_full((), len(self._gram)), generator
        )
        shared, white = prior.traits @ by_trait, own
        if self._axes is not None:
            rest = noise @ (without - shared @ self._gram)
            white = self._draw_signal(sites, inverse, self._axes.mT @ own, noise, rest, generator)
            own = self._axes @ (white * self._variances(sites).sqrt()[..., None])
        if prior.precision_site is not None:
            rows = torch.cat([white, by_trait / prior.trait_scale.at(sites)[..., None]], 1)
            inverse = self._draw_precision(sites, rows, generator)
            stretch = self._draw_stretch(sites, shared + own, noise, without, generator)
            sites[prior.precision_site] = inverse = inverse / (stretch * stretch.mT)
            shared, own = shared * stretch, own * stretch

        state.community = (shared + own) * unit
        residual -= (state.community - old) @ self._design
        state.coefficients += (state.community - old) @ prior.directions
        root, among = linalg.cholesky(inverse).expand(len(old), -1, -1), unit.pow(-2)[None]
        identity = torch.ones_like(self._gram[0]).diag()
        factors = torch.linalg.solve_triangular(root, identity, upper=False)
        if self._axes is not None:
            among = (
                (self._axes / self._variances(sites)[:, None]) @ self._axes.mT / (unit * unit.mT)
            )
        loadings, coefficients = own * unit @ root, factors @ prior.directions
        return DenseFactors(state.community, loadings, among, 1.0, factors, coefficients)

    def _draw_effects(
        self, sites: Sites, inverse: Tensor, noise: Tensor, without: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """The trait effects ``(C, m, d)`` and the own parts ``(C, q, d)``, jointly.

        Both sides are rotated so that the own parts are independent, in the prior and in the data.
        """
        root = linalg.cholesky(linalg.invert(inverse))
        by_column, columns = linalg.eigh(root.mT @ self._gram @ root)
        columns, traits, rows = root @ columns, self._prior.traits, None
        by_row, score = noise.diagonal(0, 1, 2), noise @ without @ columns
        if self._axes is not None:
            deviation = self._variances(sites).sqrt()[:, None]
            half, traits = self._axes * deviation, self._axes.mT @ traits / deviation.mT
            by_row, rotation = linalg.eigh(half.mT @ noise @ half)
            rows, traits = half @ rotation, rotation.mT @ traits
        elif not self._target.is_diagonal:
            by_row, rows = linalg.eigh(noise)
            traits = rows.mT @ traits
        score = score if rows is None else rows.mT @ score
        information = (by_row[..., None] * by_column[:, None]).clamp(min=0)
        variance, features = (1 + information).reciprocal(), traits.unsqueeze(-3)

        matrix = features.mT * (information * variance).mT[:, :, None] @ features
        matrix += self._prior.trait_scale.at(sites).pow(-2).diag_embed()[:, None]
        gradient = ((score * variance).mT @ traits)[..., None]
        white = draws.normal(gradient, generator)
        by_trait = draws.from_precision(linalg.cholesky(matrix), gradient, white)[..., 0].mT
        own = (score - information * (traits @ by_trait)) * variance
        own = own.addcmul_(variance.sqrt(), draws.normal(own, generator)) @ columns.mT
        return by_trait @ columns.mT, own if rows is None else rows @ own

    def _variances(self, sites: Sites, signal: Tensor | None = None) -> Tensor:
        """``(..., C or 1, q)``, of the own parts along the phylogeny's axes."""
        if signal is None:
            signal = sites.get(self._prior.signal_site or "", self._prior.signal[None])
        return (1 + signal[..., None] * (self._spectrum - 1)).clamp(min=1e-12)

    def _draw_signal(
        self,
        sites: Sites,
        inverse: Tensor,
        own: Tensor,
        noise: Tensor,
        score: Tensor,
        generator: Generator,
    ) -> Tensor:
        """Given the ``own`` parts along the axes, and then with them following. Whitens them.

        ``score`` is the log likelihood's gradient where they are 0.
        """
        name, axes = self._prior.signal_site, self._axes
        if name is None:
            return own * self._variances(sites).rsqrt()[..., None]
        assert axes is not None

        def candidates() -> tuple[Tensor, Tensor, Tensor]:
            signal = (sites[name].logit() + lattice(sites[name], generator) / 2).sigmoid()
            powers = self._prior.signal_concentration
            log_prior = powers[0] * signal.log() + powers[1] * (-signal).log1p()
            return signal, self._variances(sites, signal), log_prior

        signal, variance, log_density = candidates()
        squares = (own @ inverse * own).sum(2)
        log_density -= (squares / variance + own.shape[2] * variance.log()).sum(2) / 2
        sites[name] = signal.gather(0, choose(log_density, generator))[0]
        white = own * self._variances(sites).rsqrt()[..., None]

        signal, variance, log_density = candidates()
        deviation = variance.sqrt().transpose(0, 1)
        bend = (axes.mT @ noise @ axes) * (white @ self._gram @ white.mT)
        slope = (axes.mT @ score * white).sum(2)[:, None] - deviation @ bend / 2
        log_density += (deviation * slope).sum(2).mT
        sites[name] = signal.gather(0, choose(log_density, generator))[0]
        return white

    def _draw_precision(self, sites: Sites, rows: Tensor, generator: Generator) -> Tensor:
        """The Wishart ``(C, d, d)``, given ``rows`` that have it; and then its prior's scales."""
        prior, count = self._prior, rows.shape[1]
        rates = prior.df * prior.scale.at(sites).square()
        root = linalg.cholesky(rates[:, self._is_slope].diag_embed().baddbmm(rows.mT, rows))
        half = torch.linalg.solve_triangular(
            root.mT, draws.bartlett(root, prior.df + count, generator), upper=True
        )
        inverse = half @ half.mT
        # Its diagonal is as the sums of squares of normal values with the scales' reciprocals.
        flipped = (dataclasses.replace(site, power=-site.power) for site in prior.scale.sites)
        reciprocal = Scale(1 / prior.scale.base, tuple(flipped))
        squares = rates * (inverse.diagonal(0, 1, 2) @ self._groups)
        draw_spread(reciprocal, sites, squares, prior.df * self._groups.sum(0), generator)
        return (inverse + inverse.mT) / 2

    def _draw_stretch(
        self, sites: Sites, effects: Tensor, noise: Tensor, without: Tensor, generator: Generator
    ) -> Tensor:
        """Those scales again, with all else following: ``(C, 1, d)``, the factor on each column."""
        pushed, groups = noise @ effects, self._groups
        slope = (pushed * (without - effects @ self._gram)).sum(1) @ groups
        bend = groups.mT @ (effects.mT @ pushed * self._gram) @ groups
        factor = draw_factor(self._prior.scale, sites, 1.0, slope, bend, 0, generator)
        return factor[:, None, self._is_slope]
