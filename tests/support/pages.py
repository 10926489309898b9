"""Reading the map page as a person does."""

from contextlib import contextmanager

import numpy as np

from .processes import running_swarm, town_scenario

SCRIPT = "<script>"
IMAGE = "<img src=x onerror=alert(1)>"
PAPER = np.array([247, 246, 242])

_COLOUR_AT = """([x, y]) => {
  const streets = document.querySelector("canvas.streets");
  const box = streets.getBoundingClientRect();
  const scale = streets.width / box.width;
  const pen = new OffscreenCanvas(1, 1).getContext("2d");
  pen.drawImage(streets, (x - box.left) * scale, (y - box.top) * scale, 1, 1, 0, 0, 1, 1);
  return [...pen.getImageData(0, 0, 1, 1).data.slice(0, 3)];
}"""


def town_with_odd_names(folder, make=town_scenario, **options):
    """The first unit is SCRIPT; the town and its hospital are IMAGE."""
    scenario = make(folder, **options)
    for name, old, new in [
        ("fleet.csv", "U1", SCRIPT),
        ("hospitals.csv", "General", IMAGE),
        ("scenario.toml", '"Town"', f'"{IMAGE}"'),
    ]:
        (folder / name).write_text((folder / name).read_text().replace(old, new))
    return scenario


@contextmanager
def overdue_swarm(folder):
    """Its only unit is out of service, and every target is one second."""
    scenario = town_scenario(folder, units=1)
    scenario.write_text(scenario.read_text().replace("{ on_", "{ target_s = [1, 1, 1], on_"))
    with running_swarm(folder, scenario, "--calls", 0, "--speed", 1) as swarm:
        swarm.ask("PATCH", "/api/units/U1", {"out_of_service": True})
        yield swarm


def unit_row(page, name):
    return page.locator("#units button").filter(has_text=name)


def call_row(page, text):
    return page.locator("#queue button").filter(has_text=text)


def tab_to(page, target):
    for _ in range(40):
        if target.evaluate("(element) => element === document.activeElement"):
            return
        page.keyboard.press("Tab")
    raise AssertionError(f"Tab does not lead to {target}")


def serious_faults(page):
    """As axe-core finds them in what is on show."""
    from axe_playwright_python.sync_playwright import Axe

    return [
        (fault["id"], node["html"][:200], node["failureSummary"])
        for fault in Axe().run(page).response["violations"]
        for node in fault["nodes"]
        if node["impact"] in ("serious", "critical")
    ]


def unit_marker(page, name):
    return page.locator(".unit-marker").filter(has_text=name).locator(".badge")


def centre(locator):
    box = locator.bounding_box()
    return [box["x"] + box["width"] / 2, box["y"] + box["height"] / 2]


def figure(page, name):
    return page.locator("#figures div").filter(has_text=name).locator("dd")


def colour_at(page, spot):
    return page.evaluate(_COLOUR_AT, spot)


def cell_at(page, spot):
    """The unit whose colour tints the streets at a spot of the screen, if any does."""
    tint = PAPER - colour_at(page, spot)
    for row in page.locator("#units button").all():
        colour = row.locator(".badge").evaluate("(badge) => badge.style.getPropertyValue('--cell')")
        ink = PAPER - list(bytes.fromhex(colour[1:] or "000000"))
        if colour and tint @ ink > 0.998 * np.linalg.norm(tint) * np.linalg.norm(ink):
            return row.locator("bdi").text_content()
    return None


def fits_the_screen(page):
    return page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
