"""What the page's plots show, and that it can be read at any width."""

import io
from itertools import combinations

import numpy as np
import pytest
from choosing_support import front_of
from matplotlib.image import imread
from page_support import LONG, mixed_front, sphere
from pymoo.core.problem import Problem

pytestmark = pytest.mark.slow

SHORT = ["unit cost (EUR)", "total mass (kg)", "peak stress (MPa)", "lead time (h)", "carbon (kg)"]
# Each text in a plot, with its edges as shares of the plot's width and height.
TEXTS = """(plot) => [...plot.querySelectorAll("text:not(:empty)")].map((one) => {
    const own = one.getBoundingClientRect(), all = plot.getBoundingClientRect();
    const across = [own.left, own.right].map((x) => (x - all.left) / all.width);
    const down = [own.top + 2, own.bottom - 2].map((y) => (y - all.top) / all.height);
    return [one.textContent, across, down];
})"""


def overlap(one, other):
    return all(a[0] < b[1] and b[0] < a[1] for a, b in zip(one[1:], other[1:], strict=True))


def stands_for(text, name):
    """It is the name, or else has its start, its unit and any number in it."""
    text, words = text.replace(" ", ""), name.split()
    kept = text.startswith(name[:4]) and text.endswith(words[-1]) and "…" in text
    return text == "".join(words) or (kept and all(w in text for w in words if w.isdigit()))


def check_readable(tab, plot, names):
    """Every name is there, and no text is cut off or covers another."""
    texts = tab.eval_on_selector(plot, TEXTS)
    for name in names:
        assert any(stands_for(text, name) for text, *_ in texts), (name, texts)
    assert not [one for one in texts if not 0 <= np.min(one[1:]) < np.max(one[1:]) <= 1]
    assert not [pair for pair in combinations(texts, 2) if overlap(*pair)]
    assert tab.evaluate("document.documentElement.scrollWidth") <= tab.viewport_size["width"]


@pytest.mark.parametrize("names", [SHORT, LONG], ids=["short", "long"])
@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_every_axis_name_is_visible(tab, n_obj, names):
    names = names[:n_obj]
    variables = [
        f"thickness of stiffener {k} on the lower flange, as welded (mm)" for k in range(4)
    ]
    tab.show(mixed_front(n_obj), objectives=names, variables=variables, constraints=[LONG[3] + "!"])
    check_readable(tab, "#variables", [*variables, names[0]])
    if n_obj == 3:
        for _ in range(6):  # half a turn, ending at the steepest view
            check_readable(tab, "#trade-off", names)
            box, markers = tab.centre("#trade-off"), tab.markers()
            assert (box["x"] < markers[:, 0]).all() and np.ptp(markers[:, 0]) < box["width"]
            tab.focus("#trade-off")
            tab.keys(*["Shift+ArrowRight"] * 3, "Shift+ArrowDown")
    if n_obj > 2:
        tab.view("Parallel")
        check_readable(tab, "#trade-off", names)
        tab.view("2-D")
        tab.choose("#axis-y", names[-1])
    tab.add_limit(variables[0])
    check_readable(tab, "#trade-off", [names[0], names[-1]])
    heights = [name.bounding_box()["height"] for name in tab.locator(".limit b").all()]
    assert max(heights) < 70  # three lines, and no narrow column


def test_many_objectives_and_a_change_of_width(desk):
    F, names = sphere(10), [f"{LONG[1][:-6]}{k} (mm)" for k in range(10)]
    desk.show(front_of(F, F), objectives=names)
    for width in (1280, 900, 320):
        desk.set_viewport_size({"width": width, "height": 800})
        desk.until("variables.layout.width === variables.clientWidth")
        desk.drawn()
        check_readable(desk, "#trade-off", names)


def test_the_heat_map_sets_outliers_apart_and_gives_values(tab):
    t, error = np.linspace(0, 1, 20), np.random.default_rng(1).normal(0, 1e-6, 20)
    X = np.c_[0.5 + error, np.tile(np.c_[t], 13)]
    X[7, 0] = 0.9
    names = [f"thickness of stiffener {k} on the lower flange (mm)" for k in range(14)]
    box = Problem(n_var=14, xl=0, xu=1)
    tab.show(front_of(X, np.c_[t, 1 - t], box), variables=names, objectives=LONG[:2])
    check_readable(tab, "#variables", [*names, LONG[0]])
    shades = np.array(tab.evaluate("variables.data[0].z.map((row) => [...row])"), dtype=float)
    assert np.flatnonzero(np.isfinite(shades[0])).tolist() == [7]
    np.testing.assert_allclose(shades[1], t, atol=0.01)

    area = tab.centre("#variables .nsewdrag")
    spot = area["x"] + 7.5 / 20 * area["width"], area["y"] + 0.5 / 14 * area["height"]
    if not tab.touch:
        tab.mouse.move(*spot)
        assert f"{names[0]}: 0.9" in tab.inner_text("#tip")
    tab.point_at(*spot)
    assert tab.selected == 7 and tab.texts("#tip p")[0] == f"{names[0]}: 0.9"
    tab.paste(f"Most {LONG[0]}", -1)
    assert tab.is_visible("#nothing") and tab.evaluate("variables.data.length") == 0


@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_five_thousand_designs_are_all_drawn_and_a_step_draws_none_again(desk, n_obj):
    F = sphere(n_obj, 5000)
    desk.show(front_of(np.tile(F, 4), F))
    desk.paste("Most f1", 0.5)
    points = "(plot) => plot.data.slice(-3).flatMap(({ x }) => x).filter((x) => x !== null).length"
    assert desk.eval_on_selector("#trade-off", points) >= 5000 * (n_obj if n_obj > 3 else 1)
    assert desk.in_range == (F[:, 0] <= 0.5).sum() and desk.locator("*").count() < 8000
    desk.evaluate("for (const plot of document.querySelectorAll('.plot')) plot.old = plot.calcdata")
    before = desk.selected
    desk.push("#previous")
    assert desk.selected != before
    assert desk.eval_on_selector_all(".plot", "(all) => all.every((p) => p.old === p.calcdata)")


def test_a_thousand_points_and_variables_make_few_elements(desk):
    t = np.linspace(0, 1, 1000)
    desk.show(front_of(np.sin(np.outer(t, np.arange(1000) / 100)), np.c_[t, 1 - t]))
    desk.paste("Most f1", 0.5)
    assert desk.inner_text("#shown") == "500 of 1,000 designs in range"
    area = desk.centre("#variables .nsewdrag")
    desk.point_at(area["x"] + 0.2 * area["width"], area["y"] + 50)
    assert float(desk.texts("#objectives b")[0]) == pytest.approx(0.1, abs=0.003)
    desk.add_limit("x900")
    assert desk.texts("#headings th")[-1] == "x900" and "969" in desk.inner_text("#left-out")
    assert desk.locator("*").count() < 10_000


@pytest.mark.parametrize("n_obj", [1, 2, 3, 5])
def test_a_single_design(desk, n_obj):
    desk.show(front_of(np.zeros((1, 2)), np.arange(n_obj, dtype=float)[None]))
    desk.point_at(*desk.markers()[0])
    assert desk.texts("#objectives b") == list(map(str, range(n_obj))) and desk.is_disabled("#next")


def test_a_plot_is_saved_with_its_selection(desk):
    desk.show(mixed_front(3))
    pixels = imread(io.BytesIO(desk.saved("[data-save=trade-off]")))[..., :3]
    orange = np.array([0xD5, 0x5E, 0]) / 255
    assert (np.abs(pixels - orange).max(axis=2) < 0.02).sum() > 100


def test_the_frame_of_a_notebook_whose_cell_is_folded_at_first(desk, ramp):
    folded = f"<!DOCTYPE html><div hidden>{ramp._repr_html_()}</div>"
    desk.path.write_text(folded, encoding="utf-8")
    desk.goto(desk.path.as_uri())
    desk.eval_on_selector("div", "(cell) => { cell.hidden = false }")
    frame = desk.frame_locator("iframe")
    frame.locator("#trade-off .point").nth(10).wait_for()
    frame.locator("#next").click()
    assert frame.locator("#design-name").inner_text() == "Design 7"
