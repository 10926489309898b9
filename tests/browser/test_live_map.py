"""The page of a real swarm. The tests share one, and the last one stops it."""

import re

import pytest
from playwright.sync_api import expect

from ambuswarm.records.folder import read_run
from support.pages import (
    IMAGE,
    SCRIPT,
    cell_at,
    centre,
    figure,
    fits_the_screen,
    town_with_odd_names,
    unit_marker,
    unit_row,
)
from support.processes import running_swarm, wait_until


@pytest.fixture(scope="module")
def swarm(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("swarm")
    scenario = town_with_odd_names(folder, extra="positioning.enabled = false\n")
    with running_swarm(folder, scenario, "--calls", 0, "--speed", 200) as swarm:
        yield swarm


def open_map(visit, swarm, **options):
    page = visit(swarm.url, **options)
    page.wait_for_selector("body.ready")
    expect(figure(page, "Units free")).to_have_text("3/3")
    return page


def test_a_killed_units_cell_goes_to_the_others_until_it_is_revived(visit, swarm):
    page = open_map(visit, swarm)
    home = centre(unit_marker(page, SCRIPT))
    wait_until(lambda: cell_at(page, home) == SCRIPT)

    unit_marker(page, SCRIPT).click()
    expect(page.locator("#detail-title")).to_have_text(SCRIPT)
    page.get_by_role("button", name="Kill").click()
    expect(unit_row(page, SCRIPT)).to_contain_text("Lost")
    expect(page.locator("#log")).to_contain_text(f"{SCRIPT} is lost")
    wait_until(lambda: cell_at(page, home) in ("U2", "U3"))

    page.get_by_role("button", name="Revive").click()
    expect(page.locator("#log")).to_contain_text(f"{SCRIPT} is back")
    wait_until(lambda: cell_at(page, home) == SCRIPT)


def test_a_unit_with_bad_links_is_marked(visit, swarm):
    def with_faults(route):
        answer = route.fetch().json()
        faults = {
            "U2": [{"kind": "no_peers", "peers": []}, {"kind": "one_way", "peers": [SCRIPT]}],
            "U3": [{"kind": "relayed", "peers": ["broker"]}],
        }
        for unit in answer.get("roster") or answer["units"]:
            unit["link_faults"] += faults.get(unit["id"], [])
        route.fulfill(json=answer)

    page = open_map(visit, swarm)
    expect(page.locator(".unit-marker.link-fault")).to_have_count(0)
    page.route(re.compile("/api/(map/frame|board)"), with_faults)
    expect(page.locator(".unit-marker.link-fault")).to_have_count(2)
    expect(unit_row(page, "U3")).to_contain_text("Relayed")
    unit_row(page, "U2").filter(has_text="No peers").click()
    expect(page.locator("#detail")).to_contain_text(f"One-way link{SCRIPT}")
    page.unroute_all(behavior="ignoreErrors")


def test_a_call_placed_by_a_click_is_auctioned_and_served(visit, swarm):
    page = open_map(visit, swarm)
    # U3 stands at junction (1, 10) and U2 at (10, 10), so this is (3, 10).
    (west, y), (east, _) = centre(unit_marker(page, "U3")), centre(unit_marker(page, "U2"))
    page.mouse.click(west + (east - west) * 2 / 9, y)
    page.get_by_role("radio", name="Urgent").check()
    page.get_by_role("button", name="Send the call").click()

    expect(figure(page, "Served")).to_have_text("1/1")
    (call,) = swarm.get("/api/calls")
    assert (call["lat"], call["lon"]) == pytest.approx((0.02, 0.006), abs=2e-4)
    assert (call["priority"], call["unit"]) == (2, "U3")
    page.keyboard.press("Escape")
    page.get_by_role("button", name=f"U3 wins call {call['id']}").click()
    expect(page.locator("#detail")).to_contain_text("U3 won")
    expect(page.locator("#detail")).to_contain_text("U3 reached the patient")


def test_a_call_far_from_any_road_is_refused_in_words_and_kept(visit, swarm):
    page = open_map(visit, swarm)
    page.keyboard.press("n")
    page.keyboard.type("elm street")
    expect(page.locator("#call-place")).to_contain_text("This map has no street names")
    page.get_by_role("button", name="Send the call").click()
    expect(page.locator("#problem")).to_contain_text("The call has no position yet")
    page.get_by_role("combobox", name="Address").fill("0.5, 0.5")
    for key in ["Enter", "Control+Enter"]:
        page.keyboard.press(key)
        expect(page.locator("#call-place")).to_contain_text("Pinned at 0.5, 0.5")
    expect(page.locator("#problem")).to_contain_text("No road is near the pin")
    expect(page.get_by_role("combobox", name="Address")).to_have_value("0.5, 0.5")
    assert visit.problems_but("422") == []


def test_a_phone_shows_names_as_text_and_says_when_the_broker_is_gone(visit, swarm):
    page = visit(swarm.url, phone=True)
    expect(page.locator("#city-name")).to_have_text(IMAGE)
    expect(page.locator(".place.hospital[title]")).to_have_attribute("title", IMAGE)
    page.get_by_role("button", name="Units").tap()
    unit_row(page, SCRIPT).tap()
    expect(page.locator("#detail-title")).to_be_in_viewport()
    assert fits_the_screen(page)

    swarm.command.stop()
    expect(page.locator("#alarm")).to_have_text(re.compile("No connection to the broker"))
    expect(page.locator("#alarm")).to_be_in_viewport()
    outages = read_run(swarm.out).record.outages
    assert all(outage.end_s for outage in outages), "the swarm's own end loses no unit"
    assert visit.problems_but("Failed to load resource") == []
