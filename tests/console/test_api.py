import asyncio
import json
import sqlite3
from contextlib import closing
from functools import partial
from urllib.parse import quote

import aiohttp
import pytest

import ambuswarm
from ambuswarm.console import call_routes, changes
from ambuswarm.console import event_stream as stream
from ambuswarm.console.api import build_app
from ambuswarm.core.errors import InputError
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.runtime.http import choose_token
from ambuswarm.scenario.kit import kit_of
from support.boards import PLACE, served_kit
from support.live import ANY_PORT, agent_shell, kit_on, until
from support.towns import line

KIT = kit_on(line(10), [0, 9])
TOKEN = "correct-horse-battery"
served = partial(served_kit, KIT)


@pytest.fixture
async def client(tmp_path):
    async with served(tmp_path) as client:
        yield client


async def events_of(response):
    while True:
        kind, data = (await response.content.readuntil(b"\n\n")).decode().split("\n")[:2]
        yield kind.removeprefix("event: "), json.loads(data.removeprefix("data: "))


async def test_a_call_is_on_disk_when_it_is_answered_and_is_taken_once(client, tmp_path):
    status, call = await client.submit("c", priority=2)
    with closing(sqlite3.connect(tmp_path / "journal.sqlite")) as other:
        assert other.execute("SELECT id FROM calls").fetchall() == [("c",)]
    assert (status, call["state"], call["priority"]) == (201, "waiting", 2)
    assert await client.submit("c", priority=2) == (200, call)
    assert call["on_one_disk"] is True
    assert await client.ids() == ["c"]


async def test_changes_survive_a_restart(tmp_path):
    async with served(tmp_path) as client:
        for name in "abc":
            await client.submit(name)
        assert (await client.ask("PATCH", "/api/calls/a", {"priority": 3}))[1]["priority"] == 3
        for _ in range(2):
            assert (await client.ask("POST", "/api/calls/b/cancel"))[1]["state"] == "cancelled"
        before = await client.ask("GET", "/api/calls")
    async with served(tmp_path) as client:
        assert await client.ask("GET", "/api/calls") == before
        assert (await client.submit("a"))[0] == 200  # a late retry of the first request
        assert await client.ids("?open=true") == ["c", "a"]
        assert await client.ids("?limit=1&before=c") == ["b"]
        status, answer = await client.ask("PATCH", "/api/calls/b", {"priority": 2})
        assert (status, answer) == (409, {"error": "Call b has been cancelled already."})


async def test_a_call_that_cannot_be_journalled_is_refused_and_the_broker_stops(tmp_path):
    answers = []

    async def fill_the_disk():
        async with served(tmp_path) as client:
            client.shell.journal._database._connection.execute("PRAGMA query_only = ON")
            answers.extend([(await client.submit("c"))[0] for _ in range(2)])

    with pytest.raises(InputError, match="Cannot write the journal"):
        await fill_the_disk()
    assert answers == [503, 503]


@pytest.mark.parametrize("name", ["a/b", "{x} ?#%2F", "<b>é☃", "'; DROP TABLE calls"])
async def test_any_printable_id_can_be_read_back(client, name):
    await client.submit(name)
    assert (await client.ask("GET", f"/api/calls/{quote(name, safe='')}"))[1]["id"] == name


async def test_bad_requests_get_their_cause(client):
    as_json = {"Content-Type": "application/json"}

    async def endless():
        for _ in range(80):
            yield b" " * 1024

    for options, status, cause in [
        ({"body": {"lat": 0}}, 400, "`lon`"),
        ({"body": PLACE | {"priorty": 1}}, 400, "`priorty`"),
        ({"body": PLACE | {"priority": 4}}, 400, "<= 3"),
        ({"body": PLACE | {"id": "a\n"}}, 400, "$.id"),
        ({"body": PLACE | {"id": "a\x9b31m"}}, 400, "$.id"),
        ({"body": PLACE | {"id": "a\x85b"}}, 400, "$.id"),
        ({"body": PLACE | {"id": ".."}}, 400, "$.id"),
        ({"body": {"lat": 91, "lon": 0}}, 400, "<= 90"),
        ({"body": {"lat": 1, "lon": 0}}, 422, "111.2 km from the nearest road"),
        ({"body": {"lat": 0.018, "lon": 0}}, 422, "swapped"),
        ({"data": b'{"lat": NaN, "lon": 0}', "headers": as_json}, 400, "JSON"),
        ({"data": b'{"id": "\xff"}', "headers": as_json}, 400, "UTF-8"),
        ({"data": b" " * 70_000, "headers": as_json}, 413, "65,536 bytes"),
        ({"data": endless(), "headers": as_json}, 413, "65,536 bytes"),
        ({"data": json.dumps(PLACE)}, 415, "application/json"),
    ]:
        got, answer = await client.ask("POST", "/api/calls", **options)
        assert (got, cause in answer["error"]) == (status, True), answer
    for method, path, status in [
        ("GET", "/api/calls/none", 404),
        ("GET", "/api/units/none", 404),
        ("GET", "/api/calls?limit=0", 400),
        ("GET", "/api/calls?opne=true", 400),
        ("PUT", "/api/calls", 405),
        ("POST", "/api/units/U00/kill", 409),
    ]:
        assert (await client.ask(method, path))[0] == status
    assert await client.ids() == []


async def test_another_site_can_neither_post_nor_read_under_its_own_name(client):
    await client.submit("c")
    for headers in [
        {"Origin": "http://other.example"},
        {"Origin": "null"},
        {"Origin": "http://127.0.0.1:1"},
        {"Sec-Fetch-Site": "same-site"},
    ]:
        assert (await client.ask("POST", "/api/calls", PLACE, headers=headers))[0] == 403
        assert (await client.ask("POST", "/api/calls/c/cancel", headers=headers))[0] == 403
    assert (await client.ask("GET", "/api/calls", headers={"Host": "other.example"}))[0] == 403
    assert await client.ids("?open=true") == ["c"]
    own = {"Host": "localhost:7", "Origin": "http://localhost:7"}
    assert (await client.ask("POST", "/api/calls", PLACE, headers=own))[0] == 201


async def test_with_a_token_every_route_that_holds_data_needs_it(tmp_path):
    async with served(tmp_path, TOKEN) as client:
        routes = build_app(client.shell, token=TOKEN).router.routes()
        open_paths = set()
        for route in routes:
            path = route.resource.canonical.replace("{id}", "x").replace("{hospital}", "x")
            for headers in ({}, {"Authorization": f"Bearer {TOKEN}é"}, {"Authorization": TOKEN}):
                async with client.session.request(route.method, path, headers=headers) as response:
                    if response.status != 401 and not path.startswith("/static"):
                        open_paths.add(path)
        assert open_paths == {"/", "/health", "/openapi.json"}
        headers = {"Authorization": f"Bearer {TOKEN}", "Host": "broker.example"}
        assert (await client.ask("POST", "/api/calls", PLACE, headers=headers))[0] == 201


def test_only_loopback_goes_without_a_good_token(tmp_path, monkeypatch):
    monkeypatch.delenv("AMBUSWARM_TOKEN", raising=False)
    everywhere, path = Endpoint("0.0.0.0", 1), tmp_path / "token"
    assert choose_token(ANY_PORT, None) is None
    with pytest.raises(InputError, match="patients' locations"):
        choose_token(everywhere, None)
    for text, cause in [("", "one word"), ("short", "at least 16"), ("two words", "one word")]:
        path.write_text(text)
        with pytest.raises(InputError, match=cause):
            choose_token(everywhere, path)
    for encoding in ("utf-8-sig", "utf-16"):
        path.write_text(f"{TOKEN}\r\n", encoding=encoding)
        assert choose_token(everywhere, path) == TOKEN


async def test_a_flood_of_calls_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(call_routes, "MAX_UNREACHED_CALLS", 2)
    monkeypatch.setattr(changes, "CHANGES_IN_A_BURST", 3)
    monkeypatch.setattr(changes, "CHANGES_PER_S", 0)
    async with served(tmp_path) as client:
        answers = [await client.submit(name) for name in "abcd"]
        assert [status for status, _ in answers] == [201, 201, 429, 429]
        assert "waiting already" in answers[2][1]["error"]
        assert "changes a second" in answers[3][1]["error"]


async def test_events_metrics_and_the_description_follow_a_call_to_its_end(tmp_path):
    async with (
        served(tmp_path, speed=300) as client,
        agent_shell(KIT.region, KIT.units[0], client.shell.address, tmp_path / "unit"),
        client.session.get("/api/events") as response,
        asyncio.timeout(60),
    ):
        await client.submit("c", on_scene_s=30, handover_s=20)
        seen = {}
        async for kind, content in events_of(response):
            seen.setdefault(kind, []).append(content)
            if kind == "call" and content["state"] == "cleared":
                break
        call = seen["call"][-1]
        assert (call["unit"], call["hospital"]) == ("U00", "hospital 0")
        assert call["cleared_s"] - call["arrived_s"] == pytest.approx(30 + 120 + 20)
        assert seen["call"][0]["state"] == "waiting"
        assert (seen["auction"][0]["unit"], seen["unit"][-1]["id"]) == ("U00", "U00")
        assert (await client.ask("POST", "/api/calls/c/cancel"))[0] == 409

        values = await client.metrics()
        assert values["ambuswarm_calls_served_total",] == 1
        assert values["ambuswarm_units", "unknown"] == 1
        response_s = call["arrived_s"] - call["received_s"]
        assert values["ambuswarm_response_seconds_sum", "1"] == pytest.approx(response_s)
        assert values["ambuswarm_need_response_seconds_sum", "ambulance"] == pytest.approx(
            response_s
        )

        description = (await client.ask("GET", "/openapi.json"))[1]
        schemas = description["components"]["schemas"]
        assert set(schemas["CallView"]["properties"]) == set(call)
        assert set(schemas["UnitView"]["properties"]) == set(seen["unit"][0])
        assert schemas["NewCall"]["required"] == ["lat", "lon"]
        assert set(description["paths"]["/api/calls/{id}"]) == {"get", "patch"}


async def test_a_reader_that_falls_behind_is_cut_off(tmp_path, monkeypatch):
    monkeypatch.setattr(stream, "MAX_BACKLOG", 3)
    async with served(tmp_path) as client, client.session.get("/api/events") as response:
        await client.submit("c")
        for priority in (2, 3, 2, 3):  # with no turn of the event loop between them
            client.shell.intake.reprioritise("c", priority)
            client.shell.commit()
        await until(lambda: client.shell.counters.counts["slow_readers"])
        with pytest.raises(aiohttp.ClientPayloadError):
            await response.read()


async def test_a_live_call_does_not_wait_out_the_model_of_call_handling(tmp_path):
    city = ambuswarm.load_scenario()
    assert city.region.rules.service.handling_s(1) == 60
    async with served_kit(kit_of(city), tmp_path) as client:
        _, call = await client.submit("c", lat=city.calls[0].lat, lon=city.calls[0].lon)
        intake = client.shell.intake
        releases_s = [intake.requests.release_s(request) for request in intake.state.waiting]
        assert min(releases_s) == pytest.approx(call["received_s"], abs=0.01)
