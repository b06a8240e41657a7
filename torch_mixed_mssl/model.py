"""The Pyro program: the one statement of the model."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .community import CommunityPrior, community_design, pooled_variances, sample_community
from .distributions import (
    LKJ,
    Basis,
    DiagonalPrecision,
    GaussianEffects,
    LatentRegression,
    SpikeSlabLaplace,
    SpikeSlabPrecision,
)
from .links import Binary, KnotLink, Link, columns
from .ops.numerics import as_tensor
from .ops.sparse import scalar_like

# Gamma prior on the gaps between knots. It is worth a tenth of an observation in each bin, which
# keeps a level that was never seen possible.
_GAP_CONCENTRATION = 1.1
# Exponential prior on the variances of Gaussian effects. It is nearly flat for standardised
# outcomes. Effects of many times a binary outcome's residual all separate it alike, so its data
# cannot tell them apart, and the second rate keeps them there.
_VARIANCE_RATE, _BINARY_VARIANCE_RATE = 0.001, 0.02
# The LKJ prior on their correlations is worth half a level for each outcome, so it shrinks them
# most where the outcomes outnumber the levels.
_CONCENTRATION_PER_OUTCOME = 0.25


class OutcomeModel(ABC):
    """What the package's programs share: their arguments, links, terms and observed site."""

    df: float | None = None  # for a pickle that has none
    num_factors: int = 0
    known_loadings: Tensor | None = None
    community: CommunityPrior | None = None
    _gap_rate: ClassVar[float]

    def __init__(
        self,
        outcome_types: Sequence[str | Link],
        theta_prior: tuple[float, float] | None,
        eta_prior: tuple[float, float] | None,
        diagonal: bool,
        unpenalized: Sequence[int],
        df: float | None,
        num_factors: int,
        known_loadings: ArrayLike | Tensor | None,
    ) -> None:
        self.links = columns.as_links(outcome_types)
        for name, prior in (("theta_prior", theta_prior), ("eta_prior", eta_prior)):
            if prior is not None and (len(prior) != 2 or not min(prior) > 0):
                raise ValueError(f"{name} must be two positive numbers, got {prior}")
        self.theta_prior, self.eta_prior = theta_prior, eta_prior
        self.diagonal, self.unpenalized, self.df = diagonal, list(unpenalized), df
        if not isinstance(num_factors, Integral) or num_factors < 0:
            raise ValueError(f"num_factors must be a whole number from 0, got {num_factors!r}")
        self.num_factors = int(num_factors)
        if known_loadings is not None:
            known = self.known_loadings = as_tensor(known_loadings, torch.float64)
            if known.dim() != 2 or len(known) != len(self.links) or not known.isfinite().all():
                raise ValueError(
                    f"known_loadings must be finite, with shape ({len(self.links)}, m); "
                    f"got {tuple(known.shape)}"
                )

    def __call__(
        self,
        X: Tensor,
        Y: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        weights: Tensor | None = None,
        bases: Mapping[str, Basis | Tensor] | None = None,
    ) -> Tensor:
        """Run the program, on the device and in the dtype of ``X``.

        Args:
            X: ``(n, p)``, dense or sparse, and used as given.
            Y: ``(n, q)``, with NaN where an outcome is missing. None simulates.
            offset: ``(n,)`` or ``(n, q)``, added to the latent mean. For a count, it is the log
                of the exposure.
            weights: ``(n,)``, how many times each row counts.
            bases: By name, the :class:`Basis` of each term of Gaussian effects.

        Returns:
            ``Y``, ``(n, q)``.
        """
        self._check_arguments(X, Y, offset, weights)
        n, q = len(X), len(self.links)
        if offset is not None:
            offset = offset.double().reshape(n, -1).expand(n, q)
        if Y is not None:
            columns.check_outcomes(self.links, Y)
            self.links = columns.adapt(self.links, Y, offset)

        like = scalar_like(X)
        row_weights = like.new_ones(n) if weights is None else weights.to(like)
        B, intercept, Omega = self._sample_regression(X, row_weights)
        links = tuple(self._sample_gaps(k, like) for k in range(q))
        if offset is not None:
            links, offset = columns.with_offsets(links, offset)
            offset = offset.to(X.dtype)
        for name, given in (bases or {}).items():
            basis = given if isinstance(given, Basis) else Basis.dense(given)
            if basis.num_rows != n:
                raise ValueError(f"the basis of {name!r} has {basis.num_rows} rows, and X has {n}")
            term = basis @ _sample_effects(
                name, basis, self._variance_prior(basis, row_weights), like
            )
            offset = term if offset is None else offset + term
        if (shared := self._community_offset(X)) is not None:
            offset = shared if offset is None else offset + shared
        loadings = self._sample_loadings(like)
        outcomes = LatentRegression(
            X, B, Omega, links, intercept=intercept, offset=offset, loadings=loadings, df=self.df
        )
        with pyro.plate("rows", n, dim=-1, device=X.device):  # type: ignore[arg-type]
            if weights is None:
                return pyro.sample("Y", outcomes, obs=Y)
            with pyro.poutine.scale(scale=torch.where(weights > 0, weights, 1).to(X.dtype)):
                return pyro.sample("Y", outcomes.mask(weights > 0), obs=Y)

    @abstractmethod
    def _sample_regression(
        self, X: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        """The sites ``B``, ``intercept`` and ``Omega``, after those of their priors."""

    @abstractmethod
    def _variance_prior(self, basis: Basis, weights: Tensor) -> Any:
        """The prior of the variances ``(q,)`` of a term's effects."""

    def _outcome_unit(self, like: Tensor) -> Tensor:
        """``(q,)``, a rough standard deviation of each latent outcome."""
        return like.new_ones(len(self.links))

    def _community_offset(self, X: Tensor) -> Tensor | None:
        """``(..., n, q)``: what a community adds to the latent mean."""
        if self.community is None:
            return None
        design = community_design(X, self.unpenalized)
        effects = sample_community(self.community, design, self.links, self._outcome_unit(design))
        return Basis.dense(design) @ effects

    def _sample_loadings(self, like: Tensor) -> Tensor | None:
        """``(..., q, r)``: the site ``loadings``, and after it the known ones."""
        known = None if self.known_loadings is None else copy_to(self.known_loadings, like)
        if not self.num_factors:
            return known
        scale = self._outcome_unit(like)[:, None].expand(-1, self.num_factors)
        learned = pyro.sample("loadings", dist.Normal(0 * scale, scale).to_event(2))
        if known is None:
            return learned
        return torch.cat([learned, known.expand(*learned.shape[:-1], -1)], -1)

    def _sample_theta(self, like: Tensor, num_covariates: int, shared_by: int) -> Tensor:
        """``(..., 1, 1)``. By default, it expects one effect among ``shared_by`` outcomes."""
        penalized = max(num_covariates - len(set(self.unpenalized)), 1)
        return _sample_share("theta", self.theta_prior or (1, penalized * shared_by), like)

    def _sample_eta(self, like: Tensor) -> Tensor:
        return _sample_share("eta", self.eta_prior or (1, len(self.links)), like)

    def _penalized(self, like: Tensor, num_covariates: int) -> Tensor | None:
        """Mask ``(p, 1)``, unless it is all True."""
        if not self.unpenalized:
            return None
        penalized = like.new_ones(num_covariates, 1, dtype=torch.bool)
        penalized[self.unpenalized] = False
        return penalized

    def _sample_gaps(self, k: int, like: Tensor) -> Link:
        link = self.links[k]
        if not isinstance(link, KnotLink) or link.gaps.numel() == 0:
            return link
        prior = dist.Gamma(like.new_full(link.gaps.shape, _GAP_CONCENTRATION), self._gap_rate)
        return link.with_gaps(pyro.sample(f"gaps_{k}", prior.to_event(1)))

    def _check_arguments(
        self, X: Tensor, Y: Tensor | None, offset: Tensor | None, weights: Tensor | None
    ) -> None:
        if not isinstance(X, Tensor) or X.dtype not in (torch.float32, torch.float64):
            kind = X.dtype if isinstance(X, Tensor) else type(X)
            raise TypeError(
                f"X must be a float32 or float64 tensor, got {kind}; "
                "MixedMSSL takes arrays and data frames"
            )
        if X.dim() != 2 or len(X) == 0:
            raise ValueError(
                f"X must have shape (n, p) with at least one row, got {tuple(X.shape)}"
            )
        (n, p), q = X.shape, len(self.links)
        for name, value, shapes in (
            ("Y", Y, [(n, q)]),
            ("offset", offset, [(n,), (n, q)]),
            ("weights", weights, [(n,)]),
        ):
            if value is None:
                continue
            if not isinstance(value, Tensor) or value.device != X.device:
                raise TypeError(f"{name} must be a tensor on the device of X, {X.device}")
            if value.shape not in shapes:
                raise ValueError(
                    f"{name} must have shape {' or '.join(map(str, shapes))} for {n} rows of X "
                    f"and {q} outcome types, got {tuple(value.shape)}"
                )
        if weights is not None and not (weights.isfinite() & (weights >= 0)).all():
            raise ValueError("weights must be finite and not negative")
        if any(not 0 <= index < p for index in self.unpenalized):
            raise ValueError(f"unpenalized must index the {p} columns of X: {self.unpenalized}")


class MixedOutcomeModel(OutcomeModel):
    """Sparse regression of outcomes of mixed type on one latent Gaussian.

    Its sites are ``theta`` ``()``, ``B`` ``(p, q)``, ``intercept`` ``(q,)``, ``eta`` ``()``,
    ``Omega`` ``(q, q)``, ``gaps_k`` for each outcome ``k`` whose link has knots to estimate, and
    the observed ``Y`` ``(n, q)``. The intercept's prior is flat; it simulates as a standard normal.
    Each of the ``bases`` adds ``effects_name`` ``(r, q)``, ``variance_name`` ``(q,)`` and, with
    several outcomes, ``correlation_name`` ``(q, q)``. Factors add ``loadings`` ``(q, r)``.

    Args:
        outcome_types: For each outcome a link, or ``"continuous"``, ``"binary"``, ``"ordinal"``,
            ``"count"`` or ``"proportion"``.
        lambda0, lambda1: Rates of the spike and the slab of ``B``; they broadcast to ``(p, q)``.
        xi0, xi1: The same for ``Omega`` off its diagonal; they broadcast to ``(q, q)``.
        diagonal_penalty: Rate of the exponential prior on the diagonal of ``Omega``, a number or
            ``(q,)``. The default is ``xi1``, as in the paper, and 0 is flat.
        theta_prior, eta_prior: Parameters of the Beta priors on the two slab weights. The
            defaults are the paper's ``(1, p * q)`` and ``(1, q)``.
        diagonal: Hold ``Omega`` diagonal. There is then no site ``eta``.
        unpenalized: Indices of the covariates whose prior is flat.
        df: Degrees of freedom of Student-t residuals, with a scale for each row. None is normal.
        num_factors: Hidden factors in the residuals, whose loadings have a standard normal prior.
            ``Omega`` is then the precision given the factors.
        known_loadings: ``(q, m)``, of further factors. They are not estimated.
        community: A :class:`CommunityPrior`, under which outcomes share intercepts and slopes,
            and the level of each term's variances.

    Attributes:
        links: The links. Those that take their levels or knots from the data do so on the first
            call with ``Y``, and keep them.
    """

    _gap_rate = 0.1

    def __init__(
        self,
        outcome_types: Sequence[str | Link],
        *,
        lambda0: ArrayLike | Tensor,
        lambda1: ArrayLike | Tensor,
        xi0: ArrayLike | Tensor,
        xi1: ArrayLike | Tensor,
        diagonal_penalty: ArrayLike | Tensor | None = None,
        theta_prior: tuple[float, float] | None = None,
        eta_prior: tuple[float, float] | None = None,
        diagonal: bool = False,
        unpenalized: Sequence[int] = (),
        df: float | None = None,
        num_factors: int = 0,
        known_loadings: ArrayLike | Tensor | None = None,
        community: CommunityPrior | None = None,
    ) -> None:
        factors = num_factors, known_loadings
        super().__init__(outcome_types, theta_prior, eta_prior, diagonal, unpenalized, df, *factors)
        self.community = community
        self.lambda0, self.lambda1 = _rates("lambda0", lambda0, "lambda1", lambda1)
        self.xi0, self.xi1 = _rates("xi0", xi0, "xi1", xi1)
        size = len(self.links)
        for name, rate in (("xi0", self.xi0), ("xi1", self.xi1)):
            _check_broadcast(name, rate, (size, size))
        if diagonal_penalty is None:
            diagonal_penalty = self.xi1.expand(size, size).diagonal()
        self.diagonal_penalty = as_tensor(diagonal_penalty, torch.float64)
        _check_broadcast("diagonal_penalty", self.diagonal_penalty, (size,))
        if not (self.diagonal_penalty.isfinite() & (self.diagonal_penalty >= 0)).all():
            raise ValueError(f"diagonal_penalty must be 0 or more, got {diagonal_penalty}")

    def _sample_regression(
        self, X: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor]:
        like, p, q = scalar_like(X), X.shape[1], len(self.links)
        for name, rate in (("lambda0", self.lambda0), ("lambda1", self.lambda1)):
            _check_broadcast(name, rate, (p, q))
        theta, penalized = self._sample_theta(like, p, q), self._penalized(like, p)
        entries: Any = SpikeSlabLaplace(
            copy_to(self.lambda0, like), copy_to(self.lambda1, like), theta
        )
        entries = entries.expand((*theta.shape[:-2], p, q))
        entries = entries if penalized is None else entries.mask(penalized)
        B = pyro.sample("B", entries.to_event(2))
        if self.community is not None:  # it has the intercepts
            return B, None, self._sample_precision(like)
        flat = dist.Normal(like.new_zeros(q), 1).mask(False)
        return B, pyro.sample("intercept", flat.to_event(1)), self._sample_precision(like)

    def _sample_precision(self, like: Tensor) -> Tensor:
        unit_variance = [not link.identifies_scale for link in self.links]
        rate = copy_to(self.diagonal_penalty, like)
        if self.diagonal:
            return pyro.sample("Omega", DiagonalPrecision(rate, unit_variance))
        xi0, xi1, eta = copy_to(self.xi0, like), copy_to(self.xi1, like), self._sample_eta(like)
        return pyro.sample("Omega", SpikeSlabPrecision(xi0, xi1, eta, rate, unit_variance))

    def _variance_prior(self, basis: Basis, weights: Tensor) -> Any:
        size = row_variance(basis, weights)
        if self.community is not None:
            return pooled_variances(self.community, self._outcome_unit(size) / size)
        is_binary = weights.new_tensor([isinstance(link, Binary) for link in self.links])
        rate = _VARIANCE_RATE + _BINARY_VARIANCE_RATE * is_binary * size
        return dist.Exponential(rate).to_event(1)


def copy_to(setting: Tensor, like: Tensor) -> Tensor:
    """A copy, since autograd refuses a tensor of a model that was built in inference mode."""
    return setting.to(like, copy=True)


def row_variance(basis: Basis, weights: Tensor) -> Tensor:
    """The variance that a term adds to a typical row, if its effects have variance 1."""
    size = basis.like(weights).squared.collect(weights / weights.sum()).sum()
    return size.where(size > 0, 1).detach()


def _sample_share(name: str, prior: tuple[float, float], like: Tensor) -> Tensor:
    share = pyro.sample(name, dist.Beta(*like.new_tensor(prior)))
    return as_tensor(share, like.dtype).to(like)[..., None, None]  # it may be held at a number


def _sample_effects(name: str, basis: Basis, prior: Any, like: Tensor) -> Tensor:
    variance, correlation = pyro.sample(f"variance_{name}", prior), None
    if (q := prior.event_shape[0]) > 1:
        concentration = like.new_tensor(1 + _CONCENTRATION_PER_OUTCOME * q)
        correlation = pyro.sample(f"correlation_{name}", LKJ(q, concentration))
    return pyro.sample(f"effects_{name}", GaussianEffects(basis, variance, correlation))


def _rates(
    spike_name: str, spike: ArrayLike | Tensor, slab_name: str, slab: ArrayLike | Tensor
) -> tuple[Tensor, Tensor]:
    sharp, diffuse = (as_tensor(rate, torch.float64) for rate in (spike, slab))
    for name, rate in ((spike_name, sharp), (slab_name, diffuse)):
        if not (rate.isfinite() & (rate > 0)).all():
            raise ValueError(f"{name} must be positive and finite, got {rate.tolist()}")
    if not (sharp > diffuse.to(sharp.device)).all():
        raise ValueError(
            f"the spike must be sharper than the slab, so {spike_name} must be above {slab_name}; "
            f"got {spike_name}={spike!r} and {slab_name}={slab!r}"
        )
    return sharp, diffuse


def _check_broadcast(name: str, rate: Tensor, shape: tuple[int, ...]) -> None:
    sizes = zip(reversed(rate.shape), reversed(shape), strict=False)
    if rate.dim() > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(
            f"{name} must be a number or broadcast to {shape}, got shape {tuple(rate.shape)}; "
            "for a penalty path, see MCECM.path"
        )
