"""The optimiser."""

import dataclasses
import secrets
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from tqdm.auto import tqdm

from ..ops.numerics import full_precision
from .diagnostics import as_fits, warn_unless_converged
from .posterior import Schedule
from .predictive import Predictive, read_predictive
from .problem import Shards, State, require_bytes
from .progress import progress_bar
from .reading import Call, Program
from .results import ConvergenceWarning, Draws, Fit, Path, Posterior, TunedFit
from .sampling import prepare, sample_posterior
from .solving import (
    Options,
    Run,
    Settings,
    Solution,
    advance,
    explore,
    learn_kernels,
    log_spike_and_slab,
    log_unpenalized,
    read_path,
    solve,
    solve_grid,
)
from .tuning import Request, tune, tune_kernels
from .uncertainty import draw_batches


class _Stepping(NamedTuple):
    call: Call  # keeps the arguments alive, so that their identities stay theirs
    fingerprint: list[tuple[object, ...]]
    program: Program
    settings: Settings
    run: Run


class MCECM:
    """Monte Carlo expectation conditional maximisation: the MAP of a Pyro program.

    Priors, links, design and row weights are read from the program's trace. The program is a
    :class:`MixedOutcomeModel`, or any other with one observed ``LatentRegression`` whose
    coefficients are a ``SpikeSlabLaplace`` site. The global random state is left alone.

    Args:
        model: The program. Every method passes its ``*args`` and ``**kwargs`` on to it.
        seed: The same seed gives the same fit. By default one is drawn, and kept in ``Fit.seed``.
        init: Starting values for some or all latent sites, such as an earlier ``Fit.values``.
        sampler: ``"gibbs"``, or the paper's ``"liness"``.
        num_draws: Latent draws a row in the final iterations: by default 1024 for LinESS and
            32 for Gibbs, or on large data as few as 8 if they leave a Monte Carlo error below 0.04
            standard errors. Memory does not grow with it.
        tolerance: Stop when no parameter is more than this many standard errors from its
            conditional optimum, beyond an allowance for Monte Carlo noise.
        max_iterations: Most iterations of one fit. Reaching it gives a ``ConvergenceWarning``.
        joint: False fits the means with the outcomes taken as independent, and then the
            precision given those means, so that edges cannot change a marginal prediction.
        progress: On a terminal or in a notebook, show a bar if work takes more than a few seconds.
        process_group: A ``torch.distributed`` group in which each rank holds some of the rows.
            All ranks make the same calls, and get the same result.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        *,
        seed: int | None = None,
        init: Mapping[str, Tensor] | None = None,
        sampler: str = "gibbs",
        num_draws: int | None = None,
        tolerance: float = Options.tolerance,
        max_iterations: int = Options.max_iterations,
        joint: bool = True,
        progress: bool = True,
        process_group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        self.model = model
        self._shards = Shards(process_group)
        with self._shards.failing_together():
            if seed is not None and not 0 <= seed < 2**63:
                raise ValueError(f"seed must be a non-negative 63-bit integer, got {seed}")
            options = Options(0, sampler, num_draws, tolerance, max_iterations, joint)
        self._shards.require_equal(lambda: vars(options))
        seed = self._shards.gather(secrets.randbits(31) if seed is None else int(seed))[0]
        self._options = dataclasses.replace(options, seed=seed)
        self._init, self._progress = init, progress and self._shards.rank == 0
        self._stepping: _Stepping | None = None

    @full_precision()
    def fit(self, *args: Any, **kwargs: Any) -> Fit:
        """Iterate to a mode of the posterior."""
        self._agree("fit")
        program, start = self._read(Call(self.model, args, kwargs), self._init)
        solution = self._solve(program, start)
        return as_fits(program, solution, self._options.seed)[0]

    @full_precision()
    def tune(
        self, *args: Any, selection: str | Request = "sparse", cv: Any = None, **kwargs: Any
    ) -> TunedFit:
        """Choose the penalties from the data, in whatever units it has, and fit at them.

        The program's own rates only count where they differ between entries. Those ratios are
        kept, as ratios for standardised covariates and outcomes.

        Args:
            selection: What to aim at: the true structure (``"sparse"``), or held-out likelihood
                (``"predictive"``).
            cv: The folds: their number, pairs of training and held-out row indices, or an object
                whose ``split`` gives those. The default is five, of which fewer are fitted if they
                hold out 5,000 rows.
        """
        self._agree("tune", selection=selection, cv=cv if isinstance(cv, int | None) else "splits")
        request = selection if isinstance(selection, Request) else Request(selection)
        program, start = self._read(Call(self.model, args, kwargs), self._init, tune_kernels)
        with self._bar("iterations") as bar, torch.no_grad():
            options = dataclasses.replace(self._options, joint=True)
            tuning = tune(program.problem, start, request, cv, options, bar.update)
            options = dataclasses.replace(options, joint=tuning.joint and self._options.joint)
            problem = tuning.applied_to(program.problem)
            xi0 = tuning.xi0[-1:] if problem.precision_prior is None else tuning.xi0
            grid = solve_grid(problem, tuning.start, tuning.lambda0, xi0, options, bar.update)
        warn_unless_converged(grid.last, "the fit", names=request.outcome_names)
        fit = as_fits(program, grid.last, self._options.seed)[0]
        path = tuning.path(grid.coefficients.mT, grid.precisions)
        return TunedFit(**vars(fit), penalties=tuning.penalties(), joint=options.joint, path=path)

    @full_precision()
    def step(self, *args: Any, **kwargs: Any) -> float:
        """Take one iteration from where the last step stopped, as ``SVI.step`` does.

        The program is read again if the arguments have changed since last time.

        Returns:
            The loss: the negative log posterior, up to a constant. The sites are in ``values``.
        """
        self._agree("step")
        if not self._options.joint:
            raise ValueError("step() iterates the joint model; use fit() with joint=False")
        call = Call(self.model, args, kwargs)
        is_new = self._stepping is None or call.fingerprint() != self._stepping.fingerprint
        if any(self._shards.gather(is_new)) or self._stepping is None:
            program, start = self._read(call, self.values if self._stepping else self._init)
            if program.problem.factors is not None:
                raise ValueError("factors and means are fitted in turn; use fit(), not step()")
            settings = self._options.settings(program.problem)
            self._stepping = _Stepping(
                call, call.fingerprint(), program, settings, Run.start(start)
            )
        problem = self._stepping.program.problem
        with torch.no_grad():
            run, _ = advance(problem, self._stepping.run, self._stepping.settings)
            log_posterior = log_unpenalized(problem, run.state) + log_spike_and_slab(
                problem, run.state
            )
        self._stepping = self._stepping._replace(run=run)
        return -float(log_posterior)

    @property
    def values(self) -> dict[str, Tensor]:
        """The latent sites after the last :meth:`step`."""
        if self._stepping is None:
            raise AttributeError("values holds the result of step(); fit() returns its own")
        program, run = self._stepping.program, self._stepping.run
        return {name: value[0] for name, value in program.values(run.state).items()}

    @full_precision()
    def path(
        self,
        *args: Any,
        lambda0: ArrayLike | Tensor | None = None,
        xi0: ArrayLike | Tensor | None = None,
        **kwargs: Any,
    ) -> Path:
        """Fit a grid of spike rates with warm starts: the paper's dynamic posterior exploration.

        Args:
            lambda0: The penalty path ``(I,)`` that replaces the spike rate of the coefficients,
                from low to high. A value may also be a tensor that broadcasts to ``(p, q)``.
                By default the program's own rate is the one value.
            xi0: The penalty path ``(J,)`` for the precision, likewise.
        """
        self._agree("path", lambda0=lambda0, xi0=xi0)
        program, start = self._read(Call(self.model, args, kwargs), self._init)
        problem = program.problem
        lambdas = read_path(
            "lambda0", lambda0, problem.coefficient_prior, start.coefficients, flip=True
        )
        xis = read_path("xi0", xi0, problem.precision_prior, start.precision)
        shape = (len(lambdas), len(xis))
        _require_room_for(shape[0] * shape[1], start, "a path")
        fits: dict[tuple[int, int], tuple[Fit, Tensor]] = {}
        with self._bar("grid points", shape[0] * shape[1]) as bar, torch.no_grad():
            for wave in explore(problem, start, lambdas, xis, self._options):
                results = as_fits(program, wave.solution, self._options.seed)
                fits.update(
                    zip(wave.points, zip(results, wave.log_posterior, strict=True), strict=True)
                )
                bar.update(len(wave.points))
        warn_unless_converged(wave.solution, "the last grid point")

        def stack(parts: Iterable[Tensor]) -> Tensor:
            return torch.stack(list(parts)).unflatten(0, shape)

        ordered, scores = zip(*(fits[point] for point in sorted(fits)), strict=True)
        sites = [fit.values for fit in ordered]
        return Path(
            lambdas.mT.squeeze((1, 2)),
            xis.squeeze((1, 2)),
            {name: stack(values[name] for values in sites) for name in sites[0]},
            stack(scores),
            stack(lambdas.new_tensor(fit.converged, dtype=torch.bool) for fit in ordered),
            [list(ordered[i : i + shape[1]]) for i in range(0, len(ordered), shape[1])],
        )

    @full_precision()
    def bootstrap(
        self,
        *args: Any,
        num_draws: int = 200,
        batch_size: int | None = None,
        n_jobs: int | None = None,
        sampling_weights: bool = False,
        **kwargs: Any,
    ) -> Draws:
        """Approximate posterior draws, by the Bayesian-bootstrap spike-and-slab LASSO.

        The mode is found first (quickly, if ``init`` is one), and every draw starts from it.

        Args:
            num_draws: The number of bootstrap draws.
            batch_size: Draws fitted at once; by default as many as fit in about 256 MB.
            n_jobs: Spread the batches over this many joblib workers. The draws stay the same.
            sampling_weights: Take a weighted row as one observation, and not as several.
        """
        self._agree("bootstrap", draws=(num_draws, batch_size, n_jobs, sampling_weights))
        if num_draws < 1 or (batch_size is not None and batch_size < 1):
            raise ValueError(
                f"num_draws and batch_size must be positive: {num_draws}, {batch_size}"
            )
        program, start = self._read(Call(self.model, args, kwargs), self._init)
        problem = program.problem
        if n_jobs is not None and (self._shards.size > 1 or problem.further is not None):
            raise ValueError("n_jobs cannot be combined with a process group or with further sites")
        if program.effect_sites is not None and (learned := list(program.effect_sites.factored)):
            raise ValueError(
                f"the bootstrap holds the covariance of {learned[0]!r}, so condition on the sites "
                "of its loadings and scale, or use posterior()"
            )
        _require_room_for(num_draws, start, "a bootstrap")
        mode = self._solve(program, start).state
        parts = []
        with self._bar("draws", num_draws) as bar:
            for batch in draw_batches(
                problem, mode, self._options, num_draws, batch_size, n_jobs, sampling_weights
            ):
                parts.append((program.values(batch.state), batch.selected.mT, batch.converged))
                bar.update(len(batch.converged))
        program.values(mode)  # puts any parameters back at the mode
        values, selected, converged = zip(*parts, strict=True)
        draws = Draws(
            {name: torch.cat([part[name] for part in values]) for name in values[0]},
            torch.cat(selected),
            torch.cat(converged),
        )
        if failures := int((~draws.converged).sum()):
            message = f"{failures} of {num_draws} bootstrap draws did not converge; they are kept"
            warnings.warn(f"{message}, and marked in `converged`", ConvergenceWarning, stacklevel=3)
        return draws

    @full_precision()
    def posterior(
        self,
        *args: Any,
        num_draws: int | None = None,
        num_warmup: int | None = None,
        num_chains: int | None = None,
        max_draws: int | None = None,
        learn_prior: bool = False,
        **kwargs: Any,
    ) -> Posterior:
        """Sample the posterior of every latent site, by Markov chains.

        Half of them start at a sparse mode, or at ``init``, and half without effects. They have
        converged if R-hat is at most 1.05, with 100 effective draws, and no probability has a Monte
        Carlo error above 0.04. Otherwise there is a ``ConvergenceWarning``.

        Args:
            num_draws: Sweeps of each chain that are averaged; about 32 MB of them are kept. By
                default the chains run until they have converged.
            num_warmup: Sweeps before those; by default a third as many. A run without
                ``num_draws`` takes 150, and more if the chains have not met by then.
            num_chains: Chains, which run as one batch. By default 4, and up to 32 on small data.
            max_draws: The budget of a run without ``num_draws``: by default 40,000 sweeps, and
                fewer on large data or with further sites.
            learn_prior: Give the coefficients and the precision the priors of
                ``HierarchicalOutcomeModel``, in the units of the data, in place of their rates.
        """
        self._agree("posterior")
        if self._shards.group is not None:
            raise ValueError("posterior() needs all rows in one process, not a process_group")
        target, start = prepare(Call(self.model, args, kwargs), self._init or {}, learn_prior)
        schedule = Schedule.of(target, num_chains, num_warmup, num_draws, max_draws)
        with self._bar("sweeps", num_draws and schedule.num_warmup + num_draws) as bar:
            return sample_posterior(target, start, schedule, self._options.seed, bar.update)

    @full_precision()
    def predictive(
        self, result: Fit | Draws, /, *args: Any, num_draws: int = 500, **kwargs: Any
    ) -> Predictive:
        """The distribution of the outcomes in new rows, whose arguments the program is given.

        Entries of its outcomes that are not NaN are conditioned on; None is all NaN. A level of
        ``Basis.groups`` that the fit had no row of is new, and its effect is integrated over.

        Args:
            result: A ``Fit``, a ``Posterior`` or a bootstrap's ``Draws`` of this program.
            num_draws: Most draws to use, evenly spaced. The program runs once for each.
        """
        return read_predictive(Call(self.model, args, kwargs), result, num_draws)

    def __getstate__(self) -> dict[str, Any]:
        """A copy takes its next step from the same values, with new chains."""
        return {
            **vars(self),
            "_stepping": None,
            "_init": self.values if self._stepping else self._init,
        }

    def _agree(self, method: str, **arguments: object) -> None:
        """Before any check of the arguments, so that all ranks pass it or none."""
        self._shards.require_equal(lambda: {"the method called": method} | arguments)

    def _read(
        self,
        call: Call,
        values: Mapping[str, Tensor] | None,
        learn: Callable[[Program, State, Options], tuple[Program, State]] = learn_kernels,
    ) -> tuple[Program, State]:
        program = Program(call, self._shards, values)
        return learn(program, program.initial_state(values), self._options)

    def _solve(self, program: Program, start: State) -> Solution:
        with self._bar("iterations") as bar:
            solution = solve(program.problem, start, self._options, on_iteration=bar.update)
        warn_unless_converged(solution, "the fit", stacklevel=5)
        return solution

    def _bar(self, unit: str, total: int | None = None) -> tqdm:
        return progress_bar("MCECM", unit, total, self._progress)


def _require_room_for(count: int, state: State, what: str) -> None:
    each = state.coefficients.nbytes + state.precision.nbytes
    require_bytes(2 * count * each, state.precision.device, f"{what} of {count} fits")
