import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from torch_mixed_mssl.links import (
    Binary,
    Censored,
    Continuous,
    Count,
    LearnedCount,
    Link,
    Ordinal,
    columns,
)


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def learned(maximum=None):
    counts = tensor([0, 0, 1, 2, 3, 5, 8, 20, 45.0] * 10)
    link = LearnedCount(maximum).adapted_to(counts, 0 * counts)
    return link.with_gaps(torch.linspace(0.6, 1.4, len(link.gaps), dtype=torch.float64))


LINKS = [
    Continuous(),
    Binary(),
    Censored(-0.5, 2.0),
    Ordinal(2),
    Ordinal(4).with_gaps(tensor([0.4, 1.5])),
    Count("log"),
    Count("log", maximum=50),
    Count("sqrt", maximum=6),
    Count("identity"),
    learned(),
    learned(maximum=60),
]


@pytest.mark.parametrize("link", LINKS, ids=repr)
@given(latent=st.floats(-6, 12))
def test_a_latent_value_lies_in_the_interval_of_its_outcome(link, latent):
    outcome = link.observe(tensor([latent]))
    lower, upper = link.interval(outcome)
    assert link.accepts(outcome)
    assert lower - 1e-9 <= latent <= upper + 1e-9


@pytest.mark.parametrize("link", LINKS, ids=repr)
def test_the_mean_is_the_average_outcome(link, device):
    loc, scale = tensor([-1.0, 0.5, 3.0]).to(device), tensor([1.0, 0.6, 1.2]).to(device)
    grid = torch.linspace(-9, 9, 400_001, dtype=torch.float64, device=device)[:, None]
    expected = (link.observe(loc + scale * grid) * torch.softmax(-(grid**2) / 2, 0)).sum(0)
    torch.testing.assert_close(link.mean(loc, scale), expected, rtol=2e-3, atol=1e-4)
    torch.testing.assert_close(Link.mean(link, loc, scale), expected, rtol=5e-3, atol=5e-3)


def test_the_mean_of_counts_in_the_millions_is_lognormal():
    mean = Count("log").mean(tensor([15.0]), tensor([0.8]))
    assert mean.item() == pytest.approx(stats.lognorm(0.8, scale=np.exp(15)).mean() - 0.5, rel=1e-6)


@pytest.mark.parametrize("link", [Count("log"), Count("sqrt"), learned()], ids=repr)
def test_an_offset_multiplies_a_large_count_by_its_exposure(link):
    loc, scale = tensor([9.0, 9.0]), tensor([0.3, 0.3])
    exposed, shift = link.with_offset(tensor([1.0, 3.0]).log())
    single, triple = exposed.mean(loc + shift, scale) + 0.5
    assert triple / single == pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize(
    ("link", "value"),
    [
        (Binary(), 2),
        (Binary(), 0.5),
        (Continuous(), np.inf),
        (Count("log"), -1),
        (LearnedCount(), 1.5),
        (Count("sqrt", maximum=3), 4),
        (Ordinal(3), 3),
        (Censored(0.0), -0.1),
    ],
)
def test_a_bad_value_is_named_with_its_column(link, value):
    with pytest.raises(ValueError, match=f"column 1 of Y holds {value}"):
        columns.check_outcomes([Continuous(), link], tensor([[0.3, np.nan], [0.1, value]]))


def test_a_missing_value_is_the_whole_line():
    lower, upper = columns.intervals(LINKS, torch.full((1, len(LINKS)), torch.nan))
    assert lower.isneginf().all()
    assert upper.isposinf().all()


def test_limits_may_vary_by_row_and_survive_float32():
    link = Censored(lower=[0.1, -np.inf, 0.3])
    lower, upper = columns.intervals([link], torch.tensor([[0.1], [0.1], [0.7]]))
    assert lower.isneginf()[:, 0].tolist() == [True, False, False]
    assert upper.isfinite().all()
    with pytest.raises(ValueError, match="limits for 3 rows"):
        link.observe(torch.zeros(5))


def test_an_ordinal_link_takes_its_levels_from_the_data_once():
    link = Ordinal().adapted_to(tensor([0, 3, np.nan]), tensor([0, 0, 0]))
    assert link.num_levels == 4
    assert link.adapted_to(tensor([0, 1]), tensor([0, 0])) is link
