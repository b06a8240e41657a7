"""Run a script, and fail if it leaves gloo's threads running: they can abort Python at its exit."""

import runpy
import sys
from pathlib import Path

if __name__ == "__main__":
    del sys.argv[0]
    variables = runpy.run_path(sys.argv[0], run_name="__main__")  # alive, as they are at the exit
    threads = [name.read_text().strip() for name in Path("/proc/self/task").glob("*/comm")]
    assert not [name for name in threads if "gloo" in name], threads
