"""Draw the sites that have no step of their own, by Hamiltonian Monte Carlo through the program.

Programs need not broadcast, so this serves one chain.
"""

import torch
from torch import Generator, Tensor
from torch.distributions import biject_to

from ...ops.gaussian import posterior_draws as draws
from .hamiltonian import Point, adapted, transition
from .state import ChainState, Target


class FurtherStep:
    """The mass matrix is diagonal: how fast the gradient changes along the warm-up's moves."""

    def __init__(self, target: Target) -> None:
        hierarchy = target.hierarchy
        self._transforms = {
            name: biject_to(hierarchy.site_prior(name).support) for name in hierarchy.further_sites
        }
        self._step_size, self._squares = (
            target.origin.new_full((1,), 0.5),
            target.origin.new_zeros(()),
        )
        self._mass: Tensor | None = None

    def __call__(
        self,
        target: Target,
        state: ChainState,
        residual: Tensor,
        precision: Tensor,
        adaptation: float,
        generator: Generator,
    ) -> Target:
        """Update ``state`` and ``residual``, and return the target of the other steps."""
        hierarchy, like = target.hierarchy, target.hierarchy.placeholders
        held = {n: x[0].to(like[n]).view_as(like[n]) for n, x in state.values(target).items()}
        starts = [to_site.inv(held[name]) for name, to_site in self._transforms.items()]
        start = torch.cat([x.flatten().to(residual) for x in starts]).view(1, 1, -1)
        before = None

        @torch.enable_grad()
        def evaluate(position: Tensor) -> Point:
            nonlocal before
            position, values, total = position.detach().requires_grad_(), {}, residual.new_zeros(())
            pieces = zip(position.flatten().split([x.numel() for x in starts]), starts, strict=True)
            for (name, to_site), (piece, old) in zip(self._transforms.items(), pieces, strict=True):
                free = piece.view_as(old).to(old)
                values[name] = to_site(free)
                total = total + to_site.log_abs_det_jacobian(free, values[name]).sum().to(total)
            sites = hierarchy.call.trace(held | values)
            offset = target.rows.copied(hierarchy.total_offset(sites))
            before = offset.detach() if before is None else before
            change = offset - before
            misfit = precision @ (change / 2 - residual) * change * target.rows.weights
            total = total + hierarchy.log_prior(sites) - misfit.sum()
            (gradient,) = torch.autograd.grad(total, position)
            return Point(total.detach()[None], gradient, (sites, change.detach()))

        first = evaluate(start)
        if self._mass is None:
            self._mass = first.gradient.abs() + 1
        scale = self._mass.rsqrt()

        def whitened(move: Tensor) -> Point:
            try:
                point = evaluate(start + move * scale)
            except (ValueError, torch.linalg.LinAlgError):  # the program rejects a wild proposal
                point = first._replace(log_density=first.log_density * torch.nan)
            return point._replace(gradient=point.gradient * scale)

        momentum, point = (
            draws.normal(start, generator),
            first._replace(gradient=first.gradient * scale),
        )
        step = transition(whitened, point, momentum, self._step_size, 1.0, generator)
        if adaptation and step.accepted:
            squares = (
                torch.stack([(step.end.gradient - point.gradient) / scale, step.move * scale]) ** 2
            )
            self._squares = self._squares + (squares - self._squares) * adaptation / 4
            curvature = (self._squares[0] / self._squares[1]).sqrt().nan_to_num(1.0)
            self._mass = curvature.clamp(self._mass / 4, self._mass * 4)
        if adaptation:
            self._step_size = adapted(self._step_size, step.chance, adaptation)
        sites, change = step.end.extra if step.accepted else first.extra
        residual -= change
        state.sites |= {
            name: sites[name]["value"].detach().to(residual)[None] for name in self._transforms
        }
        return retarget(target, state, sites)


def retarget(target: Target, state: ChainState, sites: dict) -> Target:
    """The target that a trace gives. A basis that has changed is rotated anew, with its effects."""
    new = target.under(target.hierarchy.priors(sites))
    for place, (before, after) in enumerate(zip(target.terms, new.terms, strict=True)):
        was, now = before.rotation, after.rotation
        if was is not now and was is not None and now is not None:
            state.effects[place] = state.effects[place] @ was.mT @ now
    return new
