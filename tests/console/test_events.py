"""The stream's ids, and what it gives a client that comes back."""

import shutil
import sqlite3
from contextlib import closing

import pytest

from ambuswarm.console import alerts, event_stream, outbox
from support.boards import served_kit
from support.live import kit_on, until
from support.receivers import events_until, next_event
from support.towns import line

KIT = kit_on(line(10), [0, 9])


async def present_id(client):
    async with client.session.get("/api/events") as response:
        return (await next_event(response))[0]


async def resumed(client, last_id, last_call):
    """All but the alerts, up to that call."""
    async with client.session.get("/api/events", headers={"Last-Event-ID": last_id}) as response:
        events = await events_until(response, lambda _, data: data.get("id") == last_call)
    assert events[0][:2] == (None, "status")
    return [event for event in events[1:] if event[1] != "alert"]


async def test_a_client_resumes_from_any_id_even_after_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr(outbox, "_AT_ONCE", 2)
    async with served_kit(KIT, tmp_path) as client:
        start = await present_id(client)
        await client.submit("a", priority=3)
        await client.ask("PATCH", "/api/calls/a", {"priority": 2})
        await client.ask("POST", "/api/calls/a/cancel")
    async with served_kit(KIT, tmp_path) as client:
        await client.submit("b")
        events = await resumed(client, start, "b")
        assert [(data["id"], data["priority"], data["state"]) for _, _, data in events] == [
            ("a", 3, "waiting"),
            ("a", 2, "waiting"),
            ("a", 2, "cancelled"),
            ("b", 1, "waiting"),
        ]
        for index, (last_id, _, _) in enumerate(events[:-1], 1):
            assert await resumed(client, last_id, "b") == events[index:]


async def test_what_was_journalled_just_before_a_kill_is_published_at_the_next_start(tmp_path):
    async with served_kit(KIT, tmp_path) as client:
        start = await present_id(client)
        client.shell.listeners.insert(0, lambda _: 1 / 0)  # no later listener is reached
        await client.submit("a")
    async with served_kit(KIT, tmp_path) as client:
        assert len(await resumed(client, start, "a")) == 1


@pytest.mark.parametrize("cause", ["other broker", "power cut", "damage", "nonsense"])
async def test_an_id_that_cannot_be_resumed_from_gives_a_reset(tmp_path, cause):
    state, log = tmp_path / "one", tmp_path / "one" / "events.sqlite"
    async with served_kit(KIT, state) as client:
        shutil.copytree(state, tmp_path / "early")
        await client.submit("a")
        last_id = "9" * 5000 if cause == "nonsense" else await present_id(client)
    if cause == "power cut":
        for path in (tmp_path / "early").glob("events.sqlite*"):
            shutil.copy(path, state)
    elif cause == "damage":
        log.write_bytes(b"x" * 5000)
    async with served_kit(KIT, tmp_path / "two" if cause == "other broker" else state) as client:
        await client.submit("b")
        async with client.session.get(f"/api/events?last_event_id={last_id}") as response:
            assert (await next_event(response))[1] == "status"
            reset_id, kind, _ = await next_event(response)
            assert kind == "reset"
            await client.submit("c")
            events = await events_until(response, lambda kind, _: kind == "call")
        assert await resumed(client, reset_id, "c") == events[-1:]


async def test_an_alert_is_told_of_when_it_is_raised_acknowledged_and_ended(tmp_path, monkeypatch):
    monkeypatch.setattr(alerts, "LASTING_S", 0)
    async with served_kit(KIT, tmp_path) as client, client.session.get("/api/events") as response:
        await client.submit("a")
        await client.submit("a", lon=0.008)
        alert = (await events_until(response, lambda _, d: d.get("kind") == "call_moved"))[-1][2]
        await client.ask("POST", f"/api/alerts/{alert['id']}/acknowledge")
        await client.ask("POST", "/api/calls/a/cancel")
        events = await events_until(response, lambda _, data: data.get("ended_s"))
        later = [data for _, _, data in events if data.get("id") == alert["id"]]
        assert [(one["acknowledged_by"], bool(one["ended_s"])) for one in [alert, *later]] == [
            (None, False),
            ("local", False),
            ("local", True),
        ]


@pytest.mark.parametrize("limit", ["age", "count"])
async def test_old_events_are_overwritten(tmp_path, monkeypatch, limit):
    monkeypatch.setattr(event_stream, "_DELETE_EVERY_S", 0.01)
    options = {"keep_days": 1, "speed": 100_000} if limit == "age" else {}
    async with served_kit(KIT, tmp_path, **options) as client:
        start = await present_id(client)
        await client.submit("a", address="12 Secret Lane")
        if limit == "count":
            monkeypatch.setattr(outbox, "MAX_EVENTS", 0)
        kind = None
        while kind != "reset":
            async with client.session.get(f"/api/events?last_event_id={start}") as response:
                kind = (await events_until(response, lambda kind, _: kind != "status"))[-1][1]
        await until(lambda: not holds(tmp_path, "Secret Lane"))
    assert b"Secret Lane" not in (tmp_path / "events.sqlite").read_bytes()
    assert (tmp_path / "events.sqlite").stat().st_mode & 0o777 == 0o600


def holds(state, text):
    with closing(sqlite3.connect(state / "events.sqlite")) as connection:
        return connection.execute("SELECT 1 FROM events WHERE instr(json, ?)", [text]).fetchall()


async def test_a_log_that_cannot_be_written_stops_no_call_and_catches_up(tmp_path):
    async with served_kit(KIT, tmp_path) as client:
        start = await present_id(client)
        stream = client.shell.listeners[-1].__self__._stream
        stream.outbox._database._connection.execute("PRAGMA query_only = ON")
        assert (await client.submit("a"))[0] == 201
        assert client.shell.counters.alarms == {"events_not_kept"}
        stream.outbox._database._connection.execute("PRAGMA query_only = OFF")
        await client.submit("b")
        assert [data["id"] for _, _, data in await resumed(client, start, "b")] == ["a", "b"]
        assert not client.shell.counters.alarms
