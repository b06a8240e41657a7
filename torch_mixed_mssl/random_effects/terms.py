"""The terms that a user asks for. They only hold their arguments, which ``fit`` checks."""

import os
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field

import pandas as pd

Column = str | int


@dataclass(frozen=True)
class Groups:
    """A shift for each level of a column, and for each outcome. Several may be nested or crossed.

    Args:
        column: The name or position in ``X`` of the labels. It is not a covariate.
        slopes: Covariates whose slopes vary by level, independently of the shift. They stay
            covariates. A numeric one is centred, and gives the term ``"column:slope"``. Text or a
            categorical gives a term ``"column:slope[label]"`` for each label.
    """

    column: Column
    slopes: Sequence[Column] = ()


@dataclass(frozen=True)
class Spatial:
    """An effect whose correlation between two places is ``exp(-distance / range)``.

    Args:
        columns: The names or positions in ``X`` of the coordinates, all in one unit; for time,
            just one, which may hold dates. They are not covariates.
        lonlat: The two columns are longitude and latitude in degrees, and distances kilometres.
        range: In the units of distance, which are days for dates. By default it is learned.
        num_knots: The effect is exact at this many places, spread evenly, and interpolated between.
        name: The term's name in results; by default the columns' names, joined by ``"+"``.
    """

    columns: Column | Sequence[Column]
    _: KW_ONLY
    lonlat: bool = False
    range: float | None = None
    num_knots: int = 200
    name: str | None = None


@dataclass(frozen=True)
class Factors:
    """Conditions that nobody measured: standard normal in each row, and with a loading an outcome.

    The network is then what is left given them.

    Args:
        number: How many. By default it is learned, from 0 to 20.
    """

    number: int | None = None


@dataclass(frozen=True, eq=False)
class Community:
    """Each outcome's intercept and slopes vary around a mean that outcomes of its type share.

    That mean is shifted by the outcome's traits, and relatives depart from it alike. An outcome
    whose column of ``y`` is all NaN is predicted from those. See docs/community.md.

    Args:
        traits: A frame of numbers and categories, with the outcomes' names as its index or as a
            column. It may have gaps, other rows and any order.
        phylogeny: Newick text, the path of a file of it, or a square frame of correlations or
            covariances. Tips that are no outcome are pruned.
    """

    traits: pd.DataFrame | None = field(default=None, repr=False)
    phylogeny: str | os.PathLike[str] | pd.DataFrame | None = field(default=None, repr=False)


@dataclass(frozen=True, eq=False)
class Related:
    """An effect for each individual, whose covariance between two follows their relationship.

    Args:
        column: The name or position in ``X`` of the individuals' labels. It is not a covariate.
        relationship: A symmetric, positive semi-definite frame, with those labels as its index and
            as its columns. Individuals without training rows are predicted from their relatives.
    """

    column: Column
    relationship: pd.DataFrame = field(repr=False)
