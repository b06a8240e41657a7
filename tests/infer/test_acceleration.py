from types import SimpleNamespace

import pytest
import torch

from tests.helpers import read, small_problem
from torch_mixed_mssl.infer.problem import State
from torch_mixed_mssl.infer.solving import Options, iterate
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


def test_a_fit_that_keeps_stalling_takes_a_fraction_of_the_step_of_em():
    program = read(*small_problem(n=2000, density=0))
    problem = program.problem._replace(hold_mean=True)
    settings, run = Options(0).settings(problem), Run.start(program.initial_state())
    stalled = run._replace(watch=run.watch._replace(stalls=run.watch.stalls + 9))
    damping = iterate(problem, stalled, settings)[0].edge_damping
    short, plain = (
        iterate(problem, run._replace(edge_damping=x), settings)[0].state.precision.triu(1)
        for x in (damping, damping.clamp(max=1))
    )
    assert plain.abs().max() > 0.1
    torch.testing.assert_close(8 * short, plain, atol=0, rtol=0.2)
