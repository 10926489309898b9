"""Times a live map or a replay in headless Chromium: `python measure_page.py URL`."""

import math
import shutil
import sys

import numpy as np
from playwright.sync_api import sync_playwright

LOADS = 3
DRAG_STEPS = 240

NOTE_WHEN_READY = """
new MutationObserver(() => {
  if (document.body?.classList.contains("ready")) window.readyMs ??= performance.now();
}).observe(document, { subtree: true, attributeFilter: ["class"] });
"""
NOTE_FRAMES = """() => {
  window.framesMs = [];
  const note = (ms) => framesMs.push(ms) && requestAnimationFrame(note);
  requestAnimationFrame(note);
}"""


def load(browser, url):
    page = browser.new_page(viewport={"width": 1440, "height": 900})
    page.add_init_script(NOTE_WHEN_READY)
    page.goto(url)
    page.wait_for_selector("body.ready")
    print(f"Streets, cells and units shown after {page.evaluate('readyMs') / 1000:.2f} s")
    return page


def drag_in_circles(page):
    page.mouse.move(640, 450)
    page.mouse.down()
    page.evaluate(NOTE_FRAMES)
    for step in range(DRAG_STEPS):
        angle = step / 20
        page.mouse.move(440 + 200 * math.cos(angle), 450 + 200 * math.sin(angle))
    gaps_ms = np.diff(page.evaluate("framesMs"))
    page.mouse.up()
    print(
        f"Panning: {1000 / gaps_ms.mean():.0f} frames a second; the median frame took "
        f"{np.median(gaps_ms):.0f} ms, and the 95th percentile {np.percentile(gaps_ms, 95):.0f} ms"
    )


if __name__ == "__main__":
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(LOADS - 1):
            load(chromium, sys.argv[1]).close()
        drag_in_circles(load(chromium, sys.argv[1]))
