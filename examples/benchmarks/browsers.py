"""Starts an installed browser, for the tests and the benchmark of the interactive page."""

from __future__ import annotations

import os
import shutil
from typing import Any

CHROMIUMS = ("chromium", "chromium-browser", "google-chrome")
OFFLINE = ("background-networking", "component-update", "quic", "sync")


def path_of(name: str) -> str | None:
    """The program that CHROMIUM or FIREFOX names. Chromium is also sought on the path."""
    found = map(shutil.which, CHROMIUMS if name == "chromium" else ())
    return os.environ.get(name.upper()) or next(filter(None, found), None)


def launch(playwright: Any, name: str, **options: Any) -> Any:
    if name == "firefox":
        options["channel"] = "moz-firefox"  # an ordinary Firefox, not Playwright's own
    else:
        options["args"] = [f"--disable-{feature}" for feature in OFFLINE]
    return getattr(playwright, name).launch(executable_path=path_of(name), **options)
