"""The interactive page, driven in headless Chromium. Set CHROMIUM if that is not on the path."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from choosing_support import Formula, Mixed
from pymoo.core.population import Population
from pymoo.core.result import Result
from pymoo.optimize import minimize

from pymoo_apg import APG, Front

NAMES = ("chromium", "chromium-browser", "google-chrome")
OFFLINE = ("background-networking", "component-update", "quic", "sync")
MARKUP = "</script><img src=x onerror=alert(1)><b>&amp;%{x}{{ data }}"


@pytest.fixture(scope="module")
def browser():
    if not (path := os.environ.get("CHROMIUM")):
        pytest.importorskip("plotly")
        pytest.importorskip("playwright")
        if not (path := next(filter(None, map(shutil.which, NAMES)), None)):
            pytest.skip("needs Chromium")
    from playwright.sync_api import sync_playwright

    flags = ["--enable-unsafe-swiftshader", *(f"--disable-{name}" for name in OFFLINE)]
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=flags)


@pytest.fixture
def page(browser):
    """A tab in which any error, dialog or request fails the test."""
    page, faults = browser.new_page(viewport={"width": 1280, "height": 1400}, offline=True), []
    page.on("console", lambda line: line.type == "error" and faults.append(line.text))
    page.on("pageerror", lambda error: faults.append(error))
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    own = ("data:", "blob:")
    page.on("request", lambda one: one.url.startswith(own) or faults.append(Path(one.url).name))
    yield page
    page.close()
    assert faults == ["front.html"]


@pytest.fixture
def show(page, tmp_path):
    def show(front, **options):
        front.to_html(tmp_path / "front.html", **options)
        page.goto((tmp_path / "front.html").as_uri())
        drawn(page)

    return show


@pytest.fixture(scope="module")
def ramp():
    """The front is f₂ = 3.5 − 2 f₁ for f₁ from 0 to 1, and the constraint costs 3 of f₂."""
    problem = Formula(
        2, F=lambda X: np.c_[X[:, 0], 2 - 2 * X[:, 0] + 3 * X[:, 1]], G=lambda X: 0.5 - X[:, 1]
    )
    return Front(minimize(problem, APG(11), seed=1))


def drawn(page):
    page.wait_for_selector("body[aria-busy=false]", state="attached")


def front_of(X, F):
    res = Result()
    res.opt = Population.new(X=X, F=F)
    return Front(res)


def click(page, target, x=0.5):
    """plotly takes clicks on a layer above the marks."""
    box = target.bounding_box()
    page.mouse.click(box["x"] + x * box["width"], box["y"] + box["height"] / 2, delay=20)
    drawn(page)


def type_limit(page, label, value):
    page.get_by_role("spinbutton", name=label, exact=True).fill(str(value))
    drawn(page)


def downloaded(page, button="#download"):
    with page.expect_download() as download:
        page.click(button)
    with open(download.value.path(), newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def test_select_filter_and_download(page, show, ramp, tmp_path):
    names = {"objectives": ["cost", "mass"], "constraints": ["gap"]}
    show(ramp, **names)
    assert page.inner_text("#message").startswith("Converged to 11 points")
    click(page, page.locator("#front .point").nth(2))
    assert page.inner_text("#design-name") == "Design 3"
    assert page.locator("#values b").all_inner_texts() == ["0.2", "0.5"]
    assert page.locator("#rates p").all_inner_texts() == [
        "1 more of cost buys 2 less mass.",
        "1 more of mass buys 0.5 less cost.",
    ]
    assert page.inner_text("#constraints") == (
        "gap: relaxing it by 1 buys 1.5 less cost, or 3 less mass."
    )
    click(page, page.locator("#variables .point").nth(8))
    page.keyboard.press("ArrowRight")
    assert page.inner_text("#design-name") == "Design 10"

    type_limit(page, "Most cost", 0.65)
    page.get_by_role("slider", name="Least cost").fill("150")
    page.select_option("#add-filter", label="x1")
    type_limit(page, "Least x1", 0.25)
    assert page.inner_text("#shown") == "4 of 11 designs in range"
    assert page.inner_text("#design-name") == "Design 7"  # the nearest that is left
    ramp.to_csv(tmp_path / "all.csv", **names)
    header, *rows = csv.reader((tmp_path / "all.csv").read_text().splitlines())
    for button, expected in (("#download", rows[3:7]), ("#download-one", rows[6:7])):
        own_header, *own = downloaded(page, button)
        assert own_header == header
        np.testing.assert_array_equal(np.array(own, dtype=float), np.array(expected, dtype=float))

    type_limit(page, "Most mass", 0)
    assert page.is_visible("#nothing") and page.is_disabled("#download")
    page.click("#reset")
    assert page.inner_text("#shown") == "11 of 11 designs in range" and page.is_visible("#design")


def test_the_page_opens_on_the_chosen_design(page, show, ramp):
    show(ramp, chosen=ramp.pick(limits=[0.25, None]))
    assert page.locator("#objectives b").all_inner_texts() == ["0.25", "3"]
    assert page.is_visible("#chosen")
    page.click("#previous")
    assert page.inner_text("#design-name") == "Design 3" and not page.is_visible("#chosen")


def test_names_stay_text(page, show):
    res = minimize(Mixed(("=1+1", MARKUP)), APG(5), ("n_eval", 300), seed=1)
    res.message, res.opt[0].X["metal"] = MARKUP, MARKUP
    front = Front(res)
    front._findings = {"flat_constraint": MARKUP}
    show(front, title=MARKUP, objectives=[MARKUP, "-cost"], variables=["<i>a</i>", "@b", "c,d"])
    assert page.title() == page.inner_text("h1") == page.inner_text("#message") == MARKUP
    assert page.inner_text("#findings") == f"flat constraint: {MARKUP}"
    assert page.text_content("#front .xtitle") == MARKUP
    assert page.locator("#variables .annotation-text").first.text_content() == "<i>a</i>"
    click(page, page.locator("#front .point").first)
    assert page.locator("#values b").last.inner_text() == MARKUP
    assert page.locator("img, i").count() == 0
    header, *rows = downloaded(page)
    assert header[:5] == ["<i>a</i>", "'@b", "c,d", MARKUP, "'-cost"]
    assert [row[2] for row in rows[:2]] == [MARKUP, "'=1+1"]


@pytest.mark.parametrize("n_obj", [1, 3, 5])
def test_other_numbers_of_objectives(page, show, n_obj):
    F = np.random.default_rng(1).dirichlet(np.ones(n_obj), 8 if n_obj > 1 else 1)
    show(front_of(F, F))
    assert "no gradient was taken" in page.inner_text("#rates")
    if n_obj == 3:
        assert page.evaluate("document.getElementById('front').data[1].type") == "scatter3d"
        page.keyboard.press("ArrowLeft")
        page.get_by_role("button", name="Parallel").click()
    last = F[:, -1].argmax()
    crowd = page.locator("#front .trace").first
    click(page, crowd.locator(".point").nth(last * n_obj + n_obj - 1))
    assert page.inner_text("#design-name") == f"Design {last + 1}"
    page.get_by_role("button", name="2-D").click()
    page.select_option("#axis-y", index=n_obj - 1)
    drawn(page)
    assert page.text_content("#front .ytitle") == f"f{n_obj}"


def test_a_thousand_points_and_variables_make_few_elements(page, show):
    t = np.linspace(0, 1, 1000)
    show(front_of(np.sin(np.outer(t, np.arange(1000) / 100)), np.c_[t, 1 - t]))
    type_limit(page, "Most f1", 0.5)
    assert page.inner_text("#shown") == "500 of 1,000 designs in range"
    click(page, page.locator("#variables .nsewdrag"), x=0.2)
    assert float(page.locator("#objectives b").first.inner_text()) == pytest.approx(0.1, abs=0.003)
    assert page.is_visible("#mark") and page.locator("*").count() < 10_000


def test_the_frame_of_a_notebook(page, ramp, tmp_path):
    (tmp_path / "front.html").write_text(f"<!DOCTYPE html>{ramp._repr_html_()}", encoding="utf-8")
    page.goto((tmp_path / "front.html").as_uri())
    frame = page.frame_locator("iframe")
    frame.locator("#next").click()
    assert frame.locator("#design-name").inner_text() == "Design 7"
