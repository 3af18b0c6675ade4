"""Selecting and comparing designs on the page, by mouse, touch and keyboard."""

import numpy as np
import pytest
from choosing_support import front_of
from page_support import LONG, METALS, mixed_front, sphere

pytestmark = pytest.mark.slow

AT_REST = "scrollY === await new Promise((done) => setTimeout(() => done(scrollY), 150))"


def focus(tab):
    return tab.evaluate("document.activeElement.id || document.activeElement.ariaLabel")


def highlight(tab, name):
    """The height of a highlighted design in the 2-D plot, in the units of its axis."""
    shapes = tab.eval_on_selector("#trade-off", "(plot) => plot.layout.shapes")
    return next(shape["yanchor"] for shape in shapes if shape["name"] == name)


def test_the_panel_gives_rates_prices_and_every_constraint(tab, ramp):
    names = {"objectives": ["cost", "mass"], "constraints": ["gap", "far"]}
    tab.show(ramp, chosen=ramp.pick(limits=[0.25, None]), **names)
    assert tab.texts("#objectives b") == ["0.25", "3"] and tab.is_visible("#chosen")
    tab.point_at(*tab.markers()[2])
    assert tab.texts("#values b") == ["0.2", "0.5"] and not tab.is_visible("#chosen")
    assert tab.texts("#rates p")[:2] == [
        "1 more of cost buys 2 less mass.",
        "1 more of mass buys 0.5 less cost.",
    ]
    gap, far = tab.texts("#constraints .value")
    assert gap.endswith("bindsRelaxing it by 1 buys 1.5 less cost, or 3 less mass.")
    assert far == "far-1.8" and not tab.is_visible("#unpriced")
    tab.point_at(*tab.markers("#variables")[8])
    tab.keys("ArrowRight")
    assert tab.selected == 9


def test_without_prices_a_constraint_has_its_value_and_binds_only_at_its_limit(desk):
    t, G = np.arange(3.0), np.array([[-1e5, -0.5, -1], [-7.6, -0.006, 0], [-9, -0.4, -1]])
    names = ["buckling", "shear", "fit"]
    desk.show(front_of(np.c_[t], np.c_[t, -t], G=G), constraints=names)
    assert desk.texts("#constraints .value") == ["fit0binds", "buckling-7.6", "shear-0.006"]
    assert desk.is_visible("#unpriced") and "no gradient was taken" in desk.inner_text("#rates")


def test_two_designs_side_by_side(tab):
    X = [{"plies": 2 + 3 * k, "metal": METALS[k], "coated": True} for k in range(3)]
    F, G = np.array([[10, 8], [12.5, 6], [20, 5.0]]), np.c_[[-1, 0, -2.0]]
    tab.show(front_of(X, F, G=G), objectives=LONG[:2])
    tab.push("#pin")
    assert tab.selected == 1 and tab.is_visible("#pin-hint")
    tab.push("#previous")
    assert tab.texts("#sides > *") == ["Design 2pinned", "Design 1", "Difference"]
    assert np.reshape(tab.texts("div:not(#sides).pair > *"), (-1, 4)).tolist() == [
        [LONG[0], "12.5", "10", "-2.520% better"],
        [LONG[1], "6", "8", "+233.3% worse"],
        ["plies", "5", "2", "-3"],
        ["metal", METALS[1], METALS[0], "differs"],
        ["coated", "True", "True", "same"],
        ["g1", "0binds", "-1", "-1"],
    ]
    assert (highlight(tab, "pinned"), highlight(tab, "selected")) == (6, 8)
    tab.paste(f"Most {LONG[0]}", 11)
    assert "out of range" in tab.inner_text("#sides")
    tab.push("#unpin")
    assert tab.texts("#objectives b") == ["10", "8"] and focus(tab) == "pin"


def test_the_table_sorts_and_is_linked_to_the_plots(tab):
    def listed():
        return [int(text.split()[0]) - 1 for text in tab.texts("#rows th")]

    F = (front := mixed_front(2)).F
    tab.show(front)
    assert listed()[0] == tab.selected
    tab.paste("Most f1", 0.9)
    order = [row for row in F[:, 1].argsort() if F[row, 0] <= 0.9]
    for expected in (order[:10], order[::-1][:10], order[:10]):
        tab.push(tab.locator("#headings button", has_text="f2"))
        assert listed() == expected
    tab.push("#page-on")
    assert listed() == order[10:20] and tab.inner_text("#page") == f"11 to 20 of {len(order)}"
    if not tab.touch:
        tab.locator("#rows th").first.hover()
        tab.drawn()
        assert highlight(tab, "hovered") == F[order[10], 1]
    tab.push(tab.locator("#rows button").last)
    assert tab.selected == order[19] and highlight(tab, "selected") == F[order[19], 1]
    tab.keys("ArrowDown")
    assert tab.selected == listed()[0] == order[20] and focus(tab) == f"Design {order[20] + 1}"
    tab.point_at(*min(tab.markers().tolist()))
    assert tab.texts("#rows [aria-current=true] th") == [str(F[:, 0].argmin() + 1)]


@pytest.mark.parametrize(("n_obj", "view"), [(3, "3-D"), (3, "Parallel"), (5, "Parallel")])
def test_a_click_takes_the_marker_or_the_line_under_it(tab, n_obj, view):
    """Only places within a pixel or two of another design are left out."""
    tab.show(mixed_front(n_obj, 20))
    tab.view(view)
    markers = tab.markers().reshape(20, -1, 2)
    shares = np.linspace(0, 1, 201)[:, None, None, None]
    lines = shares * markers[:, :-1] + (1 - shares) * markers[:, 1:]
    tried = {"marker": 0, "line": 0}
    for row in range(0, 20, 2):
        places = {"marker": (markers[row, row % markers.shape[1]], markers[None])}
        if view == "Parallel":
            places["line"] = lines[60, row, row % (n_obj - 1)], lines
        for kind, (spot, everyone) in places.items():
            if np.linalg.norm(np.delete(everyone, row, axis=1) - spot, axis=-1).min() > 2:
                tab.point_at(*spot)
                assert tab.selected == row, kind
                tab.keys("ArrowLeft", "ArrowLeft")
                tried[kind] += 1
    assert tried["marker"] >= 3 and (tried["line"] >= 3 or view == "3-D")


def test_clicks_go_through_the_designs_that_share_a_marker(desk):
    F = sphere(5, 6)
    F[:, 0] = [0, 0, 0, 0.01, 0.5, 1]  # the fourth is three pixels from the others
    desk.show(front_of(F, F))
    spot, taken = desk.markers()[0], set()
    for _ in range(3):
        desk.point_at(*spot)
        taken.add(desk.selected)
    assert taken == {0, 1, 2} and "3 designs lie here" in desk.inner_text("#tip")


def test_turning_the_cube_selects_nothing_and_a_step_keeps_the_view(tab):
    def shape():
        markers = tab.markers()
        return markers - markers[0]

    tab.show(mixed_front(3))
    selected, first = tab.selected, shape()
    tab.drag(tab.markers()[(selected + 1) % 40], [60, 0])
    assert tab.selected == selected and np.abs(shape() - first).max() > 20
    if not tab.touch:
        tab.push("#reset-view")
        tab.mouse.move(*tab.markers().mean(axis=0))
        tab.mouse.wheel(0, -100)
        tab.wait_for_selector("#reset-view")
        zoomed = shape()
        assert np.ptp(zoomed) > 1.05 * np.ptp(first)
        tab.drag(tab.markers()[selected], [6, 0])
        assert np.ptp(shape()) == pytest.approx(np.ptp(zoomed), rel=0.03)
    turned = shape()
    tab.keys("ArrowRight")
    tab.paste("Most f1", 2)
    np.testing.assert_allclose(shape(), turned, atol=0.1)
    assert tab.selected != selected
    tab.push("#reset-view")
    np.testing.assert_allclose(shape(), first, atol=0.1)
    tab.keys("Shift+ArrowLeft")
    assert np.abs(shape() - first).max() > 5


def test_a_zoom_by_mouse_outlasts_a_step_and_has_a_way_back(desk, ramp, browser):
    desk.show(ramp)
    first = desk.markers()
    desk.drag(first[3] - 10, first[7] - first[3] + 20)
    desk.wait_for_selector("#reset-view")
    desk.keys("ArrowRight")
    zoomed = desk.markers()
    assert desk.selected == 6 and np.ptp(zoomed[3:8, 0]) > 2 * np.ptp(first[3:8, 0])
    desk.point_at(*zoomed[4])
    assert desk.selected == 4
    desk.push("#reset-view")
    np.testing.assert_allclose(desk.markers(), first, atol=0.1)
    if browser.browser_type.name == "firefox":
        return  # Playwright sends it a double click as two single ones
    desk.drag(first[3] - 10, [200, 100])
    desk.wait_for_selector("#reset-view")
    desk.mouse.dblclick(*first[1].round())
    desk.drawn()
    np.testing.assert_allclose(desk.markers(), first, atol=0.1)


@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_a_swipe_scrolls_and_a_tapped_design_is_on_the_screen(phone, n_obj):
    if not phone.touch:
        pytest.skip("Playwright has no swipe for Firefox")
    phone.show(mixed_front(n_obj), objectives=LONG[:n_obj])
    phone.point_at(*phone.markers()[7 * (n_obj if n_obj > 3 else 1)])
    selected, brief = phone.selected, phone.locator("#brief").bounding_box()
    assert phone.texts("#brief b") == [f"Design {selected + 1}", *phone.texts("#objectives b")]
    assert 700 < brief["y"] < brief["y"] + brief["height"] <= 844.5
    for plot in ("#trade-off", "#variables"):
        start, before = phone.markers(plot)[0], phone.evaluate("scrollY")
        phone.drag(start, [0, 90 if plot == "#variables" else -90])
        phone.until(f"Math.abs(scrollY - {before}) > 50")
        phone.until(AT_REST)
        assert phone.selected == selected and not phone.is_visible("#reset-view")
    phone.push("#details")
    assert 0 <= phone.locator("#design-name").bounding_box()["y"] < 100


def test_the_keyboard_reaches_everything(tab):
    tab.show(mixed_front(2, 5))
    tab.focus("#to-limit")
    tab.keys("ArrowDown", "ArrowDown", "Tab", "Enter")
    assert tab.texts(".limit b") == ["f1", "f2", "metal"]
    tab.keys("Space")
    assert tab.in_range == 3

    tab.focus("#to-best")
    stops = []
    for _ in range(7):
        tab.keys("Tab")
        stops.append(focus(tab))
    assert stops == ["panel", "previous", "next", "pin", "values", "constraints", "download-one"]
    tab.focus("#next")
    tab.keys(*["Enter"] * 4)
    assert tab.is_disabled("#next") and focus(tab) == "next"


def test_the_arrows_follow_the_axes(desk):
    def follows(key, values):
        for _ in range(2):
            before = desk.selected
            desk.keys(key)
            assert desk.selected == np.where(values > values[before], values, np.inf).argmin()

    F = (front := mixed_front(3)).F
    desk.show(front)
    follows("ArrowRight", desk.markers()[:, 0])
    desk.view("2-D")
    desk.choose("#axis-x", "f3")
    desk.focus("#trade-off")
    follows("ArrowRight", F[:, 2])
    follows("ArrowDown", -F[:, 1])
    desk.view("Parallel")
    desk.choose("#axis-x", "f2")
    desk.focus("#trade-off")
    follows("ArrowLeft", -F[:, 1])
    desk.focus("#variables")
    follows("ArrowRight", F[:, 0])
