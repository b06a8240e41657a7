"""Keep running sums of all draws, and evenly spaced ones within a bounded memory."""

from collections.abc import Mapping
from typing import NamedTuple

import torch
from torch import Tensor

from ...ops import linalg
from ...ops.shapes import BLOCK_ELEMENTS
from .diagnostics import diagnose
from .sampler import Draw
from .state import Target

_KEPT_ELEMENTS = 2**22
_MAX_CANDIDATES = 1000
# Of each chain, the diagnostics see at least half this many draws, if it has them.
_MONITORED_DRAWS = 512
_BATCHES = 8
PREDICTOR, DEPENDENCE = "linear_predictor", "residual_dependence"
# Of single residual correlations. That is all of them among 64 outcomes.
_MONITORED_CORRELATIONS = 2048


class Marginals(NamedTuple):
    """Each coefficient's posterior in two parts: it is not included, or it is. ``(2, q, p)``."""

    weight: Tensor
    mean: Tensor
    variance: Tensor


class Support(NamedTuple):
    """Which effects are included in evenly spaced draws, which may be more than are kept."""

    occurrences: Tensor  # (m, 3): the draw, outcome and covariate of each
    num_draws: int
    candidates: Tensor  # (c,), ascending: the penalised covariates that are included most often
    correlation: Tensor  # (c, c), between those


class Diagnostics(NamedTuple):
    """By site. The coefficients and the precision have the worst of each outcome, ``(q,)``."""

    r_hat: dict[str, Tensor]
    effective_draws: dict[str, Tensor]
    inclusion_error: dict[str, Tensor]  # shaped as the sites


class _Thinned:
    """Every ``stride``-th draw. When there are too many, every other one is dropped."""

    def __init__(self, capacity: int, num_draws: int | None) -> None:
        self.capacity, self.stride = capacity, -(-(num_draws or 1) // capacity)
        self.draws: list[dict[str, Tensor]] = []

    def append(self, draw: dict[str, Tensor]) -> None:
        self.draws.append(draw)
        if len(self.draws) > self.capacity:
            self.draws, self.stride = self.draws[::2], 2 * self.stride

    def stacked(self, name: str) -> Tensor:
        """With ``(chains, draws)`` in front."""
        return torch.stack([draw[name] for draw in self.draws], 1)


class Summary:
    """What is kept of a run, which has ``planned`` draws a chain if that is known."""

    def __init__(self, target: Target, num_chains: int, planned: int | None) -> None:
        self._target, self.num_chains, self.num_draws = target, num_chains, 0
        hierarchy, weights = target.hierarchy, target.rows.weights
        size = num_chains * sum(x.numel() for x in hierarchy.traced_values.values())
        # Prediction wants some hundreds of draws, even of a large problem.
        wanted = min(-(-400 // num_chains), 16 * _KEPT_ELEMENTS // size)
        capacity = max(_KEPT_ELEMENTS // size, wanted, 8)
        capacity = capacity if planned else min(capacity, 2 * _MONITORED_DRAWS)
        self._kept = _Thinned(capacity, planned)
        self._monitored = _Thinned(max(capacity, _MONITORED_DRAWS), planned)
        self._sums: dict[str, Tensor] = {}
        self._site_sums: dict[str, Tensor] = {}
        self._batches: list[dict[str, Tensor]] = []
        self._batch_length, self._centre = 1, weights.new_zeros(())
        used = weights.nonzero()[:, 0]
        self._rows = used[[len(used) * k // 8 for k in (1, 3, 5, 7)]] if len(used) else used
        variances = [
            site.name
            for term in target.terms
            if not term.prior.on_coefficients
            for site in term.prior.variance.sites
        ]
        self._watched = [*hierarchy.gap_sites, *variances, *hierarchy.further_sites]
        if (shared := target.priors.community) is not None and shared.signal_site is not None:
            self._watched.append(shared.signal_site)
        prior = hierarchy.loading_prior
        self._is_rotatable = prior and not prior[0].any() and (prior[1] == prior[1][:, :1]).all()

    def add(self, draw: Draw) -> None:
        roles, number = self._target.hierarchy.roles, self.num_draws
        coefficients, covariance = (
            draw.coefficients[..., :-1],
            self._target.covariance(draw.precision),
        )
        if number == 0:  # sums of squares about a typical value lose no precision
            self._centre = coefficients.mean(0)
        centred = coefficients - self._centre
        inside = centred * draw.included
        moments = [draw.included.double(), centred, inside, centred.square(), inside.square()]
        _accumulate(self._sums, {"moments": torch.stack(moments), "covariance": covariance})
        _accumulate(self._site_sums, draw.values | self._aligned_loadings(draw))

        if len(self._batches) == _BATCHES and number == _BATCHES * self._batch_length:
            for first, second in zip(self._batches[::2], self._batches[1::2], strict=True):
                _accumulate(first, second)
            self._batches, self._batch_length = self._batches[::2], 2 * self._batch_length
        if number % self._batch_length == 0:
            self._batches.append({})
        edges = {} if draw.edges is None else {roles["precision"]: draw.edges}
        _accumulate(self._batches[-1], {roles["coefficients"]: draw.probability.mT} | edges)

        is_kept, is_monitored = (number % x.stride == 0 for x in (self._kept, self._monitored))
        watched = self._watch(draw, covariance) if is_kept or is_monitored else {}
        if is_kept:
            traced = self._target.hierarchy.traced_values
            sites = {name: x.to(traced[name].dtype, copy=True) for name, x in draw.values.items()}
            self._kept.append(watched | sites | {"": draw.included.mT})
        if is_monitored:
            self._monitored.append(watched | {"": draw.included.nonzero().int()})
        self.num_draws += 1

    def diagnostics(self) -> Diagnostics:
        hierarchy, r_hat, effective = self._target.hierarchy, {}, {}
        by_outcome = {
            PREDICTOR: hierarchy.roles["coefficients"],
            DEPENDENCE: hierarchy.roles.get("precision", hierarchy.roles.get("loadings")),
        }
        for name in (*by_outcome, *self._watched):
            draws = self._monitored.stacked(name).cpu()
            ratio, count = (x.to(self._centre.device) for x in diagnose(draws))
            if name not in by_outcome:
                r_hat[name], effective[name] = ratio, count
            elif (site := by_outcome[name]) is not None:
                r_hat[site], effective[site] = ratio.amax(1), count.amin(1)
        # By batch means, of the batches that are complete.
        length, errors = self._batch_length, {}
        for name in self._batches[0]:
            means = torch.cat([x[name] for x in self._batches[: self.num_draws // length]]) / length
            variance = (means - means.mean(0)).square().sum(0) / (len(means) - 1)
            errors[name] = (variance * length / (self.num_chains * self.num_draws)).sqrt()
        return Diagnostics(r_hat, effective, errors)

    def probabilities(self) -> dict[str, Tensor]:
        """Of the slab, by site."""
        totals = {name: torch.cat([x[name] for x in self._batches]) for name in self._batches[0]}
        count = self.num_chains * self.num_draws
        return {name: (total.sum(0) / count).clamp(max=1) for name, total in totals.items()}

    def mean(self) -> dict[str, Tensor]:
        """Of every site. The precision is that of the mean covariance, with its unit variances,
        and the loadings are the mean of draws that were rotated towards each other."""
        means = {name: total.mean(0) / self.num_draws for name, total in self._site_sums.items()}
        if (name := self._target.hierarchy.roles.get("precision")) is not None:
            means[name] = linalg.invert(self._sums["covariance"].mean(0) / self.num_draws)
        return means

    def kept(self, name: str) -> Tensor:
        """The kept draws of a site, or of what is monitored, one chain after another."""
        return self._kept.stacked(name).flatten(0, 1)

    def included(self) -> Tensor:
        """Mask ``(draws, p, q)``, likewise."""
        return self.kept("")

    def marginals(self) -> Marginals:
        share, total, inside, square, square_inside = self._sums["moments"].mean(1) / self.num_draws
        weight = torch.stack([1 - share, share])
        mean, second = (
            (torch.stack([whole - part, part]) / weight).where(weight > 0, 0)
            for whole, part in ((total, inside), (square, square_inside))
        )
        return Marginals(weight, mean + self._centre, (second - mean.square()).clamp(min=0))

    def support(self) -> Support:
        found = [draw[""].clone() for draw in self._monitored.draws]
        for number, part in enumerate(found):
            part[:, 0] += number * self.num_chains
        occurrences, design = torch.cat(found), self._target.design
        counts = occurrences[:, 2].bincount(minlength=len(design.diagonal)) * (design.diagonal > 0)
        most = max(4 * BLOCK_ELEMENTS // len(design.weights), _MAX_CANDIDATES // 10)
        size = min(int(counts.count_nonzero()), _MAX_CANDIDATES, most)
        candidates = counts.topk(size).indices.sort().values
        columns, shares = design.take(candidates), design.weights / design.weights.sum()
        columns = torch.nn.functional.normalize(
            (columns - columns @ shares[:, None]) * shares.sqrt(), eps=1e-300
        )
        return Support(occurrences, len(found) * self.num_chains, candidates, columns @ columns.mT)

    def _aligned_loadings(self, draw: Draw) -> dict[str, Tensor]:
        """Rotated towards the mean so far (orthogonal Procrustes), unless their prior forbids."""
        if not self._is_rotatable:
            return {}
        name = self._target.hierarchy.roles["loadings"]
        loadings = draw.values[name]
        reference = self._site_sums.get(name, loadings[:1]).mean(0)
        left, _, right = torch.linalg.svd(loadings.mT @ reference)
        return {name: loadings @ left @ right}

    def _watch(self, draw: Draw, covariance: Tensor) -> dict[str, Tensor]:
        """For each outcome: its linear predictor in four rows, and that predictor's spread; and the
        logarithms of its variance and variance inflation, and the sum of its correlations. With
        factors, those three follow once more for the total covariance. Last are its single
        correlations with the outcomes after it, in a circle."""
        linear = self._target.design.spread(draw.coefficients)
        spread = torch.linalg.vector_norm(linear - linear.mean(2, True), dim=2, keepdim=True)
        if linear.shape[2] == 1 or not self._target.design.diagonal[:-1].any():
            spread = torch.zeros_like(spread)
        dependence = _dependence(covariance, draw.precision)
        if (total := draw.total_precision) is not None:
            covariance = linalg.invert(total)
            dependence = torch.cat([dependence, _dependence(covariance, total)], 2)
        if not self._target.is_diagonal:
            dependence = torch.cat([dependence, _next_correlations(covariance)], 2)
        return {
            PREDICTOR: torch.cat([linear[..., self._rows], spread / linear.shape[2] ** 0.5], 2),
            DEPENDENCE: dependence.where(dependence.abs() > 1e-10, 0),  # the rest is rounding
            **{name: draw.values[name].clone() for name in self._watched},
        }


def _dependence(covariance: Tensor, precision: Tensor) -> Tensor:
    variance, sums = covariance.diagonal(0, 1, 2), linalg.correlation(covariance).sum(2) - 1
    return torch.stack([variance.log(), (variance * precision.diagonal(0, 1, 2)).log(), sums], 2)


def _next_correlations(covariance: Tensor) -> Tensor:
    q = covariance.shape[1]
    own = torch.arange(q, device=covariance.device)[:, None]
    steps = 1 + own[: min(q // 2, _MONITORED_CORRELATIONS // q), 0]
    return linalg.correlation(covariance)[:, own, (own + steps) % q]


def _accumulate(sums: dict[str, Tensor], terms: Mapping[str, Tensor]) -> None:
    for name, term in terms.items():
        sums[name] = sums[name].add_(term) if name in sums else term.clone()
