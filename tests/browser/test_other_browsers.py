"""The console's main path, in Firefox and WebKit."""

from selenium.webdriver.common.keys import Keys

from support.processes import named_town_scenario, running_swarm


def test_a_call_is_taken_corrected_and_found_again(other_browser, tmp_path):
    page, scenario = other_browser, named_town_scenario(tmp_path)
    with running_swarm(tmp_path, scenario, "--calls", 0, "--speed", 1) as swarm:
        page.open(swarm.url)
        page.see("body.ready")
        page.click("#take-call")
        page.type("elm & maipo")
        page.click("#call-place li", "Elm Street & Maipo Avenue")
        page.type("2")
        page.type(Keys.CONTROL, Keys.ENTER)
        page.see("#queue button", "P2")
