"""Run the R peers, where they are installed."""

import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np


class PeerResult(NamedTuple):
    seconds: float
    gigabytes: float | None  # None, like B, if the peer was stopped unfinished
    B: np.ndarray | None  # from glmnet, its first row holds the intercepts
    cpu_seconds: float | None = None


def is_installed(package: str) -> bool:
    check = ["Rscript", "-e", f"loadNamespace('{package}')"]
    return (
        bool(shutil.which("Rscript")) and subprocess.run(check, capture_output=True).returncode == 0
    )


def run_peer(task: str, X: np.ndarray, Y: np.ndarray, threads: int, cap: float) -> PeerResult:
    """One task of peer.R, stopped ``cap`` seconds after it has loaded its packages and data."""
    environment = os.environ | dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(threads)
    )
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "X.csv", X, delimiter=",")
        np.savetxt(folder / "Y.csv", Y, delimiter=",")
        command = ["Rscript", str(Path(__file__).with_name("peer.R")), task, name]
        with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
            while process.poll() is None and not (folder / "started").exists():
                time.sleep(0.05)
            try:
                if process.wait(cap):
                    raise subprocess.CalledProcessError(process.returncode, command)
            except subprocess.TimeoutExpired:
                process.kill()
                return PeerResult(cap, None, None)
        seconds, gigabytes, cpu_seconds = np.loadtxt(folder / "result.csv")
        B = np.loadtxt(folder / "B.csv", delimiter=",", ndmin=2)
        return PeerResult(seconds, gigabytes, B, cpu_seconds)


def separate_glmnet(X: np.ndarray, Y: np.ndarray, X_test: np.ndarray) -> tuple[np.ndarray, float]:
    """Linear predictors from one ``cv.glmnet`` fit an outcome, and their seconds on one thread."""
    if not is_installed("glmnet"):
        raise FileNotFoundError("it needs the R package glmnet")
    peer = run_peer("glmnet", X, Y, threads=1, cap=3600)
    return peer.B[0] + X_test @ peer.B[1:], peer.seconds
