"""From what an algorithm leaves to a result by site name, with a warning if it fell short."""

import statistics
import warnings

import torch

from .posterior import Summary
from .reading import Program
from .results import ConvergenceWarning, Fit, Posterior
from .solving import (
    HISTORY_FIELDS,
    Solution,
)
from .uncertainty import effect_posteriors

# Limits of R-hat for the median outcome, and for any. At the first, chains lie further apart than
# each is wide. Rare or separated binary outcomes come near it in short runs that predict well.
_MAX_TYPICAL_R_HAT, _MAX_R_HAT = 1.8, 4.0
# Default chains hold about this many values in all, which costs little more than a few would.
_CHAIN_ELEMENTS = 2**14


def as_fits(program: Program, solution: Solution, seed: int) -> list[Fit]:
    """One for each member of ``solution``."""
    values = program.values(solution.state)
    fits = []
    for k, converged in enumerate(solution.converged.tolist()):
        lines = solution.history[k]
        history = dict(zip(HISTORY_FIELDS, lines[lines[:, -1].isfinite()].mT, strict=True))
        sites = {name: value[k] for name, value in values.items()}
        effects = effect_posteriors(program, sites, seed)
        fits.append(Fit(sites, converged, history, seed, _effect_posteriors=effects))
    return fits


def as_posterior(program: Program, summary: Summary, num_chains: int, seed: int) -> Posterior:
    """Name the parts of ``summary`` by their sites, and warn if the chains disagree."""
    effects, precision = program.roles["coefficients"], program.roles.get("precision")
    halves, r_hat = {effects: summary.inclusion.mT}, {effects: summary.mean_r_hat}
    if precision is not None:
        halves |= {} if summary.edges is None else {precision: summary.edges}
        r_hat[precision] = summary.precision_r_hat
    like = summary.mean.coefficients
    probability = {name: x.mean(0).to(like) for name, x in halves.items()}
    error = {
        name: ((x - x.mean(0)).square().mean(0) / (len(x) - 1)).sqrt().to(like)
        for name, x in halves.items()
    }
    by_outcome = torch.stack([x.double() for x in r_hat.values()]).amax(0).tolist()
    typical, worst = statistics.median_low(by_outcome), max(by_outcome)
    converged = typical <= _MAX_TYPICAL_R_HAT and all(x <= _MAX_R_HAT for x in by_outcome)
    if not converged:
        message = (
            f"the chains disagree: R-hat is {typical:.2f} for the median outcome and {worst:.2f} "
            f"at worst, against limits of {_MAX_TYPICAL_R_HAT} and {_MAX_R_HAT}. Raise num_draws."
        )
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
    return Posterior(
        program.values(summary.draws),
        summary.included.mT.clone(),
        like.new_full((len(summary.included),), converged, dtype=torch.bool),
        probability,
        error,
        {name: value[0] for name, value in program.values(summary.mean).items()},
        r_hat,
        num_chains,
        seed,
        summary.marginals,
        summary.support,
    )


def warn_unless_converged(solution: Solution, what: str, stacklevel: int = 4) -> None:
    """``what`` names the first member of ``solution`` in the message."""
    if solution.saturated.any():
        message = (
            f"{what} has no mode: an outcome can be fitted exactly, and the prior on the "
            "precision's diagonal is flat. Raise lambda0 or the diagonal penalty."
        )
    elif not solution.converged.all():
        lines = solution.history[0]
        lines = lines[lines[:, -1].isfinite()]
        message = (
            f"{what} did not converge in {len(lines)} iterations: its error is {lines[-1, 0]:.2g} "
            f"standard errors, against a tolerance of {lines[-1, 1]:.2g}. "
            "Raise max_iterations (max_iter in MixedMSSL)."
        )
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)
