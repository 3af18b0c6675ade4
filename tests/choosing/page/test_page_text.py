"""Names and numbers on the page: text stays text, and what differs reads differently."""

import numpy as np
import pytest
from choosing_support import Mixed, front_of
from page_support import sphere
from pymoo.core.problem import Problem
from pymoo.optimize import minimize

from pymoo_apg import APG, Front

pytestmark = pytest.mark.slow

MARKUP = "</script><img src=x onerror=alert(1)><b>&amp;%{x}{{ data }}"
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


def shown_values(tab, place, count):
    """The texts in the panel, with a row for each design in order of the first objective."""
    tab.keys(*["ArrowLeft"] * count)
    rows = []
    for _ in range(count):
        rows.append(tab.texts(f"{place} b"))
        tab.keyboard.press("ArrowRight")
    return np.array(rows)


def test_names_stay_text(desk):
    res = minimize(Mixed(("=1+1", MARKUP)), APG(5), ("n_eval", 300), seed=1)
    res.message, res.opt[0].X["metal"] = MARKUP, MARKUP
    front = Front(res)
    front._findings = {"flat_constraint": MARKUP}
    desk.show(
        front, title=MARKUP, objectives=[MARKUP, "-cost"], variables=["<i>a</i>", "@b", "c,d"]
    )
    assert desk.title() == desk.inner_text("h1") == desk.inner_text("#message") == MARKUP
    assert desk.inner_text("#findings") == f"flat constraint: {MARKUP}"
    assert desk.texts("#trade-off .annotation-text") == ["-cost", MARKUP]
    assert "<i>a</i>" in desk.texts("#variables .annotation-text")
    desk.add_limit("c,d")
    desk.point_at(*desk.markers()[0])
    assert desk.texts("#values b")[-1] == MARKUP
    for place in ("#tip", "#headings", "#rows", ".choices"):
        assert MARKUP in desk.text_content(place)
    header, *rows = desk.downloaded()
    assert header[:5] == ["<i>a</i>", "'@b", "c,d", MARKUP, "'-cost"]
    assert [row[2] for row in rows[:2]] == [MARKUP, "'=1+1"]

    desk.push("#pin")
    desk.push("#next")
    desk.paste("Most -cost", MARKUP)
    desk.until("location.hash.includes('script')")
    desk.reload()
    desk.drawn()
    assert MARKUP in desk.inner_text("#values") and MARKUP in desk.texts(".complaint")[1]
    assert desk.locator("img, i").count() == 0


def test_values_that_differ_read_differently_and_rightly(desk):
    X = np.column_stack(list(CLOSE.values()))
    desk.show(front_of(X, np.c_[CLOSE["offset"], CLOSE["tiny"][::-1]]))
    values, objectives = shown_values(desk, "#values", 8), shown_values(desk, "#objectives", 8)
    assert all(len(set(column)) == 8 for column in (*values.T, *objectives.T))
    np.testing.assert_allclose(values.astype(float), X, rtol=1e-4, atol=0)
    assert values[1, 2] == "1e-10" and objectives[-1].tolist() == ["1700001001", "1e-13"]

    desk.drawn()
    for panel in ("xy", "x2y2"):  # the points use the height, and the ticks say what it means
        assert np.ptp(desk.markers(f"#variables .subplot.{panel}")[:, 1]) > 60
    assert desk.texts("#variables .y2tick") == ["0", "500", "1000"]
    assert "x2− 1700000000" in desk.texts("#variables .annotation-text")
    assert {"x1", "x2"} < set(desk.texts("#to-limit option"))
    desk.point_at(*desk.markers()[3])
    assert desk.selected == 3


def test_infinite_options_and_slacks(desk):
    G = np.c_[[-np.inf] * 3, [-1 / 3, -np.inf, -2]]
    desk.show(front_of([{"norm": p} for p in (1.0, np.inf, 2.0)], sphere(2, 3), G=G))
    columns = [set(desk.texts(f"#rows td:nth-child({k})")) for k in (5, 6, 7)]
    assert columns == [{"1.0", "2.0", "inf"}, {"-Infinity"}, {"-0.33333", "-Infinity", "-2"}]
    desk.add_limit("g2")
    desk.paste("Most g2", -1)
    assert desk.in_range == 2 and len(desk.markers("#variables")) == 3


def test_a_steady_variable_still_reads_differently(desk):
    late = 1.7e9 + 0.5 + 100 * np.array([3, 7, 0, 5, 1, 6, 2, 4])
    box = Problem(n_var=2, xl=0, xu=np.array([1, 2e9]))
    desk.show(front_of(np.c_[STEP, late], np.c_[STEP, 1 - STEP], box))
    assert desk.texts("#to-limit option") == ["x1"]
    assert len(set(shown_values(desk, "#values", 8)[:, 1])) == 8


def test_the_other_views_keep_close_values_apart_and_names_as_they_are(desk):
    F = np.c_[CLOSE["offset"], CLOSE["tiny"][::-1], CLOSE["decades"]]
    names = ["R&D", "<b>gap", "a < b"]
    desk.show(front_of(np.tile(F, 5), F), objectives=names)
    assert desk.texts("#trade-off .annotation-text") == ["R&D− 1700000000", *names[1:]]
    assert {"600", "2e-13", "4e-13", "6e-13", "8e-13"} < set(desk.texts("#trade-off .textpoint"))
    assert np.diff(desk.markers()[:, 0]).max() < -30

    desk.view("Parallel")
    ends = ["1700000000", "1700001001", "1e-13", "9e-13", "0", "1"]
    assert desk.texts("#trade-off .annotation-text") == names + ends
    colours = desk.evaluate("variables.data[0].z.slice(0, 2).map((row) => [...row])")
    np.testing.assert_allclose(colours, [STEP, 1 - STEP], atol=0.003)
    ticks = desk.texts("#variables .xtick text")
    assert len(set(ticks)) == len(ticks) > 3


def test_long_names_and_options_stay_apart(desk):
    stem = "thickness of the plate that is welded under the flange, where it meets the web of the"
    names = [f"{stem} {part} in mm" for part in ("girder", "beam")]
    X = [
        {"alloy": alloy, "serial": 2**60 + k, names[0]: step, names[1]: 1 - step}
        for k, (alloy, step) in enumerate(zip(ALLOYS, STEP, strict=True))
    ]
    desk.show(front_of(X, np.c_[STEP, 1 - STEP]))
    labels = desk.texts("#variables .ytick")
    assert all(alloy[16:20] in label for alloy, label in zip(ALLOYS, labels, strict=True))
    assert len(set(desk.texts("#variables .y2tick"))) == 8
    titles = desk.texts("#variables .annotation-text")
    assert "girder" in titles[-2] and "beam" in titles[-1]
    assert shown_values(desk, "#values", 8)[:, 0].tolist() == ALLOYS
    assert [row[1] for row in desk.downloaded()[1:]] == [str(x["serial"]) for x in X]


def test_names_that_differ_in_two_places_still_look_different(phone):
    middle = "of the main girder between the two supports, with the crane at the"
    names = [
        f"worst case of the {a} {middle} {b} (mm)" for a in ("sag", "bow") for b in ("end", "top")
    ]
    phone.show(front_of(sphere(4), sphere(4)), objectives=names)
    for labels in (phone.texts("#trade-off .annotation-text")[:4], phone.texts("#brief .name")):
        assert len(set(labels)) == 4 and all(label.endswith("(mm)") for label in labels)
