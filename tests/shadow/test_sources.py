"""Positions that come over real sockets, and the events that go out."""

import signal
import socket
import time
from contextlib import asynccontextmanager, closing
from datetime import UTC, datetime

import aiohttp
import pytest

from ambuswarm.console.webhooks import read_webhooks
from ambuswarm.core.errors import InputError, RequestError
from ambuswarm.runtime.addresses import Endpoint
from ambuswarm.runtime.http import serving
from ambuswarm.runtime.lifetime import Lifetime
from ambuswarm.shadow import events_out
from ambuswarm.shadow.events_out import MESSAGE_TYPES, ShadowEvents
from ambuswarm.shadow.live import LiveShadow
from ambuswarm.shadow.report import ShadowFolder
from ambuswarm.shadow.server import build_app
from ambuswarm.shadow.sources import udp
from support.boards import Client
from support.feeds import AT_HOME, Shadowing, call, position, status, street_town
from support.live import ANY_PORT, until
from support.processes import Api, running, town_scenario, wait_until
from support.receivers import events_until, next_event, receiving

TOKEN = "correct-horse-battery"
NOON_S = datetime(2024, 1, 1, 12, tzinfo=UTC).timestamp()
OSMAND, TRACCAR = "/api/feed/osmand", "/api/feed/traccar"


@asynccontextmanager
async def live_shadow(folder, token=None, webhooks=()):
    """A client, whose `shell` is the shadow."""
    city = street_town()
    with closing(Shadowing(city, folder)) as parts:
        live = LiveShadow(city, parts.watch, parts.intake, ShadowFolder(folder, city))
        with ShadowEvents(live, webhooks).following() as events:
            lifetime = Lifetime()
            lifetime.start(live.keep_advising())
            lifetime.start(events.keep_looking())
            async with (
                serving(build_app(live, events, token), ANY_PORT) as address,
                aiohttp.ClientSession(f"http://{address}") as session,
            ):
                try:
                    yield Client(session, live)
                finally:
                    lifetime.stop()
                    await lifetime.wait()


def stored(live):
    return list(live.store.rows("SELECT * FROM positions ORDER BY 1, 2"))


def taip(unit, unix_s, lat=0, lon=400):
    return f">RPV{int(unix_s) % 86_400:05}{lat:+08}{lon:+09}01009012;ID={unit}<"


def send(port, text, source="127.0.0.1"):
    with socket.socket(type=socket.SOCK_DGRAM) as router:
        router.bind((source, 0))
        router.sendto(text.encode(), ("127.0.0.1", port))


def forwarded(**changes):
    """With the fields that Traccar's API gives a position and a device."""
    times = {"serverTime": "2024-01-01T12:09:00.000+00:00", "fixTime": "2024-01-01T12:00:00.000Z"}
    place = {"latitude": 0.0, "longitude": 0.004, "speed": 10.0, "course": 90.0, "accuracy": 0.0}
    more = {"id": 0, "deviceId": 7, "attributes": {}, "valid": True, "address": None}
    device = {"id": 7, "name": "Medic 7", "uniqueId": "C"}
    return {"position": times | place | more | changes, "device": device}


async def test_a_routers_batch_is_stored_at_its_own_times_and_the_rest_is_counted(tmp_path):
    now_s, config = int(time.time()), udp.udp_config(ANY_PORT, "127.0.0.0/31, ::1")
    async with live_shadow(tmp_path) as client:
        live = client.shell
        async with udp.listening(config, live, live.counters) as address:
            send(address.port, "\r\n".join(taip("A", now_s - ago_s) for ago_s in (10, 7200, 20)))
            for text in (taip("A", now_s - 10), taip("Z", now_s), "junk", "$GPRMC,1,V*00"):
                send(address.port, text)
            for _ in range(3):
                send(address.port, taip("B", now_s), source="127.0.0.2")
            await until(lambda: live.store.counts().get("unknown_sender") == 3)
        assert stored(live) == [
            ("A", now_s - ago_s, 0, 0.004, pytest.approx(4.4704), 90) for ago_s in (7200, 20, 10)
        ]
        once = dict.fromkeys(["late", "repeated", "unknown_unit", "unreadable", "bad_checksum"], 1)
        expected = once | {"stored": 3, "out_of_order": 2, "unknown_sender": 3}
        assert live.store.counts().items() >= expected.items()


async def test_datagrams_wait_for_a_busy_shadow_but_only_so_many(tmp_path, monkeypatch):
    monkeypatch.setattr(udp, "MAX_WAITING_BYTES", 150)
    async with live_shadow(tmp_path) as client:
        live, offers = client.shell, []

        def refuse(events):
            offers.append(events)
            raise RequestError(429, "Too fast.")

        live.take = refuse
        async with udp.listening(udp.udp_config(ANY_PORT, None), live, live.counters) as address:
            for number in range(50):
                send(address.port, taip("A", time.time() - 10 * number))
            await until(lambda: offers and sum(getattr(e, "count", 1) for e in offers[-1]) == 50)
            del live.take
        counts = live.store.counts()
        assert counts["stored"] + counts["too_fast"] == 50


def test_only_loopback_goes_without_a_list_of_senders():
    for senders, cause in [(None, "--udp-senders"), (" ,", "Anyone"), ("depot", "not an IP")]:
        with pytest.raises(InputError, match=cause):
            udp.udp_config(Endpoint("0.0.0.0", 1), senders)


async def test_a_port_that_is_taken_is_named(tmp_path):
    async with udp.listening(udp.udp_config(ANY_PORT, None), None, None) as address:
        with pytest.raises(InputError, match=f"UDP on {address}: Address already in use"):
            await udp.listening(udp.udp_config(address, None), None, None).__aenter__()


async def test_each_tracker_has_its_own_unit_of_speed(tmp_path):
    report = {"id": "A", "lat": 0, "lon": 0.004, "speed": "10", "bearing": 90}
    coords = {"latitude": 0, "longitude": 0.004, "speed": 5.144, "heading": 90}
    batch = [{"timestamp": f"2024-01-01T12:00:0{n}Z", "coords": coords} for n in (1, 0)]
    async with live_shadow(tmp_path) as client:
        answers = [
            await client.ask("GET", OSMAND, params=report | {"timestamp": int(NOON_S)}),
            await client.ask("POST", OSMAND, data=report | {"timestamp": 1000 * NOON_S + 1000}),
            await client.ask("POST", OSMAND, {"device_id": "B", "location": batch}),
            await client.ask("POST", TRACCAR, forwarded()),
        ]
        assert [(code, body["accepted"]) for code, body in answers] == [
            (200, n) for n in (1, 1, 2, 1)
        ]
        assert stored(client.shell) == [
            (unit, NOON_S + late_s, 0, 0.004, pytest.approx(5.144, abs=1e-3), 90)
            for unit, late_s in zip("AABBC", (0, 1, 0, 1, 0), strict=True)
        ]


async def test_a_report_of_no_use_succeeds_and_a_malformed_one_fails(tmp_path):
    here = f"{OSMAND}?id=A&lat=0&lon=0"
    async with live_shadow(tmp_path) as client:
        for path, body, code, kind in [
            (f"{here}&valid=false", None, 200, "no_position"),
            (f"{here}&accuracy=900", None, 200, "no_position"),
            (f"{here}&timestamp=1e300", None, 200, "wrong_time"),
            (f"{OSMAND}?id=Z&lat=0&lon=0", None, 200, "unknown_unit"),
            (f"{OSMAND}?lat=0&lon=0", None, 400, "unreadable"),
            (f"{OSMAND}?id=A&lat=nan&lon=0", None, 400, "unreadable"),
            (OSMAND, {"device_id": "x" * 2**20}, 413, "unreadable"),
            (TRACCAR, forwarded(valid=False), 200, "no_position"),
            (TRACCAR, forwarded(outdated=True), 200, "no_position"),
            (TRACCAR, {"event": {}, "device": {"uniqueId": "C"}}, 200, "no_position"),
            (TRACCAR, forwarded(latitude=91), 400, "unreadable"),
            (TRACCAR, forwarded(fixTime="0001-01-01T00:00:00+09:00"), 200, "wrong_time"),
            (TRACCAR, forwarded(address="x" * 2**16), 413, "unreadable"),
        ]:
            before = client.shell.store.counts().get(kind, 0)
            assert (await client.ask("POST", path, body))[0] == code, path
            assert client.shell.store.counts()[kind] == before + 1, path
        from_a_page = {"Sec-Fetch-Site": "cross-site"}
        assert (await client.ask("GET", here, headers=from_a_page))[0] == 403
        assert stored(client.shell) == []


async def test_the_trackers_key_gives_positions_and_nothing_else(tmp_path):
    async with live_shadow(tmp_path, TOKEN) as client:
        bearer = {"Authorization": f"Bearer {TOKEN}"}
        paths = (await client.ask("GET", "/api/trackers", headers=bearer))[1]
        assert (await client.ask("POST", paths["traccar"], forwarded()))[0] == 200
        assert (await client.ask("GET", paths["osmand"] + "&id=A&lat=0&lon=0"))[0] == 200
        assert (await client.ask("GET", f"{OSMAND}?key=é&id=B&lat=0&lon=0"))[0] == 401
        assert [row[0] for row in stored(client.shell)] == ["A", "C"]
        key = paths["osmand"].removeprefix(OSMAND)
        for path in ("feed", "board", "report", "events", "advice", "trackers", "map/city"):
            assert (await client.ask("GET", f"/api/{path}{key}"))[0] == 401


async def test_advice_is_streamed_and_posted_without_its_place(tmp_path):
    with receiving() as receiver:
        webhooks = read_webhooks(receiver.settings(tmp_path), MESSAGE_TYPES)
        async with (
            live_shadow(tmp_path / "out", webhooks=webhooks) as client,
            client.session.get("/api/events") as stream,
        ):
            await client.ask("POST", "/api/feed", [*AT_HOME, call(10, "c", 9)])
            given = (await events_until(stream, lambda kind, _: kind == "advice"))[-1][2]
            await client.ask("POST", "/api/feed", status(40, "A", "dispatched", "c"))
            await until(lambda: len(receiver.taken) == 2)
    assert (given["advised_unit"], given["sent_unit"], given["lon"]) == ("B", None, 9 * 0.002)
    assert [
        (m["type"], m["data"]["advised_unit"], m["data"]["sent_unit"]) for m in receiver.taken
    ] == [
        ("advice.given", "B", None),
        ("advice.compared", "B", "A"),
    ]
    assert all(b'"lon"' not in message["body"] for message in receiver.taken)


async def test_an_alert_on_the_feed_outlasts_a_restart_until_its_cause_ends(tmp_path, monkeypatch):
    monkeypatch.setattr(events_out, "LOOK_EVERY_S", 0.01)
    monkeypatch.setattr(events_out, "SILENT_FEED_S", 0)
    async with live_shadow(tmp_path) as client:
        await client.until("/api/status", lambda answer: answer["alerts"])
        async with client.session.get("/api/events") as stream:
            last_id = (await next_event(stream))[0]
    monkeypatch.setattr(events_out, "SILENT_FEED_S", 300)
    async with (
        live_shadow(tmp_path) as client,
        client.session.get("/api/events", headers={"Last-Event-ID": last_id}) as stream,
    ):
        assert (await next_event(stream))[2]["alerts"][0]["id"] == "feed_silent"
        await client.ask("POST", "/api/feed", [position(0, "A", 0), position(1000, "B", 10)])
        alerts = [(await next_event(stream))[2] for _ in range(2)]
    assert {alert["id"]: bool(alert["ended_s"]) for alert in alerts} == {
        "feed_silent": True,
        "position_unknown:A": False,
    }


def test_routers_and_webhooks_of_a_real_shadow_survive_a_kill(tmp_path):
    now_s = time.time()
    with receiving(lambda _: 503) as receiver:
        arguments = ["shadow", town_scenario(tmp_path / "town"), "--out", tmp_path / "out"]
        arguments += ["--http=127.0.0.1:0", "--udp=0", "--webhooks", receiver.settings(tmp_path)]
        with running(tmp_path / "first.log", *arguments) as shadow:
            api = Api(shadow.wait_for(r"http://127\.0\.0\.1:\d+")[0])
            # U2's station is at the far corner, so only this report can make it the nearest.
            report = taip("U1", now_s - 30, 2000, 2000) + taip("U2", now_s - 30, 200, 400)
            send(int(shadow.wait_for(r"UDP at 127\.0\.0\.1:(\d+)")[1]), report)
            wait_until(lambda: api.get("/api/status")["events"].get("stored") == 2)
            moment = datetime.fromtimestamp(now_s - 10, UTC).isoformat()
            api.ask("POST", "/api/feed", call(0, "c1", 2) | {"time": moment})
            wait_until(lambda: receiver.tried)
            shadow.stop(signal.SIGKILL)
        receiver.answer = lambda _: 200
        with running(tmp_path / "second.log", *arguments) as shadow:
            api = Api(shadow.wait_for(r"http://127\.0\.0\.1:\d+")[0])
            assert api.get("/api/status")["events"]["stored"] == 3
            message = wait_until(lambda: receiver.taken)[0]
    assert (message["id"], message["data"]["advised_unit"]) == (receiver.tried[0]["id"], "U2")
    assert shadow.process.returncode == 0, shadow.output
