import csv
import json
import re
from datetime import timedelta

import pytest
from playwright.sync_api import expect

from ambuswarm.launch.cli import main
from ambuswarm.records.folder import read_run
from support.pages import SCRIPT, centre, colour_at, figure, town_with_odd_names, unit_marker
from support.processes import running, wait_until

TOKEN = "a-token-for-tests+only"


@pytest.fixture(scope="module")
def run(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay")
    with pytest.raises(SystemExit, match="0"):
        main(
            ["simulate", str(town_with_odd_names(folder)), "--calls", "8", "--out", f"{folder}/run"]
        )
    return folder / "run"


@pytest.fixture(scope="module")
def url(run):
    with running(run.parent / "replay.log", "replay", run, AMBUSWARM_TOKEN=TOKEN) as command:
        yield command.wait_for(r"http://\S+")[0]
        assert command.stop() == 0


@pytest.fixture
def page(visit, url):
    """Paused at the start, as for anyone who has asked for less motion."""
    page = visit(f"{url}#token={TOKEN}", reduced_motion="reduce")
    page.wait_for_selector("body.ready")
    return page


def position_s(page):
    return float(page.get_by_role("slider").input_value())


def calls_of(run):
    with (run / "calls.csv").open() as file:
        return list(csv.DictReader(file))


def test_scrubbing_shows_the_run_as_it_stood(page, run):
    expect(page.locator("#log li")).to_have_count(0)
    slider = page.get_by_role("slider")
    slider.press("End")
    expect(figure(page, "Served")).to_have_text("8/8")
    mean_s = round(json.loads((run / "summary.json").read_text())["mean_response_s"])
    expect(figure(page, "Mean response")).to_have_text(f"{mean_s // 60}:{mean_s % 60:02}")

    slider.click()  # in the middle
    served, received = (
        sum(float(call[column]) <= position_s(page) for call in calls_of(run))
        for column in ["arrived_s", "received_s"]
    )
    assert 0 < served < 8
    expect(figure(page, "Served")).to_have_text(f"{served}/{received}")


def test_stepping_leads_to_a_call_and_its_story(page, run):
    first = calls_of(run)[0]
    page.get_by_label("Next event").click()
    marker = page.get_by_label(f"Call {first['id']}, priority {first['priority']}")
    marker.click()
    assert position_s(page) == pytest.approx(float(first["received_s"]))
    expect(page.locator("#detail")).to_contain_text("No unit yet")
    for _ in range(2):
        page.keyboard.press(".")
    expect(page.locator("#detail")).to_contain_text(f"{first['unit']} won")
    for _ in range(3):
        page.keyboard.press(",")
    expect(marker).to_have_count(0)
    assert position_s(page) == 0


def test_it_plays_pauses_and_stops_at_the_end(page):
    page.get_by_label("Play", exact=True).click()
    wait_until(lambda: position_s(page) > 0)
    page.get_by_label("Speed").select_option("1")
    page.get_by_label("Pause", exact=True).click()
    paused_s = position_s(page)
    page.get_by_text("Preparedness", exact=True).click()  # a new frame moves a running slider
    expect(page.locator("#layer-note")).to_contain_text("least prepared")
    assert position_s(page) == paused_s

    for key in ["End", "ArrowLeft"]:
        page.get_by_role("slider").press(key)
    page.get_by_label("Speed").select_option("1000")
    page.get_by_label("Play", exact=True).click()
    expect(page.get_by_role("slider")).to_have_attribute(
        "aria-valuetext", re.compile(r"^(\S+) of \1$")
    )
    expect(page.get_by_label("Play", exact=True)).to_be_visible()


def test_each_layer_changes_the_picture(page):
    spot = centre(unit_marker(page, SCRIPT))
    in_cells = colour_at(page, spot)
    page.locator("#layers").get_by_text("Time").click()
    wait_until(lambda: colour_at(page, spot) != in_cells)
    expect(page.locator("#scale")).to_have_text("24681215")
    page.get_by_text("Preparedness", exact=True).click()
    expect(page.locator("#layer-note")).to_contain_text("least prepared")

    page.get_by_text("Layers").click()
    for name, sheet in [("Demand", "demand"), ("Neighbour links", "lines")]:
        canvas = page.locator(f"canvas.{sheet}")
        before = canvas.evaluate("(canvas) => canvas.toDataURL()")
        page.get_by_label(name).click()
        wait_until(lambda c=canvas, b=before: c.evaluate("(canvas) => canvas.toDataURL()") != b)
    page.get_by_label("Hospitals and stations").uncheck()
    expect(page.locator("#map .place")).to_have_count(0)


def test_online_tiles_come_only_when_asked_for_and_with_their_credit(visit, page):
    blank = '<svg xmlns="http://www.w3.org/2000/svg"/>'
    page.route(
        "https://*/**", lambda asked: asked.fulfill(body=blank, content_type="image/svg+xml")
    )
    assert visit.problems == []
    page.get_by_text("Layers").click()
    page.get_by_label("Online map").check()
    expect(page.locator(".leaflet-tile-loaded").first).to_be_attached()
    expect(page.locator(".leaflet-control-attribution")).to_contain_text("© OpenStreetMap")
    assert visit.problems_but("https://tile.openstreetmap.org/") == []


def test_a_wrong_token_is_asked_for_again(visit, url):
    page = visit(f"{url}#token=wrong")
    expect(page.locator("#token-form")).to_contain_text("That token is wrong")
    assert page.url == url
    page.get_by_label("Token", exact=True).fill(TOKEN)
    page.keyboard.press("Enter")
    expect(page.get_by_label("Pause", exact=True)).to_be_visible()
    assert visit.problems_but("401") == []


def test_the_slowest_call_is_found_from_the_start_and_its_link_tells_why(
    visit, page, run, url, capsys
):
    calls = sorted(calls_of(run), key=lambda c: float(c["received_s"]) - float(c["arrived_s"]))
    page.get_by_role("button", name="Find").click()
    page.get_by_label("Show first").select_option("slowest")
    found = page.locator("#found small")
    expect(found).to_have_text([re.compile(f"^{call['id']} .* response ") for call in calls])
    found.first.click()
    with pytest.raises(SystemExit, match="0"):
        main(["explain", str(run), calls[0]["id"]])
    told = " ".join(capsys.readouterr().out.split())
    linked = visit(f"{page.url}&token={TOKEN}")
    for one in (page, linked):
        expect(one.locator("#story")).to_contain_text("Turnout:")
        assert position_s(one) == pytest.approx(float(calls[0]["arrived_s"]))
        assert " ".join(" ".join(one.locator("#story li").all_inner_texts()).split()) in told


def test_a_time_of_day_can_be_typed(page, run):
    timetable = read_run(run).region.timetable
    moment = timetable.local_time(0).replace(second=0, microsecond=0) + timedelta(minutes=25)
    page.get_by_label("Go to a time").fill(f"{moment:%Y-%m-%dT%H:%M}")
    expect(page.locator("#clock")).to_contain_text(f"{moment:%H:%M:%S}")
    assert position_s(page) == pytest.approx(moment.timestamp() - timetable.origin_unix_s)
