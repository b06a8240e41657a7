"""Draw which coefficients are included, with the values of all included ones integrated out.

A move takes out one effect, or none, and puts back one, or none, after scoring every covariate
given those that stay. So an effect passes between correlated covariates as easily as it comes or
goes, and a covariate that only matters beside another is seen.
"""

import torch
from torch import Generator, Tensor
from torch.nn.functional import pad

from ...ops import linalg
from ...ops.gaussian import posterior_draws as draws
from ...ops.numerics import running_sum
from .columns import AbsorbedGram, DesignColumns
from .regressions import Block, Regressions, decouple
from .ridge import draw_ridge
from .terms import covariance_of


def draw_sparse(
    parts: Regressions,
    residual: Tensor,
    precision: Tensor,
    turn: slice,
    absorber: int | None,
    num_moves: int,
    generator: Generator,
) -> Tensor:
    """Update some outcomes' coefficients and ``residual``, whose rows have ``precision``.

    The effects of the term ``absorber`` are integrated out too, and follow the coefficients.
    Otherwise the effect of a covariate that is constant in groups could not pass to the groups.
    Returns the probabilities ``(C, k, p + 1)`` of inclusion, each given the other choices.
    """
    design, state = parts.target.design, parts.state
    spread = design.weights.rsqrt().nan_to_num(posinf=0)
    own, information = decouple(residual, parts.target.compact(precision), turn, spread, generator)
    score, shape = design.collect(own), (*own.shape[:2], -1)
    gram: DesignColumns | AbsorbedGram = design
    if absorber is not None:
        prior, columns, overlap = parts.target.terms[absorber]
        assert overlap is not None
        scale, inverse = prior.scale.at(state.sites)[:, None], covariance_of(prior, state.sites)
        inverse = linalg.invert(inverse)
        effects, stiffness = decouple(state.effects[absorber], inverse, turn, scale, generator)
        ridge = stiffness / (information * scale.square())
        slack = (columns.diagonal + ridge).reciprocal()
        score = score - ((columns.collect(own) - ridge * effects) * slack) @ overlap
        gram = AbsorbedGram(design, overlap, slack.flatten(0, 1))
    score, information = (x.flatten(0, 1)[:, None] for x in (score, information))

    spike, variance = (
        x[:, turn].flatten(0, 1)[:, None] for x in (parts.spike, parts.spike_variance)
    )
    move, pushed = draw_ridge(gram, spike, score, information, variance, generator)
    state.coefficients[:, turn] += move.view(shape)

    old = parts.block(turn, generator)
    exchange = _Exchange(gram, old, score - pushed, information, num_moves, generator)
    for slot in range(num_moves):
        exchange.take_out(slot)
        exchange.put_back(slot)
    change = parts.adopt(turn, old, exchange.draw_values(generator)) + move.view(shape)
    residual[:, turn] -= design.spread(change)
    if absorber is not None and isinstance(gram, AbsorbedGram):
        taken = gram.taken(change.flatten(0, 1)[:, None]).view(shape)
        state.effects[absorber][:, turn] -= taken
        residual[:, turn] += columns.spread(taken)
    return exchange.probability().view(shape)


class _Exchange:
    """Regressions on a few slots, each of which holds a covariate or is blank, and on the factors.

    The first slots are a hand that is dealt from the effects and from as many blanks as it has
    cards. Each move updates the slots' posterior, and every covariate's partial score and sum of
    squares, by a matrix of rank one. Tensors are ``(R, 1 or slots, P or slots)``, in units of the
    noise.
    """

    def __init__(
        self,
        gram: DesignColumns | AbsorbedGram,
        block: Block,
        score: Tensor,
        information: Tensor,
        num_moves: int,
        generator: Generator,
    ) -> None:
        self._gram, self._block, self._information = gram, block, information
        size, is_free = score.shape[2], block.log_odds.isfinite()
        is_effect = block.included & is_free
        keys = draws.uniform(score, generator, len(score), size + num_moves)
        keys = keys * pad(is_effect, (0, num_moves), value=True)
        keys = keys + pad(block.included, (0, num_moves), value=True)
        keys, cards = keys.topk(int(block.included.sum(1).max()) + num_moves)
        used = (keys > 0) & (cards < size)
        self._index = cards.where(used, size - 1)
        self._used = pad(used, (0, block.loadings.shape[1]), value=True).to(score)
        self._in_hand = used[:, :num_moves].sum(1, True)
        # With h other effects in the hand and s in all, the chance of this deal favours a blank by:
        others = torch.arange(num_moves, dtype=score.dtype, device=score.device)
        effects = is_effect.sum(1, True) - self._in_hand + others
        self._blank = ((others + 1) * (effects + num_moves + 1) / (effects + 1)).log()
        self._levels = draws.uniform(score, generator, num_moves, len(score), 1)

        # Rounding would leave collinear covariates with a singular matrix.
        self._ridge = block.stiffness[:, None] / information + 1e-12 * gram.diagonal + 1e-300
        self._rows = gram.gram_rows(self._index) * used[..., None]
        if block.loadings.numel():
            self._rows = torch.cat([self._rows, gram.times(block.directions)], 1)
        values = torch.cat([block.values.gather(1, self._index), block.loadings], 1)
        self._score = score.baddbmm(values[:, None], self._rows)  # as if all slots were 0
        factor, right = self._system()
        self._inverse = linalg.inverse_of_factor(factor) * self._used[:, None]
        self._mean = right.mT @ self._inverse
        self._squares = gram.diagonal - (self._inverse @ self._rows * self._rows).sum(1, True)
        self._partial = self._score.baddbmm(self._mean, self._rows, alpha=-1)
        self._log_odds = block.log_odds.masked_fill(block.included, -torch.inf)

    def take_out(self, slot: int) -> None:
        column, here = self._inverse[:, slot : slot + 1].clone(), slice(slot, slot + 1)
        weight = (self._used[:, None, here] / column[..., here]).nan_to_num(0.0)
        slopes, mean = column @ self._rows, self._mean[..., here] * weight
        self._squares.addcmul_(slopes * weight, slopes)
        self._partial.addcmul_(slopes, mean)
        self._mean.addcmul_(column, mean, value=-1)
        self._inverse.addcmul_(column.mT, column * weight, value=-1)
        index = self._index[:, here]
        self._log_odds.scatter_(1, index, self._block.log_odds.gather(1, index))
        self._in_hand = self._in_hand - self._used[:, here].long()

    def put_back(self, slot: int) -> None:
        logits, total = self._logits()
        chances = torch.cat([logits, self._blank.gather(1, self._in_hand)], 1).softmax(1)
        choice = torch.searchsorted(running_sum(chances, 1), self._levels[slot])
        is_new, index = choice < logits.shape[1], choice.clamp(max=logits.shape[1] - 1)
        place, row = index[:, None], self._gram.gram_rows(index) * is_new[:, None]
        slopes = self._rows.gather(2, place.expand(-1, self._rows.shape[1], -1)).mT @ self._inverse
        rest = row.baddbmm(slopes, self._rows, alpha=-1)
        weight = is_new[:, None] / total.gather(2, place)
        value = self._partial.gather(2, place) * weight
        self._squares.addcmul_(rest * weight, rest, value=-1)
        self._partial.addcmul_(rest, value, value=-1)
        slopes[..., slot] = -1
        self._mean.addcmul_(slopes, value, value=-1)
        self._inverse.addcmul_(slopes.mT, slopes * weight)
        self._rows[:, slot : slot + 1] = row
        self._index[:, slot : slot + 1], self._used[:, slot : slot + 1] = index, is_new
        self._log_odds.scatter_(1, index, -torch.inf)
        self._in_hand = self._in_hand + is_new

    def draw_values(self, generator: Generator) -> Block:
        """The block, with the values of all slots drawn jointly."""
        (factor, right), block, size = self._system(), self._block, self._index.shape[1]
        noise = draws.normal(right, generator) * self._information.rsqrt()
        drawn = draws.from_precision(factor, right, noise)[..., 0] * self._used
        zeros = torch.zeros_like(block.values)
        return block._replace(
            values=zeros.scatter_add(1, self._index, drawn[:, :size]),
            included=zeros.scatter_add(1, self._index, self._used[:, :size]) > 0,
            loadings=drawn[:, size:],
        )

    def probability(self) -> Tensor:
        """``(R, P)``, of each entry's inclusion given that of the others; 0 if it is not free."""
        index, size = self._index, self._index.shape[1]
        variance = self._inverse.diagonal(0, 1, 2)[:, :size]
        evidence = self._information[:, 0] * self._mean[:, 0, :size].square() / variance
        evidence = evidence + (variance * self._ridge[:, 0].gather(1, index)).log()
        inside = (self._block.log_odds.gather(1, index) + evidence / 2).sigmoid().nan_to_num(0.0)
        return self._logits()[0].sigmoid().scatter_(1, index, inside)

    def _logits(self) -> tuple[Tensor, Tensor]:
        """The log odds ``(R, P)`` of adding each covariate, and the precision it would have."""
        total = self._squares.clamp(min=0) + self._ridge
        evidence = (self._ridge / total).log().addcmul_(self._information, self._partial**2 / total)
        return self._log_odds.add(evidence[:, 0], alpha=0.5).nan_to_num(-torch.inf), total

    def _system(self) -> tuple[Tensor, Tensor]:
        """The Cholesky factor of the slots' posterior precision, and their score ``(R, d, 1)``."""
        rows, block = torch.cat([self._rows, self._score], 1), self._block
        products = rows.gather(2, self._index[:, None].expand(-1, rows.shape[1], -1))
        products = torch.cat([products, rows @ block.directions.mT], 2) * self._used[:, None]
        ridges = self._ridge[:, 0].gather(1, self._index)
        ridges = torch.cat([ridges, block.loading_stiffness / self._information[:, 0]], 1)
        matrix = products[:, :-1] + (ridges + (1 - self._used)).diag_embed()
        return torch.linalg.cholesky_ex(matrix).L, products[:, -1:].mT
