"""From a user's tree, or its matrix, to the correlations between the outcomes."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..tables import OutcomeSchema, warn
from .learning import ROUNDING, read_square
from .species import find_species, is_by_position

# Quoted text and comments, or else the spaces within a name that should have been quoted.
_SPACES = re.compile(r"""('[^']*'|\[[^\]]*\])|(?<=[^\s(),:;\]']) +(?=[^\s(),:;\['])""")


def read_phylogeny(phylogeny: Any, outcomes: OutcomeSchema) -> np.ndarray:
    """``(q, q)``. For a tree, those of Brownian motion from the outcomes' common ancestor."""
    if isinstance(phylogeny, pd.DataFrame | np.ndarray):
        covariance = _from_matrix(pd.DataFrame(phylogeny), outcomes)
    elif isinstance(phylogeny, str | os.PathLike):
        covariance = _from_tree(_parse(_text_of(phylogeny)), outcomes.names)
    else:
        raise TypeError(
            "phylogeny must be Newick text, the path of a file of it, or a square pandas frame; "
            f"got {type(phylogeny).__name__}"
        )
    # A tip at the root shares no history with any other.
    scale = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), 1))
    correlation = covariance / np.outer(scale, scale)
    np.fill_diagonal(correlation, 1)
    if np.array_equal(correlation, np.eye(len(correlation))):
        warn("no two outcomes are related in the phylogeny, so its signal cannot be learned")
    return correlation


def _from_matrix(frame: pd.DataFrame, outcomes: OutcomeSchema) -> np.ndarray:
    labels, matrix = read_square(frame, "the phylogeny")
    if not is_by_position(frame.index, outcomes):
        is_bare = isinstance(frame.index, pd.RangeIndex)
        where = "the phylogeny" + ", which needs names as its index and columns," * is_bare
        places = find_species(outcomes.names, labels, where)
        matrix = matrix[np.ix_(places, places)]
    values, vectors = np.linalg.eigh(matrix)
    if not (matrix.diagonal() > 0).all() or values[0] < -ROUNDING * values[-1]:
        raise ValueError(
            "the phylogeny must hold covariances or correlations, and not distances: it needs a "
            f"positive diagonal and no negative eigenvalue, but its least is {values[0]:.3g}"
        )
    return matrix if values[0] >= 0 else (vectors * values.clip(min=0)) @ vectors.T


def _text_of(source: str | os.PathLike[str]) -> str:
    if isinstance(source, str) and "(" in source and not os.path.isfile(source):
        return source
    if not os.path.isfile(source):
        raise FileNotFoundError(f"phylogeny is neither Newick text nor a file: {source!s:.200}")
    return Path(source).read_text(encoding="utf-8-sig")


def _parse(text: str) -> Any:
    import dendropy  # only a tree needs it

    is_nexus = text.lstrip()[:6].upper() == "#NEXUS"
    try:
        trees = dendropy.TreeList.get(
            data=text if is_nexus else _SPACES.sub(lambda match: match[1] or "_", text),
            schema="nexus" if is_nexus else "newick",
            preserve_underscores=True,
            case_sensitive_taxon_labels=True,
            taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True),
            terminating_semicolon_required=False,
        )
    except RecursionError:
        raise ValueError("the phylogeny is nested too deeply to read; give its matrix") from None
    except (dendropy.utility.error.DataParseError, ValueError) as error:
        reason = str(getattr(error, "message", error))
        if "Multiple occurrences" in reason:
            reason = f"it repeats the tip {reason.rpartition(': ')[2]!r}"
        raise ValueError(f"the phylogeny cannot be read as a Newick tree: {reason:.300}") from None
    if len(trees) != 1:
        raise ValueError(f"the phylogeny must hold one tree, but has {len(trees)}")
    return trees[0]


def _from_tree(tree: Any, outcomes: list[str]) -> np.ndarray:
    """Each pair's shared branch length, below the root of the tree pruned to the outcomes."""
    tips = [tip for tip in tree.leaf_node_iter() if tip.taxon is not None]
    places = find_species(outcomes, [tip.taxon.label for tip in tips], "the phylogeny")
    below, branches = {tips[place]: [k] for k, place in enumerate(places)}, []
    for node in tree.postorder_node_iter():
        if not node.is_leaf():
            below[node] = [k for child in node.child_nodes() for k in below.pop(child, [])]
        if 0 < len(members := below.get(node, [])) < len(outcomes):
            branches.append((members, node.edge.length))
    given = [length for _, length in branches if length is not None]
    if bad := [length for length in given if not 0 <= length < np.inf]:
        raise ValueError(f"the phylogeny has a branch of length {bad[0]:g}")
    typical = float(np.mean(given)) if given else 1.0
    if 0 < len(given) < len(branches):
        warn(f"some branches of the phylogeny have no length, and take the mean, {typical:.3g}")
    covariance = np.zeros((len(outcomes), len(outcomes)))
    for members, length in branches:
        covariance[np.ix_(members, members)] += typical if length is None else length
    return covariance
