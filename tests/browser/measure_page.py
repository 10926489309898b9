"""Times a console or a replay in headless Chromium: `python measure_page.py URL [SECONDS]`.

A replay is played from SECONDS, at ten times real time. With 100 units and 86 open calls on the
sample's streets, the page's thread used 23% of a core, and drew 14 frames a second, or 53 while
panning. That was with no GPU, on two cores that other work kept full.
"""

import math
import shutil
import sys

import numpy as np
from playwright.sync_api import sync_playwright

LOADS = 3
DRAG_STEPS = 240
WATCHED_S = 10

NOTE_WHEN_READY = """
new MutationObserver(() => {
  if (document.body?.classList.contains("ready")) window.readyMs ??= performance.now();
}).observe(document, { subtree: true, attributeFilter: ["class"] });
"""
NOTE_FRAMES = """() => {
  const noted = (window.framesMs = []);
  const note = (ms) => noted.push(ms) && noted === framesMs && requestAnimationFrame(note);
  requestAnimationFrame(note);
}"""


def load(browser, url):
    page = browser.new_page(viewport={"width": 1440, "height": 900})
    page.add_init_script(NOTE_WHEN_READY)
    page.goto(url)
    page.wait_for_selector("body.ready")
    print(f"Streets, cells and units shown after {page.evaluate('readyMs') / 1000:.2f} s")
    return page


def watch(page, from_s):
    if from_s:
        page.get_by_label("Speed").select_option("10")
        page.get_by_role("slider").fill(from_s)
        page.get_by_label("Play", exact=True).click()
        page.wait_for_timeout(2000)
    session = page.context.new_cdp_session(page)
    session.send("Performance.enable", {"timeDomain": "threadTicks"})
    page.evaluate(NOTE_FRAMES)
    page.wait_for_timeout(WATCHED_S * 1000)
    metrics = {
        one["name"]: one["value"] for one in session.send("Performance.getMetrics")["metrics"]
    }
    units, calls = (page.locator(f"#{name} li").count() for name in ("units", "queue"))
    share = metrics["TaskDuration"] / WATCHED_S
    print(f"With {units} units and {calls} calls, the page's thread uses {share:.0%} of a core")
    report("Watching", page)


def report(activity, page):
    gaps_ms = np.diff(page.evaluate("framesMs"))
    print(
        f"{activity}: {1000 / gaps_ms.mean():.0f} frames a second; the median frame took "
        f"{np.median(gaps_ms):.0f} ms, and the 95th percentile {np.percentile(gaps_ms, 95):.0f} ms"
    )


def drag_in_circles(page):
    page.mouse.move(900, 450)
    page.mouse.down()
    page.evaluate(NOTE_FRAMES)
    for step in range(DRAG_STEPS):
        angle = step / 20
        page.mouse.move(700 + 200 * math.cos(angle), 450 + 200 * math.sin(angle))
    report("Panning", page)
    page.mouse.up()


if __name__ == "__main__":
    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        for _ in range(LOADS - 1):
            load(chromium, sys.argv[1]).close()
        page = load(chromium, sys.argv[1])
        watch(page, sys.argv[2] if sys.argv[2:] else None)
        drag_in_circles(page)
