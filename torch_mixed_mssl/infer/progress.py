"""The progress bar."""

import sys

from tqdm.auto import tqdm


def progress_bar(title: str, unit: str, total: int | None, enabled: bool) -> tqdm:
    """A bar that appears once the work has taken a few seconds, if a person is watching."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    watched = hasattr(shell, "kernel") or (sys.stderr is not None and sys.stderr.isatty())
    shown = enabled and watched
    return tqdm(desc=title, unit=f" {unit}", total=total, disable=not shown, delay=3, leave=False)
