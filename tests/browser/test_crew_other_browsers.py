"""The main path of the crew's page, in Firefox and WebKit."""

from support.crews import serving_a_crew
from support.processes import named_town_scenario, wait_until


def test_a_call_is_worked_from_accept_to_free(other_browser, tmp_path):
    page = other_browser
    with serving_a_crew(named_town_scenario(tmp_path, units=1)) as service:
        page.open(service.page_url, width=500, height=800)
        page.see("#state", "Free")
        service.order("c1", 9, 8, address="21 Ivy Street")
        page.see("#address", "21 Ivy Street")
        page.see("#turn", "Street")
        page.click("#actions button:enabled", "Accept")
        page.see("#headline", "Drive to the patient")
        service.ask("POST", "/api/calls/c1/notes", {"text": "DANGER: a dog"})
        page.see("#news", "DANGER: a dog")
        page.click("#seen[aria-disabled=false]", "Seen")
        page.click("#actions button:enabled", "At scene")
        page.click("#choices button:enabled", "Yes, at scene")
        for step in ("Transporting", "At hospital", "Free"):
            page.click("#actions button.main:enabled", step)
        wait_until(lambda: service.call("c1")["cleared_s"])
        assert service.view()["banners"] == []
        page.click("#open-device")
        page.see("#choice", "this page gets no position")
