"""A dispatcher's shift, on two real brokers in real time. The last tests kill them."""

import re
import signal

import pytest
from playwright.sync_api import expect

from support.desks import COUNT_TONES, cancel_all, desk_fleet, press, sign_in
from support.pages import (
    IMAGE,
    SCRIPT,
    call_row,
    figure,
    fits_the_screen,
    serious_faults,
    tab_to,
    unit_row,
)
from support.processes import Api, wait_until


@pytest.fixture(scope="module")
def fleet(browser, tmp_path_factory):
    with desk_fleet(tmp_path_factory.mktemp("console")) as fleet:
        yield fleet


def test_a_viewer_sees_the_whole_fleet_and_can_change_nothing(visit, fleet):
    fleet.apis[0].submit("seen", 2, 2, priority=3, address=IMAGE, notes=SCRIPT)
    page = visit(fleet.apis[0].url, phone=True)
    expect(page.get_by_role("dialog")).to_be_visible()
    assert serious_faults(page) == []
    page.get_by_label("Token", exact=True).fill(fleet.tokens["wall"])
    page.keyboard.press("Enter")
    expect(page.locator("#user")).to_have_text("wall (view only)")
    expect(figure(page, "Units free")).to_have_text("2/4")
    expect(figure(page, "Waiting")).to_have_text("0")
    expect(figure(page, "Assigned")).to_have_text("1")
    expect(unit_row(page, "U4")).to_contain_text("Not started")

    call_row(page, IMAGE).tap()
    expect(page.locator("#call-notes bdi")).to_have_text(SCRIPT)
    expect(page.locator("#detail").get_by_role("button")).to_have_text(["\N{MULTIPLICATION SIGN}"])
    assert fits_the_screen(page)
    assert serious_faults(page) == []
    press(page, "Escape", "n")
    expect(page.locator("#detail")).to_be_hidden()
    cancel_all(fleet.apis[0])
    assert visit.problems_but("401") == []


def test_needs_change_a_refusal_sounds_and_cancelling_asks_first(visit, fleet):
    api = fleet.apis[0]
    api.submit("fall", 6, 2, priority=3, needs=["BLS"])
    page = sign_in(visit, fleet)
    page.evaluate(f"() => {{{COUNT_TONES}}}")
    call_row(page, "Chestnut Street").click()  # a call with no address is told by its streets
    page.get_by_text("Change the needs").click()
    needs = page.locator("#needs-form").get_by_label("ALS")
    needs.fill("1")
    api.ask("PATCH", "/api/calls/fall/details", {"address": "Back yard", "notes": "From elsewhere"})
    expect(call_row(page, "Back yard")).to_be_visible()
    expect(needs).to_have_value("1")
    expect(needs).to_be_focused()
    assert serious_faults(page) == []
    page.keyboard.press("Control+Enter")
    expect(call_row(page, "Back yard")).to_contain_text("U2 (ALS)")

    page.get_by_label("For the need").select_option("BLS")
    page.get_by_label("Choose the unit").select_option("U3")
    page.get_by_role("button", name="Assign and hold").click()
    expect(call_row(page, "Back yard")).to_contain_text("U3 (BLS) has not accepted")
    Api(fleet.crew).ask("POST", "/api/crew", {"action": "decline"})
    expect(page.locator("#call-overrides")).to_contain_text("to call fall: the crew declined")
    expect(page.locator("#call-orders")).to_contain_text("U3 (BLS) declined")
    expect(page.locator("#log")).to_contain_text("U3 declines call fall")

    expect(page.locator("#alert-bar")).to_have_attribute("data-level", "loud")
    page.wait_for_function("() => tones > 3")  # more than one peal
    assert serious_faults(page) == []
    while fresh := [one for one in api.get("/api/alerts") if not one["acknowledged_by"]]:
        expect(page).to_have_title(re.compile(rf"^\({len(fresh)}\)"))
        expect(page.locator("#acknowledge")).to_be_enabled()
        with page.expect_response("**/acknowledge"):
            press(page, "a", "Enter")
    expect(page.locator("#alert-bar")).not_to_have_attribute("data-level", "loud")

    page.get_by_role("button", name="Cancel this call").click()
    expect(page.get_by_role("dialog")).to_contain_text("will be stood down")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_be_hidden()
    assert api.call("fall")["state"] != "cancelled"
    page.get_by_role("button", name="Cancel this call").click()
    page.get_by_role("button", name="Cancel the call").click()
    expect(page.locator("#call-facts")).to_contain_text("Cancelled")
    expect(page.locator("#call-orders")).to_contain_text("U2 (ALS) stood down")
    expect(page.locator("#log")).to_contain_text("maria cancelled call fall")
    cancel_all(api)


def test_units_roads_and_hospitals_take_a_dispatchers_word(visit, fleet):
    api, page = fleet.apis[0], sign_in(visit, fleet)
    unit_row(page, "U2").click()
    page.get_by_role("button", name="Take out of service").click()
    expect(page.locator("#unit-facts")).to_contain_text("Out of service")
    expect(page.locator("#log")).to_contain_text("maria took unit U2 out of service")
    page.get_by_role("button", name="Return to service").click()
    page.get_by_role("combobox", name="Post").fill("elm & maipo")
    page.get_by_role("option", name="Elm Street & Maipo Avenue").click()
    page.get_by_role("button", name="Send to this post").click()
    expect(page.locator("#unit-overrides")).to_have_text(
        re.compile("U2 keeps to its post at (Elm Street & Maipo Avenue|Maipo Avenue & Elm Street)$")
    )
    wait_until(lambda: api.get("/api/units/U2")["destination"] == {"lat": 0.008, "lon": 0.012})
    assert serious_faults(page) == []
    page.get_by_role("button", name="Release").click()
    wait_until(lambda: api.get("/api/units/U2")["post"] is None)

    press(page, "Escape", "r")
    page.keyboard.type("hazle st")
    page.keyboard.press("Enter")
    expect(page.locator("#closure-note")).to_contain_text("every street named Hazel Street")
    press(page, "Control+Enter")
    expect(page.locator("#notices")).to_contain_text("Hazel Street closed")
    for spot in [{"x": 200, "y": 400}, {"x": 300, "y": 500}]:
        page.locator("#map").click(position=spot)
    page.get_by_role("button", name="Close the road").click()
    expect(page.locator("#notices")).to_contain_text(re.compile(r"The area around \w+ .* closed"))
    page.get_by_role("combobox", name="Hospital").select_option(IMAGE)
    page.get_by_role("button", name="Divert", exact=True).click()
    expect(page.locator("#map .diverted")).to_have_count(1)
    expect(page.locator("#map .leaflet-overlay-pane path").first).to_be_attached()
    assert serious_faults(page) == []
    for left in (2, 1, 0):
        page.get_by_role("button", name="Lift").first.click()
        expect(page.locator("#notices li")).to_have_count(left)
    assert api.get("/api/closures") == api.get("/api/diversions") == []


def test_a_draft_and_the_events_outlast_a_broker_and_back_signs_nobody_in(visit, fleet):
    def events_on(page):
        expect(page.locator("#log")).to_contain_text("Call kept is cancelled")
        return page.locator("#log li").filter(has_text=re.compile("kept|Hazel")).all_text_contents()

    first, second = fleet.apis
    first.submit("kept", 6, 2, priority=3, address="12 Hidden Lane")
    wait_until(lambda: first.call("kept")["unit"])
    first.ask("PATCH", "/api/calls/kept", {"priority": 2})
    cancel_all(first)
    leaver, page = sign_in(visit, fleet), sign_in(visit, fleet)
    expect(page.locator("#log")).to_contain_text("stood down from call kept")
    events = events_on(page)
    page.keyboard.press("n")
    page.keyboard.type("elm & maipo\n2Half a thought")
    expect(page.locator("#call-place")).to_contain_text("Pinned at Elm")

    fleet.brokers[0].stop(signal.SIGKILL)
    page.get_by_text("Through broker-2").click()
    page.wait_for_url(f"{second.url}/#new*")
    expect(page.locator("#new-call").get_by_label("Notes")).to_have_value("Half a thought")
    assert events_on(page) == events
    expect(leaver.get_by_text("Through broker-2")).to_be_visible()
    leaver.get_by_role("button", name="Sign out").click()
    expect(leaver.get_by_role("dialog")).to_be_visible()
    fleet.brokers[0] = fleet.start_broker(0)
    wait_until(lambda: first.get("/api/status")["units_free"] == 3)
    leaver.go_back()
    assert not leaver.url.startswith(first.url)
    leaver.goto(first.url)
    expect(leaver.get_by_role("dialog")).to_be_visible()

    page.goto(f"{first.url}/#token={fleet.tokens['maria']}")
    assert events_on(page) == events
    page.get_by_role("button", name="Sign out").click()
    expect(page.get_by_role("dialog")).to_be_visible()
    page.go_back()
    assert page.url.startswith(second.url)
    expect(page.get_by_role("dialog")).to_be_visible()
    expect(page.locator("#units li")).to_have_count(0)
    assert visit.problems_but("Failed to load resource", second.url) == []


def test_a_call_is_worked_with_no_mouse_through_the_death_of_its_broker(visit, fleet):
    first, second = fleet.apis
    page = sign_in(visit, fleet)
    page.keyboard.press("n")
    page.keyboard.type("21 chesnut stret")
    expect(page.locator("#call-place").get_by_role("option").first).to_contain_text(
        "21 Chestnut Street"
    )
    assert serious_faults(page) == []
    page.keyboard.press("Enter")
    expect(page.get_by_role("radio", name="Life-threatening")).to_be_focused()
    page.keyboard.press("3")
    page.keyboard.type("Ring twice")
    page.keyboard.press("Control+Enter")
    row = call_row(page, "21 Chestnut Street")
    expect(row).to_contain_text(re.compile(f"P3.*{SCRIPT} .BLS. due in \\d"))
    (call,) = first.get("/api/calls?open=true")
    assert (call["lat"], call["lon"], call["notes"]) == (0.004, 0.0041, "Ring twice")

    tab_to(page, page.get_by_role("button", name="Life-threatening"))
    page.keyboard.press("Enter")
    expect(row).to_contain_text("P1")
    expect(page.get_by_label("Choose the unit")).to_contain_text(re.compile(r"U3.*\d to drive"))
    tab_to(page, page.get_by_label("Choose the unit"))
    page.keyboard.type("U3")
    press(page, "Tab", "Enter")
    expect(row).to_contain_text("U3 (BLS) has not accepted")
    expect(row).to_contain_text("Held")
    expect(unit_row(page, "U3")).to_contain_text("Not accepted")

    crew = visit(fleet.crew, phone=True)
    expect(crew.locator("body")).to_contain_text(re.compile("21 Chestnut Street.*Ring twice", re.S))
    crew.get_by_role("button", name="Accept").tap()
    expect(row).to_contain_text(re.compile(r"U3 .BLS. due in \d"))
    crew.close()

    page.keyboard.press("n")
    page.keyboard.type("ivy & osor")
    fleet.brokers[0].stop(signal.SIGKILL)
    expect(page.locator("#broker")).to_have_text("Through broker-2")
    page.keyboard.type("no")
    page.keyboard.press("Enter")
    expect(page.locator("#call-place")).to_contain_text("Pinned")
    page.keyboard.press("Control+Enter")
    expect(call_row(page, "Ivy Street & Osorno Avenue")).to_contain_text("U2 (ALS) due in")
    expect(page.locator("#log")).to_contain_text("U2 sets off")
    expect(page.locator("#alerts")).to_contain_text(re.compile(r"\bbroker\b"))
    expect(page.locator("#call-card")).to_be_visible()
    page.keyboard.press("q")
    expect(row).to_be_focused()
    press(page, "Enter")
    tab_to(page, page.get_by_role("button", name="Hand back"))
    page.keyboard.press("Enter")
    expect(row).not_to_contain_text("Held")
    assert "maria" in " ".join(second.get(f"/api/calls/{call['id']}/explain")["lines"])

    fleet.brokers[1].stop(signal.SIGKILL)
    expect(page.locator("#alarm")).to_contain_text("No connection to any broker")
    expect(page.locator("#alert-bar")).to_have_attribute("data-level", "loud")
    assert visit.problems_but("Failed to load resource", second.url) == []
