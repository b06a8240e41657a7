"""The products with the centred, weighted covariates that the steps need."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.gaussian import posterior_draws as draws
from ..problem import Design, Problem, Term

_NUM_PROBES = 16
_MAX_GRAM_SIZE = 2000
_MAX_OVERLAP_ELEMENTS = 2**21


@dataclass(frozen=True)
class Products:
    """A design that all chains share.

    Attributes:
        gram: ``(p, p)``, if there is room. Moves read its rows, so it pays even where p is above n.
        root: ``(p, p)``, with ``root.T @ root`` the Gram matrix, if that is cheaper than the rows.
        collinearity: The sum of the squared correlations between covariates, estimated.
        overlaps: By term, the products ``(r, p)`` of its basis with the covariates, if small.
    """

    design: Design
    gram: Tensor | None
    root: Tensor | None
    collinearity: Tensor
    overlaps: dict[int, Tensor]

    @classmethod
    def of(cls, problem: Problem, generator: Generator) -> "Products":
        design = problem.design
        root, scale = None, design.spread.rsqrt() * design.varies
        gram, p = None if design.gram is None else design.gram[0], scale.shape[2]
        if gram is None and p <= _MAX_GRAM_SIZE:
            mean = design.mean[0]
            gram = (
                design.covariates.products(design.weights[0])[0] - design.total[0] * mean.mT @ mean
            )
        if gram is not None and 4 * p < design.weights.shape[2]:
            values, vectors = torch.linalg.eigh(gram * scale[0] * scale[0].mT)
            root = (vectors * values.clamp(min=0).sqrt()).mT * design.spread[0].sqrt()
        signs = (
            draws.normal(scale, generator, 1, _NUM_PROBES, scale.shape[2]).sign() * design.varies
        )
        mixed = cls(design, gram, root, scale, {}).gram_times(signs * scale) * scale - signs
        overlaps = {
            t: _overlap(design, term)
            for t, term in enumerate(() if problem.terms is None else problem.terms.parts)
            if 0 < term.basis.size * p <= _MAX_OVERLAP_ELEMENTS
        }
        return cls(design, gram, root, mixed.square().sum() / _NUM_PROBES, overlaps)

    @property
    def spread(self) -> Tensor:
        """The Gram matrix's diagonal, ``(1, p)``."""
        return self.design.spread[0]

    def predict(self, coefficients: Tensor) -> Tensor:
        """``(C, r, p) -> (C, r, n)``."""
        return self.design.predict(coefficients).sub_(coefficients @ self.design.mean[0].mT)

    def correlate(self, values: Tensor) -> Tensor:
        """``(C, r, n) -> (C, r, p)``."""
        return self.design.correlate(values, values @ self.design.weights[0].mT)

    def gram_times(self, coefficients: Tensor) -> Tensor:
        """``(C, r, p) -> (C, r, p)``."""
        if self.gram is not None and self.gram.numel() <= 2 * self.design.covariates.pass_cost:
            return coefficients @ self.gram
        return self.correlate(self.design.predict(coefficients))

    def gram_times_few(self, index: Tensor, values: Tensor) -> Tensor:
        """The same for vectors that have ``values`` at ``index``: ``(R, s) -> (R, p)``."""
        if self.gram is not None:
            return torch.bmm(values[:, None], torch.embedding(self.gram, index))[:, 0]
        return self.correlate(values[:, None] @ self.design.covariates.take(index))[:, 0]

    def gram_among(self, index: Tensor) -> Tensor:
        """``(R, s) -> (R, s, s)``."""
        if self.gram is not None:
            return self.gram[index[:, :, None], index[:, None]]
        return self.design.products_of(index)

    def noise(self, like: Tensor, term: Term | None, generator: Generator) -> list[Tensor]:
        """The products of white noise with the covariates, ``like`` ``(C, q, p)``, and any term."""
        if self.root is not None and term is None:
            return [draws.normal(like, generator) @ self.root]
        weights = self.design.weights
        rows = draws.normal(like, generator, *like.shape[:2], weights.shape[2])
        rows *= weights.rsqrt().nan_to_num(posinf=0)
        return [
            self.correlate(rows),
            *([] if term is None else [term.basis.collect(rows * weights)]),
        ]


class Absorbed(NamedTuple):
    """The Gram matrices of R regressions in which a term takes up what it can of every change."""

    products: Products
    overlap: Tensor  # (r, p)
    slack: Tensor  # (R, r): the variance of each effect given all else, over that of the noise
    spread: Tensor  # (R, p)

    @classmethod
    def of(cls, products: Products, overlap: Tensor, slack: Tensor) -> "Absorbed":
        least = 100 * torch.finfo(slack.dtype).eps * products.spread
        return cls(
            products, overlap, slack, (products.spread - slack @ overlap.square()).maximum(least)
        )

    def gram_times_few(self, index: Tensor, values: Tensor) -> Tensor:
        absorbed = torch.bmm(values[:, None], self.overlap.mT[index])[:, 0] * self.slack
        return self.products.gram_times_few(index, values).addmm_(absorbed, self.overlap, alpha=-1)

    def gram_among(self, index: Tensor) -> Tensor:
        overlap = self.overlap.mT[index]
        return self.products.gram_among(index) - (overlap * self.slack[:, None]) @ overlap.mT


def _overlap(design: Design, term: Term) -> Tensor:
    p, n = design.mean.shape[2], design.weights.shape[2]
    blocks = torch.arange(p, device=design.mean.device).split(max(_MAX_OVERLAP_ELEMENTS // n, 1))
    columns = (design.covariates.take(j) - design.mean[0, 0, j, None] for j in blocks)
    overlap = torch.cat([term.basis.collect(block * design.weights[0]) for block in columns])
    return overlap.mT * design.varies[0]
