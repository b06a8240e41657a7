"""The sites that bases depend on, such as the range of a spatial kernel."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor
from torch.distributions import transform_to

from ...ops.numerics import as_tensor
from .tracing import Call, Site, log_prob


class KernelSites:
    """Runs the program at other values of the sites ``names``, given as one unconstrained vector.

    Args:
        held: The values of the other latent sites, less the effects, whose number may change.
    """

    def __init__(
        self,
        call: Call,
        sites: Mapping[str, Site],
        names: Sequence[str],
        held: Mapping[str, Tensor],
    ) -> None:
        self.names, self._call, self._held = names, call, held
        self._supports = {name: sites[name]["fn"].support for name in names}

    def position(self, values: Mapping[str, Tensor]) -> Tensor:
        """The vector ``(d,)``. A site that ``values`` lacks stays where it was traced."""
        parts = []
        for name, support in self._supports.items():
            like = self._held[name]
            value = as_tensor(values.get(name, like)).detach().to(like)
            if value.shape != like.shape or not support.check(value).all():
                raise ValueError(
                    f"init[{name!r}] must lie in its support, with shape {tuple(like.shape)}"
                )
            parts.append(transform_to(support).inv(value).flatten())
        return torch.cat(parts)

    def trace(self, position: Tensor) -> tuple[dict[str, Site], Tensor]:
        """The program's sites there, and the log prior of these."""
        values = dict(self._held)
        for name, support in self._supports.items():
            transform = transform_to(support)
            shape = torch.Size(transform.inverse_shape(values[name].shape))
            part, position = position[: shape.numel()], position[shape.numel() :]
            values[name] = transform(part.view(shape)).to(values[name])
        sites = self._call.trace(values)
        return sites, torch.stack([log_prob(sites[name]) for name in self.names]).sum()
