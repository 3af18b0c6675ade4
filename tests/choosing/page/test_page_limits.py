"""Limits on the page: which designs they leave, which is selected, and that they are kept."""

import csv

import numpy as np
import pytest
from choosing_support import front_of
from page_support import METALS, mixed_front, sphere
from pymoo.core.problem import Problem
from pymoo.core.variable import Choice

pytestmark = pytest.mark.slow


def picked(front, limits):
    """The row that `pick` takes."""
    return int((front.pick(limits=limits, budget=0).F == front.F).all(axis=1).argmax())


def test_limits_of_every_kind_and_the_downloads(desk, ramp, tmp_path):
    names = {"objectives": ["cost", "mass"]}
    desk.show(ramp, **names)
    assert desk.inner_text("#message").startswith("Converged to 11 points")
    desk.paste("Most cost", 0.65)
    desk.slider("Least cost").fill("15")
    desk.add_limit("x1")
    desk.paste("Least x1", 0.25)
    desk.push("#to-best")
    assert desk.inner_text("#shown") == "4 of 11 designs in range" and desk.selected == 6
    ramp.to_csv(tmp_path / "all.csv", **names)
    header, *rows = csv.reader((tmp_path / "all.csv").read_text().splitlines())
    for button, expected in (("#download", rows[3:7]), ("#download-one", rows[6:7])):
        own_header, *own = desk.downloaded(button)
        assert own_header == header
        np.testing.assert_array_equal(np.array(own, dtype=float), np.array(expected, dtype=float))

    desk.push(desk.get_by_role("button", name="Remove the limit on x1"))
    assert desk.in_range == 5
    desk.paste("Most mass", 0)
    assert desk.is_visible("#nothing") and desk.is_disabled("#download")
    desk.push("#reset")
    assert desk.in_range == 11 and desk.selected == 6


@pytest.mark.parametrize("n_obj", [2, 3, 5])
def test_a_limit_selects_what_pick_does_however_it_is_set(tab, n_obj):
    front = mixed_front(n_obj, 100)
    limits = [None, 0.3, *[None] * (n_obj - 2)]

    def slide():
        slider = tab.slider("Most f2")
        steps_to_a_unit = 1000 if int(slider.get_attribute("max")) > 200 else 100
        first = np.floor(front.F[:, 1].min() * steps_to_a_unit)
        for value in (0.1, 0.02, 0.3):
            slider.fill(str(round(value * steps_to_a_unit - first)))

    for set_limit in (lambda: tab.type("Most f2", "0.3"), lambda: tab.paste("Most f2", 0.3), slide):
        tab.show(front)
        assert tab.selected == picked(front, None) != picked(front, limits)
        set_limit()
        assert tab.box("Most f2").input_value() == "0.3"
        assert tab.selected == picked(front, limits) and tab.is_visible("#best")
    tab.push("#next" if tab.is_enabled("#next") else "#previous")
    assert not tab.is_visible("#best")
    for j in [0, *range(2, n_obj)]:  # with a limit on each, all of them count
        tab.paste(f"Most f{j + 1}", 2)
        limits[j] = 2
        tab.locator("#to-best").dispatch_event("click")
        assert tab.selected == picked(front, limits)


def test_a_selection_that_meets_the_final_limit_stays(tab):
    t = np.linspace(0, 1, 11)
    front = front_of(np.c_[t], np.c_[t, 20 * (1 - t)])
    tab.show(front, chosen=front.opt[3])
    tab.type("Most f2", "30")  # the design has 14, so the 3 alone excludes it
    assert tab.selected == 3 and tab.is_visible("#chosen")
    tab.push("#next")
    tab.type("Most f2", "13")
    assert tab.selected == 4 and not tab.is_visible("#chosen") and tab.is_disabled("#to-chosen")
    tab.type("Most f2", "9")
    assert tab.selected == 6
    tab.type("Most f1", "0.9")
    tab.push("#reset")
    assert tab.selected == 6
    tab.push("#to-chosen")
    assert tab.selected == 3
    tab.push("#to-best")
    assert tab.selected == 5


def test_a_limit_equal_to_a_number_on_the_page_includes_its_design(desk):
    F = sphere(2, 10) * [1e4 / 3, -1e-5] + [0, 1]
    desk.show(front_of(F, F))
    for j, name in enumerate(["f1", "f2"]):
        for text in desk.texts(f"#rows td:nth-child({3 + j})"):
            for side in ("Least", "Most"):
                desk.box(f"{side} {name}").fill(text)
            assert desk.in_range == 1 and desk.texts("#objectives b")[j] == text
        desk.push("#reset")
        for side, key, end in (("Most", "Home", np.argmin), ("Least", "End", np.argmax)):
            desk.slider(f"{side} {name}").press(key)
            assert desk.in_range == 1 and desk.selected == end(F[:, j])
            desk.push("#reset")


def test_numbers_are_read_as_people_type_them_or_else_refused(desk):
    t = np.array([-2, 0.125, 1.5, 5.5, 55, 1500, 1500.5, 2e6])
    desk.show(front_of(np.c_[t], np.c_[t, -t]))
    assert "500000" in desk.texts("#trade-off .xtick")  # as it can be typed
    read = {"5,5": 4, " 5.5 ": 4, "−1": 1, "0,125": 2, "1 500": 6, "1,500.5": 7, "1,5e1": 4}
    for text, count in {**read, "1,000,000": 7, ",2": 2, "": 8}.items():
        desk.box("Most f1").fill(text)
        assert (desk.in_range, desk.texts(".complaint")[0]) == (count, ""), text
    for text in ("1,500", "5 kg", "0x10", "1.2.3", "1.500,5", "1e999"):
        desk.box("Most f1").fill(text)
        assert desk.in_range == 8 and desk.box("Most f1").get_attribute("aria-invalid") == "true"
        assert desk.texts(".complaint")[0].startswith("Not applied") and text in desk.inner_text(
            "#limits"
        )
    desk.paste("Most f1", 1)
    desk.paste("Least f1", 2)
    assert desk.texts(".complaint")[0] == "The least is above the most."


def test_choices_and_flags_are_ticked_and_integers_step_by_one(tab):
    front = mixed_front(3)
    tab.show(front)
    for name in ("metal", "coated", "plies"):
        tab.add_limit(name)
    tab.keys("ArrowRight")  # the focus is on the new slider
    assert tab.box("Least plies").input_value() == "2"
    tab.box("Most plies").press("ArrowDown")
    assert tab.box("Most plies").input_value() == "5"
    for option in (METALS[0], "True"):
        tab.push(tab.get_by_role("checkbox", name=option))
    left = [x for x in front.X if 2 <= x["plies"] <= 5 and x["metal"] != METALS[0]]
    left = [x["size"] for x in left if not x["coated"]]
    assert [float(row[0]) for row in tab.downloaded()[1:]] == left and len(left) > 5


def test_a_choice_among_numbers_is_ticked_too(desk):
    problem, t = Problem(vars={"bolt": Choice(options=[8, 10, 12.5])}, n_obj=2), np.arange(3.0)
    desk.show(front_of([{"bolt": size} for size in (8, 10, 12.5)], np.c_[t, -t], problem))
    desk.add_limit("bolt")
    desk.push(desk.get_by_role("checkbox", name="10"))
    assert [row[0] for row in desk.downloaded()[1:]] == ["8", "12.5"]


def test_a_thumb_is_dragged(tab, ramp):
    tab.show(ramp)
    box = tab.centre(".slider")
    start = [box["x"] + box["width"] - 10, box["y"] + box["height"] / 2]
    tab.drag(start, [-0.45 * (box["width"] - 20), 0])
    assert 0.5 < float(tab.box("Most f1").input_value()) < 0.6 and tab.in_range == 6


def test_the_address_keeps_limits_selection_and_view(tab):
    def seen():
        fields = tab.locator("#limits [type=text], #axes select").all()
        boxes = [one.input_value() for one in fields]
        ticks = [one.is_checked() for one in tab.get_by_role("checkbox").all()]
        return [
            tab.inner_text("#panel"),
            tab.in_range,
            boxes,
            ticks,
            tab.texts("[aria-pressed=true]"),
        ]

    names = {"objectives": ["cost & tax = 5%", "mass #2", "f3"]}
    tab.show(mixed_front(3), **names)
    opening = seen()
    tab.paste("Most cost & tax = 5%", "0,8")
    tab.add_limit("g1")
    tab.add_limit("metal")
    tab.push(tab.get_by_role("checkbox", name=METALS[1]))
    tab.view("2-D")
    tab.choose("#axis-x", "f3")
    tab.push("#pin")
    tab.push("#next")
    tab.until(f"location.hash.includes('design={tab.selected + 1}&pinned')")
    before, url = seen(), tab.evaluate("location.href")
    tab.reload()
    tab.drawn()
    assert seen() == before != opening
    tab.open(tab.path.as_uri() + "#design=1e9&pinned=x&view=constructor&most.nothing=1")
    assert seen() == opening
    tab.evaluate("(url) => { location.href = url }", url)  # pasted into the same tab
    tab.wait_for_selector("#sides")
    assert seen() == before

    # A file that is written anew has other designs under the same numbers.
    mixed_front(3, 41).to_html(tab.path, **names)
    tab.open(url)
    assert seen()[2:] == before[2:] and tab.is_visible("#best") and not tab.is_visible("#unpin")
