"""A real broker, and a real agent whose crew uses a phone."""

from contextlib import contextmanager

import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from support.machines import ask
from support.pages import IMAGE, SCRIPT, fits_the_screen, town_with_odd_names
from support.processes import Api, running, wait_until

TOKEN = "a-token-for-tests-only"
ADDRESS = r"127\.0\.0\.1:\d+"
PLACE, NOTES = "12 Harbour <b>Lane</b>", "Key under the mat.\n" + IMAGE

# The real audio graph and wake lock run; this only counts what they are asked for.
SPY = """
window.tones = 0;
const start = OscillatorNode.prototype.start;
OscillatorNode.prototype.start = function () {
  tones += this.context.state === "running";
  start.call(this);
};
window.locks = [];
const request = WakeLock.prototype.request;
WakeLock.prototype.request = async function (kind) {
  locks.push(await request.call(this, kind));
  return locks.at(-1);
};
"""


class Service(Api):
    def __init__(self, broker, agent):
        super().__init__(broker.wait_for(f"http://{ADDRESS}")[0])
        self.broker, self.agent = broker, agent
        self._crew_url = agent.wait_for(f"http://{ADDRESS}")[0]
        self.page_url = f"{self._crew_url}/#token={TOKEN}"

    def route(self):
        return ask(f"{self._crew_url}/api/crew", token=TOKEN)[1]["route"]


@contextmanager
def serving_a_crew(folder):
    scenario = town_with_odd_names(folder, units=1, extra="positioning.enabled = false\n")
    with (folder / "hospitals.csv").open("a") as hospitals:
        hospitals.write("\nEast,0.002,0.022")
    (folder / "token").write_text(TOKEN)
    ports = ["--bind", "127.0.0.1:0", "--http", "127.0.0.1:0", "--log-level", "debug"]
    with running(folder / "broker.log", "broker", scenario, *ports) as broker:
        options = ["--unit", SCRIPT, "--crew", "127.0.0.1:0", "--crew-token-file", folder / "token"]
        options += ["--broker", broker.wait_for(f"Listening at ({ADDRESS})")[1], *ports[-2:]]
        with running(folder / "agent.log", "agent", scenario, *options) as agent:
            yield Service(broker, agent)


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    """The tests share it in order, and the last one ends it."""
    with serving_a_crew(tmp_path_factory.mktemp("crew")) as service:
        yield service


def tap(page, name):
    button = page.get_by_role("button", name=name)
    expect(button).to_be_in_viewport(ratio=1)
    assert button.bounding_box()["height"] >= 48
    button.tap()


def press(page, name):
    expect(page.get_by_role("button", name=name)).to_be_focused()
    expect(page.get_by_role("button", name=name)).to_be_enabled()
    page.keyboard.press("Enter")


def serious_faults(page):
    found = Axe().run(page).response["violations"]
    return [fault for fault in found if fault["impact"] in ("serious", "critical")]


def polls(page, count):
    for _ in range(count):
        page.wait_for_event("requestfinished", lambda request: request.url.endswith("/api/crew"))


def rings(page):
    before = page.evaluate("tones")
    polls(page, 4)
    return page.evaluate("tones") - before >= 2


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

    route = service.route()
    lat, lon = junction = route[len(route) // 2]
    service.ask("POST", "/api/closures", {"box": [lon - 1e-4, lat - 1e-4, lon + 1e-4, lat + 1e-4]})
    expect(page.locator("#news-text")).to_contain_text("a road has closed")
    assert junction not in service.route()
    tap(page, "Seen")
    service.ask("POST", "/api/closures", {"id": "fire", "box": [0.017, 0.015, 0.019, 0.017]})
    expect(page.locator("#notes")).to_contain_text("Your route enters a closure.")
    service.ask("DELETE", "/api/closures/fire")
    expect(page.locator("#notes")).not_to_contain_text("enters a closure")
    tap(page, "At scene")
    tap(page, "Transporting")
    expect(headline).to_have_text(f"Drive to {IMAGE}")

    service.ask("POST", "/api/diversions", {"hospital": IMAGE})
    expect(page.locator("#news")).to_contain_text("on diversion. Go to East instead.")
    expect(headline).to_have_text("Drive to East")
    expect(page.locator("#seen")).to_be_enabled()
    assert serious_faults(page) == []
    tap(page, "Seen")
    tap(page, "Choose hospital")
    assert serious_faults(page) == []
    tap(page, "ON DIVERSION")
    expect(page.locator("#notes")).to_contain_text(f"{IMAGE} is on diversion.")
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
    page.context.set_geolocation(here | {"accuracy": 8})
    expect(page.locator("#notes")).not_to_contain_text("too rough")

    def is_there():
        unit = service.get("/api/units")[0]
        return (unit["lat"], unit["lon"]) == pytest.approx((0.02, 0.004), abs=2e-4)

    wait_until(is_there)
    page.context.clear_permissions()
    expect(page.locator("#notes")).to_contain_text("No GPS fix")


def test_going_out_of_service_takes_two_taps_and_a_dead_broker_or_unit_is_obvious(visit, service):
    page = visit(service.page_url, phone=True)
    tap(page, "Out of service")
    expect(page.locator("#actions")).to_have_text("Out of service? Tap again")
    tap(page, "Tap again")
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
    tap(page, "Out of service")
    tap(page, "Tap again")
    expect(page.locator("#refusal")).to_contain_text("did not answer")
    assert visit.problems_but("Failed to load resource") == []
