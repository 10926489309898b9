"""A dispatcher's shift, on two real brokers in real time. The last test kills them.

SCRIPT and U2 are simulated, U3 has a real crew with a phone, and U4 is never started.
"""

import re
import signal
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
from playwright.sync_api import expect

from ambuswarm.console.tokens import add_token
from ambuswarm.launch.local.supervisor import reserve_address
from support.pages import (
    IMAGE,
    SCRIPT,
    call_row,
    figure,
    fits_the_screen,
    serious_faults,
    tab_to,
    town_with_odd_names,
    unit_row,
)
from support.processes import Api, named_town_scenario, running, wait_until

TOKEN = "a-token-for-tests-only"
TYPES = """positioning.enabled = false
driving.response_speed = [0.2, 0.2, 0.2]
[[unit_types]]
name = "BLS"
[[unit_types]]
name = "ALS"
also_serves = ["BLS"]
"""
COUNT_TONES = """
const start = OscillatorNode.prototype.start;
window.tones = 0;
OscillatorNode.prototype.start = function (...when) { tones++; return start.apply(this, when); };
"""


@pytest.fixture(scope="module")
def fleet(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    scenario = town_with_odd_names(folder, named_town_scenario, units=4, extra=TYPES)
    rows = ["unit,station,type", f"{SCRIPT},S1,BLS", "U2,S2,ALS", "U3,S3,BLS", "U4,S4,BLS"]
    (folder / "fleet.csv").write_text("\n".join(rows))
    tokens = {
        name: add_token(folder / "tokens.json", name, role)
        for name, role in [("maria", "dispatch"), ("wall", "view")]
    }
    with ExitStack() as stack:

        def start(name, command, *flags):
            process = running(
                folder / f"{name}.log", command, scenario, *flags, AMBUSWARM_TOKEN=TOKEN
            )
            return stack.enter_context(process)

        binds, https = ([reserve_address(stack) for _ in range(2)] for _ in range(2))
        brokers = []
        for own, name in enumerate(["broker", "broker-2"]):
            flags = ["--name", name, "--bind", binds[own], "--http", https[own]]
            flags += ["--peer", binds[1 - own], "--peer-url", f"http://{https[1 - own]}"]
            brokers.append(start(name, "broker", *flags, "--tokens", folder / "tokens.json"))
        crew = reserve_address(stack)
        for number, (unit, *flags) in enumerate([[SCRIPT], ["U2"], ["U3", "--crew", crew]]):
            start(f"unit{number}", "agent", "--unit", unit, "--broker", ",".join(binds), *flags)
        apis = [Api(f"http://{http}", TOKEN) for http in https]
        wait_until(lambda: all(api.get("/api/status")["units_free"] == 3 for api in apis))
        yield SimpleNamespace(apis=apis, brokers=brokers, tokens=tokens, crew=f"http://{crew}")


def sign_in(visit, fleet, name="maria", **options):
    page = visit(f"{fleet.apis[0].url}/#token={fleet.tokens[name]}", **options)
    page.wait_for_selector("body.ready")
    return page


def press(page, *keys):
    for key in keys:
        page.keyboard.press(key)


def cancel(api, call_id):
    api.ask("POST", f"/api/calls/{call_id}/cancel")
    wait_until(lambda: api.get("/api/status")["units_free"] == 3)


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
    expect(page.locator("#call-notes")).to_have_text(SCRIPT)
    expect(page.locator("#detail").get_by_role("button")).to_have_text(["\N{MULTIPLICATION SIGN}"])
    assert fits_the_screen(page)
    assert serious_faults(page) == []
    press(page, "Escape", "n")
    expect(page.locator("#detail")).to_be_hidden()
    cancel(fleet.apis[0], "seen")
    assert visit.problems_but("401") == []


def test_needs_change_a_refusal_sounds_and_cancelling_asks_first(visit, fleet):
    api = fleet.apis[0]
    api.submit("fall", 6, 2, priority=3, needs=["BLS"])
    page = sign_in(visit, fleet)
    page.evaluate(f"() => {{{COUNT_TONES}}}")
    call_row(page, "Chestnut Street").click()  # a call with no address is told by its streets
    page.get_by_text("Change needs").click()
    page.locator("#edit-form").get_by_label("ALS").fill("1")
    notes = page.locator("#edit-form").get_by_label("Notes")
    notes.fill("Gate code 12")
    api.ask("PATCH", "/api/calls/fall/details", {"address": "Back yard", "notes": "From elsewhere"})
    expect(call_row(page, "Back yard")).to_be_visible()
    expect(notes).to_have_value("Gate code 12")
    expect(notes).to_be_focused()
    assert serious_faults(page) == []
    page.keyboard.press("Control+Enter")
    expect(call_row(page, "Back yard")).to_contain_text("U2 (ALS)")
    expect(page.locator("#call-notes")).to_have_text("Gate code 12")

    page.get_by_label("For the need").select_option("BLS")
    page.get_by_label("Choose the unit").select_option("U3")
    page.get_by_role("button", name="Assign and hold").click()
    expect(call_row(page, "Back yard")).to_contain_text("U3 (BLS) has not accepted")
    Api(fleet.crew).ask("POST", "/api/crew", {"action": "decline"})
    expect(page.locator("#call-overrides")).to_contain_text("refused, as the crew declined")
    expect(page.locator("#call-orders")).to_contain_text("U3 (BLS) declined")
    expect(page.locator("#log")).to_contain_text("U3 declines call fall")

    expect(page.locator("#alert-bar")).to_have_attribute("data-level", "loud")
    page.wait_for_function("() => tones > 3")  # more than one peal
    assert serious_faults(page) == []
    while fresh := [one for one in api.get("/api/alerts") if not one["acknowledged_by"]]:
        expect(page).to_have_title(re.compile(rf"^\({len(fresh)}\)"))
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
    cancel(api, "fall")


def test_units_roads_and_hospitals_take_a_dispatchers_word(visit, fleet):
    api, page = fleet.apis[0], sign_in(visit, fleet)
    unit_row(page, "U2").click()
    page.get_by_role("button", name="Take out of service").click()
    expect(page.locator("#unit-facts")).to_contain_text("Out of service")
    page.get_by_role("button", name="Return to service").click()
    page.get_by_role("combobox", name="Post").fill("elm & maipo")
    page.get_by_role("option", name="Elm Street & Maipo Avenue").click()
    page.get_by_role("button", name="Send to this post").click()
    expect(page.locator("#unit-overrides")).to_contain_text("Post: held")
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
    expect(page.locator("#notices")).to_contain_text("An area closed")
    page.get_by_role("combobox", name="Hospital").select_option(IMAGE)
    page.get_by_role("button", name="Divert", exact=True).click()
    expect(page.locator("#map .diverted")).to_have_count(1)
    expect(page.locator("#map .leaflet-overlay-pane path").first).to_be_attached()
    assert serious_faults(page) == []
    for left in (2, 1, 0):
        page.get_by_role("button", name="Lift").first.click()
        expect(page.locator("#notices li")).to_have_count(left)
    assert api.get("/api/closures") == api.get("/api/diversions") == []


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
    tab_to(page, page.locator("#new-call").get_by_label("Notes"))
    page.keyboard.type("Ring twice")
    page.keyboard.press("Control+Enter")
    row = call_row(page, "21 Chestnut Street")
    expect(row).to_contain_text(re.compile(f"P3.*{SCRIPT} in \\d"))
    (call,) = first.get("/api/calls?open=true")
    assert (call["lat"], call["lon"], call["notes"]) == (0.004, 0.0041, "Ring twice")

    tab_to(page, page.get_by_role("button", name="Life-threatening"))
    page.keyboard.press("Enter")
    expect(row).to_contain_text("P1")
    expect(page.get_by_label("Choose the unit")).to_contain_text(re.compile(r"U3.*\d to drive"))
    tab_to(page, page.get_by_label("Choose the unit"))
    page.keyboard.type("U3")
    press(page, "Tab", "Enter")
    expect(row).to_contain_text("U3 has not accepted")
    expect(row).to_contain_text("Held")
    expect(unit_row(page, "U3")).to_contain_text("Not accepted")

    crew = visit(fleet.crew, phone=True)
    expect(crew.locator("body")).to_contain_text(re.compile("21 Chestnut Street.*Ring twice", re.S))
    crew.get_by_role("button", name="Accept").tap()
    expect(row).to_contain_text(re.compile(r"U3 in \d"))
    crew.close()

    page.keyboard.press("n")
    page.keyboard.type("ivy & osor")
    fleet.brokers[0].stop(signal.SIGKILL)
    expect(page.locator("#broker")).to_have_text("Through broker-2")
    page.keyboard.type("no")
    page.keyboard.press("Enter")
    expect(page.locator("#call-position")).to_contain_text("Pinned")
    page.keyboard.press("Control+Enter")
    expect(call_row(page, "Ivy Street & Osorno Avenue")).to_contain_text("U2 in")
    expect(page.locator("#log")).to_contain_text("U2 sets off")
    expect(page.locator("#alerts")).to_contain_text(re.compile(r"\bbroker\b"))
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
