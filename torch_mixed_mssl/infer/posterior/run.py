"""Warm the chains up, and run them until they are precise."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import NamedTuple

import torch
from torch import Generator, Tensor

from ...ops.shapes import keep_temporaries_mapped
from ..problem import require_bytes
from .sampler import Draw, Phase, Sampler
from .state import Target
from .summary import Diagnostics, Summary

MAX_R_HAT, MIN_EFFECTIVE_DRAWS, MAX_ERROR = 1.05, 100, 0.04
# A run that stopped as soon as it met those limits would meet them partly by luck.
_MARGIN = 0.75
_WARMUP = 150
# The default budget: this many sweeps, or as many as update this many values in all.
_MAX_DRAWS, _MAX_WORK = 40_000, 2**33


class Shortfall(NamedTuple):
    """The worst of each diagnostic: the site, the flat index of its entry, and the value."""

    r_hat: tuple[str, int, float]
    effective_draws: tuple[str, int, float]
    error: tuple[str, int, float]

    @classmethod
    def of(cls, diagnostics: Diagnostics) -> "Shortfall":
        def worst(by_site: dict[str, Tensor], sign: int) -> tuple[str, int, float]:
            tops = {
                n: (sign * x).flatten().nan_to_num(math.inf).max(0)
                for n, x in by_site.items()
                if x.numel()
            }
            name = max(tops, key=lambda name: float(tops[name].values), default="")
            return (
                (name, int(tops[name].indices), sign * float(tops[name].values))
                if tops
                else ("", 0, 0.0)
            )

        r_hat, effective_draws, error = diagnostics
        return cls(worst(r_hat, 1), worst(effective_draws, -1), worst(error, 1))

    @property
    def ratios(self) -> tuple[float, float, float]:
        """For each, about how many times as long the run must be to meet its limit."""
        return (
            (self.r_hat[2] - 1) / (MAX_R_HAT - 1),
            MIN_EFFECTIVE_DRAWS / max(self.effective_draws[2], 1),
            (self.error[2] / MAX_ERROR) ** 2,
        )


@dataclass(frozen=True)
class Schedule:
    """How long to run, in sweeps of each chain. Without ``num_draws``, until it is precise."""

    num_chains: int
    num_warmup: int
    num_draws: int | None
    max_draws: int

    @classmethod
    def of(
        cls,
        target: Target,
        num_chains: int | None,
        num_warmup: int | None,
        num_draws: int | None,
        max_draws: int | None,
    ) -> "Schedule":
        # Each half of a chain needs two draws to have a variance.
        counts = {
            "num_chains": num_chains,
            "num_warmup": num_warmup,
            "num_draws": num_draws,
            "max_draws": max_draws,
        }
        for (name, value), least in zip(counts.items(), (1, 0, 4, 4), strict=True):
            is_whole = isinstance(value, Integral) and not isinstance(value, bool)
            if value is not None and not (is_whole and value >= least):
                raise ValueError(
                    f"{name} must be a whole number of at least {least}, got {value!r}"
                )
        (q, p), n = target.penalized.shape, len(target.rows.weights)
        size, is_batched = q * (n + 4 * p + 8 * q), not target.hierarchy.further_sites
        if num_chains is None:  # on small data, many chains cost little more than a few
            num_chains = min(max(2**13 // size, 4), 32 if is_batched else 4)
        require_bytes(
            128 * num_chains * size, target.origin.device, f"a posterior of {num_chains} chains"
        )
        if num_warmup is None:
            num_warmup = _WARMUP if num_draws is None else num_draws // 3
        if max_draws is None:
            most = _MAX_DRAWS if is_batched else _MAX_DRAWS // 8
            max_draws = min(max(_MAX_WORK // (num_chains * size), 4 * _WARMUP), most)
        return cls(int(num_chains), int(num_warmup), num_draws and int(num_draws), int(max_draws))


def run_chains(
    target: Target,
    start: Mapping[str, Tensor],
    schedule: Schedule,
    generator: Generator,
    on_sweep: Callable[[], object],
) -> tuple[Summary, Diagnostics]:
    """Sample the posterior. ``start`` has the coefficients, and may have other sites."""
    keep_temporaries_mapped()
    # Further sites change the target, so then each chain has its own.
    is_batched, chains = not target.hierarchy.further_sites, range(schedule.num_chains)
    with torch.inference_mode(is_batched), torch.no_grad():
        groups = [chains] if is_batched else [chains[k : k + 1] for k in chains]
        samplers = [Sampler(target, start, numbers, generator) for numbers in groups]

        def sweep(phase: Phase) -> Draw:
            draws = [sampler.sweep(phase) for sampler in samplers]
            on_sweep()
            return draws[0] if len(draws) == 1 else _joined(draws)

        for number in range(schedule.num_warmup):
            sweep(_phase(number, schedule.num_warmup))
        return _run(target, schedule, sweep)


def _run(
    target: Target, schedule: Schedule, sweep: Callable[[Phase], Draw]
) -> tuple[Summary, Diagnostics]:
    summary, phase = Summary(target, schedule.num_chains, schedule.num_draws), Phase()
    left, discarded = float(schedule.max_draws), schedule.num_warmup
    more = schedule.num_draws or min(2 * _WARMUP, schedule.max_draws)
    while True:
        for _ in range(more):
            summary.add(sweep(phase))
        cost = (1 + phase.repeats) / 2  # of a sweep, towards the budget
        diagnostics, left, length = summary.diagnostics(), left - more * cost, summary.num_draws
        ratios = Shortfall.of(diagnostics).ratios
        is_hopeless = length * cost * (max(ratios) - 1) > 2 * left and length * cost > left / 8
        if schedule.num_draws or max(ratios) <= _MARGIN or left <= 0 or is_hopeless:
            return summary, diagnostics
        more = min(
            math.ceil(length * min(max(max(ratios) / _MARGIN - 1, 0.15), 0.5)),
            math.ceil(left / cost),
        )
        phase = Phase(repeats=max(_repeats(target, diagnostics), phase.repeats))
        if ratios[0] > 8 and 2 * discarded < length < left / 8:
            # The chains have not met, so all that they did was warm-up.
            for _ in range(_WARMUP):
                sweep(phase._replace(adaptation=0.1))
            discarded, more = discarded + length, length
            summary = Summary(target, schedule.num_chains, None)


def _repeats(target: Target, diagnostics: Diagnostics) -> int:
    """How often a sweep should draw the precision, to keep pace with the coefficients."""
    roles, effective = target.hierarchy.roles, diagnostics.effective_draws
    if "precision" not in roles:
        return 1
    lag = effective[roles["coefficients"]].mean() / effective[roles["precision"]].mean()
    return round(float(lag.nan_to_num(1.0).clamp(1, 4)))


def _phase(number: int, num_warmup: int) -> Phase:
    started = min(num_warmup // 4, 10)
    rate = (1.0, 0.3, 0.1)[3 * number // num_warmup]
    return Phase(rate, number < started, number == started, 3 * number < num_warmup)


def _joined(draws: list[Draw]) -> Draw:
    values = {name: torch.cat([draw.values[name] for draw in draws]) for name in draws[0].values}
    _, *fields = zip(*draws, strict=True)
    return Draw(values, *(None if x[0] is None else torch.cat(x) for x in fields))  # type: ignore[arg-type]
