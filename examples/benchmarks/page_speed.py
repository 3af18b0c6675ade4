"""How long the interactive page takes to answer, in headless Chromium."""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from browsers import launch
from playwright.sync_api import sync_playwright
from pymoo.core.population import Population
from pymoo.core.result import Result
from tables import print_table

from pymoo_apg import Front

N_VAR = 30
# Each time runs from an action to the painted frame. The last is the longest frame after a drag.
MEASURE = """async () => {
  const frame = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
  async function longestFrame() {
    let longest = 0;
    do {
      const start = performance.now();
      await frame();
      longest = Math.max(longest, performance.now() - start);
    } while (document.body.getAttribute("aria-busy") !== "false");
    return longest;
  }
  async function median(action) {
    const times = [];
    for (let k = 0; k < 9; k++) {
      const start = performance.now();
      action();
      await frame();
      times.push(performance.now() - start);
    }
    return times.sort((a, b) => a - b)[4];
  }
  await longestFrame();
  const opened = performance.now(), slider = document.querySelectorAll("[type=range]")[1];
  const step = await median(() => document.getElementById("next").click());
  const slide = await median(() => {
    slider.value -= slider.max / 50;
    slider.dispatchEvent(new Event("input"));
  });
  return [opened, step, slide, await longestFrame()];
}"""


def sphere(count: int, n_obj: int) -> Front:
    rng, res = np.random.default_rng(1), Result()
    F = np.abs(rng.normal(size=(count, n_obj)))
    F /= np.linalg.norm(F, axis=1, keepdims=True)
    res.opt = Population.new(X=F @ rng.random((n_obj, N_VAR)), F=F)
    return Front(res)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small front")
    sizes = [(100, 3), (5000, 2), (5000, 3), (5000, 5)][: 1 if parser.parse_args().quick else None]
    rows = []
    with sync_playwright() as playwright, tempfile.TemporaryDirectory() as folder:
        browser, path = launch(playwright, "chromium"), Path(folder, "front.html")
        for count, n_obj in sizes:
            sphere(count, n_obj).to_html(path)
            page = browser.new_page(viewport={"width": 1280, "height": 900})
            page.goto(path.as_uri())
            rows.append([f"{count:,}", str(n_obj), *(f"{t:,.0f}" for t in page.evaluate(MEASURE))])
            page.close()
    header = ["Designs", "Objectives", "Opening", "A step", "A slider's move", "Drawing all"]
    print_table("Milliseconds that the page takes", header, rows)


if __name__ == "__main__":
    main()
