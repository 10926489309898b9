"""A real broker, and a real agent whose crew uses a phone."""

from urllib.parse import quote

import pytest
from playwright.sync_api import expect

from support.crew_pages import SPY, confirm, rings, tap
from support.crews import serving_a_crew
from support.pages import IMAGE, SCRIPT, fits_the_screen, serious_faults, town_with_odd_names
from support.processes import wait_until

PLACE, NOTES = "12 Harbour <b>Lane</b>", "Key under the mat.\n" + IMAGE


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    """The tests share it in order, and the last one ends it."""
    folder = tmp_path_factory.mktemp("crew")
    scenario = town_with_odd_names(folder, units=1, extra="positioning.enabled = false\n")
    with (folder / "hospitals.csv").open("a") as hospitals:
        hospitals.write("\nEast,0.002,0.022")
    with serving_a_crew(scenario, [SCRIPT]) as service:
        yield service


def press(page, name):
    expect(page.get_by_role("button", name=name)).to_be_focused()
    expect(page.get_by_role("button", name=name)).to_be_enabled()
    page.keyboard.press("Enter")


def test_a_crew_finishes_a_call_through_a_closure_and_a_diversion(visit, service):
    page = visit(service.page_url, phone=True)
    headline = page.locator("#headline")
    expect(page.locator("h1")).to_have_text(SCRIPT)
    expect(headline).to_have_text("Wait here")

    service.submit("c1", 9, 8, priority=1, address=PLACE, notes=NOTES)
    expect(page.locator("#order")).to_contain_text("Priority 1 · call c1")
    expect(page.locator("#address")).to_have_text(PLACE)
    expect(page.locator("#call-notes")).to_have_text(NOTES)
    expect(page.locator("#navigate")).to_have_attribute("href", "geo:0.016,0.018?q=0.016,0.018")
    assert serious_faults(page) == []
    tap(page, "Accept")
    expect(headline).to_have_text("Drive to the patient")

    route = service.view()["route"]
    lat, lon = junction = route[len(route) // 2]
    service.ask("POST", "/api/closures", {"box": [lon - 1e-4, lat - 1e-4, lon + 1e-4, lat + 1e-4]})
    expect(page.locator("#news-text")).to_contain_text("a road has closed")
    assert junction not in service.view()["route"]
    tap(page, "Seen")
    service.ask("POST", "/api/closures", {"id": "fire", "box": [0.017, 0.015, 0.019, 0.017]})
    expect(page.locator("#notes")).to_contain_text("Your route enters a closure.")
    service.ask("DELETE", "/api/closures/fire")
    expect(page.locator("#notes")).not_to_contain_text("enters a closure")
    confirm(page, "At scene")
    tap(page, "Transporting")
    expect(headline).to_have_text(f"Drive to {IMAGE}")

    service.ask("POST", "/api/diversions", {"hospital": IMAGE})
    expect(page.locator("#news")).to_contain_text("on diversion. Go to East instead.")
    expect(headline).to_have_text("Drive to East")
    expect(page.locator("#seen")).to_be_enabled()
    assert serious_faults(page) == []
    tap(page, "Seen")
    service.ask("DELETE", f"/api/diversions/{quote(IMAGE, safe='')}")
    expect(page.locator("#news")).to_contain_text(f"{IMAGE} is open again, and nearer than East.")
    tap(page, "Go there")
    expect(headline).to_have_text(f"Drive to {IMAGE}")
    for hospital in ("East", IMAGE):
        service.ask("POST", "/api/diversions", {"hospital": hospital})
    expect(page.locator("#news")).to_contain_text("Every hospital is on diversion.")
    tap(page, "Choose hospital")
    assert serious_faults(page) == []
    tap(page, f"{IMAGE} (ON DIVERSION)")
    expect(page.locator("#news")).to_be_hidden()
    expect(page.locator("#notes")).to_contain_text("Every hospital is on diversion.")
    for button, expected in [
        ("At hospital", f"Hand over at {IMAGE}"),
        ("Free", "Drive to your post"),
    ]:
        tap(page, button)
        expect(headline).to_have_text(expected)
        assert fits_the_screen(page)
    wait_until(lambda: service.call("c1")["cleared_s"])
    assert (service.call("c1")["unit"], service.call("c1")["hospital"]) == (SCRIPT, IMAGE)
    assert "CallDetails" in service.agent.output
    for private in ("Harbour", "under the mat"):
        assert private not in service.agent.output + service.broker.output


def test_it_rings_until_a_key_accepts_and_again_until_a_cancellation_is_seen(visit, service):
    page = visit(service.page_url, permissions=["screen-wake-lock"])
    page.add_init_script(SPY)
    page.reload()
    page.wait_for_function("() => locks.length === 1")
    page.evaluate("locks[0].release()")  # as a browser does when the page is hidden
    page.wait_for_function("() => locks.length === 2 && !locks[1].released")
    page.keyboard.press("a")
    expect(page.locator("#sound")).to_be_hidden()

    service.submit("c2", 3, 3)
    expect(page.locator("#headline")).to_have_text("New call")
    assert rings(page)
    press(page, "Accept")
    expect(page.locator("#headline")).to_have_text("Drive to the patient")
    assert not rings(page)
    service.ask("POST", "/api/calls/c2/cancel")
    expect(page.locator("#news-text")).to_have_text("Call c2 is cancelled.")
    assert rings(page)
    assert serious_faults(page) == []
    press(page, "Seen")
    expect(page.locator("#news")).to_be_hidden()
    assert not rings(page)


def test_the_phone_gives_its_position_unless_that_is_too_rough(visit, service):
    here = {"latitude": 0.02, "longitude": 0.004}
    page = visit(
        service.page_url,
        phone=True,
        permissions=["geolocation"],
        geolocation=here | {"accuracy": 900},
    )
    page.get_by_label("Phone's position").check()
    expect(page.locator("#notes")).to_contain_text("too rough")
    assert service.get("/api/units")[0]["position_warning"]
    page.context.set_geolocation(here | {"accuracy": 8})
    expect(page.locator("#notes")).not_to_contain_text("too rough")

    def is_there():
        unit = service.get("/api/units")[0]
        return (unit["lat"], unit["lon"]) == pytest.approx((0.02, 0.004), abs=2e-4)

    wait_until(is_there)
    assert service.get("/api/units")[0]["position_source"] == "phone"
    page.context.clear_permissions()
    expect(page.locator("#notes")).to_contain_text("No GPS fix")
    wait_until(lambda: service.get("/api/units")[0]["position_age_s"] > 5)


def test_going_out_of_service_is_confirmed_and_a_dead_broker_or_unit_is_obvious(visit, service):
    page = visit(service.page_url, phone=True)
    confirm(page, "Out of service")
    expect(page.locator("#state")).to_have_text("Out of service")
    wait_until(lambda: service.get("/api/units")[0]["state"] == "off_duty")
    tap(page, "Back in service")
    expect(page.locator("#subject")).to_contain_text("The next one appears here")

    service.broker.stop()
    expect(page.locator("#faults")).to_contain_text("No contact with control")
    expect(page.locator("#subject")).to_have_text("No call.")
    service.agent.stop()
    expect(page.locator("#alarm")).to_contain_text("No connection")
    assert serious_faults(page) == []
    confirm(page, "Out of service")
    expect(page.locator("#refusal")).to_contain_text("did not answer")
    assert visit.problems_but("Failed to load resource") == []
