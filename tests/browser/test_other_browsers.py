"""The console in Firefox and WebKit."""

from selenium.webdriver.common.keys import Keys

from support.desks import COUNT_TONES
from support.pages import overdue_swarm
from support.processes import named_town_scenario, running_swarm, wait_until
from support.webdriver import firefox

# A hidden tab cannot be driven, so it tells the broker what it did, in a note.
TELL_WHEN_HIDDEN = """
window.Notification = class {
  static permission = "granted";
  close() {}
  constructor(_, { body }) {
    const text = JSON.stringify([document.hidden, document.title.slice(0, 3), tones > 0, body]);
    const headers = { "Content-Type": "application/json" };
    fetch("api/calls/c/notes", { method: "POST", headers, body: JSON.stringify({ text }) });
  }
};
"""


def test_a_call_is_taken_corrected_and_found_again(other_browser, tmp_path):
    page, scenario = other_browser, named_town_scenario(tmp_path)
    with running_swarm(tmp_path, scenario, "--calls", 0, "--speed", 0.2) as swarm:
        page.open(swarm.url)
        page.see("body.ready")
        assert not page.driver.find_element("id", "waiting").is_displayed(), "streets are drawn"
        page.click("#take-call")
        page.type("elm & maipo", Keys.ENTER)
        for keys in (["2"], ["Fall"], [Keys.CONTROL, Keys.ENTER]):
            page.type(*keys)
        page.see("#queue button", "due in")
        (call,) = swarm.get("/api/calls")
        assert (call["lat"], call["priority"], call["notes"]) == (0.008, 2, "Fall")

        page.click("#call-priority button", "Life-threatening")
        page.see("#queue button", "P1")
        page.click("#note-form textarea")
        page.type("Dog")
        page.click("#note-form button")
        page.see("#call-notes li", "Dog")
        page.click("#move-call summary")
        page.see("#move-address").clear()
        page.see("#move-address").send_keys("ivy & osorno")
        page.click("#move-place li", "Ivy Street & Osorno Avenue")
        page.click("#move-form button", "Save")
        wait_until(lambda: swarm.call(call["id"])["lat"] == 0.016)
        page.click("#cancel-call")
        page.click("#confirm button", "Cancel the call")
        page.see("#call-facts", "Cancelled")

        page.click("#find-call")
        page.type("osorno")
        page.click("#found a", call["id"])
        page.see("#story", "moved call")


def test_a_hidden_tab_sounds_counts_and_notifies(tmp_path):
    """In Firefox, since Playwright makes every tab of Chromium count as shown."""
    with overdue_swarm(tmp_path) as swarm, firefox() as page:
        page.open(swarm.url)
        page.see("#alarm", "No unit is free")
        page.click("#acknowledge")
        page.see("#alarm", "Acknowledged")
        is_audible = page.see("#sound").text == "Sound on"  # not with no sound card
        page.driver.execute_script(COUNT_TONES + TELL_WHEN_HIDDEN)
        page.driver.switch_to.new_window("tab")
        swarm.submit("c", 5, 5)
        told = wait_until(lambda: swarm.call("c")["notes"])
    assert told.startswith(f'[true,"(1)",{str(is_audible).lower()},"The priority 1 call c is past')
