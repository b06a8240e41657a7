"""Cut points for outcomes without any record, which borrow those of a typical other outcome."""

import dataclasses

from torch import Tensor

from ..infer import Posterior, TunedFit
from ..links import KnotLink, Link, Ordinal
from ..tables import Dataset, listing, warn


def find_lenders(dataset: Dataset) -> dict[int, int]:
    """For each outcome that needs cut points, the one of its type whose mean is the median."""
    means = dataset.tensors.Y.nanmean(0).cpu()
    kinds = {k: kind for k, link in enumerate(dataset.links) if (kind := _kind(link))}
    order = means.argsort(stable=True).tolist()
    recorded = [k for k in order if k in kinds and means[k].isfinite()]
    alike = {k: [j for j in recorded if kinds[j] == kinds[k]] for k in kinds if k not in recorded}
    if names := [dataset.outcomes.names[k] for k, others in alike.items() if not others]:
        warn(
            f"outcomes {listing(names)} have no records to learn their cut points from, and no "
            "other outcome has their type, so trust their slopes but not their predicted values"
        )
    return {k: others[len(others) // 2] for k, others in alike.items() if others}


def with_lenders_links(dataset: Dataset, lenders: dict[int, int]) -> Dataset:
    """A count's link holds the places of its knots."""

    def lent(links: list[Link]) -> list[Link]:
        return [links[lenders.get(k, k)] for k in range(len(links))]

    tensors = dataclasses.replace(dataset.tensors, links=lent(dataset.tensors.links))
    return dataclasses.replace(dataset, links=lent(dataset.links), tensors=tensors)


def with_lenders_gaps(fit: TunedFit | Posterior, lenders: dict[int, int]) -> TunedFit | Posterior:
    """In the place of gaps that only followed their prior."""

    def lent(values: dict[str, Tensor]) -> dict[str, Tensor]:
        return values | {f"gaps_{k}": values[f"gaps_{j}"] for k, j in lenders.items()}

    if isinstance(fit, Posterior):
        return dataclasses.replace(fit, values=lent(fit.values), mean=lent(fit.mean))
    return dataclasses.replace(fit, _values=lent(fit._values))


def _kind(link: Link) -> tuple[object, ...] | None:
    if not isinstance(link, KnotLink) or link.gaps.numel() == 0:
        return None
    return type(link), link.num_levels if isinstance(link, Ordinal) else getattr(link, "maximum", 0)
