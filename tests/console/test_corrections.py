"""Correcting, repeating and finding calls through the API, with real units on real sockets."""

import json
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from ambuswarm.console import alerts, corrections
from ambuswarm.core.rules import Dispatch, Positioning, Rules, Service, UnitType
from ambuswarm.core.vehicle import FixStatus
from ambuswarm.launch.commands.board_words import unit_lines, view_of
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.viewer.views import UnitView
from support.boards import served_kit
from support.frames import point_at
from support.live import agent_shell, kit_on, vacant_address
from support.towns import fleet_at, line, region_of

ROAD = line(10)
RULES = Rules(
    Service(target_s=(0.01, 0.01, 0.01)),
    Dispatch(needs=(("ALS",), ("BLS",), ("BLS",))),
    positioning=Positioning(enabled=False),
    unit_types=(UnitType("BLS"), UnitType("ALS", also_serves=("BLS",))),
)
KIT = replace(
    kit_on(ROAD, []),
    region=region_of(ROAD, rules=RULES, hospitals=(0, 9)),
    units=fleet_at(ROAD, [2, 9], ["BLS", "ALS"]),
)


@pytest.fixture
async def client(tmp_path):
    async with served_kit(KIT, tmp_path) as client:
        yield client


@asynccontextmanager
async def on_scene(client, folder, **more):
    """The BLS unit stands where the call is."""
    async with agent_shell(KIT.region, KIT.units[0], client.shell.address, folder / "unit"):
        await client.submit("c", priority=2, on_scene_s=1000, **more)
        yield await client.until("/api/calls/c", lambda call: call["state"] == "reached")


async def story_of(client, query=""):
    return "\n".join((await client.ask("GET", f"/api/calls/c/explain{query}"))[1]["lines"])


async def alerts_of(client, kind):
    return [one for one in (await client.ask("GET", "/api/alerts"))[1] if one["kind"] == kind]


async def test_a_call_moves_after_its_unit_has_arrived(client, tmp_path):
    async with on_scene(client, tmp_path, address="1 Elm St"):
        body = {"lat": 0, "lon": 0.016, "address": "8 Oak St"}
        for _ in range(2):
            status, call = await client.ask("PATCH", "/api/calls/c", body)
            assert (status, call["lon"], call["arrived_s"]) == (200, 0.016, None)
        await client.until("/api/units/U00", lambda unit: unit["destination"]["lon"] == 0.016)
    story = await story_of(client)
    assert story.count("moved call c by 1.33 km, from 0.00000, 0.00400 to 0.00000, 0.01600") == 1
    assert "Elm" not in story
    assert '"8 Oak St", in place of "1 Elm St"' in await story_of(client, "?private=true")


async def test_a_brokers_story_splits_a_response_from_its_journal(client, tmp_path):
    async with agent_shell(KIT.region, KIT.units[0], client.shell.address, tmp_path / "unit"):
        unit = await client.until("/api/units/U00", lambda unit: unit["state"] == "idle")
        await client.until("/api/status", lambda status: status["time_s"] > unit["reported_s"])
        await client.submit("c", priority=2, on_scene_s=1000)
        await client.until("/api/calls/c", lambda call: call["state"] == "reached")
    story = await story_of(client)
    for words in ("Waiting for the unit: ", "Turnout: ", "Drive: ", "U00 (BLS), 0 s away, was"):
        assert words in story


async def test_a_change_that_is_refused_changes_nothing(client):
    _, before = await client.submit("c", priority=2)
    for body, status in [
        ({}, 400),
        ({"lat": 0}, 400),
        ({"lat": 5, "lon": 5, "priority": 1, "address": "x"}, 422),
        ({"lat": 0, "lon": 0.01, "needs": ["boat"]}, 422),
    ]:
        assert (await client.ask("PATCH", "/api/calls/c", body))[0] == status
    after = (await client.ask("GET", "/api/calls/c"))[1]
    assert all(after[key] == before[key] for key in ("lon", "priority", "address", "needs"))


async def test_a_wrong_arrival_is_undone_once_however_often_that_is_sent(client, tmp_path):
    async with on_scene(client, tmp_path) as call:
        wrong = {"unit": "u00", "arrived_s": call["arrived_s"]}
        _, undone = await client.ask("POST", "/api/calls/c/undo-arrival", wrong)
        assert (undone["arrived_s"], undone["unmet"]) == (None, ["BLS"])
        again = await client.until("/api/calls/c", lambda call: call["arrived_s"])
        _, kept = await client.ask("POST", "/api/calls/c/undo-arrival", wrong)
        assert kept["arrived_s"] == again["arrived_s"] > call["arrived_s"]
        assert (await client.ask("POST", "/api/calls/c/undo-arrival", {"unit": "U01"}))[0] == 409
    assert (await story_of(client)).count("local undid the arrival of U00 at call c") == 1


async def test_notes_add_up_each_with_its_author_and_time(client):
    async def add(**note):
        return await client.ask("POST", "/api/calls/c/notes", note)

    await client.submit("c", notes="Fall")
    for note in ({"text": "Dog", "id": "n"}, {"text": "Gate 12"}, {"text": "Dog", "id": "n"}):
        _, call = await add(**note)
    assert call["notes"] == "Fall\nDog\nGate 12"
    assert [(n["by"], n["text"]) for n in call["note_list"]] == [
        ("local", text) for text in ("Fall", "Dog", "Gate 12")
    ]
    assert call["received_s"] < call["note_list"][1]["time_s"] < call["note_list"][2]["time_s"]
    _, call = await client.ask("PATCH", "/api/calls/c/details", {"notes": "Stroke"})
    assert call["notes"] == "Stroke\nDog\nGate 12"
    assert '"Stroke", in place of "Fall"' in await story_of(client, "?private=true")
    assert "Dog" not in await story_of(client)
    assert [(await add(text=" "))[0], (await add(text="Cat", id="n"))[0]] == [400, 409]
    assert [(await add(text=f"{n}" * 4000))[0] for n in range(5)] == [200] * 4 + [409]


async def test_the_longest_text_fits_however_it_is_escaped(client):
    texts = {"notes": "\N{AMBULANCE}" * 4000, "address": "ж" * 500}
    status, call = await client.submit("c", **texts)
    assert len(json.dumps(texts)) > 50_000
    assert (status, call["notes"]) == (201, texts["notes"])


async def test_the_needs_at_a_new_priority_are_suggested_and_chosen(client):
    _, call = await client.submit("c", priority=2)
    assert call["needs_by_priority"] == [["ALS"], ["BLS"], ["BLS"]]
    _, call = await client.ask("PATCH", "/api/calls/c", {"priority": 1, "needs": ["ALS"]})
    assert (call["needs"], call["needs_by_priority"][2]) == (["ALS"], ["BLS"])
    story = await story_of(client)
    assert story.startswith("Call c, priority 2, came in at ")
    assert "from priority 2 to priority 1" in story
    assert story.count("BLS to") == story.count("from needing BLS to needing ALS") == 1


async def test_a_call_sent_again_is_corrected_and_a_late_retry_undoes_nothing(client):
    first = {"priority": 2, "notes": "Fall"}
    second = {"priority": 1, "notes": "Fall, not breathing"}
    await client.submit("c", **first)
    status, call = await client.submit("c", **second)
    assert (status, call["priority"], call["needs"]) == (200, 1, ["ALS"])
    await client.ask("PATCH", "/api/calls/c", {"lat": 0, "lon": 0.01, "address": "Yard"})
    for retry in (second, first):
        status, call = await client.submit("c", **retry)
        found = status, call["priority"], call["needs"], call["lon"], call["address"], call["notes"]
        assert found == (200, 1, ["ALS"], 0.01, "Yard", second["notes"])
    assert await alerts_of(client, "call_moved") == []
    assert (await client.submit("c", **second, lon=0.018))[1]["lon"] == 0.018
    assert len(await alerts_of(client, "call_moved")) == 1
    assert await client.ids() == ["c"]


@pytest.mark.parametrize("other", [{"lon": 0.01}, {"priority": 1}, {"notes": "Stroke"}])
@pytest.mark.parametrize("cause", ["has been cancelled", "minutes ago", "someone else"])
async def test_another_call_under_an_old_id_is_refused(client, monkeypatch, other, cause):
    first = {"priority": 2, "notes": "Fall"}
    await client.submit("c", **first)
    if cause == "has been cancelled":
        await client.ask("POST", "/api/calls/c/cancel")
    elif cause == "minutes ago":
        monkeypatch.setattr(corrections, "RESEND_WITHIN_S", 0)
    else:
        monkeypatch.setattr("ambuswarm.console.access.ANYONE", "another desk")
    status, answer = await client.submit("c", **first | other)
    assert (status, cause in answer["error"]) == (409, True)
    status, call = await client.submit("c", **first)
    assert (status, call["priority"], call["lon"], call["notes"]) == (200, 2, 0.004, "Fall")


async def test_a_dispatcher_chooses_the_hospital(client, tmp_path):
    async def choose(name, unit="U00"):
        return (await client.ask("PATCH", f"/api/units/{unit}", {"hospital": name}))[0]

    async with agent_shell(KIT.region, KIT.units[0], client.shell.address, tmp_path / "unit"):
        await client.submit("c", priority=2, on_scene_s=0, handover_s=60)
        await client.until("/api/units/U00", lambda unit: unit["hospital"] == "hospital 0")
        assert [await choose("nowhere"), await choose("hospital 9", "U01")] == [422, 409]
        assert await choose("Hospital 9") == 200
        await client.until("/api/units/U00", lambda unit: unit["hospital"] == "hospital 9")
    assert "to hospital 9 in U00, in place of hospital 0" in await story_of(client)


async def test_an_alert_says_when_every_hospital_is_diverted(client):
    for name, count in [("hospital 0", 0), ("hospital 9", 1)]:
        await client.ask("POST", "/api/diversions", {"hospital": name})
        assert len(await alerts_of(client, "all_diverted")) == count


async def test_a_need_with_no_unit_waits_and_alerts_on_a_reached_call(
    client, tmp_path, monkeypatch
):
    async with on_scene(client, tmp_path, needs=["BLS", "ALS"]):
        status = (await client.ask("GET", "/api/status"))[1]
        assert (status["calls_waiting"], status["calls_assigned"]) == (1, 0)
        await client.submit("routine", priority=3, needs=["ALS"])
        assert await alerts_of(client, "long_wait") == []
        monkeypatch.setattr(alerts, "LONG_WAIT_S", 0)
        await client.until("/api/alerts", lambda all: "long_wait:routine" in str(all))
        waits = await alerts_of(client, "long_wait")
        assert [(one["call"], one["text"][-4:]) for one in waits] == [
            ("c", "ALS."),
            ("routine", "ALS."),
        ]


async def test_calls_are_found_after_a_restart_by_id_address_unit_and_time(tmp_path):
    async with served_kit(KIT, tmp_path) as client:
        async with on_scene(client, tmp_path, address="12 Peñuelas"):
            await client.submit("other", address="100% Oak", needs=["ALS"])
        await client.ask("POST", "/api/calls/other/cancel")
    async with served_kit(KIT, tmp_path) as client:
        day = (await client.ask("GET", "/api/calls/c"))[1]["received_at"][:10]
        for query, ids in [
            ("q=PENUELAS", ["c"]),
            ("q=u00", ["c"]),
            ("q=othe", ["other"]),
            ("q=zebra", []),
            (f"until={day}&q=12", ["c"]),
            (f"since={day}T00:00", ["other", "c"]),
            (f"since={day}&before=other", ["c"]),
            ("until=2001-01-01", []),
        ]:
            assert await client.ids(f"?{query}") == ids, query
        for query in ("since=noon", "until=0000-00-00", "q=c&open=true"):
            assert (await client.ask("GET", f"/api/calls?{query}"))[0] == 400


async def test_an_answer_says_whether_a_second_broker_has_the_call(tmp_path):
    with vacant_address() as one, vacant_address() as two:
        first = {"bind": Endpoint.parse(one), "peers": {"broker-2": two}}
        second = {"name": "broker-2", "bind": Endpoint.parse(two), "peers": {"broker": one}}
        async with served_kit(KIT, tmp_path / "1", **first) as client:
            async with served_kit(KIT, tmp_path / "2", **second):
                await client.until("/api/status", lambda status: status["peers"][0]["in_reach"])
                assert (await client.submit("both"))[1]["on_one_disk"] is False
            assert (await client.submit("alone"))[1]["on_one_disk"] is True


async def test_a_position_has_its_source_and_age(client):
    async def shown(fix):
        point = point_at(ROAD, "U00", 2, fix=fix)
        client.shell.intake.state.units["U00"] = point
        unit = (await client.ask("GET", "/api/units/U00"))[1]
        words = "\n".join(unit_lines(view_of(unit, UnitView)))
        return unit["position_source"], unit["position_age_s"], unit["position_warning"], words

    now_s = client.shell.clock.now_s()
    for fix, source, age_s, warning, words in [
        (None, None, None, "", "was idle."),
        (FixStatus("none"), "none", None, "position unknown", "Position: UNKNOWN."),
        (FixStatus("gpsd"), "gpsd", 0, "", "Position: gpsd, 0 s old."),
        (FixStatus("phone", now_s - 600), "phone", 600, "no position for 10 min", "10 MIN OLD."),
    ]:
        found = await shown(fix)
        assert found[:3] == (source, age_s and pytest.approx(age_s, abs=20), warning)
        assert found[3].endswith(words)
