from types import SimpleNamespace

import pytest
import torch

from torch_mixed_mssl.infer.problem import State
from torch_mixed_mssl.infer.solving.acceleration import Run, extrapolate

NUM_OUTCOMES = 200


def with_shared_factor(variance):
    """A state whose residuals have this variance along the sum of the outcomes."""
    column = torch.zeros(1, NUM_OUTCOMES, 1, dtype=torch.float64)
    precision = torch.eye(NUM_OUTCOMES).double()[None] - (1 - 1 / variance) / NUM_OUTCOMES
    empty = State(**dict.fromkeys(State._fields))
    return empty._replace(coefficients=column, intercept=column, linear=column, precision=precision)


@pytest.mark.parametrize(("before", "followed"), [(9.5, True), (7.0, False)])
def test_momentum_follows_a_shared_factor_only_while_it_grows_slowly(before, followed):
    observations = SimpleNamespace(unit_variance=None, knots=None)
    problem = SimpleNamespace(diagonal_rate=torch.ones(1), observations=observations)
    run = Run.start(with_shared_factor(10.0))
    run = run._replace(previous=with_shared_factor(before), age=run.age + 10)
    variance = torch.linalg.eigvalsh(extrapolate(problem, run, True)[1].covariance).max()
    assert variance > 10.3 if followed else variance == pytest.approx(10)
