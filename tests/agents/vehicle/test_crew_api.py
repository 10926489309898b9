import time

import pytest
from aiohttp.test_utils import TestClient, TestServer

from ambuswarm.agents.vehicle.adapter import RealVehicleAdapter
from ambuswarm.agents.vehicle.crew_api import crew_app
from support.live import ANY_PORT, agent_shell, broker_shell, kit_on, until
from support.towns import call_at, line

TOKEN = "a-token-for-tests-only"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
KIT = kit_on(line(4), [0])


@pytest.fixture
async def client(tmp_path):
    """Of a unit that has the order c1."""
    adapter = RealVehicleAdapter(
        gpsd=None,
        listen_at=ANY_PORT,
        token=TOKEN,
        certificate=None,
        answer_within_s=0,
        map_credit="",
    )
    async with (
        broker_shell(KIT, tmp_path / "broker") as broker,
        agent_shell(KIT.region, KIT.units[0], broker.address, tmp_path / "unit", adapter=adapter),
        TestClient(TestServer(crew_app(adapter, TOKEN))) as client,
    ):
        await until(lambda: broker.intake.members)
        broker.intake.submit(call_at(KIT.region.graph, "c1", 2, broker.clock.now_s()))
        broker.commit()
        await until(lambda: broker.intake.state.calls["c1"].unit)
        yield client


async def view_of(client):
    return await (await client.get("/api/crew", headers=BEARER)).json()


async def test_it_gives_the_order_and_the_route(client):
    view = await view_of(client)
    assert (view["order"]["id"], view["next_order"], view["fix"]) == ("c1", None, "none")
    assert view["route"][-1] == [0, 0.004]
    assert 0 < view["eta_s"] <= 120
    assert view["distance_m"] == pytest.approx(10 * view["eta_s"], abs=10)
    assert view["actions"] == ["accept", "decline", "at_scene", "out_of_service"]


async def test_a_word_that_is_sent_twice_counts_once(client):
    for action, state in [("accept", "responding"), ("at_scene", "on_scene"), ("free", "idle")]:
        for _ in range(2):
            body = {"action": action, "call": "c1"}
            answer = await client.post("/api/crew", json=body, headers=BEARER)
            assert (answer.status, (await answer.json())["state"]) == (200, state)


async def test_reading_needs_the_token(client):
    answer = await client.get("/api/crew")
    assert answer.status == 401
    assert "c1" not in await answer.text()


@pytest.mark.parametrize(
    ("body", "headers", "status", "message"),
    [
        ({"action": "decline"}, {}, 401, "token"),
        ({"action": "decline"}, BEARER | {"Origin": "https://other.example"}, 403, "another site"),
        ({"action": "decline"}, BEARER | {"Content-Type": "text/plain"}, 415, "application/json"),
        ({"action": "x" * 200_000}, BEARER, 413, "at most"),
        ({"action": "fly"}, BEARER, 400, "action"),
        ({"action": "decline", "cal": "c1"}, BEARER, 400, "cal"),
        ({"action": "transporting", "hospital": "none"}, BEARER, 400, "no hospital"),
        ({"action": "accept", "need": "ALS"}, BEARER, 400, "only with the action ask"),
        ({"action": "ask", "count": 10**6}, BEARER, 400, "count"),
        ({"action": "free"}, BEARER, 409, "can only say: accept, decline"),
        ({"action": "accept", "call": "c0"}, BEARER, 409, "not this unit's order"),
    ],
)
async def test_a_refusal_names_its_cause_and_changes_nothing(
    client, body, headers, status, message
):
    answer = await client.post("/api/crew", json=body, headers=headers)
    assert answer.status == status
    assert message in (await answer.json())["error"]
    assert (await view_of(client))["order"]["accepted"] is False


async def test_a_phones_reading_is_doubted_as_a_receivers_is(client):
    async def send(headers=BEARER, **changes):
        reading = {"lat": 0, "lon": 0.003, "error_m": 10, "course_deg": 270} | changes
        answer = await client.post("/api/crew/position", json=reading, headers=headers)
        return (await answer.json()).get("outcome", answer.status)

    assert [await send({}), await send(lat=91), await send(error_m=None)] == [401, 400, 400]
    assert await send(error_m=201) == "too_rough"
    assert (await view_of(client))["fix"] == "none"
    assert await send(age_s=3600) == "stale"
    assert await send(lat=45) == "off_map"
    assert await send(speed_m_per_s=1) == "used"
    view = await view_of(client)
    assert (view["fix_source"], view["position"]["lon"]) == ("phone", 0.003)
    assert view["eta_s"] <= 30
    assert await send(speed_m_per_s=9) == "used"  # so it is really heading away
    assert (await view_of(client))["eta_s"] > 30


async def test_a_tracker_app_reports_by_query_form_or_json_with_an_id_of_its_own(client):
    tracker = await (await client.get("/api/crew/tracker", headers=BEARER)).json()

    async def send(method, **request):
        answer = await client.request(method, tracker["path"], **request)
        return (await answer.json()).get("outcome", answer.status)

    def location(lon, age_s):
        return {"timestamp": time.time() - age_s, "coords": {"latitude": 0, "longitude": lon}}

    report = {"id": tracker["id"], "lat": "0", "lon": "0.003"}
    assert await send("GET", params=report | {"id": "123456"}) == 403
    assert await send("GET", params=report, headers={"Sec-Fetch-Site": "cross-site"}) == 403
    assert await send("GET", params=report | {"lat": "north"}) == 400
    assert await send("GET", params=report | {"valid": "false"}) == "no_position"
    assert await send("GET", params=report | {"timestamp": int(time.time()) - 3600}) == "stale"
    assert (await view_of(client))["fix"] == "none"
    assert await send("GET", params=report) == "used"
    assert await send("POST", params=report) == "used"
    assert await send("POST", data=report) == "used"
    batch = [location(0.0035, 0), *(location(0, age_s) for age_s in range(60, 2000))]
    assert await send("POST", json={"device_id": tracker["id"], "location": batch}) == "used"
    view = await view_of(client)
    assert (view["fix_source"], view["position"]["lon"]) == ("tracker", 0.0035)
    refused = await client.get("/api/crew", headers={"Authorization": f"Bearer {tracker['id']}"})
    assert (refused.status, (await client.get("/api/crew/tracker")).status) == (401, 401)
