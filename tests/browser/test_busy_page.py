"""A hundred units and more calls than they can take, from a replay."""

from itertools import combinations

import numpy as np
import pytest
from colorspacious import cspace_convert
from playwright.sync_api import expect
from scipy.spatial import Delaunay

from ambuswarm.launch.cli import main
from support.pages import figure, fits_the_screen, serious_faults, unit_row
from support.processes import named_town_scenario, running, wait_until

BUSY_S = 2100
SCENARIO = """name = "Busy"
map.source = "town.ambumap"
fleet.file = "fleet.csv"
places = { stations = "stations.csv", hospitals = "hospitals.csv" }
calls = { per_day = 16000, count = 220, priority_shares = [0.15, 0.35, 0.5] }
dispatch.needs = [["ALS", "engine"], ["BLS"], ["BLS"]]
unit_types = [{ name = "BLS" }, { name = "ALS" }, { name = "engine", transports = false }]
closures = [{ street = "Elm Street" }]
diversions = [{ hospital = "General" }]
"""
# Each call's priority, and those of the labels that lie over it.
LABELS = """() => {
  const labels = document.querySelectorAll("#map .call-marker:not([data-stage=reached])");
  return [...labels].map((label) => {
    const { x, y, width, height } = label.getBoundingClientRect();
    const above = [0.2, 0.5, 0.8]
      .map((part) => document.elementFromPoint(x + part * width, y + part * height))
      .map((top) => top?.closest(".call-marker"))
      .filter((other) => other && other !== label);
    return [+label.dataset.priority, above.map((other) => +other.dataset.priority)];
  });
}"""
# The labels that lie over a unit's sign or another label. A P1 call's may cover a sign.
OVERLAPS = """() => {
  const shown = (selector) => [...document.querySelectorAll(`#map ${selector}`)]
    .filter((one) => one.checkVisibility({ visibilityProperty: true }));
  const labels = [...shown(".unit-marker bdi"), ...shown(".call-marker:not(.dot-only)")];
  const signs = shown(".unit-marker .badge");
  const covers = (label, other) => {
    const [a, b] = [label, other].map((one) => one.getBoundingClientRect());
    const shared = (low, high) => Math.min(a[high], b[high]) - Math.max(a[low], b[low]);
    return label !== other && shared("left", "right") > 2 && shared("top", "bottom") > 2;
  };
  const others = (label) => (label.dataset.priority === "1" ? labels : [...labels, ...signs]);
  const covering = labels.filter((one) => others(one).some((other) => covers(one, other)));
  return [labels.length, covering.length];
}"""
INKED = """() => {
  const streets = document.querySelector("canvas.streets");
  const pen = new OffscreenCanvas(streets.width, streets.height).getContext("2d");
  pen.drawImage(streets, 0, 0);
  const pixels = new Uint32Array(pen.getImageData(0, 0, streets.width, streets.height).data.buffer);
  return pixels.filter((pixel) => [0, 8, 16].every((bits) => ((pixel >> bits) & 255) < 70)).length;
}"""
COLOUR_ALL = """async (frames) => {
  const colours = new (await import("./static/palette.js")).CellColours();
  const units = Array.from({ length: 100 }, (_, id) => ({ id }));
  return frames.map((borders) => {
    colours.assign(units, borders);
    return units.map(({ colour }) => colour);
  });
}"""


@pytest.fixture(scope="module")
def url(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("busy")
    scenario = named_town_scenario(folder, units=8)
    scenario.write_text(SCENARIO)
    types = ["BLS", "BLS", "BLS", "ALS", "engine"]
    units = [f"U{n:02},S{n % 8 + 1},{types[n % 5]}" for n in range(100)]
    (folder / "fleet.csv").write_text("\n".join(["unit,station,type", *units]))
    with pytest.raises(SystemExit, match="0"):
        main(["simulate", str(scenario), "--policy", "nearest", "--out", f"{folder}/run"])
    with running(folder / "replay.log", "replay", folder / "run") as command:
        yield command.wait_for(r"http://\S+")[0]


def seek(page, time_s):
    page.get_by_role("slider").evaluate(
        "(slider, value) => Object.assign(slider, { value }).dispatchEvent(new Event('input'))",
        time_s,
    )


def busy_page(visit, url, **options):
    page = visit(url, reduced_motion="reduce", **options)
    page.wait_for_selector("body.ready")
    seek(page, BUSY_S)
    wait_until(lambda: len(page.evaluate(LABELS)) >= 50 and page.locator("#queue li").count() >= 50)
    return page


@pytest.mark.parametrize("phone", [False, True])
def test_no_call_is_under_a_less_urgent_one_and_the_page_is_accessible(visit, url, phone):
    page = busy_page(visit, url, phone=phone)
    labels = page.evaluate(LABELS)
    assert {priority for priority, _ in labels} == {1, 2, 3}
    assert [label for label in labels if any(other > label[0] for other in label[1])] == []
    assert int(figure(page, "Overdue").inner_text()) > 0
    assert figure(page, "On target").inner_text() != "100%"
    assert fits_the_screen(page)
    assert serious_faults(page) == []


def test_no_label_covers_another_or_a_unit(visit, url):
    page = busy_page(visit, url)
    for _ in range(3):
        wait_until(lambda: (found := page.evaluate(OVERLAPS))[0] > 5 and found[1] == 0)
        page.get_by_role("button", name="Zoom in").click()
        page.wait_for_selector(".leaflet-zoom-anim", state="detached")


def test_a_replays_calls_are_found_by_their_unit(visit, url):
    page = busy_page(visit, url)
    page.keyboard.press("f")
    page.keyboard.type("u03")
    expect(page.locator("#found li").filter(has_not_text="U03")).to_have_count(0)
    page.locator("#found a").filter(has_text="U03").last.click()
    expect(page.locator("#call-orders")).to_contain_text("U03 (ALS)")


def test_a_phones_map_is_drawn_anew_when_it_fills_the_screen(visit, url):
    page = busy_page(visit, url, phone=True)
    streets = page.locator("canvas.streets")
    small = streets.evaluate("(canvas) => canvas.height")
    page.get_by_role("button", name="Map", exact=True).tap()
    wait_until(lambda: streets.evaluate("(canvas) => canvas.height") > small)
    wait_until(lambda: streets.evaluate("(c) => Math.abs(c.height - c.clientHeight) < 2"))


def test_the_focus_stays_on_its_call_while_the_queue_moves(visit, url):
    page = busy_page(visit, url)
    for key in ["q", *["ArrowDown"] * 30]:
        page.keyboard.press(key)
    row = page.evaluate_handle("document.activeElement")
    place = "(row) => [...document.querySelectorAll('#queue button')].indexOf(row)"
    assert row.evaluate(place) == 30
    places = set()
    for time_s in (BUSY_S + 150, BUSY_S + 300, BUSY_S):
        before = page.locator("#clock").inner_text()
        seek(page, time_s)
        expect(page.locator("#clock")).not_to_have_text(before)
        places.add(row.evaluate(place))
        assert row.evaluate("(row) => row === document.activeElement")
        rows = page.locator("#queue li:not([data-standing=reached]) .priority").all_text_contents()
        assert rows == sorted(rows)
    assert len(places) > 1


def test_types_closures_and_street_names_show(visit, url):
    page = busy_page(visit, url)
    expect(page.locator("#notices li")).to_contain_text(["General diverted", "Elm Street closed"])
    page.get_by_label("Filter the units").fill("engine")
    expect(page.locator("#units li:visible")).to_have_count(20)
    expect(unit_row(page, "U04")).to_contain_text("engine")

    wait_until(lambda: page.evaluate(INKED) > 300)
    with_names = page.evaluate(INKED)
    page.get_by_text("Layers").click()
    page.get_by_label("Street names").uncheck()
    wait_until(lambda: page.evaluate(INKED) < with_names / 2)


@pytest.mark.parametrize(("deficiency", "least"), [("deuteranomaly", 20), ("protanomaly", 15)])
def test_any_two_cells_differ_without_red_green_vision(visit, url, deficiency, least):
    """Machado's simulation at full severity. In CAM02-UCS, 1 is about the least visible step."""
    colours = visit(url).evaluate("import('./static/palette.js').then(({ CELLS }) => CELLS)")
    rgb = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]) / 255
    eye = {"name": "sRGB1+CVD", "cvd_type": deficiency, "severity": 100}
    seen = cspace_convert(cspace_convert(rgb, eye, "sRGB1").clip(0, 1), "sRGB1", "CAM02-UCS")
    assert min(np.linalg.norm(one - other) for one, other in combinations(seen, 2)) > least


def test_neighbours_never_share_a_colour_as_a_fleet_moves(visit, url):
    random = np.random.default_rng(0)
    points, frames = random.random((100, 2)), []
    for _ in range(60):
        points += random.normal(0, 0.005, points.shape)
        corners = Delaunay(points).simplices.tolist()
        frames.append(sorted({pair for one in corners for pair in combinations(sorted(one), 2)}))
    colours = np.array(visit(url).evaluate(COLOUR_ALL, [[list(p) for p in one] for one in frames]))
    for borders, chosen in zip(frames, colours, strict=True):
        assert [pair for pair in borders if chosen[pair[0]] == chosen[pair[1]]] == []
    assert (colours[1:] != colours[:-1]).mean() < 0.03, "colours hold still"
