import asyncio

import pytest
from aiohttp.test_utils import TestClient, TestServer

from ambuswarm.runtime.rate_limit import TokenBucket
from ambuswarm.shadow import live as module
from ambuswarm.shadow.advisers import Advisers
from ambuswarm.shadow.events_out import ShadowEvents
from ambuswarm.shadow.feed import parse_event
from ambuswarm.shadow.report import ShadowFolder
from ambuswarm.shadow.server import MAX_FEED_BYTES, build_app
from support.feeds import AT_HOME, call, position, street_town

TOKEN = "a-token-of-some-length"


@pytest.fixture
def live(shadowing, tmp_path):
    shadow = shadowing(city := street_town())
    return module.LiveShadow(
        city, shadow.watch, shadow.intake, ShadowFolder(tmp_path / "store", city)
    )


@pytest.fixture
async def client(live):
    with ShadowEvents(live, ()).following() as events:
        server = TestServer(build_app(live, events, TOKEN))
        async with TestClient(server, headers={"Authorization": f"Bearer {TOKEN}"}) as client:
            yield client


async def test_a_batch_is_bounded_and_its_bad_events_do_not_spoil_the_rest(client, live):
    async def post(body, **more):
        return await client.post("/api/feed", json=body, **more)

    assert (await post(AT_HOME, headers={"Authorization": "Bearer wrong"})).status == 401
    assert (await post("text")).status == 400
    assert (await post(["x" * 1000] * (MAX_FEED_BYTES // 1000))).status == 413
    assert live.store.counts() == {}
    future = position(0, "A", 0) | {"time": "2200-01-01T00:00:00"}
    answer = await (await post([7, future, *(position(n, "A", 0) for n in range(2000))])).json()
    assert (answer["accepted"], answer["rejected"]) == (2000, 2)
    assert answer["problems"][0] == "Event 1: An event must be a JSON object."


async def test_a_feed_that_comes_too_fast_is_told_to_wait(client, live, monkeypatch):
    monkeypatch.setattr(live, "_bucket", TokenBucket(0.001, 4))
    monkeypatch.setattr(module, "MOST_EVENTS_PER_S", 0.001)
    answers = [await client.post("/api/feed", json=it) for it in (AT_HOME, AT_HOME, AT_HOME[:1])]
    assert [answer.status for answer in answers] == [200, 429, 200]
    assert int(answers[1].headers["Retry-After"]) > 1000
    assert live.store.counts() == {"stored": 3, "too_fast": 3, "repeated": 1}


async def test_nothing_is_acknowledged_that_the_disk_did_not_take(client, live):
    with live.store.writing(durable=True) as connection:
        connection.execute("PRAGMA max_page_count = 1")
    batch = [position(n, "A", 0) for n in range(2000)]
    assert (await client.post("/api/feed", json=batch)).status == 503
    assert live.store.positions("A", 2e9, 1) == []
    with live.store.writing(durable=True) as connection:
        connection.execute("PRAGMA max_page_count = 100000")
    assert (await client.post("/api/feed", json=batch)).status == 200
    assert live.store.counts()["stored"] == 2000


async def test_a_fault_in_the_agents_costs_no_call(live, monkeypatch):
    def fail_once(*_, **__):
        monkeypatch.undo()
        live.take([])
        raise RuntimeError

    monkeypatch.setattr(Advisers, "ask", fail_once)
    told = asyncio.Queue()
    live.listeners.append(told.put_nowait)
    live.take(map(parse_event, [*AT_HOME, call(100, "c1", 8)]))
    advising = asyncio.create_task(live.keep_advising())
    advice = await asyncio.wait_for(told.get(), 90)
    advising.cancel()
    assert (advice.advised_unit, live.counters.counts["failed_advice"]) == ("B", 1)
