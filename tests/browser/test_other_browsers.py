"""The console in Firefox and WebKit."""

from selenium.webdriver.common.keys import Keys

from support.pages import overdue_swarm
from support.processes import named_town_scenario, running_swarm, wait_until
from support.webdriver import firefox

# A hidden tab cannot be driven, so it tells the broker what it did, in a note.
TELL_WHEN_HIDDEN = """
const tell = (what) => {
  const body = JSON.stringify({ text: `${what} ${document.visibilityState} ${document.title}` });
  const headers = { "Content-Type": "application/json" };
  fetch("api/calls/c/notes", { method: "POST", headers, body });
};
// A machine with no sound card never starts its audio.
Object.defineProperty(BaseAudioContext.prototype, "state", { get: () => "running" });
OscillatorNode.prototype.start = OscillatorNode.prototype.stop = () => tell("tone");
window.Notification = class {
  static permission = "granted";
  constructor() { tell("notification"); }
  close() {}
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
        page.click("#move-address")
        page.type(Keys.CONTROL, "a")
        page.type("ivy & osorno")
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
        page.driver.execute_script(TELL_WHEN_HIDDEN)
        page.driver.switch_to.new_window("tab")
        swarm.submit("c", 5, 5)
        for what in ("tone", "notification"):
            wait_until(lambda what=what: f"{what} hidden (1)" in swarm.call("c")["notes"])
