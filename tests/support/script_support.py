"""Runs a script as a user would, for the tests of the examples and the docs."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
HANG_SECONDS = 600  # far beyond any script's time, so that only a hang reaches it


def run_script(script: Path, folder: Path, *arguments: str, status: int = 0) -> str:
    """Run it in `folder` without a display. Return its output, or its errors if it should fail."""
    done = subprocess.run(
        [sys.executable, script, *arguments],
        cwd=folder,
        env={**os.environ, "MPLBACKEND": "agg", "PYTHONUTF8": "1"},
        capture_output=True,
        encoding="utf-8",
        timeout=HANG_SECONDS,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done.stderr if status else done.stdout
