"""Check a GPU against the CPU, and then time it: ``python -m benchmarks.device``."""

import subprocess
import sys
from pathlib import Path

from torch_mixed_mssl.simulation import simulate

from .common import FIRST_SEED, estimator, print_table, timed

DESIGNS = [(1_000, 200, 10), (20_000, 1_000, 20), (2_000, 20, 100)]


def time_fits(device: str) -> None:
    rows = []
    for n, p, q in DESIGNS:
        data = simulate(n, p, q, signal=(0.5, 1), density=4 / p, seed=FIRST_SEED)
        here, there = (
            timed(lambda: estimator(device=x, dtype="float32").fit(data.X, data.Y))[1]  # noqa: B023
            for x in ("cpu", device)
        )
        rows.append(
            {"n, p, q": f"{n}, {p}, {q}", "on cpu": here, "on it": there, "ratio": here / there}
        )
    print_table(f"Seconds for a default fit, beside {device}", rows)


if __name__ == "__main__":
    device = sys.argv[1] if len(sys.argv) > 1 else "cuda"
    estimator(device=device).fit([[0.0], [1.0], [3.0]], [0.5, 1.0, 4.0])  # names a missing device
    checks = [sys.executable, "-m", "pytest", "--device", device, "-k", device]
    status = subprocess.run(checks, cwd=Path(__file__).parents[1]).returncode
    time_fits(device)
    sys.exit(status)
