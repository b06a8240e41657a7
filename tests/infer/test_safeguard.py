import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import awkward, stress
from tests.helpers import PENALTIES, log_joint, read, small_data, small_problem
from torch_mixed_mssl import MCECM, ConvergenceWarning, MixedMSSL, MixedOutcomeModel
from torch_mixed_mssl.distributions import Basis
from torch_mixed_mssl.infer.problem import repeat
from torch_mixed_mssl.infer.solving import Options, Run, iterate, iteration, solve
from torch_mixed_mssl.infer.solving.safeguard import Checkpoint, Gain
from torch_mixed_mssl.infer.steps import evaluate
from torch_mixed_mssl.ops.penalized.glasso import factorize
from torch_mixed_mssl.ops.penalized.mixture import Mixture

KINDS = ["continuous", "binary", "ordinal"]
GROUPS = {"g": Basis.groups(torch.arange(200) % 20)}


def measured_gain(problem, start, end, repeats=1):
    sampling = Options(0, num_draws=2048).settings(problem).sampling
    points = []
    for state in (start, end):
        for _ in range(repeats):
            point = evaluate(problem, state, sampling, torch.zeros(1, 1, 1))
            state = point.state
        points.append(point)
    gain = Gain.of(problem, Checkpoint(start, points[0].gradients), end, points[1].gradients)
    return float((gain.promised - gain.curvature / 2).sum())


def partway(problem, state, num_iterations):
    run, settings = Run.start(state), Options(0).settings(problem)
    for _ in range(num_iterations):
        run = iterate(problem, run, settings)[0]
    return run.state


@pytest.mark.parametrize("kinds", [["continuous"] * 3, KINDS])
def test_the_gain_is_the_change_of_the_programs_log_joint(kinds):
    model, X, Y = small_problem(kinds)
    program = read(model, X, Y)
    start = end = partway(program.problem, program.initial_state(), 3)
    precision = factorize(
        end.precision + 0.05, program.problem.observations.unit_variance
    ).precision
    gaps = None if end.gaps is None else 1.1 * end.gaps
    end = end._replace(coefficients=1.1 * end.coefficients, linear=1.1 * end.linear)
    end = end._replace(precision=precision, gaps=gaps)
    before, after = (
        log_joint(model, {name: x[0] for name, x in program.values(state).items()}, X, Y)
        for state in (start, end)
    )
    assert abs(after - before) > 0.5
    assert measured_gain(program.problem, start, end) == pytest.approx(
        float(after - before), rel=0.05
    )


def test_the_gain_of_a_terms_covariance_is_that_of_the_marginal_likelihood():
    model, X, Y = small_problem(["continuous"] * 2)
    program = read(model, X, Y, bases=GROUPS)
    start = partway(program.problem, program.initial_state(), 1)
    turned = start.effects.correlation + 0.05 * (1 - torch.eye(2))
    effects = start.effects._replace(variance=0.8 * start.effects.variance, correlation=turned)
    end, same = start._replace(effects=effects), np.equal.outer(*[np.arange(200) % 20] * 2)

    def log_posterior(state):
        values = {name: x[0].numpy() for name, x in program.values(state).items()}
        root, correlation = np.sqrt(values["variance_g"]), values["correlation_g"]
        covariance = np.kron(same, correlation * np.outer(root, root))
        covariance += np.kron(np.eye(200), np.linalg.inv(values["Omega"]))
        residual = Y.numpy() - X.numpy() @ values["B"] - values["intercept"]
        prior = 0.5 * np.linalg.slogdet(correlation)[1] - 0.001 * values["variance_g"].sum()
        return stats.multivariate_normal(cov=covariance).logpdf(residual.ravel()) + prior

    wanted = log_posterior(end) - log_posterior(start)
    assert abs(wanted) > 0.5
    assert measured_gain(program.problem, start, end, 8) == pytest.approx(wanted, rel=0.02)


@given(st.floats(-3, 3), st.floats(-9, 0), st.floats(1e-6, 0.9))
def test_the_change_of_the_prior_is_precise_in_float32(start, exponent, weight):
    rates, ends = torch.tensor([40.0, 1.0, weight]), torch.tensor([start, start + 10**exponent])
    exact = Mixture.from_weight(*rates.double()).log_density(ends.double()).diff()[0]
    found = Mixture.from_weight(*rates).log_ratio(*ends)
    assert float(found) == pytest.approx(float(exact), rel=1e-3, abs=1e-12)


def spoil(monkeypatch, field, factor, iterations, members=slice(None)):
    """Multiplies a field of the state that the given iterations start from."""
    count, extrapolate = iter(range(10**6)), iteration.extrapolate

    def spoiled(problem, *arguments):
        state = extrapolate(problem, *arguments)
        if next(count) not in iterations:
            return state
        owner = state.effects if field == "variance" else state
        value = getattr(owner, field).clone()
        value[members] *= factor
        owner = owner._replace(**{field: value})
        state = state._replace(effects=owner) if field == "variance" else owner
        return state._replace(linear=problem.design.predict(state.coefficients))

    monkeypatch.setattr(iteration, "extrapolate", spoiled)


@pytest.mark.parametrize("factor", [torch.nan, torch.inf, 1e6])
@pytest.mark.parametrize("field", ["coefficients", "precision", "gaps", "variance"])
@pytest.mark.parametrize("diagonal", [False, True])
def test_a_ruinous_step_is_undone(field, factor, diagonal, monkeypatch):
    model, X, Y = small_problem(KINDS, penalties={"diagonal": diagonal})
    bases = GROUPS if field == "variance" else None
    Y[:, 0] += torch.arange(200) % 20 / 10
    expected = MCECM(model, seed=0).fit(X, Y, bases=bases)
    spoil(monkeypatch, field, factor, [3])
    fit = MCECM(model, seed=0).fit(X, Y, bases=bases)
    assert fit.num_iterations <= expected.num_iterations + 12
    for name in ("B", "Omega", "gaps_2"):
        torch.testing.assert_close(fit.values[name], expected.values[name], atol=5e-3, rtol=0)


def test_only_the_member_that_erred_goes_on_by_plain_em(monkeypatch):
    program = read(*small_problem(KINDS))
    run, settings = (
        Run.start(repeat(program.initial_state(), 2)),
        Options(0).settings(program.problem),
    )
    spoil(monkeypatch, "coefficients", 50, [3], members=1)
    for _ in range(4):
        last, run = run, iterate(program.problem, run, settings)[0]
    assert run.caution[0] < 0.2
    assert run.caution[1] >= 1
    kept = run.checkpoint.state.coefficients == last.checkpoint.state.coefficients
    assert kept.all((1, 2)).tolist() == [False, True]


def test_a_fit_that_cannot_go_on_returns_its_last_good_state(monkeypatch):
    program = read(*small_problem())
    arguments = program.problem, program.initial_state()
    run, settings = Run.start(arguments[1]), Options(0).settings(program.problem, rough=True)
    for _ in range(2):
        run = iterate(program.problem, run, settings)[0]
    good = run.checkpoint.state  # the last from which a step can be taken
    step, count = iteration.precision_step, iter(range(10**6))

    def failing(*arguments):
        precision, error = step(*arguments)
        return precision * (1 if next(count) < 2 else torch.nan), error

    monkeypatch.setattr(iteration, "precision_step", failing)
    solution = solve(*arguments, Options(0), rough=True)
    assert not solution.converged
    assert solution.history.shape[1] < 30
    torch.testing.assert_close(solution.state.coefficients, good.coefficients)
    torch.testing.assert_close(solution.state.precision, good.precision)


def test_a_budget_of_one_iteration_takes_its_step():
    model, X, Y = small_problem(["continuous"] * 2)
    with pytest.warns(ConvergenceWarning):
        fit = MCECM(model, max_iterations=1).fit(X, Y)
    stepping = MCECM(model)
    stepping.step(X, Y)
    assert fit.values["B"].any()
    torch.testing.assert_close(fit.values["B"], stepping.values["B"], atol=0.01, rtol=0)


def test_the_warning_names_the_outcomes_and_gives_advice_that_works(monkeypatch):
    data = small_data(["continuous", "binary"])
    Y = {"height": data.Y[:, 0], "present": data.Y[:, 1]}
    model = MixedMSSL(**PENALTIES, diagonal=True, max_iter=2, random_state=0)
    with pytest.warns(ConvergenceWarning, match="For outcomes .*'present'.*Raise max_iterations"):
        model.fit(data.X, pd.DataFrame(Y))
    assert model.set_params(max_iter=100).fit(data.X, pd.DataFrame(Y)).converged_

    step = iteration.newton_step

    def stuck(*arguments):
        result = step(*arguments)
        return result._replace(error=result.error + torch.tensor([[0.0], [1.0]]))

    monkeypatch.setattr(iteration, "newton_step", stuck)
    with pytest.warns(ConvergenceWarning, match="outcomes 'present', the .* will not help. Leave"):
        model.fit(data.X, pd.DataFrame(Y))


def test_a_factor_that_many_rare_outcomes_share_does_not_run_away():
    rng = np.random.default_rng(0)
    latent = 0.7 * rng.normal(size=(150, 1)) + 0.7 * rng.normal(size=(150, 120))
    Y = torch.tensor(1.0 * (latent > rng.uniform(0.5, 2.2, 120)))
    model = MixedOutcomeModel(["binary"] * 120, lambda0=2, lambda1=1, xi0=6, xi1=1)
    fit = MCECM(model, seed=0, max_iterations=100).fit(Y[:, :0], Y)
    assert 10 < torch.linalg.eigvalsh(fit.values["Omega"].inverse())[-1] < 120 * 0.5


@pytest.mark.parametrize("seed", range(10, 30, 2))
def test_awkward_problems_converge(seed):
    assert stress.solve_awkward(awkward.generate(seed)) == "converged"


def test_the_safeguard_weighs_clusters_as_the_step_does():
    """Few groups with sampling weights, where the variances' prior matters."""
    problem = awkward.generate(1272)
    problem.options["max_iter"] = 100
    assert {"groups", "weights"} <= set(problem.traits)
    assert stress.solve_awkward(problem) == "converged"


def test_the_stress_test_can_fail():
    problem = awkward.generate(12)
    problem.options["max_iter"] = 1
    assert stress.solve_awkward(problem).startswith("warned")
