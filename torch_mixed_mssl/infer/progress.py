"""The progress bar."""

import sys

from tqdm.auto import tqdm


def progress_bar(title: str, unit: str, total: int | None, enabled: bool) -> tqdm:
    """A bar that appears once the work has taken a few seconds, if a person is watching."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = enabled and watched
    return tqdm(desc=title, unit=f" {unit}", total=total, disable=not shown, delay=3, leave=False)
