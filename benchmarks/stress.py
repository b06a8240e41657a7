"""Does a fit always arrive? Every real data set, and generated problems with awkward traits."""

import time
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torch_mixed_mssl import ConvergenceWarning, MixedMSSL
from torch_mixed_mssl.random_effects import Factors, Groups, Spatial

from . import awkward, datasets, peers
from .common import FIRST_SEED, estimator, mean_auc, mean_score, print_table, run_parts, timed
from .datasets import Frames

SELECTIONS = ("sparse", "predictive")


@dataclass(frozen=True)
class Case:
    """A data set. Where it has a term, that term's columns are the index of its rows."""

    load: Callable[[Path | None], tuple[Frames, Frames]]
    term: Groups | Spatial | None = None
    options: dict[str, Any] = field(default_factory=dict)

    def fit(self, training: Frames, **options: Any) -> MixedMSSL:
        terms = {"random_effects": [self.term]} if self.term else {}
        model = estimator(**self.options, **terms, **options)
        return model.fit(self.covariates(training), training[1])

    def covariates(self, frames: Frames) -> pd.DataFrame:
        return frames[0].reset_index(drop=self.term is None).set_axis(frames[1].index)

    def outcomes(self, frames: Frames) -> np.ndarray:
        """On the scale of the predictions."""
        Y = frames[1].to_numpy(float)
        return Y / Y.sum(1, keepdims=True) if self.options.get("compositional") else Y

    def variants(self) -> Iterator["Case"]:
        yield replace(self, term=None)
        if self.term:
            yield self


def _fold(load: Callable[..., Frames], *arguments: Any) -> Callable[..., tuple[Frames, Frames]]:
    return lambda folder: datasets.first_fold(*load(folder, *arguments))


def _norberg(taxon: str, split: str) -> Case:
    return Case(partial(datasets.norberg, taxon=taxon, split=split), Spatial(["coord1", "coord2"]))


_BINARY, _COUNT = ({"outcome_types": kind} for kind in ("binary", "count"))
_READS = _COUNT | {"compositional": True, "random_effects": [Factors()]}
CASES = {
    "CKD": Case(_fold(datasets.ckd)),
    "CRC": Case(_fold(datasets.crc)),
    "emotions": Case(_fold(datasets.emotions)),
    "cell cycle": Case(_fold(datasets.cell_cycle)),
    "NHANES": Case(_fold(datasets.nhanes)),
    "medical": Case(_fold(datasets.medical)),
    "mites": Case(_fold(datasets.mites), options=_COUNT),
    "beetles": Case(_fold(datasets.beetles), options=_COUNT),
    "soil microbes": Case(_fold(datasets.soil_microbes), options=_READS),
    "cow microbes": Case(_fold(datasets.cow_microbes), options=_READS),
    "Swiss birds": Case(_fold(datasets.birds, 158), options=_BINARY),
    "eucalypts": Case(_fold(datasets.eucalypts), Spatial(["longitude", "latitude"], lonlat=True)),
    "fungi": Case(_fold(datasets.fungi, 215), Groups("RESERVE"), _BINARY),
    "butterfly atlas": Case(_fold(datasets.butterfly_atlas), Spatial(["x", "y"])),
    **{
        f"Norberg {taxon}, {split}": _norberg(taxon, split)
        for split in ("interpolation", "extrapolation")
        for taxon in ("butterflies", "birds", "vegetation")
    },
}
TIMED = ["medical", "butterfly atlas", *(name for name in CASES if "interpolation" in name)]


def verdict(fit: Callable[[], MixedMSSL], X: pd.DataFrame) -> tuple[str, np.ndarray | None]:
    """``"converged"``, or what went wrong; and the predictions at ``X``, if there are any."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            model = fit()
            predicted = model.predict(X)
        except Exception as error:
            return f"crashed: {error!r}", None
    results = [predicted, model.coef_, model.intercept_, model.precision_]
    if not all(np.isfinite(x).all(axis=None) for x in [*results, *model.random_effects_.values()]):
        return "not finite", None
    reasons = [str(w.message) for w in caught if w.category is ConvergenceWarning]
    if model.converged_:
        return "converged", predicted
    return f"warned: {reasons[0]}" if reasons else "did not converge, in silence", predicted


def solve_awkward(problem: awkward.Awkward) -> str:
    """The :func:`verdict` on a generated problem."""
    model = MixedMSSL(**problem.options, progress=False)
    return verdict(partial(model.fit, problem.X, problem.Y, problem.weights), problem.X)[0]


def real(options: Namespace) -> None:
    """Each set under both selections, with and without its groups or places, on three seeds."""
    rows = []
    for name, whole in CASES.items():
        training, test = whole.load(options.data)
        for case in whole.variants():
            for selection in SELECTIONS:
                verdicts, scores, start = [], [], time.process_time()
                for seed in range(3):
                    fit = partial(case.fit, training, selection=selection, random_state=seed)
                    text, predicted = verdict(fit, case.covariates(test))
                    verdicts.append(text)
                    if predicted is not None:
                        scores.append(mean_score(case.outcomes(test), predicted))
                rows.append(
                    {
                        "data": name,
                        "term": type(case.term).__name__ if case.term else "",
                        "selection": selection,
                        "converged, of 3": verdicts.count("converged"),
                        "AUC or R2": np.mean(scores) if scores else None,
                        "CPU seconds": (time.process_time() - start) / 3,
                        "faults": "; ".join(text for text in verdicts if text != "converged"),
                    }
                )
    print_table("Real data", rows)


def generated(options: Namespace) -> None:
    """Fifty problems for each of ``--repeats``."""
    seeds, faults = range(FIRST_SEED, FIRST_SEED + 50 * options.repeats), []
    for seed in seeds:
        problem = awkward.generate(seed)
        if (text := solve_awkward(problem)) != "converged":
            faults.append({"seed": seed, "traits": ", ".join(problem.traits), "verdict": text})
    print_table(f"{len(seeds) - len(faults)} of {len(seeds)} generated problems converged", faults)


def times(options: Namespace) -> None:
    """The sets with the hardest traits, beside cv.glmnet without space. Run it alone."""
    rows = []
    estimator().fit(np.eye(30), np.arange(30) / 7)  # lazy imports are not part of a fit
    for name in TIMED:
        training, test = CASES[name].load(options.data)
        X, Y, X_test, Y_test = (frame.to_numpy(float) for frame in (*training, *test))
        predicted, peer = peers.separate_glmnet(X, Y, X_test)
        rows.append({"data": name, "fit": "cv.glmnet", "AUC": mean_auc(Y_test, predicted)})
        rows[-1] |= {"seconds": peer, "ratio": 1}
        for case in CASES[name].variants():
            for selection in SELECTIONS:
                model, seconds = timed(partial(case.fit, training, selection=selection))
                auc = mean_auc(Y_test, model.predict(case.covariates(test)))
                fit = f"{selection}, Spatial" if case.term else selection
                rows.append({"data": name, "fit": fit, "AUC": auc})
                rows[-1] |= {"seconds": seconds, "ratio": seconds / peer}
    print_table("Time over that of cv.glmnet", rows)


if __name__ == "__main__":
    run_parts(__doc__, {"real": real, "generated": generated, "times": times})
