"""The tests here drive the interactive page in Chromium and, if FIREFOX names it, in Firefox."""

import os
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import pytest
from browsers import launch, path_of
from choosing_support import Formula
from page_support import NARROW, WIDE, Tab
from pymoo.optimize import minimize

from pymoo_apg import APG, Front


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    return tmp_path_factory.mktemp("downloads")


@pytest.fixture(scope="module", params=["chromium", "firefox"])
def browser(request, downloads):
    if not path_of(name := request.param):
        pytest.skip(f"needs the path of the browser in {name.upper()}")
    if name.upper() not in os.environ:  # with it set, nothing is skipped
        pytest.importorskip("plotly")
        pytest.importorskip("playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield launch(playwright, name, downloads_path=downloads)


def watched_tab(browser, width, folder, downloads):
    """Any error, dialog or request for another file fails the test."""
    touch = width == NARROW and browser.browser_type.name == "chromium"
    size, faults, loaded = {"width": width, "height": 844}, [], set()
    page = browser.new_page(viewport=size, has_touch=touch, is_mobile=touch)
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: loaded.add(urlsplit(request.url)))
    yield Tab(page, folder / "front.html", downloads, touch)
    page.close()
    outside = [url for url in loaded if url.scheme not in ("about", "blob", "data")]
    assert not faults and {Path(url.path).name for url in outside} <= {"front.html"}


@pytest.fixture
def desk(browser, tmp_path, downloads):
    yield from watched_tab(browser, WIDE, tmp_path, downloads)


@pytest.fixture
def phone(browser, tmp_path, downloads):
    yield from watched_tab(browser, NARROW, tmp_path, downloads)


@pytest.fixture(params=["desk", "phone"])
def tab(request, browser):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def ramp():
    """The front is f₂ = 3.5 − 2 f₁ for f₁ from 0 to 1, and the first constraint costs 3 of f₂."""
    problem = Formula(
        2,
        F=lambda X: np.c_[X[:, 0], 2 - 2 * X[:, 0] + 3 * X[:, 1]],
        G=lambda X: np.c_[0.5 - X[:, 1], X[:, 0] - 2],
    )
    return Front(minimize(problem, APG(11), seed=1))
