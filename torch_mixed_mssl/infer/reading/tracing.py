"""Run a Pyro program at chosen values, and look inside its sites."""

import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent, transform_to

from ...distributions import (
    CommunityEffects,
    DiagonalPrecision,
    FactorLoadings,
    GaussianEffects,
    LatentGaussian,
    LatentRegression,
    PartialCorrelationPrecision,
    SpikeSlabLaplace,
    SpikeSlabNormal,
    SpikeSlabPrecision,
    UnitVariancePrecision,
)
from ...ops.numerics import as_tensor
from ...ops.sparse import scalar_like
from ..problem import require_bytes

_COPIES = 20  # of a site's value, that a fit holds at once
_OWN_PRIORS = (
    *(GaussianEffects, FactorLoadings, SpikeSlabLaplace, SpikeSlabNormal),
    *(SpikeSlabPrecision, DiagonalPrecision, PartialCorrelationPrecision, CommunityEffects),
)
# Pyro keeps one stack of handlers for the whole process, so threads take turns to run a program.
_PYRO_STACK = threading.RLock()
Site = Any  # one of Pyro's messages


def refuse(site_name: str, reason: str) -> ValueError:
    """The error for a site that the optimiser cannot honour."""
    return ValueError(f"MCECM cannot fit site {site_name!r}: {reason}")


@dataclass(frozen=True)
class Call:
    """A program with its arguments."""

    model: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: Mapping[str, Any]

    @property
    def like(self) -> Tensor:
        """A scalar with the dtype and the device of the first floating-point argument."""
        tensors = (x for x in (*self.args, *self.kwargs.values()) if isinstance(x, Tensor))
        return scalar_like(next((x for x in tensors if x.is_floating_point()), torch.zeros(())))

    def fingerprint(self) -> list[tuple[object, ...]]:
        """Changes if an argument is another object, or a tensor that has been written to."""
        return [
            (name, id(x), isinstance(x, Tensor) and not x.is_inference() and x._version)
            for name, x in (*enumerate(self.args), *self.kwargs.items())
        ]

    def trace(self, values: Mapping[str, Tensor]) -> dict[str, Site]:
        """The sample and param sites, with latent ones at ``values`` or else at a placeholder.

        A prior that was built from numbers has torch's default dtype, so a placeholder takes the
        design's instead, unless the program then fails because it mixes dtypes on purpose.
        """
        like = self.like
        if values:
            return self.run(Substitute(values, like))
        sites = self._at_placeholders(like)
        priors = (unwrap(site["fn"])[0] for site in sites.values())
        design = next((x.design for x in priors if isinstance(x, LatentRegression)), like)
        if design.dtype == like.dtype or not design.is_floating_point():
            return sites
        return self._at_placeholders(like.to(design.dtype))

    def _at_placeholders(self, like: Tensor) -> dict[str, Site]:
        try:
            return self.run(Substitute({}, like, cast_all=True))
        except RuntimeError:
            return self.run(Substitute({}, like))

    def run(self, substitute: "Substitute") -> dict[str, Site]:
        """The sample and param sites, with the latent ones that ``substitute`` gives."""
        with _PYRO_STACK, poutine.block(), poutine.trace() as tracer, substitute:
            self.model(*self.args, **self.kwargs)
        return {
            name: site
            for name, site in tracer.trace.nodes.items()
            if site["type"] in ("sample", "param") and not site_is_subsample(site)
        }


class Substitute(Messenger):
    """Gives latent sites their ``values``, and the others a placeholder."""

    def __init__(self, values: Mapping[str, Tensor], like: Tensor, cast_all: bool = False) -> None:
        super().__init__()
        self.values, self.like, self.cast_all = values, like, cast_all

    def _pyro_sample(self, msg: Site) -> None:
        name, distribution = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if distribution.subsample_size not in (None, distribution.size):
                raise refuse(name, "it subsamples, and MCECM needs every row")
        elif msg["value"] is None and name in self.values:
            msg["value"] = self.checked(name, distribution, self.values[name])
        elif msg["value"] is None:
            msg["value"] = self.missing(name, distribution)

    def checked(self, name: str, distribution: Any, value: Tensor) -> Tensor:
        """What a site takes, given its entry of ``values``."""
        return value

    def missing(self, name: str, distribution: Any) -> Tensor:
        """A point in the support, as a leaf whose uses autograd can follow."""
        (base, mask), support = unwrap(distribution), distribution.support
        shape = distribution.batch_shape + distribution.event_shape
        require_bytes(
            _COPIES * shape.numel() * self.like.element_size(), self.like.device, f"site {name!r}"
        )
        if isinstance(base.support, UnitVariancePrecision):
            like = base.diagonal_rate if hasattr(base, "diagonal_rate") else base.outcome_scale
            value = torch.ones_like(like).diag_embed().expand(shape)
        elif isinstance(base, dist.LKJ):
            value = base.concentration.new_ones(shape[-1]).diag().expand(shape)
        elif beta_parameters(base) is not None:
            # Distinct entries show which of them each coefficient takes its slab weight from.
            like = base.mean
            value = torch.linspace(0.25, 0.75, shape.numel(), dtype=like.dtype, device=like.device)
            value = value.reshape(shape)
        elif isinstance(base, torch.distributions.Gamma):
            value = torch.ones_like(distribution.mean)
        elif isinstance(base, torch.distributions.HalfCauchy):  # it has no mean
            value = base.scale.expand(shape)
        elif isinstance(base, LatentRegression | LatentGaussian):
            raise refuse(name, "it is not observed; pass the outcomes to the program")
        else:
            try:
                transform = transform_to(support)
            except NotImplementedError:
                raise refuse(name, "it is neither observed nor continuous") from None
            try:
                value = distribution.mean
            except NotImplementedError:
                value = self.like.new_full(shape, torch.nan)
            if not (value.isfinite().all() and support.check(value).all()):
                value = transform(value.new_zeros(transform.inverse_shape(shape)))
        # Priors that were built from numbers are on the CPU, wherever the data is.
        follows_data = isinstance(base, _OWN_PRIORS) or not as_tensor(mask).any()
        device = self.like.device if follows_data else value.device
        if value.dtype == torch.get_default_dtype() != self.like.dtype:
            if follows_data or self.cast_all:
                value = value.to(self.like.dtype)
            if not follows_data:
                distribution.log_prob(value)  # a prior that cannot take this dtype fails here
        return value.detach().to(device, copy=True).requires_grad_()


def unwrap(distribution: Any) -> tuple[Any, Tensor | bool]:
    """The distribution inside ``to_event``, ``mask`` and ``expand``, and its mask."""
    mask: Tensor | bool = True
    wrappers = (Independent, dist.MaskedDistribution, dist.torch_distribution.ExpandedDistribution)
    while isinstance(distribution, wrappers):
        mask = mask & getattr(distribution, "_mask", True)
        distribution = distribution.base_dist
    return distribution, mask


def contents(site: Site) -> tuple[Any, Tensor | bool]:
    """A site's distribution, unwrapped, and its mask from both wrappers and handlers."""
    base, mask = unwrap(site["fn"])
    return base, mask if site["mask"] is None else mask & site["mask"]


def is_flat(site: Site) -> bool:
    """Whether a site adds nothing to the log joint."""
    base, mask = contents(site)
    return isinstance(base, dist.ImproperUniform) or not as_tensor(mask).any()


def beta_parameters(distribution: Any) -> tuple[Tensor, Tensor] | None:
    """The parameters of a Beta distribution, of which the unit uniform is one; else None."""
    if isinstance(distribution, torch.distributions.Beta):
        return distribution.concentration1, distribution.concentration0
    is_uniform = isinstance(distribution, torch.distributions.Uniform)
    if is_uniform and (distribution.low == 0).all() and (distribution.high == 1).all():
        return distribution.high, distribution.high
    return None


def log_prob(site: Site) -> Tensor:
    """A site's term of the log joint, in float64."""
    terms = site["fn"].log_prob(as_tensor(site["value"])).double()  # it may be held at a number
    return dist.util.scale_and_mask(terms, site["scale"], site["mask"]).sum()


class Dependencies:
    """Which latent sites and parameters a tensor was computed from."""

    def __init__(self, sites: Mapping[str, Site]) -> None:
        self.leaves: dict[str, Tensor] = {}
        for name, site in sites.items():
            value = site["value"]
            if site["type"] == "param" and hasattr(value, "unconstrained"):
                value = value.unconstrained()
            if (site["type"] == "param" or not site["is_observed"]) and value.requires_grad:
                self.leaves[name] = value

    def of(self, *tensors: Any) -> list[str]:
        """The names of the sites that any of ``tensors`` depends on."""
        outputs = [x.sum() for x in tensors if isinstance(x, Tensor) and x.requires_grad]
        if not outputs or not self.leaves:
            return []
        leaves = list(self.leaves.values())
        gradients = torch.autograd.grad(outputs, leaves, allow_unused=True, retain_graph=True)
        return [name for name, g in zip(self.leaves, gradients, strict=True) if g is not None]

    def site_holding(self, tensor: Tensor | None) -> str | None:
        """The latent site whose value is this very tensor."""
        return next((name for name, leaf in self.leaves.items() if leaf is tensor), None)

    def forbid(self, what: str, *tensors: Any) -> None:
        """Refuse any site that feeds ``tensors``."""
        for name in self.of(*tensors):
            raise refuse(name, f"it feeds {what}, which must be fixed")
