"""The fitted terms, in the user's units. These fields are part of the saved format."""

import dataclasses
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..infer import Fit, Posterior
from ..tables import to_numpy
from .layouts import Layout, Levels, Places
from .schema import TermSchema


@dataclass(frozen=True)
class FittedTerm:
    """The normal posterior of a term's r components, and their prior.

    Attributes:
        mean: ``(r, q)``.
        covariance: ``(r, q, q)``, in float32 and in the prior's standard deviations.
        exposed: ``(r, q)``, the share of each variance that other terms' errors do not offset.
            Both are None where a posterior's joint draws take their place.
        prior: ``(q, q)``, the covariance across outcomes.
    """

    mean: np.ndarray
    covariance: np.ndarray | None
    exposed: np.ndarray | None
    prior: np.ndarray

    @property
    def correlation(self) -> np.ndarray:
        """``(q, q)``, of the prior."""
        deviation = np.sqrt(self.prior.diagonal())
        return self.prior / np.outer(deviation, deviation)


@dataclass(frozen=True)
class FittedTerms:
    """One of ``posteriors`` for each of the schema's layouts."""

    schema: TermSchema
    posteriors: list[FittedTerm]

    @classmethod
    def of(cls, schema: TermSchema, fit: Fit | Posterior, scale: np.ndarray) -> "FittedTerms":
        """From a fit of the outcomes over ``scale``, ``(q,)``."""
        values, layouts, posteriors = fit.values if isinstance(fit, Fit) else fit.mean, [], []
        for layout in schema.layouts:
            mean, spread, share = to_numpy(values[f"effects_{layout.name}"]), None, None
            deviation = to_numpy(values[f"variance_{layout.name}"].sqrt())
            correlation = values.get(f"correlation_{layout.name}")
            prior = np.outer(deviation * scale, deviation * scale)
            prior *= np.eye(len(scale)) if correlation is None else to_numpy(correlation)
            if isinstance(fit, Fit):
                assert fit._effect_posteriors is not None
                rotation, covariance, exposed = fit._effect_posteriors[f"effects_{layout.name}"]
                if rotation is not None and not isinstance(layout, Levels):
                    layout, mean = layout.rotated(to_numpy(rotation)), to_numpy(rotation.mT) @ mean
                spread = (to_numpy(covariance) / np.outer(deviation, deviation)).astype(np.float32)
                share = to_numpy(exposed)
            layouts.append(layout)
            posteriors.append(FittedTerm(mean * scale, spread, share, prior))
        return cls(dataclasses.replace(schema, layouts=layouts), posteriors)

    @property
    def parts(self) -> list[tuple[Layout, FittedTerm]]:
        return list(zip(self.schema.layouts, self.posteriors, strict=True))

    def sites(self, scale: np.ndarray) -> dict[str, np.ndarray]:
        """The effects for the schema's bases, on outcomes over ``scale``."""
        return {f"effects_{layout.name}": term.mean / scale for layout, term in self.parts}

    def effects(self, outcomes: list[str]) -> dict[str, pd.DataFrame]:
        """Each term's levels by outcomes."""
        frames = {}
        for layout, term in self.parts:
            index, values = layout.at_levels(term.mean)
            frames[layout.name] = pd.DataFrame(values, index, outcomes)
            if isinstance(layout, Places):
                frames[layout.name].attrs["lonlat"] = layout.lonlat
        return frames

    def ranges(self) -> dict[str, float]:
        """Of the spatial terms."""
        return {x.name: x.range for x in self.schema.layouts if isinstance(x, Places)}

    def correlations(self, outcomes: list[str]) -> dict[str, pd.DataFrame]:
        """Each term's outcomes by outcomes."""
        return {
            layout.name: pd.DataFrame(term.correlation, outcomes, outcomes)
            for layout, term in self.parts
        }

    def variances(self) -> dict[str, np.ndarray]:
        """``(q,)``, the variance that each term adds to the training rows' latent outcomes."""
        return {layout.name: layout.size * term.prior.diagonal() for layout, term in self.parts}
