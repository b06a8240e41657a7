"""Which outcomes get the moves that integrate their latent values out, and when."""

import torch
from torch import Generator, Tensor

from ...ops.shapes import CACHE_ELEMENTS
from .collapsed import CollapsedTuning, draw_collapsed
from .inflation import draw_inflation
from .latent import Imputed
from .probits import draw_probits, probit_grams
from .regressions import Regressions

# Those whose data keeps less than this share of the latent values' information need them.
_LITTLE_INFORMATION = 0.2
# Among more outcomes than this, each would have its turn too seldom for ``draw_inflation`` to pay.
_FEW_OUTCOMES = 16
_NUM_FLIPS = _FLIP_INTERVAL = 4


class CollapsedTurns:
    """The outcomes with knots take turns, and so do those of which the data knows little.

    Attributes:
        probits: The binary outcomes of a community, which all have a move in every sweep.
    """

    def __init__(self, parts: Regressions, probability: Tensor) -> None:
        knots = parts.target.rows.observations.knots
        self._knotted = [] if knots is None else knots.outcomes.tolist()
        self._tuning = CollapsedTuning.at(parts.target, parts.state, probability)
        rows, self.probits = parts.target.rows, list[int]()
        if parts.state.community is not None and rows.num_nodes is None:
            self.probits = [k for k, is_one in enumerate(rows.one_sided) if is_one]
            self.probits = [k for k in self.probits if k not in self._knotted]
        self._choose(parts)

    def adapt(self, parts: Regressions, probability: Tensor, rate: float) -> None:
        """Towards the chains, whose effects have ``probability`` ``(q, p + 1)``."""
        self._tuning.blend(CollapsedTuning.at(parts.target, parts.state, probability), rate)
        self._choose(parts)

    def draw(
        self, parts: Regressions, imputed: Imputed, number: int, rate: float, generator: Generator
    ) -> None:
        """The turns of the sweep ``number``, which adapt at ``rate``."""
        target, knotted, device = parts.target, self._knotted, parts.slab.device
        # One turn's rows stay in the cache. Quadrature nodes allow only one outcome in a sweep.
        size = max(CACHE_ELEMENTS // (8 * parts.state.residual[:, 0].numel()), 1)
        most = 1 if target.rows.num_nodes else max(size, len(knotted) // 4)
        if turn := _turn(knotted, most, number):
            outcomes = torch.tensor(turn, device=device)
            places = torch.tensor([knotted.index(k) for k in turn], device=device)
            draw_collapsed(parts, imputed, outcomes, places, 0, self._tuning, rate, generator)
        # Beside the step for all binary outcomes, only the flips of single effects are left to do.
        every = _FLIP_INTERVAL if set(self._slow) <= set(self.probits) else 1
        if number % every == 0 and (turn := _turn(self._slow, size, number // every)):
            outcomes = torch.tensor(turn, device=device)
            flips = min(_NUM_FLIPS, int(target.penalized[turn].sum(1).min()))
            draw_collapsed(parts, imputed, outcomes, None, flips, self._tuning, rate, generator)
        if self.probits:
            outcomes = torch.tensor(self.probits, device=device)
            draw_probits(parts, imputed, outcomes, self._grams, self._tuning, rate, generator)
        for k in _turn(self._inflated, 1, number):
            draw_inflation(parts, imputed, k, generator)

    def _choose(self, parts: Regressions) -> None:
        target, prior = parts.target, parts.target.priors.precision
        is_slow = self._tuning.information < _LITTLE_INFORMATION
        is_slow &= ~target.rows.observations.is_point.any(1) & (target.rows.num_nodes is None)
        self._slow = [k for k in is_slow.nonzero()[:, 0].tolist() if k not in self._knotted]
        if self.probits:
            self._grams = probit_grams(target, self.probits, self._tuning)
        self._inflated: list[int] = []
        is_latent = "precision" in target.hierarchy.roles and parts.state.loadings is None
        if prior and prior.edges and is_latent and 1 < len(is_slow) <= _FEW_OUTCOMES:
            self._inflated = [k for k in self._slow if prior.unit_variance[k]]


def _turn(outcomes: list[int], most: int, number: int) -> list[int]:
    num_turns = max(-(-len(outcomes) // most), 1)
    return outcomes[number % num_turns :: num_turns]
