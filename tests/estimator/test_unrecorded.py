import numpy as np
import pytest
import torch

from torch_mixed_mssl import MixedMSSL
from torch_mixed_mssl.links import KnotLink


class Signed(KnotLink):
    """The levels -3, -2 and -1."""

    gaps = torch.ones(1, dtype=torch.float64)

    def positions(self, outcome):
        level = outcome + 3
        return (level - 1).masked_fill(level == 0, -np.inf), level.masked_fill(level == 2, np.inf)

    def outcome_at(self, position):
        return (position.floor() + 1).clamp(0, 2) - 3


@pytest.mark.filterwarnings("error::UserWarning")
def test_negative_outcomes_count_as_records():
    rng = np.random.default_rng(0)
    y = np.digitize(rng.normal(size=1000), [-1, 1]) - 3
    model = MixedMSSL(Signed(), random_state=0).fit(None, y)
    assert float(model.links_[0].gaps) == pytest.approx(2, abs=0.2)
