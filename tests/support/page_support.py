"""Fronts for the tests of the interactive page, and a tab that is used as a person would."""

import csv
import io
from contextlib import suppress

import numpy as np
from choosing_support import front_of

WIDE, NARROW = 1280, 390
UNFINISHED = (".crdownload", ".part")  # the endings of a download under way
LONG = [
    "total manufacturing and assembly cost of one unit (EUR/unit)",
    "largest deflection of the main girder under load case 1 (mm)",
    "largest deflection of the main girder under load case 2 (mm)",
    "embodied carbon over the whole life of the structure [kgCO2]",
    "peak_temperature_of_the_bearing_housing_at_full_speed (degC)",
]
METALS = ["aluminium alloy 6061-T6, extruded", "aluminium alloy 7075-T6, extruded", "steel"]
# Where plotly has put the designs in range: the centre of each marker, in the viewport.
MARKERS = """(plot) => [...plot.querySelectorAll(".point")]
    .map((mark) => mark.getBoundingClientRect())
    .map(({ x, y, width, height }) => [x + width / 2, y + height / 2])"""
UNTIL = """async () => {
    const end = Date.now() + 60000;
    while (!(CONDITION)) {
        if (Date.now() > end) throw new Error("The page never got there.");
        await new Promise((resolve) => setTimeout(resolve, 10));
    }
}"""


def sphere(n_obj, count=40):
    Z = np.abs(np.random.default_rng(1).normal(size=(count, n_obj)))
    return Z / np.linalg.norm(Z, axis=1, keepdims=True)


def mixed_front(n_obj, count=40):
    """A real number, an integer, a choice and a flag, and one constraint."""
    F = sphere(n_obj, count)
    X = [
        {"size": f[0], "plies": 1 + k % 6, "metal": METALS[k % 3], "coated": k % 4 == 0}
        for k, f in enumerate(F)
    ]
    return front_of(X, F, G=-F[:, :1])


class Tab:
    """A browser's page. Each action waits until all is drawn. A narrow Chromium has `touch`."""

    def __init__(self, page, path, downloads, touch):
        self.page, self.path, self.downloads, self.touch = page, path, downloads, touch

    def __getattr__(self, name):
        return getattr(self.page, name)

    def until(self, condition):
        """Playwright's own waiting needs `eval`, which the page forbids."""
        self.page.evaluate(UNTIL.replace("CONDITION", condition))

    def drawn(self):
        self.until("document.body.getAttribute('aria-busy') === 'false'")

    def show(self, front, **options):
        front.to_html(self.path, **options)
        self.open(self.path.as_uri())

    def open(self, url):
        self.page.goto("about:blank")
        self.page.goto(url)
        self.drawn()

    @property
    def selected(self):
        """The row of the design in the panel."""
        return int(self.page.inner_text("#design-name").removeprefix("Design ")) - 1

    @property
    def in_range(self):
        return int(self.page.inner_text("#shown").split()[0].replace(",", ""))

    def texts(self, selector):
        return self.page.locator(selector).all_text_contents()

    def box(self, label):
        return self.page.get_by_role("spinbutton", name=label, exact=True)

    def slider(self, label):
        return self.page.get_by_role("slider", name=label, exact=True)

    def push(self, target):
        """Click or tap what a selector or a locator finds."""
        target = self.page.locator(target) if isinstance(target, str) else target
        target.tap() if self.touch else target.click()
        self.drawn()

    def view(self, name):
        self.push(self.page.get_by_role("button", name=name, exact=True))

    def choose(self, menu, label):
        self.page.select_option(menu, label=label)
        self.drawn()

    def add_limit(self, name):
        self.choose("#to-limit", name)
        self.push("#add-limit")

    def paste(self, label, value):
        self.box(label).fill(str(value))
        self.drawn()

    def type(self, label, text):
        self.box(label).focus()
        self.box(label).select_text()
        self.page.keyboard.type(text)
        self.drawn()

    def keys(self, *keys):
        for key in keys:
            self.page.keyboard.press(key)
        self.drawn()

    def centre(self, selector):
        """Scroll an element to the middle of the screen, and give its box."""
        self.page.eval_on_selector(selector, "(one) => one.scrollIntoView({ block: 'center' })")
        return self.page.locator(selector).first.bounding_box()

    def markers(self, plot="#trade-off"):
        self.centre(plot)
        return np.array(self.page.eval_on_selector(plot, MARKERS))

    def point_at(self, x, y):
        """Click or tap the nearest whole pixel."""
        device = self.page.touchscreen.tap if self.touch else self.page.mouse.click
        device(round(x), round(y))
        self.drawn()

    def drag(self, start, by, steps=8):
        path = np.linspace(start, np.add(start, by), steps + 1).round().tolist()
        if self.touch:
            session = self.page.context.new_cdp_session(self.page)
            for k, (x, y) in enumerate(path):
                kind, points = "touchMove" if k else "touchStart", [{"x": x, "y": y}]
                session.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
            session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
        else:
            self.page.mouse.move(*path[0])
            self.page.mouse.down()
            for point in path[1:]:
                self.page.mouse.move(*point)
            self.page.mouse.up()
        self.drawn()

    def saved(self, button):
        """The file that a button downloads. Playwright gets no word of one from Firefox."""
        known = set(self.downloads.iterdir())
        self.push(button)
        for _ in range(600):
            new = set(self.downloads.iterdir()) - known
            if len(new) == 1 and (path := new.pop()).suffix not in UNFINISHED:
                with suppress(FileNotFoundError):  # it has just been renamed
                    if content := path.read_bytes():
                        return content
            self.page.wait_for_timeout(50)
        raise AssertionError("Nothing was downloaded.")

    def downloaded(self, button="#download"):
        return list(csv.reader(io.StringIO(self.saved(button).decode(), newline="")))
