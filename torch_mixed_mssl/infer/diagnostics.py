"""From what an algorithm leaves to a result by site name, with a warning if it fell short."""

import warnings
from collections.abc import Sequence

import torch

from .problem import CommunityErrors, select
from .reading import Program
from .results import ConvergenceWarning, Fit
from .solving import (
    HISTORY_FIELDS,
    Solution,
)
from .uncertainty import effect_posteriors

# Iterations that an error may take to start falling.
_SETTLING = 20
# For a fit that is stuck in its means, in its Gaussian effects, or in its precision.
_ADVICE = (
    "Leave those outcomes out, or merge their rare levels.",
    "Leave those outcomes out, or fit them with fewer random effects.",
    "If some of them repeat each other, keep one; or fit no edges, with diagonal=True.",
)


def as_fits(program: Program, solution: Solution, seed: int) -> list[Fit]:
    """One for each member of ``solution``."""
    values = program.values(solution.state)
    fits, members = (
        [],
        torch.arange(len(solution.converged), device=solution.converged.device)[:, None],
    )
    for k, converged in enumerate(solution.converged.tolist()):
        lines = solution.history[k]
        history = dict(zip(HISTORY_FIELDS, lines[lines[:, -1].isfinite()].mT, strict=True))
        sites = {name: value[k] for name, value in values.items()}
        effects = effect_posteriors(program, select(solution.state, members[k]), seed)
        errors = solution.state.community and solution.state.community.errors
        errors = errors and CommunityErrors(*(x[k] for x in errors))
        fits.append(
            Fit(
                sites,
                converged,
                history,
                seed,
                _effect_posteriors=effects,
                _community_errors=errors,
            )
        )
    return fits


def warn_unless_converged(
    solution: Solution, what: str, stacklevel: int = 4, names: Sequence[str] | None = None
) -> None:
    """``what`` is the first member of ``solution`` in the message, and ``names`` its outcomes."""
    if solution.saturated.any():
        message = (
            f"{what} has no mode: an outcome can be fitted exactly, and the prior on the "
            "precision's diagonal is flat. Raise lambda0 or the diagonal penalty."
        )
    elif not solution.converged.all():
        message = f"{what} did not converge{_shortfall(solution, names)}"
    else:
        return
    warnings.warn(message, ConvergenceWarning, stacklevel=stacklevel)


def _shortfall(solution: Solution, names: Sequence[str] | None) -> str:
    """Which outcomes are not at a mode, and what to do about it."""
    lines = solution.history[0]
    error, tolerance = lines[lines[:, -1].isfinite(), :2].nan_to_num(torch.inf).mT
    errors = solution.errors[0].nan_to_num(torch.inf)
    sizes, order = errors.amax(1).sort(descending=True, stable=True)
    # A coefficient that still jumps between spike and slab may leave no error.
    outcomes = order[: max(int((sizes > tolerance[-1]).sum()), 1)].tolist()
    listed = ", ".join(str(k) if names is None else repr(names[k]) for k in outcomes[:10])
    listed += f" and {len(outcomes) - 10} more" * (len(outcomes) > 10)
    advice = "Raise max_iterations (max_iter in MixedMSSL)."
    earlier, later = error.tensor_split(2)
    if len(later) > _SETTLING and not later[-_SETTLING:].min() < earlier.min() / 2:
        advice = f"More iterations will not help. {_ADVICE[int(errors.amax(0).argmax())]}"
    return (
        f" in {len(error)} iterations, and returns its best state. For outcomes {listed}, the "
        f"error is up to {sizes[0]:.2g} standard errors, against a tolerance of "
        f"{tolerance[-1]:.2g}. {advice}"
    )
