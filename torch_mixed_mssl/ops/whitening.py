"""A preconditioner for a dense basis whose rows differ much in their information.

A species that is absent from half of a map says next to nothing there. The basis' components are
then far from independent, and conjugate gradients take many steps unless they are told so.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import linalg
from .basis import Basis
from .shapes import BLOCK_ELEMENTS


@dataclass(frozen=True)
class Whitening:
    """For each outcome, a matrix that makes the components of one basis independent.

    All members of a batch share it, and it is kept while it serves. It is formed anew once the
    steps taken with it have cost as much as forming it does, so it at most doubles the work.

    Attributes:
        matrices: ``(q, r, r)`` in float32; None for the identity.
        work: The steps that it has taken, over all members.
    """

    matrices: Tensor | None = None
    work: int = 0

    def after(self, work: int) -> "Whitening":
        return replace(self, work=self.work + work)

    def outdated(self) -> "Whitening":
        """For another basis, which is likely to need matrices at once if this one did."""
        return self if self.matrices is None else Whitening(work=self.matrices.shape[-1])

    def renewed(
        self, basis: Basis, curvature: Tensor, strength: Tensor, prior: Tensor
    ) -> "Whitening":
        """From the rows' ``curvature`` ``(q, n)``, in units of the prior, if it is due.

        ``strength`` ``(q, r)`` is what the components would have from even rows, and ``prior``
        ``(q,)`` each outcome's prior precision given the others.
        """
        q, r = strength.shape
        if 2 * self.work < r or q * r * r > 8 * BLOCK_ELEMENTS:
            return self
        basis, roots = basis.like(curvature.float()), []
        for rows, even, own in zip(curvature.float(), strength, prior, strict=True):
            identity = torch.ones_like(even).diag()
            factor = linalg.cholesky(basis.gram(rows) + own * identity)
            root = (
                torch.linalg.solve_triangular(factor, identity, upper=False)
                * (own + even).sqrt()[:, None]
            )
            roots.append(root.where(factor[-1, -1].isfinite(), identity).float())
        return Whitening(torch.stack(roots))

    def times(self, values: Tensor, transposed: bool = False) -> Tensor:
        """``(K, q, r) -> (K, q, r)``."""
        if self.matrices is None:
            return values
        matrices = self.matrices if transposed else self.matrices.mT
        return torch.bmm(values.float().transpose(0, 1), matrices).transpose(0, 1).to(values)
