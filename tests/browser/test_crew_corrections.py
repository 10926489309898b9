"""Corrections, interruptions and long texts, on a small phone and with real processes."""

import signal

import pytest
from playwright.sync_api import expect

from support.crew_pages import confirm, is_in_view, open_on_a_small_phone, polls, rings, tap
from support.crews import serving_a_crew
from support.pages import centre, fits_the_screen, serious_faults
from support.processes import named_town_scenario, wait_until

ADDRESS = "Flat 3, the second block behind the old fish market, 1200 Ginkgo Street, " * 4
NOTES = " ".join(f"This is remark {number} of the caller." for number in range(60))
DANGER = "DANGER: man with a knife"


@pytest.fixture(scope="module")
def town(browser, tmp_path_factory):
    """U1 is real and starts at (1, 1). U2 is simulated, at the far end of town."""
    rules = "positioning.enabled = false\ndispatch.cover_weight = 0\ndispatch.soon_s = 3600\n"
    scenario = named_town_scenario(tmp_path_factory.mktemp("crew"), units=2, extra=rules)
    with serving_a_crew(scenario, ["U1", "U2"]) as service:
        yield service


@pytest.fixture
def service(town):
    yield town
    for call in town.get("/api/calls?open=true"):
        if not call["arrived_s"]:
            town.ask("POST", f"/api/calls/{call['id']}/cancel")
    wait_until(lambda: town.view()["state"] != "responding")
    town.say("free")
    town.say("seen")


def add_note(service, call, text):
    service.ask("POST", f"/api/calls/{call}/notes", {"text": text})


@pytest.mark.parametrize("scheme", ["light", "dark"])
def test_long_texts_leave_the_map_in_view_and_a_new_note_rings_until_seen(visit, service, scheme):
    page = open_on_a_small_phone(visit, service, color_scheme=scheme)
    service.order(scheme, 3, 2, priority=3, address=ADDRESS, notes=NOTES)
    tap(page, "Accept")
    expect(page.locator("#headline")).to_have_text("Drive to the patient")
    expect(page.locator("#route")).to_be_in_viewport(ratio=1)
    assert page.locator("#route").bounding_box()["height"] >= 120
    assert is_in_view(page, "#call-notes", "remark 0")
    paper = page.evaluate("getComputedStyle(document.documentElement).backgroundColor")
    assert (paper == "rgb(255, 255, 255)") == (scheme == "light")
    assert fits_the_screen(page)
    assert serious_faults(page) == []
    page.get_by_role("button", name="Read all").tap()
    expect(page.locator("#choice-text p")).to_have_text([ADDRESS, NOTES])

    add_note(service, scheme, DANGER)
    assert is_in_view(page, "#news", DANGER)
    service.ask("PATCH", f"/api/calls/{scheme}", {"priority": 1})
    assert is_in_view(page, "#news", "is now priority 1")
    assert serious_faults(page) == []
    tap(page, "Seen")
    expect(page.locator("#news")).not_to_contain_text(DANGER)
    assert rings(page)
    tap(page, "Seen")
    expect(page.locator("#news")).to_be_hidden()
    assert is_in_view(page, "#call-notes", DANGER)


def test_a_long_note_cannot_be_put_away_before_its_end_is_in_view(visit, service):
    page = open_on_a_small_phone(visit, service)
    service.order("long", 3, 2)
    add_note(service, "long", f"{NOTES[:900]} {DANGER}")
    assert not is_in_view(page, "#news", DANGER)
    while page.locator("#seen").text_content() == "More":
        tap(page, "More")
        polls(page, 1)
    assert is_in_view(page, "#news", DANGER)


def test_a_wrong_arrival_is_questioned_and_undone_and_a_moved_call_rings(visit, service):
    page = open_on_a_small_phone(visit, service)
    service.order("wrong", 4, 4)
    tap(page, "At scene")
    expect(page.locator("#choice")).to_contain_text("You have not accepted this call.")
    expect(page.locator("#choice")).to_contain_text("m from the patient.")
    assert service.view()["state"] == "responding"
    tap(page, "Yes, at scene")
    wait_until(lambda: service.call("wrong")["arrived_s"])
    confirm(page, "Undo")
    wait_until(lambda: service.call("wrong")["state"] == "assigned")
    tap(page, "Accept")
    expect(page.locator("#headline")).to_have_text("Drive to the patient")
    confirm(page, "At scene")
    wait_until(lambda: service.call("wrong")["arrived_s"])
    service.ask("POST", "/api/calls/wrong/undo-arrival", {"unit": "U1"})
    expect(page.locator("#news")).to_contain_text("A dispatcher has undone your arrival")
    tap(page, "Accept")
    expect(page.locator("#headline")).to_have_text("Drive to the patient")

    service.ask("PATCH", "/api/calls/wrong", {"lat": 0.002, "lon": 0.008})
    expect(page.locator("#news")).to_contain_text("Call wrong is at another place.")
    expect(page.locator("#navigate")).to_have_attribute("href", "geo:0.002,0.008?q=0.002,0.008")
    assert rings(page)


def test_a_double_tap_declines_nothing_and_a_decline_is_acknowledged(visit, service):
    page = open_on_a_small_phone(visit, service)
    service.order("twice", 2, 2)
    decline = page.get_by_role("button", name="Decline")
    expect(decline).to_be_enabled()
    spot = centre(decline)
    for _ in range(2):
        page.touchscreen.tap(*spot)
    polls(page, 2)
    page.touchscreen.tap(*spot)
    polls(page, 1)
    assert service.view()["state"] == "responding"
    tap(page, "Yes, decline")
    expect(page.locator("#notes")).to_contain_text("You declined call twice.")


def test_a_crew_sees_its_backup_and_refuses_its_next_call(visit, service):
    page = open_on_a_small_phone(visit, service)
    service.order("held", 1, 2)
    service.say("at_scene")
    tap(page, "Ask for a unit")
    tap(page, "Any ambulance")
    expect(page.locator("#notes")).to_contain_text("Backup (ambulance): U2 is on its way.")
    service.ask("POST", "/api/calls/held/cancel")
    for action in ("transporting", "at_hospital"):
        service.say(action)
    service.submit("next", 6, 6, priority=1)
    expect(page.locator("#news")).to_contain_text("Next comes call next, priority 1.")
    confirm(page, "Refuse next call")
    wait_until(lambda: service.call("next")["unit"] == "U2")
    expect(page.locator("#state")).to_have_text("At hospital")


def test_the_turns_and_the_true_place_are_on_the_page(visit, service):
    here = {"latitude": 0.002, "longitude": 0.002, "accuracy": 5}
    page = open_on_a_small_phone(visit, service, permissions=["geolocation"], geolocation=here)
    page.get_by_label("Phone's position").check()
    wait_until(lambda: service.view()["fix"] == "ok")
    service.order("field", 4, -1.5)
    expect(page.locator("#notes")).to_contain_text("The route ends 330 m from the patient.")
    expect(page.locator("#turn")).to_contain_text(f"into {service.view()['turns'][0]['street']}")
    assert {turn["street"].split()[1] for turn in service.view()["turns"]} <= {"Street", "Avenue"}
    page.locator("#navigate").tap()
    expect(page.locator("#choice")).to_contain_text("this page gets no position")
    tap(page, "Back")
    page.get_by_role("button", name="Device").tap()
    tap(page, "Set up a tracker app")
    expect(page.locator("#choice")).to_contain_text(service.crew.get("/api/crew/tracker")["id"])


def test_a_hidden_page_notifies_without_the_patients_details(visit, service):
    page = open_on_a_small_phone(visit, service, permissions=["notifications"])
    page.evaluate("Object.defineProperty(document, 'hidden', { value: true, configurable: true })")

    def notifications():
        return page.evaluate("""async () => {
          const [registration] = await navigator.serviceWorker.getRegistrations();
          return (await registration.getNotifications()).map(({ title, body }) => [title, body]);
        }""")

    service.order("hidden", 2, 2, priority=1, address=ADDRESS)
    assert wait_until(notifications) == [["U1", "New call, priority 1"]]
    page.evaluate("delete document.hidden")
    wait_until(lambda: not notifications())


def test_a_restart_keeps_unseen_banners_and_the_patients_notes_keep_coming(visit, service):
    page = open_on_a_small_phone(visit, service)
    service.order("aboard", 2, 1, address="7 Birch Street", notes="Key under the mat.")
    service.say("at_scene")
    service.ask("PATCH", "/api/units/U1", {"hospital": "General"})
    add_note(service, "aboard", DANGER)
    expect(page.locator("#news")).to_contain_text(DANGER)

    service.agent.stop(signal.SIGKILL)
    expect(page.locator("#alarm")).to_contain_text("No connection")
    service.start_agent()
    expect(page.locator("#alarm")).to_be_hidden()
    add_note(service, "aboard", "Police are coming")
    expect(page.locator("#news")).to_contain_text(f"Police are coming\n{DANGER}")
    expect(page.locator("#news")).to_contain_text("A dispatcher has chosen your hospital: General.")
    expect(page.locator("#news")).not_to_contain_text("Key under the mat.")
    expect(page.locator("#address")).to_have_text("7 Birch Street")
    assert rings(page)
    stored = b"".join(path.read_bytes() for path in service.folder.rglob("unit.sqlite*"))
    assert b"aboard" in stored
    assert not any(private in stored for private in (b"Birch", b"knife", b"mat."))
    assert visit.problems_but("Failed to load resource") == []
