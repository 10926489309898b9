"""A dispatcher who hurries, is interrupted and corrects things. The tests share one fleet."""

import re

import pytest
from playwright.sync_api import expect

from ambuswarm.console.tokens import revoke_token
from support.desks import cancel_all, desk_fleet, sign_in
from support.pages import IMAGE, SCRIPT, call_row, centre, figure, serious_faults, unit_row
from support.processes import Api, wait_until

SETTINGS = 'dispatch.needs = [["ALS"], ["BLS"], ["BLS"]]\n'
ELM_AND_MAIPO = (0.008, 0.012)
# Requests whose path matches wait in `held` until the test lets them go.
HOLD = """(pattern) => {
  const real = window.fetch;
  window.held = [];
  window.release = () => { window.fetch = real; held.forEach((go) => go()); };
  window.fetch = async (url, options) => {
    if (new RegExp(pattern).test(url)) await new Promise((go) => held.push(go));
    return real(url, options);
  };
}"""


@pytest.fixture(scope="module")
def fleet(browser, tmp_path_factory):
    folder = tmp_path_factory.mktemp("desk")
    with desk_fleet(folder, settings=SETTINGS, crew_flags=["--answer-within-s", 8]) as fleet:
        yield fleet


@pytest.fixture
def api(fleet):
    yield fleet.apis[0]
    cancel_all(fleet.apis[0])


@pytest.fixture
def page(visit, fleet, api):
    return sign_in(visit, fleet)


def button(page, name):
    return page.get_by_role("button", name=name, exact=isinstance(name, str))


def the_call(api):
    (call,) = wait_until(lambda: api.get("/api/calls?open=true"))
    return call


def place_of(call):
    return call["lat"], call["lon"]


def type_junction(page):
    page.keyboard.press("n")
    page.keyboard.type("elm maipo")
    expect(page.locator("#call-place li").first).to_contain_text("Elm Street & Maipo Avenue")


def arrive(fleet):
    crew = Api(fleet.crew)
    wait_until(lambda: crew.get("/api/crew")["order"])
    for action in ("accept", "at_scene"):
        crew.ask("POST", "/api/crew", {"action": action})


def new_notes(page):
    return page.locator("#new-call").get_by_label("Notes")


def test_a_stray_pin_does_not_take_the_next_call(page, api):
    page.locator("#map").click(position={"x": 150, "y": 560})
    page.keyboard.press("Escape")
    type_junction(page)
    page.keyboard.press("Control+Enter")
    assert place_of(the_call(api)) == ELM_AND_MAIPO


def test_an_address_that_is_far_from_the_pin_is_asked_about(page, api):
    page.locator("#map").click(position={"x": 150, "y": 560})
    page.locator("#call-address").fill("elm & maipo")
    page.keyboard.press("Control+Enter")
    expect(page.get_by_role("dialog")).to_contain_text(
        re.compile(r"Maipo Avenue is .* from the pin")
    )
    assert serious_faults(page) == []
    assert api.get("/api/calls?open=true") == []
    button(page, "Use the address").click()
    assert place_of(the_call(api)) == ELM_AND_MAIPO


def test_no_click_is_lost_while_matches_are_listed(page, api):
    page.keyboard.press("n")
    controls = [page.get_by_role("radio", name="Routine"), button(page, "Send the call")]
    routine, send, discard = map(centre, [*controls, button(page, "Discard")])
    page.keyboard.press("Escape")
    type_junction(page)
    page.mouse.click(*discard, delay=50)
    expect(page.locator("#detail")).to_be_hidden()
    type_junction(page)
    for spot in (routine, send):
        page.mouse.click(*spot, delay=50)
    call = the_call(api)
    assert (call["priority"], place_of(call)) == (3, ELM_AND_MAIPO)


def test_no_tap_is_lost_on_a_phone(visit, fleet, api):
    page = sign_in(visit, fleet, phone=True)
    button(page, "New call").tap()
    page.keyboard.type("elm maipo")
    page.locator("#call-place li").first.tap()
    button(page, "Send the call").tap()
    assert place_of(the_call(api)) == ELM_AND_MAIPO


def test_keys_that_do_not_wait_for_a_slow_search_go_where_they_were_meant(page, api):
    page.evaluate(HOLD, "/api/places")
    page.keyboard.press("n")
    page.keyboard.type("elm & maipo\n23 men, unconscious, near a quarry")
    page.keyboard.press("Control+Enter")
    page.evaluate("release()")
    call = the_call(api)
    assert (call["address"], call["priority"]) == ("Elm Street & Maipo Avenue", 2)
    assert call["notes"] == "3 men, unconscious, near a quarry"


def test_a_flat_keeps_the_pin_and_notes_may_follow_a_click_on_the_priority(page, api):
    type_junction(page)
    page.keyboard.press("Enter")
    expect(page.locator("#call-place")).to_contain_text("Pinned at Elm")
    page.locator("#call-address").press("End")
    page.keyboard.type(", flat 3")
    page.get_by_role("radio", name="Urgent").click()
    page.keyboard.type("1 man, unwell")
    page.keyboard.press("Control+Enter")
    call = the_call(api)
    assert (place_of(call), call["address"][-14:]) == (ELM_AND_MAIPO, "Avenue, flat 3")
    assert (call["priority"], call["notes"]) == (2, "1 man, unwell")


def test_text_outlasts_a_reload_and_another_call(page, api):
    for name, x in [("one", 3), ("two", 9)]:
        api.submit(name, x, 2, priority=3, address=f"Gate {name}")
    call_row(page, "Gate one").click()
    note = page.get_by_label("Add a note")
    note.fill("Half a thought")
    call_row(page, "Gate two").click()
    expect(note).to_have_value("")
    button(page, "New call").click()
    page.keyboard.type("elm & maipo\n2Chest pain")
    expect(page.locator("#call-place")).to_contain_text("Pinned at Elm")
    page.reload()
    expect(new_notes(page)).to_have_value("Chest pain")
    expect(page.get_by_role("radio", name="Urgent")).to_be_checked()
    expect(page.locator("#call-place")).to_contain_text("Pinned at Elm")
    call_row(page, "Gate one").click()
    expect(note).to_have_value("Half a thought")


def test_what_is_typed_during_a_slow_send_is_kept_and_can_follow(page, api):
    page.evaluate(HOLD, "/api/calls$")
    page.keyboard.press("n")
    page.keyboard.type("elm & maipo\n2Fall")
    page.keyboard.press("Control+Enter")
    page.wait_for_function("() => held.length")
    page.keyboard.type(", dog")
    page.evaluate("release()")
    expect(page.get_by_text("has been sent, but not what was typed")).to_be_visible()
    expect(new_notes(page)).to_be_focused()
    page.keyboard.press("Control+Enter")
    expect(page.locator("#call-notes")).to_contain_text("Fall, dog")
    assert the_call(api)["notes"] == "Fall, dog"


def test_the_form_sent_again_after_a_lost_answer_changes_that_call(page, api, visit, fleet):
    def lose_the_answer(route):
        route.fetch()
        route.abort()

    page.route("**/api/calls", lose_the_answer)
    page.keyboard.press("n")
    page.keyboard.type("elm & maipo\n2")
    for name, needs in [("Urgent", ["BLS"]), ("Life-threatening", ["ALS"])]:
        page.get_by_role("radio", name=name).check()
        page.keyboard.press("Control+Enter")
        expect(page.get_by_text("may have got through")).to_be_visible()
        assert the_call(api)["needs"] == needs
    api.ask("PATCH", f"/api/calls/{the_call(api)['id']}", {"lat": 0.002, "lon": 0.008})
    page.unroute_all(behavior="wait")
    page.get_by_role("radio", name="Urgent").check()
    page.keyboard.press("Control+Enter")
    expect(page.locator("#call-card")).to_be_visible()
    wait_until(lambda: the_call(api)["priority"] == 2)
    assert (the_call(api)["needs"], place_of(the_call(api))) == (["BLS"], (0.002, 0.008))
    assert visit.problems_but("Failed to load resource", fleet.apis[1].url) == []


def test_a_new_address_moves_the_call_even_after_an_arrival(page, api, fleet):
    api.submit("wrong", 1, 10, priority=2, address="1 Alder Street")
    arrive(fleet)
    call_row(page, "Alder").click()
    expect(page.locator("#call-orders")).to_contain_text("on scene")
    before = centre(page.locator(".call-marker"))
    page.get_by_text("Correct the address").click()
    page.locator("#move-address").fill("Somewhere else")
    button(page, "Save the address").click()
    expect(page.get_by_role("dialog")).to_contain_text("the pin, which has not moved")
    button(page, "Go back").click()
    page.locator("#move-address").fill("larch & elqui")
    button(page, "Save the address").click()
    button(page, "Use the address").click()
    expect(page.get_by_role("dialog")).to_contain_text("That will no longer count")
    button(page, "Move the call").click()
    expect(page.locator("#story")).to_contain_text('Elqui Avenue", in place of "1 Alder Street"')
    goal = {"lat": 0.02, "lon": 0.008}
    wait_until(lambda: api.get("/api/units/U3")["destination"] == goal)
    page.keyboard.press("Escape")
    wait_until(lambda: centre(page.locator(".call-marker"))[0] > before[0] + 100)


def test_two_desks_add_notes_and_neither_is_lost(page, api, visit, fleet):
    api.submit("noted", 6, 2, priority=3, address="The mill")
    desks = {"Dog in yard": page, "Gate code 12": sign_in(visit, fleet, "ivan")}
    for text, desk in desks.items():
        call_row(desk, "The mill").click()
        desk.get_by_label("Add a note").fill(text)
    for text, desk in desks.items():
        desk.keyboard.press("Control+Enter")
        expect(desk.locator("#call-notes")).to_contain_text(text)
        expect(desk.get_by_label("Add a note")).to_have_value("")
    notes = [re.compile(r"maria \d\d:.*Dog in yard"), re.compile(r"ivan \d\d:.*Gate code 12")]
    expect(page.locator("#call-notes li")).to_have_text(notes)


def test_the_needs_at_a_new_priority_are_chosen_and_a_lesser_unit_is_warned_of(page, api):
    api.submit("worse", 6, 2, priority=2, address="The mill")
    call_row(page, "The mill").click()
    page.get_by_role("button", name="Life-threatening").click()
    expect(page.get_by_role("dialog")).to_contain_text("BLS now. At P1 it would usually need ALS")
    assert serious_faults(page) == []
    button(page, "Use these needs").click()
    expect(call_row(page, "The mill")).to_contain_text(re.compile(r"P1.*U2 \(ALS\) due in"))
    assert api.call("worse")["needs"] == ["ALS"]

    page.get_by_label("Choose the unit").select_option(SCRIPT)
    button(page, "Assign and hold").click()
    expect(page.get_by_role("dialog")).to_contain_text("U2 (ALS) would be stood down")
    button(page, "Assign it anyway").click()
    expect(call_row(page, "The mill")).to_contain_text(f"{SCRIPT} (BLS), in place of ALS,")

    page.get_by_role("button", name="Routine").click()
    button(page, "Keep the old needs").click()
    expect(page.locator("#story")).to_contain_text("maria changed call worse from priority 1 to")
    assert (api.call("worse")["priority"], api.call("worse")["needs"]) == (3, ["ALS"])


def test_a_crews_wrong_arrival_is_undone_and_its_silence_is_no_refusal(page, api, fleet):
    expect(unit_row(page, "U3")).to_contain_text("position unknown")
    expect(page.locator("#alerts")).to_contain_text("The position of U3 is not known")
    api.submit("far", 1, 7, priority=2, address="The mill")
    arrive(fleet)
    call_row(page, "The mill").click()
    page.get_by_role("button", name="Undo the arrival of U3").click()
    button(page, "Undo the arrival").click()
    expect(page.locator("#call-orders")).to_contain_text("had not reached the patient after all")

    expect(page.locator("#call-orders")).to_contain_text("U3 (BLS) did not answer")
    expect(page.locator("#alerts")).to_contain_text("U3 did not answer call far, and has left")
    expect(page.locator("#log")).to_contain_text("U3 does not answer call far")
    expect(page.locator("#detail")).not_to_contain_text("declined")
    Api(fleet.crew).ask("POST", "/api/crew", {"action": "free"})


def test_a_hospital_is_chosen_and_diverting_the_last_one_is_warned_of(page, api):
    api.submit("carried", 9, 6)
    expect(unit_row(page, "U2")).to_contain_text("Responding")
    page.keyboard.press("r")
    page.get_by_role("combobox", name="Hospital").select_option(IMAGE)
    expect(page.locator("#last-hospital")).to_be_visible()
    button(page, "Divert").click()
    expect(page.locator("#alerts")).to_contain_text("Every hospital is on diversion")
    page.keyboard.press("Escape")
    unit_row(page, "U2").click()
    page.get_by_label("Take the patient to").select_option(label=f"{IMAGE} (diverted)")
    button(page, "Send there").click()
    expect(page.locator("#unit-facts")).to_contain_text(f"Sent to{IMAGE}")
    page.get_by_role("button", name="Lift").click()
    expect(page.locator("#notices li")).to_have_count(0)


def test_a_finished_call_is_found_and_has_a_link(page, api, visit, fleet):
    api.submit("long gone", 6, 2, priority=3, address="7 Peñuelas Court")
    cancel_all(api)
    page.keyboard.press("f")
    page.keyboard.type("penuelas court")
    expect(page.locator("#found li")).to_have_text([re.compile("Court.*long gone.*cancelled")])
    assert serious_faults(page) == []
    page.get_by_label("To", exact=True).fill("2001-01-01T00:00")
    expect(page.locator("#find-note")).to_have_text("No call matches.")
    page.get_by_label("To", exact=True).fill("")
    page.locator("#found a").click()
    expect(page.locator("#call-facts")).to_contain_text("Cancelled")
    other = visit(page.url)
    other.get_by_label("Token", exact=True).fill(fleet.tokens["wall"])
    other.keyboard.press("Enter")
    expect(other.locator("#call-where")).to_have_text("7 Peñuelas Court")
    assert visit.problems_but("401") == []


def test_a_revoked_token_takes_the_patients_off_the_page(visit, fleet, api):
    api.submit("secret", 6, 2, priority=3, address="12 Hidden Lane")
    page = sign_in(visit, fleet, "ivan")
    call_row(page, "Hidden Lane").click()
    expect(figure(page, "Assigned")).to_have_text("1")
    revoke_token(fleet.folder / "tokens.json", "ivan")
    expect(page.get_by_role("dialog")).to_contain_text("has been revoked")
    assert "Hidden" not in page.content()
    assert visit.problems_but("401") == []
