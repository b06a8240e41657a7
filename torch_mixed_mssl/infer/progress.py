"""The progress bar."""

from tqdm.auto import tqdm


def progress_bar(title: str, unit: str, total: int | None, enabled: bool) -> tqdm:
    """A bar that appears only once the work has taken a few seconds."""
    return tqdm(desc=title, unit=f" {unit}", total=total, disable=not enabled, delay=3, leave=False)
