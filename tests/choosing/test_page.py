"""The interactive page, driven in headless Chromium. Set CHROMIUM if that is not on the path."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from choosing_support import Formula, Mixed, front_of
from pymoo.core.problem import Problem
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_the_page_opens_on_the_chosen_design(page, show, ramp):
    show(ramp, chosen=ramp.pick(limits=[0.25, None]))
    assert page.locator("#objectives b").all_inner_texts() == ["0.25", "3"]
    assert page.is_visible("#chosen")
    page.click("#previous")
    assert page.inner_text("#design-name") == "Design 3" and not page.is_visible("#chosen")


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.slow
def test_a_thousand_points_and_variables_make_few_elements(page, show):
    t = np.linspace(0, 1, 1000)
    show(front_of(np.sin(np.outer(t, np.arange(1000) / 100)), np.c_[t, 1 - t]))
    type_limit(page, "Most f1", 0.5)
    assert page.inner_text("#shown") == "500 of 1,000 designs in range"
    click(page, page.locator("#variables .nsewdrag"), x=0.2)
    assert float(page.locator("#objectives b").first.inner_text()) == pytest.approx(0.1, abs=0.003)
    assert page.is_visible("#mark") and page.locator("*").count() < 10_000


@pytest.mark.slow
def test_the_frame_of_a_notebook(page, ramp, tmp_path):
    (tmp_path / "front.html").write_text(f"<!DOCTYPE html>{ramp._repr_html_()}", encoding="utf-8")
    page.goto((tmp_path / "front.html").as_uri())
    frame = page.frame_locator("iframe")
    frame.locator("#next").click()
    assert frame.locator("#design-name").inner_text() == "Design 7"


ALLOYS = [
    f"aluminium alloy {n}-T6, extruded" for n in (2014, 2024, 5052, 5083, 6061, 6063, 6082, 7075)
]
STEP = np.linspace(0, 1, 8)
CLOSE = {
    "tiny": 1e-13 + 8e-13 * STEP,
    "offset": 1.7e9 + 1000.5 * STEP,
    "decades": np.array([0, 1e-10, 1e-7, 1e-4, 0.1, 0.5, 0.7, 1]),
    "twins": np.array([0.5, 1.5, 2.5, 3.5, 4.5, 5.5, 1.7e9 + 0.5, 1.7e9 + 1000.5]),
}


def ticks(page, place):
    return page.locator(f"{place} text").all_text_contents()


def shown_values(page, place, count):
    """The texts in the panel, with a row for each design in order of the first objective."""
    for _ in range(count):
        page.keyboard.press("ArrowLeft")
    rows = []
    for _ in range(count):
        rows.append(page.locator(f"{place} b").all_inner_texts())
        page.keyboard.press("ArrowRight")
    return np.array(rows)


@pytest.mark.slow
def test_values_that_differ_read_differently_and_rightly(page, show):
    X = np.column_stack(list(CLOSE.values()))
    show(front_of(X, np.c_[CLOSE["offset"], CLOSE["tiny"][::-1]]))
    values, objectives = shown_values(page, "#values", 8), shown_values(page, "#objectives", 8)
    assert all(len(set(column)) == 8 for column in (*values.T, *objectives.T))
    np.testing.assert_allclose(values.astype(float), X, rtol=1e-4, atol=0)
    assert values[1, 2] == "1e-10" and objectives[-1].tolist() == ["1700001001", "1e-13"]

    drawn(page)
    for panel in ("xy", "x2y2"):  # the points use the height, and the ticks say what it means
        marks = page.locator(f"#variables .subplot.{panel} .trace").first.locator(".point").all()
        assert np.ptp([mark.bounding_box()["y"] for mark in marks]) > 60
    assert ticks(page, "#variables .y2tick") == ["0", "500", "1000"]
    assert "− 1700000000" in page.locator("#variables .annotation-text").nth(1).text_content()
    assert {"x1", "x2"} < set(page.locator("#add-filter option").all_inner_texts())


@pytest.mark.slow
def test_a_steady_variable_still_reads_differently(page, show):
    late = 1.7e9 + 0.5 + 100 * np.array([3, 7, 0, 5, 1, 6, 2, 4])
    box = Problem(n_var=2, xl=0, xu=np.array([1, 2e9]))
    show(front_of(np.c_[STEP, late], np.c_[STEP, 1 - STEP], box))
    assert "x2" not in page.locator("#add-filter option").all_inner_texts()
    assert len(set(shown_values(page, "#values", 8)[:, 1])) == 8


@pytest.mark.slow
def test_the_other_views_keep_close_values_apart_and_names_as_they_are(page, show):
    F = np.c_[CLOSE["offset"], CLOSE["tiny"][::-1], CLOSE["decades"]]
    show(front_of(np.tile(F, 5), F), objectives=["R&D", "<b>gap", "a < b"])
    scene, crowd = page.evaluate("(({ layout, data }) => [layout.scene, data[1]])(front)")
    titles = [scene[f"{name}axis"]["title"]["text"] for name in "xyz"]
    assert titles == ["R&D − 1700000000", "< b>gap", "a < b"]
    assert scene["yaxis"]["ticktext"] == ["2e-13", "4e-13", "6e-13", "8e-13"]
    np.testing.assert_allclose(np.float32([crowd["x"], crowd["y"]]), [STEP, 1 - STEP], atol=1e-6)

    page.get_by_role("button", name="Parallel").click()
    ends = page.locator("#front .annotation-text").all_text_contents()
    assert ends == ["1700000000", "1700001000", "1e-13", "9e-13", "0", "1"]
    colours = page.evaluate("variables.data[0].z.slice(0, 2).map((row) => [...row])")
    np.testing.assert_allclose(colours, [STEP, 1 - STEP], atol=1e-6)
    assert len(set(ticks(page, "#variables .xtick"))) == 8


@pytest.mark.slow
def test_long_names_and_options_stay_apart(page, show):
    names = [f"thickness of the flange of the {part} in mm" for part in ("girder", "beam")]
    X = [
        {"alloy": alloy, "serial": 2**60 + k, names[0]: step, names[1]: 1 - step}
        for k, (alloy, step) in enumerate(zip(ALLOYS, STEP, strict=True))
    ]
    show(front_of(X, np.c_[STEP, 1 - STEP]))
    labels = ticks(page, "#variables .ytick")
    assert all(alloy[16:20] in label for alloy, label in zip(ALLOYS, labels, strict=True))
    assert len(set(ticks(page, "#variables .y2tick"))) == 8
    titles = page.locator("#variables .annotation-text").all_text_contents()
    assert "girder" in titles[2] and "beam" in titles[3]
    assert shown_values(page, "#values", 8)[:, 0].tolist() == ALLOYS
    assert [row[1] for row in downloaded(page)[1:]] == [str(x["serial"]) for x in X]
