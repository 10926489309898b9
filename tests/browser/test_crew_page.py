"""A real broker, and a real agent whose crew uses a phone."""

import pytest
from playwright.sync_api import expect

from support.pages import IMAGE, SCRIPT, fits_the_screen, town_with_odd_names
from support.processes import Api, running, wait_until

TOKEN = "a-token-for-tests-only"
ADDRESS = r"127\.0\.0\.1:\d+"


@pytest.fixture(scope="module")
def service(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("crew")
    scenario = town_with_odd_names(folder, units=1, extra="positioning.enabled = false\n")
    (folder / "token").write_text(TOKEN)
    ports = ["--bind", "127.0.0.1:0", "--http", "127.0.0.1:0"]
    with running(folder / "broker.log", "broker", scenario, *ports) as broker:
        options = ["--unit", SCRIPT, "--crew", "127.0.0.1:0", "--crew-token-file", folder / "token"]
        options += ["--broker", broker.wait_for(f"Listening at ({ADDRESS})")[1]]
        with running(folder / "agent.log", "agent", scenario, *options) as agent:
            url = agent.wait_for(f"http://{ADDRESS}")[0]
            yield Api(broker.wait_for(f"http://{ADDRESS}")[0]), f"{url}/#token={TOKEN}", agent


def tap(page, name):
    button = page.get_by_role("button", name=name)
    expect(button).to_be_in_viewport(ratio=1)
    assert button.bounding_box()["height"] >= 56
    button.tap()


def test_a_crew_finishes_a_call(visit, service):
    api, url, _ = service
    page = visit(url, phone=True)
    expect(page.locator("h1")).to_have_text(SCRIPT)
    expect(page.locator("#headline")).to_have_text("Wait here")

    api.submit("c1", 9, 8, priority=1)
    expect(page.locator("#order")).to_contain_text("Priority 1 · call c1")
    expect(page.locator("#navigate")).to_have_attribute("href", "geo:0.016,0.018?q=0.016,0.018")
    for button, headline in [
        ("Accept", "Drive to the patient"),
        ("At scene", "With the patient"),
        ("Transporting", f"Drive to {IMAGE}"),
        ("At hospital", f"Hand over at {IMAGE}"),
        ("Free", "Drive to your post"),
    ]:
        tap(page, button)
        expect(page.locator("#headline")).to_have_text(headline)
        assert fits_the_screen(page)
    wait_until(lambda: api.call("c1")["cleared_s"])
    assert (api.call("c1")["unit"], api.call("c1")["hospital"]) == (SCRIPT, IMAGE)


def test_going_out_of_service_takes_two_taps_and_a_dead_unit_is_obvious(visit, service):
    api, url, agent = service
    page = visit(url, phone=True)
    tap(page, "Out of service")
    expect(page.locator("#actions")).to_have_text("Out of service? Tap again")
    page.get_by_role("button").tap()
    expect(page.locator("#state")).to_have_text("Out of service")
    wait_until(lambda: api.get("/api/units")[0]["state"] == "off_duty")

    agent.stop()
    expect(page.locator("#alarm")).to_contain_text("No connection")
    tap(page, "Back in service")
    expect(page.locator("#refusal")).to_contain_text("did not answer")
    assert visit.problems_but("Failed to load resource") == []
