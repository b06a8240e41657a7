"""From what an algorithm leaves to a result by site name, with a warning if it fell short."""

import warnings

from .reading import Program
from .results import ConvergenceWarning, Fit
from .solving import (
    HISTORY_FIELDS,
    Solution,
)
from .uncertainty import effect_posteriors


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
